"""Leontief utilities: goods are perfect complements."""

import jax.numpy as jnp
import numpy as np

from ..._model.abilities import Pieces, Piecewise, afford
from ..._model.block import Block, Units
from ..._model.faults import wants_nothing
from ..._model.inputs import Fault, as_matrix, entry_fault, improper_entries, labels_of
from ..._model.storage import Outcome
from ..._numerics.arrays import divide
from ..._numerics.tables import Matrix, SparseMatrix, Table, as_table
from ..._numerics.types import Data, Entries, GoodMask, PerGood, PerTrader, TraderMask
from ..registry import family
from ..tabular import Tabular
from .block import LeontiefBlock


@family("leontief", pads=True)
class Leontief(Tabular, Piecewise):
    r"""Utilities for perfect complements: each trader needs the goods in fixed proportions.

    A trader with requirements $r$ has the utility $u(x) = \min_{j : r_j > 0} x_j / r_j$. The paper's coefficient $a_j$
    is $1 / r_j$.

    Args:
        requirements: How much of each good a unit of utility takes, of shape (traders, goods), and at least 0. It may
            be an array, a DataFrame, a SciPy sparse matrix or a `SparseMatrix`.

    Raises:
        ValueError: If `requirements` is not a matrix of real numbers. Their range is checked when a market is solved.

    Examples:
        >>> jm.Leontief([[1, 2]]).demand(prices=[3, 1], incomes=[10]).tolist()
        [[2.0, 4.0]]
    """

    requirements: Matrix

    def __init__(self, requirements: Data):
        self.requirements, self._labels = as_matrix(requirements, "requirements"), labels_of(requirements)

    @property
    def _table(self) -> Table:
        return as_table(self.requirements)

    def _pieces(self) -> Pieces | None:
        if isinstance(needs := self.requirements, SparseMatrix):
            return None
        return Pieces((needs > 0).any(axis=1, keepdims=True).astype(needs.dtype), needs[..., None])

    def _worth(self, amounts: Entries) -> PerTrader:
        least = -self._table.max_rows(-divide(amounts, self._table.data, jnp.inf))
        return jnp.where(self._any_in_row(self._table.data > 0), least, 0)

    def _unit_cost(self, prices: PerGood) -> PerTrader:
        table = self._table
        cost = table.dot_rows(table.data, prices)
        return jnp.where(self._any_in_row(table.data > 0), cost, jnp.inf)

    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Entries:
        return self._table.data * self._table.by_row(afford(incomes, self._unit_cost(prices)))

    def _optimal_outcome(self, plan: Entries, prices: PerGood, incomes: PerTrader) -> Outcome:
        return Outcome(self._storage.total(plan), incomes, afford(incomes, self._unit_cost(prices)))

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        table, needs = self._table, self._table.data > 0
        message = (
            "Trader {trader} needs good {good}, which has no supply. Give it some, or set the trader's budget to 0."
        )
        return [
            improper_entries(table, "requirement"),
            wants_nothing(self._any_in_row(needs), funded),
            entry_fault(table, needs & table.by_row(funded) & ~table.by_column(stocked), message),
        ]

    def _with_copies(self, counts: PerGood) -> "Leontief":
        return self._scaled(self._table.by_column(counts))

    def _has_other_prices(self, buying: np.ndarray, sold_out: np.ndarray) -> bool:
        """Say whether other prices give every buyer the same cost, which is all that equilibrium fixes."""
        return np.linalg.matrix_rank(np.asarray(self.requirements)[buying][:, sold_out]) < sold_out.sum()

    def _block(self, units: Units) -> Block:
        return LeontiefBlock(self._table, units)


@family("routes", pads=True)
class Routes(Leontief):
    """Utilities of traders who each send traffic along one fixed route, and value the rate at which they send.

    This is Kelly's model of rate control, and is `Leontief` under its networking name. The goods are links, and the
    market's supply is their capacity.

    Args:
        routes: A matrix of shape (traders, links), usually sparse, with 1 where a trader's route uses a link.

    Raises:
        ValueError: If `routes` is not a matrix of real numbers.

    Examples:
        >>> long_and_short = jm.Routes([[1, 1], [0, 1]])
        >>> long_and_short.value([[3, 2], [0, 5]]).tolist()
        [2.0, 5.0]
    """

    def __init__(self, routes: Data):
        self.requirements, self._labels = as_matrix(routes, "routes"), labels_of(routes)
