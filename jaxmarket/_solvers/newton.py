"""Newton's method on log prices, for smooth demand.

The equations are `log(demand / supply) = 0`, which Cobb-Douglas demand makes linear. Steps are kept safe by Armijo's
backtracking line search (Nocedal and Wright, "Numerical Optimization", 2006). Each trial is one turn of the loop, so
demand is evaluated in one place.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._markets import Market
from .._markets.certificate import price_tolerance, relative_errors
from .._model.kkt import ActiveSet, CentralPath, KKTSystem, Point, PrimalDualSolution
from .._numerics.arrays import divide, epsilon, log, negligible, rounding_pattern, select, worst
from .._numerics.tolerances import tolerances
from .._numerics.types import Count, Flag, GoodMask, PerGood, Scalar
from .base import Candidate, Method, NewtonType, Start
from .clock import Clock
from .profile import profile
from .rescue.restarts import EVEN_PRICES, Restart
from .trace import Progress

_FIRST_SHARPNESS = 2.0  # Elasticities start between this and its inverse, where Newton's steps are nearly exact.
_SHARPENING = 4.0
_RANDOM_STARTS = 29
_PATIENCE = 40  # Trials at one sharpness, before an economy tries another start.


class _LineSearch(NamedTuple):
    """The state of a line search: the best point so far, and the trial that is pending from it."""

    log_prices: PerGood
    direction: PerGood
    length: Scalar
    merit: Scalar  # inf until the point has been evaluated at this sharpness.
    floored: GoodMask
    doubt: PerGood  # Each log price's likely error.
    sharpness: Scalar
    waited: Count
    solved: Flag
    ended: Flag


def _first_trial(logs: PerGood, start: Count) -> _LineSearch:
    """Return the line search that begins at these log prices, for the start with this number."""
    one, zero, no = jnp.ones((), logs.dtype), jnp.zeros_like(logs), jnp.bool_(False)
    # Most starts skip the softened stages, which would all lead to the same equilibrium.
    sharpness = jnp.where(start % 4 == EVEN_PRICES, _FIRST_SHARPNESS * one, jnp.inf)
    return _LineSearch(logs, zero, one, one * jnp.inf, zero > 0, zero + jnp.inf, sharpness, jnp.int32(0), no, no)


def _point(conditions: KKTSystem, prices: PerGood, unsold: PerGood) -> Point:
    free = conditions.block.start(prices, conditions.units.shares, ()).free
    return Point((unsold,), (jnp.where(conditions.units.stocked, prices, 1),), free, prices)


class _ExcessDemand(NamedTuple):
    """The demand at one trial's prices, and Newton's direction from there.

    Attributes:
        floored: The goods on the price floor.
        error: `log(demand / supply)`.
        direction: Newton's, in log prices.
        doubt: Each log price's likely error.
    """

    demand: PerGood
    floored: GoodMask
    error: PerGood
    direction: PerGood
    doubt: PerGood

    @property
    def merit(self) -> Scalar:
        """Return the norm of the relative excess demands, which by Walras' law are all that is left to judge.

        For near-complements they are tiny, and the curvature of what all goods have in common would make the line
        search crawl.
        """
        common = divide(self.error.sum(), (~self.floored).sum(dtype=self.error.dtype))
        return jnp.linalg.norm(jnp.where(self.floored, 0, self.error - common))


def _evaluate(conditions: KKTSystem, logs: PerGood, drifting: Flag) -> _ExcessDemand:
    """Evaluate demand and Newton's direction at these log prices.

    While `drifting`, the direction is damped, so that steps follow the price dynamics.
    """
    prices, zero, stocked = jnp.exp(logs), jnp.zeros_like(logs), conditions.units.stocked
    parts = conditions.block.each(lambda part, own: part.evaluated(prices, own), conditions.incomes(prices))
    conditions = eqx.tree_at(lambda whole: whole.block.parts, conditions, parts)
    point = _point(conditions, prices, zero)
    demand = conditions.block.equations(point.local, prices, conditions.incomes(prices)).demand
    # A price that would be too small to hold rests on a floor, and the good is left over as if it were free.
    floored = ~stocked | (demand == 0) | ((logs <= jnp.log(negligible(logs))) & (demand < 1))
    error = jnp.log(jnp.where(floored, 1, demand))
    # A pretended unsold amount damps a price's step in proportion: a huge one holds the price where it is.
    damping = jnp.where(floored & stocked, 1e12, jnp.where(drifting, 2 * worst(jnp.abs(error)) * demand, 0))
    solve = conditions.linearize(point._replace(quantities=(damping,)), CentralPath(zero[0]))
    # The second right side is what rounding may hide: the digits that a logarithm of this size cannot hold.
    sides = jnp.stack([-demand * error, rounding_pattern(logs) * (1 + jnp.abs(logs) / 4)])
    steps = jax.vmap(lambda side: solve(Point((zero,), (zero,), point.free, side)).prices)(sides)
    direction, hidden = (jnp.where(floored, 0, step / prices) for step in steps)
    return _ExcessDemand(demand, floored, error, direction, jnp.abs(direction) + jnp.abs(hidden))


def _pending(state: _LineSearch) -> PerGood:
    """Return the log prices of the pending trial, scaled so that the prices sum to 1."""
    floor = jnp.log(negligible(state.log_prices))
    logs = jnp.where(state.floored, floor, state.log_prices + state.length * state.direction)
    return jnp.where(logs > floor, jnp.maximum(logs - jax.nn.logsumexp(logs), floor), floor)


def _is_better(state: _LineSearch, logs: PerGood, found: _ExcessDemand, drifting: Flag) -> Flag:
    """Say whether the line search accepts a trial in place of its best point."""
    floor = jnp.log(negligible(logs))
    underflowed = jnp.any((found.demand == 0) & (logs > floor)) & (state.merit != jnp.inf)
    dropped = jnp.any(state.floored & (state.log_prices > floor))  # Then the two merits are not comparable.
    descends = drifting | dropped | (found.merit <= (1 - 1e-4 * state.length) * state.merit)
    return jnp.isfinite(found.merit) & jnp.isfinite(found.direction).all() & ~underflowed & descends


def _next_length(state: _LineSearch, direction: PerGood, better: Flag) -> Scalar:
    """Return the length of the next trial.

    A step may be four times as long as the last good one, and a failed one is cut to a third.
    """
    radius = jnp.where(state.merit == jnp.inf, 4, 4 * state.length * jnp.abs(state.direction).max())
    longest = jnp.minimum(1, jnp.maximum(radius, 1e-3) / jnp.abs(direction).max())
    return jnp.where(better, longest, state.length / 3)


def _advance(
    conditions: KKTSystem, state: _LineSearch, drifting: Flag, tolerance: Scalar, accuracy: float
) -> tuple[_LineSearch, Progress]:
    """Evaluate the pending trial. If it is better, take the next direction from there; if not, shorten it."""
    logs = _pending(state)
    found = _evaluate(conditions.softened(state.sharpness), logs, drifting)
    merit, largest = found.merit, worst(jnp.abs(found.error))
    better = _is_better(state, logs, found, drifting)
    length = _next_length(state, found.direction, better)

    # The excess demands are small enough, or have stopped falling at the size of rounding errors.
    noise = 100 * epsilon(logs) * conditions.block.stiffness
    at_floor = (jnp.minimum(merit, state.merit) < jnp.minimum(noise, tolerance / 2)) & (merit > state.merit / 2)
    cleared = (better & (largest < tolerance * tolerances(logs).newton_goal)) | at_floor
    # Near-complements hardly respond to prices, so a small excess demand can hide a large error in one.
    doubt, prices = jnp.where(better, found.doubt, state.doubt), conditions.unscaled(jnp.exp(logs))
    accurate = worst(relative_errors(conditions.clearing, prices, prices * doubt)) < accuracy
    hopeless = at_floor & (merit < 2 * epsilon(logs) * logs.size**0.5)
    final = state.sharpness >= conditions.block.stiffness
    solved = final & cleared & (accurate | hopeless)

    sharpen = better & ~final & (largest < 0.3)  # A softened market need be solved only roughly.
    waited = jnp.where(sharpen, 0, state.waited + 1)
    patience = jnp.where(drifting | conditions.clearing.fixed_incomes, 10, 1) * _PATIENCE
    stuck = (length < 1e-7) | ((state.merit == jnp.inf) & ~better) | (waited > patience)
    state = _LineSearch(
        log_prices=jnp.where(better, logs, state.log_prices),
        direction=jnp.where(sharpen, 0, jnp.where(better, found.direction, state.direction)),
        length=length,
        merit=jnp.where(sharpen, jnp.inf, jnp.where(better, merit, state.merit)),
        floored=jnp.where(better, found.floored, state.floored),
        doubt=doubt,
        sharpness=jnp.where(sharpen, _SHARPENING * state.sharpness, state.sharpness),
        waited=waited,
        solved=solved,
        ended=solved | stuck,
    )
    return state, Progress.single(largest, conditions.clearing.normalized(prices))


class Newton(NewtonType):
    """A solver that takes Newton steps in log prices, for `CobbDouglas`, `CES` or your own smooth `demand`.

    It solves `log(demand / supply) = 0`. A line search keeps the steps safe, and extreme elasticities are approached in
    stages. In an exchange economy it finds unstable equilibria as readily as stable ones. When it is stuck there, it
    starts again from other prices, by turns with a line search and with damped steps that follow the price dynamics.

    `solve` raises `ValueError` if some trader's demand is not smooth, or if the market has reserves or producers.

    Args:
        tol: The largest residual to accept. By default it is 1e-8 in float64 and 1e-3 in float32.
        max_steps: The step limit. The default [depends on the market](solvers.md#step-limits).
        rescue: False reports a failure as `NEEDS_RESCUE`, as `Auto` does when it leaves out the method behind this one.

    Raises:
        ValueError: `tol` or `max_steps` is not one positive number.

    Examples:
        >>> market = jm.FisherMarket(jm.CobbDouglas([[1, 3]]), budgets=4)
        >>> print(jm.solve(market, jm.Newton()).prices.round(2))
        [1. 3.]
    """

    def _choose(self, market: Market) -> tuple[Method, ...]:
        kind = profile(market)
        if not (kind.unbounded_demand or kind.own_demand):
            raise ValueError(
                "Newton is for CobbDouglas and CES traders, and others whose `demand` is smooth, without reserves or "
                "producers. Use the default solver or InteriorPoint."
            )
        return (self,)

    @property
    def _pauses(self) -> bool:
        return True

    def _begin(self, market: Market, start: Start | None) -> tuple[Restart, _LineSearch]:
        return Restart.first(start), _first_trial(market.supply, jnp.int32(0))._replace(ended=jnp.bool_(True))

    def _propose(
        self, market: Market, state: tuple[Restart, _LineSearch], clock: Clock
    ) -> tuple[tuple[Restart, _LineSearch], Clock, Candidate]:
        conditions, (restart, last) = market._conditions(), state
        logs, number, no = log(restart.prices(conditions)), restart.number, jnp.bool_(False)
        drifting = no if conditions.clearing.fixed_incomes else (number > EVEN_PRICES) & (number % 2 == 0)
        accuracy = price_tolerance(logs) / 2 if self.tol is None else jnp.inf
        fresh = _first_trial(logs, number)
        trial, clock, paused = clock.run_or_pause(
            lambda trial, _: _advance(conditions, trial, drifting, self._tolerance(logs), accuracy),
            fresh if clock.quorum is None else select(last.ended, fresh, last),
            lambda trial: ~trial.ended,
        )

        floored = trial.floored & conditions.units.stocked
        point = _point(
            conditions, jnp.where(floored, negligible(logs), jnp.exp(trial.log_prices)), floored.astype(logs.dtype)
        )
        prices, plan = conditions.answer(point)
        prices = jnp.where(market._traders.total(plan) > 0, prices, 0)
        onward, exhausted = restart.following(conditions, ~no if paused is None else ~paused, _RANDOM_STARTS)
        solution, sharp = (
            PrimalDualSolution(point, ActiveSet((floored,))),
            trial.sharpness >= conditions.block.stiffness,
        )
        errors = jnp.where(sharp, prices * trial.doubt, jnp.inf)
        candidate = Candidate(prices, plan, solution, trial.solved, exhausted, errors=errors, paused=paused)
        return (onward, trial), clock, candidate
