"""Plans that list amounts of goods: dense, sparse, or with the utility that is built from them."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import dot
from .._numerics.tables import Sparse, Table
from .._types import Allocation, Entries, PerGood, PerTrader
from .base import Outcome, Storage


@dataclasses.dataclass
class DenseStorage(Storage):
    """The plan is the allocation itself."""

    value: Callable[[Allocation], PerTrader]

    def expand(self, plan: Allocation) -> Allocation:
        return plan

    def compress(self, allocation: Allocation) -> Allocation:
        return allocation

    def outcome(self, plan: Allocation, prices: PerGood) -> Outcome:
        return Outcome(self.total(plan), dot(plan, prices), self.value(plan))


@dataclasses.dataclass
class SparseStorage(Storage):
    """The plan has an amount for each entry of a sparse table."""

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


class Built(NamedTuple):
    """The goods that traders use up, and the utility that they make of them."""

    goods: Allocation
    utilities: PerTrader


@dataclasses.dataclass
class BuiltStorage(Storage):
    """The plan is `Built`, which spares finding the best use of a bundle again."""

    value: Callable[[Allocation], PerTrader]

    def expand(self, plan: Built) -> Allocation:
        return plan.goods

    def compress(self, allocation: Allocation) -> Built:
        return Built(allocation, self.value(allocation))

    def outcome(self, plan: Built, prices: PerGood) -> Outcome:
        return Outcome(self.total(plan), dot(plan.goods, prices), plan.utilities)


def used_recipes(recipes: np.ndarray, levels: np.ndarray) -> list[tuple[list[int], float]]:
    """The goods and level of each recipe of zeros and ones that is in real use, largest first."""
    order = np.argsort(-levels, kind="stable")
    used = order[levels[order] > 1e3 * np.finfo(levels.dtype).eps * levels.sum()]
    return [(np.flatnonzero(recipes[k] > 0.5).tolist(), float(levels[k])) for k in used]
