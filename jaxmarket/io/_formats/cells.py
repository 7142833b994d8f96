"""From a file of any kind to its content, and from that to a trimmed grid."""

import dataclasses
import itertools
import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._inference.numbers import is_number, is_text
from .._options import FileError, FileName, Options
from .delimited import delimited_grid
from .grid import Grid, compute
from .json import json_grid, read_json
from .matrices import frame_grid, read_stored
from .matrix_market import read_matrix_market
from .sources import check_cells, open_source
from .text import decode, text_format
from .workbooks import workbook_grid

_SAMPLE_ROWS = 200
_LONGEST_TITLE = 50  # Rows.


class Content(NamedTuple):
    """A file, parsed as far as its format alone decides: to text, JSON, a grid, a DataFrame or a sparse matrix."""

    path: Path
    format: str
    data: Any


def read_content(name: FileName, options: Options) -> Content:
    source = open_source(name)
    if source.format == "workbook":
        return Content(source.path, "workbook", workbook_grid(source, source.member or options.sheet))
    if source.format != "text":
        stored = read_stored(source)
        return Content(source.path, "SciPy sparse matrix" if sp.issparse(stored) else "frame", stored)
    text = decode(source, options.encoding)
    if (kind := text_format(source, text)) == "matrix market":
        return Content(source.path, "Matrix Market", read_matrix_market(source.path, text))
    if kind == "json":
        return Content(source.path, kind, read_json(source.path, text, source.member or options.sheet))
    return Content(source.path, kind, text)


def as_grid(content: Content, options: Options) -> tuple[Grid, Options]:
    """The cells, without empty rows and columns, comments or a title; and the options, with what the format settles."""
    path, kind, data = content
    if kind in ("tntp", "preflib"):
        what = "a TNTP file. Name it NAME_net.tntp" if kind == "tntp" else "a PrefLib file. Give it as the values"
        raise FileError(f"{path} is not a table, but {what}.")
    if sp.issparse(data):
        check_cells(path, *data.shape)
        grid = Grid.of_rows(path, [list(map(repr, row)) for row in data.toarray().tolist()], decimal=".")
    elif kind == "json":
        grid, options = json_grid(path, data.table, options)
    elif kind == "table":
        grid = delimited_grid(path, data, options)
    elif kind == "frame":
        grid = frame_grid(path, data)
    else:
        grid = data  # A workbook's, which is a grid already.
    if kind in ("table", "workbook") and (grid := without_blanks(grid)).shape[0]:
        grid = _without_title(_without_comments(grid))
    if not grid.filled.any():
        raise FileError(f"{path} holds no data. Check that it was saved.")
    return without_blanks(grid) if kind in ("table", "workbook") else grid, options


def read_grid(name: FileName, options: Options) -> tuple[Grid, Options]:
    return as_grid(read_content(name, options), options)


def without_blanks(grid: Grid) -> Grid:
    rows, columns = grid.filled.any(axis=1), grid.filled.any(axis=0)
    return grid if rows.all() and columns.all() else grid.part(rows, columns)


def without_rows(grid: Grid, rows: Any, what: str) -> Grid:
    if not len(rows):
        return grid
    place = f"row {grid.rows[rows[0]]}" if len(rows) == 1 else f"{len(rows):,} rows from row {grid.rows[rows[0]]}"
    kept = np.delete(np.arange(grid.shape[0]), rows)
    return dataclasses.replace(grid.part(kept), left_out=(*grid.left_out, f"{place} ({what})"))


def _without_comments(grid: Grid) -> Grid:
    """A comment starts with "# ", but does not fill a row of the table, as a header whose first cell is "#" does."""
    marked = np.flatnonzero(np.asarray(compute.starts_with(grid.part(columns=[0]).texts, "#")))
    if not marked.size:
        return grid
    sizes = grid.filled.sum(axis=1)
    width = np.delete(sizes, marked).max(initial=0) or sizes[-1]
    comments = [
        row for row in marked.tolist() if re.match(r"#+( |$)", grid.cell(row, 0)) and not sizes[row] == width > 1
    ]
    return without_rows(grid, [row for row in comments if not is_number(grid.cell(row, 0))], "comments")


def _without_title(grid: Grid) -> Grid:
    """A title is leading rows of text with far fewer cells than the table."""
    if not grid.shape[0]:
        return grid
    sizes = Counter(grid.filled[:_SAMPLE_ROWS].sum(axis=1).tolist())
    usual, count = max(sizes.items(), key=lambda item: (item[1], item[0]))[0], 0
    for row, below in itertools.pairwise(map(grid.row, range(min(grid.shape[0], _LONGEST_TITLE)))):
        cells = [cell for cell in row if cell]
        words = not any(is_number(cell) or re.fullmatch(r"[-+\d.,eE ]+", cell) for cell in cells[:3])
        if usual == 1:  # A single column: the last line of text is its header.
            title = words and not any(is_number(cell) or re.search(r"\d", cell) for cell in below)
        else:
            # A header may leave the heading of its names empty.
            heads_the_rest = not row[0] and len(cells) == usual - 1 and all(row[1:usual])
            # Headings that repeat are told apart by the headings of their groups, which stand above them.
            lower = [cell for cell in below if is_text(cell)]
            heads_groups = not row[0] and len(cells) > 1 and len(set(lower)) < len(lower)
            title = words and len(cells) <= (2 if usual > 3 else 1) and not (heads_the_rest or heads_groups)
        if not title:
            break
        count += 1
    return without_rows(grid, range(count), "a title")
