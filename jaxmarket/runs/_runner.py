"""Running a config into a run folder, and resuming one that was cut short."""

import contextlib
import hashlib
import importlib.metadata
import io
import itertools
import json
import platform
import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.experimental import multihost_utils
from ruamel.yaml import YAML
from tqdm import tqdm

from .._certificate import raise_fault
from .._version import __version__
from ..io._options import FileError, FileName
from ._chunks import Computer, chunks, tidy
from ._config import Point, read_config
from ._folder import (
    FORMAT_VERSION,
    MANIFEST,
    Run,
    load,
    pack_arrays,
    read_manifest,
    text_columns,
    write_arrays,
    write_csv,
    write_json,
    write_text,
)
from ._schema import Config

_CONTENTS = ("parts", "tables", "plots", "arrays.npz", "report.html", "config.yaml")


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
        overwrite: Whether to replace an earlier run in that folder.
        progress: Whether to show a progress bar.

    Returns:
        The finished run; but None on every host of a cluster except the first, which alone writes.
    """
    return execute(*read_config(config, overrides), out=out, overwrite=overwrite, progress=progress)


def execute(
    config: Config, points: list[Point], *, out: FileName | None, overwrite: bool, progress: bool
) -> Run | None:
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
        manifest["fingerprint"] = _fingerprint(config, points)
        folder, done = _choose_folder(config, out, manifest, overwrite) if writes else (Path(), None)
        start = int(multihost_utils.broadcast_one_to_all(np.int32(done or 0))) if jax.process_count() > 1 else done or 0
        compute = Computer()
        with tqdm(total=total, initial=start, unit="market", disable=not (progress and writes)) as bar:
            for chunk in chunks(config, points, start):
                first, part = compute(chunk)
                if writes and chunk[0].run == 0:
                    # Only now, so that a config that cannot run leaves the earlier folder as it was.
                    _begin(folder, manifest)
                    _figures.draw_equilibrium(
                        folder / "plots", first, chunk[0].builder.network and chunk[0].builder.network.positions
                    )
                if writes:
                    write_arrays(folder / "parts" / f"{chunk[-1].run + 1:010}.npz", part)
                bar.update(len(chunk))
        return _finish(folder, config, manifest) if writes else None


def _versions() -> dict[str, str]:
    others = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "equinox", "optax", "numpy")}
    return {"jaxmarket": __version__, **others, "python": platform.python_version()}


def _strings(data: Any) -> Iterator[str]:
    if isinstance(data, str):
        yield data
    for item in data.values() if isinstance(data, dict) else data if isinstance(data, list) else ():
        yield from _strings(item)


def _fingerprint(config: Config, points: list[Point]) -> str:
    """A digest of all that the results depend on. Plots and prose may change between a run and its resumption."""
    digest = hashlib.sha256(
        (__version__ + config.model_dump_json(exclude={"plots", "description", "devices"})).encode()
    )
    for name in sorted({name for point in points for name in _strings(point.config.market.model_dump())}):
        for path in sorted({Path(name), Path(name.rpartition("#")[0]), Path(re.sub(r"net(?=\.tntp$)", "trips", name))}):
            if path.is_absolute() and path.is_file():
                with path.open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _parts(folder: Path) -> list[Path]:
    """The finished chunks, each named for the number of runs done by its end."""
    return sorted((folder / "parts").glob("[0-9]*.npz"))


def _choose_folder(
    config: Config, out: FileName | None, manifest: dict[str, Any], overwrite: bool
) -> tuple[Path, int | None]:
    """The folder, and how many runs it already holds."""
    stem = re.sub(r"[^\w-]+", "-", config.name or "run").strip("-")[:80] or "run"
    numbered = (Path("runs", stem if k == 1 else f"{stem}-{k}") for k in itertools.count(1))
    for folder in numbered if out is None else [Path(out)]:
        if not folder.exists() or (
            folder.is_dir() and all(path.name.endswith(".partial") for path in folder.iterdir())
        ):
            return folder, None
        with contextlib.suppress(FileError):
            earlier = read_manifest(folder)
            if overwrite:
                return folder, None
            if not earlier["complete"] and earlier["fingerprint"] == manifest["fingerprint"]:
                return folder, max((int(path.stem) for path in _parts(folder)), default=0)
    if (Path(out or "") / MANIFEST).exists():
        raise FileError(f"{out} holds an earlier run. Choose another folder, or pass --overwrite.")
    raise FileError(f"{out} exists and is not a run folder. Choose a new or empty one.")


def _begin(folder: Path, manifest: dict[str, Any]) -> None:
    if (folder / "parts").exists():
        shutil.rmtree(folder / "parts")  # First, so that the new manifest never describes another run's parts.
    write_json(folder / MANIFEST, manifest)
    for path in (folder / name for name in _CONTENTS):
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)


def _finish(folder: Path, config: Config, manifest: dict[str, Any]) -> Run:
    from . import _figures, _report

    pieces, arrays, notes = dict[str, list[pd.DataFrame]](), dict[str, list[np.ndarray]](), []
    for path in _parts(folder):
        with np.load(path, allow_pickle=False) as part:
            for name, table in tidy(part).items():
                pieces.setdefault(name, []).append(table)
            notes += json.loads(str(part["about"]))["notes"]
            for key in (key for key in part if key.startswith("arrays/")):
                arrays.setdefault(key.removeprefix("arrays/"), []).extend(part[key])
    tables = {name: _joined(each) for name, each in pieces.items()}
    for name, table in tables.items():
        write_csv(folder / "tables" / f"{name}.csv", table)
    write_arrays(
        folder / "arrays.npz",
        pack_arrays({name: each for name, each in arrays.items() if len(each) == manifest["runs"]}),
    )
    yaml, text = YAML(), io.StringIO()
    yaml.default_flow_style = None
    yaml.dump(config.model_dump(mode="json", exclude_none=True), text)
    write_text(folder / "config.yaml", text.getvalue())
    for spec in config.plots:
        _figures.save(
            folder / "plots" / f"{spec.name}.png", lambda ax, spec=spec: _figures.draw_table(ax, spec, tables)
        )
    manifest = manifest | {
        "complete": True,
        "notes": list(dict.fromkeys(notes)),
        "tables": {name: text_columns(table) for name, table in tables.items()},
    }
    write_text(folder / "report.html", _report.render(folder, config, manifest, tables))
    write_json(folder / MANIFEST, manifest)
    shutil.rmtree(folder / "parts")
    return load(folder)


def _joined(pieces: list[pd.DataFrame]) -> pd.DataFrame:
    """One table, with every case's sweep columns ahead of the results."""
    table = pd.concat(pieces, ignore_index=True)
    leading = list(
        dict.fromkeys(column for piece in pieces for column in piece.columns[: list(piece.columns).index("seed")])
    )
    return table.reindex(columns=[*leading, *(column for column in table.columns if column not in leading)])
