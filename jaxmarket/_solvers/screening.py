"""The interior point for linear markets with many more buyers than goods, run on the buyers who are in doubt.

At an equilibrium fewer buyers than there are goods split their money, ties apart. Rough prices show who the others are
and what they buy, so they merge into one buyer for each good. The answer is certified on the whole market, and the
plain interior point takes over if that fails.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._conditions import Conditions, Point, Vertex
from .._markets import FisherMarket, Market
from .._numerics.arrays import dot, log, worst
from .._numerics.systems import PriceMatrix, Product, factor
from .._numerics.tables import Dense, row_softmax
from .._types import Allocation, Count, PerGood, PerTrader, Scalar
from .._utilities.linear import Linear
from .base import Anchor, Candidate, Solver, Start
from .interior import InteriorPoint

_IN_DOUBT = 8  # One buyer in this many is kept.
_LAST_ELASTICITY = 2048.0
_ROUGH_STEPS = 60


def worth_screening(market: Market) -> bool:
    traders, goods = market.shape
    plain = type(market.utility) is Linear and market.utility._row_wise and market._fixed_incomes
    return plain and traders >= max(2000, 32 * goods)


def _rough_prices(log_values: Allocation, budgets: PerTrader) -> PerGood:
    """Log prices of the CES market with a huge elasticity, by capped Newton steps as the elasticity grows."""
    table = Dense(log_values)

    def step(state: tuple[PerGood, Scalar, Count]) -> tuple[PerGood, Scalar, Count]:
        logs, elasticity, count = state
        shares = row_softmax(table, elasticity * log_values + (1 - elasticity) * logs)[0]
        # A phantom buyer keeps a good that nobody wants at a tiny price.
        spending, root = dot(budgets, shares) + 1e-12, shares * jnp.sqrt((elasticity - 1) * budgets)[:, None]
        error = jnp.log(spending) - logs
        move = factor(PriceMatrix(elasticity * spending, (Product(table, root, root),)), definite=True)(
            spending * error
        )
        length = jnp.minimum(1, jnp.where(elasticity < 4, 30, 6 / elasticity) / worst(jnp.abs(move)))
        near = worst(jnp.abs(move)) * elasticity < jnp.where(elasticity < _LAST_ELASTICITY, 3, 0.5)
        return logs + length * move, jnp.where(near, 4 * elasticity, elasticity), count + 1

    goods = log_values.shape[1]
    start = (jnp.full(goods, -jnp.log(goods), log_values.dtype), jnp.asarray(2, log_values.dtype), jnp.int32(0))
    return jax.lax.while_loop(lambda state: (state[1] <= _LAST_ELASTICITY) & (state[2] < _ROUGH_STEPS), step, start)[0]


class _Problem(NamedTuple):
    whole: Conditions
    reduced: Any
    kept: Int[Array, " kept"]
    choice: Int[Array, " traders"]


class Screening(InteriorPoint):
    """See the module's docstring."""

    @property
    def _fallback(self) -> Solver:
        return InteriorPoint(self.tol, self.max_steps)

    def _prepare(self, market: Any) -> Any:
        whole, (traders, goods) = Conditions.of(market), market.shape
        block: Any = whole.block
        log_values = log(block.values.data.astype(jnp.float32))
        logs = _rough_prices(log_values, whole.units.shares.astype(jnp.float32))
        bang = log_values - logs
        choice = bang.argmax(axis=1)
        margin = bang.max(axis=1) - jnp.where(jnp.arange(goods) == choice[:, None], -jnp.inf, bang).max(axis=1)
        kept = jax.lax.top_k(jnp.where(whole.units.funded, -margin, -jnp.inf), traders // _IN_DOUBT)[1]
        merged = jax.ops.segment_sum(market.budgets.at[kept].set(0), choice, goods)
        values = jnp.vstack([market.utility.values[kept], jnp.eye(goods, dtype=merged.dtype)])
        reduced = FisherMarket(Linear(values), jnp.concatenate([market.budgets[kept], merged]), market.supply)
        return _Problem(whole, super()._prepare(reduced), kept, choice)

    def _begin(self, problem: Any, start: Start | None) -> Any:
        return super()._begin(problem.reduced, None)

    def _resume(self, problem: Any, state: Any) -> Any:
        return super()._resume(problem.reduced, state)

    def _advance(self, problem: Any, state: Any, allowed: Count) -> Any:
        return super()._advance(problem.reduced, state, allowed)

    def _candidate(self, problem: Any, state: Any, allowed: Count) -> tuple[Any, Candidate]:
        state, small = super()._candidate(problem.reduced, state, allowed)
        whole, kept, prices = problem.whole, problem.kept, small.prices
        assert small.anchor is not None
        budgets, point, vertex = whole.market.budgets, small.anchor.point, small.anchor.closure
        assert isinstance(vertex, Vertex)
        bought = (jnp.arange(prices.size) == problem.choice[:, None]) & whole.units.funded[:, None]
        plan = jnp.where(bought, budgets[:, None] / prices, 0).at[kept].set(small.plan[: kept.size])
        local = whole.block.optimal(plan / whole.units.goods, point.prices, whole.incomes(point.prices))
        point = Point(
            (*local.quantities, point.quantities[-1]), (*local.slacks, point.slacks[-1]), local.free, point.prices
        )
        vertex = Vertex((bought.at[kept].set(vertex.active[0][: kept.size]), whole.units.funded, vertex.active[-1]))
        exhausted = jnp.asarray(small.exhausted) | small.settled
        return state, Candidate(prices, plan, Anchor(point, vertex), small.settled, exhausted, small.steps)
