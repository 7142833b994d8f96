"""Tables as CSV text, a whole column at a time. Numbers are written with the fewest digits that read back exactly.

Arrow formats the numbers, but its CSV writer is not used. That writer prints 1.0 as 1, so a column of whole floats
comes back as integers. It leaves "=1+1" a formula, and refuses a column that mixes numbers and text. Cells that are
formatted beforehand avoid those faults, but it then puts each in quotes, numbers included. On a million rows of six
columns, that took 0.64 s of processor time and 57 MB, against 0.54 s and 47 MB here (pyarrow 27). With the faults
left in, it took 0.42 s.
"""

import codecs
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...io._formats.grid import compute
from .escapes import escaped

_CELLS_AT_ONCE = 2**20  # Bounds the memory that the text takes.


def _text(cell: Any) -> str:
    text = escaped(cell) if isinstance(cell, str) else str(cell)
    return '"' + text.replace('"', '""') + '"' if re.search('[,;"\t\r\n]', text) else text


def _floats(numbers: np.ndarray) -> Any:
    """Whole ones end in ".0", or a column of them would be read back as integers. NaN is an empty cell."""
    cells = compute.cast(pa.array(numbers, from_pandas=True), pa.large_string())
    if (numbers == np.trunc(numbers)).any():
        bare = compute.ascii_is_decimal(compute.ascii_ltrim(cells, "-"))
        cells = _joined([cells, compute.if_else(bare, _large(".0"), _large(""))], "")
    return cells


def _cells(column: pd.Series) -> Any:
    kind: str = column.dtype.kind
    values: Any = column.values
    if kind == "f" and not (values[1:] == values[0]).all():
        return _floats(np.asarray(values))
    # Everything else repeats itself, so each distinct value is formatted once.
    codes, distinct = pd.factorize(values)
    if kind in "iu":
        texts = compute.cast(pa.array(distinct), pa.large_string())
    else:
        texts = _floats(np.asarray(distinct)) if kind == "f" else pa.array(map(_text, distinct), pa.large_string())
    return texts.take(pa.array(codes, mask=codes < 0))


def _large(text: str) -> Any:
    return pa.scalar(text, pa.large_string())


def _joined(cells: list[Any], between: str) -> Any:
    return compute.binary_join_element_wise(*cells, _large(between), null_handling="replace")


def header(names: Iterable[Any], is_ascii: bool) -> bytes:
    """Without a byte order mark, Excel reads UTF-8 in the system's code page. Some programs take the mark for text,
    so a table whose cells are all ASCII goes without.
    """
    line = ",".join(map(_text, names)) + "\n"
    return (b"" if is_ascii and line.isascii() else codecs.BOM_UTF8) + line.encode()


def rows(table: pd.DataFrame) -> list[Any]:
    """The table's lines, as buffers of UTF-8."""
    step, buffers = max(_CELLS_AT_ONCE // table.shape[1], 1), []
    for start in range(0, len(table), step):
        *cells, last = (_cells(column) for _, column in table.iloc[start : start + step].items())
        lines = _joined([*cells, _joined([last, _large("\n")], "")], ",")
        _, offsets, text = lines.buffers()
        buffers.append(text[: np.frombuffer(offsets, np.int64)[len(lines)].item()])
    return buffers


def text_columns(table: pd.DataFrame) -> list[Any]:
    return [column for column, dtype in table.dtypes.items() if dtype.kind not in "biuf"]
