"""The default solver."""

from typing import Any

from .._markets import Market
from .base import Chooser, Solver, setting, step_limit
from .interior import InteriorPoint
from .newton import Newton
from .screening import Screening, worth_screening


class Auto(Chooser):
    """The default: `Newton` where demand is smooth, and otherwise `InteriorPoint`.

    Where a thousand or more buyers each choose among goods or recipes, it first settles the choices that are clear from
    rough prices.

    Args:
        tol: The largest residual to accept. By default 1e-8 in float64 and 1e-3 in float32.
        max_steps: The step limit. By default, the chosen solver's.
    """

    tol: Any
    max_steps: Any

    def __init__(self, tol: float | None = None, max_steps: int | None = None):
        self.tol, self.max_steps = setting(tol, "tol"), step_limit(max_steps)

    def _choose(self, market: Market) -> Solver:
        if market.utility._smooth_demand:
            return Newton(self.tol, self.max_steps)
        return (Screening if worth_screening(market) else InteriorPoint)(self.tol, self.max_steps)
