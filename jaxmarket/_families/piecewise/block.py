"""Traders who buy segments within a budget: the conditions of each one's linear program.

There are three kinds of pair. The amount bought of a segment goes with `worth * price + rent - slope`, where `worth` is
the utility of a unit of money. The segment's rent goes with the room that is left in it. And `worth` goes with the
money that is left. A useless segment has no pair, so a satiated trader holds the cheapest of their best bundles.
"""

import dataclasses
from typing import ClassVar, Self, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._model.block import (
    Arrays,
    Block,
    Equations,
    Local,
    Pair,
    PseudoTransient,
    Scales,
    SchurComplement,
    Traits,
    Units,
)
from ..._numerics.arrays import divide, dot, tree_stop_gradient, unit
from ..._numerics.linalg.systems import PriceMatrix, Product
from ..._numerics.tables import Dense
from ..._numerics.types import Allocation, Count, Flag, PerGood, PerTrader, Scalar

PerSegment: TypeAlias = Float[Array, "traders goods segments"]
Marks: TypeAlias = Bool[Array, "traders goods segments"]


class SegmentBlock(Block, PseudoTransient):
    """Slopes and lengths are in scaled units.

    Attributes:
        open: The segments that may be bought.
        ending: Those of them that have a finite length.
        first: A first guess of the amounts. It is worth the trader's share of the money, so `worth` is about 1.
    """

    units: Units
    slopes: PerSegment
    lengths: PerSegment
    open: Marks
    ending: Marks
    first: PerSegment
    inertia: Scalar | None = None
    traits: ClassVar = Traits(linear=False, symmetric=False, convex=False, insatiable=False, unconstrained=False)

    @staticmethod
    def of(slopes: PerSegment, lengths: PerSegment, units: Units) -> "SegmentBlock":
        open = (slopes > 0) & units.stocked[None, :, None] & units.funded[:, None, None]
        ending, goods, share = open & (lengths < jnp.inf), units.goods[None, :, None], units.shares[:, None, None]
        slopes, lengths = jnp.where(open, slopes * goods, 0), jnp.where(ending, lengths, 0) / goods
        first = tree_stop_gradient(jnp.minimum(share / slopes.shape[2], jnp.where(ending, lengths / 2, 1)))
        size = unit(divide((slopes * first).sum(axis=(1, 2), keepdims=True), share))
        return SegmentBlock(units, slopes / size, lengths, open, ending, jnp.where(open, first, 0))

    @property
    def workspace(self) -> int:
        return 2 * self.slopes.shape[2] * super().workspace

    def lags_on(self, start: Count) -> Flag:
        return start % 3 != 2  # As for feasible sets, every third start takes damped steps instead.

    def lagging(self, inertia: Scalar) -> Self:
        return dataclasses.replace(self, inertia=inertia)

    def pairs(self, incomes: PerTrader, weights: PerTrader) -> tuple[Pair, ...]:
        each = weights / (1 + sum(x.sum(axis=(1, 2), dtype=weights.dtype) for x in (self.open, self.ending)))
        by_segment = each[:, None, None]
        return Pair(self.open, by_segment), Pair(self.ending, by_segment), Pair(self.units.funded, each)

    def start(self, prices: PerGood, incomes: PerTrader, targets: Arrays) -> Local:
        room, worth = jnp.where(self.ending, self.lengths - self.first, 1), self.units.funded.astype(prices.dtype)
        slacks = (divide(targets[0], self.first, 1.0), room, divide(targets[2], worth, 1.0))
        return Local((self.first, targets[1] / room, worth), slacks, ())

    def equations(self, local: Local, prices: PerGood, incomes: PerTrader) -> Equations:
        amounts, rents, worth = local.quantities
        bundles, cost = amounts.sum(axis=2), worth[:, None, None] * prices[None, :, None]
        slacks = (cost + rents - self.slopes, self.lengths - amounts, incomes - dot(bundles, prices))
        return Equations(slacks, (), bundles.sum(axis=0))

    def scales(self, local: Local, prices: PerGood, incomes: PerTrader) -> Scales:
        amounts, _, worth = local.quantities
        share, cost = unit(self.units.shares), jnp.abs(worth)[:, None, None] * prices[None, :, None]
        amount, slope = unit(jnp.maximum(self.first, amounts)), unit(self.slopes)
        # The worth of money is about 0 to a satiated trader, and otherwise at least that of their poorest segment.
        level = jnp.where(self.open, divide(self.slopes, prices[None, :, None], jnp.inf), jnp.inf).min(axis=(1, 2))
        level = jnp.where(level < jnp.inf, unit(level), 1)
        valued = jnp.where(self.open, divide(slope + cost, jnp.abs(worth)[:, None, None], jnp.inf), jnp.inf)
        price = jnp.minimum(valued.min(axis=(0, 2)), jnp.maximum(prices.max(), 1e-2 / prices.size))
        used = self.open.any(axis=(0, 2))
        return Scales((amount, slope, level), (slope + cost, amount, share), jnp.where(used, price, jnp.inf))

    def linearize(self, local: Local, prices: PerGood, incomes: PerTrader, gains: Arrays) -> SchurComplement:
        (amounts, _, worth), (buying, filling, spending) = local.quantities, gains
        # A segment answers its cost less readily the nearer it is to being full.
        damping = 1 / (1 + buying * filling)
        give = (buying * damping).sum(axis=2)
        pulled, lag = (
            give * prices[None],
            0 if self.inertia is None else divide(self.inertia * self.units.shares, worth),
        )
        softness = 1 / (1 + spending * (lag + dot(pulled, prices)))
        outlay = amounts.sum(axis=2) - worth[:, None] * pulled  # How spending moves with prices, at a fixed `worth`.

        def change(shifts: Arrays, imbalance: tuple[()], step: PerGood) -> Local:
            free = (shifts[0] - buying * shifts[1]) * damping
            rise = softness * (shifts[2] + spending * (dot(free.sum(axis=2), prices) + dot(outlay, step)))
            dearer = (rise[:, None] * prices[None] + worth[:, None] * step[None])[..., None]
            more = free - buying * damping * dearer
            rents = shifts[1] + filling * more
            spent = dot(more.sum(axis=2), prices) + dot(amounts.sum(axis=2), step)
            return Local((more, rents, rise), (dearer + rents, -more, lag * rise - spent), ())

        def demand(shifts: Arrays, imbalance: tuple[()]) -> PerGood:
            return change(shifts, imbalance, jnp.zeros_like(prices)).quantities[0].sum(axis=(0, 2))

        through_budgets = Product(Dense(pulled), pulled * (softness * spending)[:, None], outlay, 1)
        return SchurComplement(PriceMatrix(dot(worth, give), (through_budgets,)), change, demand)

    def plan(self, local: Local, prices: PerGood, incomes: PerTrader) -> Allocation:
        return local.quantities[0].sum(axis=2) * self.units.goods[None]
