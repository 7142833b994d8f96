"""Instruments: parameters that adjust until conditions on the equilibrium hold.

With bounds this is a mixed complementarity problem, as MPSGE's auxiliary variables make (Rutherford, 1999). It is
solved by a semismooth Newton method on its natural residual, with the equilibrium's implicit derivative as Jacobian.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._api.solve import ConvergenceError, raise_for_status, solve
from .._model.inputs import as_floats
from .._numerics.arrays import concrete, tangent_of, tree_stop_gradient, unit, worst
from .._numerics.derivatives import Closed, SquareSystem, implicit_root, only_if, without_derivatives
from .._numerics.jaxpr.fingerprints import Call, traced_afresh
from .._numerics.linalg import factors
from .._numerics.linalg.factors import Square
from .._numerics.types import Count, Flag, Scalar
from .._solvers.base import AbstractSolver, Status
from .pairing import Path, in_order_of, paired, reordered
from .root_search import Setting, find_root
from .terms import term_sizes
from .unknowns import Unknowns, Vector, with_float_leaves


class Adjustment(eqx.Module):
    """The instruments that `solve_for` found, with the equilibrium that they bring about.

    Attributes:
        instruments: The instruments' values, with the structure and shapes of `init`.
        equilibrium: The equilibrium of `build(instruments)`.
        converged: Whether that equilibrium is certified and the conditions hold there. Either they are 0 but for
            rounding, or `residual` is within the default tolerance and they change sign close by.
        conditions: The value of `condition` at that equilibrium, flattened to shape (instruments,).
        residual: The largest unmet condition, relative to the size of its own terms.
        steps: The number of markets that were solved.

    Examples:
        >>> def build(supply):
        ...     return jm.FisherMarket(jm.CobbDouglas([[1]]), budgets=6, supply=supply)
        >>> found = jm.solve_for(build, lambda eq, supply: 2 - eq.prices, 1.0, lower=0.1)
        >>> bool(found.converged), found.equilibrium.prices.round(2).tolist()
        (True, [2.0])
    """

    instruments: Any
    equilibrium: Any
    converged: Flag
    conditions: Vector
    residual: Scalar
    steps: Count


class _Conditions(SquareSystem[Vector]):
    """At a solution: each resting instrument equals its bound, and each other's condition is 0."""

    conditions: Closed
    bounds: Vector
    resting: Bool[Array, " unknowns"]
    jacobian: Square

    def residual(self, x: Vector) -> Vector:
        return jnp.where(self.resting, x - self.bounds, self.conditions(x))

    def solved(self, root: Vector, right: Vector) -> Vector:
        # The search has found the Jacobian already. Only a higher derivative needs it as a function.
        known = jnp.where(self.resting[:, None], jnp.eye(root.size, dtype=root.dtype), self.jacobian)
        rows = unit(jnp.abs(known).max(axis=1))
        return factors.solve((known + tangent_of(jax.jacfwd(self.residual)(root))) / rows[:, None], right / rows)


@eqx.filter_jit
def _solve_for(
    build: Callable[[Any], Any],
    condition: Callable[[Any, Any], Any],
    unknowns: Unknowns,
    lower: Vector,
    upper: Vector,
    solver: AbstractSolver | None,
    max_steps: int,
    doubts: frozenset[Path] | None,
) -> Adjustment:
    def values_of(eq: Any, x: Vector) -> Vector:
        given = condition(eq, unknowns(x))
        if (count := sum(map(np.size, jax.tree.leaves(given)))) != x.size:
            raise ValueError(f"There are {x.size} instruments and {count} conditions. Give one for each.")
        return jnp.concatenate(paired(given, unknowns.shaped(x), doubts)).astype(x.dtype)

    def evaluate(x: Vector, last: Any) -> Setting:
        def conditions(x: Vector) -> tuple[Vector, tuple[Any, Vector]]:
            eq = solve(build(unknowns(x)), solver, init=last)
            values = values_of(eq, x)
            return values, (eq, values)

        jacobian, (eq, values) = jax.jacfwd(conditions, has_aux=True)(x)
        return Setting(x, eq, values, jacobian, term_sizes(lambda both: values_of(*both), (eq, x)))

    end = without_derivatives(lambda: find_root(evaluate, unknowns.vector, lower, upper, max_steps))
    best, converged = end.best, end.converged
    lowest, highest = tree_stop_gradient((lower, upper))
    residual = jnp.where(best.usable, worst(jnp.abs(best.violations(lowest, highest))), jnp.inf)

    def equilibrium(x: Vector) -> Any:
        return best.equilibrium._as_solution_of(build(unknowns(x)), solver)

    conditions = Closed.of(lambda x: values_of(equilibrium(x), x), best.x)
    bounds = jnp.where(best.values > 0, lower, upper)
    resting = best.resting(lowest, highest)
    system = _Conditions(conditions, jnp.where(resting, bounds, 0), resting, best.jacobian)
    x = only_if(converged, implicit_root(only_if(converged, system), best.x))
    eq = equilibrium(x)
    return Adjustment(unknowns(x), eq, converged, values_of(eq, x), *tree_stop_gradient((residual, end.steps)))


def solve_for(
    build: Callable[[Any], Any],
    condition: Callable[[Any, Any], Any],
    init: Any,
    *,
    lower: Any = None,
    upper: Any = None,
    solver: AbstractSolver | None = None,
    max_steps: int = 100,
    throw: bool = True,
) -> Adjustment:
    """Find the instruments at which conditions on the equilibrium hold, such as the tax rate that raises a given sum.

    An instrument is a parameter of the market that is free to adjust. Each condition ends at 0, or positive with its
    instrument at the lower bound, or negative with it at the upper bound. The result is differentiable in whatever
    `build` and `condition` close over. Under `jit` or `vmap` a failure raises nothing, so check `converged`.

    Args:
        build: A function that makes a market or economy from the instruments.
        condition: A function `condition(eq, instruments)` that returns one number for each instrument, in their order
            or under their keys.
        init: Where the search starts: a number, an array or any pytree of them. Its market must have an equilibrium.
        lower: The instruments' lower bounds: one number, or a pytree like `init`. By default there are none.
        upper: Their upper bounds, in the same form.
        solver: The solver for each market, as in `solve`. By default it is `Auto()`.
        max_steps: The most markets to solve.
        throw: Whether to raise, outside `jit` and `vmap`, if no such instruments are found.

    Returns:
        An `Adjustment`, with the instruments and their equilibrium.

    Raises:
        ValueError: The arguments, or the market at `init`, are ill-formed.
        ConvergenceError: No such instruments were found, and `throw` is true.

    Examples:
        >>> def build(supply):
        ...     return jm.FisherMarket(jm.CobbDouglas([[1]]), budgets=6, supply=supply)
        >>> round(float(jm.solve_for(build, lambda eq, supply: 2 - eq.prices, 1.0, lower=0.1).instruments), 2)
        3.0
    """
    is_list = isinstance(init, list) and all(isinstance(x, int | float) for x in init)
    unknowns = Unknowns(with_float_leaves(as_floats(init, "init") if is_list else init, "init"))
    if not unknowns.size:
        raise ValueError("init holds no numbers. Give a starting value for each instrument.")
    if not isinstance(max_steps, int | np.integer) or max_steps < 1:
        raise ValueError(f"max_steps is {max_steps!r}. Give a whole number of at least 1.")
    keys = None if lower is None and upper is None else reordered(init)
    lower = unknowns.spread(in_order_of(init, lower, "lower"), -np.inf, "lower")
    upper = unknowns.spread(in_order_of(init, upper, "upper"), np.inf, "upper")
    unknowns.check(lower, upper, "Instrument")

    def one_trial(instruments: Any, solver: AbstractSolver | None) -> Any:
        eq = solve(build(instruments), solver)
        return eq.market, condition(eq, instruments)

    with traced_afresh(Call(one_trial, unknowns.tree, solver)):
        result = _solve_for(build, condition, unknowns, lower, upper, solver, max_steps, keys)
    if concrete(~result.converged):
        known = tree_stop_gradient(result)
        if known.steps == 1:
            raise_for_status(known.equilibrium, throw)
        if throw:
            raise ConvergenceError(_failure(known, max_steps), known.equilibrium)
    return result


def _failure(result: Adjustment, max_steps: int) -> str:
    if result.steps == 1 and result.equilibrium.status == Status.CONVERGED and not np.isfinite(result.residual):
        return "A condition or its slope is not finite at `init`. Start elsewhere."
    unknowns = Unknowns(result.instruments)
    each = zip(unknowns.names, np.asarray(unknowns.vector), np.asarray(result.conditions), strict=True)
    where = "; ".join(f"instrument {name!r} is {x:.6g} and its condition {value:.3g}" for name, x, value in each)
    remedy = "Raise `max_steps`, or check" if result.steps >= max_steps else "Check"
    return (
        f"No instruments were found that meet the conditions, in {int(result.steps)} solves. At the end, {where}. "
        f"{remedy} that the target can be reached, or start elsewhere. Pass `throw=False` to get that answer."
    )
