"""The interior point for markets with many more traders than goods, run on the traders who are in doubt.

Where each trader takes the best of some options, fewer traders than there are goods split their money at an
equilibrium, ties apart. Rough prices show who the others are and what they choose, which leaves a much smaller market.
The answer is certified on the whole market, and the plain interior point takes over if that fails.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._blocks.base import Arrays, Local
from .._conditions import Conditions, Point, Vertex
from .._markets import FisherMarket, Market
from .._numerics.tables import Dense, row_softmax
from .._types import Count, Flag, PerGood, PerTrader, Scalar
from .._utilities.menu import Menu, Verdict, single
from .base import Anchor, Candidate, Solver, Start
from .interior import InteriorPoint

_FEWEST_TRADERS = 1000
_ROUGH_STEPS = 80
_LAST_ELASTICITY = 3e4  # About what float32 can bear.
_CLEAR = 0.0025  # A choice is clear once the other options get less than this share.


def _room_for_doubt(market: Market) -> int:
    traders, goods = market.shape
    return max(traders // 16, 5 * goods // 2)


def worth_screening(market: Market) -> bool:
    traders = market.shape[0]
    able = market.utility._has_menu and market._fixed_incomes
    return able and traders >= max(_FEWEST_TRADERS, 3 * _room_for_doubt(market))


def _judge(menu: Menu, budgets: PerTrader, goods: int, room: int) -> Verdict:
    """Let traders spread their money as in CES, and raise the elasticity until at most `room` of them still do."""

    def step(state: tuple[PerGood, Scalar, Count, Flag]) -> tuple[PerGood, Scalar, Count, Flag]:
        logs, elasticity, count, _ = state
        logits = elasticity * menu.appeal(logs)
        shares = row_softmax(Dense(logits), logits)[0]
        move, reach = menu.move(logs, shares, elasticity)
        length = jnp.minimum(1, jnp.where(elasticity < 4, 30, 6 / elasticity) / reach)
        near = reach * elasticity < 3
        # Even a tiny share of a large budget can buy much of a good.
        astray = (1 - shares.max(axis=1)) * jnp.maximum(budgets / jnp.exp(logs).mean(), 1)
        splitting = ((budgets > 0) & (astray > _CLEAR)).sum(dtype=logs.dtype)
        last = (splitting <= room) | (elasticity > _LAST_ELASTICITY)
        done = (near & last) | (count == _ROUGH_STEPS) | ~(length > 0)
        return logs + length * move, jnp.where(near, 4 * elasticity, elasticity), count + 1, done

    start = (jnp.full(goods, -jnp.log(goods), jnp.float32), jnp.float32(2), jnp.int32(0), jnp.bool_(False))
    appeal = menu.appeal(jax.lax.while_loop(lambda state: ~state[3], step, start)[0])
    choice = appeal.argmax(axis=1)
    others = jnp.where(jnp.arange(appeal.shape[1]) == choice[:, None], -jnp.inf, appeal)
    doubt = jnp.where(budgets > 0, others.max(axis=1) - appeal.max(axis=1), -jnp.inf)
    return Verdict(choice, jax.lax.top_k(doubt, room)[1])


class _Problem(NamedTuple):
    whole: Conditions
    menu: Menu
    verdict: Verdict
    reduced: Any


class Screening(InteriorPoint):
    """See the module's docstring."""

    @property
    def _fallback(self) -> Solver:
        return InteriorPoint(self.tol, self.max_steps)

    def _prepare(self, market: Any) -> Any:
        whole = Conditions.of(market)
        menu = market.utility._menu(whole.block)
        verdict = _judge(menu, single(whole.units.shares), market.shape[1], _room_for_doubt(market))
        utility, budgets = menu.narrowed(verdict)
        reduced = FisherMarket(utility, budgets, market.supply / whole.units.goods)
        return _Problem(whole, menu, verdict, super()._prepare(reduced))

    def _begin(self, problem: Any, start: Start | None) -> Any:
        return super()._begin(problem.reduced, None)

    def _resume(self, problem: Any, state: Any) -> Any:
        return super()._resume(problem.reduced, state)

    def _advance(self, problem: Any, state: Any, allowed: Count) -> Any:
        state, progress = super()._advance(problem.reduced, state, allowed)
        units = problem.whole.units
        return state, progress._replace(prices=progress.prices * units.money / units.goods)

    def _candidate(self, problem: Any, state: Any, allowed: Count) -> tuple[Any, Candidate]:
        state, small = super()._candidate(problem.reduced, state, allowed)
        assert small.anchor is not None
        whole, money, (point, vertex, _) = problem.whole, problem.reduced.fixed.units.money, small.anchor
        assert isinstance(vertex, Vertex)

        def widened(quantities: Arrays) -> Local:
            return problem.menu.widened(problem.verdict, quantities[:-1], money, small.prices)

        local = widened(point.quantities)
        slacks = (*local.slacks, jnp.where(whole.units.stocked, small.prices, 1))
        point = Point((*local.quantities, point.quantities[-1]), slacks, local.free, small.prices)
        # Without an exact finish every amount is positive, so the small market's own vertex says which count.
        bought = widened(tuple(active.astype(money.dtype) for active in vertex.active)).quantities
        vertex = Vertex((*(quantity > 0 for quantity in bought), vertex.active[-1]))
        exhausted = jnp.asarray(small.exhausted) | small.settled
        prices, plan = whole.answer(point)
        return state, Candidate(prices, plan, Anchor(point, vertex), small.settled, exhausted, small.steps)
