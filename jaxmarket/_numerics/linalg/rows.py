"""Eliminating each trader's few constraints from a Newton step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import divide

Rows = Float[Array, "traders rows variables"]
PerRow = Float[Array, "traders rows"]

_UNROLLED = 3


class Orthogonal(NamedTuple):
    """A factorisation of `J K J' + diag(give)` for each trader: `mixing` times it times `mixing'` is diagonal.

    Attributes:
        rows: `mixing @ J`.
        pushed: `mixing @ J @ K`.
        softness: The inverse of that diagonal.
    """

    rows: Rows
    pushed: Rows
    mixing: Float[Array, "traders rows rows"]
    softness: PerRow


def orthogonalized(rows: Rows, pushed: Rows, give: PerRow) -> Orthogonal:
    """Orthogonalise the rows J by Gram-Schmidt, in the inner product of a symmetric K. `pushed` is `J @ K`.

    Near an equilibrium K spans thirty decades, and two constraints often bind on one good. The product `J K J'` would
    then lose its smaller eigenvalue to rounding; here each pivot is a sum of squares.
    """
    count = rows.shape[1]

    def eliminate(k: Any, state: Orthogonal) -> Orthogonal:
        row, push, mix = (x[:, k, None] for x in state[:3])
        products = (state.rows * push).sum(axis=2) + (state.mixing * mix * give[:, None]).sum(axis=2)
        softness, place = divide(1, products[:, k, None]), jnp.arange(count, dtype=jnp.int32)[None]
        part = jnp.where(place > k, products * softness, 0)[..., None]
        return Orthogonal(
            state.rows - part * row,
            state.pushed - part * push,
            state.mixing - part * mix,
            jnp.where(place == k, softness, state.softness),
        )

    state = Orthogonal(rows, pushed, jnp.broadcast_to(jnp.eye(count, dtype=give.dtype), (*give.shape, count)), give)
    if count > _UNROLLED:
        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), eliminate, state)
    for k in range(count):
        state = eliminate(k, state)
    return state


def along(rows: Rows, x: Float[Array, "traders variables"]) -> PerRow:
    """Return each trader's `rows @ x`.

    As a sum it fuses with its neighbours, which a batch of tiny products would not.
    """
    return (rows * x[:, None]).sum(axis=2)


def across(rows: Rows, weights: PerRow) -> Float[Array, "traders variables"]:
    """Return each trader's `weights @ rows`."""
    return (rows * weights[..., None]).sum(axis=1)
