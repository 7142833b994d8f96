"""The block of traders under quotas: each trader's own block, at that trader's own prices.

It adds one kind of pair: what a trader takes of a good without using it, with their price of it. A quota may oblige a
group to hold what it has no use for, and then its subsidy takes that price to 0.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._numerics.arrays import divide, dot, einsum, unit
from .._numerics.groups import summed
from .._numerics.linalg.systems import PriceMatrix, Product
from .._numerics.memory import require_memory
from .._numerics.tables import Dense
from .._numerics.types import Allocation, PerGood, PerTrader, Plan, Scalar
from .block import Arrays, Block, Equations, Homotopy, Local, Pair, Scales, SchurComplement, Traits, Units
from .preferences import TraderPreferences

T = TypeVar("T")
_UNROLLED = 8
_PRICE_MATRICES = 5  # The copies of the square matrix over goods and quotas that assembling and factoring it hold.
QuotaMatrix: TypeAlias = Float[Array, "quotas traders goods"]


def apart(tree: T) -> T:
    """Arrays over traders as a batch of families of one."""
    return jax.tree.map(lambda x: x[:, None], tree)


def together(tree: T) -> T:
    return jax.tree.map(lambda x: x[:, 0], tree)


class Charges(NamedTuple):
    """The linear map from the prices of goods and quotas to each trader's own prices, and its transpose."""

    matrix: QuotaMatrix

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
        """Written out over the quotas, so that it joins the kernel that uses it."""
        if self.quotas > _UNROLLED:
            return einsum("k,kij->ij", prices[self.goods :], self.matrix)
        return summed(prices[self.goods + k] * self.matrix[k] for k in range(self.quotas))

    def own_prices(self, prices: PerGood) -> Allocation:
        return prices[None, : self.goods] + self.taxes(prices)

    def total(self, bundles: Allocation) -> PerGood:
        """What the bundles take of each good and each quota."""
        return jnp.concatenate([bundles.sum(axis=0), einsum("kij,ij->k", self.matrix, bundles)])

    def scaled(self, units: Units) -> "Charges":
        goods, quotas = jnp.split(units.goods, [self.goods])
        stocked, binding = jnp.split(units.stocked, [self.goods])
        factors = jnp.where(binding[:, None] & stocked[None], goods[None] / quotas[:, None], 0)
        return Charges(self.matrix * factors[:, None])

    def widened(self, rows: Float[Array, "traders rows goods"]) -> Float[Array, "traders rows prices"]:
        """Each row of each trader, followed by what it takes of each quota."""
        terms = self.matrix[:, :, None] * rows[None]
        # On a CPU a product with a vector is several times faster than a sum, or than a product for each trader.
        taken = dot(terms.reshape(-1, self.goods), jnp.ones(self.goods, rows.dtype)).reshape(terms.shape[:3])
        return jnp.concatenate([rows, taken.transpose(1, 2, 0)], axis=2)

    def combined(self, each: PriceMatrix, symmetric: bool) -> PriceMatrix:
        """The sum of the traders' price matrices, as one in the prices of goods and quotas."""
        flat, ones = self.matrix.reshape(self.quotas, -1), jnp.ones_like(each.diagonal[:, 0])

        def couplings(own: Allocation) -> tuple[PerGood, Float[Array, " quotas"]]:
            """Of one quota's price, with the goods' and with the quotas'."""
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


def _without_waste(local: Local) -> Local:
    return Local(local.quantities[:-1], local.slacks[:-1], local.free)


def _with_waste(local: Local, amounts: Allocation, prices: Allocation) -> Local:
    return Local((*local.quantities, amounts), (*local.slacks, prices), local.free)


class ChargedBlock(Block, Homotopy):
    """`blocks` is a batch of blocks of one trader each, and so are the variables. The new pair comes last.

    Attributes:
        subsidised: Where some quota lowers a trader's price.
        extremes: For each quota and good, the largest subsidy and the largest tax for a unit of the quota's price.
        bounds: The quotas', in scaled units.
    """

    units: Units
    blocks: Block
    charges: Charges
    group: TraderPreferences
    subsidised: Bool[Array, "traders goods"]
    extremes: Float[Array, "2 quotas goods"]
    bounds: Float[Array, " quotas"]
    sharpness: Scalar | None = None

    @staticmethod
    def of(group: TraderPreferences, charges: Charges, bounds: Float[Array, " quotas"], units: Units) -> "ChargedBlock":
        require_memory(
            charges.workspace * charges.matrix.dtype.itemsize,
            f"Solving a market with {charges.quotas:,} quotas",
            "Memory grows as the square of their number. Drop those that cannot bind, or merge those that are alike.",
        )
        goods, charges = charges.goods, charges.scaled(units)

        def block(one: TraderPreferences, share: PerTrader) -> Block:
            return one._block(Units(units.goods[:goods], units.money, units.stocked[:goods], share))

        blocks, matrix = eqx.filter_vmap(block)(*apart((group, units.shares))), jax.lax.stop_gradient(charges.matrix)
        extremes = jnp.maximum(jnp.stack([-matrix.min(axis=1), matrix.max(axis=1)]), 0)
        return ChargedBlock(
            units, blocks, charges, group, (matrix < 0).any(axis=0), extremes, bounds / units.goods[goods:]
        )

    def only(self, traders: Int[Array, " some"]) -> "ChargedBlock":
        blocks, group, subsidised = jax.tree.map(lambda x: x[traders], (self.blocks, self.group, self.subsidised))
        units, charges = (
            self.units._replace(shares=self.units.shares[traders]),
            Charges(self.charges.matrix[:, traders]),
        )
        return ChargedBlock(units, blocks, charges, group, subsidised, self.extremes, self.bounds)

    def _each(self, function: Callable[..., T], *by_trader: Any) -> T:
        def one(block: Block, *own: Any) -> T:
            softens = isinstance(block, Homotopy) and self.sharpness is not None
            return function(block.softened(self.sharpness) if softens else block, *own)  # pyright: ignore

        return eqx.filter_vmap(one)(self.blocks, *by_trader)

    def _terms(self, prices: PerGood, incomes: PerTrader) -> tuple[Allocation, Float[Array, "traders 1"]]:
        """The derivative counts a first coin's purchases itself, for every family alike."""
        return self.charges.own_prices(prices), jnp.where(self.units.funded, incomes, 0)[:, None]

    @property
    def traits(self) -> Traits:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Two quotas may say the same, and then only the sum of their prices is known."""
        found = []
        eqx.filter_eval_shape(self._each, lambda block: found.append(block.traits))
        return found[0]._replace(unique_prices=False, unconstrained=False)

    @property
    def workspace(self) -> int:
        return 2 * super().workspace + self.charges.workspace

    @property
    def stiffness(self) -> Scalar:
        if not isinstance(self.blocks, Homotopy):
            return jnp.ones_like(self.units.money)
        return self._each(lambda block: block.stiffness).max()

    def softened(self, sharpness: Scalar) -> Self:
        return dataclasses.replace(self, sharpness=sharpness)

    def pairs(self, incomes: PerTrader, weights: PerTrader) -> tuple[Pair, ...]:
        own = self._each(lambda block, *terms: block.pairs(*terms), *apart((incomes, weights)))
        # A trader without money has no weight, but may still be given goods.
        each = jnp.where(self.units.funded, weights, 1 / weights.size) / self.charges.goods
        return *own, Pair(self.subsidised, each[:, None])

    def starting_prices(self, prices: PerGood) -> PerGood:
        """With the quotas' prices so low that no subsidy is more than half of a good's price."""
        goods, quotas = jnp.split(prices, [self.charges.goods])
        part = divide(goods / 2, dot(quotas, self.extremes[0]), jnp.inf).min()
        return jnp.concatenate([goods, quotas * jnp.minimum(1, part)])

    def start(self, prices: PerGood, incomes: PerTrader, targets: Arrays) -> Local:
        own_prices, incomes = self._terms(prices, incomes)
        local = self._each(lambda block, *terms: block.start(*terms), own_prices, incomes, targets[:-1])
        slack = jnp.where(self.subsidised, own_prices, 1)
        return _with_waste(local, targets[-1] / slack, slack)

    def equations(self, local: Local, prices: PerGood, incomes: PerTrader) -> Equations:
        own_prices, incomes = self._terms(prices, incomes)
        own = self._each(lambda block, *terms: block.equations(*terms), _without_waste(local), own_prices, incomes)
        return Equations((*own.slacks, own_prices), own.balance, self.charges.total(own.demand + local.quantities[-1]))

    def scales(self, local: Local, prices: PerGood, incomes: PerTrader) -> Scales:
        own_prices, incomes = self._terms(prices, incomes)
        own = self._each(lambda block, *terms: block.scales(*terms), _without_waste(local), own_prices, incomes)
        reach, (goods, quotas) = self.extremes.max(axis=0), jnp.split(jnp.abs(prices), [self.charges.goods])
        gross = goods + dot(quotas, reach)
        gross = unit(jnp.maximum(gross, gross.mean()))[None]
        each = jnp.where(self.subsidised, jnp.minimum(own.prices, gross), own.prices).min(axis=0)
        # A quota's price counts from the point where it could move some trader's price of a good.
        sizes = jnp.concatenate([each, divide(each[None], reach, jnp.inf).min(axis=1)])
        return Scales((*own.quantities, jnp.minimum(1, unit(incomes) / gross)), (*own.slacks, gross), sizes)

    def linearize(self, local: Local, prices: PerGood, incomes: PerTrader, gains: Arrays) -> SchurComplement:
        terms, wasting = (_without_waste(local), *self._terms(prices, incomes), gains[:-1]), gains[-1]

        def each(function: Callable[..., T], *by_trader: Any) -> T:
            return self._each(lambda block, terms, *own: function(block.linearize(*terms), *own), terms, *by_trader)

        def change(shifts: Arrays, imbalance: Any, step: PerGood) -> Local:
            rise = self.charges.own_prices(step)
            own = each(lambda schur, *own: schur.change(*own), shifts[:-1], imbalance, rise)
            return _with_waste(own, shifts[-1] - wasting * rise, rise)

        def demand(shifts: Arrays, imbalance: Any) -> PerGood:
            return self.charges.total(each(lambda schur, *own: schur.demand(*own), shifts[:-1], imbalance) + shifts[-1])

        matrices = each(lambda schur: schur.matrix)
        matrices = matrices._replace(diagonal=matrices.diagonal + wasting)
        return SchurComplement(self.charges.combined(matrices, self.traits.symmetric), change, demand)

    def plan(self, local: Local, prices: PerGood, incomes: PerTrader) -> Plan:
        own = self._each(lambda block, *terms: block.plan(*terms), _without_waste(local), *self._terms(prices, incomes))
        waste = local.quantities[-1] * self.units.goods[None, : self.charges.goods]
        return self.group._storage.with_extra(together(own), waste)
