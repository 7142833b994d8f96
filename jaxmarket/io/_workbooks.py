"""From a workbook to the grid of one sheet."""

import datetime
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ._grid import Grid
from ._options import FileError
from ._sources import Source, check_cells
from ._text import plain

_BYTES_PER_CELL = 150  # The parser's own cell, a Python number and its text.
_SMALL_SHEET = 1_000_000  # Cells. Up to here a sheet is cheap to lay out, however empty.
_MOST_EMPTINESS = 20  # A sheet whose rectangle is this many times its used rows and columns has a stray cell.
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')
_ERROR_CELL = re.compile(rb'<(?:\w+:)?c\s(?=[^>]*\bt="e")[^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>.*?v>(#[^<]*)<', re.S)


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))


def _column_letters(number: int) -> str:
    return _column_letters((number - 1) // 26) + chr(ord("A") + (number - 1) % 26) if number else ""


def _check_extent(source: Source, sheet: str, places: np.ndarray) -> None:
    """The parser lays out the whole rectangle around the (row, column) places of the filled cells, so look first."""
    if not places.size:
        return
    height, width = (np.ptp(places, axis=0) + 1).tolist()
    used = np.unique(places[:, 0]).size * np.unique(places[:, 1]).size
    if height * width > max(_SMALL_SHEET, _MOST_EMPTINESS * used):
        row, column = places[np.abs(places - np.median(places, axis=0)).sum(axis=1).argmax()].tolist()
        raise FileError(
            f"{source.path}, row {row}, column {column}: cell {_column_letters(column)}{row} of sheet {sheet!r} lies "
            f"far from the table, and stretches it to {height * width:,} cells. Delete it, or choose another --sheet."
        )
    check_cells(source.path, height, width, _BYTES_PER_CELL)


def _excel_sheets(archive: zipfile.ZipFile) -> Iterator[tuple[str, str]]:
    """Each sheet's name, and the member that holds it."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        yield sheet.get("name", ""), posixpath.normpath(posixpath.join("xl", targets[link])).lstrip("/")


def _opendocument_places(sheet: bytes) -> np.ndarray:
    """OpenDocument gives no places, but counts repeated rows and cells."""

    def repeats(tag: bytes) -> int:
        return int(found[1]) if (found := re.search(rb'-repeated="(\d+)"', tag)) else 1

    places, row, column, height = [], 1, 1, 0
    for kind, tag in re.findall(rb"<table:(?:covered-)?table-(row|cell)((?:\s[^>]*)?)/?>", sheet):
        if kind == b"row":
            row, column, height = row + height, 1, repeats(tag)
            continue
        if b"value-type=" in tag:
            places += [(row, column), (row + height - 1, column + repeats(tag) - 1)]
        column += repeats(tag)
    return np.array(places)


def _inspect(source: Source, chosen: str | None) -> dict[str, dict[tuple[int, int], str]]:
    """Check the sheets' sizes, and return their error cells, which the parser would pass off as empty."""
    errors = {}
    with source.open() as file:
        if not zipfile.is_zipfile(file):  # An .xls sheet cannot exceed 65,536 x 256.
            return errors
        archive = zipfile.ZipFile(file)
        if "content.xml" in archive.namelist():  # All of its sheets are parsed, whichever is chosen.
            for sheet in archive.read("content.xml").split(b"<table:table ")[1:]:
                name = re.search(rb'table:name="([^"]*)"', sheet)
                _check_extent(source, name[1].decode() if name else "", _opendocument_places(sheet))
            return errors
        for name, member in (each for each in _excel_sheets(archive) if chosen in (None, each[0])):
            cells = _FILLED_CELL.findall(content := archive.read(member))
            number = {letters: _column_number(letters) for letters in {letters for letters, _ in cells}}
            _check_extent(source, name, np.array([(int(row), number[letters]) for letters, row in cells]))
            found = _ERROR_CELL.findall(content) if b't="e"' in content else []
            errors[name] = {(int(row), _column_number(letters)): text.decode() for letters, row, text in found}
    return errors


def as_text(cell: Any) -> str:
    """A stored value as a cell."""
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e15:
            return str(int(cell))
        # The exponent keeps a stored number from being read by a text convention, 1.234 as a thousand and more.
        return text if "e" in (text := repr(cell)) or "n" in text else f"{text}e0"
    return cell.isoformat() if isinstance(cell, datetime.date) else plain(str(cell))


def _sheet_grid(source: Source, sheet: Any, errors: dict[tuple[int, int], str]) -> Grid:
    check_cells(source.path, sheet.height, sheet.width, _BYTES_PER_CELL)
    top, left = sheet.start
    rows = [[as_text(cell) for cell in row] for row in sheet.to_python()]
    for (row, column), text in errors.items():
        rows[row - 1 - top][column - 1 - left] = text
    places = {"rows": np.arange(len(rows)) + top + 1, "columns": np.arange(len(rows[0])) + left + 1}
    return Grid.of_rows(source.path, rows, **places)


def workbook_grid(source: Source, chosen: str | None) -> Grid:
    from python_calamine import CalamineWorkbook

    path = source.path
    try:
        errors = _inspect(source, chosen)
        with source.open() as file, CalamineWorkbook.from_filelike(file) as book:
            names = book.sheet_names
            sheets = [book.get_sheet_by_name(name) for name in names if chosen in (None, name)]
            filled = [sheet for sheet in sheets if sheet.height]
            # A sheet of notes, without a single number, is not a candidate.
            filled = [
                sheet
                for sheet in filled
                if any(type(cell) in (int, float) for row in sheet.iter_rows() for cell in row)
            ] or filled
            if len(filled) > 1 or not sheets:
                raise FileError(f"{path} has the sheets {', '.join(names)}. Choose one, as in {path.name}#{names[-1]}.")
            return _sheet_grid(source, filled[0], errors.get(filled[0].name, {})) if filled else Grid.of_rows(path, [])
    except (FileError, MemoryError):
        raise
    except Exception as error:  # calamine's errors share no narrower base with zipfile's.
        raise FileError(f"{path} is not a readable workbook ({error}). Save it again.") from None
