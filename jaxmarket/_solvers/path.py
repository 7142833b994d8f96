"""Following the central path until it is clear which side of each pair goes to zero.

In an exchange economy plain Newton steps can get stuck. Later starts there are from random prices, which is cheap, and
the last few follow the path closely, which is slower and surer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._conditions import Central, Conditions, Point
from .._numerics.arrays import divide, epsilon, is_double, worst
from .._types import Count, Flag, Scalar
from .clock import Clock
from .continuation import Heading, along_path
from .restarts import EVEN_PRICES, Restart
from .steps import Move, damped, eased, moved, predictor_corrector, total_weight
from .trace import Progress

_QUICK_STARTS = 20
RANDOM_STARTS = _QUICK_STARTS + 2
_FIRST_STRIDE = 0.15  # Each further close run takes a third of the last one's.
_RELEASE = 1e-3  # The barrier below which held prices are let go.


class Exploring(NamedTuple):
    """What an exchange economy's path needs besides.

    Attributes:
        holding: Keep the prices still until the traders have settled at them. There may be several equilibria, and the
            central path would forget which one the start is near.
    """

    holding: Flag
    heading: Heading


class Position(NamedTuple):
    point: Point
    barrier: Scalar
    stuck: Flag
    exploring: Exploring | None


def set_out(conditions: Conditions, restart: Restart) -> Position:
    """The point of the path at barrier 1 that has the start's prices, kept away from zero."""
    prices = restart.prices(conditions)
    prices, one = 0.99 * prices + 0.01 / prices.size, jnp.ones((), prices.dtype)
    point, exploring = conditions.start(prices, one), None
    if not conditions.clearing.fixed_incomes:
        holding = (restart.number != EVEN_PRICES) & (restart.number <= EVEN_PRICES + _QUICK_STARTS)
        exploring = Exploring(holding, jax.tree.map(jnp.zeros_like, Heading(point, one)))
    return Position(point, one, jnp.bool_(False), exploring)


def follow(
    conditions: Conditions, position: Position, restart: Restart, goal: Scalar, waste: Scalar | None, clock: Clock
) -> tuple[Position, Clock]:
    """Step until the pairs are within `goal` of holding, or until no trader loses more than a part `waste`."""
    weight = total_weight(conditions)

    def step(state: tuple[Position, Flag], allowed: Count) -> tuple[tuple[Position, Flag], Progress]:
        point, barrier, _, exploring = state[0]
        if exploring is not None:
            move, exploring = _explore(conditions, point, barrier, exploring, restart)
        elif conditions.block.traits.linear:
            move = predictor_corrector(conditions, point, weight)
        else:
            gentle, central = eased(conditions, barrier), Central(barrier)
            move = damped(gentle, point, central, gentle.linearize(point, central))
        point, useful = moved(point, move)
        barrier = jnp.where(useful, move.barrier, barrier)
        error = conditions.ambiguity(point, conditions.sizes(point))
        arrived = (error < goal) if waste is None else (error < goal) | (_waste(conditions, point, barrier) < waste)
        arrived &= (barrier * conditions.block.stiffness < 1) & (True if exploring is None else ~exploring.holding)
        stuck = ~useful | (barrier < (1e-26 if is_double(barrier) else 1e-12))  # Well past the precision floor.
        progress = Progress.single(error, conditions.clearing.normalized(conditions.unscaled(point.prices)))
        return (Position(point, barrier, stuck, exploring), ~arrived & ~stuck), progress

    (position, _), clock = clock.run(step, (position, ~position.stuck), lambda state: state[1])
    return position, clock


def _waste(conditions: Conditions, point: Point, barrier: Scalar) -> Scalar:
    """An estimate of the certificate's residual, from the part of an income that the barrier wastes."""
    roots, incomes = jnp.sqrt(conditions.units.shares), conditions.incomes(point.prices)
    residual, pairs = conditions.residual(point, Central(jnp.zeros_like(barrier))), conditions.pairs(incomes)
    budgets = (
        divide(r, pair.income) for r, pair in zip(residual.quantities, pairs, strict=True) if pair.income is not None
    )
    return worst(divide(barrier * roots / roots.sum(), incomes), *map(jnp.abs, (residual.prices, *budgets)))


def _explore(
    conditions: Conditions, point: Point, barrier: Scalar, exploring: Exploring, restart: Restart
) -> tuple[Move, Exploring]:
    conditions, central = conditions.held(exploring.holding), Central(barrier)
    solve, close_runs = (
        eased(conditions, barrier).linearize(point, central),
        restart.number - EVEN_PRICES - _QUICK_STARTS,
    )

    def closely() -> tuple[Move, Heading]:
        def residual(barrier: Scalar) -> Point:
            return eased(conditions, barrier).residual(point, Central(barrier))

        stride = _FIRST_STRIDE * 3.0 ** (1 - close_runs).astype(barrier.dtype)
        return along_path(residual, solve, point, barrier, exploring.heading, stride)

    move, heading = jax.lax.cond(
        close_runs > 0, closely, lambda: (damped(eased(conditions, barrier), point, central, solve), exploring.heading)
    )
    # At a bend, rounding errors can let ever shorter steps pass for progress.
    move = move._replace(length=jnp.where(move.length < 3 * epsilon(barrier) ** 0.5, 0, move.length))
    return move, Exploring(exploring.holding & (move.barrier > _RELEASE), heading)
