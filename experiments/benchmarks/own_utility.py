"""Users' own CES utilities against the built-in one, in one process."""

import functools

import jax
import numpy as np

import jaxmarket as jm

from . import markets
from .measure import duration, timed

RHO = 0.5


class Written(jm.Utility):
    weights: jax.Array
    rho: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.weights.shape[-2], self.weights.shape[-1]

    def value(self, allocation: jax.Array) -> jax.Array:
        return (self.weights * allocation**self.rho).sum(axis=1) ** (1 / self.rho)


class WithDemand(Written):
    def demand(self, prices: jax.Array, incomes: jax.Array) -> jax.Array:
        wanted = (self.weights / prices) ** (1 / (1 - self.rho))
        return wanted * (incomes / (wanted @ prices))[:, None]


def function(weights: jax.Array, bundle: jax.Array) -> jax.Array:
    return (weights @ bundle**RHO) ** (1 / RHO)


FORMS = {
    "Concave": lambda weights: jm.Concave(function, weights),
    "subclass": lambda weights: Written(weights, RHO),
    "subclass with demand": lambda weights: WithDemand(weights, RHO),
}
TABLES = {"household": markets.household, "20 x 10": lambda: markets.uniform(20, 10)}


def compare(form: str, table: str) -> dict[str, str]:
    weights = jax.numpy.asarray(TABLES[table]())
    built_in, own = (
        timed(jm.solve, jm.FisherMarket(utility), patience=2)
        for utility in (jm.CES(weights, RHO), FORMS[form](weights))
    )
    return {
        "own": duration(own.seconds),
        "built-in": duration(built_in.seconds),
        "ratio": f"{own.seconds / built_in.seconds:.1f}",
        "steps": str(own.result.steps),
        "price difference": f"{np.abs(own.result.prices / built_in.result.prices - 1).max():.0e}",
        "compile": f"{own.compile_seconds:.1f} s",
    }


ROWS = {f"{form}, {table}": functools.partial(compare, form, table) for table in TABLES for form in FORMS}
