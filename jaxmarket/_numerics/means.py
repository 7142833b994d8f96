"""Weighted power means in the log domain, accurate for exponents from very negative, through zero, to very large."""

import jax
import jax.numpy as jnp

from .._types import Entries, PerTrader
from .arrays import negligible
from .tables import Table, row_softmax

_NEAR_ZERO = 0.01


def log_power_mean(table: Table, log_weights: Entries, logs: Entries, power: PerTrader) -> PerTrader:
    """`log((sum_j w_j x_j^power)^(1/power))` for each row, the weights summing to 1. `logs` may be infinite."""
    power = jnp.where(power == 0, negligible(power), power)
    weighted, finite = log_weights > -jnp.inf, jnp.isfinite(logs)
    exponents = table.by_row(power) * jnp.where(finite, logs, 0)
    limits = jax.lax.stop_gradient(table.by_row(power) * logs)
    unbounded = table.max_rows(weighted & (limits == jnp.inf))
    exponents = jnp.where(weighted & (finite | (limits == jnp.inf)), exponents, -jnp.inf)
    log_sum = row_softmax(table, log_weights + exponents)[1]

    def near_zero() -> PerTrader:
        # Dividing by a small power would magnify the rounding error of a sum close to 1.
        small = jnp.abs(power) < _NEAR_ZERO
        excess = table.sum_rows(jnp.exp(log_weights) * jnp.expm1(jnp.where(table.by_row(small), exponents, 0)))
        close = small & (excess > -0.5)
        return jnp.where(close, jnp.log1p(jnp.where(close, excess, 0)), log_sum)

    log_sum = jax.lax.cond(jnp.any(jnp.abs(power) < _NEAR_ZERO), near_zero, lambda: log_sum)
    log_sum = jnp.where(unbounded, jnp.inf, log_sum)
    ordinary = jnp.isfinite(log_sum)
    mean = jnp.where(ordinary, jnp.where(ordinary, log_sum, 0) / power, jax.lax.stop_gradient(log_sum / power))
    return jnp.where(table.max_rows(weighted & jnp.isnan(logs)), jnp.nan, mean)
