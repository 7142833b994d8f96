"""Solving with a Jacobian that may be singular, from an approximate inverse, differentiably to any order."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from .._types import Count, Scalar
from .arrays import add, epsilon, is_double, scale, worst

T = TypeVar("T")
Linear = Callable[[T], T]

_MOST_ROUNDS = 40


def implicit_solve(matrix: Linear[T], fixed_matrix: Linear[T], inverse: Linear[T], right: T) -> T:
    """The x with `matrix(x) == right`. `fixed_matrix` is the same map and `inverse` near its inverse, both constant."""

    def transposed(linear: Linear[T], like: T) -> Linear[T]:
        pull_back = jax.vjp(linear, like)[1]
        return lambda x: pull_back(x)[0]

    def solve(_: Any, right: T) -> T:
        return _linked(_refined(fixed_matrix, inverse, right))

    def solve_transposed(_: Any, right: T) -> T:
        return _linked(_refined(transposed(fixed_matrix, right), transposed(inverse, right), right))

    solution = jax.lax.custom_linear_solve(
        lambda x: _linked(matrix(_linked(x))), _linked(right), solve, solve_transposed
    )
    return _linked(solution)


def _linked(tree: T) -> T:
    """The same, with every leaf formally depending on all. XLA compiles the link away.

    `custom_linear_solve` can be transposed only if all of its right side depends on the tangents, or none. Each order
    of differentiation makes new right sides from its input, its output and the matrix, so all three are linked.
    """
    link = sum(jnp.where(False, leaf[(0,) * leaf.ndim], 0) for leaf in jax.tree.leaves(tree))
    return jax.tree.map(lambda leaf: leaf + link, tree)


class _Round(NamedTuple):
    total: Any
    left: Any
    step: Any
    count: Count
    change: Scalar  # In what is left, relative to the right side, and beyond what rounding explains.


def _refined(matrix: Linear[T], inverse: Linear[T], right: T) -> T:
    """Iterative refinement, until what is left over stops changing; NaN if it does not.

    What stays is what no x can satisfy, as when a change would break a tie. It adds the same step in every round, so
    taking those away leaves the solution for the rest.
    """

    def size(tree: T) -> Scalar:
        return worst(*map(jnp.abs, jax.tree.leaves(tree)))

    first, zero = size(right), scale(right, 0)
    aim, enough = (1e-11, 1e-6) if is_double(first) else (1e-6, 1e-3)

    def refine(state: _Round) -> _Round:
        step = inverse(state.left)
        effect = matrix(step)
        change = jnp.maximum(size(effect) - 8 * epsilon(first) * size(step), 0) / jnp.where(first > 0, first, 1)
        return _Round(add(state.total, step), add(state.left, effect, -1), step, state.count + 1, change)

    start = _Round(zero, right, zero, jnp.int32(0), jnp.full_like(first, jnp.inf))
    end = jax.lax.while_loop(lambda s: (s.count < 2) | ((s.change > aim) & (s.count < _MOST_ROUNDS)), refine, start)
    return add(end.total, end.step, -jnp.where(end.change <= enough, end.count, jnp.nan).astype(first.dtype))
