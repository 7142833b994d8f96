"""Simple dynamics to compare with: proportional response, and price updates by an optax optimiser."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from .._markets import Market
from .._model.abilities import domain_of
from .._numerics.arrays import divide, negligible
from .._numerics.curvature import slopes
from .._numerics.types import Allocation, PerGood
from .base import Method, Start
from .profile import profile
from .stepwise import Solver

if TYPE_CHECKING:
    import optax


class ProportionalResponse(Solver):
    """Each buyer splits their budget over the goods in proportion to the utility that each brought last round.

    For Fisher markets with dense, smooth utilities. It converges for substitutes (`Linear`, `CobbDouglas`, and `CES`
    with positive rho), slowly for `Linear`.

    Args:
        tol: The largest residual to accept.
        max_steps: The step limit.
    """

    def __init__(self, tol: float = 1e-3, max_steps: int = 100_000):
        self.tol, self.max_steps = tol, max_steps

    def _choose(self, market: Market) -> tuple[Method, ...]:
        if not (market._clearing.fixed_incomes and profile(market).smooth_value):
            raise ValueError(
                "ProportionalResponse needs a Fisher market of one dense family with smooth utility. "
                "Use the default solver."
            )
        return (self,)

    def init(self, market: Market, prices: PerGood) -> Allocation:
        domain = domain_of(market._traders.groups[0])
        assert domain is not None
        return _bids(market, jnp.where(domain.wanted, (prices * market.supply)[None], 0))

    def _begin(self, market: Market, start: Start | None) -> Allocation:
        """Start from an earlier equilibrium's own bids, since prices alone do not say who buys what."""
        spread = super()._begin(market, start)
        if start is None or start.plan is None or [jnp.shape(x) for x in jax.tree.leaves(start.plan)] != [spread.shape]:
            return spread
        (bought,) = jax.tree.leaves(start.plan)
        earlier = bought.astype(spread.dtype) * start.prices[None]
        # A bid of 0 could never grow, so every wanted good keeps a part that is well within the tolerance.
        kept = _bids(market, jnp.where((spread > 0) & (earlier > 0), earlier, 0))
        return _bids(market, kept + self._tolerance(spread) / 10 * spread)

    def step(self, market: Market, state: Allocation) -> Allocation:
        allocation = self.answer(market, state)[1]
        return _bids(market, jnp.where(allocation > 0, allocation * slopes(market._traders.value, allocation), 0))

    def answer(self, market: Market, state: Allocation) -> tuple[PerGood, Allocation]:
        prices = divide(state.sum(axis=0), market.supply)
        return prices, divide(state, prices[None])


def _bids(market: Market, gains: Allocation) -> Allocation:
    return gains * divide(market.incomes(market.supply), gains.sum(axis=1))[:, None]


class PriceUpdates(Solver):
    """An optax optimiser moves the log prices, with relative excess supply, clipped to [-1, 1], as the gradient.

    `optax.sgd` gives the classical tatonnement. The last iterate is the answer, so demand should be smooth.

    Args:
        optimizer: Any optax gradient transformation that needs only gradients and parameters.
        tol: The largest residual to accept.
        max_steps: The step limit.
    """

    optimizer: "optax.GradientTransformation"

    def __init__(self, optimizer: "optax.GradientTransformation", tol: float = 1e-3, max_steps: int = 100_000):
        self.optimizer, self.tol, self.max_steps = optimizer, tol, max_steps

    def init(self, market: Market, prices: PerGood) -> Any:
        return jnp.log(prices), self.optimizer.init(jnp.log(prices))

    def step(self, market: Market, state: Any) -> Any:
        logs, memory = state
        excess = market.excess_demand(jnp.exp(logs)) / market._clearing.units().goods
        updates: Any
        updates, memory = self.optimizer.update(-jnp.minimum(excess, 1), memory, logs)
        return jnp.maximum(logs + updates.astype(logs.dtype), jnp.log(negligible(logs))), memory

    def answer(self, market: Market, state: Any) -> tuple[PerGood, None]:
        return jnp.exp(state[0]), None
