"""Telling a user that they stand at a kink, or at one equilibrium among several."""

import functools
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._api.members import EquilibriumBase
from .._model.inputs import Labels
from .._numerics.arrays import concrete, tree_stop_gradient
from .._numerics.types import Flag, GoodMask, TraderMask

_NAMES_SHOWN = 6


class Kinks(eqx.Module):
    """The masks from `kinks` that mark where an equilibrium's derivatives need care.

    Print it to have them in words, with the names of the traders and goods.

    Attributes:
        known: Whether there was an exact equilibrium to examine. If not, everything below is marked.
        at_kink: Whether slopes in some parameter may differ from one side to the other.
        purchases: The purchases that a small change of the market can begin or end, of shape (traders, goods).
        limits: The traders with a budget, bound or constraint that such a change can make bind or cease to bind, of
            shape (traders,).
        prices: The prices that such a change can bring to their floor or take from it, of shape (goods,).
        levels: The producers that such a change can start or stop, of shape (producers,). None without producers.
        nonunique_prices: The prices that differ among equilibria next to this one, of shape (goods,).
        nonunique_utilities: The traders whose utilities differ among those equilibria, of shape (traders,).
        nonunique_bundles: The traders whose bundles differ among them, of shape (traders,).
        nonunique_levels: The producers whose levels differ among them, of shape (producers,). None without producers.
        quotas: The quotas that a small change can make bind or cease to bind, of shape (quotas,). None without quotas.
        nonunique_quota_prices: The quotas whose prices differ among equilibria next to this one, of shape (quotas,).
            None without quotas.

    Examples:
        >>> found = jm.kinks(jm.solve(jm.FisherMarket(jm.Linear([[2, 1], [1, 1]]))))
        >>> bool(found.at_kink), found.purchases.tolist(), bool(found.unique)
        (True, [[False, False], [True, False]], True)
    """

    known: Flag
    at_kink: Flag
    purchases: Bool[Array, "traders goods"]
    limits: TraderMask
    prices: GoodMask
    levels: Bool[Array, " producers"] | None
    nonunique_prices: GoodMask
    nonunique_utilities: TraderMask
    nonunique_bundles: TraderMask
    nonunique_levels: Bool[Array, " producers"] | None
    _labels: Labels = Labels()
    _producer_labels: Labels = Labels()
    quotas: Bool[Array, " quotas"] | None = eqx.field(default=None, kw_only=True)
    nonunique_quota_prices: Bool[Array, " quotas"] | None = eqx.field(default=None, kw_only=True)
    _quota_labels: Labels = eqx.field(default=Labels(), kw_only=True)

    @property
    def unique(self) -> Flag:
        """This is true if no other equilibrium lies next to this one. There may still be distant ones."""
        masks = (self.nonunique_prices, self.nonunique_utilities, self.nonunique_bundles, self.nonunique_levels)
        masks += (self.nonunique_quota_prices,)
        return ~functools.reduce(jnp.logical_or, (mask.any(axis=-1) for mask in masks if mask is not None))

    def _lines(self) -> Iterator[str]:
        trader, good, producer = self._labels.trader, self._labels.good, self._producer_labels.trader
        yield "At a kink: derivatives may hold on one side only." if self.at_kink else "Not at a kink."
        yield from _listed("Purchases that may begin or end", self.purchases, self._purchase)
        yield from _listed("Traders whose budget or limits only just bind", self.limits, trader)
        yield from _listed("Goods whose price may reach or leave its floor", self.prices, good)
        yield from _listed("Producers that may start or stop", self.levels, producer)
        yield from _listed("Quotas that only just bind", self.quotas, self._quota_labels.trader)
        yield "The equilibrium is locally unique." if self.unique else "The equilibrium is not unique."
        yield from _listed("Goods with other prices", self.nonunique_prices, good)
        yield from _listed("Quotas with other prices", self.nonunique_quota_prices, self._quota_labels.trader)
        yield from _listed("Traders with other utilities", self.nonunique_utilities, trader)
        yield from _listed("Traders with other bundles", self.nonunique_bundles, trader)
        yield from _listed("Producers with other levels", self.nonunique_levels, producer)

    def _purchase(self, trader: int, good: int) -> str:
        return f"good {self._labels.good(good)} by trader {self._labels.trader(trader)}"

    def __repr__(self) -> str:
        if not isinstance(self.known, jax.Array | np.ndarray | np.generic) or (known := concrete(self.known)) is None:
            return super().__repr__()
        if known.ndim:
            kinked, several, unknown = (np.sum(x) for x in (known & self.at_kink, known & ~self.unique, ~known))
            return f"Of {known.size:,} markets: {kinked:,} at a kink, {several:,} not unique, {unknown:,} unknown."
        return "\n".join(self._lines()) if known else "Kinks unknown: the market was not solved exactly."


def _listed(heading: str, mask: Bool[Array, "..."] | None, name: Callable[..., str]) -> Iterator[str]:
    places = [] if mask is None else np.argwhere(mask).tolist()
    if places:
        more = len(places) - _NAMES_SHOWN
        names = ", ".join(name(*place) for place in places[:_NAMES_SHOWN])
        yield f"  {heading}: {names}" + f" and {more:,} more" * (more > 0)


def kinks(eq: EquilibriumBase) -> Kinks:
    """Find what is on the point of changing at an equilibrium, and what about it is not unique.

    At a kink, such as a purchase that is about to begin, derivatives may hold on one side only. The call works under
    `jit` and `vmap`, and takes nine factorisations of the equilibrium conditions. After an inexact solver, such as
    `Tatonnement`, it first finds the exact equilibrium.

    Args:
        eq: An equilibrium, or a batch of them. For a `TradeEconomy`, regions count as traders and sectors as goods.

    Returns:
        A `Kinks`, which holds the findings as masks and prints them in words.

    Examples:
        >>> values = jm.Linear([[2, 1], [1, 1]]).named(["Ann", "Bo"], ["tea", "milk"])
        >>> jm.kinks(jm.solve(jm.FisherMarket(values)))
        At a kink: derivatives may hold on one side only.
          Purchases that may begin or end: good 'tea' by trader 'Bo'
        The equilibrium is locally unique.
    """
    found, known = tree_stop_gradient(eq)._degeneracy()
    found = jax.tree.map(lambda mask: mask | ~known.reshape(known.shape + (1,) * (mask.ndim - known.ndim)), found)
    market, other = eq.market, found.nonunique
    goods, quotas = market.shape[1], getattr(market, "quotas", None)  # The solvers list the quotas after the goods.
    return Kinks(
        known,
        found.at_kink,
        found.purchases,
        found.limits,
        found.prices[..., :goods],
        found.levels,
        other.prices[..., :goods],
        other.utilities,
        other.allocation.any(axis=-1),
        other.levels,
        market._names,
        getattr(market, "_producer_labels", Labels()),
        quotas=quotas and found.prices[..., goods:],
        nonunique_quota_prices=quotas and other.prices[..., goods:],
        _quota_labels=quotas._labels if quotas else Labels(),
    )
