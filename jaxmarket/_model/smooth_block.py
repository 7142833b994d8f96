"""Traders whose demand is a smooth function of prices. They have no variables of their own."""

import abc
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp

from .._numerics.arrays import divide, negligible, tangent_of, tree_stop_gradient, unit
from .._numerics.linalg.systems import PriceMatrix
from .._numerics.tables import Table, column_maxima
from .._numerics.types import Entries, GoodMask, PerGood, PerTrader, Scalar
from .block import (
    Arrays,
    Block,
    Equations,
    Homotopy,
    Local,
    Pair,
    Scales,
    SchurComplement,
    Traits,
    Units,
    table_workspace,
)


class SmoothBlock(Block):
    """The block of traders whose demand is a smooth function of prices.

    A subclass gives total demand and its response to prices, which are all positive.
    """

    units: Units

    @abc.abstractmethod
    def demand(self, prices: PerGood, incomes: PerTrader) -> PerGood: ...

    @abc.abstractmethod
    def matrix(self, prices: PerGood, incomes: PerTrader) -> PriceMatrix:
        """Return minus the Jacobian of `demand` in the prices."""

    def evaluated(self, prices: PerGood, incomes: PerTrader) -> Self:
        """Return a block for use at these prices and incomes only, in which `demand` and `matrix` share their work.

        XLA would not share that work by itself.
        """
        return self

    def pairs(self, incomes: PerTrader, weights: PerTrader) -> tuple[Pair, ...]:
        return ()

    def start(self, prices: PerGood, incomes: PerTrader, targets: Arrays) -> Local:
        return Local((), (), ())

    def equations(self, local: Local, prices: PerGood, incomes: PerTrader) -> Equations:
        return Equations((), (), self.demand(positive(prices), incomes))

    def linearize(self, local: Local, prices: PerGood, incomes: PerTrader, gains: Arrays) -> SchurComplement:
        matrix = self.matrix(positive(prices), incomes)
        return SchurComplement(matrix, lambda *_: Local((), (), ()), lambda *_: jnp.zeros_like(prices))


class ShareBlock(SmoothBlock):
    """The block of homogeneous traders who are described by their budget shares, laid out like `table`."""

    table: Table
    traits: ClassVar = Traits(linear=False, symmetric=True, unique_prices=True)

    @property
    def workspace(self) -> int:
        return table_workspace(self.table, self.units)

    @abc.abstractmethod
    def shares(self, prices: PerGood) -> Entries:
        """Return the fraction of each trader's income that goes to each good."""

    def _spending(self, prices: PerGood, incomes: PerTrader) -> tuple[Entries, Entries]:
        """Split spending into that on what is bought already, and that which starts to go to free goods.

        On a free good, a first coin moves the price and not the amounts.
        """
        spending = self.shares(prices) * self.table.by_row(incomes)
        starts = (spending == 0) & self.table.by_column(is_free(prices))
        return jnp.where(starts, 0, spending), jnp.where(starts, spending, 0)

    def first_spending(self, prices: PerGood, incomes: PerTrader) -> PerGood:
        """Return zeros that carry the derivative of the money that starts to go to free goods."""
        return self.table.sum_columns(self._spending(positive(prices), incomes)[1])

    def demand(self, prices: PerGood, incomes: PerTrader) -> PerGood:
        spent = self.table.sum_columns(self._spending(prices, incomes)[0])
        return tree_stop_gradient(self._bought(prices, incomes)) + tangent_of(spent / prices)

    def _bought(self, prices: PerGood, incomes: PerTrader) -> PerGood:
        """Return the value of `demand`, which is quicker without the mask that its derivatives need."""
        return self.table.dot_columns(self.shares(prices), incomes) / prices

    def substituted(self, alone: bool) -> Entries:
        """Mark where a trader trades a good off against some others.

        With `alone`, it must be traded off against all others, which by itself pins its price down.
        """
        return self.table.by_row(self.units.funded)

    def elastic_goods(self, prices: PerGood, alone: bool) -> GoodMask:
        """Mark the goods that are bought and `substituted`, so that demand falls as their price rises."""
        bought = jnp.where(self.substituted(alone), self.shares(positive(prices)), 0)
        return (self.table.sum_columns(bought) > 0) & ~is_free(prices)

    def scales(self, local: Local, prices: PerGood, incomes: PerTrader) -> Scales:
        prices, funded = positive(prices), self.table.by_row(self.units.funded)
        largest_share = column_maxima(self.table, jnp.where(funded, self.shares(prices), 0))
        return Scales((), (), divide(unit(prices), largest_share, jnp.inf))

    def plan(self, local: Local, prices: PerGood, incomes: PerTrader) -> Entries:
        prices = positive(prices)
        return self._spending(prices, incomes)[0] * self.table.by_column(self.units.goods / prices)


class ElasticBlock(ShareBlock, Homotopy):
    """A `ShareBlock` whose elasticities of substitution are kept between `1 / sharpness` and `sharpness`."""

    sharpness: Scalar = eqx.field(default=jnp.inf, kw_only=True)

    def softened(self, sharpness: Scalar) -> Self:
        return eqx.tree_at(lambda block: block.sharpness, self, sharpness)


def is_free(prices: PerGood) -> GoodMask:
    return prices <= 2 * negligible(prices)


def positive(prices: PerGood) -> PerGood:
    """Raise prices of zero to a negligible size, at which demand is finite."""
    floor = negligible(prices) / 2
    return jnp.where(prices < floor, floor, prices)


def limit(elasticity: Entries, sharpness: Scalar) -> Entries:
    """Clip an elasticity of substitution to between `1 / sharpness` and `sharpness`."""
    return jnp.where(
        elasticity > sharpness, sharpness, jnp.where(elasticity < 1 / sharpness, 1 / sharpness, elasticity)
    )
