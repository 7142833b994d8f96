"""Running a batch of markets: in chunks that fit, in lanes, on the CPU's cores or over devices."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._markets import MarketBase
from .._numerics.memory import require_memory
from .._numerics.types import Count
from .._solvers.adjoints import Adjoint
from .._solvers.base import Chooser
from . import device
from .chunks import in_chunks
from .compiling import OWN_REDUCTIONS, side_by_side, tuned
from .lanes import first_searches
from .meshes import mesh_of, on_devices, untyped
from .workload import chunk_size_for, workload

SolveOne: TypeAlias = Callable[[Any, Chooser, Adjoint | None], Any]
"""A function that solves one market of a batch."""

_COPIES = 5  # A batch is held with its padded copy, and with results that hold an allocation and a solution.


def run_batch(
    solve_one: SolveOne, markets: MarketBase, solver: Chooser, chunk_size: int | None, devices: Sequence[Any] | None
) -> Any:
    """Call `solve_one` on each of a batch of markets without names, and stack the results."""
    (count,), shards = markets._batch_shape, len(devices or [None])
    stored = sum(leaf.nbytes for leaf in jax.tree.leaves(markets) if eqx.is_array(leaf))
    batch, cost = f"A batch of {count:,} such markets", workload(markets)
    require_memory(_COPIES * stored / shards, batch, "Solve it in parts, or over more devices.")
    require_memory(cost.footprint, "Each market of this batch", "Solve them one by one, or smaller ones.")
    if chunk_size is not None:
        require_memory(min(chunk_size, count) * cost.footprint, "Each chunk of this batch", "Lower `chunk_size`.")
    chunk_size = chunk_size or chunk_size_for(markets)
    threads = min(device.current().cores, count // chunk_size)
    if devices or threads < 2 or not cost.takes_one_core or not device.is_plain_on_cpu((markets, solver)):
        return _on_devices(solve_one, markets, solver, chunk_size, mesh_of(devices) if devices else None)
    # XLA cannot spread the small kernels of small markets over cores, so each core takes a part of the batch.
    size = math.ceil(count / threads)
    calls = [(solve_one, markets, solver, np.int32(start), size, chunk_size) for start in range(0, count, size)]
    return _joined(side_by_side(tuned(_part, OWN_REDUCTIONS), calls), count)


def map_chunks(function: Callable[[Any], Any], batch: Any, chunk_size: int, mesh: Mesh | None = None) -> Any:
    """Compute `jax.vmap(function)(batch)` in equal chunks, which share one compilation. Each device loops by itself."""
    return on_devices(lambda part: in_chunks(function, part, chunk_size), batch, mesh)


@eqx.filter_jit
def _on_devices(solve_one: SolveOne, markets: MarketBase, solver: Chooser, chunk_size: int, mesh: Mesh | None) -> Any:
    return on_devices(lambda part: untyped(_in_chunks, solve_one, part, solver, chunk_size), markets, mesh)


def _in_chunks(solve_one: SolveOne, markets: MarketBase, solver: Chooser, chunk_size: int) -> Any:
    resumed = first_searches(markets, solver, chunk_size) if workload(markets).uneven else None
    return in_chunks(lambda each: solve_one(each[0], solver, each[1]), (markets, resumed), chunk_size)


def _part(solve_one: SolveOne, markets: MarketBase, solver: Chooser, start: Count, size: int, chunk_size: int) -> Any:
    part = jax.tree.map(lambda x: x.at[start + jnp.arange(size, dtype=start.dtype)].get(mode="clip"), markets)
    return _in_chunks(solve_one, part, solver, chunk_size)


@eqx.filter_jit
def _joined(parts: list[Any], count: int) -> Any:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *parts)
