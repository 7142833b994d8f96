"""Tables of values or endowments, and lists of budgets or supplies."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ._cells import Grid, has_names, read_grid, read_typed
from ._columns import END, GOOD, START, TRADER, VALUE, find_columns, heading, take_columns
from ._numbers import is_text, spelled_like, to_names, to_numbers, warn_of_near_twins
from ._options import FileError, FileName, Options

_LONG = (TRADER, GOOD, VALUE)
_CORNERS = ("", "id", "name", "index", "unnamed 0", *TRADER, *GOOD, *(f"{word}s" for word in TRADER))
_TOTALS = ("total", "sum", "grand total")
_SPARSE_FROM = 1_000_000


def _whole_numbers(cells: np.ndarray) -> np.ndarray | None:
    return cells.astype(np.int64) if (np.strings.isdecimal(cells) & (np.strings.str_len(cells) < 19)).all() else None


def _looks_like_ids(cells: np.ndarray) -> bool:
    """Counting up by one, or rising for too long to be chance."""
    if (ids := _whole_numbers(cells)) is None or ids.size < 3:
        return False
    return bool((np.diff(ids) == 1).all() or (ids.size >= 8 and (np.diff(ids) > 0).all()))


def _is_long(grid: Grid, options: Options) -> bool:
    if options.layout:
        return options.layout == "long"
    if None not in find_columns(grid, _LONG)[:2]:
        return True
    if (
        None not in find_columns(grid, (START, END))
        and all(map(is_text, grid.cells[0].tolist()))
        and len(grid.columns) <= 3
    ):
        raise grid.error(0, 0, "these look like a network's edges. Give its --demands; or, for values, set --layout.")
    if grid.cells.shape[1] != 3 or len(grid.rows) < 2:
        return False
    body = grid.cells[int(is_text(grid.cells[0, 2])) :]
    if all(map(is_text, body[:100, 1].tolist())):
        return True
    ids, repeats = _whole_numbers(body[:, 1]), len(np.unique(body[:, 0])) < len(body)
    if len(body) >= 6 and ids is not None and repeats and (np.diff(ids)[body[1:, 0] == body[:-1, 0]] > 0).all():
        runs = 1 + np.sum(body[1:, 0] != body[:-1, 0])
        if runs == len(np.unique(body[:, 0])) and runs <= len(body) / 2:
            raise grid.error(
                0,
                0,
                "the three columns could be three goods, or (trader, good, value) rows. Set --layout to wide or long.",
            )
    return False


def _has_header(grid: Grid, options: Options) -> bool:
    if options.header is not None:
        return options.header
    corner, *rest = top = grid.cells[0].tolist()
    words = [is_text(cell) for cell in rest if cell]
    if not rest or (words and all(words)):
        return bool(rest) or is_text(corner)
    if (
        (not corner or is_text(corner))
        and heading(corner) in _CORNERS
        and not (any(map(str.isdigit, corner)) and not corner.startswith("Unnamed"))
    ):
        names_below = all(map(is_text, grid.cells[1:, 0].tolist())) or _looks_like_ids(grid.cells[1:, 0])
        if corner or names_below:
            return True
    if any(words):
        column = next(k for k, cell in enumerate(top) if k and is_text(cell))
        raise grid.error(
            0,
            column,
            f"{top[column]!r} is text in a row of numbers. If the row names the goods, set --header; "
            "otherwise correct the cell.",
        )
    if len(top) >= 3 and top == [str(k) for k in range(len(top))]:
        raise grid.error(
            0, 0, "the first row counts 0, 1, 2, ..., and may be the goods' numbers. Set --header or --no-header."
        )
    return False


def _has_name_column(body: Grid, corner: str | None, options: Options) -> bool:
    if options.names is not None or body.cells.shape[1] == 1:
        return bool(options.names)
    column = body.cells[:, 0]
    if (corner is not None and heading(corner) in _CORNERS and not heading(corner).startswith(GOOD)) or np.mean(
        [is_text(c) for c in column[:100].tolist()]
    ) > 0.5:
        return True
    if _looks_like_ids(column):
        raise body.error(
            0,
            0,
            "the first column counts upwards, and may be the traders' ids rather than a good. "
            "Set --names or --no-names.",
        )
    return False


def _distinct(grid: Grid, kind: str) -> list[Hashable]:
    names = to_names(grid, kind)
    if (twice := np.flatnonzero(pd.Index(names, dtype=object).duplicated())).size:
        row, column = np.unravel_index(twice[0], grid.cells.shape)
        raise grid.error(
            int(row), int(column), f"a second {kind} is named {names[twice[0]]!r}. Give each its own name."
        )
    return names


def _wide(grid: Grid, options: Options) -> pd.DataFrame:
    header = _has_header(grid, options)
    if header and (place := find_columns(grid, [(*TRADER, "name")])[0]) and is_text(grid.cells[-1, place]):
        grid = grid.part(columns=[place, *(k for k in range(len(grid.columns)) if k != place)])
    body, top = grid.part(slice(int(header), None)), grid.part(slice(1))
    if not body.rows.size:
        raise grid.error(0, 0, "there is a header but no data. Add a row for each trader.")
    # R leaves out the heading of its column of row names.
    short = (
        header
        and top.cells[0, -1] == ""
        and top.cells[0, 0] != ""
        and is_text(body.cells[0, 0])
        and (body.cells[:, -1] != "").all()
    )
    names = _has_name_column(body, top.cells[0, 0] if header else None, options)
    goods = slice(int(names), None)
    columns = _distinct(top.part(columns=slice(-1) if short else goods), "good") if header else None
    index = _distinct(body.part(columns=slice(1)), "trader") if names else None
    if index and heading(str(index[-1])) in _TOTALS:
        raise body.error(-1, 0, "the last row is a total. Remove it.")
    if columns and heading(str(columns[-1])) in _TOTALS:
        raise top.error(0, -1, "the last column is a total. Remove it.")
    for labels, word, flag in ((columns, "budget", "--budgets"), (index, "supply", "--supply")):
        if name := next((name for name in labels or () if heading(str(name)) in (word, f"{word}s")), None):
            raise FileError(
                f"{grid.path} has {name!r} among its values. Move it to a file or sheet of its own, for {flag}."
            )
    return pd.DataFrame(to_numbers(body.part(columns=goods), options, "value"), index, columns)


def _long(grid: Grid, options: Options) -> pd.DataFrame:
    body = take_columns(grid, options, _LONG)
    if body.cells.shape[1] < 3:
        raise grid.error(0, 0, "a long table needs three columns: trader, good and value.")
    (rows, traders), (columns, goods) = (
        pd.Index(to_names(body.part(columns=[k]), kind), dtype=object).factorize()
        for k, kind in enumerate(("trader", "good"))
    )
    if (twice := np.flatnonzero(pd.Index(rows * len(goods) + columns).duplicated())).size:
        raise body.error(
            twice[0],
            0,
            f"trader {traders[rows[twice[0]]]!r} has a second row for good {goods[columns[twice[0]]]!r}. Keep one.",
        )
    warn_of_near_twins(body, traders, "trader")
    warn_of_near_twins(body, goods, "good")
    matrix = sp.coo_array((to_numbers(body.part(columns=[2]), options, "value")[:, 0], (rows, columns)))
    if len(traders) * len(goods) < max(_SPARSE_FROM, 4 * len(rows)):
        return pd.DataFrame(matrix.toarray(), list(traders), list(goods))
    return pd.DataFrame.sparse.from_spmatrix(matrix.tocsc(), list(traders), list(goods)).fillna(0.0)


def _ready(frame: Any, options: Options) -> bool:
    """Whether a typed table is a wide one of good numbers already, so that it need not pass through text."""
    if (
        frame is None
        or options != options.text_only()
        or not all(dtype.kind == "f" for dtype in frame.dtypes)
        or frame.empty
    ):
        return False
    values = frame.to_numpy()
    maybe_ids = heading(str(frame.columns[0])) in _CORNERS or _looks_like_ids(np.strings.mod("%g", values[:1000, 0]))
    return frame.shape[1] != 3 and not maybe_ids and bool(((values >= 0) & (values < np.inf)).all())


def read_table(path: FileName, options: Options | None = None) -> pd.DataFrame:
    """Read a traders x goods table of values or endowments: CSV, TSV, xlsx, Parquet or .npy, wide or long.

    Pairs missing from a long table are 0. A large, mostly empty one comes back as a sparse DataFrame.

    Raises:
        FileError: A cell is bad or the file is ambiguous. The message gives the row, the column and the remedy.
    """
    options = options or Options()
    if _ready(frame := read_typed(path), options):
        return frame.astype(float).set_axis(
            frame.columns if has_names(frame.columns) else range(frame.shape[1]), axis=1
        )
    grid = read_grid(path, options)
    return _long(grid, options) if _is_long(grid, options) else _wide(grid, options)


def read_vector(
    path: FileName, names: Sequence[Hashable] = (), options: Options | None = None
) -> pd.Series | np.ndarray:
    """Read budgets or supplies: one row or one column of numbers, with or without names.

    Args:
        path: The file.
        names: The market's names, whose letter case the file's names take.
        options: How to read it.

    Returns:
        A Series, which a market matches by name, if the file has names; otherwise an array.
    """
    options = options or Options()
    grid = read_grid(path, options)
    if grid.cells.shape[1] == 3 and _looks_like_ids(grid.cells[1:, 0]) and not grid.cells[0, 0]:
        grid = grid.part(columns=slice(1, None))  # pandas' index.
    height, width = grid.cells.shape
    known = {str(name).casefold() for name in names}
    top, bottom = grid.cells[0].tolist(), grid.cells[-1].tolist()
    names_across = all(cell.casefold() in known for cell in top) or (
        all(map(is_text, top)) and not any(map(is_text, bottom)) and len(names) != 1
    )
    one_row = height == 1 and not (width == 2 and is_text(top[0]))
    if one_row or (height == 2 and (width > 2 or (width == 2 and names_across))):
        grid = Grid(grid.path, grid.cells.T, grid.columns, grid.rows, grid.delimiter, transposed=True)
    if grid.cells.shape[1] > 2:
        raise FileError(
            f"{path} has {width} columns and {height} rows. Give one number for each name, in a row or a column."
        )
    if (
        grid.cells.shape[1] == 2
        and len(grid.rows) > 1
        and is_text(grid.cells[-1, 1])
        and not is_text(grid.cells[-1, 0])
    ):
        grid = grid.part(columns=[1, 0])
    header = is_text(grid.cells[0, -1]) and not (grid.cells.shape[1] == 2 and grid.cells[0, 0].casefold() in known)
    header = header or (grid.cells.shape[1] == 2 and not grid.cells[0, 0])
    body = grid.part(slice(int(header if options.header is None else options.header), None))
    numbers = to_numbers(body.part(columns=[-1]), options, "amount")[:, 0]
    if body.cells.shape[1] == 1:
        return numbers
    return pd.Series(numbers, pd.Index(spelled_like(_distinct(body.part(columns=[0]), "entry"), names), dtype=object))
