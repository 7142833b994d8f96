"""Newton's method on log prices, for smooth demand."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._conditions import Central, Conditions, Point, Vertex
from .._markets import Market
from .._numerics.arrays import epsilon, is_double, log, negligible, worst
from .._types import Count, Flag, GoodMask, PerGood, Scalar
from .base import Anchor, Candidate, Certifying, Progress, Start, setting, step_limit

_FIRST_SHARPNESS = 2.0
_SHARPENING = 4.0
_RESTARTS = 30
_PATIENCE = 40


class _State(NamedTuple):
    log_prices: PerGood
    direction: PerGood
    length: Scalar
    merit: Scalar  # inf until the point has been evaluated at this sharpness.
    floored: GoodMask
    sharpness: Scalar
    waited: Count
    restarts: Count
    solved: Flag
    paused: Flag


def random_prices(conditions: Conditions, draw: Count) -> PerGood:
    """Prices for a restart. The same draw always gives the same prices."""
    goods = conditions.units.goods
    return jnp.exp(2 * jax.random.normal(jax.random.fold_in(jax.random.key(0), draw), goods.shape, goods.dtype)) / goods


def _point(conditions: Conditions, prices: PerGood, unsold: PerGood) -> Point:
    free = conditions.block.start(prices, conditions.units.shares, ()).free
    return Point((unsold,), (jnp.where(conditions.units.stocked, prices, 1),), free, prices)


def _evaluate(conditions: Conditions, logs: PerGood, drifting: Flag) -> tuple[PerGood, GoodMask, PerGood, PerGood]:
    """At these log prices: demand, the goods on the price floor, log(demand / supply), and the Newton direction."""
    prices, zero, stocked = jnp.exp(logs), jnp.zeros_like(logs), conditions.units.stocked
    conditions = dataclasses.replace(conditions, block=conditions.block.evaluated(prices))
    point = _point(conditions, prices, zero)
    demand = conditions.block.equations(point.local, prices, conditions.incomes(prices)).demand
    # A price that would be too small to hold rests on a floor, and the good is left over as if it were free.
    floored = ~stocked | (demand == 0) | ((logs <= jnp.log(negligible(logs))) & (demand < 1))
    error = jnp.log(jnp.where(floored, 1, demand))
    # A pretended unsold amount damps a price's step in proportion: a huge one holds the price where it is.
    damping = jnp.where(floored & stocked, 1e12, jnp.where(drifting, 2 * worst(jnp.abs(error)) * demand, 0))
    solve = conditions.linearize(point._replace(quantities=(damping,)), Central(zero[0]))
    step = solve(Point((zero,), (zero,), point.free, -demand * error)).prices
    return demand, floored, error, jnp.where(floored, 0, step / prices)


class Newton(Certifying):
    """Newton steps in log prices on `log(demand / supply)`, for `CobbDouglas` and `CES` traders.

    A line search keeps it safe, and extreme elasticities are approached in stages. In an exchange economy it finds
    unstable equilibria as readily as stable ones, and when it is stuck it starts again from other prices, by turns
    with a line search and with damped steps that follow the price dynamics.

    Args:
        tol: The largest residual to accept. By default 1e-8 in float64 and 1e-3 in float32.
        max_steps: The step limit, by default 3,000.
    """

    tol: Any
    max_steps: Any

    def __init__(self, tol: float | None = None, max_steps: int | None = None):
        self.tol, self.max_steps = setting(tol, "tol"), step_limit(3000 if max_steps is None else max_steps)

    @property
    def _anchors(self) -> bool:
        return self.tol is None

    def _choose(self, market: Market) -> "Newton":
        if not market.utility._smooth_demand:
            raise ValueError(
                "Newton is for CobbDouglas and CES traders, whose demand is smooth. "
                "Use the default solver or InteriorPoint."
            )
        return self

    def _prepare(self, market: Market) -> Conditions:
        return Conditions.of(market)

    def _fresh(self, log_prices: PerGood, sharpness: Any, restarts: Any) -> _State:
        one, no = jnp.ones((), log_prices.dtype), jnp.bool_(False)
        zero = jnp.zeros_like(log_prices)
        return _State(
            log_prices, zero, one, one * jnp.inf, zero > 0, one * sharpness, jnp.int32(0), jnp.int32(restarts), no, no
        )

    def _begin(self, problem: Conditions, start: Start | None) -> _State:
        even = jnp.full_like(problem.units.goods, -jnp.log(problem.units.goods.size))
        if start is None:
            return self._fresh(even, _FIRST_SHARPNESS, 1)
        logs = log(problem.scaled(start.prices))
        return self._fresh(jnp.where(logs < jnp.inf, logs, even), jnp.inf, 0)

    def _advance(self, problem: Conditions, state: _State, allowed: Count) -> tuple[_State, Progress]:
        """Evaluate the pending trial. If it is better, take the next direction from there; if not, shorten it."""
        floor = jnp.log(negligible(state.log_prices))
        logs = jnp.maximum(jnp.where(state.floored, floor, state.log_prices + state.length * state.direction), floor)
        drifting = (state.restarts % 2 == 0) & (state.restarts > 0)
        demand, floored, error, direction = _evaluate(problem.softened(state.sharpness), logs, drifting)
        merit, largest = jnp.sqrt((error**2).sum()), worst(jnp.abs(error))

        fresh = state.merit == jnp.inf
        lost = jnp.any((demand == 0) & (logs > floor)) & ~fresh
        descends = drifting | (merit <= (1 - 1e-4 * state.length) * state.merit)
        better = jnp.isfinite(merit) & jnp.isfinite(direction).all() & ~lost & descends
        radius = jnp.where(fresh, 4, 4 * state.length * jnp.abs(state.direction).max())
        length = jnp.where(
            better, jnp.minimum(1, jnp.maximum(radius, 1e-3) / jnp.abs(direction).max()), state.length / 3
        )

        final = state.sharpness >= problem.block.stiffness
        sharpen = better & ~final & (largest < 0.3)
        tolerance = self._tolerance(logs)
        goal = tolerance * (1e-3 if is_double(logs) else 1e-2)
        noise = 100 * epsilon(logs) * problem.block.stiffness
        at_floor = (jnp.minimum(merit, state.merit) < jnp.minimum(noise, tolerance / 2)) & (merit > state.merit / 2)
        solved = final & ((better & (largest < goal)) | at_floor)
        waited = jnp.where(sharpen, 0, state.waited + 1)
        stuck = (
            (length < 1e-7)
            | (fresh & ~better)
            | (waited > jnp.where(drifting | problem.market._fixed_incomes, 10, 1) * _PATIENCE)
        )
        state = _State(
            jnp.where(better, logs, state.log_prices),
            jnp.where(sharpen, 0, jnp.where(better, direction, state.direction)),
            length,
            jnp.where(sharpen, jnp.inf, jnp.where(better, merit, state.merit)),
            jnp.where(better, floored, state.floored),
            jnp.where(sharpen, _SHARPENING * state.sharpness, state.sharpness),
            waited,
            state.restarts,
            solved,
            solved | stuck,
        )
        return state, Progress.single(
            largest, problem.market._normalized(jnp.exp(logs) * problem.units.money / problem.units.goods)
        )

    def _candidate(self, problem: Conditions, state: _State, allowed: Count) -> tuple[_State, Candidate]:
        floored, fisher = state.floored & problem.units.stocked, problem.market._fixed_incomes
        point = _point(
            problem,
            jnp.where(floored, negligible(state.log_prices), jnp.exp(state.log_prices)),
            floored.astype(state.merit.dtype),
        )
        prices, plan = problem.answer(point)
        prices = jnp.where(problem.market.utility._total(plan) > 0, prices, 0)
        if fisher:
            again = self._begin(problem, None)
        else:
            logs = log(problem.scaled(random_prices(problem, state.restarts)))
            again = self._fresh(logs, jnp.where(state.restarts % 4 == 0, _FIRST_SHARPNESS, jnp.inf), state.restarts + 1)
        exhausted = state.restarts >= (1 if fisher else _RESTARTS)
        return again, Candidate(prices, plan, Anchor(point, Vertex((floored,))), state.solved, exhausted)
