"""What a run computes for one market. Each task is a pure function, so that a chunk of markets can share a `vmap`."""

from typing import Any

import jax
from jaxtyping import Array, PRNGKeyArray

from ..._api.solve import solve
from ..._markets import Market, TradeEconomy
from ..._solvers.base import AbstractSolver
from ..._solvers.tatonnement import Tatonnement
from .._build.recipes import Recipe
from .._build.world import trade_study
from .._config.market_schema import GeneratedMarket
from .._config.registry import own
from .._config.schema import Config
from .._config.yaml import ConfigError
from .fitting import fit_study, interval_columns, intervals
from .instruments import instruments_study
from .metrics import measured
from .optimizing import design_study, gradient_study, inverse_study, manipulation_study
from .parameters import parameter
from .paths import distance, dynamics_study, online_study, schedule_study, simulate_study
from .tables import Report, checked, report
from .taxation import taxation_study

_TRACE_ROWS = 128


def _solve(config: Config, market: Market, solver: AbstractSolver) -> Report:
    eq, summary = solve(market, solver, trace=_TRACE_ROWS), {}
    if isinstance(solver, Tatonnement):
        summary["bound"] = solver.bound(market)
    if config.compare:
        exact = solve(market)
        summary["price_error"] = checked(exact, distance(market, eq.prices, exact.prices))
    assert eq.trace is not None
    return report(eq, summary=summary, trace={"step": eq.trace.steps, "error": eq.trace.residuals})


def _study(
    config: Config, market: Any, solver: AbstractSolver, seed: Array, recipe: Recipe | None, facts: Any
) -> Report:
    def key() -> PRNGKeyArray:
        own = jax.random.key(seed)  # A generator has drawn the market from that very key.
        return jax.random.fold_in(own, 2**31) if isinstance(config.market, GeneratedMarket) else own

    if isinstance(market, TradeEconomy):
        return trade_study(config.tariff_war, market, solver)
    if config.dynamics is not None:
        return dynamics_study(config.dynamics, market, solver)
    if config.simulate is not None:
        return simulate_study(config.simulate, market, solver)
    if config.online is not None:
        return online_study(config.online, market, solver)
    if config.schedule is not None:
        return schedule_study(config.schedule, market, solver, key())
    if config.design is not None and config.over is not None:
        return design_study(config.design, config.over, market, solver, recipe)
    if config.inverse is not None:
        if config.inverse.observed is not None:
            return fit_study(config.inverse, market, solver, facts)
        return inverse_study(config.inverse, market, solver, key())
    if config.manipulation is not None:
        return manipulation_study(config.manipulation, market, solver)
    if config.gradient is not None and config.over is not None:
        return gradient_study(config.gradient, parameter(config.over, market, recipe), solver)
    if config.taxation is not None:
        return taxation_study(config.taxation, market, solver)
    if config.instruments is not None:
        return instruments_study(config.instruments, market, solver, facts)
    if config.intervals is not None:
        found = intervals(config.intervals, config.metrics or (), market, solver, key())
        return report(solve(market, solver), interval_columns(found))
    return _solve(config, market, solver)


def compute(
    config: Config, market: Any, solver: AbstractSolver, seed: Array, recipe: Recipe | None, facts: Any
) -> Report:
    """In a padded market the user's own metrics are left at 0, since only the real market may be shown to them."""
    eq, tables = _study(config, market, solver, seed, recipe, facts)
    padded = getattr(market, "_extent", None) is not None
    metrics = {name: 0.0 if padded and own("metric", name) else measured(name, eq) for name in config.metrics or ()}
    if taken := [name for name in metrics if name in tables["summary"] and own("metric", name)]:
        raise ConfigError(f"{own('metric', taken[0])} has the name of one of this study's columns. Rename it.")
    return Report(eq, tables | {"summary": tables["summary"] | metrics})
