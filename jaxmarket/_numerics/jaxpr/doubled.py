"""Evaluating a function in twice the working precision, where no wider type may be used.

Each number is held as the sum of two, as in Dekker, "A floating-point technique for extending the available precision"
(1971). Arithmetic, and sums and products of arrays, keep both parts. Any other operation sees the rounded numbers, so
the result is never worse than usual. So does the whole of a jitted function with a logarithm or a power in it, where
doubling the rest would only cost time to compile.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from ..arrays import epsilon
from ..tolerances import is_double
from .walker import evaluate, nested_equations, walk

T = TypeVar("T")

_MOVES = {
    *("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice", "gather", "neg", "pad"),
    *("reshape", "rev", "scatter", "select_n", "slice", "split", "squeeze", "stack", "stop_gradient", "transpose"),
    *("tile", "unstack"),
}
_TRANSCENDENTAL = {"exp", "exp2", "expm1", "log", "log1p", "log2", "pow"}


class Doubled(NamedTuple):
    """A number in doubled precision, held as its rounded value plus the rest."""

    rounded: Float[Array, "*shape"]
    rest: Float[Array, "*shape"]


def doubled(function: Callable[[], T]) -> T:
    """Evaluate `function()` in doubled precision, and round only at the end.

    The arrays that it closes over count as exact.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)()
    results = walk(program, [], _apply, _opaque, _is_algebraic)
    return jax.tree.unflatten(jax.tree.structure(shapes), map(_rounded, results))


def _opaque(constant: Any) -> Any:
    """Hide a constant from XLA, which turns `(1 + x) - 1` into x and loses the rounding error that is to be kept."""
    zero = not isinstance(constant, jax.Array) and not np.any(constant)  # Sums with it are exact, and may be dropped.
    return constant if zero else jax.lax.optimization_barrier(constant)


def _is_algebraic(call: JaxprEqn) -> bool:
    return not any(each.primitive.name in _TRANSCENDENTAL for each in nested_equations(call))


def _rounded(x: Any) -> Any:
    return x.rounded if isinstance(x, Doubled) else x


def _paired(x: Any) -> Doubled:
    return x if isinstance(x, Doubled) else Doubled(jnp.asarray(x), jnp.zeros_like(x))


def _apply(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """Evaluate one equation in doubled precision.

    The inputs that are `real`, which means of the result's floating-point type, have two parts. The others are rounded.
    """
    name = equation.primitive.name
    types: list[Any] = [getattr(each.aval, "dtype", bool) for each in (*equation.invars, *equation.outvars)]
    real = [kind == types[-1] and jnp.issubdtype(kind, jnp.floating) for kind in types[: len(inputs)]]

    def plainly(*numbers: Any) -> list[Any]:
        """Evaluate the equation as JAX would, with these numbers in place of the real inputs."""
        supply = iter(numbers)
        given = [next(supply, _rounded(x)) if own else _rounded(x) for x, own in zip(inputs, real, strict=True)]
        return evaluate(equation, given)

    if not any(real) or (name in _MOVES and not any(isinstance(x, Doubled) for x in inputs)):
        return plainly()
    reals = itertools.compress(inputs, real)
    numbers = [_paired(jnp.asarray(x, types[-1]) if np.isscalar(x) else x) for x in reals]
    if name in _MOVES:
        return list(map(Doubled, plainly(), plainly(*(x.rest for x in numbers))))
    if name == "reduce_sum":
        return [jax.lax.reduce(numbers[0], _paired(jnp.zeros((), types[-1])), _add, equation.params["axes"])]
    if name == "scatter-add":
        return [_summed(lambda *terms: plainly(*terms)[0], numbers)]
    if name == "dot_general" and all(real):
        spelt = functools.partial(_as_sum_of_products, *equation.params["dimension_numbers"])
        return walk(jax.make_jaxpr(spelt)(*map(_rounded, inputs)), inputs, _apply)
    if name in _ARITHMETIC:
        return [_ARITHMETIC[name](*numbers)]
    return plainly()


def _joined(first: Array, second: Array) -> Doubled:
    """Add a number and a smaller one by Dekker's Fast2Sum. Near an infinity the smaller is NaN, and is left out."""
    second = jax.lax.select(jax.lax.is_finite(second), second, jax.lax.full_like(second, 0))
    total = first + second
    return Doubled(total, second - (total - first))


def _cut(x: Array, bits: int) -> Array:
    """Clear the last so many bits of a float.

    Unlike arithmetic, a mask is safe from a compiler's fused multiply-adds.
    """
    whole = jnp.int64 if is_double(x) else jnp.int32
    return jax.lax.bitcast_convert_type(jax.lax.bitcast_convert_type(x, whole) & whole(-(2**bits)), x.dtype)


@functools.partial(jax.jit, inline=True)
def _add(a: Doubled, b: Doubled) -> Doubled:
    """Add two doubled numbers by Knuth's TwoSum.

    This is inlined, since a call inside a reduction that goes unused crashes jaxlib 0.10.
    """
    total = a.rounded + b.rounded
    part = total - a.rounded
    return _joined(total, (a.rounded - (total - part)) + (b.rounded - part) + a.rest + b.rest)


def _subtract(a: Doubled, b: Doubled) -> Doubled:
    return _add(a, Doubled(-b.rounded, -b.rest))


def _surplus(a: Array, b: Array, near: Array) -> Array:
    """Return `a * b - near` where those nearly cancel, by Dekker's product.

    The products of the factors' halves are exact.
    """
    a_high, b_high = (_cut(x, jnp.finfo(x.dtype).nmant // 2 + 1) for x in (a, b))
    a_low, b_low = a - a_high, b - b_high
    return a_high * b_high - near + a_high * b_low + a_low * b_high + a_low * b_low


@jax.jit
def _multiply(a: Doubled, b: Doubled) -> Doubled:
    product = _cut(a.rounded * b.rounded, 1)
    return _joined(product, _surplus(a.rounded, b.rounded, product) + (a.rounded * b.rest + a.rest * b.rounded))


@jax.jit
def _divide(a: Doubled, b: Doubled) -> Doubled:
    guess = _cut(a.rounded / b.rounded, 1)
    return _joined(guess, (a.rest - guess * b.rest - _surplus(guess, b.rounded, a.rounded)) / b.rounded)


def _larger(a: Doubled, b: Doubled, sign: int = 1) -> Doubled:
    rounded = (jnp.maximum if sign > 0 else jnp.minimum)(a.rounded, b.rounded)
    return Doubled(rounded, jnp.where(rounded == a.rounded, a.rest, b.rest))


_ARITHMETIC: dict[str, Callable[..., Doubled]] = {
    "add": _add,
    "add_any": _add,
    "sub": _subtract,
    "mul": _multiply,
    "div": _divide,
    "max": _larger,
    "min": functools.partial(_larger, sign=-1),
}


def _summed(add_up: Callable[..., Array], numbers: Sequence[Doubled]) -> Doubled:
    """Compute the sums that `add_up` forms, in doubled precision.

    Each sum's terms are rounded to a grid so coarse that they add up exactly, and what that leaves is added apart.
    """
    sizes, to_terms = jax.vjp(add_up, *(jnp.abs(x.rounded) for x in numbers))
    grids = to_terms(_cut(sizes, jnp.finfo(sizes.dtype).nmant) * (2 * epsilon(sizes)))
    coarse = [jnp.where(g > 0, jnp.round(x.rounded / g) * g, 0) for x, g in zip(numbers, grids, strict=True)]
    fine = [x.rounded - part + x.rest for x, part in zip(numbers, coarse, strict=True)]
    return _add(_paired(add_up(*coarse)), _paired(add_up(*fine)))


def _as_sum_of_products(summed: Any, batched: Any, *operands: Array) -> Array:
    """Compute `dot_general` as a sum of products. The result has the batch's axes, and then each operand's own."""
    own = [[k for k in range(x.ndim) if k not in (*summed[side], *batched[side])] for side, x in enumerate(operands)]
    a, b = (x.transpose(*batched[side], *own[side], *summed[side]) for side, x in enumerate(operands))
    first, second, end = itertools.accumulate(map(len, (batched[0], *own)))
    products = jnp.expand_dims(a, range(second, end)) * jnp.expand_dims(b, range(first, second))
    return products.sum(axis=range(end, products.ndim))
