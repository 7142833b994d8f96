"""The studies that put errors on results: a fit to observed markets, and the bootstrap."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..._analysis.estimation.estimate import estimate
from ..._analysis.intervals import Interval, bootstrap
from ..._analysis.unknowns import Unknowns
from ..._api.equilibrium import Equilibrium
from ..._markets import FisherMarket, Market
from ..._model.abilities import Homogeneous, KeepsMoney
from ..._solvers.auto import Auto
from ..._solvers.base import AbstractSolver
from ...io import Observations
from .._config.schema import IntervalsSection, InverseSection
from .._config.yaml import ConfigError
from .metrics import measured
from .parameters import array_of, parameter
from .tables import Report, Tables, report, unless_failed

_OF_EVERY_MARKET = ("nash_welfare", "utilitarian_welfare", "egalitarian_welfare", "revenue")
_MOST_RHO = 0.99  # Beyond it buyers are as good as linear.
_LEAST_VALUE = 1e-6  # Of the starting value.


def observed_arrays(seen: Observations, market: Market) -> dict[str, np.ndarray]:
    """Those that the table has. Only a Fisher market's budgets and supply can be put in place."""
    if not isinstance(market, FisherMarket) or market.quotas is not None:
        raise ConfigError("`inverse` fits Fisher markets without quotas. For others, use `jaxmarket.estimate`.")
    arrays = {name: getattr(seen, name) for name in ("prices", "allocation", "budgets", "supply")}
    for name in ("allocation", "budgets") if seen.traders else ():
        if len(seen.traders) != market.shape[0] and not np.isnan(arrays[name]).all():
            raise ConfigError(f"{seen.reading.file} has {len(seen.traders)} traders, and the market {market.shape[0]}.")
    if len(seen.goods) != market.shape[1]:
        raise ConfigError(f"{seen.reading.file} has {len(seen.goods)} goods, and the market {market.shape[1]}.")
    return {name: x.astype(market.supply.dtype) for name, x in arrays.items() if not np.isnan(x).all()}


def fit_study(task: InverseSection, market: Any, solver: AbstractSolver, seen: dict[str, Array]) -> Report:
    names = task.fit or ["values", *["rho"] * hasattr(market.utility, "rho")]
    picks = {name: array_of(market, name) for name in names}
    start, fixed, lower = {name: pick(market) for name, pick in picks.items()}, {}, {}
    if "values" in start:
        values, traders = start["values"], market._traders
        fixed["values"], lower["values"] = values == 0, _LEAST_VALUE * values
        if all(isinstance(group, Homogeneous) for group in traders.groups) and not traders.any_has(KeepsMoney):
            # No data can show the scale of such a trader's values, so the first sets it.
            fixed["values"] |= jnp.cumsum(values > 0, axis=1) == 1

    def build(params: dict[str, Array], row: dict[str, Array]) -> Market:
        own = {name: jnp.where(jnp.isnan(x), getattr(market, name), x) for name, x in row.items()}
        changed = eqx.tree_at(lambda each: [getattr(each, name) for name in own], market, list(own.values()))
        return eqx.tree_at(
            lambda each: [picks[name](each) for name in names], changed, [params[name] for name in names]
        )

    fit = estimate(
        build,
        start,
        {name: seen[name] for name in ("budgets", "supply") if name in seen},
        prices=seen.get("prices"),
        allocation=seen.get("allocation"),
        lower=lower,
        upper={"rho": _MOST_RHO} if "rho" in start else None,
        fixed=fixed,
        solver=None if solver == Auto() else solver,
        steps=task.steps,
    )
    reach = jax.tree.map(lambda error: fit._quantile(0.95) * error, fit.stderr)
    least, most = map(Unknowns(fit.params).shaped, fit._bounds)
    estimates = [
        parameter(name, market, None).tabulated(
            market.shape,
            **{
                name: x,
                f"{name}_stderr": fit.stderr[name],
                f"{name}_low": jnp.maximum(x - reach[name], least[name]),
                f"{name}_high": jnp.minimum(x + reach[name], most[name]),
            },
        )
        for name, x in fit.params.items()
    ]
    model, observed = (jnp.concatenate([pair[side].ravel() for pair in fit._compared.values()]) for side in (0, 1))
    first = jax.tree.map(lambda x: x[0], fit.equilibrium)
    summary = {"loss": fit.loss, "fit_steps": fit.steps}
    return report(
        unless_failed(first, fit.converged), *estimates, summary=summary, fit={"observed": observed, "fitted": model}
    )


def _results(metrics: Sequence[str], by_good: bool, by_trader: bool, eq: Equilibrium) -> Tables:
    summary = {name: measured(name, eq) for name in (*_OF_EVERY_MARKET, *metrics)}
    tables = {"summary": summary} | ({"goods": {"price": eq.prices}} if by_good else {})
    return tables | ({"traders": {"utility": eq.utilities}} if by_trader else {})


def intervals(
    task: IntervalsSection, metrics: Sequence[str], market: Market, solver: AbstractSolver, key: PRNGKeyArray
) -> Interval:
    """Of columns by table. A trader who is not drawn has no utility, and a good has a price only for linear buyers."""
    priced = task.over == "traders" or market.utility._with_copies(jnp.ones_like(market.supply)) is market.utility
    statistic = functools.partial(_results, metrics, priced, task.over == "goods")
    return bootstrap(statistic, market, key, over=task.over, draws=task.draws, level=task.level, solver=solver)


def interval_columns(found: Interval) -> Tables:
    parts = {"stderr": found.stderr, "low": found.low, "high": found.high}
    tables = {
        table: {f"{name}_{part}": x[table][name] for name in columns for part, x in parts.items()}
        for table, columns in found.estimate.items()
    }
    return tables | {"summary": {"failed_draws": found.failed} | tables["summary"]}
