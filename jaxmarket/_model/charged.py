"""Traders who pay for their part in some quotas, and so each face prices of their own.

To the solvers a quota is one more good. Its supply is its bound, and a trader uses `matrix[k, i] @ bundle` of it, which
may be negative. Each trader then faces the prices `p + sum_k quota_price[k] * matrix[k, i]`. A dense homogeneous family
serves as it is, mapped over its traders. `charged_sparse.py` adapts the sparse ones, and all others state their
traders' programs. See Peysakhovich, Kroer and Usunier, "Implementing Fairness Constraints in Markets Using Taxes and
Subsidies" (2023).
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import default_tolerance, divide, dot, tangent_of, tree_stop_gradient
from .._numerics.derivatives import without_derivative
from .._numerics.types import Allocation, GoodMask, PerGood, PerTrader, Plan, TraderMask
from .abilities import Homogeneous
from .block import Block, Units
from .charged_block import MappedBlock, apart, together
from .charges import Charges
from .inputs import Fault
from .menu import Menu
from .preferences import Losses, TraderPreferences
from .shortcuts import Screenable
from .storage import Outcome, Storage
from .traders import Traders


class ChargedGroup(TraderPreferences):
    """A group under quotas, whose prices and demand list the goods and then the quotas.

    As it stands, it suits a `group` that takes a row of prices for each trader, and it has that group's plans.
    """

    group: TraderPreferences
    charges: Charges
    bounds: Float[Array, " quotas"]

    @property
    def shape(self) -> tuple[int, int]:
        traders, goods = self.group.shape
        return traders, goods + self.charges.quotas

    def _each(self, function: Callable[..., Any], prices: PerGood, *by_trader: Any) -> Any:
        """Call `function(group, own prices, ...)`, whose results are by trader."""
        return function(self.group, self.charges.own_prices(prices), *by_trader)

    def _outcome(self, function: Callable[..., Outcome], plan: Plan, prices: PerGood, *more: PerTrader) -> Outcome:
        bundles, *others = self._each(function, prices, plan, *more)
        return Outcome(self.charges.total(bundles.reshape(-1, self.charges.goods)), *others)

    def _bundles(self, plan: Plan) -> Allocation:
        """Return what is bought at each row of own prices."""
        return self.group._storage.expand(plan)

    def _quota_payments(self, plan: Plan, prices: PerGood) -> PerTrader:
        return (self.charges.taxes(prices) * self._bundles(plan)).sum(axis=1)

    def _pacing(self, prices: PerGood) -> PerTrader:
        """Return the pacing multipliers at the traders' own prices, if the group keeps money."""
        return self._each(lambda group, own: group._pacing(own), prices)

    @property
    def _storage(self) -> Storage:
        return ChargedStorage(self)

    def _value(self, allocation: Allocation) -> PerTrader:
        return self.group._value(allocation)

    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Plan:
        return self._each(lambda group, *terms: group._best_plan(*terms), prices, incomes)

    def _optimal_outcome(self, plan: Plan, prices: PerGood, incomes: PerTrader) -> Outcome:
        def outcome(group: TraderPreferences, own: PerGood, plan: Plan, income: PerTrader) -> Outcome:
            return Traders((group,)).combined(lambda each: each._optimal_outcome(plan, own, income))

        return self._outcome(outcome, plan, prices, incomes)

    def _losses(self, plan: Plan, outcome: Outcome, prices: PerGood, incomes: PerTrader) -> Losses:
        demand = outcome.demand[: self.charges.goods]

        def losses(group: TraderPreferences, own: PerGood, plan: Plan, income: PerTrader, *had: PerTrader) -> Losses:
            return group._losses(plan, Outcome(demand, *had), own, income)

        return self._each(losses, prices, plan, incomes, outcome.spending, outcome.utilities)

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        return self.group._faults(stocked[: self.charges.goods], funded)


class Wasting(ChargedGroup):
    """A group under quotas whose traders may take goods and throw them away, so their prices cannot be negative."""

    def _own_prices(self, prices: PerGood) -> Allocation:
        """Return the traders' own prices, without the trace of a negative one that rounding may leave."""
        own = self.charges.own_prices(prices)
        return own - tree_stop_gradient(jnp.minimum(own, 0))

    def _price_breaches(self, prices: PerGood, units: Units) -> list[PerTrader]:
        """Measure how far each trader's own prices are below 0, as a fraction of the worth of everything.

        At a negative price a trader would take without limit.
        """
        gifts = -self.charges.own_prices(prices) * units.goods[None, : self.charges.goods]
        return [divide(gifts.max(axis=1), jnp.minimum(dot(jnp.abs(prices), units.goods), units.money))]

    @abc.abstractmethod
    def _own_choke_prices(self, prices: PerGood, stocked: GoodMask) -> Allocation:
        """Return the own prices at which nobody asks for each good."""

    def _choke_prices(self, prices: PerGood, stocked: GoodMask) -> PerGood:
        chokes = self._own_choke_prices(prices, stocked[: self.charges.goods])
        return jnp.pad(jnp.maximum(chokes - self.charges.taxes(prices), 0).max(axis=0), (0, self.charges.quotas))


class Charged(Wasting):
    """A dense group under quotas, which is mapped over its traders as if each were a family of one.

    Every array of the `group` must therefore have a row for each trader.
    """

    def _mapped(self, function: Callable[..., Any], prices: PerGood, *by_trader: Any) -> Any:
        return eqx.filter_vmap(function)(apart(self.group), self._own_prices(prices), *apart(by_trader))

    def _each(self, function: Callable[..., Any], prices: PerGood, *by_trader: Any) -> Any:
        return together(self._mapped(function, prices, *by_trader))

    def _outcome(self, function: Callable[..., Outcome], plan: Plan, prices: PerGood, *more: PerTrader) -> Outcome:
        bundles, *others = self._mapped(function, prices, plan, *more)
        return Outcome(self.charges.total(bundles), *together(others))

    def _own_choke_prices(self, prices: PerGood, stocked: GoodMask) -> Allocation:
        return self._mapped(lambda one, own: one._choke_prices(own, stocked), prices)

    def _block(self, units: Units) -> Block:
        def block(one: TraderPreferences, share: PerTrader) -> Block:
            return one._block(self.charges.without_quotas(units)._replace(shares=share))

        return MappedBlock.of(self, eqx.filter_vmap(block)(*apart((self.group, units.shares))), units)


class ChargedHomogeneous(Charged, Homogeneous, Screenable):
    """A dense homogeneous group under quotas.

    Since it is known to be homogeneous, the demand of traders without money has a derivative in their income.
    """

    def _unit_cost(self, prices: PerGood) -> PerTrader:
        return self._each(lambda one, own: one._unit_cost(own), prices)

    def _gifts(self, prices: PerGood, incomes: PerTrader) -> Bool[Array, "traders goods"]:
        """Mark the goods that subsidies make free to a trader without money, if those alone give them utility."""
        group, prices = tree_stop_gradient((self.group, prices))
        own = self.charges.own_prices(prices)
        free = own < default_tolerance(prices) * prices[None, : self.charges.goods]
        cost = together(eqx.filter_vmap(lambda one, own: one._unit_cost(own))(apart(group), jnp.where(free, 0, own)))
        return free & ((incomes == 0) & (cost == 0))[:, None]

    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Plan:
        """Return a best bundle for each trader, at that trader's own prices.

        A trader who lives on gifts would bid up their prices with a first coin, so that derivative is NaN.
        """
        given = self._gifts(prices, incomes).any(axis=1)
        unknown = tangent_of(without_derivative(incomes, given))
        plan = super()._best_plan(prices, jnp.where(given, 0, incomes))
        return self.group._storage.with_extra(plan, jnp.broadcast_to(unknown[:, None], self.group.shape))

    def _optimal_outcome(self, plan: Plan, prices: PerGood, incomes: PerTrader) -> Outcome:
        """Return the outcome of a plan that is known to be optimal.

        Income over unit cost is 0 / 0 for a trader who lives on gifts, so their utility comes from their bundle.
        """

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
    def _menu(block: MappedBlock, floors: PerGood | None) -> Menu | None:
        group = block.group
        return group._charged_menu(block) if isinstance(group, Screenable) and floors is None else None


@dataclasses.dataclass
class ChargedStorage(Storage):
    traders: ChargedGroup

    def expand(self, plan: Plan) -> Allocation:
        return self.traders.group._storage.expand(plan)

    def compress(self, allocation: Allocation) -> Plan:
        return self.traders.group._storage.compress(allocation)

    def total(self, plan: Plan) -> PerGood:
        return self.traders.charges.total(self.traders._bundles(plan))

    def outcome(self, plan: Plan, prices: PerGood) -> Outcome:
        return self.traders._outcome(lambda one, own, plan: Traders((one,)).outcome((plan,), own), plan, prices)
