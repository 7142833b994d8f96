"""Screening: a pool with one option for most traders, and all options for the few who are in doubt.

Where each trader takes the best of some options, fewer traders than there are goods split their money at an
equilibrium, ties apart. Rough prices show who the others are and what they choose, which leaves a much smaller market.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._markets import Market
from ..._model.block import Arrays, Local
from ..._model.clearing import Budgets
from ..._model.kkt import ActiveSet, KKTSystem, Point, PrimalDualSolution
from ..._model.market import MarketModel, only_group
from ..._model.menu import Menu, Picks, Verdict
from ..._model.pool import Pool, Refill
from ..._model.shortcuts import Screenable
from ..._numerics.arrays import dot, epsilon, log, select, worst
from ..._numerics.groups import joined
from ..._numerics.types import Count, Flag, PerGood, Plan, Scalar

_FEWEST_TRADERS = 1000
_ROUGH_STEPS = 80
_LAST_ELASTICITY = 3e4  # About what float32 can bear.
_WARM_ELASTICITY = 512  # Its steps reach 1% each.
_FARTHEST_WARM = 30  # A first step five times that long.
_CLEAR = 0.0025  # A choice is clear once the other options get less than this share.
_REFILLS = 1  # One mends a few misjudged traders. If that is not enough, too many are tied for any shortlist.


def _menu_of(family: type[Screenable], whole: KKTSystem) -> Menu | None:
    floors = None if whole.clearing.floors is None else jnp.asarray(whole.floors)
    return family._menu(whole.block.parts[0], floors)


def _menu(family: type[Screenable], whole: KKTSystem) -> Menu:
    menu = _menu_of(family, whole)
    assert menu is not None
    return menu


def _room_for_doubt(menu: Menu, whole: KKTSystem) -> int:
    """Return how many traders keep all their options in the short list."""
    return max(int(whole.units.shares.size * menu.doubtful_part), 5 * whole.units.goods.size // 2)


def worth_screening(market: Market, whole: KKTSystem) -> bool:
    """Say whether the market has so many traders that a short list would save time."""
    group = only_group(market, Screenable)
    if group is None or not whole.clearing.fixed_incomes or (menu := _menu_of(type(group), whole)) is None:
        return False
    return whole.units.shares.size >= max(_FEWEST_TRADERS, 3 * _room_for_doubt(menu, whole))


class _Rough(NamedTuple):
    """The state of the search for rough prices. `move` and `reach` are those of the last step at this elasticity."""

    logs: PerGood
    elasticity: Scalar
    move: PerGood
    reach: Scalar

    @staticmethod
    def at(logs: PerGood, elasticity: Scalar | float) -> "_Rough":
        return _Rough(logs, jnp.float32(elasticity), jnp.zeros_like(logs), jnp.float32(0))


def _rough_log_prices(menu: Menu, whole: KKTSystem, warm: PerGood | None) -> PerGood:
    """Find rough log prices: let traders spread their money as in CES, and raise the elasticity until few still do."""
    budgets, goods, room = whole.units.shares, whole.units.goods.size, _room_for_doubt(menu, whole)
    cold = _Rough.at(jnp.log(jnp.full(goods, 1 / goods, jnp.float32) + whole.floors), 2)

    def step(state: tuple[_Rough, Count, Flag]) -> tuple[_Rough, Count, Flag]:
        (logs, elasticity, last_move, last_reach), count, _ = state
        move, reach, astray = menu.rough_step(logs, elasticity)
        # A step that turns back has overshot, and is kept shorter than the one before.
        back = dot(move, last_move) < -0.5 * jnp.linalg.norm(move) * jnp.linalg.norm(last_move)
        length = jnp.minimum(1, jnp.where(back, last_reach / 2, jnp.where(elasticity < 4, 30, 6 / elasticity)) / reach)
        logs, near = jnp.where(length > 0, logs + length * move, logs), reach * elasticity < 3
        onward = select(near, _Rough.at(logs, 4 * elasticity), _Rough(logs, elasticity, move, length * reach))
        # Even a tiny share of a large budget can buy much of a good.
        astray *= jnp.maximum(budgets / jnp.exp(logs).mean(), 1)
        splitting = ((budgets > 0) & (astray > _CLEAR)).sum(dtype=logs.dtype)
        last = (splitting <= room) | (elasticity > _LAST_ELASTICITY)
        done = (near & last) | (count == _ROUGH_STEPS) | ~(length > 0)
        if warm is None:
            return onward, count + 1, done
        # From prices that are far off, the short steps at a high elasticity would be too many.
        far = (count == 0) & ~(reach * elasticity < _FARTHEST_WARM)
        return select(far, cold, onward), count + 1, done & ~far

    first = cold if warm is None else _Rough.at(log(jnp.maximum(warm, 1e-6 / goods)), _WARM_ELASTICITY)
    return jax.lax.while_loop(lambda state: ~state[2], step, (first, jnp.int32(0), jnp.bool_(False)))[0].logs


def _verdict(menu: Menu, whole: KKTSystem, choice: Picks, log_prices: PerGood) -> Verdict:
    """Pick the traders in doubt, who are those whose other options come closest to their choice or beat it."""
    doubt = jnp.where(whole.units.funded, menu.doubt(choice, log_prices), -jnp.inf)
    return Verdict(choice, jax.lax.top_k(doubt.astype(jnp.float32), _room_for_doubt(menu, whole))[1])


class Shortlist(Pool):
    """A pool that holds all the options of the traders in doubt, and one option for each of the others."""

    family: type[Screenable] = eqx.field(static=True)
    whole: KKTSystem
    verdict: Verdict
    refills: Count

    @staticmethod
    def first(market: Market, prices: PerGood | None) -> "Shortlist":
        """Build the first short list, by judging the traders at rough prices.

        Those are found in float32, starting from `prices` if they are given.
        """
        whole, group = market._conditions(), only_group(market, Screenable)
        assert group is not None
        rough = jax.tree.map(lambda x: x.astype(jnp.float32) if eqx.is_inexact_array(x) else x, whole)
        warm = None if prices is None else (prices * whole.units.goods / whole.units.money).astype(jnp.float32)
        menu = _menu(type(group), rough)
        logs = _rough_log_prices(menu, rough, warm)
        return Shortlist(type(group), whole, _verdict(menu, rough, menu.best(logs), logs), jnp.int32(0))

    def first_goal(self, clear: float) -> float:
        return clear**1.5  # A step on the small market costs much less than a refused certificate of the whole.

    def conditions(self, market: MarketModel) -> KKTSystem:
        blocks, units = _menu(self.family, self.whole).narrowed(self.verdict), self.whole.units
        shares = joined([block.units.shares for block in blocks])
        clearing = Budgets(market.supply, shares * units.money, self.whole.clearing.floors)
        return KKTSystem.assembled(clearing, units._replace(shares=shares), blocks)

    def restated(self, market: MarketModel) -> KKTSystem:
        return dataclasses.replace(self, whole=market._conditions()).conditions(market)

    def refill(self, market: MarketModel, conditions: KKTSystem, point: Point) -> Refill:
        menu, (choice, doubtful) = _menu(self.family, self.whole), self.verdict
        saving = worst(menu.loss(choice, point.prices).at[doubtful].set(0))
        saving = jnp.where(saving > 100 * epsilon(saving), saving, 0)

        def judge_again() -> Verdict:
            logs = log(point.prices)
            return _verdict(menu, self.whole, choice.at[doubtful].set(menu.best(logs)[doubtful]), logs)

        verdict = jax.lax.cond(saving > 0, judge_again, lambda: self.verdict)
        refills = self.refills + (saving > 0).astype(jnp.int32)
        return Refill(Shortlist(self.family, self.whole, verdict, refills), saving, refills > _REFILLS)

    def answer(
        self, conditions: KKTSystem, point: Point, active_set: ActiveSet
    ) -> tuple[PerGood, Plan, PrimalDualSolution]:
        def widened(quantities: Arrays) -> Local:
            return _menu(self.family, self.whole).widened(self.verdict, quantities[:-1], point.prices)

        local = widened(point.quantities)
        quantities, slacks = (*local.quantities, point.quantities[-1]), (*local.slacks, point.slacks[-1])
        wide = Point(quantities, slacks, (local.free,), point.prices)
        # Without a polish every amount is positive, so the small market's own active set says which count.
        bought = widened(tuple(active.astype(point.prices.dtype) for active in active_set.active)).quantities
        return *self.whole.answer(wide), PrimalDualSolution(
            wide, ActiveSet((*(amount > 0 for amount in bought), active_set.active[-1]))
        )
