"""Separable piecewise-linear utilities, as in Vazirani and Yannakakis (2011). Their demand has a closed form."""

from typing import Any

import jax
import jax.numpy as jnp

from ..._model.abilities import Cornered, FirstCoins, Pieces, Piecewise
from ..._model.block import Block, Units
from ..._model.faults import demand_faults
from ..._model.inputs import Fault, Labels, improper
from ..._model.padding import Axes, laid_out
from ..._model.preferences import Losses
from ..._model.storage import Outcome
from ..._numerics.arrays import divide, tangent_of, tree_stop_gradient
from ..._numerics.derivatives import without_derivative
from ..._numerics.types import Allocation, Data, GoodMask, PerGood, PerTrader, Scalar, TraderMask
from ..family import Family
from .block import PerSegment, SegmentBlock
from .tables import axes_of, spread, three_axes


def _sums_before(x: PerSegment) -> PerSegment:
    """Add up the entries before each along the last axis. Subtracting from a running sum would spoil infinities."""
    return jnp.cumsum(jnp.concatenate([jnp.zeros_like(x[..., :1]), x[..., :-1]], axis=-1), axis=-1)


class SeparablePiecewiseLinear(Family, Piecewise, Cornered, FirstCoins):
    """A sum over goods that are valued in segments. `PiecewiseLinear.separable` builds it."""

    slopes: PerSegment
    lengths: PerSegment

    def __init__(self, slopes: Data, lengths: Data):
        axes = axes_of(slopes, "good", "segment")
        self._labels, self.slopes = Labels(axes[0].names, axes[1].names), three_axes(slopes, axes)
        self.lengths = spread(lengths, "lengths", axes, self.slopes)

    @property
    def shape(self) -> tuple[int, int]:
        return self.slopes.shape[-3], self.slopes.shape[-2]

    @property
    def convex_indirect(self) -> bool:
        return False

    @property
    def _useful(self) -> PerSegment:
        """Mark the segments that a trader could gain from. One that follows an endless segment is never reached."""
        return (self.slopes > 0) & (self.lengths > 0) & (_sums_before(self.lengths) < jnp.inf)

    def _layout(self) -> Any:
        return laid_out(self, slopes=Axes("tg"), lengths=Axes("tg"))

    def _value(self, allocation: Allocation) -> PerTrader:
        # At a kink this has the slope of the next segment, which is the right derivative for an empty bundle.
        into = allocation[..., None] - _sums_before(self.lengths)
        filled = jnp.where(into < 0, 0, jnp.where(into >= self.lengths, self.lengths, into))
        return (self.slopes * filled).sum(axis=(1, 2))

    def _greedy(self, prices: PerGood, incomes: PerTrader) -> Allocation:
        """Buy whole segments in the order of their value for money, until the money or the useful segments run out."""
        (traders, goods), segments = self.shape, self.slopes.shape[-1]
        dearness = jnp.where(self._useful, divide(prices[None, :, None], self.slopes), jnp.inf)
        order = jnp.argsort(tree_stop_gradient(dearness).reshape(traders, -1), axis=1, stable=True)
        lengths = jnp.take_along_axis(jnp.where(self._useful, self.lengths, 0).reshape(traders, -1), order, axis=1)
        price, endless = prices[order // segments], lengths == jnp.inf
        costs = jnp.where(endless & (price > 0), jnp.inf, price * jnp.where(endless, 0, lengths))
        left = incomes[:, None] - _sums_before(costs)
        whole = left >= costs
        amounts = jnp.where(whole, lengths, divide(jnp.where(left >= 0, left, 0), price))
        return jax.vmap(lambda x, good: jax.ops.segment_sum(x, good, goods))(amounts, order // segments)

    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Allocation:
        """A trader without money takes nothing, not even of goods that are free."""
        return jnp.where((incomes[:, None] > 0) | (prices[None] > 0), self._greedy(prices, incomes), 0)

    def _losses(self, plan: Allocation, outcome: Outcome, prices: PerGood, incomes: PerTrader) -> Losses:
        """The greedy bundle is the best, and also the cheapest of the best, since it holds nothing useless."""
        best = self._greedy(prices, incomes)
        endless, best = (best == jnp.inf).any(axis=1), jnp.where(best == jnp.inf, 0, best)
        regret = jnp.where(endless, 1, 1 - divide(outcome.utilities, self._value(best), 1.0))
        # A satiated trader may spend next to nothing, so the smallest income bounds the stake from below.
        stake = jnp.clip(2 * outcome.spending, jnp.where(incomes > 0, incomes, jnp.inf).min(), incomes)
        return Losses(regret, divide(outcome.spending - (best * prices[None]).sum(axis=1), stake))

    def _regret_without_income(self, regret: PerTrader, prices: PerGood) -> PerTrader:
        endless = (self._useful & (self.lengths == jnp.inf)).any(axis=2)
        return jnp.where((endless & (prices[None] == 0)).any(axis=1), 1, regret)

    def _pieces(self) -> Pieces:
        """Each good has one level, its utility, which lies under the line of every segment and under their total."""
        (traders, goods), starts = self.shape, _sums_before(jnp.pad(self.lengths, ((0, 0), (0, 0), (0, 1))))
        slopes, reached = jnp.pad(self.slopes, ((0, 0), (0, 0), (0, 1))), starts < jnp.inf
        # Each line's intercept exceeds the last by the fall in slope times the amount at which that happens.
        falls = -jnp.diff(slopes, axis=2, prepend=slopes[..., :1])
        room = jnp.where(reached, jnp.cumsum(falls * jnp.where(reached, starts, 0), axis=2), jnp.inf)
        own = jnp.eye(goods, dtype=slopes.dtype).repeat(slopes.shape[2], axis=0)[None].repeat(traders, axis=0)
        worth = self._useful.any(axis=2).astype(slopes.dtype)
        gives, most = own * slopes.reshape(traders, -1, 1), jnp.where(self._useful, self.slopes * self.lengths, 0)
        return Pieces(worth, own * worth[:, None], gives, room.reshape(traders, -1), None, most.sum(axis=(1, 2)))

    def _unknown_change(self) -> Scalar:
        """A segment of length 0 has no variable, so what would be bought of it as it opens is not known."""
        closed = (self.slopes > 0) & (self.lengths == 0) & (_sums_before(self.lengths) < jnp.inf)
        return tangent_of(without_derivative(jnp.where(closed, self.lengths, 0), closed)).sum()

    def _block(self, units: Units) -> Block:
        return SegmentBlock.of(jnp.where(self._useful, self.slopes, 0), self.lengths, units)

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        traders, goods = jnp.arange(self.shape[0])[:, None, None], jnp.arange(self.shape[1])[:, None]
        slope = "Trader {trader} has slope {value} for good {good}. Slopes must be finite and at least 0."
        length = "Trader {trader} has a segment of length {value} for good {good}. Lengths must be at least 0."
        rising = "The slopes of trader {trader} rise to {value} for good {good}. List the segments by falling slope."
        return [
            Fault(improper(self.slopes), slope, traders, goods, self.slopes),
            Fault(~(self.lengths >= 0), length, traders, goods, self.lengths),
            Fault(self.slopes[..., 1:] > self.slopes[..., :-1], rising, traders, goods, self.slopes[..., 1:]),
            *demand_faults(self._useful.any(axis=2), stocked, funded),
        ]
