"""What the families described by one dense or sparse table have in common."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._model.abilities import Domain, Homogeneous
from .._model.padding import Axes, laid_out
from .._model.storage import Storage, table_storage
from .._numerics.tables import Sparse, Table
from .._numerics.types import Allocation, Entries, PerTrader
from .family import Family


class Tabular(Family, Homogeneous):
    """The base class of families that are described by one table of traders and goods.

    Traders buy only goods for which the table has an entry. A plan is one amount for each entry.
    """

    @property
    @abc.abstractmethod
    def _table(self) -> Table: ...

    @abc.abstractmethod
    def _worth(self, amounts: Entries) -> PerTrader: ...

    @property
    def shape(self) -> tuple[int, int]:
        """The number of traders and the number of goods."""
        return self._table.shape

    @property
    def _storage(self) -> Storage:
        return table_storage(self._table, self._worth)

    def _layout(self) -> Any:
        """Return the layout for padding. Every array other than the table has one number for each trader."""
        if isinstance(table := self._table, Sparse):
            return self
        return laid_out(self, **{name: Axes("tg" if x is table.data else "t") for name, x in self._arrays().items()})

    def _arrays(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if jax.tree.leaves(x)}

    def _scaled(self, factors: Entries) -> Any:
        """Return the same family with the table's entries multiplied by `factors`."""
        table = self._table
        return jax.tree.map(lambda x: x * factors if x is table.data else x, self)

    def _dense_domain(self) -> Domain | None:
        return None if isinstance(self._table, Sparse) else Domain(self._table.data > 0)

    def _any_in_row(self, where: Entries) -> PerTrader:
        return self._table.max_rows(jnp.broadcast_to(where, self._table.data.shape))

    def _value(self, allocation: Allocation) -> PerTrader:
        return self._worth(self._table.gather(allocation))

    def _has_other_prices(self, buying: np.ndarray, sold_out: np.ndarray) -> bool:
        """Say whether a Fisher market with these buyers and scarce goods has other equilibrium prices.

        This runs on the host.
        """
        return False
