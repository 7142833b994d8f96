"""The exact finish: decide who buys what, and solve that structure."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._conditions import Conditions, Point, Sizes, Vertex
from .._numerics.arrays import add, divide, is_double, worst
from .._types import Count, Flag, Scalar

_MAX_STEPS = 12


class Finish(NamedTuple):
    point: Point
    exact: Flag
    steps: Count


def finish(conditions: Conditions, point: Point, sizes: Sizes, allowed: Count) -> Finish:
    """Semismooth Newton steps from a point near the equilibrium. Each step takes the nearest vertex anew."""
    exact, still = (1e-10, 1e-7) if is_double(point.prices) else (1e-4, 1e-4)

    def step(state: tuple[Point, Scalar, Count, Flag]) -> tuple[Point, Scalar, Count, Flag]:
        point, before, count, _ = state
        vertex = conditions.vertex(point, sizes)
        correction = conditions.linearize(point, vertex, sizes)(conditions.residual(point, vertex))
        point = add(point, correction, -1)
        defect = worst(conditions.ambiguity(point, sizes) / exact, jnp.abs(correction.prices) / sizes[1][-1] / still)
        if not conditions.block.traits.linear:
            # Where a slope is infinite at zero, a tiny amount can be far off while prices stand still; and only a
            # second step can see that slope at an amount that the first has zeroed.
            each = zip(vertex.active, correction.quantities, point.quantities, strict=True)
            moves = worst(*(jnp.where(active, jnp.abs(divide(move, amount)), 0) for active, move, amount in each))
            defect = worst(defect, moves / still**0.5, jnp.where(count == 0, 2, 0).astype(moves.dtype))
        promising = ((defect < before / 2) | (count < 4)) & (defect < 1e3 / exact)
        return point, defect, count + 1, (defect > 1) & promising & (count + 1 < jnp.minimum(allowed, _MAX_STEPS))

    start = (point, jnp.full((), jnp.inf, point.prices.dtype), jnp.int32(0), allowed > 0)
    point, defect, count, _ = jax.lax.while_loop(lambda state: state[3], step, start)
    return Finish(_snapped(conditions, point, conditions.vertex(point, sizes)), defect <= 1, count)


def _snapped(conditions: Conditions, point: Point, vertex: Vertex) -> Point:
    """With exact zeros where the vertex has them."""
    quantities = tuple(
        jnp.where(active, jnp.maximum(q, 0), 0) for active, q in zip(vertex.active, point.quantities, strict=True)
    )
    prices = jnp.where(vertex.active[-1], 0, jnp.maximum(point.prices, 0))
    return Point(quantities, (*point.slacks[:-1], jnp.where(conditions.units.stocked, prices, 1)), point.free, prices)
