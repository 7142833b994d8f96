"""Running a batch of markets: in chunks that fit, in lanes, on the CPU's cores or over devices."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._markets import MarketBase
from .._numerics.arrays import example_of
from .._numerics.memory import require_memory
from .._numerics.types import Count
from .._solvers.adjoints import Adjoint, Implicit
from .._solvers.base import AbstractSolver
from . import device
from .chunks import in_chunks
from .compiling import OWN_REDUCTIONS, side_by_side, tuned
from .lanes import Resumed, first_searches
from .meshes import mesh_of, on_devices, with_auto_sharding
from .workload import chunk_size_for, workload

_COPIES = 5  # A batch is held with its padded copy, and with results that hold an allocation and a solution.


class Work(eqx.Module):
    """The work to do on each market of a batch, which is the call `solve_one(market, init, work)`."""

    solve_one: Callable[[Any, Any, "Work"], Any] = eqx.field(static=True)
    solver: AbstractSolver
    adjoint: Adjoint
    trace_rows: int = eqx.field(static=True)


class Batch(NamedTuple):
    """A batch of markets without their names, with a warm start for each if there is any."""

    markets: MarketBase
    starts: Any


def run_batch(work: Work, batch: Batch, chunk_size: int | None, devices: Sequence[Any] | None) -> Any:
    """Do the work on each market, and stack the results."""
    with device.placed_like(batch, devices):
        return _run_batch(work, batch, chunk_size, devices)


def _run_batch(work: Work, batch: Batch, chunk_size: int | None, devices: Sequence[Any] | None) -> Any:
    """Check that the batch fits in memory, and run it on the devices or on several of the CPU's cores."""
    markets = batch.markets
    (count,), shards = markets._batch_shape, len(devices or [None])
    stored = sum(leaf.nbytes for leaf in jax.tree.leaves(markets) if eqx.is_array(leaf))
    what, cost = f"A batch of {count:,} such markets", workload(markets)
    stored += count * work.trace_rows * (markets.shape[1] + 2) * example_of(markets).dtype.itemsize
    require_memory(_COPIES * stored / shards, what, "Solve it in parts, or over more devices.")
    require_memory(cost.footprint, "Each market of this batch", "Solve them one by one, or smaller ones.")
    if chunk_size is not None:
        require_memory(min(chunk_size, count) * cost.footprint, "Each chunk of this batch", "Lower `chunk_size`.")
    chunk_size = chunk_size or chunk_size_for(markets)
    threads = min(device.current().cores, count // chunk_size)
    if devices or threads < 2 or not cost.takes_one_core or not device.is_plain_on_cpu((work, batch)):
        return _on_devices(work, batch, chunk_size, mesh_of(devices) if devices else None)
    # XLA cannot spread the small kernels of small markets over cores, so each core takes a part of the batch.
    size = math.ceil(count / threads)
    calls = [(work, batch, np.int32(start), size, chunk_size) for start in range(0, count, size)]
    return _joined(side_by_side(tuned(_part, OWN_REDUCTIONS), calls), count)


def map_chunks(function: Callable[[Any], Any], batch: Any, chunk_size: int, mesh: Mesh | None = None) -> Any:
    """Compute `jax.vmap(function)(batch)` in equal chunks, which share one compilation. Each device loops by itself."""
    return on_devices(lambda part: in_chunks(function, part, chunk_size), batch, mesh)


@eqx.filter_jit
def _on_devices(work: Work, batch: Batch, chunk_size: int, mesh: Mesh | None) -> Any:
    return on_devices(lambda part: with_auto_sharding(_in_chunks, work, part, chunk_size), batch, mesh)


def _in_chunks(work: Work, batch: Batch, chunk_size: int) -> Any:
    """Solve the markets in chunks, after a first search in lanes if their numbers of steps are uneven."""
    (markets, starts), adjoint, endings = batch, work.adjoint, None
    if workload(markets).uneven and isinstance(adjoint, Implicit) and starts is None and not work.trace_rows:
        endings = first_searches(markets, work.solver, chunk_size)

    def one(row: tuple[MarketBase, Any, Any]) -> Any:
        market, start, ending = row
        own = adjoint if ending is None else Resumed(cast(Implicit, adjoint).failed, ending=ending)
        return work.solve_one(market, start, dataclasses.replace(work, adjoint=own))

    return in_chunks(one, (markets, starts, endings), chunk_size)


def _part(work: Work, batch: Batch, start: Count, size: int, chunk_size: int) -> Any:
    """Solve the `size` markets from `start` on, which are one thread's part of the batch."""
    part = jax.tree.map(lambda x: x.at[start + jnp.arange(size, dtype=start.dtype)].get(mode="clip"), batch)
    return _in_chunks(work, part, chunk_size)


@eqx.filter_jit
def _joined(parts: list[Any], count: int) -> Any:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *parts)
