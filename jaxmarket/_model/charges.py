"""What quotas add to each trader's prices, and what each trader's bundle counts towards them."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics.arrays import dot, einsum
from .._numerics.groups import summed
from .._numerics.linalg.systems import PriceMatrix, Product
from .._numerics.tables import Dense, Sparse
from .._numerics.types import Allocation, PerGood
from .block import Units

_UNROLLED = 8
_PRICE_MATRICES = 5  # The copies of the square matrix over goods and quotas that assembling and factoring it hold.
QuotaMatrix: TypeAlias = Float[Array, "quotas traders goods"]


class Charges(NamedTuple):
    """The linear map from the prices of goods and quotas to each trader's own prices, and its transpose.

    In a sparse market, traders whom every quota treats alike are of one *type*, and share a row of the matrix. `types`
    then holds each trader's row, and whatever is said below of traders is true of types.
    """

    matrix: QuotaMatrix
    types: Int[Array, " traders"] | None = None

    @property
    def quotas(self) -> int:
        return self.matrix.shape[-3]

    @property
    def goods(self) -> int:
        return self.matrix.shape[-1]

    @property
    def workspace(self) -> int:
        """Roughly how many numbers the quotas add to a Newton step, which couples every quota with every other."""
        return 4 * self.matrix.size + _PRICE_MATRICES * self.quotas * (self.quotas + 2 * self.goods)

    def taxes(self, prices: PerGood) -> Allocation:
        """Return what the quotas add to each trader's price of each good.

        The sum over a few quotas is written out, so that it joins the kernel that uses it.
        """
        if self.quotas > _UNROLLED:
            return einsum("k,kij->ij", prices[self.goods :], self.matrix)
        return summed(prices[self.goods + k] * self.matrix[k] for k in range(self.quotas))

    def own_prices(self, prices: PerGood) -> Allocation:
        return prices[None, : self.goods] + self.taxes(prices)

    def total(self, bundles: Allocation) -> PerGood:
        """Return what the bundles take of each good and each quota."""
        return jnp.concatenate([bundles.sum(axis=0), einsum("kij,ij->k", self.matrix, bundles)])

    def without_quotas(self, units: Units) -> Units:
        return units._replace(goods=units.goods[: self.goods], stocked=units.stocked[: self.goods])

    def by_trader(self) -> "Charges":
        """Return the same charges with a row for each trader."""
        if self.types is None:
            return self
        return Charges(jnp.take_along_axis(self.matrix, self.types[..., None, :, None], axis=-2))

    def scaled(self, units: Units) -> "Charges":
        goods, quotas = jnp.split(units.goods, [self.goods])
        stocked, binding = jnp.split(units.stocked, [self.goods])
        factors = jnp.where(binding[:, None] & stocked[None], goods[None] / quotas[:, None], 0)
        return Charges(self.matrix * factors[:, None], self.types)

    def widened(self, rows: Float[Array, "traders rows goods"]) -> Float[Array, "traders rows prices"]:
        """Extend each row of each trader with what that row takes of each quota."""
        terms = self.matrix[:, :, None] * rows[None]
        # On a CPU a product with a vector is several times faster than a sum, or than a product for each trader.
        taken = dot(terms.reshape(-1, self.goods), jnp.ones(self.goods, rows.dtype)).reshape(terms.shape[:3])
        return jnp.concatenate([rows, taken.transpose(1, 2, 0)], axis=2)

    def combined(self, each: PriceMatrix, symmetric: bool) -> PriceMatrix:
        """Sum the traders' price matrices into one matrix over the prices of goods and quotas."""
        flat, ones = self.matrix.reshape(self.quotas, -1), jnp.ones_like(each.diagonal[:, 0])

        def couplings(own: Allocation) -> tuple[PerGood, Float[Array, " quotas"]]:
            """Return the entries that couple one quota's price with the goods' prices and with the quotas'."""
            return dot(ones, own * each.diagonal), dot(flat, (own * each.diagonal).ravel())

        cross, corner = jax.lax.map(couplings, self.matrix)
        own = jnp.diag(corner)
        dense = jnp.block([[jnp.zeros((self.goods,) * 2, cross.dtype), cross.T], [cross, corner - jnp.diag(own)]])
        if (full := each.dense) is not None:
            full = jnp.tril(full) + jnp.tril(full, -1).mT if symmetric else full
            dense += self.widened(self.widened(full).mT).sum(axis=0).T
        products = []
        for product in each.products:
            left, right = (self.widened(x).reshape(-1, len(dense)) for x in (product.left, product.right))
            products.append(Product(Dense(left), left, right, product.sign))
        return PriceMatrix(jnp.concatenate([each.diagonal.sum(axis=0), own]), tuple(products), dense)

    def bordered(self, own: PriceMatrix) -> PriceMatrix:
        """Do what `combined` does for a sparse matrix over all the types' own prices, and keep it sparse."""
        each, size = own.diagonal.reshape(-1, self.goods), self.goods + self.quotas
        border = jax.lax.map(lambda row: self.total(own.times(row.ravel()).reshape(each.shape)), self.matrix)
        # The diagonal is kept as it is before the products cancel most of it, since it sets the size of the ridge.
        gross = einsum("kij,ij->k", self.matrix**2, each)
        border = border.at[:, self.goods :].add(-jnp.diag(gross)).at[:, self.goods :].divide(2)

        def over_goods(product: Product) -> Product:
            table = product.table
            assert isinstance(table, Sparse)
            return product._replace(
                table=Sparse(table.matrix._moved(table.matrix.columns % self.goods, size)), level=None
            )

        diagonal = jnp.concatenate([each.sum(axis=0), gross])
        return PriceMatrix(diagonal, tuple(map(over_goods, own.products)), border=border)
