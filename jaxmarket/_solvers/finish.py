"""The exact finish: decide who buys what, and solve that structure."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._certificate import price_tolerance, relative_errors
from .._conditions import Conditions, Point, Sizes, Vertex
from .._markets import Market
from .._numerics.arrays import add, epsilon, is_double, worst
from .._pools.base import Pool
from .._types import Count, Flag, PerGood, Scalar
from .base import Candidate
from .flat_directions import OVERSHOOT, next_vertex, whole_step
from .steps import hidden_errors

_MAX_STEPS = 12  # Since the last pivot.
_MAX_PIVOTS = 200


class Hindsight(NamedTuple):
    """What the finish learns of the prices that it started from.

    Attributes:
        errors: An estimate; inf if it took no step.
        drift: How far pivots took them. The path's own estimate is blind to that, and may not undercut it.
    """

    errors: PerGood
    drift: PerGood


class Finish(NamedTuple):
    point: Point
    exact: Flag
    steps: Count
    errors: PerGood  # In its prices; inf if it took no step.
    start: Hindsight


class _Attempt(NamedTuple):
    point: Point
    vertex: Vertex
    defect: Scalar
    errors: PerGood
    start: Hindsight
    steps: Count
    straight: Count  # The steps since the last pivot.
    going: Flag


def clear_enough(like: Any) -> float:
    """The ambiguity at which the finish usually succeeds."""
    return 1e-4 if is_double(like) else 1e-2


def finish(
    market: Market, pool: Pool, conditions: Conditions, start: Point, sizes: Sizes, unclear: Scalar, allowed: Count
) -> Finish:
    """Semismooth Newton steps from a point of ambiguity `unclear`. Each step takes the nearest vertex anew."""
    exact, still = (1e-10, 1e-7) if is_double(start.prices) else (1e-4, 1e-4)

    def step(state: _Attempt) -> _Attempt:
        vertex, first = state.vertex, state.steps == 0
        solve = conditions.linearize(state.point, vertex, sizes)
        correction, unresolved, pivoted = whole_step(
            conditions, lambda: pool.restated(market), solve, state.point, vertex, sizes
        )
        point = add(state.point, correction, -1)
        ambiguity, unseen = (
            conditions.ambiguity(point, sizes),
            unresolved + hidden_errors(conditions, solve, state.point),
        )
        # A wrong structure can be solved exactly too, so its ambiguity counts.
        errors = jnp.abs(correction.prices) + unseen + ambiguity * jnp.abs(point.prices)
        defect = worst(ambiguity / exact, jnp.abs(correction.prices) / sizes[1][-1] / still)
        if not conditions.block.traits.linear:
            # Where a slope is infinite at zero, a tiny amount can be far off while prices stand still; and only a
            # second step can see that slope at an amount that the first has zeroed.
            moves = _relative_moves(point, correction, vertex, sizes)
            defect = worst(defect, moves / still**0.5, jnp.where(first, 2, 0).astype(moves.dtype))

        steps, straight = state.steps + 1, jnp.where(pivoted & (state.steps < _MAX_PIVOTS), 0, state.straight + 1)
        promising = ((defect < state.defect / 2) | (straight < 5) | (defect <= 1)) & (defect < 1e3 / exact)
        vague = worst(relative_errors(conditions.clearing, *map(conditions.unscaled, (point.prices, errors))))
        unfinished = (defect > 1) | (vague > price_tolerance(errors))
        going = unfinished & promising & (steps < allowed) & (straight < _MAX_STEPS)

        # The start is as good as any later point and the way there; or as its own ambiguity and first step say.
        distance, sound = jnp.abs(point.prices - start.prices), first | (ambiguity < 10 * OVERSHOOT)
        known = jnp.where(first, 2 * distance + unseen + unclear * start.prices, state.start.errors)
        hindsight = Hindsight(
            jnp.fmin(known, errors + distance), jnp.fmax(state.start.drift, jnp.where(pivoted & sound, distance, 0))
        )
        vertex = next_vertex(conditions, point, vertex, sizes, pivoted)
        return _Attempt(point, vertex, defect, errors, hindsight, steps, straight, going)

    unknown, none = jnp.full_like(start.prices, jnp.inf), jnp.int32(0)
    vertex, hindsight = conditions.vertex(start, sizes), Hindsight(unknown, jnp.zeros_like(unknown))
    end = jax.lax.while_loop(
        lambda state: state.going,
        step,
        _Attempt(start, vertex, unknown[0], unknown, hindsight, none, none, allowed > 0),
    )
    return Finish(_snapped(conditions, end.point, end.vertex), end.defect <= 1, end.steps, end.errors, end.start)


def _relative_moves(point: Point, correction: Point, vertex: Vertex, sizes: Sizes) -> Scalar:
    """The largest in any amount in use. One that is in use at zero would never settle without the floor."""
    each = zip(vertex.active, correction.quantities, point.quantities, sizes[0], strict=True)
    floor = epsilon(point.prices) ** 0.5
    return worst(*(jnp.where(on, abs(move) / jnp.maximum(abs(q), floor * size), 0) for on, move, q, size in each))


def _snapped(conditions: Conditions, point: Point, vertex: Vertex) -> Point:
    """With exact zeros where the vertex has them."""
    quantities = tuple(
        jnp.where(active, jnp.maximum(q, 0), 0) for active, q in zip(vertex.active, point.quantities, strict=True)
    )
    above = jnp.where(vertex.active[-1], 0, jnp.maximum(point.prices - conditions.floors, 0))
    slacks = (*point.slacks[:-1], jnp.where(conditions.units.stocked, above, 1))
    return Point(quantities, slacks, point.free, above + conditions.floors)


def offered(
    market: Market,
    pool: Pool,
    conditions: Conditions,
    start: Point,
    sizes: Sizes,
    finished: Finish,
    exact: Flag,
    errors: PerGood | float,
) -> Candidate:
    """The finished point if it is `exact`, and otherwise its `start`, of whose prices' `errors` that is an estimate."""
    point, used = jax.lax.cond(exact, lambda: finished.point, lambda: start), conditions.used(start)
    # A good that nobody can use rests on its floor, though at an interior point the barrier still lifts it.
    point = point._replace(prices=jnp.where(used, point.prices, conditions.floors))
    prices, plan, anchor = pool.answer(conditions, point, conditions.vertex(point, sizes))
    plan = market._traders.each(lambda group, own: group._storage.tidy(own), plan)
    errors = jnp.fmin(finished.start.errors, jnp.maximum(errors, finished.start.drift))
    errors = jnp.where(used, jnp.where(exact, finished.errors, errors), 0)
    return Candidate(prices, plan, anchor, steps=finished.steps, errors=conditions.unscaled(errors))
