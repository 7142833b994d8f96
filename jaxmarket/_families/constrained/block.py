"""Traders who each solve a `Program`: within a budget, or as bargainers.

The free variables are the constraints' multipliers. Pairs: each variable with its slack; the room under constraint 0
with its multiplier, which for a bargainer is a budget pair; and likewise the other constraints. The balance says that
each room is what its constraint leaves.

If each trader has prices of their own, then demand, the sizes of prices and the price matrix are also given by trader.
"""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._model.block import (
    Arrays,
    Block,
    Equations,
    Homotopy,
    Local,
    Pair,
    PseudoTransient,
    Scales,
    SchurComplement,
    Traits,
    Units,
    centred,
)
from ..._numerics.arrays import divide, dot, epsilon, unit
from ..._numerics.curvature import row_sums
from ..._numerics.jaxpr.separability import Structure
from ..._numerics.linalg.rows import PerRow, across, along, orthogonalized
from ..._numerics.linalg.systems import PriceMatrix, Product, combine
from ..._numerics.tables import Dense
from ..._numerics.types import Count, Flag, PerTrader, Scalar
from .program import Amounts, Lagrangian
from .storage import Held, Prices, demanded, paid


def _split(x: PerRow) -> tuple[PerTrader, PerRow]:
    return x[:, 0], x[:, 1:]


def _joined(first: PerTrader, others: PerRow) -> PerRow:
    return jnp.hstack([first[:, None], others])


class ConstrainedBlock(Block, Homotopy, PseudoTransient):
    """The optimality conditions of traders who each solve a `Program`, within a budget or as bargainers."""

    own: Lagrangian
    inertia: Scalar | None
    surplus: Scalar | float

    def __init__(self, own: Lagrangian, inertia: Scalar | None = None, surplus: Scalar | float = 0.0):
        self.own, self.inertia, self.surplus = own, inertia, surplus

    @property
    def units(self) -> Units:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.own.units

    @property
    def traits(self) -> Traits:  # pyright: ignore[reportIncompatibleVariableOverride]
        bargains = self.own.bargains
        return Traits(
            linear=bargains and self.own.structure is None,
            symmetric=bargains,
            convex=bargains,
            insatiable=bargains,
            unconstrained=False,
        )

    @property
    def workspace(self) -> int:
        (traders, variables), rows = self.own.first.shape, self.own.present.shape[1]
        hessians = (self.own.structure is Structure.GENERAL) * 8 * variables**2
        return super().workspace + traders * (hessians + 10 * rows * (variables + rows)) + 6 * self.own.goods**2

    @property
    def stiffness(self) -> Scalar:
        return jnp.ones_like(self.units.money)

    def softened(self, sharpness: Scalar) -> Self:
        """Relax the constraints in proportion to the barrier, and at first so far that the empty bundle fits.

        So the path has points even where a set has no interior, as an equality written as two rows has none.

        If traders must take something, there is also a little more of every good. Where they must take the whole
        supply, some price then falls towards 0; without that, the barrier would raise all prices beyond every budget.
        """
        block = eqx.tree_at(lambda block: block.own.leeway, self, (0.1 + 0.9 / sharpness) / sharpness)
        if self.own.bargains:
            return block
        # The surplus must outlast the unsold amounts that the barrier leaves, so it falls more slowly.
        obliged = (self.own.program.bound < 0).any()
        return dataclasses.replace(block, surplus=jnp.where(obliged, sharpness**-0.75, 0))

    def lags_on(self, start: Count) -> Flag:
        return start % 3 != 2

    def lagging(self, inertia: Scalar) -> Self:
        return self if self.own.bargains else dataclasses.replace(self, inertia=inertia)

    def pairs(self, incomes: PerTrader, weights: PerTrader) -> tuple[Pair, ...]:
        own, count = self.own, lambda where: where.sum(axis=1, dtype=weights.dtype)
        each, (first, others) = divide(weights, count(own.open) + count(own.present)), _split(own.present)
        return (
            Pair(own.open, each[:, None]),
            Pair(first, each, incomes if own.bargains else None, own.thrift),
            Pair(others, each[:, None]),
        )

    def start(self, prices: Prices, incomes: PerTrader, targets: Arrays) -> Local:
        own = self.own
        multipliers = own.present.astype(prices.dtype)
        if not self.traits.linear:
            return centred((targets[0] / own.first, *_split(multipliers)), targets, multipliers)
        # Linear equations must hold from the start: with multipliers too small to make any slack negative.
        rows, cost = own.constraints(own.first, prices, incomes)[1], own.costs(prices)
        pull = jnp.maximum(-rows[:, 1:], 0).sum(axis=1)
        multipliers *= jnp.minimum(1, jnp.where(cost > 0, divide(cost / 2, pull, jnp.inf), jnp.inf).min(axis=1))[
            :, None
        ]
        cost = cost + across(rows[:, 1:], multipliers[:, 1:])
        bid = 0.5 / unit(divide(-rows[:, 0], cost).max(axis=1))
        multipliers = jnp.where(own.present, _joined(bid, multipliers[:, 1:]), 0)
        return centred((own.slack(own.first, multipliers, rows, prices), *_split(multipliers)), targets, multipliers)

    def equations(self, local: Local, prices: Prices, incomes: PerTrader) -> Equations:
        own, (z, *rooms), multipliers = self.own, local.quantities, local.free
        left, rows = own.constraints(z, prices, incomes)
        balance = jnp.where(own.present, _joined(*rooms) - left, -multipliers)
        demand = own.bundles(z).sum(axis=0) - self.surplus if prices.ndim == 1 else own.bundles(z)
        return Equations((own.slack(z, multipliers, rows, prices), *_split(multipliers)), balance, demand)

    def scales(self, local: Local, prices: Prices, incomes: PerTrader) -> Scales:
        own, z, multipliers = self.own, local.quantities[0], jnp.abs(local.free)
        rows, (weight, dearness) = own.constraints(z, prices, incomes)[1], own.weights(multipliers)
        share, bend = unit(self.units.shares)[:, None], own.bend(z, multipliers)
        cost = own.costs(prices if prices.ndim == 1 else jnp.abs(prices))
        brings = weight * jnp.abs(own.marginal(z))
        # The multipliers' natural size, and what any variable would have to bring to matter beside the bundle.
        level = unit(row_sums((brings + 1e-3 * bend) * z) / share + own.cash[:, None] * 1e-3)
        most = jnp.maximum(own.first, z)
        worth = jnp.maximum(
            brings + dearness * cost + across(jnp.abs(rows[:, 1:]), multipliers[:, 1:]), 1e-4 * level * share / most
        )
        # Where a slope is infinite at zero, a tiny amount is no sign that it will vanish: curvature sets its size.
        amount = jnp.clip(divide(worth * z, bend, jnp.inf), epsilon(z) ** 0.5 * most, most)
        valued = jnp.where(own.open, divide(worth, dearness, jnp.inf), jnp.inf)[:, : own.goods]
        shared = prices.ndim == 1
        price = jnp.minimum(valued.min(axis=0) if shared else valued, jnp.maximum(prices.max(), 1e-2 / own.goods))
        usable = own.open[:, : own.goods].any(axis=0) if shared else own.open[:, : own.goods]
        return Scales(
            (amount, share[:, 0], share),
            (worth, level[:, 0], level),
            jnp.where(usable, price, jnp.inf),
        )

    def linearize(self, local: Local, prices: Prices, incomes: PerTrader, gains: Arrays) -> SchurComplement:
        own, z, goods, buying = self.own, local.quantities[0], self.own.goods, gains[0]
        rows, dearness = own.constraints(z, prices, incomes)[1], own.weights(local.free)[1]
        curvature, give = own.curvature(z, local.free), jnp.where(own.present, _joined(*gains[1:]), 1)
        if self.inertia is not None:
            give = give.at[:, 0].add(divide(self.inertia * self.units.shares, local.free[:, 0]))
        compliance = curvature and curvature.compliance(buying[:, :goods], jnp.zeros_like(z[:, :goods]))

        def relaxed(x: Amounts) -> Amounts:
            """Return what is left of a change in the amounts once the curvature has pushed back."""
            return x if compliance is None else jnp.hstack([compliance.solve(x[:, :goods]), x[:, goods:]])

        basis = orthogonalized(rows, jax.vmap(relaxed, 1, 1)(rows * buying[:, None]), give)
        held = jnp.zeros_like(z[:, :goods]) if own.bargains else own.bundles(z)  # What prices weigh on constraint 0.

        def change(shifts: Arrays, imbalance: PerRow, step: Prices) -> Local:
            dearer = dearness * own.costs(step)
            free, eased = relaxed(shifts[0] - buying * dearer), _joined(shifts[1] + paid(held, step), shifts[2])
            strain = along(basis.rows, free) + along(basis.mixing, jnp.where(own.present, eased, 0) - imbalance)
            moved, rise = (across(x, basis.softness * strain) for x in (basis.pushed, basis.mixing))
            slack = dearer + across(rows, rise)
            if curvature is not None:
                slack += own.padded(curvature.times((free - moved)[:, :goods]))
            rooms = _joined(*shifts[1:]) - _joined(*gains[1:]) * rise
            return Local((free - moved, *_split(rooms)), (slack, *_split(rise)), rise)

        def demand(shifts: Arrays, imbalance: PerRow) -> Prices:
            return demanded(change(shifts, imbalance, jnp.zeros_like(prices)).quantities[0][:, :goods], prices)

        pushed = basis.pushed[..., :goods]
        left = pushed * basis.softness[..., None]
        right = dearness[..., None] * pushed - basis.mixing[..., :1] * held[:, None]
        if prices.ndim == 2:
            substitution = compliance.each(dearness) if compliance else PriceMatrix(dearness * buying[:, :goods])
        else:
            left, right, weights = left.reshape(-1, goods), right.reshape(-1, goods), dearness[:, 0]
            substitution = compliance.total(weights) if compliance else PriceMatrix(dot(weights, buying[:, :goods]))
        matrix = combine([substitution, PriceMatrix(jnp.zeros_like(prices), (Product(Dense(left), left, right),))])
        return SchurComplement(matrix, change, demand)

    def plan(self, local: Local, prices: Prices, incomes: PerTrader) -> Held:
        return self.own.held(local.quantities[0], local.free)
