"""A primal-dual interior point with an exact finish."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._conditions import Central, Conditions, Point
from .._markets import Market
from .._numerics.arrays import is_double, select, worst
from .._types import Count, Flag, PerGood, Scalar
from .base import Anchor, Candidate, Certifying, Progress, Start, setting, step_limit
from .finish import finish
from .search import Search
from .steps import damped, eased, moved, predictor_corrector, total_weight

_FIRST_BARRIER = 1.0


class _Problem(NamedTuple):
    market: Market
    first_columns: Any
    fixed: Conditions | None  # None where the conditions change with the columns.

    def conditions(self, columns: Any) -> Conditions:
        return Conditions.of(self.market, columns) if self.fixed is None else self.fixed


class _State(NamedTuple):
    point: Point
    barrier: Scalar
    weight: Scalar
    goal: Scalar  # Pause once the pairs are this close to holding.
    columns: Any
    anew: Flag  # Set out again from `point.prices`.
    borrowed: Flag  # The point is a warm start's vertex, not an interior point.
    misled: Flag  # A finished point was refused, so offer interior points instead.
    search: Search | None  # None in a Fisher market.
    stalled: Flag
    paused: Flag


def interior_prices(conditions: Conditions, prices: PerGood | None) -> PerGood:
    """Scaled prices from which to set out: even ones, or the given ones kept away from zero."""
    even = jnp.full_like(conditions.units.goods, 1 / conditions.units.goods.size)
    if prices is None:
        return even
    scaled = conditions.scaled(prices)
    return jnp.where(jnp.all((scaled >= 0) & (scaled < jnp.inf)), 0.99 * scaled + 0.01 * even, even)


class InteriorPoint(Certifying):
    """A primal-dual interior point with an exact finish. It solves every family and both kinds of market.

    Each step eliminates the traders' own variables and solves one system in the prices. Near the end it decides who
    buys what and solves that structure exactly, so zero prices and amounts come out as zeros. Given an earlier
    `Equilibrium` as `init`, it first tries that equilibrium's structure.

    Args:
        tol: The largest residual to accept. By default 1e-8 in float64 and 1e-3 in float32. With a looser one the
            solver stops as soon as it can, without the exact finish.
        max_steps: The step limit: by default 3,000, or 50,000 where trees are generated.
    """

    tol: Any
    max_steps: Any

    def __init__(self, tol: float | None = None, max_steps: int | None = None):
        self.tol, self.max_steps = setting(tol, "tol"), step_limit(max_steps)

    @property
    def _slow_to_compile(self) -> bool:
        return True

    @property
    def _anchors(self) -> bool:
        return self.tol is None

    def _limit(self, market: Market) -> Count:
        if self.max_steps is None:
            return jnp.int32(50_000 if market._generates_columns else 3000)
        return super()._limit(market)

    def _prepare(self, market: Market) -> _Problem:
        columns = market.utility._first_columns(market._units())
        return _Problem(market, columns, Conditions.of(market) if columns is None else None)

    def _begin(self, problem: _Problem, start: Start | None) -> _State:
        columns, one, no = problem.first_columns, jnp.ones((), problem.market.supply.dtype), jnp.bool_(False)
        conditions = problem.conditions(columns)
        prices = interior_prices(conditions, start and start.prices)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(conditions.start, prices, one))._replace(prices=prices)
        warm = no if start is None else jnp.isfinite(start.prices).all()
        state = _State(
            point=blank,
            barrier=one,
            weight=one,
            goal=one * (_first_goal(one) if columns is None else 0.3),
            columns=columns,
            anew=~no,
            borrowed=no,
            misled=no,
            search=None if problem.market._fixed_incomes else Search.begin(blank, warm),
            stalled=no,
            paused=no,
        )
        if start is None or start.anchor is None or columns is not None or not _alike(start.anchor.point, blank):
            return state
        return state._replace(point=start.anchor.point, anew=no, borrowed=~no, paused=~no)

    def _resume(self, problem: _Problem, state: _State) -> _State:
        conditions, barrier = problem.conditions(state.columns), jnp.where(state.anew, _FIRST_BARRIER, state.barrier)
        point = select(state.anew, conditions.start(state.point.prices, barrier), state.point)
        return state._replace(point=point, barrier=barrier, weight=total_weight(conditions))

    def _advance(self, problem: _Problem, state: _State, allowed: Count) -> tuple[_State, Progress]:
        conditions, search = problem.conditions(state.columns), state.search
        if search is not None:
            move, search = search.move(conditions, state.point, state.barrier)
        elif conditions.block.polyhedral:
            move = predictor_corrector(conditions, state.point, state.weight)
        else:
            move = damped(eased(conditions, state.barrier), state.point, Central(state.barrier))
        point, useful = moved(state.point, move)
        barrier = jnp.where(useful, move.barrier, state.barrier)
        error = conditions.ambiguity(point, conditions.sizes(point))
        floor = barrier < (1e-26 if is_double(barrier) else 1e-12)
        ready = (error < state.goal) & (barrier * conditions.block.stiffness < 1)
        if state.search is not None:
            ready &= ~state.search.holding
        if self.tol is not None:
            ready |= self._gap(conditions, point) < state.goal / _first_goal(barrier) * self._tolerance(barrier)
        stalled = ~useful | floor
        state = state._replace(point=point, barrier=barrier, search=search, stalled=stalled, paused=ready | stalled)
        return state, Progress.single(error, conditions.market._normalized(conditions.answer(point)[0]))

    def _gap(self, conditions: Conditions, point: Point) -> Scalar:
        """An estimate of the certificate's residual at an interior point."""
        prices, plan = conditions.answer(point)
        incomes, utility = conditions.market.incomes(prices), conditions.market.utility
        outcome = utility._outcome(plan, prices)
        excess = jnp.abs(outcome.demand / conditions.units.goods + point.quantities[-1] - 1)
        overspending = jnp.where(conditions.units.funded, outcome.spending / incomes - 1, 0)
        unsold = jnp.vdot(point.quantities[-1], point.prices, precision="highest")
        return worst(jnp.where(conditions.units.stocked, excess, 0), overspending, unsold)

    def _candidate(self, problem: _Problem, state: _State, allowed: Count) -> tuple[_State, Candidate]:
        conditions = problem.conditions(state.columns)
        market, sizes, first_goal = conditions.market, conditions.sizes(state.point), _first_goal(state.goal)
        ambiguity = conditions.ambiguity(state.point, sizes)
        clear = (state.goal <= first_goal) & ~state.misled
        if self.tol is not None:
            clear &= state.borrowed | state.stalled | (ambiguity < state.goal)
        finished = finish(conditions, state.point, sizes, jnp.where(clear, allowed, 0))
        point = select(finished.exact, finished.point, state.point)
        prices, plan = conditions.answer(point)
        anchor = Anchor(point, conditions.vertex(point, sizes), state.columns)

        columns, goal, renew = state.columns, state.goal / 100, state.borrowed
        if columns is not None:
            columns, saving = market.utility._more_columns(columns, conditions.block, point.local, prices)
            renew |= saving > 0
            goal = jnp.where(saving > 0, jnp.clip(saving, first_goal, jnp.maximum(state.goal, first_goal)), goal)
        over = state.stalled & ~renew & ~finished.exact
        search, guess, no = state.search, None, jnp.bool_(False)
        retry = no if search is None else over & search.can_restart
        anew = renew | retry
        if search is not None:
            search = search._replace(holding=search.holding & state.borrowed)
            search, guess = search.onward(conditions, prices, anew, retry)
        onward = state._replace(
            point=state.point._replace(prices=jnp.where(anew, interior_prices(conditions, guess), state.point.prices)),
            goal=jnp.where(state.borrowed | retry, first_goal, goal),
            columns=columns,
            anew=anew,
            borrowed=no,
            search=search,
            misled=(state.misled | finished.exact) & ~anew,
            stalled=no,
            paused=no,
        )
        enough = state.stalled | (state.misled & (ambiguity < first_goal**2)) | (self.tol is not None)
        settled = (finished.exact & (state.borrowed | ~renew)) | (enough & ~state.borrowed)
        return onward, Candidate(prices, market.utility._tidy(plan), anchor, settled, over & ~retry, finished.steps)


def _first_goal(like: Scalar) -> float:
    return 1e-4 if is_double(like) else 1e-2


def _alike(first: Point, second: Point) -> bool:
    shapes = [jax.tree.map(lambda x: (x.shape, x.dtype), point) for point in (first, second)]
    return shapes[0] == shapes[1]
