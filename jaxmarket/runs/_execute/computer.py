"""Computing chunks: one compilation for each kind, and a chunk on each core while the next is being built."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._analysis.rounding import round_allocation
from ..._api.equilibrium import Equilibrium
from ..._api.members import without_padding
from ..._api.sharding import shard_traders
from ..._api.stacking import in_frame
from ..._api.steps import Watch
from ..._markets import Market
from ..._numerics.arrays import on_device
from ..._numerics.jaxpr.fingerprints import Call, traced_afresh
from ..._runtime import device
from ..._runtime.batches import map_chunks
from ..._runtime.compiling import OWN_REDUCTIONS, tuned
from ..._runtime.meshes import mesh_of
from ..._runtime.workload import workload
from ...measures import envy_up_to_one
from .._build.lessons import Lessons
from .._config.registry import own
from .._store import models
from .._studies.metrics import measured
from .._studies.tasks import compute
from .._studies.training import training_study
from .chunks import Chunk, Inputs
from .jobs import Job
from .parts import pack, with_files
from .threads import in_order

_LARGEST_DEFAULT_ALLOCATION = 1_000_000


class Computed(NamedTuple):
    """A chunk, the equilibrium of its first market, and all that is kept of it as plain arrays."""

    chunk: Chunk
    first: Any
    part: dict[str, np.ndarray]


class _Arrays(eqx.Module):
    """A pytree with only its arrays as leaves, so that it can leave a loop. A user's utility may hold other things."""

    arrays: Any
    others: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    @staticmethod
    def of(tree: Any) -> "_Arrays":
        leaves, structure = jax.tree.flatten(tree)
        arrays, others = eqx.partition(leaves, eqx.is_array)
        return _Arrays(arrays, tuple(others), structure)

    def row(self, index: Any) -> Any:
        leaves = (other if x is None else x[index] for x, other in zip(self.arrays, self.others, strict=True))
        return self.structure.unflatten(leaves)


def _program(job: Job, lanes: int | None) -> Callable[[Inputs], Any]:
    """From a chunk's inputs to the equilibria that the host needs, its tables and its arrays.

    Without `lanes`, from one market's.
    """
    config = job.point.config
    static = eqx.filter((job.compiled_market if lanes else _placed(job), job.solver), eqx.is_array, inverse=True)
    is_market = isinstance(job.market, Market)
    keep = (
        is_market
        and np.prod(job.compiled_market.shape) <= _LARGEST_DEFAULT_ALLOCATION
        and job.market._traders.by_trader
    )
    keep = keep if config.allocation is None else config.allocation
    needs_all = bool(config.whole or _later_metrics(job))
    mesh = mesh_of(jax.devices()) if config.devices else None

    def one(inputs: Inputs) -> Any:
        market, solver = eqx.combine((inputs.markets, inputs.solvers), static)
        eq, tables = compute(config, market, solver, inputs.seeds, inputs.recipes, inputs.facts)
        kept = ("prices", "utilities", *["allocation"] * bool(keep)) if is_market else ("wages", "prices", "trade")
        arrays = {name: getattr(eq, name) for name in kept}
        # No picture shows a trace's prices, and unused they are not carried through each step.
        if is_market and eq.trace is not None:
            eq = eqx.tree_at(lambda eq: eq.trace.prices, eq, jnp.zeros((0, market.shape[1]), eq.prices.dtype))
        # Pytrees sort the keys of a dict; pairs keep the columns' order.
        return (
            _Arrays.of(eq),
            [{(table, name): x} for table, columns in tables.items() for name, x in columns.items()],
            arrays,
        )

    def program(inputs: Inputs) -> Any:
        if lanes is None:
            batch, *kept = jax.tree.map(lambda x: jnp.asarray(x)[None], one(inputs))
        else:
            batch, *kept = map_chunks(one, inputs, lanes, mesh)
        return jax.tree.map(lambda x: x if needs_all else x[:1], batch), *kept

    if mesh is not None:
        return jax.jit(program, out_shardings=jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec()))
    return tuned(program, OWN_REDUCTIONS if lanes and _takes_one_core(job) else ())


def _takes_one_core(job: Job) -> bool:
    small = workload(job.compiled_market).takes_one_core
    return small and not job.point.config.devices and device.is_plain_on_cpu(job.market)


def _placed(job: Job) -> Market:
    devices = job.point.config.devices
    return shard_traders(job.market) if devices and devices.shard == "traders" else job.compiled_market


def _arguments(chunk: Chunk) -> Inputs:
    """Filled up to the chunk's size with copies of its first and last markets. A chunk of one has no batch axis."""
    job = chunk.first
    if chunk.size > 1:
        rows = np.clip(np.arange(chunk.size) - chunk.offset, 0, len(chunk.runs) - 1)
        inputs = chunk.inputs if len(chunk.runs) == chunk.size else jax.tree.map(lambda x: x[rows], chunk.inputs)
    else:
        market, solver = eqx.filter((_placed(job) if job.frame is None else job.market, job.solver), eqx.is_array)
        inputs = Inputs(market, solver, chunk.inputs.seeds[0], job.builder.recipe, job.facts)
    return inputs if job.frame is None else inputs._replace(markets=in_frame(inputs.markets, job.frame))


def _later_metrics(job: Job) -> tuple[str, ...]:
    """The user's own, which get a small program for each size, where markets of several sizes share the solver's."""
    return () if job.frame is None else tuple(name for name in job.point.config.metrics or () if own("metric", name))


def _measured(batch: _Arrays, metrics: tuple[tuple[str, Any], ...], *real: Any) -> dict[str, Any]:
    def one(row: _Arrays) -> dict[str, Any]:
        return {name: measured(name, without_padding(row.row(...), *real)) for name, _ in metrics}

    return jax.vmap(one)(batch)


def _unpadded(job: Job, batch: _Arrays, columns: dict[Any, Any], arrays: dict[str, Any]) -> tuple[Any, Any, Any]:
    """A chunk's first equilibrium, columns and arrays at its markets' own size."""
    (traders, goods), (leaves, structure) = job.market.shape, jax.tree.flatten(job.market)
    real, sizes = (structure, tuple(map(np.shape, leaves))), {"traders": traders, "goods": goods}
    columns = {key: x[:, : sizes[key[0]]] if key[0] in sizes else x for key, x in columns.items()}
    columns["summary", "goods"] = np.full_like(columns["summary", "goods"], goods)
    if metrics := tuple((name, own("metric", name)) for name in _later_metrics(job)):
        with traced_afresh(Call(_measured, batch, metrics, *real)):
            found = eqx.filter_jit(_measured)(batch, metrics, *real)
        columns |= {("summary", name): np.asarray(x) for name, x in found.items()}
    cuts = {"prices": np.s_[:, :goods], "utilities": np.s_[:, :traders], "allocation": np.s_[:, :traders, :goods]}
    return without_padding(batch.row(0), *real), columns, {name: x[cuts[name]] for name, x in arrays.items()}


class Computer:
    """Computes chunks, compiling once for each signature and size."""

    def __init__(self):
        self._programs: dict[Any, Callable[[Inputs], Any]] = {}

    def __call__(self, chunks: Iterable[Chunk], watch: Callable[[int], Watch]) -> Iterator[Computed]:
        """`watch(run)` says who follows the training of that run."""
        # A kind at a time, so that no finished chunk waits to be saved while the next kind compiles.
        for kind, alike in itertools.groupby(chunks, lambda chunk: (chunk.first.program, chunk.size, chunk.lanes)):
            first = next(alike)
            if first.first.point.config.train is not None:
                yield from (_trained(each, watch(each.runs.start)) for each in itertools.chain([first], alike))
                continue
            if kind not in self._programs:
                self._programs[kind] = _compiled(first)
            tasks = (
                functools.partial(_computed, self._programs[kind], each) for each in itertools.chain([first], alike)
            )
            yield from (
                in_order(tasks, device.current().cores) if _takes_one_core(first.first) else (task() for task in tasks)
            )


def _compiled(chunk: Chunk) -> Callable[[Inputs], Any]:
    """Ahead of time, so that tracing, with its errors and warnings, happens once and in the main thread."""
    program: Any = _program(chunk.first, chunk.lanes if chunk.size > 1 else None)
    return program if chunk.first.point.config.devices else program.compiled(_arguments(chunk))


def _computed(program: Callable[[Inputs], Any], chunk: Chunk) -> Computed:
    with jax.enable_x64(chunk.first.point.config.dtype == "float64"):  # Each thread has its own setting.
        batch, columns, arrays = jax.device_get(program(_arguments(chunk)))
        first, columns = batch.row(0), {key: x for each in columns for key, x in each.items()}
        if chunk.first.frame is not None:
            first, columns, arrays = _unpadded(chunk.first, batch, columns, arrays)
        columns = {key: x[chunk.offset :] for key, x in columns.items()}
        arrays = {name: x[chunk.offset :] for name, x in arrays.items()}
        if kind := chunk.first.point.config.whole:
            rows = enumerate(chunk.inputs.seeds, chunk.offset)
            each = (_whole(batch.row(row), kind, seed) for row, seed in rows)
            arrays["whole_allocation"], values, envy = map(np.stack, zip(*each, strict=True))
            columns |= {("traders", "whole_value"): values, ("traders", "envy_up_to_one"): envy}
        return Computed(chunk, first, pack(chunk, columns, arrays))


def _trained(chunk: Chunk, watch: Watch) -> Computed:
    """Train the model of a chunk's only run. Its file is kept with the chunk, and so is as sound as that is."""
    job, lessons = chunk.first, chunk.first.builder
    assert isinstance(lessons, Lessons)
    (eq, tables), model, notes = training_study(job.point.config, lessons, job.solver, watch)
    columns = {(table, name): np.asarray(x)[None] for table, own in tables.items() for name, x in own.items()}
    arrays = {"prices": eq.prices[None], "utilities": eq.utilities[None]}
    recipe = {"name": lessons.task.model.name, "arguments": lessons.task.model.users_arguments, "seed": lessons.seed}
    part = pack(chunk._replace(notes=[*chunk.notes, *notes]), columns, arrays)
    return Computed(chunk, eq, with_files(part, {models.file_of(job.run): models.packed(model, recipe)}))


def _whole(eq: Equilibrium, kind: Any, seed: int) -> tuple[Any, Any, Any]:
    """Whole bundles, their values and the envy that they leave; NaN where there is no equilibrium to round."""
    if not eq.converged:
        return np.full(eq.market.shape, np.nan, eq.prices.dtype), *[np.full_like(eq.utilities, np.nan)] * 2  # pyright: ignore[reportReturnType]
    bundles = round_allocation(eq := on_device(eq), jax.random.key(seed) if kind == "lottery" else None)
    return bundles, eq.market.utility.value(bundles), envy_up_to_one(eq, bundles)
