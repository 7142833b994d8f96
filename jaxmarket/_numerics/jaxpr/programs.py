"""Questions about a function's program, answered by tracing it. Nothing is computed."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.extend.core import Literal

from .fingerprints import current_fingerprint, shapes_of
from .walker import nested_equations

T = TypeVar("T")


def primitives_in(function: Callable[..., Any], *arguments: Any) -> set[str]:
    """Return the names of the JAX primitives that a call would use on arrays alone, at any depth.

    One with a literal among its inputs, as in `x == 0`, is left out.
    """
    program = jax.make_jaxpr(lambda: function(*arguments))()
    equations = (each for outer in program.eqns for each in nested_equations(outer))
    return {each.primitive.name for each in equations if not any(isinstance(x, Literal) for x in each.invars)}


def by_shape(function: Callable[[Any], T]) -> Callable[[Any, int], T]:
    """Cache a function whose plain Python result depends only on a pytree's structure, shapes and user's code.

    The cached function's second argument is the number of leading batch axes to ignore.
    """

    @functools.lru_cache(256)
    def answer(structure: Any, leaves: tuple[Any, ...], fingerprint: Hashable) -> T:
        found = []
        eqx.filter_eval_shape(lambda tree: found.append(function(tree)), structure.unflatten(leaves))
        return found[0]

    def ask(tree: Any, batch_axes: int) -> T:
        leaves, structure = jax.tree.flatten(tree)
        return answer(structure, tuple(shapes_of(leaves, batch_axes)), current_fingerprint.value)

    return ask
