"""Multi-commodity flow utilities."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._model.abilities import afford
from ..._model.block import Block, Units
from ..._model.inputs import Fault, Labels, trader_fault
from ..._model.pool import GrowsPool
from ..._model.storage import Outcome
from ..._numerics.graphs.cycles import cancel_cycles
from ..._numerics.graphs.path_sets import PathSets, Room
from ..._numerics.graphs.paths import Forest, marks, path_costs, reachable, route, shortest_paths
from ..._numerics.graphs.tracing import Tracing
from ..._numerics.types import Count, GoodMask, PerGood, PerTrader, TraderMask
from ..registry import family
from .block import FlowBlock
from .network import Network, numbered, open_arcs
from .networked import Networked, as_network
from .path_block import PathBlock
from .pool import Paths
from .storage import Traffic, TrafficStorage, Trips

_LEAST_WORK_FOR_PATHS = 8_000_000  # Products in a step by source. With fewer, solving by source is faster.


@family("flow", from_table=False)
class Flow(Networked, GrowsPool):
    """Utilities of traders who each send flow from a source to a sink in a network, along any paths.

    A trader's bundle is a capacity on each edge. Its utility is the largest flow from the trader's source to their sink
    within those capacities.

    Args:
        network: The network whose edges are the goods.
        sources: Each trader's source node, by name or number, of shape (traders,).
        sinks: Each trader's sink node, by name or number, of shape (traders,).

    Raises:
        ValueError: If `network` is not a `Network`, a node is unknown, the two lists are empty or differ in length, or
            a trader's source is also their sink.

    Examples:
        >>> line = jm.Network([0, 1], [1, 2])
        >>> eq = jm.solve(jm.FisherMarket(jm.Flow(line, sources=[0, 0, 1], sinks=[2, 1, 2])))
        >>> [round(rate, 2) for rate in eq.rates.tolist()]
        [0.33, 0.67, 0.67]
    """

    network: Network
    _trips: Trips
    _hops: tuple[int, int] = eqx.field(static=True)  # About the mean and the most of the trips' fewest arcs; or 0.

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
        self._hops = _fewest_hops(network, sources, sinks) if _suits_paths(network, sources) else (0, 0)
        self._labels = Labels(
            numbered(f"{names[a]}->{names[b]}" for a, b in zip(sources, sinks, strict=True)), network.edge_names
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The number of traders and the number of edges."""
        return self._trips.sinks.shape[-1], self.network.num_edges

    @property
    def sources(self) -> Array:
        """The number of each trader's source node, of shape (traders,)."""
        return self._trips.origins[self._trips.groups]

    @property
    def sinks(self) -> Array:
        """The number of each trader's sink node, of shape (traders,)."""
        return self._trips.sinks

    @property
    def _storage(self) -> TrafficStorage:
        return TrafficStorage(self.network, self._trips)

    def _forest(self, origins: Array, prices: PerGood) -> Forest:
        network = self.network
        costs = prices[network.arcs.edges, None]
        return shortest_paths(network.arcs, costs, marks(origins, network.num_nodes), network.through)

    def _costs(self, forest: Forest, prices: PerGood) -> PerTrader:
        return self._trips.at_sinks(path_costs(self.network.arcs, forest, prices[self.network.arcs.edges, None]))

    def _unit_cost(self, prices: PerGood) -> PerTrader:
        return self._costs(self._forest(self._trips.origins, prices), prices)

    def _cheapest(self, trader: Count, prices: PerGood) -> PerGood:
        sink = marks(self.sinks[trader][None], self.network.num_nodes).astype(prices.dtype)
        forest = self._forest(self.sources[trader][None], prices)
        return self.network._fold(route(self.network.arcs, forest.entry, sink)[:, 0])

    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Traffic:
        forest = self._forest(self._trips.origins, prices)
        rates = afford(incomes, self._costs(forest, prices))
        deliveries = self._trips.deliveries(rates, self.network.num_nodes)
        return Traffic(route(self.network.arcs, forest.entry, deliveries), rates)

    def _optimal_outcome(self, plan: Traffic, prices: PerGood, incomes: PerTrader) -> Outcome:
        return Outcome(self._storage.total(plan), incomes, plan.rates)

    def _routes(self, plan: Traffic, trader: int) -> list[tuple[list[int], float]]:
        """Split the trader's flow into paths, widest first. Each lists its edges from source to sink."""
        tails, heads, edges = jax.device_get(self.network.arcs)
        left, source, sink, rate = jax.device_get(_one_trader(self, plan, jnp.int32(trader)))
        left, paths = left[:, 0].astype(float), []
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

    def _block(self, units: Units) -> Block:
        return FlowBlock(self.network, self._trips, units)

    def _pooled_block(self, options: PathSets, units: Units) -> Block:
        return PathBlock(self.network, self._trips, options, units)

    def _empty_pool(self, room: Room) -> Paths:
        return Paths(PathSets.empty(*self.shape, self.network.arcs, room), room)

    def _pool_room(self, factor: float) -> Room | None:
        """Size the pool of paths, if that is the way to solve the market.

        The room is about three times what the benchmarks' networks use. Priced paths are longer than direct ones.
        """
        (traders, edges), (mean, most) = self.shape, self._hops
        if not (most and factor):
            return None
        arcs = edges if self.network.directed else 2 * edges
        degree = arcs / self.network.num_nodes  # With more ways on from each node, traders split among more paths.
        slots = max(16, 2 * degree, 12 * edges // traders)
        piece = 4 if mean < 8 else 8
        paths = min(slots, max(6, degree, mean / 2) + 8 * arcs / traders)  # For the average trader.
        hops = min(math.ceil(factor * (3 * most + 8)), self.network.num_nodes)
        return Room(
            math.ceil(factor * slots), hops, math.ceil(factor * traders * paths * (1.5 * mean / piece + 0.5)), piece
        )


def _suits_paths(network: Network, sources: np.ndarray) -> bool:
    """Paths suit many traders, since each then needs few; and any market that would take a gigabyte by source."""
    nodes, edges, origins = network.num_nodes, network.num_edges, np.unique(sources).size
    many = sources.size >= max(200, edges // 2) and origins * nodes * edges**2 >= _LEAST_WORK_FOR_PATHS
    return many or origins * nodes * (5 * nodes + 3 * edges) > 2**27


def _fewest_hops(network: Network, sources: np.ndarray, sinks: np.ndarray) -> tuple[int, int]:
    from scipy.sparse import csgraph, csr_array  # Here, since it is slow to load.

    tails, heads = np.asarray(network.tails), np.asarray(network.heads)
    origins, groups = np.unique(sources, return_inverse=True)
    graph = csr_array((np.ones(tails.size), (tails, heads)), (network.num_nodes,) * 2)
    hops = csgraph.shortest_path(graph, "D", network.directed, unweighted=True, indices=origins)[groups, sinks]
    hops = np.where(hops < np.inf, hops, 1)
    return math.ceil(hops.mean()), int(hops.max())


@eqx.filter_jit
def _one_trader(flow: Flow, plan: Traffic, trader: Count) -> tuple[Array, ...]:
    """A trader's part of their source's flow without its cycles, and the trader's source, sink and rate."""
    arcs, nodes, rate = flow.network.arcs, flow.network.num_nodes, plan.rates[trader]
    tracing = Tracing.of(arcs, cancel_cycles(arcs, plan.flows[:, flow._trips.groups[trader], None], nodes), nodes)
    own = tracing.carrying(jnp.where(marks(flow.sinks[trader][None], nodes), rate, 0))
    return own, flow.sources[trader], flow.sinks[trader], rate
