"""Solving with a Jacobian that may be singular, by iterative refinement, differentiably to any order.

Each round applies an approximate inverse to what is left of the right side (Higham, "Accuracy and Stability of
Numerical Algorithms", chapter 12). Where that is the inverse of a regularised matrix, this is iterated Tikhonov.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from ..arrays import add, sums
from ..tolerances import tolerances
from ..types import Count, Flag, Scalar

T = TypeVar("T")
Linear = Callable[[T], T]

_MOST_ROUNDS = 500
_STEADY = 1e-3  # Rounding can move a step this much, where the solution is not unique.


def implicit_solve(
    matrix: Linear[T], fixed_matrix: Linear[T], inverse: Linear[T], right: T, watched: Callable[[T], Any]
) -> T:
    """Solve `matrix(x) == right` for x, with derivatives to any order.

    `fixed_matrix` is the same map and `inverse` is near its inverse; both are constant. `watched` picks two sets of
    arrays of x: those by which convergence is judged, and those that are unique even where x is not.
    """

    def transposed(linear: Linear[T], like: T) -> Linear[T]:
        pull_back = jax.vjp(linear, like)[1]
        return lambda x: pull_back(x)[0]

    def solve(_: Any, right: T) -> T:
        return linked(_refined(fixed_matrix, inverse, right, watched))

    def solve_transposed(_: Any, right: T) -> T:
        return linked(_refined(transposed(fixed_matrix, right), transposed(inverse, right), right, watched))

    solution = jax.lax.custom_linear_solve(lambda x: linked(matrix(linked(x))), linked(right), solve, solve_transposed)
    return linked(solution)


def linked(tree: T) -> T:
    """Return the same pytree, with every leaf formally depending on all of them. XLA compiles the link away.

    `custom_linear_solve` can be transposed only if all of its right side depends on the tangents, or none. Each order
    of differentiation makes new right sides from its input, its output and the matrix, so all three are linked.
    """
    link = sum(jnp.where(False, leaf[(0,) * leaf.ndim], 0) for leaf in jax.tree.leaves(tree))
    return jax.tree.map(lambda leaf: leaf + link, tree)


class _Round(NamedTuple):
    total: Any
    left: Any
    step: Any
    number: Count
    change: Scalar
    repeats: Scalar  # How many times the step is in the total without belonging there; NaN until that is known.


def _refined(matrix: Linear[T], inverse: Linear[T], right: T, watched: Callable[[T], Any]) -> T:
    """Solve by iterative refinement, until the steps vanish or stop changing. The result is NaN if they do neither.

    A steady step comes from the part of the right side that no x can satisfy, as when a change would break a tie.
    Taking it away, once for each round, leaves the solution for the rest. But a step that moves what is unique only
    looks steady: it belongs to a direction in which the matrix is nearly singular, and the solution is large.
    """
    like = jax.tree.leaves(right)[0]
    aim, unmoved = tolerances(like).refined, tolerances(like).unmoved

    def refine(last: _Round) -> _Round:
        step, count = inverse(last.left), last.number + 1
        total, rounds = add(last.total, step), count.astype(like.dtype)
        moves = (step, add(step, last.step, -1), add(total, step, -rounds))
        size, change, solution = _norms(*(watched(x)[0] for x in moves))
        vanished, constant = rounds * size <= aim * solution, rounds * change <= aim * solution
        only_noise = (change > 0.9 * last.change) & (change < _STEADY * size)
        harmless = sum(_norms(watched(step)[1])) <= unmoved * size
        steady = (constant | only_noise) & (change < size) & harmless
        repeats = jnp.where(steady, rounds, jnp.where(vanished, 0, jnp.nan))
        return _Round(total, add(last.left, matrix(step), -1), step, count, change, repeats)

    def going(state: _Round) -> Flag:
        return jnp.isnan(state.repeats) & (state.number < _MOST_ROUNDS) & ~jnp.isnan(state.change)

    zero = jax.tree.map(jnp.zeros_like, right)
    first = _Round(zero, right, zero, jnp.int32(0), *jnp.array([jnp.inf, jnp.nan], like.dtype))
    end = jax.lax.while_loop(going, refine, first)
    return add(end.total, end.step, -end.repeats)


def _norms(*trees: Any) -> list[Scalar]:
    """Return each tree's sum of absolute values."""
    each = (sums(*map(jnp.abs, leaves)) for leaves in zip(*map(jax.tree.leaves, trees), strict=True))
    return [functools.reduce(jnp.add, own) for own in zip(*each, strict=True)]
