"""Many markets at once."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._markets import MarketBase
from .._markets.common import require
from .._model.inputs import unlabelled
from .._numerics.jaxpr.fingerprints import traced_afresh
from .._runtime.batches import run_batch
from .._runtime.chunks import in_chunks
from .._runtime.workload import chunk_size_for
from .._solvers.adjoints import Adjoint
from .._solvers.base import Chooser
from .solve import checked_solver, solve
from .stacking import Groups, stacked


def solve_batch(
    markets: MarketBase | Sequence[MarketBase] | Groups,
    solver: Chooser | None = None,
    *,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
) -> Any:
    """`jax.vmap(solve)` in chunks that fit, optionally spread over devices. It can be differentiated.

    Markets in a chunk wait for its slowest. Where step counts vary widely, as among exchange economies, a finished
    market's place goes to the next. Called outside `jit` and `grad`, it also shares small markets among the CPU's
    cores. Nothing raises for a bad market: each has its own status.

    Args:
        markets: A market whose arrays have a leading batch axis, as built under `jax.vmap` or by `stack`; or a list
            of markets of one family, with any sizes and names.
        solver: As in `solve`.
        chunk_size: How many markets a device solves at once. By default it is chosen from their size.
        devices: The devices to share the batch among, such as `jax.devices()`, which may span hosts. Under
            `jax.set_mesh`, shard the markets' arrays instead.

    Returns:
        An `Equilibrium` with a leading batch axis; or `Groups` of them, which read alike, if the markets' sizes are too
        far apart to share a program. Either way, `batch[k]` is market k's own equilibrium.

    Examples:
        >>> markets = jax.vmap(lambda b: jm.FisherMarket(jm.CobbDouglas([[1, 3]]), b))(jnp.array([[4.0], [8.0]]))
        >>> jm.solve_batch(markets).prices.round(2).tolist()
        [[1.0, 3.0], [2.0, 6.0]]
    """
    if chunk_size is not None and not (isinstance(chunk_size, int | np.integer) and chunk_size >= 0):
        raise ValueError(f"chunk_size is {chunk_size!r}. Give a whole number above 0.")
    batch: Any = markets if isinstance(markets, MarketBase | Groups) else stacked(markets, by_size=True)
    if isinstance(batch, Groups):
        return batch._mapped(lambda each: solve_batch(each, solver, chunk_size=chunk_size, devices=devices))
    require(batch, "solve_batch", batch=True)
    solver = checked_solver(solver)
    with traced_afresh(batch, solver._user_call(batch)):
        equilibria = run_batch(_solve_one, unlabelled(batch), solver, chunk_size, devices)
    return dataclasses.replace(equilibria, market=batch._masked())


def _solve_one(market: Any, solver: Chooser, adjoint: Adjoint | None) -> Any:
    """Solve a market of a batch. The result leaves the market out, so that no loop has to copy it."""
    return dataclasses.replace(solve(market, solver, adjoint=adjoint), market=None)


def map_solves(function: Callable[[Any], Any], rows: Any, like: MarketBase) -> Any:
    """Compute `jax.vmap(function)(rows)` in chunks that fit, for a function that solves a market like this one."""
    return in_chunks(function, rows, chunk_size_for(like))
