"""A few paths for each of many traders, stored as a list of short pieces to which new paths are appended."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt

from ..arrays import read, starts_of
from ..types import Count
from .arcs import Arcs
from .paths import Pointers

T = TypeVar("T")
PerPath: TypeAlias = Float[Array, "traders slots"]

BITS = 32
_FEWEST_AT_ONCE = 1024  # Pieces. A pass over fewer takes less time than a turn of the loop around it.
_MOST_TURNS = 64  # On a GPU, each turn makes the host wait.


class Room(NamedTuple):
    """The capacity of a `PathSets`.

    Its fields are the most paths for one trader, the most arcs in one path, the number of pieces, and a piece's length.
    """

    slots: int
    hops: int
    pieces: int
    piece: int


class PathPieces(NamedTuple):
    """Parts of paths, all of one length, so that a sum along them is a few whole-array additions.

    Attributes:
        arcs: Each piece's arcs, padded with the number of arcs.
        paths: The flat place of its path among all the traders' slots; or past their end, if it belongs to no path.
    """

    arcs: Int[Array, "pieces piece"]
    paths: Int[Array, " pieces"]

    def of_paths(self, per_path: Array) -> Array:
        """Return the number of each piece's path, or 0 if it has none."""
        return per_path.ravel().at[self.paths].get(mode="fill", fill_value=0, wrap_negative_indices=False)


class PathSets(NamedTuple):
    """The traders' paths.

    Attributes:
        filled: The slots that hold a path.
        touched: A bit for each edge that lies on one of the trader's paths, or has done so.
        used: How many pieces are in use. Passes over the list then stop there, so that spare room costs no time. With
            None they cover the whole list without a loop, which derivatives and doubled precision need.
    """

    pieces: PathPieces
    filled: Bool[Array, "traders slots"]
    touched: UInt[Array, "words traders"]
    used: Count | None

    @staticmethod
    def empty(traders: int, edges: int, arcs: Arcs, room: Room) -> "PathSets":
        size = room.pieces + -room.pieces % _at_once(room.pieces)
        filled, touched = jnp.zeros((traders, room.slots), bool), jnp.zeros((edges // BITS + 1, traders), jnp.uint32)
        pieces = PathPieces(
            jnp.full((size, room.piece), arcs.heads.size, jnp.int32), jnp.full(size, filled.size, jnp.int32)
        )
        return PathSets(pieces, filled, touched, jnp.int32(0))

    def fold(self, function: Callable[[T, PathPieces], T], first: T) -> T:
        """Apply `function(result, pieces)` to the pieces in use, some at a time."""
        size = _at_once(self.pieces.paths.size)
        if self.used is None or size == self.pieces.paths.size:
            return function(first, self.pieces)

        def turn(number: Count, result: T) -> T:
            some = (
                jax.lax.dynamic_slice_in_dim(x, number * size, size, allow_negative_indices=False) for x in self.pieces
            )
            return function(result, PathPieces(*some))

        return jax.lax.fori_loop(jnp.int32(0), jax.lax.div(self.used + size - 1, jnp.int32(size)), turn, first)

    def along_paths(self, per_arc: Float[Array, " arcs"], largest: bool = False) -> PerPath:
        """Return the sum of these numbers along each path, or the `largest` of them and 0."""
        padded = jnp.pad(per_arc, (0, 1))

        def add(total: Array, pieces: PathPieces) -> Array:
            each = functools.reduce(jnp.maximum if largest else jnp.add, (read(padded, arcs) for arcs in pieces.arcs.T))
            places = total.at[pieces.paths]
            return (places.max if largest else places.add)(each, mode="drop", wrap_negative_indices=False)

        return self.fold(add, jnp.zeros(self.filled.size, per_arc.dtype)).reshape(self.filled.shape)

    def onto_arcs(self, per_path: PerPath, arcs: int, largest: bool = False) -> Float[Array, " arcs"]:
        """Return for each arc the sum of the numbers of the paths through it, or the `largest` of them and 0."""

        def add(total: Array, pieces: PathPieces) -> Array:
            each, places = (
                jnp.broadcast_to(pieces.of_paths(per_path)[:, None], pieces.arcs.shape),
                total.at[pieces.arcs],
            )
            return (places.max if largest else places.add)(each, mode="drop", wrap_negative_indices=False)

        return self.fold(add, jnp.zeros(arcs, per_path.dtype))


def _at_once(pieces: int) -> int:
    """Return how many pieces a turn of a pass takes. It is a power of two, so rounding the list up changes nothing."""
    return max(_FEWEST_AT_ONCE, 1 << (pieces // _MOST_TURNS).bit_length())


def bit_of(numbers: Int[Array, "..."]) -> tuple[Int[Array, "..."], UInt[Array, "..."]]:
    """Return the word and the bit that stand for each of these numbers in a set."""
    return jax.lax.div(numbers, jnp.int32(BITS)), jnp.uint32(1) << (numbers & (BITS - 1)).astype(jnp.uint32)


class Walks(NamedTuple):
    """A path for each trader, listed backwards from their sink and padded with the number of arcs.

    A path that is too long for the list is cut short, and is not `whole`.
    """

    arcs: Int[Array, "hops traders"]
    lengths: Int[Array, " traders"]
    whole: Bool[Array, " traders"]

    @staticmethod
    def through(
        arcs: Arcs, entry: Pointers, sources: Int[Array, " traders"], sinks: Int[Array, " traders"], room: Room
    ) -> "Walks":
        """Walk back from each sink to its source, which is a column of `entry`, the arcs into the nodes of a forest."""
        none, tails = arcs.heads.size, jnp.pad(arcs.tails, (0, 1))

        def back(state: tuple[Count, Array, Array, Array]) -> tuple[Count, Array, Array, Array]:
            hop, arc, lengths, walked = state
            before = jnp.where(arc < none, read(entry, (read(tails, arc), sources)), none)
            return hop + 1, before, lengths + (arc < none).astype(jnp.int32), walked.at[hop].set(arc)

        blank = jnp.full((room.hops + -room.hops % room.piece, sinks.size), none, jnp.int32)
        first = (jnp.int32(0), entry[sinks, sources], jnp.zeros_like(sinks), blank)
        _, arc, lengths, walked = jax.lax.while_loop(lambda s: (s[0] < room.hops) & (s[1] < none).any(), back, first)
        return Walks(walked, lengths, arc == none)


def with_paths(
    old: PathSets, arcs: Arcs, walks: Walks, new: Bool[Array, "traders slots"]
) -> tuple[PathSets, Bool[Array, " traders"]]:
    """Put each walk in its trader's `new` slot, if they have one, in place of what was there.

    Returns the path sets, and the traders whose walks found room. The pieces of a path that is replaced stay in the
    list, and belong to no path: that is rare enough not to be worth moving the others.
    """
    assert old.used is not None
    (size, piece), (traders, slots) = old.pieces.arcs.shape, new.shape
    counts = jnp.where(new.any(axis=1) & walks.whole, -(-walks.lengths // piece), 0)
    starts = old.used + starts_of(counts)
    taken = new.any(axis=1) & walks.whole & (starts + counts <= size)
    new, counts, everybody = new & taken[:, None], jnp.where(taken, counts, 0), jnp.arange(traders, dtype=jnp.int32)
    paths = everybody * slots + new.argmax(axis=1).astype(jnp.int32)

    def append(number: Count, state: tuple[PathPieces, Array]) -> tuple[PathPieces, Array]:
        pieces, touched = state
        some, real = jax.lax.dynamic_slice_in_dim(walks.arcs, number * piece, piece), number < counts
        places = jnp.where(real, starts + number, size)
        pieces = PathPieces(
            pieces.arcs.at[places].set(some.T, mode="drop"), pieces.paths.at[places].set(paths, mode="drop")
        )
        words, bits = bit_of(arcs.edges.at[some].get(mode="clip"))
        # A path meets an edge only once, so adding the bits that are not yet set is a bitwise or.
        fresh = jnp.where(real[None] & (some < arcs.heads.size), bits & ~read(touched, (words, everybody[None])), 0)
        return pieces, touched.at[words, everybody[None]].add(fresh, wrap_negative_indices=False)

    kept = old.pieces._replace(paths=jnp.where(old.pieces.of_paths(new), new.size, old.pieces.paths))
    pieces, touched = jax.lax.fori_loop(jnp.int32(0), counts.max(), append, (kept, old.touched))
    return PathSets(pieces, old.filled | new, touched, old.used + counts.sum(dtype=jnp.int32)), taken
