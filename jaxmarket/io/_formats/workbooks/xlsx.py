"""Surveying a sheet of an Office Open XML workbook."""

import posixpath
import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..._inference.numbers import UNCALCULATED
from .survey import Survey, address, check_extent

_ROW_OR_CELL = re.compile(rb"<((?:\w+:)?(row|c))(?=[\s/>])([^>]*)>")
_ADDRESS = re.compile(rb'\sr\s*=\s*"([A-Za-z]*)(\d+)"')
_UNADDRESSED_CELL = re.compile(rb'<(?:\w+:)?c(?=[\s/>])(?![^>]*\sr="[A-Z])')
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')
_ERROR_OR_FORMULA = re.compile(
    rb'<(?:\w+:)?c\s(?=[^>]*\bt="e"|[^>]*>\s*<(?:\w+:)?f\b)([^>]*?\br="([A-Z]+)(\d+)"[^>]*)(?<!/)>(.*?)</(?:\w+:)?c>',
    re.DOTALL,
)
_FORMULA = re.compile(rb"<(?:\w+:)?f\b")
_RESULT = re.compile(rb"<(?:\w+:)?(?:v|is)\b[^>]*>([^<]*)")
# Programs that write formulas without calculating them set this, and a spreadsheet program clears it as it saves.
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))


def _member(archive: zipfile.ZipFile, name: str) -> str:
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    sheet = next(each for each in sheets if each.get("name") == name)
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    target = next(each.get("Target", "") for each in links if each.get("Id") == link)
    return posixpath.normpath(posixpath.join("xl", target)).lstrip("/")


def _with_addresses(content: bytes) -> bytes:
    """Give every cell its address. The format makes it optional: a row or cell without one follows the one before."""
    row = column = 0

    def addressed(tag: re.Match[bytes]) -> bytes:
        nonlocal row, column
        given = _ADDRESS.search(tag[3])
        if tag[2] == b"row":
            row, column = int(given[2]) if given else row + 1, 0
            return tag[0]
        column = _column_number(given[1].upper()) if given else column + 1
        place = address(int(given[2]) if given else row, column)
        return b'<%s r="%s"%s>' % (tag[1], place.encode(), _ADDRESS.sub(b"", tag[3]))

    return _ROW_OR_CELL.sub(addressed, content) if _UNADDRESSED_CELL.search(content) else content


def survey_xlsx(path: Path, archive: zipfile.ZipFile, name: str) -> Survey:
    # XML allows either quotation mark around an attribute, and the survey reads no text that has one.
    content, survey = _with_addresses(archive.read(_member(archive, name)).replace(b"'", b'"')), Survey()
    cells = _FILLED_CELL.findall(content)
    number = {letters: _column_number(letters) for letters in {letters for letters, _ in cells}}
    check_extent(path, name, np.array([(int(row), number[letters]) for letters, row in cells]))
    if b't="e"' not in content and not _FORMULA.search(content):
        return survey
    is_stale = bool(_RECALCULATE.search(archive.read("xl/workbook.xml")) or _RECALCULATE.search(content))
    for attributes, letters, row, inside in _ERROR_OR_FORMULA.findall(content):
        place, result = (int(row), _column_number(letters)), _RESULT.search(inside)
        if b't="e"' in attributes:
            survey.faults[place] = result[1].decode() if result and result[1] else "#N/A"
        elif not result or not (result[1].strip() or re.search(rb't="(?:str|inlineStr)"', attributes)):
            survey.faults[place] = UNCALCULATED
        elif is_stale and result[1] in (b"0", b"0.0"):
            survey.placeholders.append(place)
        else:
            survey.calculated = True
    return survey
