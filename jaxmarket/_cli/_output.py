"""What the command line prints and writes."""

import dataclasses
import json
import re
import shutil
import textwrap
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._api.equilibrium import Equilibrium
from .._api.summary import bundles, cut, headline, printed_width, shortened
from .._solvers.base import Status
from .._version import __version__
from ..io import FileError, Reading
from ..runs._store import publish
from ..runs._store.files import write_bytes, write_csv, write_json
from ..runs._store.folder import FORMAT_VERSION
from . import _interrupt
from ._intervals import Intervals
from ._messages import printable

if TYPE_CHECKING:
    from ..runs._store.collect import Overview

_RESULT = "result.json"
_FEWEST_ROWS = 12
_LONGEST_STATUS = len("unfinished_search")
_FILES = (_RESULT, "prices.csv", "traders.csv", "allocation.csv", "whole.csv", "paths.csv", "map.png", "intervals.csv")


def as_flags(keys: Sequence[Any]) -> str:
    """The place of an error in the config that `solve` builds from its flags."""
    name = {
        "market": "utility",
        "exponents": "exponent",
        "total": "at-most",
        "each": "at-most-each",
        "over": "resample",
    }.get(keys[-1], keys[-1])
    return f"--{name}".replace("_", "-")


def _number(x: Any) -> float | None:
    return float(x) if np.isfinite(x) else None


def _certificate(eq: Equilibrium) -> dict[str, Any]:
    return eq.certificate._parts


def _by_names(eq: Equilibrium, whole: np.ndarray) -> dict[str, dict[str, int]]:
    goods, rows = eq.market.good_names, zip(eq.market.trader_names, whole, strict=True)
    return {str(name): {str(goods[k]): int(row[k]) for k in np.flatnonzero(row).tolist()} for name, row in rows}


def as_json(
    eq: Equilibrium, readings: Sequence[Reading], whole: np.ndarray | None, intervals: Intervals | None
) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "converged": bool(eq.converged),
        "status": Status(int(eq.status)).name.lower(),
        "steps": int(eq.steps),
        "residual": _number(eq.certificate.residual),
        "price_error": _number(np.max(np.asarray(eq.price_error))),
        "certificate": {name: _number(value) for name, value in _certificate(eq).items()},
        "prices": {
            str(name): _number(price) for name, price in zip(eq.market.good_names, np.asarray(eq.prices), strict=True)
        },
        **({"revenue": _number(eq.revenue)} if eq._paced else {}),
        **({} if whole is None else {"whole": _by_names(eq, whole)}),
        **({} if intervals is None else {"intervals": intervals.as_json()}),
        "read": [dataclasses.asdict(reading) | {"summary": str(reading)} for reading in readings],
    }


def _room() -> tuple[int, int]:
    """The terminal's width, and the rows that one of two tables may take; but enough of both to be of use."""
    width, height = shutil.get_terminal_size()
    return max(width, 40), max((height - 10) // 2, _FEWEST_ROWS)


def _text(table: pd.DataFrame, what: str, digits: int = 7, total: int | None = None) -> list[str]:
    """A table's first rows. Text is set to the left, and numbers to the right.

    Columns that do not fit the terminal follow in further blocks, each of which repeats the first column.
    """
    (width, most), blocks = _room(), list[list[list[str]]]()
    for heading, column in table.head(most).items():
        cells = ["" if pd.isna(x) else f"{x:.{digits}g}" if isinstance(x, float) else printable(x) for x in column]
        is_text = column.dtype.kind not in "iuf"
        # The last column has whatever room is left, and may be cut as the line is.
        room = width if heading == table.columns[-1] else max(width // 3, _LONGEST_STATUS * (heading == "status"))
        cells = [str(heading), *shortened([cell.replace("\n", " ") for cell in cells], room)]
        gaps = [" " * (max(map(printed_width, cells)) - printed_width(cell)) for cell in cells]
        cells = [cell + gap if is_text else gap + cell for cell, gap in zip(cells, gaps, strict=True)]
        if not blocks:
            blocks.append([])
        elif len(blocks[-1]) > 1 and printed_width("  ".join(each[0] for each in (*blocks[-1], cells))) > width:
            blocks.append(blocks[0][:1])
        blocks[-1].append(cells)
    lines = []
    for block in blocks:
        lines += [""] * bool(lines) + [cut("  ".join(row).rstrip(), width) for row in zip(*block, strict=True)]
    hidden = (total or len(table)) - most
    return lines + [f"... and {hidden:,} more {what}"] * (hidden > 0)


def _bought(eq: Equilibrium) -> Any:
    """The allocation: a dense array, or a SciPy matrix if the market is sparse."""
    return np.asarray(eq.allocation) if eq.market._traders.by_trader else eq.sparse_allocation.to_scipy()


def _who_gets_what(eq: Equilibrium, whole: np.ndarray | None) -> pd.DataFrame:
    width, most = _room()
    names = pd.Series(list(eq.market.trader_names[:most]), dtype=object)
    table = pd.DataFrame({"trader": names, "spends": np.asarray(eq.spending)[:most]})
    if hasattr(eq.market.utility, "network"):
        return table.assign(rate=np.asarray(eq.rates)[:most])
    if whole is not None:
        table["spends"] = whole[:most] @ np.asarray(eq.prices)
    rows, supply = (_bought(eq) if whole is None else whole)[:most], np.asarray(eq.market.supply)
    room = width - min(max(6, *(printed_width(str(name)) for name in names)), width // 3) - 15
    rows = rows if isinstance(rows, np.ndarray) else rows.toarray()
    return table.assign(gets=bundles(eq.market.good_names, rows, supply, room))


def as_table(eq: Equilibrium, whole: np.ndarray | None, intervals: Intervals | None) -> str:
    parts = [
        f"{name.replace('_', ' ')} {value:.1e}" for name, value in _certificate(eq).items() if name != "oracle_factor"
    ]
    revenue = [f"Revenue: {eq.revenue:.7g}."] * eq._paced
    sentences = [*headline(eq), *revenue, f"Certificate: {', '.join(parts)}."]
    if whole is not None:
        sentences.append("The bundles are rounded to whole goods. The certificate is for those before rounding.")
    if intervals is not None:
        sentences.append(str(intervals))
    lines = [
        *_text(eq.goods_table().reset_index(), "goods; --out writes all"),
        "",
        *_text(_who_gets_what(eq, whole), "traders; --out writes all", 4, eq.market.shape[0]),
        "",
        *([] if intervals is None else [*_text(intervals.table, "intervals; --out writes all", 4), ""]),
        *(textwrap.fill(sentence, _room()[0], subsequent_indent="  ") for sentence in sentences),
    ]
    return printable("\n".join(lines))


def check_folder(folder: Path, overwrite: bool, inputs: Collection[Path]) -> None:
    publish.refuse_to_replace_inputs(folder, _FILES, inputs)
    if not overwrite and (taken := [name for name in _FILES if (folder / name).exists()]):
        raise FileError(f"{folder} already has {taken[0]}. Choose another folder, or pass --overwrite.")


def _ours(folder: Path) -> list[str]:
    """The files that an earlier `solve` wrote here, and that nobody has edited."""
    try:
        earlier = json.loads((folder / _RESULT).read_text("utf-8"))
        if not {"format_version", "certificate", "prices"} <= earlier.keys():
            return []
    except (OSError, ValueError, AttributeError):
        return []
    if "files" in earlier:
        return [*publish.unchanged(folder, earlier["files"]), _RESULT]
    # Without a list: the goods of a network are its links, and only then were paths and a map written.
    links = all(re.search("-[->]", name) for name in earlier["prices"])
    return [_RESULT, "prices.csv", "traders.csv", *(("paths.csv", "map.png") if links else ("allocation.csv",))]


def _write_tables(folder: Path, eq: Equilibrium, positions: Any) -> None:
    traders, goods = (pd.Index(names, tupleize_cols=False) for names in (eq.market.trader_names, eq.market.good_names))
    write_csv(folder / "prices.csv", eq.goods_table().reset_index())
    write_csv(folder / "traders.csv", eq.traders_table().reset_index())
    if hasattr(eq.market.utility, "network"):
        from ..runs._store.figures import of_equilibrium

        rows = [(name, rate, " | ".join(goods[edges])) for k, name in enumerate(traders) for edges, rate in eq.paths(k)]
        write_csv(folder / "paths.csv", pd.DataFrame(rows, columns=["trader", "rate", "links"]))
        for name, picture in of_equilibrium(eq, positions).items():
            write_bytes(folder / name, picture)
    elif isinstance(bought := _bought(eq), np.ndarray):
        write_csv(folder / "allocation.csv", eq.allocation_table().reset_index(allow_duplicates=True))
    else:
        bought = bought.tocoo()
        bought.eliminate_zeros()
        write_csv(
            folder / "allocation.csv",
            pd.DataFrame({"trader": traders[bought.row], "good": goods[bought.col], "amount": bought.data}),
        )


def write(
    folder: Path,
    eq: Equilibrium,
    positions: Any,
    readings: Sequence[Reading],
    whole: np.ndarray | None,
    intervals: Intervals | None,
) -> list[str]:
    """Write the results, and only then replace the earlier ones. Returns notes on files that were in the way."""
    shutil.rmtree(stage := folder / ".staged.partial", ignore_errors=True)
    try:
        _write_tables(stage, eq, positions)
        if whole is not None:
            like = eq.allocation_table()
            write_csv(
                stage / "whole.csv", pd.DataFrame(whole, like.index, like.columns).reset_index(allow_duplicates=True)
            )
        if intervals is not None:
            write_csv(stage / "intervals.csv", intervals.table)
        tables = publish.staged_files(stage)
        write_json(stage / _RESULT, as_json(eq, readings, whole, intervals) | {"files": tables})
        # The record comes last, so that it never stands beside only some of its tables.
        exchange = publish.Exchange(folder, stage, tables | publish.digests(stage, [_RESULT]), _ours(folder))
        notes = exchange.notes()
        with _interrupt.postponed():
            exchange.carry_out()
            _interrupt.advise(f"The results are in {folder}.")
    finally:
        shutil.rmtree(stage, ignore_errors=True)
    return notes


def run_summary(folder: Path, overview: "Overview", part: Sequence[int] | None) -> str:
    from ..runs._store.report import main_columns

    counts = ", ".join(f"{count:,} {status}" for status, count in overview.statuses.most_common()) or "none"
    if part:
        return printable(f"Markets: {counts}. Part {part[0]} of {part[1]} is in {folder}, for `jaxmarket merge`.")
    summary = overview.tables["summary"]
    lines = _text(main_columns(summary.head), "markets", 4, summary.length)
    if summary.length == 1:
        shown = next(name for name in ("regions", "goods") if name in overview.tables)
        table = overview.results(shown)
        if shown == "regions":
            table = table.filter(["region", "real_wage_percent", "real_income_percent", "welfare_percent"])
        lines = [*_text(table, shown), "", *lines]
    return printable("\n".join([*lines, "", f"Markets: {counts}. Report: {folder / 'report.html'}"]))
