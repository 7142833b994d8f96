"""The interior point solver, composed of a kind of step, a corrector for the polish, a pool and restarts."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._markets.base import Market
from .._model.kkt import KKTSystem, PrimalDualSolution
from .._model.market import only_group
from .._model.pool import Pool, Pooled, Refill, growing_pool
from .._model.shortcuts import ListsBids
from .._numerics.arrays import epsilon, select
from .._numerics.tolerances import tolerances
from .._numerics.types import Flag, PerGood, Scalar
from .base import Candidate, Method, NewtonType, Start
from .clock import Clock
from .large.generation import PathGeneration
from .large.shortlist import Shortlist
from .path.damped import Damped
from .path.following import Goal, Iterate, PathStep, follow_path
from .path.mehrotra import Mehrotra
from .polish import PathEnd, offered, polish
from .profile import profile
from .rescue.exploring import CLOSE_STARTS, QUICK_STARTS, Exploring
from .rescue.flat_directions import corrector_for
from .rescue.restarts import WARM_STRUCTURE, Restart


class InteriorPointState(NamedTuple):
    """The interior point's state between candidates: where the path resumes, and where it is to stop.

    Attributes:
        anew: Set out from the restart's prices, and not from `iterate`.
        goal: The natural residual at which to stop.
        polishing: False just after a polished point has been refused. The interior point is then offered instead.
        hasty: Whether cautious steps have got stuck, so that the path is being followed again without them.
    """

    pool: Pool
    restart: Restart
    iterate: Iterate
    anew: Flag
    goal: Scalar
    polishing: Flag
    hasty: Flag


class InteriorPoint(NewtonType):
    """A primal-dual interior point solver with an exact polish, for every family and every kind of market.

    Each step eliminates the traders' own variables and solves one linear system in the prices. Near the end, the polish
    decides who buys what and solves that structure exactly, so zero prices and amounts come out as zeros. Given an
    earlier `Equilibrium` as `solve`'s `init`, the solver first tries that equilibrium's structure.

    Args:
        tol: The largest residual to accept. By default it is 1e-8 in float64 and 1e-3 in float32. With a looser one the
            solver stops as soon as it can, without the polish.
        max_steps: The step limit. The default [depends on the market](solvers.md#step-limits).
        room: For a large flow market, a factor on the size of its [pool of paths](networks.md#large-networks); or 0
            for no pool.
        rescue: False leaves out [what few markets need](compile-time.md#leaving-out-the-rescues), and compiles sooner.

    Raises:
        ValueError: `tol` or `max_steps` is not one positive number.

    Examples:
        >>> market = jm.FisherMarket(jm.Linear([[3, 1], [1, 4]]), budgets=[1, 2])
        >>> print(jm.solve(market, jm.InteriorPoint()).allocation.round(2))
        [[1. 0.]
         [0. 1.]]
    """

    room: float = eqx.field(default=1, static=True, kw_only=True)

    def _choose(self, market: Market) -> tuple[Method, ...]:
        if growing_pool(market, self.room) is not None:
            return (PathGeneration(self.tol, self.max_steps, self.room, rescue=self.rescue),)
        return (self if profile(market).has_rescues else dataclasses.replace(self, rescue=True),)

    def _without_rescues(self, market: Market) -> Method | None:
        return dataclasses.replace(self, rescue=False) if self.rescue and profile(market).seldom_rescued else None

    @property
    def _pauses(self) -> bool:
        return True

    def _first_pool(self, market: Market, start: Start | None) -> Pool:
        pooled = (group._first_pool(market) for group in market._traders.groups if isinstance(group, Pooled))
        return next(pooled, Pool())

    def _step(self, pool: Pool, conditions: KKTSystem, restart: Restart, cautious: Flag | bool = False) -> PathStep:
        """Choose the kind of step with which to follow the central path of these conditions."""
        if not conditions.convex:
            return Exploring(conditions, restart.number, self.rescue and not conditions.clearing.fixed_incomes)
        return (
            Mehrotra(conditions, cautious, pool.starts_near) if conditions.block.traits.linear else Damped(conditions)
        )

    def _set_out(self, pool: Pool, conditions: KKTSystem, restart: Restart) -> Iterate:
        """Return the iterate at which the path begins, for this pool and this start."""
        if (point := pool.starting_point(conditions)) is None:
            return self._step(pool, conditions, restart).set_out(restart.prices(conditions))
        return Iterate.at(point)._replace(stuck=jnp.asarray(pool.is_hopeless()))

    def _begin(self, market: Market, start: Start | None) -> InteriorPointState:
        pool, yes = self._first_pool(market, start), jnp.bool_(True)
        shapes = jax.eval_shape(lambda: self._set_out(pool, pool.conditions(market), Restart.first(None)))
        iterate = jax.tree.map(jnp.zeros_like, shapes)
        if start is None and (prices := market._benchmark_prices) is not None:
            start = _near(pool.conditions(market), prices)
        solution = start.solution if start is not None and type(pool) is Pool else None
        restart = Restart.first(start)
        if solution is not None and _shapes(solution.point) == _shapes(iterate.point):
            # A solution is where the path ends, so from there the only way on is the polish.
            restart, iterate = (
                Restart.first(start, has_structure=True),
                iterate._replace(point=solution.point, stuck=yes),
            )
        goal = jnp.full_like(iterate.barrier, pool.first_goal(tolerances(iterate.barrier).clear))
        return InteriorPointState(pool, restart, iterate, restart.number != WARM_STRUCTURE, goal, yes, ~yes)

    def _propose(
        self, market: Market, state: InteriorPointState, clock: Clock
    ) -> tuple[InteriorPointState, Clock, Candidate]:
        pool, conditions, clear = state.pool, state.pool.conditions(market), tolerances(state.goal).clear

        # Follow the central path until it is clear which side of each pair goes to zero.
        iterate = jax.lax.cond(
            state.anew, lambda: self._set_out(pool, conditions, state.restart), lambda: state.iterate
        )
        waste = None if self.tol is None else state.goal / clear * self._tolerance(state.goal)
        step = self._step(pool, conditions, state.restart, cautious=(state.goal < clear) & ~state.hasty)
        iterate, clock, paused = follow_path(step, iterate, Goal(state.goal, waste), clock, pool)

        # Solve that active set exactly. A pool that is still rough, or a loose tolerance that is met, is not worth it.
        end = PathEnd.of(conditions, iterate)
        ready = (state.goal <= clear) & (self.tol is None or iterate.stuck | (end.residual < state.goal))
        ready = ready if paused is None else ready & ~paused
        corrector = corrector_for(conditions, lambda: pool.restated(market), self.rescue)
        polished = polish(conditions, corrector, end, jnp.where(ready, clock.left, 0))
        exact = polished.exact & state.polishing
        point, candidate = offered(market, pool, conditions, end, polished, exact)

        # Offer that to the driver, and prepare for its refusal.
        refill = pool.refill(market, conditions, point)
        iterate = iterate._replace(stuck=iterate.stuck | (end.residual < epsilon(end.residual)))  # At the very end.
        onward, exhausted = self._onward(conditions, state._replace(iterate=iterate), refill, exact)
        if paused is not None:
            onward = select(paused, state._replace(iterate=iterate, anew=~paused), onward)
        far_enough = iterate.stuck | (~state.polishing & (end.residual < clear**2)) | (self.tol is not None)
        settled = (exact & (refill.saving <= 0)) | (far_enough & (state.restart.number != WARM_STRUCTURE))
        assert candidate.errors is not None
        return (
            onward,
            clock,
            candidate._replace(
                settled=settled,
                exhausted=exhausted | polished.needs_rescue,
                eligible=~polished.needs_rescue,
                errors=candidate.errors + refill.saving * candidate.prices,
                paused=paused,
            ),
        )

    def _onward(
        self, conditions: KKTSystem, state: InteriorPointState, refill: Refill, exact: Flag
    ) -> tuple[InteriorPointState, Flag]:
        """Return the state from which to go on after a refusal, and whether every way on has failed.

        The path begins again with a better pool, or from the next start, or else is followed further.
        """
        clear, refilled = tolerances(state.goal).clear, jnp.asarray(refill.saving > 0)
        stuck = state.iterate.stuck & ~refilled & ((state.restart.number == WARM_STRUCTURE) | ~exact)
        restart, exhausted = state.restart.following(conditions, stuck, QUICK_STARTS + self.rescue * CLOSE_STARTS)
        hasty = state.hasty
        if conditions.convex and conditions.block.traits.linear and tolerances(state.goal).cautious_centring:
            # Where many traders tie exactly, rounding stops the path after a few steps, so slow ones get less far.
            again = exhausted & (state.goal < clear) & ~hasty
            restart, exhausted, hasty = select(again, state.restart, restart), exhausted & ~again, hasty | again
        # A new pool is solved about as well as the last one proved to be.
        goal = jnp.where(refilled, jnp.clip(refill.saving, clear, jnp.maximum(state.goal, clear)), state.goal / 100)
        anew = refilled | stuck
        onward = InteriorPointState(
            refill.pool, restart, state.iterate, anew, jnp.where(stuck, clear, goal), anew | ~exact, hasty
        )
        return onward, exhausted | refill.hopeless


class Screening(InteriorPoint):
    """The interior point method on a short list of the traders or bids in doubt. It stalls if too many are tied."""

    def _first_pool(self, market: Market, start: Start | None) -> Pool:
        prices = start and start.prices
        if profile(market).crowded:
            return Shortlist.first(market, prices)
        group = only_group(market, ListsBids)
        assert group is not None
        return group._bid_list(market._conditions(), prices)


def _near(conditions: KKTSystem, prices: PerGood) -> Start:
    """Return a warm start at which every market clears and everybody does their best, if these prices allow that."""
    point = conditions.start(conditions.scaled(prices), jnp.full_like(prices[0], epsilon(prices)))
    return Start(prices, PrimalDualSolution(point, conditions.active_set(point, conditions.sizes(point))))


def _shapes(tree: object) -> object:
    return jax.tree.map(lambda x: (x.shape, x.dtype), tree)
