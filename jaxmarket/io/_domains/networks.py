"""Flow markets from edge lists, NetworkX graphs and the SNDlib collection."""

import dataclasses
import difflib
import importlib.resources
import json
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from ..._families.flow.network import Network
from ..._families.flow.utility import Flow
from ..._markets import FisherMarket
from .._inference.names import spelled_like, warn_of_near_twins
from .._options import FileError, FileName, Options, refuse_unused
from .._reading import Reading
from .links import read_links

Positions: TypeAlias = dict[Hashable, tuple[float, float]]
Demand: TypeAlias = tuple[Hashable, Hashable, float]
LEFT_OUT = "Left out: "


@dataclasses.dataclass(frozen=True)
class NetworkMarket:
    """A flow market from one of the network readers, with its map and an account of how it was read.

    Attributes:
        market: A `FisherMarket` of `Flow` traders, of shape (demands, edges). The demands are its budgets, and the
            capacities are its supply.
        positions: Each node's map coordinates by its name, or None if the source has none.
        notes: What was left out, in words.
        readings: A `Reading` for each file.

    Examples:
        >>> import networkx as nx
        >>> read = jm.io.from_networkx(nx.path_graph(3), {(0, 2): 5, (1, 2): 0})
        >>> read.market.shape, read.notes
        ((1, 2), ('Left out: pairs with no demand (1).',))
    """

    market: FisherMarket
    positions: Positions | None = None
    notes: tuple[str, ...] = ()
    readings: tuple[Reading, ...] = ()


def assemble(
    network: Network, capacities: Any, demands: Iterable[Demand], positions: Positions | None = None
) -> NetworkMarket:
    """The market, without the demands that ask for nothing."""
    kept, left_out = [], Counter()
    for source, sink, amount in demands:
        if amount == 0:
            left_out["pairs with no demand"] += 1
        elif source == sink:
            left_out["trips from a node to itself"] += 1
        else:
            kept.append((source, sink, amount))
    if not kept:
        raise FileError("There is no demand between two different nodes. Add a (source, sink, budget) row.")
    notes = [f"{LEFT_OUT}{what} ({count:,})." for what, count in left_out.items()]
    if closed := int(np.sum(np.asarray(capacities) == 0)):
        notes.append(f"Closed: links with no capacity ({closed:,}). They are priced so that nobody asks for them.")
    sources, sinks, budgets = zip(*kept, strict=True)
    return NetworkMarket(
        FisherMarket(Flow(network, sources, sinks), list(budgets), list(capacities)), positions, tuple(notes)
    )


def _left_out(read: NetworkMarket) -> tuple[str, ...]:
    return tuple(note[len(LEFT_OUT) : -1] for note in read.notes if note.startswith(LEFT_OUT))


def with_reading(read: NetworkMarket, file: FileName, layout: str, names: str, *used: str) -> NetworkMarket:
    """With the account of a format that holds a whole market."""
    counts = {"buyers": read.market.shape[0], "goods": read.market.shape[1]}
    return dataclasses.replace(read, readings=(Reading(str(file), layout, counts, names, used, _left_out(read)),))


def read_edges(
    edges: FileName, demands: FileName, *, directed: bool = True, options: Options | None = None
) -> NetworkMarket:
    r"""Read a flow market from a table of edges and a table of demands.

    In a GMNS table of links, each capacity is multiplied by its lanes. Demands from a node to itself are left out, and
    counted in the result's notes.

    Args:
        edges: A file of (from, to, capacity) rows. Without the third column, every capacity is 1.
        demands: A file of (source, sink, budget) rows. Without the third column, every budget is 1.
        directed: Whether each edge carries flow one way only.
        options: How to read the edges. The decimal mark, the encoding and `budget_column` apply to the demands.

    Returns:
        A `NetworkMarket`.

    Raises:
        FileError: A cell is bad, a demand's node is on no edge, no demand joins two nodes, one-way and two-way edges
            are mixed, or an option does not apply.

    Examples:
        >>> import tempfile
        >>> from pathlib import Path
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     edges, demands = Path(folder, "edges.csv"), Path(folder, "demands.csv")
        ...     _ = edges.write_text("from,to,capacity\nA,B,4\nB,C,2\n")
        ...     _ = demands.write_text("source,sink,budget\nA,C,10\n")
        ...     market = jm.io.read_edges(edges, demands).market
        >>> market.budgets.tolist(), market.supply.tolist()
        ([10.0], [4.0, 2.0])
    """
    options = options or Options()
    for_tables = ("buyer_column", "good_column", "value_column", "supply_row", "columns", "ranks")
    refuse_unused(edges, options, for_tables, "an edge list")
    links = read_links(edges, options, "capacity")
    if directed and links.two_way:
        raise links.two_way.error(
            f"{links.two_way.title} marks some edges as two-way, and a network cannot mix the two kinds. "
            f"Set --undirected for all to be so, or --drop {links.two_way.flag} for none."
        )
    network = Network.from_edges(zip(links.starts, links.stops, strict=True), directed)
    warn_of_near_twins(links.ends, network.node_names, "node")
    trips = read_links(demands, dataclasses.replace(options.text_only(), budget_column=options.budget_column), "budget")
    body, budgets = trips.ends, trips.amounts
    sources, sinks = (spelled_like(names, network.node_names) for names in (trips.starts, trips.stops))
    known = set(network.node_names)
    for row, (source, sink) in enumerate(zip(sources, sinks, strict=True)):
        for column, node in enumerate((source, sink)):
            if node not in known:
                raise body.error(row, column, f"node {node!r} is on no edge of {edges}. Check its name.")
    read = assemble(network, links.amounts, zip(sources, sinks, budgets.tolist(), strict=True))
    way = "directed" if directed else "undirected"
    readings = (
        dataclasses.replace(links.reading, used=(*links.reading.used, way)),
        dataclasses.replace(
            trips.reading, counts={"buyers": read.market.shape[0]}, left_out=trips.reading.left_out + _left_out(read)
        ),
    )
    return dataclasses.replace(read, readings=readings)


def from_networkx(
    graph: Any, demands: Mapping[tuple[Hashable, Hashable], float] | Iterable[Demand], *, capacity: str = "capacity"
) -> NetworkMarket:
    """Make a flow market from any NetworkX graph, which may be directed and may have parallel edges.

    Args:
        graph: The graph. Its nodes keep their names, and their `pos` attribute places them on a map.
        demands: A mapping from (source, sink) to a budget, or (source, sink, budget) triples.
        capacity: The edge attribute that holds capacities. If no edge has it, all are 1.

    Returns:
        A `NetworkMarket`.

    Raises:
        ValueError: Only some edges have a capacity, a demand names an unknown node, or no demand joins two nodes.

    Examples:
        >>> import networkx as nx
        >>> market = jm.io.from_networkx(nx.path_graph(3), {(0, 2): 5}).market
        >>> market.budgets.tolist(), market.supply.tolist()
        ([5.0], [1.0, 1.0])
    """
    edges = list(graph.edges(data=capacity))
    if (missing := [edge for edge in edges if edge[2] is None]) and len(missing) < len(edges):
        raise ValueError(f"Edge {missing[0][:2]} has no {capacity!r}, though others do. Give it one.")
    triples = [(*pair, amount) for pair, amount in demands.items()] if isinstance(demands, Mapping) else list(demands)  # pyright: ignore
    positions = dict(graph.nodes(data="pos"))
    return assemble(
        Network.from_edges((edge[:2] for edge in edges), graph.is_directed(), nodes=graph.nodes),
        [1.0 if amount is None else amount for _, _, amount in edges],
        triples,  # pyright: ignore[reportArgumentType]
        positions if all(place is not None for place in positions.values()) else None,
    )


def sndlib_names() -> list[str]:
    folder = importlib.resources.files("topohub") / "data" / "sndlib"
    return sorted(entry.name.removesuffix(".json") for entry in folder.iterdir() if entry.name.endswith(".json"))


def read_sndlib(name: str) -> NetworkMarket:
    """Read one of the SNDlib backbone networks that the package `topohub` holds, as a flow market.

    The network is undirected, each capacity is 1, and the budgets are the measured demands.

    Args:
        name: The network's name, such as "abilene".

    Returns:
        A `NetworkMarket`, with the nodes' map coordinates.

    Raises:
        FileError: There is no network of that name. The message lists those that there are.

    Examples:
        >>> jm.io.read_sndlib("abilene").market.shape
        (132, 15)
    """
    if name not in (names := sndlib_names()):
        near = difflib.get_close_matches(name, names, 1)
        raise FileError(
            f"SNDlib has no network {name!r}. "
            f"{f'Did you mean {near[0]!r}? ' if near else ''}Choose from {', '.join(names)}."
        )
    data = json.loads((importlib.resources.files("topohub") / "data" / "sndlib" / f"{name}.json").read_text("utf-8"))
    label = {str(node["id"]): node["name"] for node in data["nodes"]}
    edges = [(label[str(edge["source"])], label[str(edge["target"])]) for edge in data["edges"]]
    demands = [(label[a], label[b], amount) for a, row in data["graph"]["demands"].items() for b, amount in row.items()]
    positions = {node["name"]: tuple(node["pos"]) for node in data["nodes"]}
    read = assemble(Network.from_edges(edges, False, nodes=label.values()), np.ones(len(edges)), demands, positions)
    return with_reading(read, f"sndlib:{name}", "SNDlib network", "nodes named by SNDlib", "each capacity is 1")
