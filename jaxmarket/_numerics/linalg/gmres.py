"""The generalised minimal residual method of Saad and Schultz (1986), with restarts."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import divide, dot
from ..types import Count, Scalar

Vector: TypeAlias = Float[Array, " size"]


class _Arnoldi(NamedTuple):
    """The state of Arnoldi's process.

    `rotation` turns the Hessenberg matrix triangular, and `inverse` is that triangle's inverse.

    Both are kept whole, so that a step has no loop over the earlier ones.
    """

    basis: Float[Array, "width+1 size"]
    rotation: Float[Array, "width+1 width+1"]
    inverse: Float[Array, "width width"]
    taken: Count


def gmres(
    multiply: Callable[[Vector], Vector], right: Vector, accuracy: Scalar | float, width: int, cycles: int
) -> tuple[Vector, Scalar]:
    """Solve `multiply(x) == right` by GMRES.

    Returns x, and the part of `right`'s norm that is left, which should be at most `accuracy`.
    """
    width, size = min(width, right.size), jnp.linalg.norm(right)
    places = jnp.arange(width + 1, dtype=jnp.int32)

    def extended(state: _Arnoldi) -> _Arnoldi:
        basis, rotation, inverse, k = state
        vector = multiply(basis[k])
        column = dot(basis, vector)
        vector -= dot(column, basis)
        # Classical Gram-Schmidt loses orthogonality as the residual falls. A restart makes up for that.
        length = jnp.linalg.norm(vector)
        column = dot(rotation, column)
        pivot = jnp.hypot(column[k], length)
        cosine, sine = divide(column[k], pivot, 1.0), divide(length, pivot)
        row, below = rotation[k], (places == k + 1).astype(right.dtype)
        rotation = jnp.where((places == k)[:, None], (cosine * row + sine * below)[None], rotation)
        rotation = jnp.where((places == k + 1)[:, None], (cosine * below - sine * row)[None], rotation)
        added = divide(jnp.where(places[:-1] == k, 1, -dot(inverse, column[:-1])), pivot)
        inverse = jnp.where((places[:-1] == k)[None], added[:, None], inverse)
        return _Arnoldi(basis.at[k + 1].set(divide(vector, length)), rotation, inverse, k + 1)

    def cycle(state: tuple[Vector, Vector, Count]) -> tuple[Vector, Vector, Count]:
        x, left, number = state
        norm = jnp.linalg.norm(left)
        first = _Arnoldi(
            jnp.where((places == 0)[:, None], divide(left, norm)[None], 0),
            jnp.eye(width + 1, dtype=right.dtype),
            jnp.zeros((width, width), right.dtype),
            jnp.int32(0),
        )
        end = jax.lax.while_loop(
            lambda state: (state.taken < width) & (norm * jnp.abs(state.rotation[state.taken, 0]) > accuracy * size),
            extended,
            first,
        )
        x += dot(jnp.pad(dot(end.inverse, norm * end.rotation[:-1, 0]), (0, 1)), end.basis)
        return x, right - multiply(x) if cycles > 1 else left * end.rotation[end.taken, 0], number + 1

    first = (jnp.zeros_like(right), right, jnp.int32(0))
    if cycles == 1:
        x, left, _ = cycle(first)
    else:
        x, left, _ = jax.lax.while_loop(
            lambda s: (s[2] < cycles) & (jnp.linalg.norm(s[1]) > accuracy * size), cycle, first
        )
    return x, divide(jnp.linalg.norm(left), size)
