"""Fisher markets."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx

from .._families.utility import Utility
from .._model.abilities import KeepsMoney
from .._model.clearing import Budgets, Clearing, Pacing
from .._model.inputs import Fault, good_fault, improper, one_each, trader_fault
from .._model.padding import Axes, laid_out, layout_of
from .._model.traders import Traders
from .._numerics.arrays import example_of
from .._numerics.groups import joined
from .._numerics.types import Data, PerGood, PerTrader
from .base import one_utility, promoted
from .quotas import Quotas, checked_quotas
from .with_quotas import WithQuotas


class FisherMarket(WithQuotas):
    """A market in which buyers spend fixed budgets on goods in fixed supply.

    Prices are in the same money as the budgets. For `budgets`, `supply` and `reserves`, one number stands for all, and
    a dict or a pandas Series is matched by name.

    Args:
        utility: The buyers' preferences. A list of utilities makes a market of mixed families, with the traders in the
            order of the list.
        budgets: Each buyer's money, of shape (traders,), and 1 by default.
        supply: The amount of each good, of shape (goods,), and 1 by default.
        reserves: The least price of each good, of shape (goods,). A good may go unsold only at its reserve, and is then
            reported at that price.
        quotas: Constraints across traders, which the equilibrium meets by taxes and subsidies. See also `with_quota`.

    Raises:
        ValueError: If `utility` is not a utility or a list of them, another argument's shape or names do not fit it, or
            `Flow` or `SteinerTree` traders are given quotas. The numbers' range is checked by `solve`.

    Examples:
        >>> market = jm.FisherMarket(jm.Linear([[1, 4, 3], [4, 2, 1], [1, 1, 2]]), budgets=[1, 1, 3])
        >>> [round(price, 2) for price in jm.solve(market).prices.tolist()]
        [1.25, 1.25, 2.5]
    """

    utility: Utility
    budgets: PerTrader
    supply: PerGood
    reserves: PerGood | None = None
    quotas: Quotas | None = None

    def __init__(
        self,
        utility: Utility | Sequence[Utility],
        budgets: Data = None,
        supply: Data = None,
        reserves: Data = None,
        *,
        quotas: Quotas | None = None,
    ):
        utility = one_utility(utility)
        (traders, goods), labels, like = utility.shape, utility._labels, example_of(utility)
        like = next((x for x in (like, budgets, supply) if eqx.is_inexact_array(x)), None)
        budgets = one_each(1 if budgets is None else budgets, traders, "budgets", "trader", like, labels.traders)
        supply = one_each(1 if supply is None else supply, goods, "supply", "good", like, labels.goods)
        reserves = None if reserves is None else one_each(reserves, goods, "reserves", "good", like, labels.goods)
        self.utility, self.budgets, self.supply, self.reserves = promoted((utility, budgets, supply, reserves))
        self.quotas = checked_quotas(quotas, self.utility, self.supply)

    def incomes(self, prices: Data) -> PerTrader:
        """Return the buyers' budgets, which are their incomes at any prices.

        Args:
            prices: The price of each good, which makes no difference in a Fisher market.

        Returns:
            The budgets, of shape (traders,).
        """
        return self.budgets

    def _layout(self) -> Any:
        traders, goods, quotas = Axes("t", 0), Axes("g", 0), self.quotas and self.quotas._layout()
        return laid_out(
            self, utility=layout_of(self.utility), budgets=traders, supply=goods, reserves=goods, quotas=quotas
        )

    @property
    def _traders(self) -> Traders:
        return self.utility._traders() if self.quotas is None else self.utility._traders_under_quotas()

    @property
    def _clearing(self) -> Clearing:
        def spendable(group: Any, budgets: PerTrader) -> PerTrader:
            return group._spendable(budgets, self.supply) if isinstance(group, KeepsMoney) else budgets

        if not self._traders.any_has(KeepsMoney):
            return Budgets(self.supply, self.budgets, self.reserves)
        return Pacing(self.supply, self.budgets, self.reserves, joined(self._traders.each(spendable, self.budgets)))

    def _own_faults(self) -> list[Fault]:
        reserve = "Good {good} has reserve {value}. Reserves must be finite and at least 0."
        return [
            *([] if self.reserves is None else [good_fault(improper(self.reserves), reserve, self.reserves)]),
            trader_fault(
                improper(self.budgets),
                "Trader {trader} has budget {value}. Budgets must be finite and at least 0.",
                self.budgets,
            ),
            improper_supply(self.supply),
            Fault(self.budgets.sum() == 0, "No trader has any money. Give at least one a positive budget."),
        ]


def improper_supply(supply: PerGood) -> Fault:
    message = "Good {good} has supply {value}. Supplies and capacities must be finite and at least 0."
    return good_fault(improper(supply), message, supply)
