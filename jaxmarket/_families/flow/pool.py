"""Column generation within an interior point: at every step, the pool takes in each trader's shortest path."""

from typing import Protocol, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._model.kkt import KKTSystem, Point, PooledRecipes
from ..._model.market import MarketModel
from ..._model.pool import GrowingPool, Intake
from ..._numerics.arrays import epsilon, worst
from ..._numerics.graphs.path_sets import PathSets, Room, Walks, with_paths
from ..._numerics.graphs.paths import Forest
from ..._numerics.types import Flag, PerGood, PerTrader, Scalar
from .network import Network
from .path_block import PathBlock
from .storage import Trips

_IDLE = 0.01  # A path with less than this part of its trader's flow may make way for a new one.


class Router(Protocol):
    network: Network
    _trips: Trips

    def _forest(self, origins: Array, prices: PerGood) -> Forest: ...


def _router(market: MarketModel) -> Router:
    (flow,) = market._traders.groups
    return cast(Router, flow)


def _shortest(market: MarketModel, prices: PerGood, room: Room) -> tuple[Walks, PerTrader]:
    """Each trader's cheapest path, and its cost."""
    flow = _router(market)
    trips = flow._trips
    forest = flow._forest(trips.origins, jnp.where(market.supply > 0, prices, jnp.inf))
    walks = Walks.through(flow.network.arcs, forest.entry, trips.groups, trips.sinks, room)
    return walks, trips.at_sinks(forest.distances)


class Paths(GrowingPool):
    sets: PathSets
    room: Room = eqx.field(static=True)

    @property
    def recipes(self) -> PooledRecipes:
        return (self.sets._replace(used=None),)

    def growing(self, market: MarketModel) -> KKTSystem:
        return market._conditions((self.sets,))

    def holding(self, recipes: PooledRecipes) -> "Paths":
        # These paths are only polished, and never added to, so the list may count as full.
        return Paths(recipes[0]._replace(used=jnp.int32(recipes[0].pieces.paths.size)), self.room)

    def seeded(self, market: MarketModel, prices: PerGood) -> tuple["Paths", Flag]:
        # Without the barrier XLA works through the empty pool's large constants while it compiles, and slowly.
        empty, room = jax.lax.optimization_barrier(self.sets), self.room
        funded, walks = market._clearing.units().funded, _shortest(market, prices, room)[0]
        first = empty.filled.at[:, 0].set(funded)
        sets, taken = with_paths(empty, _router(market).network.arcs, walks, first)
        return Paths(sets, room), (funded & ~taken).any()

    def widened(self, market: MarketModel, point: Point, barrier: Scalar) -> Intake:
        """A path comes in if it is its trader's cheapest, and its slack would be under half of their least.

        That slack may be negative. It starts positive all the same, and the steps close the difference.
        """
        conditions, room = self.growing(market), self.room
        (beta,), (levels, rates, unsold), (slacks, *others) = point.free, point.quantities, point.slacks
        (block,), (usable, weights, *_) = conditions.block.parts, conditions.pairs(conditions.units.shares)[0]
        assert isinstance(block, PathBlock)
        walks, costs = _shortest(market, point.prices * block.crowding, room)
        least, known = (jnp.where(usable, x, jnp.inf).min(axis=1) for x in (slacks, block.costs(point.prices)))
        wanted = conditions.units.funded & (costs - beta < least / 2) & (costs < known * (1 - 100 * epsilon(costs)))

        # Its slot is an empty one, or else that of the path with the least flow.
        use = jnp.where(usable, levels / levels.sum(axis=1, keepdims=True), -1)
        takers = wanted & (use.min(axis=1) < _IDLE)
        new = jax.nn.one_hot(use.argmin(axis=1), room.slots, dtype=bool) & takers[:, None]
        sets, taken = with_paths(self.sets, _router(market).network.arcs, walks, new)
        new &= taken[:, None]
        slack = jnp.maximum(beta - costs, least)[:, None]
        level = jnp.minimum(barrier * weights / slack, 0.3 * rates[:, None])
        wider = point._replace(
            quantities=(jnp.where(new, level, levels), rates, unsold), slacks=(jnp.where(new, slack, slacks), *others)
        )
        saving = worst(jnp.where(taken, 1 - costs / known, 0))
        return Intake(Paths(sets, room), wider, saving, (wanted & ~taken).any())
