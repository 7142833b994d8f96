"""Linear utilities: goods are perfect substitutes."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.abilities import (
    Auctionable,
    Domain,
    KeepsMoney,
    Pieces,
    Piecewise,
    Purchase,
    RepeatedDemand,
    Smooth,
    afford,
)
from ..._model.block import Block, Units
from ..._model.faults import wants_nothing
from ..._model.inputs import Fault, as_matrix, improper_entries, labels_of
from ..._model.kkt import KKTSystem, PrimalDualSolution
from ..._model.menu import Menu
from ..._model.pool import Pool
from ..._model.shortcuts import Annealable, Bids, BreaksTies, ListsBids, Screenable
from ..._numerics.arrays import divide, tree_stop_gradient
from ..._numerics.tables import Dense, Matrix, SparseMatrix, Table, as_table, column_maxima, row_maxima
from ..._numerics.types import Allocation, Data, Entries, GoodMask, PerGood, PerTrader, TraderMask
from ..registry import family
from ..tabular import Tabular
from .bid_list import BidList, room_for
from .bids import solution_from_spending, sparse_bids
from .block import LinearBlock
from .charged_menu import ChargedMenu
from .menu import GoodsMenu
from .ties import with_exact_ties


@family("linear", pads=True)
class Linear(Tabular, Smooth, Piecewise, RepeatedDemand, Screenable, ListsBids, Annealable, BreaksTies, Auctionable):
    r"""Utilities for perfect substitutes: each unit of a good adds a fixed value.

    A trader with values $v$ has the utility $u(x) = \sum_j v_j x_j$. Where several goods tie for the best value for
    money, `demand` buys the first.

    Args:
        values: What a unit of each good is worth to each trader, of shape (traders, goods), and at least 0. It may be
            an array, a DataFrame, a SciPy sparse matrix or a `SparseMatrix`.

    Raises:
        ValueError: If `values` is not a matrix of real numbers. Their range is checked when a market is solved.

    Examples:
        >>> jm.Linear([[1, 4]]).demand(prices=[1, 2], incomes=[10]).tolist()
        [[0.0, 5.0]]
    """

    values: Matrix

    def __init__(self, values: Data):
        self.values, self._labels = as_matrix(values, "values"), labels_of(values)

    @property
    def _table(self) -> Table:
        return as_table(self.values)

    def _domain(self) -> Domain | None:
        return self._dense_domain()

    def _pieces(self) -> Pieces | None:
        return None if isinstance(self.values, SparseMatrix) else Pieces(self.values)

    def _values_by_good(self) -> Allocation:
        return self._table.spread(self._table.data)

    def _worth(self, amounts: Entries) -> PerTrader:
        return self._table.sum_rows(self._table.data * amounts)

    def _unit_cost(self, prices: PerGood) -> PerTrader:
        table = self._table
        return -table.max_rows(-divide(table.by_column(prices), table.data, jnp.inf))

    def _least_return(self, prices: PerGood) -> PerTrader | float:
        """Return the value that a unit of money must exceed for a trader to spend it."""
        return 0.0

    def _purchase(self, prices: PerGood, incomes: PerTrader, memo: Any) -> Purchase:
        # In a loop over one market, XLA transposes the table once, before the first round.
        return self._bought(prices, incomes, tree_stop_gradient(self._table).by_good())

    def _bought(self, prices: PerGood, incomes: PerTrader, by_good: Any) -> Purchase:
        table = self._table
        weights = tree_stop_gradient(divide(1, prices, jnp.inf))
        place, good, buys = tree_stop_gradient(table).best_in_rows(weights, self._least_return(prices), by_good)
        amounts = afford(jnp.where(buys, incomes, 0), prices[good])
        demand = jax.ops.segment_sum(amounts, good, self.shape[1])
        return Purchase(demand, lambda plan, weight: table.add_at(plan, place, weight * amounts))

    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Entries:
        return self._bought(prices, incomes, None).add_to(
            jnp.zeros(self._table.data.shape, prices.dtype), jnp.ones((), prices.dtype)
        )

    def _choke_prices(self, prices: PerGood, stocked: GoodMask) -> PerGood:
        table, cost = self._table, self._unit_cost(jnp.where(stocked, prices, jnp.finfo(prices.dtype).max ** 0.5))
        able = row_maxima(table, jnp.where(table.by_column(stocked), table.data, 0)) > 0
        return column_maxima(table, table.data * table.by_row(self._bid(jnp.where(able, cost, jnp.inf))))

    def _bid(self, unit_cost: PerTrader) -> PerTrader:
        """Return what each trader would pay for a unit of value."""
        return jnp.where(jnp.isfinite(unit_cost), unit_cost, 0)

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        table = self._table
        return [
            improper_entries(table, "value"),
            wants_nothing(self._any_in_row((table.data > 0) & table.by_column(stocked)), funded),
        ]

    def _block(self, units: Units) -> Block:
        return LinearBlock.of(self._table, units, self._cash if isinstance(self, KeepsMoney) else None)

    def _with_copies(self, counts: PerGood) -> "Linear":
        return self

    def _is_linear(self, dtype: Any) -> bool:
        return True

    @staticmethod
    def _menu(block: LinearBlock, floors: PerGood | None) -> Menu | None:
        return GoodsMenu(block, floors) if isinstance(block.values, Dense) else None

    def _charged_menu(self, block: Any) -> Menu | None:
        return ChargedMenu(block)

    def _has_bids_to_list(self, conditions: KKTSystem) -> bool:
        return room_for(self._table) is not None

    def _bid_list(self, conditions: KKTSystem, prices: PerGood | None) -> Pool:
        return BidList.first(conditions, prices)

    def _bids(self, conditions: KKTSystem) -> Bids | None:
        return sparse_bids(conditions)

    def _solution_from_spending(
        self, conditions: KKTSystem, prices: PerGood, resting: GoodMask, money: Float[Array, " offers"]
    ) -> PrimalDualSolution:
        return solution_from_spending(conditions, prices, resting, money)

    def _with_exact_ties(self, conditions: KKTSystem, solution: PrimalDualSolution) -> PrimalDualSolution:
        return with_exact_ties(self._table, self._cash if isinstance(self, KeepsMoney) else 1, conditions, solution)
