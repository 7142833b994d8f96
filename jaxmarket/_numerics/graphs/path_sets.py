"""A few paths for each of many traders, as one list of the arcs that each trader's paths use between them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, UInt

from ..types import Count, Flag
from .arcs import Arcs
from .paths import Forest

BITS = 32


class Room(NamedTuple):
    """The capacity of a `PathSets`.

    Its fields are the most paths for one trader, arcs in one path, entries in all, and arcs in all the paths together.
    """

    slots: int
    hops: int
    entries: int
    steps: int


class PathSets(NamedTuple):
    """The traders' paths, stored as a list with an entry for each arc that a trader uses.

    The entries are in the order of their traders. The unused ones come last, and belong to no trader.

    Attributes:
        uses: A bit for each of its trader's paths on which an entry lies.
        filled: The slots that hold a path.
        counts: Each trader's number of entries.
        step_paths: The same once more as a sparse matrix, for products: for each arc of each path, that path's place in
            `filled`; or past the end.
        step_entries: For each arc of each path, that arc's entry.
    """

    owners: Int[Array, " entries"]
    arcs: Int[Array, " entries"]
    uses: UInt[Array, "entries words"]
    filled: Bool[Array, "traders slots"]
    counts: Int[Array, " traders"]
    step_paths: Int[Array, " steps"]
    step_entries: Int[Array, " steps"]

    @staticmethod
    def empty(traders: int, room: Room) -> "PathSets":
        entries, counts, steps = (jnp.zeros(size, jnp.int32) for size in (room.entries, traders, room.steps))
        uses = jnp.zeros((room.entries, -(-room.slots // BITS)), jnp.uint32)
        filled = jnp.zeros((traders, room.slots), bool)
        return PathSets(entries + traders, entries, uses, filled, counts, steps + filled.size, steps)


def starts_of(counts: Int[Array, " runs"]) -> Int[Array, " runs"]:
    return jnp.cumsum(counts, dtype=jnp.int32) - counts


def _run_of_each(counts: Int[Array, " runs"], size: int) -> Int[Array, " size"]:
    """Return the run that covers each place, for runs of these lengths laid end to end.

    A place past them all gets the number of runs.
    """
    ends = jnp.zeros(size, jnp.int32).at[jnp.cumsum(counts, dtype=jnp.int32)].add(1, mode="drop")
    return jnp.cumsum(ends, dtype=jnp.int32)


def _packed(flags: Bool[Array, "traders slots"]) -> UInt[Array, "traders words"]:
    words = jnp.pad(flags, ((0, 0), (0, -flags.shape[1] % BITS))).reshape(len(flags), -1, BITS).astype(jnp.uint32)
    return (words << jnp.arange(BITS, dtype=jnp.uint32)[None, None]).sum(axis=2, dtype=jnp.uint32)


def _set_bits(
    rows: UInt[Array, "entries words"], numbers: Int[Array, " steps"]
) -> tuple[Int[Array, " steps"], Int[Array, " steps"], Count]:
    """Locate the first set bits, which `numbers` count.

    Returns the row of each, its place in that row, and how many bits are set in all.
    """
    sizes = jax.lax.population_count(rows).ravel().astype(jnp.int32)
    word = jnp.minimum(_run_of_each(sizes, numbers.size), sizes.size - 1)
    bits, rank = rows.ravel()[word], (numbers - starts_of(sizes)[word]).astype(jnp.uint32)
    place = jnp.zeros_like(bits)
    for width in (16, 8, 4, 2, 1):  # A binary search for the bit of that rank within its word.
        below = jax.lax.population_count((bits >> place) & (2**width - 1))
        place, rank = jnp.where(rank < below, place, place + width), jnp.where(rank < below, rank, rank - below)
    return word // rows.shape[1], word % rows.shape[1] * BITS + place.astype(jnp.int32), sizes.sum()


class Walks(NamedTuple):
    """The path of each trader in a forest, listed backwards from their sink and padded with the number of arcs."""

    arcs: Int[Array, "hops traders"]
    lengths: Int[Array, " traders"]
    forest: Forest
    sources: Int[Array, " traders"]

    @staticmethod
    def through(
        arcs: Arcs, forest: Forest, sources: Int[Array, " traders"], sinks: Int[Array, " traders"], hops: int
    ) -> "Walks":
        """Walk back from each sink to its source, which is a column of the forest.

        A path of more than `hops` arcs is cut short.
        """
        none = arcs.heads.size

        def back(hop: Count, state: tuple[Array, Array]) -> tuple[Array, Array]:
            arc = forest.entry[state[0], sources]
            return jnp.where(arc < none, arcs.tails[jnp.minimum(arc, none - 1)], state[0]), state[1].at[hop].set(arc)

        lengths, blank = forest.depths[sinks, sources], jnp.full((hops, sinks.size), none, jnp.int32)
        walked = jax.lax.fori_loop(jnp.int32(0), jnp.minimum(lengths.max(), hops), back, (sinks, blank))[1]
        return Walks(walked, lengths, forest, sources)


def with_paths(old: PathSets, arcs: Arcs, walks: Walks, new: Bool[Array, "traders slots"]) -> tuple[PathSets, Flag]:
    """Put each walk in its trader's `new` slot, if they have one, in place of what was there.

    Returns the path sets, and whether everything fits in them.
    """
    (hops, traders), entries, takers = walks.arcs.shape, old.arcs.size, new.any(axis=1)
    owners, bits = jnp.minimum(old.owners, traders - 1), jax.lax.optimization_barrier(_packed(new))
    # An arc can lie on a walk only at the place that its head's depth gives.
    hop = walks.lengths[owners] - walks.forest.depths[arcs.heads[old.arcs], walks.sources[owners]]
    shared = (old.owners < traders) & (walks.arcs[jnp.clip(hop, 0, hops - 1), owners] == old.arcs)
    uses = jnp.where(shared[:, None], old.uses | bits[owners], old.uses & ~bits[owners])
    kept = uses.any(axis=1)
    kept_counts = jax.ops.segment_sum(kept.astype(jnp.int32), old.owners, traders)
    fresh = takers[None] & (walks.arcs < arcs.heads.size)
    fresh = fresh.at[jnp.where(shared, hop, hops), owners].set(False, mode="drop")
    counts = kept_counts + fresh.sum(axis=0, dtype=jnp.int32)

    # Each trader's kept entries come first, and then the fresh ones.
    places = jnp.where(kept, starts_of(kept.astype(jnp.int32)) + starts_of(counts - kept_counts)[owners], entries)
    owners = _run_of_each(counts, entries)
    uses = bits.at[owners].get(mode="fill", fill_value=0).at[places].set(uses, mode="drop")

    def append(hop: Count, state: tuple[Array, Array]) -> tuple[Array, Array]:
        place = jnp.where(fresh[hop], state[1], entries)
        return state[0].at[place].set(walks.arcs[hop], mode="drop"), state[1] + fresh[hop].astype(jnp.int32)

    first = jnp.zeros_like(old.arcs).at[places].set(old.arcs, mode="drop"), starts_of(counts) + kept_counts
    longest = jnp.minimum(jnp.where(takers, walks.lengths, 0).max(), hops)
    listed, _ = jax.lax.fori_loop(jnp.int32(0), longest, append, first)

    steps = jnp.arange(old.step_entries.size, dtype=jnp.int32)
    step_entries, step_slots, total = _set_bits(uses, steps)
    step_paths = jnp.where(steps < total, owners[step_entries] * new.shape[1] + step_slots, new.size)
    sets = PathSets(owners, listed, uses, old.filled | new, counts, step_paths, step_entries)
    return sets, (counts.sum() <= entries) & (total <= steps.size)
