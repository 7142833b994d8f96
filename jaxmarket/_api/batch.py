"""`solve_batch`: solving many markets in one call."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._markets import MarketBase
from .._markets.common import require
from .._model.inputs import unlabelled
from .._numerics.derivatives import constant_unless
from .._numerics.jaxpr.fingerprints import traced_afresh
from .._runtime.batches import Batch, Work, run_batch
from .._runtime.chunks import in_chunks
from .._runtime.workload import chunk_size_for
from .._solvers.adjoints import Adjoint, Unrolled
from .._solvers.base import AbstractSolver
from .equilibrium import Equilibrium
from .per_market import by_group, for_each_market, outlines
from .solve import checked_adjoint, checked_solver, rows_of, solve, warm_start
from .stacking import Groups, stacked


def solve_batch(
    markets: MarketBase | Sequence[MarketBase] | Groups,
    solver: AbstractSolver | None = None,
    *,
    init: Any = None,
    adjoint: Adjoint | None = None,
    trace: bool | int = False,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
) -> Any:
    """Solve many markets at once, in chunks that fit in memory and optionally on several devices.

    The result is that of `jax.vmap(solve)`, and it can be differentiated. A bad market raises nothing, since each
    market has its own status.

    The markets in a chunk wait for the slowest of them. Where step counts vary widely, as among exchange economies, a
    finished market's place goes to the next one. Outside `jit` and `grad`, small markets are also shared among the
    CPU's cores.

    Args:
        markets: A market whose arrays have a leading batch axis, as built under `jax.vmap` or by `stack`; or a list of
            markets of one family, with any sizes and names.
        solver: The solver for each market, as in `solve`. By default it is `Auto()`.
        init: Warm starts: an earlier batch of equilibria, a list of equilibria, or prices of shape (markets, goods).
            One equilibrium, or one set of prices, is the start of every market.
        adjoint: How derivatives are computed, as in `solve`.
        trace: Whether to record a `Trace` for each market, or its number of rows, as in `solve`.
        chunk_size: How many markets a device solves at once. By default it is chosen from their size.
        devices: The devices to share the batch among, such as `jax.devices()`, which may span hosts. Under
            `jax.set_mesh`, shard the markets' arrays instead.

    Returns:
        An `Equilibrium` with a leading batch axis; or `Groups` of them, which read alike, if the markets' sizes are too
        far apart to share a program. Either way, `batch[k]` is market k's own equilibrium.

    Raises:
        ValueError: The markets are not one batch or are of several families, `init` does not have an entry for each of
            them, or another argument is ill-formed.
        MemoryError: The batch cannot fit on the device.

    Examples:
        >>> markets = jax.vmap(lambda b: jm.FisherMarket(jm.CobbDouglas([[1, 3]]), b))(jnp.array([[4.0], [8.0]]))
        >>> jm.solve_batch(markets).prices.round(2).tolist()
        [[1.0, 3.0], [2.0, 6.0]]
    """
    devices = None if devices is None else list(devices)
    if chunk_size is not None and not (isinstance(chunk_size, int | np.integer) and chunk_size >= 0):
        raise ValueError(f"chunk_size is {chunk_size!r}. Give a whole number above 0.")
    batch: Any = markets if isinstance(markets, MarketBase | Groups) else stacked(markets, by_size=True)
    if isinstance(batch, Groups):
        options: Any = {"adjoint": adjoint, "trace": trace, "chunk_size": chunk_size, "devices": devices}
        each = zip(batch.batches, by_group(batch, init, "init", 1), strict=True)
        return Groups(tuple(solve_batch(own, solver, init=starts, **options) for own, starts in each), batch._places)
    require(batch, "solve_batch", batch=True)
    work = Work(_solve_one, checked_solver(solver), checked_adjoint(adjoint), rows_of(trace))
    if isinstance(adjoint, Unrolled):  # The step limit is the length of a scan, so `jit` must not trace it.
        work = jax.tree.map(
            lambda x: int(x) if isinstance(x, np.ndarray) and x.dtype.kind == "i" and not x.ndim else x, work
        )
    starts = None if init is None else starts_for(batch, init)
    with traced_afresh(batch, work.solver._user_call(batch)):
        equilibria = run_batch(work, unlabelled(Batch(batch, starts)), chunk_size, devices)
    if work.adjoint._zeroes_failures:
        batch = constant_unless(equilibria.converged, batch)
    return dataclasses.replace(equilibria, market=batch._masked())


@functools.singledispatch
def starts_for(markets: Any, init: Any) -> Any:
    """Convert a user's `init` to a pytree with a row for each market, whose goods are in that market's order."""
    if isinstance(init, Equilibrium):
        theirs, ours = ([(each.shape, each._names) for each in outlines(x)] for x in (init.market, markets))
        if theirs == ours:  # Only then does the rest of a solution fit, and not just its prices.
            return as_many_as(markets, init)

    def prices(market: Any, entry: Any) -> Any:
        start = warm_start(market, entry)
        assert start is not None
        return start.prices

    return for_each_market(markets, init, "init", markets.shape[1:], prices)


def as_many_as(markets: MarketBase, init: Any) -> Any:
    """Repeat one equilibrium for each market, or check that a batch of them has as many."""
    (count,), own = markets._batch_shape, np.shape(init.converged)
    if own not in ((), (count,)):
        raise ValueError(f"init has {own[0]:,} equilibria, but there are {count:,} markets. Give one for each.")
    return init if own else jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *np.shape(x))), init)


def _solve_one(market: Any, init: Any, work: Work) -> Any:
    """Solve one market of a batch. The result leaves the market out, so that no loop has to copy it."""
    return dataclasses.replace(
        solve(market, work.solver, init=init, adjoint=work.adjoint, trace=work.trace_rows), market=None
    )


def map_solves(function: Callable[[Any], Any], rows: Any, like: MarketBase, tangents: int = 0) -> Any:
    """Compute `jax.vmap(function)(rows)` in chunks that fit, for a function that solves a market like this one."""
    return in_chunks(function, rows, chunk_size_for(like, tangents))
