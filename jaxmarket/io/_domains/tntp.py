"""The TNTP format of the Transportation Networks for Research collection."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ..._families.flow.network import Network
from .._formats.grid import Grid
from .._formats.text import read_text
from .._inference.numbers import is_text, read_number, to_numbers
from .._options import CHOOSING, FileError, FileName, Options, refuse_unused
from .networks import Demand, NetworkMarket, Positions, assemble, with_reading

_LARGEST_NODE = 2**53  # Node numbers pass through floats, which are exact up to here.
_TOTAL_ERROR = 1e-3  # Published totals were summed before the trips were rounded.
_COMPRESSED = r"(?:\.(?:gz|bz2|xz|zip))?"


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
    path: Path, rows: Sequence[tuple[int, Sequence[str]]], options: Options, what: str, nodes: Sequence[int] = ()
) -> np.ndarray:
    """Rows of (node, node, amount). If `nodes` are given, an amount above 0 must be between two of them."""
    if not rows:
        raise FileError(f"{path} holds no data. Check that it is the right TNTP file.")
    if short := next((number for number, cells in rows if len(cells) < 3), None):
        raise FileError(f"{path}, row {short}: too few columns. Give two nodes and a {what}.")
    places = np.array([number for number, _ in rows])
    grid = Grid.of_rows(path, [cells[:3] for _, cells in rows], rows=places, delimiter="\t")
    ends, amounts = (
        to_numbers(grid.part(columns=slice(2)), options, "node"),
        to_numbers(grid.part(columns=[2]), options, what),
    )
    if (bad := np.argwhere((ends % 1 != 0) | (ends >= _LARGEST_NODE))).size:
        raise grid.error(bad[0, 0], bad[0, 1], f"node {grid.cell(*bad[0])} is unknown. Give nodes whole numbers.")
    if nodes and (bad := np.argwhere(~np.isin(ends, nodes) & (amounts > 0))).size:
        raise grid.error(
            bad[0, 0], bad[0, 1], f"node {grid.cell(*bad[0])} is unknown: it is on no link. Check its number."
        )
    return np.column_stack([ends, amounts])


def _nodes(path: Path, ends: np.ndarray, declared: int | None) -> list[int]:
    """The nodes' numbers, in order. They are names, and may have gaps or exceed the count of nodes."""
    used = np.unique(ends).tolist()
    if declared is not None and len(used) > declared:
        strays = [number for number in used if not 1 <= number <= declared]
        raise FileError(
            f"{path} declares {declared:,} nodes but its links have {len(used):,}, among them node {strays[0]}. "
            "Correct the link, or <NUMBER OF NODES>."
        )
    # Where nodes are numbered from 1 with few gaps, those on no link stay, so that a node's place is its number.
    return list(range(1, used[-1] + 1)) if used[0] >= 1 and used[-1] <= min(declared or np.inf, 2 * len(used)) else used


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


def _check_total(path: Path, declared: str, listed: float) -> None:
    """A total that may be read with either decimal mark passes if one reading fits."""
    totals = [read_number(declared, mark) for mark in ".,"]
    # With an exponent it may have few digits, as 2.5e+007 has.
    short = re.fullmatch(r"\d\.?(\d*)e\+?(\d{1,3})", declared, re.IGNORECASE)
    last_digit = 10.0 ** min(int(short[2]) - len(short[1]), 300) if short else 1
    if declared and not any(abs(listed - total) <= _TOTAL_ERROR * listed + last_digit / 2 for total in totals):
        raise FileError(
            f"{path} declares {declared} trips but lists {listed:g}. "
            "Check that it is whole, or correct <TOTAL OD FLOW>."
        )


def beside(net: Path, kind: str) -> Path:
    """The network's file of this kind. It may differ in letter case, and be compressed or not."""
    named = net.with_name(re.sub(rf"net(?=\.\w+{_COMPRESSED}$)", kind, net.name, flags=re.IGNORECASE))
    if named.is_file() or not net.parent.is_dir():
        return named
    stem = re.sub(rf"{_COMPRESSED}$", "", named.name, flags=re.IGNORECASE)
    pattern = re.compile(re.escape(stem) + _COMPRESSED, re.IGNORECASE)
    return min((path for path in net.parent.iterdir() if pattern.fullmatch(path.name)), default=named)


def read_tntp(
    net: FileName, trips: FileName | None = None, nodes: FileName | None = None, options: Options | None = None
) -> NetworkMarket:
    r"""Read a road network and its trips from TNTP files, as a flow market.

    Trips are the budgets, and nodes keep their numbers, which may have gaps. Nodes below `<FIRST THRU NODE>` allow no
    through traffic. Pairs with no trips, and trips from a zone to itself, are left out and counted in the result's
    notes.

    Args:
        net: The file of links, such as `SiouxFalls_net.tntp`.
        trips: The file of trips. By default it is the `_trips` file beside `net`.
        nodes: The file of map coordinates. By default it is the `_node` file beside `net`, if there is one.
        options: How to read the files' text. Only the encoding and the decimal mark apply.

    Returns:
        A `NetworkMarket`.

    Raises:
        FileError: A file is missing, has a bad line or disagrees with its own counts, or an option does not apply.

    Examples:
        >>> import tempfile
        >>> from pathlib import Path
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = Path(folder, "Town_net.tntp").write_text("<END OF METADATA>\n1 2 100 ;\n2 3 50 ;\n")
        ...     _ = Path(folder, "Town_trips.tntp").write_text("<END OF METADATA>\nOrigin 1\n2 : 10; 3 : 30;\n")
        ...     market = jm.io.read_tntp(Path(folder, "Town_net.tntp")).market
        >>> market.budgets.tolist(), market.supply.tolist()
        ([10.0, 30.0], [100.0, 50.0])
    """
    refuse_unused(net, options or Options(), CHOOSING, "a TNTP network")
    net, options = Path(net), (options or Options()).text_only()
    metadata, lines = _sections(net, options)
    if trips is None and beside(net, "trips") == net:
        raise FileError(
            f"{net} is not named like NAME_net.tntp, so its trips cannot be found. Give them with --demands."
        )
    rows = [(number, line.replace(";", " ").split()) for number, line in lines]
    links = _numbers(net, rows[int(bool(rows) and is_text(rows[0][1][0])) :], options, "capacity")
    if (declared := _count(net, metadata, "NUMBER OF LINKS")) not in (None, len(links)):
        raise FileError(
            f"{net} declares {declared:,} links but lists {len(links):,}. "
            "Check that it is whole, or correct <NUMBER OF LINKS>."
        )
    names = _nodes(net, links[:, :2].astype(np.int64), _count(net, metadata, "NUMBER OF NODES"))
    tails, heads = np.searchsorted(names, links[:, :2].astype(np.int64)).T
    zones = int(np.searchsorted(names, _count(net, metadata, "FIRST THRU NODE") or 0))
    network = Network(tails, heads, names=names, no_through=range(zones))

    trips = beside(net, "trips") if trips is None else Path(trips)
    metadata, lines = _sections(trips, options)
    table = _numbers(trips, list(_trips(trips, lines)), options, "number of trips", names)
    _check_total(trips, metadata.get("TOTAL OD FLOW", "").strip("; \t"), table[:, 2].sum())
    demands: list[Demand] = [(int(source), int(sink), amount) for source, sink, amount in table.tolist()]
    if nodes is None and beside(net, "node") != net and beside(net, "node").is_file():
        nodes = beside(net, "node")
    read = assemble(network, links[:, 2], demands, None if nodes is None else _positions(Path(nodes), options))
    return with_reading(read, net, "TNTP network", "nodes named by their numbers", f"budgets from {trips}")
