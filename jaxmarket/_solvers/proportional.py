"""Proportional response (Wu and Zhang, 2007), in which the buyers move their bids and prices follow from those."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._markets import Market
from .._model.abilities import KeepsMoney, domain_of
from .._model.market import only_group
from .._numerics.arrays import concrete, divide, epsilon, is_traced, tangent_of
from .._numerics.curvature import slopes
from .._numerics.types import Allocation, Flag, PerGood, PerTrader
from .base import Start
from .profile import profile
from .stepwise import Solver


class ProportionalResponse(Solver):
    """A rule in which buyers split their budgets over the goods in proportion to the utility that each just brought.

    The rule is that of Wu and Zhang (2007). Its state is the bids, of shape (traders, goods), and a good's price is the
    sum of its bids over its supply. A `QuasiLinear` buyer bids no more for a good than it brought, over their target.

    It takes Fisher markets of one dense family with smooth utility, and dense pacing markets. For any other market,
    `solve` and `simulate` raise `ValueError`. It converges for substitutes (`Linear`, `QuasiLinear`, `CobbDouglas`, and
    `CES` with positive rho), though slowly for the first two.

    Args:
        tol: The largest residual that `solve` accepts.
        max_steps: The step limit of `solve`.
        damping: The part of the old bids that the next ones keep, from 0 up to but not including 1.

    Raises:
        ValueError: `damping` is not one number in that range, or `tol` or `max_steps` is not one positive number.

    Examples:
        >>> market = jm.FisherMarket(jm.CobbDouglas([[1, 3]]), budgets=4)
        >>> print(jm.simulate(market, jm.ProportionalResponse(damping=0.5), 1).prices[-1].round(2))
        [1.5 2.5]
    """

    damping: Any

    def __init__(self, tol: float = 1e-3, max_steps: int = 100_000, *, damping: Any = 0):
        if np.ndim(damping) or ((known := concrete(damping)) is not None and not 0 <= known < 1):
            raise ValueError(f"damping is {damping!r}. Give one number of at least 0 and below 1.")
        self.tol, self.max_steps = tol, max_steps
        self.damping = damping if is_traced(damping) else np.asarray(damping, float)

    def _check(self, market: Market) -> None:
        paced = market._traders.dense and only_group(market, KeepsMoney) is not None
        if not (market._clearing.fixed_incomes and (paced or profile(market).smooth_value)):
            raise ValueError(
                "ProportionalResponse needs a Fisher market of one dense family with smooth utility. "
                "Use the default solver."
            )

    def init(self, market: Market, prices: PerGood) -> Allocation:
        """Return the first bids, which split each budget over the wanted goods in proportion to their worth.

        Args:
            market: The market on which the rule runs.
            prices: The starting prices at which that worth is taken, of shape (goods,).

        Returns:
            The bids, of shape (traders, goods).
        """
        domain = domain_of(market._traders.groups[0])
        wanted = domain.wanted if domain else slopes(market._traders.value, jnp.ones(market.shape, prices.dtype)) > 0
        return _split(_purses(market, prices), jnp.where(wanted, (prices * market.supply)[None], 0))

    def step(self, market: Market, state: Allocation) -> Allocation:
        prices = self.announce(market, state)
        # Bids of 0 could never grow, so everybody samples a trace of a good that has just come to the market.
        samples = jnp.where(state.sum(axis=0) > 0, 0, epsilon(state) ** 2 * market.supply)
        allocation = divide(state, prices[None]) + samples[None]
        # The slope at an amount of 0 may be infinite, so it is taken elsewhere, and then multiplied by that 0.
        nearby = jnp.where(allocation > 0, allocation, jnp.finfo(state.dtype).tiny ** 0.25)
        gains, budgets = allocation * slopes(market._traders.value, nearby), _purses(market, prices)
        if (paced := only_group(market, KeepsMoney)) is not None:
            budgets = jnp.minimum(budgets, gains.sum(axis=1) / paced._cash)
        damping = jnp.asarray(self.damping, state.dtype)
        return damping * state + (1 - damping) * _split(budgets, gains)

    def announce(self, market: Market, state: Allocation) -> PerGood:
        return market._clearing.floored(divide(state.sum(axis=0), market.supply))

    def answer(self, market: Market, state: Allocation) -> tuple[PerGood, Allocation]:
        prices = self.announce(market, state)
        bids = jnp.where(market.incomes(prices)[:, None] > 0, state, tangent_of(state))
        return prices, divide(bids, prices[None])

    def _is_ill_set(self, state: Allocation, steps: int) -> Flag:
        return ~((jnp.asarray(self.damping) >= 0) & (self.damping < 1))

    def _first_state(self, market: Market, start: Start | None) -> Allocation:
        """Start from an earlier equilibrium's own bids, since prices alone do not say who buys what."""
        spread = super()._first_state(market, start)
        if start is None or start.plan is None or [jnp.shape(x) for x in jax.tree.leaves(start.plan)] != [spread.shape]:
            return spread
        (bought,) = jax.tree.leaves(start.plan)
        earlier = bought.astype(spread.dtype) * start.prices[None]
        earlier = jnp.where((spread > 0) & (earlier > 0), earlier, 0)
        budgets, spent = spread.sum(axis=1), earlier.sum(axis=1)
        if only_group(market, KeepsMoney) is not None:
            budgets = jnp.where(spent > 0, jnp.minimum(budgets, spent), budgets * self._tolerance(spread) / 10)
        # A bid of 0 could never grow, so every wanted good keeps a part that is well within the tolerance.
        return _split(budgets, _split(budgets, earlier) + self._tolerance(spread) / 10 * _split(budgets, spread))


def _purses(market: Market, prices: PerGood) -> PerTrader:
    """Return the budgets, with a trace of money for a buyer who has none.

    Such a buyer's bids then keep the proportions that a small budget would have, which its derivative needs.
    """
    budgets = market.incomes(prices)
    return budgets + jnp.where(budgets > 0, 0, epsilon(budgets) ** 2 * jax.lax.stop_gradient(budgets.max()))


def _split(budgets: PerTrader, weights: Allocation) -> Allocation:
    return weights * divide(budgets, weights.sum(axis=1))[:, None]
