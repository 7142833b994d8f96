"""Traders who pay for their part in some quotas, and so each face prices of their own.

To the solvers a quota is one more good. Its supply is its bound, and a trader uses `matrix[k, i] @ bundle` of it, which
may be negative. Each trader is then a family of one, at the prices `p + sum_k quota_price[k] * matrix[k, i]`. So any
family serves as it is, mapped over its traders. See Peysakhovich, Kroer and Usunier, "Implementing Fairness
Constraints in Markets Using Taxes and Subsidies" (2023).
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import default_tolerance, divide, dot, tangent_of, tree_stop_gradient
from .._numerics.derivatives import vetted, with_jvp
from .._numerics.types import Allocation, GoodMask, PerGood, PerTrader, Plan, TraderMask
from .abilities import Homogeneous
from .block import Block, Units
from .charged_block import ChargedBlock, Charges, apart, together
from .inputs import Fault
from .menu import Menu
from .preferences import Losses, TraderPreferences
from .shortcuts import Screenable
from .storage import Outcome, Storage
from .traders import Traders


class Charged(TraderPreferences):
    """Its prices and demand list the goods and then the quotas. Its plans are those of the `group`."""

    group: TraderPreferences
    charges: Charges
    bounds: Float[Array, " quotas"]

    @property
    def shape(self) -> tuple[int, int]:
        traders, goods = self.group.shape
        return traders, goods + self.charges.quotas

    def _each(self, function: Callable[..., Any], prices: PerGood, *by_trader: Any) -> Any:
        """`function(group, prices, ...)` for each trader alone. Rounding may leave a trace of a negative price."""
        own = self.charges.own_prices(prices)
        own -= tree_stop_gradient(jnp.minimum(own, 0))
        return eqx.filter_vmap(function)(apart(self.group), own, *apart(by_trader))

    def _outcome(self, function: Callable[..., Outcome], plan: Plan, prices: PerGood, *more: PerTrader) -> Outcome:
        bundles, *others = self._each(function, prices, plan, *more)
        return Outcome(self.charges.total(bundles), *together(others))

    @property
    def _storage(self) -> Storage:
        return _ChargedStorage(self)

    def _value(self, allocation: Allocation) -> PerTrader:
        return self.group._value(allocation)

    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Plan:
        return together(self._each(lambda one, *terms: one._best_plan(*terms), prices, incomes))

    def _optimal_outcome(self, plan: Plan, prices: PerGood, incomes: PerTrader) -> Outcome:
        def outcome(one: TraderPreferences, own: PerGood, plan: Plan, income: PerTrader) -> Outcome:
            return Traders((one,)).combined(lambda each: each._optimal_outcome(plan, own, income))

        return self._outcome(outcome, plan, prices, incomes)

    def _losses(self, plan: Plan, outcome: Outcome, prices: PerGood, incomes: PerTrader) -> Losses:
        demand = outcome.demand[: self.charges.goods]

        def losses(one: TraderPreferences, own: PerGood, plan: Plan, income: PerTrader, *had: PerTrader) -> Losses:
            return one._losses(plan, Outcome(demand, *had), own, income)

        return together(self._each(losses, prices, plan, incomes, outcome.spending, outcome.utilities))

    def _price_breaches(self, prices: PerGood, units: Units) -> list[PerTrader]:
        """At a negative price a trader would take without limit. It counts as a part of the worth of everything."""
        gifts = -self.charges.own_prices(prices) * units.goods[None, : self.charges.goods]
        return [divide(gifts.max(axis=1), jnp.minimum(dot(jnp.abs(prices), units.goods), units.money))]

    def _choke_prices(self, prices: PerGood, stocked: GoodMask) -> PerGood:
        goods = self.charges.goods
        chokes = self._each(lambda one, own: one._choke_prices(own, stocked[:goods]), prices)
        return jnp.pad(jnp.maximum(chokes - self.charges.taxes(prices), 0).max(axis=0), (0, self.charges.quotas))

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        return self.group._faults(stocked[: self.charges.goods], funded)

    def _block(self, units: Units) -> Block:
        return ChargedBlock.of(self.group, self.charges, self.bounds, units)


class ChargedHomogeneous(Charged, Homogeneous, Screenable):
    """Known to be homogeneous, traders without money have a derivative in their first coins."""

    def _unit_cost(self, prices: PerGood) -> PerTrader:
        return together(self._each(lambda one, own: one._unit_cost(own), prices))

    def _gifts(self, prices: PerGood, incomes: PerTrader) -> Bool[Array, "traders goods"]:
        """The goods that subsidies make free to a trader without money, if those goods alone give them utility."""
        group, prices = tree_stop_gradient((self.group, prices))
        own = self.charges.own_prices(prices)
        free = own < default_tolerance(prices) * prices[None, : self.charges.goods]
        cost = together(eqx.filter_vmap(lambda one, own: one._unit_cost(own))(apart(group), jnp.where(free, 0, own)))
        return free & ((incomes == 0) & (cost == 0))[:, None]

    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Plan:
        """A trader who lives on gifts would bid up their prices with a first coin, so that derivative is NaN."""
        given = self._gifts(prices, incomes).any(axis=1)
        unknown = tangent_of(_without_derivative(incomes, given))
        plan = super()._best_plan(prices, jnp.where(given, 0, incomes))
        return self.group._storage.with_extra(plan, jnp.broadcast_to(unknown[:, None], self.group.shape))

    def _optimal_outcome(self, plan: Plan, prices: PerGood, incomes: PerTrader) -> Outcome:
        """Income over unit cost is 0 / 0 for a trader who lives on gifts, so their utility comes from their bundle."""

        def outcome(one: TraderPreferences, own: PerGood, plan: Plan, income: PerTrader, gifts: Any) -> Outcome:
            # Each formula is given ones where it is not used, since a NaN there would leak into reverse mode.
            given, bundle = gifts.any(), one._storage.expand(plan)
            held = jnp.where(given, jnp.where(gifts & (bundle > 0), bundle, 0), 1)
            usual = Traders((one,)).combined(lambda x: x._optimal_outcome(plan, jnp.where(given, 1, own), income))
            return Outcome(
                usual.demand,
                jnp.where(given, income, usual.spending),
                jnp.where(given, one._value(held), usual.utilities),
            )

        return self._outcome(outcome, plan, prices, incomes, self._gifts(prices, incomes))

    @staticmethod
    def _menu(block: ChargedBlock, floors: PerGood | None) -> Menu | None:
        group = block.group
        return group._charged_menu(block) if isinstance(group, Screenable) and floors is None else None


def _without_derivative(incomes: PerTrader, marked: TraderMask) -> PerTrader:
    """Return zeros, whose derivative is NaN along any change of a marked trader's income, and 0 along all others."""

    def rule(zeros: PerTrader, given: tuple[PerTrader, TraderMask], tangents: Any) -> tuple[PerTrader, Any]:
        def checked(change: PerTrader) -> PerTrader:
            return jnp.where(given[1] & (change != 0), jnp.nan, change)

        moved = None if tangents[0] is None else vetted(jnp.where(given[1], tangents[0], 0), checked, checked)
        return with_jvp(rule, zeros, given), moved

    return with_jvp(rule, jnp.zeros_like(incomes), (incomes, marked))


def charged(group: TraderPreferences, charges: Charges, bounds: Float[Array, " quotas"]) -> Charged:
    return (ChargedHomogeneous if isinstance(group, Homogeneous) else Charged)(group, charges, bounds)


@dataclasses.dataclass
class _ChargedStorage(Storage):
    traders: Charged

    def expand(self, plan: Plan) -> Allocation:
        return self.traders.group._storage.expand(plan)

    def compress(self, allocation: Allocation) -> Plan:
        return self.traders.group._storage.compress(allocation)

    def total(self, plan: Plan) -> PerGood:
        return self.traders.charges.total(self.expand(plan))

    def outcome(self, plan: Plan, prices: PerGood) -> Outcome:
        return self.traders._outcome(lambda one, own, plan: Traders((one,)).outcome((plan,), own), plan, prices)


def is_by_trader(group: TraderPreferences) -> bool:
    """Whether each of its arrays has a row for each trader."""
    return all(eqx.is_array(x) and x.shape[:1] == group.shape[:1] for x in jax.tree.leaves(group))
