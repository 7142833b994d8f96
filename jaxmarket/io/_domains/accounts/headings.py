"""Which cells of a table of accounts are headings, labels and notes, and so are not amounts."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..._formats.cells import without_blanks, without_rows
from ..._formats.grid import Grid
from ..._inference.columns import counts_up
from ..._inference.numbers import is_error, is_text

DASHES = ("-", "\u2013", "\u2014", ".", "..")  # What statistical offices print for nothing.
_SAMPLE_ROWS = 200
_LONGEST_PREAMBLE = 50  # Rows.
_LONG_COUNT = 5  # Amounts do not go 1, 2, 3, ... for this long.


def numbers_the_lines(cells: Sequence[str], fewest: int) -> bool:
    numbers = [cell for cell in cells if cell and not is_text(cell)]
    return all(map(str.isdecimal, numbers)) and counts_up(np.array(numbers, float), fewest) and int(numbers[0]) == 1


def _lists_codes(grid: Grid, row: int) -> bool:
    """Whether the numbers in a row are the codes with which the rows below it begin, in the same order."""
    first, *cells = grid.row(row)
    own, below = (
        [cell for cell in line if cell and not is_text(cell)]
        for line in (cells, grid.part(slice(row + 1, None), [0]).texts.to_pylist())
    )
    count = min(len(own), len(below))
    return (not first or is_text(first)) and count > 1 and own[:count] == below[:count]


def _is_headings(grid: Grid, row: int) -> bool:
    """Whether a row has no amounts, but describes or numbers the columns."""
    first, *cells = grid.row(row)
    filled = [cell for cell in cells if cell and cell not in DASHES]
    described = bool(filled or not first) and all(map(is_text, filled))
    return described or numbers_the_lines(cells, _LONG_COUNT if first else 3) or _lists_codes(grid, row)


def _preamble_height(grid: Grid) -> int:
    """How many rows stand above the headings and give a key and its value, such as "Period, 2021".

    The fullest row of headings names the columns. Such a line is narrower than that row and begins with its key,
    whereas a heading that spans columns leaves the corner empty, or stands among other headings.
    """
    widths = grid.part(slice(_LONGEST_PREAMBLE), slice(1, None)).filled.sum(axis=1)
    headed = np.array([_is_headings(grid, row) for row in range(len(widths))])
    fullest = int((widths * headed).argmax())
    if 2 * widths[fullest] < widths.max() or widths[:fullest].max(initial=0) >= widths[fullest]:
        return 0
    keyed = grid.filled[:fullest, 0] & (widths[:fullest] <= 1)
    coded = ~grid.filled[:fullest, 0] & (widths[:fullest] > 2)
    return int(np.flatnonzero(keyed | ~(headed[:fullest] | coded)).max(initial=-1)) + 1


def _is_footnote(cells: Sequence[str], headings: set[str]) -> bool:
    """Whether a row below the table is a key and a value in words, such as "Source, Statistical office"."""
    key, *values = [cell for cell in cells if cell] or [""]
    worded = all(is_text(cell) and not is_error(cell) and sum(map(str.isalpha, cell)) > 2 for cell in values)
    return len(values) <= 1 and worded and key not in headings


def without_notes(grid: Grid) -> Grid:
    """Cut off the lines of key and value that statistical portals write above and below a table."""
    if min(grid.shape) < 3:
        return grid
    grid = without_rows(grid, range(_preamble_height(grid)), "a title")
    headings = set(grid.part(slice(header_height(grid))).texts.to_pylist())
    upwards = range(grid.shape[0] - 1, 0, -1)
    notes = list(itertools.takewhile(lambda row: _is_footnote(grid.row(row), headings), upwards))
    return without_blanks(without_rows(grid, notes[::-1], "notes"))


def header_height(grid: Grid) -> int:
    """Below the first row, the header goes on while a row has no amounts: it describes or numbers the columns."""
    return next((row for row in range(1, grid.shape[0]) if not _is_headings(grid, row)), grid.shape[0])


def label_columns(grid: Grid, height: int) -> tuple[list[int], list[int]]:
    """The columns of labels, which stand before the longest run of amounts; and those of remarks after it."""
    headings = {cell for row in range(height) for cell in grid.row(row) if cell}
    columns = grid.part(slice(height, height + _SAMPLE_ROWS)).cells.T.tolist()
    names = {cell for cells in columns for cell in cells if is_text(cell)} | set(columns[0])
    places = [0]
    for place, cells in list(enumerate(columns))[1:]:
        filled = [cell for cell in cells if cell]
        worded = 2 * sum(map(is_text, filled)) > len(filled)
        coded = place == places[-1] + 1 and 2 * len(headings.intersection(filled)) > len(cells)
        is_account = any(grid.cell(row, place) in names - {""} for row in range(height))
        if not is_account and (worded or coded or numbers_the_lines(cells, _LONG_COUNT)):
            places.append(place)
    last = places[int(np.argmax(np.diff([*places, len(columns)])))]
    return list(range(last + 1)), [place for place in places if place > last]
