"""What each account is: a sector, a factor, a tax, a consumer, or one that only passes income on."""

import difflib
import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._options import FileError, FileName
from .balancing import EXACT, amounts, last_digit, rounding_error
from .consumers import Payments, find_consumers
from .names import (
    CONSUMER,
    FACTOR,
    FINAL_DEMAND,
    GOVERNMENT,
    LABOUR,
    TAX,
    Labels,
    is_headed,
    labelled_as,
    labelled_as_tax,
    mentions,
)

_ALIKE = 0.85  # Of difflib's ratio: a slip of a letter or two in one name.


class AccountRoles(NamedTuple):
    """A consumer whom sectors pay directly, as they do the rest of the world for imports, is among the factors too."""

    sectors: list[Hashable]
    factors: list[Hashable]
    taxes: list[Hashable]
    consumers: list[Hashable]
    passing: list[Hashable]


def refuse_twins(path: FileName, table: pd.DataFrame, given: Sequence[Hashable]) -> None:
    """One account, spelt in two ways, would pass for a factor and a consumer. Its two totals give it away."""
    numbers, both = amounts(table), table.index.intersection(table.columns)
    receipts, payments = numbers.sum(axis=1).drop(both), numbers.sum(axis=0).drop(both)
    # All value added equals all final demand, so one row that every sector pays has the total of a lone column.
    if receipts.size == payments.size == 1 and numbers.loc[receipts.index, both].all(axis=None):
        return
    allowed = rounding_error(np.array(sum(table.shape)), last_digit(table), payments.abs().max())
    for column, total in payments.drop(given, errors="ignore").items():
        for row, other in receipts.loc[(receipts - total).abs() <= allowed].items():
            # Totals may agree to rounding by chance, so then the places or the names must agree too.
            is_opposite = table.index.get_loc(row) == table.columns.get_loc(column) and not mentions(row, FACTOR)
            is_equal = (is_opposite or abs(total - other) < EXACT * abs(total)) and not mentions(column, FINAL_DEMAND)
            if is_equal or difflib.SequenceMatcher(None, str(row), str(column)).ratio() > _ALIKE:
                raise FileError(
                    f"{path}: the row {row!r} and the column {column!r} have the same total. If they are one "
                    "account, name them alike; if not, list that column among the consumers."
                )


def _named_taxes(paid: pd.DataFrame, labels: Labels, unpaid: np.ndarray) -> np.ndarray:
    """Beside final demand, a tax has no column. In a square table, one known only by its description has one payee."""
    names, payees = paid.index.tolist(), (paid.to_numpy() != 0).sum(axis=0)
    if unpaid.any():
        return labelled_as_tax(names, labels) & ~(paid.loc[payees == 0].any(axis=0).to_numpy() & ~unpaid)
    return np.array([mentions(name, TAX) for name in names]) | (labelled_as_tax(names, labels) & (payees <= 1))


def _found_taxes(
    path: FileName, paid: pd.DataFrame, labels: Labels, taxes: np.ndarray, consumers: np.ndarray
) -> np.ndarray:
    """With the accounts that hand all they get to the government, unless they are named as factors."""
    flows, names = Payments.of(paid), paid.index.tolist()
    government = consumers & labelled_as(names, labels, GOVERNMENT)
    # Subsidies may pass from the government to the sectors. Unlike an industry, their account pays no factor.
    owned = flows.payers(consumers) & ~flows.payers(~(consumers | taxes)) & ~(consumers | taxes)
    subsidies = flows.payees(government) & ~flows.payees(~(government | taxes)) & ~flows.payers(owned)
    for place in np.flatnonzero(taxes & ~subsidies & flows.payers(~(consumers | taxes))):
        payee = paid.index[flows.payees(flows.only(place)) & ~(consumers | taxes)][0]
        raise FileError(
            f"{path}: {names[place]!r} is named as a tax, but pays {payee!r}, which is no consumer. List the taxes "
            "under `taxes`, with it or without; or list the consumers."
        )
    open_ = flows.payers(consumers | taxes) & ~(consumers | taxes | labelled_as(names, labels, FACTOR))
    if government.any():
        return taxes | (open_ & ~flows.payers(~(government | taxes)) & (consumers & ~government).any())
    # Without a name to go by, any consumer but the largest who is paid by another may be the government.
    largest = flows.only((flows.sizes.sum(axis=1) * consumers).argmax())
    unknown = consumers & flows.payees(consumers | taxes) & ~(largest | labelled_as(names, labels, CONSUMER))
    for place in np.flatnonzero(open_ & flows.payers(unknown) & ((flows.sizes > 0).sum(axis=0) == 1)):
        raise FileError(
            f"{path}: {names[place]!r} pays only {names[flows.sizes[:, place].argmax()]!r}, and may be a tax or a "
            "factor. List the taxes under `taxes`, with it or without."
        )
    return taxes


def _sectors(flows: Payments, rest: np.ndarray, consumers: np.ndarray, factor_like: np.ndarray) -> np.ndarray:
    """The accounts that make goods, traced back from what consumers buy.

    An account that a sector pays is a sector too if its money reaches another, or an account that one pays. Capital's
    money does not: it goes to enterprises, which are paid by factors alone.
    """
    buys, bought = flows.payers(rest) & rest, flows.received_from(consumers)
    sectors = buys & ((2 * bought > flows.sizes.sum(axis=1)) | flows.only((bought * buys).argmax()))
    while True:
        inputs = flows.payees(sectors) & rest
        open_ = inputs & buys & ~sectors
        if not (more := open_ & flows.upstream((sectors | inputs | factor_like) & rest, rest)).any():
            # Until some factor has been found that pays its owners directly, the chain is taken to go on.
            more = open_ & ~factor_like & (not (inputs & ~buys).any())
        if not more.any():
            return sectors
        sectors = sectors | more


def assign(
    path: FileName,
    paid: pd.DataFrame,
    labels: Labels,
    consumers: Sequence[Hashable] | None,
    taxes: Sequence[Hashable] | None,
) -> AccountRoles:
    """The roles in a square table, in which a lone row or column has been given an empty partner."""
    flows, names = Payments.of(paid), paid.index.tolist()
    unpaid, unpaying = ~paid.any(axis=1).to_numpy(), ~paid.any(axis=0).to_numpy()
    is_listed, factor_like = paid.index.isin(set(consumers or ())), labelled_as(names, labels, FACTOR)
    is_tax = _named_taxes(paid, labels, unpaid) & ~is_listed if taxes is None else paid.index.isin(set(taxes))
    # In an input-output table final demand has no row, and an industry may well be named "Government".
    if consumers is not None or unpaid.any():
        is_consumer = (is_listed | unpaid) & ~is_tax
    else:  # "Tax advice" pays wages, and the circle would be broken without it.
        is_consumer = find_consumers(path, paid, labels, is_tax & ~flows.payers(factor_like & ~is_tax)) & ~is_tax
    if taxes is None:
        is_tax = _found_taxes(path, paid, labels, is_tax, is_consumer)
    rest = ~(is_consumer | is_tax)
    # In an input-output table only sectors have columns. Once a factor has one too, it may pay enterprises.
    buys = rest & flows.payers(rest)
    is_open = unpaying.any() and not (rest & ~buys & flows.payers(is_consumer)).any()
    is_sector = buys if is_open else _sectors(flows, rest, is_consumer, factor_like)
    is_owner = is_consumer & flows.payees(is_sector)
    # What only consumers buy is a factor too if it is imported, or is their own, as leisure is.
    is_import = ~flows.payers(~(is_owner | is_tax))
    is_factor = rest & ~is_sector & (flows.payees(is_sector) | (flows.payees(is_consumer) & (is_import | factor_like)))
    if not (is_sector.any() and (is_factor | is_owner).any() and is_consumer.any()):
        raise FileError(
            f"{path} needs a sector that buys inputs, a factor that buys none, and a consumer. Check that each column "
            "pays its rows; if each row pays its columns, set `layout` to transposed."
        )
    misplaced = [
        name for name in paid.index[is_sector | is_consumer] if is_headed(name, LABOUR) and not mentions(name, CONSUMER)
    ]
    if misplaced and consumers is None:
        raise FileError(
            f"{path}: {misplaced[0]!r} is named as a factor, but pays as a sector or a consumer does. If each row pays "
            "its columns, set `layout` to transposed; otherwise list the consumers under `consumers`."
        )
    sectors, factors, owners, levies, buyers, passing = (
        paid.index[mask].tolist()
        for mask in (is_sector, is_factor, is_owner, is_tax, is_consumer, rest & ~(is_sector | is_factor))
    )
    return AccountRoles(sectors, [*factors, *owners], levies, buyers, passing)


def with_negative_subsidies(paid: pd.DataFrame, roles: AccountRoles) -> pd.DataFrame:
    """Restate what a tax account pays to sectors as a negative tax, which it passes on to those who fund it."""
    paid, funders = paid.copy(), [*roles.consumers, *roles.passing, *roles.taxes]
    for tax in roles.taxes:
        if (grants := paid.loc[roles.sectors, tax]).any():
            funds = paid.loc[tax, funders].clip(lower=0)
            paid.loc[tax, roles.sectors] -= grants
            paid.loc[roles.sectors, tax] = 0.0
            if (shortfall := -paid.loc[tax, roles.sectors].sum()) > 0 and funds.any():
                used = funds * min(1, shortfall / funds.sum())
                paid.loc[tax, funders] -= used
                paid.loc[funders, tax] -= used
    return paid


def with_direct_levies(paid: pd.DataFrame, roles: AccountRoles, labels: Labels) -> tuple[pd.DataFrame, AccountRoles]:
    """What sectors pay straight to a government is a tax, and so is routed through an account of its own."""
    owners = [name for name in roles.factors if name in roles.consumers and len(roles.factors) > 1]
    for name in itertools.compress(owners, labelled_as(owners, labels, GOVERNMENT)):
        tax, levies = f"what sectors pay {name}", paid.loc[name, roles.sectors]
        paid = paid.reindex(index=[*paid.index, tax], columns=[*paid.columns, tax], fill_value=0.0)
        paid.loc[tax, roles.sectors], paid.loc[name, roles.sectors], paid.loc[name, tax] = levies, 0.0, levies.sum()
        roles = roles._replace(factors=[each for each in roles.factors if each != name], taxes=[*roles.taxes, tax])
    return paid, roles
