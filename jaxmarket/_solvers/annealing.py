"""Large sparse linear and pacing markets: buyers spend by a softmax, which is sharpened stage by stage."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._blocks.linear import LinearBlock
from .._conditions import Anchor, Conditions, Point, Vertex
from .._markets import Market
from .._numerics.arrays import divide, log, select
from .._numerics.softmax_market import Offers, PerOffer, clear
from .._numerics.tables import Sparse
from .._types import Count, Flag, GoodMask, PerGood, Scalar
from .base import Candidate, Exact, Start
from .clock import Clock
from .trace import Progress

_FACTOR = 4  # A power of 2, so that the last sharpness is met exactly.
_ORDERLY = 30  # The sharpness from which one stage foretells the next.
_MOST_TRIES = 30  # Siftings at one sharpness.


class _Stage(NamedTuple):
    """The log prices are `logs + changes`, and `earlier` those of the last sharpness."""

    logs: PerGood
    changes: PerGood
    earlier: PerGood
    sharpness: Scalar
    cleared: Flag
    tries: Count
    errors: PerGood


def _block(conditions: Conditions) -> LinearBlock:
    (block,) = conditions.block.parts
    assert isinstance(block, LinearBlock)
    return block


def _offers(conditions: Conditions) -> Offers:
    """Money that may be kept is one more good, after the others."""
    block, (traders, goods) = _block(conditions), _block(conditions).values.shape
    assert isinstance(block.values, Sparse)
    matrix, everybody = block.values.matrix, jnp.arange(traders, dtype=jnp.int32)
    parts = [(matrix.rows, matrix.columns, matrix.data)]
    parts += [
        (everybody, jnp.full_like(everybody, goods), jnp.where(block.units.funded, cash, 0)) for cash in block.cash
    ]
    buyers, columns, values = map(jnp.concatenate, zip(*parts, strict=True))
    wanted, floors = (
        block.values.sum_columns(matrix.data) > 0,
        log(jnp.zeros_like(block.units.goods) + conditions.floors),
    )
    floors = jnp.pad(jnp.where(wanted, floors, -jnp.inf), (0, 1), constant_values=-jnp.inf)
    return Offers(buyers, columns, log(values), block.units.shares, jnp.pad(wanted, (0, 1)), floors)


class Annealing(Exact):
    """See the module's docstring. A buyer loses about 1 / sharpness of their utility."""

    def _begin(self, market: Market, start: Start | None) -> tuple[()]:
        return ()

    def _propose(self, market: Market, state: tuple[()], clock: Clock) -> tuple[tuple[()], Clock, Candidate]:
        conditions = Conditions.of(market)
        offers, tolerance = _offers(conditions), self._tolerance(market.supply)
        # With no tolerance of the user's, prices must be accurate too, and along a chain of ties their errors add up.
        last = (100 if self.tol is None else 2) / tolerance

        def step(stage: _Stage, allowed: Count) -> tuple[_Stage, Progress]:
            logs, sharpness = (
                stage.logs + stage.changes,
                jnp.where(stage.cleared, _FACTOR * stage.sharpness, stage.sharpness),
            )
            # Prices approach their limit as 1 / sharpness, which says where they will be next.
            trend = jnp.where(stage.cleared & (stage.sharpness > _ORDERLY), (logs - stage.earlier) / _FACTOR, 0)
            ahead = jnp.maximum(logs + trend, offers.floors)
            found = clear(
                offers.sifted(ahead, sharpness),
                jnp.exp(ahead),
                sharpness,
                jnp.where(sharpness == last, tolerance / 4, jnp.inf),
            )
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
        anchor = _anchor(conditions, prices, resting, offers.spending(shares))
        # Twice the last stage's move is several times what remains.
        errors = 2 * jnp.abs(stage.logs + stage.changes - stage.earlier) + stage.errors
        errors = jnp.where(stage.cleared & (stage.sharpness == last), errors[:-1] * prices, jnp.inf)
        return (
            state,
            clock,
            Candidate(*conditions.answer(anchor.point), anchor, exhausted=True, errors=conditions.unscaled(errors)),
        )


def _anchor(conditions: Conditions, prices: PerGood, resting: GoodMask, money: PerOffer) -> Anchor:
    """Every offer that survived the last sifting counts as a purchase: it is tied to well within the tolerance."""
    block, count = _block(conditions), _block(conditions).values.data.size
    bought, kept = divide(money[:count], block.values.by_column(prices)), tuple(money[count:] for _ in block.cash)
    local, stocked = block.optimal(bought, kept, prices), conditions.units.stocked
    unsold = jnp.where(resting & stocked, jnp.maximum(1 - block.values.sum_columns(bought), 0), 0)
    slacks = (*local.slacks, jnp.where(stocked, prices - conditions.floors, 1))
    active = (
        money[:count] > 0,
        block.units.funded,
        *(each > 0 for each in kept),
        resting & stocked,
    )
    return Anchor(Point((*local.quantities, unsold), slacks, (local.free,), prices), Vertex(active))
