"""Finding, from its KKT system, where an equilibrium has a kink or is not unique.

The implicit function theorem needs strict complementarity and a regular Jacobian (Fiacco, "Introduction to Sensitivity
and Stability Analysis in Nonlinear Programming", 1983). There is a kink where a pair is degenerate, with both its sides
zero; and where the Jacobian is singular and some change of the market lies outside its range, and so breaks a tie.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._markets import Market, ProductionEconomy
from .._model.kkt import ActiveSet, Point, PrimalDualSolution
from .._numerics.arrays import select
from .._numerics.derivatives import jittered, with_zeros
from .._numerics.tolerances import tolerances
from .._numerics.types import Allocation, Flag, GoodMask, PerGood, PerTrader, Scalar, TraderMask
from .equilibrium_system import EquilibriumSystem
from .null_space import (
    PairMasks,
    can_be_followed,
    degenerate_pairs,
    effects,
    natural_sizes,
    null_part,
    relative_size,
)

_SEEDS = 3


class Observed(NamedTuple):
    """The parts of an equilibrium that a user sees, or a mask of each. `levels` is None without producers."""

    prices: PerGood
    allocation: Allocation
    utilities: PerTrader
    levels: Float[Array, " producers"] | None


class Degeneracy(NamedTuple):
    """Masks of what is on the point of changing, and of what is `nonunique`. See `Kinks`."""

    at_kink: Flag
    purchases: Bool[Array, "traders goods"]
    limits: TraderMask
    prices: GoodMask
    levels: Bool[Array, " producers"] | None
    nonunique: Observed


def degeneracy(market: Market, solution: PrimalDualSolution) -> Degeneracy:
    """Find what is at a kink, and what is not unique, at this solution of the market."""
    system, point = EquilibriumSystem.of(market, solution), solution.point
    sizes, in_plan = natural_sizes(system, point), _in_plan(system, point)
    pairs = system.conditions.pairs(system.conditions.units.shares)
    choices = tuple(pair.present & (pair.income is None) for pair in pairs)
    if isinstance(solution.complementarity, ActiveSet):
        degenerate = degenerate_pairs(system, point, sizes)
        nonunique, (quantities, slacks) = _probed(market, solution, degenerate, sizes)
        # A price that drifts moves the slack of every purchase, but brings none of them nearer to a change.
        each = zip(choices, degenerate, quantities, slacks, in_plan, strict=True)
        changing = tuple(choice & (zero | q | (s & ~bought)) for choice, zero, q, s, bought in each)
    else:  # A point of the central path is unique, and smooth in everything.
        nonunique, changing = jax.tree.map(lambda x: jnp.zeros(x.shape, bool), (_observed(system, point), in_plan))

    amounts = tuple(jnp.where(mask, x, 0) for mask, x in zip(changing, jittered(sizes).quantities, strict=True))
    step = jax.tree.map(jnp.zeros_like, point)._replace(quantities=amounts)
    moved = jax.tree.map(lambda x: x != 0, jax.jvp(functools.partial(_observed, system), (point,), (step,))[1])
    limits = _owners(system, tuple(mask & ~bought for mask, bought in zip(changing, in_plan, strict=True)))
    at_kink = jnp.stack([mask.any() for mask in changing]).any()
    return Degeneracy(at_kink, moved.allocation, limits, changing[-1], moved.levels, nonunique)


def _observed(system: EquilibriumSystem, point: Point) -> Observed:
    market, (prices, plan, outcome) = system.market, system.answer(point)
    levels = market._firms.by_producer(plan[-1]) if isinstance(market, ProductionEconomy) else None
    return Observed(prices, market._traders.expand(plan), outcome.utilities, levels)


def _probed(
    market: Market, solution: PrimalDualSolution, degenerate: PairMasks, sizes: Point
) -> tuple[Observed, tuple[PairMasks, PairMasks]]:
    """Find what is not unique, and which quantities and slacks drift after a random change of the market.

    The drift is the part of each Newton step that never dies away, since no step can satisfy the changed conditions.
    """
    system, point = EquilibriumSystem.of(market, solution), solution.point
    assert isinstance(solution.complementarity, ActiveSet)
    sides = list(zip(degenerate, solution.complementarity.active, strict=True))

    def residual(market: Market) -> Point:
        return EquilibriumSystem.of(market, solution).residual(point)

    def probe(choice: tuple[Flag, Flag, Scalar]) -> tuple[Observed, Observed, tuple[PairMasks, PairMasks]]:
        active, pushed, seed = choice
        own = dataclasses.replace(system, complementarity=ActiveSet(tuple(jnp.where(d, active, a) for d, a in sides)))
        inverse = own.inverse(point)
        push = with_zeros(eqx.filter_jvp(residual, (market,), (jittered(market, seed),))[1], point)
        null = null_part(own, point, inverse, select(pushed, inverse(push), jittered(sizes, seed)))
        moves = effects(functools.partial(_observed, system), point, null, sizes)
        # A true drift is as large as the inverse of a proximal term.
        least = jnp.maximum(1, tolerances(point.prices).null_noise * relative_size(null, sizes))
        drifts = jax.tree.map(lambda x, size: jnp.abs(x) > least * size, null[:2], sizes[:2])
        moved, open_way = jax.tree.map(lambda x: x != 0, moves), can_be_followed(null, degenerate, sizes)
        return moved, jax.tree.map(lambda x: x & open_way, moved), drifts

    # Three probes: degenerate pairs inactive, those active, and the drift. Each runs with several seeds, since in
    # float32 a random start falls within rounding error of missing a direction about once in a hundred times.
    kinds, seeds = np.divmod(np.arange(3 * _SEEDS), _SEEDS)
    found = jax.lax.map(probe, (kinds == 1, kinds == 2, (0.37 * seeds).astype(point.prices.dtype)))
    moves, one_sided, drifts = jax.tree.map(lambda x: x.reshape(3, _SEEDS, *x.shape[1:]).any(axis=1), found)
    # What is not unique moves whichever side of the degenerate pairs is held, or else in a way that they leave open.
    nonunique = jax.tree.map(lambda x, followed: (x[0] & x[1]) | followed[0] | followed[1], moves, one_sided)
    return nonunique, jax.tree.map(lambda x: x[2], drifts)


def _in_plan(system: EquilibriumSystem, point: Point) -> PairMasks:
    """Mark the pairs whose quantity is an amount bought or made.

    Each of the others belongs to a limit, or to a price.
    """
    plan, pull_back = jax.vjp(lambda q: system.conditions.answer(point._replace(quantities=q))[1], point.quantities)
    return tuple(x != 0 for x in pull_back(jittered(jax.tree.map(jnp.ones_like, plan)))[0])


def _owners(system: EquilibriumSystem, chosen: PairMasks) -> TraderMask:
    """Mark the traders who own one of the chosen pairs.

    A block reveals the owners by spreading each trader's weight over their own pairs.
    """
    shares = system.conditions.units.shares

    def total(weights: PerTrader) -> Array:
        each = zip(system.conditions.block.pairs(shares, weights), chosen[:-1], strict=True)
        return sum((jnp.where(mask, pair.weight, 0).sum() for pair, mask in each), 0 * weights.sum())

    return jax.grad(total)(shares) > 0
