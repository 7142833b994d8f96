"""How plans are stored. A *plan* is what a group of traders buys, in the compact form that its storage defines.

Plans are pytrees of non-negative arrays that add and scale leaf by leaf, which is all that tatonnement's average needs.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.arrays import dot
from .._numerics.tables import Sparse, Table
from .._numerics.types import Allocation, Entries, PerGood, PerTrader, Plan


class Outcome(NamedTuple):
    """The total demand, and each trader's spending and utility, that a plan amounts to at given prices."""

    demand: PerGood
    spending: PerTrader
    utilities: PerTrader


class Storage(abc.ABC):
    @abc.abstractmethod
    def expand(self, plan: Plan) -> Allocation:
        """Return each trader's bundle."""

    @abc.abstractmethod
    def compress(self, allocation: Allocation) -> Plan | None:
        """Return the plan of these bundles, or None if this storage cannot hold arbitrary ones."""

    @abc.abstractmethod
    def outcome(self, plan: Plan, prices: PerGood) -> Outcome:
        """Return what the plan amounts to at these prices.

        The certificate relies on this, so it must not take the plan to be optimal or consistent.
        """

    def total(self, plan: Plan) -> PerGood:
        """Return how much of each good is bought."""
        return self.expand(plan).sum(axis=0)

    def tidy(self, plan: Plan) -> Plan:
        """Return an equally good plan without waste."""
        return plan

    def with_extra(self, plan: Plan, bundles: Allocation) -> Plan:
        """Add goods that are put to no use to a dense plan, whose first array must begin with the bundles."""
        (first, *others), structure = jax.tree.flatten(plan)
        extra = jnp.pad(bundles, ((0, 0), (0, first.shape[1] - bundles.shape[1])))
        return structure.unflatten([first + extra, *others])

    def cut(self, plan: Plan, traders: int, goods: int) -> Plan:
        """Remove the padding from a dense plan."""
        return jax.tree.map(lambda x: x[:traders, :goods] if x.ndim == 2 else x[:traders], plan)


@dataclasses.dataclass
class DenseStorage(Storage):
    """The storage in which the plan is the allocation itself."""

    value: Callable[[Allocation], PerTrader]

    def expand(self, plan: Allocation) -> Allocation:
        return plan

    def compress(self, allocation: Allocation) -> Allocation:
        return allocation

    def outcome(self, plan: Allocation, prices: PerGood) -> Outcome:
        return Outcome(self.total(plan), dot(plan, prices), self.value(plan))


@dataclasses.dataclass
class SparseStorage(Storage):
    """The storage in which the plan has an amount for each entry of a sparse table."""

    table: Sparse
    value: Callable[[Entries], PerTrader]

    def expand(self, plan: Entries) -> Allocation:
        return self.table.spread(plan)

    def compress(self, allocation: Allocation) -> Entries:
        return self.table.gather(allocation)

    def total(self, plan: Entries) -> PerGood:
        return self.table.sum_columns(plan)

    def outcome(self, plan: Entries, prices: PerGood) -> Outcome:
        return Outcome(self.total(plan), self.table.dot_rows(plan, prices), self.value(plan))


def table_storage(table: Table, value: Callable[[Entries], PerTrader]) -> Storage:
    return SparseStorage(table, value) if isinstance(table, Sparse) else DenseStorage(value)


def used_recipes(recipes: np.ndarray, levels: np.ndarray) -> list[tuple[list[int], float]]:
    """Return the goods and the level of each recipe of zeros and ones that is in real use, largest first."""
    order = np.argsort(-levels, kind="stable")
    used = order[levels[order] > 1e3 * np.finfo(levels.dtype).eps * levels.sum()]
    return [(np.flatnonzero(recipes[k] > 0.5).tolist(), float(levels[k])) for k in used]
