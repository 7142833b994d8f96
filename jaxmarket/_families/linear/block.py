"""Linear and quasi-linear traders: the KKT conditions of the program of Eisenberg and Gale (1959).

The free variable is each trader's price of utility, beta. Pairs: the amount bought with p_j - beta_i v_ij; utility with
beta_i, the budget pair; and for quasi-linear traders the money kept with 1 - beta_i c_i, c being money's own value.
The balance says that utility is the value of what is bought and kept.
"""

import functools
from typing import ClassVar

import jax.numpy as jnp

from ..._model.block import (
    Arrays,
    Block,
    Equations,
    Local,
    Pair,
    Scales,
    SchurComplement,
    Traits,
    Units,
    centred,
    following,
    table_workspace,
)
from ..._model.kkt import KKTSystem
from ..._numerics.arrays import divide, unit
from ..._numerics.linalg.systems import PriceMatrix, Product
from ..._numerics.tables import Table, column_maxima, refill, row_maxima
from ..._numerics.types import Entries, PerGood, PerTrader


class LinearBlock(Block):
    units: Units
    values: Table
    cash: tuple[PerTrader, ...]  # The value of money: one array for quasi-linear traders, none otherwise.
    size: PerTrader | None = None  # What each trader's values were divided by.
    traits: ClassVar = Traits(unique_prices=True)

    @staticmethod
    def of(values: Table, units: Units, cash: PerTrader | float | None) -> "LinearBlock":
        """Build the block in scaled units. `cash` is what a unit of money is worth to traders who may keep it."""
        offered = values.by_column(units.stocked) & values.by_row(units.funded)
        worth = jnp.where(offered, values.data * values.by_column(units.goods), 0)
        size = unit(row_maxima(values, worth))
        kept = () if cash is None else (cash * units.money / size,)
        return LinearBlock(units, refill(values, worth / values.by_row(size)), kept, size)

    @property
    def workspace(self) -> int:
        return table_workspace(self.values, self.units)

    def pairs(self, incomes: PerTrader, weights: PerTrader) -> tuple[Pair, ...]:
        table, funded = self.values, self.units.funded
        wanted = table.sum_rows((table.data > 0).astype(weights.dtype))
        each = weights / (wanted + 1)
        return (
            Pair(table.data > 0, table.by_row(each)),
            Pair(funded, each, incomes),
            # Money can take a whole budget. With the weight of one good among many, it would double the steps.
            *(Pair(funded, each, emphasis=jnp.maximum(wanted / 10, 1)) for _ in self.cash),
        )

    def slacks(self, beta: PerTrader, prices: PerGood, money: int) -> Arrays:
        table = self.values
        return table.by_column(prices) - table.by_row(beta) * table.data, beta, *(money - beta * c for c in self.cash)

    def _utility_gap(self, quantities: Arrays) -> PerTrader:
        bought, utility, *kept = quantities
        return (
            self.values.sum_rows(self.values.data * bought)
            + sum(k * c for k, c in zip(kept, self.cash, strict=True))
            - utility
        )

    def _best(self, prices: PerGood) -> PerTrader:
        """Return the most utility that a unit of money buys for each trader."""
        best = row_maxima(self.values, divide(self.values.data, self.values.by_column(prices)))
        return unit(functools.reduce(jnp.maximum, self.cash, best))

    def start(self, prices: PerGood, incomes: PerTrader, targets: Arrays) -> Local:
        beta = 0.5 / self._best(prices)
        return centred(self.slacks(beta, prices, 1), targets, beta)

    def optimal(self, bought: Entries, kept: Arrays, prices: PerGood) -> Local:
        """Return the variables of traders who are known to buy, and to keep money, optimally."""
        table, beta = self.values, 1 / self._best(prices)
        utility = self._utility_gap((bought, jnp.zeros_like(beta), *kept))
        buying, *others = self.slacks(beta, prices, 1)
        slacks = (jnp.where(table.data > 0, buying, 1), *(jnp.where(self.units.funded, s, 1) for s in others))
        return Local((bought, utility, *kept), slacks, beta)

    def equations(self, local: Local, prices: PerGood, incomes: PerTrader) -> Equations:
        demand = self.values.sum_columns(local.quantities[0])
        return Equations(self.slacks(local.free, prices, 1), self._utility_gap(local.quantities), demand)

    def scales(self, local: Local, prices: PerGood, incomes: PerTrader) -> Scales:
        table, price, one = self.values, self.values.by_column(unit(prices)), jnp.ones_like(incomes)
        affordable = jnp.minimum(1, table.by_row(unit(incomes)) / price)
        return Scales(
            (affordable, one, *(jnp.minimum(unit(incomes), unit(prices.sum())) for _ in self.cash)),
            (price, one, *(one for _ in self.cash)),
            jnp.where(column_maxima(table, table.data) > 0, unit(prices), jnp.inf),
        )

    def linearize(self, local: Local, prices: PerGood, incomes: PerTrader, gains: Arrays) -> SchurComplement:
        table, (buying, utility, *keeping) = self.values, gains
        stiffness = (
            table.sum_rows(buying * table.data * table.data)
            + utility
            + sum(k * c * c for k, c in zip(keeping, self.cash, strict=True))
        )
        give = divide(1, jnp.sqrt(stiffness))
        root = table.data * table.by_row(give) * buying

        def strain(shifts: Arrays, imbalance: PerTrader) -> PerTrader:
            return give * (imbalance - self._utility_gap(shifts))

        def change(shifts: Arrays, imbalance: PerTrader, step: PerGood) -> Local:
            beta = give * (strain(shifts, imbalance) + table.dot_rows(root, step))
            return following(shifts, gains, self.slacks(beta, step, 0), beta)

        def demand(shifts: Arrays, imbalance: PerTrader) -> PerGood:
            return table.sum_columns(shifts[0]) + table.dot_columns(root, strain(shifts, imbalance))

        return SchurComplement(
            PriceMatrix(table.sum_columns(buying), (Product(table, root, root, level=prices),)), change, demand
        )

    def plan(self, local: Local, prices: PerGood, incomes: PerTrader) -> Entries:
        return local.quantities[0] * self.values.by_column(self.units.goods)


def linear_block(conditions: KKTSystem) -> LinearBlock:
    """Return the block of a market whose only group of traders is linear."""
    (block,) = conditions.block.parts
    assert isinstance(block, LinearBlock)
    return block
