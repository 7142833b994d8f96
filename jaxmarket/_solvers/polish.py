"""The polish: decide which side of each pair is zero, and solve the conditions of that active set exactly.

Each step is Newton's on the active set that is nearest to the point, which makes it the primal-dual active set method:
a semismooth Newton method (Hintermueller, Ito and Kunisch, 2002). Zero prices and amounts come out as zeros.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._markets.base import Market
from .._markets.certificate import relative_errors
from .._model.kkt import ActiveSet, InverseJacobian, KKTSystem, Point, Sizes
from .._model.pool import Pool
from .._numerics.arrays import add, epsilon, within_loop, worst
from .._numerics.tolerances import tolerances
from .._numerics.types import Count, Flag, PerGood, Scalar
from .base import Candidate
from .path.following import Iterate
from .path.moves import hidden_errors

_MOST_STEPS = 12  # Since the last pivot.
_SURE_STEPS = 5  # So many are taken after a pivot even if the defect does not fall.
_PIVOTING_STEPS = 200  # After so many steps in all, a pivot earns no more of them.
OVERSHOOT = 1e-3  # The part of its size by which a pivot may take a variable past zero, so that the next set is clear.


class PathEnd(NamedTuple):
    """The point at which the central path stopped.

    `residual` is the natural residual there, and `errors` is the path's own estimate of the prices' errors.
    """

    point: Point
    errors: PerGood
    sizes: Sizes
    residual: Scalar

    @staticmethod
    def of(conditions: KKTSystem, iterate: Iterate) -> "PathEnd":
        sizes = conditions.sizes(iterate.point)
        return PathEnd(iterate.point, iterate.errors, sizes, conditions.natural_residual(iterate.point, sizes))


class Correction(NamedTuple):
    """A step of the polish.

    Attributes:
        unresolved: A bound on what it leaves to be corrected in each price.
        pivoted: Whether it stopped where the active set must change.
        needs_rescue: Whether only a search that was left out could say how long it should be.
    """

    step: Point
    unresolved: PerGood | float = 0.0
    pivoted: Flag | bool = False
    needs_rescue: Flag | bool = False


class Corrector(eqx.Module):
    """The rule for the polish's steps.

    This one takes plain Newton steps, which suffice where prices are unique. `rescue.flat_directions` has the others.
    """

    def correction(
        self, conditions: KKTSystem, solve: InverseJacobian, point: Point, active_set: ActiveSet, sizes: Sizes
    ) -> Correction:
        return Correction(solve(conditions.residual(point, active_set)))

    def next_active_set(
        self, conditions: KKTSystem, point: Point, last: ActiveSet, sizes: Sizes, pivoted: Flag | bool
    ) -> ActiveSet:
        return conditions.active_set(point, sizes)


class StartErrorEstimate(NamedTuple):
    """An estimate, made by the polish, of the errors in the prices from which it started.

    Attributes:
        errors: The estimated errors, or inf if the polish took no step.
        drift: How far pivots took them. The path's own estimate is blind to that, and may not undercut it.
    """

    errors: PerGood
    drift: PerGood


class Polished(NamedTuple):
    """The polish's state, and in the end its result.

    Attributes:
        defect: The worst of the natural residual and the last step, in units of what rounding explains.
        errors: The estimated errors in its prices, or inf if it took no step.
        straight: The steps since the last pivot.
    """

    point: Point
    active_set: ActiveSet
    defect: Scalar
    errors: PerGood
    start: StartErrorEstimate
    steps: Count
    straight: Count
    needs_rescue: Flag
    going: Flag

    @property
    def exact(self) -> Flag:
        return (self.defect <= 1) & ~self.needs_rescue


def polish(conditions: KKTSystem, corrector: Corrector, start: PathEnd, allowed: Count) -> Polished:
    """Solve the active set that is nearest to the path's end exactly, in at most the `allowed` steps."""
    limits = tolerances(start.residual)

    def advance(state: Polished) -> Polished:
        sizes = within_loop(start.sizes, state.steps)
        solve = conditions.linearize(state.point, state.active_set, sizes)
        correction = corrector.correction(conditions, solve, state.point, state.active_set, sizes)
        point = add(state.point, correction.step, -1)
        residual = conditions.natural_residual(point, sizes)
        defect = _defect(conditions, state, correction.step, point, residual, sizes)

        # A wrong active set can be solved exactly too, so the natural residual counts as an error.
        unseen = correction.unresolved + hidden_errors(conditions, solve, state.point)
        errors = jnp.abs(correction.step.prices) + unseen + residual * jnp.abs(point.prices)
        relative = relative_errors(conditions.clearing, *map(conditions.unscaled, (point.prices, errors)))
        unfinished = (defect > 1) | (worst(relative) > limits.price)

        steps = state.steps + 1
        straight = jnp.where(correction.pivoted & (state.steps < _PIVOTING_STEPS), 0, state.straight + 1)
        promising = (defect < state.defect / 2) | (straight < _SURE_STEPS) | (defect <= 1)
        promising &= (defect < 1e3 / limits.polished) & (straight < _MOST_STEPS)
        needs_rescue = jnp.asarray(correction.needs_rescue)
        going = unfinished & promising & (steps < allowed) & ~needs_rescue

        learnt = _learnt(start, state, point, errors, unseen, correction.pivoted, residual)
        active_set = corrector.next_active_set(conditions, point, state.active_set, sizes, correction.pivoted)
        point = conditions.with_exact_zeros(point, active_set)
        return Polished(point, active_set, defect, errors, learnt, steps, straight, needs_rescue, going)

    unknown, none = jnp.full_like(start.errors, jnp.inf), jnp.int32(0)
    unlearnt, nearest = (
        StartErrorEstimate(unknown, jnp.zeros_like(unknown)),
        conditions.active_set(start.point, start.sizes),
    )
    first = Polished(start.point, nearest, unknown[0], unknown, unlearnt, none, none, jnp.bool_(False), allowed > 0)
    end = jax.lax.while_loop(lambda state: state.going, advance, first)
    return end._replace(point=_snapped(conditions, end.point, end.active_set))


def _defect(
    conditions: KKTSystem, before: Polished, step: Point, point: Point, residual: Scalar, sizes: Sizes
) -> Scalar:
    """Return how far a step is from having settled, in units of what rounding explains."""
    limits = tolerances(residual)
    defect = worst(residual / limits.polished, jnp.abs(step.prices) / sizes[1][-1] / limits.still)
    if conditions.block.traits.linear:
        return defect
    # Where a slope is infinite at zero, a tiny amount can be far off while prices stand still; and only a second step
    # can see that slope at an amount that the first has zeroed. One in use at zero would never settle without a floor.
    each = zip(before.active_set.active, step.quantities, point.quantities, sizes[0], strict=True)
    floor = epsilon(residual) ** 0.5
    moves = worst(*(jnp.where(on, abs(move) / jnp.maximum(abs(q), floor * size), 0) for on, move, q, size in each))
    return worst(defect, moves / limits.still**0.5, jnp.where(before.steps == 0, 2, 0).astype(moves.dtype))


def _learnt(
    start: PathEnd,
    before: Polished,
    point: Point,
    errors: PerGood,
    unseen: PerGood,
    pivoted: Flag | bool,
    residual: Scalar,
) -> StartErrorEstimate:
    """Update the estimate of the errors in the polish's starting prices.

    The start is as good as any later point plus the way there, or as its own residual and first step say.
    """
    distance, first = jnp.abs(point.prices - start.point.prices), before.steps == 0
    known = jnp.where(first, 2 * distance + unseen + start.residual * start.point.prices, before.start.errors)
    sound = first | (residual < 10 * OVERSHOOT)
    drift = jnp.fmax(before.start.drift, jnp.where(pivoted & sound, distance, 0))
    return StartErrorEstimate(jnp.fmin(known, errors + distance), drift)


def _snapped(conditions: KKTSystem, point: Point, active_set: ActiveSet) -> Point:
    """Return the point with exact zeros where the active set has them."""
    each = zip(active_set.active, point.quantities, strict=True)
    quantities = tuple(jnp.where(active, jnp.maximum(q, 0), 0) for active, q in each)
    above = jnp.where(active_set.active[-1], 0, jnp.maximum(point.prices - conditions.floors, 0))
    slacks = (*point.slacks[:-1], jnp.where(conditions.units.stocked, above, 1))
    return Point(quantities, slacks, point.free, above + conditions.floors)


def offered(
    market: Market, pool: Pool, conditions: KKTSystem, start: PathEnd, polished: Polished, exact: Flag
) -> tuple[Point, Candidate]:
    """Return the point to offer to the driver, and its candidate.

    That is the polished point if it is `exact`, and otherwise the end of the path.
    """
    chosen, used = jax.lax.cond(exact, lambda: polished.point, lambda: start.point), conditions.used(start.point)
    # A good that nobody can use rests on its floor, though at an interior point the barrier still lifts it.
    point = chosen._replace(prices=jnp.where(used, chosen.prices, conditions.floors))
    prices, plan, solution = pool.answer(conditions, point, conditions.active_set(point, start.sizes))
    plan = market._traders.each(lambda group, own: group._storage.tidy(own), plan)
    interior_errors = jnp.fmin(polished.start.errors, jnp.maximum(start.errors, polished.start.drift))
    errors = jnp.where(exact, polished.errors, jnp.where(polished.needs_rescue, jnp.inf, interior_errors))
    errors = pool.unscaled(conditions, jnp.where(used, errors, 0))
    return chosen, Candidate(prices, plan, solution, steps=polished.steps, errors=errors)
