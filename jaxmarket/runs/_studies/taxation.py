"""Ramsey's problem: the output taxes that raise a given revenue at the least loss of welfare."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._analysis.instruments import solve_for
from ..._api.equilibrium import Equilibrium
from ..._api.solve import solve
from ..._numerics.arrays import default_tolerance, divide, dot, select, unit
from ..._numerics.types import Count, Scalar
from ..._solvers.base import AbstractSolver
from .._build.economies import benchmark_incomes, money_utilities, place_of, price_index
from .._config.schema import TaxationSection
from .tables import Report, report, unless_failed

Rates = Float[Array, " sectors"]

_LONGEST_MOVE = 0.1


class _Reform(NamedTuple):
    """`slope` is the gradient of welfare along the rates that keep the revenue, before the last `move`."""

    rates: Rates
    move: Rates
    slope: Rates
    equilibrium: Equilibrium


def taxation_study(task: TaxationSection, economy: Any, solver: AbstractSolver) -> Report:
    """From the uniform rate, each step climbs welfare within the plane of equal revenue, and then goes back to it."""
    sectors, income = economy.producers, benchmark_incomes(economy).sum()
    names, taxed = economy.producer_names, np.full(sectors.shape[0], task.sectors is None)
    taxed[[place_of(name, names, "taxation.sectors") for name in task.sectors or ()]] = True
    # A tax's harm and its yield both grow with the sector's size, so this metric makes the curvature about 1.
    mobility = jnp.where(taxed, divide(income, sectors.outputs.sum(axis=1)), 0)

    def taxed_at(rates: Rates) -> Any:
        return eqx.tree_at(lambda each: each.producers, economy, sectors.with_taxes(None, rates[:, None]))

    def measured(eq: Equilibrium) -> Float[Array, "2"]:
        """Welfare and revenue, as parts of the benchmark's income."""
        return jnp.stack([money_utilities(eq).sum(), eq.tax_revenue / price_index(eq)]) / income

    def outcomes(rates: Rates) -> tuple[Float[Array, "2"], tuple[Float[Array, "2"], Equilibrium]]:
        eq = solve(taxed_at(rates), solver)
        return measured(eq), (measured(eq), eq)

    def uniform(rate: Scalar) -> Rates:
        return jnp.where(taxed, rate, sectors.output_taxes[:, 0])

    def step(search: _Reform, number: Count) -> tuple[_Reform, tuple[Rates, Scalar, Scalar]]:
        rates = search.rates + search.move
        (by_welfare, by_revenue), ((welfare, revenue), eq) = jax.jacrev(outcomes, has_aux=True)(rates)
        raising = mobility * by_revenue
        raising /= dot(raising, by_revenue)
        slope = by_welfare - dot(by_welfare, raising) * by_revenue
        # Barzilai and Borwein's step length.
        length = unit(divide(dot(search.move, divide(search.move, mobility)), dot(search.move, search.slope - slope)))
        move = (task.revenue - revenue) * raising + jnp.minimum(length, 100) * mobility * slope
        move *= jnp.minimum(1, divide(_LONGEST_MOVE, jnp.abs(move).max(), 1.0))
        applied = eq.converged & jnp.isfinite(move).all()
        onward = select(applied, _Reform(rates, move, slope, eq), search._replace(move=search.move / 2))
        return onward, (rates, *jnp.where(applied, jnp.stack([100 * (welfare - 1), revenue]), jnp.nan))

    def shortfall(eq: Equilibrium, rate: Scalar) -> Scalar:
        return measured(eq)[1] - task.revenue

    even = solve_for(lambda rate: taxed_at(uniform(rate)), shortfall, 0 * income, solver=solver)
    first, numbers = uniform(even.instruments), jnp.arange(task.steps + 1)
    end, (rates, welfare, revenue) = jax.lax.scan(step, _Reform(first, 0 * first, 0 * first, even.equilibrium), numbers)
    # Rates that do not raise the revenue are no answer: it may be more than any taxes can raise.
    raised = jnp.abs(revenue / task.revenue - 1) < default_tolerance(revenue) ** 0.5
    loss = jnp.where(raised, -welfare, jnp.nan)
    return report(
        unless_failed(end.equilibrium, raised[-1]),
        summary={"revenue_raised": raised[-1], "uniform_loss": loss[0], "loss": loss[-1]},
        producers={"uniform_tax": rates[0], "tax": end.rates},
        history={"step": numbers, "welfare_change": welfare, "revenue": revenue},
    )
