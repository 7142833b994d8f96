"""The default solver."""

from typing import Any

import equinox as eqx

from .._markets import Market
from .base import Chooser, Method, step_limit, tolerance
from .interior import InteriorPoint, Screening
from .large.annealing import Annealing
from .large.matched import Matched
from .newton import Newton
from .profile import profile


class Auto(Chooser):
    """The default: `Newton` where demand is smooth, and otherwise `InteriorPoint`.

    Where a thousand or more buyers each choose among goods or recipes, it first settles the choices that are clear from
    rough prices.

    Args:
        tol: The largest residual to accept. By default 1e-8 in float64 and 1e-3 in float32.
        max_steps: The step limit. By default, the chosen solver's.
        room: As in `InteriorPoint`.
        rescue: As in `InteriorPoint`. False also leaves out the interior point that stands behind a short cut.
    """

    tol: Any = eqx.field(default=None, converter=tolerance)
    max_steps: Any = eqx.field(default=None, converter=step_limit)
    room: float = eqx.field(default=1, static=True, kw_only=True)
    rescue: bool = eqx.field(default=True, static=True, kw_only=True)

    def _choose(self, market: Market) -> tuple[Method, ...]:
        kind = profile(market)
        if kind.unbounded_demand:
            return (Newton(self.tol, self.max_steps),)
        general = InteriorPoint(self.tol, self.max_steps, room=self.room, rescue=self.rescue)._choose(market)
        short_cuts = (
            (kind.own_demand, Newton),  # A user's formula may leave a good free, which log prices cannot reach.
            (kind.written_sum, Matched),
            (kind.annealed, Annealing),
            (kind.crowded or kind.contested, Screening),
        )
        first = next(
            (method(self.tol, self.max_steps, rescue=self.rescue) for suits, method in short_cuts if suits), None
        )
        if first is None:
            return general
        return (first, *general) if self.rescue else (first,)
