"""Surveying the sheets of an OpenDocument spreadsheet."""

import html
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._inference.numbers import UNCALCULATED, is_error
from .survey import Survey, check_extent

_ROW_OR_CELL = re.compile(rb"<table:(?:covered-)?table-(row|cell)((?:\s[^>]*)?)/?>")
_NOTE_OR_TAG = re.compile(rb"<office:annotation\b.*?</office:annotation>|<[^>]*>", re.DOTALL)


def _filled_cells(sheet: bytes) -> Iterator[tuple[range, range, re.Match[bytes]]]:
    """The rows, the columns and the tag of each. OpenDocument gives no places, but counts repeated rows and cells."""
    rows, column = range(1, 1), 1
    for tag in _ROW_OR_CELL.finditer(sheet):
        count = int(found[1]) if (found := re.search(rb'-repeated="(\d+)"', tag[2])) else 1
        if tag[1] == b"row":
            rows, column = range(rows.stop, rows.stop + count), 1
            continue
        if b"value-type=" in tag[2] or b"table:formula=" in tag[2]:
            yield rows, range(column, column + count), tag
        column += count


def _fault(tag: re.Match[bytes]) -> str | None:
    """An error is stored as 0 or as no value, and shows only in a mark of LibreOffice's or in the cell's text."""
    attributes, is_marked = tag[2], b'value-type="error"' in tag[2]
    if not (is_marked or b"table:formula=" in attributes):
        return None
    is_bare = tag[0].endswith(b"/>")
    inside = b"" if is_bare else tag.string[tag.end() : tag.string.find(b"table-cell>", tag.end())].rpartition(b"<")[0]
    if is_error(shown := _NOTE_OR_TAG.sub(b"", inside).decode().strip()):
        return shown
    if is_marked:
        return "#N/A"
    # A spreadsheet program writes each result as text too, even an empty one.
    has_result = b"<text:p" in inside or re.search(rb'office:(?:\w+-value="|value="(?!0?(?:\.0)?"))', attributes)
    return None if has_result else UNCALCULATED


def survey_ods(path: Path, archive: zipfile.ZipFile) -> dict[str, Survey]:
    surveys = {}
    for sheet in archive.read("content.xml").split(b"<table:table ")[1:]:
        name = html.unescape(found[1].decode()) if (found := re.search(rb'table:name="([^"]*)"', sheet)) else ""
        corners, faulty = [], []
        for rows, columns, tag in _filled_cells(sheet):
            corners += [(rows[0], columns[0]), (rows[-1], columns[-1])]
            if text := _fault(tag):
                faulty.append((rows, columns, text))
        check_extent(path, name, np.array(corners))
        surveys[name] = Survey({(i, j): text for rows, columns, text in faulty for i in rows for j in columns})
    return surveys
