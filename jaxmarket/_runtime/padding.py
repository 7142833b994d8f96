"""Padding small markets to a few standard shapes, so that one compiled program serves them all.

`_model/padding.py` explains why padding changes no equilibrium. Prices are the real market's. Where buyers are tied,
the allocation may be another of the equally good ones.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._families.registry import can_be_padded
from .._families.tabular import Tabular
from .._markets import FisherMarket, Market
from .._model.padding import Axes, axes_of, replaced
from .._solvers.auto import Auto
from .._solvers.base import AbstractSolver, NewtonType
from .._solvers.driver import Result
from .device import is_plain

# Few and far apart: solving the largest takes far less time than compiling the smallest. No shape is square, so that
# an array's sizes say which of its axes are traders and which goods.
SMALL_SHAPES = ((32, 16), (64, 32))
"""The shapes for a program that may solve again and again, which padding must not slow by much."""
ROOMY_SHAPES = ((64, 32), (256, 32), (256, 64))
"""The shapes for a process that solves once."""
_SOLD_OUT = 1 - 1e-6  # Well outside the certificate's tolerance.


def grown(x: Any, shape: Sequence[int], axes: Axes) -> Any:
    """Pad an array at the end of each axis. Known numbers stay on the host, where a new shape compiles nothing."""
    widths = [(0, new - old) for new, old in zip(shape, x.shape, strict=True)]
    library: Any = np if is_plain(x) else jnp
    if axes.fill is None and x.ndim == 1:  # Such as rho, for which 0 may not be valid.
        return library.pad(library.asarray(x), widths, "edge")
    return library.pad(library.asarray(x), widths, constant_values=axes.fill or 0)


def padded(market: Market, solver: AbstractSolver, shapes: Sequence[tuple[int, int]]) -> Market | None:
    """Return a lowered market in the first shape that holds it, or None if it cannot be padded."""
    if not isinstance(solver, Auto | NewtonType) or solver.tol is not None or solver.max_steps is not None:
        return None  # An answer that is stopped early depends on its path.
    traders, goods = next((shape for shape in shapes if np.less_equal(market.shape, shape).all()), (0, 0))
    # An exchange economy may have several equilibria, and padding could change which is found.
    suits = isinstance(market, FisherMarket) and can_be_padded(market.utility)
    plain = replaced(market, _extent=None) if market._extent else market
    if not (traders and suits) or (layout := axes_of(plain)) is None:
        return None
    sizes, (leaves, structure) = {"t": traders, "g": goods}, jax.tree.flatten(plain)
    shapes_of = ([sizes[letter] for letter in axes.letters] for axes in layout)
    return structure.unflatten([jax.device_put(grown(*each)) for each in zip(leaves, shapes_of, layout, strict=True)])


def trimmed(result: Result, market: Market) -> Result | None:
    """Return a padded market's result at the real market's size, or None if the padding may have shaped it.

    The caller then solves the market as it is, so a failure is always the real market's own.
    """
    result, (traders, goods) = jax.tree.map(np.asarray, result), market.shape
    answer: Any = result.best.answer
    prices, (allocation,), (demand, spending, _) = answer
    spare = (allocation[traders:], allocation[:, goods:], prices[goods:], spending[traders:])
    if not result.best.converged or any(np.any(x != 0) for x in spare):
        return None
    supply, (group,) = np.asarray(market.supply), market._traders.groups
    sold_out = (supply > 0) & (demand[:goods] > _SOLD_OUT * supply)
    if isinstance(group, Tabular) and group._has_other_prices(spending[:traders] > 0, sold_out):
        return None
    return cut(result, market)


def cut(result: Result, market: Market) -> Result:
    """Cut each array of a padded market's result on the host, and move it to the device that holds the real market.

    A result is committed to that device only if the market is.
    """
    cuts = dict(zip(result.best.answer.plan[0].shape, map(slice, market.shape), strict=True))
    result = jax.tree.map(lambda x: np.asarray(x)[(*(cuts[size] for size in x.shape), ...)], result)
    return jax.device_put(result, market.supply.sharding if getattr(market.supply, "committed", False) else None)
