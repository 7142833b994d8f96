"""All of a market's traders, as groups side by side. A whole plan is a tuple with each group's own."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.arrays import add, dot
from .._numerics.groups import each, joined, spans, summed
from .._numerics.types import Allocation, GoodMask, PerGood, PerTrader, Plan, Scalar, TraderMask
from .abilities import HasFeasibleSet, KeepsMoney, Oracle, Purchase, RepeatedDemand, Routed, UserFormula, domain_of
from .block import Units
from .inputs import Fault
from .preferences import Losses, TraderPreferences
from .storage import DenseStorage, Outcome, SparseStorage

T = TypeVar("T")


class Traders(eqx.Module):
    groups: tuple[TraderPreferences, ...]

    @property
    def rows(self) -> list[slice]:
        return spans(group.shape[0] for group in self.groups)

    def each(self, function: Callable[..., T], *divided: Any) -> tuple[T, ...]:
        """Call `function(group, ...)` for each group, with its part of each plan or array over traders in `divided`."""
        return each(self.groups, (group.shape[0] for group in self.groups), function, *divided)

    def any_has(self, ability: type) -> bool:
        return any(isinstance(group, ability) for group in self.groups)

    @property
    def dense(self) -> bool:
        """Whether this is one group with a number for every trader and good."""
        (group, *others) = self.groups
        return not others and isinstance(group._storage, DenseStorage)

    @property
    def by_trader(self) -> bool:
        """Whether this is one group whose parameters have a row for each trader: not sparse, and not a network."""
        (group, *others) = self.groups
        return not (others or isinstance(group, Routed) or isinstance(group._storage, SparseStorage))

    @property
    def any_sparse(self) -> bool:
        return any(isinstance(group._storage, SparseStorage) for group in self.groups)

    @property
    def oracle_factor(self) -> float:
        return max(group._oracle_factor if isinstance(group, Oracle) else 1.0 for group in self.groups)

    def value(self, allocation: Allocation) -> PerTrader:
        return joined(self.each(lambda group, own: group._value(own), allocation))

    def indirect(self, prices: PerGood, incomes: PerTrader) -> PerTrader:
        return joined(self.each(lambda group, own: group._indirect(prices, own), incomes))

    def best_plan(self, prices: PerGood, incomes: PerTrader) -> Plan:
        return self.each(lambda group, own: group._best_plan(prices, own), incomes)

    def first_memos(self, prices: PerGood, incomes: PerTrader) -> tuple[Any, ...]:
        return self.each(lambda g, own: g._first_memo(prices, own) if isinstance(g, RepeatedDemand) else None, incomes)

    def purchase(self, prices: PerGood, incomes: PerTrader, memos: tuple[Any, ...] | None = None) -> Purchase:
        """Collect one round of every group's demand. Without `memos`, any search starts afresh."""

        def ask(group: TraderPreferences, own: PerTrader, memo: Any) -> Purchase:
            if isinstance(group, RepeatedDemand) and (memos is not None or not isinstance(group, UserFormula)):
                return group._purchase(prices, own, memo)
            plan = group._best_plan(prices, own)
            return Purchase(group._storage.total(plan), lambda total, weight: add(total, plan, weight))

        demands, adders, left = zip(*self.each(ask, incomes, memos or (None,) * len(self.groups)), strict=True)

        def add_to(plan: Plan, weight: Scalar) -> Plan:
            return tuple(adder(own, weight) for adder, own in zip(adders, plan, strict=True))

        return Purchase(summed(demands), add_to, left)

    def expand(self, plan: Plan) -> Allocation:
        return joined(self.each(lambda group, own: group._storage.expand(own), plan))

    def compress(self, allocation: Allocation) -> Plan:
        return self.each(lambda group, own: group._storage.compress(own), allocation)

    def total(self, plan: Plan) -> PerGood:
        return summed(self.each(lambda group, own: group._storage.total(own), plan))

    def outcome(self, plan: Plan, prices: PerGood) -> Outcome:
        return self.combined(lambda group, own: group._storage.outcome(own, prices), plan)

    def outcome_of_bundles(self, allocation: Allocation, prices: PerGood) -> Outcome:
        return self.combined(lambda group, x: Outcome(x.sum(axis=0), dot(x, prices), group._value(x)), allocation)

    def combined(self, gross: Callable[..., Outcome], *divided: Any) -> Outcome:
        """Join the groups' outcomes into one, with utility net of spending for traders who keep money."""
        outcomes = self.each(gross, *divided)
        utilities = self.each(
            lambda g, o: o.utilities - o.spending if isinstance(g, KeepsMoney) else o.utilities, outcomes
        )
        return Outcome(summed(o.demand for o in outcomes), joined([o.spending for o in outcomes]), joined(utilities))

    def losses(self, plan: Plan, outcome: Outcome, prices: PerGood, incomes: PerTrader) -> Losses:
        def losses(group: TraderPreferences, own: Plan, spent: PerTrader, got: PerTrader, had: PerTrader) -> Losses:
            return group._losses(own, Outcome(outcome.demand, spent, got), prices, had)

        found = self.each(losses, plan, outcome.spending, outcome.utilities, incomes)
        if any(overpayment is not None for _, overpayment in found):
            found = [Losses(regret, jnp.zeros_like(regret) if more is None else more) for regret, more in found]
        return joined(found)

    def regret_without_income(self, regret: PerTrader, prices: PerGood) -> PerTrader:
        return joined(self.each(lambda group, own: group._regret_without_income(own, prices), regret))

    def essential_goods(self, funded: TraderMask) -> GoodMask:
        return functools.reduce(jnp.logical_or, self.each(lambda group, own: group._essential_goods(own), funded))

    def breaches(self, plan: Plan, units: Units) -> list[Array]:
        """Measure how far bundles lie outside their traders' feasible sets. Bounds count in the units' goods."""

        def breach(group: TraderPreferences, own: Plan, shares: PerTrader) -> Array | None:
            if isinstance(group, HasFeasibleSet):
                return group._breach(own, units._replace(shares=shares))
            if (domain := domain_of(group)) is None or domain.bounds is None:
                return None
            return jnp.maximum(domain.bounds[0] - own, own - domain.bounds[1]) / units.goods[None]

        return [found for found in self.each(breach, plan, units.shares) if found is not None]

    def price_breaches(self, prices: PerGood, units: Units) -> list[Array]:
        return [found for group in self.groups for found in group._price_breaches(prices, units)]

    def least_costs(self, prices: PerGood, worth: PerTrader) -> tuple[PerTrader, PerTrader]:
        """Return each trader's `HasFeasibleSet._least_cost`, or 0 for traders who can do without anything."""

        def least(group: TraderPreferences, own: PerTrader) -> tuple[PerTrader, PerTrader]:
            return group._least_cost(prices, own) if isinstance(group, HasFeasibleSet) else (0 * own, 0 * own)

        return joined(self.each(least, worth))

    def choke_prices(self, prices: PerGood, stocked: GoodMask) -> PerGood:
        return functools.reduce(jnp.maximum, (group._choke_prices(prices, stocked) for group in self.groups))

    def faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        found = zip(self.each(lambda group, own: group._faults(stocked, own), funded), self.rows, strict=True)
        return [fault._replace(traders=fault.traders + rows.start) for faults, rows in found for fault in faults]
