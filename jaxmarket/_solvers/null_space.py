"""Probes of the null space of the KKT system's Jacobian J, along which an equilibrium is not unique.

With a proximal inverse M, the iteration `x <- x - M J x` converges to the projection of x on that space. It is the
proximal point method on `J x = 0` (Rockafellar, "Monotone Operators and the Proximal Point Algorithm", 1976). A random
x then ends, almost surely, as a direction that moves everything that any null direction moves.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._model.kkt import ActiveSet, Point
from .._numerics.arrays import add, worst
from .._numerics.derivatives import jittered, with_nan_checks
from .._numerics.tolerances import tolerances
from .._numerics.types import Count, Flag, Scalar
from .driver import Answer
from .equilibrium_system import EquilibriumSystem

T = TypeVar("T")
_Tangents: TypeAlias = tuple[Answer, Point, list[Array]]
PairMasks: TypeAlias = tuple[Bool[Array, "..."], ...]


def natural_sizes(system: EquilibriumSystem, point: Point) -> Point:
    """Return a typical size for each unknown. The free variables follow from the others, so theirs is 0."""
    quantities, slacks = system.conditions.sizes(point)
    sizes = Point(quantities, slacks, jax.tree.map(jnp.zeros_like, point.free), slacks[-1])
    return jax.tree.map(lambda size, x: jnp.broadcast_to(size, x.shape), sizes, point)


def relative_size(step: Point, sizes: Point) -> Scalar:
    """Return a step's largest move in a quantity or a slack, as a part of that variable's size."""
    each = zip((*step.quantities, *step.slacks), (*sizes.quantities, *sizes.slacks), strict=True)
    return worst(*(jnp.abs(move) / size for move, size in each))


def degenerate_pairs(system: EquilibriumSystem, point: Point, sizes: Point) -> PairMasks:
    """Find the pairs of which both sides are zero, to the accuracy of the solution.

    Short of the path's end, both sides of such a pair are as large as the solution's error.
    """
    error = system.conditions.natural_residual(point, (sizes.quantities, sizes.slacks))
    zero = jnp.clip(30 * error, tolerances(error).degenerate, 1e-3)
    pairs = system.conditions.pairs(system.conditions.units.shares)
    each = zip(pairs, point.quantities, point.slacks, sizes.quantities, sizes.slacks, strict=True)
    return tuple(pair.present & (pair.income is None) & (q < zero * a) & (s < zero * b) for pair, q, s, a, b in each)


def can_be_followed(direction: Point, degenerate: PairMasks, sizes: Point) -> Flag:
    """Say whether a null direction, or its opposite, takes no side of a degenerate pair below zero.

    The solver may end at an edge of a set of equilibria, from which only such a direction leads to the others.
    """
    each = zip(2 * degenerate, sum(direction[:2], ()), sum(sizes[:2], ()), strict=True)
    moves = [jnp.where(mask, move / size, 0) for mask, move, size in each]
    noise = tolerances(direction.prices).null_noise * relative_size(direction, sizes)
    return (worst(*moves) <= noise) | (worst(*(-move for move in moves)) <= noise)


def null_part(system: EquilibriumSystem, point: Point, inverse: Callable[[Point], Point], start: Point) -> Point:
    """Project `start` on the Jacobian's null space. The result is negligible where the equilibrium is unique."""
    jacobian, sizes = jax.linearize(system.residual, point)[1], natural_sizes(system, point)
    limits = tolerances(point.prices)

    def going(state: tuple[Point, Count]) -> Flag:
        return (state[1] < limits.projections) & (relative_size(state[0], sizes) > 1e-3 * limits.null_noise)

    def project(state: tuple[Point, Count]) -> tuple[Point, Count]:
        return add(state[0], inverse(jacobian(state[0])), -1), state[1] + 1

    return jax.lax.while_loop(going, project, (start, jnp.int32(0)))[0]


def effects(outputs: Callable[[Point], T], point: Point, direction: Point, sizes: Point) -> T:
    """Return how fast a null direction moves the outputs, with exact zeros where it does not.

    An output's natural size is its value, or how far a random step of the unknowns' natural `sizes` would move it.
    """
    values, linear = jax.linearize(outputs, point)
    moves, typical = linear(direction), linear(jittered(sizes))

    def cleaned(value: Array, move: Array, size: Array) -> Array:
        noise = tolerances(move).null_noise * jnp.maximum(jnp.abs(value), jnp.abs(size))
        return jnp.where(jnp.abs(move) <= noise, 0, move)

    return jax.tree.map(cleaned, values, moves, typical)


def _towards_other_equilibria(system: EquilibriumSystem, point: Point, sizes: Point) -> Point:
    """Return a null direction of the active set, plus any that opens up if degenerate pairs hold their other side."""
    assert isinstance(system.complementarity, ActiveSet)
    degenerate = degenerate_pairs(system, point, sizes)
    sides = list(zip(degenerate, system.complementarity.active, strict=True))

    def probe(flipped: Flag) -> Point:
        own = dataclasses.replace(system, complementarity=ActiveSet(tuple(on ^ (d & flipped) for d, on in sides)))
        null = null_part(own, point, own.inverse(point), jittered(sizes))
        counts = ~flipped | can_be_followed(null, degenerate, sizes)
        return jax.tree.map(lambda x: jnp.where(counts, x, 0), null)

    return jax.tree.map(lambda x: x.sum(axis=0), jax.lax.map(probe, jnp.array([False, True])))


def unless_arbitrary(
    system: EquilibriumSystem, point: Point, tangent: Answer, step: Point, change: list[Array]
) -> Answer:
    """Return the answer's `tangent`, with NaN where it depends on which of several equilibria the solver returns.

    A relative `change` of the parameters gives the root's `step` only up to a null direction. Forward, what that moves
    is NaN, unless the change is one of units and needs no step. In reverse, all is NaN if it moves the objective.
    """
    sizes, floor = natural_sizes(system, point), tolerances(point.prices).null_noise
    null = effects(system.answer, point, _towards_other_equilibria(system, point, sizes), sizes)

    def forward(tangents: _Tangents) -> _Tangents:
        answer, step, change = tangents
        stepped = relative_size(step, sizes) > floor * worst(*map(jnp.abs, change))
        return jax.tree.map(lambda t, move: jnp.where(stepped & (move != 0), jnp.nan, t), answer, null), step, change

    def backward(cotangents: _Tangents) -> _Tangents:
        terms = jax.tree.leaves(jax.tree.map(jnp.multiply, cotangents[0], null))
        net, gross = sum(x.sum() for x in terms), sum(jnp.abs(x).sum() for x in terms)
        return jax.tree.map(lambda t: jnp.where(jnp.abs(net) > floor * gross, jnp.nan, t), cotangents)

    return with_nan_checks((tangent, step, change), forward, backward)[0]
