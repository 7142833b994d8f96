"""A short cut for a large market whose utility is CES in disguise."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._blocks.concave import ConcaveBlock
from .._conditions import Anchor, Conditions, Point, Vertex
from .._markets import Market
from .._numerics.arrays import divide, dot, epsilon, log, negligible, worst
from .._numerics.curvature import row_sums
from .._types import Allocation, Flag, PerGood, Scalar
from .._utilities.ces import CES
from .base import Candidate
from .clock import Clock
from .newton import Newton


class Matched(Newton):
    """`Newton` on the CES utilities that have the same slopes and curvature, at a tenth of an interior point's cost.

    The answer must meet the traders' own conditions and certificate. If their utilities are not CES, it stalls at once.
    """

    @property
    def _pauses(self) -> bool:
        return False

    def _propose(self, market: Market, state: Any, clock: Clock) -> tuple[Any, Clock, Candidate]:
        conditions = Conditions.of(market)
        (block,) = conditions.block.parts
        assert isinstance(block, ConcaveBlock)
        twin, alike = _fitted(block)
        allowed = clock._replace(limit=jnp.where(alike, clock.limit, clock.steps))
        state, used, found = super()._propose(eqx.tree_at(lambda m: m.utility, market, twin), state, allowed)
        anchor, misfit = _anchor(conditions, block, found.prices, found.plan[0])
        fits = alike & (misfit < epsilon(misfit) ** 0.6)
        # The answer is exact for weights that are off by the misfit, and no price moves further than they do.
        assert found.errors is not None
        errors = found.errors + misfit * found.prices
        found = found._replace(anchor=anchor, errors=errors, eligible=fits, exhausted=True)
        return state, used._replace(limit=clock.limit), found


def _fitted(block: ConcaveBlock) -> tuple[CES, Flag]:
    """From the first bundle; and whether each trader's slopes all fall there at one rate, as those of CES do."""
    marginal, buys = block.marginal(block.first), block.buys
    falls = block.curvature(block.first).own * block.first
    rate = divide(row_sums(falls * block.first), row_sums(marginal * block.first))
    choosing = row_sums(buys) > 1
    alike = (marginal > 0) & (rate > 0) & (jnp.abs(falls - rate * marginal) <= epsilon(rate) ** 0.5 * marginal)
    elasticity = jnp.where(choosing & (rate > 0), 1 / rate, 1)
    logs = jnp.where(
        buys, log(block.first * block.units.goods) + elasticity * log(marginal / block.units.goods), -jnp.inf
    )
    weights = jnp.where(buys, jax.nn.softmax(logs, axis=1), 0)
    return CES.from_elasticity(weights, elasticity[:, 0]), jnp.all(alike | ~buys | ~choosing) & ~block.committed.any()


def _anchor(conditions: Conditions, block: ConcaveBlock, prices: PerGood, plan: Allocation) -> tuple[Anchor, Scalar]:
    """The block's variables at an answer, and the largest relative error in its marginal conditions."""
    units = conditions.units
    prices, above = prices * units.goods / units.money, jnp.where(block.buys, plan / units.goods, 0)
    marginal, zero = block.marginal(above), jnp.zeros_like(units.shares)
    worth = divide((marginal * above).sum(axis=1), dot(above, prices), 1.0)
    cost, bought, free = worth[:, None] * prices, above > negligible(above) ** 0.5, units.stocked & (prices == 0)
    slacks = (jnp.where(block.buys, cost - marginal, 1), jnp.where(block.capped, block.room - above, 1), worth)
    quantities = (jnp.where(bought, above, 0), jnp.zeros_like(above), zero, jnp.where(free, 1 - above.sum(axis=0), 0))
    point = Point(quantities, (*slacks, jnp.where(units.stocked, prices, 1)), (worth,), prices)
    gap = jnp.where(block.buys, (marginal - cost) / cost, 0)
    vertex = Vertex((bought, jnp.zeros_like(bought), zero > 0, free))
    return Anchor(point, vertex), worst(jnp.where(bought, jnp.abs(gap), gap))
