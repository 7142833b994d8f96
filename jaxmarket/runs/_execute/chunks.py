"""Cutting a sweep into chunks that share a compilation, and building each chunk's markets at once."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..._markets import Market
from ..._runtime import device
from ..._runtime.workload import chunk_size_for, workload
from .._build.recipes import Generating, Recipe
from .._build.sizes import require_room_for_chunk, study_bytes
from .._config.reading import SweepPoint
from .._config.schema import Config
from .jobs import Job, Jobs

# A chunk is a file, a step of the progress bar, and what an interruption loses: aim at under a second of work.
_BYTES_PER_QUICK_CHUNK = 2**28
_BYTES_PER_SLOW_CHUNK = 2**22
_MOST_MARKETS = 2**12  # Results of the tiniest markets outweigh their workspace, and the host holds them.
_ACCELERATOR_FACTOR = 16  # An accelerator's chunks may be so many times larger, to keep it busy.
_FEWEST_ON_ACCELERATOR = 64  # But a run keeps so many of them, since a part solves every chunk that it touches.
_FEWEST_BUILT_AT_ONCE = 32  # Below this, compiling the broadcasts of a `vmap` costs more than it saves.


class Inputs(NamedTuple):
    """What varies within a chunk, stacked on the host. Of the markets and solvers, only their arrays."""

    markets: Any
    solvers: Any
    seeds: Any
    recipes: Recipe | None
    facts: Any


class Chunk(NamedTuple):
    """Consecutive markets. `size` is how many to compile for, and `lanes` how many a device solves at once.

    Where only the later markets of a chunk are wanted, `offset` is how many were left out before them.
    """

    first: Job
    inputs: Inputs
    notes: list[str]
    size: int
    lanes: int
    offset: int

    @property
    def runs(self) -> range:
        return range(self.first.run, self.first.run + len(self.inputs.seeds))


class _Stretch(NamedTuple):
    """Runs of one point that differ only in their numbers, and the first of them."""

    job: Job
    runs: range


def chunks(config: Config, points: Sequence[SweepPoint], wanted: Sequence[range]) -> Iterator[Chunk]:
    """Of these runs, in order.

    The cuts depend only on the config and the kind of device. So however a run is resumed or shared out, each market
    has the same place in the same program, and its results the same digits.
    """
    if not wanted:
        return
    job_at = Jobs(config, points)
    # Markets that are solved one at a time may be slow to build, and the earlier ones have no bearing on their cuts.
    start = wanted[0].start
    start = start if start and _capacity(config, job_at(start), len(job_at)) == 1 else 0
    for stretches in _cuts(config, job_at, range(start, len(job_at))):
        whole = range(stretches[0].runs.start, stretches[-1].runs.stop)
        for runs in filter(None, (_shared(whole, each) for each in wanted)):
            own = [(job, _shared(all_runs, runs)) for job, all_runs in stretches]
            jobs = [(job if job.run == each.start else job_at(each.start), len(each)) for job, each in own if each]
            yield _joined(config, jobs, job_at, whole)
        if whole.stop >= wanted[-1].stop:
            return


def _shared(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


def _cuts(config: Config, job_at: Jobs, runs: range) -> Iterator[list[_Stretch]]:
    """Each chunk's stretches. Only the first market of each is built."""
    held, run, signature, room = list[_Stretch](), runs.start, None, 0
    while run < runs.stop:
        job = job_at(run)
        if held and job.signature != signature:
            yield held
            held = []
        if not held:
            signature, room = job.signature, _capacity(config, job, len(job_at))
        count = min(room, config.seeds - run % config.seeds) if job.builder.seeds_are_alike else 1
        held.append(_Stretch(job, range(run, run + count)))
        run, room = run + count, room - count
        if not room:
            yield held
            held = []
    if held:
        yield held


def _inputs(job: Job, count: int, job_at: Callable[[int], Job]) -> Inputs:
    """Of the job, and of the next seeds."""
    seeds = range(job.builder.seed, job.builder.seed + count)
    at_once = count >= _FEWEST_BUILT_AT_ONCE or isinstance(job.builder, Generating)
    builder: Any = job.builder
    built = builder.markets(seeds, job.point.config.dtype) if at_once else None
    if built is None:
        jobs = [job, *(job_at(job.run + k) for k in range(1, count))]
        alone = (eqx.filter((each.market, each.builder.recipe), eqx.is_array) for each in jobs)
        built = jax.tree.map(lambda *leaves: np.stack(leaves), *alone)
    shared = eqx.filter((job.solver, job.facts), eqx.is_array)
    solvers, facts = jax.tree.map(lambda x: np.full((count, *x.shape), x), shared)
    return Inputs(eqx.filter(built[0], eqx.is_array), solvers, np.asarray(seeds, np.uint32), built[1], facts)


def _capacity(config: Config, job: Job, runs: int) -> int:
    """Choose how many markets like this job's make a chunk, in an experiment of so many runs."""
    if config.devices and config.devices.shard == "traders":
        return 1
    own = job.point.config
    if not isinstance(job.market, Market) or job.facts is not None or own.intervals or own.train:  # Each is much work.
        return 1
    room = _BYTES_PER_QUICK_CHUNK if job.is_quick else _BYTES_PER_SLOW_CHUNK
    most = min(room // workload(job.compiled_market).footprint, _MOST_MARKETS)
    if not device.current().is_cpu:
        most = max(most, min(_ACCELERATOR_FACTOR * most, runs // _FEWEST_ON_ACCELERATOR))
    most = max(min(most, int(_BYTES_PER_QUICK_CHUNK // max(study_bytes(own, job.market), 1))), 1)
    most = 2 ** (most.bit_length() - 1)  # A power of two divides evenly into lanes.
    return (config.chunk_size or most) * (jax.device_count() if config.devices else 1)


def _joined(config: Config, jobs: Sequence[tuple[Job, int]], job_at: Jobs, whole: range) -> Chunk:
    """Each job comes with its number of seeds. They are some or all of the runs of a `whole` chunk."""
    first = jobs[0][0]
    if config.chunk_size and len(whole) > 1:
        require_room_for_chunk(first.point.config, first.compiled_market, min(config.chunk_size, len(whole)))
    pieces = [_inputs(job, count, job_at) for job, count in jobs]
    inputs = pieces[0] if len(pieces) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *pieces)
    # A short chunk that follows full ones is filled up, which is quicker than compiling again.
    capacity = _capacity(config, first, len(job_at))
    size = capacity if first.is_quick and config.seeds > capacity else len(whole)
    notes = list(dict.fromkeys(note for job, _ in jobs for note in job.notes))
    lanes = config.chunk_size or (chunk_size_for(first.compiled_market) if capacity > 1 else 1)
    return Chunk(first, inputs, notes, size, lanes, first.run - whole.start)
