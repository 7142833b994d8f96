"""A table of who pays whom: a social accounting matrix, or an input-output table."""

import dataclasses
from collections.abc import Hashable

import numpy as np
import pandas as pd

from ._cells import read_grid
from ._grid import Grid
from ._names import distinct_names, spelled_like
from ._numbers import parse
from ._options import CHOOSING, FileError, FileName, Options, refuse_unused
from ._words import TOTAL, words_of

_ROUNDING = 1e-6  # The part of an account's payments by which its receipts may differ.
_DASHES = ("-", "\u2013", "\u2014", ".", "..")  # What statistical offices print for nothing.


def _numbers(body: Grid, options: Options) -> np.ndarray:
    numbers = np.where(body.filled & ~np.isin(body.cells, _DASHES), parse(body, options), 0)
    if (bad := np.argwhere(~np.isfinite(numbers))).size:
        raise body.error(
            bad[0, 0], bad[0, 1], f"{body.cell(*bad[0])[:60]!r} is not a finite number. Correct it, or leave it empty."
        )
    return numbers


def _totals(table: pd.DataFrame, path: FileName) -> list[Hashable]:
    """The rows that are named as totals. Each must be the sum of the rows above it, or of those since the last."""
    named, block, above = list[Hashable](), list[Hashable](), list[Hashable]()
    for name in table.index:
        if TOTAL.isdisjoint(words_of(str(name))):
            block.append(name)
            above.append(name)
            continue
        given = table.loc[[name]].to_numpy()[0]
        sums = [table.loc[rows].to_numpy().sum(axis=0) for rows in (block, above)]
        misses = [np.flatnonzero(~np.isclose(given, each, rtol=1e-4) & (given != 0)) for each in sums]
        wrong, closest = min(zip(misses, sums, strict=True), key=lambda pair: pair[0].size)
        if wrong.size:
            raise FileError(
                f"{path}: {name!r} is named as a total, but is not the sum of the accounts before it: for "
                f"{table.columns[wrong[0]]!r} it is {given[wrong[0]]:.10g}, and they add up to "
                f"{closest[wrong[0]]:.10g}. Correct, remove or rename it."
            )
        named.append(name)
        block = []
    return named


def _require_balance(table: pd.DataFrame, path: FileName) -> None:
    both = table.index.intersection(table.columns)
    if both.empty:
        raise FileError(f"{path} has no account that is both a row and a column. Name each sector alike in both.")
    receipts, payments = table.loc[both].sum(axis=1), table[both].sum(axis=0)
    gaps = (receipts - payments).abs() / np.maximum(payments.abs(), receipts.abs())
    if (gaps > _ROUNDING).any():
        worst = gaps.idxmax()
        others = "".join(
            f" Nor does {name!r}." for name in gaps.drop(worst).nlargest(1).index if gaps[name] > _ROUNDING
        )
        raise FileError(
            f"{path}: the account {worst!r} does not balance. It receives {receipts[worst]:.10g} and pays "
            f"{payments[worst]:.10g}, a gap of {receipts[worst] - payments[worst]:.6g}.{others} Correct the table."
        )


def read_payments(path: FileName, options: Options) -> tuple[pd.DataFrame, list[str]]:
    """What each column's account pays to each row's, balanced and without totals; and what was left out."""
    refuse_unused(path, options, (*CHOOSING, "header", "names"), "a table of accounts")
    grid, options = read_grid(path, dataclasses.replace(options, header=True))
    grid = grid.flipped() if options.layout == "transposed" else grid
    if min(grid.shape) < 3 or options.layout == "long":
        raise FileError(f"{path} is not a table of accounts, with their names in its first row and first column.")
    rows = distinct_names(grid.part(slice(1, None), [0]), "account")
    columns = spelled_like(distinct_names(grid.part([0], slice(1, None)), "account"), rows)
    table = pd.DataFrame(
        _numbers(grid.part(slice(1, None), slice(1, None)), options), pd.Index(rows), pd.Index(columns)
    )
    plain = [[name for name in names if TOTAL.isdisjoint(words_of(str(name)))] for names in (rows, columns)]
    totals = [*_totals(table.loc[:, plain[1]], path), *_totals(table.loc[plain[0]].T, path)]
    table = table.loc[plain[0], plain[1]]
    _require_balance(table, path)
    return table, [*grid.left_out, *(f"{name!r} (a total)" for name in dict.fromkeys(totals))]
