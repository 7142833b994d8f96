"""Cutting a sweep into chunks that share a compilation, and computing each."""

import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from .._batch import chunk_size_for, map_chunks, mesh_of, shard_traders
from .._certificate import raise_fault
from .._equilibrium import Equilibrium
from .._markets import Market
from .._solvers.base import Chooser, Status
from .._summary import price_level
from ._build import Builder, Files, build_solver
from ._config import SweepPoint
from ._schema import TASKS, Config
from ._tasks import compute

_LARGEST_DEFAULT_ALLOCATION = 1_000_000
_BYTES_PER_PART = 2**22  # More than is fastest to solve: each chunk is a file, and a short last one compiles again.
_LARGEST_CHUNK = 1024


class Job(NamedTuple):
    run: int
    point: SweepPoint
    seed: int
    market: Market
    solver: Chooser
    builder: Builder

    @property
    def notes(self) -> list[str]:
        return [*self.builder.notes, *self.point.notes, *price_level(self.market)]

    @property
    def signature(self) -> Any:
        """Jobs with equal signatures can be stacked."""
        leaves, structure = jax.tree.flatten((self.market, self.solver))
        shapes = tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        return self.point.config.model_dump_json(include={"compare", *TASKS}), structure, shapes


def chunks(config: Config, points: Sequence[SweepPoint], start: int) -> Iterator[list[Job]]:
    """Consecutive jobs from run `start` on. The cuts depend only on the config, so a resumed run repeats them."""
    files, chunk = Files(config.seed), list[Job]()
    for run in range(start, len(points) * config.seeds):
        point, seed = points[run // config.seeds], config.seed + run % config.seeds
        builder = Builder(point.config.market, seed, files)
        job = Job(run, point, seed, builder.market(config.dtype), build_solver(point.config.solver), builder)
        if chunk and (len(chunk) >= _capacity(config, job.market) or job.signature != chunk[0].signature):
            yield chunk
            chunk = []
        chunk.append(job)
    yield from [chunk] if chunk else []


def _capacity(config: Config, market: Market) -> int:
    if config.devices and config.devices.shard == "traders":
        return 1
    return (config.chunk_size or min(chunk_size_for(market, _BYTES_PER_PART), _LARGEST_CHUNK)) * (
        jax.device_count() if config.devices else 1
    )


def _program(job: Job) -> Callable[..., Any]:
    """A compiled function from a chunk's stacked inputs to its reports and allocations."""
    config, static = job.point.config, eqx.filter(job.solver, eqx.is_array, inverse=True)
    keep = np.prod(job.market.shape) <= _LARGEST_DEFAULT_ALLOCATION and job.market._traders.by_trader
    keep = keep if config.allocation is None else config.allocation

    def one(inputs: tuple[Market, Any, Any]) -> Any:
        market, solver, seed = inputs
        eq, tables = compute(config, market, eqx.combine(solver, static), seed)
        arrays = {"prices": eq.prices, "utilities": eq.utilities} | ({"allocation": eq.allocation} if keep else {})
        # Pytrees sort the keys of a dict; pairs keep the columns' order.
        return eq, [[{(table, name): x} for name, x in columns.items()] for table, columns in tables.items()], arrays

    mesh = mesh_of(jax.devices()) if config.devices else None
    replicated = mesh and jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())

    def program(inputs: Any, single: bool) -> Any:
        if single:
            return jax.tree.map(lambda x: jax.numpy.asarray(x)[None], one(inputs))
        return map_chunks(one, inputs, len(inputs[2]), mesh)

    return jax.jit(program, static_argnums=1, out_shardings=replicated)


class Computer:
    """Computes chunks, compiling once for each signature."""

    def __init__(self):
        self._programs: dict[Any, Callable[..., Any]] = {}

    def __call__(self, chunk: list[Job]) -> tuple[Equilibrium, dict[str, np.ndarray]]:
        """The first job's equilibrium, and everything that is kept of the chunk, as plain arrays."""
        job, devices = chunk[0], chunk[0].point.config.devices
        inputs = [(each.market, eqx.filter(each.solver, eqx.is_array), np.uint32(each.seed)) for each in chunk]
        if devices and devices.shard == "traders":
            inputs = [(shard_traders(job.market), *inputs[0][1:])]
        if job.signature not in self._programs:
            self._programs[job.signature] = _program(job)
        stacked = inputs[0] if len(chunk) == 1 else jax.tree.map(lambda *leaves: np.stack(leaves), *inputs)
        batch, tables, arrays = jax.device_get(self._programs[job.signature](stacked, len(chunk) == 1))

        traders = job.market.shape[0]  # Sharding may have added idle ones.
        part = {
            f"tables/{table}/{name}": x
            for columns in tables
            for column in columns
            for (table, name), x in column.items()
        }
        part |= {f"arrays/{name}": x if name == "prices" else x[:, :traders] for name, x in arrays.items()}
        part["tables/summary/traders"] = np.full(len(chunk), traders)
        about = {
            "runs": [{"run": each.run, **each.point.labels, "seed": each.seed} for each in chunk],
            "messages": [
                _fault(each.market) if status == Status.INVALID_INPUT else None
                for each, status in zip(chunk, batch.status, strict=True)
            ],
            "names": {"trader": _names(job.market.trader_names), "good": _names(job.market.good_names)},
            "traders": traders,
            "notes": list(dict.fromkeys(note for each in chunk for note in each.notes)),
        }
        return jax.tree.map(lambda x: x[0], batch), part | {"about": np.array(json.dumps(about))}


def _names(names: Sequence[Any]) -> list[Any] | None:
    return None if isinstance(names, range) else [name if isinstance(name, int) else str(name) for name in names]


def _fault(market: Market) -> str | None:
    try:
        raise_fault(market)
    except ValueError as error:
        return str(error)
    return None


def tidy(part: Any) -> dict[str, pd.DataFrame]:
    """A stored chunk's tables, each row starting with the columns that identify its run."""
    about, columns, tables = json.loads(str(part["about"])), dict[str, dict[str, np.ndarray]](), {}
    for key in part:
        if key.startswith("tables/"):
            _, table, name = key.split("/")
            columns.setdefault(table, {})[name] = part[key]
    runs = pd.DataFrame(about["runs"])
    for name, own in columns.items():
        repeats = next(iter(own.values())).size // len(runs)
        table = (
            runs.loc[runs.index.repeat(repeats)]
            .reset_index(drop=True)
            .assign(**{column: x.ravel() for column, x in own.items()})
        )
        if name == "summary":
            table["status"] = [Status(code).name.lower() for code in table["status"]]
            table["message"] = pd.Series(about["messages"], dtype=object)
        if name == "trace":
            table = table.loc[table["step"] > 0]
        if "trader" in table:
            table = table.loc[table["trader"] < about["traders"]]
        for axis, names in about["names"].items():
            if axis in table and names is not None:
                table = table.assign(**{axis: pd.Series(names).to_numpy()[table[axis]]})
        tables[name] = table
    return tables
