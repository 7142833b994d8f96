"""The derivative of the exact equilibrium, by the implicit function theorem on the KKT system at its active set."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._markets import Market
from .._model.abilities import Cornered
from .._model.kkt import ActiveSet, CentralPath, Complementarity, Point, PrimalDualSolution
from .._model.market import only_group
from .._model.padding import replaced
from .._model.shortcuts import BreaksTies, TiesWithReserves, UndecidedSales
from .._model.storage import Outcome
from .._numerics.arrays import scale, tree_stop_gradient, unit, worst
from .._numerics.derivatives import implicit_root, total_of, with_jvp, with_zeros, without_derivative
from .._numerics.tolerances import is_double
from .._numerics.types import Flag, PerGood
from .auto import Auto
from .base import Start
from .driver import Answer, search
from .equilibrium_system import EquilibriumSystem
from .null_space import unless_arbitrary
from .profile import profile


class _Solved(NamedTuple):
    """The market and the results of its solve, on which the answer's derivative depends.

    Attributes:
        solution: None after an inexact solver.
        settings: The solver and the starting prices.
    """

    market: Market
    solution: PrimalDualSolution | None
    converged: Flag
    settings: Any


# As a checkpoint, it factors the KKT system only on the way back. Until then reverse mode keeps just the solution, and
# not a workspace for every market of a batch or step of a scan.
@eqx.filter_jit
@functools.partial(eqx.filter_checkpoint, prevent_cse=False)
def attach(
    market: Market, answer: Answer, solution: PrimalDualSolution | None, converged: Flag, settings: Any
) -> Answer:
    """Return the same answer, with the exact equilibrium's derivatives in the market."""
    return with_jvp(_answer_jvp, answer, _Solved(market, solution, converged, settings))


def _answer_jvp(answer: Answer, solved: _Solved, tangents: _Solved) -> tuple[Answer, Answer]:
    """Return the answer and its tangent, which is NaN if the solve did not converge."""
    market = solved.market
    solution, converged = exact_solution(
        *tree_stop_gradient((market, solved.solution, solved.converged, answer.prices))
    )
    barrier_change = None
    if isinstance(solution.complementarity, CentralPath):  # A smoothed equilibrium depends on its smoothing too.
        assert solved.solution is not None
        assert tangents.solution is not None
        solution, barrier_change = solved.solution, tangents.solution.complementarity
    # On both sides, since a mask in between could hide the NaN from either forward or reverse mode.
    validity = jnp.where(converged, 1, jnp.nan).astype(answer.prices.dtype)
    tangent = _tangent(market, solution, *scale((tangents.market, barrier_change), validity))
    # An equilibrium does not depend on how it was found, but the last iterate of a failed search does.
    astray = None
    if jax.tree.leaves(tangents.settings):
        astray = jnp.where(converged, 0, total_of(tangents.settings)).astype(validity.dtype) * (validity - 1)

    def checked(x: Any, t: Any) -> Any:
        """Return one leaf's tangent, with NaN after a failure.

        An inexact solver's plan may lack leaves that the exact one has.
        """
        if x is None or (t is None and astray is None):
            return None
        t = jnp.zeros_like(x) if t is None else t * validity
        return t if astray is None else t + astray

    tangent = jax.tree.map(checked, answer, tangent, is_leaf=lambda x: x is None)
    return with_jvp(_answer_jvp, answer, solved._replace(solution=solution, converged=converged)), tangent


def exact_solution(
    market: Market, solution: PrimalDualSolution | None, converged: Flag, prices: PerGood
) -> tuple[PrimalDualSolution, Flag]:
    """Return the exact solution at which derivatives are taken, and whether it was found.

    If `solution` is None, it is sought by a solve that starts from the prices.
    """
    if solution is None:
        methods = Auto()._choose(market)
        exact = search(market, methods if profile(market).annealed else methods[-1:], Start(prices)).best
        solution, converged = exact.solution, converged & exact.converged
    return _with_exact_ties(market, solution), converged


def _with_exact_ties(market: Market, solution: Any) -> PrimalDualSolution:
    """Sort near ties from true ones in a float32 solution, where the solver cannot tell them apart."""
    group = only_group(market, BreaksTies)
    if group is None or is_double(market.supply) or not isinstance(solution.complementarity, ActiveSet):
        return solution
    return group._with_exact_ties(market._conditions(), solution)


def _undecided_sales(system: EquilibriumSystem) -> UndecidedSales | None:
    """Find the sales that a tie with a reserve leaves open, or return None if this kind of market can have none."""
    group, reserves = only_group(system.market, TiesWithReserves), system.conditions.clearing.floors
    if group is None or reserves is None or not isinstance(system.complementarity, ActiveSet):
        return None
    return group._undecided_sales(system.complementarity, reserves)


def _unknown_at(x: Any, marked: Array) -> Array:
    """Return the same numbers, whose derivative is NaN wherever it involves a marked one."""
    return x + without_derivative(x, marked)


def _tangent(
    market: Market, solution: PrimalDualSolution, change: Market, barrier_change: Complementarity | None
) -> Answer:
    """Return the answer's tangent for this change of the market, and of the barrier if the solution has one."""
    fixed = EquilibriumSystem.of(tree_stop_gradient(market), solution)
    # Without a convex program behind it, the choice among tied equilibria can change the traders' utilities.
    arbitrary = market._traders.any_has(Cornered) and not fixed.conditions.convex
    # Where only prices can be several, a change of units must still just rescale those that were returned.
    several = fixed.conditions.convex and not fixed.conditions.block.traits.unique_prices and market._traders.by_trader
    undecided = _undecided_sales(fixed)

    def answer_and_root(market: Market, path: Complementarity | None) -> tuple[Answer, Point]:
        there = solution if path is None else solution._replace(complementarity=path)
        if undecided is not None:
            market = replaced(market, reserves=_unknown_at(market._clearing.floors, undecided.goods))
        system = EquilibriumSystem.of(market, there, moving_units=arbitrary or several)
        root = implicit_root(system, solution.point)
        answer = system.answer(root)
        if undecided is not None:
            outcome = Outcome(*map(_unknown_at, answer.outcome, undecided[1:]))
            answer = Answer(answer.prices, (_unknown_at(answer.plan[0], undecided.plan),), outcome)
        return answer, root

    path = None if barrier_change is None else solution.complementarity
    primals, tangents = eqx.filter_jvp(answer_and_root, (market, path), (change, barrier_change))
    if not arbitrary or not isinstance(solution.complementarity, ActiveSet):
        return tangents[0]

    def relative(x: Any, t: Array | None) -> Array | None:
        return None if t is None else t / unit(worst(jnp.where(jnp.isfinite(x), jnp.abs(x), 0)))

    changes = jax.tree.leaves(jax.tree.map(relative, market, change))
    return unless_arbitrary(fixed, solution.point, *with_zeros(tangents, primals), changes)
