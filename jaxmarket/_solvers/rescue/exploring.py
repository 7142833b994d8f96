"""Steps for a market that is not convex, whose way of stepping depends on which start this is.

In an economy, or where traders have caps or income effects, damped Newton steps can get stuck. Later starts are from
random prices, which is cheap. In an economy the last two follow the path by its length, which is surer. With feasible
sets, bends are the rule, and most starts take pseudo-transient steps; with bounds, some of the later ones do.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._model.kkt import CentralPath
from ..._numerics.arrays import epsilon, select
from ..._numerics.types import Count, Flag, PerGood, Scalar
from ..path.damped import damped_move, directions, distance_to_end, eased_residual
from ..path.following import Goal, Iterate, PathStep
from ..path.moves import Move
from .continuation import MOST_INERTIA, Heading, arc_length_move, pseudo_transient_move
from .restarts import EVEN_PRICES

QUICK_STARTS = 20
CLOSE_STARTS = 2
_FIRST_STRIDE = 0.15  # Each further close run takes a third of the last one's.
_FIRST_INERTIA = 1e-3
_PATIENCE = 1000  # Pseudo-transient steps from one start. A matching market takes about ten for each trader.
_RELEASE = 1e-3  # The barrier below which held prices are let go.


class _Exploration(NamedTuple):
    """The memory that `Exploring` keeps from one step to the next.

    Attributes:
        holding: Keep the prices still until the traders have settled at them. There may be several equilibria, and the
            central path would forget which one the start is near.
        heading: For following the path by its length, if that is ever done.
        inertia: For pseudo-transient steps, if the traders can lag; 0 on the starts that take damped ones.
        taken: The steps since the start.
    """

    holding: Flag
    heading: Heading | None
    inertia: Scalar | None
    taken: Count


class Exploring(PathStep):
    """A step for a market that is not convex, whose kind depends on the number of the start.

    `start` is the number of a `Restart`. With `by_length`, the last starts follow the path by its length.
    """

    start: Count
    by_length: bool = eqx.field(static=True)

    @property
    def _close_runs(self) -> Count:
        """Return this start's rank, from 1, among those that follow the path closely. Earlier starts get 0 or less."""
        return self.start - EVEN_PRICES - QUICK_STARTS

    def set_out(self, prices: PerGood) -> Iterate:
        first, quick = super().set_out(prices), self._close_runs <= 0
        heading = jax.tree.map(jnp.zeros_like, Heading(first.point, first.barrier)) if self.by_length else None
        lags = self.conditions.block.lags_on(self.start)
        inertia = None if lags is None else jnp.where(lags & quick, _FIRST_INERTIA * first.barrier, 0)
        return first._replace(memory=_Exploration(quick & (self.start != EVEN_PRICES), heading, inertia, jnp.int32(0)))

    def propose(self, iterate: Iterate) -> tuple[Iterate, Move]:
        holding, heading, inertia, taken = iterate.memory
        closely, lagging = self.by_length and self._close_runs > 0, inertia is not None and inertia > 0
        conditions = self.conditions.held(holding)
        gentle = conditions.eased(iterate.barrier)
        solve = gentle.lagging(inertia).linearize(iterate.point, CentralPath(iterate.barrier))
        searching = ~jnp.asarray(closely | lagging)
        beside = None if heading is None else jnp.asarray(closely)
        found = directions(gentle, eased_residual(conditions), solve, iterate, searching, beside)

        move, vague, last_resort = damped_move(gentle, iterate, found), holding, True
        if heading is not None:
            stride = _FIRST_STRIDE * 3.0 ** (1 - self._close_runs).astype(iterate.barrier.dtype)
            move, heading = jax.lax.cond(
                closely, lambda: arc_length_move(iterate, found, heading, stride), lambda: (move, heading)
            )
        if inertia is not None:
            gradual, raised = pseudo_transient_move(iterate, found.here, inertia)
            gradual = gradual._replace(length=jnp.where(taken < _PATIENCE, gradual.length, 0))  # It may cycle.
            last_resort = (inertia == 0) | (inertia == MOST_INERTIA)
            move, inertia = select(lagging, (gradual, raised), (move, inertia))
            vague |= inertia > 1e-9  # A lagging step understates the distance.
        # At a bend, rounding errors can let ever shorter steps pass for progress.
        crawling = last_resort & (move.length < 3 * epsilon(move.length) ** 0.5)
        move = move._replace(length=jnp.where(crawling, 0, move.length))

        errors = jnp.where(vague, jnp.inf, distance_to_end(gentle, solve, iterate, found, move))
        memory = _Exploration(holding & (move.barrier > _RELEASE), heading, inertia, taken + 1)
        return iterate._replace(errors=errors, memory=memory), move

    def assess(self, before: Iterate, move: Move, after: Iterate, goal: Goal) -> tuple[Scalar, Flag]:
        error, arrived = super().assess(before, move, after, goal)
        return error, arrived & ~after.memory.holding
