"""`estimate`: least squares through the equilibrium."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._api.solve import ConvergenceError, ConvergenceWarning, raise_for_status
from ..._numerics.arrays import concrete, example_of
from ..._numerics.derivatives import refusing_derivatives
from ..._numerics.jaxpr.fingerprints import Call, shapes_of, traced_afresh
from ..._numerics.types import Data, Scalar
from ..._solvers.base import AbstractSolver
from ..._solvers.smoothed import Smoothed
from ..design import falling_adam, first_update
from ..intervals import as_key
from ..pairing import in_order_of
from ..unknowns import Unknowns, Vector, with_float_leaves
from .least_squares import levenberg_marquardt
from .minibatches import MinibatchDescent, reachable_gain, slope_at
from .observations import cases_of
from .problem import Evidence, Problem
from .result import Ending, Errors, Estimate

if TYPE_CHECKING:
    import optax

_FEW = 200  # Parameters. A Jacobian takes a derivative for each, and a gradient only one.
_STEPS, _OPTIMISER_STEPS = 200, 1000
_SMOOTHINGS, _SMOOTHED_STEPS = (0.1, 0.01, 0.001), 20
# An optimiser has settled when a Gauss-Newton step could gain only this part of the loss; or, where the data have no
# errors, this part of the observations' own variation.
_SETTLED, _FITTED = 0.01, 1e-3


def estimate(
    build: Callable[[Any, Any], Any],
    params: Any,
    data: Any,
    *,
    prices: Data = None,
    allocation: Data = None,
    weights: Any = None,
    residual: Callable[[Any, Any], Any] | None = None,
    lower: Any = None,
    upper: Any = None,
    fixed: Any = None,
    solver: AbstractSolver | None = None,
    steps: int | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    batch_size: int = 32,
    key: PRNGKeyArray | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Fit parameters that several markets share to their observed prices or purchases, by least squares.

    Errors are measured in log prices and in budget shares. Up to 200 parameters are found by Levenberg and Marquardt's
    method, and get standard errors that allow for any correlation within a market. More are found by an optimiser, on
    minibatches. A step to a market that is ill-formed or cannot be solved is never applied. The call works under `jit`
    and `vmap`, but cannot be differentiated.

    Args:
        build: `build(params, row)` makes the market for one row of `data`.
        params: The starting values: any pytree, such as a dict of numbers or an Equinox network.
        data: A pytree whose arrays have a row for each market, or a DataFrame, or a list of markets.
        prices: The observed prices, of shape (markets, goods). NaN is missing, and so is 0. A DataFrame is matched to
            each market's own names.
        allocation: The observed bundles, of shape (markets, traders, goods). NaN is missing.
        weights: The weights of the squared errors: one for each market or each observation; or a dict of those, with
            the keys "prices" and "allocation".
        residual: A function `residual(eq, row)` that gives a market's errors, in place of `prices` and `allocation`.
            NaN is missing.
        lower: The parameters' lower bounds: one number, or a pytree like `params`. A dict may leave keys out.
        upper: Their upper bounds, in the same form.
        fixed: True for the parameters that stay at their starting values, in the same form.
        solver: The solver for each market, as in `solve`. By default, traders whose demand jumps are fitted with
            `Smoothed` first. With few parameters the fit then ends on the exact markets.
        steps: The most steps to take. By default it is 200, or 1,000 for an optimiser.
        optimizer: An optimiser from optax. By default it is Adam, at a rate that falls from 0.01 to 0. With few
            parameters it is used only if given, and Levenberg and Marquardt's method finishes its work.
        batch_size: The number of markets in a minibatch.
        key: A JAX random key for the order of the minibatches.
        progress: Whether an optimiser shows a progress bar. By default a terminal shows one.

    Returns:
        An `Estimate`, with the parameters, their standard errors and the fitted equilibria.

    Raises:
        ValueError: The parameters, bounds or observations are ill-formed or do not fit the markets, or a market is
            ill-formed.
        ConvergenceError: A market could not be solved. The message gives its number.

    Warns:
        ConvergenceWarning: The fit has not converged. There is no warning under `jit` or `vmap`.

    Examples:
        >>> def build(params, supply):
        ...     return jm.FisherMarket(jm.CES([[1, 1]], params["rho"]), supply=supply)
        >>> supplies, prices = jnp.array([[1, 1], [1, 4]]), [[1 / 2, 1 / 2], [1 / 3, 1 / 6]]
        >>> round(float(jm.estimate(build, {"rho": -1}, supplies, prices=prices).params["rho"]), 2)
        0.5
    """
    unknowns = Unknowns(with_float_leaves(params, "params", example_of((data, prices, allocation))))
    if not unknowns.size:
        raise ValueError("params holds no numbers. Give a starting value for each parameter.")
    if batch_size < 1 or (steps is not None and steps < 0):
        raise ValueError(f"batch_size is {batch_size} and steps is {steps}. Give at least 1 and at least 0.")
    lower, upper = in_order_of(params, lower, "lower"), in_order_of(params, upper, "upper")
    low, high = unknowns.spread(lower, -np.inf, "lower"), unknowns.spread(upper, np.inf, "upper")
    unknowns.check(low, high, "Parameter")
    held = (unknowns.spread(in_order_of(params, fixed, "fixed"), 0, "fixed") != 0) | (low == high)
    observed = {"prices": prices, "allocation": allocation}
    cases, count = cases_of(build, unknowns.tree, data, observed, weights, own=residual is not None)
    start = jnp.where(low == high, low, unknowns.vector)
    low, high = jnp.where(held, start, low), jnp.where(held, start, high)
    problem = Problem(build, residual, Unknowns(unknowns(start)), low, high, held.astype(start.dtype), cases, count)

    def one_market(problem: Problem, case: Evidence, solver: AbstractSolver | None) -> Any:
        fitted = problem.fitted(problem.start, case, solver, None)
        return fitted, optimizer and first_update(optimizer, problem.unknowns.tree)

    with traced_afresh(Call(one_market, problem, shapes_of(cases, 1), solver)) as captured:
        if optimizer is None and unknowns.size <= _FEW:
            result = _fitted(problem, problem.start, solver, _STEPS if steps is None else steps)
        else:
            steps, rough = (
                _OPTIMISER_STEPS if steps is None else steps,
                solver or (Smoothed() if problem.has_kinks else None),
            )
            key = as_key(0 if key is None else key)
            descent = MinibatchDescent(problem, optimizer or falling_adam(0.01, steps), rough)
            x = descent.run(max(steps, 1), batch_size, key, progress, captured)
            result = _fitted(problem, x, solver, _STEPS) if unknowns.size <= _FEW else _judged(problem, x, rough, steps)
    _report(result)
    return result


@eqx.filter_jit
def _fitted(problem: Problem, start: Vector, solver: AbstractSolver | None, limit: int) -> Estimate:
    def smoothly(x: Vector, smoothing: Scalar) -> tuple[Vector, None]:
        return levenberg_marquardt(problem, x, Smoothed(smoothing), min(limit, _SMOOTHED_STEPS)).fit.x, None

    def search() -> Estimate:
        x, free = start, problem.fixed == 0
        if solver is None and problem.has_kinks:
            x = jax.lax.scan(smoothly, x, jnp.array(_SMOOTHINGS, x.dtype))[0]
        end = levenberg_marquardt(problem, x, solver, limit)
        fit, errors = end.fit, Errors.of(end.fit, free, end.floor)
        blind = errors.unidentified(jnp.eye(x.size, dtype=x.dtype))
        stderr = jnp.where(free, jnp.where(blind, jnp.inf, jnp.sqrt(jnp.diag(errors.covariance))), 0)
        flat = free.any() & ((errors.blind**2).sum() > free.sum(dtype=x.dtype) - 0.5)  # Every direction is blind.
        causes = [~fit.usable, flat, end.converged, end.steps > limit]
        endings = [Ending.UNSOLVED, Ending.FLAT, Ending.CONVERGED, Ending.OUT_OF_STEPS]
        ending = jnp.select(causes, [each.value for each in endings], Ending.STALLED.value).astype(jnp.int32)
        return Estimate(
            problem.unknowns(fit.x),
            problem.unknowns.shaped(jnp.where(fit.usable, stderr, jnp.nan)),
            ending == Ending.CONVERGED.value,
            fit.loss,
            end.steps - 1,
            fit.equilibrium,
            ending,
            errors,
            (problem.lower, problem.upper),
            fit.compared,
        )

    return refusing_derivatives(search, "`estimate` cannot be differentiated. Use `stop_gradient` on its arguments.")


def _judged(problem: Problem, x: Vector, solver: AbstractSolver | None, steps: int) -> Estimate:
    """Judge an optimiser's result by what could still be gained over all the markets."""
    last = slope_at(problem, x, problem.cases, solver)
    yardstick = last.terms
    if problem.residual is None:
        weights, each = problem.cases.weights, last.compared.items()
        variation = sum(jnp.nansum(weights.get(kind, 1) * (seen - jnp.nanmean(seen)) ** 2) for kind, (_, seen) in each)
        yardstick = jnp.minimum(yardstick, variation)
    enough = jnp.maximum(_SETTLED * last.loss, _FITTED * yardstick)
    flat = (last.gradient == 0).all() & (x == problem.start).all()
    causes = [~last.usable, flat, reachable_gain(problem, x, last, solver) <= enough]
    endings = [Ending.UNSOLVED, Ending.FLAT, Ending.CONVERGED]
    ending = jnp.select(causes, [each.value for each in endings], Ending.OUT_OF_STEPS.value).astype(jnp.int32)
    return Estimate(
        problem.unknowns(x),
        problem.unknowns.shaped(jnp.full_like(x, jnp.nan)),
        ending == Ending.CONVERGED.value,
        last.loss,
        jnp.int32(steps),
        last.equilibrium,
        ending,
        None,
        (problem.lower, problem.upper),
        last.compared,
    )


def _report(result: Estimate) -> None:
    """Outside `jit` and `vmap`, raise for a market that cannot be solved, and warn of any other failure."""
    if not concrete(~result.converged):
        return
    if (unsolved := np.flatnonzero(~np.asarray(result.equilibrium.converged))).size:
        try:
            raise_for_status(result.equilibrium[int(unsolved[0])], throw=True)
        except (ValueError, ConvergenceError) as error:
            error.args = (f"In market {unsolved[0]}: {error.args[0]}",)
            raise
    warnings.warn(f"The fit has not converged. {result.reason}", ConvergenceWarning, stacklevel=3)
