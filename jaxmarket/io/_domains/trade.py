"""A world of trading regions, from long tables."""

import dataclasses
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._markets import TradeEconomy
from .._formats.sources import plain_suffix
from .._options import FileError, FileName, FileWarning, Options
from .._reading import Reading
from .records import Records, read_records

_FLOW = ("importer", "exporter", "sector")
_COLUMNS = {
    "trade": (_FLOW, ("value", "tariff")),
    "sectors": (("region", "sector"), ("value_added", "final")),
    "elasticities": (("sector",), ("elasticity",)),
    "inputs": (("region", "sector", "input"), ("value",)),
    "deficits": (("region",), ("deficit",)),
}
_NEEDED = ("trade", "sectors", "elasticities")
_NO_TABLES = (".md", ".rst", ".pdf", ".html", ".docx", ".png", ".svg", ".py", ".r", ".ipynb", ".yaml", ".yml", ".toml")
_MOST_EXCESS = 1.1  # Published tables seldom balance. Beside a row that is left out, a wider gap points to that row.


def trade_files(folder: FileName) -> dict[str, Path]:
    """By table: the file of that name, with any suffix."""
    if not Path(folder).is_dir():
        raise FileError(f"{folder} is no folder. Give one that holds the tables {', '.join(_NEEDED)}.")
    found: dict[str, Path] = {}
    for path in sorted(Path(folder).iterdir()):
        if (name := path.name.partition(".")[0].casefold()) in _COLUMNS and path.is_file():
            if name in found:
                raise FileError(f"{folder} has both {found[name].name} and {path.name}. Keep one.")
            found[name] = path
    for name in _COLUMNS.keys() - found.keys():
        if near := [path.name for path in Path(folder).iterdir() if path.name.casefold().startswith(name[:5])]:
            raise FileError(f"{folder} has {near[0]} but no table named {name}. Rename it so, or move it away.")
    return found


def _unread_files(folder: FileName) -> list[str]:
    """The files of a folder that may hold a table, but have no table's name. Hidden files and locks hold none."""
    read = trade_files(folder).values()
    return [
        path.name
        for path in sorted(Path(folder).iterdir())
        if path.is_file()
        and path not in read
        and plain_suffix(path) not in _NO_TABLES
        and not path.name.casefold().startswith((".", "~$", "readme", "licen"))
    ]


def _axes(records: Records, regions: Any, sectors: Any) -> dict[str, Any]:
    names = (name for name in (*_FLOW[:2], "region", "sector", "input") if name in records.table)
    return {name: (sectors, "sector") if name in ("sector", "input") else (regions, "region") for name in names}


def read_world(tables: FileName | Mapping[str, Any], options: Options | None) -> tuple[TradeEconomy, list[Reading]]:
    sources, where = (tables, "The dict") if isinstance(tables, Mapping) else (trade_files(tables), str(tables))
    if odd := [name for name in (*sources, *_NEEDED) if name not in _COLUMNS or name not in sources]:
        problem = "has no table" if odd[0] in _COLUMNS else "has an unknown table"
        raise FileError(
            f"{where} {problem} {odd[0]!r}. Give {', '.join(_NEEDED)}; and if you have them, inputs and deficits."
        )
    read = {
        name: read_records(each, _COLUMNS[name][0], _COLUMNS[name][1], ["tariff"], options, name)
        for name, each in sources.items()
    }
    unused = read["trade"].reading.left_out
    if unused and "tariff" not in read["trade"].table:
        message = (
            f"{read['trade'].source} has no column headed 'tariff', so tariffs are 0. Not read: {', '.join(unused)}."
        )
        warnings.warn(message, FileWarning, stacklevel=3)
    regions, sectors = read["sectors"].names("region"), read["sectors"].names("sector")

    def array(table: str, column: str) -> np.ndarray:
        return read[table].array(column, _axes(read[table], regions, sectors))

    def each(table: str, column: str, names: list[Any]) -> np.ndarray:
        if np.isnan(numbers := array(table, column)).any():
            raise FileError(
                f"{read[table].source} has no {column} for {names[np.isnan(numbers).argmax()]!r}. Add a row."
            )
        return numbers

    flows, added, final = array("trade", "value"), array("sectors", "value_added"), array("sectors", "final")
    trade, tariffs = np.nan_to_num(flows), np.nan_to_num(array("trade", "tariff"))
    if (closed := np.flatnonzero(~np.einsum("nnj->nj", trade).any(axis=1))).size:
        raise FileError(
            f"{read['trade'].source} has no purchases of {regions[closed[0]]!r} from itself. Add rows with it as both "
            "importer and exporter: its output less its exports."
        )
    _check_rates(tariffs, read["trade"])
    _check_missing_rates(read["trade"])
    inputs = array("inputs", "value") if "inputs" in read else np.zeros((len(regions), len(sectors), len(sectors)))
    _check_missing_sectors(read, flows, inputs, added, final)
    inputs, added, final = map(np.nan_to_num, (inputs, added, final))
    deficits = each("deficits", "deficit", regions) if "deficits" in read else None
    elasticities = each("elasticities", "elasticity", sectors)
    world = TradeEconomy(trade, tariffs, inputs, added, final, elasticities, deficits, regions=regions, sectors=sectors)
    readings = {name: own.reading for name, own in read.items()}
    if unread := [] if isinstance(tables, Mapping) else _unread_files(tables):
        left_out = (*unused, *(f"the file {name!r} beside it" for name in unread))
        readings["trade"] = dataclasses.replace(readings["trade"], left_out=left_out)
    return world, list(readings.values())


def _check_missing_sectors(
    read: Mapping[str, Records], flows: np.ndarray, inputs: np.ndarray, added: np.ndarray, final: np.ndarray
) -> None:
    """Rows that are left out, which are NaN here, count as 0 unless the other tables show that they cannot be."""
    regions, sectors = read["sectors"].names("region"), read["sectors"].names("sector")
    sales, purchases, spent = np.nansum(flows, axis=0), np.nansum(flows, axis=1), np.nansum(inputs, axis=2)
    costs, uses = np.nan_to_num(added) + spent, np.nan_to_num(final) + np.nansum(inputs, axis=1)
    for region, sector in np.argwhere(np.isnan(added) & (sales + purchases + spent + uses != 0)):
        raise FileError(
            f"{read['sectors'].source} has no row for the sector {sectors[sector]!r} of {regions[region]!r}, which "
            "makes or buys that good in the other tables. Add the row, with 0 where there is nothing."
        )
    for sector in np.flatnonzero(np.isnan(flows).all(axis=(0, 1)) & (costs + uses).any(axis=0)):
        raise FileError(
            f"{read['trade'].source} has no row for the sector {sectors[sector]!r}, which is made or used in the other "
            "tables. Add its rows. A good that is not traded has those of each region's purchases from itself."
        )
    is_short = (costs > _MOST_EXCESS * sales) & (uses > _MOST_EXCESS * purchases)
    doubts = {
        ("trade", "purchases from itself"): np.isnan(np.einsum("nnj->nj", flows)) & is_short,
        ("inputs", "inputs"): np.isnan(inputs).all(axis=2) & (sales > _MOST_EXCESS * costs),
    }
    for (table, what), where in doubts.items():
        for region, sector in np.argwhere(where)[:1]:
            warnings.warn(
                f"{read[table].source} has no row of {what} for the sector {sectors[sector]!r} of {regions[region]!r}, "
                f"so they are 0. Its costs are then {costs[region, sector]:g} and its sales {sales[region, sector]:g}. "
                "Add the rows, with 0 if there are none.",
                FileWarning,
                stacklevel=4,
            )


def _check_missing_rates(trade: Records) -> None:
    """An empty tariff is 0 on sales at home. Across a border it may as well be unknown."""
    if "tariff" in (table := trade.table):
        missing = table.query("tariff != tariff and importer != exporter and value > 0").index
        if len(missing):
            raise trade.error(missing[0], "the tariff is missing. Fill that cell, with 0 if there is none.")


def _check_rates(rates: np.ndarray, records: Records) -> None:
    if (positive := rates[rates > 0]).size and np.median(positive) >= 1:
        message = f"Most tariffs in {records.source} are 100% or more. If they are percentages, write 5% or 0.05 for 5."
        warnings.warn(message, FileWarning, stacklevel=4)


def read_trade(tables: FileName | Mapping[str, Any], options: Options | None = None) -> TradeEconomy:
    """Read a world of trading regions from long tables.

    [The manual](trade.md#reading-tables) gives their columns.

    Args:
        tables: A folder with files named trade, sectors and elasticities, and perhaps inputs and deficits, in any
            format of table. Or a dict with those keys, of files or DataFrames.
        options: How to read the files' text.

    Returns:
        A `TradeEconomy` with the tables' names for its regions and sectors.

    Raises:
        FileError: A table or a column is missing, a name is unknown, or an entry is given twice; or a sector has no row
            in a table, although the other tables show that it is made or used.

    Warns:
        FileWarning: The folder holds other tables, which are not read.

    Examples:
        >>> import pandas as pd
        >>> trade = pd.DataFrame({"importer": list("AABB"), "exporter": list("ABAB"), "value": [8, 2, 2, 8]})
        >>> sectors = pd.DataFrame({"region": ["A", "B"], "value_added": 10, "final": 10})
        >>> tables = {"trade": trade, "sectors": sectors, "elasticities": pd.DataFrame({"elasticity": [4]})}
        >>> jm.io.read_trade({name: table.assign(sector="food") for name, table in tables.items()}).shape
        (2, 1)
    """
    world = read_world(tables, options)[0]
    if not isinstance(tables, Mapping) and (unread := _unread_files(tables)):
        warnings.warn(
            f"{tables} has files that were not read: {', '.join(unread)}. Its tables are {', '.join(_COLUMNS)}. "
            "Today's tariffs are a column of trade, and `read_tariffs` reads new ones from a file of their own.",
            FileWarning,
            stacklevel=2,
        )
    return world


def read_tariffs(table: Any, world: TradeEconomy, options: Options | None = None) -> np.ndarray:
    """Read a policy's tariffs from a long table with the columns importer, exporter, sector and tariff.

    Args:
        table: A file or a DataFrame. A tariff of 5% is written as 0.05.
        world: The economy that gives the names, and the tariffs that the table leaves out.
        options: How to read the file's text.

    Returns:
        All the tariffs, of shape (importers, exporters, sectors), for `world.with_policy(tariffs=...)`.

    Raises:
        FileError: A column is missing, a cell is bad, a name is unknown, or an entry is given twice.

    Warns:
        FileWarning: Most of the tariffs are 100% or more, as if they were percentages.

    Examples:
        >>> import pandas as pd
        >>> trade = pd.DataFrame({"importer": list("AABB"), "exporter": list("ABAB"), "value": [8, 2, 2, 8]})
        >>> sectors = pd.DataFrame({"region": ["A", "B"], "value_added": 10, "final": 10})
        >>> tables = {"trade": trade, "sectors": sectors, "elasticities": pd.DataFrame({"elasticity": [4]})}
        >>> world = jm.io.read_trade({name: table.assign(sector="food") for name, table in tables.items()})
        >>> policy = pd.DataFrame({"importer": ["A"], "exporter": "B", "sector": "food", "tariff": 0.25})
        >>> jm.io.read_tariffs(policy, world)[:, :, 0].tolist()
        [[0.0, 0.25], [0.0, 0.0]]
    """
    records = read_records(table, _FLOW, ["tariff"], [], options, "tariffs")
    rates = records.array("tariff", _axes(records, world.region_names, world.sector_names))
    _check_rates(rates, records)
    return np.where(np.isnan(rates), np.asarray(world.tariffs), rates)
