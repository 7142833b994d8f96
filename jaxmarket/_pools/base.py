"""The pool protocol.

A solver works on the conditions of a market in which traders have only the pool's options. At that market's prices an
oracle looks for better ones, and the pool swaps them in. The certificate always judges the whole market.
"""

from typing import NamedTuple

import equinox as eqx

from .._conditions import Anchor, Conditions, Point, Vertex
from .._markets import Market
from .._types import Flag, PerGood, Plan, Scalar


class Refill(NamedTuple):
    """What the oracle found.

    Attributes:
        pool: With the better options in it.
        saving: The largest part of a trader's cost that they save; 0 if there were none.
        hopeless: Whether the pool is too small to be refilled again.
    """

    pool: "Pool"
    saving: Scalar | float = 0.0
    hopeless: Flag | bool = False


class Pool(eqx.Module):
    """The protocol; and itself the pool that holds every option."""

    def first_goal(self, clear: float) -> float:
        """How ambiguous a point may be when the oracle is first asked. At `clear`, the finish usually succeeds."""
        return clear

    def conditions(self, market: Market) -> Conditions:
        """Those of the market that is restricted to the pool."""
        return Conditions.of(market)

    def restated(self, market: Market) -> Conditions:
        """The same, from the market's own numbers and no rounded ones that the pool keeps."""
        return self.conditions(market)

    def refill(self, market: Market, conditions: Conditions, point: Point) -> Refill:
        return Refill(self)

    def answer(self, conditions: Conditions, point: Point, vertex: Vertex) -> tuple[PerGood, Plan, Anchor]:
        """A solution of the restricted market, as one of the whole."""
        return *conditions.answer(point), Anchor(point, vertex)
