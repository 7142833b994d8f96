"""The one loop that drives every solver. It alone certifies, and it owns the status and the best answer."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._markets import Market
from .._markets.certificate import Certificate, certify_plan, is_obstructed, relative_errors
from .._model.kkt import PrimalDualSolution
from .._model.storage import Outcome
from .._numerics.arrays import tree_stop_gradient
from .._numerics.loops import checkpointed_scan
from .._numerics.types import Count, Flag, PerGood, Plan
from .base import Method, Start, Status
from .clock import Clock
from .trace import Progress, Trace, empty_trace

NEEDS_FALLBACK = (Status.STALLED, Status.INACCURATE)
"""The endings after which the next method is tried."""
_THOROUGH = 1000  # After fewer steps, a search that was cut short says nothing about the market.


class Answer(NamedTuple):
    """The differentiable part of a result."""

    prices: PerGood
    plan: Plan
    outcome: Outcome


class Certified(NamedTuple):
    """A candidate's answer, with its certificate and the verdict on it."""

    answer: Answer
    certificate: Certificate
    solution: PrimalDualSolution | None
    price_error: PerGood
    holds: Flag  # The certificate meets the method's criterion.
    converged: Flag  # And the prices are accurate enough for it.


class Result(NamedTuple):
    """The outcome of a search: its best answer, its status, its number of steps and its trace."""

    best: Certified
    status: Count
    steps: Count
    trace: Trace | None


class SearchState(NamedTuple):
    """The state of a search between two candidates."""

    state: Any
    clock: Clock
    best: Certified
    first: Flag
    going: Flag
    pool_full: Flag


def reported_prices(market: Market, prices: PerGood) -> PerGood:
    """Return prices as the user sees them: normalised, and with goods that have no supply priced out of reach."""
    stocked, (traders, fixed) = market._clearing.stocked, tree_stop_gradient((market._traders, prices))
    choke = jax.lax.cond(stocked.all(), lambda: fixed, lambda: traders.choke_prices(fixed, stocked))
    return market._clearing.reported(prices, choke)


def search(market: Market, methods: Sequence[Method], start: Start | None) -> Result:
    """Run the first method, and each next one if that stalls."""
    result = run_method(market, methods[0], start, 0, None)
    for method in methods[1:]:
        result = fall_back(result, functools.partial(run_method, market, method, start, 0))
    return result


def fall_back(result: Result, run_next: Callable[[Flag], Result]) -> Result:
    """Replace a stalled result by that of the next method, which `run_next(skip)` runs."""
    done = functools.reduce(jnp.logical_and, (result.status != status.value for status in NEEDS_FALLBACK))
    return jax.lax.cond(done, lambda: result, lambda: run_next(done))


@eqx.filter_jit
def run_method(market: Market, method: Method, start: Start | None, trace_rows: int, skip: Flag | None) -> Result:
    """Run one method until its answer is certified or it gives up.

    If `skip` is true it takes no steps, which saves work under `vmap`, where both branches of a `cond` run.
    """
    driver = Driver.of(market, method)
    rounds = driver.first(start, trace_rows, skip)
    return driver.result(jax.lax.while_loop(lambda rounds: rounds.going, driver.advanced, rounds))


@eqx.filter_jit
def run_unrolled(market: Market, method: Method, start: Start | None, trace_rows: int, most_candidates: int) -> Result:
    """Do what `run_method` does in a scan of fixed length, which can be differentiated in reverse mode."""
    driver = Driver.of(market, method)

    def turn(rounds: SearchState) -> tuple[SearchState, None]:
        return jax.lax.cond(rounds.going, driver.advanced, lambda same: same, rounds), None

    return driver.result(checkpointed_scan(turn, driver.first(start, trace_rows, None), most_candidates)[0])


class Driver(NamedTuple):
    """The search by one method on one market.

    Call `first`, then `advanced` for as long as it is going, then `result`.
    """

    market: Market
    method: Method
    invalid: Flag

    @staticmethod
    def of(market: Market, method: Method) -> "Driver":
        market = market._prepared()
        return Driver(market, method, market._is_invalid)

    def first(
        self, start: Start | None, trace_rows: int, skip: Flag | None, quorum: Count | None = None
    ) -> SearchState:
        """Return the state of the search before its first candidate."""
        market, method, invalid = self
        limit = jnp.where(invalid if skip is None else invalid | skip, 0, method._limit(market))
        state = method._begin(market, start)
        clock = Clock(jnp.int32(0), limit, empty_trace(trace_rows, market.supply) if trace_rows else None, quorum)
        # What an ill-formed market is left with: NaN, and not accepted.
        best = jax.tree.map(
            lambda x: jnp.full(x.shape, jnp.nan if x.dtype.kind == "f" else 0, x.dtype),
            eqx.filter_eval_shape(_certified, market, method, state, clock)[2],
        )
        return SearchState(state, clock, best, jnp.bool_(True), jnp.bool_(True), jnp.bool_(False))

    def advanced(self, rounds: SearchState) -> SearchState:
        """Return the state of the search after one more candidate has been proposed and certified."""
        state, clock, new, flags = _certified(self.market, self.method, rounds.state, rounds.clock)
        closer, had = new.certificate.residual <= rounds.best.certificate.residual, rounds.best.converged
        better = (
            rounds.first | flags.replaces_best | (new.converged & (flags.settled | closer | ~had)) | (closer & ~had)
        )
        better &= ~self.invalid & ~flags.paused
        best = jax.lax.cond(better, lambda: new, lambda: rounds.best)  # Unlike `where`, it is no kernel.
        going = flags.paused | (~(new.converged & flags.settled) & ~flags.exhausted & (clock.left > 0))
        return SearchState(state, clock, best, rounds.first & flags.paused, going, flags.pool_full)

    def result(self, rounds: SearchState) -> Result:
        """Return the best answer of a search that has ended, with the status that says how it ended."""
        (market, method, invalid), (_, clock, best, _, _, pool_full) = self, rounds
        if market._may_be_obstructed and method._rescues:
            stalled = ~(invalid | best.holds) & ((clock.left > 0) | (clock.steps >= _THOROUGH))
            invalid |= jax.lax.cond(stalled, lambda: is_obstructed(market, *best.answer[:2]), lambda: stalled)

        success = Status.CONVERGED if market._traders.oracle_factor == 1 else Status.APPROXIMATE
        failure = jnp.where(best.holds, Status.INACCURATE.value, Status.STALLED.value)
        failure = jnp.where(clock.left > 0, failure, Status.MAX_STEPS.value)
        if not method._rescues:  # After a long search, the cause may be a fault that only a rescue looks for.
            failure = jnp.where((clock.left > 0) | (clock.steps >= _THOROUGH), Status.NEEDS_RESCUE.value, failure)
        failure = jnp.where(pool_full & ~best.holds & (clock.left > 0), Status.POOL_FULL.value, failure)
        status = jnp.where(invalid, Status.INVALID_INPUT.value, jnp.where(best.converged, success.value, failure))
        return Result(best, status.astype(jnp.int32), clock.steps, clock.trace)


class _Flags(NamedTuple):
    """What a method reports about its candidate, converted to arrays so that a loop can carry it."""

    settled: Flag
    exhausted: Flag
    replaces_best: Flag
    pool_full: Flag
    paused: Flag


@eqx.filter_jit  # So that asking for its shapes and running it share one trace.
def _certified(market: Market, method: Method, state: Any, clock: Clock) -> tuple[Any, Clock, Certified, _Flags]:
    """Ask the method for its next candidate, and certify it."""
    state, clock, candidate = method._propose(market, state, clock)
    prices = reported_prices(market, candidate.prices)
    candidate = candidate._replace(plan=market._refined(prices, candidate.plan))
    fixed = tree_stop_gradient((market, prices, candidate.plan))
    outcome, certificate = certify_plan(*fixed)
    holds = method._accepts(fixed[0], fixed[1], outcome, certificate) & candidate.eligible
    error = jnp.full_like(prices, jnp.nan)
    if candidate.errors is not None:
        error = relative_errors(market._clearing, candidate.prices, candidate.errors)
    # Steps spent on the candidate show as one row of the trace, with the certified residual.
    row = jnp.minimum(jnp.int32(candidate.steps), 1)
    clock = clock._replace(steps=clock.steps + candidate.steps - row)
    shown = fixed[1] if candidate.announced is None else candidate.announced
    clock = clock.after(Progress(row, certificate.residual[None], shown[None]))
    answer = Answer(prices, candidate.plan, outcome)
    new = Certified(answer, certificate, candidate.solution, error, holds, holds & method._accurate(error))
    paused = False if candidate.paused is None else candidate.paused
    flags = (candidate.settled, candidate.exhausted, candidate.replaces_best, candidate.pool_full, paused)
    return state, clock, new, _Flags(*map(jnp.asarray, flags))
