"""Optimising a market's parameters through its equilibrium."""

import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._api.equilibrium import Equilibrium
from .._api.solve import ConvergenceWarning, raise_for_status, solve, unsolved_like
from .._markets import Market
from .._markets.common import require
from .._model.inputs import Labels, by_name
from .._numerics.arrays import add, concrete, default_tolerance, divide, epsilon, select, unit, worst
from .._numerics.jaxpr.fingerprints import Call, traced_afresh
from .._numerics.types import Flag, Scalar
from .._solvers.base import AbstractSolver
from .constraints import Constraint, Positive
from .terms import sum_of_terms

if TYPE_CHECKING:
    import optax

_PROBE = 0.01  # The step beyond the best point, relative to that point's own size, within which the slope must end.
_NEGLIGIBLE = 1e-4  # Or within a step that could gain only this part of the objective's terms, as for an optimum at 0.
# The probes follow the slope, the mean slope of the last steps, and twice the slope in relative changes. The second
# time leaves out the entries whose slopes turned, since an entry at its optimum would hide one far from its own.
_DIRECTIONS = 4
_LATE = 0.2  # The part of the steps that count as the last.


class History(eqx.Module):
    """The record of every point that `design` tried, with the starting point in its first row.

    Attributes:
        objective: The objective at each point, of shape (steps + 1,). It is NaN where the step was not applied.
        applied: Whether each step was applied, of shape (steps + 1,). It is False where the solve failed, or the
            objective or its gradient was not finite.
        parameters: The points themselves, with a leading axis of length `steps + 1`. It is None unless
            `keep_parameters` was true.

    Examples:
        >>> market = jm.FisherMarket(jm.CobbDouglas([[1, 1], [1, 1]]), budgets=[1, 3])
        >>> best = jm.design(jm.measures.egalitarian_welfare, market, lambda m: m.budgets, jm.FixedTotal())
        >>> best.history.objective.shape, round(float(best.history.objective[0]), 2)
        ((201,), 0.25)
    """

    objective: Float[Array, " steps"]
    applied: Bool[Array, " steps"]
    parameters: Any


class Design(eqx.Module):
    """The best market that `design` met, with its equilibrium and the history of the search.

    Attributes:
        market: The market with the best parameters.
        equilibrium: That market's equilibrium. With scenarios it is a batch, with one equilibrium for each.
        objective: The objective at that equilibrium, as a scalar.
        history: The `History` of every step.
        converged: Whether the market is a local optimum, as far as probes along its slopes can tell: the objective
            stops improving within 1% of the returned parameters, or before it has gained 0.01%.

    Examples:
        >>> market = jm.FisherMarket(jm.CobbDouglas([[1, 1], [1, 1]]), budgets=[1, 3])
        >>> best = jm.design(jm.measures.egalitarian_welfare, market, lambda m: m.budgets, jm.FixedTotal())
        >>> bool(best.converged), round(float(best.objective), 2)
        (True, 0.5)
    """

    market: Market
    equilibrium: Equilibrium
    objective: Scalar
    history: History
    converged: Flag = None  # pyright: ignore[reportAssignmentType]


class _Trial(NamedTuple):
    parameters: Any
    equilibrium: Equilibrium
    loss: Scalar
    gradient: Any
    terms: Scalar  # The size of the objective's terms.


class _State(NamedTuple):
    current: _Trial
    best: _Trial
    memory: Any
    move: Any
    started: Flag
    late: Any  # The sum of the last steps' slopes.
    unturned: Any  # The entries whose gradients kept their sign in the first probe of relative changes.


def design(
    objective: Callable[[Equilibrium], Scalar],
    market: Market,
    over: Callable[[Any], Any],
    constraint: Constraint | tuple[Constraint | None, ...] | None = Positive(),  # noqa: B008 (it is immutable)
    *,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 200,
    maximize: bool = True,
    solver: AbstractSolver | None = None,
    scenarios: Callable[[Any], Market] | None = None,
    keep_parameters: bool = False,
) -> Design:
    """Optimise any function of the equilibrium over chosen parameters, by projected gradient steps from optax.

    Each solve starts from the one before. A step whose solve fails is never applied: half of it is tried instead.
    Errors and warnings that depend on the numbers come only outside `jit` and `vmap`.

    Args:
        objective: A scalar function of an `Equilibrium`.
        market: The market to start from. Its parameters are first projected on the constraints.
        over: A function that picks an array of the market, or a tuple of them, as in `lambda m: m.budgets`.
        constraint: One `Constraint` for all those arrays, or a tuple with one for each. None leaves an array free.
        optimizer: An optimiser from optax. It sees each array divided by its mean initial size, so a learning rate is a
            relative step. By default it is Adam, with a rate that falls from 0.05 to 0.
        steps: How many steps to try.
        maximize: Whether to maximise the objective. If false, it is minimised.
        solver: The solver for each market, as in `solve`. Use `Smoothed` where the exact gradient is zero.
        scenarios: A function from the market to a batch of markets that share its parameters. The objective then gets
            the batch of their equilibria.
        keep_parameters: Whether the history holds every point.

    Returns:
        A `Design`, with the best market, its equilibrium and the history.

    Raises:
        ValueError: The market is ill-formed, `over` picks no floating-point array, `steps` is not a count, no point
            meets the constraints, or the objective or its gradient is not finite at the start.
        ConvergenceError: The starting market could not be solved.

    Warns:
        ConvergenceWarning: The objective could still improve after the last step.

    Examples:
        >>> market = jm.FisherMarket(jm.CobbDouglas([[1, 1], [1, 1]]), budgets=[1, 3])
        >>> best = jm.design(jm.measures.egalitarian_welfare, market, lambda m: m.budgets, jm.FixedTotal())
        >>> best.market.budgets.round(1).tolist()
        [2.0, 2.0]
    """
    if scenarios is None:  # With them, any pytree of parameters may stand for the market.
        require(market, "design")
    chosen = over(market)
    count = len(chosen) if isinstance(chosen, tuple) else 1
    constraints = constraint if isinstance(constraint, tuple) else (constraint,) * count
    if len(constraints) != count or not all(
        map(eqx.is_inexact_array, chosen if isinstance(chosen, tuple) else [chosen])
    ):
        raise ValueError(
            "`over` must pick a floating-point array of the market, or a tuple of them with a constraint for each."
        )
    if not isinstance(steps, int | np.integer) or steps < 0:
        raise ValueError(f"steps is {steps!r}. Give a whole number of at least 0.")
    constraints = jax.tree.map(lambda bound: _by_names(bound, market), constraints)
    optimizer = optimizer or falling_adam(0.05, steps)

    def one_step(market: Market, constraints: tuple[Constraint | None, ...], solver: AbstractSolver | None) -> Any:
        arrays = jax.tree.leaves(over(market))
        equilibrium = (
            solve(market, solver)
            if scenarios is None
            else jax.vmap(lambda each: solve(each, solver))(scenarios(market))
        )
        projected = [rule and rule.project(x, x) for x, rule in zip(arrays, constraints, strict=False)]
        return objective(equilibrium), arrays, projected, first_update(optimizer, arrays)

    with traced_afresh(Call(one_step, market, constraints, solver)):
        result = _design(
            objective, market, over, constraints, optimizer, steps, maximize, solver, scenarios, keep_parameters
        )
    if (applied := concrete(result.history.applied)) is not None and not applied[0]:
        if any(jnp.isnan(x).any() for x in jax.tree.leaves(over(result.market))):
            raise ValueError(
                "The starting point is NaN, or no point meets the constraints. Check the total against the bounds."
            )
        first = jnp.argmin(result.equilibrium.converged)
        raise_for_status(
            jax.tree.map(lambda x: x[first], result.equilibrium) if scenarios else result.equilibrium, throw=True
        )
        raise ValueError("The objective or its gradient is not finite at the starting point. Start elsewhere.")
    if concrete(~result.converged):
        message = (
            f"design has not converged in {steps:,} steps: the objective could still improve. Raise `steps`, or start "
            "again from this result. To fit parameters to observations, use `estimate`."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def _by_names(bound: Any, market: Any) -> Any:
    """Put a constraint's Series or DataFrame in the order of the market's traders and goods."""
    if not hasattr(bound, "iloc"):
        return bound
    labels = getattr(market, "_names", Labels())
    if bound.ndim == 2:
        bound = by_name(by_name(bound, labels.traders, "A bound", "trader").T, labels.goods, "A bound", "good").T
    elif labels.traders and set(bound.index) & set(labels.traders) and set(bound.index) != set(labels.goods or ()):
        bound = by_name(bound, labels.traders, "A bound", "trader")
    elif labels.goods != labels.traders and set(bound.index) == set(labels.traders or ()):
        raise ValueError("A bound's names are those of the traders and of the goods alike. Give it as an array.")
    else:
        bound = by_name(bound, labels.goods, "A bound", "good")
    return bound.to_numpy(float)


@functools.cache  # So that a second call finds its program.
def falling_adam(rate: float, steps: int) -> "optax.GradientTransformation":
    import optax  # Here, since it is slow to load.

    return optax.adam(optax.cosine_decay_schedule(rate, max(steps, 1)))


def first_update(optimizer: "optax.GradientTransformation", parameters: Any) -> Any:
    """Take one step of an optimiser, whose trace shows whatever its schedules read."""
    return optimizer.update(parameters, optimizer.init(parameters), parameters)


def _feasible_slope(x: Array, gradient: Array, size: Scalar, initial: Array, constraint: Constraint | None) -> Array:
    """The gradient in `x / size`, without the part that the constraint would undo.

    Adam scales each entry by itself. Given the raw gradient under a fixed total it would move all entries alike, and
    the projection would put them back.
    """
    if constraint is None:
        return gradient * size
    probe = 0.01 * size / unit(jnp.abs(gradient).max())
    return (x - constraint.project(x - probe * gradient, initial)) / probe * size


def _ends(best: _Trial, probe: _Trial) -> Flag:
    """Tell whether the descent from the best point ends before the probe: its slope has turned, or it is worse."""
    each = list(zip(probe.gradient, best.parameters, probe.parameters, strict=True))
    rise = sum((gradient * (end - start)).sum() for gradient, start, end in each)
    # A projection rounds the entries that it holds in place, and the gradient in those may be large.
    rounding = 4 * epsilon(best.loss) * sum(jnp.abs(gradient * start).sum() for gradient, start, _ in each)
    return (rise >= -rounding) | (probe.loss > best.loss + default_tolerance(best.loss) * best.terms)


@eqx.filter_jit
def _design(
    objective: Callable[[Equilibrium], Scalar],
    market: Market,
    over: Callable[[Any], Any],
    constraints: tuple[Constraint | None, ...],
    optimizer: "optax.GradientTransformation",
    steps: int,
    maximize: bool,
    solver: AbstractSolver | None,
    scenarios: Callable[[Any], Market] | None,
    keep_parameters: bool,
) -> Design:
    initial, structure = jax.tree.flatten(over(market))
    sizes, sign = [unit(jnp.abs(x).mean()) for x in initial], -1 if maximize else 1

    def with_parameters(parameters: list[Array]) -> Market:
        return eqx.tree_at(over, market, structure.unflatten(parameters))

    def evaluate(parameters: list[Array], last: Equilibrium | None) -> tuple[Scalar, Equilibrium]:
        one = lambda market, init: solve(market, solver, init=init)  # noqa: E731
        trial = with_parameters(parameters)
        equilibrium = one(trial, last) if scenarios is None else jax.vmap(one)(scenarios(trial), last)
        return sign * objective(equilibrium), equilibrium

    def slopes_at(trial: _Trial) -> list[Array]:
        each = zip(trial.parameters, trial.gradient, sizes, initial, constraints, strict=True)
        return [_feasible_slope(*own) for own in each]

    def probe(state: _State, number: Array) -> list[Array]:
        """Plan a move beyond the best point. Its length comes from that point alone, and never from the start."""
        best = state.best
        own = [unit(jnp.abs(x).mean()) for x in best.parameters]
        each = list(zip(best.parameters, best.gradient, own, initial, constraints, strict=True))
        slopes = [_feasible_slope(*parts) for parts in each]
        relative, drifting = number // 2 >= 2, number // 2 == 1
        entries = [jnp.abs(x) * kept for x, kept in zip(best.parameters, state.unturned, strict=True)]
        scales = select(relative, entries, own)
        direction = [slope * scale / size for slope, scale, size in zip(slopes, scales, own, strict=True)]
        direction = select(drifting, [x * a / b for x, a, b in zip(state.late, sizes, own, strict=True)], direction)
        moves = [-x * scale for x, scale in zip(direction, scales, strict=True)]
        extent = worst(*map(jnp.abs, direction))
        rate = sum(jnp.abs(slope * move / size).sum() for slope, move, size in zip(slopes, moves, own, strict=True))
        # The parameters' own effects keep a probe longer than their rounding.
        terms = unit(best.terms + sum(jnp.abs(gradient * x).sum() for x, gradient, *_ in each))
        length = jnp.where(number % 2 == 1, divide(_PROBE, extent), divide(_NEGLIGIBLE * terms, jnp.asarray(rate)))
        return [(length * move).astype(move.dtype) for move in moves]

    def step(state: _State, index: Array) -> tuple[_State, tuple[History, Flag]]:
        # The turns after the last step probe beyond the best point, and share the solver's code.
        probing = index > steps
        origin, move = select(probing, (state.best, probe(state, index - steps - 1)), (state.current, state.move))
        each = zip(origin.parameters, move, initial, constraints, strict=True)
        parameters = [x + move if rule is None else rule.project(x + move, first) for x, move, first, rule in each]
        (loss, equilibrium), gradient = jax.value_and_grad(evaluate, has_aux=True)(parameters, origin.equilibrium)
        trial = _Trial(parameters, equilibrium, loss, gradient, sum_of_terms(objective, equilibrium).astype(loss.dtype))
        usable = equilibrium.converged.all() & (worst(*map(jnp.abs, (loss, *gradient))) < jnp.inf)
        applied = usable & (state.started | (index == 0)) & ~probing

        slopes, relative = slopes_at(trial), [x / size for x, size in zip(parameters, sizes, strict=True)]
        updates: Any
        updates, memory = optimizer.update(slopes, state.memory, relative)
        move = [(update * size).astype(size.dtype) for update, size in zip(updates, sizes, strict=True)]
        best = select((index == 0) | (applied & (loss < state.best.loss)), trial, state.best)
        halved = (state.current, state.memory, [x / 2 for x in state.move])
        current, memory, move = select(applied, (trial, memory, move), halved)

        late = select(applied & (index >= int((1 - _LATE) * steps)), add(state.late, slopes), state.late)
        same = [jnp.sign(a) == jnp.sign(b) for a, b in zip(gradient, best.gradient, strict=True)]
        unturned = select(index == steps + 6, same, state.unturned)  # After the third direction's step of 1%.
        kept = structure.unflatten(parameters) if keep_parameters else None
        row = History(jnp.where(applied, sign * loss, jnp.nan), applied, kept)
        return _State(current, best, memory, move, state.started | applied, late, unturned), (
            row,
            usable & _ends(best, trial),
        )

    loss, blank = unsolved_like(lambda: evaluate(initial, None))
    zeros = [jnp.zeros_like(x) for x in initial]
    first = _Trial(initial, blank, loss, zeros, loss)
    state = _State(first, first, optimizer.init(initial), zeros, jnp.bool_(False), zeros, [x == 0 for x in zeros])
    state, (history, ended) = jax.lax.scan(step, state, jnp.arange(steps + 1 + 2 * _DIRECTIONS))
    converged = state.started & ended[steps + 1 :].reshape(_DIRECTIONS, 2).any(axis=1).all()
    best, history = state.best, jax.tree.map(lambda x: x[: steps + 1], history)
    return Design(with_parameters(best.parameters), best.equilibrium, sign * best.loss, history, converged)
