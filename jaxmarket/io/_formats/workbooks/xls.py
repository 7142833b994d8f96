"""Surveying the sheets of an Excel 97-2003 workbook: BIFF records, in a stream of a compound file.

A sheet cannot exceed 65,536 x 256 cells, so its extent needs no check.
"""

import struct
from collections.abc import Iterator

import numpy as np

from .survey import Survey

_LAST_SECTOR = 0xFFFFFFFA  # Higher numbers end a chain, or mark a free sector.
_ENTRY_BYTES = 128
_BOUND_SHEET, _FORMULA, _BOOL_ERR, _BEGIN, _END = 0x0085, 0x0006, 0x0205, 0x0809, 0x000A
_ERRORS = {0x00: "#NULL!", 0x07: "#DIV/0!", 0x0F: "#VALUE!", 0x17: "#REF!", 0x1D: "#NAME?", 0x24: "#NUM!"}
_ERROR_RESULT, _BLANK_RESULT = 2, 3  # The first byte of a formula's result, where its last two are FFFF.
_RECALCULATE = 0b11  # A formula's flags: always, or on loading.
_EMPTY_TEXT = b"\x17\x00"  # The token for "", from which a formula's result may truly be blank.


def _chain(content: bytes, size: int, links: np.ndarray, sector: int) -> bytes:
    """A stream, from its first sector and the table of each sector's next."""
    pieces = []
    while sector <= _LAST_SECTOR and len(pieces) < len(links):  # A damaged table may loop.
        pieces.append(content[sector * size : (sector + 1) * size])
        sector = int(links[sector])
    return b"".join(pieces)


def _workbook_stream(file: bytes) -> bytes:
    size, small_size = (2**power for power in struct.unpack_from("<HH", file, 30))
    directory, _, cutoff, small_links, _, more, more_count = struct.unpack_from("<7I", file, 48)
    content, tables = file[size:], list(struct.unpack_from("<109I", file, 76))
    for _ in range(min(more_count, len(content) // size)):
        *listed, more = struct.unpack_from(f"<{size // 4}I", content, more * size)
        tables += listed
    links = np.frombuffer(b"".join(content[k * size : (k + 1) * size] for k in tables if k <= _LAST_SECTOR), "<u4")
    entries = _chain(content, size, links, directory)
    streams = [
        (
            entries[at : at + 64].decode("utf-16-le", "replace").partition("\0")[0].casefold(),
            entries[at + 116 : at + 124],
        )
        for at in range(0, len(entries), _ENTRY_BYTES)
    ]
    found = next(place for wanted in ("workbook", "book") for name, place in streams if name == wanted)
    start, length = struct.unpack("<II", found)
    if length < cutoff:  # Short streams share the root entry's, in sectors of their own size.
        shared = _chain(content, size, links, struct.unpack("<II", streams[0][1])[0])
        content, size, links = shared, small_size, np.frombuffer(_chain(content, size, links, small_links), "<u4")
    return _chain(content, size, links, start)[:length]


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


def survey_xls(file: bytes) -> list[Survey]:
    """In the order of the sheets."""
    stream = _workbook_stream(file)
    starts = (struct.unpack_from("<I", record)[0] for kind, record in _records(stream, 0) if kind == _BOUND_SHEET)
    return [_survey(stream, start) for start in starts]
