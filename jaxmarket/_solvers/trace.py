"""A record of a solve whose size does not depend on the number of steps."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics.types import Count, PerGood, Scalar


class Progress(NamedTuple):
    """A block of steps, of which the first `taken` rows are real."""

    taken: Count
    residuals: Float[Array, " block"]
    prices: Float[Array, "block goods"]

    @staticmethod
    def single(residual: Scalar, prices: PerGood) -> "Progress":
        return Progress(jnp.int32(1), residual[None], prices[None])


class Trace(eqx.Module):
    """A record of evenly spaced steps of a solve, which `solve(..., trace=True)` returns as the result's `trace`.

    The number of rows is fixed. When the record fills, every other row is dropped and the spacing doubles.

    Attributes:
        steps: The step of each row, counted from 1, of shape (rows,). It is 0 in unused rows.
        residuals: The solver's own measure of error, of shape (rows,). For `Tatonnement` it is the excess demand of the
            averaged bundles. It is NaN in unused rows.
        prices: The prices at each row's step, of shape (rows, goods). For a rule they are those that it announced, so
            that step 1 has the starting prices. For a Newton-type solver they are those that the step reached. They are
            NaN in unused rows.

    Examples:
        >>> market = jm.FisherMarket(jm.CobbDouglas([[1, 3]]), budgets=4)
        >>> trace = jm.solve(market, jm.Additive(0.5), trace=True).trace
        >>> trace.steps[:2].tolist(), trace.prices[:2].tolist()
        ([1, 2], [[2.0, 2.0], [1.75, 2.25]])
    """

    steps: Int[Array, " rows"]
    residuals: Float[Array, " rows"]
    prices: Float[Array, "rows goods"]
    _spacing: Count


def empty_trace(rows: int, like: PerGood) -> Trace:
    blank = jnp.full((rows, like.size), jnp.nan, like.dtype)
    return Trace(jnp.zeros(rows, jnp.int32), blank[:, 0], blank, jnp.int32(1))


def record(trace: Trace, taken: Count, progress: Progress) -> Trace:
    """Return the trace with a block of steps added, which follow the `taken` steps before them."""
    rows, offsets = trace.steps.size, jnp.arange(progress.residuals.size, dtype=jnp.int32)

    # The spacing grows by the least power of 2 that makes room. A loop of doublings would stop reverse mode.
    overflow = (taken + progress.taken) // trace._spacing // (rows + 1)
    stride = jnp.int32(1) << (32 - jax.lax.clz(overflow))

    def thin(trace: Trace) -> Trace:
        kept = stride * jnp.arange(1, rows + 1, dtype=jnp.int32) - 1
        columns = ((trace.steps, 0), (trace.residuals, jnp.nan), (trace.prices, jnp.nan))
        steps, residuals, prices = (x.at[kept].get(mode="fill", fill_value=blank) for x, blank in columns)
        return Trace(steps, residuals, prices, stride * trace._spacing)

    trace = jax.lax.cond(stride > 1, thin, lambda same: same, trace)
    steps = taken + offsets + 1
    row = jnp.where((offsets < progress.taken) & (steps % trace._spacing == 0), steps // trace._spacing - 1, rows)
    return Trace(
        trace.steps.at[row].set(steps, mode="drop"),
        trace.residuals.at[row].set(progress.residuals, mode="drop"),
        trace.prices.at[row].set(progress.prices, mode="drop"),
        trace._spacing,
    )
