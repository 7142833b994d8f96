"""A point on the central path, as a smooth stand-in for the equilibrium."""

from typing import Any

import jax.numpy as jnp

from .._markets import Market
from .._markets.certificate import Certificate
from .._model.abilities import Oracle
from .._model.kkt import KKTSystem, PrimalDualSolution, ProportionalPath
from .._model.storage import Outcome
from .._numerics.arrays import default_tolerance, tangent_of
from .._numerics.types import Count, Flag, PerGood, Scalar
from .base import Candidate, Method, Start, setting, step_limit
from .clock import Clock
from .path.damped import damped_move, directions
from .path.following import Goal, Iterate, PathStep, follow_path
from .path.moves import Move, relative_size
from .rescue.restarts import Restart


class _ToSmoothing(PathStep):
    """Damped Newton steps to the point of the proportional path at barrier `smoothing`."""

    smoothing: Scalar

    def _eased(self, barrier: Scalar) -> KKTSystem:
        return self.conditions.softened(jnp.where(barrier <= self.smoothing, jnp.inf, 1 / barrier))

    def propose(self, iterate: Iterate) -> tuple[Iterate, Move]:
        gentle = self._eased(iterate.barrier)
        solve = gentle.linearize(iterate.point, ProportionalPath(iterate.barrier))
        found = directions(gentle, lambda point, at: gentle.residual(point, ProportionalPath(at)), solve, iterate)
        move = damped_move(gentle, iterate, found)
        size = relative_size(iterate.point, move.correction)
        solved = (iterate.barrier <= self.smoothing) & (size < 10 * default_tolerance(size))
        return iterate._replace(memory=solved), move._replace(barrier=jnp.maximum(move.barrier, self.smoothing))

    def assess(self, before: Iterate, move: Move, after: Iterate, goal: Goal) -> tuple[Scalar, Flag]:
        return relative_size(before.point, move.correction), after.memory


class Smoothed(Method):
    """A solver that finds a smoothed equilibrium, for learning through markets whose allocations are flat or jump.

    Every trader buys a little of all that they value, wasting about `smoothing` of their income. The result and its
    derivatives are smooth in every parameter, and tend to the exact ones as `smoothing` goes to 0. Here `converged`
    means that the smoothed conditions are solved and no good is oversold. The certificate gives the distance from an
    exact equilibrium, which is of the order of `smoothing`. `solve` raises `ValueError` for a `SteinerTree` market.

    Args:
        smoothing: The strength of the smoothing, above 0 and below 1.
        max_steps: The step limit.

    Raises:
        ValueError: `smoothing` is not one number in that range, or `max_steps` is not one positive number.

    Examples:
        At the exact equilibrium of this market each trader buys one good. At a smoothed one, each buys some of both:

        >>> market = jm.FisherMarket(jm.Linear([[3, 1], [1, 4]]), budgets=[1, 2])
        >>> bool((jm.solve(market, jm.Smoothed(0.1)).allocation > 0).all())
        True
    """

    smoothing: Any
    max_steps: Any

    def __init__(self, smoothing: Any = 0.01, max_steps: int = 500):
        self.smoothing, self.max_steps = setting(smoothing, "smoothing", below=1), step_limit(max_steps)

    def _to_differentiate_at(self, solution: PrimalDualSolution | None) -> PrimalDualSolution | None:
        if solution is None or not isinstance(path := solution.complementarity, ProportionalPath):
            return solution
        barrier = path.barrier + tangent_of(jnp.asarray(self.smoothing, path.barrier.dtype))
        return solution._replace(complementarity=ProportionalPath(barrier))

    def _choose(self, market: Market) -> tuple[Method, ...]:
        if market._traders.any_has(Oracle):
            raise ValueError(
                "SteinerTree markets cannot be smoothed. "
                "List the trees as a ResourceAllocation, or use the default solver."
            )
        return (self,)

    def _limit(self, market: Market) -> Count:
        return jnp.asarray(self.max_steps, jnp.int32)

    def _begin(self, market: Market, start: Start | None) -> Restart:
        return Restart.first(start)

    def _propose(self, market: Market, state: Restart, clock: Clock) -> tuple[Restart, Clock, Candidate]:
        conditions, smoothing = market._conditions(), jnp.asarray(self.smoothing, market.supply.dtype)
        step = _ToSmoothing(conditions, smoothing)
        start = step.set_out(state.prices(conditions))._replace(memory=jnp.bool_(False))
        end, clock, _ = follow_path(step, start, Goal(smoothing), clock)
        solution = PrimalDualSolution(end.point, ProportionalPath(end.barrier))
        return state, clock, Candidate(*conditions.answer(end.point), solution, exhausted=True, eligible=end.memory)

    def _accepts(self, market: Market, prices: PerGood, outcome: Outcome, certificate: Certificate) -> Flag:
        return (certificate.excess_demand <= default_tolerance(prices)) & (certificate.residual < jnp.inf)
