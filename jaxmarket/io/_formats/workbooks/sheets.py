"""From a workbook to the grid of one sheet."""

import dataclasses
import datetime
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._options import FileError
from ..grid import Grid
from ..sources import Source, check_cells
from ..text import plain
from .ods import survey_ods
from .survey import BYTES_PER_CELL, Place, Survey
from .xls import survey_xls
from .xlsx import survey_xlsx


def _surveyor(path: Path, file: IO[bytes]) -> Callable[[int, str], Survey]:
    """The survey of a sheet, by its place and name. Only an xlsx workbook is parsed a sheet at a time."""
    if file.read(2) != b"PK":
        file.seek(0)
        in_order = survey_xls(file)
        return lambda place, _: in_order[place]
    archive = zipfile.ZipFile(file)
    if "content.xml" in archive.namelist():
        by_name = survey_ods(path, archive)
        return lambda _, name: by_name.get(name, Survey())
    return lambda _, name: survey_xlsx(path, archive, name)


def _as_text(cell: Any) -> str:
    """A stored value as a cell."""
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e15:
            return str(int(cell))
        # The exponent keeps a stored number from being read by a text convention, 1.234 as a thousand and more.
        return text if "e" in (text := repr(cell)) or "n" in text else f"{text}e0"
    return cell.isoformat() if isinstance(cell, datetime.date) else plain(str(cell))


def _sheet_grid(path: Path, sheet: Any, marks: dict[Place, str]) -> Grid:
    """The marked cells may lie outside the rectangle that the parser knows."""
    corners = [np.add(corner, 1) for corner in (sheet.start, sheet.end)] if sheet.height else []
    first, last = (extreme([*corners, *marks], axis=0) for extreme in (np.min, np.max))
    height, width = last - first + 1
    check_cells(path, height, width, BYTES_PER_CELL)
    above, before = corners[0] - first if corners else (0, 0)
    rows = [[""] * width for _ in range(height)]
    for row, cells in zip(rows[above:], sheet.to_python(), strict=False):
        row[before : before + len(cells)] = map(_as_text, cells)
    for (row, column), text in marks.items():
        rows[row - first[0]][column - first[1]] = text
    return Grid.of_rows(path, rows, rows=np.arange(height) + first[0], columns=np.arange(width) + first[1])


def _has_numbers(sheet: Any, survey: Survey) -> bool:
    cells = (cell for row in (sheet.iter_rows() if sheet.height else ()) for cell in row)
    return bool(survey.faults or survey.placeholders) or any(type(cell) in (int, float) for cell in cells)


def _candidates(book: Any, names: Sequence[str], survey_of: Callable[[int, str], Survey]) -> list[tuple[Any, Survey]]:
    """The sheets that hold anything. Beside a table, a sheet of notes without a single number is not one of them."""
    surveys = [survey_of(book.sheet_names.index(name), name) for name in names]
    sheets = list(zip((book.get_sheet_by_name(name, load_merged_cells=False) for name in names), surveys, strict=True))
    return [each for each in sheets if _has_numbers(*each)] or [each for each in sheets if each[0].height]


def _chosen_grid(path: Path, book: Any, chosen: str | None, survey_of: Callable[[int, str], Survey]) -> Grid:
    from python_calamine import SheetVisibleEnum

    # Add-ins and macros keep their own data in hidden sheets, so those come after the visible ones.
    hidden = [each.name for each in book.sheets_metadata if each.visible != SheetVisibleEnum.Visible]
    names = [name for name in book.sheet_names if (name == chosen if chosen else name not in hidden)]
    candidates = _candidates(book, names, survey_of)
    if not (chosen or any(_has_numbers(*each) for each in candidates)):
        tables = [each for each in _candidates(book, hidden, survey_of) if _has_numbers(*each)]
        names, candidates, hidden = (hidden, tables, []) if tables else (names, candidates, hidden)
    if len(candidates) > 1 or not names:
        offered = names if len(candidates) > 1 else book.sheet_names
        raise FileError(f"{path} has the sheets {', '.join(offered)}. Choose one, as in {path.name}#{offered[-1]}.")
    if not candidates:
        return Grid.of_rows(path, [])
    sheet, survey = candidates[0]
    left_out = () if chosen else tuple(f"sheet {name!r} (hidden)" for name in hidden)
    return dataclasses.replace(_sheet_grid(path, sheet, survey.marks(path)), left_out=left_out)


def workbook_grid(source: Source, chosen: str | None) -> Grid:
    from python_calamine import CalamineWorkbook

    try:
        with source.open() as surveyed, source.open() as parsed:
            survey_of = _surveyor(source.path, surveyed)
            with CalamineWorkbook.from_filelike(parsed) as book:
                return _chosen_grid(source.path, book, chosen, survey_of)
    except (FileError, MemoryError, Warning):
        raise
    except Exception as error:  # calamine's errors share no narrower base with zipfile's.
        raise FileError(f"{source.path} is not a readable workbook ({error}). Save it again.") from None
