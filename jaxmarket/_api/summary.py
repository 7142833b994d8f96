"""Describing an equilibrium in a few lines, for a terminal or a notebook."""

import html
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._solvers.base import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PRICES_SHOWN = 8
_TRACE = 1e-6  # A smaller part of a good's supply is what the solver left behind, and not a purchase.
_MOST_PURCHASES = 30  # More than any line has room for.


def printed_width(text: str) -> int:
    """Count the terminal columns that a text takes. A Chinese character takes two, and an accent none."""
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def cut(text: str, width: int) -> str:
    if printed_width(text) <= width:
        return text
    text = text[:width]
    while printed_width(text) > width - 3:
        text = text[:-1]
    return f"{text}..."


def shortened(names: Sequence[Hashable], width: int) -> list[str]:
    """Cut names to a width, keeping them distinct.

    Names that would become alike keep their start, and the part where they first differ.
    """
    texts = [str(name) for name in names]
    short, alike = {text: cut(text, width) for text in texts}, dict[str, list[str]]()
    for text, start in short.items():
        alike.setdefault(start, []).append(text)
    for group in (group for group in alike.values() if len(group) > 1):
        head, first, last = cut(group[0], width // 3 + 2), min(group), max(group)
        shared = first[: next((k for k, (a, b) in enumerate(zip(first, last, strict=False)) if a != b), len(first))]
        # From the start of the word in which they part, or earlier if their ends leave room.
        word = max(shared.rfind(" ") + 1, len(shared) - 6)
        start = max(min(word, max(map(len, group)) - width + printed_width(head)), 0)
        short |= {text: head + cut(text[start:], width - printed_width(head)) for text in group}
    uses = Counter(short.values())
    numbers = {text: k for k, text in enumerate(short)}  # The last resort.
    return [short[x] if uses[short[x]] == 1 else f"{cut(short[x], width - 6)} [{numbers[x]}]" for x in texts]


def _bundle(names: Sequence[str], amounts: np.ndarray, supply: np.ndarray, width: int) -> str:
    shares = np.nan_to_num(amounts) / np.where(supply > 0, supply, np.inf)
    count = int(np.sum(shares > _TRACE * shares.max()))
    order = np.argsort(-shares.astype(np.float32), kind="stable")  # Rounded, so that equal shares keep their order.
    parts = [f"{names[k]} {amounts[k]:.4g}" for k in order[: min(count, _MOST_PURCHASES)]]
    for shown in range(len(parts), 0, -1):
        line = ", ".join(parts[:shown]) + f" and {count - shown:,} more" * (shown < count)
        if printed_width(line) <= width or shown == 1:
            return line
    return "nothing"


def bundles(goods: Sequence[Hashable], rows: np.ndarray, supply: np.ndarray, width: int) -> list[str]:
    """Describe each trader's bundle, as "tea 0.5, milk 0.25".

    The goods of which the trader has the largest part of the supply come first, and as many are listed as fit.
    """
    # The room that is kept back is for an amount and "and 10 more".
    names = shortened([good if isinstance(good, str) else f"good {good}:" for good in goods], max(width - 19, 20))
    return [_bundle(names, amounts, supply, width) for amounts in rows]


def price_level(market: Any) -> list[str]:
    """Say what prices are measured in. There is no line for a Fisher market, whose prices are in its budgets' money."""
    if not hasattr(market, "numeraire"):
        return []
    if market.numeraire is None:
        return ["Numeraire: none was chosen, so the prices sum to 1."]
    name = market.good_names[market.numeraire]
    return [f"Numeraire: {name if isinstance(name, str) else f'good {name}'}, whose price is 1."]


def headline(eq: Any) -> list[str]:
    """Return the lines that say what was solved, how the solve ended, and any caveat."""
    traders, goods = eq.market.shape
    size = f"{traders:,} trader{'s' * (traders != 1)} and {goods:,} good{'s' * (goods != 1)}"
    counts = Counter(Status(code).name.lower().replace("_", " ") for code in np.ravel(eq.status))
    residual = f"residual {np.max(eq.certificate.residual):.1e}"
    if eq.status.ndim:
        return [
            f"{eq.status.size:,} equilibria of {size}: {', '.join(f'{n:,} {name}' for name, n in counts.items())}; "
            f"worst {residual}"
        ]
    ending = "converged" if eq.converged else f"NOT CONVERGED ({next(iter(counts))})"
    lines = [f"Equilibrium of {size}: {ending} after {int(eq.steps):,} steps, {residual}"]
    lines += price_level(eq.market)
    if eq.certificate.oracle_factor > 1:
        lines.append(
            "Approximate: "
            f"a trader's best tree may be up to {eq.certificate.oracle_factor:.3g} times cheaper than the one found."
        )
    if eq.converged and not hasattr(eq.market, "disagreement") and (left := int(np.sum(eq.satiated))):
        why = "" if eq._paced else " (Assumption 1 fails)"
        lines.append(f"Traders who leave money unspent{why}: {left:,}.")
    return lines


def _rows(eq: Any) -> list[tuple[str, str]]:
    if eq.status.ndim:
        return []
    shown = zip(eq.market.good_names, np.asarray(eq.prices)[:_PRICES_SHOWN], strict=False)
    hidden = eq.prices.size - _PRICES_SHOWN
    return [
        ("good", "price"),
        *((str(name), f"{price:.6g}") for name, price in shown),
        *[(f"... {hidden:,} more", "")] * (hidden > 0),
    ]


def as_text(eq: Any) -> str:
    rows = _rows(eq)
    width = max((len(name) for name, _ in rows), default=0)
    return "\n".join([*headline(eq), *(f"  {name:<{width}}  {price}".rstrip() for name, price in rows)])


def as_html(eq: Any) -> str:
    rows = "".join(f"<tr><th>{html.escape(name)}</th><td>{price}</td></tr>" for name, price in _rows(eq))
    return "".join(f"<p>{html.escape(line)}</p>" for line in headline(eq)) + f"<table>{rows}</table>"


def axes_or_new(ax: "Axes | None") -> "Axes":
    """Return these Matplotlib Axes, or those of a new figure if there are none."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # Here, since it is slow to load.

    return plt.subplots(layout="constrained")[1]
