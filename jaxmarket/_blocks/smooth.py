"""Traders whose demand is a smooth function of prices. They have no variables of their own."""

import abc

import equinox as eqx
import jax.numpy as jnp

from .._numerics.arrays import divide, negligible, unit
from .._numerics.systems import PriceMatrix
from .._numerics.tables import Table, column_maxima
from .._types import Entries, GoodMask, PerGood, PerTrader, Scalar
from .base import Arrays, Block, Equations, Local, Pair, Response, Scales, Units


class SmoothBlock(Block):
    """A subclass gives each trader's budget shares and their response to prices."""

    table: Table
    units: Units
    sharpness: Scalar

    @abc.abstractmethod
    def shares(self, prices: PerGood) -> Entries:
        """The part of each trader's income that goes to each good."""

    @abc.abstractmethod
    def matrix(self, prices: PerGood, incomes: PerTrader) -> PriceMatrix:
        """Minus the Jacobian of total demand."""

    @property
    def polyhedral(self) -> bool:
        return False

    @property
    def unique_prices(self) -> bool:
        return True

    def softened(self, sharpness: Scalar) -> "SmoothBlock":
        return eqx.tree_at(lambda block: block.sharpness, self, sharpness)

    def pairs(self, incomes: PerTrader, weights: PerTrader) -> tuple[Pair, ...]:
        return ()

    def start(self, prices: PerGood, incomes: PerTrader, targets: Arrays) -> Local:
        return Local((), (), ())

    def _spending(self, prices: PerGood, incomes: PerTrader) -> Entries:
        spending = self.shares(prices) * self.table.by_row(incomes)
        return jnp.where(self._starts_on_free_good(spending, prices), 0, spending)

    def _starts_on_free_good(self, spending: Entries, prices: PerGood) -> Entries:
        """Where the first coin would buy a whole supply. Its effect is on the price, not on the amounts."""
        return (spending == 0) & self.table.by_column(is_free(prices))

    def trickle(self, prices: PerGood, incomes: PerTrader) -> PerGood:
        spending = self.shares(positive(prices)) * self.table.by_row(incomes)
        return self.table.sum_columns(jnp.where(self._starts_on_free_good(spending, prices), spending, 0))

    def _revenue(self, prices: PerGood, incomes: PerTrader) -> PerGood:
        return self.table.sum_columns(self._spending(prices, incomes))

    def equations(self, local: Local, prices: PerGood, incomes: PerTrader) -> Equations:
        prices = positive(prices)
        return Equations((), (), self._revenue(prices, incomes) / prices)

    def scales(self, local: Local, prices: PerGood, incomes: PerTrader) -> Scales:
        prices = positive(prices)
        largest_share = column_maxima(
            self.table, self.shares(prices) * self.table.by_row(self.units.funded.astype(prices.dtype))
        )
        return Scales((), (), divide(unit(prices), largest_share, jnp.inf))

    def linearize(self, local: Local, prices: PerGood, incomes: PerTrader, gains: Arrays) -> Response:
        matrix = self.matrix(positive(prices), incomes)
        return Response(matrix, lambda *_: Local((), (), ()), lambda *_: jnp.zeros_like(prices))

    def plan(self, local: Local, prices: PerGood, incomes: PerTrader) -> Entries:
        prices = positive(prices)
        return self._spending(prices, incomes) * self.table.by_column(self.units.goods / prices)


def is_free(prices: PerGood) -> GoodMask:
    return prices <= 2 * negligible(prices)


def positive(prices: PerGood) -> PerGood:
    """Prices with zeros raised to a negligible size, at which demand is finite."""
    floor = negligible(prices) / 2
    return jnp.where(prices < floor, floor, prices)


def limit(elasticity: Entries, sharpness: Scalar) -> Entries:
    """An elasticity of substitution, kept between `1 / sharpness` and `sharpness`."""
    return jnp.where(
        elasticity > sharpness, sharpness, jnp.where(elasticity < 1 / sharpness, 1 / sharpness, elasticity)
    )
