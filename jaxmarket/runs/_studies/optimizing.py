"""The studies that differentiate through the equilibrium."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ... import measures
from ..._analysis.constraints import Bounds, Constraint, FixedTotal, Positive
from ..._analysis.design import Design, design, falling_adam
from ..._api.equilibrium import Equilibrium
from ..._api.members import rows
from ..._api.solve import solve
from ..._families.ces.utility import CES
from ..._families.linear.quasilinear import QuasiLinear
from ..._markets import FisherMarket, Market
from ..._model.abilities import KeepsMoney
from ..._numerics.arrays import divide, dot
from ..._numerics.types import PerGood, Scalar
from ..._solvers.base import AbstractSolver
from .._build.recipes import Recipe
from .._config.schema import DesignSection, GradientSection, InverseSection, ManipulationSection
from .._config.yaml import ConfigError
from .metrics import measured
from .parameters import Parameter, array_of, parameter
from .tables import Report, checked, report

_SINGLE_RESERVES = 128
_AMOUNTS = ("budgets", "supply", "endowments", "values", "reserves")  # A design keeps these positive.


def _adam(task: DesignSection | InverseSection | ManipulationSection) -> dict[str, Any]:
    return {"optimizer": falling_adam(task.learning_rate, task.steps), "steps": task.steps}


def _history(result: Design) -> dict[str, Array]:
    history = result.history
    return {"step": jnp.arange(history.applied.size), "objective": history.objective, "applied": history.applied}


def _best_single_reserve(market: Any, objective: Callable[[Equilibrium], Scalar]) -> tuple[PerGood, PerGood]:
    """One reserve for all goods, by exact solves on a grid up to the highest value; and a start for each good's own.

    A reserve under its good's price has no gradient, so each starts just above; unless a buyer who is not paced would
    then walk away.
    """

    def tried(reserve: Scalar) -> tuple[Scalar, PerGood]:
        eq = solve(eqx.tree_at(lambda each: each.reserves, market, jnp.full_like(market.supply, reserve)))
        return jnp.where(eq.converged, objective(eq), -jnp.inf), eq.prices * jnp.where(
            dot(eq.satiated.astype(reserve.dtype), eq.allocation) > 0, 0.999, 1.001
        )

    if not isinstance(market.utility, QuasiLinear):
        raise ConfigError("Designing reserves needs the family quasi-linear, whose values are in money.")
    grid = jnp.linspace(0, market.utility._table.data.max(), _SINGLE_RESERVES)
    scores, starts = jax.lax.map(tried, grid)
    return jnp.full_like(market.supply, grid[scores.argmax()]), starts[scores.argmax()]


def _objective(task: DesignSection, eq: Equilibrium, softness: float) -> Scalar:
    if task.target is not None:
        reached = getattr(eq, task.objective)
        if len(task.target) != reached.size:
            raise ConfigError(
                f"design.target has {len(task.target)} numbers, for {reached.size} {task.objective}. Give one for each."
            )
        return jnp.mean((reached / jnp.asarray(task.target, reached.dtype) - 1) ** 2)
    if task.fallback is not None:
        return eq.revenue + task.fallback * (eq.market.supply - eq.demand).sum()
    if task.objective.removesuffix("_welfare") == "egalitarian":
        return measures.egalitarian_welfare(eq, softness)
    return measured(task.objective, eq)


def _search(
    task: DesignSection, over: Parameter, start: Array, constraint: Constraint, solver: AbstractSolver
) -> tuple[Array, Design]:
    """The best value that is found, and the search."""
    settings = {"maximize": task.maximizes, "solver": solver, **_adam(task)}

    def objective(eq: Equilibrium) -> Scalar:
        return _objective(task, eq, task.softness)

    if over.pick is not None:
        result = design(objective, over.market_at(start), over.pick, constraint, **settings)
        return over.pick(result.market), result
    # An argument is no array of the market. It takes the market's place, and the market is its one scenario.
    carrier: Any = [start]
    result: Any = design(
        lambda batch: objective(rows(batch, 0)),
        carrier,
        lambda each: each[0],
        constraint,
        scenarios=lambda each: eqx.filter_vmap(over.market_at)(each[0][None]),
        **settings,
    )
    return result.market[0], result


def design_study(
    task: DesignSection, name: str, market: Market, solver: AbstractSolver, recipe: Recipe | None
) -> Report:
    sets_reserves = name == "reserves" and recipe is None
    if sets_reserves and isinstance(market, FisherMarket) and market.reserves is None:
        market = FisherMarket(market.utility, market.budgets, market.supply, 0, quotas=market.quotas)
    over = parameter(name, market, recipe)
    before, upper = over.value, jnp.inf if task.upper is None else task.upper
    lower = task.lower if task.lower is not None else 1e-6 * before.mean() if name in _AMOUNTS else -jnp.inf
    baseline, constraint = before, (FixedTotal(None, lower, upper) if task.fixed_total else Bounds(lower, upper))
    if task.add is not None:
        baseline, constraint = before + task.add * before.mean(), FixedTotal(None, before, upper)
    start = baseline
    if sets_reserves:
        baseline, start = _best_single_reserve(market, lambda eq: _objective(task, eq, 0) * (2 * task.maximizes - 1))
    designed, result = _search(task, over, start, constraint, solver)
    # All three are judged by the exact solver and the exact objective, whatever smoothing guided the search.
    judged = jax.lax.map(lambda x: solve(over.market_at(x)), jnp.stack([before, baseline, designed]))
    scores = jnp.where(judged.converged, jax.vmap(lambda eq: _objective(task, eq, 0))(judged), jnp.nan)
    summary = dict(zip(("objective_before", "objective_baseline", "objective"), scores, strict=True))
    summary |= {
        "gain": (scores[2] - scores[1]) / jnp.abs(scores[1]) * (1 if task.maximizes else -1),
        "rejected_steps": jnp.sum(~result.history.applied),
        "design_converged": result.converged & judged.converged.all(),  # A gain needs its baseline too.
    }
    tables = {"traders": {"utility_baseline": judged.utilities[1]}, "goods": {"price_baseline": judged.prices[1]}}
    values = over.tabulated(market.shape, before=before, designed=designed)
    if values.keys() <= tables.keys():
        values = over.tabulated(market.shape, change=designed - before)
    return report(rows(judged, 2), values, summary=summary, history=_history(result), **tables)


def _by_entry(**columns: Array) -> dict[str, Array]:
    traders, goods = jnp.indices(next(iter(columns.values())).shape)
    return {name: x.ravel() for name, x in {"trader": traders, "good": goods, **columns}.items()}


def inverse_study(task: InverseSection, market: Market, solver: AbstractSolver, key: PRNGKeyArray) -> Report:
    truth = market.utility
    if not (isinstance(market, FisherMarket) and type(truth) is CES and market._traders.dense and not market.quotas):
        raise ConfigError("`inverse` recovers the parameters of a dense Fisher market of family ces, given by rho.")
    keys, (traders, goods), dtype = jax.random.split(key, 3), market.shape, market.supply.dtype
    budgets, supply, noise = (
        jnp.exp(spread * jax.random.normal(k, (task.observations, size), dtype))
        for k, size, spread in zip(keys, (traders, goods, goods), (task.spread, task.spread, task.noise), strict=True)
    )

    def scenarios(market: FisherMarket) -> Market:
        return jax.vmap(lambda b, s: FisherMarket(market.utility, b * market.budgets, s * market.supply))(
            budgets, supply
        )

    seen = jax.vmap(solve)(scenarios(market))
    observed = checked(seen, jnp.log(seen.prices * noise))

    def misfit(eq: Equilibrium) -> Scalar:
        return jnp.mean((jnp.log(eq.prices) - observed) ** 2)

    def parameters(market: Any) -> tuple[Array, Array]:
        return market.utility.weights, market.utility.rho

    def shares(weights: Array) -> Array:
        return weights / weights.sum(axis=1, keepdims=True)

    guess = eqx.tree_at(parameters, market, (jnp.ones(market.shape, dtype), jnp.zeros(traders, dtype)))
    result = design(
        misfit,
        guess,
        parameters,
        (Positive(1e-4), Bounds(-20.0, 0.95)),
        maximize=False,
        solver=solver,
        scenarios=scenarios,
        **_adam(task),
    )
    (true_weights, true_rho), (weights, rho) = parameters(market), parameters(result.market)
    summary = {
        "misfit_start": result.history.objective[0],
        "misfit": result.objective,
        "misfit_truth": misfit(seen),
        "weight_error_start": jnp.abs(1 / goods - shares(true_weights)).max(),
        "weight_error": jnp.abs(shares(weights) - shares(true_weights)).max(),
        "rho_error_start": jnp.abs(true_rho).max(),
        "rho_error": jnp.abs(rho - true_rho).max(),
        "design_converged": result.converged,
    }
    return report(
        jax.tree.map(lambda x: x[0], result.equilibrium),
        summary=summary,
        traders={"true_rho": true_rho, "fitted_rho": rho},
        parameters=_by_entry(true_weight=shares(true_weights), fitted_weight=shares(weights)),
        history=_history(result),
    )


def manipulation_study(task: ManipulationSection, market: Market, solver: AbstractSolver) -> Report:
    over, liar = array_of(market, "values"), task.trader
    if liar >= market.shape[0] or market._traders.any_has(KeepsMoney):
        raise ConfigError(
            f"`manipulation` needs a family other than quasi-linear, and a trader below {market.shape[0]}."
        )
    truth = over(market)

    def true_utility(eq: Equilibrium) -> Scalar:
        return market.utility.value(eq.allocation)[liar]

    own_row: Constraint = Bounds(truth.at[liar].multiply(1e-3), truth.at[liar].set(jnp.inf))
    result = design(true_utility, market, over, own_row, solver=solver, **_adam(task))
    reports = jnp.stack([truth, over(result.market)])
    judged = jax.lax.map(lambda x: solve(eqx.tree_at(over, market, x)), reports)
    honest, lying = jnp.where(judged.converged, jax.vmap(true_utility)(judged), jnp.nan)
    chosen = jnp.where(lying > honest, 1, 0)
    return report(
        jax.tree.map(lambda x: x[chosen], judged),
        summary={
            "honest_utility": honest,
            "gain": jnp.maximum(divide(lying, honest) - 1, 0),
            "design_converged": result.converged & judged.converged.all(),
        },
        goods={"true_value": truth[liar], "reported_value": reports[chosen, liar]},
        history=_history(result),
    )


def gradient_study(task: GradientSection, over: Parameter, solver: AbstractSolver) -> Report:
    def objective(value: Array) -> tuple[Scalar, Equilibrium]:
        eq = solve(over.market_at(value), solver)
        return measured(task.objective, eq), eq

    (value, eq), gradient = eqx.filter_value_and_grad(objective, has_aux=True)(over.value)
    slopes = over.tabulated(eq.market.shape, gradient=gradient, elasticity=divide(gradient * over.value, value))
    return report(eq, slopes, summary={"objective": value})
