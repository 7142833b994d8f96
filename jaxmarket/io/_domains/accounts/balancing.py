"""Making each account's receipts equal its payments."""

from collections.abc import Collection, Hashable
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from ..._options import FileError, FileName

Balance: TypeAlias = Literal["ras", "least-squares"]

EXACT = 1e-6  # The part of an account's payments by which its receipts may differ unremarked.
_MOST_DECIMALS = 8
_DEVIATIONS = 4  # Of a sum of rounding errors. One sum in 16,000 strays further.
_SIGNIFICANT = 1e-5  # Programs often print six significant digits, and so no fixed number of decimals.
_SLIGHT = 0.01  # A gap below this part of its account passes for rounding even if it is the only one.
_GAPS_OF_ONE_CELL = 2  # A wrong cell unbalances its row and its column. Rounding unbalances more.
_TINY = 0.002  # An account with a larger part of all payments is no remnant of rounding, however coarse that is.
_CLOSED = 1e-13
_VANISHED = 1e-9  # The part of its first size at which a payment is taken to be on its way to 0.
_MOST_STEPS = 200
_LONGEST_STEP = 2.0  # In the logarithm of a multiplier, which keeps Newton's method from overshooting.
_RIDGE = 1e-12  # In a closed table, the multipliers are fixed only up to a common factor.


def amounts(table: pd.DataFrame) -> pd.DataFrame:
    """With 0 for empty and bad cells."""
    return pd.DataFrame(np.nan_to_num(table.to_numpy(float), posinf=0), table.index, table.columns)


def squared(table: pd.DataFrame) -> pd.DataFrame:
    """With a row and a column for every account."""
    names = table.index.append(table.columns).unique()
    return amounts(table).reindex(index=names, columns=names, fill_value=0.0)


def last_digit(table: pd.DataFrame) -> float:
    """The unit to which nearly all of the amounts are printed. A column of checks may hold finer ones."""
    numbers = amounts(table).to_numpy()
    numbers = numbers[numbers != 0]
    for places in range(_MOST_DECIMALS):
        if np.isclose(numbers, numbers.round(places), rtol=1e-12, atol=0).sum() >= 0.8 * numbers.size:
            return 10.0**-places
    return 10.0**-_MOST_DECIMALS


def rounding_error(count: np.ndarray, unit: float, size: np.ndarray) -> np.ndarray:
    """How far from its true value a sum of `count` rounded numbers may be. Each error is uniform over one unit."""
    return np.maximum(unit * np.minimum(count / 2, _DEVIATIONS * np.sqrt(count / 12)), _SIGNIFICANT * np.abs(size))


def is_rounding(gaps: np.ndarray, allowed: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether rounding explains these gaps better than one wrong cell does."""
    wide = np.abs(gaps) > EXACT * sizes
    slight = np.abs(gaps[wide]) < _SLIGHT * sizes[wide]
    return bool((np.abs(gaps) <= allowed * (1 + EXACT)).all() and (slight.all() or wide.sum() > _GAPS_OF_ONE_CELL))


def gaps_of(table: pd.DataFrame) -> pd.Series:
    """Receipts less payments, for each account that is both a row and a column."""
    both, numbers = table.index.intersection(table.columns), amounts(table)
    return numbers.loc[both].sum(axis=1) - numbers[both].sum(axis=0)


def _sizes(table: pd.DataFrame, accounts: pd.Index) -> np.ndarray:
    gross = amounts(table).abs()
    return np.maximum(gross.loc[accounts].to_numpy().sum(axis=1), gross[accounts].to_numpy().sum(axis=0))


def is_balanced(table: pd.DataFrame) -> bool:
    gaps = gaps_of(table)
    return bool((gaps.abs() <= EXACT * _sizes(table, gaps.index)).all())


def remnants(table: pd.DataFrame, kept: Collection[Hashable]) -> list[Hashable]:
    """The tiny accounts of a square table whose receipts or payments all round to nothing.

    Such an account would pass for value added or final demand, and the matrix for an input-output table. Leaving it
    out may empty a line of another, as it does that of a tiny activity's product.
    """
    paid, found = squared(table).abs(), list[Hashable]()
    hidden = rounding_error(np.array(len(paid)), last_digit(table), np.zeros(()))
    limit = min(float(hidden), _TINY * paid.to_numpy().sum())
    while True:
        rest = paid.drop(index=found, columns=found)
        receipts, payments = (rest.sum(axis=axis) - np.diag(rest) for axis in (1, 0))
        lone = (receipts == 0) | (payments == 0)
        tiny = lone & (receipts + payments <= limit) & ~rest.index.isin(set(kept))
        if not tiny.any():
            return [] if lone.any() else found
        found += rest.index[tiny].tolist()


def _multipliers(paid: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """The m that closes the gaps of the `bound` accounts if payment (i, j) grows by its size times m[i] - m[j]."""
    weights = np.abs(paid) + np.abs(paid).T
    np.fill_diagonal(weights, 0)
    degrees = weights.sum(axis=1)
    free = np.flatnonzero(bound & (degrees > 0))
    laplacian = (np.diag(degrees * (1 + _RIDGE)) - weights)[np.ix_(free, free)]
    multipliers = np.zeros(len(paid))
    multipliers[free] = np.linalg.solve(laplacian, (paid.sum(axis=0) - paid.sum(axis=1))[free])
    return multipliers


def _least_squares(paid: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """The least sum of squared changes, each divided by the size of its payment."""
    multipliers = _multipliers(paid, bound)
    return paid + np.abs(paid) * (multipliers[:, None] - multipliers)


def _is_closed(paid: np.ndarray, bound: np.ndarray, tolerance: float) -> bool:
    gaps, sizes = paid.sum(axis=1) - paid.sum(axis=0), np.abs(paid).sum(axis=1) + np.abs(paid).sum(axis=0)
    return bool((np.abs(gaps) <= tolerance * sizes)[bound].all())


def _ras(paid: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """Each account's row is multiplied by a factor, and its column divided by it; negative cells go the other way.

    This is generalised RAS with the totals left free. Newton's method finds the factors, since scaling rows and columns
    in turn crawls on a sparse table.
    """
    scaled = paid
    for _ in range(_MOST_STEPS):
        if _is_closed(scaled, bound, _CLOSED):
            break
        multipliers = _multipliers(scaled, bound)
        step = np.sign(scaled) * (multipliers[:, None] - multipliers)
        scaled = scaled * np.exp(step / max(1, np.abs(step).max() / _LONGEST_STEP))
        scaled[np.abs(scaled) < _VANISHED * np.abs(paid)] = 0
    return scaled


def _suspect(table: pd.DataFrame) -> str:
    """Advice on the one row or column without which most of the gaps close, such as a part that is listed twice."""
    gaps, paid = gaps_of(table), squared(table)
    others = paid.index.difference(gaps.index, sort=False)
    shares = paid.loc[others, gaps.index] - paid.loc[gaps.index, others].T
    left = (shares + gaps).abs().sum(axis=1)
    if left.empty or left.min() > 0.6 * gaps.abs().sum():
        return ""
    return f" If {left.idxmin()!r} is a total, or a part of another account, list it under `drop`."


def _imbalance(path: FileName, table: pd.DataFrame, excess: pd.Series) -> FileError:
    worst, *others = excess.loc[excess > 0].sort_values(ascending=False, kind="stable").index
    receipts, payments = amounts(table).loc[worst].sum(), amounts(table)[worst].sum()
    more = f", nor do {len(others) - 1:,} more" * (len(others) > 1)
    return FileError(
        f"{path}: the account {worst!r} does not balance. It receives {receipts:.10g} and pays {payments:.10g}, a gap "
        f"of {receipts - payments:.6g}.{f' Nor does {others[0]!r}{more}.' if others else ''}{_suspect(table)} Correct "
        "the table; or set `balance` to ras or least-squares, which moves the payments and reports how far."
    )


def _report(paid: pd.DataFrame, moved: pd.DataFrame, how: str) -> str:
    sizes = moved.abs().to_numpy()
    row, column = np.unravel_index(sizes.argmax(), sizes.shape)
    before = paid.to_numpy()[row, column]
    part = 100 * sizes.sum() / paid.abs().to_numpy().sum()
    return (
        f"{how}, which moved {sizes.sum():.4g} in all ({part:.2g}% of the payments), "
        f"most of all what {paid.columns[column]!r} pays {paid.index[row]!r}, from {before:.7g} to "
        f"{before + moved.to_numpy()[row, column]:.7g}"
    )


def balanced(
    path: FileName, whole: pd.DataFrame, method: Balance | None, lost: Collection[Hashable]
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The square table with no gaps, and a note of what moved. Gaps beyond rounding are closed only by a `method`.

    The accounts that are `lost` in rounding are left out, and the gaps that this opens count as rounding.
    """
    table = whole.drop(index=list(lost), columns=list(lost), errors="ignore")
    gaps, unit, paid = gaps_of(table), last_digit(whole), squared(table)
    opened = (gaps - gaps_of(whole)[gaps.index]).abs()
    printed, sizes = table.notna(), _sizes(table, gaps.index)
    counts = printed.loc[gaps.index].sum(axis=1) + printed[gaps.index].sum(axis=0)
    allowed = rounding_error(counts.to_numpy(), unit, sizes)
    unexplained = (gaps.abs() - opened).clip(lower=0).to_numpy()
    if method is None and not is_rounding(unexplained, allowed, sizes - unexplained):
        beyond = gaps.abs() > allowed
        relative = (gaps.abs() / sizes).where(beyond if beyond.any() else gaps.abs() > EXACT * sizes, 0)
        raise _imbalance(path, table, relative)
    before, bound = paid.to_numpy(), paid.index.isin(gaps.index)
    after = (_least_squares if method == "least-squares" else _ras)(before, bound)
    # A payment as small as the rounding may vanish, as when all of a tiny account's own payments are printed as 0.
    wiped = (after * before <= _VANISHED * before**2) & (np.abs(before) > allowed.max())
    if wiped.any() or not _is_closed(after, bound, _VANISHED):
        row, column = np.unravel_index(np.argmax(np.abs(after - before) * (1 + wiped / EXACT)), wiped.shape)
        raise FileError(
            f"{path} cannot be balanced by {method or 'ras'}, which would wipe out what {paid.columns[column]!r} pays "
            f"{paid.index[row]!r}. Check that both accounts are whole{', or set `balance` to ras' * (method != 'ras')}."
        )
    result = pd.DataFrame(after, paid.index, paid.columns)
    how = f"balanced by {method}" if method else "gaps of the size of rounding closed by ras"
    return result, () if is_balanced(table) else (_report(paid, result - paid, how),)
