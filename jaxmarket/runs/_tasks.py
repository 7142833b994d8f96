"""What a run computes for one market. Each task is a pure function, so that a chunk of markets can share a `vmap`."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray

from .. import measures
from .._analysis.constraints import Bounds, Constraint, FixedTotal, Positive
from .._analysis.design import Design, design
from .._analysis.dynamics import price_dynamics
from .._equilibrium import Equilibrium
from .._markets import FisherMarket, Market
from .._numerics.arrays import divide
from .._preferences.abilities import KeepsMoney
from .._solve import solve
from .._solvers.base import Chooser
from .._solvers.tatonnement import Tatonnement
from .._types import PerGood, Scalar
from .._utilities.ces import CES
from ._config import ConfigError
from ._schema import Config, DesignSection, DynamicsSection, InverseSection, ManipulationSection

Tables: TypeAlias = dict[str, dict[str, Any]]
"""Columns by table. "summary" holds scalars. The columns "good" and "trader" hold numbers that become names."""

_TRACE_ROWS = 128


class Report(NamedTuple):
    equilibrium: Equilibrium
    tables: Tables


def _report(eq: Equilibrium, **more: dict[str, Any]) -> Report:
    """The tables that every run has, for this equilibrium, with more columns or tables."""
    traders, goods = eq.market.shape
    summary = {
        "traders": traders,
        "goods": goods,
        "status": eq.status,
        "converged": eq.converged,
        "steps": eq.steps,
        "residual": eq.certificate.residual,
    }
    summary |= eq.certificate._parts | {
        measure.__name__: measure(eq)
        for measure in (
            measures.nash_welfare,
            measures.utilitarian_welfare,
            measures.egalitarian_welfare,
            measures.revenue,
        )
    }
    tables = {
        "summary": summary,
        "goods": {"good": jnp.arange(goods), "price": eq.prices, "demand": eq.demand, "supply": eq.market.supply},
        "traders": {
            "trader": jnp.arange(traders),
            "income": eq.incomes,
            "spending": eq.spending,
            "utility": eq.utilities,
        },
    }
    if eq._paced:
        tables["traders"]["pacing_multiplier"] = eq.pacing_multipliers
    return Report(eq, {name: tables.get(name, {}) | more.get(name, {}) for name in tables | more})


def _distance(market: Market, prices: Array, exact: PerGood) -> Array:
    """The part of the total value that is on the wrong goods."""
    shares = [x * market.supply / (x * market.supply).sum(axis=-1, keepdims=True) for x in (prices, exact)]
    return jnp.abs(shares[0] - shares[1]).sum(axis=-1) / 2


def _checked(eq: Equilibrium, x: Array) -> Array:
    """A figure that rests on another solve, or NaN if that failed."""
    return jnp.where(eq.converged.all(), x, jnp.nan)


def _solve(config: Config, market: Market, solver: Chooser) -> Report:
    eq, summary = solve(market, solver, trace=_TRACE_ROWS), {}
    if isinstance(solver, Tatonnement):
        summary["bound"] = solver.bound(market)
    if config.compare:
        exact = solve(market)
        summary["price_error"] = _checked(exact, _distance(market, eq.prices, exact.prices))
    assert eq.trace is not None
    return _report(eq, summary=summary, trace={"step": eq.trace.steps, "error": eq.trace.residuals})


def _dynamics(task: DynamicsSection, market: Market, solver: Chooser) -> Report:
    eq = solve(market, solver)
    path = price_dynamics(market, task.init, duration=task.duration, samples=task.samples, substeps=task.substeps)
    prices, average = (_checked(eq, _distance(market, x, eq.prices)) for x in (path.prices, path.average))
    times, goods = jnp.meshgrid(path.times, jnp.arange(market.shape[1]), indexing="ij")
    return _report(
        eq,
        summary={"final_distance": prices[-1], "final_average_distance": average[-1]},
        distances={"time": path.times, "distance": prices, "average_distance": average},
        trajectory={
            "time": times.ravel(),
            "good": goods.ravel(),
            "price": path.prices.ravel(),
            "average": path.average.ravel(),
        },
    )


def _adam(task: DesignSection | InverseSection | ManipulationSection) -> dict[str, Any]:
    return {"optimizer": optax.adam(optax.cosine_decay_schedule(task.learning_rate, task.steps)), "steps": task.steps}


def _history(result: Design) -> dict[str, Array]:
    history = result.history
    return {"step": jnp.arange(history.applied.size), "objective": history.objective, "applied": history.applied}


def _parameter(market: Market, name: str) -> Callable[[Any], Array]:
    if name != "values" and name in vars(market):
        return lambda m: getattr(m, name)
    for field in ("values", "weights", "requirements", "coefficients") if name == "values" else ():
        if eqx.is_inexact_array(getattr(market.utility, field, None)):
            return lambda m: getattr(m.utility, field)
    raise ConfigError(f"This market has no dense table of {name} to vary. Choose another family or parameter.")


def _design(task: DesignSection, market: Market, solver: Chooser) -> Report:
    def objective(eq: Equilibrium, softness: float) -> Scalar:
        if task.target is not None:
            reached = getattr(eq, task.objective)
            if len(task.target) != reached.size:
                raise ConfigError(
                    f"design.target has {len(task.target)} numbers, for {reached.size} {task.objective}. "
                    "Give one for each."
                )
            return jnp.mean((reached / jnp.asarray(task.target, reached.dtype) - 1) ** 2)
        if task.objective == "egalitarian":
            return measures.egalitarian_welfare(eq, softness)
        return {
            "nash": measures.nash_welfare,
            "utilitarian": measures.utilitarian_welfare,
            "revenue": measures.revenue,
        }[task.objective](eq)

    over = _parameter(market, task.over)
    before, upper = over(market), jnp.inf if task.upper is None else task.upper
    lower = 1e-6 * before.mean() if task.lower is None else task.lower
    baseline, constraint = before, (FixedTotal(None, lower, upper) if task.fixed_total else Bounds(lower, upper))
    if task.add is not None:
        baseline, constraint = before + task.add * before.mean(), FixedTotal(None, before, upper)
    start = eqx.tree_at(over, market, baseline)
    result = design(
        lambda eq: objective(eq, task.softness),
        start,
        over,
        constraint,
        maximize=task.target is None,
        solver=solver,
        **_adam(task),
    )
    # All three are judged by the exact solver and the exact objective, whatever smoothing guided the search.
    designed = over(result.market)
    judged = jax.lax.map(lambda x: solve(eqx.tree_at(over, market, x)), jnp.stack([before, baseline, designed]))
    scores = jnp.where(judged.converged, jax.vmap(lambda eq: objective(eq, 0))(judged), jnp.nan)
    summary = dict(zip(("objective_before", "objective_baseline", "objective"), scores, strict=True))
    summary |= {
        "gain": (scores[2] - scores[1]) / jnp.abs(scores[1]) * (1 if task.target is None else -1),
        "rejected_steps": jnp.sum(~result.history.applied),
    }
    tables = {"traders": {"utility_baseline": judged.utilities[1]}, "goods": {"price_baseline": judged.prices[1]}}
    if before.ndim == 1:
        tables["traders" if task.over == "budgets" else "goods"] |= {"change": designed - before}
    else:
        tables["parameters"] = _by_entry(before=before, designed=designed)
    return _report(jax.tree.map(lambda x: x[2], judged), summary=summary, history=_history(result), **tables)


def _by_entry(**columns: Array) -> dict[str, Array]:
    traders, goods = jnp.indices(next(iter(columns.values())).shape)
    return {name: x.ravel() for name, x in {"trader": traders, "good": goods, **columns}.items()}


def _inverse(task: InverseSection, market: Market, solver: Chooser, key: PRNGKeyArray) -> Report:
    truth = market.utility
    if not (isinstance(market, FisherMarket) and type(truth) is CES and market._traders.dense):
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
    observed = _checked(seen, jnp.log(seen.prices * noise))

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
    }
    return _report(
        jax.tree.map(lambda x: x[0], result.equilibrium),
        summary=summary,
        traders={"true_rho": true_rho, "fitted_rho": rho},
        parameters=_by_entry(true_weight=shares(true_weights), fitted_weight=shares(weights)),
        history=_history(result),
    )


def _manipulation(task: ManipulationSection, market: Market, solver: Chooser) -> Report:
    over, liar = _parameter(market, "values"), task.trader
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
    return _report(
        jax.tree.map(lambda x: x[chosen], judged),
        summary={"honest_utility": honest, "gain": jnp.maximum(divide(lying, honest) - 1, 0)},
        goods={"true_value": truth[liar], "reported_value": reports[chosen, liar]},
        history=_history(result),
    )


def compute(config: Config, market: Market, solver: Chooser, seed: Array) -> Report:
    if config.dynamics is not None:
        return _dynamics(config.dynamics, market, solver)
    if config.design is not None:
        return _design(config.design, market, solver)
    if config.inverse is not None:
        return _inverse(config.inverse, market, solver, jax.random.key(seed))
    if config.manipulation is not None:
        return _manipulation(config.manipulation, market, solver)
    return _solve(config, market, solver)
