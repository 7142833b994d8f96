"""Small markets padded to a few standard shapes, so that one compiled program serves them all.

The added traders have no income and want nothing, and the added goods have no supply and are wanted by nobody. If they
get nothing and cost nothing, each of their terms in the certificate is zero, and it is the real market's.
Prices are the same too. Where buyers are tied, the allocation may be another of the equally good ones.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._equilibrium import Equilibrium
from .._markets import FisherMarket, Market
from .._utilities.ces import CES, CobbDouglas
from .._utilities.leontief import Leontief, Routes
from .._utilities.linear import Linear
from .._utilities.quasilinear import QuasiLinear

# Few and far apart: solving the largest takes far less time than compiling the smallest.
_TRADERS, _GOODS = (64, 256), (32, 64)
_FAMILIES = (Linear, QuasiLinear, Leontief, Routes, CobbDouglas, CES)  # In these, an entry of 0 is an unwanted good.
_SOLD_OUT = 1 - 1e-6  # Well outside the certificate's tolerance.


def _grown(x: Any, shape: tuple[int, ...], mode: Any = "constant") -> np.ndarray:
    return np.pad(np.asarray(x), [(0, new - old) for new, old in zip(shape, x.shape, strict=True)], mode)


def padded(market: Market) -> Market | None:
    """An unlabelled market in its standard shape; None if it has none."""
    traders, goods = (
        next((size for size in sizes if size >= own), 0)
        for sizes, own in zip((_TRADERS, _GOODS), market.shape, strict=True)
    )
    tables = [leaf for leaf in jax.tree.leaves(market.utility) if np.shape(leaf) == market.shape]
    # An exchange economy may have several equilibria, and padding could change which is found.
    if not (traders and goods and tables and isinstance(market, FisherMarket) and type(market.utility) in _FAMILIES):
        return None
    # A family's other numbers, such as rho, are one for each trader, and 0 may not be a valid one.
    utility = jax.tree.map(
        lambda x: _grown(x, (traders, goods)) if x.ndim == 2 else _grown(x, (traders,), "edge"), market.utility
    )
    amounts = _grown(market.budgets, (traders,)), _grown(market.supply, (goods,))
    return eqx.tree_at(lambda each: (each.utility, each.budgets, each.supply), market, (utility, *amounts))


def _has_other_prices(market: Market, demand: np.ndarray, spending: np.ndarray) -> bool:
    """Of these families only Leontief can: if its buyers' costs do not determine the prices of the sold-out goods."""
    if not isinstance(market.utility, Leontief):
        return False
    supply = np.asarray(market.supply)
    sold_out = (supply > 0) & (demand > _SOLD_OUT * supply)
    return np.linalg.matrix_rank(np.asarray(market.utility.requirements)[spending > 0][:, sold_out]) < sold_out.sum()


def trimmed(eq: Equilibrium, allocation: np.ndarray, market: Market) -> Equilibrium | None:
    """A padded market's equilibrium cut to the real one's shape; None if the padding may have had a part in it."""
    traders, goods = market.shape
    spare = (allocation[traders:], allocation[:, goods:], eq.prices[goods:], eq.spending[traders:])
    if not eq.converged or any(np.any(x != 0) for x in spare):
        return None
    if _has_other_prices(market, np.asarray(eq.demand)[:goods], np.asarray(eq.spending)[:traders]):
        return None
    return dataclasses.replace(
        eq,
        **{name: getattr(eq, name)[:goods] for name in ("prices", "demand", "price_error")},
        **{name: getattr(eq, name)[:traders] for name in ("utilities", "spending")},
        _plan=jax.tree.map(lambda x: x[:traders, :goods], eq._plan),
        _anchor=None,
    )
