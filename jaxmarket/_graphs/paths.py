"""Shortest paths from many sources at once. Arrays have a column for each source, so that gathers move whole rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .network import Arcs, Network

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


def open_arcs(network: Network, sources: Int[Array, " sources"]) -> Bool[Array, "arcs sources"]:
    """The arcs that traffic from each source may use."""
    tails, heads, _ = (part[:, None] for part in network.arcs)
    return (network.through[tails] | (tails == sources[None])) & (heads != sources[None]) & (heads != tails)


def first_arc(arcs: Arcs, chosen: Bool[Array, "arcs sources"], num_nodes: int) -> Pointers:
    """The first chosen arc into each node, or the number of arcs."""
    count = arcs.heads.size
    index = jnp.where(chosen, jnp.arange(count, dtype=jnp.int32)[:, None], count)
    return jnp.minimum(jax.ops.segment_min(index, arcs.heads, num_nodes), count)


def shortest_paths(arcs: Arcs, costs: PerArc, origins: NodeMask) -> Forest:
    """Bellman-Ford, for non-negative costs; inf closes an arc. Carries no derivative."""
    costs, nodes = jax.lax.stop_gradient(costs), len(origins)

    def relax(state: tuple[Forest, Any]) -> tuple[Forest, Any]:
        distances, entry = state[0]
        offers = distances[arcs.tails] + costs
        best = jax.ops.segment_min(offers, arcs.heads, nodes)
        better = best < distances  # Only strict gains move an entry, so free cycles never enter the tree.
        entry = jnp.where(better, first_arc(arcs, offers == best[arcs.heads], nodes), entry)
        return Forest(jnp.where(better, best, distances), entry), better.any()

    start = Forest(
        jnp.where(origins, 0, jnp.inf).astype(costs.dtype), jnp.full(origins.shape, arcs.heads.size, jnp.int32)
    )
    # Real gains stop after one round a node; the cap is for negative costs in a market that will be refused.
    rounds = jax.lax.while_loop(
        lambda s: s[0][1] & (s[1] < nodes), lambda s: (relax(s[0]), s[1] + 1), ((start, True), 0)
    )
    return rounds[0][0]


def at_entry(per_arc: Array, entry: Pointers, none: Any) -> Array:
    """For each node, the value on the arc that enters it."""
    return jnp.take_along_axis(
        jnp.broadcast_to(per_arc, (len(per_arc), entry.shape[1])), entry, 0, mode="fill", fill_value=none
    )


def ancestors(arcs: Arcs, entry: Pointers) -> Iterator[Pointers]:
    """Each node's ancestors 1, 2, 4, ... steps up, until any path is spanned; the number of nodes where none is."""
    above = at_entry(arcs.tails[:, None], entry, len(entry))
    for _ in range(len(entry).bit_length()):
        yield above
        above = at_entry(above, above, len(entry))


def path_costs(arcs: Arcs, forest: Forest, costs: PerArc) -> PerNode:
    """The forest's distances again, as differentiable sums of these costs."""
    total = at_entry(costs, forest.entry, 0)
    for above in ancestors(arcs, forest.entry):
        total += at_entry(total, above, 0)
    return jnp.where(jnp.isfinite(forest.distances), total, jnp.inf)


def route(arcs: Arcs, entry: Pointers, deliveries: PerNode) -> PerArc:
    """The flow on each arc that carries the deliveries down the trees."""
    columns = jnp.arange(entry.shape[1])
    for above in ancestors(arcs, entry):
        deliveries = deliveries.at[above, columns].add(deliveries, mode="drop")
    return jnp.zeros((arcs.heads.size, len(columns)), deliveries.dtype).at[entry, columns].set(deliveries, mode="drop")


def reachable(arcs: Arcs, usable: Bool[Array, "arcs sources"], origins: NodeMask) -> NodeMask:
    def spread(state: tuple[NodeMask, Any]) -> tuple[NodeMask, Any]:
        more = state[0].at[arcs.heads].max(state[0][arcs.tails] & usable)
        return more, jnp.any(more != state[0])

    return jax.lax.while_loop(lambda state: state[1], spread, (origins, True))[0]
