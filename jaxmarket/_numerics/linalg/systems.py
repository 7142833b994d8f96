"""Solving the n x n linear system for a price step, in whichever way suits its shape."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import dot, epsilon, places_of, unit
from ..entry_list import EntryList
from ..tables import Dense, Sparse, Table
from ..tolerances import is_double
from ..types import Entries, Flag, PerGood
from .clusters import preconditioner
from .conjugate_gradients import conjugate_gradients
from .factors import InverseLU, Square, definite_solver, ridge
from .screened import Coupling

Solve: TypeAlias = Callable[[PerGood], PerGood]

_MOST_ITERATIONS = 3000
LARGEST_FACTORED_SPARSE = 2048
"""Sparse markets with more goods than this, and more traders too, are solved without forming a matrix."""


class Product(NamedTuple):
    """The matrix `sign * left.T @ right`, both factors having the layout of `table`.

    With `level`, it and the diagonal make nearly a graph's Laplacian, for changes measured as parts of those numbers.
    """

    table: Table
    left: Entries
    right: Entries
    sign: int = -1
    level: PerGood | None = None


class PriceMatrix(NamedTuple):
    """The matrix `diag(diagonal) + sum(products) + dense`, which says how fast demand falls as prices rise.

    If it is to be factored as definite, only the lower triangle of `dense` is read. The rows of `border` are added
    to the matrix's last rows, and their transpose to its last columns. A matrix with a `coupling` is that plus the
    diagonal, and is solved by `screened.py`.
    """

    diagonal: PerGood
    products: tuple[Product, ...] = ()
    dense: Square | None = None
    border: Float[Array, "last goods"] | None = None
    coupling: Coupling | None = None

    def full(self) -> Square:
        total = jnp.diag(self.diagonal) + sum(p.sign * p.table.gram(p.left, p.right) for p in self.products)
        if self.border is not None:
            total = total.at[-len(self.border) :].add(self.border).at[:, -len(self.border) :].add(self.border.T)
        return total if self.dense is None else total + self.dense

    def times(self, x: PerGood) -> PerGood:
        total = self.diagonal * x
        for table, left, right, sign, _ in self.products:
            total += sign * table.dot_columns(left, table.dot_rows(right, x))
        if self.border is not None:
            total = total.at[-len(self.border) :].add(dot(self.border, x)) + dot(x[-len(self.border) :], self.border)
        return total if self.dense is None else total + dot(self.dense, x)


def combine(matrices: Sequence[PriceMatrix]) -> PriceMatrix:
    dense = [matrix.dense for matrix in matrices if matrix.dense is not None]
    borders = [matrix.border for matrix in matrices if matrix.border is not None]
    return PriceMatrix(
        sum((matrix.diagonal for matrix in matrices[1:]), matrices[0].diagonal),
        tuple(product for matrix in matrices for product in matrix.products),
        sum(dense[1:], dense[0]) if dense else None,
        sum(borders[1:], borders[0]) if borders else None,
        matrices[0].coupling,  # Only a market's single group of traders can have one.
    )


def factor(matrix: PriceMatrix, definite: bool) -> Solve:
    """Prepare to solve with `matrix`. `definite` says that it is symmetric positive definite."""
    goods = matrix.diagonal.size
    rank = sum(product.table.shape[0] for product in matrix.products)
    sparse = any(isinstance(product.table, Sparse) for product in matrix.products)
    wide = goods > max(4 * rank, 256) and not (sparse and rank > LARGEST_FACTORED_SPARSE) and matrix.border is None
    if matrix.dense is None and definite and len(matrix.products) == 1:
        (only,) = matrix.products
        suits = only.table.is_wide if isinstance(only.table, EntryList) else wide
        if only.left is only.right and only.sign < 0 and suits:
            return _through_roots(matrix.diagonal, only.table, only.left)
    if matrix.dense is None and wide:
        return _through_traders(matrix)
    if matrix.dense is None and definite and sparse and goods > LARGEST_FACTORED_SPARSE:
        return _matrix_free(matrix)
    return _direct(matrix.full(), matrix.diagonal, definite)


def _direct(full: Square, diagonal: PerGood, definite: bool) -> Solve:
    """Factor the whole matrix, after balancing its diagonal."""
    # The products cancel most of the diagonal, so rounding errors scale with the diagonal as it was before. A ridge of
    # that size keeps the matrix regular, and the callers' Newton or refinement steps remove its effect.
    size = jnp.maximum(jnp.abs(jnp.diag(full)), jnp.abs(diagonal))
    balance = jax.lax.rsqrt(jnp.where(size > 0, size, 1))
    balanced = full * balance[:, None] * balance[None] + ridge(full) * jnp.eye(len(full), dtype=full.dtype)
    solve = definite_solver(balanced) if definite else InverseLU.of(balanced).solve
    return lambda b: balance * solve(balance * b)


def _through_traders(matrix: PriceMatrix) -> Solve:
    """Solve by Woodbury's identity: eliminate the goods, and factor a matrix with a row for each trader."""
    left = jnp.concatenate([p.sign * p.table.spread(p.left) for p in matrix.products])
    right = jnp.concatenate([p.table.spread(p.right) for p in matrix.products])
    inverse = 1 / matrix.diagonal
    core = PriceMatrix(jnp.ones_like(left[:, 0]), (Product(Dense(left.T), (right * inverse[None]).T, left.T, 1),))
    solve = _direct(core.full(), core.diagonal, definite=False)
    return lambda b: inverse * (b - dot(solve(dot(right, inverse * b)), left))


def _through_roots(diagonal: PerGood, table: Any, root: Entries) -> Solve:
    """Use Woodbury's identity on `diag(diagonal) - root.T @ root`, whose core is then positive definite."""
    inverse, one = 1 / diagonal, jnp.ones(table.shape[0], root.dtype)
    solve = _direct(jnp.diag(one) - table.row_gram(root * table.by_column(jnp.sqrt(inverse))), one, definite=True)
    return lambda b: inverse * (b + table.dot_columns(root, solve(table.dot_rows(root, inverse * b))))


def _matrix_free(matrix: PriceMatrix) -> Solve:
    """Solve by conjugate gradients, on the matrix scaled to a unit diagonal. The result is NaN if they get nowhere."""
    matrix = matrix._replace(diagonal=matrix.diagonal * (1 + 16 * epsilon(matrix.diagonal)))
    own = matrix.diagonal + sum(p.sign * p.table.sum_columns(p.left * p.right) for p in matrix.products)
    if matrix.border is not None:
        own = own.at[-len(matrix.border) :].add(2 * jnp.diag(matrix.border[:, -len(matrix.border) :]))
    balance = jax.lax.rsqrt(jnp.maximum(own, epsilon(own) * matrix.diagonal))

    def multiply(x: PerGood) -> PerGood:
        return balance * matrix.times(balance * x)

    def iterate(multiply: Solve, right: PerGood, precondition: Solve = lambda x: x) -> PerGood:
        goal = (1e-7 if is_double(own) else 1e-4) ** 2 * dot(right, right)
        x = conjugate_gradients(multiply, right, precondition, lambda left, _: dot(left, left) > goal, _MOST_ITERATIONS)
        # The callers' own steps make up for a rough answer, but would take a useless one for a sign of convergence.
        return jnp.where(jnp.linalg.norm(multiply(x) - right) <= 0.5 * jnp.linalg.norm(right), x, jnp.nan)

    is_laplacian = len(matrix.products) == 1 and matrix.products[0].level is not None
    ties = _through_ties(matrix, balance) if is_laplacian and is_double(own) else None

    def solve(_: Solve, right: PerGood) -> PerGood:
        if ties is None:
            return iterate(multiply, right)
        few, multiply_ties, precondition = ties
        return jax.lax.cond(few, lambda: iterate(multiply_ties, right, precondition), lambda: iterate(multiply, right))

    return lambda b: balance * jax.lax.custom_linear_solve(multiply, balance * b, solve, symmetric=True)


def _through_ties(matrix: PriceMatrix, balance: PerGood) -> tuple[Flag, Solve, Solve]:
    """Restate the matrix through the traders who buy several goods.

    At an equilibrium most traders buy one good, and only add to the diagonal.

    Returns whether the others are few; and if so, the balanced matrix's product through them, and a preconditioner.
    """
    ((table, root, _, _, level),), goods = matrix.products, balance.size
    assert isinstance(table, Sparse)
    assert level is not None
    tied = (root != 0) & table.by_row(table.sum_rows((root != 0).astype(root.dtype)) > 1)
    diagonal = matrix.diagonal - table.sum_columns(jnp.where(tied, 0, root * root))

    # The tied purchases as a short list of their own, with their traders numbered anew.
    chosen = places_of(tied, 4 * goods)
    rows, columns = (x.at[chosen].get(mode="clip") for x in (table.matrix.rows, table.matrix.columns))
    rows = jnp.cumsum(jnp.diff(rows, prepend=rows[:1]) != 0, dtype=jnp.int32)
    root = root.at[chosen].get(mode="fill", fill_value=0)

    def times(x: PerGood) -> PerGood:
        each = jax.ops.segment_sum(root * x[columns], rows, rows.size)
        return diagonal * x - jax.ops.segment_sum(root * each[rows], columns, goods)

    # Each tied purchase is linked to its trader's first.
    first = jax.ops.segment_min(jnp.arange(rows.size, dtype=jnp.int32), rows, rows.size)[rows]
    level = unit(level)
    pull, scale = root * level[columns], level / balance
    ground = jnp.maximum(level * times(level), epsilon(scale) * scale**2)
    near = preconditioner(jnp.stack([columns, columns[first]]), pull * pull[first], ground)
    return tied.sum() <= chosen.size, lambda x: balance * times(balance * x), lambda x: scale * near(scale * x)
