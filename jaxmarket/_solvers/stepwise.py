"""The public solver protocol: an iteration, each of whose iterates the driver certifies."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._markets import Market
from .._numerics.arrays import select
from .._numerics.jaxpr.fingerprints import Call, is_users_class, shapes_of
from .._numerics.types import Allocation, Flag, PerGood
from .base import Candidate, Certifying, Start, step_limit, tolerance
from .clock import Clock


class Solver(Certifying):
    """Subclass it to add a solver, with `init`, `step` and `answer`. A state is any pytree of arrays.

    `solve` takes steps until an answer's certificate is within `tol`, and supplies the status, the trace, batches and
    implicit derivatives. The methods are traced, so they must be JAX code.

    Args:
        tol: The largest residual to accept. By default 1e-8 in float64 and 1e-3 in float32.
        max_steps: The step limit.
    """

    tol: Any = eqx.field(default=None, converter=tolerance, kw_only=True)
    max_steps: Any = eqx.field(default=100_000, converter=step_limit, kw_only=True)

    @abc.abstractmethod
    def init(self, market: Market, prices: PerGood) -> Any:
        """The first state. The prices are positive: `solve`'s `init`, or ones at which all goods are worth the same."""

    @abc.abstractmethod
    def step(self, market: Market, state: Any) -> Any:
        """The next state."""

    @abc.abstractmethod
    def answer(self, market: Market, state: Any) -> tuple[PerGood, Allocation | None]:
        """The state's prices and (m, n) allocation. With None for the allocation, traders buy their demand."""

    def terminate(self, market: Market, state: Any) -> Flag | bool:
        """Whether more steps cannot help. By default, never; a solve also ends at prices that are not finite."""
        return False

    def _user_call(self, market: Market) -> Call:
        if not (is_users_class(self) or any(map(callable, jax.tree.leaves(self)))):
            return Call(None)
        return Call(Solver._first_answer, self, shapes_of(market, len(market._batch_shape)))

    def _first_answer(self, market: Market) -> Any:
        state = self.step(market, self._begin(market, None))
        return state, self.answer(market, state), self.terminate(market, state)

    def _begin(self, market: Market, start: Start | None) -> Any:
        units = market._clearing.units()
        even = units.money / units.goods / units.goods.size
        return self.init(market, even if start is None else jnp.where(start.prices > 0, start.prices, even))

    def _propose(self, market: Market, state: Any, clock: Clock) -> tuple[Any, Clock, Candidate]:
        traders, allowed = market._traders, clock.left > 0
        with jax.default_matmul_precision("highest"):  # As for the library's own products.
            state = select(allowed, self.step(market, state), state)
            prices, allocation = self.answer(market, state)
        prices = market._as_prices(prices)
        if allocation is None:
            plan = traders.best_plan(prices, market.incomes(prices))
        else:
            plan = traders.compress(market.utility._as_allocation(allocation))
        if any(own is None for own in plan):
            raise ValueError(
                "This solver works on each trader's own bundle, which Flow does not hold. "
                "Use the default solver or Tatonnement."
            )
        exhausted = self.terminate(market, state) | ~jnp.isfinite(prices).all()
        return (
            state,
            clock,
            Candidate(prices, plan, exhausted=exhausted, steps=allowed.astype(jnp.int32), replaces_best=True),
        )
