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
    """A flow market as it was read.

    Attributes:
        market: Demands are the budgets, and capacities the supply.
        positions: Each node's map coordinates, where the source has them.
        notes: What was left out, in words.
        readings: How each file was read.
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
    """Read a table of (from, to, capacity) rows and one of (source, sink, budget) rows. A missing third column is 1.

    In a GMNS table of links, each capacity is multiplied by its lanes. Demands from a node to itself are left out, and
    counted in the result's notes.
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
    """A flow market on any NetworkX graph, directed or not, with parallel edges or not.

    Args:
        graph: Nodes keep their names, and their `pos` attribute places them on a map.
        demands: Budgets by (source, sink), or (source, sink, budget) triples.
        capacity: The edge attribute that holds capacities. If no edge has it, all are 1.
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
    """One of the SNDlib backbones in the package `topohub`: undirected, with unit capacities and measured demands."""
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
