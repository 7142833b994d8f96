"""The public protocol of a rule: an iteration that `solve` runs until it is certified, or `simulate` for a time."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._markets import Market
from .._numerics.arrays import concrete, select
from .._numerics.jaxpr.fingerprints import Call, is_users_class, shapes_of
from .._numerics.types import Allocation, Count, Flag, PerGood, Plan
from .base import Candidate, Certifying, Method, Start, step_limit, tolerance
from .clock import Clock


class Solver(Certifying):
    """The base class of the rules that find prices step by step, which both `solve` and `simulate` can run.

    To write a rule, subclass it and define `init`, `step` and `answer`. A state is any pytree of arrays. The methods
    are traced, so they must be JAX code.

    `solve` takes steps until an answer's certificate is within `tol`, and supplies the status, the trace, batches and
    derivatives. `simulate` takes a set number of steps and records the path.

    Args:
        tol: The largest residual that `solve` accepts. By default it is 1e-8 in float64 and 1e-3 in float32.
        max_steps: The step limit of `solve`.

    Raises:
        ValueError: `tol` or `max_steps` is not one positive number.

    Examples:
        >>> class Scaling(jm.Solver):
        ...     def init(self, market, prices):
        ...         return prices
        ...
        ...     def step(self, market, prices):
        ...         return prices * (1 + market.excess_demand(prices) / market.supply)
        ...
        ...     def answer(self, market, prices):
        ...         return prices, None
        >>> market = jm.FisherMarket(jm.CobbDouglas([[1, 3]]), budgets=4)
        >>> print(jm.solve(market, Scaling()).prices.round(2))
        [1. 3.]
    """

    tol: Any = eqx.field(default=None, converter=tolerance, kw_only=True)
    max_steps: Any = eqx.field(default=100_000, converter=step_limit, kw_only=True)

    @abc.abstractmethod
    def init(self, market: Market, prices: PerGood) -> Any:
        """Return the rule's first state.

        Args:
            market: The market on which the rule runs.
            prices: Positive starting prices, of shape (goods,). They come from the `init` of `solve` or `simulate`, and
                by default make all goods worth the same.

        Returns:
            Any pytree of arrays.
        """

    @abc.abstractmethod
    def step(self, market: Market, state: Any) -> Any:
        """Take one step of the rule.

        Args:
            market: The market on which the rule runs. In `simulate` it may change from step to step.
            state: What `init` or the last `step` returned.

        Returns:
            The next state, with the same structure, shapes and types.
        """

    @abc.abstractmethod
    def answer(self, market: Market, state: Any) -> tuple[PerGood, Allocation | None]:
        """Return the prices and the allocation that a state stands for, which are then certified.

        Args:
            market: The market on which the rule runs.
            state: What `init` or the last `step` returned.

        Returns:
            A pair of the prices, of shape (goods,), and the allocation, of shape (traders, goods). If the allocation is
                None, the traders buy their demand at those prices.
        """

    def terminate(self, market: Market, state: Any) -> Flag | bool:
        """Say whether `solve` should give up because more steps cannot help.

        Whatever this returns, `solve` also stops at prices that are not finite.

        Args:
            market: The market on which the rule runs.
            state: What the last `step` returned.

        Returns:
            One boolean, which by default is False.
        """
        return False

    def announce(self, market: Market, state: Any) -> PerGood:
        """Return the prices that the next step offers to the traders, which paths and traces record.

        Args:
            market: The market on which the rule runs.
            state: What `init` or the last `step` returned.

        Returns:
            The prices, of shape (goods,). By default they are those of `answer`.
        """
        return self.answer(market, state)[0]

    def average_prices(self, market: Market, state: Any) -> PerGood | None:
        """Return the rule's own average of its prices so far, which `simulate` records.

        Args:
            market: The market on which the rule runs.
            state: What `init` or the last `step` returned.

        Returns:
            The average, of shape (goods,). By default it is None, and `simulate` then takes the prices' plain mean.
        """
        return None

    def _user_call(self, market: Market) -> Call:
        if not (is_users_class(self) or any(map(callable, jax.tree.leaves(self)))):
            return Call(None)
        return Call(Solver._one_step, self, shapes_of(market, len(market._batch_shape)))

    def _one_step(self, market: Market) -> Any:
        """Call each of the rule's public methods once, so that their traces can be fingerprinted."""
        state = self.step(market, self._first_state(market, None))
        return state, [ask(market, state) for ask in (self.answer, self.terminate, self.announce, self.average_prices)]

    def _check(self, market: Market) -> None:
        """Raise `ValueError` if the rule is not defined on this market."""

    def _choose(self, market: Market) -> tuple[Method, ...]:
        self._check(market)
        return (self,)

    def _first_state(self, market: Market, start: Start | None) -> Any:
        """Return the rule's first state, at the prices of `start` where those are positive, or else at even ones."""
        even = even_prices(market)
        return self.init(market, even if start is None else jnp.where(start.prices > 0, start.prices, even))

    def _for_run(self, state: Any, first: Count, steps: int) -> Any:
        """Prepare a state for a simulation of so many steps, of which the first has this number."""
        return state

    def _is_ill_set(self, state: Any, steps: int) -> Flag | bool:
        """Say whether a setting is unfit for so many more steps. A constructor cannot refuse one that is traced."""
        return False

    def _tidied(self, state: Any) -> Any:
        """Return an equal state that is fitter to go on from. A simulation asks for it after each block of steps."""
        return state

    def _stated_plan(self, market: Market, state: Any) -> tuple[PerGood, Plan | None]:
        """Return the answer's prices, and its allocation in the traders' own storage if it has one."""
        prices, allocation = self.answer(market, state)
        if allocation is None:
            return market._as_prices(prices), None
        plan = market._traders.compress(market.utility._as_allocation(allocation))
        if any(own is None for own in plan):
            raise ValueError(
                "This solver works on each trader's own bundle, which Flow does not hold. "
                "Use the default solver or Tatonnement."
            )
        return market._as_prices(prices), plan

    def _begin(self, market: Market, start: Start | None) -> Any:
        with jax.default_matmul_precision("highest"):  # Recent GPUs otherwise round float32 products to ten bits.
            return self._first_state(market, start)

    def _propose(self, market: Market, state: Any, clock: Clock) -> tuple[Any, Clock, Candidate]:
        allowed = clock.left > 0
        with jax.default_matmul_precision("highest"):
            announced = market._clearing.normalized(market._as_prices(self.announce(market, state)))
            state = select(allowed, self.step(market, state), state)
            prices, plan = self._stated_plan(market, state)
        if plan is None:
            plan = market._traders.best_plan(prices, market.incomes(prices))
        exhausted, steps = self.terminate(market, state) | ~jnp.isfinite(prices).all(), allowed.astype(jnp.int32)
        return (
            state,
            clock,
            Candidate(prices, plan, exhausted=exhausted, steps=steps, replaces_best=True, announced=announced),
        )

    def _unrolled(self, market: Market) -> tuple[Method, int]:
        return self, known_limit(self.max_steps)


def even_prices(market: Market) -> PerGood:
    """Return the prices at which all goods are worth the same, and together as much as the traders' money."""
    units = market._clearing.following(market._clearing.units())
    return units.money / units.goods / units.goods.size


def known_limit(limit: Any) -> int:
    """Return a step limit as a Python number, which a scan needs for its length."""
    if (known := concrete(limit)) is None:
        raise ValueError(
            "Unrolled needs a run of fixed length, but this solver's step limit is traced. "
            "Build the solver inside the jitted function, with a plain number for `max_steps`."
        )
    return int(known)
