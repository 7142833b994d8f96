"""Shortest paths from many sources at once. Arrays have a column for each source, so that gathers move whole rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..arrays import epsilon, read, starts_of, stored
from ..types import Count
from .arcs import Arcs

_ARCS_AT_ONCE = 4  # Seldom do more enter a junction of a road network.
_LOOKS_A_ROUND = 6  # Asking whether anything has changed costs as much as a look.

PerArc: TypeAlias = Float[Array, "arcs sources"]
PerNode: TypeAlias = Float[Array, "nodes sources"]
NodeMask: TypeAlias = Bool[Array, "nodes sources"]
Pointers: TypeAlias = Int[Array, "nodes sources"]


class Forest(NamedTuple):
    """A shortest-path tree for each source. `entry` is the arc into each node: the number of arcs where none is."""

    distances: PerNode
    entry: Pointers


def marks(nodes: Int[Array, " sources"], num_nodes: int) -> NodeMask:
    return jnp.arange(num_nodes, dtype=nodes.dtype)[:, None] == nodes[None]


def first_arc(arcs: Arcs, chosen: Bool[Array, "arcs sources"], num_nodes: int) -> Pointers:
    """Return the first chosen arc into each node, or the number of arcs where there is none."""
    count = arcs.heads.size
    index = jnp.where(chosen, jnp.arange(count, dtype=jnp.int32)[:, None], count)
    return jnp.minimum(jax.ops.segment_min(index, arcs.heads, num_nodes), count)


def _extended(sums: Array, costs: Array) -> Array:
    """Return the lengths of paths after one more arc. They grow by at least a rounding error, even if the arc is free.

    So a tree never holds a cycle, and of several free routes it takes one with few arcs.
    """
    plain, least = sums + costs, sums * (1 + epsilon(sums))
    return jnp.where(plain < least, least, plain)  # A maximum's care for NaN would make this a third slower.


def _least_sums(arcs: Arcs, costs: PerArc, first: PerNode) -> PerNode:
    """Lower the `first` distances by the Bellman-Ford method (Bellman, "On a routing problem", 1958).

    In a look, each node tries a few of its arcs at once: unlike a scatter, that is one kernel.
    """
    nodes, count = len(first), arcs.heads.size
    degrees = jnp.zeros(nodes, jnp.int32).at[arcs.heads].add(1)
    passes = -(-degrees.max() // _ARCS_AT_ONCE)
    # The arcs in the order of their heads, and after them a closed one for the nodes that have no more.
    order, firsts = jnp.argsort(arcs.heads).astype(jnp.int32), starts_of(degrees)
    tails, costs = jnp.pad(arcs.tails[order], (0, 1)), jnp.pad(costs[order], ((0, 1), (0, 0)), constant_values=jnp.inf)

    def arcs_in(number: Count) -> tuple[Array, Array]:
        """Return the tails and the costs of the arcs that each node tries in a look of this number."""
        ranks = number * _ARCS_AT_ONCE + jnp.arange(_ARCS_AT_ONCE, dtype=jnp.int32)[:, None]
        places = jnp.where(ranks < degrees[None], firsts[None] + ranks, count)
        return read(tails, places), read(costs, places)

    def look(tried: tuple[Array, Array], sums: PerNode) -> PerNode:
        for offer in [_extended(read(sums, start), cost) for start, cost in zip(*tried, strict=True)]:
            sums = jnp.where(offer < sums, offer, sums)
        return sums

    usual = arcs_in(jnp.int32(0))

    def relax(state: tuple[PerNode, Any, Any]) -> tuple[PerNode, Any, Any]:
        # Few nodes have further arcs, so those are tried only once in a round.
        sums = jax.lax.fori_loop(jnp.int32(0), jnp.int32(_LOOKS_A_ROUND), lambda _, sums: look(usual, sums), state[0])
        sums = jax.lax.fori_loop(jnp.int32(1), passes, lambda number, sums: look(arcs_in(number), sums), sums)
        return sums, (sums < state[0]).any(), state[2] + 1

    return jax.lax.while_loop(lambda state: state[1] & (state[2] < nodes), relax, (first, True, jnp.int32(0)))[0]


def shortest_paths(
    arcs: Arcs, costs: PerArc, origins: NodeMask, through: Bool[Array, " nodes"] | None = None
) -> Forest:
    """Find each source's shortest-path tree, without derivatives. Costs must not be negative, and inf closes an arc.

    `costs` may have one column for all sources. If `through` is given, paths pass only through the nodes that it marks.
    """
    costs = jnp.maximum(jax.lax.stop_gradient(costs), jnp.finfo(costs.dtype).tiny)
    first, onward, allowed = jnp.where(origins, 0, jnp.inf).astype(costs.dtype), costs, True
    if through is not None:
        leaves, passes = origins[arcs.tails], through[arcs.tails, None]
        first = first.at[arcs.heads].min(jnp.where(leaves, costs, jnp.inf))
        onward, allowed = jnp.where(passes, costs, jnp.inf), leaves | passes
    distances = _least_sums(arcs, onward, first)
    tight = (_extended(distances[arcs.tails], costs) <= distances[arcs.heads]) & (distances[arcs.heads] < jnp.inf)
    return Forest(distances, first_arc(arcs, tight & allowed, len(origins)))


def at_entry(per_arc: Array, entry: Pointers, none: Any) -> Array:
    """Return, for each node, the value on the arc that enters it."""
    per_arc = jnp.broadcast_to(per_arc, (len(per_arc), entry.shape[1]))
    return jnp.take_along_axis(per_arc, entry, 0, mode="fill", fill_value=none)


def ancestors(arcs: Arcs, entry: Pointers) -> Iterator[Pointers]:
    """Yield each node's ancestors 1, 2, 4, ... steps up, by pointer jumping. The number of nodes stands for none."""
    above = at_entry(arcs.tails[:, None], entry, len(entry))
    for _ in range(len(entry).bit_length()):
        yield above
        above = stored(at_entry(above, above, len(entry)))


def path_costs(arcs: Arcs, forest: Forest, costs: PerArc) -> PerNode:
    """Compute the forest's distances again, as differentiable sums of these costs."""
    total = at_entry(costs, forest.entry, 0)
    for above in ancestors(arcs, forest.entry):
        total += at_entry(total, above, 0)
    return jnp.where(jnp.isfinite(forest.distances), total, jnp.inf)


def route(arcs: Arcs, entry: Pointers, deliveries: PerNode) -> PerArc:
    """Return the flow on each arc that carries the deliveries down the trees."""
    columns = jnp.arange(entry.shape[1])
    for above in ancestors(arcs, entry):
        deliveries = deliveries.at[above, columns].add(deliveries, mode="drop")
    return jnp.zeros((arcs.heads.size, len(columns)), deliveries.dtype).at[entry, columns].set(deliveries, mode="drop")


def reachable(arcs: Arcs, usable: Bool[Array, "arcs sources"], origins: NodeMask) -> NodeMask:
    def spread(state: tuple[NodeMask, Any]) -> tuple[NodeMask, Any]:
        more = state[0].at[arcs.heads].max(state[0][arcs.tails] & usable)
        return more, jnp.any(more != state[0])

    return jax.lax.while_loop(lambda state: state[1], spread, (origins, True))[0]
