"""A table's cells as text. Every layout is recognised on a grid, whichever format it came from."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute

from .._options import FileError
from .sources import check_cells

compute: Any = pyarrow.compute  # Its functions are made as it is imported, so a type checker cannot see them.
_SLICED_FROM = 1000  # Rows. From here on, slicing a column out of the store is cheaper than copying it.


@dataclasses.dataclass(frozen=True)
class Grid:
    """A view of trimmed cells, which stay in one Arrow array so that millions of them cost no Python objects.

    Attributes:
        path: The file.
        store: The cells. That of row i and column j is at `down[i] + across[j]`.
        down: An offset for each row.
        across: An offset for each column.
        rows: The place that each row has in the file: a number from 1, or a key.
        columns: Likewise for each column.
        delimiter: The character between cells, in a text file.
        decimal: The decimal mark, where the format fixes it.
        transposed: Whether these rows are the file's columns.
        left_out: What was cut from around the table, in words.
    """

    path: Path
    store: Any
    down: np.ndarray
    across: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    delimiter: str | None = None
    decimal: str | None = None
    transposed: bool = False
    left_out: tuple[str, ...] = ()

    @staticmethod
    def of_columns(path: Path, columns: Sequence[Any], **details: Any) -> "Grid":
        """From chunked Arrow arrays of large strings, all of one length."""
        store = _trimmed(pa.concat_arrays([chunk for column in columns for chunk in column.chunks]))
        down, across = np.arange(len(columns[0])), np.arange(len(columns))
        return Grid(path, store, down, across * down.size, down + 1, across + 1, **details)

    @staticmethod
    def of_rows(path: Path, rows: Sequence[Sequence[str]], /, **details: Any) -> "Grid":
        """From rows of text, the short ones filled up with empty cells."""
        width = max(map(len, rows), default=0)
        check_cells(path, len(rows), width)
        padded = (row if len(row) == width else [*row, *[""] * (width - len(row))] for row in rows)
        store = _trimmed(pa.array(list(itertools.chain.from_iterable(padded)), pa.large_string()))
        down, across = np.arange(len(rows)), np.arange(width)
        return dataclasses.replace(Grid(path, store, down * width, across, down + 1, across + 1), **details)

    @property
    def shape(self) -> tuple[int, int]:
        return self.down.size, self.across.size

    def part(self, rows: Any = slice(None), columns: Any = slice(None)) -> "Grid":
        return dataclasses.replace(
            self, down=self.down[rows], across=self.across[columns], rows=self.rows[rows], columns=self.columns[columns]
        )

    def flipped(self) -> "Grid":
        swapped = {"down": self.across, "across": self.down, "rows": self.columns, "columns": self.rows}
        return dataclasses.replace(self, transposed=not self.transposed, **swapped)

    def spread(self, count: int) -> "Grid":
        """At most this many rows, evenly spaced from the first to the last."""
        return self if self.down.size <= count else self.part(np.linspace(0, self.down.size - 1, count).astype(int))

    @functools.cached_property
    def texts(self) -> Any:
        """The cells as a chunked Arrow array, one column after another."""
        if self.down.size >= _SLICED_FROM and self._is_one_run:
            starts = (self.across + self.down[0]).tolist()
            return pa.chunked_array([self.store.slice(start, self.down.size) for start in starts], self.store.type)
        return pa.chunked_array([self.store.take((self.across[:, None] + self.down).ravel())])

    @property
    def _is_one_run(self) -> bool:
        return self.down[-1] - self.down[0] == self.down.size - 1 and bool((self.down[1:] > self.down[:-1]).all())

    def shaped(self, each: Any) -> np.ndarray:
        """A result for each of `texts`, as a matrix."""
        return np.asarray(each).reshape(self.shape[::-1]).T

    @functools.cached_property
    def cells(self) -> np.ndarray:
        """The cells as Python strings: for samples, and other small parts."""
        return self.shaped(np.array(self.texts.to_pylist(), object))

    @functools.cached_property
    def filled(self) -> np.ndarray:
        return self.shaped(compute.binary_length(self.texts)) > 0

    def holds(self, character: str) -> bool:
        """Whether any cell has this ASCII character. The store's bytes are searched first, which is far quicker."""
        stored = re.search(re.escape(character.encode()), memoryview(self.store.buffers()[2] or b""))
        return bool(stored and compute.any(compute.match_substring(self.texts, character)).as_py())

    def cell(self, row: int, column: int) -> str:
        return self.store[int(self.down[row] + self.across[column])].as_py()

    def row(self, row: int) -> list[str]:
        return self.part([row]).texts.to_pylist()

    @property
    def axes(self) -> tuple[str, str]:
        """What this grid's rows and columns are in the file."""
        return ("column", "row") if self.transposed else ("row", "column")

    def error(self, row: Any, column: Any, message: str) -> FileError:
        place = (self.rows[row], self.columns[column])[:: -1 if self.transposed else 1]
        return FileError(f"{self.path}, row {place[0]}, column {place[1]}: {message}")


def _trimmed(store: Any) -> Any:
    spaced = np.frombuffer(store.buffers()[2] or b"", np.uint8).min(initial=255) <= ord(" ")
    return compute.ascii_trim_whitespace(store) if spaced else store
