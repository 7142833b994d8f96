"""From cells to numbers, whichever marks they use for decimals and thousands."""

import dataclasses
import functools
import re
import unicodedata
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from .._formats.grid import Grid, compute
from .._options import Options

_EXPONENT = r"(?:[eE][-+]?\d+)?"
_SPACED = r"[1-9]\d{0,2}(?:[ '\u2019]\d{3})+"
_WITH_COMMAS = r"[1-9]\d{0,2}(?:,\d\d|,\d{3})*,\d{3}"  # Indian grouping too.
_WITH_POINTS = r"[1-9]\d{0,2}(?:\.\d{3})+"
_CONVENTIONS = {
    ".": re.compile(rf"[-+]?(?:(?:\d+|{_SPACED}|{_WITH_COMMAS})(?:\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[-+]?(?:(?:(?:\d+|{_SPACED})(?:,\d*)?|,\d+){_EXPONENT}|{_WITH_POINTS}(?:,\d*)?)"),
}
# In every language a spreadsheet's errors start with "#" and hold "/", "!" or "?", but for the few that are listed.
_ERROR = re.compile(
    r"#[\u00a1\u00bf]?[^\W\d][\w.]*(/\w+[!?]?|[!?])|#(n[av]|nb|yok|saknas|getting_data)|#{4,}|err:\d{3}", re.IGNORECASE
)
_MISSING = re.compile(r"[-+]?(nan|inf|infinity)|<?n[/.]?a\.?>?|null|none|[-?.\u2013\u2014]+", re.IGNORECASE)
_CURRENCIES = "$\u20ac\u00a3\u00a5\u20b9"
_SAMPLE_CELLS = 500
# Readers put these in place of what is no value. They look like a spreadsheet's errors, to be refused where those are.
UNCALCULATED, NESTED = "#UNCALCULATED!", "#NESTED!"
_UNREADABLE = {
    UNCALCULATED: "a formula that was never calculated, not {}. Open the workbook in a spreadsheet program, "
    "recalculate it and save it.",
    NESTED: "a list or a record, not {}. Give each of its parts a column, or leave this one out with --drop.",
}


def _bare(cell: str) -> str:
    """Without a spreadsheet's decorations: a currency sign, a typographic minus, or quotes that force text."""
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").removeprefix("=").strip(f"\"' {_CURRENCIES}")


def read_number(cell: str, decimal: str) -> float:
    """NaN if the cell is no number with this decimal mark."""
    digits = (cell := _bare(cell)).removesuffix("%").rstrip()
    if not _CONVENTIONS[decimal].fullmatch(digits):
        return np.nan
    return float(re.sub(rf"[^-+\deE{decimal}]", "", digits).replace(",", ".")) / (1 if digits == cell else 100)


def is_error(cell: str) -> bool:
    """Whether the cell is what a spreadsheet shows for a formula that failed."""
    return bool(_ERROR.fullmatch(cell))


def error_in_place_of(cell: str, wanted: str) -> str:
    if cell in _UNREADABLE:
        return f"the cell holds {_UNREADABLE[cell].format(wanted)}"
    return f"{cell!r} is a spreadsheet's error, not {wanted}. Correct its formula."


@functools.lru_cache(2**14)
def is_number(cell: str) -> bool:
    """Whether the cell is a number by any convention, or a stand-in for one."""
    if cell.replace(".", "", 1).isdecimal():
        return True
    bare = _bare(cell).removesuffix("%").rstrip()
    return any(pattern.fullmatch(bare) for pattern in (*_CONVENTIONS.values(), _MISSING, _ERROR))


def is_text(cell: str) -> bool:
    return bool(cell) and not is_number(cell)


def _cast(texts: Any, decimal: str) -> np.ndarray:
    if decimal == ",":  # On the bytes, which is ten times as fast as replacing within each cell.
        texts = texts.combine_chunks()
        valid, offsets, content = texts.buffers()
        swapped = pa.py_buffer(bytes(content or b"").replace(b",", b"."))
        texts = pa.Array.from_buffers(texts.type, len(texts), [valid, offsets, swapped], offset=texts.offset)
    return np.asarray(compute.cast(texts, pa.float64()))


def _all_at_once(grid: Grid, decimal: str) -> np.ndarray | None:
    """The numbers, if every cell is empty or a number without marks for thousands."""
    texts, scale = grid.texts, 1
    if decimal == "," and grid.holds("."):
        return None
    if not grid.filled.all():
        texts = compute.if_else(compute.equal(texts, ""), None, texts)
    try:
        if re.search(f"[%{_CURRENCIES}]", "".join(texts[:_SAMPLE_CELLS].drop_null().to_pylist())):
            scale = np.where(np.asarray(compute.ends_with(grid.texts, "%")), 100, 1)
            texts = compute.utf8_trim(compute.utf8_rtrim(texts, "%"), f" {_CURRENCIES}")
        numbers = _cast(texts, decimal)
    except pa.ArrowInvalid:
        return None
    return grid.shaped(numbers / scale)


def _one_by_one(grid: Grid, decimal: str) -> np.ndarray:
    """The numbers, NaN where there is none. Python sees only the distinct cells that Arrow's patterns leave open."""
    texts, other = grid.texts, "," if decimal == "." else "."
    simple = np.asarray(compute.match_substring_regex(texts, rf"^-?\d+([{decimal}]\d+)?$"))
    numbers = np.full(len(texts), np.nan)
    numbers[simple] = _cast(texts.filter(simple), decimal)
    rest = ~simple & ~np.asarray(compute.match_substring_regex(texts, rf"^-?\d+[{other}](\d\d?|\d{{4,}})$"))
    if rest.any():
        encoded = texts.filter(rest).combine_chunks().dictionary_encode()
        distinct = np.array([read_number(cell, decimal) for cell in encoded.dictionary.to_pylist()])
        numbers[rest] = distinct[np.asarray(encoded.indices)]
    return grid.shaped(numbers)


def _sample(grid: Grid) -> list[str]:
    return grid.spread(max(_SAMPLE_CELLS // grid.shape[1], 1)).texts[:_SAMPLE_CELLS].to_pylist()


def _proven_mark(sample: list[str]) -> Literal[".", ","] | None:
    """The decimal mark by which more of these cells are numbers, if there is one."""
    point, comma = (sum(np.isnan(read_number(cell, mark)) for cell in sample) for mark in _CONVENTIONS)
    return None if point == comma else "." if point < comma else ","


def _likely_mark(grid: Grid) -> str | None:
    """The decimal mark, if a sample shows it, or if a point needs no evidence: among semicolons it does."""
    sample = _sample(grid)
    if grid.delimiter != ";" and not any("," in cell for cell in sample):
        return "."
    return _proven_mark(sample) or (None if grid.holds(".") else ".")


def with_one_mark(options: Options, *parts: Grid) -> Options:
    """With the decimal mark that parts of one file show: beside a value of 0,5, a budget of 1.500 is 1500."""
    if options.decimal or len(parts) < 2:
        return options
    return dataclasses.replace(options, decimal=_proven_mark([cell for part in parts for cell in _sample(part)]))


def parse(grid: Grid, options: Options) -> np.ndarray:
    """The cells' numbers, NaN where there is none, by the one convention that fits best."""
    fixed = grid.decimal or options.decimal
    if (mark := fixed or _likely_mark(grid)) and (numbers := _all_at_once(grid, mark)) is not None:
        return numbers
    if fixed:
        return _one_by_one(grid, fixed)
    point, comma = (_one_by_one(grid, mark) for mark in _CONVENTIONS)
    if np.isnan(point).sum() != np.isnan(comma).sum():
        return min(point, comma, key=lambda numbers: np.isnan(numbers).sum())
    differ = np.argwhere((point != comma) & ~np.isnan(point + comma))
    if differ.size and grid.delimiter != ",":
        row, column = differ[0]
        readings = f"{point[row, column]:g} or {comma[row, column]:g}"
        raise grid.error(
            row, column, f"{grid.cell(row, column)!r} could be {readings}. Set --decimal to . or , to say which."
        )
    return point


def _refuse_mixed_percentages(grid: Grid, numbers: np.ndarray) -> None:
    """Beside 50%, a bare 0.2 is a fraction, but a bare 20 has most likely lost its sign."""
    if not grid.holds("%"):
        return
    percent = grid.shaped(compute.ends_with(grid.texts, "%"))
    if percent.any() and (bare := np.argwhere(~percent & (numbers > 1))).size:
        cell, other = grid.cell(*bare[0]), grid.cell(*np.argwhere(percent)[0])
        raise grid.error(
            bare[0, 0],
            bare[0, 1],
            f"{cell!r} stands among percentages such as {other!r}. Write % on all of them, or on none.",
        )


def checked(grid: Grid, numbers: np.ndarray, options: Options, what: str) -> np.ndarray:
    """A grid's parsed numbers, shifted, finite and non-negative. The first that is not is reported with its place."""
    _refuse_mixed_percentages(grid, numbers)
    numbers = numbers + options.shift if options.shift else numbers
    if options.empty is not None:
        numbers = np.where(grid.filled, numbers, options.empty)
    if (proper := (numbers >= 0) & (numbers < np.inf)).all():
        return numbers
    row, column = np.unravel_index(np.argmin(proper), proper.shape)
    cell, count = grid.cell(int(row), int(column)), proper.size - proper.sum()
    if not cell:
        message = "the cell is empty. Fill it in, or set --empty 0 if that is what it means."
    elif numbers[row, column] < 0:
        lift = f" Set --shift {options.shift - np.nanmin(numbers):g} or more to lift every value." * (what == "value")
        message = f"the {what} {cell.removesuffix('e0')} is negative, and must be at least 0.{lift}"
    elif is_error(cell):
        message = error_in_place_of(cell, "a finite number")
    else:
        message = f"{cell[:60]!r} is not a finite number. Correct it; or check --header, --names, --decimal and --drop."
    raise grid.error(row, column, message + f" {count - 1:,} more cells are bad too." * int(count > 1))


def to_numbers(grid: Grid, options: Options, what: str) -> np.ndarray:
    return checked(grid, parse(grid, options), options, what)
