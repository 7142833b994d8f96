"""Markets: who the traders are, what there is to share, and where incomes come from."""

import abc
from collections.abc import Hashable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from ._blocks.base import Units
from ._inputs import Fault, Labels, good_fault, improper, improper_entries, labels_of, one_each, position, trader_fault
from ._numerics.arrays import constant, divide, dot, unit
from ._numerics.tables import Dense
from ._types import Allocation, Data, PerGood, PerTrader, Scalar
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
        return self.utility.shape

    @property
    def trader_names(self) -> Sequence[Hashable]:
        """The traders' names, or their numbers."""
        return self.utility._labels.traders or range(self.shape[0])

    @property
    def good_names(self) -> Sequence[Hashable]:
        """The goods' names, or their numbers."""
        return self.utility._labels.goods or range(self.shape[1])

    @abc.abstractmethod
    def incomes(self, prices: Data) -> PerTrader:
        """What each trader can spend at these prices."""

    def excess_demand(self, prices: Data) -> PerGood:
        """Total demand less supply."""
        return _excess_demand(self, self._as_prices(prices))

    def _as_prices(self, prices: Data, what: str = "prices") -> PerGood:
        prices = one_each(prices, self.shape[1], what, "good", self.supply, self.utility._labels.goods)
        return prices.astype(self.supply.dtype)

    @property
    @abc.abstractmethod
    def _fixed_incomes(self) -> bool: ...

    @property
    @abc.abstractmethod
    def _money(self) -> Scalar:
        """The value of the whole supply at the prices that solvers work with."""

    @abc.abstractmethod
    def _normalized(self, prices: PerGood) -> PerGood:
        """Prices as they are reported."""

    @abc.abstractmethod
    def _unsold_share(self, prices: PerGood, unsold: PerGood) -> Scalar: ...

    @abc.abstractmethod
    def _own_faults(self) -> list[Fault]: ...

    @abc.abstractmethod
    def _shares(self, scaled_prices: PerGood, money: Scalar, goods: PerGood) -> PerTrader:
        """Incomes in scaled units."""

    @property
    @abc.abstractmethod
    def _wealth(self) -> jax.Array:
        """The budgets or the endowments."""

    @property
    def _generates_columns(self) -> bool:
        return jax.eval_shape(lambda: self.utility._first_columns(self._units())) is not None

    @property
    def _footprint(self) -> int:
        """Roughly how many bytes the default solver needs."""
        traders, goods = self.shape
        nonsymmetric = 0 if self._fixed_incomes else 6 * goods**2 + 40 * traders * goods
        return (self.utility._workspace + nonsymmetric) * self.supply.dtype.itemsize

    def _units(self) -> Units:
        goods, money, stocked = unit(self.supply), unit(self._money), self.supply > 0
        return Units(goods, money, stocked, constant(self._shares(stocked.astype(goods.dtype), money, goods)))

    def _faults(self) -> list[Fault]:
        units = self._units()
        return [*self._own_faults(), *self.utility._faults(units.stocked, units.funded)]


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
        (traders, goods), labels, like = utility.shape, utility._labels, utility._example
        like = next((x for x in (like, budgets, supply) if eqx.is_inexact_array(x)), None)
        budgets = one_each(1 if budgets is None else budgets, traders, "budgets", "trader", like, labels.traders)
        supply = one_each(1 if supply is None else supply, goods, "supply", "good", like, labels.goods)
        self.utility, self.budgets, self.supply = promoted((utility, budgets, supply))

    def incomes(self, prices: Data) -> PerTrader:
        return self.budgets

    @property
    def _fixed_incomes(self) -> bool:
        return True

    @property
    def _money(self) -> Scalar:
        return self.utility._useful(self.budgets, self.supply).sum()

    @property
    def _wealth(self) -> PerTrader:
        return self.budgets

    def _normalized(self, prices: PerGood) -> PerGood:
        return prices

    def _shares(self, scaled_prices: PerGood, money: Scalar, goods: PerGood) -> PerTrader:
        return self.utility._useful(self.budgets, self.supply) / money

    def _unsold_share(self, prices: PerGood, unsold: PerGood) -> Scalar:
        return divide(dot(prices, unsold), dot(prices, self.supply))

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
        if utility._keeps_money:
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

    def incomes(self, prices: Data) -> PerTrader:
        return dot(self.endowments, self._as_prices(prices))

    @property
    def _fixed_incomes(self) -> bool:
        return False

    @property
    def _money(self) -> Scalar:
        return jnp.ones((), self.endowments.dtype)

    @property
    def _wealth(self) -> Allocation:
        return self.endowments

    def _normalized(self, prices: PerGood) -> PerGood:
        if self.numeraire is None:
            return prices / prices.sum()
        return (prices / prices[self.numeraire]).at[self.numeraire].set(1)

    def _shares(self, scaled_prices: PerGood, money: Scalar, goods: PerGood) -> PerTrader:
        # Incomes that sum to 1 at any price level fix that level through Walras' law, and leave no singular direction.
        incomes = dot(self.endowments, scaled_prices / goods)
        return incomes / incomes.sum()

    def _unsold_share(self, prices: PerGood, unsold: PerGood) -> Scalar:
        # The worst part of an income that rests on unsold goods. As a share of all income, it would let a price sink
        # towards zero and pass for the equilibrium of an economy that has none.
        return divide(self.incomes(prices * divide(unsold, self.supply)), self.incomes(prices)).max()

    def _own_faults(self) -> list[Fault]:
        nothing = Fault(self.endowments.sum() == 0, "Nobody owns anything. Give at least one trader an endowment.")
        return [improper_entries(Dense(self.endowments), "endowment"), nothing]


def promoted(tree: T) -> T:
    """The tree with all its floating-point arrays in the widest of their types."""
    dtype = max((x.dtype for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x)), key=lambda dtype: dtype.itemsize)
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) and x.dtype != dtype else x, tree)


def _one_utility(utility: Any) -> Utility:
    parts = list(utility) if isinstance(utility, list | tuple) else [utility]
    if not parts or not all(isinstance(part, Utility) for part in parts):
        raise ValueError(
            "A market's first argument must be a utility, or a list of them. "
            "Wrap a table of values, as in `Linear(values)`."
        )
    return parts[0] if len(parts) == 1 else Mixed(parts)


@eqx.filter_jit
def _excess_demand(market: Market, prices: PerGood) -> PerGood:
    return market.utility._total(market.utility._best_plan(prices, market.incomes(prices))) - market.supply
