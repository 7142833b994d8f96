"""The picture of a fit."""

from typing import Any

import jax
import numpy as np

from .problem import Compared


def draw_fit(compared: Compared, ax: Any) -> Any:
    """Draw fitted against observed values on these Matplotlib Axes; or a user's residuals by market."""
    compared = jax.tree.map(np.asarray, compared)
    if "residual" in compared:
        errors = compared["residual"][0]
        ax.scatter(np.indices(errors.shape)[0], errors, s=8, alpha=0.6, linewidths=0)
        ax.axhline(0, color="grey", linewidth=0.8)
        ax.set(xlabel="market", ylabel="residual")
        return ax
    names = {"prices": "log price", "allocation": "budget share"}
    for kind, (model, seen) in compared.items():
        ax.scatter(seen.ravel(), model.ravel(), s=8, alpha=0.6, linewidths=0, label=names[kind])
    middle = float(np.nanmean(next(iter(compared.values()))[1]))
    ax.axline((middle, middle), slope=1, color="grey", linewidth=0.8)
    what = names[next(iter(compared))] if len(compared) == 1 else "value"
    ax.set(xlabel=f"observed {what}", ylabel=f"fitted {what}")
    if len(compared) > 1:
        ax.legend()
    return ax
