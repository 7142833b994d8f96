"""The preferences of a utility that states its value, perhaps its demand, and nothing else."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp

from .._blocks.base import Block, Units
from .._blocks.closed_form import ClosedFormBlock
from .._blocks.concave import ConcaveBlock
from .._inputs import Fault, trader_fault
from .._numerics.arrays import constant, divide, dot, epsilon, example_of, unit
from .._numerics.programs import primitives_in
from .._numerics.projected import Choice, ascend, ceiling, maximize
from .._storage.base import Outcome
from .._types import Allocation, GoodMask, PerGood, PerTrader, TraderMask
from .abilities import Domain, Purchase, RepeatedDemand, Smooth
from .base import TraderPreferences
from .faults import wanted_without_supply


class Stated(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...
    def value(self, allocation: Any) -> PerTrader: ...
    def demand(self, prices: Any, incomes: Any) -> Allocation: ...


class Searched(TraderPreferences, Smooth, RepeatedDemand):
    """Demand is found by projected gradient, and regret is measured against a proven bound.

    Attributes:
        utility: Concave, and twice differentiable where every amount is positive.
        details: Its bounds and its checks of its own parameters, if it has any.
    """

    utility: Stated
    details: Smooth | None

    @property
    def shape(self) -> tuple[int, int]:
        traders, goods = self.utility.shape[-2:]  # In a batch, a user's `shape` may have the batch's axes too.
        return traders, goods

    def _value(self, allocation: Allocation) -> PerTrader:
        with jax.default_matmul_precision("highest"):  # Recent GPUs otherwise round float32 products to ten bits.
            return self.utility.value(allocation).astype(allocation.dtype)

    def _domain(self) -> Domain:
        return (None if self.details is None else self.details._domain()) or Domain(jnp.ones(self.shape, bool))

    def _choice(self, prices: PerGood, incomes: PerTrader) -> Choice:
        domain = self._domain()
        lower, upper = domain.limits(prices.dtype)
        return Choice(prices, incomes, lower, jnp.where(domain.wanted, upper, lower), domain.bounds is not None)

    def _best_plan(self, prices: PerGood, incomes: PerTrader, guess: Allocation | None = None) -> Allocation:
        return maximize(self, Searched._value, self._choice(prices, incomes), guess)

    def _first_memo(self, prices: PerGood, incomes: PerTrader) -> Allocation:
        return constant(incomes[:, None] / prices / prices.size)

    def _purchase(self, prices: PerGood, incomes: PerTrader, memo: Allocation) -> Purchase:
        plan = self._best_plan(prices, incomes, memo)
        return Purchase(plan.sum(axis=0), lambda total, weight: total + weight * plan, constant(plan))

    def _regret(self, plan: Allocation, outcome: Outcome, prices: PerGood, incomes: PerTrader) -> PerTrader:
        """A poor search can only overstate it."""
        choice = self._choice(prices, incomes)
        bound, size = ceiling(self._value, choice, ascend(constant(self)._value, choice, plan)[0])
        shortfall = jnp.fmin(bound, ceiling(self._value, choice, plan)[0]) - outcome.utilities
        return divide(shortfall, size, shortfall)

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        if self.details is not None:
            return self.details._faults(stocked, funded)
        undefined = jnp.isnan(self._value(jnp.ones(self.shape, getattr(example_of(self), "dtype", float))))
        return [
            trader_fault(undefined, "`value` gives NaN for trader {trader}. Check that trader's parameters."),
            wanted_without_supply(jnp.ones_like(stocked), stocked),
        ]

    def _block(self, units: Units) -> Block:
        domain = self._domain()
        return ConcaveBlock(self, domain.wanted, domain.limits(units.goods.dtype), domain.separable, units)


class ClosedForm(Searched):
    """The utility's own `demand` is used, and the certificate holds it to `value`."""

    def _best_plan(self, prices: PerGood, incomes: PerTrader, guess: Allocation | None = None) -> Allocation:
        # A formula need not survive a zero price or income. A price lost in the rounding of the largest is as good.
        floor, funded = epsilon(prices) ** 1.5 * unit(prices.max()), incomes > 0
        with jax.default_matmul_precision("highest"):
            plan = self.utility.demand(jnp.maximum(prices, floor), jnp.where(funded, incomes, unit(incomes.max())))
        if jnp.shape(plan) != self.shape:
            raise ValueError(f"`demand` returns shape {jnp.shape(plan)}. Return {self.shape}: a row for each trader.")
        return jnp.where(funded[:, None], plan.astype(prices.dtype), 0)

    def _regret(self, plan: Allocation, outcome: Outcome, prices: PerGood, incomes: PerTrader) -> PerTrader:
        """The tangent plane at the stated demand bounds what can be had, and touches it only if that demand is best."""
        stated = self._best_plan(prices, incomes)
        bound, size = ceiling(self._value, self._choice(prices, incomes), stated)
        shortfall = bound - jnp.minimum(outcome.utilities, self._value(stated))
        return jnp.maximum(divide(shortfall, size, shortfall), divide(dot(stated, prices), incomes) - 1)

    def _block(self, units: Units) -> Block:
        # A formula that picks a winner jumps with prices, and an equilibrium then mixes its answers. Only the
        # optimality conditions can find that mixture. They serve any demand, so a wrong guess here costs only time.
        used = primitives_in(self.utility.demand, units.goods, units.shares)
        if used & {"argmax", "argmin", "top_k", "sort"} or ("eq" in used and used & {"reduce_max", "reduce_min"}):
            return super()._block(units)
        return ClosedFormBlock(units, self)
