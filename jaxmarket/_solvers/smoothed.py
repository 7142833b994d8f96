"""A point on the central path, as a smooth stand-in for the equilibrium."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._certificate import Certificate, default_tolerance
from .._conditions import Conditions, Point, Smooth
from .._markets import Market
from .._types import Count, Flag, PerGood, Scalar
from .._utilities.base import Outcome
from .base import Anchor, Candidate, Progress, Solver, Start, setting, step_limit
from .interior import interior_prices
from .steps import damped, moved, relative_size


class _State(NamedTuple):
    point: Point
    barrier: Scalar
    solved: Flag
    paused: Flag


class Smoothed(Solver):
    """A smoothed equilibrium, for learning through markets whose exact allocations are flat or jump.

    Every trader buys a little of all that they value, wasting about `smoothing` of their income. The result and its
    derivatives are smooth in every parameter, and tend to the exact ones as `smoothing` goes to 0. Here `converged`
    means that the smoothed conditions are solved and no good is oversold; the certificate gives the distance from
    an exact equilibrium, which is of the order of `smoothing`.

    Args:
        smoothing: Between 0 and 1.
        max_steps: The step limit.
    """

    smoothing: Any
    max_steps: Any

    def __init__(self, smoothing: float = 0.01, max_steps: int = 500):
        self.smoothing, self.max_steps = setting(smoothing, "smoothing", below=1), step_limit(max_steps)

    @property
    def _anchors(self) -> bool:
        return True

    def _choose(self, market: Market) -> "Smoothed":
        if market._generates_columns:
            raise ValueError(
                "SteinerTree markets cannot be smoothed. "
                "List the trees as a ResourceAllocation, or use the default solver."
            )
        return self

    def _limit(self, market: Market) -> Count:
        return jnp.asarray(self.max_steps, jnp.int32)

    def _prepare(self, market: Market) -> Conditions:
        return Conditions.of(market)

    def _begin(self, problem: Conditions, start: Start | None) -> _State:
        one = jnp.ones_like(problem.units.money)
        return _State(
            problem.start(interior_prices(problem, start and start.prices), one),
            one,
            jnp.bool_(False),
            jnp.bool_(False),
        )

    def _advance(self, problem: Conditions, state: _State, allowed: Count) -> tuple[_State, Progress]:
        goal = jnp.asarray(self.smoothing, state.barrier.dtype)
        arrived = state.barrier <= goal
        move = damped(
            problem.softened(jnp.where(arrived, jnp.inf, 1 / state.barrier)), state.point, Smooth(state.barrier)
        )
        point, useful = moved(state.point, move)
        size = relative_size(state.point, move.correction)
        solved = arrived & (size < 10 * default_tolerance(size))
        return _State(point, jnp.maximum(move.barrier, goal), solved, solved | ~useful), Progress.single(
            size, problem.answer(point)[0]
        )

    def _candidate(self, problem: Conditions, state: _State, allowed: Count) -> tuple[_State, Candidate]:
        anchor = Anchor(state.point, Smooth(state.barrier))
        return state, Candidate(*problem.answer(state.point), anchor, exhausted=True, eligible=state.solved)

    def _accepts(self, market: Market, prices: PerGood, outcome: Outcome, certificate: Certificate) -> Flag:
        return (certificate.excess_demand <= default_tolerance(prices)) & (certificate.residual < jnp.inf)
