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
    """Observed markets from `read_observations`, as arrays for `estimate`.

    Each array has a row for each market, and NaN for what the table does not give.

    Attributes:
        markets: The markets' names.
        traders: The traders' names. It is empty if the table names none.
        goods: The goods' names. It is empty if the table names none.
        prices: The observed prices, of shape (markets, goods).
        supply: The supplies, of shape (markets, goods).
        allocation: The observed amounts, of shape (markets, traders, goods).
        budgets: The budgets, of shape (markets, traders).
        reading: The `Reading` that says how the table was read.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"market": ["May", "May", "June"], "good": ["tea", "milk", "tea"], "price": [2, 1, 3]})
        >>> seen = jm.io.read_observations(table)
        >>> list(seen.markets), list(seen.goods)
        (['May', 'June'], ['tea', 'milk'])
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
    """Read the observed prices and purchases of several markets from a long table.

    The table has the columns market and good, and any of price, supply, trader, amount and budget. An empty cell is
    missing. A price, supply or budget may be repeated in each row that it belongs to.

    Args:
        table: A file or a DataFrame.
        traders: The traders' names, in the order wanted. By default they are those of the table as they first appear,
            or in rising order if they are all numbers.
        goods: The goods' names, with the same default.
        options: How to read the file's text.

    Returns:
        An `Observations`, whose arrays have a row for each market.

    Raises:
        FileError: A column is missing, a cell is bad, a name is unknown, or the table has no prices or amounts.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"market": ["May", "May", "June"], "good": ["tea", "milk", "tea"], "price": [2, 1, 3]})
        >>> jm.io.read_observations(table).prices.tolist()
        [[2.0, 1.0], [3.0, nan]]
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
