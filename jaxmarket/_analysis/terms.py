"""The size of the terms in a user's formula, against which a search judges whether its value is 0."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_PATTERNS = 4  # Terms may cancel under one pattern of changes, but hardly under all of them.


def term_sizes(function: Callable[[Any], Float[Array, "*shape"]], inputs: Any) -> Float[Array, "*shape"]:
    """Estimate how far each result moves if every number in `inputs` changes by its own size.

    For `price - 5` that is the price. The estimate has the result's units and depends on nothing but the inputs. It
    never exceeds the sum of the terms' sizes, so a tolerance that is based on it errs on the strict side.
    """
    arrays, rest = eqx.partition(inputs, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(jax.lax.stop_gradient(arrays))

    def response(pattern: Array) -> Array:
        changes, first = [], 0
        for x in leaves:
            # Pattern 0 raises all the numbers alike. The others are waves whose frequencies are unrelated.
            places = jnp.arange(x.size, dtype=x.dtype).reshape(x.shape) + first % 1009
            changes.append(jnp.where(jnp.isfinite(x), x, 0) * jnp.cos(2.4 * pattern.astype(x.dtype) * places))
            first += x.size
        return jax.jvp(lambda x: function(eqx.combine(structure.unflatten(x), rest)), (leaves,), (changes,))[1]

    responses = jnp.abs(jax.vmap(response)(jnp.arange(_PATTERNS)))
    return jax.lax.stop_gradient(jnp.where(jnp.isfinite(responses), responses, 0).max(axis=0))


def sum_of_terms(function: Callable[[Any], Float[Array, ""]], inputs: Any) -> Float[Array, ""]:
    """Add up the sizes of the terms of a single result, which takes one derivative in reverse mode."""
    arrays, rest = eqx.partition(inputs, eqx.is_inexact_array)
    arrays = jax.lax.stop_gradient(arrays)
    slopes = jax.grad(lambda x: function(eqx.combine(x, rest)))(arrays)
    terms = jax.tree.leaves(jax.tree.map(lambda x, slope: jnp.abs(x * slope), arrays, slopes))
    return jax.lax.stop_gradient(jnp.stack([jnp.where(jnp.isfinite(x), x, 0).sum() for x in terms]).sum())
