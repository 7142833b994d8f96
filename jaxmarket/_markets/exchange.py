"""Exchange economies."""

from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx

from .._families.utility import Utility
from .._model.abilities import KeepsMoney
from .._model.clearing import Clearing, Endowments
from .._model.inputs import Fault, Labels, improper_entries, labels_of, position
from .._model.padding import Axes, laid_out, layout_of
from .._numerics.tables import Dense
from .._numerics.types import Allocation, Data, PerGood
from .base import Market, one_utility, promoted


class ExchangeMarket(Market):
    """A market whose traders sell the goods that they own to buy the goods that they want.

    There is no money, so only relative prices are determined.

    Args:
        utility: The traders' preferences, or a list of them as in `FisherMarket`.
        endowments: What each trader owns, of shape (traders, goods), and at least 0. A DataFrame is matched by name.
        numeraire: The good, by number or name, whose price is 1. By default prices sum to 1.

    Raises:
        ValueError: If `utility` is not a utility or is `QuasiLinear`, the endowments' shape or names do not fit it, or
            the numeraire is not one of the goods. The numbers' range is checked by `solve`.

    Examples:
        >>> economy = jm.ExchangeMarket(jm.CobbDouglas([[1, 1], [1, 3]]), [[1, 0], [0, 1]], numeraire=0)
        >>> [round(price, 2) for price in jm.solve(economy).prices.tolist()]
        [1.0, 2.0]
    """

    utility: Utility
    endowments: Allocation
    numeraire: int | None = eqx.field(static=True)

    def __init__(self, utility: Utility | Sequence[Utility], endowments: Data, numeraire: Hashable | None = None):
        utility, endowments, self.numeraire = owners(utility, endowments, numeraire)
        self.utility, self.endowments = promoted((utility, endowments))

    @property
    def supply(self) -> PerGood:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The total endowment of each good, of shape (goods,)."""
        return self.endowments.sum(axis=-2)

    def _layout(self) -> Any:
        return laid_out(self, utility=layout_of(self.utility), endowments=Axes("tg", 0))

    @property
    def _clearing(self) -> Clearing:
        return Endowments(self.supply, self.endowments, self.numeraire)

    def _own_faults(self) -> list[Fault]:
        nothing = Fault(self.endowments.sum() == 0, "Nobody owns anything. Give at least one trader an endowment.")
        return [improper_entries(Dense(self.endowments), "endowment"), nothing]


def owners(utility: Any, endowments: Data, numeraire: Hashable | None) -> tuple[Utility, Allocation, int | None]:
    """Check and convert an economy's utility, endowments and numeraire."""
    utility = one_utility(utility)
    if utility._traders().any_has(KeepsMoney):
        raise ValueError(
            "QuasiLinear traders keep money, and an exchange economy has none. Add money as a good, with Linear."
        )
    if utility._labels == Labels():
        utility = utility.named(labels_of(endowments).traders, labels_of(endowments).goods)
    goods = (utility._labels.goods, utility.shape[1])
    place = None if numeraire is None else position(numeraire, *goods, "good for the numeraire")
    return utility, utility._as_allocation(endowments, "endowments"), place
