"""The one loop that follows the central path, whatever kind of step it takes.

On the central path the product of each complementary pair is a small number, the barrier, times a weight. As the
barrier falls to 0 the path ends at an equilibrium (Wright, "Primal-Dual Interior-Point Methods", 1997).
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ..._model.kkt import CentralPath, KKTSystem, Point
from ..._model.pool import Pool
from ..._numerics.arrays import add, divide, select, worst
from ..._numerics.tolerances import tolerances
from ..._numerics.types import Count, Flag, PerGood, Scalar
from ..clock import Clock
from ..trace import Progress
from .moves import Move

_SHORTEST = 1e-8  # A shorter step is a sign that rounding errors have taken over.


class Iterate(NamedTuple):
    """A point near the central path.

    Attributes:
        errors: How far each price may be from the path's end; inf where that has not been worked out.
        memory: Whatever the kind of step keeps from one to the next.
    """

    point: Point
    barrier: Scalar
    errors: PerGood
    stuck: Flag
    memory: Any = None

    @staticmethod
    def at(point: Point, memory: Any = None) -> "Iterate":
        """Return the iterate at this point with a barrier of 1."""
        one = jnp.ones((), point.prices.dtype)
        return Iterate(point, one, jnp.full_like(point.prices, jnp.inf), jnp.bool_(False), memory)


class Goal(NamedTuple):
    """The condition on which a run along the path stops.

    It stops once the natural residual is below `residual` or, if `waste` is given, once no trader loses more than that.
    """

    residual: Scalar
    waste: Scalar | None = None


class PathStep(eqx.Module):
    """The base class of the kinds of step along the central path.

    A step holds the conditions, so only the kind that is chosen is ever traced.
    """

    conditions: KKTSystem

    @abc.abstractmethod
    def propose(self, iterate: Iterate) -> tuple[Iterate, Move]:
        """Return the iterate with its memory and errors brought up to date, and the move to make from it."""

    def assess(self, before: Iterate, move: Move, after: Iterate, goal: Goal) -> tuple[Scalar, Flag]:
        """Return the error after a move, and whether the goal is reached."""
        conditions = self.conditions
        # Sizes that need curvature share that work with the step, by being taken where it began.
        sizes = conditions.sizes(after.point if conditions.block.traits.linear else before.point)
        error = conditions.natural_residual(after.point, sizes)
        close = error < goal.residual
        if goal.waste is not None:
            close |= _waste(conditions, after) < goal.waste
        return error, close & conditions.is_sharp(before.barrier)

    def set_out(self, prices: PerGood) -> Iterate:
        """Return the point of the path at barrier 1 that has these scaled prices, kept away from zero."""
        prices = 0.99 * prices + 0.01 / prices.size
        return Iterate.at(self.conditions.start(prices, jnp.ones((), prices.dtype)))


def follow_path(
    step: PathStep, start: Iterate, goal: Goal, clock: Clock, pool: Pool | None = None
) -> tuple[Iterate, Clock, Flag | None]:
    """Step until the goal is reached, the path is stuck, or the clock stops. Also returns whether it only paused."""
    conditions, pool = step.conditions, pool or Pool()

    def advance(state: tuple[Iterate, Flag], allowed: Count) -> tuple[tuple[Iterate, Flag], Progress]:
        before, move = step.propose(state[0])
        useful = (move.length > _SHORTEST) & jnp.isfinite(move.barrier)
        point = select(useful, add(before.point, move.correction, -move.length), before.point)
        barrier = jnp.where(useful, move.barrier, before.barrier)
        stuck = ~useful | (barrier < tolerances(barrier).least_barrier)
        after = before._replace(point=point, barrier=barrier, stuck=stuck)
        error, arrived = step.assess(before, move, after, goal)
        prices = conditions.clearing.normalized(pool.unscaled(conditions, point.prices))
        return (after, ~arrived & ~stuck), Progress.single(error, prices)

    (end, _), clock, paused = clock.run_or_pause(advance, (start, ~start.stuck), lambda state: state[1])
    return end, clock, paused


def _waste(conditions: KKTSystem, iterate: Iterate) -> Scalar:
    """Estimate the certificate's residual from the part of an income that the barrier wastes."""
    roots, incomes = jnp.sqrt(conditions.units.shares), conditions.earned(iterate.point)
    residual = conditions.residual(iterate.point, CentralPath(jnp.zeros_like(iterate.barrier)))
    each = zip(residual.quantities, conditions.pairs(incomes), strict=True)
    overspent = (divide(error, pair.income) for error, pair in each if pair.income is not None)
    wasted = divide(iterate.barrier * roots / roots.sum(), incomes)
    return worst(wasted, *map(jnp.abs, (residual.prices, *overspent)))
