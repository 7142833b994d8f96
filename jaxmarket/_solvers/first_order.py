"""Simple dynamics to compare with: proportional response, and price updates by an optax optimiser."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from .._certificate import certify_plan
from .._markets import Market
from .._numerics.arrays import divide, negligible
from .._types import Allocation, Count, Flag, PerGood, Plan
from .base import Candidate, Certifying, Progress, Start, setting, step_limit


class _State(NamedTuple):
    iterate: Any
    paused: Flag


class _Dynamics(Certifying):
    """A process whose every iterate is certified."""

    @abc.abstractmethod
    def _update(self, market: Market, iterate: Any) -> Any: ...

    @abc.abstractmethod
    def _answer(self, market: Market, iterate: Any) -> tuple[PerGood, Plan]: ...

    def _advance(self, problem: Market, state: _State, allowed: Count) -> tuple[_State, Progress]:
        iterate = self._update(problem, state.iterate)
        prices, plan = self._answer(problem, iterate)
        residual = certify_plan(problem, prices, plan)[1].residual
        paused = (residual <= self._tolerance(prices)) | ~jnp.isfinite(prices).all()
        return _State(iterate, paused), Progress.single(residual, problem._normalized(prices))

    def _candidate(self, problem: Market, state: _State, allowed: Count) -> tuple[_State, Candidate]:
        return state, Candidate(*self._answer(problem, state.iterate), exhausted=True)


class ProportionalResponse(_Dynamics):
    """Each buyer splits their budget over the goods in proportion to the utility that each brought last round.

    For Fisher markets with dense, smooth utilities. It converges for substitutes (`Linear`, `CobbDouglas`, and `CES`
    with positive rho), slowly for `Linear`.

    Args:
        tol: The largest residual to accept.
        max_steps: The step limit.
    """

    tol: Any
    max_steps: Any

    def __init__(self, tol: float = 1e-3, max_steps: int = 100_000):
        self.tol, self.max_steps = setting(tol, "tol"), step_limit(max_steps)

    def _choose(self, market: Market) -> "ProportionalResponse":
        if not (market._fixed_incomes and market.utility._addable):
            raise ValueError(
                "ProportionalResponse needs a Fisher market of one dense family with smooth utility. "
                "Use the default solver."
            )
        return self

    def _begin(self, problem: Market, start: Start | None) -> _State:
        wanted = problem.utility._wanted() & (problem.supply > 0)
        return _State(_bids(problem, wanted.astype(problem.supply.dtype)), jnp.bool_(False))

    def _update(self, market: Market, iterate: Allocation) -> Allocation:
        allocation = self._answer(market, iterate)[1]
        marginals = jax.grad(lambda x: market.utility._value(x).sum())(allocation)
        return _bids(market, jnp.where(allocation > 0, allocation * marginals, 0))

    def _answer(self, market: Market, iterate: Allocation) -> tuple[PerGood, Allocation]:
        prices = divide(iterate.sum(axis=0), market.supply)
        return prices, divide(iterate, prices)


def _bids(market: Market, gains: Allocation) -> Allocation:
    return gains * divide(market.incomes(market.supply), gains.sum(axis=1))[:, None]


class PriceUpdates(_Dynamics):
    """An optax optimiser moves the log prices, with relative excess supply, clipped to [-1, 1], as the gradient.

    `optax.sgd` gives the classical tatonnement. The last iterate is the answer, so demand should be smooth.

    Args:
        optimizer: Any optax gradient transformation that needs only gradients and parameters.
        tol: The largest residual to accept.
        max_steps: The step limit.
    """

    optimizer: optax.GradientTransformation
    tol: Any
    max_steps: Any

    def __init__(self, optimizer: optax.GradientTransformation, tol: float = 1e-3, max_steps: int = 100_000):
        self.optimizer, self.tol, self.max_steps = optimizer, setting(tol, "tol"), step_limit(max_steps)

    def _begin(self, problem: Market, start: Start | None) -> _State:
        even = problem._money / problem._units().goods / problem.shape[1]
        logs = jnp.log(even if start is None else jnp.where(start.prices > 0, start.prices, even))
        return _State((logs, self.optimizer.init(logs)), jnp.bool_(False))

    def _update(self, market: Market, iterate: Any) -> Any:
        logs, memory = iterate
        excess = (market.utility._total(self._answer(market, iterate)[1]) - market.supply) / market._units().goods
        updates: Any
        updates, memory = self.optimizer.update(-jnp.minimum(excess, 1), memory, logs)
        return jnp.maximum(logs + updates.astype(logs.dtype), jnp.log(negligible(logs))), memory

    def _answer(self, market: Market, iterate: Any) -> tuple[PerGood, Plan]:
        prices = jnp.exp(iterate[0])
        return prices, market.utility._best_plan(prices, market.incomes(prices))
