"""Column generation inside one run of the interior point: each step also takes in better options, such as paths."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._markets.base import Market
from ..._model.pool import GrowingPool, growing_pool
from ..._numerics.tolerances import tolerances
from ..._numerics.types import Flag, Scalar
from ..base import Candidate, Method, NewtonType, Start
from ..clock import Clock
from ..path.following import Goal, Iterate, PathStep, follow_path
from ..path.mehrotra import predictor_corrector
from ..path.moves import Move
from ..polish import PathEnd, offered, polish
from ..rescue.flat_directions import corrector_for

_LEAST_CENTRING = 0.1  # While options still come in. A barrier that falls faster leaves them no room to grow.
_MOST_ROOM = 64
_SLIGHT = 1e-3  # Options that save less than this part of the goal differ only in what the barrier adds to prices.


class _Growth(NamedTuple):
    """The growing pool, with what the last step's new options saved and whether it had to turn any away."""

    pool: GrowingPool
    saving: Scalar
    full: Flag


class ColumnGenerationStep(PathStep):
    """A step that first lets the pool grow, and then moves as Mehrotra's does.

    Its own `conditions` give only the units.
    """

    market: Market

    def propose(self, iterate: Iterate) -> tuple[Iterate, Move]:
        pool, point, saving, full = iterate.memory.pool.widened(self.market, iterate.point, iterate.barrier)
        least_centring = jnp.where(saving > 0, _LEAST_CENTRING, jnp.zeros_like(iterate.barrier))
        move = predictor_corrector(pool.growing(self.market), point, least_centring, off_centre=True, slacks_hold=False)
        return iterate._replace(point=point, memory=_Growth(pool, saving, full)), move

    def assess(self, before: Iterate, move: Move, after: Iterate, goal: Goal) -> tuple[Scalar, Flag]:
        conditions = after.memory.pool.growing(self.market)
        error = conditions.natural_residual(after.point, conditions.sizes(after.point))
        return error, (error < goal.residual) & (after.memory.saving < goal.residual * _SLIGHT)


class _GenerationState(NamedTuple):
    """The state of `PathGeneration` between candidates.

    `goal` is the natural residual at which to polish, and `warm` says whether the point is an earlier equilibrium.
    """

    iterate: Iterate
    goal: Scalar
    warm: Flag
    anew: Flag


class PathGeneration(NewtonType):
    """An interior point method for large flow markets, which adds better paths to its pool at each step."""

    room: float = eqx.field(default=1, static=True)

    def _with_larger_pool(self) -> Method | None:
        return dataclasses.replace(self, room=2 * self.room) if self.room < _MOST_ROOM else None

    def _empty_pool(self, market: Market) -> GrowingPool:
        make = growing_pool(market, self.room)
        assert make is not None
        return make()

    def _begin(self, market: Market, start: Start | None) -> _GenerationState:
        pool, no = self._empty_pool(market), jnp.bool_(False)
        goal = jnp.asarray(tolerances(market.supply).clear, market.supply.dtype)
        point = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: pool.conditions(market).start(market.supply, goal)))
        solution = start and start.solution
        if (
            solution is None
            or solution.recipes is None
            or not eqx.tree_equal(*jax.eval_shape(lambda: ((solution.point, solution.recipes), (point, pool.recipes))))
        ):
            return _GenerationState(Iterate.at(point, _Growth(pool, 0 * goal, no)), goal, no, ~no)
        earlier = Iterate.at(solution.point, _Growth(pool.holding(solution.recipes), 0 * goal, no))
        return _GenerationState(earlier._replace(stuck=~no), goal, ~no, no)

    def _set_out(self, market: Market) -> _GenerationState:
        even, no = jnp.full_like(market.supply, 1 / market.shape[1]), jnp.bool_(False)
        pool, full = self._empty_pool(market).seeded(market, even / market._clearing.units().goods)
        point = pool.conditions(market).start(even, jnp.ones((), even.dtype))
        first = Iterate.at(point, _Growth(pool, 0 * even[0], full))._replace(stuck=full)
        return _GenerationState(first, jnp.asarray(tolerances(even).clear, even.dtype), no, no)

    def _propose(
        self, market: Market, state: _GenerationState, clock: Clock
    ) -> tuple[_GenerationState, Clock, Candidate]:
        iterate, goal, warm, _ = jax.lax.cond(state.anew, lambda: self._set_out(market), lambda: state)
        step = ColumnGenerationStep(iterate.memory.pool.conditions(market), market)
        iterate, clock, _ = follow_path(step, iterate, Goal(goal), clock)

        pool, _, full = iterate.memory
        conditions = pool.growing(market)
        end = PathEnd.of(conditions, iterate)
        polished = polish(
            conditions, corrector_for(conditions, lambda: pool.restated(market), self.rescue), end, clock.left
        )
        # Far along the path, the interior point is as good as a polished one that the certificate has refused.
        last = goal < tolerances(goal).clear ** 2.2
        exact = polished.exact & ~(last & ~warm)
        candidate = offered(market, pool, conditions, end, polished, exact)[1]._replace(
            settled=exact | last | (self.tol is not None),
            exhausted=(iterate.stuck & ~warm) | (last & full) | polished.needs_rescue,
            eligible=~polished.needs_rescue,
            pool_full=full,
        )
        return _GenerationState(iterate, goal / 100, warm, anew=warm), clock, candidate
