"""The default solver, which chooses its methods from the kind and size of the market."""

from typing import Any

import equinox as eqx

from .._markets import Market
from .base import AbstractSolver, Method, step_limit, tolerance
from .interior import InteriorPoint, Screening
from .large.annealing import Annealing
from .large.matched import MatchedCES
from .newton import Newton
from .profile import profile


class Auto(AbstractSolver):
    """The default solver, which uses `Newton` where demand is smooth and `InteriorPoint` otherwise.

    Where a thousand or more buyers each choose among goods or recipes, it takes a short cut: it first settles the
    choices that are clear from rough prices. If a short cut stalls, the interior point solves the whole market.

    Args:
        tol: The largest residual to accept. By default it is 1e-8 in float64 and 1e-3 in float32.
        max_steps: The step limit. The default [depends on the market](solvers.md#step-limits).
        room: For a large flow market, a factor on the size of its pool of paths, as in `InteriorPoint`.
        rescue: False leaves out [what few markets need](compile-time.md#leaving-out-the-rescues), and compiles sooner.
            It also leaves out the interior point that stands behind a short cut.

    Raises:
        ValueError: `tol` or `max_steps` is not one positive number.

    Examples:
        >>> market = jm.FisherMarket(jm.CobbDouglas([[1, 3]]), budgets=4)
        >>> print(jm.solve(market, jm.Auto(tol=1e-4)).prices.round(2))
        [1. 3.]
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
            (kind.written_sum, MatchedCES),
            (kind.annealed, Annealing),
            (kind.crowded or kind.contested, Screening),
        )
        first = next(
            (method(self.tol, self.max_steps, rescue=self.rescue) for suits, method in short_cuts if suits), None
        )
        if first is None:
            return general
        return (first, *general) if self.rescue else (first,)
