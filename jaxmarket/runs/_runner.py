"""Running a config into a run folder, and resuming one that was cut short."""

import hashlib
import importlib.metadata
import io
import json
import platform
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from jax.experimental import multihost_utils
from ruamel.yaml import YAML
from tqdm import tqdm

from .._certificate import raise_fault
from .._version import __version__
from ..io._options import FileName
from ._build import input_files
from ._chunks import Computer, chunks, tidy
from ._config import SweepPoint, read_config
from ._folder import FORMAT_VERSION, Run, load, pack_arrays, text_columns, write_arrays, write_csv, write_text
from ._progress import RunProgress, choose_folder
from ._publish import digest
from ._schema import Config


def run(
    config: FileName,
    overrides: Sequence[str] = (),
    *,
    out: FileName | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Run | None:
    """Run a YAML config, as `jaxmarket run` does. An unfinished run of the same config and inputs is resumed.

    Args:
        config: The file.
        overrides: Such as `["solver.epsilon=0.1"]`.
        out: The run folder. By default `runs/NAME`, numbered so as to leave earlier runs alone.
        overwrite: Whether to replace an earlier run in that folder. Files that it did not write are kept.
        progress: Whether to show a progress bar, where stderr is a terminal.

    Returns:
        The finished run; but None on every host of a cluster except the first, which alone writes.
    """
    return execute(*read_config(config, overrides), Path(config), out=out, overwrite=overwrite, progress=progress)


def execute(
    config: Config,
    points: list[SweepPoint],
    source: Path,
    *,
    out: FileName | None,
    overwrite: bool,
    progress: bool,
    on_folder: Callable[[Path], None] = lambda _: None,
    on_note: Callable[[str], None] = lambda _: None,
) -> Run | None:
    """Run the config that was read from `source`. The callbacks hear of the folder, and of each note as it arises."""
    from . import _figures  # Here, since Matplotlib is slow to load and `jaxmarket solve` imports this package.

    with jax.enable_x64(config.dtype == "float64"):
        writes, total = jax.process_index() == 0, len(points) * config.seeds
        if total == 1:
            raise_fault(next(chunks(config, points, 0))[0].market)
        manifest = {
            "format_version": FORMAT_VERSION,
            "complete": False,
            "seed": config.seed,
            "runs": total,
            "versions": _versions(),
        }
        inputs = input_files(point.config.market for point in points)
        manifest["fingerprint"] = _fingerprint(config, inputs)
        folder = choose_folder(config.name, out, manifest, [source, *inputs], overwrite) if writes else None
        start = (folder and folder.done()) or 0
        start = int(multihost_utils.broadcast_one_to_all(np.int32(start))) if jax.process_count() > 1 else start
        if folder:
            on_folder(folder.folder)
        compute = Computer()
        # None shows the bar on a terminal only, so that a log holds whole lines.
        with tqdm(total=total, initial=start, unit="market", disable=None if progress and writes else True) as bar:
            for chunk in chunks(config, points, start):
                for note in dict.fromkeys(note for job in chunk for note in job.notes) if folder else ():
                    on_note(note)
                first, part = compute(chunk)
                if folder and chunk[0].run == 0:
                    # Only now, so that a config that cannot run leaves nothing behind.
                    tables = {f"tables/{key.split('/')[1]}.csv" for key in part if key.startswith("tables/")}
                    folder.begin([*sorted(tables), "arrays.npz"])
                    network = chunk[0].builder.network
                    _figures.draw_equilibrium(folder.stage / "plots", first, network and network.positions)
                    folder.show_pictures()
                if folder:
                    write_arrays(folder.chunk(chunk[-1].run + 1), part)
                bar.update(len(chunk))
        return folder and _finish(folder, config)


def _versions() -> dict[str, str]:
    others = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "equinox", "optax", "numpy")}
    return {"jaxmarket": __version__, **others, "python": platform.python_version()}


def _fingerprint(config: Config, inputs: Iterable[Path]) -> str:
    """A digest of all that the results depend on. Plots and prose may change between a run and its resumption."""
    settings = config.model_dump_json(exclude={"plots", "description", "devices"})
    return hashlib.sha256("".join([__version__, settings, *map(digest, inputs)]).encode()).hexdigest()


def _finish(folder: RunProgress, config: Config) -> Run:
    from . import _figures, _report

    pieces, arrays, notes = dict[str, list[pd.DataFrame]](), dict[str, list[np.ndarray]](), []
    stage, manifest = folder.stage, folder.manifest
    for path in folder.chunks():
        with np.load(path, allow_pickle=False) as part:
            for name, table in tidy(part).items():
                pieces.setdefault(name, []).append(table)
            notes += json.loads(str(part["about"]))["notes"]
            for key in (key for key in part if key.startswith("arrays/")):
                arrays.setdefault(key.removeprefix("arrays/"), []).extend(part[key])
    tables = {name: _joined(each) for name, each in pieces.items()}
    for name, table in tables.items():
        write_csv(stage / "tables" / f"{name}.csv", table)
    write_arrays(
        stage / "arrays.npz",
        pack_arrays({name: each for name, each in arrays.items() if len(each) == manifest["runs"]}),
    )
    yaml, text = YAML(), io.StringIO()
    yaml.default_flow_style = None
    yaml.dump(config.model_dump(mode="json", exclude_none=True), text)
    for spec in config.plots:
        _figures.save(stage / "plots" / f"{spec.name}.png", lambda ax, spec=spec: _figures.draw_table(ax, spec, tables))
    manifest = manifest | {
        "complete": True,
        "config": folder.stage_config(text.getvalue()),
        "notes": list(dict.fromkeys(notes)),
        "tables": {name: text_columns(table) for name, table in tables.items()},
    }
    write_text(stage / "report.html", _report.render(stage, config, manifest, tables, arrays))
    folder.finish(manifest)
    return load(folder.folder)


def _joined(pieces: list[pd.DataFrame]) -> pd.DataFrame:
    """One table, with every case's sweep columns ahead of the results."""
    table = pd.concat(pieces, ignore_index=True)
    leading = list(
        dict.fromkeys(column for piece in pieces for column in piece.columns[: list(piece.columns).index("seed")])
    )
    return table.reindex(columns=[*leading, *(column for column in table.columns if column not in leading)])
