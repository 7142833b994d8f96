"""Surveying the sheets of an Excel 97-2003 workbook: BIFF records, in a stream of a compound file.

A sheet cannot exceed 65,536 x 256 cells, so its extent needs no check.
"""

import struct
from collections.abc import Iterator
from typing import IO

import olefile

from .survey import Survey

_BOUND_SHEET, _FORMULA, _BOOL_ERR, _BEGIN, _END = 0x0085, 0x0006, 0x0205, 0x0809, 0x000A
_ERRORS = {0x00: "#NULL!", 0x07: "#DIV/0!", 0x0F: "#VALUE!", 0x17: "#REF!", 0x1D: "#NAME?", 0x24: "#NUM!"}
_ERROR_RESULT, _BLANK_RESULT = 2, 3  # The first byte of a formula's result, where its last two are FFFF.
_RECALCULATE = 0b11  # A formula's flags: always, or on loading.
_EMPTY_TEXT = b"\x17\x00"  # The token for "", from which a formula's result may truly be blank.


def _workbook_stream(file: IO[bytes]) -> bytes:
    with olefile.OleFileIO(file) as container:
        for name in ("Workbook", "Book"):  # Excel 95 and earlier use the second name.
            if container.exists(name):
                return container.openstream(name).read()
    raise ValueError("it has a password, or holds no sheets")


def _records(stream: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """Those of the part that begins here. A chart within it begins and ends too."""
    depth = 0
    while at + 4 <= len(stream):
        kind, length = struct.unpack_from("<HH", stream, at)
        depth += (kind == _BEGIN) - (kind == _END)
        if not depth:
            return
        yield kind, stream[at + 4 : at + 4 + length]
        at += 4 + length


def _is_placeholder(formula: bytes, special: int | None) -> bool:
    """Programs that cannot calculate write a blank result; or 0, with a request to recalculate."""
    if special == _BLANK_RESULT:
        return _EMPTY_TEXT not in formula[22:]
    return not any(formula[6:14]) and bool(formula[14] & _RECALCULATE)


def _survey(stream: bytes, start: int) -> Survey:
    survey = Survey()
    for kind, record in _records(stream, start):
        if kind not in (_FORMULA, _BOOL_ERR):
            continue
        row, column = struct.unpack_from("<HH", record)
        place, result = (row + 1, column + 1), record[6:14]
        special = result[0] if result[6:] == b"\xff\xff" else None
        if kind == _BOOL_ERR:
            survey.faults |= {place: _ERRORS.get(result[0], "#N/A")} if result[1] else {}
        elif special == _ERROR_RESULT:
            survey.faults[place] = _ERRORS.get(result[2], "#N/A")
        elif _is_placeholder(record, special):
            survey.placeholders.append(place)
        else:
            survey.calculated = True
    # Excel leaves the flags set on true results, so beside any of those a placeholder is no cause for doubt.
    return Survey(survey.faults) if survey.calculated else survey


def survey_xls(file: IO[bytes]) -> list[Survey]:
    """In the order of the sheets."""
    stream = _workbook_stream(file)
    starts = (struct.unpack_from("<I", record)[0] for kind, record in _records(stream, 0) if kind == _BOUND_SHEET)
    return [_survey(stream, start) for start in starts]
