"""Writing .npz files, with arrays that need never be whole in memory."""

import contextlib
import itertools
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from .files import atomic

_SAMPLE_BYTES = 2**14
_QUICKEST = 1  # zlib's level. It does about as well as any other on runs of zeros.


@contextlib.contextmanager
def new_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    with atomic(path) as file, zipfile.ZipFile(file, "w", compresslevel=_QUICKEST) as archive:
        yield archive


def add_array(archive: zipfile.ZipFile, name: str, shape: tuple[int, ...], blocks: Iterable[np.ndarray]) -> None:
    """An array of this shape, from its consecutive blocks of rows."""
    contents = (np.ascontiguousarray(block).reshape(-1) for block in blocks)
    first = next(contents)
    # The digits of prices hardly compress, and trying is slower than solving. Mostly empty allocations do.
    sample = first.view(np.uint8)[:_SAMPLE_BYTES]
    shrinks = len(zlib.compress(sample.data, _QUICKEST)) < sample.size / 2
    archive.compression = zipfile.ZIP_DEFLATED if shrinks else zipfile.ZIP_STORED
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        np.lib.format.write_array_header_1_0(member, {"descr": first.dtype.str, "fortran_order": False, "shape": shape})
        for block in itertools.chain([first], contents):
            member.write(block.astype(first.dtype, casting="equiv", copy=False).view(np.uint8).data)


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    with new_archive(path) as archive:
        for name, array in arrays.items():
            add_array(archive, name, array.shape, [array])


def stored_shape(archive: zipfile.ZipFile, name: str) -> tuple[int, ...]:
    """Of an array that `add_array` wrote. Only its header is read."""
    with archive.open(f"{name}.npy") as member:
        np.lib.format.read_magic(member)
        return np.lib.format.read_array_header_1_0(member)[0]
