"""Multi-commodity flow utilities."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._blocks.base import Block, Units
from .._blocks.flows import FlowBlock, Traffic, Trips
from .._graphs.cycles import cancel_cycles
from .._graphs.network import Network, numbered
from .._graphs.paths import Forest, PerArc, marks, open_arcs, path_costs, reachable, route, shortest_paths
from .._inputs import Fault, Labels, trader_fault
from .._numerics import factors
from .._numerics.arrays import divide
from .._numerics.memory import require_memory
from .._types import Allocation, Count, GoodMask, PerGood, PerTrader, TraderMask
from .base import Outcome, afford
from .networked import Networked, as_network


class Flow(Networked):
    """`u(x)` is the largest flow from the trader's source to their sink within the edge capacities x.

    Args:
        network: Its edges are the goods.
        sources: Each trader's source node.
        sinks: Each trader's sink node.

    Examples:
        >>> line = jm.Network([0, 1], [1, 2])
        >>> eq = jm.solve(jm.FisherMarket(jm.Flow(line, sources=[0, 0, 1], sinks=[2, 1, 2])))
        >>> [round(rate, 2) for rate in eq.rates.tolist()]
        [0.33, 0.67, 0.67]
    """

    network: Network
    _trips: Trips
    _labels: Labels

    def __init__(self, network: Network, sources: Any, sinks: Any):
        self.network, names = as_network(network), as_network(network).node_names
        sources, sinks = network._numbers(sources, "sources"), network._numbers(sinks, "sinks")
        if sources.size != sinks.size or not sources.size:
            raise ValueError(
                f"There are {sources.size} sources and {sinks.size} sinks. Give one of each for every trader."
            )
        if (same := np.flatnonzero(sources == sinks)).size:
            raise ValueError(
                f"Trader {same[0]} has node {names[sources[same[0]]]!r} as both source and sink. Remove that trader."
            )
        self._trips = Trips(*(jnp.asarray(x, jnp.int32) for x in (*np.unique(sources, return_inverse=True), sinks)))
        self._labels = Labels(
            numbered(f"{names[a]}->{names[b]}" for a, b in zip(sources, sinks, strict=True)), network.edge_names
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self._trips.sinks.shape[-1], self.network.num_edges

    @property
    def sources(self) -> Array:
        """Each trader's source, by number."""
        return self._trips.origins[self._trips.groups]

    @property
    def sinks(self) -> Array:
        """Each trader's sink, by number."""
        return self._trips.sinks

    @property
    def _workspace(self) -> int:
        nodes, edges = self.network.num_nodes, self.network.num_edges
        return self._trips.origins.shape[-1] * (nodes * (5 * nodes + 3 * edges) + 60 * edges) + 6 * edges**2

    def _forest(self, origins: Array, prices: PerGood) -> Forest:
        network = self.network
        costs = jnp.where(open_arcs(network, origins), prices[network.arcs.edges, None], jnp.inf)
        return shortest_paths(network.arcs, costs, marks(origins, network.num_nodes))

    def _costs(self, forest: Forest, prices: PerGood) -> PerTrader:
        return self._trips.at_sinks(path_costs(self.network.arcs, forest, prices[self.network.arcs.edges, None]))

    def _unit_cost(self, prices: PerGood) -> PerTrader:
        return self._costs(self._forest(self._trips.origins, prices), prices)

    def _cheapest(self, trader: Count, prices: PerGood) -> PerGood:
        sink = marks(self.sinks[trader][None], self.network.num_nodes).astype(prices.dtype)
        return self.network._fold(
            route(self.network.arcs, self._forest(self.sources[trader][None], prices).entry, sink)[:, 0]
        )

    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Traffic:
        forest = self._forest(self._trips.origins, prices)
        rates = afford(incomes, self._costs(forest, prices))
        return Traffic(
            route(self.network.arcs, forest.entry, self._trips.deliveries(rates, self.network.num_nodes)), rates
        )

    def _total(self, plan: Traffic) -> PerGood:
        return self.network._fold(plan.flows.sum(axis=1))

    def _tidy(self, plan: Traffic) -> Traffic:
        return plan._replace(flows=cancel_cycles(self.network.arcs, plan.flows, self.network.num_nodes))

    def _tracing(self, flows: PerArc) -> tuple[PerArc, Float[Array, "sources nodes nodes"]]:
        """A walk from a sink back to the source picks each node's incoming arcs in proportion to their flow.

        Returns those proportions, and the identity less the walk's transition matrix. A trader's flow is defined as
        their rate times the walk's use of each arc, so it is conserved whatever rounding did to `flows`.
        """
        (tails, heads, _), nodes = self.network.arcs, self.network.num_nodes
        parts = divide(flows, jnp.zeros((nodes, flows.shape[1]), flows.dtype).at[heads].add(flows)[heads])
        identity = jnp.broadcast_to(jnp.eye(nodes, dtype=flows.dtype), (flows.shape[1], nodes, nodes))
        return parts, identity.at[:, heads, tails].add(-parts.T)

    def _outcome(self, plan: Traffic, prices: PerGood) -> Outcome:
        trips, (_, heads, edges), nodes = self._trips, self.network.arcs, self.network.num_nodes
        parts, walk = self._tracing(plan.flows)
        inverse = jax.vmap(factors.InverseLU.of)(walk)

        def solve(per_node: Array, transpose: bool = False) -> Array:
            system = (walk.mT, jax.vmap(factors.InverseLU.transposed)(inverse)) if transpose else (walk, inverse)
            return jax.vmap(factors.solve, (0, 1, 0), 1)(system[0], per_node, system[1])

        deliveries = trips.deliveries(plan.rates, nodes)
        loads = self.network._fold((parts * solve(deliveries, transpose=True)[heads]).sum(axis=1))
        costs = solve(jnp.zeros_like(deliveries).at[heads].add(parts * prices[edges, None]))
        arrives = solve(marks(trips.origins, nodes).astype(parts.dtype))
        return Outcome(loads, plan.rates * trips.at_sinks(costs), plan.rates * trips.at_sinks(arrives))

    def _optimal_outcome(self, plan: Traffic, prices: PerGood, incomes: PerTrader) -> Outcome:
        return Outcome(self._total(plan), incomes, plan.rates)

    def _expand(self, plan: Traffic) -> Allocation:
        trips, (traders, edges) = self._trips, self.shape
        require_memory(
            6 * traders * edges * plan.rates.itemsize,
            f"A {traders:,} x {edges:,} allocation",
            "Use `rates`, `loads` and `paths`.",
        )
        parts, walk = self._tracing(plan.flows)
        visits = jax.vmap(factors.solve, (0, None))(walk, jnp.eye(walk.shape[1], dtype=walk.dtype))[
            trips.groups, trips.sinks
        ].T
        return self.network._fold(
            jnp.maximum(visits[self.network.arcs.heads], 0) * parts[:, trips.groups] * plan.rates
        ).T

    def _compress(self, allocation: Allocation) -> Traffic:
        raise ValueError(
            "This solver works on each trader's own bundle, which Flow does not hold. "
            "Use the default solver or Tatonnement."
        )

    def _dense_regret(self, allocation: Allocation, outcome: Outcome, prices: PerGood, incomes: PerTrader) -> PerTrader:
        return self._regret(None, outcome, prices, incomes)

    def _pieces(self, plan: Traffic, pool: None, trader: int) -> list[tuple[list[int], float]]:
        """Split the trader's flow into paths, widest first. Each lists its edges from source to sink."""
        tails, heads, edges = jax.device_get(self.network.arcs)
        parts, walk, source, sink, rate = jax.device_get(_one_trader(self, plan, jnp.int32(trader)))
        parts, walk, paths = parts.astype(float), walk.astype(float), []
        left = rate * parts[:, 0] * np.linalg.solve(walk[0].T, np.arange(len(walk[0])) == sink)[heads]
        while left[heads == sink].sum() > 1e3 * np.finfo(plan.rates.dtype).eps * rate:
            arcs, node = [], sink
            while node != source and (inflow := np.where(heads == node, left, 0)).max() > 0:
                arcs.append(inflow.argmax())
                node = tails[arcs[-1]]
            width = left[arcs].min()
            left[arcs] -= width
            if node == source:
                paths.append((edges[arcs[::-1]].tolist(), float(width)))
        return sorted(paths, key=lambda path: -path[1])

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        network, origins = self.network, self._trips.origins
        usable = open_arcs(network, origins) & stocked[network.arcs.edges, None]
        connected = self._trips.at_sinks(reachable(network.arcs, usable, marks(origins, network.num_nodes)))
        message = (
            "Trader {trader} has money, but their sink is unreachable over links with capacity. "
            "Add a link, or set their budget to 0."
        )
        return [trader_fault(funded & ~connected, message)]

    def _block(self, units: Units, columns: None) -> Block:
        return FlowBlock(self.network, self._trips, units)


@eqx.filter_jit
def _one_trader(flow: Flow, plan: Traffic, trader: Count) -> tuple[Array, ...]:
    """The tracing of a trader's source's flow without its cycles, and the trader's source, sink and rate."""
    flows = cancel_cycles(flow.network.arcs, plan.flows[:, flow._trips.groups[trader], None], flow.network.num_nodes)
    return *flow._tracing(flows), flow.sources[trader], flow.sinks[trader], plan.rates[trader]
