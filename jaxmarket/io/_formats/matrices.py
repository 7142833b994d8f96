"""Formats that store numbers rather than text: Parquet, NumPy's and SciPy's."""

import contextlib
import math
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse as sp

from .._inference.numbers import NESTED
from .._options import FileError
from .grid import Grid, compute
from .sources import MAX_CELLS, Source, check_cells
from .text import plain

_BYTES_PER_NUMBER = 16  # As stored, and again as a float.
_LONGEST_AXIS = MAX_CELLS // 10  # A sparse matrix costs memory for each row and column, even an empty one.
_FAILURES = (
    ValueError,
    OSError,
    EOFError,
    TypeError,
    KeyError,
    OverflowError,
    zipfile.BadZipFile,
    zlib.error,
    pa.ArrowNotImplementedError,
)


@contextlib.contextmanager
def _readable(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except FileError:
        raise
    except _FAILURES as error:
        raise FileError(f"{path} is not a readable {kind} table ({error}). Save it again.") from None


def _array(path: Path, file: Any) -> np.ndarray:
    """One .npy stream, whose header is checked before the rest is read."""
    header = np.lib.format
    read = header.read_array_header_1_0 if header.read_magic(file) == (1, 0) else header.read_array_header_2_0
    shape = read(file)[0] or (1,)
    check_cells(path, shape[0], math.prod(shape[1:]), _BYTES_PER_NUMBER)
    file.seek(0)
    array = header.read_array(file, allow_pickle=False)
    return array.astype(array.dtype.newbyteorder("="), copy=False)  # pandas and Arrow know only this machine's order.


def check_axes(path: Path, shape: Any) -> None:
    if max(shape) > _LONGEST_AXIS:
        raise FileError(
            f"{path} has {shape[0]:,} rows and {shape[-1]:,} columns, over the limit of {_LONGEST_AXIS:,} of either. "
            "Number them without gaps."
        )


def _from_archive(source: Source, file: Any) -> Any:
    with zipfile.ZipFile(file) as archive:
        names, path = [name.removesuffix(".npy") for name in archive.namelist()], source.path
        if {"format", "shape", "data"} <= set(names):
            check_axes(path, _array(path, archive.open("shape.npy")).tolist())
            file.seek(0)
            matrix = sp.load_npz(file)
            if hasattr(matrix, "check_format"):  # Converting would trust the indices, and write where they point.
                matrix.check_format()
            return matrix
        if source.member not in names and (source.member or len(names) > 1):
            raise FileError(f"{path} has the arrays {', '.join(names)}. Choose one, as in {path.name}#{names[0]}.")
        return _array(path, archive.open(f"{source.member or names[0]}.npy"))


def _flat(table: Any) -> Any:
    """With a mark in place of each list or record, which is refused only if its column is read."""
    for place, field in enumerate(table.schema):
        if pa.types.is_nested(field.type):
            table = table.set_column(place, field.name, pa.repeat(NESTED, table.num_rows))
    return table


def _with_booleans_as_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """A table of approvals is one of 0 and 1. Among more columns of numbers, a flag is likelier a remark."""
    kinds = [dtype.kind for dtype in frame.dtypes]
    flags = [
        k for k, kind in enumerate(kinds) if kind in "bO" and pd.api.types.infer_dtype(frame.iloc[:, k]) == "boolean"
    ]
    if len(flags) == len(kinds):
        return frame.astype(float)
    for place in flags if len(flags) >= sum(kind in "iuf" for kind in kinds) else ():
        frame.isetitem(place, frame.iloc[:, place].to_numpy(float, na_value=np.nan))
    return frame


def read_stored(source: Source) -> Any:
    """A Parquet, .npy or .npz file as a DataFrame or a SciPy sparse matrix."""
    with _readable(source.path, source.suffix or source.format), source.open() as file:
        if source.format == "parquet":
            from pyarrow.parquet import ParquetFile

            parquet = ParquetFile(file)
            check_cells(source.path, parquet.metadata.num_rows, parquet.metadata.num_columns, _BYTES_PER_NUMBER)
            return _with_booleans_as_numbers(_flat(parquet.read(use_pandas_metadata=True)).to_pandas())
        matrix = _array(source.path, file) if source.format == "npy" else _from_archive(source, file)
        return matrix if sp.issparse(matrix) else _with_booleans_as_numbers(pd.DataFrame(matrix))


def has_names(axis: Any) -> bool:
    """Whether a pandas axis is anything but the default numbering."""
    if isinstance(axis, pd.RangeIndex):
        return not axis.equals(pd.RangeIndex(len(axis)))
    return any(str(name) != str(k) for k, name in enumerate(axis))


def _text(cell: Any) -> str:
    """Some writers store names as bytes. Bytes that are not UTF-8, as those of a UUID, are written in hexadecimal."""
    try:
        return plain(cell.decode() if isinstance(cell, bytes) else str(cell))
    except UnicodeDecodeError:
        return cell.hex()


def _texts(column: Any) -> Any:
    if column.dtype.kind in "iuf":
        numbers = pa.array(column.astype(float) if column.dtype.kind == "f" else column, from_pandas=True)
        return compute.cast(numbers, pa.large_string()).fill_null("")
    codes, distinct = pd.factorize(column)  # A missing value has the code -1, and so takes the last text.
    return pa.array([*map(_text, distinct), ""], pa.large_string()).take(codes % (len(distinct) + 1))


def frame_grid(path: Path, frame: Any) -> Grid:
    """A DataFrame's cells, below its headings and beside its index if it has them."""
    check_cells(path, *frame.shape)
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels) if has_names(frame.index)]
    headings = [str(level.name or "") for level in levels] + [_text(name) for name in frame.columns]
    headed = has_names(frame.columns) or any(level.name for level in levels)
    columns = [
        pa.chunked_array([pa.array([heading] * headed, pa.large_string()), *pa.chunked_array(_texts(column)).chunks])
        for heading, column in zip(headings, [*levels, *(column for _, column in frame.items())], strict=True)
    ]
    return Grid.of_columns(path, columns, decimal=".") if columns else Grid.of_rows(path, [])
