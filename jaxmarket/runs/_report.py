"""The self-contained HTML report of a run."""

import base64
import importlib.resources
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from .._summary import bundles

_MOST_ROWS = 100
_FIRST_PICTURES = ("map", "prices", "allocation", "edgeworth-box", "convergence")  # The answer before the solver.


def _cell(value: Any) -> str:
    return "" if pd.isna(value) else f"{value:.5g}" if isinstance(value, float) else str(value)


def _shown(name: str, table: pd.DataFrame) -> tuple[str, int, list[Any], list[list[str]]]:
    rows = [[_cell(x) for x in row] for row in table.head(_MOST_ROWS).itertuples(index=False)]
    return name, len(table), list(table.columns), rows


def main_columns(summary: pd.DataFrame) -> pd.DataFrame:
    """What tells the markets apart, how each solve ended, and what a study found."""
    columns = list(summary.columns)
    shown = [
        *columns[: columns.index("seed") + 1],
        "status",
        "steps",
        "residual",
        *columns[columns.index("revenue") + 1 :],
    ]
    return summary.reindex(columns=shown).dropna(axis=1, how="all")


def _results(tables: Mapping[str, pd.DataFrame], arrays: Mapping[str, Any]) -> list[tuple[str, pd.DataFrame]]:
    """For a single market its prices and who gets what; for several, a row for each."""
    if len(summary := tables["summary"]) > 1:
        return [("Markets", main_columns(summary))]
    goods, traders = (tables[name].iloc[:, list(summary).index("seed") + 1 :] for name in ("goods", "traders"))
    if "allocation" in arrays:
        gets = bundles(goods["good"].tolist(), arrays["allocation"][0][:_MOST_ROWS], goods["supply"].to_numpy(), 120)
        traders = traders.assign(gets=pd.Series(gets, traders.index[: len(gets)]))
    return [("Prices", goods), ("Who gets what", traders)]


def render(
    stage: Path, config: Any, manifest: Mapping[str, Any], tables: Mapping[str, pd.DataFrame], arrays: Mapping[str, Any]
) -> str:
    import jinja2  # Here, since `jaxmarket solve` imports this module and renders nothing.

    source = (importlib.resources.files("jaxmarket.runs") / "report.html").read_text("utf-8")
    asked = [spec.name for spec in config.plots]
    pictures = {name: stage / "plots" / f"{name}.png" for name in (*asked, *_FIRST_PICTURES)}
    return jinja2.Template(source, autoescape=True).render(
        config=config,
        config_text=(stage / manifest["config"]).read_text("utf-8"),
        manifest=manifest,
        statuses=tables["summary"]["status"].value_counts().items(),
        residual=f"{tables['summary']['residual'].max():.1e}",
        results=[_shown(*each) for each in _results(tables, arrays)],
        pictures=[
            (name, name not in asked and manifest["runs"] > 1, base64.b64encode(path.read_bytes()).decode())
            for name, path in pictures.items()
            if path.is_file()
        ],
        tables=[_shown(*each) for each in tables.items()],
    )
