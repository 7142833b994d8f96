"""A short cut for a large market whose utility is CES in disguise."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ..._families.ces.utility import CES
from ..._markets import Market
from ..._model.market import only_group
from ..._model.shortcuts import Matchable
from ..._numerics.arrays import epsilon
from ..base import Candidate
from ..clock import Clock
from ..newton import Newton


class MatchedCES(Newton):
    """A method that runs `Newton` on the CES utilities with the same slopes and curvature as the traders' own.

    That costs a tenth as much as an interior point. The answer must meet the traders' own conditions and certificate.
    If their utilities are not CES, the method stalls at once.
    """

    @property
    def _pauses(self) -> bool:
        return False

    def _propose(self, market: Market, state: Any, clock: Clock) -> tuple[Any, Clock, Candidate]:
        conditions, group = market._conditions(), only_group(market, Matchable)
        assert group is not None
        fit = group._twin(conditions)
        assert fit is not None
        twin, alike = CES.from_elasticity(fit.weights, fit.elasticity), fit.alike
        allowed = clock._replace(limit=jnp.where(alike, clock.limit, clock.steps))
        state, used, found = super()._propose(eqx.tree_at(lambda m: m.utility, market, twin), state, allowed)
        solution, misfit = group._solution_from_twin(conditions, found.prices, found.plan[0])
        fits = alike & (misfit < epsilon(misfit) ** 0.6)
        # The answer is exact for weights that are off by the misfit, and no price moves further than they do.
        assert found.errors is not None
        errors = found.errors + misfit * found.prices
        found = found._replace(solution=solution, errors=errors, eligible=fits, exhausted=True)
        return state, used._replace(limit=clock.limit), found
