"""From cells to a table of payments, in which an account's row and column have one name."""

import dataclasses
from collections.abc import Hashable

import numpy as np
import pandas as pd

from ..._formats.cells import read_grid
from ..._formats.grid import Grid
from ..._inference.names import Choices, ColumnChoice
from ..._inference.numbers import UNCALCULATED, error_in_place_of, parse
from ..._options import ASSIGNING, FileError, FileName, Options, refuse_unused
from .headings import DASHES, header_height, label_columns, without_notes
from .names import Labels
from .pairing import paired_names


@dataclasses.dataclass(frozen=True)
class Ledger:
    """A table as it is printed, with its totals and checks.

    Attributes:
        table: What each column pays each row. An empty cell is NaN, and one that is no number is infinite.
        body: The table's cells.
        labels: All that the file calls each account.
        misnamed: The fault of each line with no name of its own, which matters only if the line is an account.
        kept: The lines that the user declares to be accounts.
        left_out: In words.
    """

    table: pd.DataFrame
    body: Grid
    labels: Labels
    misnamed: dict[Hashable, FileError]
    kept: frozenset[Hashable]
    left_out: tuple[str, ...]

    def refuse_faults(self, accounts: pd.DataFrame) -> None:
        """Report a bad cell or name in this part of the table."""
        if (bad := np.argwhere(np.isinf(accounts.to_numpy()))).size:
            row = int(self.table.index.get_indexer(accounts.index)[bad[0, 0]])
            column = int(self.table.columns.get_indexer(accounts.columns)[bad[0, 1]])
            if (cell := self.body.cell(row, column)) == UNCALCULATED:
                raise self.body.error(row, column, error_in_place_of(cell, "an amount"))
            raise self.body.error(row, column, f"{cell[:60]!r} is not a finite number. Correct it, or leave it empty.")
        for name in (*accounts.index, *accounts.columns):
            if name in self.misnamed:
                raise self.misnamed[name]

    def with_rows_named(self, names: dict[Hashable, Hashable]) -> "Ledger":
        labels = {new: [*self.labels[old], *self.labels[new]] for old, new in names.items()}
        return dataclasses.replace(self, table=self.table.rename(index=names), labels={**self.labels, **labels})


def _chosen(choice: ColumnChoice, table: pd.DataFrame, side: Grid, top: Grid) -> set[Hashable]:
    """The accounts that `drop` or `keep` gives by any of their labels, or by their place."""
    sides = [*side.cells.T.tolist(), list(map(str, table.index))]
    rows = {row for labels in sides for row in choice.among(labels, "account", side.rows)}
    columns = {column for labels in top.cells.T.tolist() for column in choice.among(labels, "account")}
    columns |= choice.columns(table.columns.tolist(), top.rows) if not rows else set()
    return {*table.index[sorted(rows)], *table.columns[sorted(columns)]}


def _amounts(body: Grid, options: Options) -> np.ndarray:
    numbers = np.nan_to_num(parse(body, options), nan=np.inf, posinf=np.inf, neginf=np.inf)
    return np.where(body.filled & ~np.isin(body.cells, DASHES), numbers, np.nan)


def read_ledger(path: FileName, options: Options) -> Ledger:
    refuse_unused(path, options, (*ASSIGNING, "columns", "ranks", "header", "names"), "a table of accounts")
    grid, options = read_grid(path, dataclasses.replace(options, header=True))
    grid = without_notes(grid)
    grid = grid.flipped() if options.layout == "transposed" else grid
    shapeless = FileError(f"{path} is not a table of accounts, with their names in its first row and first column.")
    if min(grid.shape) < 3 or options.layout == "long" or (height := header_height(grid)) == grid.shape[0]:
        raise shapeless
    labelling, remarks = label_columns(grid, height)
    columns = np.delete(np.arange(grid.shape[1]), [*labelling, *remarks])
    rows = height + np.flatnonzero(grid.filled[height:, columns].any(axis=1))  # The rest are headings and footnotes.
    if min(rows.size, columns.size) < 2:
        raise shapeless
    body, side, top = grid.part(rows, columns), grid.part(rows, labelling), grid.part(slice(height), columns).flipped()

    misnamed: dict[Hashable, FileError] = {}
    naming, row_names, column_names, line_labels = paired_names(side, top, misnamed)
    labels: dict[Hashable, list[str]] = {}
    for name, cells in zip([*row_names, *column_names], line_labels, strict=True):
        labels.setdefault(name, []).extend(filter(None, cells))

    table = pd.DataFrame(_amounts(body, options), pd.Index(row_names, object), pd.Index(column_names, object))
    choices = Choices.of(path, options, grid.store)
    dropped, kept = (_chosen(choice, table, side, top) for choice in (choices.drop, choices.keep))
    choices.require_found()
    left_out = (
        *grid.left_out,
        *(f"{grid.axes[1]} {grid.columns[place]} (labels)" for place in (*labelling, *remarks) if place not in naming),
        *(f"{name!r} (as asked)" for name in labels if name in dropped),
    )
    stays = ~table.index.isin(dropped), ~table.columns.isin(dropped)
    return Ledger(table.loc[stays], body.part(*stays), labels, misnamed, frozenset(kept), left_out)
