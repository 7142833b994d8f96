"""Checking an answer that came from anywhere."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._markets import Market, MarketBase, ProductionEconomy
from .._markets.certificate import certify_allocation
from .._markets.common import require
from .._markets.rationed import Rationed
from .._model.inputs import one_each
from .._numerics.arrays import concrete, tree_stop_gradient
from .._numerics.derivatives import with_unknown_derivatives
from .._numerics.jaxpr.fingerprints import jit_afresh
from .._numerics.types import Data, Flag
from .._runtime.meshes import with_auto_sharding


def certify(
    market: MarketBase, prices: Data, allocation: Data, levels: Data = None, *, quota_prices: Data = None
) -> Any:
    """Check how well any prices and allocation meet a market's equilibrium conditions.

    The answer may come from anywhere, such as another library or a calculation by hand.

    Args:
        market: The market whose conditions are checked.
        prices: The prices, of shape (goods,). For a `TradeEconomy` the shape is (regions, sectors).
        allocation: Each trader's bundle, of shape (traders, goods). For a `TradeEconomy` it is the flows of trade, of
            shape (importers, exporters, sectors), from which the wages follow.
        levels: In a production economy, each producer's level, of shape (producers,). A sector with several recipes
            uses its best.
        quota_prices: In a market with quotas, their prices, of shape (quotas,).

    Returns:
        A `Certificate` with the worst violation of each condition, or for a `TradeEconomy` a `TradeCertificate`.

    Raises:
        ValueError: The market is ill-formed, the answer has the wrong shape or names, or `levels` or `quota_prices` is
            missing where it is needed or given where it is not.

    Examples:
        >>> market = jm.FisherMarket(jm.Linear([[3, 2], [1, 4]]))
        >>> bool(jm.certify(market, [1, 1], [[1, 0], [0, 1]]).holds())
        True
        >>> float(jm.certify(market, [1, 1], [[0, 1], [1, 0]]).regret)
        0.75
    """
    require(market, "certify")
    check, answer = check_for(market, prices, allocation, levels, quota_prices)
    certificate, invalid = with_auto_sharding(_checked, check, market._lowered(), answer)
    if concrete(invalid):
        market._raise_fault()
    return certificate


@jit_afresh
def _checked(check: Callable[..., Any], market: MarketBase, answer: tuple[Any, ...]) -> tuple[Any, Flag]:
    """Compute an answer's certificate, which is NaN for an ill-formed market, and say whether it is ill-formed."""
    invalid, certificate = market._is_invalid, check(*tree_stop_gradient((market, *answer)))
    certificate = jax.tree.map(lambda x: jnp.where(invalid, jnp.nan, x), certificate)
    return with_unknown_derivatives(certificate, (market, answer)), invalid


@functools.singledispatch
def check_for(market: MarketBase, *answer: Data) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """Return the function that certifies this kind of market, and the user's answer as its further arguments."""
    raise NotImplementedError(type(market))


@check_for.register
def _(market: Market, *answer: Data) -> Any:
    return certify_allocation, as_answer(market, *answer)


def as_answer(market: Market, prices: Data, allocation: Data, levels: Data, quota_prices: Data) -> tuple[Any, Any, Any]:
    """Check and convert a user's answer. Returns the prices of the goods and quotas, the allocation and the levels."""
    allocation = market.utility._as_allocation(allocation).astype(market.supply.dtype)
    if isinstance(market, ProductionEconomy) == (levels is None):
        raise ValueError("A production economy's answer needs `levels`, and no other market's has any.")
    if isinstance(market, ProductionEconomy):
        names, count = market._producer_labels.traders, len(market.producer_names)
        levels = one_each(levels, count, "levels", "producer", allocation, names).astype(allocation.dtype)
    prices, posed = market._as_prices(prices), market._quotas_as_goods()
    if isinstance(posed, Rationed) == (quota_prices is None):
        raise ValueError("The answer to a market with quotas needs `quota_prices`, and no other market's has any.")
    if isinstance(posed, Rationed):
        prices = posed.with_quota_prices(prices, quota_prices)
    return prices, allocation, levels
