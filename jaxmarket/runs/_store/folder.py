"""Loading a run folder. `docs/run-folders.md` has the format."""

import dataclasses
import functools
import hashlib
import json
import re
import zipfile
from collections import UserDict
from collections.abc import Callable, MutableMapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...io._options import FileError, FileName
from . import models
from .escapes import ESCAPING, added_apostrophes

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
CONFIG = "config.yaml"
_MOST_READ_AT_ONCE = 2**24  # Bytes: a fraction of a second. A million markets would take minutes and gigabytes.
# Before 3.1, pandas reads the last digit of a float exactly only when asked to.
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if pd.__version__.startswith(("2.", "3.0.")) else {}


@dataclasses.dataclass(frozen=True)
class Run:
    """The tables, arrays and settings of a finished run, as `run` and `load` return them.

    If the run is over 16 MB, each table or array is read when it is first used.

    Attributes:
        path: The run's folder.
        manifest: The format version, the versions of the software, the seed, and notes on the inputs.
        config: The config with its overrides applied and its defaults filled in.
        tables: Tidy DataFrames by name. "summary" has a row for each market, numbered in the column `run`.
        arrays: Arrays by name, in which entry k belongs to run k. `arrays["prices"][k]` has shape (goods,), "utilities"
            has (traders,), and "allocation", if it was kept, has (traders, goods).

    Examples:
        >>> config = {"market": {"family": "cobb-douglas", "values": [[1, 3]], "budgets": 4}}
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     done = jm.runs.run(config, out=f"{folder}/example")
        >>> done.summary["converged"].tolist()
        [True]
    """

    path: Path
    manifest: dict[str, Any]
    config: dict[str, Any]
    tables: MutableMapping[str, pd.DataFrame]
    arrays: MutableMapping[str, Any]

    @property
    def summary(self) -> pd.DataFrame:
        """The summary is `tables["summary"]`, which has a row for each market."""
        return self.tables["summary"]

    def parameters(self, run: int = 0) -> dict[str, np.ndarray]:
        """Return the arrays of a model that was trained, without rebuilding the model.

        Args:
            run: The run's number, as in the summary's column `run`.

        Returns:
            The arrays by their paths in the model, such as `network.layers.0.weight`.

        Raises:
            ValueError: That run trained no model.
            FileError: The model's file has changed since it was written.
        """
        return self._model_file(run)[0]

    def model(self, run: int = 0, like: Any = None) -> Any:
        """Rebuild a model that was trained, with its trained arrays.

        Args:
            run: The run's number, as in the summary's column `run`.
            like: Any model of the same structure. Without it, the model's class must be registered under the name that
                the config gave it.

        Returns:
            The trained model.

        Raises:
            ValueError: That run trained no model, its class is not registered, or `like` has another structure.
            FileError: The model's file has changed since it was written.
        """
        arrays, recipe = self._model_file(run)
        return models.with_arrays(models.rebuilt(recipe) if like is None else like, arrays)

    def _model_file(self, run: int) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        if (digest := self.manifest.get("files", {}).get(name := models.file_of(run))) is None:
            raise ValueError(f"Run {run} of {self.path} trained no model. The summary's column `run` has the numbers.")
        contents = (self.path / name).read_bytes()
        if hashlib.sha256(contents).hexdigest() != digest:
            raise FileError(f"{self.path / name} has changed since it was written. Load the folder again.")
        return models.unpacked(contents)


class _ReadOnUse(UserDict[str, Any]):
    """The tables or arrays of a large run. Each is read when it is first asked for."""

    def __getitem__(self, name: str) -> Any:
        if callable(self.data[name]):
            self.data[name] = self.data[name]()
        return self.data[name]

    def __repr__(self) -> str:
        return f"<{', '.join(self)}>"


def _later(path: Path, read: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """A reading that is refused if the file has changed by then, so that two runs are never mixed."""
    return functools.partial(_read_unchanged, path.absolute(), _version(path), read, arguments)


def _version(path: Path) -> tuple[int, ...]:
    return (now := path.stat()).st_ino, now.st_size, now.st_mtime_ns


def _read_unchanged(path: Path, version: tuple[int, ...], read: Callable[..., Any], arguments: Any) -> Any:
    contents = read(path, *arguments)
    if _version(path) != version:
        raise FileError(f"{path} has changed since its run was loaded. Load the folder again.")
    return contents


def _read_csv(path: Path, texts: list[str], escaping: int = ESCAPING) -> pd.DataFrame:
    added = re.compile(added_apostrophes(escaping))
    names = [added.sub("", name) for name in pd.read_csv(path, nrows=0)]
    empty: dict[str, Any] = {"keep_default_na": False, "na_values": [""]}
    table = pd.read_csv(path, header=0, names=names, dtype=dict.fromkeys(texts, str), **empty, **_EXACT_FLOATS)
    for column in texts:
        marked = table[column].str.contains("'", regex=False, na=False)
        if marked.any():
            cells = table.loc[marked, column]
            table.loc[marked, column] = cells.map({cell: added.sub("", cell) for cell in cells.unique()})
    return table


def _read_arrays(path: Path, keys: list[str]) -> Any:
    """One stacked array; or a list, where each run has its own."""
    with np.load(path, allow_pickle=False) as stored:
        return [stored[key] for key in keys] if "/" in keys[0] else stored[keys[0]]


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text("utf-8"))
        newer = manifest["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError):
        raise FileError(f"{folder} is not a run folder: it has no readable {MANIFEST}. Check the path.") from None
    if newer:
        raise FileError(
            f"{folder} has format {manifest['format_version']}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade jaxmarket."
        )
    return manifest


def load(folder: FileName) -> Run:
    """Load a run folder written by this or any earlier release.

    Args:
        folder: The folder that `run` or `jaxmarket run` wrote.

    Returns:
        The `Run`, with its tables and arrays.

    Raises:
        FileError: The folder is not a run folder that this release can read; or its run is unfinished, is only one part
            of a run, or was replaced while it was being loaded.

    Examples:
        >>> config = {"market": {"family": "cobb-douglas", "values": [[1, 3]], "budgets": 4}}
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = jm.runs.run(config, out=f"{folder}/example")
        ...     loaded = jm.runs.load(f"{folder}/example")
        >>> loaded.config["market"]["family"], len(loaded.summary)
        ('cobb-douglas', 1)
    """
    folder = Path(folder)
    if "part" in (manifest := read_manifest(folder)):
        number, total = manifest["part"]
        raise FileError(f"{folder} is part {number} of {total} of a run. Join the parts with `jaxmarket merge`.")
    if not manifest["complete"]:
        raise FileError(f"The run in {folder} is not finished. Run the same command again to resume it.")
    keys, archive = dict[str, list[str]](), folder / "arrays.npz"
    with zipfile.ZipFile(archive) as stored:
        size = sum(member.file_size for member in stored.infolist())
        for key in (name.removesuffix(".npy") for name in stored.namelist()):
            keys.setdefault(key.partition("/")[0], []).append(key)
    keys.pop("allow_pickle", None)  # With NumPy 2.0, release 0.1.0 stored that setting as an array.
    paths = {name: folder / "tables" / f"{name}.csv" for name in manifest["tables"]}
    arrays = _ReadOnUse({name: _later(archive, _read_arrays, own) for name, own in keys.items()})
    texts, escaping = manifest["tables"], manifest.get("escaping", 1)
    tables = _ReadOnUse({name: _later(path, _read_csv, texts[name], escaping) for name, path in paths.items()})
    if size + sum(path.stat().st_size for path in paths.values()) <= _MOST_READ_AT_ONCE:
        arrays, tables = dict(arrays), dict(tables)
    from ruamel.yaml import YAML  # Here, since `jaxmarket solve` imports this module and reads no YAML.

    config = YAML(typ="safe", pure=True).load(folder / Path(manifest.get("config", CONFIG)).name)
    if read_manifest(folder) != manifest:
        raise FileError(f"The run in {folder} was replaced while it was being loaded. Load the folder again.")
    return Run(folder, manifest, config, tables, arrays)
