"""The sets to which `design` keeps its parameters, by projection."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.roots import bisect

Parameter = Float[Array, "*shape"]


class Constraint(eqx.Module):
    """The base class of the constraints. A subclass need only define `project`."""

    @abc.abstractmethod
    def project(self, x: Parameter, initial: Parameter) -> Parameter:
        """The allowed point nearest to `x`. `initial` is the parameter's value in the market that was passed in."""


class Bounds(Constraint):
    """Each entry lies between `lower` and `upper`, which are numbers or arrays."""

    lower: Any = -jnp.inf
    upper: Any = jnp.inf

    def project(self, x: Parameter, initial: Parameter) -> Parameter:
        import optax  # Here, since it is slow to load.

        return optax.projections.projection_box(x, jnp.asarray(self.lower, x.dtype), jnp.asarray(self.upper, x.dtype))


class Positive(Constraint):
    """Each entry stays above `floor` times the parameter's mean initial size."""

    floor: Any = 1e-6

    def project(self, x: Parameter, initial: Parameter) -> Parameter:
        return Bounds(self.floor * jnp.abs(initial).mean()).project(x, initial)


class FixedTotal(Constraint):
    """The entries sum to `total`, by default their initial sum, and each lies between `lower` and `upper`.

    If the bounds leave no such point, the projection is NaN.
    """

    total: Any = None
    lower: Any = 0.0
    upper: Any = jnp.inf

    def project(self, x: Parameter, initial: Parameter) -> Parameter:
        total = initial.sum() if self.total is None else jnp.asarray(self.total, x.dtype)
        within = Bounds(self.lower, self.upper).project
        span = jnp.abs(x).max() + jnp.abs(within(x, x)).sum() + jnp.abs(total)
        projected = within(x - bisect(lambda shift: within(x - shift, x).sum() - total, -2 * span, 2 * span), x)
        return jnp.where(jnp.abs(projected.sum() - total) <= 1e-4 * span, projected, jnp.nan)
