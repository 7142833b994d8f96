"""The least of several linear utilities. Its traders state a linear program, as those with feasible sets do."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.abilities import Pieces, Piecewise
from ..._model.block import Block, Units
from ..._model.inputs import Fault, Labels, improper, trader_fault
from ..._model.padding import Axes, laid_out
from ..._model.traders import Traders
from ..._numerics.linalg.rows import along
from ..._numerics.types import Allocation, Data, GoodMask, PerGood, PerTrader, TraderMask
from ..constrained.preferences import Constrained
from ..family import Family
from ..registry import family
from ..utility import Utility
from .segments import SeparablePiecewiseLinear
from .tables import axes_of, spread, three_axes


@family("piecewise-linear", from_table=False)
class PiecewiseLinear(Family, Piecewise):
    """A concave piecewise-linear utility: the least, over a trader's pieces, of `slopes @ x + intercept`.

    A piece whose slopes are all 0 caps the utility. A trader who reaches the cap gets the cheapest bundle that does.
    For diminishing returns good by good, use `PiecewiseLinear.separable`.

    Args:
        slopes: (traders, pieces, goods), at least 0. It may be a dict with a DataFrame for each trader, whose columns
            are the goods. Every other pandas object is then matched to the first by its names.
        intercepts: (traders, pieces), or (pieces,) for all traders; 0 by default. An infinite one leaves its piece
            out, for a trader who has fewer than the others.

    Raises:
        ValueError: The shapes or the names do not fit each other. A negative slope is reported, with its trader and
            good, when a market is solved.

    Examples:
        >>> needs_both = jm.PiecewiseLinear([[[2, 0], [0, 1]]], intercepts=[[0, 3]])
        >>> [round(x, 2) for x in needs_both.demand(prices=[1, 1], incomes=[6])[0].tolist()]
        [3.0, 3.0]
    """

    slopes: Float[Array, "traders pieces goods"]
    intercepts: Float[Array, "traders pieces"]

    def __init__(self, slopes: Data, intercepts: Data = 0):
        axes = axes_of(slopes, "piece", "good")
        self._labels, self.slopes = Labels(axes[0].names, axes[2].names), three_axes(slopes, axes)
        self.intercepts = spread(intercepts, "intercepts", axes[:2], self.slopes)

    @staticmethod
    def separable(slopes: Data, lengths: Data) -> Utility:
        """Build a utility that is a sum over goods, each of which is valued in segments of falling slope.

        More of a good than its segments hold is worth nothing.

        Args:
            slopes: (traders, goods, segments): the value of a unit within each segment. They are at least 0, and must
                not rise. It may be a dict with a DataFrame for each trader, whose rows are the goods.
            lengths: The amount in each segment, which may be infinite. It has the same shape, or only its last axes.

        Returns:
            A `Utility` with the fields `slopes` and `lengths`.

        Raises:
            ValueError: The shapes or the names do not fit each other. Slopes that rise and negative lengths are
                reported, with their trader and good, when a market is solved.

        Examples:
            >>> tea_then_milk = jm.PiecewiseLinear.separable([[[3, 1], [2, 0]]], lengths=[1, jnp.inf])
            >>> tea_then_milk.demand(prices=[1, 1], incomes=[2.5]).tolist()
            [[1.5, 1.0]]
        """
        return SeparablePiecewiseLinear(slopes, lengths)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of traders and the number of goods."""
        return self.slopes.shape[-3], self.slopes.shape[-1]

    def _traders(self, closed_form: bool = True) -> Traders:
        stated = super()._traders(closed_form)
        return Traders((Constrained((self,)),)) if stated.groups[0] is self else stated

    def _layout(self) -> Any:
        return laid_out(self, slopes=Axes("t-g"), intercepts=Axes("t"))

    def _with_copies(self, counts: PerGood) -> Utility:
        return self

    def _value(self, allocation: Allocation) -> PerTrader:
        return (along(self.slopes, allocation) + self.intercepts).min(axis=1)

    def _above_base(self, allocation: Allocation) -> PerTrader:
        return (along(self.slopes, allocation) + (self.intercepts - self.intercepts.min(axis=1)[:, None])).min(axis=1)

    def _pieces(self) -> Pieces:
        """The one level is the utility above that of an empty bundle, and no piece may lie below it."""
        base, ones = self.intercepts.min(axis=1), jnp.ones_like(self.intercepts)
        room = self.intercepts - base[:, None]
        cap = jnp.where((self.slopes > 0).any(axis=2), jnp.inf, room).min(axis=1)
        return Pieces(ones[:, :1], ones[..., None], self.slopes, room, base, cap)

    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Allocation:
        program = Constrained((self,))
        return program._storage.expand(program._best_plan(prices, incomes))

    def _block(self, units: Units) -> Block:
        raise NotImplementedError  # Solvers ask the program that `_traders` returns.

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        traders, goods = (jnp.arange(size) for size in self.shape)
        slope = "Trader {trader} has slope {value} for good {good}. Slopes must be finite and at least 0."
        intercept = "Trader {trader} has {value} as the least intercept. That one must be finite."
        least = jnp.where(jnp.isnan(self.intercepts).any(axis=1), jnp.nan, self.intercepts.min(axis=1))
        return [
            Fault(improper(self.slopes), slope, traders[:, None, None], goods, self.slopes),
            trader_fault(~jnp.isfinite(least), intercept, least),
        ]
