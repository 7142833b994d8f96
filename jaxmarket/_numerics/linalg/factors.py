"""Dense factorisations.

On a CPU, jaxlib spreads a batched LAPACK call over XLA's thread pool and blocks a pool thread while it waits. As many
such calls at once as there are cores leave no thread to do the work, and the program hangs (seen with jaxlib 0.10).
So nothing else in the library calls LAPACK, and here a batch is a loop on a CPU.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Float, Int

from ..arrays import dot, epsilon
from ..tolerances import is_double

Square: TypeAlias = Float[Array, "n n"]
Right: TypeAlias = Float[Array, "n *columns"]

_WITHOUT_LAPACK = 16  # Rows. Up to here a loop vectorised over the batch beats a library call for each matrix.


def _one_at_a_time(function: Callable[[Square], Any], matrix: Square) -> Any:
    return jax.lax.platform_dependent(jax.lax.stop_gradient(matrix), cpu=sequential_vmap(function), default=function)


def _invert_triangle(matrix: Square, lower: bool, unit_diagonal: bool = False) -> Square:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.lax.linalg.triangular_solve(matrix, identity, left_side=True, lower=lower, unit_diagonal=unit_diagonal)


def cholesky(matrix: Square) -> Square:
    """Factor one matrix, of which only the lower half is read. The caller must make a batch a loop."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def substituted(lower: Square, right: Float[Array, "n columns"], transposed: bool = False) -> Float[Array, "n columns"]:
    """Solve with one lower triangular matrix, or with its transpose. The caller must make a batch a loop."""
    return jax.lax.linalg.triangular_solve(lower, right, left_side=True, lower=True, transpose_a=transposed)


def ridge(like: Array) -> float:
    """Return the part of itself by which a diagonal entry must grow, so that rounding leaves a matrix definite."""
    return (16 if is_double(like) else 4) * epsilon(like)


def _substitute(lower: Square, right: Right) -> Right:
    return jax.scipy.linalg.cho_solve((lower, True), right.reshape(len(right), -1)).reshape(right.shape)


_substitute_on_cpu = custom_vmap(_substitute)


@_substitute_on_cpu.def_vmap
def _(size: int, batched: list[bool], lower: Array, right: Array) -> tuple[Array, bool]:
    if not batched[0]:
        return jnp.moveaxis(_substitute_on_cpu(lower, jnp.moveaxis(right, 0, -1)), -1, 0), True
    rights = right if batched[1] else jnp.broadcast_to(right, (size, *right.shape))
    return jax.lax.map(lambda each: _substitute_on_cpu(*each), (lower, rights)), True


def definite_solver(matrix: Square) -> Callable[[Right], Right]:
    """Factor a positive definite matrix, and return a linear function that solves with it."""
    matrix = jax.lax.stop_gradient(matrix)
    if len(matrix) <= _WITHOUT_LAPACK:
        root = inverse_root(matrix)
        return lambda right: dot(root, dot(root.T, right))
    lower = _one_at_a_time(cholesky, matrix)

    def substitute(_: Any, right: Right) -> Right:
        return jax.lax.platform_dependent(lower, right, cpu=_substitute_on_cpu, default=_substitute)

    return lambda right: jax.lax.custom_linear_solve(lambda x: dot(matrix, x), right, substitute, symmetric=True)


def inverse_root(matrix: Square) -> Square:
    """Find the upper triangular R for which `R @ R.T` is the inverse of a positive definite matrix.

    Only the matrix's lower half is read.
    """
    on_cpu = _small_inverse_root if len(matrix) <= _WITHOUT_LAPACK else sequential_vmap(_library_inverse_root)
    # On a GPU the library takes a whole batch in two launches, where the loop would take four for each row.
    return jax.lax.platform_dependent(jax.lax.stop_gradient(matrix), cpu=on_cpu, default=_library_inverse_root)


def _library_inverse_root(matrix: Square) -> Square:
    return _invert_triangle(cholesky(matrix), True).T


@custom_vmap
def _small_inverse_root(matrix: Float[Array, "n n *batch"]) -> Float[Array, "n n *batch"]:
    """Compute `inverse_root` by Cholesky's elimination on [matrix | identity].

    Batch axes come last, where they vectorise.
    """
    size, batched = len(matrix), matrix.ndim > 2
    row, column = np.indices((size, size, *[1] * (matrix.ndim - 2)), np.int32, sparse=True)[:2]

    def pivot_of(rows: Array, k: Any) -> Array:
        # Column k of the matrix is done with, so the identity's takes its place.
        return jnp.where(column[0] == k, 1, rows[k]) * jax.lax.rsqrt(rows[k, k])[None]

    def eliminate(k: Int[Array, ""], state: tuple[Array, Any]) -> tuple[Array, Any]:
        # A batch carries the pivot, or XLA would work it out again for every entry. One matrix saves the kernels.
        rows, pivot = state if batched else (state[0], pivot_of(state[0], k))
        below = jnp.where(column == k, 0, rows) - pivot[:, None] * pivot[None]
        rows = jnp.where(row == k, pivot[None], jnp.where(row > k, below, rows))
        return rows, pivot_of(rows, k + 1) if batched else None

    full = jnp.where(row >= column, matrix, matrix.swapaxes(0, 1))
    start = (full, pivot_of(full, 0) if batched else None)
    rows, _ = jax.lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, start)
    return jnp.where(row >= column, rows, 0).swapaxes(0, 1)


@_small_inverse_root.def_vmap
def _(size: int, batched: list[bool], matrices: Float[Array, "batch n n *rest"]) -> tuple[Array, bool]:
    return jnp.moveaxis(_small_inverse_root(jnp.moveaxis(matrices, 0, -1)), -1, 0), True


class InverseLU(NamedTuple):
    """A matrix's inverse as `upper @ lower`, from its pivoted LU factors. It carries no derivative."""

    upper: Square
    lower: Square

    @staticmethod
    def of(matrix: Square) -> "InverseLU":
        def invert(a: Square) -> InverseLU:
            lu, _, order = jax.lax.linalg.lu(a)
            return InverseLU(_invert_triangle(lu, False), _invert_triangle(lu, True, True)[:, jnp.argsort(order)])

        return _one_at_a_time(invert, matrix)

    def solve(self, right: Right) -> Right:
        return dot(self.upper, dot(self.lower, right))


def solve(matrix: Square, right: Right, inverse: InverseLU | None = None) -> Right:
    """Solve a linear system, as `jnp.linalg.solve` does. Pass the matrix's `inverse` if it is known."""
    known = InverseLU.of(matrix) if inverse is None else inverse
    solution = known.solve(right)
    for _ in range(2):  # Each round of refinement makes one more order of the derivative in `matrix` exact.
        solution += known.solve(right - dot(matrix, solution))
    return solution


def triangle(matrix: Float[Array, "rows n"]) -> Square:
    """Find the upper triangular R for which `R.T @ R` is `matrix.T @ matrix`, without forming that product."""
    tall = jnp.pad(matrix, ((0, max(matrix.shape[1] - len(matrix), 0)), (0, 0)))
    return _one_at_a_time(lambda a: jnp.linalg.qr(a, mode="r"), tall)


def singular(matrix: Square) -> tuple[Square, Float[Array, " n"], Square]:
    """Decompose a matrix as `left * values @ right`, with the values in falling order. Carries no derivative."""
    return _one_at_a_time(lambda a: tuple(jnp.linalg.svd(a)), matrix)


def eigen(matrix: Square) -> tuple[Float[Array, " n"], Square]:
    """Find a symmetric matrix's eigenvalues in rising order, and its eigenvectors as columns.

    They carry no derivative.
    """
    return _one_at_a_time(lambda a: tuple(jnp.linalg.eigh(a)), matrix)
