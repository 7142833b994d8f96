"""The block of traders under quotas: each trader's own block, at that trader's own prices.

It adds one kind of pair: what a trader takes of a good without using it, with their price of it. A quota may oblige a
group to hold what it has no use for, and then its subsidy takes that price to 0.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._numerics.arrays import divide, dot, unit
from .._numerics.linalg.systems import PriceMatrix
from .._numerics.memory import require_memory
from .._numerics.types import Allocation, PerGood, PerTrader, Plan, Scalar
from .block import Arrays, Block, Equations, Homotopy, Local, Pair, Scales, SchurComplement, Traits, Units
from .charges import Charges
from .preferences import TraderPreferences

T = TypeVar("T")


def apart(tree: T) -> T:
    """Reshape arrays over traders into a batch of families with one trader each."""
    return jax.tree.map(lambda x: x[:, None], tree)


def together(tree: T) -> T:
    return jax.tree.map(lambda x: x[:, 0], tree)


def _without_waste(local: Local) -> Local:
    return Local(local.quantities[:-1], local.slacks[:-1], local.free)


def _with_waste(local: Local, amounts: Allocation, prices: Allocation) -> Local:
    return Local((*local.quantities, amounts), (*local.slacks, prices), local.free)


class ChargedBlock(Block, Homotopy):
    """The block of a group under quotas, which wraps the block that the group has without them.

    `blocks` takes the traders' own prices, and gives its demand and price matrix by trader. The pair for waste comes
    last.

    Attributes:
        group: The traders, whose storage holds what is wasted.
        wasting: Where some quota lowers a trader's price, so that they may take the good without using it.
        extremes: For each quota and good, the largest subsidy and the largest tax for a unit of the quota's price.
        bounds: The quotas' bounds, in scaled units.
    """

    units: Units
    blocks: Block
    charges: Charges
    group: TraderPreferences
    wasting: Bool[Array, "traders goods"]
    extremes: Float[Array, "2 quotas goods"]
    bounds: Float[Array, " quotas"]
    sharpness: Scalar | None = None

    @classmethod
    def of(cls, traders: Any, blocks: Block, units: Units) -> Self:
        """Build the block of a `ChargedGroup`, from the one that its traders have without quotas."""
        require_memory(
            traders.charges.workspace * traders.charges.matrix.dtype.itemsize,
            f"Solving a market with {traders.charges.quotas:,} quotas",
            "Memory grows as the square of their number. Drop those that cannot bind, or merge those that are alike.",
        )
        charges = traders.charges.scaled(units)
        matrix, bounds = jax.lax.stop_gradient(charges.matrix), traders.bounds / units.goods[charges.goods :]
        extremes = jnp.maximum(jnp.stack([-matrix.min(axis=1), matrix.max(axis=1)]), 0)
        return cls(units, blocks, charges, traders.group, (matrix < 0).any(axis=0), extremes, bounds)

    def _softened(self, block: Block) -> Block:
        return block.softened(self.sharpness) if isinstance(block, Homotopy) and self.sharpness is not None else block

    def _each(self, function: Callable[..., T], *by_trader: Any) -> T:
        """Call `function(blocks, ...)`."""
        return function(self._softened(self.blocks), *by_trader)

    def _given(self, by_trader: T) -> T:
        """Lay out arrays over traders as `_each` takes them."""
        return by_trader

    def _own(self, prices: PerGood) -> Array:
        """Return the traders' own prices, laid out as `_each` takes them."""
        return self.charges.own_prices(prices)

    def _rows(self, x: Array) -> Allocation:
        """Lay out anything that goes with the traders' own prices as the charges do."""
        return x.reshape(self.wasting.shape)

    def _waste_weights(self, weights: PerTrader) -> PerTrader:
        """Return each trader's weight for the waste pairs, which is positive even for one without money.

        Such a trader has no weight otherwise, but may still be given goods.
        """
        return jnp.where(self.units.funded, weights, 1 / weights.size)

    def _waste_incomes(self, incomes: Array) -> Float[Array, "traders 1"]:
        return incomes.reshape(-1, 1)

    def _price_matrix(self, own: PriceMatrix, wasting: Allocation) -> PriceMatrix:
        return self.charges.combined(own._replace(diagonal=own.diagonal + wasting), self.traits.symmetric)

    def _with_wasted(self, plan: Plan, waste: Allocation) -> Plan:
        return self.group._storage.with_extra(plan, waste)

    def _linearized(self, terms: tuple[Any, ...]) -> Callable[..., Any]:
        """Return what calls `function(schur, ...)` on the Schur complement of `blocks`, as `_each` would."""
        schur = self._each(lambda block: block.linearize(*terms))
        return lambda function, *by_trader: function(schur, *by_trader)

    def _terms(self, prices: PerGood, incomes: PerTrader) -> tuple[Array, Array]:
        """Return the traders' own prices and their incomes, laid out as `_each` takes them.

        Traders without money get a constant 0, since the derivative counts a first coin's purchases itself, for every
        family alike.
        """
        return self._own(prices), self._given(jnp.where(self.units.funded, incomes, 0))

    @property
    def traits(self) -> Traits:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The wrapped block's traits, except that prices need not be unique and the traders are constrained.

        Two quotas may say the same, and then only the sum of their prices is known.
        """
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
        own = self._each(lambda block, *terms: block.pairs(*terms), *self._given((incomes, weights)))
        return *own, Pair(self.wasting, (self._waste_weights(weights) / self.charges.goods)[:, None])

    def starting_prices(self, prices: PerGood) -> PerGood:
        """Lower the quotas' prices until no subsidy is more than half of a good's price."""
        goods, quotas = jnp.split(prices, [self.charges.goods])
        part = divide(goods / 2, dot(quotas, self.extremes[0]), jnp.inf).min()
        return jnp.concatenate([goods, quotas * jnp.minimum(1, part)])

    def start(self, prices: PerGood, incomes: PerTrader, targets: Arrays) -> Local:
        own_prices, incomes = self._terms(prices, incomes)
        local = self._each(lambda block, *terms: block.start(*terms), own_prices, incomes, targets[:-1])
        slack = jnp.where(self.wasting, self._rows(own_prices), 1)
        return _with_waste(local, targets[-1] / slack, slack)

    def equations(self, local: Local, prices: PerGood, incomes: PerTrader) -> Equations:
        own_prices, incomes = self._terms(prices, incomes)
        own = self._each(lambda block, *terms: block.equations(*terms), _without_waste(local), own_prices, incomes)
        demand = self.charges.total(self._rows(own.demand) + local.quantities[-1])
        return Equations((*own.slacks, self._rows(own_prices)), own.balance, demand)

    def scales(self, local: Local, prices: PerGood, incomes: PerTrader) -> Scales:
        own_prices, incomes = self._terms(prices, incomes)
        own = self._each(lambda block, *terms: block.scales(*terms), _without_waste(local), own_prices, incomes)
        reach, (goods, quotas) = self.extremes.max(axis=0), jnp.split(jnp.abs(prices), [self.charges.goods])
        gross = goods + dot(quotas, reach)
        gross = unit(jnp.maximum(gross, gross.mean()))[None]
        each = jnp.where(self.wasting, jnp.minimum(self._rows(own.prices), gross), self._rows(own.prices)).min(axis=0)
        # A quota's price counts from the point where it could move some trader's price of a good.
        sizes = jnp.concatenate([each, divide(each[None], reach, jnp.inf).min(axis=1)])
        affordable = jnp.minimum(1, unit(self._waste_incomes(incomes)) / gross)
        return Scales((*own.quantities, affordable), (*own.slacks, gross), sizes)

    def linearize(self, local: Local, prices: PerGood, incomes: PerTrader, gains: Arrays) -> SchurComplement:
        terms, wasting = (_without_waste(local), *self._terms(prices, incomes), gains[:-1]), gains[-1]

        each = self._linearized(terms)

        def change(shifts: Arrays, imbalance: Any, step: PerGood) -> Local:
            rise = self._own(step)
            own = each(lambda schur, *own: schur.change(*own), shifts[:-1], imbalance, rise)
            return _with_waste(own, shifts[-1] - wasting * self._rows(rise), self._rows(rise))

        def demand(shifts: Arrays, imbalance: Any) -> PerGood:
            own = each(lambda schur, *own: schur.demand(*own), shifts[:-1], imbalance)
            return self.charges.total(self._rows(own) + shifts[-1])

        return SchurComplement(self._price_matrix(each(lambda schur: schur.matrix), wasting), change, demand)

    def plan(self, local: Local, prices: PerGood, incomes: PerTrader) -> Plan:
        own = self._each(lambda block, *terms: block.plan(*terms), _without_waste(local), *self._terms(prices, incomes))
        return self._with_wasted(own, local.quantities[-1] * self.units.goods[None, : self.charges.goods])


class MappedBlock(ChargedBlock):
    """A `ChargedBlock` whose `blocks` and variables are batches, with one member for each trader."""

    def only(self, traders: Int[Array, " some"]) -> "MappedBlock":
        blocks, group, wasting = jax.tree.map(lambda x: x[traders], (self.blocks, self.group, self.wasting))
        units, charges = (
            self.units._replace(shares=self.units.shares[traders]),
            Charges(self.charges.matrix[:, traders]),
        )
        return MappedBlock(units, blocks, charges, group, wasting, self.extremes, self.bounds)

    def _each(self, function: Callable[..., T], *by_trader: Any) -> T:
        return eqx.filter_vmap(lambda block, *own: function(self._softened(block), *own))(self.blocks, *by_trader)

    def _linearized(self, terms: tuple[Any, ...]) -> Callable[..., Any]:
        """Return what calls a function on each trader's Schur complement, forming it afresh for each call.

        A Schur complement holds functions, which cannot leave a `vmap`.
        """
        return lambda function, *by_trader: self._each(
            lambda block, terms, *own: function(block.linearize(*terms), *own), terms, *by_trader
        )

    def _given(self, by_trader: T) -> T:
        return apart(by_trader)

    def _with_wasted(self, plan: Plan, waste: Allocation) -> Plan:
        return super()._with_wasted(together(plan), waste)
