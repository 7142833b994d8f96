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
    """Evenly spaced steps of a solve. When the record fills, every other row is dropped and the spacing doubles.

    Attributes:
        steps: The step of each row, counted from 1, and 0 in unused rows.
        residuals: The solver's own measure of error, NaN in unused rows. For `Tatonnement` it is the excess demand of
            the averaged bundles.
        prices: The prices that a rule announced at that step, so that step 1 has the starting prices; for a Newton-type
            solver, those that the step reached. NaN in unused rows.
    """

    steps: Int[Array, " rows"]
    residuals: Float[Array, " rows"]
    prices: Float[Array, "rows goods"]
    _spacing: Count


def empty_trace(rows: int, like: PerGood) -> Trace:
    blank = jnp.full((rows, like.size), jnp.nan, like.dtype)
    return Trace(jnp.zeros(rows, jnp.int32), blank[:, 0], blank, jnp.int32(1))


def record(trace: Trace, taken: Count, progress: Progress) -> Trace:
    """Add the steps that follow the first `taken`."""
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
