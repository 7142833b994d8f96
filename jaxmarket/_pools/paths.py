"""A pool of paths that takes in each trader's shortest one at every step of an interior point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._blocks.paths import PathBlock
from .._conditions import Anchor, Conditions, Point, Vertex
from .._graphs.path_sets import PathSets, Room, Walks, with_paths
from .._markets import Market
from .._numerics.arrays import epsilon, select
from .._types import Flag, PerGood, PerTrader, Plan, Scalar
from .._utilities.flow import Flow
from .base import Pool

_IDLE = 0.01  # A path with less than this part of its trader's flow may make way for a new one.


class Intake(NamedTuple):
    """The pool and the point with the new paths; whether there were any; and whether some found no room."""

    pool: "Paths"
    point: Point
    added: Flag
    cramped: Flag


def room_for_paths(market: Market, factor: float) -> Room | None:
    """None unless the market is one that a pool of paths suits."""
    group, *others = market._traders.groups
    return group._room(factor) if isinstance(group, Flow) and not others and market._clearing.fixed_incomes else None


def _flow(market: Market) -> Flow:
    (flow,) = market._traders.groups
    assert isinstance(flow, Flow)
    return flow


def _shortest(market: Market, prices: PerGood, room: Room) -> tuple[Walks, PerTrader]:
    flow = _flow(market)
    forest, trips = flow._forest(flow._trips.origins, jnp.where(market.supply > 0, prices, jnp.inf)), flow._trips
    return Walks.through(flow.network.arcs, forest, trips.groups, trips.sinks, room.hops), trips.at_sinks(
        forest.distances
    )


class Paths(Pool):
    sets: PathSets

    @staticmethod
    def empty(market: Market, room: Room) -> "Paths":
        return Paths(PathSets.empty(market.shape[0], room))

    def conditions(self, market: Market) -> Conditions:
        return Conditions.of(market, (self.sets,))

    def answer(self, conditions: Conditions, point: Point, vertex: Vertex) -> tuple[PerGood, Plan, Anchor]:
        return *conditions.answer(point), Anchor(point, vertex, (self.sets,))

    @staticmethod
    def seeded(market: Market, prices: PerGood, room: Room) -> tuple["Paths", Flag]:
        """With only each trader's shortest path at these prices; and whether some found no room."""
        # Without the barrier XLA works through the empty pool's large constants while it compiles, and slowly.
        empty = jax.lax.optimization_barrier(Paths.empty(market, room))
        funded, walks = market._clearing.units().funded, _shortest(market, prices, room)[0]
        first = empty.sets.filled.at[:, 0].set(funded)
        sets, fits = with_paths(empty.sets, _flow(market).network.arcs, walks, first)
        return Paths(sets), ~fits | (funded & (walks.lengths > room.hops)).any()

    def widened(self, market: Market, point: Point, barrier: Scalar, room: Room) -> Intake:
        """A path comes in if it is its trader's cheapest, and its slack would be under half of their least.

        That slack may be negative. It starts positive all the same, and the steps close the difference.
        """
        conditions, (beta,), (levels, rates, unsold), (slacks, *others) = (
            self.conditions(market),
            point.free,
            point.quantities,
            point.slacks,
        )
        (block,), (usable, weights, _) = conditions.block.parts, conditions.pairs(conditions.units.shares)[0]
        assert isinstance(block, PathBlock)
        walks, costs = _shortest(market, point.prices * block.crowding, room)
        least, known = (jnp.where(usable, x, jnp.inf).min(axis=1) for x in (slacks, block.costs(point.prices)))
        wanted = conditions.units.funded & (costs - beta < least / 2) & (costs < known * (1 - 100 * epsilon(costs)))

        # Its slot is an empty one, or else that of the path with the least flow.
        use = jnp.where(usable, levels / levels.sum(axis=1, keepdims=True), -1)
        takers = wanted & (use.min(axis=1) < _IDLE) & (walks.lengths <= room.hops)
        new = jax.nn.one_hot(use.argmin(axis=1), room.slots, dtype=bool) & takers[:, None]
        sets, fits = with_paths(self.sets, _flow(market).network.arcs, walks, new)
        slack = jnp.maximum(beta - costs, least)[:, None]
        level = jnp.minimum(barrier * weights / slack, 0.3 * rates[:, None])
        wider = point._replace(
            quantities=(jnp.where(new, level, levels), rates, unsold), slacks=(jnp.where(new, slack, slacks), *others)
        )
        pool, point = select(fits, (Paths(sets), wider), (self, point))
        return Intake(pool, point, fits & takers.any(), (wanted & ~(takers & fits)).any())
