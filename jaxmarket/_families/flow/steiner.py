"""Steiner-tree utilities."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._model.abilities import Oracle, afford
from ..._model.block import Block, Units
from ..._model.inputs import Fault, Labels, trader_fault, whole_number
from ..._model.market import MarketModel
from ..._model.pool import Pool, Pooled
from ..._model.storage import Storage, used_recipes
from ..._numerics.graphs import trees
from ..._numerics.graphs.paths import Forest, marks, reachable
from ..._numerics.types import Allocation, Count, GoodMask, PerGood, PerTrader, TraderMask
from ..recipes.block import ActivityBlock
from ..recipes.pool import Columns
from ..recipes.storage import Built, BuiltStorage
from ..registry import family
from .network import Network
from .networked import Networked, as_network

_EXACT, _SPANNING, _APPROXIMATE = range(3)
_SIDE_BY_SIDE = 16  # Traders. With the most terminals, each takes about 2 MB a node.


@family("steiner-tree", from_table=False)
class SteinerTree(Networked, Oracle, Pooled):
    """Utilities of traders who each want to connect a set of nodes, their terminals, in a network.

    A trader's bundle is a capacity on each edge. Its utility is the largest fractional packing, within those
    capacities, of trees that join the trader's terminals. In a directed network the trees are arborescences, whose arcs
    point away from the trader's root.

    Demand comes from an *oracle*, which searches for the cheapest tree. It is exact for up to 12 terminals, the root
    included, and when every node is a terminal. Otherwise, for $k$ terminals, it is within a factor $2 (1 - 1 / k)$ of
    the cheapest, or $k - 1$ in a directed network. The certificate reports that factor as `oracle_factor`.

    Args:
        network: The network whose edges are the goods. All its nodes must allow through traffic.
        terminals: A list of nodes for each trader.
        roots: Each trader's root node, which is required in a directed network.
        pool: How many trees the default solver keeps for each trader. The default grows with the edges per trader.

    Raises:
        ValueError: If `network` is not a `Network` or has `no_through` nodes, a node is unknown, a trader's root is
            missing, or a trader has fewer than two distinct terminals.

    Examples:
        >>> triangle = jm.Network([0, 1, 2], [1, 2, 0], directed=False)
        >>> round(float(jm.SteinerTree(triangle, [[0, 1, 2]]).value([[1, 1, 1]])[0]), 2)
        1.5
    """

    network: Network
    _roots: Int[Array, " traders"]
    _terminals: Int[Array, "traders terminals"]
    _sizes: tuple[int, ...] = eqx.field(static=True)
    _pool_size: int = eqx.field(static=True)

    def __init__(self, network: Network, terminals: Sequence[Any], roots: Any = None, *, pool: int | None = None):
        self.network, self._labels = as_network(network), Labels(goods=as_network(network).edge_names)
        groups = [network._numbers(nodes, f"the terminals of trader {k}").tolist() for k, nodes in enumerate(terminals)]
        if not network.through.all():
            raise ValueError(
                "SteinerTree needs every node to allow through traffic. Build the network without `no_through`."
            )
        if roots is None and network.directed:
            raise ValueError("Trees in a directed network need roots. Pass `roots`, or make the network undirected.")
        firsts = (
            [nodes[:1] for nodes in groups] if roots is None else network._numbers(roots, "roots")[:, None].tolist()
        )
        if len(firsts) != len(groups) or not groups:
            raise ValueError(
                f"There are {len(groups)} lists of terminals and {len(firsts)} roots. "
                "Give one of each for every trader."
            )
        groups = [list(dict.fromkeys(root + nodes)) for root, nodes in zip(firsts, groups, strict=True)]
        self._sizes = tuple(map(len, groups))
        if min(self._sizes) < 2:
            raise ValueError(
                f"Trader {np.argmin(self._sizes)} has fewer than two distinct terminals. Add one, or remove the trader."
            )
        padded = jnp.array([nodes + nodes[:1] * (max(self._sizes) - len(nodes)) for nodes in groups], jnp.int32)
        self._roots, self._terminals = padded[:, 0], padded[:, 1:]
        if pool:
            whole_number(pool, "pool", 1)
        self._pool_size = pool or min(2 * network.num_edges + 2, 4 * network.num_edges // len(groups) + 16)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of traders and the number of edges."""
        return len(self._sizes), self.network.num_edges

    @property
    def _storage(self) -> Storage:
        return BuiltStorage(self._value)

    def _method(self, size: int) -> int:
        if size == self.network.num_nodes:
            return _SPANNING
        return _EXACT if size <= trees.EXACT_TERMINALS else _APPROXIMATE

    @property
    def _oracle_factor(self) -> float:
        sizes = [size for size in self._sizes if self._method(size) == _APPROXIMATE]
        return max((size - 1.0 if self.network.directed else 2 - 2 / size for size in sizes), default=1.0)

    @property
    def _most_exact(self) -> int:
        """The most terminals, the root left out, of any trader whose tree is found by dynamic programming."""
        return max((size for size in self._sizes if self._method(size) == _EXACT), default=1) - 1

    @property
    def _oracle_workspace(self) -> int:
        nodes, arcs = self.network.num_nodes, self.network.arcs.edges.shape[-1]
        each = trees.dreyfus_wagner_workspace(self._most_exact, nodes) + 4 * max(self._sizes) * arcs
        return 4 * nodes * arcs + min(self.shape[0], _SIDE_BY_SIDE) * each

    def _tree(self, trader: Count, prices: PerGood, pairs: Forest) -> PerGood:
        arcs, nodes = self.network.arcs, self.network.num_nodes
        costs, root, terminals = prices[arcs.edges], self._roots[trader], self._terminals[trader]
        methods = [self._method(size) for size in self._sizes]
        oracles = {
            _EXACT: lambda: trees.dreyfus_wagner(arcs, pairs, root, terminals[: self._most_exact]),
            _SPANNING: lambda: trees.spanning_arborescence(arcs, costs, root, nodes),
            _APPROXIMATE: lambda: trees.nearest_first(arcs, pairs, root, terminals),
        }
        needed, branch = np.unique(methods, return_inverse=True)
        union = jax.lax.switch(jnp.asarray(branch)[trader], [oracles[method] for method in needed])
        return self.network._fold(trees.prune(arcs, union, costs, root, terminals, nodes).astype(prices.dtype))

    def _pairs(self, prices: PerGood) -> Forest:
        return trees.all_pairs(self.network.arcs, prices[self.network.arcs.edges], self.network.num_nodes)

    def _cheapest(self, trader: Count, prices: PerGood) -> PerGood:
        return self._tree(trader, prices, self._pairs(prices))

    def _cheapest_recipes(self, prices: PerGood) -> tuple[Allocation, PerTrader]:
        """Each trader's cheapest tree, and its cost."""
        fixed = jax.lax.stop_gradient(prices)
        pairs = self._pairs(fixed)

        def trees_by(group: int | None) -> Allocation:
            traders = jnp.arange(self.shape[0], dtype=jnp.int32)
            return jax.lax.map(lambda trader: self._tree(trader, fixed, pairs), traders, batch_size=group)

        # In a group every trader runs every oracle, which a CPU pays for. A GPU pays for each turn of a loop.
        group = min(self.shape[0], _SIDE_BY_SIDE)
        edges = jax.lax.platform_dependent(cpu=lambda: trees_by(None), default=lambda: trees_by(group))
        return edges, jnp.where(edges.max(axis=1) > 0, jnp.where(edges > 0, prices, 0).sum(axis=1), jnp.inf)

    def _unit_cost(self, prices: PerGood) -> PerTrader:
        return self._cheapest_recipes(prices)[1]

    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Built:
        edges, costs = self._cheapest_recipes(prices)
        rates = afford(incomes, costs)
        return Built(edges * rates[:, None], rates)

    def _routes(self, plan: Built, trader: int) -> list[tuple[list[int], float]]:
        packing = eqx.filter_jit(SteinerTree._pack)(self, jnp.asarray(trader), plan.goods[trader])
        return used_recipes(np.asarray(packing.columns), np.asarray(packing.levels))

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        arcs = self.network.arcs
        reached = reachable(arcs, stocked[arcs.edges, None], marks(self._roots, self.network.num_nodes))
        cut_off = ~jnp.take_along_axis(reached.T, self._terminals, axis=1)
        message = (
            "Trader {trader} has money, but terminal number {value} is unreachable over links with capacity. "
            "Add a link, or set their budget to 0."
        )
        first_cut_off = self._terminals[jnp.arange(len(funded)), cut_off.argmax(axis=1)]
        return [trader_fault(funded & cut_off.any(axis=1), message, first_cut_off)]

    def _block(self, units: Units) -> Block:
        """With an empty pool, which the solver fills."""
        return ActivityBlock(jnp.zeros((self.shape[0], self._pool_size, self.shape[1]), units.goods.dtype), units)

    def _pooled_block(self, options: Any, units: Units) -> Block:
        return ActivityBlock(options, units)

    def _first_pool(self, market: MarketModel) -> Pool:
        return Columns.first(market)
