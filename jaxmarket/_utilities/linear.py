"""Linear utilities: goods are perfect substitutes."""

from typing import Any

import jax
import jax.numpy as jnp

from .._blocks.base import Block, Units
from .._blocks.linear import LinearBlock
from .._inputs import Fault, Labels, as_matrix, improper_entries, labels_of
from .._numerics.arrays import constant, divide
from .._numerics.tables import Matrix, Table, as_table, column_maxima, row_maxima
from .._types import Data, Entries, GoodMask, PerGood, PerTrader, TraderMask
from .base import Purchase, afford, wants_nothing
from .tabular import Tabular


class Linear(Tabular):
    """`u(x) = sum_j v_j x_j`.

    Where several goods tie for the best value for money, `demand` buys the first.

    Args:
        values: (m, n), at least 0. An array, a DataFrame, a SciPy sparse matrix or a `SparseMatrix`.

    Examples:
        >>> jm.Linear([[1, 4]]).demand(prices=[1, 2], incomes=[10]).tolist()
        [[0.0, 5.0]]
    """

    values: Matrix
    _labels: Labels

    def __init__(self, values: Data):
        self.values, self._labels = as_matrix(values, "values"), labels_of(values)

    @property
    def _table(self) -> Table:
        return as_table(self.values)

    @property
    def _separable(self) -> bool:
        return True

    def _worth(self, amounts: Entries) -> PerTrader:
        return self._table.sum_rows(self._table.data * amounts)

    def _unit_cost(self, prices: PerGood) -> PerTrader:
        table = self._table
        return -table.max_rows(-divide(table.by_column(prices), table.data, jnp.inf))

    def _spendable(self, incomes: PerTrader, best: PerTrader) -> PerTrader:
        """What each trader spends, `best` being the most value that a unit of money buys."""
        return jnp.where(best > 0, incomes, 0)

    def _purchase(self, prices: PerGood, incomes: PerTrader, guess: Any) -> Purchase:
        table = self._table
        place, good, best = constant(table).best_in_rows(constant(divide(1, prices, jnp.inf)), guess)
        amounts = afford(self._spendable(incomes, best), prices[good])
        demand = jax.ops.segment_sum(amounts, good, self.shape[1])
        return Purchase(demand, lambda plan, weight: table.add_at(plan, place, weight * amounts), guess)

    def _prepared(self, prices: PerGood, incomes: PerTrader) -> Any:
        return constant(self._table).by_good()

    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Entries:
        return self._purchase(prices, incomes, None).add_to(
            jnp.zeros(self._table.data.shape, prices.dtype), jnp.ones((), prices.dtype)
        )

    def _deterrent(self, prices: PerGood, stocked: GoodMask) -> PerGood:
        table, cost = self._table, self._unit_cost(jnp.where(stocked, prices, jnp.finfo(prices.dtype).max ** 0.5))
        able = row_maxima(table, jnp.where(table.by_column(stocked), table.data, 0)) > 0
        return column_maxima(table, table.data * table.by_row(self._bid(jnp.where(able, cost, jnp.inf))))

    def _bid(self, unit_cost: PerTrader) -> PerTrader:
        """What each trader would pay for a unit of value."""
        return jnp.where(jnp.isfinite(unit_cost), unit_cost, 0)

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        table = self._table
        return [
            improper_entries(table, "value"),
            wants_nothing(self._any_in_row((table.data > 0) & table.by_column(stocked)), funded),
        ]

    def _block(self, units: Units, columns: None) -> Block:
        return LinearBlock(self._table, units, self._keeps_money)
