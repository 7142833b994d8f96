"""Traders with one fixed recipe. The only pair is the budget pair: utility with the recipe's cost."""

import jax.numpy as jnp

from ..._model.block import (
    Arrays,
    Block,
    Equations,
    Local,
    Pair,
    Scales,
    SchurComplement,
    Units,
    centred,
    following,
    table_workspace,
)
from ..._numerics.arrays import divide, unit
from ..._numerics.linalg.systems import PriceMatrix, Product
from ..._numerics.tables import Table, column_maxima, refill, row_maxima
from ..._numerics.types import Entries, PerGood, PerTrader


class LeontiefBlock(Block):
    recipes: Table
    units: Units

    def __init__(self, requirements: Table, units: Units):
        needs = jnp.where(requirements.by_row(units.funded), requirements.data / requirements.by_column(units.goods), 0)
        size = unit(row_maxima(requirements, needs))
        self.recipes = refill(requirements, needs / requirements.by_row(size))
        self.units = units

    @property
    def workspace(self) -> int:
        return table_workspace(self.recipes, self.units)

    def _cost(self, prices: PerGood) -> PerTrader:
        return self.recipes.dot_rows(self.recipes.data, prices)

    def _use(self, levels: PerTrader) -> PerGood:
        return self.recipes.dot_columns(self.recipes.data, levels)

    def pairs(self, incomes: PerTrader, weights: PerTrader) -> tuple[Pair, ...]:
        return (Pair(self.units.funded, weights, incomes),)

    def start(self, prices: PerGood, incomes: PerTrader, targets: Arrays) -> Local:
        return centred((self._cost(prices),), targets, ())

    def equations(self, local: Local, prices: PerGood, incomes: PerTrader) -> Equations:
        return Equations((self._cost(prices),), (), self._use(local.quantities[0]))

    def scales(self, local: Local, prices: PerGood, incomes: PerTrader) -> Scales:
        table, one = self.recipes, jnp.ones_like(incomes)
        burden = column_maxima(table, table.data / table.by_row(unit(local.slacks[0])))
        return Scales((one,), (one,), divide(1, burden, jnp.inf))

    def linearize(self, local: Local, prices: PerGood, incomes: PerTrader, gains: Arrays) -> SchurComplement:
        """Return the Schur complement, whose matrix is R' G R for recipes R and gains G."""
        root = self.recipes.data * self.recipes.by_row(jnp.sqrt(gains[0]))
        return SchurComplement(
            PriceMatrix(jnp.zeros_like(prices), (Product(self.recipes, root, root, 1),)),
            lambda shifts, imbalance, step: following(shifts, gains, (self._cost(step),), ()),
            lambda shifts, imbalance: self._use(shifts[0]),
        )

    def plan(self, local: Local, prices: PerGood, incomes: PerTrader) -> Entries:
        table = self.recipes
        return table.data * table.by_row(local.quantities[0]) * table.by_column(self.units.goods)
