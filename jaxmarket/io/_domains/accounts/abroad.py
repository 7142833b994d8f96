"""Which accounts of a table are the rest of the world, the goods that only it makes, and the tariffs."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import pandas as pd

from ..._inference.names import not_found, places_of
from ..._options import FileError
from .names import FACTOR, FOREIGN, GOVERNMENT, Labels, labelled_as, listed
from .roles import AccountRoles

_IMPORTS = re.compile("imports?")
_EXPORTS = re.compile("exports?")
_TARIFF = re.compile(f"tariffs?|trf|tar|dut(y|ies)|customs|{_IMPORTS.pattern}|mtax|tm")


class Border(NamedTuple):
    """A table in which the rest of the world is one account.

    Attributes:
        path: The file.
        paid: What each column pays each row.
        roles: The rest of the world is the last of the factors, and is no consumer.
        imported: Those of the sectors that are goods which nobody makes at home.
        purchases: What each consumer imports directly.
    """

    path: str
    paid: pd.DataFrame
    roles: AccountRoles
    imported: list[Hashable]
    purchases: pd.Series


class Payees(NamedTuple):
    """The balanced table, in which each column pays each row, with its accounts' roles and labels."""

    path: str
    paid: pd.DataFrame
    roles: AccountRoles
    labels: Labels

    def chosen(self, given: Sequence[Hashable], among: list[Hashable], option: str) -> list[Hashable]:
        for name in given:
            if not places_of(str(name), among):
                raise not_found(self.path, option, str(name), among)
        return [among[places_of(str(name), among)[0]] for name in given]

    def named(self, among: list[Hashable], kind: re.Pattern[str]) -> list[Hashable]:
        marks = labelled_as(among, {name: self.labels.get(name, [str(name)]) for name in among}, kind)
        return [name for name, marked in zip(among, marks, strict=True) if marked]

    def _negative_columns(self) -> list[Hashable]:
        """The accounts that only take away from final demand, as a column of imports does."""
        paid = self.paid
        return [name for name in self.roles.passing if not paid.loc[name].any() and paid[name].to_numpy().max() <= 0]

    def _foreign_accounts(self, given: Hashable | list[Hashable] | None) -> list[Hashable]:
        """The lines of the rest of the world, which both sells to the economy and buys from it.

        It is one account in most matrices. Elsewhere it is a line of imports and one of exports, which the payments
        cannot tell from value added and final demand, so their names or the user must.
        """
        paid, (_, factors, _, consumers, passing) = self.paid, self.roles
        negative = self._negative_columns()
        institutions = [name for name in (*consumers, *passing) if name not in negative]
        sellers = [name for name in factors if name in institutions]
        # An account of imports hands all that it gets to one payee, if it has a column at all.
        lines = [name for name in factors if name not in sellers and paid[name].to_numpy(bool).sum() <= 1] + negative
        if given is None:
            found = self.named(sellers, FOREIGN) or self.named(institutions, FOREIGN) or sellers
            found = found if len(found) == 1 else []
            found = found or ([] if sellers else self.named(lines, _IMPORTS))
        else:
            keys = list(given) if isinstance(given, list | tuple) else [given]
            found = self.chosen(keys, list(dict.fromkeys([*institutions, *factors, *negative])), "`foreign`")
        if found and set(found).isdisjoint(institutions):
            payees = [name for name in institutions if paid.loc[name, found].any()]
            found += payees if len(payees) == 1 else self.named(institutions, _EXPORTS)
        if found and set(found).isdisjoint([*factors, *negative]):
            others = paid.drop(index=found)
            found += [
                name for name in self.named(lines, _IMPORTS) if name in negative or not others[name].to_numpy().any()
            ]
        sells = paid.loc[found, [*self.roles.sectors, *factors]].any(axis=None) or set(found) & {*factors, *negative}
        if not sells or set(found).isdisjoint(institutions):
            raise FileError(
                f"{self.path} does not show which accounts are the rest of the world. Name its account under "
                f"`foreign`; or list there its imports, from {listed([*sellers, *lines])}, and its exports, from "
                f"{listed(institutions)}."
            )
        return list(dict.fromkeys(found))

    def border(self, given: Hashable | list[Hashable] | None) -> Border:
        """Join the lines of the rest of the world into one account, and find the goods that are only imported."""
        lines, paid = self._foreign_accounts(given), self.paid.copy()
        foreign, institutions = lines[0], [*self.roles.consumers, *self.roles.passing]
        sectors, factors, taxes, consumers, passing = ([n for n in role if n not in lines] for role in self.roles)
        for name in set(lines) & set(self._negative_columns()):
            paid.loc[name], paid[name] = -paid[name], 0.0
        # What consumers pay to a line of imports buys goods. What they pay to the world's own account is a transfer.
        imports = [name for name in lines if name not in institutions]
        purchases = paid.loc[imports, consumers].sum(axis=0)
        paid.loc[imports, consumers] = 0.0
        paid.loc[foreign] = paid.loc[lines].sum(axis=0)
        paid[foreign] = paid[lines].sum(axis=1)
        paid = paid.drop(index=lines[1:], columns=lines[1:])

        # A good that is only imported pays the world and taxes. So does a factor that is all owned abroad, and where no
        # consumer buys it and it bears no tariff, only its name can tell.
        unmade = [name for name in factors if name not in institutions and paid.loc[foreign, name] > 0]
        owners = paid.drop(index=[foreign, *taxes, *self.named(consumers, GOVERNMENT)])
        traded = paid.loc[unmade, consumers].any(axis=1) | paid.loc[self.named(taxes, _TARIFF), unmade].any(axis=0)
        factor_like = self.named(unmade, FACTOR)
        imported = [
            name
            for name in unmade
            if not owners[name].to_numpy().any() and (traded.at[name] or name not in factor_like)
        ]
        factors = [name for name in factors if name not in imported]
        roles = AccountRoles([*sectors, *imported], [*factors, foreign], taxes, consumers, passing)
        return Border(self.path, paid, roles, imported, purchases)

    def tariff_accounts(self, given: Sequence[Hashable] | None) -> list[Hashable]:
        taxes = self.roles.taxes
        if given is not None:
            return self.chosen([given] if isinstance(given, str) else given, taxes, "`tariff_accounts`")
        if not (found := self.named(taxes, _TARIFF)) and taxes:
            raise FileError(
                f"{self.path} does not show which of its taxes are tariffs: {listed(taxes)}. List them under "
                "`tariff_accounts`, or give an empty list."
            )
        return found
