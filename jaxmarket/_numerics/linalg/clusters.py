"""A preconditioner for a graph's Laplacian plus a small diagonal, from a hierarchy of tightly linked clusters.

Scaling by the diagonal alone leaves conjugate gradients an iteration for each step along the longest chain of links,
many times over. Here every cluster, at every level, is also moved as a whole, as in additive aggregation multigrid.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..arrays import divide
from ..types import Count, Flag

PerNode = Float[Array, " nodes"]
Clusters = Int[Array, " nodes"]

_JUMPS = 4  # They span a chain of 16 clusters. A longer one is cut, and joined at the next level.


class _Hierarchy(NamedTuple):
    """The levels of clusters that have been built so far.

    So many `levels` are filled in. `top` holds the next level's clusters, and `sizes` counts the nodes in each cluster
    of the last.
    """

    clusters: Int[Array, "levels nodes"]
    softness: Float[Array, "levels nodes"]
    levels: Count
    top: Clusters
    sizes: Int[Array, " nodes"]
    growing: Flag


def preconditioner(
    ends: Int[Array, "2 links"], weights: Float[Array, " links"], ground: PerNode
) -> Callable[[PerNode], PerNode]:
    """Return a symmetric positive definite map near the inverse of the links' Laplacian plus `diag(ground)`.

    An end past the last node is held at 0.
    """
    nodes, own = ground.size, jnp.arange(ground.size, dtype=jnp.int32)

    def coarsen(state: _Hierarchy) -> _Hierarchy:
        clusters, earlier = state.top, state.sizes
        here = clusters.at[ends].get(mode="fill", fill_value=nodes)
        cut = jnp.broadcast_to(jnp.where(here[0] == here[1], 0, weights)[None], ends.shape)
        held = jax.ops.segment_sum(ground, clusters, nodes)
        # A cluster that has not grown is not counted again. Whole numbers show that, in whatever order a scatter adds.
        sizes = jax.ops.segment_sum(jnp.ones_like(own), clusters, nodes)
        softness = jnp.where(sizes == earlier, 0, divide(1, held.at[here].add(cut, mode="drop")))
        # As in Boruvka's method, each joins the neighbour to which it has the strongest link.
        cut = jnp.where(here[::-1] < nodes, cut, 0)
        strongest = held.at[here].max(cut, mode="drop")
        offers = jnp.where(cut == strongest.at[here].get(mode="clip"), here[::-1], nodes)
        above = jnp.full(nodes, nodes, jnp.int32).at[here].min(offers, mode="drop")
        above = jnp.where(above < nodes, above, own)
        above = jnp.where(above[above] == own, jnp.minimum(above, own), above)
        above = jax.lax.fori_loop(0, _JUMPS, lambda _, above: above[above], above)
        filled = state.clusters.at[state.levels].set(clusters), state.softness.at[state.levels].set(softness)
        return _Hierarchy(*filled, state.levels + 1, above[clusters], sizes, (above != own).any())

    shape = (nodes.bit_length() + 1, nodes)  # Each level has at most half as many clusters that can still grow.
    blank = jnp.zeros(shape, jnp.int32), jnp.zeros(shape, ground.dtype)
    first = _Hierarchy(*blank, levels=jnp.int32(0), top=own, sizes=0 * own, growing=jnp.bool_(True))
    whole = jax.lax.while_loop(lambda state: state.growing & (state.levels < shape[0]), coarsen, first)

    def apply(x: PerNode) -> PerNode:
        def add_level(level: Count, total: PerNode) -> PerNode:
            sums = jax.ops.segment_sum(x, clusters := whole.clusters[level], nodes, mode="promise_in_bounds")
            return total + (sums * whole.softness[level]).at[clusters].get(mode="promise_in_bounds")

        return jax.lax.fori_loop(jnp.int32(1), whole.levels, add_level, x * whole.softness[0])

    return apply
