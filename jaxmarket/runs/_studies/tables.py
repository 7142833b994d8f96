"""The tables that a run keeps of each market."""

import dataclasses
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array

from ... import measures
from ..._api.equilibrium import Equilibrium
from ..._markets import ProductionEconomy
from ..._numerics.types import Flag
from ..._solvers.base import Status
from .._build.economies import changes

Tables: TypeAlias = dict[str, dict[str, Any]]
"""Columns by table. "summary" holds scalars. Columns such as "good" and "trader" hold names' numbers."""


class Report(NamedTuple):
    equilibrium: Any
    tables: Tables


def report(eq: Equilibrium, *further: Tables, **more: dict[str, Any]) -> Report:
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
    if eq._quotas is not None:
        prices, counted, _ = eq._quotas
        bounds = eq.market._quotas_as_goods().quotas.bound  # pyright: ignore[reportAttributeAccessIssue]
        tables["quotas"] = {"quota": jnp.arange(prices.size), "price": prices, "counted": counted, "bound": bounds}
        tables["traders"]["quota_payment"] = eq.quota_payments
    for added in (changes(eq) if isinstance(eq.market, ProductionEconomy) else {}, more, *further):
        tables = {name: tables.get(name, {}) | added.get(name, {}) for name in tables | added}
    return Report(eq, tables)


def checked(eq: Equilibrium, x: Array) -> Array:
    """A figure that rests on another solve, or NaN if that failed."""
    return jnp.where(eq.converged.all(), x, jnp.nan)


def unless_failed(eq: Equilibrium, succeeded: Flag) -> Equilibrium:
    """It counts as stalled if the search that it ends has failed, so that it is never taken for an answer."""
    status = jnp.where(succeeded | ~eq.converged, eq.status, Status.STALLED.value).astype(eq.status.dtype)
    return dataclasses.replace(eq, converged=eq.converged & succeeded, status=status)
