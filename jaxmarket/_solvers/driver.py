"""The one loop that drives every solver. It owns the step count, the status, the best answer and the trace."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._certificate import Certificate, certify_plan, is_invalid
from .._markets import Market
from .._numerics.arrays import concrete, constant, select
from .._numerics.eager import LIGHTLY_OPTIMISED, is_eager, tuned
from .._types import Count, Flag, PerGood, Plan
from .._utilities.base import Outcome
from .base import Anchor, Progress, Solver, Start, Status
from .trace import Trace, empty_trace, record

SMALL_BYTES = 50_000_000


class Answer(NamedTuple):
    """The differentiable part of a result."""

    prices: PerGood
    plan: Plan
    outcome: Outcome


class Result(NamedTuple):
    answer: Answer
    certificate: Certificate
    anchor: Anchor | None
    converged: Flag
    status: Count
    steps: Count
    trace: Trace | None


class _Run(NamedTuple):
    state: Any
    steps: Count
    trace: Trace | None


class _Best(NamedTuple):
    answer: Answer
    certificate: Certificate
    anchor: Anchor | None
    accepted: Flag


def reported_prices(market: Market, prices: PerGood) -> PerGood:
    """Prices as the user sees them: normalised, and with goods that have no supply priced out of everyone's reach."""
    stocked, (utility, fixed) = market.supply > 0, constant((market.utility, prices))
    deterrent = jax.lax.cond(stocked.all(), lambda: fixed, lambda: utility._deterrent(fixed, stocked))
    return market._normalized(jnp.where(stocked, prices, deterrent))


def drive(market: Market, solver: Solver, start: Start | None, trace_rows: int, differentiable: bool = False) -> Result:
    """Run `solver` until it has an answer that it accepts, or can do no more; and then its fallback, if need be."""
    run = tuned(_run_solver, LIGHTLY_OPTIMISED) if _mostly_compiles(market, solver, start) else _drive
    if (fallback := solver._fallback) is None or start is not None:
        return run(market, fallback or solver, start, trace_rows, None, differentiable)
    result = run(market, solver, None, trace_rows, None, False)
    if (status := concrete(result.status)) is not None:  # Called eagerly, the fallback is compiled only if needed.
        return result if status != Status.STALLED else run(market, fallback, None, trace_rows, None, False)
    done = result.status != Status.STALLED.value
    return jax.lax.cond(done, lambda: result, lambda: run(market, fallback, None, trace_rows, done, False))


def _mostly_compiles(market: Market, solver: Solver, start: Start | None) -> bool:
    """Whether this is an eager call that takes seconds to compile and milliseconds to run."""
    small = solver._slow_to_compile and market.utility._row_wise and market._footprint < SMALL_BYTES
    return small and is_eager((market, solver, start))


def _run_solver(
    market: Market, solver: Solver, start: Start | None, trace_rows: int, skip: Flag | None, differentiable: bool
) -> Result:
    """With `skip` it takes no step: under `vmap`, a branch that is not taken runs all the same."""
    if not differentiable:
        market, solver, start = constant((market, solver, start))
    invalid, problem, limit = is_invalid(market), solver._prepare(market), solver._limit(market)
    limit = limit if skip is None else jnp.where(skip, 0, limit)

    def advance(run: _Run) -> _Run:
        state, progress = solver._advance(problem, run.state, limit - run.steps)
        trace = None if run.trace is None else record(run.trace, run.steps, constant(progress))
        return _Run(state, run.steps + progress.taken, trace)

    @jax.jit  # So that asking for its shapes and running it share one trace.
    def assess(run: _Run) -> tuple[_Run, _Best, Flag, Flag]:
        state, candidate = solver._candidate(problem, run.state, limit - run.steps)
        prices = reported_prices(market, candidate.prices)
        fixed = constant((market, prices, candidate.plan))
        outcome, certificate = certify_plan(*fixed)
        accepted = solver._accepts(fixed[0], fixed[1], outcome, certificate) & candidate.eligible
        best = _Best(Answer(prices, candidate.plan, outcome), certificate, candidate.anchor, accepted)
        steps, trace = run.steps + candidate.steps, run.trace
        if trace is not None:  # Steps spent on the candidate show as one row, with the certified residual.
            last = Progress(jnp.minimum(steps - run.steps, 1), certificate.residual[None], fixed[1][None])
            trace = record(trace, steps - last.taken, last)
        run = _Run(state, steps, trace)
        return run, best, jnp.asarray(candidate.settled), jnp.asarray(candidate.exhausted)

    def attempt(carry: tuple[_Run, _Best, Flag, Flag]) -> tuple[_Run, _Best, Flag, Flag]:
        run, best, first, _ = carry
        run = run._replace(state=solver._resume(problem, run.state))
        run = jax.lax.while_loop(lambda run: ~run.state.paused & (run.steps < limit) & ~invalid, advance, run)
        run, new, settled, exhausted = assess(run)
        closer = new.certificate.residual <= best.certificate.residual
        better = first | (new.accepted & (settled | closer | ~best.accepted)) | (closer & ~best.accepted)
        return (
            run,
            jax.lax.cond(better & ~invalid, lambda: new, lambda: best),  # Unlike `where`, it compiles no kernels.
            jnp.bool_(False),
            (new.accepted & settled) | exhausted | (run.steps >= limit) | invalid,
        )

    run = _Run(
        solver._begin(problem, start), jnp.int32(0), empty_trace(trace_rows, market.supply) if trace_rows else None
    )
    if solver._fixed_advances is None:
        blank = _undefined(jax.eval_shape(assess, run)[1])
        run, best, _, _ = jax.lax.while_loop(
            lambda carry: ~carry[3], attempt, (run, blank, jnp.bool_(True), jnp.bool_(False))
        )
    else:
        run, best, _, _ = assess(_repeat(advance, run, solver._fixed_advances))
        best = select(invalid, _undefined(best), best)

    success = Status.CONVERGED if market.utility._oracle_factor == 1 else Status.APPROXIMATE
    status = jnp.select(
        [invalid, best.accepted, run.steps >= limit],
        [Status.INVALID_INPUT.value, success.value, Status.MAX_STEPS.value],
        Status.STALLED.value,
    )
    return Result(
        best.answer,
        best.certificate,
        best.anchor,
        best.accepted,
        status.astype(jnp.int32),
        jnp.where(invalid, 0, run.steps),
        run.trace,
    )


_drive = eqx.filter_jit(_run_solver)


def _undefined(like: _Best) -> _Best:
    """What an ill-formed market is left with: NaN, and not accepted."""
    return jax.tree.map(lambda x: jnp.full(x.shape, jnp.nan if x.dtype.kind == "f" else 0, x.dtype), like)


def _repeat(advance: Any, run: _Run, times: int) -> _Run:
    """Two checkpointed scans, so that reverse mode keeps about `2 sqrt(times)` states. Spare calls take no step."""
    inner = math.isqrt(times)

    def scan(body: Any, length: int) -> Any:
        return lambda run: jax.lax.scan(
            jax.checkpoint(lambda run, _: (body(run), None), prevent_cse=False), run, length=length
        )[0]

    return scan(scan(advance, inner), -(-times // inner))(run)
