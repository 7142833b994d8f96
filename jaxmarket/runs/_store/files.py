"""Writing a file so that it appears whole or not at all."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd

from . import csv


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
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


def write_bytes(path: Path, contents: bytes) -> None:
    with atomic(path) as file:
        file.write(contents)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_json(path: Path, data: Any) -> None:
    write_text(path, json.dumps(data, indent=2) + "\n")


def write_csv(path: Path, table: pd.DataFrame) -> None:
    rows = csv.rows(table)
    is_ascii = all(bytes(text).isascii() for text in rows)
    with atomic(path) as file:
        file.writelines([csv.header(table.columns, is_ascii), *rows])
