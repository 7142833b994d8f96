"""Screening: a pool with one option for most traders, and all options for the few who are in doubt.

Where each trader takes the best of some options, fewer traders than there are goods split their money at an
equilibrium, ties apart. Rough prices show who the others are and what they choose, which leaves a much smaller market.
"""

import equinox as eqx
import jax
import jax.numpy as jnp

from .._blocks.base import Arrays, Local
from .._clearing import Budgets
from .._conditions import Anchor, Conditions, Point, Vertex
from .._groups import joined
from .._markets import Market
from .._numerics.arrays import divide, epsilon, log, worst
from .._numerics.tables import Dense, row_softmax
from .._types import Count, Flag, PerGood, Plan, Scalar
from .base import Pool, Refill
from .menus import Menu, PerOption, Verdict, menu_of

_FEWEST_TRADERS = 1000
_ROUGH_STEPS = 80
_LAST_ELASTICITY = 3e4  # About what float32 can bear.
_CLEAR = 0.0025  # A choice is clear once the other options get less than this share.
_REFILLS = 1  # One mends a few misjudged traders. If that is not enough, too many are tied for any shortlist.


def _room_for_doubt(conditions: Conditions) -> int:
    return max(conditions.units.shares.size // 16, 5 * conditions.units.goods.size // 2)


def worth_screening(conditions: Conditions) -> bool:
    block, *others = conditions.block.parts
    able = not others and menu_of(block, conditions.floors) is not None and conditions.clearing.fixed_incomes
    return able and conditions.units.shares.size >= max(_FEWEST_TRADERS, 3 * _room_for_doubt(conditions))


def _rough_log_prices(whole: Conditions) -> PerGood:
    """Let traders spread their money as in CES, and raise the elasticity until few of them still do."""
    menu, budgets, goods, room = _menu(whole), whole.units.shares, whole.units.goods.size, _room_for_doubt(whole)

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

    start = (
        jnp.log(jnp.full(goods, 1 / goods, jnp.float32) + whole.floors),
        jnp.float32(2),
        jnp.int32(0),
        jnp.bool_(False),
    )
    return jax.lax.while_loop(lambda state: ~state[3], step, start)[0]


def _verdict(appeal: PerOption, choice: jax.Array, whole: Conditions) -> Verdict:
    """Those are in doubt whose other options come closest to their choice, or beat it."""
    chosen = jnp.arange(appeal.shape[1])[None] == choice[:, None]
    doubt = jnp.where(chosen, -jnp.inf, appeal).max(axis=1) - jnp.where(chosen, appeal, -jnp.inf).max(axis=1)
    doubt = jnp.where(whole.units.funded, doubt, -jnp.inf).astype(jnp.float32)
    return Verdict(choice, jax.lax.top_k(doubt, _room_for_doubt(whole))[1])


class Shortlist(Pool):
    whole: Conditions
    verdict: Verdict
    refills: Count

    @staticmethod
    def first(market: Market) -> "Shortlist":
        """Judged at rough prices, found in float32."""
        whole = Conditions.of(market)
        rough = jax.tree.map(lambda x: x.astype(jnp.float32) if eqx.is_inexact_array(x) else x, whole)
        appeal = _menu(rough).appeal(_rough_log_prices(rough))
        return Shortlist(whole, _verdict(appeal, appeal.argmax(axis=1), whole), jnp.int32(0))

    def conditions(self, market: Market) -> Conditions:
        blocks, units = _menu(self.whole).narrowed(self.verdict), self.whole.units
        shares = joined([block.units.shares for block in blocks])
        clearing = Budgets(market.supply, shares * units.money, self.whole.clearing.floors)
        return Conditions.assembled(clearing, units._replace(shares=shares), blocks)

    def refill(self, market: Market, conditions: Conditions, point: Point) -> Refill:
        returns, (choice, doubtful) = _menu(self.whole).returns(point.prices), self.verdict
        held = jnp.take_along_axis(returns, choice[:, None], axis=1)[:, 0]
        saving = worst((1 - divide(held, returns.max(axis=1), 1.0)).at[doubtful].set(0))
        saving = jnp.where(saving > 100 * epsilon(saving), saving, 0)

        def judge_again() -> Verdict:
            appeal = log(_menu(self.whole).returns(point.prices))
            return _verdict(appeal, choice.at[doubtful].set(appeal[doubtful].argmax(axis=1)), self.whole)

        verdict = jax.lax.cond(saving > 0, judge_again, lambda: self.verdict)
        refills = self.refills + (saving > 0).astype(jnp.int32)
        return Refill(Shortlist(self.whole, verdict, refills), saving, refills > _REFILLS)

    def answer(self, conditions: Conditions, point: Point, vertex: Vertex) -> tuple[PerGood, Plan, Anchor]:
        def widened(quantities: Arrays) -> Local:
            return _menu(self.whole).widened(self.verdict, quantities[:-1], point.prices)

        local = widened(point.quantities)
        quantities, slacks = (*local.quantities, point.quantities[-1]), (*local.slacks, point.slacks[-1])
        wide = Point(quantities, slacks, (local.free,), point.prices)
        # Without an exact finish every amount is positive, so the small market's own vertex says which count.
        bought = widened(tuple(active.astype(point.prices.dtype) for active in vertex.active)).quantities
        return *self.whole.answer(wide), Anchor(wide, Vertex((*(amount > 0 for amount in bought), vertex.active[-1])))


def _menu(whole: Conditions) -> Menu:
    menu = menu_of(whole.block.parts[0], whole.floors)
    assert menu is not None
    return menu
