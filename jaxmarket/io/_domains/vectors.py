"""Lists of budgets or supplies."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from .._formats.cells import read_grid
from .._formats.grid import Grid
from .._inference import words as vocabulary
from .._inference.columns import columns_of, counts_up
from .._inference.names import distinct_names, spelled_like
from .._inference.numbers import is_text, to_numbers
from .._inference.words import says, words_of
from .._options import FileError, FileName, Options
from .._reading import Reading

_HEADINGS = {
    "budget": vocabulary.BUDGET | vocabulary.MEANS,
    "supply": vocabulary.SUPPLY | vocabulary.STOCK,
    "amount": vocabulary.BUDGET | vocabulary.MEANS | vocabulary.SUPPLY | vocabulary.STOCK,
}


def _two_of_many(grid: Grid, known: set[str], what: str) -> tuple[Grid, list[str]]:
    """Of a table with more columns than needed, the one that holds the market's names and the one headed as `what`."""
    if grid.shape[0] < 2 or grid.shape[1] < 3 or not all(is_text(cell) for cell in grid.row(0) if cell):
        return grid, []
    columns = columns_of(grid.part(slice(1, None)), grid.row(0))
    amounts = [each for each in columns if not each.is_text and says(each.words, _HEADINGS[what], vocabulary.TRADER)]
    others = [each for each in columns if each not in amounts]
    matches = [(sum(cell.casefold() in known for cell in each.sample), each.is_text) for each in others]
    if len(amounts) != 1 or not any(max(matches)):
        return grid, []
    chosen = [others[matches.index(max(matches))], amounts[0]]
    return grid.part(columns=[each.place for each in chosen]), [each.title for each in columns if each not in chosen]


def _upright(grid: Grid, known: set[str]) -> Grid:
    """With an entry in each row, and its name before its number."""
    if (
        grid.shape[1] == 3
        and not grid.cell(0, 0)
        and counts_up(columns_of(grid.part(slice(1, None)), None)[0].leading, 2)
    ):
        grid = grid.part(columns=slice(1, None))  # pandas' index.
    (height, width), top, bottom = grid.shape, grid.row(0), grid.row(-1)
    names_across = all(cell.casefold() in known for cell in top) or (
        all(map(is_text, top)) and not any(map(is_text, bottom)) and len(known) != 1
    )
    one_row = height == 1 and not (width == 2 and is_text(top[0]))
    if one_row or (height == 2 and (width > 2 or (width == 2 and names_across))):
        grid = grid.flipped()
    if grid.shape[1] > 2:
        raise FileError(
            f"{grid.path} has {width} columns and {height} rows. Give one number for each name, in a row or a column."
        )
    if grid.shape[1] == 2 and grid.shape[0] > 1:
        first, second = (words_of(cell) for cell in grid.row(0))
        headed_first = says(first, _HEADINGS["amount"]) and not says(second, _HEADINGS["amount"])
        if not is_text(grid.cell(-1, 0)) and (is_text(grid.cell(-1, 1)) or headed_first):
            return grid.part(columns=[1, 0])
    return grid


def read_amounts(
    path: FileName, names: Sequence[Hashable], options: Options, what: str
) -> tuple[pd.Series | np.ndarray, Reading]:
    """As `read_vector`, for `what`: "budget", "supply", or "amount" for either."""
    (grid, options), known = read_grid(path, options), {str(name).casefold() for name in names}
    grid, left_out = _two_of_many(grid, known, what)
    grid = _upright(grid, known)
    named, corner = grid.shape[1] == 2, grid.cell(0, 0)
    header = (is_text(grid.cell(0, -1)) and not (named and corner.casefold() in known)) or (named and not corner)
    body = grid.part(slice(int(header if options.header is None else options.header), None))
    if not body.shape[0]:
        raise grid.error(0, 0, "there is a header but no data. Add rows below it.")
    numbers = to_numbers(body.part(columns=[-1]), options, what)[:, 0]
    # A last entry that the market does not have, and that is the sum of the others, is their total.
    last = body.cell(-1, 0) if named else ""
    spare = len(numbers) == len(names) + 1 if names else says(words_of(last), vocabulary.TOTAL) == "sure"
    if named and spare and last.casefold() not in known and np.isclose(numbers[-1], numbers[:-1].sum(), rtol=1e-3):
        left_out.append(f"{body.axes[0]} {body.rows[-1]} (the sum of the others)")
        body, numbers = body.part(slice(-1)), numbers[:-1]
    how = f"matched by the names in {body.axes[1]} {body.columns[0]}" if named else "taken in order"
    counts = {"budgets" if what == "budget" else "amounts": len(numbers)}
    reading = Reading(str(path), "list", counts, how, (), (*grid.left_out, *left_out))
    if not named:
        return numbers, reading
    index = pd.Index(spelled_like(distinct_names(body.part(columns=[0]), "entry"), names), dtype=object)
    return pd.Series(numbers, index), reading


def read_vector(
    path: FileName, names: Sequence[Hashable] = (), options: Options | None = None
) -> pd.Series | np.ndarray:
    r"""Read budgets or supplies from one row or one column of numbers, with or without names.

    Args:
        path: The file to read.
        names: The market's names for its traders or goods. The file's names take their letter case from these.
        options: How to read the file. By default everything is detected.

    Returns:
        A Series, which a market matches by name, if the file has names; otherwise an array. Its shape is (traders,) or
        (goods,).

    Raises:
        FileError: A cell is bad, or the file is not one row or one column of numbers.

    Examples:
        >>> import tempfile
        >>> from pathlib import Path
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "budgets.csv")
        ...     _ = path.write_text("buyer,budget\nAnn,10\nBo,20\n")
        ...     budgets = jm.io.read_vector(path)
        >>> budgets.to_dict()
        {'Ann': 10.0, 'Bo': 20.0}
    """
    return read_amounts(path, list(names), options or Options(), "amount")[0]
