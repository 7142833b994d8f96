"""Shortest paths from many sources at once. Arrays have a column for each source, so that gathers move whole rows."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .arcs import Arcs

_ARCS_AT_ONCE = 3  # About as many as enter a junction of a road network.
_ROUNDS_AT_ONCE = 4  # Asking whether anything has changed costs as much as a round.

PerArc: TypeAlias = Float[Array, "arcs sources"]
PerNode: TypeAlias = Float[Array, "nodes sources"]
NodeMask: TypeAlias = Bool[Array, "nodes sources"]
Pointers: TypeAlias = Int[Array, "nodes sources"]


class Forest(NamedTuple):
    """A shortest-path tree for each source. `entry` is the arc into each node: the number of arcs where none is."""

    distances: PerNode
    entry: Pointers
    depths: Pointers


def marks(nodes: Int[Array, " sources"], num_nodes: int) -> NodeMask:
    return jnp.arange(num_nodes, dtype=nodes.dtype)[:, None] == nodes[None]


def first_arc(arcs: Arcs, chosen: Bool[Array, "arcs sources"], num_nodes: int) -> Pointers:
    """Return the first chosen arc into each node, or the number of arcs where there is none."""
    count = arcs.heads.size
    index = jnp.where(chosen, jnp.arange(count, dtype=jnp.int32)[:, None], count)
    return jnp.minimum(jax.ops.segment_min(index, arcs.heads, num_nodes), count)


def _least_sums(arcs: Arcs, costs: PerArc, origins: NodeMask) -> PerNode:
    """Find the distances from the origins by the Bellman-Ford method (Bellman, "On a routing problem", 1958).

    In a round, each node looks at a few of its arcs at once: unlike a scatter, that is one kernel.
    """
    nodes, count = len(origins), arcs.heads.size
    degrees = jnp.zeros(nodes, jnp.int32).at[arcs.heads].add(1)
    passes = -(-degrees.max() // _ARCS_AT_ONCE)
    # The arcs in the order of their heads, and after them a closed one for the nodes that have no more.
    order, firsts = jnp.argsort(arcs.heads).astype(jnp.int32), jnp.cumsum(degrees, dtype=jnp.int32) - degrees
    tails, costs = arcs.tails[order], jnp.pad(costs[order], ((0, 1), (0, 0)), constant_values=jnp.inf)

    def look(number: Int[Array, ""], sums: PerNode) -> PerNode:
        ranks = (number % passes * _ARCS_AT_ONCE + offset for offset in range(_ARCS_AT_ONCE))
        places = (jnp.where(rank < degrees, firsts + rank, count) for rank in ranks)
        return functools.reduce(jnp.minimum, (sums[tails.at[k].get(mode="clip")] + costs[k] for k in places), sums)

    def relax(state: tuple[PerNode, Any, Any]) -> tuple[PerNode, Any, Any]:
        sums = jax.lax.fori_loop(jnp.int32(0), _ROUNDS_AT_ONCE * passes, look, state[0])
        return sums, (sums < state[0]).any(), state[2] + _ROUNDS_AT_ONCE

    # Real gains stop after one round a node; the cap is for negative costs in a market that will be refused.
    start = (jnp.where(origins, 0, jnp.inf).astype(costs.dtype), True, jnp.int32(0))
    return jax.lax.while_loop(lambda state: state[1] & (state[2] < nodes), relax, start)[0]


def shortest_paths(arcs: Arcs, costs: PerArc, origins: NodeMask) -> Forest:
    """Find each source's shortest-path tree, without derivatives. Costs must not be negative, and inf closes an arc."""
    costs = jnp.broadcast_to(jax.lax.stop_gradient(costs), (len(costs), origins.shape[1]))
    distances = _least_sums(arcs, costs, origins)
    # Of the shortest paths, those with the fewest arcs: so a free cycle never enters a tree.
    tight = (distances[arcs.tails] + costs <= distances[arcs.heads]) & (distances[arcs.heads] < jnp.inf)
    depths = _least_sums(arcs, jnp.where(tight, jnp.float32(1), jnp.inf), origins)
    entry = first_arc(arcs, tight & (depths[arcs.tails] < depths[arcs.heads]), len(origins))
    return Forest(distances, entry, jnp.where(depths < jnp.inf, depths, 0).astype(jnp.int32))


def at_entry(per_arc: Array, entry: Pointers, none: Any) -> Array:
    """Return, for each node, the value on the arc that enters it."""
    per_arc = jnp.broadcast_to(per_arc, (len(per_arc), entry.shape[1]))
    return jnp.take_along_axis(per_arc, entry, 0, mode="fill", fill_value=none)


def ancestors(arcs: Arcs, entry: Pointers) -> Iterator[Pointers]:
    """Yield each node's ancestors 1, 2, 4, ... steps up, by pointer jumping. The number of nodes stands for none."""
    above = at_entry(arcs.tails[:, None], entry, len(entry))
    for _ in range(len(entry).bit_length()):
        yield above
        above = at_entry(above, above, len(entry))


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
