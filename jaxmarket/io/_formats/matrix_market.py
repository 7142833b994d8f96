"""The Matrix Market exchange format. SciPy's parser is not used, since it reads what it can of a damaged line."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from .._options import FileError
from .grid import compute
from .matrices import check_axes
from .sources import check_cells

_BANNER = re.compile(
    r"\s*%%MatrixMarket\s+matrix\s+(coordinate|array)\s+(real|double|pattern|(?:unsigned-)?integer|unsigned)\s+"
    r"(general|symmetric|skew-symmetric|hermitian)\s*",
    re.IGNORECASE,
)
_INDEX = r"\+?\d+"
_VALUE = r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?"  # Fortran writes an exponent with D.
_MIRRORED = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def _unreadable(path: Path, why: str) -> FileError:
    return FileError(f"{path} is not a readable Matrix Market table: {why}.")


def _numbers(path: Path, lines: Any, rows: np.ndarray, fields: dict[str, str]) -> np.ndarray:
    """These rows of the file, each of which must hold just the named fields."""
    chosen, pattern = lines.take(rows), r"\s+".join(fields.values())
    if not (proper := np.asarray(compute.match_substring_regex(chosen, rf"^\s*{pattern}\s*$"))).all():
        row = int(rows[proper.argmin()])
        raise FileError(
            f"{path}, row {row + 1}: cannot read {lines[row].as_py()[:60]!r}. Give {', '.join(fields)} and nothing "
            "else, with decimal points, and with spaces between numbers."
        )
    text = "\n".join(chosen.to_pylist()).lower().replace("d", "e")
    return np.loadtxt(io.StringIO(text), ndmin=2) if text else np.zeros((0, len(fields)))


def _array_places(shape: tuple[int, int], mirror: int) -> tuple[np.ndarray, ...]:
    """The rows and columns of an array's entries. It goes down each column; if mirrored, only below the diagonal."""
    if mirror:
        return np.triu_indices(shape[0], int(mirror < 0))[::-1]
    return np.divmod(np.arange(shape[0] * shape[1]), shape[0])[::-1]


def read_matrix_market(path: Path, text: str) -> Any:
    """As a sparse matrix, in which every entry of an array is stored, even 0."""
    lines = pa.array(text.split("\n"), pa.large_string())
    first = text.lstrip().partition("\n")[0]
    rows = np.flatnonzero(~np.asarray(compute.match_substring_regex(lines, r"^\s*(%|$)")))
    if not (banner := _BANNER.fullmatch(first)) or not rows.size:
        raise _unreadable(path, "give a line such as '%%MatrixMarket matrix coordinate real general', then the size")
    layout, field, symmetry = map(str.lower, banner.groups())
    is_array, mirror = layout == "array", _MIRRORED[symmetry]
    sizes: dict[str, str] = dict.fromkeys(
        ("the number of rows", "of columns", "of entries")[: 3 - is_array], r"\+?\d{1,18}"
    )
    height, width, *declared = map(int, _numbers(path, lines, rows[:1], sizes)[0])
    check_axes(path, (height, width))
    check_cells(path, *((height, width) if is_array else (declared[0], 1)))
    if mirror and height != width:
        raise _unreadable(path, f"it is {symmetry}, but has {height:,} rows and {width:,} columns")
    fields = {} if is_array else {"a row": _INDEX, "a column": _INDEX}
    entries = _numbers(path, lines, rows[1:], fields | ({} if fields and field == "pattern" else {"a value": _VALUE}))
    due = declared[0] if declared else height * (width + mirror) // 2 if mirror else height * width
    if len(entries) != due:
        raise _unreadable(path, f"it should list {due:,} entries but has {len(entries):,}. Check that it is whole")
    if not is_array and (outside := ((entries[:, :2] < 1) | (entries[:, :2] > (height, width))).any(axis=1)).any():
        raise FileError(
            f"{path}, row {rows[1 + outside.argmax()] + 1}: the entry lies outside the {height:,} rows and {width:,} "
            "columns, which are numbered from 1. Correct it."
        )
    down, across = _array_places((height, width), mirror) if is_array else entries[:, :2].astype(np.int64).T - 1
    values = np.ones(due) if entries.shape[1] == 2 else entries[:, -1]
    parts = [(values, down, across)]
    if mirror:
        off = down != across
        parts.append((mirror * values[off], across[off], down[off]))
    if is_array and mirror < 0:
        parts.append((np.zeros(height), np.arange(height), np.arange(height)))
    values, down, across = map(np.concatenate, zip(*parts, strict=True))
    return sp.coo_array((values, (down, across)), (height, width))
