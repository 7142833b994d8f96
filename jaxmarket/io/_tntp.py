"""The TNTP format of the Transportation Networks for Research collection."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from .._graphs.network import Network
from ._cells import Grid
from ._networks import Demand, NetworkMarket, Positions, assemble
from ._numbers import is_text, to_numbers
from ._options import FileError, FileName, Options
from ._text import read_text

_MAX_NODES = 10_000_000


def _sections(path: Path, options: Options) -> tuple[dict[str, str], list[tuple[int, str]]]:
    """The <KEY> value lines, and the numbered lines of data."""
    metadata, lines = {}, []
    for number, line in enumerate(read_text(path, options.encoding).split("\n"), 1):
        if tag := re.match(r"\s*<([^>]*)>(.*)", line):
            metadata[" ".join(tag[1].upper().split())] = tag[2].strip()
            lines = [] if "END OF METADATA" in tag[1].upper() else lines
        elif (data := line.partition("~")[0].strip()).strip("; \t"):
            lines.append((number, data))
    return metadata, lines


def _count(path: Path, metadata: dict[str, str], key: str) -> int | None:
    if key not in metadata:
        return None
    if not (count := re.fullmatch(r"(\d{1,9})[\s;]*", metadata[key])):
        raise FileError(f"{path}: <{key}> is {metadata[key]!r}. Give a whole number.")
    return int(count[1])


def _numbers(
    path: Path, rows: Sequence[tuple[int, Sequence[str]]], options: Options, what: str, nodes: int
) -> np.ndarray:
    """Rows of (node, node, amount)."""
    if not rows:
        raise FileError(f"{path} holds no data. Check that it is the right TNTP file.")
    if short := next((number for number, cells in rows if len(cells) < 3), None):
        raise FileError(f"{path}, row {short}: too few columns. Give two nodes and a {what}.")
    cells = np.array([list(cells[:3]) for _, cells in rows], np.dtypes.StringDType())
    grid = Grid(path, cells, np.array([number for number, _ in rows]), np.arange(1, 4), "\t")
    ends = to_numbers(grid.part(columns=slice(2)), options, "node")
    if (bad := np.argwhere((ends % 1 != 0) | (ends < 1) | (ends > nodes))).size:
        raise grid.error(
            bad[0, 0], bad[0, 1], f"node {cells[tuple(bad[0])]} is unknown. Nodes are numbered from 1 to {nodes:,}."
        )
    return np.column_stack([ends, to_numbers(grid.part(columns=[2]), options, what)])


def _trips(path: Path, lines: list[tuple[int, str]]) -> Iterator[tuple[int, list[str]]]:
    origin = None
    for number, line in lines:
        if start := re.match(r"origin\s*(\S+)", line, re.IGNORECASE):
            origin, line = start[1], line[start.end() :]
        for entry in filter(str.strip, line.split(";")):
            if origin is None or entry.count(":") != 1:
                raise FileError(
                    f"{path}, row {number}: cannot read {entry.strip()[:60]!r}. "
                    "Write 'Origin 1', then entries such as '2 : 100.0;'."
                )
            yield number, [origin, *map(str.strip, entry.split(":"))]


def _positions(path: Path, options: Options) -> Positions:
    positions = {}
    for number, line in _sections(path, options)[1]:
        if not is_text((cells := line.replace(";", " ").split())[0]):
            try:
                positions[int(cells[0])] = (float(cells[1].replace(",", ".")), float(cells[2].replace(",", ".")))
            except (ValueError, IndexError):
                raise FileError(
                    f"{path}, row {number}: cannot read {line[:60]!r}. Give a node and two coordinates."
                ) from None
    return positions


def _beside(net: Path, kind: str) -> Path:
    return net.with_name(re.sub(r"net(?=\.\w+$)", kind, net.name, flags=re.IGNORECASE))


def read_tntp(
    net: FileName, trips: FileName | None = None, nodes: FileName | None = None, options: Options | None = None
) -> NetworkMarket:
    """Read a TNTP road network. Trips are the budgets, and nodes keep their numbers from 1.

    Nodes below `<FIRST THRU NODE>` allow no through traffic. Pairs with no trips, and trips from a zone to itself,
    are left out and counted in the result's notes.

    Args:
        net: The links, such as `SiouxFalls_net.tntp`.
        trips: By default the `_trips` file beside it.
        nodes: Map coordinates. By default the `_node` file beside it, if there is one.
        options: Only the encoding and the decimal mark apply.
    """
    net, options = Path(net), (options or Options()).text_only()
    metadata, lines = _sections(net, options)
    if trips is None and _beside(net, "trips") == net:
        raise FileError(
            f"{net} is not named like NAME_net.tntp, so its trips cannot be found. Give them with --demands."
        )
    count = min(_count(net, metadata, "NUMBER OF NODES") or _MAX_NODES, _MAX_NODES)
    rows = [(number, line.replace(";", " ").split()) for number, line in lines]
    links = _numbers(net, rows[int(bool(rows) and is_text(rows[0][1][0])) :], options, "capacity", count)
    if (declared := _count(net, metadata, "NUMBER OF LINKS")) not in (None, len(links)):
        raise FileError(
            f"{net} declares {declared:,} links but lists {len(links):,}. "
            "Check that it is whole, or correct <NUMBER OF LINKS>."
        )
    tails, heads = links[:, :2].astype(int).T - 1
    count = int(links[:, :2].max())
    first_through = min(_count(net, metadata, "FIRST THRU NODE") or 1, count + 1)
    network = Network(tails, heads, names=range(1, count + 1), no_through=range(first_through - 1))

    trips = _beside(net, "trips") if trips is None else Path(trips)
    metadata, lines = _sections(trips, options)
    table = _numbers(trips, list(_trips(trips, lines)), options, "number of trips", count)
    if (
        re.fullmatch(r"\d+(\.\d*)?", total := metadata.get("TOTAL OD FLOW", ""))
        and abs(table[:, 2].sum() - float(total)) > 1e-3 * float(total) + 0.5
    ):
        raise FileError(
            f"{trips} declares {total} trips but lists {table[:, 2].sum():g}. "
            "Check that it is whole, or correct <TOTAL OD FLOW>."
        )
    demands: list[Demand] = [(int(source), int(sink), amount) for source, sink, amount in table.tolist()]
    if nodes is None and _beside(net, "node") != net and _beside(net, "node").is_file():
        nodes = _beside(net, "node")
    return assemble(network, links[:, 2], demands, None if nodes is None else _positions(Path(nodes), options))
