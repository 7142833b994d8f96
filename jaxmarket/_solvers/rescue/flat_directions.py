"""The polish's steps where prices may be unique only barely, or not at all.

The factors hold a proximal term, so their step falls short along a direction in which demand hardly answers prices.
Taken at its word, it would pass prices that are far off. Rounds of refinement show such a direction as a remainder that
does not shrink. Truncated conjugate gradients (Steihaug, 1983) then follow it: to its end, or until a price or an
amount vanishes. Where prices are truly not unique no remainder is left, provided that the residual is more exact than
the data. So it is formed in doubled precision.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._model.kkt import ActiveSet, InverseJacobian, KKTSystem, Point, Sizes
from ..._numerics.arrays import add, epsilon, if_needed, select, sums, within_loop, worst
from ..._numerics.groups import Packed, packing
from ..._numerics.jaxpr.doubled import doubled
from ..._numerics.tolerances import tolerances
from ..._numerics.types import Count, Flag, PerGood, Scalar
from ..polish import OVERSHOOT, Correction, Corrector

_MOST_ROUNDS = 40
_NEAR = 0.03  # A longer plain step that changes the active set is taken as it is.


def corrector_for(conditions: KKTSystem, restated: Callable[[], KKTSystem], rescue: bool) -> Corrector:
    """Choose the corrector for the polish of these conditions.

    `restated` forms the conditions anew from the market's own numbers.
    """
    if conditions.block.traits.unique_prices:
        return Corrector()
    return FlatSearch(restated) if rescue else FlatCheck()


class FlatCheck(Corrector):
    """A corrector that takes plain steps, and says when one cannot be trusted."""

    def correction(
        self, conditions: KKTSystem, solve: InverseJacobian, point: Point, active_set: ActiveSet, sizes: Sizes
    ) -> Correction:
        plain, size = solve(conditions.residual(point, active_set)), _price_sizes(point, sizes)
        # Two surpluses in no order show whether any direction is flat. One alone might be at right angles to it.
        waves = jnp.asarray(np.sin(np.arange(1, 2 * size.size + 1) ** 2).reshape(2, -1), size.dtype)
        flat = worst(jnp.abs(jax.vmap(solve.of_excess)(waves) / size[None])) > tolerances(size).drift / 100
        # Without an amount that is in use at zero, prices may be freer.
        least = _least_in_use(point, plain, active_set, sizes)
        degenerate = (least < 100 * epsilon(size)) & (least >= -(epsilon(size) ** 0.5))
        short = (worst(jnp.abs(plain.prices / size)) < _NEAR) | (_reach(point, plain, sizes) > 1)
        return Correction(plain, needs_rescue=(flat | degenerate) & short)

    def next_active_set(
        self, conditions: KKTSystem, point: Point, last: ActiveSet, sizes: Sizes, pivoted: Flag | bool
    ) -> ActiveSet:
        """Return the nearest active set, in which pairs that are zero on both sides keep their side.

        Otherwise rounding would undo each change at the next step.
        """
        rough = OVERSHOOT / 10  # After a pivot, amounts are only this exact.
        quantities, slacks = [], []
        for active, q, s, q_size, s_size in zip(last.active, point.quantities, point.slacks, *sizes, strict=True):
            quantities.append(jnp.where(pivoted & active, q + rough * q_size, q))
            slacks.append(jnp.where(active, s, s + jnp.where(pivoted, rough * s_size, 10 * epsilon(s) * s_size)))
        return conditions.active_set(point._replace(quantities=tuple(quantities), slacks=tuple(slacks)), sizes)


class FlatSearch(FlatCheck):
    """A corrector that follows the flat directions wherever a plain step cannot be trusted."""

    restated: Callable[[], KKTSystem] = eqx.field(static=True)

    def correction(
        self, conditions: KKTSystem, solve: InverseJacobian, point: Point, active_set: ActiveSet, sizes: Sizes
    ) -> Correction:
        checked = super().correction(conditions, solve, point, active_set, sizes)
        jacobian = jax.linearize(lambda point: conditions.residual(point, active_set), point)[1]
        size, limits = _price_sizes(point, sizes), tolerances(point.prices)
        # Under caps and constraints, a surplus no larger than the data's own rounding counts as a tie. Three caps of
        # 0.1 on a supply of 0.3 make one, and there pivots can cycle.
        tie = limits.tie if conditions.block.traits.convex and conditions.block.traits.unconstrained else epsilon(size)

        def searched(given: tuple[Point, Sizes]) -> Correction:
            point, sizes = given
            residual = doubled(lambda: self.restated().residual(point, active_set))
            step, remainder, pivoted = _search(jacobian, solve, residual, point, sizes, tie)
            left = jnp.abs(remainder) / (limits.drift * tie)
            left = jnp.where(worst(left / size) > 1, left, 0)
            unsure = pivoted | (_least_in_use(point, step, active_set, sizes) < -tie)
            return Correction(step, jnp.where(unsure, size, jnp.minimum(left * limits.price, size)), pivoted, no)

        no = jnp.bool_(False)
        return if_needed(
            jnp.asarray(checked.needs_rescue), searched, (point, sizes), Correction(checked.step, 0 * size, no, no)
        )


def _price_sizes(point: Point, sizes: Sizes) -> PerGood:
    return jnp.maximum(sizes[1][-1], point.prices)


def _least_in_use(point: Point, step: Point, active_set: ActiveSet, sizes: Sizes) -> Scalar:
    """Return the smallest amount in use after a step, as a part of its size, or -inf if one is not a number."""
    each = zip(active_set.active, point.quantities, step.quantities, sizes[0], strict=True)
    parts = [jnp.where(active, (q - move) / size, 1) for active, q, move, size in each]
    return functools.reduce(jnp.minimum, (jnp.where(jnp.isnan(x), -jnp.inf, x).min(initial=1) for x in parts))


def _reach(point: Point, direction: Point, sizes: Sizes) -> Scalar:
    """Return how many times the direction can be taken away before a variable passes zero, or a price doubles."""

    def fall(x: Array, move: Array, size: Array) -> Array:
        return move / (jnp.maximum(x, 0) + OVERSHOOT * size)

    quantities = map(fall, point.quantities, direction.quantities, sizes[0])
    slacks = map(fall, point.slacks, direction.slacks, sizes[1])
    return 1 / worst(*map(jnp.maximum, quantities, slacks), -direction.prices / _price_sizes(point, sizes))


class _FlatRound(NamedTuple):
    """The state of the search along flat directions, whose four vectors are packed points.

    Attributes:
        total: The step so far.
        unmet: What it leaves of the residual.
        remainder: The solve of that, whose squared length is `square`.
        steady: True from the first round that did not shrink the remainder.
    """

    total: Packed
    unmet: Packed
    remainder: Packed
    direction: Packed
    square: Scalar
    rounds: Count
    steady: Flag
    pivoted: Flag
    going: Flag


def _search(
    jacobian: Callable[[Point], Point], solve: InverseJacobian, residual: Point, point: Point, sizes: Sizes, tie: float
) -> tuple[Point, PerGood, Flag]:
    """Follow the flat directions, and return the whole step, the remainder in prices, and whether it pivoted.

    Lengths are measured in the prices alone.
    """
    size, limits, (pack, unpack) = _price_sizes(point, sizes), tolerances(point.prices), packing(point)

    def in_prices(vector: Packed) -> PerGood:
        return unpack(vector).prices / size

    def advance(state: _FlatRound) -> _FlatRound:
        total, unmet, remainder, direction, square, rounds, steady, _, _ = state
        # A plain round solves afresh for what is unmet, so that the last solve's rounding cannot pass for a drift.
        # Along a steady direction that would hide the curvature, which is then solved for alone.
        effect = pack(jacobian(unpack(direction)))
        unmet = add(unmet, effect, -1)
        image = pack(solve(unpack(select(steady, effect, unmet))))
        (curvature,) = sums(in_prices(direction) * in_prices(image))
        reach = _reach(add(point, unpack(total), -1), unpack(direction), within_loop(sizes, rounds))
        pivoted = jnp.where(steady, curvature * reach < square, (rounds > 1) & (reach < 1))
        length = jnp.where(pivoted, reach, jnp.where(steady, square / curvature, 1))

        total, remainder = add(total, direction, length), select(steady, add(remainder, image, -length), image)
        left, done = sums(in_prices(remainder) ** 2, in_prices(total) ** 2)
        direction = add(remainder, direction, jnp.where(steady, left / square, 0))
        going = (worst(jnp.abs(in_prices(remainder))) > limits.drift * tie) & (left > limits.solve_noise**2 * done)
        going &= ~pivoted & (rounds < _MOST_ROUNDS)
        steady |= (rounds > 1) & (left > square / 4)
        return _FlatRound(total, unmet, remainder, direction, left, rounds + 1, steady, pivoted, going)

    unmet, no = pack(residual), jnp.bool_(False)
    zero = jax.tree.map(jnp.zeros_like, unmet)
    first = _FlatRound(zero, unmet, zero, zero, jnp.zeros((), size.dtype), jnp.int32(0), no, no, ~no)
    end = jax.lax.while_loop(lambda state: state.going, advance, first)
    step = add(end.total, end.remainder, jnp.where(end.pivoted, 0, 1).astype(size.dtype))
    return unpack(step), unpack(end.remainder).prices, end.pivoted
