"""Weighted power means in the log domain, accurate for exponents from very negative, through zero, to very large."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arrays import negligible
from .tables import Table, row_softmax
from .types import Entries, PerTrader

_NEAR_ZERO = 0.01  # Dividing by a smaller power would lose more than two digits.


def _plain(table: Table, log_weights: Entries, logs: Entries, power: PerTrader) -> PerTrader:
    """Return the log power mean by its plain formula, which loses accuracy where the power is near 0."""
    power = jnp.where(power == 0, negligible(power), power)
    weighted, finite = log_weights > -jnp.inf, jnp.isfinite(logs)
    limits = jax.lax.stop_gradient(table.by_row(power) * logs)
    terms = jnp.where(weighted & finite, log_weights + table.by_row(power) * jnp.where(finite, logs, 0), -jnp.inf)
    # An infinite or NaN term decides its row.
    deciding = table.sum_rows(jnp.where(weighted & ~(limits < jnp.inf), limits, 0))
    log_sum = jnp.where(deciding == 0, row_softmax(table, terms)[1], deciding)
    ordinary = jnp.isfinite(log_sum)
    return jnp.where(ordinary, jnp.where(ordinary, log_sum, 0) / power, jax.lax.stop_gradient(log_sum / power))


def _over_argument(
    function: Callable[[Array], Array], series: list[float], x: Float[Array, "..."]
) -> Float[Array, "..."]:
    """Return `function(x) / x`, by its Taylor series close to 0."""
    close = jnp.abs(x) < 1e-3
    safe, small = jnp.where(close, 1, x), jnp.where(close, x, 0)
    near = functools.reduce(lambda total, term: total * small + term, series[::-1])  # `polyval` compiles a loop.
    return jnp.where(close, near, function(safe) / safe)


def expm1_ratio(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return `expm1(x) / x`, which is 1 at 0."""
    return _over_argument(jnp.expm1, [1, 1 / 2, 1 / 6, 1 / 24, 1 / 120], x)


def log1p_ratio(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return `log1p(x) / x`, which is 1 at 0."""
    return _over_argument(jnp.log1p, [1, -1 / 2, 1 / 3, -1 / 4, 1 / 5, -1 / 6], x)


def _careful(table: Table, log_weights: Entries, logs: Entries, power: PerTrader) -> PerTrader:
    """Return the log power mean without dividing by a small power, which would magnify the sum's rounding error."""
    weighted = log_weights > -jnp.inf
    small = (jnp.abs(power) < _NEAR_ZERO) & ~table.max_rows(weighted & ~jnp.isfinite(logs))
    gentle, used = jnp.where(small, power, 0), jnp.where(weighted & table.by_row(small), logs, 0)
    growth = expm1_ratio(table.by_row(gentle) * used)
    mean = table.sum_rows(jnp.exp(log_weights) * used * growth)
    mean *= log1p_ratio(gentle * mean)
    return jnp.where(small, mean, _plain(table, log_weights, logs, jnp.where(small & (power == 0), 1, power)))


@eqx.filter_custom_jvp
def log_power_mean(table: Table, log_weights: Entries, logs: Entries, power: PerTrader) -> PerTrader:
    """Return `log((sum_j w_j x_j^power)^(1/power))` for each row.

    The weights must sum to 1, and `logs` may be infinite.
    """
    if log_weights.size < 10_000:  # A second branch would cost more to compile than it saves.
        return _careful(table, log_weights, logs, power)
    return jax.lax.cond(jnp.any(jnp.abs(power) < _NEAR_ZERO), _careful, _plain, table, log_weights, logs, power)


@log_power_mean.def_jvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PerTrader, PerTrader]:
    # Without the branch, which JAX cannot transpose once `vmap` has turned it into a selection.
    mean, tangent = eqx.filter_jvp(_careful, primals, tangents)
    return mean, jnp.zeros_like(mean) if tangent is None else tangent
