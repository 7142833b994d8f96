"""A step from one interior point to the next, and how long it is relative to the point."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._model.kkt import InverseJacobian, KKTSystem, Point
from ..._numerics.arrays import divide, rounding_pattern, sums, worst
from ..._numerics.groups import summed
from ..._numerics.tolerances import is_double
from ..._numerics.types import PerGood, Scalar


class Move(NamedTuple):
    """A move along the path: subtract `length` times `correction` from the point, and aim next at `barrier`."""

    correction: Point
    length: Scalar
    barrier: Scalar


def _relative(point: Point, correction: Point) -> list[tuple[Array, Array]]:
    """Return, for each kind of pair, the corrections as parts of the quantities and of the slacks."""
    each = zip(point.quantities, point.slacks, correction.quantities, correction.slacks, strict=True)
    return [(divide(dq, q), ds / s) for q, s, dq, ds in each]


def shrinkage(point: Point, correction: Point) -> Scalar:
    """Return the largest part of any quantity or slack that the full correction would take away."""
    return worst(*(jnp.maximum(dq, ds) for dq, ds in _relative(point, correction)))


def relative_size(point: Point, correction: Point) -> Scalar:
    """Return the largest relative change that a correction makes to a quantity or slack."""
    return worst(*(jnp.maximum(jnp.abs(dq), jnp.abs(ds)) for dq, ds in _relative(point, correction)))


def relative_product(point: Point, first: Point, second: Point) -> Scalar:
    """Return the inner product of two corrections, as relative changes of the quantities and slacks."""
    each = zip(_relative(point, first), _relative(point, second), strict=True)
    return summed(sums(dq * eq + ds * es)[0] for (dq, ds), (eq, es) in each)


def hidden_errors(conditions: KKTSystem, solve: InverseJacobian, point: Point) -> PerGood:
    """Estimate the errors in float32 prices that rounding could hide, where smooth demand hardly responds to them."""
    if is_double(point.prices) or (pinned := conditions.block.elastic_goods(point.prices, alone=True)) is None:
        return jnp.zeros_like(point.prices)
    noise = jnp.where(pinned, rounding_pattern(point.prices), 0)
    return jnp.where(pinned, jnp.abs(solve.of_excess(noise)), 0)
