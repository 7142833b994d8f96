"""Damped Newton steps, for conditions that are not linear.

A step is halved until the next Newton correction, by the same factors, is smaller. That is the natural monotonicity
test of Deuflhard, "Newton Methods for Nonlinear Problems" (2004), which does not depend on how the equations are
scaled. Alone it can cycle where demand is steep, so a large excess demand must fall too.

XLA compiles a function again wherever it is called. So all that a step asks of the residual and the factors, the line
search included, is asked in one loop.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from ..._model.block import partner
from ..._model.kkt import CentralPath, InverseJacobian, KKTSystem, Point
from ..._numerics.arrays import add, scale, select, within_loop, worst
from ..._numerics.tolerances import tolerances
from ..._numerics.types import Count, Flag, PerGood, Scalar
from .following import Iterate, PathStep
from .moves import Move, hidden_errors, relative_product, relative_size, shrinkage

Residual: TypeAlias = Callable[[Point, Scalar], Point]
"""A function that gives a point's residual at any barrier."""

_TO_BOUNDARY = 0.95  # The largest part of any variable that one step may take away.
_SMALL_EXCESS = 0.02  # A norm of excess demand that need not fall further.
_TO_END, _BESIDE, _HERE, _TRIAL = range(4)  # The loop's turns. The last is repeated.


class Directions(NamedTuple):
    """Newton's corrections from one point, and the line search along the main one.

    Attributes:
        to_end: The correction of the prices for barrier 0.
        beside: The correction for a slightly smaller barrier, if that was asked for.
        here: The correction for the barrier itself.
        length: The part of `here` that passed the line search.
        left: The relative size of what that step leaves to be corrected.
    """

    to_end: PerGood
    beside: Point | None
    here: Point
    length: Scalar
    left: Scalar


class _Turn(NamedTuple):
    """The state of the loop in `directions`.

    `size` and `imbalance` are the norms of the correction and of excess demand before the step.
    """

    found: Directions
    number: Count
    size: Scalar
    imbalance: Scalar
    going: Flag


def directions(
    conditions: KKTSystem,
    residual: Residual,
    solve: InverseJacobian,
    iterate: Iterate,
    searching: Flag | bool = True,
    beside: Flag | None = None,
) -> Directions:
    """Find Newton's corrections at an iterate, and search along the main one.

    `solve` inverts the Jacobian at the iterate. Unless `searching`, the length is the longest that is allowed.
    """
    barrier, limits = iterate.barrier, tolerances(iterate.barrier)

    def turn(state: _Turn) -> _Turn:
        found, number, size, imbalance, _ = state
        point = within_loop(iterate.point, number)
        trial = _stepped(conditions, point, found.here, found.length)
        error = residual(
            trial, jnp.where(number == _TO_END, 0, barrier * jnp.where(number == _BESIDE, 1 - limits.secant, 1.0))
        )
        correction = solve(error)
        norm, excess = jnp.sqrt(relative_product(point, correction, correction)), jnp.linalg.norm(error.prices)
        size, imbalance = select(number == _HERE, (norm, excess), (size, imbalance))

        fall = 1 - found.length / 8
        passes = (norm <= fall * size + limits.step_noise) & (excess <= jnp.maximum(fall * imbalance, _SMALL_EXCESS))
        again = ~passes & (found.length > 1e-9)
        longest = jnp.minimum(1, _TO_BOUNDARY / shrinkage(point, correction))
        found = Directions(
            jnp.where(number == _TO_END, correction.prices, found.to_end),
            None if found.beside is None else select(number == _BESIDE, correction, found.beside),
            select(number == _HERE, correction, found.here),
            jnp.where(number == _HERE, longest, jnp.where(again, found.length / 2, found.length)),
            worst(relative_size(trial, correction), 10 * jnp.abs(error.prices)),
        )
        going = (number < _HERE) | (searching & ((number == _HERE) | again))
        skipped = (number == _TO_END) & (True if beside is None else ~beside)
        return _Turn(found, jnp.where(skipped, _HERE, jnp.minimum(number + 1, _TRIAL)), size, imbalance, going)

    zero, none = jax.tree.map(jnp.zeros_like, iterate.point), jnp.zeros_like(barrier)
    nothing = Directions(zero.prices, None if beside is None else zero, zero, none, none)
    first = _Turn(nothing, jnp.int32(_TO_END), none, none, jnp.bool_(True))
    return jax.lax.while_loop(lambda state: state.going, turn, first).found


def _stepped(conditions: KKTSystem, point: Point, correction: Point, length: Scalar) -> Point:
    """Return the point after a step, taken along a straight line or along the curve that the traders ask for."""
    straight = add(point, correction, -length)
    if (bending := conditions.block.bending) is None:
        return straight
    step = scale(correction, -length)
    local = conditions.block.bent(point.local, step.local, point.prices, step.prices)
    unsold = partner(point.quantities[-1], step.quantities[-1], point.slacks[-1], step.slacks[-1], straight.slacks[-1])
    bent = Point((*local.quantities, unsold), (*local.slacks, straight.slacks[-1]), local.free, straight.prices)
    return select(bending & (length > 0), bent, straight)


def damped_move(conditions: KKTSystem, iterate: Iterate, found: Directions) -> Move:
    """Return the move that the line search found, with the next barrier.

    The barrier falls once its point of the path is near, and the faster the nearer that is.
    """
    correction = found.here
    if (bending := conditions.block.bending) is not None:
        chord = add(iterate.point, _stepped(conditions, iterate.point, correction, found.length), -1)
        correction = select(bending, scale(chord, 1 / found.length), correction)
    fall = jnp.where(found.left < 1, jnp.clip(found.left, 0.1, 0.3), 1)
    return Move(correction, found.length, fall * iterate.barrier)


def eased_residual(conditions: KKTSystem) -> Residual:
    """Return the function that gives a point's residual at any barrier, with the conditions eased to suit it."""
    return lambda point, barrier: conditions.eased(barrier).residual(point, CentralPath(barrier))


def distance_to_end(
    conditions: KKTSystem, solve: InverseJacobian, iterate: Iterate, found: Directions, move: Move
) -> PerGood:
    """Estimate how far prices are from the path's end after a move, by Newton's step to the end from before it.

    The polish has no estimate where amounts or prices are positive but too small to tell from zero, as steep
    utilities make them. Where both sides of a pair vanish the step goes only half of the way; the factor allows
    for that, with a margin.
    """
    distance = 3 * jnp.abs(found.to_end) + move.length * jnp.abs(move.correction.prices)
    return jnp.where(
        conditions.is_sharp(iterate.barrier), distance + hidden_errors(conditions, solve, iterate.point), jnp.inf
    )


class Damped(PathStep):
    """A Newton step along the central path, shortened by a line search."""

    def propose(self, iterate: Iterate) -> tuple[Iterate, Move]:
        gentle = self.conditions.eased(iterate.barrier)
        solve = gentle.linearize(iterate.point, CentralPath(iterate.barrier))
        found = directions(gentle, eased_residual(self.conditions), solve, iterate)
        move = damped_move(gentle, iterate, found)
        return iterate._replace(errors=distance_to_end(gentle, solve, iterate, found, move)), move
