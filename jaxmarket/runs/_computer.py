"""Computing chunks: one compilation for each kind, and a chunk on each core while the next is being built."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._batch import map_chunks, mesh_of, shard_traders
from .._equilibrium import Equilibrium
from .._numerics.eager import OWN_REDUCTIONS, cores, is_eager, tuned
from .._profile import profile
from ._chunks import Chunk, Inputs, Job
from ._parts import pack
from ._tasks import compute
from ._threads import in_order

_LARGEST_DEFAULT_ALLOCATION = 1_000_000


class Computed(NamedTuple):
    """A chunk, the equilibrium of its first market, and all that is kept of it as plain arrays."""

    chunk: Chunk
    first: Equilibrium
    part: dict[str, np.ndarray]


def _program(job: Job, lanes: int | None) -> Callable[[Inputs], Any]:
    """From a chunk's inputs to its first equilibrium, tables and arrays. Without `lanes`, from one market's."""
    config, static = job.point.config, eqx.filter(job.solver, eqx.is_array, inverse=True)
    keep = np.prod(job.market.shape) <= _LARGEST_DEFAULT_ALLOCATION and job.market._traders.by_trader
    keep = keep if config.allocation is None else config.allocation
    mesh = mesh_of(jax.devices()) if config.devices else None

    def one(inputs: Inputs) -> Any:
        eq, tables = compute(config, inputs.markets, eqx.combine(inputs.solvers, static), inputs.seeds)
        arrays = {"prices": eq.prices, "utilities": eq.utilities} | ({"allocation": eq.allocation} if keep else {})
        if eq.trace is not None:  # No picture shows its prices, and unused they are not carried through each step.
            eq = eqx.tree_at(lambda eq: eq.trace.prices, eq, jnp.zeros((0, job.market.shape[1]), eq.prices.dtype))
        # Pytrees sort the keys of a dict; pairs keep the columns' order.
        return eq, [{(table, name): x} for table, columns in tables.items() for name, x in columns.items()], arrays

    def program(inputs: Inputs) -> Any:
        if lanes is None:
            batch, *kept = jax.tree.map(lambda x: jnp.asarray(x)[None], one(inputs))
        else:
            batch, *kept = map_chunks(one, inputs, lanes, mesh)
        return jax.tree.map(lambda x: x[0], batch), *kept

    if mesh is not None:
        return jax.jit(program, out_shardings=jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec()))
    return tuned(program, OWN_REDUCTIONS if lanes and _takes_one_core(job) else ())


def _takes_one_core(job: Job) -> bool:
    return profile(job.market).takes_one_core and not job.point.config.devices and is_eager(job.market)


def _arguments(chunk: Chunk) -> Inputs:
    """Filled up to the chunk's size with copies of its last market. A chunk of one has no batch axis."""
    if chunk.size > 1:
        rows = np.minimum(np.arange(chunk.size), len(chunk.runs) - 1)
        return chunk.inputs if len(chunk.runs) == chunk.size else jax.tree.map(lambda x: x[rows], chunk.inputs)
    job, devices = chunk.first, chunk.first.point.config.devices
    market = shard_traders(job.market) if devices and devices.shard == "traders" else job.market
    return Inputs(market, eqx.filter(job.solver, eqx.is_array), chunk.inputs.seeds[0])


class Computer:
    """Computes chunks, compiling once for each signature and size."""

    def __init__(self):
        self._programs: dict[Any, Callable[[Inputs], Any]] = {}

    def __call__(self, chunks: Iterable[Chunk]) -> Iterator[Computed]:
        # A kind at a time, so that no finished chunk waits to be saved while the next kind compiles.
        for kind, alike in itertools.groupby(chunks, lambda chunk: (chunk.first.signature, chunk.size, chunk.lanes)):
            first = next(alike)
            if kind not in self._programs:
                self._programs[kind] = _compiled(first)
            tasks = (
                functools.partial(_computed, self._programs[kind], each) for each in itertools.chain([first], alike)
            )
            yield from in_order(tasks, cores()) if _takes_one_core(first.first) else (task() for task in tasks)


def _compiled(chunk: Chunk) -> Callable[[Inputs], Any]:
    """Ahead of time, so that tracing, with its errors and warnings, happens once and in the main thread."""
    program: Any = _program(chunk.first, chunk.lanes if chunk.size > 1 else None)
    return program if chunk.first.point.config.devices else program.lower(_arguments(chunk)).compile()


def _computed(program: Callable[[Inputs], Any], chunk: Chunk) -> Computed:
    with jax.enable_x64(chunk.first.point.config.dtype == "float64"):  # Each thread has its own setting.
        first, columns, arrays = jax.device_get(program(_arguments(chunk)))
        return Computed(chunk, first, pack(chunk, {key: x for each in columns for key, x in each.items()}, arrays))
