"""Solving the n x n linear system for a price step, in whichever way suits its shape."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from .._types import Entries, PerGood
from .arrays import dot, epsilon, is_double
from .factors import InverseLU, Square, definite_solver
from .tables import Dense, Sparse, Table

Solve: TypeAlias = Callable[[PerGood], PerGood]

_MOST_ITERATIONS = 3000
LARGEST_FACTORED_SPARSE = 2048
"""Sparse markets with more goods than this, and more traders too, are solved without forming a matrix."""


class Product(NamedTuple):
    """The matrix `sign * left.T @ right`, both factors having the layout of `table`."""

    table: Table
    left: Entries
    right: Entries
    sign: int = -1


class PriceMatrix(NamedTuple):
    """How fast demand falls as prices rise: `diag(diagonal) + sum(products) + dense`.

    If it is to be factored as definite, only the lower triangle of `dense` is read.
    """

    diagonal: PerGood
    products: tuple[Product, ...] = ()
    dense: Square | None = None

    def full(self) -> Square:
        total = jnp.diag(self.diagonal) + sum(p.sign * p.table.gram(p.left, p.right) for p in self.products)
        return total if self.dense is None else total + self.dense

    def times(self, x: PerGood) -> PerGood:
        total = self.diagonal * x
        for table, left, right, sign in self.products:
            total += sign * table.dot_columns(left, table.dot_rows(right, x))
        return total if self.dense is None else total + dot(self.dense, x)


def combine(matrices: Sequence[PriceMatrix]) -> PriceMatrix:
    dense = [matrix.dense for matrix in matrices if matrix.dense is not None]
    return PriceMatrix(
        sum((matrix.diagonal for matrix in matrices[1:]), matrices[0].diagonal),
        tuple(product for matrix in matrices for product in matrix.products),
        sum(dense[1:], dense[0]) if dense else None,
    )


def factor(matrix: PriceMatrix, definite: bool) -> Solve:
    """Prepare to solve with `matrix`. `definite` says that it is symmetric positive definite."""
    goods = matrix.diagonal.size
    rank = sum(product.table.shape[0] for product in matrix.products)
    sparse = any(isinstance(product.table, Sparse) for product in matrix.products)
    if matrix.dense is None and goods > max(4 * rank, 256) and not (sparse and rank > LARGEST_FACTORED_SPARSE):
        return _through_traders(matrix)
    if matrix.dense is None and definite and sparse and goods > LARGEST_FACTORED_SPARSE:
        return _matrix_free(matrix)
    return _direct(matrix.full(), matrix.diagonal, definite)


def _direct(full: Square, diagonal: PerGood, definite: bool) -> Solve:
    # The products cancel most of the diagonal, so rounding errors scale with the diagonal as it was before. A ridge of
    # that size keeps the matrix regular, and the callers' Newton or refinement steps remove its effect.
    size = jnp.maximum(jnp.abs(jnp.diag(full)), jnp.abs(diagonal))
    balance = jax.lax.rsqrt(jnp.where(size > 0, size, 1))
    balanced = full * balance[:, None] * balance[None] + (16 if is_double(full) else 4) * epsilon(full) * jnp.eye(
        len(full), dtype=full.dtype
    )
    solve = definite_solver(balanced) if definite else InverseLU.of(balanced).solve
    return lambda b: balance * solve(balance * b)


def _through_traders(matrix: PriceMatrix) -> Solve:
    """Woodbury's identity: eliminate the goods, and factor a matrix with a row for each trader."""
    left = jnp.concatenate([p.sign * p.table.spread(p.left) for p in matrix.products])
    right = jnp.concatenate([p.table.spread(p.right) for p in matrix.products])
    inverse = 1 / matrix.diagonal
    core = PriceMatrix(jnp.ones_like(left[:, 0]), (Product(Dense(left.T), (right * inverse[None]).T, left.T, 1),))
    solve = _direct(core.full(), core.diagonal, definite=False)
    return lambda b: inverse * (b - dot(solve(dot(right, inverse * b)), left))


def _matrix_free(matrix: PriceMatrix) -> Solve:
    """Conjugate gradients with the diagonal as preconditioner. NaN where they get nowhere."""
    ridged = matrix.diagonal * (1 + 16 * epsilon(matrix.diagonal))
    own = ridged + sum(p.sign * p.table.sum_columns(p.left * p.right) for p in matrix.products)
    balance = jax.lax.rsqrt(jnp.maximum(own, epsilon(own) * ridged))

    def multiply(x: PerGood) -> PerGood:
        return balance * matrix._replace(diagonal=ridged).times(balance * x)

    def iterate(_: Solve, right: PerGood) -> PerGood:
        tolerance = 1e-7 if is_double(own) else 1e-4
        x = jax.scipy.sparse.linalg.cg(multiply, right, tol=tolerance, maxiter=_MOST_ITERATIONS)[0]
        # The callers' own steps make up for a rough answer, but would take a useless one for a sign of convergence.
        return jnp.where(jnp.linalg.norm(multiply(x) - right) <= 0.5 * jnp.linalg.norm(right), x, jnp.nan)

    return lambda b: balance * jax.lax.custom_linear_solve(multiply, balance * b, iterate, symmetric=True)
