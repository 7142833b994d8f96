"""What is to be fitted: the observations, and how far a market's equilibrium is from them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._api.batch import map_solves
from ..._api.solve import solve
from ..._numerics.arrays import divide
from ..._numerics.jaxpr.fingerprints import shapes_of
from ..._numerics.types import Scalar
from ..._solvers.base import AbstractSolver
from ..terms import term_sizes
from ..unknowns import Unknowns, Vector

Residuals: TypeAlias = Float[Array, " observations"]
Compared: TypeAlias = dict[str, tuple[Array, Array]]
"""A map from each kind of observation to its fitted and observed values. A missing observation is NaN."""


class Evidence(NamedTuple):
    """One market's row of the data, observations and weights; or with a leading axis, every market's."""

    row: Any
    observed: dict[str, Array]
    weights: dict[str, Array]


class Problem(eqx.Module):
    """`fixed` is 1 for the parameters that must stay as they are."""

    build: Callable[[Any, Any], Any]
    residual: Callable[[Any, Any], Any] | None
    unknowns: Unknowns
    lower: Vector
    upper: Vector
    fixed: Vector
    cases: Evidence
    count: int = eqx.field(static=True)

    @property
    def start(self) -> Vector:
        return jnp.where(self.fixed > 0, self.unknowns.vector, jnp.clip(self.unknowns.vector, self.lower, self.upper))

    def _traced(self, question: Callable[[Any], Any]) -> Any:
        """A plain Python fact about the markets, for which nothing is computed."""
        found = []
        eqx.filter_eval_shape(
            lambda x, row: found.append(question(self.build(x, row))), self.unknowns.tree, shapes_of(self.cases.row, 1)
        )
        return found[0]

    def over_markets(self, function: Callable[[Any], Any], rows: Any, tangents: int = 0) -> Any:
        """Compute `jax.vmap(function)(rows)` in chunks that fit, for a function that solves one of the markets."""
        like = self.build(self.unknowns.tree, jax.tree.map(lambda x: x[0], self.cases.row))
        return map_solves(function, rows, like, tangents)

    @property
    def has_kinks(self) -> bool:
        """Whether demand jumps with prices, so that the fit is flat in some places and bent in others."""
        return self._traced(lambda market: market._has_kinks)

    def compared(self, eq: Any, case: Evidence) -> Compared:
        if self.residual is not None:
            errors = jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(self.residual(eq, case.row))])
            return {"residual": (errors, jnp.where(jnp.isnan(errors), jnp.nan, jnp.zeros_like(errors)))}
        found, prices = {}, eq.prices
        if (seen := case.observed.get("prices")) is not None:
            known = seen > 0  # A free good has no logarithm, and counts as missing.
            model, logs = jnp.log(jnp.where(known, prices, 1)), jnp.log(jnp.where(known, seen, 1))
            level = 0.0
            if not eq.market._has_price_level:  # Only relative prices count.
                level = divide((logs - model).sum(), known.sum(dtype=logs.dtype))
            found["prices"] = model + level, jnp.where(known, logs, jnp.nan)
            prices = jnp.where(known, jnp.exp(logs - level), prices)
        if (seen := case.observed.get("allocation")) is not None:
            incomes = eq.incomes[:, None]
            missing = jnp.isnan(seen) | (incomes == 0)
            shares = divide(jnp.where(missing, 0, seen) * prices[None], incomes)
            found["allocation"] = divide(eq.allocation * eq.prices[None], incomes), jnp.where(missing, jnp.nan, shares)
        return found

    def _weighted(self, eq: Any, case: Evidence, dtype: Any) -> tuple[Residuals, Compared]:
        compared, errors = self.compared(eq, case), []
        for kind, (model, seen) in compared.items():
            root = jnp.sqrt(case.weights.get(kind, jnp.ones((), dtype)))
            compared[kind] = model, (seen := jnp.where(root == 0, jnp.nan, seen))
            errors.append((jnp.where(jnp.isnan(seen), 0, model - seen) * root).ravel().astype(dtype))
        return jnp.concatenate(errors), jax.lax.stop_gradient(compared)

    def fitted(
        self, x: Vector, case: Evidence, solver: AbstractSolver | None, last: Any
    ) -> tuple[Residuals, tuple[Any, Compared, Scalar]]:
        """Solve one market, and give its weighted residuals, with 0 for what is missing.

        Beside them come its equilibrium, its comparison, and the sum of the squared sizes of the residuals' terms.
        """
        eq = solve(self.build(self.unknowns(x), case.row), solver, init=last)
        residuals, compared = self._weighted(eq, case, x.dtype)
        terms = term_sizes(lambda eq: self._weighted(eq, case, x.dtype)[0], eq)
        return residuals, (eq, compared, (terms**2).sum())


def counted(compared: Compared) -> Array:
    """How many observations there are."""
    return jnp.stack([(~jnp.isnan(seen)).sum(dtype=jnp.int32) for _, seen in compared.values()]).sum(dtype=jnp.int32)


def observed_markets(compared: Compared) -> Array:
    """How many markets have any."""
    each = [~jnp.isnan(seen).reshape(len(seen), -1).all(axis=1) for _, seen in compared.values()]
    return jnp.stack(each).any(axis=0).sum(dtype=jnp.int32)
