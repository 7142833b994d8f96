"""From a file of accounts to its benchmark, with a record of how it was read."""

import typing
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ..._inference.names import not_found, places_of
from ..._options import FileError, FileName, Options
from ..._reading import Reading
from .balancing import Balance, balanced, remnants, squared
from .benchmark import Accounts, benchmark, with_buyers_only
from .ledger import read_ledger
from .names import FACTOR, Labels, labelled_as, listed
from .roles import AccountRoles, assign, refuse_twins, with_direct_levies, with_negative_subsidies
from .totals import accounts_of, paired_by_place


def _chosen(path: FileName, option: str, given: Sequence[Hashable] | None, labels: Labels) -> list[Hashable] | None:
    """The accounts that the user lists, each by its name or by another label. A group's label gives all of it."""
    if given is None:
        return None
    names, pairs = list(labels), [(name, label) for name in labels for label in labels[name]]
    chosen = []
    for key in [given] if isinstance(given, str) else given:
        named = [names[place] for place in places_of(str(key), names)][:1]
        if not (found := named or [pairs[place][0] for place in places_of(str(key), [label for _, label in pairs])]):
            raise not_found(path, option, str(key), names)
        chosen += found
    return list(dict.fromkeys(chosen))


def _refuse_doubtful_losses(path: FileName, paid: pd.DataFrame, roles: AccountRoles, labels: Labels) -> None:
    """A sector's negative payment to a factor is a loss; but under an unknown name, the factor may be net taxes."""
    unknown = [name for name in roles.factors if not labelled_as([name], labels, FACTOR)[0]]
    spent = paid.loc[unknown, roles.sectors].T
    for row, column in np.argwhere(spent.to_numpy() < 0):
        raise FileError(
            f"{path}: sector {spent.index[row]!r} pays {spent.iat[row, column]:g} to {spent.columns[column]!r}. If "
            "that is a subsidy, name the account among the taxes; if it is a loss, list `taxes` without it."
        )


def _remarks(paid: pd.DataFrame, roles: AccountRoles) -> list[str]:
    """Where the model departs from the table."""
    others = [name for name in paid.columns if name not in (*roles.sectors, *roles.taxes)]
    levies = paid.loc[roles.taxes, others]
    negative = paid.loc[:, roles.sectors] < 0
    losses, by_products = (
        negative.columns[negative.loc[rows].any()].tolist() for rows in (roles.factors, roles.sectors)
    )
    remarks = {
        f"folded into the consumers, since they buy no goods: {listed(roles.passing)}": roles.passing,
        f"taxes of {levies.to_numpy().sum():.7g} that are not paid by sectors are modelled as transfers, not as taxes: "
        f"those of {listed(levies.columns[levies.any()].tolist())}": levies.any(axis=None),
        f"negative payments to factors are modelled as subsidies: those of {listed(losses)}": losses,
        f"negative inputs are modelled as by-products: those of {listed(by_products)}": by_products,
    }
    return [remark for remark, applies in remarks.items() if applies]


def read_accounts(
    path: FileName,
    consumers: Sequence[Hashable] | None = None,
    taxes: Sequence[Hashable] | None = None,
    options: Options | None = None,
    *,
    balance: Balance | None = None,
) -> Accounts:
    r"""Read a social accounting matrix or an input-output table, in which each column pays each row.

    Totals and checks are left out, and gaps of the size of rounding are closed. The result's `reading` says so.

    Args:
        path: Delimited text or a workbook, with the accounts' names above and beside the amounts.
        consumers: All the accounts of final demand. By default those without a row; or, in a square table, those that
            buy goods and do not make them.
        taxes: All the accounts of taxes. By default those named so, and those that pay only the government.
        options: How to read it. `drop` leaves accounts out, and `keep` marks those that only look like totals.
        balance: How to close larger gaps: "ras" scales rows and columns; "least-squares" makes the least sum of squared
            changes, each divided by the size of its payment.

    Returns:
        An `Accounts`, whose `economy` and `open_economy` calibrate a model to the table.

    Raises:
        FileError: An account does not balance, a cell is bad, or the accounts' roles are not clear.
        ValueError: `path` is a DataFrame, or `balance` is none of the choices.

    Examples:
        >>> import tempfile
        >>> from pathlib import Path
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "accounts.csv")
        ...     _ = path.write_text(",farms,mills,households\nfarms,10,30,60\nmills,20,25,115\nlabour,70,105,\n")
        ...     accounts = jm.io.read_accounts(path)
        >>> accounts.reading.counts, accounts.inputs.loc["farms"].tolist()
        ({'sectors': 2, 'consumers': 1}, [10.0, 20.0, 70.0])
    """
    if hasattr(path, "columns"):
        raise ValueError("read_accounts reads a file. Save the table first, as by `table.to_csv(path)`.")
    if balance not in (None, *typing.get_args(Balance)):
        raise ValueError(f"balance is {balance!r}. Give 'ras', 'least-squares' or None.")
    ledger, pairing = paired_by_place(read_ledger(path, options or Options()))
    consumers = _chosen(path, "the consumers", consumers, ledger.labels)
    taxes = _chosen(path, "the tax accounts", taxes, ledger.labels)
    given = [*(consumers or ()), *(taxes or ())]
    table, left_out = accounts_of(path, ledger, given)
    lost = remnants(table, {*given, *ledger.kept})
    rest = table.drop(index=lost, columns=lost, errors="ignore")
    refuse_twins(path, rest, given)
    closed, balancing = balanced(path, table, balance, lost)
    closed = closed.reindex_like(squared(table)).fillna(0.0)
    in_use = closed.any(axis=0) | closed.any(axis=1)
    paid = closed.loc[in_use, in_use]
    roles = assign(path, paid, ledger.labels, consumers, taxes)
    paid = with_negative_subsidies(paid, roles)
    if taxes is None:
        paid, roles = with_direct_levies(paid, roles, ledger.labels)
        _refuse_doubtful_losses(path, paid, roles, ledger.labels)
    roles = with_buyers_only(path, paid, roles)

    kind = "social accounting matrix" if rest.columns.isin(rest.index).all() else "input-output table"
    counts = {"sectors": len(roles.sectors), "consumers": len(roles.consumers)}
    used = (f"factors: {listed(roles.factors)}", f"taxes: {listed(roles.taxes)}", *pairing, *balancing)
    left_out = (*ledger.left_out, *left_out, *(f"{name!r} (lost in rounding)" for name in closed.index[~in_use]))
    names = f"consumers: {listed(roles.consumers)}"
    reading = Reading(str(path), kind, counts, names, (*used, *_remarks(paid, roles)), left_out)
    return benchmark(paid, roles, ledger.labels, reading, (closed - squared(table)).loc[table.index, table.columns])
