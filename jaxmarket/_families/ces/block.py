"""Cobb-Douglas and CES traders."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from ..._model.smooth_block import ElasticBlock, ShareBlock, is_free, limit
from ..._numerics.arrays import divide, negligible, tangent_of
from ..._numerics.linalg.systems import PriceMatrix, Product
from ..._numerics.tables import Table, row_softmax
from ..._numerics.types import Entries, Flag, PerGood, PerTrader, Scalar

FEWEST_FOR_PRODUCTS = 10_000  # Weights. Smaller markets come in batches, where both sides of a branch run.


class CobbDouglasBlock(ShareBlock):
    """The block of Cobb-Douglas traders, whose table holds their budget shares."""

    def shares(self, prices: PerGood) -> Entries:
        return self.table.data

    def matrix(self, prices: PerGood, incomes: PerTrader) -> PriceMatrix:
        return PriceMatrix(self.demand(prices, incomes) / prices)


def ces_shares(
    table: Table, log_weights: Entries, absent: Entries, elasticity: PerTrader, log_prices: Entries
) -> Entries:
    """Return budget shares that are proportional to `w_j p_j^(1 - elasticity)`.

    `absent` is w itself where it is zero, and 0 elsewhere: it carries the derivative that a logarithm loses there.
    """
    price_term = table.by_row(1 - elasticity) * log_prices
    shares, log_total = row_softmax(table, log_weights + price_term)
    ratio = jax.lax.stop_gradient(price_term - table.by_row(log_total))
    entering = absent * jnp.exp(jnp.minimum(ratio, 0.5 * jnp.log(jnp.finfo(ratio.dtype).max)))
    return shares + tangent_of(entering - shares * table.by_row(table.sum_rows(entering)))


def shares_by_products(
    table: Table, weights: Entries, powers: PerGood, alike: Flag, otherwise: Callable[[], Entries]
) -> Entries:
    """Return shares in proportion to `weights * exp(powers)` if the traders are `alike`, with no exponential each."""
    moderate = jnp.ptp(powers) < -0.25 * jnp.log(negligible(powers))  # So that no share that counts can underflow.

    def by_products() -> Entries:
        factors = jnp.exp(powers - powers.max())
        return weights * table.by_column(factors) * table.by_row(divide(1, table.dot_rows(weights, factors)))

    return jax.lax.cond(alike & moderate, by_products, otherwise)


class CESBlock(ElasticBlock):
    """The block of CES traders.

    Its table holds the logarithms of the weights in Scarf's form, for goods in the market's own units.
    """

    elasticity: PerTrader
    absent: Entries
    weights: Entries  # The table's exponentials. XLA drops them unless `evaluated` is called.
    known_shares: Entries | None = None

    @property
    def stiffness(self) -> Scalar:
        return jnp.maximum(self.elasticity, 1 / self.elasticity).max()

    def evaluated(self, prices: PerGood, incomes: PerTrader) -> "CESBlock":
        """Return the block with its shares at these prices worked out.

        Where all traders have one moderate elasticity, the shares are products, and need no exponential each.
        """
        if self.weights.size < FEWEST_FOR_PRODUCTS:
            return dataclasses.replace(self, known_shares=self._shares(prices))
        table, powers = self.table, (1 - self.elasticity[0]) * jnp.log(prices / self.units.goods)
        alike = jnp.all(self.elasticity == self.elasticity[0]) & (self.sharpness >= self.stiffness)
        shares = shares_by_products(table, self.weights, powers, alike, lambda: self._shares(prices))
        return dataclasses.replace(self, known_shares=shares)

    def shares(self, prices: PerGood) -> Entries:
        return self._shares(prices) if self.known_shares is None else self.known_shares

    @jax.jit  # A step asks several times, and this way traces it once.
    def _shares(self, prices: PerGood) -> Entries:
        table, elasticity = self.table, limit(self.elasticity, self.sharpness)
        # Softening keeps substitutes' values and complements' proportions, both in scaled units.
        power = table.by_row(jnp.where(elasticity < self.elasticity, elasticity / self.elasticity, 1))
        wanted = table.data > -jnp.inf
        scaled = jnp.where(wanted, table.data, 0) + table.by_row(self.elasticity - 1) * table.by_column(
            jnp.log(self.units.goods)
        )
        log_weights = jnp.where(wanted, power * scaled, -jnp.inf)
        absent = self.absent * jnp.exp(jnp.where(wanted, 0, jnp.clip(jax.lax.stop_gradient(scaled), -40, 40)))
        # The price of a free good grows as a power of a new weight, with no finite slope unless that power is 1.
        absent = jnp.where(table.by_column(is_free(prices)) & table.by_row(self.elasticity != 1), 0, absent)
        return ces_shares(table, log_weights, absent, elasticity, table.by_column(jnp.log(prices)))

    def matrix(self, prices: PerGood, incomes: PerTrader) -> PriceMatrix:
        table, elasticity, shares = self.table, limit(self.elasticity, self.sharpness), self.shares(prices)
        bought = shares * table.by_column(1 / prices)
        own = table.dot_columns(shares, elasticity * incomes) / prices / prices
        return PriceMatrix(own, (Product(table, bought * table.by_row((elasticity - 1) * incomes), bought),))
