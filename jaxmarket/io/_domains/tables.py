"""Tables of values or endowments, in every format and layout."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse as sp

from .._formats.cells import Content, as_grid, read_content
from .._formats.matrices import has_names
from .._inference.columns import split_header
from .._inference.layouts import is_long
from .._inference.margins import Axis, find_margins
from .._inference.names import Choices
from .._options import ASSIGNING, FileError, FileName, FileWarning, Options, refuse_unused
from .._reading import Known, MarketTable, as_frame, size_of
from .entries import Entries
from .json_members import with_members
from .long import read_long
from .preflib import read_preflib
from .wide import read_wide

_SAMPLE_CELLS = 100_000
_FOR_CELLS = ("header", "names", *ASSIGNING)


def _from_cells(content: Content, options: Options, known: Known) -> MarketTable:
    if content.format == "frame" and options.header is None:
        frame = content.data
        options = dataclasses.replace(options, header=has_names(frame.columns) or any(frame.index.names))
    grid, options = as_grid(content, options)
    if options.layout == "transposed":
        # The flags speak of the file as it is: its first row names the traders, and its first column the goods.
        swapped = {"header": options.names, "names": options.header}
        if options.supply_column is not None:
            swapped |= {"supply_row": options.supply_column, "supply_column": None}  # pyright: ignore
        grid, options = grid.flipped(), dataclasses.replace(options, **swapped)
    columns, choices = split_header(grid, options.header), Choices.of(grid.path, options, grid.store)
    dropped = choices.drop.columns([column.heading or "" for column in columns], grid.columns)
    fits = known.shape == (columns[0].body.shape[0], len(columns)) and not any(column.is_text for column in columns)
    if not fits and is_long([column for column in columns if column.place not in dropped], options):
        return read_long(grid, columns, choices, options, known)
    return read_wide(grid, columns, options, known)


def _as_stored(content: Content, options: Options, known: Known) -> MarketTable | None:
    """A large stored table of numbers, if a sample shows it to be plain and wide: it need not pass through text."""
    frame: Any = content.data
    if frame.size <= _SAMPLE_CELLS or options != options.text_only() or any(x.kind not in "iuf" for x in frame.dtypes):
        return None
    head = frame.iloc[: max(_SAMPLE_CELLS // frame.shape[1], 10)]
    try:
        sample = _from_cells(content._replace(data=head), options, known)
    except FileError:  # The whole table may settle what its first rows leave open.
        return None
    values, traders = frame.to_numpy(float), frame.index.tolist() if has_names(frame.index) else None
    if sample.values.shape != head.shape or sample.reading.layout != "wide table" or not frame.index.is_unique:
        return None
    if not ((values >= 0) & (values < np.inf)).all() or sample.values.index.tolist() != head.index.tolist():
        return None
    axes = (
        Axis("row", traders, ("row:", range(1 + has_names(frame.columns), len(frame) + 2)), ()),
        Axis("column", None, ("", range(1, frame.shape[1] + 1)), ()),
    )
    if any(find_margins(content.path, values, axes)):
        return None
    whole = as_frame(values, traders, sample.values.columns.tolist())
    return MarketTable(whole, dataclasses.replace(sample.reading, counts=size_of(whole)))


def _matrix_entries(content: Content, options: Options) -> Entries:
    path, kind = content.path, content.format
    matrix: Any = sp.coo_array(content.data)
    if matrix.ndim != 2 or 0 in matrix.shape or matrix.dtype.kind not in "biuf":
        raise FileError(f"{path} holds {matrix.dtype} of shape {matrix.shape}. Give a matrix of real numbers.")
    if kind == "Matrix Market" and matrix.tocsr().nnz < matrix.nnz:
        raise FileError(f"{path} has two entries for one row and column. Keep one.")
    matrix = matrix.astype(float).tocsr().tocoo()
    matrix.data += options.shift
    if (bad := np.flatnonzero(~((matrix.data >= 0) & (matrix.data < np.inf)))).size:
        raise FileError(
            f"{path}, row {matrix.row[bad[0]] + 1}, column {matrix.col[bad[0]] + 1}: the value "
            f"{matrix.data[bad[0]]:g} is negative or not finite. Correct it, or set --shift to lift every entry."
        )
    matrix.eliminate_zeros()
    return Entries(path, kind, matrix, None, None, "buyers and goods numbered")


def read_values(path: FileName, options: Options, known: Known) -> MarketTable:
    """As `read_market_table`. What is `known` of the market is not questioned."""
    content = read_content(path, options)
    if content.format == "frame" and (stored := _as_stored(content, options, known)):
        return stored
    if content.format == "json":
        return with_members(content.path, _from_cells(content, options, known), content.data)
    if not (content.format == "preflib" or sp.issparse(content.data)):
        return _from_cells(content, options, known)
    if content.format == "preflib":
        refuse_unused(path, options, _FOR_CELLS, "a PrefLib file")
        entries = read_preflib(content.path, content.data, options)
    else:
        refuse_unused(path, options, (*_FOR_CELLS, "ranks"), "a matrix without headings")
        entries = _matrix_entries(content, options)
    if options.layout == "transposed":
        entries.matrix, entries.traders, entries.goods = entries.matrix.T, entries.goods, entries.traders
        entries.used.append("transposed")
    entries.choose(choices := Choices.of(path, options, pa.array(map(str, entries.goods or ()), pa.string())))
    choices.drop.require_found()
    return entries.table()


def read_market_table(path: FileName, options: Options | None = None) -> MarketTable:
    r"""Read a table of traders' values for goods, with any budgets and supplies that stand in it.

    The file may be delimited text, a workbook, Parquet, JSON, .npy, .npz, Matrix Market or a PrefLib file; wide or
    long; and compressed or not. Pairs that are missing from a long table are 0. A large, mostly empty table comes back
    sparse.

    Args:
        path: The file to read.
        options: How to read it. By default everything is detected.

    Returns:
        A `MarketTable`, with values of shape (traders, goods) and an account of how the file was read.

    Raises:
        FileError: A cell is bad or the file is ambiguous. The message gives the row, the column and the remedy.

    Examples:
        >>> import tempfile
        >>> from pathlib import Path
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "values.csv")
        ...     _ = path.write_text("buyer,tea,milk,budget\nAnn,3,2,10\nBo,1,4,20\n")
        ...     table = jm.io.read_market_table(path)
        >>> list(table.values.columns), table.budgets.tolist()
        (['tea', 'milk'], [10.0, 20.0])
    """
    return read_values(path, options or Options(), Known())


def read_table(path: FileName, options: Options | None = None) -> pd.DataFrame:
    r"""Read a table of values or endowments as a DataFrame, leaving out any budgets and supplies.

    It takes the same files as `read_market_table`.

    Args:
        path: The file to read.
        options: How to read it. By default everything is detected.

    Returns:
        A DataFrame of shape (traders, goods). Its `attrs["reading"]` says in one line how the file was read.

    Raises:
        FileError: A cell is bad or the file is ambiguous. The message gives the row, the column and the remedy.

    Warns:
        FileWarning: The file also holds budgets or supplies.

    Examples:
        >>> import tempfile
        >>> from pathlib import Path
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "values.csv")
        ...     _ = path.write_text("buyer,tea,milk\nAnn,3,2\nBo,1,4\n")
        ...     values = jm.io.read_table(path)
        >>> float(values.loc["Bo", "milk"])
        4.0
    """
    table = read_market_table(path, options)
    if table.budgets is not None or table.supply is not None:
        message = f"{path} also holds budgets or supplies, which `read_table` leaves out. Use `read_market_table`."
        warnings.warn(message, FileWarning, stacklevel=2)
    table.values.attrs["reading"] = str(table.reading)
    return table.values
