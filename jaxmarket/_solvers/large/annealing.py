"""Large sparse linear and pacing markets: buyers spend by a softmax, which is sharpened stage by stage."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._markets import Market
from ..._model.kkt import KKTSystem
from ..._model.market import only_group
from ..._model.shortcuts import Annealable
from ..._numerics.arrays import log, select
from ..._numerics.types import Count, Flag, PerGood, Scalar
from ..base import Candidate, NewtonType, Start
from ..clock import Clock
from ..trace import Progress
from .softmax_market import Offers, clear

_FACTOR = 4  # A power of 2, so that the last sharpness is met exactly.
_ORDERLY = 30  # The sharpness from which one stage foretells the next.
_MOST_TRIES = 30  # Siftings at one sharpness.


class _Stage(NamedTuple):
    """The state of the annealing at one sharpness.

    The log prices are `logs + changes`, and `earlier` holds those of the previous sharpness.
    """

    logs: PerGood
    changes: PerGood
    earlier: PerGood
    sharpness: Scalar
    cleared: Flag
    tries: Count
    errors: PerGood


def _offers(group: Annealable, conditions: KKTSystem) -> Offers:
    """Return the buyers' bids as offers, with money as one more good whose price stays at 1."""
    bids = group._bids(conditions)
    assert bids is not None
    floors = log(jnp.zeros_like(conditions.units.goods) + conditions.floors)
    floors = jnp.pad(jnp.where(bids.wanted, floors, -jnp.inf), (0, 1), constant_values=-jnp.inf)
    movable = jnp.pad(bids.wanted, (0, 1))
    return Offers(bids.buyers, bids.goods, log(bids.values), conditions.units.shares, movable, floors)


class Annealing(NewtonType):
    """A method for large sparse linear and pacing markets, in which buyers spend by an ever sharper softmax.

    A buyer loses about 1 / sharpness of their utility.
    """

    def _begin(self, market: Market, start: Start | None) -> tuple[()]:
        return ()

    def _propose(self, market: Market, state: tuple[()], clock: Clock) -> tuple[tuple[()], Clock, Candidate]:
        conditions, group = market._conditions(), only_group(market, Annealable)
        assert group is not None
        offers, tolerance = _offers(group, conditions), self._tolerance(market.supply)
        # With no tolerance of the user's, prices must be accurate too, and along a chain of ties their errors add up.
        last = (100 if self.tol is None else 2) / tolerance

        def step(stage: _Stage, allowed: Count) -> tuple[_Stage, Progress]:
            logs = stage.logs + stage.changes
            sharpness = jnp.where(stage.cleared, _FACTOR * stage.sharpness, stage.sharpness)
            # Prices approach their limit as 1 / sharpness, which says where they will be next.
            trend = jnp.where(stage.cleared & (stage.sharpness > _ORDERLY), (logs - stage.earlier) / _FACTOR, 0)
            ahead = jnp.maximum(logs + trend, offers.floors)
            excess = jnp.where(sharpness == last, tolerance / 4, jnp.inf)  # Only the last stage must clear closely.
            found = clear(offers.sifted(ahead, sharpness), jnp.exp(ahead), sharpness, excess)
            earlier, tries = select(stage.cleared, (logs, 0 * stage.tries), (stage.earlier, stage.tries + 1))
            progress = Progress.single(1 / sharpness, conditions.unscaled(jnp.exp(ahead + found.changes)[:-1]))
            return _Stage(ahead, found.changes, earlier, sharpness, found.done, tries, found.errors), progress

        def going(stage: _Stage) -> Flag:
            return ~(stage.cleared & (stage.sharpness == last)) & (stage.tries < _MOST_TRIES)

        first = jax.lax.while_loop(lambda sharpness: sharpness > _FACTOR, lambda sharpness: sharpness / _FACTOR, last)
        zero, gentle = jnp.zeros_like(offers.floors), jnp.ones_like(tolerance)
        logs = jnp.log(offers.by_good(offers.spending(offers.sifted(zero, 1e-2 * gentle).shares(zero, gentle))))
        logs = jnp.where(offers.movable, jnp.maximum(logs, offers.floors), 0)
        stage, clock = clock.run(step, _Stage(logs, zero, logs, first, jnp.bool_(False), jnp.int32(0), zero), going)
        shares = offers.sifted(stage.logs, stage.sharpness).shares(stage.changes, stage.sharpness)
        resting = (~offers.movable | (stage.changes <= offers.floors - stage.logs))[:-1]
        prices = jnp.where(resting, conditions.floors, jnp.exp(stage.logs + stage.changes)[:-1])
        solution = group._solution_from_spending(conditions, prices, resting, offers.spending(shares))
        # Twice the last stage's move is several times what remains.
        errors = 2 * jnp.abs(stage.logs + stage.changes - stage.earlier) + stage.errors
        errors = jnp.where(stage.cleared & (stage.sharpness == last), errors[:-1] * prices, jnp.inf)
        prices, plan = conditions.answer(solution.point)
        return state, clock, Candidate(prices, plan, solution, exhausted=True, errors=conditions.unscaled(errors))
