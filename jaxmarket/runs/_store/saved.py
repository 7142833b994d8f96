"""A run's chunks on disk until it ends: which of them are sound, and which markets they leave to be solved."""

import contextlib
import json
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...io._options import FileError
from .archives import write_arrays

DAMAGE = (OSError, ValueError, KeyError, EOFError, NotImplementedError, RuntimeError, zipfile.BadZipFile, zlib.error)


class SavedChunk(NamedTuple):
    """A file with the results of these runs. It says so itself, and of which config, so its name is never trusted."""

    path: Path
    runs: range
    fingerprint: str

    @staticmethod
    def write(folder: Path, runs: range, fingerprint: str, arrays: Mapping[str, np.ndarray]) -> None:
        label = np.frombuffer(json.dumps([runs.start, runs.stop, fingerprint]).encode(), np.uint8)
        write_arrays(folder / f"{runs.stop:010}.npz", {**arrays, "label": label})

    @contextlib.contextmanager
    def opened(self) -> Iterator[Any]:
        """Its arrays by name, each read on use."""
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                if _labelled(self.path, arrays) != self:
                    raise KeyError(self.path)
                yield arrays
        except (FileNotFoundError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise FileError(f"{self.path} changed while it was in use. Give the same command again.") from error


def _labelled(path: Path, arrays: Any) -> SavedChunk:
    start, stop, fingerprint = json.loads(arrays["label"].tobytes())
    return SavedChunk(path, range(start, stop), fingerprint)


def _verified(path: Path) -> SavedChunk | None:
    """None unless every array passes its checksum."""
    with contextlib.suppress(*DAMAGE), path.open("rb") as file:
        arrays: Any = np.lib.npyio.NpzFile(file)
        if arrays.zip.testzip() is None:
            return _labelled(path, arrays)
    return None


def chunk_files(folder: Path) -> list[Path]:
    """In order, since each is named for the run at which it stops."""
    return sorted(folder.glob(f"{'[0-9]' * 10}.npz"))


def sound_chunks(folder: Path, runs: range, fingerprint: str) -> list[SavedChunk]:
    """The folder's undamaged chunks of these runs of this config: in order, and with no run twice."""
    found = (chunk for chunk in map(_verified, chunk_files(folder)) if chunk and chunk.fingerprint == fingerprint)
    kept, reached = [], runs.start
    for chunk in found:
        if reached <= chunk.runs.start and chunk.runs.stop <= runs.stop and chunk.runs.stop == int(chunk.path.stem):
            kept.append(chunk)
            reached = chunk.runs.stop
    return kept


def gaps(chunks: Sequence[SavedChunk], runs: range) -> list[range]:
    """The runs that ordered chunks leave out."""
    starts: Iterable[int] = (runs.start, *(chunk.runs.stop for chunk in chunks))
    stops: Iterable[int] = (*(chunk.runs.start for chunk in chunks), runs.stop)
    return [range(start, stop) for start, stop in zip(starts, stops, strict=True) if start < stop]
