"""Scoring an allocation that came from anywhere, so that the measures can take it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._markets import Market
from .._markets.certificate import outcome_of_allocation
from .._markets.common import Need, require
from .._model.abilities import KeepsMoney
from .._model.inputs import Fault, any_fault, entry_fault, good_fault, improper, unlabelled
from .._model.storage import Outcome
from .._numerics.arrays import concrete, default_tolerance, tree_stop_gradient
from .._numerics.jaxpr.fingerprints import jit_afresh
from .._numerics.tables import Dense
from .._numerics.types import Allocation, Data, Flag, PerGood, PerTrader, Plan
from .certify import as_answer
from .members import rows
from .per_market import axes_in, by_group, for_each_market
from .stacking import Groups, stacked


class Evaluation(eqx.Module):
    """An allocation as a market's traders value it, which `evaluate` returns.

    Every measure takes it in place of an `Equilibrium`. It is a pytree, and may have a leading batch axis. An attribute
    that depends on prices raises `ValueError` if `evaluate` was given none.

    Attributes:
        market: The market whose utilities and incomes are used.
        allocation: Each trader's bundle, of shape (traders, goods).

    Examples:
        >>> market = jm.FisherMarket(jm.Linear([[3, 2], [1, 4]]))
        >>> scored = jm.evaluate(market, [[0, 1], [1, 0]], [1, 1])
        >>> scored.utilities.tolist(), float(scored.revenue)
        ([2.0, 1.0], 2.0)
    """

    market: Market
    allocation: Allocation
    _values: PerTrader
    _prices: PerGood | None  # Entries for any quotas follow the goods', here and in the outcome's demand.
    _plan: Plan | None
    _outcome: Outcome | None
    _incomes: PerTrader | None
    _copies: ClassVar[None] = None

    def _needing_prices(self, part: Any, what: str) -> Any:
        if part is None:
            raise ValueError(f"{what} on prices. Pass them, as in `evaluate(market, allocation, prices)`.")
        return part

    @property
    def prices(self) -> PerGood:
        """These are the prices that `evaluate` was given, of shape (goods,)."""
        return self._needing_prices(self._prices, "This measure depends")[..., : self.market.shape[1]]

    @property
    def utilities(self) -> PerTrader:
        """This is each trader's utility for their bundle, of shape (traders,).

        That of a `QuasiLinear` trader is net of what they pay.
        """
        if self._outcome is None and not self._paced:
            return self._values
        return self._needing_prices(self._outcome, "The utilities of traders who keep money depend").utilities

    @property
    def demand(self) -> PerGood:
        """The demand is the total of each good that is handed out, less any that is made, of shape (goods,)."""
        return (
            self.allocation.sum(axis=-2) if self._outcome is None else self._outcome.demand[..., : self.market.shape[1]]
        )

    @property
    def incomes(self) -> PerTrader:
        """The incomes are what each trader can spend, and have shape (traders,)."""
        return self._needing_prices(self._incomes, "The incomes of traders who own goods depend")

    @property
    def spending(self) -> PerTrader:
        """The spending is what each trader pays at the given prices, of shape (traders,)."""
        return self._needing_prices(self._outcome, "Spending depends").spending

    @property
    def revenue(self) -> Array:
        """The revenue is the total that all traders pay at the given prices."""
        return self.spending.sum(axis=-1)

    @property
    def _paced(self) -> bool:
        return self.market._traders.any_has(KeepsMoney)

    def _quotas_as_goods(self) -> "Evaluation":
        return dataclasses.replace(self, market=self.market._quotas_as_goods())

    def __getitem__(self, index: int | slice) -> "Evaluation":
        if not self.market._batch_shape:
            raise TypeError("This is one evaluation, and not a batch of them.")
        return rows(self, range(len(self._values))[index] if isinstance(index, int) else index)


def evaluate(
    market: Market | Sequence[Market] | Groups,
    allocation: Data,
    prices: Data = None,
    *,
    levels: Data = None,
    quota_prices: Data = None,
) -> Any:
    """Score an allocation that came from elsewhere by a market's own utilities, for use with `jaxmarket.measures`.

    The allocation is scored as it is, even if it exceeds the supply; `certify` checks an equilibrium. The call works
    under `jit`, `vmap` and `grad`. There, and in a batch, bad input gives NaN for that market alone.

    Args:
        market: A market, a batch of them, or a list as for `solve_batch`.
        allocation: Each trader's bundle, of shape (traders, goods). A DataFrame is matched by name. With a leading
            axis, or as a list, there is one allocation for each market of a batch, or several for one market.
        prices: The prices, of shape (goods,) or with that leading axis too. Revenue, regret and the duality gap need
            them. So does every measure of traders who keep money or own goods.
        levels: Each producer's level, of shape (producers,). A production economy needs them with `prices`.
        quota_prices: Each quota's price, of shape (quotas,). A market with quotas needs them with `prices`.

    Returns:
        An `Evaluation`; or `Groups` of them, where `solve_batch` would return `Groups`.

    Raises:
        ValueError: The market is ill-formed or a `TradeEconomy`, an argument does not fit it, or an amount or price is
            negative or not finite.

    Examples:
        >>> truth = jm.FisherMarket(jm.Linear([[3, 2], [1, 4]]))
        >>> misreported = jm.solve(jm.FisherMarket(jm.Linear([[1, 9], [9, 1]])))
        >>> jm.evaluate(truth, misreported.allocation).utilities.round(2).tolist()
        [2.0, 1.0]
    """
    given = {"allocation": allocation, "prices": prices, "levels": levels, "quota_prices": quota_prices}
    markets: Any = stacked(market, by_size=True) if isinstance(market, list | tuple) else market
    if isinstance(markets, Groups):
        if levels is not None or quota_prices is not None:
            raise ValueError("`levels` and `quota_prices` need markets of one size. Evaluate these one at a time.")
        parts = (by_group(markets, allocation, "allocation", 2), by_group(markets, prices, "prices", 1))
        return Groups(tuple(map(evaluate, markets.batches, *parts)), markets._places)
    require(markets, "evaluate", Need.BUNDLES, batch=None)
    if prices is None and (levels is not None or quota_prices is not None):
        raise ValueError("`levels` and `quota_prices` are used only with `prices`. Pass those too.")
    lengths = [len(x) for name, x in given.items() if axes_in(x) > 1 + (name == "allocation")]
    if markets._batch_shape or lengths:
        return _evaluate_batch(markets, lengths, given)

    answer: Any = (None, markets.utility._as_allocation(allocation).astype(markets.supply.dtype), None)
    if prices is not None:
        answer = as_answer(markets, prices, allocation, levels, quota_prices)
    evaluation, invalid = _scored(unlabelled(markets._masked()), *answer)
    if concrete(invalid):
        markets._raise_fault()
        faults = _faults(*tree_stop_gradient((markets, *answer[:2])))
        raise ValueError(next(filter(None, (fault.describe(markets._names) for fault in faults))))
    return dataclasses.replace(evaluation, market=markets._masked())


def _evaluate_batch(markets: Any, lengths: list[int], given: dict[str, Any]) -> Evaluation:
    if not markets._batch_shape:
        markets = jax.tree.map(lambda x: jnp.broadcast_to(x, (lengths[0], *x.shape)) if eqx.is_array(x) else x, markets)
    require(markets, "evaluate", batch=True)
    arrays = {
        "allocation": for_each_market(
            markets, given["allocation"], "allocation", markets.shape, lambda own, x: own.utility._as_allocation(x)
        )
    }
    if given["prices"] is not None:
        arrays["prices"] = for_each_market(markets, given["prices"], "prices", markets.shape[1:], Market._as_prices)
    further = {name: given[name] for name in ("levels", "quota_prices") if given[name] is not None}
    shared = {name: x for name, x in further.items() if axes_in(x) < 2}
    arrays |= {name: jnp.asarray(x) for name, x in further.items() if name not in shared}
    found = eqx.filter_vmap(lambda one, own: evaluate(one, **own, **shared))(markets, arrays)
    return dataclasses.replace(found, market=markets._masked())


def _faults(market: Market, prices: PerGood | None, allocation: Allocation) -> list[Fault]:
    # Other solvers leave amounts a rounding error below zero.
    rounding = default_tolerance(allocation) * market._clearing.units().goods[None]
    amount = "Trader {trader} has the amount {value} of good {good}. Amounts must be finite and at least 0."
    faults = [entry_fault(Dense(allocation), improper(allocation + rounding), amount)]
    if prices is not None:
        own = prices[: market.shape[1]]
        price = "Good {good} has the price {value}. Prices must be finite and at least 0."
        faults.append(good_fault(improper(own + default_tolerance(own) * jnp.nanmax(own)), price, own))
    return faults


@jit_afresh
def _scored(market: Market, prices: PerGood | None, allocation: Allocation, levels: Any) -> tuple[Evaluation, Flag]:
    if (real := market._real) is not None:  # Whatever stands in a batch's padding is given to nobody.
        allocation = jnp.where(real[0][:, None] & real[1][None], allocation, 0)
    invalid = market._is_invalid | any_fault(_faults(*tree_stop_gradient((market, prices, allocation))), allocation)
    allocation, plan, outcome = jnp.where(allocation < 0, 0, allocation), None, None
    incomes = market._clearing.incomes(market.supply) if market._clearing.fixed_incomes else None
    if prices is not None:
        prices, posed = jnp.where(prices < 0, 0, prices), market._quotas_as_goods()
        plan, outcome = outcome_of_allocation(posed, prices, allocation, levels)
        incomes = posed._settled(prices, plan).incomes(prices)
    # A product makes the derivatives NaN too.
    validity = jnp.where(invalid, jnp.nan, 1).astype(allocation.dtype)
    numbers = (allocation, market._traders.value(allocation), prices, plan, outcome, incomes)
    return Evaluation(market, *jax.tree.map(lambda x: x * validity, numbers)), invalid
