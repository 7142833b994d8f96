"""Pools: the few options that traders are given when they have too many to list.

A solver works on the conditions of a market in which traders have only the pool's options. At that market's prices an
oracle looks for better ones, and the pool swaps them in. The certificate always judges the whole market.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx

from .._numerics.types import Flag, PerGood, Plan, Scalar
from .kkt import ActiveSet, KKTSystem, Point, PooledRecipes, PrimalDualSolution
from .market import MarketModel, only_group


class Refill(NamedTuple):
    """The result of asking the oracle for better options.

    Attributes:
        pool: The pool, with the better options in it.
        saving: The largest part of a trader's cost that they save; 0 if there were none.
        hopeless: Whether the pool is too small to be refilled again.
    """

    pool: "Pool"
    saving: Scalar | float = 0.0
    hopeless: Flag | bool = False


class Pool(eqx.Module):
    """The base class of pools of options. Used as it is, it is the pool that holds every option."""

    starts_near: ClassVar[bool] = False  # Whether it has a `starting_point`.

    def first_goal(self, clear: float) -> float:
        """Return the natural residual at which the oracle is first asked. At `clear`, the polish usually succeeds."""
        return clear

    def conditions(self, market: MarketModel) -> KKTSystem:
        """Return the conditions of the market whose traders are restricted to the pool."""
        return market._conditions()

    def starting_point(self, conditions: KKTSystem) -> Point | None:
        """Return the point from which the path sets out, if the pool knows one near its end."""
        return None

    def is_hopeless(self) -> Flag | bool:
        """Say whether the pool is known to lack options that are needed, so that no step is worth taking."""
        return False

    def unscaled(self, conditions: KKTSystem, x: PerGood) -> PerGood:
        """Convert the restricted market's prices, or their errors, to the whole market's goods and units."""
        return conditions.unscaled(x)

    def restated(self, market: MarketModel) -> KKTSystem:
        """Return `conditions`, built from the market's own numbers and not from rounded ones that the pool keeps."""
        return self.conditions(market)

    def refill(self, market: MarketModel, conditions: KKTSystem, point: Point) -> Refill:
        return Refill(self)

    def answer(
        self, conditions: KKTSystem, point: Point, active_set: ActiveSet
    ) -> tuple[PerGood, Plan, PrimalDualSolution]:
        """Convert a solution of the restricted market to the prices, plan and solution of the whole market."""
        return *conditions.answer(point), PrimalDualSolution(point, active_set)


class Pooled(eqx.Module):
    """Preferences whose options are too many to list, so that the solver starts from a few."""

    @abc.abstractmethod
    def _first_pool(self, market: MarketModel) -> Pool:
        """Return the pool from which the solver starts, for all of the market's traders."""


class Intake(NamedTuple):
    """The result of adding options to a growing pool.

    It holds the pool and the point with those options, the largest part of a trader's cost that one of them saves, and
    whether some found no room.
    """

    pool: "GrowingPool"
    point: Point
    saving: Scalar
    pool_full: Flag


class GrowingPool(Pool):
    """A pool that takes in better options at every step of the interior point, and so needs no restart."""

    @property
    @abc.abstractmethod
    def recipes(self) -> PooledRecipes: ...

    @abc.abstractmethod
    def holding(self, recipes: PooledRecipes) -> Self:
        """Return the pool with an earlier solution's options."""

    @abc.abstractmethod
    def seeded(self, market: MarketModel, prices: PerGood) -> tuple[Self, Flag]:
        """Fill this empty pool with each trader's best option at these prices, and say if some found no room."""

    @abc.abstractmethod
    def growing(self, market: MarketModel) -> KKTSystem:
        """Return `conditions` in a form that is quicker while the pool has room to spare, but has no derivatives."""

    @abc.abstractmethod
    def widened(self, market: MarketModel, point: Point, barrier: Scalar) -> Intake: ...

    def conditions(self, market: MarketModel) -> KKTSystem:
        return market._conditions(self.recipes)

    def answer(
        self, conditions: KKTSystem, point: Point, active_set: ActiveSet
    ) -> tuple[PerGood, Plan, PrimalDualSolution]:
        return *conditions.answer(point), PrimalDualSolution(point, active_set, self.recipes)


class GrowsPool(eqx.Module):
    """Preferences whose large markets are best solved on a `GrowingPool`."""

    @abc.abstractmethod
    def _pool_room(self, factor: float) -> Any:
        """Return the pool's sizes, which `factor` scales, or None if this market is better solved without one."""

    @abc.abstractmethod
    def _empty_pool(self, room: Any) -> GrowingPool: ...


def growing_pool(market: MarketModel, factor: float) -> Callable[[], GrowingPool] | None:
    """Return a function that makes the empty pool, or None if a growing pool does not suit the market."""
    group = only_group(market, GrowsPool)
    if group is None or not market._clearing.fixed_incomes or (room := group._pool_room(factor)) is None:
        return None
    return lambda: group._empty_pool(room)
