"""Rough multipliers for a wide linear or pacing market, found by sharing each good by a softmax of the log bids.

A trader's multiplier, beta, is their price of utility, and their bid for a good is beta times its value. The smoothed
market is the least point of a convex function of the log multipliers. Newton's method finds it, with conjugate
gradients, at one temperature after another. Everything here is in float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._numerics.arrays import divide, dot, log, worst
from ..._numerics.linalg.conjugate_gradients import conjugate_gradients
from ..._numerics.tables import Table, refill
from ..._numerics.types import Count, Entries, Flag, GoodMask, PerGood, PerTrader, Scalar
from .block import LinearBlock

HOTTEST = 0.25
COLDEST = 2e-5  # About what float32 can bear.
_STRIDE = 4  # The longest step, in temperatures. Beyond it a softmax is far from linear.
_CLOSE = 4  # A bid within so many temperatures of the highest may yet win.
_NEAR = 1.5  # After a step of at most so many temperatures, the multipliers are good enough.
_MOST_STEPS = 12
_MOST_ITERATIONS = 40
_ROUGHLY = 0.1  # The part of its residual that a Newton step may leave.


class CloseBids(NamedTuple):
    """The bids that may win, and the goods that may stay at their reserves."""

    bids: Bool[Array, "..."]
    reserves: GoodMask


class _NewtonState(NamedTuple):
    """`own` is the last step without the part that all traders shared, and `near` says whether it was short."""

    logs: PerTrader
    own: PerTrader
    strides: PerTrader
    near: Flag
    steps: Count


class Auctions(NamedTuple):
    """The logarithms of the values, of the highest multipliers allowed and of the reserves; and the budgets."""

    values: Table
    caps: PerTrader
    floors: PerGood
    budgets: PerTrader

    @staticmethod
    def of(block: LinearBlock, floors: PerGood | float) -> "Auctions":
        budgets, table = block.units.shares.astype(jnp.float32), block.values
        caps = -log(block.cash[0]).astype(jnp.float32) if block.cash else jnp.full_like(budgets, jnp.inf)
        floors = log(jnp.zeros_like(block.units.goods) + floors).astype(jnp.float32)
        return Auctions(refill(table, log(table.data.astype(jnp.float32))), caps, floors, budgets)

    def below_the_best(self, logs: PerTrader) -> tuple[Entries, PerGood]:
        """Return each log bid less its good's highest, which may be the reserve; and that highest, or 0 if none."""
        bids = self.values.data + self.values.by_row(logs)
        best = jnp.maximum(self.values.max_columns(bids), self.floors)
        best = jnp.where(best > -jnp.inf, best, 0)
        return bids - self.values.by_column(best), best

    def at_prices(self, log_prices: PerGood) -> PerTrader:
        """Return the highest log multipliers at which nobody outbids these prices."""
        table = self.values
        gains = table.max_rows(jnp.where(table.data > -jnp.inf, table.data - table.by_column(log_prices), -jnp.inf))
        return jnp.minimum(jnp.where(jnp.isfinite(gains), -gains, 0), self.caps)

    def close(self, logs: PerTrader, temperature: Scalar) -> CloseBids:
        """A softmax lets a poor trader win their little with bids far too low. So all are first raised to a tie."""
        gaps, best = self.below_the_best(logs)
        lift = jnp.minimum(-self.values.max_rows(gaps), self.caps - logs)
        margin = _CLOSE * temperature
        return CloseBids(gaps > -self.values.by_row(lift + margin), self.floors > best - margin)

    def newton_step(self, logs: PerTrader, temperature: Scalar, strides: PerTrader) -> tuple[PerTrader, PerTrader]:
        """Return the step of the log multipliers towards spending every budget, and the spending."""
        table, sharpness = self.values, 1 / temperature
        gaps, best = self.below_the_best(logs)
        terms = jnp.exp(sharpness * gaps)
        totals = jnp.maximum(table.sum_columns(terms) + jnp.exp(sharpness * (self.floors - best)), 1)
        worth = jnp.exp(best) * totals ** (temperature - 1)  # A good's price, over its total.
        # A trace of spending lets a trader who wins nothing rise by some twenty temperatures a step.
        spending = table.dot_rows(terms, worth) + 1e-9 * self.budgets
        free = (self.budgets > 0) & ~((logs >= self.caps) & (spending < self.budgets))
        starved = jnp.where(free, jnp.log(divide(self.budgets, spending, 1.0)), 0)
        shortfall = spending * starved
        # Levenberg's damping keeps each step within some temperatures, and vanishes with the shortfall. A move that all
        # traders share changes no winner, so the shortfall that they share is not counted.
        unusual = jnp.abs(starved - shortfall.sum() / spending.sum())
        stiffness = sharpness * spending * (1 + jnp.minimum(unusual, _STRIDE) / strides)
        coupling = (sharpness - 1) * worth / totals
        own = jnp.where(free, jnp.maximum(stiffness - table.dot_rows(terms**2, coupling), spending), 1)

        def times(x: PerTrader) -> PerTrader:
            rivals = table.dot_rows(terms, coupling * table.dot_columns(terms, x))
            return jnp.where(free, stiffness * x - rivals, 0)

        def is_rough(left: PerTrader, error: PerTrader) -> Flag:
            allowed = jnp.maximum(_ROUGHLY * jnp.abs(shortfall / own).max(), 0.03 * temperature)
            return (dot(left, error) > _ROUGHLY**2 * dot(shortfall, shortfall / own)) | (jnp.abs(error) > allowed).any()

        return conjugate_gradients(times, shortfall, lambda x: x / own, is_rough, _MOST_ITERATIONS), spending

    def settled(self, logs: PerTrader, temperature: Scalar) -> tuple[PerTrader, Flag]:
        """Take Newton steps at one temperature. Also returns whether the last was short."""

        def step(last: _NewtonState) -> _NewtonState:
            move, spending = self.newton_step(last.logs, temperature, last.strides)
            move = jnp.minimum(jnp.where(jnp.isfinite(move), move, 0), self.caps - last.logs)
            common = dot(spending, move) / spending.sum()
            own = jnp.where(self.budgets > 0, move - common, 0)
            near = worst(jnp.abs(own), jnp.abs(common)) < _NEAR * temperature
            # A trader who turns back has overshot a tie. They go only halfway, and take shorter strides from then on.
            back = (own * last.own < 0) & (jnp.abs(own) > jnp.maximum(jnp.abs(last.own), temperature) / 2)
            logs = jnp.minimum(last.logs + move - jnp.where(back, own / 2, 0), self.caps)
            return _NewtonState(logs, own, jnp.where(back, last.strides / 2, last.strides), near, last.steps + 1)

        first = _NewtonState(logs, jnp.zeros_like(logs), jnp.full_like(logs, _STRIDE), jnp.bool_(False), jnp.int32(0))
        end = jax.lax.while_loop(lambda state: ~state.near & (state.steps < _MOST_STEPS), step, first)
        return end.logs, end.near

    def cold_start(self) -> PerTrader:
        """Return the log multipliers at which each trader's bids would about spend their budget."""
        table = self.values
        logs = log(divide(self.budgets, table.sum_rows(jnp.exp(table.data)), 1.0))
        logs = jnp.where(self.budgets > 0, logs, 0)
        best = table.max_columns(table.data + table.by_row(logs))
        return jnp.minimum(logs - jnp.log(jnp.exp(best).sum() + 1e-30), self.caps)
