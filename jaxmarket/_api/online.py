"""`online`: selling a market's goods as they arrive."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._markets import FisherMarket
from .._markets.common import Need, require
from .._model.abilities import Auctionable, KeepsMoney
from .._model.market import only_group
from .._numerics.arrays import concrete, divide, is_traced
from .._numerics.derivatives import only_if
from .._numerics.jaxpr.fingerprints import Call, is_users_class, traced_afresh
from .._numerics.memory import require_memory
from .._numerics.types import Flag, PerGood, PerTrader, Scalar
from .._runtime.meshes import with_auto_sharding
from .._solvers.base import setting
from .._solvers.pacers import PACE, Lots, Pacer, first_tally, sell
from .batch import solve_batch
from .solve import solve


class Sales(eqx.Module):
    """The record of how `online` sold a market's goods.

    It is a pytree, and after `vmap` each field has a leading batch axis.

    Attributes:
        winners: The number of each good's highest bidder, or -1 if the good went unsold, of shape (goods,).
        prices: What was paid for a unit of each good, or 0 if it went unsold, of shape (goods,).
        multipliers: The bidders' multipliers as they stood at each arrival, of shape (goods, bidders).
        utilities: The value that each bidder won, of shape (bidders,). In a pacing market it is net of spending, as in
            `solve`.
        spending: What each bidder paid, of shape (bidders,).
        valid: False if the market or the smoothing was ill-formed, under `jit` or `vmap`. The numbers are then NaN.
        market: The market whose goods were sold.

    Examples:
        >>> sales = jm.online(jm.FisherMarket(jm.QuasiLinear([[4, 4, 1], [2, 3, 2]]), budgets=[6, 9]))
        >>> sales.spending.tolist(), sales.multipliers.shape
        ([4.0, 5.0], (3, 2))
    """

    winners: Int[Array, " goods"]
    prices: PerGood
    multipliers: Float[Array, "goods bidders"]
    utilities: PerTrader
    spending: PerTrader
    valid: Flag
    market: FisherMarket

    def regret(self) -> PerTrader:
        """Return what each bidder lost against `solve(market)`, as a part of the value of their bundle there.

        The shape is (bidders,). The regret is negative for a bidder who did better, and 0 for one who buys nothing in
        the equilibrium. Under `jit` or `vmap` it is NaN if that solve fails.
        """
        return self._regret_against(solve_batch(self.market) if np.ndim(self.valid) else solve(self.market))

    def _regret_against(self, eq: Any) -> PerTrader:
        # A bidder who is not paced has no surplus in the equilibrium, so their surplus would be no yardstick.
        worth = eq.utilities + eq.spending if eq._paced else eq.utilities
        return jnp.where(eq.converged[..., None], divide(eq.utilities - self.utilities, worth), jnp.nan)


def online(market: FisherMarket, rule: Pacer = PACE(), *, smoothing: Any = 0) -> Sales:  # noqa: B008 (it is immutable)
    """Sell the goods of a linear or pacing market in the order of their columns, each by a first-price auction.

    A bid is the bidder's multiplier times their value. Each good goes whole to the first highest bid, at that price,
    unless that is below its reserve. In a pacing market no bid exceeds what is left of the budget, and no multiplier
    exceeds 1 / target. It works under `jit`, `vmap` and `grad`.

    Args:
        market: A `FisherMarket` of `Linear` or `QuasiLinear` bidders.
        rule: How the bidders set their multipliers: `PACE()`, `DualDescent(step)` or your own `Pacer`.
        smoothing: Above 0, the bidders share each good in proportion to `bid ** (1 / smoothing)`, and each pays their
            own bid for their share. Derivatives then see who wins; at 0 they hold the winners fixed.

    Returns:
        A `Sales`, with each good's winner and price, and each bidder's utility and spending.

    Raises:
        ValueError: The rule is not a `Pacer`, the smoothing is negative, or the market is of another kind or
            ill-formed. For an ill-formed market the message names the trader or good.
        MemoryError: The multipliers cannot fit on the device.

    Examples:
        >>> sales = jm.online(jm.FisherMarket(jm.QuasiLinear([[4, 4, 1], [2, 3, 2]]), budgets=[6, 9]))
        >>> sales.winners.tolist(), sales.prices.tolist()
        ([0, 1, 1], [4.0, 3.0, 2.0])
    """
    require(market, "online", Need.DEMAND)
    if not isinstance(market, FisherMarket) or only_group(market, Auctionable) is None:
        raise ValueError(
            "online needs bidders with budgets and a value for each good. Others have no bid for one good alone. "
            "Use a FisherMarket of Linear or QuasiLinear, or `simulate`."
        )
    if not isinstance(rule, Pacer):
        raise ValueError(f"The rule is a {type(rule).__name__}. Pass `PACE()`, `DualDescent(step)` or any `Pacer`.")
    sharp = not is_traced(smoothing) and np.ndim(smoothing) == 0 and smoothing == 0
    arguments = market._lowered(), rule, None if sharp else setting(smoothing, "smoothing")
    size = 3 * np.prod(market.shape, dtype=float) * market.supply.dtype.itemsize
    require_memory(size, "Selling {1:,} goods to {0:,} bidders".format(*market.shape), "Sell fewer, or use float32.")
    with traced_afresh(market, Call(_sales if is_users_class(rule) else None, *arguments)):
        sales = with_auto_sharding(_jitted_sales, *arguments)
    if concrete(~sales.valid):
        market._raise_fault()
    return dataclasses.replace(sales, market=market._masked())


def _sales(market: FisherMarket, rule: Pacer, smoothing: Scalar | None) -> Sales:
    bidders, dtype = only_group(market, Auctionable), market.supply.dtype
    assert bidders is not None
    caps = jnp.ones_like(market.budgets) / bidders._cash if isinstance(bidders, KeepsMoney) else None
    # A good without supply, such as the padding of a batch, never arrives.
    start = first_tally(market.budgets, caps, (market.supply > 0).sum(dtype=dtype))
    smoothing = None if smoothing is None else jnp.asarray(smoothing, dtype)
    valid = ~market._is_invalid if smoothing is None else ~market._is_invalid & (smoothing >= 0)
    with jax.default_matmul_precision("highest"):  # Recent GPUs otherwise round float32 products to ten bits.
        lots = Lots(bidders._values_by_good(), market.supply, market.reserves)
        end, sold = sell(lots, start, rule, smoothing, valid)
    utilities = end.won if caps is None else end.won - end.spent
    spoilt = jnp.where(valid, 0, jnp.nan).astype(dtype)
    prices, utilities, spent = only_if(valid, (sold.prices + spoilt, utilities + spoilt, end.spent + spoilt))
    return Sales(jnp.where(valid, sold.winners, -1), prices, sold.multipliers, utilities, spent, valid, None)  # pyright: ignore[reportArgumentType]


_jitted_sales = eqx.filter_jit(_sales)
