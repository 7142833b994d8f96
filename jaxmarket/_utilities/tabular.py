"""What the families described by one dense or sparse table have in common."""

import abc

import jax.numpy as jnp

from .._numerics.tables import Sparse, Table
from .._preferences.abilities import (
    Domain,
    Homogeneous,
)
from .._storage.amounts import table_storage
from .._storage.base import Storage
from .._types import Allocation, Entries, PerTrader
from .family import Family


class Tabular(Family, Homogeneous):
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
    def _storage(self) -> Storage:
        return table_storage(self._table, self._worth)

    def _dense_domain(self) -> Domain | None:
        return None if isinstance(self._table, Sparse) else Domain(self._table.data > 0)

    def _any_in_row(self, where: Entries) -> PerTrader:
        return self._table.max_rows(jnp.broadcast_to(where, self._table.data.shape))

    def _value(self, allocation: Allocation) -> PerTrader:
        return self._worth(self._table.gather(allocation))
