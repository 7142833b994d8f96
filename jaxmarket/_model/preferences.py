"""The preferences protocol.

Its names have a leading underscore since the built-in families, which users see, implement it themselves.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._numerics.arrays import divide
from .._numerics.types import Allocation, GoodMask, PerGood, PerTrader, Plan, Scalar, TraderMask
from .block import Block, Units
from .inputs import Fault
from .storage import DenseStorage, Outcome, Storage


class Losses(NamedTuple):
    """The two measures of what each trader loses by their bundle.

    Attributes:
        regret: The fraction of the best affordable utility that the trader misses.
        overpayment: The fraction of their money that a bundle as good would save. None if nobody can be satiated.
    """

    regret: PerTrader
    overpayment: PerTrader | None = None


class TraderPreferences(eqx.Module):
    """A group of traders of one family. The abstract methods are all that it must have."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """The number of traders and the number of goods."""

    @abc.abstractmethod
    def _value(self, allocation: Allocation) -> PerTrader:
        """Return what each trader's bundle is worth to them."""

    @abc.abstractmethod
    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Plan:
        """Return a best affordable bundle for each trader, as a plan."""

    @abc.abstractmethod
    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        """List every way in which the parameters can be bad, most basic first."""

    @abc.abstractmethod
    def _block(self, units: Units) -> Block:
        """Return these traders' part of the equilibrium conditions."""

    @property
    def _storage(self) -> Storage:
        return DenseStorage(self._value)

    def _indirect(self, prices: PerGood, incomes: PerTrader) -> PerTrader:
        return self._storage.outcome(self._best_plan(prices, incomes), prices).utilities

    def _regret(self, plan: Plan, outcome: Outcome, prices: PerGood, incomes: PerTrader) -> PerTrader:
        """Return each trader's regret, `1 - utility / indirect utility`."""
        underflowed = jnp.where(incomes == 0, 1, jnp.nan).astype(incomes.dtype)
        return 1 - divide(outcome.utilities, self._indirect(prices, incomes), underflowed)

    def _losses(self, plan: Plan, outcome: Outcome, prices: PerGood, incomes: PerTrader) -> Losses:
        return Losses(self._regret(plan, outcome, prices, incomes))

    def _price_breaches(self, prices: PerGood, units: Units) -> list[PerTrader]:
        """Measure how far the traders' own prices are below 0, if they have prices of their own."""
        return []

    def _regret_without_income(self, regret: PerTrader, prices: PerGood) -> PerTrader:
        """Return what stands for `regret` if a trader's endowment is worth nothing.

        It is positive if free goods would do better.
        """
        return regret

    def _essential_goods(self, funded: TraderMask) -> GoodMask:
        """Mark the goods of which these traders are known to buy some at any price."""
        return jnp.zeros(self.shape[1], bool)

    def _optimal_outcome(self, plan: Plan, prices: PerGood, incomes: PerTrader) -> Outcome:
        """Return the outcome of a plan known to be optimal, by whichever formula has the best derivatives."""
        return self._storage.outcome(plan, prices)

    def _choke_prices(self, prices: PerGood, stocked: GoodMask) -> PerGood:
        """Return for each good a price at which nobody asks for it, when the stocked goods have these prices."""
        return jnp.zeros_like(prices)

    def _unknown_change(self) -> Scalar | None:
        """Return a 0 whose derivative is NaN in the parameters that the block cannot follow, if there can be any."""
        return None

    def _is_linear(self, dtype: Any) -> bool:
        """Say whether the value is a weighted sum of the amounts, so that an allocation can be rounded.

        This must not be called under `jit`.
        """
        return False
