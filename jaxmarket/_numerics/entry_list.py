"""A sparse table whose pattern is computed while a program runs, such as a short list of a market's best bids."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .arrays import read
from .types import Count, Entries, PerGood, PerTrader

Places = Int[Array, " entries"]


class EntryList(eqx.Module):
    """A table stored as a list of entries, with the operations of `Dense` that a Newton step needs.

    Entries of 0 may stand anywhere, to fill it up.

    The other entries are grouped along the longer axis: by column if it `is_wide`, and otherwise by row.
    """

    rows: Places
    columns: Places
    data: Entries
    shape: tuple[int, int] = eqx.field(static=True)

    @property
    def is_wide(self) -> bool:
        return self.shape[0] <= self.shape[1]

    def by_row(self, x: PerTrader) -> Entries:
        return read(x, self.rows)

    def by_column(self, x: PerGood) -> Entries:
        return read(x, self.columns)

    def sum_rows(self, x: Entries) -> PerTrader:
        return jax.ops.segment_sum(x, self.rows, self.shape[0], mode="promise_in_bounds")

    def sum_columns(self, x: Entries) -> PerGood:
        return jax.ops.segment_sum(x, self.columns, self.shape[1], mode="promise_in_bounds")

    def dot_rows(self, x: Entries, weights: PerGood) -> PerTrader:
        return self.sum_rows(x * self.by_column(weights))

    def dot_columns(self, x: Entries, weights: PerTrader) -> PerGood:
        return self.sum_columns(x * self.by_row(weights))

    def max_rows(self, x: Entries) -> PerTrader:
        return jax.ops.segment_max(x, self.rows, self.shape[0], mode="promise_in_bounds")

    def max_columns(self, x: Entries) -> PerGood:
        return jax.ops.segment_max(x, self.columns, self.shape[1], mode="promise_in_bounds")

    def gram(self, left: Entries, right: Entries) -> Float[Array, "goods goods"]:
        """Return `left.T @ right` for a table that is not wide. The two must be the same."""
        assert left is right
        assert not self.is_wide
        return grouped_gram(self.rows, self.columns, left, self.data != 0, self.shape[1])

    def row_gram(self, x: Entries) -> Float[Array, "traders traders"]:
        """Return `x @ x.T` for a wide table."""
        assert self.is_wide
        return grouped_gram(self.columns, self.rows, x, self.data != 0, self.shape[0])


def grouped_gram(groups: Places, members: Places, x: Entries, real: Array, size: int) -> Float[Array, "size size"]:
    """Add up each group's outer product with itself. The `real` entries of a group must be neighbours.

    Round d pairs each entry with the one d places on, so the largest group sets the number of rounds.
    """
    count = x.size
    groups, x = jnp.where(real, groups, -1), jnp.where(real, x, 0)
    extended = [jnp.pad(each, (0, count), constant_values=fill) for each, fill in ((groups, -2), (members, 0), (x, 0))]

    def pair_up(state: tuple[Array, Count, Array]) -> tuple[Array, Count, Array]:
        total, distance, _ = state
        other_groups, others, y = (jax.lax.dynamic_slice_in_dim(each, distance, count) for each in extended)
        paired = real & (other_groups == groups)
        # An entry meets itself in both halves of the sum below.
        products = jnp.where(paired, x * y, 0) * jnp.where(distance == 0, 0.5, 1).astype(x.dtype)
        cells = jnp.where(paired, members * size + others, size * size)
        return total.at[cells].add(products, mode="drop", wrap_negative_indices=False), distance + 1, paired.any()

    first = (jnp.zeros(size * size, x.dtype), jnp.int32(0), jnp.bool_(True))
    half = jax.lax.while_loop(lambda state: state[2], pair_up, first)[0].reshape(size, size)
    return half + half.T
