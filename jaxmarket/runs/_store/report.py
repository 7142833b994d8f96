"""The self-contained HTML report of a run."""

import base64
import importlib.resources
from collections.abc import Mapping
from typing import Any

import jinja2
import pandas as pd

from ..._api.summary import bundles
from .collect import Overview
from .outcomes import outcomes
from .outline import Outline

_MOST_ROWS = 100
_HEADLINES = ("objective", "gain", "loss", "misfit")  # What a search is for stands beside how it ended.
_FIRST_PICTURES = (
    "gradient-map",
    "map",
    "prices",
    "allocation",
    "edgeworth-box",
    "convergence",
)  # The answer before the solver.


def _cell(value: Any) -> str:
    return "" if pd.isna(value) else f"{value:.5g}" if isinstance(value, float) else str(value)


def _shown(name: str, table: pd.DataFrame, length: int) -> tuple[str, int, list[Any], list[list[str]]]:
    rows = [[_cell(x) for x in row] for row in table.head(_MOST_ROWS).itertuples(index=False)]
    return name, length, list(table.columns), rows


def main_columns(summary: pd.DataFrame) -> pd.DataFrame:
    """What tells the markets apart, how each solve ended, and what a study found."""
    columns = list(summary.columns)
    found = columns[columns.index("revenue" if "revenue" in columns else "residual") + 1 :]
    first = [name for name in _HEADLINES if name in found]
    shown = dict.fromkeys([*columns[: columns.index("seed") + 1], "status", *first, "steps", "residual", *found])
    return summary.assign(status=outcomes(summary)).reindex(columns=list(shown)).dropna(axis=1, how="all")


def interval_rows(summary: Any) -> pd.DataFrame:
    """From one market's summary, a row for each result that has an interval."""
    names = [name.removesuffix("_stderr") for name in dict(summary) if name.endswith("_stderr")]
    rows = [[name, *(float(summary[name + end]) for end in ("", "_stderr", "_low", "_high"))] for name in names]
    return pd.DataFrame(rows, columns=["result", "estimate", "stderr", "low", "high"])


def _results(overview: Overview) -> list[tuple[str, pd.DataFrame, int]]:
    """For a single market its prices and who gets what; for several, a row for each."""
    tables = overview.tables
    if (summary := tables["summary"]).length > 1:
        return [("Markets", main_columns(summary.head), summary.length)]
    searched = [("Study", main_columns(summary.head), 1)] * bool(
        {"design_converged", "failed_share"} & set(summary.head)
    )
    if "regions" in tables:
        return [*searched, ("Regions", overview.results("regions"), tables["regions"].length)]
    goods, traders = overview.results("goods"), overview.results("traders")
    if overview.first_allocation is not None:
        gets = bundles(goods["good"].tolist(), overview.first_allocation[:_MOST_ROWS], goods["supply"].to_numpy(), 120)
        traders = traders.assign(gets=pd.Series(gets, traders.index[: len(gets)]))
    shown = [*searched, ("Prices", goods, tables["goods"].length), ("Who gets what", traders, tables["traders"].length)]
    if "failed_draws" in summary.head:
        shown.insert(0, ("Intervals", rows := interval_rows(summary.head.iloc[0]), len(rows)))
    return shown + ([("Quotas", overview.results("quotas"), tables["quotas"].length)] if "quotas" in tables else [])


def render(pictures: Mapping[str, bytes], outline: Outline, manifest: Mapping[str, Any], overview: Overview) -> str:
    """`pictures` are PNG files, by name."""
    source = (importlib.resources.files("jaxmarket.runs._store") / "report.html").read_text("utf-8")
    asked = [spec.name for spec in outline.pictures]
    return jinja2.Template(source, autoescape=True).render(
        config=outline,
        config_text=outline.config_text,
        manifest=manifest,
        statuses=overview.statuses.most_common(),
        residual=f"{overview.residual:.1e}",
        results=[_shown(*each) for each in _results(overview)],
        pictures=[
            (name, name not in asked and manifest["runs"] > 1, base64.b64encode(pictures[name]).decode())
            for name in dict.fromkeys((*asked, *_FIRST_PICTURES))
            if name in pictures
        ],
        tables=[_shown(name, table.head, table.length) for name, table in overview.tables.items()],
    )
