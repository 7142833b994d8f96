"""The instruments that a config can name: taxes that keep their yield, and unemployment under a floor on wages."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._analysis.instruments import solve_for
from ..._api.equilibrium import Equilibrium
from ..._numerics.types import Scalar
from ..._solvers.base import AbstractSolver
from .._build.economies import consumer_prices, place_of, price_index
from .._config.schema import EqualYield, InstrumentsSection
from .tables import Report, report, unless_failed

_MOST_UNEMPLOYMENT = 0.99


def _marked(names: list[int | str] | None, among: Any) -> np.ndarray:
    places = range(len(among)) if names is None else [place_of(x, among, "instruments.equal_yield.of") for x in names]
    return np.isin(np.arange(len(among)), places)


def _taxed(task: EqualYield, economy: Any, amount: Scalar) -> Any:
    """With the rates multiplied by the amount, or with it added to some."""
    buying, selling = economy.producers.input_taxes, economy.producers.output_taxes
    if task.by == "scale":
        return economy.producers.with_taxes(amount * buying, amount * selling)
    if task.by == "input_taxes":
        return economy.producers.with_taxes(buying + jnp.where(_marked(task.of, economy.good_names)[None], amount, 0))
    chosen = _marked(task.of, economy.producer_names)
    if task.of is None:  # An open economy's suppliers would tax home goods twice.
        chosen = np.array([name in economy.good_names for name in economy.producer_names])
    return economy.producers.with_taxes(None, selling + jnp.where(chosen[:, None], amount, 0))


def instruments_study(
    task: InstrumentsSection, economy: Any, solver: AbstractSolver, benchmark_revenue: Scalar
) -> Report:
    taxes, floor, init = task.equal_yield, task.wage_floor, {}
    labour = floor and place_of(floor.factor, economy.good_names, "instruments.wage_floor.factor")
    tax = "tax_scale" if taxes and taxes.by == "scale" else "added_tax"
    if taxes:
        init[tax] = float(taxes.by == "scale")
    if floor:
        init["unemployment"] = floor.unemployment

    def build(x: dict[str, Scalar]) -> Any:
        producers = _taxed(taxes, economy, x[tax]) if taxes else economy.producers
        owned = economy.endowments
        if floor:  # The table shows only those who were at work.
            owned = owned.at[:, labour].multiply((1 - x["unemployment"]) / (1 - floor.unemployment))
        return eqx.tree_at(lambda each: (each.producers, each.endowments), economy, (producers, owned))

    def real_wage(eq: Equilibrium) -> Scalar:
        return eq.prices[labour] / consumer_prices(eq)

    def condition(eq: Equilibrium, _: Any) -> dict[str, Scalar]:
        gaps = {"unemployment": real_wage(eq) - floor.floor} if floor else {}
        if taxes:
            gaps[tax] = eq.tax_revenue / price_index(eq) - (
                benchmark_revenue if taxes.revenue is None else taxes.revenue
            )
        return gaps

    bounds: Any = {"lower": {"unemployment": 0}, "upper": {"unemployment": _MOST_UNEMPLOYMENT}} if floor else {}
    init = {name: jnp.asarray(x, economy.supply.dtype) for name, x in sorted(init.items())}
    found = solve_for(build, condition, init, solver=solver, **bounds)
    eq, met = found.equilibrium, found.converged & (found.instruments.get("unemployment", 0) < _MOST_UNEMPLOYMENT)
    return report(unless_failed(eq, met), summary=found.instruments | ({"real_wage": real_wage(eq)} if floor else {}))
