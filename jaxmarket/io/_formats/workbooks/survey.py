"""What must be known of a sheet besides its values: how far it reaches, and which cells hold no true value."""

import dataclasses
import warnings
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ..._inference.numbers import UNCALCULATED
from ..._options import FileError, FileWarning
from ..sources import check_cells

Place: TypeAlias = tuple[int, int]
"""A cell's row and column, each from 1."""

BYTES_PER_CELL = 150  # The parser's own cell, a Python number and its text.
_SMALL_SHEET = 1_000_000  # Cells. Up to here a sheet is cheap to lay out, however empty.
_MOST_EMPTINESS = 20  # A sheet whose rectangle is this many times its used rows and columns has a stray cell.


@dataclasses.dataclass
class Survey:
    """Of one sheet.

    Attributes:
        faults: The text for each cell that holds an error, or a formula with no result.
        placeholders: Formulas whose result is what a program that cannot calculate would have written.
        calculated: Whether any other formula has a result.
    """

    faults: dict[Place, str] = dataclasses.field(default_factory=dict)
    placeholders: list[Place] = dataclasses.field(default_factory=list)
    calculated: bool = False

    def marks(self, path: Path) -> dict[Place, str]:
        """The text to put in place of the parser's. Beside true results, a placeholder may be a true result too."""
        if not self.calculated:
            return self.faults | dict.fromkeys(self.placeholders, UNCALCULATED)
        if self.placeholders:
            warnings.warn(
                f"{path} asks to be recalculated, and has formulas that are read as 0, such as that of cell "
                f"{address(*self.placeholders[0])}. If that is wrong, open it in a spreadsheet program and save it.",
                FileWarning,
                stacklevel=2,
            )
        return self.faults


def _column_letters(number: int) -> str:
    return _column_letters((number - 1) // 26) + chr(ord("A") + (number - 1) % 26) if number else ""


def address(row: int, column: int) -> str:
    return f"{_column_letters(column)}{row}"


def check_extent(path: Path, sheet: str, places: np.ndarray) -> None:
    """The parser lays out the whole rectangle around the (row, column) places of the filled cells, so look first."""
    if not places.size:
        return
    height, width = (np.ptp(places, axis=0) + 1).tolist()
    used = np.unique(places[:, 0]).size * np.unique(places[:, 1]).size
    if height * width > max(_SMALL_SHEET, _MOST_EMPTINESS * used):
        row, column = places[np.abs(places - np.median(places, axis=0)).sum(axis=1).argmax()].tolist()
        raise FileError(
            f"{path}, row {row}, column {column}: cell {address(row, column)} of sheet {sheet!r} lies far from the "
            f"table, and stretches it to {height * width:,} cells. Delete it, or choose another --sheet."
        )
    check_cells(path, height, width, BYTES_PER_CELL)
