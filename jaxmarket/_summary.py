"""An equilibrium in a few lines, for a terminal or a notebook."""

import html
from collections import Counter
from typing import Any

import numpy as np

from ._solvers.base import Status

_PRICES_SHOWN = 8


def headline(eq: Any) -> list[str]:
    """What was solved, how it ended, and any caveat."""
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
    if eq.certificate.oracle_factor > 1:
        lines.append(
            "Approximate: "
            f"a trader's best tree may be up to {eq.certificate.oracle_factor:.3g} times cheaper than the one found."
        )
    if eq.converged and (left := int(np.sum(eq.satiated))):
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
