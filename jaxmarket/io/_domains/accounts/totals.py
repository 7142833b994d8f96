"""The rows and columns of a table that are not accounts: totals, checks, and whatever stands beyond the last total.

Published tables call their totals anything, such as OUTPUT, P1 or gva, so they are found by their numbers. The
functions here look at rows, and are applied to the transposed table for columns.
"""

from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._inference.margins import evenly
from ..._inference.words import TOTAL, words_of
from ..._options import FileError, FileName
from .balancing import amounts, gaps_of, is_balanced, is_rounding, last_digit, rounding_error
from .ledger import Ledger
from .names import FACTOR, FINAL_DEMAND, mentions

_MOST_CHECKS = 40  # A line that agrees this often agrees throughout.
_MOST = 2 / 3  # The part of a total's cells that must be right. Published totals have slips and unlisted items.
_NEAR = 0.1  # Small amounts are all within rounding of each other, so an unnamed total must be this close too.
_CHECK_SIZE = 0.05  # Beyond the last total, lines that hold less than this part of all payments are checks.
_PRINTED_TOTAL = 1e-4  # A total may be printed to fewer digits than its parts.


class _Subtotal(NamedTuple):
    """The rows that a line is, or should be, the sum of."""

    parts: list[Hashable]
    agrees: bool


def _is_named_total(name: Hashable) -> bool:
    return not TOTAL.isdisjoint(words_of(str(name)))


def _agreement(line: np.ndarray, sums: np.ndarray, allowed: np.ndarray, named: bool = False) -> np.ndarray:
    """For each row of `sums`, the part of the telling cells in which `line` matches it. One may be luck."""
    telling, allowed = (line != 0) | (sums != 0), allowed if named else np.minimum(allowed, _NEAR * np.abs(line))
    right = (telling & (np.abs(line - sums) <= allowed)).sum(axis=-1)
    return np.where(right >= (1 if named else 2), right / np.maximum(telling.sum(axis=-1), 1), 0)


def _sums(table: pd.DataFrame, kept: Collection[Hashable], unit: float) -> dict[Hashable, _Subtotal]:
    """The rows that are named as totals, or add up a run of the accounts just above or just below them."""
    numbers, printed = amounts(table).to_numpy(), table.notna().to_numpy()
    is_account = table.columns.isin(table.index)
    found, above = dict[Hashable, _Subtotal](), list[int]()
    for row, name in enumerate(table.index):
        named, line, elsewhere = _is_named_total(name), numbers[row], table.columns != name
        # A total of output is often blank under final demand. Under the accounts, a blank counts against a line.
        blanks = np.flatnonzero((line == 0) & is_account & elsewhere & (not named))
        places = np.r_[evenly(np.flatnonzero((line != 0) & elsewhere), _MOST_CHECKS), evenly(blanks, _MOST_CHECKS)]
        best, parts = 0.0, above
        for run in filter(None, (above[::-1], list(range(row + 1, len(numbers))))):
            cells = numbers[np.ix_(run, places)]
            allowed = rounding_error(printed[np.ix_(run, places)].cumsum(axis=0) + 1, unit, line[places])
            scores = _agreement(line[places], cells.cumsum(axis=0), allowed, named)
            scores[cells.any(axis=1).cumsum() < (1 if named else 2)] = 0
            if scores.max() > best:
                longest = len(run) - int(scores[::-1].argmax())
                best, parts = scores.max(), run[:longest]
        if name not in kept and (named or best >= _MOST):
            found[name] = _Subtotal(table.index[parts].tolist(), best >= _MOST or not line.any())
        else:
            above.append(row)
    return found


def _repeats_receipts(table: pd.DataFrame, line: pd.Series, unit: float) -> bool:
    """Whether a row holds, under each account, the sum of that account's row: its output, or a check on its total."""
    accounts = table.index.intersection(table.columns)
    rows, given = table.loc[accounts], np.nan_to_num(line.reindex(accounts).to_numpy(float), posinf=0)
    allowed = rounding_error(rows.notna().sum(axis=1).to_numpy() + 1, unit, given)
    return bool(_agreement(given, amounts(rows).sum(axis=1).to_numpy(), allowed) >= _MOST)


def _tails(printed: pd.Index, table: pd.DataFrame, totals: Collection[Hashable]) -> list[pd.Index]:
    """For each total below the last account that has a column too, the rows of `table` that follow it."""
    tails = (printed[place:].intersection(table.index) for place, name in enumerate(printed) if name in totals)
    return [tail for tail in tails if tail.size and not tail.isin(table.columns).any()]


def _beyond(printed: pd.Index, table: pd.DataFrame, totals: Collection[Hashable]) -> list[Hashable]:
    """The rows after the grand total: those, such as employment, that spoil the balance; or small ones, the checks."""
    if not (tails := _tails(printed, table, totals)):
        return []
    gaps = [gaps_of(table.drop(tail)).abs().sum() for tail in tails]
    if min(gaps) < gaps_of(table).abs().sum() / 2:
        return tails[int(np.argmin(gaps))].tolist()
    sizes = amounts(table).abs().sum(axis=1)
    is_last = not printed[printed.get_indexer(tails[-1])[0] :].isin(set(totals)).any()
    return tails[-1].tolist() if is_last and sizes[tails[-1]].sum() < _CHECK_SIZE * sizes.sum() else []


def _without(table: pd.DataFrame, names: Collection[Hashable]) -> pd.DataFrame:
    return table.loc[~table.index.isin(set(names)), ~table.columns.isin(set(names))]


def _both_ways(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    return table, table.T


def _surplus_lines(
    printed: pd.DataFrame, totals: Collection[Hashable], kept: Collection[Hashable], unit: float
) -> dict[Hashable, str]:
    """All the lines to leave out, with the reasons."""
    reasons = dict.fromkeys(totals, "a total")
    for side, lines in enumerate(_both_ways(printed)):
        rest = _both_ways(_without(printed, reasons))[side]
        lone = [name for name in rest.index if name not in rest.columns and name not in kept]
        reasons |= {name: "a total" for name in lone if _repeats_receipts(rest, lines.loc[name], unit)}
    ends = set(reasons)
    for side, lines in enumerate(_both_ways(printed)):
        beyond = _beyond(lines.index, _both_ways(_without(printed, reasons))[side], ends)
        reasons |= {name: "after the totals" for name in beyond if name not in kept}
    return reasons


def _coincidences(printed: pd.DataFrame, sums: list[dict[Hashable, _Subtotal]], rest: pd.DataFrame) -> set[Hashable]:
    """Accounts that add up by chance: only as a row or only as a column; or the table balances only with them."""
    unnamed = [name for found in sums for name in found if not _is_named_total(name)]
    two_sided = {name for name in unnamed if name in printed.index and name in printed.columns}
    if halves := {name for name in two_sided if not all(name in found for found in sums)}:
        return halves
    needed = set()
    for name in (name for name in unnamed if name not in two_sided):
        lines, own, other = (
            (printed.index, *rest.axes) if name in printed.index else (printed.columns, *rest.axes[::-1])
        )
        is_alone = own.isin(other).all()
        restored = printed.loc[printed.index.isin([*rest.index, name]), printed.columns.isin([*rest.columns, name])]
        # A grand total is never restored: with one that was missed on the other side, it would balance too.
        closes = (is_alone or name != lines[-1]) and gaps_of(restored).abs().sum() < gaps_of(rest).abs().sum() / 10
        if closes or (is_alone and (mentions(name, FACTOR) or mentions(name, FINAL_DEMAND))):
            needed.add(name)
    return needed


def _refuse_wrong_totals(
    path: FileName, printed: pd.DataFrame, found: dict[Hashable, _Subtotal], rest: pd.DataFrame, unit: float
) -> None:
    """A line that is named as a total must be one. Where the accounts balance exactly, so must all of its cells."""
    is_exact = is_balanced(rest)
    for name in filter(_is_named_total, found):
        (parts, agrees), line = found[name], amounts(printed).loc[name].reindex(rest.columns)
        if (agrees and not is_exact) or (not agrees and _repeats_receipts(rest, line, unit)):
            continue
        cells = printed.loc[parts, line.index[line != 0]]
        given, expected = line[cells.columns].to_numpy(), amounts(cells).sum(axis=0).to_numpy()
        misses = np.where(np.isclose(given, expected, rtol=_PRINTED_TOTAL), 0, given - expected)
        allowed = rounding_error(cells.notna().sum(axis=0).to_numpy() + 1, unit, given)
        if misses.any() and not (agrees and is_rounding(misses, allowed, np.abs(expected))):
            worst = np.abs(misses).argmax()
            raise FileError(
                f"{path}: {name!r} is named as a total, but is not the sum of the accounts before it: for "
                f"{cells.columns[worst]!r} it is {given[worst]:.10g}, and they add up to {expected[worst]:.10g}. "
                "Correct it; or list it under `drop` to leave it out, or under `keep` if it is an account."
            )


def _with_lines_in_use(table: pd.DataFrame, unit: float) -> pd.DataFrame:
    """Without empty lines. One stays if the account's other line nets to nothing, as a wholly imported good's does."""
    stays = []
    for lines, others in (_both_ways(table), _both_ways(table.T)):
        others = others.reindex(lines.index)
        net = amounts(others).sum(axis=1).to_numpy()
        cancels = np.abs(net) <= rounding_error(others.notna().sum(axis=1).to_numpy(), unit, net)
        stays.append(lines.fillna(0).any(axis=1) | (cancels & others.fillna(0).any(axis=1)))
    return table.loc[stays[0], stays[1]]


def _leading_balanced(table: pd.DataFrame, unit: float) -> int:
    """How many of the first rows have the same total as the column in their place, and are not value added."""
    size, numbers, printed = min(table.shape), amounts(table).to_numpy(), table.notna().to_numpy()
    receipts, payments = numbers.sum(axis=1)[:size], numbers.sum(axis=0)[:size]
    allowed = rounding_error(printed.sum(axis=1)[:size] + printed.sum(axis=0)[:size], unit, receipts)
    count = int(np.argmin([*(np.abs(receipts - payments) <= allowed), False]))
    if count == max(table.shape) and not numbers[-1, :-1].all():
        return count  # A social accounting matrix.
    while count and not (numbers[count:, count - 1].any() and numbers[count - 1, count:].any()):
        count -= 1
    return count


def paired_by_place(ledger: Ledger) -> tuple[Ledger, tuple[str, ...]]:
    """Where products and industries have different names, the first rows and columns are one if they balance."""
    printed, unit = ledger.table, last_digit(ledger.table)
    if printed.empty or printed.index[0] in printed.columns:
        return ledger, ()
    totals = {name for lines in _both_ways(printed) for name in _sums(lines, ledger.kept, unit)}
    table = _without(printed, totals)
    tails = [[], *_tails(printed.index, table, totals)]
    count = max(_leading_balanced(table.drop(tail), unit) for tail in tails)
    names = dict(zip(table.index[:count], table.columns[:count], strict=True))
    alike = [row for row, column in names.items() if row in table.columns or column in table.index]
    if count < 2 or 2 * len(alike) >= count or any(names[row] != row for row in alike):
        return ledger, ()
    return ledger.with_rows_named(names), (
        f"the first {count} rows and columns paired in order, as their totals agree",
    )


def accounts_of(path: FileName, ledger: Ledger, given: Collection[Hashable]) -> tuple[pd.DataFrame, list[str]]:
    """The table of the accounts alone, and what was left out. The lines that are `given` a role are accounts."""
    unit, kept = last_digit(ledger.table), {*ledger.kept, *given}
    printed = _with_lines_in_use(ledger.table, unit)
    while True:
        sums = [_sums(lines, kept, unit) for lines in _both_ways(printed)]
        reasons = _surplus_lines(printed, [*sums[0], *sums[1]], kept, unit)
        table = _without(printed, reasons)
        if not (real := _coincidences(printed, sums, table)):
            break
        kept |= real
    table = _with_lines_in_use(table, unit)
    ledger.refuse_faults(table)
    if table.index.intersection(table.columns).empty:
        raise FileError(f"{path} has no account that is both a row and a column. Name each sector alike in both.")
    for lines, found, rest in zip(_both_ways(printed), sums, _both_ways(table), strict=True):
        # What follows the grand total may be a total of anything, such as of employment.
        end = min(
            (place for place, name in enumerate(lines.index) if reasons.get(name) == "after the totals"), default=None
        )
        _refuse_wrong_totals(
            path, lines, {name: found[name] for name in lines.index[:end] if name in found}, rest, unit
        )
    names = ledger.table.index.append(ledger.table.columns).unique()
    unused = [name for name in names if name not in table.index and name not in table.columns]
    return table, [f"{name!r} ({reasons.get(name, 'empty')})" for name in unused]
