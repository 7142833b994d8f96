"""Flow markets from edge lists, NetworkX graphs and the SNDlib collection."""

import dataclasses
import difflib
import importlib.resources
import json
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from .._graphs.network import Network
from .._markets import FisherMarket
from .._utilities.flow import Flow
from ._cells import read_grid
from ._columns import END, START, take_columns
from ._numbers import spelled_like, to_names, to_numbers, warn_of_near_twins
from ._options import FileError, FileName, Options

Positions: TypeAlias = dict[Hashable, tuple[float, float]]
Demand: TypeAlias = tuple[Hashable, Hashable, float]


@dataclasses.dataclass(frozen=True)
class NetworkMarket:
    """A flow market as it was read.

    Attributes:
        market: Demands are the budgets, and capacities the supply.
        positions: Each node's map coordinates, where the source has them.
        notes: What was left out, in words.
    """

    market: FisherMarket
    positions: Positions | None = None
    notes: tuple[str, ...] = ()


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
    notes = [f"Left out: {what} ({count:,})." for what, count in left_out.items()]
    if closed := int(np.sum(np.asarray(capacities) == 0)):
        notes.append(f"Closed: links with no capacity ({closed:,}). They are priced so that nobody asks for them.")
    sources, sinks, budgets = zip(*kept, strict=True)
    return NetworkMarket(
        FisherMarket(Flow(network, sources, sinks), list(budgets), list(capacities)), positions, tuple(notes)
    )


def _rows(
    path: FileName, options: Options, amounts: tuple[str, ...]
) -> tuple[Any, list[Hashable], list[Hashable], np.ndarray]:
    body = take_columns(read_grid(path, options), options, (START, END, amounts))
    starts, ends = (to_names(body.part(columns=[k]), "node") for k in (0, 1))
    given = body.cells.shape[1] == 3
    return (
        body,
        starts,
        ends,
        to_numbers(body.part(columns=[2]), options, amounts[0])[:, 0] if given else np.ones(len(starts)),
    )


def read_edges(
    edges: FileName, demands: FileName, *, directed: bool = True, options: Options | None = None
) -> NetworkMarket:
    """Read a table of (from, to, capacity) rows and one of (source, sink, budget) rows. A missing third column is 1."""
    options = options or Options()
    table, tails, heads, capacities = _rows(edges, options, ("capacity", "cap", "bandwidth", "supply"))
    network = Network.from_edges(zip(tails, heads, strict=True), directed)
    warn_of_near_twins(table, network.node_names, "node")
    body, *ends, budgets = _rows(
        demands, options.text_only(), ("budget", "demand", "trip", "volume", "flow", "amount", "value", "weight")
    )
    sources, sinks = (spelled_like(names, network.node_names) for names in ends)
    known = set(network.node_names)
    for row, (source, sink) in enumerate(zip(sources, sinks, strict=True)):
        for column, node in enumerate((source, sink)):
            if node not in known:
                raise body.error(row, column, f"node {node!r} is on no edge of {edges}. Check its name.")
        if source == sink and budgets[row] > 0:
            raise body.error(row, 1, f"node {source!r} is both the source and the sink. Remove the row.")
    return assemble(network, capacities, zip(sources, sinks, budgets.tolist(), strict=True))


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
        Network.from_edges(edges, graph.is_directed(), nodes=graph.nodes),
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
    return assemble(Network.from_edges(edges, False, nodes=label.values()), np.ones(len(edges)), demands, positions)
