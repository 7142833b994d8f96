"""From cells to numbers, whichever marks they use for decimals and thousands."""

import re
import unicodedata
import warnings
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from ._cells import Grid
from ._options import FileWarning, Options

_EXPONENT = r"(?:[eE][-+]?\d+)?"
_SPACED = r"[1-9]\d{0,2}(?:[ '\u2019]\d{3})+"
_WITH_COMMAS = r"[1-9]\d{0,2}(?:,\d\d|,\d{3})*,\d{3}"  # Indian grouping too.
_WITH_POINTS = r"[1-9]\d{0,2}(?:\.\d{3})+"
_CONVENTIONS = {
    ".": re.compile(rf"[-+]?(?:(?:\d+|{_SPACED}|{_WITH_COMMAS})(?:\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[-+]?(?:(?:(?:\d+|{_SPACED})(?:,\d*)?|,\d+){_EXPONENT}|{_WITH_POINTS}(?:,\d*)?)"),
}
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)|#?n/?a|null|#\w+[/!?]\w*!?", re.IGNORECASE)


def _bare(cell: str) -> str:
    """Without a spreadsheet's decorations: a currency sign, a typographic minus, or quotes that force text."""
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").removeprefix("=").strip("\"'$\u20ac\u00a3\u00a5 ")


def is_number(cell: str) -> bool:
    """Whether the cell is a number by any convention, or a spreadsheet's stand-in for one."""
    return any(pattern.fullmatch(_bare(cell)) for pattern in (*_CONVENTIONS.values(), _NOT_FINITE))


def is_text(cell: str) -> bool:
    return bool(cell) and not is_number(cell)


def _read(cell: str, decimal: str) -> float:
    if not _CONVENTIONS[decimal].fullmatch(cell := _bare(cell)):
        return np.nan
    return float(re.sub(rf"[^-+\deE{decimal}]", "", cell).replace(",", "."))


def _by_convention(grid: Grid, options: Options) -> np.ndarray:
    """The cells' numbers, NaN where there is none, by the one convention that fits best."""
    cells = grid.cells
    plain = options.decimal == "." or (options.decimal is None and grid.delimiter != ";")
    if plain and not (np.strings.find(cells, "_") >= 0).any():
        try:
            return cells.astype(float)
        except ValueError:
            pass
    distinct, places = np.unique(cells, return_inverse=True)
    marks = [options.decimal] if options.decimal else list(_CONVENTIONS)
    point, *comma = (
        np.array([_read(cell, mark) for cell in distinct.tolist()])[places.reshape(cells.shape)] for mark in marks
    )
    if not comma or np.isnan(point).sum() != np.isnan(comma[0]).sum():
        return min([point, *comma], key=lambda numbers: np.isnan(numbers).sum())
    differ = np.argwhere((point != comma[0]) & ~np.isnan(point + comma[0]))
    if differ.size and grid.delimiter != ",":
        row, column = differ[0]
        readings = f"{point[row, column]:g} or {comma[0][row, column]:g}"
        raise grid.error(
            row, column, f"{cells[row, column]!r} could be {readings}. Set --decimal to . or , to say which."
        )
    return point


def to_numbers(grid: Grid, options: Options, what: str) -> np.ndarray:
    """The cells as finite, non-negative numbers. The first cell that is not is reported with its place."""
    numbers, empty = _by_convention(grid, options) + options.shift, grid.cells == ""
    if options.empty is not None:
        numbers[empty] = options.empty
    if (bad := np.argwhere(~((numbers >= 0) & (numbers < np.inf)))).size:
        row, column = bad[0]
        cell, others = str(grid.cells[row, column]), f" {len(bad) - 1:,} more cells are bad too." * (len(bad) > 1)
        if not cell:
            raise grid.error(
                row, column, f"the cell is empty. Fill it in, or set --empty 0 if that is what it means.{others}"
            )
        if numbers[row, column] < 0:
            lift = f" Set --shift {options.shift - np.nanmin(numbers):g} or more to lift every value." * (
                what == "value"
            )
            raise grid.error(
                row, column, f"the {what} {cell.removesuffix('e0')} is negative, and must be at least 0.{lift}{others}"
            )
        raise grid.error(
            row,
            column,
            f"{cell[:60]!r} is not a finite number. Correct it; or check --header, --names and --decimal.{others}",
        )
    return numbers


def to_names(grid: Grid, kind: str) -> list[Hashable]:
    """The cells of one row or column as names. Plain whole numbers become integers."""
    if (blank := np.argwhere(grid.cells == "")).size:
        raise grid.error(
            blank[0, 0],
            blank[0, 1],
            f"the {kind} has no name. Give it one; if the row has too many cells, check --delimiter.",
        )
    return [int(cell) if re.fullmatch(r"0|-?[1-9]\d{0,17}", cell) else cell for cell in grid.cells.ravel().tolist()]


def warn_of_near_twins(grid: Grid, names: Iterable[Hashable], kind: str) -> None:
    """Names that repeat from row to row may have been typed in two ways."""
    first = {}
    for name in names:
        if (twin := first.setdefault(unicodedata.normalize("NFKC", str(name)).casefold().rstrip("."), name)) != name:
            message = (
                f"{grid.path} has the {kind}s {twin!r} and {name!r}, which are taken to differ. "
                "If they are one, spell them alike."
            )
            warnings.warn(message, FileWarning, stacklevel=2)
            return


def spelled_like(names: Sequence[Hashable], known: Sequence[Hashable]) -> list[Hashable]:
    """The names, each in the letter case that it has in `known` where that is the only difference."""
    exact, folded = set(known), {}
    for name in known:
        folded.setdefault(str(name).casefold(), []).append(name)
    return [
        matches[0] if name not in exact and len(matches := folded.get(str(name).casefold(), [])) == 1 else name
        for name in names
    ]
