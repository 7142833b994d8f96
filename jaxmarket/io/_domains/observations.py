"""Prices and purchases that were seen in several markets."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._options import FileError, Options
from .._reading import Reading
from .records import read_records


@dataclasses.dataclass(frozen=True)
class Observations:
    """Arrays for `estimate`, with a row for each market and NaN for what the table does not give.

    Attributes:
        markets: Their names.
        traders: Likewise; empty if the table names none.
        goods: Likewise.
        prices: (markets, goods).
        supply: (markets, goods).
        allocation: (markets, traders, goods).
        budgets: (markets, traders).
        reading: How the table was read.
    """

    markets: Sequence[Hashable]
    traders: Sequence[Hashable]
    goods: Sequence[Hashable]
    prices: np.ndarray
    supply: np.ndarray
    allocation: np.ndarray
    budgets: np.ndarray
    reading: Reading


def _in_order(names: list[Any]) -> list[Any]:
    return sorted(names, key=int) if all(name.isdecimal() for name in names) else names


def read_observations(
    table: Any,
    traders: Sequence[Hashable] | None = None,
    goods: Sequence[Hashable] | None = None,
    options: Options | None = None,
) -> Observations:
    """Read a long table with the columns market and good, and any of price, supply, trader, amount and budget.

    An empty cell is missing. A price, supply or budget may be repeated in each row that it belongs to.

    Args:
        table: A file or a DataFrame.
        traders: The names to match, in order. By default those of the table, as they first appear; or if they are
            all numbers, rising.
        goods: Likewise.
        options: How to read its text.
    """
    numbers = ("price", "supply", "amount", "budget")
    records = read_records(
        table, ("market", "trader", "good"), numbers, ("trader", "good", *numbers), options, "observations"
    )
    names = {"market": None, "trader": traders, "good": goods}
    axes = {axis: (_in_order(records.names(axis)) if known is None else known, axis) for axis, known in names.items()}

    def array(column: str, *own: str) -> np.ndarray:
        return records.array(column, {axis: axes[axis] for axis in ("market", *own)}, repeats=column != "amount")

    if not any(name in records.table and records.table[name].notna().to_numpy().any() for name in ("price", "amount")):
        raise FileError(f"{records.source} has no observations. Give it a column headed price, or amount.")
    arrays = (
        array("price", "good"),
        array("supply", "good"),
        array("amount", "trader", "good"),
        array("budget", "trader"),
    )
    return Observations(axes["market"][0], axes["trader"][0], axes["good"][0], *arrays, records.reading)
