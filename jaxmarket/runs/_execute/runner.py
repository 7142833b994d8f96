"""Running a config into a run folder, and resuming one that was cut short."""

import contextlib
import hashlib
import importlib.metadata
import json
import platform
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from tqdm import tqdm

from ..._api.equilibrium import Equilibrium
from ..._api.steps import Watch
from ..._numerics.memory import if_memory_runs_out
from ..._runtime import device
from ..._version import __version__
from ...io._options import FileError, FileName
from .._build.inputs import identity, inputs_of
from .._config.reading import SweepPoint, read_config
from .._config.schema import Config
from .._store import figures
from .._store.finish import Finished, finish
from .._store.folder import FORMAT_VERSION, Run, load
from .._store.outline import Outline
from .._store.saved import gaps
from . import parts
from .checkpoints import Checkpoints
from .chunks import Chunk, chunks
from .code_digests import code_digests
from .computer import Computed, Computer
from .merge import Part, set_aside
from .precision import require_dtype
from .progress import DEFAULT_PARENT, RunProgress, claimed_folder

_LESS_MEMORY = (
    "Lower chunk_size or set allocation=false, use smaller markets or dtype=float32, or ask for more memory. "
    "Finished chunks are kept."
)


def run(
    config: FileName | Mapping[str, Any],
    overrides: Sequence[str] = (),
    *,
    out: FileName | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Run | None:
    """Run the experiment that a config describes and write its run folder, as `jaxmarket run` does.

    An unfinished run of the same config and inputs is resumed. A market that fails raises nothing, and has its status
    in the summary.

    Args:
        config: A YAML file; or a dict with the same keys, whose paths are relative to the working directory.
        overrides: Settings that replace the config's own, such as `["solver.epsilon=0.1"]`.
        out: The run folder. By default `runs/NAME`, numbered so as to leave earlier runs alone.
        overwrite: Whether to replace an earlier run in that folder. Files that it did not write are kept.
        progress: Whether to show a progress bar, where stderr is a terminal.

    Returns:
        The finished `Run`. On a cluster only the first host writes, and the others return None.

    Raises:
        ConfigError: The config or an override is not valid.
        FileError: An input file cannot be read, or the run folder cannot be used.
        MemoryError: The run cannot fit on the device.

    Examples:
        >>> config = {"market": {"family": "cobb-douglas", "values": [[1, 3]], "budgets": 4}}
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     done = jm.runs.run(config, out=f"{folder}/example")
        >>> done.arrays["prices"][0].round(2).tolist()
        [1.0, 3.0]
    """
    source = None if isinstance(config, Mapping) else Path(config)
    done = execute(*read_config(config, overrides), source, out=out, overwrite=overwrite, progress=progress)
    return done and load(done.folder)


def execute(
    config: Config,
    points: list[SweepPoint],
    source: Path | None,
    *,
    out: FileName | None,
    overwrite: bool,
    progress: bool,
    part: Part | None = None,
    imported: Sequence[ModuleType] = (),
    on_folder: Callable[[Path], None] = lambda _: None,
    on_note: Callable[[str], None] = lambda _: None,
) -> Finished | None:
    """Run the config that was read from `source`, or a part of it. The callbacks hear of the folder and each note."""

    def announced(built: Iterable[Chunk]) -> Iterator[Chunk]:
        for chunk in built:
            # A lone market's fault is the config's, and no row of a table. A training has many markets.
            if len(points) * config.seeds == 1 and points[0].config.train is None:
                chunk.first.market._raise_fault()
            for note in chunk.notes if jax.process_index() == 0 else ():
                on_note(note)
            yield chunk

    def watch(run: int) -> Watch:
        assert folder is not None  # A config that trains has one host.
        return Checkpoints(folder, run).watch(None if progress else False)

    require_dtype(config.dtype)
    writes, total = jax.process_index() == 0, len(points) * config.seeds
    runs = part.of(total) if part else range(total)
    hidden = None if progress and writes else True  # None is a bar on a terminal only: a log holds whole lines.
    with jax.enable_x64(config.dtype == "float64"), if_memory_runs_out(_LESS_MEMORY), contextlib.ExitStack() as held:
        code = code_digests(imported, {each for point in points for each in point.config.users_code})
        # The config's own sections count too, since they are in the fingerprint even where a sweep replaces them.
        configs = (config, *(point.config for point in points))
        sections = (getattr(each, key) for each in configs for key in ("market", "solver", "inverse", "train"))
        inputs = inputs_of(sections, Path(out or DEFAULT_PARENT))
        folder = None
        if writes:
            manifest = _manifest(config, total, inputs, code) | ({"part": list(part)} if part else {})
            name = f"{config.name or 'run'}-part-{part.number}-of-{part.total}" if part else config.name
            read = [*filter(None, [source]), *(file for files in inputs.values() for file in files)]
            folder = held.enter_context(claimed_folder(name, out, manifest, read, overwrite))
            on_folder(folder.folder)
        missing = _on_every_host(gaps(folder.saved(runs), runs) if folder else [])
        with tqdm(total=len(runs), initial=len(runs) - sum(map(len, missing)), unit="market", disable=hidden) as bar:
            for number, computed in enumerate(Computer()(announced(chunks(config, points, missing)), watch)):
                if folder:
                    _keep(folder, computed, is_first=number == 0)
                bar.update(len(computed.chunk.runs))
        if folder is None:
            return None
        if gaps(saved := folder.saved(runs), runs):
            raise FileError(
                f"Chunks in {folder.folder} were removed or damaged meanwhile. Give the same command again."
            )
        outline = Outline.of(config, points)
        return set_aside(folder, outline, saved) if part else finish(folder, outline, saved, hidden)


def _on_every_host(missing: list[range]) -> list[range]:
    """The first host's list, since it alone sees the folder."""
    if jax.process_count() == 1:
        return missing
    count = int(multihost_utils.broadcast_one_to_all(np.int32(len(missing))))
    ends = np.zeros((count + 1, 2), np.int32)  # With a spare row, so that it is never empty.
    ends[: len(missing)] = np.reshape([(each.start, each.stop) for each in missing], (-1, 2))
    return [range(*pair) for pair in np.asarray(multihost_utils.broadcast_one_to_all(ends))[:count].tolist()]


def _keep(folder: RunProgress, computed: Computed, is_first: bool) -> None:
    chunk, equilibrium, part = computed
    if is_first:  # Only now, so that a config that cannot run leaves nothing behind.
        tables = [*parts.column_names(part), *["means"] * (chunk.first.point.config.seeds > 1)]
        folder.begin([*sorted(f"tables/{name}.csv" for name in tables), "arrays.npz"])
    if chunk.runs.start == 0 and isinstance(equilibrium, Equilibrium):
        network, gradient = chunk.first.builder.network, part.get("tables/goods/gradient", [None])[0]
        drawn = figures.of_equilibrium(equilibrium, network and network.positions, gradient)
        folder.show_pictures(pictures := {f"plots/{name}": picture for name, picture in drawn.items()})
        part = parts.with_files(part, pictures)
    folder.save(chunk.runs, part)


def _manifest(
    config: Config, runs: int, inputs: Mapping[Path, Sequence[Path]], code: Mapping[str, str]
) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "complete": False,
        "seed": config.seed,
        "runs": runs,
        "versions": _versions(),
        "device": device.described(),
        **({"code": code} if code else {}),
        "fingerprint": _fingerprint(config, inputs, code),
    }


def _versions() -> dict[str, str]:
    others = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "equinox", "optax", "numpy")}
    return {"jaxmarket": __version__, **others, "python": platform.python_version()}


def _fingerprint(config: Config, inputs: Mapping[Path, Sequence[Path]], code: Mapping[str, str]) -> str:
    """A digest of all that the results depend on.

    Plots, prose and how the work is spread may change between a run and its resumption. So may the place of a file or
    a folder, which counts by the names and contents of its files.
    """
    settings = json.dumps(config.model_dump(mode="json", exclude={"plots", "description", "devices", "chunk_size"}))
    contents = {str(path): identity(path, files) for path, files in inputs.items()}
    for path in sorted(contents, key=len, reverse=True):
        settings = settings.replace(json.dumps(path)[:-1], json.dumps(contents[path])[:-1])
    everything = [__version__, str(parts.LAYOUT), settings, code, *sorted(contents.values())]
    return hashlib.sha256(json.dumps(everything).encode()).hexdigest()
