"""What the families described by one dense or sparse table have in common."""

import abc

import jax.numpy as jnp

from .._numerics.systems import LARGEST_FACTORED_SPARSE
from .._numerics.tables import Sparse, SparseMatrix, Table
from .._types import Allocation, Entries, PerGood, PerTrader, Plan
from .base import Homogeneous, Outcome


class Tabular(Homogeneous):
    """Traders buy only goods for which the table has an entry. A plan is one amount for each entry."""

    @property
    @abc.abstractmethod
    def _table(self) -> Table: ...

    @abc.abstractmethod
    def _worth(self, amounts: Entries) -> PerTrader: ...

    @property
    def shape(self) -> tuple[int, int]:
        return self._table.shape

    @property
    def _row_wise(self) -> bool:
        return not isinstance(self._table, Sparse)

    @property
    def _addable(self) -> bool:
        return self._row_wise

    @property
    def _workspace(self) -> int:
        return (
            super()._workspace
            if self._row_wise
            else 24 * self._table.data.shape[-1] + 6 * min(*self.shape, LARGEST_FACTORED_SPARSE) ** 2
        )

    def _wanted(self) -> Allocation:
        return self._table.spread(self._table.data) > 0

    def _any_in_row(self, where: Entries) -> PerTrader:
        return self._table.max_rows(jnp.broadcast_to(where, self._table.data.shape))

    def _value(self, allocation: Allocation) -> PerTrader:
        return self._worth(self._table.gather(allocation))

    def _expand(self, plan: Plan) -> Allocation:
        return self._table.spread(plan)

    def _compress(self, allocation: Allocation) -> Plan:
        return self._table.gather(allocation)

    def _sparse(self, plan: Plan) -> SparseMatrix | None:
        table = self._table
        return table.matrix.with_data(plan) if isinstance(table, Sparse) else None

    def _total(self, plan: Plan) -> PerGood:
        return self._table.sum_columns(plan)

    def _outcome(self, plan: Plan, prices: PerGood) -> Outcome:
        table = self._table
        return Outcome(table.sum_columns(plan), table.dot_rows(plan, prices), self._worth(plan))
