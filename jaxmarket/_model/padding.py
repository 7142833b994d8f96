"""Which axes of a market's arrays count traders and goods, so that markets of any size can share a shape.

Added traders have no income, and added goods have no supply and are wanted by nobody. Each of their terms in the
certificate is then zero, and the padded market's equilibria are the real one's.
"""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.types import GoodMask, Scalar, TraderMask
from .inputs import Labels

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Axes:
    """A description of what one array's axes count, and of how to pad them.

    A *layout* is a copy of a market or utility with an `Axes` in place of each array.

    Attributes:
        letters: For the leading axes: `t` for traders, `g` for goods, `r` for constraints and `-` for any other.
        fill: What padding holds. With None, an added trader is like the first, and an added good's entry is 0.
    """

    letters: str
    fill: float | None = None

    def fixed(self, shape: Sequence[int]) -> tuple[int | None, ...]:
        """Return the sizes that padding cannot change, with None for the other axes."""
        return tuple(
            size if letter == "-" else None
            for letter, size in zip(self.letters.ljust(len(shape), "-"), shape, strict=True)
        )


def replaced(module: T, **fields: Any) -> T:
    """Copy a module with these fields, whether or not they were ever set, and without its constructor's checks."""
    module = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def laid_out(module: T, **fields: Any) -> T:
    """Build a module's layout from those of its fields. An `Axes` stands for each array of its field."""

    def spread(name: str, axes: Any) -> Any:
        return jax.tree.map(lambda _: axes, getattr(module, name)) if isinstance(axes, Axes) else axes

    return replaced(module, **{name: spread(name, axes) for name, axes in fields.items() if name in vars(module)})


def layout_of(module: Any) -> Any:
    """Return a module's layout, or the module itself if it has none.

    A user's subclass has none, since it may mean something else by a 0.
    """
    return module._layout() if type(module).__module__.partition(".")[0] == "jaxmarket" else module


def axes_of(market: Any) -> list[Axes] | None:
    """Return the `Axes` of each of the market's arrays, or None if the market cannot be padded."""
    leaves = jax.tree.leaves(layout_of(market))
    return leaves if all(isinstance(leaf, Axes) for leaf in leaves) else None


class Roster(Labels):
    """The structure, with names, and the arrays' shapes of each market of a batch. Like names, it is never compiled."""

    members: tuple[tuple[Any, tuple[tuple[int, ...], ...]], ...] = eqx.field(static=True, default=())


class Extent(eqx.Module):
    """The record of how much of a stacked market is real, and not padding.

    The counts are floats, so that `jax.grad` accepts the market.

    Attributes:
        number: The market's place in the `roster`.
        sizes: Its traders and goods. None if no market of the batch was padded.
    """

    number: Scalar
    sizes: tuple[Scalar, Scalar] | None
    roster: Labels

    def real(self, shape: tuple[int, int]) -> tuple[TraderMask, GoodMask] | None:
        if self.sizes is None:
            return None
        traders, goods = (_below(count, size) for count, size in zip(self.sizes, shape, strict=True))
        return traders, goods


def _below(count: Array, size: int) -> Array:
    return jax.lax.broadcasted_iota(count.dtype, (*count.shape, size), count.ndim) < count[..., None]


@eqx.filter_jit
def masked(leaves: list[Array], layout: list[Axes], sizes: tuple[Scalar, Scalar]) -> list[Array]:
    """Overwrite the arrays' padding with constants, so that the derivatives in the padding are 0."""
    counts, batch = dict(zip("tg", sizes, strict=True)), sizes[0].ndim

    def one(x: Array, axes: Axes) -> Array:
        for letter in (letter for letter in "tg" if letter in axes.letters):
            axis = batch + axes.letters.index(letter)
            count = jnp.expand_dims(counts[letter], range(batch, x.ndim))
            real = jax.lax.broadcasted_iota(count.dtype, x.shape, axis) < count
            copies = axes.fill is None and letter == "t"
            first = jax.lax.stop_gradient(jax.lax.slice_in_dim(x, 0, 1, axis=axis))
            x = jnp.where(real, x, first if copies else axes.fill or 0)
        return x

    return [one(x, axes) for x, axes in zip(leaves, layout, strict=True)]
