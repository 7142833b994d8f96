"""Screening for linear bargainers with one limit, such as jobs that run on one machine at a time.

A job's feasible set is a simplex. Its corners are idleness, and all of its time on one machine. At given prices the job
takes one corner, or shares its time between two, in closed form; and all that take the same two add up to one job.
"""

import functools
from collections.abc import Callable, Iterable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._model.block import Arrays, Block, Local
from ..._model.menu import Menu, Picks, RoughStep, Verdict
from ..._numerics.arrays import divide, dot, epsilon, stored, unit, worst
from ..._numerics.linalg.systems import PriceMatrix, factor
from ..._numerics.types import PerGood, PerTrader, Scalar
from .block import ConstrainedBlock
from .program import Lagrangian

PerCorner: TypeAlias = Float[Array, "corners traders"]
"""Corner 0 is idleness. Traders come last, where they vectorise."""
Flags: TypeAlias = Bool[ArrayLike, "corners #traders"]

_MOST_GOODS = 8  # The work for each job grows as their square.


def _folded(combine: Callable[[Array, Array], Array], rows: Iterable[Array]) -> Array:
    """Reduce over a few rows by an unrolled loop. XLA's own reduction takes several times as long on a CPU."""
    return functools.reduce(combine, rows)


class TimeMenu(Menu):
    """The screening menu of jobs that each take one corner of a simplex, or share their time between two.

    A pick is `poorer * corners + richer`, the two being the same for a job at a corner.

    Attributes:
        worth: Each corner's utility.
        time: Each job's limit. NaN unless the jobs' rows are multiples of one positive row, and then screening stalls.
        amounts: What a unit of time takes of each good.
    """

    block: ConstrainedBlock
    worth: PerCorner
    open: Bool[Array, "corners traders"]
    time: PerTrader
    amounts: PerGood
    disagreement: PerTrader

    @staticmethod
    def suits(block: ConstrainedBlock) -> bool:
        own = block.own
        return block.traits.linear and own.program.matrix.shape[1:] == (1, own.goods) and own.goods <= _MOST_GOODS

    def __init__(self, block: ConstrainedBlock):
        own, program = block.own, block.own.program
        assert program.disagreement is not None
        most = program.bound / (program.matrix[:, 0] * own.units.goods[None])
        self.block, self.amounts, time = block, most[0], most[:, 0] / most[0, 0]
        alike = jnp.abs(time[:, None] * self.amounts[None] - most) < 8 * epsilon(most) * most
        self.time = jnp.where(alike.all(), time, jnp.nan)
        self.open = jnp.pad(own.open.T, ((1, 0), (0, 0)), constant_values=True)
        self.worth = jnp.pad((own.marginal(own.first) * most).T, ((1, 0), (0, 0)))
        self.disagreement = program.disagreement / own.size

    @property
    def doubtful_part(self) -> float:
        return min(1 / 16, max(2 / self.time.size**0.5, 1 / 200))

    def _costs(self, prices: PerGood) -> PerCorner:
        return jnp.pad(prices * self.amounts, (1, 0))[:, None] * self.time[None]

    def _slopes(self, costs: PerCorner, worth: PerTrader, cost: PerTrader, others: Flags) -> PerCorner:
        """Return the cost of a unit more utility, from a corner of this worth and cost to each of the `others`."""
        richer, dearer = self.worth - worth[None], costs - cost[None]
        level = jnp.where((richer == 0) & (dearer < 0), -jnp.inf, jnp.inf)
        return jnp.where(self.open & others, jnp.where(richer > 0, dearer / richer, level), jnp.inf)

    def _bids(self, costs: PerCorner) -> list[PerTrader]:
        """Return for each corner the highest price of utility at which a job would want no more.

        The largest of these is the job's own price of utility.
        """

        def bid(corner: int) -> PerTrader:
            worth, others = self.worth[corner], np.arange(len(costs))[:, None] != corner
            gain, slopes = worth - self.disagreement, self._slopes(costs, worth, costs[corner], others)
            most = _folded(jnp.minimum, [jnp.where(gain > 0, self.block.units.shares / gain, jnp.inf), *slopes])
            return jnp.where(self.open[corner], most, -jnp.inf)

        return [bid(corner) for corner in range(len(costs))]

    def rough_step(self, log_prices: PerGood, elasticity: Scalar) -> RoughStep:
        """Return a Newton step of the log prices, for jobs that choose softly.

        Each job mixes the pairs of corners that can give it its best utility, by how cheaply they do.
        """
        prices, weights, count = jnp.exp(log_prices), self.block.units.shares, len(self.worth)
        first, second = np.triu_indices(count, 1)
        bid, each = (
            stored(unit(_folded(jnp.maximum, self._bids(self._costs(prices))))),
            jnp.pad(prices * self.amounts, (1, 0)),
        )
        utility = stored(jnp.minimum(self.disagreement + weights / bid, self.worth.max(axis=0)))[None]
        one, other = self.worth[first], self.worth[second]
        base, dearer = (x[:, None] * self.time[None] for x in (each[first], each[second] - each[first]))
        able = ((one < utility) != (other < utility)) & self.open[first] & self.open[second] & (weights > 0)[None]
        part = jnp.where(able, (utility - one) / (other - one), 0)
        cost = jnp.where(able, base + part * dearer, jnp.inf)
        least = stored(jnp.nan_to_num(_folded(jnp.minimum, cost), posinf=0))
        sharpness = stored(elasticity / unit(weights + least))
        terms = jnp.exp(sharpness[None] * (least[None] - cost))
        shares = terms * stored(divide(1, _folded(jnp.add, terms)))[None]

        # Demand answers prices by a change of pair, and by sliding along one whose slope is the job's bid.
        worth = bid[None] * (other - one)
        tight = jnp.exp(-elasticity * jnp.abs(divide(dearer, worth) - 1))
        slides = shares * tight / (worth**2 * divide(1, weights)[None] + 4 / sharpness[None])
        firsts, seconds = (jnp.eye(count, dtype=prices.dtype)[1:, ends] for ends in (first, second))
        mean = dot(firsts, shares * (1 - part)) + dot(seconds, shares * part)
        # A job with a clear choice would add only rounding errors, which float32 cannot spare.
        astray, squares = 1 - _folded(jnp.maximum, shares), self.time**2
        sharpness = stored(jnp.where(astray > 1e-3, sharpness, 0))
        jumps = shares * sharpness[None]
        lows, highs, both = (
            dot(jumps * left * right + sign * slides, squares)
            for left, right, sign in ((1 - part, 1 - part, 1), (part, part, 1), (part, 1 - part, -1))
        )
        cross = dot(firsts * both[None], seconds.T)
        response = jnp.diag(dot(firsts, lows) + dot(seconds, highs)) + cross + cross.T
        response -= dot(mean * (sharpness * squares)[None], mean.T)
        response *= self.amounts[:, None] * self.amounts[None]

        # Goods may be free. A phantom buyer, whose money fades as the elasticity grows, keeps their prices above zero.
        phantom, unsold = 1e-3 / (prices.size * elasticity * prices), 1 - dot(mean, self.time) * self.amounts
        own = jnp.maximum(jnp.abs(unsold), phantom) / prices
        rise = jnp.maximum(factor(PriceMatrix(own, dense=response), definite=True)(phantom - unsold), -0.9 * prices)
        cheap = 1e-2 / (self.time.sum() * self.amounts)  # A price that takes a hundredth of the weights for all time.
        return RoughStep(jnp.log1p(rise / prices), worst(jnp.abs(rise) / (prices + cheap)), astray)

    def best(self, log_prices: PerGood) -> Picks:
        costs, count = self._costs(jnp.exp(log_prices)), len(self.worth)
        poorer = jnp.stack(self._bids(costs)).argmax(axis=0).astype(jnp.int32)
        worth, cost = (self._ends(poorer, table)[1] for table in (self.worth, costs))
        slopes = self._slopes(costs, worth, cost, jnp.arange(count, dtype=jnp.int32)[:, None] != poorer[None])
        gain = worth - self.disagreement
        moves_on = (gain <= 0) | (slopes.min(axis=0) * gain < self.block.units.shares)
        richer = jnp.where(moves_on, slopes.argmin(axis=0).astype(jnp.int32), poorer)
        return jnp.where(self.block.units.funded, poorer * count + richer, 0)

    def _ends(self, choice: Picks, table: PerCorner) -> tuple[PerTrader, PerTrader]:
        poorer, richer = (jnp.take_along_axis(table, end[None], axis=0)[0] for end in divmod(choice, len(table)))
        return poorer, richer

    def doubt(self, choice: Picks, log_prices: PerGood) -> PerTrader:
        """Measure doubt by the fraction that prices would have to move, for a corner to come in or to drop out."""
        costs, weights, count = self._costs(jnp.exp(log_prices)), self.block.units.shares, len(self.worth)
        (low, high), (cheap, dear) = self._ends(choice, self.worth), self._ends(choice, costs)
        (poorer, richer), corners = divmod(choice, count), jnp.arange(count, dtype=choice.dtype)[:, None]
        gain, most = (jnp.maximum(worth - self.disagreement, 0) for worth in (low, high))

        def lead(money: Array, utility: Array, rival: tuple[Array, Array], held: tuple[Array, Array]) -> Array:
            """Return a rival corner's relative lead over the one held, if so much utility is worth so much money.

            Each corner is given as its worth and its cost.
            """
            ahead = money * (rival[0] - held[0]) - utility * (rival[1] - held[1])
            return divide(ahead, jnp.abs(money) * (rival[0] + held[0]) + utility * (rival[1] + held[1]))

        alone = poorer == richer
        money, utility = jnp.where(alone, weights, dear - cheap), jnp.where(alone, gain, high - low)
        others = self.open & (corners != poorer[None]) & (corners != richer[None])
        entering = lead(money[None], utility[None], (self.worth, costs), (low[None], cheap[None]))
        leaving = jnp.maximum(
            lead(weights, gain, (low, cheap), (high, dear)), lead(weights, most, (high, dear), (low, cheap))
        )
        doubt = jnp.maximum(jnp.where(others, entering, -jnp.inf).max(axis=0), jnp.where(alone, -jnp.inf, leaving))
        return jnp.where(self.block.units.funded, doubt, -jnp.inf)

    def narrowed(self, verdict: Verdict) -> list[Block]:
        (choice, doubtful), own, count = verdict, self.block.own, len(self.worth)
        (low, high), weights, program = self._ends(choice, self.worth), own.units.shares, own.program
        # Between two corners, utilities add up in units of the richer one's time. At one, any weight that is large
        # enough holds the merged job there.
        alone, scale = low == high, divide(self.time, high - low)
        each = (
            jnp.where(alone, divide(weights * high, high - self.disagreement), weights),
            self.time,
            scale * low,
            jnp.where(alone, self.time, scale * high),
            scale * self.disagreement,
        )
        picks = choice.at[doubtful].set(0)
        weight, time, poor, rich, disagreement = (jax.ops.segment_sum(x, picks, count**2)[1:] for x in each)
        poorer, richer = (np.eye(count, dtype=time.dtype)[end, 1:] for end in divmod(np.arange(1, count**2), count))
        each_time = 1 / (self.amounts * own.units.goods)[None]
        payoffs = (poorer * divide(poor, time)[:, None] + richer * divide(rich, time)[:, None]) * each_time
        merged = program._replace(
            payoffs=payoffs,
            lower=jnp.zeros_like(payoffs),
            wanted=payoffs > 0,
            matrix=jnp.broadcast_to(each_time[None], (len(time), *each_time.shape)),
            bound=time[:, None],
            disagreement=disagreement,
        )
        small = jax.tree.map(lambda whole, sums: jnp.concatenate([whole[doubtful], sums]), program, merged)
        shares = jnp.concatenate([weights[doubtful], weight])
        return [ConstrainedBlock(Lagrangian(small, own.units._replace(shares=shares)))]

    def widened(self, verdict: Verdict, small: Arrays, prices: PerGood) -> Local:
        (choice, doubtful), own, count = verdict, self.block.own, len(self.worth)
        weights, costs, (bought, _, spare) = own.units.shares, self._costs(prices), small
        (low, high), (cheap, dear) = self._ends(choice, self.worth), self._ends(choice, costs)
        part = jnp.clip(divide(weights, dear - cheap) - divide(low - self.disagreement, high - low), 0, 1)
        poorer, richer = (jax.nn.one_hot(end, count, dtype=part.dtype) for end in divmod(choice, count))
        times = (poorer * (1 - part)[:, None] + richer * part[:, None]) * self.time[:, None]
        z = (times[:, 1:] * self.amounts[None]).at[doubtful].set(bought[: doubtful.size])
        limit = own.program.bound / own.row_sizes
        room = (limit * times[:, :1] / self.time[:, None]).at[doubtful].set(spare[: doubtful.size])
        gain = own.gain(z)
        bid = divide(weights, gain)
        rent = jnp.where(self.open, bid[None] * self.worth - costs, 0).max(axis=0)[:, None] / limit
        multipliers = jnp.where(own.present, jnp.hstack([bid[:, None], jnp.where(room > 0, 0, rent)]), 0)
        gain, room = jnp.where(own.present[:, 0], gain, 0), jnp.where(own.present[:, 1:], room, 0)
        slacks = self.block.equations(Local((z, gain, room), (), multipliers), prices, weights).slacks
        each = zip(self.block.pairs(weights, weights), slacks, strict=True)
        return Local((z, gain, room), tuple(jnp.where(pair.present, slack, 1) for pair, slack in each), multipliers)
