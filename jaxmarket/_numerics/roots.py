"""Finding the roots of many one-dimensional functions at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Vector = Float[Array, "*each"]


def bisect(falling: Callable[[Vector], Vector], low: Vector, high: Vector) -> Vector:
    """Find the root of each component of a decreasing function, from above, so that `falling(root) <= 0`.

    The result carries no derivative.
    """

    def halve(_: int, bracket: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        middle = (bracket[0] + bracket[1]) / 2
        above = jax.lax.stop_gradient(falling(middle)) > 0
        return jnp.where(above, middle, bracket[0]), jnp.where(above, bracket[1], middle)

    return jax.lax.fori_loop(0, jnp.finfo(low.dtype).bits, halve, jax.lax.stop_gradient((low, high)))[1]


def follow(function: Callable[[Vector], Vector], root: Vector) -> Vector:
    """Take two Newton steps from a root, which sharpen it and give it exact first and second implicit derivatives."""
    for _ in range(2):
        value, slope = jax.jvp(function, (root,), (jnp.ones_like(root),))
        root = root - jnp.where(slope == 0, 0, value / jnp.where(slope == 0, 1, slope))
    return root
