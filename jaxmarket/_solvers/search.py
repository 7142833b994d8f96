"""How the interior point looks for an exchange economy's equilibrium, where plain Newton steps can get stuck.

It sets out again from random prices, which is cheap, and in the end follows the central path closely, which is slower
and surer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._conditions import Central, Conditions, Point
from .._numerics.arrays import epsilon, select
from .._types import Count, Flag, PerGood, Scalar
from .continuation import Heading, along_path
from .newton import random_prices
from .steps import Move, damped, eased

_RANDOM_STARTS = 20
_CLOSE_RUNS = 2
_FIRST_STRIDE = 0.15  # Each further close run takes a third of the last one's.
_RELEASE = 1e-3


class Search(NamedTuple):
    """The search's state.

    Attributes:
        holding: Keep the prices still until the traders have settled at them. There may be several equilibria, and the
            central path would forget which one the start is near.
    """

    holding: Flag
    restarts: Count
    heading: Heading

    @staticmethod
    def begin(blank: Point, warm: Flag) -> "Search":
        heading = jax.tree.map(jnp.zeros_like, Heading(blank, blank.prices[0]))
        return Search(warm, jnp.int32(0), heading)

    @property
    def can_restart(self) -> Flag:
        return self.restarts < _RANDOM_STARTS + _CLOSE_RUNS

    def move(self, conditions: Conditions, point: Point, barrier: Scalar) -> tuple[Move, "Search"]:
        conditions, central = conditions.held(self.holding), Central(barrier)
        solve = eased(conditions, barrier).linearize(point, central)

        def closely() -> tuple[Move, Heading]:
            stride = _FIRST_STRIDE * 3.0 ** (_RANDOM_STARTS + 1 - self.restarts).astype(barrier.dtype)
            return along_path(
                lambda b: eased(conditions, b).residual(point, Central(b)), solve, point, barrier, self.heading, stride
            )

        move, heading = jax.lax.cond(
            self.restarts > _RANDOM_STARTS,
            closely,
            lambda: (damped(eased(conditions, barrier), point, central, solve), self.heading),
        )
        # At a bend, rounding errors can let ever shorter steps pass for progress.
        move = move._replace(length=jnp.where(move.length < 3 * epsilon(barrier) ** 0.5, 0, move.length))
        return move, Search(self.holding & (move.barrier > _RELEASE), self.restarts, heading)

    def onward(self, conditions: Conditions, prices: PerGood, anew: Flag, restart: Flag) -> tuple["Search", PerGood]:
        """The search after a refused answer with these prices, and the prices from which it would set out `anew`."""
        holding = jnp.where(restart, self.restarts < _RANDOM_STARTS, self.holding)
        heading = select(anew, jax.tree.map(jnp.zeros_like, self.heading), self.heading)
        guess = jnp.where(restart, random_prices(conditions, self.restarts), prices)
        return Search(holding, self.restarts + restart.astype(jnp.int32), heading), guess
