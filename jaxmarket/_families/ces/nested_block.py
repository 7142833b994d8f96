"""Traders with a tree of CES nests (Sato, 1967)."""

import abc
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._model.abilities import Homogeneous
from ..._model.block import Traits
from ..._model.smooth_block import ElasticBlock, limit
from ..._numerics.arrays import divide, dot
from ..._numerics.linalg.systems import PriceMatrix, Product
from ..._numerics.means import expm1_ratio, log1p_ratio
from ..._numerics.tables import Dense
from ..._numerics.types import Allocation, GoodMask, PerGood, PerTrader, Scalar, TraderMask

_PerChild: TypeAlias = Float[Array, "traders children"]

LARGEST_EXPONENT = 40  # Float32 can still hold the square of its exponential.


class ShareNest(eqx.Module):
    """A nest in share form. Each row of `weights` sums to 1, or to 0 where the trader has no use for the nest."""

    goods: tuple[int, ...] = eqx.field(static=True)
    nests: tuple["ShareNest", ...]
    weights: _PerChild  # The goods' columns come first.
    elasticity: PerTrader

    def walk(self) -> Iterator["ShareNest"]:
        yield self
        for nest in self.nests:
            yield from nest.walk()

    def columns(self, per_good: Allocation, per_nest: list[PerTrader]) -> _PerChild:
        """Gather a table with one column for each child of this nest, the goods first."""
        in_order = self.goods == tuple(range(per_good.shape[1]))
        return jnp.column_stack([per_good if in_order else per_good[:, jnp.array(self.goods, int)], *per_nest])

    def spread(self, own: Array, total: int) -> Array:
        """Spread the first columns of `own`, which are this nest's goods, over a column for each of all the goods.

        This is a gather, since a scatter would compile a loop.
        """
        if self.goods == tuple(range(total)):
            return own[..., :total]
        places = np.full(total, -1)
        places[list(self.goods)] = range(len(self.goods))
        zero = jnp.zeros_like(own[..., :1])
        return jnp.concatenate([zero, own], axis=-1)[..., places + 1]

    def wanted(self, total: int) -> Bool[Array, "traders goods"]:
        """Mark the goods, out of `total`, that have a positive weight all the way up the tree."""
        weighted, count = self.weights > 0, len(self.goods)
        wanted = self.spread(weighted, total)
        for k, nest in enumerate(self.nests):
            wanted |= weighted[:, count + k, None] & nest.wanted(total)
        return wanted

    def can_be_made(self, goods: GoodMask) -> TraderMask:
        """Say for each trader whether these goods alone yield any of this nest.

        One child is enough above elasticity 1. Otherwise all are needed.
        """
        weighted = self.weights > 0
        had = self.columns(
            jnp.broadcast_to(goods, (len(weighted), goods.size)), [n.can_be_made(goods) for n in self.nests]
        )
        return (weighted & had).any(axis=1) & ((self.elasticity > 1) | ~(weighted & ~had).any(axis=1))

    def softened(self, sharpness: Scalar) -> "ShareNest":
        nests = tuple(nest.softened(sharpness) for nest in self.nests)
        return ShareNest(self.goods, nests, self.weights, limit(self.elasticity, sharpness))


class Spending(NamedTuple):
    """The unit cost of a nest, and the shares in which money given to it is spent."""

    log_cost: PerTrader
    shares: Allocation
    own: _PerChild
    below: list["Spending"]


def _cost_and_shares(nest: ShareNest, logs: _PerChild) -> tuple[PerTrader, _PerChild]:
    """Return a nest's unit cost, and by Shephard's lemma each child's share of it.

    The cost is `(sum w c^r)^(1 / r)`, where r is 1 - elasticity.

    Costs come and go as logarithms. The weights enter linearly, so one that is 0 has a derivative too.
    """
    weighted, power = nest.weights > 0, 1 - nest.elasticity
    # Measured from the child with the largest power, no term can overflow but one without weight, which is capped.
    sign = jnp.where(power < 0, -1, 1).astype(power.dtype)
    top = jnp.where(weighted, sign[:, None] * logs, -jnp.inf).max(axis=1)
    pivot = jax.lax.stop_gradient(jnp.where(top == -jnp.inf, 0, sign * top))
    gaps = logs - pivot[:, None]
    gaps = jnp.where(weighted, gaps, jnp.clip(gaps, -LARGEST_EXPONENT, LARGEST_EXPONENT))
    exponents = jnp.minimum(power[:, None] * gaps, LARGEST_EXPONENT)
    terms = nest.weights * jnp.exp(exponents)
    total = terms.sum(axis=1)
    log_total = jnp.log(jnp.where(total == 0, 1, total))

    # Near Cobb-Douglas, dividing by the power would magnify the total's rounding error. This form never does.
    near = total > 0.5
    mean = jnp.where(near, (nest.weights * gaps * expm1_ratio(exponents)).sum(axis=1), 0)
    log_mean = jnp.where(near, mean * log1p_ratio(power * mean), log_total / jnp.where(power == 0, 1, power))
    return pivot + log_mean, terms * jnp.exp(-log_total)[:, None]


@jax.jit  # A solve asks many times, and this way traces the tree once.
def spend(nest: ShareNest, log_prices: Allocation) -> Spending:
    """Work out each nest's unit cost and budget shares, from the leaves up.

    The logarithms must be finite. A nest that a trader has no use for costs 1.
    """
    below = [spend(child, log_prices) for child in nest.nests]
    log_cost, own = _cost_and_shares(nest, nest.columns(log_prices, [child.log_cost for child in below]))
    shares = nest.spread(own, log_prices.shape[1])
    shares += sum(own[:, len(nest.goods) + k, None] * child.shares for k, child in enumerate(below))
    return Spending(log_cost, shares, own, below)


def _amounts(nest: ShareNest, spending: Spending, made: PerTrader, log_prices: Allocation) -> PerGood:
    """Return the total of each good that goes into the amounts `made` of a nest.

    Budget shares would do, but their logarithms blur the proportions of a nest with elasticity 0, on whose last digits
    the prices can depend. Here those come from the weights alone.
    """
    count, costs = len(nest.goods), [below.log_cost for below in spending.below]
    cheapness = jnp.exp(spending.log_cost[:, None] - nest.columns(log_prices, costs))
    flexible = jnp.where(spending.own > 0, spending.own * cheapness, 0)
    needs = made[:, None] * jnp.where(nest.elasticity[:, None] == 0, nest.weights, flexible)
    each = enumerate(zip(nest.nests, spending.below, strict=True))
    inner = (_amounts(*below, needs[:, count + k], log_prices) for k, below in each)
    return sum(inner, nest.spread(needs.sum(axis=0), log_prices.shape[1]))


def substitution(
    root: ShareNest, spending: Spending, money: PerTrader, compensated: bool, paid: Allocation, prices: PerGood
) -> PriceMatrix:
    """Return how fast total demand falls as `prices` rise: a diagonal, and a product of budget shares for each nest.

    Buyers pay `paid`, in proportion to the prices. They keep to their `money`, which is Marshallian demand; or if
    `compensated`, to what it buys at these prices, which is Hicksian.
    """
    diagonal, products = jnp.zeros_like(prices), []
    pending = [(root, spending, money, jnp.full_like(money, 0 if compensated else 1))]
    while pending:
        nest, spending, money, outer_elasticity = pending.pop()
        bought, weighing = spending.shares / paid, spending.shares / prices[None]
        own = np.isin(np.arange(prices.size), nest.goods)
        diagonal = jnp.where(own, dot(money * nest.elasticity, bought) / prices, diagonal)
        extra_response = money * (nest.elasticity - outer_elasticity)
        products.append(Product(Dense(bought), extra_response[:, None] * bought, weighing))
        for k, (child, below) in enumerate(zip(nest.nests, spending.below, strict=True)):
            pending.append((child, below, money * spending.own[:, len(nest.goods) + k], nest.elasticity))
    return PriceMatrix(diagonal, tuple(products))


class NestedBlock(ElasticBlock):
    root: ShareNest
    traits: ClassVar = Traits(linear=False)

    @property
    def stiffness(self) -> Scalar:
        elasticities = jnp.stack([nest.elasticity for nest in self.root.walk()])
        return jnp.maximum(elasticities, jnp.minimum(divide(1, elasticities, jnp.inf), 1e3)).max()

    def substituted(self, alone: bool) -> Allocation:
        where, goods = jnp.zeros(self.table.shape, bool), np.arange(self.table.shape[1])
        for nest in self.root.walk():
            where |= np.isin(goods, nest.goods)[None] & (nest.elasticity[:, None] > 0)
        everywhere = jnp.stack([nest.elasticity > 0 for nest in self.root.walk()]).all(axis=0)
        return where & (self.units.funded & (everywhere | (not alone)))[:, None]

    def _softened_root(self) -> ShareNest:
        return self.root.softened(
            jnp.where(self.sharpness < jax.lax.stop_gradient(self.stiffness), self.sharpness, jnp.inf)
        )

    def _log_prices(self, prices: PerGood) -> Allocation:
        return jnp.broadcast_to(jnp.log(prices) - jnp.log(self.units.goods), self.table.shape)

    def _spend(self, prices: PerGood) -> Spending:
        return spend(self._softened_root(), self._log_prices(prices))

    def shares(self, prices: PerGood) -> Allocation:
        return self._spend(prices).shares

    def _bought(self, prices: PerGood, incomes: PerTrader) -> PerGood:
        spending = self._spend(prices)
        made = incomes * jnp.exp(-spending.log_cost)
        return _amounts(self._softened_root(), spending, made, self._log_prices(prices)) / self.units.goods

    def matrix(self, prices: PerGood, incomes: PerTrader) -> PriceMatrix:
        return substitution(self._softened_root(), self._spend(prices), incomes, False, prices[None], prices)


class Nested(Homogeneous):
    """Preferences whose unit cost is that of a tree of CES nests, times a constant.

    That lets them serve as a sector's production function.
    """

    @abc.abstractmethod
    def _nest(self) -> ShareNest: ...
