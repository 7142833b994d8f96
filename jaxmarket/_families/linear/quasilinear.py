"""Quasi-linear utilities: first-price pacing."""

import jax.numpy as jnp

from ..._model.abilities import KeepsMoney
from ..._model.inputs import Fault, improper, improper_entries, one_each, trader_fault
from ..._model.kkt import ActiveSet
from ..._model.shortcuts import TiesWithReserves, UndecidedSales
from ..._model.storage import Outcome
from ..._model.traders import Traders
from ..._numerics.arrays import divide, dot, epsilon, tree_stop_gradient, unit
from ..._numerics.tables import column_maxima
from ..._numerics.types import Data, Entries, GoodMask, PerGood, PerTrader, TraderMask
from ..registry import family
from .reserve_ties import undecided_sales
from .utility import Linear


@family("quasi-linear", pads=True)
class QuasiLinear(Linear, KeepsMoney, TiesWithReserves):
    r"""Linear utilities of buyers whose values are in money, and who keep the money that they do not spend.

    Within the budget, a buyer with values $v$ has the utility $u(x) = \sum_j (v_j - p_j) x_j$ at prices $p$. The
    equilibrium of a Fisher market of such buyers is the first-price pacing equilibrium. See
    `Equilibrium.pacing_multipliers`, `unspent` and `revenue`.

    Indirect utility is 0 for a buyer who is not paced, so the certificate cannot measure regret against it. Regret is
    instead the larger of two ratios. One is the utility forgone, over indirect utility plus the budget. The other is
    the money wasted on goods that are not the best buy, over the most that the buyer could usefully spend.

    Args:
        values: What a unit of each good is worth to each buyer, of shape (traders, goods), and at least 0. It may be an
            array, a DataFrame, a SciPy sparse matrix or a `SparseMatrix`.
        targets: The least value that a buyer accepts for each unit of money spent, above 0. Give one number, or one for
            each buyer. The pacing multiplier is then at most `1 / target`. Utility is still value less spending.

    Raises:
        ValueError: If `values` is not a matrix of real numbers, or `targets` does not match its buyers. The numbers'
            range is checked when a market is solved.

    Examples:
        >>> eq = jm.solve(jm.FisherMarket(jm.QuasiLinear([[10, 5], [0, 5]]), budgets=[10, 5]))
        >>> round(float(eq.revenue), 2)
        15.0
    """

    targets: PerTrader | None = None

    def __init__(self, values: Data, targets: Data = None):
        super().__init__(values)
        if targets is not None:
            self.targets = one_each(targets, self.shape[0], "targets", "trader", self._table.data, self._labels.traders)

    @property
    def convex_indirect(self) -> bool:
        """Whether the paper's guarantee for `Tatonnement` (Theorem 7) applies, which here it never does.

        Traders who keep money break Assumption 1, on which that theorem rests.
        """
        return False

    def _domain(self) -> None:
        return None  # Its utility depends on prices too.

    def value(self, allocation: Data, prices: Data = 0.0) -> PerTrader:
        """Return the value of each trader's bundle, less its cost.

        Args:
            allocation: The amount of each good that each trader holds, of shape (traders, goods).
            prices: The price of each good, of shape (goods,), or one number for all. By default goods are free.

        Returns:
            The utilities, of shape (traders,).

        Raises:
            ValueError: If an argument has the wrong shape or names.
        """
        return super().value(allocation) - dot(self._as_allocation(allocation), self._as_terms(prices, 0.0)[0])

    def _traders(self, closed_form: bool = True) -> Traders:
        return Traders((self,))  # No other preferences keep money. `_faults` holds a subclass to these.

    @property
    def _cash(self) -> PerTrader | float:
        return 1.0 if self.targets is None else self.targets

    def _least_return(self, prices: PerGood) -> PerTrader | float:
        return tree_stop_gradient(self._cash) * (
            1 - epsilon(prices) / 2
        )  # The float just below: a trader who breaks even buys.

    def _bid(self, unit_cost: PerTrader) -> PerTrader:
        return jnp.minimum(unit_cost, 1 / self._cash)

    def _pacing(self, prices: PerGood) -> PerTrader:
        return self._bid(self._unit_cost(prices))

    def _indirect(self, prices: PerGood, incomes: PerTrader) -> PerTrader:
        gain = divide(incomes, self._pacing(prices), jnp.inf) - incomes
        return gain if self.targets is None else jnp.where(self._unit_cost(prices) * self.targets > 1, 0, gain)

    def _regret(self, plan: Entries, outcome: Outcome, prices: PerGood, incomes: PerTrader) -> PerTrader:
        pacing, spending = self._pacing(prices), outcome.spending
        wasted = spending - pacing * (outcome.utilities + spending)
        forgone = divide(wasted + (1 - pacing * self._cash) * (incomes - spending), incomes)
        useful = jnp.maximum(spending, jnp.minimum(incomes, self._most_paid(outcome.demand)))
        return jnp.maximum(forgone, divide(wasted, useful))

    def _most_paid(self, amounts: PerGood) -> PerTrader:
        return self._worth(self._table.by_column(amounts)) / self._cash

    def _spendable(self, budgets: PerTrader, supply: PerGood) -> PerTrader:
        everything = self._most_paid(supply)
        return jnp.minimum(budgets, 2 * jnp.where(everything > 0, everything, unit(everything.max())))

    def _undecided_sales(self, active_set: ActiveSet, reserves: PerGood) -> UndecidedSales:
        return undecided_sales(self._table, active_set, reserves, jnp.asarray(self._cash == 1))

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        faults = [improper_entries(self._table, "value"), *self._departures()]
        if self.targets is not None:
            message = "Trader {trader} has target {value}. Targets must be finite and above 0."
            faults.append(trader_fault(improper(self.targets) | (self.targets == 0), message, self.targets))
        return faults

    def _departures(self) -> list[Fault]:
        """Return a fault for the traders for whom a subclass's own `value` or `demand` is not quasi-linear.

        The test is made at prices that some buyers will pay.
        """
        kind, table = type(self), self._table
        if kind.value is QuasiLinear.value and kind.demand is QuasiLinear.demand:
            return []
        prices = unit(column_maxima(table, table.data)) * jnp.linspace(0.3, 0.7, self.shape[1], dtype=table.data.dtype)
        incomes = jnp.linspace(1, 2, self.shape[0], dtype=prices.dtype) * prices.mean()
        best = self._storage.expand(self._best_plan(prices, incomes))
        pairs = [(self.value(x), self._value(x)) for x in (best, best + 1)]
        pairs.append((self._value(self.demand(prices, incomes)), self._value(best)))
        differs = jnp.stack([~(jnp.abs(a - b) <= epsilon(b) ** 0.5 * b) for a, b in pairs]).any(axis=0)
        message = (
            f"For trader {{trader}}, {kind.__name__}'s own `value` or `demand` is not that of QuasiLinear, which the "
            "solvers would use. Subclass `Utility`, with money as one of the goods."
        )
        return [trader_fault(differs, message)]
