"""Running a rule for a set number of steps, and recording its path."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._markets import Market
from .._markets.certificate import Certificate, differentiable_certificate
from .._numerics.loops import block_size, checkpointed_scan
from .._numerics.types import Count, Flag, PerGood, Plan
from .stepwise import Solver

_SUMMED_AT_ONCE = 256  # Steps. Sums over them join the totals together, so float32 does not lose the late terms.


class SimulationState(NamedTuple):
    """The state of a simulation after some of its steps.

    Attributes:
        state: The rule's own state.
        steps: The steps taken since the start.
        total: The sum of the prices that those steps offered.
        first_invalid: The number of the first step whose market was ill-formed, or -1.
    """

    state: Any
    steps: Count
    total: PerGood
    first_invalid: Count

    def marked(self, invalid: Flag) -> "SimulationState":
        """Note that the coming step is ill-formed, if it is and no earlier one was."""
        return self._replace(
            first_invalid=jnp.where((self.first_invalid < 0) & invalid, self.steps, self.first_invalid)
        )


class Rows(NamedTuple):
    """The recorded rows of a simulation: the rule's prices, their average, and the certificate."""

    prices: Float[Array, "rows goods"]
    average: Float[Array, "rows goods"]
    certificate: Certificate


class Process(NamedTuple):
    """A rule that runs on the market that `market_at(step)` gives. If that `drifts`, each step's market is checked."""

    market_at: Callable[[Count], Market]
    rule: Solver
    drifts: bool

    def run(self, start: SimulationState, steps: int, every: int) -> tuple[SimulationState, Rows, Plan]:
        """Take so many steps from `start`.

        Returns the last position, a row for the start and one after each `every` steps, and the last plan.
        """
        # Each of these is used in several places, and this way is traced once.
        step, observe = eqx.filter_jit(self._step), eqx.filter_jit(self._observe)

        def row(position: SimulationState) -> tuple[SimulationState, Rows]:
            return self._advance(step, position, every), observe(position)[0]

        position, rows = checkpointed_scan(row, start, steps // every)
        last, plan = observe(position)
        if steps % every:
            position = self._advance(step, position, steps % every)
            plan = observe(position)[1]
        return position, jax.tree.map(lambda all, one: jnp.concatenate([all, one[None]]), rows, last), plan

    def _advance(
        self, step: Callable[[SimulationState], SimulationState], position: SimulationState, steps: int
    ) -> SimulationState:
        """Take so many steps without recording a row, and sum their prices block by block."""

        def block(before: SimulationState, size: int) -> tuple[SimulationState, None]:
            fresh = before._replace(total=jnp.zeros_like(before.total))
            after, _ = checkpointed_scan(lambda position: (step(position), None), fresh, size)
            state, total = self.rule._tidied(after.state), before.total + after.total
            return SimulationState(state, before.steps + size, total, after.first_invalid), None

        size = block_size(steps, _SUMMED_AT_ONCE, _SUMMED_AT_ONCE // 8)
        if size == steps:
            return block(position, size)[0]
        position, _ = checkpointed_scan(lambda position: block(position, size), position, steps // size)
        return block(position, steps % size)[0] if steps % size else position

    def _step(self, position: SimulationState) -> SimulationState:
        """Take one step of the rule, and add the prices that it offered to the total."""
        state, steps, total, first_invalid = position
        market = self.market_at(steps)
        if self.drifts:
            first_invalid = position.marked(market._is_invalid).first_invalid
            steps += 1  # Only a drifting market needs each step's number. Otherwise `_advance` counts a block at once.
        if self.rule.average_prices(market, state) is None:
            total += self.rule.announce(market, state).astype(total.dtype)
        return SimulationState(self.rule.step(market, state), steps, total, first_invalid)

    def _observe(self, position: SimulationState) -> tuple[Rows, Plan]:
        """Return the row to record at this position, and the plan that its certificate judges."""
        market, rule, state = self.market_at(position.steps), self.rule, position.state
        announced, average = market._as_prices(rule.announce(market, state)), rule.average_prices(market, state)
        if average is None:
            average = (position.total + announced) / (position.steps + 1).astype(announced.dtype)
        prices, stated = rule._stated_plan(market, state)
        plan = market._traders.best_plan(prices, market.incomes(prices)) if stated is None else stated
        certificate = differentiable_certificate(market, prices, plan, is_demand=stated is None)
        return Rows(announced, market._as_prices(average), certificate), plan
