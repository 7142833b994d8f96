"""Comparative statics: all derivatives of the prices from one call."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from .._api.equilibrium import Equilibrium
from .._api.solve import raise_for_status, solve
from .._markets import Market
from .._numerics.arrays import divide
from .._numerics.jaxpr.fingerprints import Call, traced_afresh
from .._numerics.types import PerGood
from .._solvers.auto import Auto
from .._solvers.base import AbstractSolver
from .kinks import Kinks, kinks


class Sensitivities(eqx.Module):
    """The derivatives and elasticities of prices in a market's parameters, which `sensitivities` returns.

    Both pytrees have the structure of the parameters. Each array has an extra leading axis for the good whose price
    responds, so `jacobian.budgets` has shape (goods, traders).

    Attributes:
        equilibrium: The equilibrium at which they are taken.
        jacobian: The derivative of each price in each parameter.
        elasticity: The derivative of each log price in each log parameter. It is 0 for a free good.

    Examples:
        >>> result = jm.sensitivities(jm.FisherMarket(jm.CobbDouglas([[1, 3]])))
        >>> result.elasticity.budgets.round(2).tolist()
        [[1.0], [1.0]]
    """

    equilibrium: Equilibrium
    jacobian: Any
    elasticity: Any

    @property
    def kinks(self) -> Kinks:
        """These `Kinks` say whether the derivatives hold on one side only, or belong to one equilibrium of several."""
        return kinks(self.equilibrium)


def _whole(market: Market) -> Market:
    return market


@eqx.filter_jit
def _sensitivities(market: Market, solver: AbstractSolver | None, wrt: Callable[[Market], Any]) -> Sensitivities:
    parameters, fixed = eqx.partition(wrt(market), eqx.is_inexact_array)

    def prices(parameters: Any) -> tuple[PerGood, Equilibrium]:
        equilibrium = solve(eqx.tree_at(wrt, market, eqx.combine(parameters, fixed)), solver)
        return equilibrium.prices, equilibrium

    jacobian, equilibrium = jax.jacrev(prices, has_aux=True)(parameters)
    elasticity = jax.tree.map(
        lambda d, x: divide(d * x, equilibrium.prices[(..., *[None] * x.ndim)]), jacobian, parameters
    )
    return Sensitivities(equilibrium, jacobian, elasticity)


def sensitivities(
    market: Market, solver: AbstractSolver | None = None, *, wrt: Callable[[Any], Any] = _whole
) -> Sensitivities:
    """Compute the derivatives and elasticities of a market's prices in its parameters.

    It takes one solve and one factorisation, however many parameters there are.

    Args:
        market: The market to solve.
        solver: The solver, as in `solve`. By default it is `Auto()`.
        wrt: A function that picks the parameters, as in `lambda m: (m.budgets, m.supply)`. By default all are taken.

    Returns:
        A `Sensitivities`, whose pytrees have the structure of `wrt(market)`.

    Raises:
        ValueError: The market is ill-formed. The message names the trader or good.
        ConvergenceError: The solve failed.

    Examples:
        >>> result = jm.sensitivities(jm.FisherMarket(jm.CobbDouglas([[1, 3]])))
        >>> result.jacobian.budgets.round(2).tolist()
        [[0.25], [0.75]]
        >>> (result.elasticity.supply.round(2) + 0).tolist()
        [[-1.0, 0.0], [0.0, -1.0]]
    """
    with traced_afresh(market, Call(wrt, market), (solver or Auto())._user_call(market)):
        result = _sensitivities(market, solver, wrt)
    raise_for_status(result.equilibrium, throw=True)
    return result
