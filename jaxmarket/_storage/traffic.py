"""Plans of traders who send flow through a network, held by source."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._graphs.cycles import cancel_cycles
from .._graphs.network import Network
from .._graphs.paths import PerArc, PerNode, marks
from .._numerics import factors
from .._numerics.arrays import divide
from .._numerics.memory import require_memory
from .._types import Allocation, PerGood, PerTrader
from .base import Outcome, Storage


class Traffic(NamedTuple):
    """The plan of traders who send flow. Each owns a part of their source's flow, in proportion at every node."""

    flows: PerArc
    rates: PerTrader


class Trips(NamedTuple):
    """The distinct sources, and each trader's source among them and sink."""

    origins: Int[Array, " sources"]
    groups: Int[Array, " traders"]
    sinks: Int[Array, " traders"]

    def at_sinks(self, per_node: PerNode) -> PerTrader:
        return per_node[self.sinks, self.groups]

    def deliveries(self, rates: PerTrader, num_nodes: int) -> PerNode:
        return jnp.zeros((num_nodes, self.origins.size), rates.dtype).at[self.sinks, self.groups].add(rates)


@dataclasses.dataclass
class TrafficStorage(Storage):
    network: Network
    trips: Trips

    def total(self, plan: Traffic) -> PerGood:
        return self.network._fold(plan.flows.sum(axis=1))

    def tidy(self, plan: Traffic) -> Traffic:
        return plan._replace(flows=cancel_cycles(self.network.arcs, plan.flows, self.network.num_nodes))

    def tracing(self, flows: PerArc) -> tuple[PerArc, Float[Array, "sources nodes nodes"]]:
        """A walk from a sink back to the source picks each node's incoming arcs in proportion to their flow.

        Returns those proportions, and the identity less the walk's transition matrix. A trader's flow is defined as
        their rate times the walk's use of each arc, so it is conserved whatever rounding did to `flows`.
        """
        (tails, heads, _), nodes = self.network.arcs, self.network.num_nodes
        parts = divide(flows, jnp.zeros((nodes, flows.shape[1]), flows.dtype).at[heads].add(flows)[heads])
        identity = jnp.broadcast_to(jnp.eye(nodes, dtype=flows.dtype), (flows.shape[1], nodes, nodes))
        return parts, identity.at[:, heads, tails].add(-parts.T)

    def outcome(self, plan: Traffic, prices: PerGood) -> Outcome:
        trips, (_, heads, edges), nodes = self.trips, self.network.arcs, self.network.num_nodes
        parts, walk = self.tracing(plan.flows)
        inverse = jax.vmap(factors.InverseLU.of)(walk)

        def solve(per_node: Array, transpose: bool = False) -> Array:
            system = (walk.mT, jax.vmap(factors.InverseLU.transposed)(inverse)) if transpose else (walk, inverse)
            return jax.vmap(factors.solve, (0, 1, 0), 1)(system[0], per_node, system[1])

        deliveries = trips.deliveries(plan.rates, nodes)
        loads = self.network._fold((parts * solve(deliveries, transpose=True)[heads]).sum(axis=1))
        costs = solve(jnp.zeros_like(deliveries).at[heads].add(parts * prices[edges, None]))
        arrives = solve(marks(trips.origins, nodes).astype(parts.dtype))
        return Outcome(loads, plan.rates * trips.at_sinks(costs), plan.rates * trips.at_sinks(arrives))

    def expand(self, plan: Traffic) -> Allocation:
        trips, traders, edges = self.trips, plan.rates.size, self.network.num_edges
        require_memory(
            6 * traders * edges * plan.rates.itemsize,
            f"A {traders:,} x {edges:,} allocation",
            "Use `rates`, `loads` and `paths`.",
        )
        parts, walk = self.tracing(plan.flows)
        visits = jax.vmap(factors.solve, (0, None))(walk, jnp.eye(walk.shape[1], dtype=walk.dtype))[
            trips.groups, trips.sinks
        ].T
        return self.network._fold(
            jnp.maximum(visits[self.network.arcs.heads], 0) * parts[:, trips.groups] * plan.rates[None]
        ).T

    def compress(self, allocation: Allocation) -> None:
        return None
