"""Each trader's own convex program, and its Lagrangian in scaled units.

The variables are the amounts of the goods above their lower bounds, and then the levels of any recipes, through which
a utility with kinks becomes a linear one under more constraints. Constraint 0 is the budget; or, in bargaining, that
utility exceeds the disagreement point.
"""

from typing import NamedTuple, Protocol, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._model.block import Margin, Units
from ..._numerics.arrays import divide, epsilon, negligible, tree_stop_gradient, unit
from ..._numerics.curvature import Column, Curvature, curvature_at, slopes, within_domain
from ..._numerics.groups import summed
from ..._numerics.jaxpr.separability import Structure, structure_of
from ..._numerics.linalg.rows import PerRow, Rows, across, along
from ..._numerics.types import Allocation, PerTrader, TraderMask
from ..concave.block import Valued
from .storage import Held, Prices, paid

Amounts: TypeAlias = Float[Array, "traders variables"]

_THRIFT = 0.3  # Of the least gap between two values. A bundle's cost differs from another's by at most the income.


class Curved(Protocol):
    def _excess(self, allocation: Allocation) -> PerRow:
        """Return smooth convex functions of each trader's bundle, which must be at most 0."""
        ...


class Program(NamedTuple):
    """Each trader's convex program, in the market's units.

    Utility is `payoffs @ z` plus the `smooth` terms, within `matrix @ z <= bound`.

    Attributes:
        lower: The least of each variable.
        wanted: The variables that may raise utility.
        cash: What a unit of money is worth to traders who may keep it.
        disagreement: None unless the traders bargain.
    """

    payoffs: Amounts
    smooth: tuple[Valued, ...]
    lower: Amounts
    wanted: Bool[Array, "traders variables"]
    matrix: Rows
    bound: PerRow
    curved: tuple[Curved, ...]
    cash: PerTrader | float | None
    disagreement: PerTrader | None


class Lagrangian(eqx.Module):
    """The Lagrangian of a `Program`, with utility and constraints scaled so that the multipliers are about 1.

    Attributes:
        columns: The unit of each variable.
        open: The variables that may be positive.
        present: The constraints that can bind.
        first: A first guess of the variables.
        size: What utility is divided by.
        row_sizes: What each constraint but the first is divided by.
        leeway: By how much each of those is relaxed, as a part of its size.
        thrift: The margin on the budget's multiplier. None for traders who put a weight on spending anyway.
    """

    program: Program
    units: Units
    columns: Amounts
    open: Bool[Array, "traders variables"]
    present: Bool[Array, "traders rows"]
    first: Amounts
    size: PerTrader
    row_sizes: PerRow
    leeway: Float[Array, "..."]
    thrift: Margin | None
    structure: Structure | None = eqx.field(static=True)  # None if all is linear.

    def __init__(self, program: Program, units: Units):
        self.program, self.units, self.leeway, self.thrift = program, units, jnp.zeros_like(units.money), None
        fixed, goods, share = tree_stop_gradient(program), units.goods.size, unit(units.shares)[:, None]
        # A recipe's unit uses up the whole of some good.
        reach = (jnp.abs(fixed.matrix[..., :goods]) * units.goods[None, None]).sum(axis=2, keepdims=True)
        levels = 1 / unit(divide(fixed.matrix[..., goods:], reach).max(axis=1))
        self.columns = jnp.hstack([jnp.broadcast_to(units.goods[None], (len(share), goods)), levels])
        matrix = fixed.matrix * tree_stop_gradient(self.columns)[:, None]
        bound = fixed.bound - along(fixed.matrix, fixed.lower)

        # A variable that is worth nothing may still be needed, to make room under a constraint.
        limits = (bound < jnp.inf) & ((matrix > 0).any(axis=2) | (bound < 0)) & units.funded[:, None]
        useful = fixed.wanted | (limits[..., None] & (matrix < 0)).any(axis=1) | bool(program.curved)
        stocked = jnp.pad(units.stocked, (0, levels.shape[1]), constant_values=True)
        self.open = useful & stocked[None] & units.funded[:, None]
        for _ in range(2 if levels.size else 1):  # A good that is ruled out rules out the recipes that need it.
            self.open &= ~_ruled_out(jnp.where(self.open[:, None], matrix, 0), bound)
        matrix = jnp.where(self.open[:, None], matrix, 0)
        limits &= (matrix > 0).any(axis=2) | (bound < 0)
        bound = jnp.where(limits, bound, 0)

        # Each trader's share of everything, cut so that all the variables together take at most half of a constraint.
        sharers = (matrix > 0).sum(axis=2, keepdims=True, dtype=matrix.dtype)
        most = _most_allowed(matrix, bound)
        if levels.size:  # A row that ties a level to goods is no cap on it, since more goods make more room.
            ties = (matrix[..., goods:] > 0).any(axis=2) & (matrix < 0).any(axis=2)
            most = jnp.where(ties[..., None], jnp.inf, most)
        self.first = jnp.minimum(share, (most / (2 * unit(sharers))).min(axis=1))
        self.size, self.row_sizes, self.present = jnp.ones_like(units.shares), jnp.ones_like(bound), limits
        self.structure = Structure.GENERAL if program.curved else None
        if program.curved:
            self.first = tree_stop_gradient(self)._towards_curved_set(self.first)
        if program.smooth:
            value = tree_stop_gradient(self)._smooth_value
            self.structure = self.structure or structure_of(value, self.first[:, :goods])
            inside = within_domain(value, 0 * self.first[:, :goods], self.first[:, :goods], self.first[:, :goods])[0]
            self.first = self.first.at[:, :goods].set(inside)

        first, row_sizes = self.first, along(jnp.abs(matrix), self.first) + jnp.abs(bound)
        if program.curved:
            excess, rows = tree_stop_gradient(self)._curved_rows(first)
            row_sizes = jnp.hstack([row_sizes, along(jnp.abs(rows), first) + jnp.abs(excess)])
            limits = jnp.hstack([limits, jnp.broadcast_to(units.funded[:, None], excess.shape)])
        # The size follows the parameters, so that to the derivative, as to the solver, a utility's scale is no change.
        worth = (jnp.abs(self.marginal(first)) * first).sum(axis=1) / share[:, 0]
        worth = worth if program.cash is None else jnp.maximum(worth, program.cash * units.money)
        self.size = jnp.where((worth > 0) & (worth < jnp.inf), worth, 1)
        gains = True if fixed.disagreement is None else fixed.disagreement > -jnp.inf
        self.row_sizes, self.present = unit(row_sizes) / share, jnp.hstack([(units.funded & gains)[:, None], limits])
        if program.cash is None and program.disagreement is None:
            self.thrift = tree_stop_gradient(self)._thrift(most.min(axis=1))

    def _thrift(self, most: Amounts) -> Margin:
        """Return the small weight on spending that makes a satiated trader prefer the cheapest best bundle.

        It must be too small to outweigh a real difference in value. `most` is how much of each variable the set allows.
        """
        marginal, linear = self.marginal(self.first), jnp.ones_like(self.units.funded)
        other = self.first * jnp.linspace(0.3, 1, self.first.shape[1], dtype=self.first.dtype)[None]
        if self.program.smooth:  # An increasing function of a linear utility has the same best bundles.
            linear &= _parallel(marginal * self.first, self.marginal(other) * self.first)
        if self.program.curved:
            here, there = (self._curved_rows(z)[1] * self.first[:, None] for z in (self.first, other))
            linear &= _parallel(here, there).all(axis=1)
        worth = jnp.maximum(marginal, 0) * jnp.where(most < jnp.inf, most, 1) / unit(self.units.shares)[:, None]
        gaps = jnp.diff(jnp.sort(worth, axis=1), axis=1, prepend=0)
        tied = gaps <= 8 * epsilon(worth) * worth.max(axis=1, keepdims=True)
        least_gap = jnp.where(tied | ~linear[:, None], 1, gaps).min(axis=1)
        return Margin(_THRIFT * jnp.minimum(least_gap, 1), linear)

    @property
    def bargains(self) -> bool:
        return self.program.disagreement is not None

    @property
    def goods(self) -> int:
        return self.units.goods.size

    def padded(self, x: Allocation) -> Amounts:
        """Extend an array over the goods with zeros for the recipes."""
        return jnp.pad(x, ((0, 0), (0, self.first.shape[1] - self.goods)))

    def costs(self, prices: Prices) -> Amounts:
        """Return the price of each variable, in one row for all traders unless each has prices of their own."""
        return self.padded(jnp.atleast_2d(prices))

    def bundles(self, z: Amounts) -> Allocation:
        """Return the whole amounts of the goods, lower bounds included, in scaled units."""
        whole = (z + self.program.lower / self.columns)[:, : self.goods]
        return jnp.where(self.units.funded[:, None], whole, 0)

    def _inside(self, z: Amounts) -> Allocation:
        """Return the amounts of the goods, moved just inside their lower bounds, where slopes may be infinite."""
        floor = negligible(z) ** 0.5 + 4 * epsilon(z) * tree_stop_gradient(self.program.lower) / self.columns
        z = jnp.where(self.open & (z >= floor), z, floor)
        return jnp.where(self.units.funded[:, None], z, self.first)[:, : self.goods]

    def _in_market_units(self, x: Allocation) -> Allocation:
        return self.program.lower[:, : self.goods] + x * self.units.goods[None]

    def _smooth_value(self, x: Allocation) -> PerTrader:
        return summed(term._value(self._in_market_units(x)) for term in self.program.smooth) / self.size

    def _excess(self, x: Allocation) -> PerRow:
        return jnp.hstack([each._excess(self._in_market_units(x)) for each in self.program.curved])

    def _towards_curved_set(self, z: Amounts) -> Amounts:
        """Halve the amounts for as long as that brings them nearer to the curved constraints' set.

        Far outside, a steep constraint's size would say nothing of its edge.
        """

        def outside(z: Amounts) -> PerTrader:
            return jnp.nan_to_num(self._excess(z[:, : self.goods]), nan=jnp.inf, posinf=jnp.inf).max(axis=1)

        def halve(state: tuple[Amounts, PerTrader, TraderMask]) -> tuple[Amounts, PerTrader, TraderMask]:
            z, excess, _ = state
            less = outside(z / 2)
            helps = (excess > 0) & ((less < 0.999 * excess) | (excess == jnp.inf)) & (z.max(axis=1) > negligible(z))
            return jnp.where(helps[:, None], z / 2, z), jnp.where(helps, less, excess), helps

        first = (z, outside(z), self.units.funded)
        inside, excess, _ = jax.lax.while_loop(lambda state: state[2].any(), halve, first)
        # A set that only touches this ray at 0 gives no better guess.
        return jnp.where((inside.max(axis=1) > 2 * negligible(z))[:, None] & (excess < jnp.inf)[:, None], inside, z)

    def curved_breach(self, z: Amounts) -> PerTrader:
        """Return how far the bundles lie outside the curved constraints, as a fraction of their terms there."""
        excess, rows = self._curved_rows(z)
        # The terms of a constraint through the origin vanish there, so a first guess of the amounts stands in.
        through_zero = self._excess(jnp.zeros_like(z[:, : self.goods])) == 0
        terms = along(jnp.abs(rows), z) + jnp.where(through_zero, along(jnp.abs(rows), self.first), 0)
        return jnp.nan_to_num(divide(excess, terms + jnp.abs(excess)), nan=jnp.inf).max(axis=1)

    def _curved_rows(self, z: Amounts) -> tuple[PerRow, Rows]:
        with jax.default_matmul_precision("highest"):
            excess, pull_back = jax.vjp(self._excess, self._inside(z))
            picks = jnp.eye(excess.shape[1], dtype=z.dtype)
            one = lambda pick: self.padded(pull_back(jnp.broadcast_to(pick[None], excess.shape))[0])  # noqa: E731
            return excess, jax.vmap(one, out_axes=1)(picks)

    def value(self, z: Amounts) -> PerTrader:
        straight = (self.program.payoffs * (self.program.lower + z * self.columns)).sum(axis=1) / self.size
        return straight + self._smooth_value(self._inside(z)) if self.program.smooth else straight

    def marginal(self, z: Amounts) -> Amounts:
        slope = self.program.payoffs * self.columns / self.size[:, None]
        if self.program.smooth:
            slope += self.padded(slopes(self._smooth_value, self._inside(z)))
        return jnp.where(self.open, slope, 0)

    def gain(self, z: Amounts) -> PerTrader:
        """Return each bargainer's utility above their disagreement point."""
        assert self.program.disagreement is not None
        return self.value(z) - jnp.where(self.present[:, 0], self.program.disagreement, 0) / self.size

    def constraints(self, z: Amounts, prices: Prices, incomes: PerTrader) -> tuple[PerRow, Rows]:
        """Return the room that is left under each constraint, and the constraints' gradients."""
        matrix, bound = self.program.matrix, self.program.bound
        rooms = jnp.where(bound < jnp.inf, bound, 0) - along(matrix, self.program.lower + z * self.columns)
        rows = matrix * self.columns[:, None]
        if self.program.curved:
            excess, curved = self._curved_rows(z)
            rooms, rows = jnp.hstack([rooms, -excess]), jnp.concatenate([rows, curved], axis=1)
        rooms = rooms / self.row_sizes + (self.leeway * self.units.shares)[:, None]
        if self.bargains:
            room, row = self.gain(z), -self.marginal(z)
        else:
            room, row = incomes - paid(self.bundles(z), prices), jnp.broadcast_to(self.costs(prices), z.shape)
        rows = jnp.concatenate([row[:, None], rows / self.row_sizes[..., None]], axis=1)
        rooms = jnp.where(self.present, jnp.hstack([room[:, None], rooms]), 0)
        return rooms, jnp.where(self.present[..., None] & self.open[:, None], rows, 0)

    @property
    def cash(self) -> PerTrader:
        """The weight of spending in what a trader maximises."""
        if self.program.cash is None:
            return jnp.full_like(self.size, 1 if self.bargains else 0)
        return self.program.cash * self.units.money / self.size

    def weights(self, multipliers: PerRow) -> tuple[Column, Column]:
        """Return the weights of utility and of spending in the Lagrangian."""
        first, cash = multipliers[:, :1], self.cash[:, None]
        return (first, cash) if self.bargains else (jnp.ones_like(first), cash + first)

    def slack(self, z: Amounts, multipliers: PerRow, rows: Rows, prices: Prices) -> Amounts:
        """Return minus the Lagrangian's gradient: what one more of each variable costs beyond what it brings."""
        slack = self.cash[:, None] * self.costs(prices) + across(rows, multipliers)
        return slack if self.bargains else slack - self.marginal(z)

    def curvature(self, z: Amounts, multipliers: PerRow) -> Curvature | None:
        """Return minus the Lagrangian's Hessian in the goods, or None if the program is linear."""
        if self.structure is None:
            return None
        weight, inside, open = self.weights(multipliers)[0][:, 0], self._inside(z), self.open[:, : self.goods]

        def bent(x: Allocation) -> PerTrader:
            total = weight * self._smooth_value(x) if self.program.smooth else jnp.zeros_like(weight)
            if not self.program.curved:
                return total
            excess = self._excess(x)
            return total - (excess * (multipliers[:, 1:] / self.row_sizes)[:, -excess.shape[1] :]).sum(axis=1)

        def gradient(x: Allocation) -> Allocation:
            return jnp.where(open, slopes(bent, jnp.where(open, x, inside)), 0)

        moving = open & (inside == z[:, : self.goods])
        return curvature_at(gradient, inside, self.structure)[1].scaled(1 + 0 * weight[:, None], moving.astype(z.dtype))

    def bend(self, z: Amounts, multipliers: PerRow) -> Amounts:
        """Return how much each slack changes as its own variable doubles."""
        curvature = self.curvature(z, multipliers)
        return jnp.zeros_like(z) if curvature is None else self.padded(jnp.abs(curvature.own)) * z

    def _multiplier_units(self) -> PerRow:
        objective = (self.units.money if self.bargains else self.size) * jnp.ones_like(self.size)
        first = self.size if self.bargains else jnp.full_like(self.size, self.units.money)
        return objective[:, None] / jnp.hstack([first[:, None], self.row_sizes])

    def held(self, z: Amounts, multipliers: PerRow | None = None) -> Held:
        """Convert the scaled variables, and any multipliers, to a plan in the market's units."""
        amounts = jnp.where(self.units.funded[:, None], self.program.lower + z * self.columns, 0)
        if multipliers is None:
            return Held(amounts)
        return Held(
            amounts,
            tree_stop_gradient(jnp.where(self.present, jnp.maximum(multipliers, 0), 0)) * self._multiplier_units(),
        )

    def scaled(self, plan: Held) -> tuple[Amounts, PerRow]:
        assert plan.multipliers is not None
        z = jnp.maximum(plan.amounts - self.program.lower, 0) / self.columns
        return z, plan.multipliers / self._multiplier_units()


def _ruled_out(matrix: Rows, bound: PerRow) -> Bool[Array, "traders variables"]:
    """Mark the variables that a limit of 0 holds at 0. Left in, they would leave the set no interior."""
    closed = (bound == 0) & (matrix >= 0).all(axis=2)
    return (closed[..., None] & (matrix > 0)).any(axis=1)


def _most_allowed(matrix: Rows, bound: PerRow) -> Rows:
    """Return how much of each variable would use up each positive bound by itself, or inf if no amount would."""
    return jnp.where((matrix > 0) & (bound > 0)[..., None], divide(bound[..., None], matrix), jnp.inf)


def _parallel(first: Float[Array, "*each n"], second: Float[Array, "*each n"]) -> Bool[Array, "*each"]:
    first, second = (divide(x, jnp.abs(x).sum(axis=-1, keepdims=True)) for x in (first, second))
    return (jnp.abs(first - second) <= 100 * epsilon(first) * jnp.abs(first)).all(axis=-1)
