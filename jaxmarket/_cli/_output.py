"""What the command line prints and writes."""

import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._equilibrium import Equilibrium
from .._solvers.base import Status
from .._summary import headline
from .._version import __version__
from ..io import FileError
from ..runs._folder import FORMAT_VERSION, Run, write_csv, write_json

_FILES = ("result.json", "prices.csv", "traders.csv", "allocation.csv", "paths.csv", "map.png")


def printable(text: Any) -> str:
    """Without what the terminal cannot show, or the control characters by which a name in a file could drive it."""
    encoding = sys.stdout.encoding or "utf-8"
    return (
        re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", str(text)).encode(encoding, "backslashreplace").decode(encoding)
    )


def as_flags(keys: Sequence[Any]) -> str:
    """The place of an error in the config that `solve` builds from its flags."""
    name = {"market": "utility", "exponents": "exponent"}.get(keys[-1], keys[-1])
    return f"--{name}".replace("_", "-")


def _number(x: Any) -> float | None:
    return float(x) if np.isfinite(x) else None


def as_json(eq: Equilibrium) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "converged": bool(eq.converged),
        "status": Status(int(eq.status)).name.lower(),
        "steps": int(eq.steps),
        "residual": _number(eq.certificate.residual),
        "certificate": {name: _number(value) for name, value in vars(eq.certificate).items()},
        "prices": {
            str(name): _number(price) for name, price in zip(eq.market.good_names, np.asarray(eq.prices), strict=True)
        },
    }


def _text(table: pd.DataFrame, most_rows: int = 100) -> str:
    return table.to_string(index=False, float_format="{:.7g}".format, max_rows=most_rows, na_rep="")


def as_table(eq: Equilibrium) -> str:
    parts = [
        f"{name.replace('_', ' ')} {value:.1e}"
        for name, value in vars(eq.certificate).items()
        if name != "oracle_factor"
    ]
    revenue = [f"Revenue: {eq.revenue:.7g}."] * eq.market.utility._keeps_money
    return printable(
        "\n".join(
            [_text(eq.goods_table().reset_index()), "", *headline(eq), *revenue, f"Certificate: {', '.join(parts)}."]
        )
    )


def check_folder(folder: Path, overwrite: bool) -> None:
    if not overwrite and (taken := [name for name in _FILES if (folder / name).exists()]):
        raise FileError(f"{folder} already has {taken[0]}. Choose another folder, or pass --overwrite.")


def write(folder: Path, eq: Equilibrium, positions: Any) -> None:
    for name in _FILES:
        (folder / name).unlink(missing_ok=True)
    traders, goods = (pd.Index(names, tupleize_cols=False) for names in (eq.market.trader_names, eq.market.good_names))
    write_csv(folder / "prices.csv", eq.goods_table().reset_index())
    write_csv(folder / "traders.csv", eq.traders_table().reset_index())
    if hasattr(eq.market.utility, "network"):
        from ..runs._figures import draw_equilibrium

        rows = [(name, rate, " | ".join(goods[edges])) for k, name in enumerate(traders) for edges, rate in eq.paths(k)]
        write_csv(folder / "paths.csv", pd.DataFrame(rows, columns=["trader", "rate", "links"]))
        draw_equilibrium(folder, eq, positions)
    elif eq.market.utility._row_wise:
        write_csv(folder / "allocation.csv", eq.allocation_table().reset_index(allow_duplicates=True))
    else:
        bought = eq.sparse_allocation.to_scipy().tocoo()
        bought.eliminate_zeros()
        write_csv(
            folder / "allocation.csv",
            pd.DataFrame({"trader": traders[bought.row], "good": goods[bought.col], "amount": bought.data}),
        )
    write_json(folder / "result.json", as_json(eq))


def run_summary(run: Run) -> str:
    summary, columns = run.summary, list(run.summary.columns)
    shown = [
        *columns[: columns.index("seed") + 1],
        "status",
        "steps",
        "residual",
        *columns[columns.index("revenue") + 1 :],
    ]
    table = (
        summary.reindex(columns=shown)
        .dropna(axis=1, how="all")
        .to_string(index=False, float_format="{:.4g}".format, max_rows=20, na_rep="")
    )
    counts = ", ".join(f"{count:,} {status}" for status, count in summary["status"].value_counts().items())
    if len(summary) == 1:
        table = f"{_text(run.tables['goods'].drop(columns=columns[: columns.index('seed') + 1]), 20)}\n\n{table}"
    return printable(
        "\n".join([table, "", *run.manifest["notes"], f"Markets: {counts}. Report: {run.path / 'report.html'}"])
    )
