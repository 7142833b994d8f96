"""Arithmetic that stays finite, with finite derivatives, where an input is zero; and a few pytree helpers."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .tolerances import tolerances

T = TypeVar("T")
_Marked: TypeAlias = tuple[Float[Array, "*shape"], Bool[Array, "*shape"]]
"""Numbers, and where one was NaN."""
_SMALL = 4096
_SHORT = 16
_WORD = 32
# XLA splits a plain reduction along a longer axis into several kernels. A shorter one joins its neighbours.
_UNSPLIT = 32


def dot(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return `a @ b` at full precision, since recent GPUs otherwise round float32 products to ten bits."""
    return jnp.matmul(a, b, precision="highest")


def einsum(subscripts: str, *operands: Float[Array, "..."]) -> Float[Array, "..."]:
    """Compute `jnp.einsum` at full precision."""
    return jnp.einsum(subscripts, *operands, precision="highest")


def divide(top: ArrayLike, bottom: Float[Array, "..."], otherwise: ArrayLike = 0.0) -> Float[Array, "..."]:
    """Return `top / bottom`, and `otherwise` where the bottom is zero."""
    zero = bottom == 0
    return jnp.where(zero, otherwise, top / jnp.where(zero, 1, bottom))


def log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return the logarithm, with value -inf and derivative 0 at zero."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def unit(size: Float[Array, "..."]) -> Float[Array, "..."]:
    """Turn a size from the data into a unit of measurement, which is positive and a constant to autodiff."""
    return jax.lax.stop_gradient(jnp.where((size > 0) & jnp.isfinite(size), size, 1))


def default_tolerance(like: Any) -> float:
    """Return the largest residual that counts as exact in this array's type."""
    return tolerances(like).certificate


def epsilon(x: Any) -> float:
    """Return the spacing of `x`'s floating-point type at 1."""
    return float(jnp.finfo(x.dtype).eps)


def negligible(x: Any) -> float:
    """Return the smallest size in `x`'s type whose square, and the inverse of that, can still be held."""
    return tolerances(x).negligible


def rounding_pattern(like: Float[Array, " size"]) -> Float[Array, " size"]:
    """Return errors of two or three roundings each, with fixed signs and sizes that follow no pattern in the data."""
    wave = np.sin(np.arange(1, like.size + 1) ** 2 + 0.5)
    wave[1::2] = -np.sign(wave[:-1:2]) * np.abs(wave[1::2])  # Both signs, however few entries there are.
    return jnp.asarray((2 * np.sign(wave) + wave) * epsilon(like), like.dtype)


def worst(*errors: Float[Array, "..."]) -> Float[Array, ""]:
    """Return the largest entry of all the arrays, or 0 if that is larger.

    The result is inf if an entry is NaN, which XLA's maxima on a CPU may skip.
    """
    found, pending = [], {}
    for x in map(jax.lax.stop_gradient, errors):
        if x.size > _SMALL or max(x.shape, default=0) <= _UNSPLIT:
            found.append(jnp.where(jnp.isnan(x), jnp.inf, x).max(initial=0))
            continue
        pair = (x, jnp.isnan(x))
        if x.ndim > 1 and x.shape[-1] <= _SHORT:  # Short rows are unrolled, and then vectorised across the rows.
            pair = _reduced(pair, (x.ndim - 1,))
        kind = pair[0].shape  # Arrays of one shape share a kernel.
        pending[kind] = _larger(pending[kind], pair) if kind in pending else pair
    for shape, pair in pending.items():
        largest, undefined = _reduced(pair, tuple(range(len(shape))))
        found.append(jnp.where(undefined, jnp.inf, largest))
    return functools.reduce(jnp.maximum, found)


def _larger(first: _Marked, second: _Marked) -> _Marked:
    return jnp.maximum(first[0], second[0]), first[1] | second[1]


def _reduced(pair: _Marked, axes: tuple[int, ...]) -> _Marked:
    """Reduce the numbers and their NaN marks together, since XLA never splits a reduction with two operands."""
    return jax.lax.reduce(pair, (jnp.zeros((), pair[0].dtype), False), _larger, axes)


def sums(*arrays: Float[Array, "*shape"]) -> tuple[Float[Array, ""], ...]:
    """Return each array's sum, in as few kernels as can be."""
    if max(arrays[0].shape, default=0) <= _UNSPLIT:
        return tuple(x.sum() for x in arrays)
    return jax.lax.reduce(arrays, (jnp.zeros((), arrays[0].dtype),) * len(arrays), add, tuple(range(arrays[0].ndim)))


def stored(x: Array) -> Array:
    """Return the same array, but make a CPU work it out only once.

    XLA would otherwise repeat the work in each kernel, and each row, that uses the array. It does not fuse across a
    branch, even one that is always taken. On a GPU a branch would make the host wait.
    """

    def behind_a_branch(x: Array) -> Array:
        return jax.lax.cond(jax.lax.optimization_barrier(True), lambda: x, lambda: jnp.zeros_like(x))

    return jax.lax.platform_dependent(x, cpu=behind_a_branch, default=lambda x: x)


def read(x: Array, places: Any) -> Array:
    """Return `x[places]`, without the checks of the indices that would cost more than the reading."""
    return x.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def starts_of(counts: Int[Array, " runs"]) -> Int[Array, " runs"]:
    """Return where each run begins, if runs of these lengths are laid end to end."""
    return jnp.cumsum(counts, dtype=jnp.int32) - counts


def places_of(chosen: Bool[Array, " all"], size: int) -> Int[Array, " size"]:
    """Return the first `size` places that are chosen, padded with one past the end.

    This is quicker than `jnp.nonzero`.
    """
    ranks = jnp.where(chosen, jnp.cumsum(chosen, dtype=jnp.int32) - 1, size)
    return jnp.full(size, chosen.size, jnp.int32).at[ranks].set(jnp.arange(chosen.size, dtype=jnp.int32), mode="drop")


def few_places_of(chosen: Bool[Array, " all"], size: int) -> Int[Array, " size"]:
    """Do what `places_of` does, without an array of numbers as long as `chosen`. That is quicker if few are wanted.

    The flags are packed into words. Each place is found by a search among the words' counts, and then within its word.
    """
    if chosen.size < _WORD * size:
        return places_of(chosen, size)
    bits, ranks = jnp.arange(_WORD, dtype=jnp.uint32)[None], jnp.arange(size, dtype=jnp.int32)
    flags = jnp.pad(chosen, (0, -chosen.size % _WORD)).reshape(-1, _WORD)
    words = jax.lax.reduce(flags.astype(jnp.uint32) << bits, np.uint32(0), jax.lax.bitwise_or, (1,))
    counts = jax.lax.population_count(words).astype(jnp.int32)
    ends = jnp.cumsum(counts, dtype=jnp.int32)
    word = jnp.minimum(jnp.searchsorted(ends, ranks, side="right"), words.size - 1).astype(jnp.int32)
    up_to_each_bit = jax.lax.population_count(words[word][:, None] << (_WORD - 1 - bits)).astype(jnp.int32)
    offsets = (up_to_each_bit <= (ranks - (ends - counts)[word])[:, None]).sum(axis=1, dtype=jnp.int32)
    return jnp.where(ranks < ends[-1], word * _WORD + offsets, chosen.size)


def select(condition: Bool[ArrayLike, ""], chosen: T, otherwise: T) -> T:
    """Apply `jnp.where` to two pytrees, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def add(tree: T, other: T, weight: ArrayLike = 1) -> T:
    """Return `tree + weight * other`, leaf by leaf."""
    return jax.tree.map(lambda a, b: a + weight * b, tree, other)


def scale(tree: T, weight: ArrayLike) -> T:
    return jax.tree.map(lambda a: weight * a, tree)


def tree_stop_gradient(tree: T) -> T:
    """Apply `stop_gradient` to a pytree that may hold leaves other than floating-point arrays."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if eqx.is_inexact_array(a) else a, tree)


def tangent_of(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return zeros with the derivatives of `x`. Under `jit`, `x` is not even computed unless it is differentiated."""
    return _tangent_of.bind(x)


# A primitive, since reverse mode through a scan would drop a `custom_jvp`'s rule: see `derivatives.py`.
_tangent_of = Primitive("jaxmarket_tangent_of")
_tangent_of.def_impl(jnp.zeros_like)
_tangent_of.def_abstract_eval(lambda x: x)
mlir.register_lowering(_tangent_of, mlir.lower_fun(jnp.zeros_like, multiple_results=False))
ad.defjvp(_tangent_of, lambda tangent, x: tangent)
batching.primitive_batchers[_tangent_of] = lambda operands, axes: (tangent_of(*operands), axes[0])


def concrete(x: Any) -> np.ndarray | None:
    """Return the value of `x` on the host, or None under `jit` or `vmap`."""
    try:
        return np.asarray(tree_stop_gradient(x))
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        return None


def is_traced(x: Any) -> bool:
    """Say whether `x` is the tracer of a transformation, such as `jit`, `vmap` or `grad`."""
    return any(kind.__name__ == "Tracer" for kind in type(x).__mro__)  # The class itself is private to JAX.


def example_of(tree: Any) -> Any:
    """Return an array of the tree that has its widest floating-point type, or None if it holds no such numbers."""
    floats = [leaf for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
    return max(floats, key=lambda leaf: leaf.dtype.itemsize, default=None)


def within_loop(arrays: T, varying: Array) -> T:
    """Return the same arrays, tied to one that changes with a loop's turns.

    XLA moves whatever does not change out of a loop. That costs a kernel for each small step that would have joined its
    neighbours, and the work is done even if the loop never turns.
    """
    return jax.lax.optimization_barrier((arrays, varying))[0]


def if_needed(needed: Bool[Array, ""], function: Callable[[Any], T], operand: Any, otherwise: T) -> T:
    """Return `function(operand)` if it is `needed`, and `otherwise` if not.

    In a batch a `cond` always runs both branches, but this loop runs only if some market needs it.
    """
    return jax.lax.while_loop(
        lambda state: state[0],
        lambda state: (jnp.bool_(False), function(within_loop(operand, state[0]))),
        (needed, otherwise),
    )[1]


def on_device(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.device_put(x) if eqx.is_array(x) else x, tree)


def on_host(tree: Any) -> Any:
    """Copy a pytree's arrays to the host. `jax.device_get` would make arrays of a user's whole numbers too."""
    return jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, tree)


def full_precision() -> AbstractContextManager[Any]:
    """Ask for matrix products at full precision, since recent GPUs otherwise round float32 factors to ten bits.

    A precision that the user has chosen for their own code stands.
    """
    return jax.default_matmul_precision(jax.config.values["jax_default_matmul_precision"] or "highest")
