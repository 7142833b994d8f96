"""A run's pictures: those of its first market, and those that its config asks for."""

import difflib
import io
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import LogLocator, NullFormatter

from ... import plot
from ..._api.equilibrium import Equilibrium
from ..._markets import NashBargaining, ProductionEconomy
from ...plot import _fonts_for, _labels, _name_ticks
from .._config.schema import Plot
from .._config.yaml import ConfigError
from .means import margin

_MOST_LINES_NAMED = 14
_MOST_BARS_NAMED = 90  # As many as stay legible across the figure.
_MARKERS = "os^Dv<>"  # So that lines can be told apart in grey print.
_LARGEST_HEAT_MAP = 2_000_000
# Publishers refuse Matplotlib's default Type 3 fonts. With a salt and without dates, equal plots are equal files.
_FOR_PRINT: Any = {"pdf.fonttype": 42, "svg.hashsalt": "jaxmarket"}
_NO_METADATA = {"png": {"Software": None}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}
# As in Pandoc, so that "$5 to $10" is money: no space just inside either sign, and no digit after the second.
_MATHEMATICS = re.compile(r"(\$(?=\S)[^$]+(?<=\S)\$(?!\d))")


def rendered(draw: Callable[[Axes], Any], size: tuple[float, float] = (7, 4.2), kind: str = "png") -> bytes:
    figure, contents = Figure(size, layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    with rc_context(_FOR_PRINT):
        figure.savefig(contents, format=kind, dpi=110, metadata=_NO_METADATA[kind])
    return contents.getvalue()


def of_equilibrium(eq: Equilibrium, positions: Any, gradient: Any = None) -> dict[str, bytes]:
    """By the names of their files."""
    pictures = {} if eq.trace is None else {"convergence.png": rendered(lambda ax: plot.convergence(eq, ax))}
    if not np.isfinite(eq.prices).all():
        return pictures
    if hasattr(eq.market.utility, "network"):
        pictures["map.png"] = rendered(lambda ax: plot.network_map(eq, ax, positions=positions), (7.5, 7))
        if gradient is not None:
            shown = {"positions": positions, "colors": gradient, "label": "gain from one more unit of capacity"}
            pictures["gradient-map.png"] = rendered(lambda ax: plot.network_map(eq, ax, **shown), (7.5, 7))
        return pictures
    pictures["prices.png"] = rendered(lambda ax: plot.prices(eq, ax))
    if (
        eq.market.shape == (2, 2)
        and eq._quotas is None
        and not isinstance(eq.market, NashBargaining | ProductionEconomy)
    ):
        pictures["edgeworth-box.png"] = rendered(lambda ax: plot.edgeworth_box(eq, ax), (5.5, 5))
    if np.prod(eq.market.shape) <= _LARGEST_HEAT_MAP:
        pictures["allocation.png"] = rendered(lambda ax: plot.allocation(eq, ax))
    return pictures


def _require(spec: Plot, name: str, known: Any, kind: str, elsewhere: Mapping[str, str]) -> None:
    if name not in known:
        near = difflib.get_close_matches(name, [*known, *elsewhere], 1, 0)[0]
        where = "" if near in known else f", in the table {elsewhere[near]!r}"
        raise ConfigError(
            f"The plot {spec.name!r} asks for the {kind} {name!r}. The nearest is {near!r}{where}. "
            "Correct it and run again: the solves are kept."
        )


def check_columns(spec: Plot, tables: Mapping[str, Any]) -> None:
    """Each table may be just the names of its columns."""
    _require(spec, spec.table, tables, "table", {})
    homes = {column: table for table in tables for column in tables[table]}
    for column in (spec.x, *spec.y, *spec.by, *spec.labels, *spec.baseline):
        _require(spec, column, list(tables[spec.table]), "column", homes)


def _differences(spec: Plot, table: pd.DataFrame, failed: Collection[int]) -> pd.DataFrame:
    """Subtract from each row the baseline's with the same seed, x and group. The noise that they share then cancels."""
    is_baseline = np.all([table[name] == value for name, value in spec.baseline.items()], axis=0)
    if is_baseline.all() or not is_baseline.any():
        raise ConfigError(
            f"The plot {spec.name!r} is against {spec.against!r}, which must pick some rows of its table and leave "
            "others. Correct it and run again: the solves are kept."
        )
    sound = ~table["run"].isin(list(failed)).to_numpy()
    baseline, others = table.loc[is_baseline & sound], table.loc[~is_baseline & sound]
    # A baseline that lacks a column of the sweep is the same for all its values.
    varied = (name for name in (spec.x, *spec.by) if name not in spec.baseline and baseline[name].notna().any())
    keys, columns = list(dict.fromkeys(["seed", *varied])), list(dict.fromkeys(spec.y))
    levels = baseline[columns].astype(float).groupby([baseline[key] for key in keys], dropna=False).mean()
    matched = others[keys].join(levels, on=keys)
    return others.assign(**{name: others[name].astype(float) - matched[name] for name in columns})


def _chosen(spec: Plot, tables: Mapping[str, pd.DataFrame], failed: Collection[int]) -> pd.DataFrame:
    check_columns(spec, tables)
    table = tables[spec.table]
    for case in spec.cases or ():
        _require(spec, case, set(dict(table.items()).get("case", ["none"])), "case", {})
    table = _differences(spec, table, failed) if spec.against else table
    return table if spec.cases is None else table.loc[table["case"].isin(spec.cases)]


def _is_mathematics(piece: str) -> bool:
    try:
        return bool(_MATHEMATICS.fullmatch(piece) and MathTextParser("path").parse(piece))
    except ValueError:
        return False


def _typeset(text: str) -> tuple[str, list[str]]:
    """A config's words for Matplotlib, with mathematics between dollar signs; and the font families that draw them."""
    families, missing = _fonts_for(text)
    pieces = _MATHEMATICS.split("".join("?" if each in missing - {"\n"} else each for each in text))
    return "".join(piece if _is_mathematics(piece) else piece.replace("$", r"\$") for piece in pieces), families


def _band(rows: pd.DataFrame, along: Any, column: str, kind: str) -> pd.DataFrame:
    """At each x: the mean, and the low and high ends of its band."""
    values: Any = rows[column].astype(float)
    if kind == "range":
        return values.groupby(along).agg(mean="mean", low="min", high="max")
    if "seed" in rows:  # Rows that share a seed are not independent, so they count as one.
        values = values.groupby([along.to_numpy(), rows["seed"].to_numpy()]).mean()
        along = values.index.get_level_values(0)
    groups = values.groupby(along)
    mean, half = groups.mean(), margin(groups.count(), groups.std())
    return pd.DataFrame({"mean": mean, "low": mean - half, "high": mean + half})


def _set_scales(ax: Axes, log: str) -> None:
    for name, axis, set_scale in (("x", ax.xaxis, ax.set_xscale), ("y", ax.yaxis, ax.set_yscale)):
        if log in (name, "both"):
            set_scale("log")
            low, high = axis.get_view_interval()
            if high < 300 * low:  # Too few decades for Matplotlib's own labels to read well.
                axis.set(
                    major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter()
                )


def _set_words(ax: Axes, spec: Plot) -> None:
    title, families = _typeset(spec.title or "")
    ax.set_title(title, fontfamily=families, pad=14 if ax.texts else None)  # Above any note on fonts.
    for axis, own, columns in ((ax.xaxis, spec.xlabel, [spec.x]), (ax.yaxis, spec.ylabel, spec.y)):
        usual = ", ".join(spec.labels.get(name, name) for name in columns)
        if spec.against and axis is ax.yaxis:
            usual += f", less that of {', '.join(map(str, spec.baseline.values()))}"
        label, families = _typeset(usual if own is None else own)
        axis.set_label_text(label, fontfamily=families)


def draw_table(ax: Axes, spec: Plot, tables: Mapping[str, pd.DataFrame], failed: Collection[int] = ()) -> None:
    """A line of each y against x for each group. Repeats, such as seeds, show as a mean and a band.

    A confidence interval leaves out the `failed` runs, as the table of means does.
    """
    table = _chosen(spec, tables, failed).dropna(subset=[spec.x])
    if spec.band == "ci95" and "run" in table:
        table = table.loc[~table["run"].isin(list(failed))]
    groups: list[Any] = list(table.groupby(spec.by, sort=False, dropna=False)) if spec.by else [((), table)]
    numeric = table[spec.x].dtype.kind in "iuf"
    kinds = [] if numeric else list(dict.fromkeys(table[spec.x]))
    place, lines = {kind: k for k, kind in enumerate(kinds)}, len(groups) * len(spec.y)
    has_legend = 1 < lines <= _MOST_LINES_NAMED
    words = list(dict.fromkeys(part for key, _ in groups for part in key if isinstance(part, str) and has_legend))
    labels, families = _labels(ax, words)
    names = {name: _typeset(text)[0] for name, text in spec.labels.items()}
    families = list(dict.fromkeys([*families, *_fonts_for("".join(spec.labels.values()))[0]]))
    for number, (key, group) in enumerate(groups):
        parts = [
            labels[words.index(part)] if part in words else f"{names.get(name, name.rpartition('.')[2])} {part}"
            for name, part in zip(spec.by, key, strict=True)
        ]
        along = group[spec.x] if numeric else group[spec.x].map(place)
        for style, column in enumerate(spec.y):
            band = _band(group, along, column, spec.band)
            xs, mean = band.index.to_numpy(), band["mean"].to_numpy()
            label = ", ".join([*parts, *[names.get(column, column)] * (len(spec.y) > 1)]) or None
            colour, dashes = f"C{(number if spec.by else style) % 10}", ("-", "--", ":", "-.")[style % 4]
            if spec.points:
                ax.plot(along, group[column], ".", color=colour, label=label)
            elif numeric:
                marker = _MARKERS[number % len(_MARKERS)] if len(xs) <= 30 else None
                ax.plot(xs, mean, dashes, marker=marker, markersize=4, color=colour, label=label)
                ax.fill_between(xs, band["low"], band["high"], color=colour, alpha=0.15, linewidth=0)
            else:  # Side by side, each with a colour of its own.
                bar, width = number * len(spec.y) + style, 0.8 / lines
                errors = band["high"].to_numpy() - mean if spec.band == "ci95" else None
                middles = xs - 0.4 + (bar + 0.5) * width
                ax.bar(middles, mean, width, yerr=errors, capsize=2, color=f"C{bar % 10}", label=label)
    if not numeric:
        _name_ticks(ax.xaxis, kinds, most=_MOST_BARS_NAMED)
    if spec.against and spec.log in ("none", "x"):
        ax.axhline(0, color="grey", linewidth=0.8)
    _set_scales(ax, spec.log)
    _set_words(ax, spec)
    if has_legend:
        ax.legend(prop={"family": families, "size": 8}, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
