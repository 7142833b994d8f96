"""Removing circulation from flows. An interior point sends traffic round every cycle of free links."""

from typing import Any

import jax
import jax.numpy as jnp

from .arcs import Arcs
from .paths import NodeMask, PerArc, ancestors, at_entry, first_arc


def cancel_cycles(arcs: Arcs, flows: PerArc, num_nodes: int) -> PerArc:
    """Return acyclic flows that are no larger on any arc, and have the same net inflow at every node."""
    columns, none = jnp.arange(flows.shape[1]), jnp.zeros((num_nodes, flows.shape[1]), bool)

    def live(flows: PerArc, suspects: NodeMask) -> PerArc:
        return (flows > 0) & suspects[arcs.tails] & suspects[arcs.heads]

    def peel(flows: PerArc, suspects: NodeMask) -> NodeMask:
        """Drop nodes until each one left has flow both from and to another."""

        def once(state: tuple[NodeMask, Any]) -> tuple[NodeMask, Any]:
            carrying = live(flows, state[0])
            left = none.at[arcs.heads].max(carrying) & none.at[arcs.tails].max(carrying)
            return left, jnp.any(left != state[0])

        return jax.lax.while_loop(lambda state: state[1], once, (suspects, True))[0]

    def cancel(state: tuple[PerArc, NodeMask]) -> tuple[PerArc, NodeMask]:
        # Following each suspect's largest inflow backwards ends in disjoint cycles, which are all cancelled at once.
        flows, suspects = state
        inflows = jnp.where(live(flows, suspects), flows, 0)
        largest = jax.ops.segment_max(inflows, arcs.heads, num_nodes)
        entry = first_arc(arcs, (inflows > 0) & (inflows == largest[arcs.heads]), num_nodes)
        least, above = at_entry(flows, entry, 0), entry
        for above in ancestors(arcs, entry):
            least = jnp.minimum(least, at_entry(least, above, 0))
        on_cycle = none.at[at_entry(above, above, num_nodes), columns].set(True, mode="drop")
        flows = flows.at[entry, columns].add(jnp.where(on_cycle, -least, 0), mode="drop")
        return flows, peel(flows, suspects)

    return jax.lax.while_loop(lambda state: state[1].any(), cancel, (flows, peel(flows, ~none)))[0]
