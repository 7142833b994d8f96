"""Rules that move each price with its good's excess demand: the classical forms of tatonnement."""

import abc
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._markets import Market
from .._numerics.arrays import concrete, divide, epsilon, is_traced, negligible
from .._numerics.types import Count, Data, Flag, PerGood, Scalar
from .base import Method
from .stepwise import Solver, even_prices

if TYPE_CHECKING:
    import optax


def _pressure(market: Market, prices: PerGood) -> PerGood:
    """Return z: excess demand as a part of supply, capped at 1, since demand has no bound as a price falls to 0."""
    excess = market.excess_demand(prices)
    return jnp.minimum(divide(excess, market.supply, (excess > 0).astype(excess.dtype)), 1)


def _kept_positive(market: Market, prices: PerGood) -> PerGood:
    """Stop each price where it is lost in the rounding of a typical one, or at its reserve."""
    return market._clearing.floored(jnp.maximum(prices, epsilon(prices) * even_prices(market)))


class PriceState(NamedTuple):
    """The state of a price rule: its prices, and the next step's place in the schedule of step sizes."""

    prices: PerGood
    place: Count


class _Scheduled(Solver):
    """A rule whose state is its prices, with one step size or a schedule of them."""

    step_size: Any

    def __init__(self, step: Data, *, tol: float | None = None, max_steps: int = 100_000):
        size = jnp.asarray(step) if isinstance(step, list | tuple) and any(map(is_traced, step)) else step
        known = concrete(size if is_traced(size) else np.asarray(size))
        sound = known is None or (known.dtype.kind in "iuf" and known.size and np.all((known >= 0) & (known < np.inf)))
        if np.ndim(size) > 1 or not sound:
            raise ValueError(f"step is {step!r}. Give a finite number of at least 0, or a list with one for each step.")
        self.step_size = size if is_traced(size) else np.asarray(size, float)
        self.tol, self.max_steps = tol, max_steps

    @abc.abstractmethod
    def _moved(self, market: Market, prices: PerGood, size: Scalar) -> PerGood: ...

    def init(self, market: Market, prices: PerGood) -> PriceState:
        return PriceState(prices, jnp.int32(0))

    def step(self, market: Market, state: PriceState) -> PriceState:
        size = jnp.asarray(self.step_size, state.prices.dtype)
        if size.ndim:
            size = size.at[state.place].get(mode="fill", fill_value=jnp.nan)
        return PriceState(self._moved(market, state.prices, size), state.place + 1)

    def answer(self, market: Market, state: PriceState) -> tuple[PerGood, None]:
        return state.prices, None

    def _for_run(self, state: PriceState, first: Count, steps: int) -> PriceState:
        """Set the state's place in the schedule of step sizes, for a run of so many steps.

        A schedule as long as the run is the run's own. A longer one counts from the start of the whole path.
        """
        if not np.ndim(self.step_size):
            return state
        if len(self.step_size) == steps:
            return state._replace(place=jnp.int32(0))
        if len(self.step_size) < (needed := steps + int(0 if (known := concrete(first)) is None else known)):
            raise ValueError(
                f"step has {len(self.step_size):,} numbers for a path of {needed:,} steps. Give one for each step."
            )
        return state._replace(place=first)

    def _is_ill_set(self, state: PriceState, steps: int) -> Flag:
        size = jnp.asarray(self.step_size)
        improper = ~jnp.all((size >= 0) & (size < jnp.inf))
        return improper | (state.place > size.size - steps) if size.ndim else improper

    def _limit(self, market: Market) -> Count:
        limit = super()._limit(market)
        return jnp.minimum(limit, len(self.step_size)) if np.ndim(self.step_size) else limit

    def _unrolled(self, market: Market) -> tuple[Method, int]:
        rule, rounds = super()._unrolled(market)
        return rule, min(rounds, len(self.step_size)) if np.ndim(self.step_size) else rounds


class Additive(_Scheduled):
    r"""A price rule that adds a multiple of each good's excess demand to its price: additive tatonnement.

    The next prices are $p + \text{step} \cdot z(p)$, kept positive. Here $z$ is excess demand as a part of supply,
    capped at 1. No price falls below its reserve.

    Args:
        step: The step size, in units of price. It is one number, or a schedule of shape (steps,).
        tol: The largest residual that `solve` accepts. By default it is 1e-8 in float64 and 1e-3 in float32.
        max_steps: The step limit of `solve`, which also stops at the end of a schedule.

    Raises:
        ValueError: A step size is negative or not finite, `step` has more than one axis, or `tol` or `max_steps` is not
            one positive number.

    Examples:
        >>> market = jm.FisherMarket(jm.CobbDouglas([[1, 3]]), budgets=4)
        >>> jm.simulate(market, jm.Additive(0.5), 1).prices.tolist()
        [[2.0, 2.0], [1.75, 2.25]]
    """

    def _moved(self, market: Market, prices: PerGood, size: Scalar) -> PerGood:
        return _kept_positive(market, prices + size * _pressure(market, prices))


class Multiplicative(_Scheduled):
    r"""A price rule that scales each price by its good's excess demand: multiplicative tatonnement.

    The next prices are $p \, (1 + \text{step} \cdot z(p))$. Here $z$ is excess demand as a part of supply, capped at 1.
    No price falls below its reserve.

    Args:
        step: The step size: one number, or a schedule of shape (steps,). A size below 1 keeps the prices positive.
        tol: The largest residual that `solve` accepts. By default it is 1e-8 in float64 and 1e-3 in float32.
        max_steps: The step limit of `solve`, which also stops at the end of a schedule.

    Raises:
        ValueError: A step size is negative or not finite, `step` has more than one axis, or `tol` or `max_steps` is not
            one positive number.

    Examples:
        >>> market = jm.FisherMarket(jm.CobbDouglas([[1, 3]]), budgets=4)
        >>> print(jm.simulate(market, jm.Multiplicative(0.5), 1).prices[-1].round(2))
        [1.5 2.5]
    """

    def _moved(self, market: Market, prices: PerGood, size: Scalar) -> PerGood:
        return market._clearing.floored(prices * (1 + size * _pressure(market, prices)))


class Extragradient(_Scheduled):
    r"""A price rule that moves prices by the excess demand one additive step ahead: Korpelevich's extragradient method.

    The next prices are $p + \text{step} \cdot z(q)$, where $q = p + \text{step} \cdot z(p)$, and both are kept
    positive. Here $z$ is excess demand as a part of supply, capped at 1. The rule asks for demand twice in each step.
    It converges where `Additive` circles an equilibrium, as in Scarf's economy.

    Args:
        step: The step size, in units of price. It is one number, or a schedule of shape (steps,).
        tol: The largest residual that `solve` accepts. By default it is 1e-8 in float64 and 1e-3 in float32.
        max_steps: The step limit of `solve`, which also stops at the end of a schedule.

    Raises:
        ValueError: A step size is negative or not finite, `step` has more than one axis, or `tol` or `max_steps` is not
            one positive number.

    Examples:
        >>> market = jm.FisherMarket(jm.CobbDouglas([[1, 3]]), budgets=4)
        >>> [round(price, 2) for price in jm.simulate(market, jm.Extragradient(0.5), 1).prices[-1].tolist()]
        [1.79, 2.17]
    """

    def _moved(self, market: Market, prices: PerGood, size: Scalar) -> PerGood:
        ahead = _kept_positive(market, prices + size * _pressure(market, prices))
        return _kept_positive(market, prices + size * _pressure(market, ahead))


class PriceUpdates(Solver):
    """A price rule in which an optax optimiser moves the log prices, with excess supply as the gradient.

    Excess supply is taken as a part of supply, and clipped to [-1, 1]. `optax.sgd` gives the classical tatonnement. The
    last iterate is the answer, so demand should be smooth. A learning rate may be a traced number, so it can be
    differentiated, or swept under `jax.vmap`.

    Args:
        optimizer: Any optax gradient transformation that needs only gradients and parameters.
        tol: The largest residual that `solve` accepts.
        max_steps: The step limit of `solve`.

    Raises:
        ValueError: `tol` or `max_steps` is not one positive number.

    Examples:
        >>> import optax
        >>> market = jm.FisherMarket(jm.CobbDouglas([[1, 3]]), budgets=4)
        >>> print(jm.solve(market, jm.PriceUpdates(optax.sgd(0.5))).prices.round(1))
        [1. 3.]
    """

    optimizer: "optax.GradientTransformation"

    def __init__(self, optimizer: "optax.GradientTransformation", tol: float = 1e-3, max_steps: int = 100_000):
        self.optimizer, self.tol, self.max_steps = optimizer, tol, max_steps

    def init(self, market: Market, prices: PerGood) -> Any:
        return jnp.log(prices), self.optimizer.init(jnp.log(prices))

    def step(self, market: Market, state: Any) -> Any:
        logs, memory = state
        updates: Any
        updates, memory = self.optimizer.update(-_pressure(market, jnp.exp(logs)), memory, logs)
        least = market._clearing.floored(jnp.full_like(logs, negligible(logs)))
        return jnp.maximum(logs + updates.astype(logs.dtype), jnp.log(least)), memory

    def answer(self, market: Market, state: Any) -> tuple[PerGood, None]:
        return jnp.exp(state[0]), None
