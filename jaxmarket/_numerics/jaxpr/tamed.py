"""Giving a user's formula cheaper derivatives that survive a weight of zero.

In `(weight / price) ** 0.5` such a weight makes the slope in the price 0 times infinity. So powers, roots and
logarithms are swapped for equals whose slope is zero where it would be infinite. Not for a utility's value at a
bound, where an infinite slope means something.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from ..arrays import divide
from .walker import PLAIN_CALLS, evaluate, walk


@jax.custom_jvp
def _power(x: Array, y: Array) -> Array:
    return jax.lax.pow(x, y)


@functools.partial(_power.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    # From the result, which also spares a second power: they are most of a typical formula's cost.
    x, y = primals
    result = _power(x, y)
    by_base = y * divide(result, x, (y == 1).astype(x.dtype))
    by_exponent = result * jnp.log(jnp.where(x == 0, 1, x))
    slopes = (by_base, by_exponent)
    terms = (t * slope for t, slope in zip(tangents, slopes, strict=True) if not isinstance(t, SymbolicZero))
    return result, functools.reduce(jnp.add, terms)


def _flat_at_zero(function: Callable[[Array], Array], at_zero: float) -> Callable[[Array], Array]:
    return jax.jit(lambda x: jnp.where(x == 0, at_zero, function(jnp.where(x == 0, 1, x))))


_EQUALS: dict[str, Callable[..., Array]] = {
    "pow": jax.jit(_power),
    "sqrt": _flat_at_zero(jnp.sqrt, 0),
    "log": _flat_at_zero(jnp.log, -jnp.inf),
    "log2": _flat_at_zero(jnp.log2, -jnp.inf),
}


def tamed(function: Callable[..., Array], *arguments: Array) -> Array:
    """Call `function(*arguments)` with its powers, roots and logarithms swapped for equals that have finite slopes.

    A part that has a derivative rule of its own keeps that rule.
    """
    program = jax.make_jaxpr(function)(*arguments)
    return jnp.asarray(walk(program, arguments, _swapped, enters=lambda call: call.primitive.name in PLAIN_CALLS)[0])


def _swapped(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    equal = _EQUALS.get(equation.primitive.name)
    if equal is not None and all(jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in inputs):
        return [equal(*inputs)]
    return evaluate(equation, inputs)
