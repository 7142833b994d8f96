"""Helpers for groups of traders. A market of one family is a single group, so mixed markets are no special case."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

T = TypeVar("T")


def spans(sizes: Iterable[int]) -> list[slice]:
    """Return consecutive slices of these lengths."""
    return [slice(start, stop) for start, stop in itertools.pairwise([0, *itertools.accumulate(sizes)])]


def each(parts: Sequence[Any], sizes: Iterable[int], function: Callable[..., T], *divided: Any) -> tuple[T, ...]:
    """Call `function(part, ...)` for each group, with its rows of each array or entry of each tuple in `divided`."""
    return tuple(
        function(part, *(whole[k] if isinstance(whole, tuple) else whole[rows] for whole in divided))
        for k, (part, rows) in enumerate(zip(parts, spans(sizes), strict=True))
    )


def joined(results: Sequence[T]) -> T:
    """Concatenate the groups' results, which have a row for each trader."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *results)


def summed(results: Iterable[Any]) -> Any:
    return functools.reduce(jnp.add, results)


Packed: TypeAlias = tuple[Float[Array, "rows columns"], ...]


def packing(like: T) -> tuple[Callable[[T], Packed], Callable[[Packed], T]]:
    """Return two functions, which put a pytree's arrays of equal length side by side and part them again.

    Arithmetic then takes a kernel for each length, and not for each array. Rows stay whole, and so on their devices.
    """
    leaves, structure = jax.tree.flatten(like)
    lengths = [len(jnp.atleast_1d(x)) for x in leaves]
    members = [[k for k, own in enumerate(lengths) if own == length] for length in dict.fromkeys(lengths)]

    def pack(tree: T) -> Packed:
        arrays = jax.tree.leaves(tree)
        return tuple(jnp.hstack([arrays[k].reshape(lengths[k], -1) for k in group]) for group in members)

    def unpack(packed: Packed) -> T:
        arrays = {}
        for group, whole in zip(members, packed, strict=True):
            columns = spans(leaves[k].size // lengths[k] for k in group)
            arrays |= {k: whole[:, own].reshape(leaves[k].shape) for k, own in zip(group, columns, strict=True)}
        return structure.unflatten([arrays[k] for k in range(len(leaves))])

    return pack, unpack
