"""Matplotlib plots of equilibria, paths and fits. Each function returns the Axes on which it drew."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from ._analysis.estimation.result import Estimate
from ._api.dynamics import Trajectory
from ._api.equilibrium import Equilibrium
from ._api.simulation import Simulation
from ._api.summary import axes_or_new, shortened
from ._api.trade import TradeEquilibrium

__all__ = [
    "allocation",
    "convergence",
    "edgeworth_box",
    "fit",
    "network_map",
    "paths",
    "phase_portrait",
    "prices",
    "regional_changes",
    "residuals",
]

_MOST_NAMES = 60
_MOST_ROWS = 1000
_MOST_LINES_NAMED = 10  # As many as Matplotlib has colours.
_LONGEST_NAME = 28
_ACROSS = 64  # Characters that fit side by side below a plot of the usual size.


@functools.cache
def _characters(file: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(file).get_charmap())
    except (OSError, RuntimeError):  # A font that Matplotlib lists, but cannot open.
        return frozenset()


def _fonts_for(text: str) -> tuple[list[str], set[str]]:
    """The font families that together draw the most of a text, and the characters that none has."""
    families = list(rcParams["font.family"])
    files = [font_manager.findfont(font_manager.FontProperties(family=[family])) for family in families]
    missing = {ord(character) for character in text}.difference(*map(_characters, files))
    # The last resort font has a box for every character, which names nothing.
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name) if missing else ():
        plain = font.style == "normal" and font.weight in (400, "normal") and "Last" not in font.name
        if missing and plain and missing & _characters(font.fname):
            families.append(font.name)
            missing -= _characters(font.fname)
    return families, set(map(chr, missing))


def _labels(ax: Any, names: Sequence[Hashable]) -> tuple[list[str], list[str]]:
    """Users' names as short, distinct text that is not read as mathematics; and the font families that draw it.

    A name that no font here can draw gives way to its number, and a note on the Axes says so.
    """
    texts = shortened([" ".join(str(name).split()) for name in names], _LONGEST_NAME)
    families, missing = _fonts_for("".join(texts))
    if missing and not any(text.get_gid() == "font-note" for text in ax.texts):
        note = "#N: the name at place N, from 0, which no font here can draw"
        place = {"xy": (0, 1), "xycoords": "axes fraction", "xytext": (0, 3), "textcoords": "offset points"}
        ax.annotate(note, fontsize=7, color="dimgrey", va="bottom", gid="font-note", **place)
    return [f"#{k}" if missing & set(text) else text.replace("$", r"\$") for k, text in enumerate(texts)], families


def _name_ticks(axis: Any, names: Sequence[Hashable], most: int = _MOST_NAMES) -> None:
    if len(names) > most or isinstance(names, range):
        axis.set_major_locator(MaxNLocator(integer=True))
        return
    labels, families = _labels(axis.axes, names)
    crowded = axis.axis_name == "x" and (max(map(len, labels)) + 2) * len(labels) > _ACROSS
    size = 9 if len(names) <= 25 else 6 if len(names) <= _MOST_NAMES else 4.5
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if len(names) <= 15 else {"rotation": 90}
    axis.set_ticks(range(len(names)), labels, fontsize=size, fontfamily=families, **(slant if crowded else {}))


def prices(eq: Equilibrium, ax: Axes | None = None) -> Axes:
    """Draw a bar for each good's price.

    Args:
        eq: The equilibrium of one market.
        ax: The Matplotlib Axes to draw on. By default a figure is made for them.

    Returns:
        The Axes that were drawn on.

    Raises:
        ValueError: `eq` is a batch.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> eq = jm.solve(jm.FisherMarket(jm.Linear([[3, 2], [1, 4]])))
        >>> len(jm.plot.prices(eq, Figure().subplots()).patches)
        2
    """
    eq._require_single()
    ax, heights = axes_or_new(ax), np.asarray(eq.prices)
    if heights.size > _MOST_ROWS:
        ax.stairs(heights, np.arange(heights.size + 1) - 0.5, fill=True)
    else:
        ax.bar(range(heights.size), heights)
    _name_ticks(ax.xaxis, eq.market.good_names)
    ax.set(xlabel="good", ylabel="price")
    return ax


def convergence(eq: Equilibrium, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Plot the solver's error against its steps, ending with a dot at the certified residual.

    Args:
        eq: The equilibrium of one market, solved with `trace=True`.
        ax: The Matplotlib Axes to draw on. By default a figure is made for them.
        label: The line's name, which `ax.legend()` shows.

    Returns:
        The Axes that were drawn on.

    Raises:
        ValueError: `eq` is a batch, or has no trace.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> eq = jm.solve(jm.FisherMarket(jm.CobbDouglas([[1, 3]])), trace=True)
        >>> jm.plot.convergence(eq, Figure().subplots()).get_yscale()
        'log'
    """
    eq._require_single()
    if eq.trace is None:
        raise ValueError("This equilibrium has no trace. Solve with `trace=True`.")
    ax, used, floor = axes_or_new(ax), np.asarray(eq.trace.steps) > 0, np.finfo(eq.prices.dtype).eps
    errors = np.maximum(np.asarray(eq.trace.residuals)[used], floor)
    (line,) = ax.semilogy(np.asarray(eq.trace.steps)[used], errors, label=label)
    ax.plot(int(eq.steps), max(float(eq.certificate.residual), floor), "o", color=line.get_color())
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="step", ylabel="solver's error (dot: certified residual)")
    return ax


def _course(path: Simulation | Trajectory) -> tuple[str, np.ndarray, Sequence[Hashable]]:
    """Return what a path's rows are counted in, their counts, and the goods' names."""
    if np.ndim(path.prices) != 2:
        raise ValueError("This is a batch of paths. Pick one first, with `jax.tree.map(lambda x: x[k], paths)`.")
    if isinstance(path, Trajectory):
        return "time", np.asarray(path.times), range(path.prices.shape[1])
    return "step", np.asarray(path.steps), path.market.good_names


def _good_labels(ax: Axes, names: Sequence[Hashable]) -> Any:
    """Label the goods of a path. A bare number would not say that it stands for a good."""
    return _labels(ax, [f"good {name}" for name in names] if isinstance(names, range) else names)


def paths(path: Simulation | Trajectory, ax: Axes | None = None, *, average: bool = False) -> Axes:
    """Draw a line for each good's price along a path.

    Args:
        path: A result of `simulate` or `price_dynamics`.
        ax: The Matplotlib Axes to draw on. By default a figure is made for them.
        average: Whether to draw the path's `average` in place of its prices.

    Returns:
        The Axes that were drawn on.

    Raises:
        ValueError: `path` is a batch.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> market = jm.FisherMarket(jm.CobbDouglas([[1, 3]]), budgets=4)
        >>> path = jm.simulate(market, jm.Multiplicative(0.5), steps=2)
        >>> len(jm.plot.paths(path, Figure().subplots()).lines)
        2
    """
    (unit, counts, names), ax = _course(path), axes_or_new(ax)
    lines = ax.plot(counts, np.asarray(path.average if average else path.prices), linewidth=1.2)
    if len(names) <= _MOST_LINES_NAMED:
        labels, families = _good_labels(ax, names)
        ax.legend(lines, labels, prop={"family": families, "size": 8})
    ax.set(xlabel=unit, ylabel="average price" if average else "price")
    return ax


def residuals(path: Simulation, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Plot the certificate's residual at each row of a simulation, on a log axis.

    Args:
        path: A result of `simulate`.
        ax: The Matplotlib Axes to draw on. By default a figure is made for them.
        label: The line's name in the legend, for when several paths share one Axes.

    Returns:
        The Axes that were drawn on.

    Raises:
        ValueError: `path` is a batch.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> market = jm.FisherMarket(jm.CobbDouglas([[1, 3]]), budgets=4)
        >>> path = jm.simulate(market, jm.Multiplicative(0.5), steps=2)
        >>> jm.plot.residuals(path, Figure().subplots()).get_ylabel()
        'residual'
    """
    counts, ax = _course(path)[1], axes_or_new(ax)
    ax.semilogy(counts, np.maximum(np.asarray(path.residual), np.finfo(path.prices.dtype).eps), label=label)
    ax.set(xlabel="step", ylabel="residual")
    if label is not None:
        ax.legend()
    return ax


def phase_portrait(path: Simulation | Trajectory, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Draw the path of three prices in their simplex, with a dot at its start.

    At each corner of the triangle, one price makes up the whole sum of the three.

    Args:
        path: A result of `simulate` or `price_dynamics`, for a market of three goods.
        ax: The Matplotlib Axes to draw on. By default a figure is made for them.
        label: The line's name in the legend, for when several paths share one Axes.

    Returns:
        The Axes that were drawn on.

    Raises:
        ValueError: `path` is a batch, or does not have three goods.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> path = jm.simulate(jm.FisherMarket(jm.CobbDouglas([[1, 2, 3]])), jm.Multiplicative(0.5), steps=10)
        >>> [text.get_text() for text in jm.plot.phase_portrait(path, Figure().subplots()).texts]
        ['good 0', 'good 1', 'good 2']
    """
    names = _course(path)[2]
    if len(names) != 3:
        raise ValueError(f"A phase portrait needs three goods, and this market has {len(names):,}. Use `plot.paths`.")
    ax, corners, prices = axes_or_new(ax), np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]]), np.asarray(path.prices)
    if not ax.patches:
        ax.fill(*corners.T, fill=False, edgecolor="grey")
        labels, families = _good_labels(ax, names)
        for text, corner, lift in zip(labels, corners, (-12, -12, 4), strict=True):
            ax.annotate(text, corner, (0, lift), textcoords="offset points", ha="center", fontfamily=families)
        ax.set_aspect("equal")
        ax.set_axis_off()
    points = prices / prices.sum(axis=1, keepdims=True) @ corners
    (line,) = ax.plot(*points.T, linewidth=0.8, label=label)
    ax.plot(*points[0], "o", color=line.get_color(), markersize=4)
    if label is not None:
        ax.legend(loc="upper right", frameon=False)
    return ax


def allocation(eq: Equilibrium, ax: Axes | None = None) -> Axes:
    """Draw a heat map of how each trader divides their spending among the goods.

    With more than 60 traders, the rows are sorted by the good on which each spends most.

    Args:
        eq: The equilibrium of one market.
        ax: The Matplotlib Axes to draw on. By default a figure is made for them.

    Returns:
        The Axes that were drawn on.

    Raises:
        ValueError: `eq` is a batch.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> eq = jm.solve(jm.FisherMarket(jm.Linear([[3, 2], [1, 4]])))
        >>> jm.plot.allocation(eq, Figure().subplots()).get_ylabel()
        'trader'
    """
    eq._require_single()
    ax, names = axes_or_new(ax), eq.market.trader_names
    spending = np.asarray(eq.allocation * eq.prices)
    shares = spending / np.maximum(spending.sum(axis=1, keepdims=True), np.finfo(spending.dtype).tiny)
    many = len(names) > _MOST_NAMES
    if many:
        shares = shares[np.argsort(shares.argmax(axis=1), kind="stable")]
    image = ax.imshow(shares, aspect="auto", interpolation="nearest", cmap="Blues", vmin=0)
    ax.figure.colorbar(image, ax=ax, label="share of spending")
    _name_ticks(ax.xaxis, eq.market.good_names)
    _name_ticks(ax.yaxis, names)
    ax.set(xlabel="good", ylabel="traders, sorted by main purchase" if many else "trader")
    return ax


def fit(estimate: Estimate, ax: Axes | None = None) -> Axes:
    """Plot an estimate's fitted prices and budget shares against the observed ones.

    For a fit with a `residual` of your own, it plots the residual's values by market.

    Args:
        estimate: A result of `estimate`.
        ax: The Matplotlib Axes to draw on. By default a figure is made for them.

    Returns:
        The Axes that were drawn on.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> def build(params, supply):
        ...     return jm.FisherMarket(jm.CES([[1, 1]], params["rho"]), supply=supply)
        >>> supplies, prices = jnp.array([[1, 1], [1, 4]]), [[1 / 2, 1 / 2], [1 / 3, 1 / 6]]
        >>> ax = jm.plot.fit(jm.estimate(build, {"rho": -1}, supplies, prices=prices), Figure().subplots())
    """
    return estimate.plot(ax)


def regional_changes(eq: TradeEquilibrium, before: TradeEquilibrium, ax: Axes | None = None) -> Axes:
    """Draw bars for the change in each region's real wage and real income, with the largest gain at the top.

    Args:
        eq: The equilibrium of a `TradeEconomy` after the change.
        before: The equilibrium of the same regions and sectors before it.
        ax: The Matplotlib Axes to draw on. By default a figure is made for them.

    Returns:
        The Axes that were drawn on.

    Raises:
        ValueError: Either equilibrium is a batch, or their regions or sectors differ.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> trade, labour = [[[8], [2]], [[2], [8]]], [[10], [10]]
        >>> world = jm.TradeEconomy(trade, 0, jnp.zeros((2, 1, 1)), labour, labour, elasticities=4)
        >>> after = jm.solve(world.with_policy(costs=0.9))
        >>> jm.plot.regional_changes(after, jm.solve(world), Figure().subplots()).get_xlabel()
        'change (%)'
    """
    ax, table = axes_or_new(ax), eq.regions_table(before).sort_values("real_income_percent")
    places = np.arange(len(table))
    for offset, column in ((0.2, "real_income"), (-0.2, "real_wage")):
        ax.barh(places + offset, table[f"{column}_percent"], 0.4, label=column.replace("_", " "))
    _name_ticks(ax.yaxis, table.index.tolist())
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.set(xlabel="change (%)", ylim=(-0.6, len(table) - 0.4))
    ax.legend()
    return ax


def edgeworth_box(eq: Equilibrium, ax: Axes | None = None) -> Axes:
    """Draw the equilibrium of two traders and two goods, with the budget line and each one's indifference curve.

    Args:
        eq: The equilibrium of one market of shape (2, 2).
        ax: The Matplotlib Axes to draw on. By default a figure is made for them.

    Returns:
        The Axes that were drawn on.

    Raises:
        ValueError: `eq` is a batch, or its market has another shape.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> eq = jm.solve(jm.FisherMarket(jm.Linear([[3, 2], [1, 4]])))
        >>> jm.plot.edgeworth_box(eq, Figure().subplots()).get_legend_handles_labels()[1]
        ['trader 0', 'trader 1', 'budget line', 'equilibrium']
    """
    eq._require_single()
    market = eq.market
    if market.shape != (2, 2):
        raise ValueError(f"An Edgeworth box needs two traders and two goods, and this market has shape {market.shape}.")
    ax, supply, point, cost = (
        axes_or_new(ax),
        np.asarray(market.supply),
        np.asarray(eq.allocation),
        np.asarray(eq.prices),
    )
    first = np.stack(np.meshgrid(*(np.linspace(1e-3, 1 - 1e-3, 150) * total for total in supply)), axis=-1)
    splits = np.stack([first, supply - first], axis=2).astype(supply.dtype)
    values, reached = np.asarray(jax.vmap(jax.vmap(market.utility.value))(splits)), market.utility.value(point)
    (traders, for_traders), (goods, for_goods) = _labels(ax, market.trader_names), _labels(ax, market.good_names)
    for trader, name in enumerate(traders):
        ax.contour(
            first[..., 0],
            first[..., 1],
            values[..., trader],
            [reached[trader]],
            colors=f"C{trader}",
            linestyles="solid",
        )
        ax.plot([], [], color=f"C{trader}", label=f"trader {name}")
    ax.axline(tuple(point[0]), tuple(point[0] + [cost[1], -cost[0]]), color="grey", linestyle="--", label="budget line")
    if (endowments := getattr(market, "endowments", None)) is not None:
        ax.plot(*np.asarray(endowments[0]), "s", color="grey", clip_on=False, label="endowment")
    ax.plot(*point[0], "ko", clip_on=False, label="equilibrium")
    for axis, name in zip((ax.xaxis, ax.yaxis), goods, strict=True):
        axis.set_label_text(f"good {name}\nheld by trader {traders[0]}", fontfamily=[*for_traders, *for_goods])
    ax.set(xlim=(0, supply[0]), ylim=(0, supply[1]))
    ax.legend(prop={"family": for_traders})
    return ax


def network_map(
    eq: Equilibrium,
    ax: Axes | None = None,
    *,
    positions: Mapping[Hashable, Sequence[float]] | None = None,
    colors: Any = None,
    label: str = "link price",
) -> Axes:
    """Draw the links of a `Flow` or `SteinerTree` market, coloured by price and sized by load.

    One-way links are drawn a little to the right of their direction of travel.

    Args:
        eq: The equilibrium of one network market.
        ax: The Matplotlib Axes to draw on. By default a figure is made for them.
        positions: Each node's (x, y) coordinates, by its name. By default the nodes are laid out automatically.
        colors: Numbers of shape (links,) to show in place of the prices.
        label: The colour bar's name for the numbers that it shows.

    Returns:
        The Axes that were drawn on.

    Raises:
        ValueError: `eq` is a batch, its market has no network, or `positions` leaves out a node.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> line = jm.Network([0, 1], [1, 2])
        >>> eq = jm.solve(jm.FisherMarket(jm.Flow(line, sources=[0, 0, 1], sinks=[2, 1, 2])))
        >>> ax = jm.plot.network_map(eq, Figure().subplots(), positions={0: (0, 0), 1: (1, 1), 2: (2, 0)})
    """
    eq._require_single()
    parts = getattr(eq.market.utility, "parts", [eq.market.utility])
    if (network := next((part.network for part in parts if hasattr(part, "network")), None)) is None:
        raise ValueError("A map needs a market of Flow or SteinerTree traders.")
    ax, names, ends = axes_or_new(ax), network.node_names, np.column_stack([network.tails, network.heads])
    places = _layout(ends, len(names)) if positions is None else _places(positions, names)
    segments, loads, open_links = places[ends], np.asarray(eq.loads), np.asarray(eq.market.supply) > 0
    along = segments[:, 1] - segments[:, 0]
    right = along[:, ::-1] * [1, -1] / np.maximum(np.linalg.norm(along, axis=1, keepdims=True), 1e-300)
    pairs = [tuple(pair if network.directed else sorted(pair)) for pair in ends.tolist()]
    lane = np.array([pairs[:k].count(pair) for k, pair in enumerate(pairs)]) * 2 + network.directed
    segments = segments + (0.007 * np.ptp(places, axis=0).max() * lane[:, None] * right)[:, None]
    widths = 0.5 + (3.5 if len(ends) < 300 else 2) * loads / max(loads.max(), 1e-300)
    links = LineCollection(
        list(segments[open_links]),
        array=np.asarray(eq.prices if colors is None else colors)[open_links],
        linewidths=widths[open_links],
        cmap="viridis",
        capstyle="round",
    )
    ax.add_collection(links)
    ax.add_collection(LineCollection(list(segments[~open_links]), colors="grey", linestyles="dotted", linewidths=0.7))
    ax.scatter(places[:, 0], places[:, 1], s=14 if len(names) < 100 else 2, color="black", zorder=3)
    labels, families = _labels(ax, names if len(names) <= 80 else ())
    for name, place in zip(labels, places, strict=False):
        ax.annotate(
            name,
            tuple(place),
            xytext=(3, 3),
            textcoords="offset points",
            fontsize=6.5,
            fontfamily=families,
            path_effects=[withStroke(linewidth=2, foreground="white")],
        )
    ax.figure.colorbar(links, ax=ax, label=f"{label} (width: load)", shrink=0.8)
    ax.set_axis_off()
    return ax


def _places(positions: Mapping[Hashable, Sequence[float]], names: Sequence[Hashable]) -> np.ndarray:
    if missing := [name for name in names if name not in positions]:
        raise ValueError(f"Node {missing[0]!r} has no position. Give every node one, or none.")
    return np.array([positions[name] for name in names], float)


def _layout(ends: np.ndarray, count: int) -> np.ndarray:
    import networkx as nx

    graph = nx.empty_graph(count)
    graph.add_edges_from(ends.tolist())
    layout = (
        nx.kamada_kawai_layout(graph) if count <= 500 and nx.is_connected(graph) else nx.spring_layout(graph, seed=0)
    )
    return np.array([layout[node] for node in range(count)])
