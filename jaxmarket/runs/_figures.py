"""A run's pictures: those of its first market, and those that its config asks for."""

import difflib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from .. import plot
from .._equilibrium import Equilibrium
from ..plot import _plain
from ._config import ConfigError
from ._folder import atomic
from ._schema import Plot

_MOST_LINES_NAMED = 14
_LARGEST_HEAT_MAP = 2_000_000


def save(path: Path, draw: Callable[[Axes], Any], size: tuple[float, float] = (7, 4.2)) -> None:
    figure = Figure(size, layout="constrained")
    draw(figure.subplots())
    with atomic(path) as file:
        figure.savefig(file, format="png", dpi=110, metadata={"Software": None})


def draw_equilibrium(folder: Path, eq: Equilibrium, positions: Any) -> None:
    if eq.trace is not None:
        save(folder / "convergence.png", lambda ax: plot.convergence(eq, ax))
    if not np.isfinite(eq.prices).all():
        return
    if hasattr(eq.market.utility, "network"):
        save(folder / "map.png", lambda ax: plot.network_map(eq, ax, positions=positions), (7.5, 7))
        return
    save(folder / "prices.png", lambda ax: plot.prices(eq, ax))
    if eq.market.shape == (2, 2):
        save(folder / "edgeworth-box.png", lambda ax: plot.edgeworth_box(eq, ax), (5.5, 5))
    if np.prod(eq.market.shape) <= _LARGEST_HEAT_MAP:
        save(folder / "allocation.png", lambda ax: plot.allocation(eq, ax))


def _chosen(spec: Plot, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    def require(name: str, known: Any, kind: str) -> None:
        if name not in known:
            columns = [(column, table) for table in tables for column in tables[table] if kind == "column"]
            near = difflib.get_close_matches(name, [*known, *(column for column, _ in columns)], 1, 0)[0]
            where = "" if near in known else f", in the table {dict(columns)[near]!r}"
            raise ConfigError(
                f"The plot {spec.name!r} asks for the {kind} {name!r}. The nearest is {near!r}{where}. "
                "Correct it and run again: the solves are kept."
            )

    require(spec.table, tables, "table")
    table = tables[spec.table]
    for column in (spec.x, *spec.y, *spec.by):
        require(column, table.columns, "column")
    for case in spec.cases or ():
        require(case, set(dict(table.items()).get("case", ["none"])), "case")
    return table if spec.cases is None else table.loc[table["case"].isin(spec.cases)]


def draw_table(ax: Axes, spec: Plot, tables: Mapping[str, pd.DataFrame]) -> None:
    """A line of each y against x for each group. Repeats, such as seeds, show as a mean and a band of their range."""
    table = _chosen(spec, tables).dropna(subset=[spec.x])
    groups: list[Any] = list(table.groupby(spec.by, sort=False, dropna=False)) if spec.by else [((), table)]
    for number, (key, group) in enumerate(groups):
        parts = [
            part if isinstance(part, str) else f"{name.rpartition('.')[2]} {part}"
            for name, part in zip(spec.by, key, strict=True)
        ]
        for style, column in enumerate(spec.y):
            numeric = group[spec.x].dtype.kind in "iuf"
            stats = group.astype({column: float}).groupby(spec.x, sort=numeric)[column].agg(["mean", "min", "max"])
            xs = stats.index.to_numpy() if numeric else [_plain(x) for x in stats.index]
            label = ", ".join(map(_plain, [*parts, *[column] * (len(spec.y) > 1)])) or None
            colour, dashes = f"C{(number if spec.by else style) % 10}", ("-", "--", ":", "-.")[style % 4]
            if spec.points:
                ax.plot(group[spec.x], group[column], ".", color=colour, label=label)
            elif numeric:
                ax.plot(
                    xs,
                    stats["mean"],
                    dashes,
                    marker="o" if len(xs) <= 30 else None,
                    markersize=4,
                    color=colour,
                    label=label,
                )
                ax.fill_between(xs, stats["min"], stats["max"], color=colour, alpha=0.15, linewidth=0)
            else:
                ax.bar(xs, stats["mean"], color=colour, alpha=0.7, label=label)
                ax.tick_params("x", labelrotation=90 if len(xs) > 6 else 0, labelsize=9 if len(xs) <= 25 else 6)
    for name, axis in (("x", ax.xaxis), ("y", ax.yaxis)):
        if spec.log in (name, "both"):
            getattr(ax, f"set_{name}scale")("log")
            low, high = axis.get_view_interval()
            if high < 300 * low:  # Too few decades for Matplotlib's own labels to read well.
                axis.set(
                    major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter()
                )
    ax.set(xlabel=spec.x, ylabel=", ".join(spec.y), title=(spec.title or "").replace("$", r"\$"))
    if 1 < len(groups) * len(spec.y) <= _MOST_LINES_NAMED:
        ax.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
