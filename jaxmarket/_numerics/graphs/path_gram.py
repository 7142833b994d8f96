"""The Gram matrix of traders' paths over some of the edges: the edges' part of a Newton step in a flow market.

It is a sum of one small matrix for each trader, over the edges that their own paths use. The lower halves of those
matrices are cut into square tiles, so the time follows the entries in use.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt

from ..arrays import read, starts_of, stored
from ..linalg.tiled import Tiling
from ..types import Count, PerTrader
from .path_sets import BITS, PathPieces, PathSets, PerPath, bit_of

_TILE = 8  # Smaller tiles read more rows for each product, and larger ones are mostly padding.
_TILES_AT_ONCE = 512  # Their workspace then stays in a core's cache.
_VECTORS_AT_ONCE = 3  # Each turn of the loop over them reads and writes all of a chunk's products.


class EdgeList(NamedTuple):
    """A list with an entry for each chosen edge that a trader uses, in the order of the traders and then of the edges.

    Each trader's entries are padded with zeros to a whole number of tiles.

    Attributes:
        ranks: The edge's number among the chosen ones.
        uses: A bit for each of the trader's paths on which the edge lies.
        average: The sum of the shares of those paths.
        sides: Each trader's number of entries, in tiles.
    """

    ranks: Int[Array, " entries"]
    uses: UInt[Array, "words entries"]
    average: Float[Array, " entries"]
    sides: Int[Array, " traders"]

    @staticmethod
    def of(sets: PathSets, edges: Int[Array, " arcs"], chosen: Bool[Array, " edges"], shares: PerPath) -> "EdgeList":
        """List the `chosen` edges of the traders' paths. `edges` has each arc's edge."""
        (traders, slots), words = shares.shape, len(sets.touched)
        size = (min(sets.pieces.arcs.size, traders * chosen.size) // _TILE + traders) * _TILE
        word, bit = bit_of(jnp.arange(chosen.size, dtype=jnp.int32))
        listed = sets.touched & jnp.zeros(words, jnp.uint32).at[word].add(jnp.where(chosen, bit, 0))[:, None]
        # A scan over the words is several times quicker than XLA's cumulative sum.
        counts, before = jax.lax.scan(lambda n, row: (n + _ones_in(row), n), jnp.zeros(traders, jnp.int32), listed)
        sides = -(-counts // _TILE)
        starts = _TILE * starts_of(sides)
        ranks = jnp.pad(starts_of(chosen.astype(jnp.int32))[edges], (0, 1))
        edges = jnp.pad(edges, (0, 1), constant_values=chosen.size)  # The padding's bit is never set.

        def add(entries: EdgeList, pieces: PathPieces) -> EdgeList:
            # An entry's place is its trader's start, plus the number of their bits that come before its own.
            owner = jax.lax.div(pieces.paths, jnp.int32(slots))
            owner, slot = stored(jnp.stack([owner, pieces.paths - owner * slots]))[..., None]
            edge, trader = read(edges, pieces.arcs), jnp.minimum(owner, traders - 1)
            word, bit = bit_of(edge)
            bits = read(listed, (word, trader))
            places = read(starts, trader) + read(before, (word, trader)) + _ones_in(bits & (bit - 1))
            places = stored(jnp.where((bits & bit != 0) & (owner < traders), places, size))
            word, bit = bit_of(slot)
            options = {"mode": "drop", "wrap_negative_indices": False}
            return entries._replace(
                ranks=entries.ranks.at[places].set(read(ranks, pieces.arcs), **options),
                uses=entries.uses.at[word, places].add(bit, **options),
                average=entries.average.at[places].add(pieces.of_paths(shares)[:, None], **options),
            )

        uses = jnp.zeros((-(-slots // BITS), size), jnp.uint32)
        return sets.fold(add, EdgeList(jnp.zeros(size, jnp.int32), uses, jnp.zeros(size, shares.dtype), sides))


def _ones_in(words: UInt[Array, "..."]) -> Int[Array, "..."]:
    return jax.lax.population_count(words).astype(jnp.int32)


def lower_gram(entries: EdgeList, spread: PerPath, mean: PerTrader, layout: Tiling) -> Float[Array, " size"]:
    """Return the lower triangle of a Gram matrix, in the given layout.

    Its vectors are each path less its trader's average, times `spread`; and each of those averages, times `mean`.
    A path is 1 on each of its edges.
    """
    # The average is taken as one more path, in slot -1, which lies on no edge.
    weights = jnp.concatenate([mean[:, None], spread], axis=1)
    (traders, vectors), size = weights.shape, layout.size
    turns = jnp.where(weights != 0, jnp.arange(vectors, dtype=jnp.int32)[None] // _VECTORS_AT_ONCE, 0).max(axis=1) + 1
    # Traders with equally many paths go together: those with the most first, and those without any entry last.
    keys = jnp.where(entries.sides > 0, -turns, 0)
    keys, order = jax.lax.sort_key_val(keys, jnp.arange(traders, dtype=jnp.int32))
    sides, starts = entries.sides[order], starts_of(entries.sides)[order]
    weights, sizes = jnp.pad(weights.T, ((0, -vectors % _VECTORS_AT_ONCE), (0, 0))), sides * (sides + 1) // 2
    ends = jnp.cumsum(sizes, dtype=jnp.int32)

    def add_tiles(chunk: Count, state: tuple[Array, Count]) -> tuple[Array, Count]:
        total, earliest = state
        tiles = chunk * _TILES_AT_ONCE + jnp.arange(_TILES_AT_ONCE, dtype=jnp.int32)
        # Each of these traders has a tile, so the owners of a chunk are among as many, from the last chunk's last.
        nearby = jax.lax.dynamic_slice_in_dim(jnp.pad(ends, (0, _TILES_AT_ONCE), mode="edge"), earliest, _TILES_AT_ONCE)
        passed = jnp.zeros_like(tiles).at[jnp.maximum(nearby - tiles[0], 0)].add(1, mode="drop")
        trader = jnp.minimum(earliest + jnp.cumsum(passed, dtype=jnp.int32), traders - 1)

        # A trader's tiles are numbered row by row. The offset of 2 keeps the root clear of whole numbers.
        real = tiles < ends[-1]
        number = jnp.where(real, tiles - read(ends - sizes, trader), 0)
        down = ((jnp.sqrt(8 * number.astype(jnp.float32) + 2) - 1) / 2).astype(jnp.int32)
        places = read(starts, trader)[None] + jnp.stack([down, number - (down * (down + 1) >> 1)])
        average, ranks = (read(x.reshape(-1, _TILE), places) for x in (entries.average, entries.ranks))
        uses = entries.uses.reshape(len(entries.uses), -1, _TILE)

        def add_vectors(turn: Count, products: Array) -> Array:
            numbers = turn * _VECTORS_AT_ONCE + jnp.arange(_VECTORS_AT_ONCE, dtype=jnp.int32)
            word, bit = bit_of(jnp.maximum(numbers - 1, 0))
            on = read(uses, (word[:, None, None], places[None])) & jnp.where(numbers > 0, bit, 0)[:, None, None, None]
            own = read(weights, (numbers[:, None], read(order, trader)[None]))
            sides = stored(((on != 0).astype(own.dtype) - average[None]) * own[:, None, :, None])
            return sum((rows[:, :, None] * columns[:, None] for rows, columns in sides), products)

        zeros = jnp.zeros((_TILES_AT_ONCE, _TILE, _TILE), total.dtype)
        products = jax.lax.fori_loop(jnp.int32(0), -keys[trader[0]], add_vectors, zeros)
        # The padding has rank 0 and products of 0, so it does no harm wherever it lands.
        rows = jnp.where(real[:, None], layout.row_offsets(ranks[0]), size)
        rows, columns = stored(jnp.stack([rows, layout.column_offsets(ranks[1])]))
        wanted = jnp.where(ranks[0][:, :, None] >= ranks[1][:, None], rows[:, :, None] + columns[:, None], size)
        return total.at[wanted].add(products, mode="drop", wrap_negative_indices=False), trader[-1]

    chunks, blank = -(-ends[-1] // _TILES_AT_ONCE), jnp.zeros(size, weights.dtype)
    return jax.lax.fori_loop(jnp.int32(0), chunks, add_tiles, (blank, jnp.int32(0)))[0]
