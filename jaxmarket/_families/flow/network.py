"""A network whose edges are a market's goods."""

import warnings
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..._model.inputs import Labels, Names, unique_names
from ..._numerics.graphs.arcs import Arcs

_EDGES_PER_STAIR = 32


class Network(eqx.Module):
    """A graph whose edges are the goods of a market.

    The goods are in the order of the edges, and the market's supply is their capacity. Parallel edges are allowed. Both
    directions of an undirected edge share its capacity.

    Args:
        tails: The number of the node at which each edge starts, of shape (edges,).
        heads: The number of the node at which each edge ends, of shape (edges,).
        directed: Whether edges are one-way.
        names: A name for each node. Sources, sinks and terminals are then given by name.
        num_nodes: The number of nodes, for a network without `names`. By default it is the highest node's number plus
            one.
        no_through: The numbers of the nodes at which traffic may start or end, but through which it may not pass.

    Raises:
        ValueError: If `tails` and `heads` are not lists of integers of the same positive length, a node's number is out
            of range, or a name is repeated.

    Examples:
        >>> jm.Network([0, 0], [1, 1], names=["a", "b"]).edge_names
        ('a->b', 'a->b #2')
    """

    tails: Int[Array, " edges"]
    heads: Int[Array, " edges"]
    through: Bool[Array, " nodes"]
    directed: bool = eqx.field(static=True)
    num_nodes: int = eqx.field(static=True)
    _staircase: tuple[tuple[int, int], ...] = eqx.field(static=True)  # (k, how many edges have an end below node k).
    _labels: Labels  # The nodes' names stand in for the traders'.

    def __init__(
        self,
        tails: Any,
        heads: Any,
        directed: bool = True,
        *,
        names: Sequence[Hashable] | None = None,
        num_nodes: int | None = None,
        no_through: Iterable[int] = (),
    ):
        tails, heads, closed = np.asarray(tails), np.asarray(heads), np.asarray(list(no_through), int)
        whole = {tails.dtype.kind, heads.dtype.kind} <= {"i", "u"}
        if not (whole and tails.ndim == 1 and tails.size and tails.shape == heads.shape):
            raise ValueError(
                "tails and heads must be two lists of node numbers, of the same length and not empty. "
                "For named nodes, use `Network.from_edges`."
            )
        ends = np.concatenate([tails, heads, closed]).astype(int)
        if names is not None and num_nodes not in (None, len(names)):
            raise ValueError(f"num_nodes is {num_nodes}, but there are {len(names)} names. Leave `num_nodes` out.")
        self.num_nodes = len(names) if names is not None else int(ends.max()) + 1 if num_nodes is None else num_nodes
        if (unknown := ends[(ends < 0) | (ends >= self.num_nodes)]).size:
            raise ValueError(f"Node {unknown[0]} is unknown. Number the nodes from 0 to {self.num_nodes - 1}.")
        nodes = unique_names(range(self.num_nodes) if names is None else names, "node")
        self.tails, self.heads = jnp.asarray(tails, jnp.int32), jnp.asarray(heads, jnp.int32)
        self.directed = bool(directed)
        self.through = jnp.asarray(~np.isin(np.arange(self.num_nodes), closed))
        cuts = np.linspace(0, self.num_nodes, min(max(tails.size // _EDGES_PER_STAIR, 1), 6) + 1).astype(int)[1:]
        self._staircase = tuple((int(cut), int(np.sum(np.minimum(tails, heads) < cut))) for cut in np.unique(cuts))
        link = "->" if directed else "--"
        self._labels = Labels(nodes, numbered(f"{nodes[a]}{link}{nodes[b]}" for a, b in zip(tails, heads, strict=True)))

    @staticmethod
    def from_edges(
        edges: Iterable[Sequence[Hashable]],
        directed: bool = True,
        *,
        nodes: Iterable[Hashable] = (),
        no_through: Iterable[Hashable] = (),
    ) -> "Network":
        """Build a network from pairs of node names.

        Args:
            edges: A (tail, head) pair for each edge. Any further items of an edge are ignored with a warning, since
                capacities are the market's `supply`.
            directed: Whether edges are one-way.
            nodes: Names that fix the order of the nodes, and may add isolated ones. Other nodes follow in the order in
                which the edges mention them.
            no_through: The names of the nodes at which traffic may start or end, but through which it may not pass.

        Returns:
            The network, with named nodes.

        Raises:
            ValueError: If `edges` is a DataFrame or is empty, or `no_through` names an unknown node.

        Examples:
            >>> jm.Network.from_edges([("a", "b"), ("b", "c")]).node_names
            ('a', 'b', 'c')
        """
        if hasattr(edges, "columns"):
            raise ValueError("edges is a table. Give its pairs, as in `zip(table['from'], table['to'])`.")
        edges = list(edges)
        if any(len(edge) > 2 for edge in edges):
            message = "Only the first two items of an edge are read. Pass capacities as the market's `supply`."
            warnings.warn(message, stacklevel=2)
        pairs, closed = [(edge[0], edge[1]) for edge in edges], list(no_through)
        number = {name: k for k, name in enumerate(dict.fromkeys([*nodes, *(end for pair in pairs for end in pair)]))}
        if unknown := [name for name in closed if name not in number]:
            raise ValueError(f"Node {unknown[0]!r} of no_through is not in the network. Check its spelling.")
        tails, heads = ([number[pair[end]] for pair in pairs] for end in (0, 1))
        return Network(tails, heads, directed, names=list(number), no_through=[number[name] for name in closed])

    @property
    def num_edges(self) -> int:
        """The number of edges, which is the market's number of goods."""
        return self.tails.shape[-1]

    @property
    def node_names(self) -> Names:
        """The nodes' names, or their numbers if they have none."""
        return self._labels.traders or ()

    @property
    def edge_names(self) -> Names:
        """The edges' names, such as "a->b", or "a--b" if undirected. Parallel edges are marked "#2" and so on."""
        return self._labels.goods or ()

    @property
    def arcs(self) -> Arcs:
        """The tail, the head and the edge's number of every arc, an arc being one direction of an edge.

        In an undirected network, all the forward arcs come first and all the backward arcs follow.
        """
        edges = jnp.arange(self.num_edges, dtype=jnp.int32)
        if self.directed:
            return Arcs(self.tails, self.heads, edges)
        tails, heads = jnp.concatenate([self.tails, self.heads]), jnp.concatenate([self.heads, self.tails])
        return Arcs(tails, heads, jnp.tile(edges, 2))

    def _fold(self, per_arc: Array, backward: int = 1) -> Array:
        """Add up each edge's arcs, along the leading axis."""
        return per_arc if self.directed else per_arc[: self.num_edges] + backward * per_arc[self.num_edges :]

    def _numbers(self, nodes: Any, what: str) -> np.ndarray:
        """The numbers of nodes given by name, or by number where no name is one."""
        number: dict[Any, int] = {name: k for k, name in enumerate(self.node_names)}
        if not any(isinstance(name, int) for name in number):
            number |= {k: k for k in range(self.num_nodes)}
        try:
            listed = nodes.tolist() if hasattr(nodes, "tolist") else nodes
            return np.array([number[node] for node in listed], np.int32)
        except KeyError as error:
            raise ValueError(
                f"Node {error.args[0]!r}, in {what}, is not in the network. Check its name, or add an edge to it."
            ) from None
        except TypeError:
            raise ValueError(f"{what} is not a list of nodes. Give one, fixed outside `jit`.") from None


def numbered(names: Iterable[str]) -> Names:
    """The names, with "#2" and so on after repeats."""
    seen: Counter[str] = Counter()

    def mark(name: str) -> str:
        seen[name] += 1
        return name if seen[name] == 1 else f"{name} #{seen[name]}"

    return tuple(map(mark, names))


def open_arcs(network: Network, sources: Int[Array, " sources"]) -> Bool[Array, "arcs sources"]:
    """The arcs that traffic from each source may use."""
    tails, heads, _ = (part[:, None] for part in network.arcs)
    return (network.through[tails] | (tails == sources[None])) & (heads != sources[None]) & (heads != tails)
