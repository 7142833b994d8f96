"""Markets: who the traders are, what there is to share, and where incomes come from."""

import abc
from collections.abc import Hashable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from ._clearing import Budgets, Clearing, Endowments, Pacing
from ._groups import joined
from ._inputs import (
    Fault,
    Labels,
    as_floats,
    good_fault,
    improper,
    improper_entries,
    labels_of,
    one_each,
    position,
    trader_fault,
)
from ._numerics.arrays import example_of
from ._numerics.tables import Dense
from ._preferences.abilities import KeepsMoney
from ._preferences.traders import Traders
from ._types import Allocation, Data, PerGood, PerTrader
from ._utilities.base import Utility
from ._utilities.mixed import Mixed

T = TypeVar("T")


class Market(eqx.Module):
    """The base class of `FisherMarket` and `ExchangeMarket`."""

    utility: eqx.AbstractVar[Utility]
    supply: eqx.AbstractVar[PerGood]

    @property
    def shape(self) -> tuple[int, int]:
        """(traders, goods)."""
        traders, goods = self.utility.shape[-2:]  # In a batch, a user's `shape` may have the batch's axes too.
        return traders, goods

    @property
    def trader_names(self) -> Sequence[Hashable]:
        """The traders' names, or their numbers."""
        return self.utility._labels.traders or range(self.shape[0])

    @property
    def good_names(self) -> Sequence[Hashable]:
        """The goods' names, or their numbers."""
        return self.utility._labels.goods or range(self.shape[1])

    def incomes(self, prices: Data) -> PerTrader:
        """What each trader can spend at these prices."""
        return self._clearing.incomes(self._as_prices(prices))

    def excess_demand(self, prices: Data) -> PerGood:
        """Total demand less supply."""
        return _excess_demand(self, self._as_prices(prices))

    def _as_prices(self, prices: Data, what: str = "prices") -> PerGood:
        prices = one_each(prices, self.shape[1], what, "good", self.supply, self.utility._labels.goods)
        return prices.astype(self.supply.dtype)

    @property
    def _traders(self) -> Traders:
        return self.utility._traders()

    @property
    @abc.abstractmethod
    def _clearing(self) -> Clearing: ...

    @abc.abstractmethod
    def _own_faults(self) -> list[Fault]: ...

    def _faults(self) -> list[Fault]:
        units = self._clearing.units()
        return [*self._own_faults(), *self._traders.faults(units.stocked, units.funded)]


class FisherMarket(Market):
    """Buyers with money, and goods in fixed supply. Prices are in the budgets' money.

    Args:
        utility: The buyers' preferences. A list of utilities is a market of mixed families, traders in that order.
        budgets: One for each buyer, 1 by default. A dict or a pandas Series is matched by name.
        supply: One for each good, 1 by default. Likewise.

    Examples:
        >>> market = jm.FisherMarket(jm.Linear([[1, 4, 3], [4, 2, 1], [1, 1, 2]]), budgets=[1, 1, 3])
        >>> [round(price, 2) for price in jm.solve(market).prices.tolist()]
        [1.25, 1.25, 2.5]
    """

    utility: Utility
    budgets: PerTrader
    supply: PerGood

    def __init__(self, utility: Utility | Sequence[Utility], budgets: Data = None, supply: Data = None):
        utility = _one_utility(utility)
        (traders, goods), labels, like = utility.shape, utility._labels, example_of(utility)
        like = next((x for x in (like, budgets, supply) if eqx.is_inexact_array(x)), None)
        budgets = one_each(1 if budgets is None else budgets, traders, "budgets", "trader", like, labels.traders)
        supply = one_each(1 if supply is None else supply, goods, "supply", "good", like, labels.goods)
        self.utility, self.budgets, self.supply = promoted((utility, budgets, supply))

    def incomes(self, prices: Data) -> PerTrader:
        return self.budgets

    @property
    def _clearing(self) -> Clearing:
        def spendable(group: Any, budgets: PerTrader) -> PerTrader:
            return group._spendable(budgets, self.supply) if isinstance(group, KeepsMoney) else budgets

        if not self._traders.any_has(KeepsMoney):
            return Budgets(self.supply, self.budgets)
        return Pacing(self.supply, self.budgets, joined(self._traders.each(spendable, self.budgets)))

    def _own_faults(self) -> list[Fault]:
        return [
            trader_fault(
                improper(self.budgets),
                "Trader {trader} has budget {value}. Budgets must be finite and at least 0.",
                self.budgets,
            ),
            good_fault(
                improper(self.supply),
                "Good {good} has supply {value}. Supplies and capacities must be finite and at least 0.",
                self.supply,
            ),
            Fault(self.budgets.sum() == 0, "No trader has any money. Give at least one a positive budget."),
        ]


class ExchangeMarket(Market):
    """Traders who sell their endowments to buy what they want.

    Args:
        utility: The traders' preferences, or a list of them as in `FisherMarket`.
        endowments: (m, n), at least 0. A DataFrame is matched by name.
        numeraire: The good, by number or name, whose price is 1. By default prices sum to 1.

    Examples:
        >>> economy = jm.ExchangeMarket(jm.CobbDouglas([[1, 1], [1, 3]]), [[1, 0], [0, 1]], numeraire=0)
        >>> [round(price, 2) for price in jm.solve(economy).prices.tolist()]
        [1.0, 2.0]
    """

    utility: Utility
    endowments: Allocation
    numeraire: int | None = eqx.field(static=True)

    def __init__(self, utility: Utility | Sequence[Utility], endowments: Data, numeraire: Hashable | None = None):
        utility = _one_utility(utility)
        if utility._traders().any_has(KeepsMoney):
            raise ValueError(
                "QuasiLinear traders keep money, and an exchange economy has none. Add money as a good, with Linear."
            )
        if utility._labels == Labels():
            utility = utility.named(labels_of(endowments).traders, labels_of(endowments).goods)
        self.utility, self.endowments = promoted((utility, utility._as_allocation(endowments, "endowments")))
        goods = (utility._labels.goods, utility.shape[1])
        self.numeraire = None if numeraire is None else position(numeraire, *goods, "good for the numeraire")

    @property
    def supply(self) -> PerGood:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The total endowment of each good."""
        return self.endowments.sum(axis=-2)

    @property
    def _clearing(self) -> Clearing:
        return Endowments(self.supply, self.endowments, self.numeraire)

    def _own_faults(self) -> list[Fault]:
        nothing = Fault(self.endowments.sum() == 0, "Nobody owns anything. Give at least one trader an endowment.")
        return [improper_entries(Dense(self.endowments), "endowment"), nothing]


def promoted(tree: T) -> T:
    """The tree with all its floating-point arrays in the widest of their types."""
    dtype = example_of(tree).dtype
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) and x.dtype != dtype else x, tree)


def _one_utility(utility: Any) -> Utility:
    parts = list(utility) if isinstance(utility, list | tuple) else [utility]
    if not parts or not all(isinstance(part, Utility) for part in parts):
        raise ValueError(
            "A market's first argument must be a utility, or a list of them. "
            "Wrap a table of values, as in `Linear(values)`."
        )
    parts = [_with_arrays(part) for part in parts]
    return parts[0] if len(parts) == 1 else Mixed(parts)


def _with_arrays(utility: Utility) -> Utility:
    """A user's family may hold NumPy arrays and Python floats. As JAX arrays they can change without a new trace."""
    like = example_of(utility)

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, float) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f"):
            return as_floats(leaf, f"A field of {type(utility).__name__}", like)
        return leaf

    if len(utility.shape) != 2:
        raise ValueError(f"{type(utility).__name__}.shape is {utility.shape}. Make it (traders, goods).")
    return jax.tree.map(convert, utility)


@eqx.filter_jit
def _excess_demand(market: Market, prices: PerGood) -> PerGood:
    return market._traders.total(market._traders.best_plan(prices, market.incomes(prices))) - market.supply
