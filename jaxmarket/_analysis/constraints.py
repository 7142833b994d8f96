"""The sets to which `design` keeps its parameters, by projection."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.roots import bisect

Parameter = Float[Array, "*shape"]


class Constraint(eqx.Module):
    """The base class of the constraints that keep the parameters of `design` within a set.

    A subclass need only define `project`.

    Examples:
        >>> class AtMostDouble(jm.Constraint):
        ...     def project(self, x, initial):
        ...         return jnp.minimum(x, 2 * initial)
        >>> AtMostDouble().project(jnp.array([1.0, 5.0]), jnp.ones(2)).tolist()
        [1.0, 2.0]
    """

    @abc.abstractmethod
    def project(self, x: Parameter, initial: Parameter) -> Parameter:
        """Return the allowed point that is nearest to `x`.

        Args:
            x: A trial value of the parameter, in the parameter's own shape.
            initial: The parameter's value in the market that was passed to `design`.

        Returns:
            An array of the same shape as `x`.
        """


class Bounds(Constraint):
    """A constraint for `design` that keeps each entry of a parameter between two bounds.

    Attributes:
        lower: The lower bound: a number, or an array of the parameter's shape. By default there is none.
        upper: The upper bound, in the same form. By default there is none.

    Examples:
        >>> jm.Bounds(0, 2).project(jnp.array([-1.0, 1.0, 3.0]), jnp.ones(3)).tolist()
        [0.0, 1.0, 2.0]
    """

    lower: Any = -jnp.inf
    upper: Any = jnp.inf

    def project(self, x: Parameter, initial: Parameter) -> Parameter:
        """Clip each entry of `x` to the bounds."""
        import optax  # Here, since it is slow to load.

        return optax.projections.projection_box(x, jnp.asarray(self.lower, x.dtype), jnp.asarray(self.upper, x.dtype))


class Positive(Constraint):
    """A constraint for `design` that keeps each entry of a parameter above 0.

    Attributes:
        floor: The least value of an entry, as a part of the mean size of the parameter's initial entries.

    Examples:
        >>> jm.Positive(floor=0.25).project(jnp.array([-1.0, 3.0]), jnp.array([2.0, 2.0])).tolist()
        [0.5, 3.0]
    """

    floor: Any = 1e-6

    def project(self, x: Parameter, initial: Parameter) -> Parameter:
        """Raise each entry of `x` to at least `floor` times the mean size of `initial`."""
        return Bounds(self.floor * jnp.abs(initial).mean()).project(x, initial)


class FixedTotal(Constraint):
    """A constraint for `design` that holds the sum of a parameter's entries fixed, and each entry between bounds.

    Attributes:
        total: The sum of the entries. By default it is their initial sum.
        lower: The lower bound on each entry: a number, or an array of the parameter's shape. By default it is 0.
        upper: The upper bound, in the same form. By default there is none.

    Examples:
        >>> jm.FixedTotal().project(jnp.array([2.0, 4.0]), jnp.array([2.0, 2.0])).round(2).tolist()
        [1.0, 3.0]
    """

    total: Any = None
    lower: Any = 0.0
    upper: Any = jnp.inf

    def project(self, x: Parameter, initial: Parameter) -> Parameter:
        """Return the nearest point to `x` that has the total and lies within the bounds, or NaN if there is none."""
        total = initial.sum() if self.total is None else jnp.asarray(self.total, x.dtype)
        within = Bounds(self.lower, self.upper).project
        span = jnp.abs(x).max() + jnp.abs(within(x, x)).sum() + jnp.abs(total)
        projected = within(x - bisect(lambda shift: within(x - shift, x).sum() - total, -2 * span, 2 * span), x)
        return jnp.where(jnp.abs(projected.sum() - total) <= 1e-4 * span, projected, jnp.nan)
