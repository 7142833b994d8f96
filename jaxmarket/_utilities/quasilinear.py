"""Quasi-linear utilities: first-price pacing."""

import jax.numpy as jnp

from .._inputs import Fault, improper_entries
from .._numerics.arrays import divide, dot, epsilon, unit
from .._preferences.abilities import KeepsMoney
from .._storage.base import Outcome
from .._types import Data, Entries, GoodMask, PerGood, PerTrader, TraderMask
from .linear import Linear
from .registry import family


@family("quasi-linear")
class QuasiLinear(Linear, KeepsMoney):
    """`u(x) = sum_j (v_j - p_j) x_j` within the budget: values are in money, and unspent money is kept.

    The equilibrium is the first-price pacing equilibrium. See `Equilibrium.pacing_multipliers`, `unspent` and
    `revenue`. Indirect utility is 0 for a buyer who is not paced, so regret is the larger of two other ratios: the
    utility forgone, over indirect utility plus the budget; and the money wasted on goods that are not the best buy,
    over the most that the buyer could usefully spend.

    Args:
        values: (m, n), at least 0. An array, a DataFrame, a SciPy sparse matrix or a `SparseMatrix`.

    Examples:
        >>> eq = jm.solve(jm.FisherMarket(jm.QuasiLinear([[10, 5], [0, 5]]), budgets=[10, 5]))
        >>> round(float(eq.revenue), 2)
        15.0
    """

    @property
    def convex_indirect(self) -> bool:
        """False: traders who keep money break Assumption 1, on which Theorem 7 rests."""
        return False

    def _domain(self) -> None:
        return None  # Its utility depends on prices too.

    def value(self, allocation: Data, prices: Data = 0.0) -> PerTrader:
        """The value of each trader's bundle, less its cost at `prices`."""
        return super().value(allocation) - dot(self._as_allocation(allocation), self._as_terms(prices, 0.0)[0])

    def _least_return(self, prices: PerGood) -> float:
        return 1 - epsilon(prices) / 2  # The float just below 1: a trader who breaks even buys.

    def _bid(self, unit_cost: PerTrader) -> PerTrader:
        return jnp.minimum(unit_cost, 1)

    def _pacing(self, prices: PerGood) -> PerTrader:
        return self._bid(self._unit_cost(prices))

    def _indirect(self, prices: PerGood, incomes: PerTrader) -> PerTrader:
        return divide(incomes, self._pacing(prices), jnp.inf) - incomes

    def _regret(self, plan: Entries, outcome: Outcome, prices: PerGood, incomes: PerTrader) -> PerTrader:
        pacing, spending = self._pacing(prices), outcome.spending
        wasted = spending - pacing * (outcome.utilities + spending)
        forgone = divide(wasted + (1 - pacing) * (incomes - spending), incomes)
        useful = jnp.maximum(spending, jnp.minimum(incomes, self._worth(self._table.by_column(outcome.demand))))
        return jnp.maximum(forgone, divide(wasted, useful))

    def _spendable(self, budgets: PerTrader, supply: PerGood) -> PerTrader:
        everything = self._worth(self._table.by_column(supply))
        return jnp.minimum(budgets, 2 * jnp.where(everything > 0, everything, unit(everything.max())))

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        return [improper_entries(self._table, "value")]
