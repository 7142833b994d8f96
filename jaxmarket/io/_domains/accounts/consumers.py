"""Finding the consumers of a social accounting matrix from who pays whom.

Money goes round: sectors pay factors, factors pay households, and these buy from the sectors. Once one household is
known, the rest follows. If none is named as one, each account is tried. A circle looks much the same from any point, so
a factor's name must then bear the reading out; or it alone must fit exactly, with sectors that trade and come first.
"""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._options import FileError, FileName
from .names import CONSUMER, FACTOR, FOREIGN, GOVERNMENT, HOUSEHOLD, Labels, is_headed, labelled_as, listed, mentions

_MOST_TRIALS = 60  # Some household is among the largest accounts.
_LEAST_CONSUMPTION = 0.25  # Households spend at least this part of their income on goods.
_MOST_SELLERS = 2  # Sectors pay a government and the rest of the world directly, and seldom any other consumer.


@dataclasses.dataclass(frozen=True)
class Payments:
    """The size of what each account pays each other one. A set of accounts is a mask."""

    sizes: np.ndarray

    @staticmethod
    def of(paid: pd.DataFrame) -> "Payments":
        return Payments(np.abs(paid.to_numpy()) * (1 - np.eye(len(paid))))

    def paid_to(self, accounts: np.ndarray) -> np.ndarray:
        return accounts @ self.sizes

    def received_from(self, accounts: np.ndarray) -> np.ndarray:
        return self.sizes @ accounts

    def payers(self, accounts: np.ndarray) -> np.ndarray:
        return self.paid_to(accounts) > 0

    def payees(self, accounts: np.ndarray) -> np.ndarray:
        return self.received_from(accounts) > 0

    def between(self, payers: np.ndarray, payees: np.ndarray) -> float:
        return float(payees @ self.sizes @ payers)

    def only(self, place: int | np.integer) -> np.ndarray:
        return np.arange(len(self.sizes)) == place

    def downstream(self, accounts: np.ndarray, through: np.ndarray) -> np.ndarray:
        """Those whom these accounts pay, directly or by way of others that are among `through`."""
        reached = self.payees(accounts)
        while (more := self.payees(reached & through) & ~reached).any():
            reached = reached | more
        return reached

    def upstream(self, accounts: np.ndarray, through: np.ndarray) -> np.ndarray:
        return Payments(self.sizes.T).downstream(accounts, through)


class _Circle(NamedTuple):
    """One reading. An account that is neither a good nor a buyer of goods only passes money on."""

    factors: np.ndarray
    goods: np.ndarray
    buyers: np.ndarray

    @property
    def passing(self) -> np.ndarray:
        return ~(self.goods | self.buyers)


def _around(flows: Payments, factors: np.ndarray, earners: np.ndarray, taxes: np.ndarray) -> _Circle:
    """What the other accounts are, if these are factors and the `earners` of income are no goods."""
    free = ~(factors | earners | taxes)
    goods = activities = flows.payers(factors) & free
    # Where commodities have accounts of their own, it is they that activities and households buy.
    commodities = flows.payers(activities) & free & ~activities
    spent = flows.between(earners | activities, commodities)
    if not flows.between(activities, activities) and spent > flows.between(earners, activities):
        goods = activities | commodities
    margins = free & flows.payers(goods) & ~flows.payers(~goods) & ~flows.payees(~goods)
    return _Circle(factors, goods | margins, flows.payers(goods) & ~(goods | margins | taxes))


def _from_households(flows: Payments, homes: np.ndarray, named: np.ndarray, taxes: np.ndarray) -> _Circle | None:
    """The reading in which these are households, if there is one.

    Those who pay households are factors, enterprises, a government or the rest of the world. Labour is the one that
    does not spend as households do, and whose payers are the largest.
    """
    sources = flows.payers(homes) & ~(homes | named | taxes)
    earners, outlays = homes | named | sources, flows.sizes.sum(axis=0)
    shopping = flows.payees(homes) & ~(earners | taxes)
    spenders = 2 * flows.paid_to(shopping) > outlays
    # Capital is large too, and pays enterprises. But it neither is what households buy, nor buys it.
    employers = [
        (flows.sizes > 0) @ (outlays * each) for each in (~earners, ~earners & (shopping | flows.payers(shopping)))
    ]
    ranked = np.lexsort(employers)[::-1]
    for labour in map(flows.only, ranked[(sources & ~spenders)[ranked]]):
        circle = _around(flows, labour, earners | flows.payees(labour), taxes)
        if circle.goods.any() and not (circle.buyers & labour).any():
            break
    else:
        return None
    while True:  # A sector may use none of the factors found so far, as dwellings use no labour.
        passing = circle.passing & ~taxes
        private, inputs = passing & ~spenders & flows.upstream(homes, passing), passing & flows.payees(circle.goods)
        factors = circle.factors | (private & inputs & ~flows.upstream(inputs, passing))
        owners = flows.downstream(factors, passing)
        factors |= private & sources & ~owners
        is_complete = (factors == circle.factors).all()
        circle = _around(flows, factors, earners | owners, taxes)
        if is_complete:
            consumes = flows.between(homes, circle.goods) > _LEAST_CONSUMPTION * outlays[homes].sum()
            return circle if consumes and not (circle.buyers & factors).any() else None


def _has_a_factor_as_a_good(flows: Payments, circle: _Circle) -> bool:
    """A good that several others buy and that buys none is likelier capital, with enterprises taken for a factor."""
    customers = (flows.sizes[:, circle.goods] > 0).sum(axis=1)
    return bool((circle.goods & (customers > 1) & ~flows.payers(circle.goods)).any())


def _unnamed_readings(flows: Payments, named: np.ndarray, taxes: np.ndarray) -> list[_Circle]:
    """With each large account as the household, from the most that its factors earn to the least."""
    trials = [place for place in np.argsort(-flows.sizes.sum(axis=1), kind="stable") if not (named | taxes)[place]]
    circles = filter(
        None, (_from_households(flows, flows.only(place), named, taxes) for place in trials[:_MOST_TRIALS])
    )
    plausible = (circle for circle in circles if not _has_a_factor_as_a_good(flows, circle))
    return sorted(plausible, key=lambda circle: -flows.between(circle.goods, circle.factors))


def _off_the_circle(flows: Payments, circle: _Circle) -> float:
    """Payments that skip a stage or stay within one, as imports and transfers do. Trade among sectors is usual."""
    return flows.between(~circle.passing, circle.buyers) + flows.between(~circle.goods, circle.passing)


def _best_unnamed(
    flows: Payments, named: np.ndarray, taxes: np.ndarray, factor_like: np.ndarray
) -> tuple[_Circle | None, bool]:
    """The likeliest reading where no account is named as a household, and whether it is sure enough to take."""
    if not (circles := _unnamed_readings(flows, named, taxes)):
        return None, False
    # Readings that share most of their goods start the circle at one point. The first of each is the fullest.
    turns: list[_Circle] = []
    for circle in circles:
        if not any(2 * (circle.goods & each.goods).sum() > min(circle.goods.sum(), each.goods.sum()) for each in turns):
            turns.append(circle)
    if len(agreeing := [each for each in turns if (each.factors & factor_like).any()]) == 1:
        return agreeing[0], True
    misfits = np.array([_off_the_circle(flows, each) for each in turns])
    best = turns[misfits.argmin()]
    trade = flows.sizes[np.ix_(best.goods, best.goods)]
    return best, bool(best.goods[0] and (trade * trade.T).any() and (misfits == 0).sum() == 1)


def _doubtful(
    flows: Payments, circle: _Circle, names: list[Hashable], named: np.ndarray, taxes: np.ndarray, labels: Labels
) -> np.ndarray:
    """The accounts that could be consumers as well as sectors."""
    _, goods, buyers = circle
    foreign, government = (labelled_as(names, labels, kind) for kind in (FOREIGN, GOVERNMENT))
    has_income, sells = flows.downstream(circle.factors | taxes, circle.passing), flows.payees(goods)
    misnamed = goods & [mentions(name, CONSUMER) for name in names]
    # A government may pay wages, but so does an industry of that name.
    employs = buyers & flows.payers(circle.factors) & ~(has_income | foreign)
    # The rest of the world sells to sectors and buys from them, as a commodity does. Only its transfers tell.
    trades = buyers & sells & ~(named | has_income | flows.payers(buyers & ~sells))
    paid_by_one = buyers & ~government & ((flows.sizes[:, goods] > 0).sum(axis=1) == 1)
    transfers = goods & flows.payers(paid_by_one) & (not (foreign & buyers).any()) & (goods.sum() > 1)
    # A sector whose factors were all missed seems to be a consumer, and its commodity to pass money on to it.
    missed = (
        buyers & flows.payees(circle.passing) & flows.payers(circle.passing & sells & ~taxes) & ~(has_income | named)
    )
    sellers = buyers & sells & ~named
    return misnamed | employs | trades | transfers | missed | (sellers & ((buyers & sells).sum() > _MOST_SELLERS))


def find_consumers(path: FileName, paid: pd.DataFrame, labels: Labels, taxes: np.ndarray) -> np.ndarray:
    flows, names = Payments.of(paid), paid.index.tolist()
    named = np.array([is_headed(name, CONSUMER) for name in names]) & ~taxes
    homes = labelled_as(names, labels, HOUSEHOLD) & ~taxes
    homes &= named if (homes & named).any() else True  # An industry may be named after households too.
    if (flows.payers(homes & named) | named | taxes).all():
        return named  # There are no accounts of factors: the sectors pay the households.
    best, is_sure = _from_households(flows, homes, named, taxes), True
    if best is None:
        best, is_sure = _best_unnamed(flows, named, taxes, labelled_as(names, labels, FACTOR))
    unclear = f"{path} does not show which accounts are consumers. List them under `consumers`"
    if best is None:
        raise FileError(f"{unclear}; it has {listed(names)}.")
    proposal = f"[{', '.join(map(str, paid.index[best.buyers]))}]"
    if not is_sure:
        raise FileError(f"{unclear}. They may be {proposal}.")
    if (doubtful := paid.index[_doubtful(flows, best, names, named, taxes, labels)]).size:
        raise FileError(
            f"{path}: {doubtful[0]!r} may be a consumer or a sector. List the consumers under `consumers`, with it or "
            f"without. By the payments, they may be {proposal}."
        )
    return best.buyers | named
