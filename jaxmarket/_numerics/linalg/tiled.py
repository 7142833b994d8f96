"""Cholesky's factorisation of a matrix whose size is known only when the program runs.

A library call has a fixed size. Here the lower triangle is a list of square tiles, row by row, and the loops stop at
the last row in use. So the time follows the cube of the size in use, and not that of the room for it. A batch is a
loop, for the reason that `factors.py` gives.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Int

from ..arrays import dot
from ..types import Count
from .factors import cholesky, ridge, substituted

Tiles: TypeAlias = Float[Array, "tiles side side"]
Parts: TypeAlias = Float[Array, "parts side"]

_SIDE = 128  # Products of smaller tiles are far from the processor's speed, and larger ones hold more padding.
_RIDGE_GROWTH = 8
_LARGEST_RIDGE = 1e-3  # If that does not help, rounding is not the cause.


class Tiling(NamedTuple):
    """The layout of the lower triangle of a matrix with room for so many `rows`, in tiles of that `side`.

    An entry's place is the offset of its row plus that of its column.
    """

    rows: int
    side: int = _SIDE

    @property
    def size(self) -> int:
        parts = math.ceil(self.rows / self.side)
        return parts * (parts + 1) // 2 * self.side**2

    def row_offsets(self, rows: Int[Array, "..."]) -> Int[Array, "..."]:
        down = jax.lax.div(rows, jnp.int32(self.side))
        return (_number(down, -down) * self.side + rows) * self.side

    def column_offsets(self, columns: Int[Array, "..."]) -> Int[Array, "..."]:
        return columns + jax.lax.div(columns, jnp.int32(self.side)) * (self.side**2 - self.side)

    def solver(
        self, lower: Float[Array, " size"], diagonal: Float[Array, " rows"], used: Count
    ) -> Callable[[Float[Array, " rows"]], Float[Array, " rows"]]:
        """Factor the first `used` rows of `lower` plus `diagonal`, and return a function that solves with them.

        In the other rows, `lower` and the right sides must be 0 and `diagonal` positive.
        """

        def in_parts(x: Array, fill: int) -> Parts:
            return jnp.pad(x, (0, -self.rows % self.side), constant_values=fill).reshape(-1, self.side)

        parts = -(-used // self.side)
        factors = _factored(lower.reshape(-1, self.side, self.side), in_parts(diagonal, 1), parts)
        return lambda right: _solved(factors, in_parts(right, 0), parts).ravel()[: self.rows]


def _number(down: Count, across: Count | int) -> Count:
    return (down * (down + 1) >> 1) + across


def _up_to(stop: Count, body: Callable[[Count, Array], Array], first: Array) -> Array:
    return jax.lax.fori_loop(jnp.int32(0), stop, body, first)


def _root(tile: Float[Array, "side side"], sizes: Float[Array, " side"]) -> Float[Array, "side side"]:
    """Factor a tile, with a ridge that grows until it covers the rounding errors in entries of these `sizes`.

    Links in series make a matrix nearly singular, and a sum over very many traders has more than the usual errors.
    """

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return cholesky(tile + jnp.diag(state[1] * sizes)), _RIDGE_GROWTH * state[1]

    first = (jnp.full_like(tile, jnp.nan), jnp.asarray(ridge(tile), tile.dtype))
    return jax.lax.while_loop(lambda state: jnp.isnan(state[0][-1, -1]) & (state[1] < _LARGEST_RIDGE), attempt, first)[
        0
    ]


@sequential_vmap
def _factored(tiles: Tiles, diagonal: Parts, parts: Count) -> Tiles:
    """Overwrite the matrix's tiles with the factor's. Those on the diagonal are transposed, as LAPACK wants them."""

    def reduced(tiles: Tiles, down: Count, across: Count, first: Array) -> Array:
        return _up_to(across, lambda k, rest: rest - dot(tiles[_number(down, k)], tiles[_number(across, k)].T), first)

    def row(down: Count, tiles: Tiles) -> Tiles:
        def below(across: Count, tiles: Tiles) -> Tiles:
            rest = reduced(tiles, down, across, tiles[_number(down, across)])
            return tiles.at[_number(down, across)].set(substituted(tiles[_number(across, across)].T, rest.T).T)

        tiles = _up_to(down, below, tiles)
        own = tiles[_number(down, down)] + jnp.diag(diagonal[down])
        return tiles.at[_number(down, down)].set(_root(reduced(tiles, down, down, own), jnp.diag(own)).T)

    return _up_to(parts, row, tiles)


@sequential_vmap
def _solved(tiles: Tiles, right: Parts, parts: Count) -> Parts:
    def forward(down: Count, x: Parts) -> Parts:
        rest = _up_to(down, lambda k, rest: rest - dot(tiles[_number(down, k)], x[k]), x[down])
        return x.at[down].set(substituted(tiles[_number(down, down)].T, rest[:, None])[:, 0])

    def backward(turn: Count, x: Parts) -> Parts:
        across = parts - 1 - turn

        def less(k: Count, rest: Array) -> Array:
            return rest - dot(x[across + 1 + k], tiles[_number(across + 1 + k, across)])

        rest = _up_to(turn, less, x[across])
        return x.at[across].set(substituted(tiles[_number(across, across)].T, rest[:, None], transposed=True)[:, 0])

    return _up_to(parts, backward, _up_to(parts, forward, right))
