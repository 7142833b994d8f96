"""The run folder: writing each file atomically, and loading it all back. `docs/run-folders.md` has the format."""

import contextlib
import dataclasses
import functools
import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from ruamel.yaml import YAML

from ..io._numbers import is_number
from ..io._options import FileError, FileName

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
CONFIG = "config.yaml"
# Before 3.1, pandas reads the last digit of a float exactly only when asked to.
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if pd.__version__.startswith(("2.", "3.0.")) else {}


@dataclasses.dataclass(frozen=True)
class Run:
    """A finished run.

    Attributes:
        path: Its folder.
        manifest: The format version, the versions of the software, the seed, and notes on the inputs.
        config: The config with its overrides applied and its defaults filled in.
        tables: Tidy tables by name. "summary" has a row for each market, numbered in the column `run`.
        arrays: `arrays["prices"][k]` belongs to run k. Likewise "utilities" and, if it was kept, "allocation".
    """

    path: Path
    manifest: dict[str, Any]
    config: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    arrays: dict[str, Any]

    @property
    def summary(self) -> pd.DataFrame:
        """`tables["summary"]`."""
        return self.tables["summary"]


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that appears whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    partial.unlink(missing_ok=True)  # One that an interruption left may be a link to a finished file.
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode())


def write_json(path: Path, data: Any) -> None:
    write_text(path, json.dumps(data, indent=2) + "\n")


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would take for a formula or a number gets a leading apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and (re.match(r"\s*[-+=@']|[\t\r]", cell) or is_number(cell)) else cell


def text_columns(table: pd.DataFrame) -> list[Any]:
    return [column for column, dtype in table.dtypes.items() if dtype.kind not in "biuf"]


def write_csv(path: Path, table: pd.DataFrame) -> None:
    table = table.copy()
    for column in text_columns(table):
        table[column] = table[column].map(functools.cache(_inert))
    with atomic(path) as file:
        table.rename(columns=_inert).to_csv(file, index=False, lineterminator="\n")


def _read_csv(path: Path, texts: list[str]) -> pd.DataFrame:
    table = pd.read_csv(path, dtype=dict.fromkeys(texts, str), keep_default_na=False, na_values=[""], **_EXACT_FLOATS)
    for column in texts:
        table[column] = table[column].str.removeprefix("'")
    return table


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with atomic(path) as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)


def pack_arrays(arrays: Mapping[str, list[np.ndarray]]) -> dict[str, np.ndarray]:
    """One stacked array for each name; or, where the runs' shapes differ, one named "name/run" for each run."""
    packed = {}
    for name, each in arrays.items():
        packed |= (
            {name: np.stack(each)}
            if len({x.shape for x in each}) == 1
            else {f"{name}/{k}": x for k, x in enumerate(each)}
        )
    return packed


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
    """Load a run folder written by this or any earlier release."""
    folder = Path(folder)
    if not (manifest := read_manifest(folder))["complete"]:
        raise FileError(f"The run in {folder} is not finished. Run the same command again to resume it.")
    arrays: dict[str, Any] = {}
    with np.load(folder / "arrays.npz", allow_pickle=False) as stored:
        for key in stored.files:
            name, ragged, _ = key.partition("/")
            if ragged:
                arrays.setdefault(name, []).append(stored[key])
            else:
                arrays[name] = stored[key]
    tables = {name: _read_csv(folder / "tables" / f"{name}.csv", texts) for name, texts in manifest["tables"].items()}
    config = YAML(typ="safe", pure=True).load(folder / Path(manifest.get("config", CONFIG)).name)
    return Run(folder, manifest, config, tables, arrays)
