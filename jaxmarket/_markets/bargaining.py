"""Nash's bargaining solution, as a market whose prices are multipliers."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._families.constrained.preferences import constrained, is_dense
from .._families.utility import Utility
from .._model.abilities import Homogeneous, KeepsMoney
from .._model.clearing import Bargaining, Budgets, Clearing
from .._model.inputs import Fault, improper, one_each, trader_fault
from .._model.padding import Axes, laid_out, layout_of
from .._model.traders import Traders
from .._numerics.arrays import example_of
from .._numerics.types import Data, PerGood, PerTrader
from .base import one_utility, promoted
from .fisher import improper_supply
from .quotas import Quotas, checked_quotas
from .with_quotas import WithQuotas


class NashBargaining(WithQuotas):
    r"""A bargaining problem, whose solution shares out the goods so as to maximise the weighted product of gains.

    The solution is the allocation that maximises $\sum_i w_i \log(u_i - d_i)$, within the supply and each trader's
    feasible set. Here $w_i$ is a trader's weight, $u_i$ their utility, and $d_i$ their utility without a deal.

    In the result of `solve`, `prices` are the multipliers of supply. Nobody has a budget: `incomes` are the weights,
    and `spending` may be more or less. The certificate's `regret` is the most that a trader could add to
    $\log(u_i - d_i) - \text{cost} / w_i$.

    Args:
        utility: The traders' preferences, or a list of them as in `FisherMarket`. Each must be concave as it is
            written, since rescaling a utility changes the solution.
        weights: Each trader's bargaining power, of shape (traders,), and 1 by default. Here and in the next two
            arguments, one number stands for all, and a dict or a pandas Series is matched by name.
        supply: The amount of each good, of shape (goods,), and 1 by default.
        disagreement: The utility that each trader has without a deal, of shape (traders,), and 0 by default.
        quotas: Constraints across traders, as in `FisherMarket`.

    Raises:
        ValueError: If an argument's shape or names do not fit the utility, or the utility is `QuasiLinear`. It is also
            raised for a sparse or network family, unless there is no disagreement point and all traders are homogeneous
            and without feasible sets. The numbers' range is checked by `solve`.

    Examples:
        >>> deal = jm.NashBargaining(jm.Linear([[1], [1]]), supply=10, disagreement=[4, 0])
        >>> jm.solve(deal).utilities.round(2).tolist()
        [7.0, 3.0]
    """

    utility: Utility
    weights: PerTrader
    supply: PerGood
    disagreement: PerTrader | None
    quotas: Quotas | None = None

    def __init__(
        self,
        utility: Utility | Sequence[Utility],
        weights: Data = None,
        supply: Data = None,
        disagreement: Data = None,
        *,
        quotas: Quotas | None = None,
    ):
        utility = one_utility(utility)
        (traders, goods), labels = utility.shape, utility._labels
        like = next((x for x in (example_of(utility), weights, supply) if eqx.is_inexact_array(x)), None)
        weights = one_each(1 if weights is None else weights, traders, "weights", "trader", like, labels.traders)
        supply = one_each(1 if supply is None else supply, goods, "supply", "good", like, labels.goods)
        if disagreement is not None:
            disagreement = one_each(disagreement, traders, "disagreement", "trader", like, labels.traders)
        self.utility, self.weights, self.supply, self.disagreement = promoted((utility, weights, supply, disagreement))
        self.quotas = checked_quotas(quotas, self.utility, self.supply)
        if utility._traders().any_has(KeepsMoney):
            raise ValueError("QuasiLinear traders keep money, and bargainers pay none. Use Linear.")
        if not (self._is_fisher or all(map(is_dense, utility._traders().groups))):
            raise ValueError(
                "Sparse and network families can bargain only with no disagreement point, and among homogeneous "
                "traders without feasible sets. Pass a dense table."
            )

    def _layout(self) -> Any:
        traders, goods, quotas = Axes("t", 0), Axes("g", 0), self.quotas and self.quotas._layout()
        return laid_out(
            self, utility=layout_of(self.utility), weights=traders, supply=goods, disagreement=traders, quotas=quotas
        )

    @property
    def _is_fisher(self) -> bool:
        """Whether the problem is a Fisher market: Eisenberg and Gale's program, with the weights as budgets."""
        groups = self.utility._traders().groups
        return self.disagreement is None and all(isinstance(group, Homogeneous) for group in groups)

    @property
    def _traders(self) -> Traders:
        if self._is_fisher:
            return self.utility._traders()
        points = jnp.zeros_like(self.weights) if self.disagreement is None else self.disagreement
        return Traders(self.utility._traders(False).each(lambda g, own: constrained(g, disagreement=own), points))

    @property
    def _clearing(self) -> Clearing:
        return (Budgets if self._is_fisher else Bargaining)(self.supply, self.weights, None)

    def _own_faults(self) -> list[Fault]:
        weight = "Trader {trader} has weight {value}. Weights must be finite and at least 0."
        point = "Trader {trader} has disagreement utility {value}. It must be finite."
        points = self.disagreement
        return [
            trader_fault(improper(self.weights), weight, self.weights),
            improper_supply(self.supply),
            Fault(self.weights.sum() == 0, "Every weight is 0. Give at least one trader a positive weight."),
            *([] if points is None else [trader_fault(~jnp.isfinite(points), point, points)]),
        ]
