"""Pairing a search's unknowns with their conditions and bounds, by name wherever they have names.

JAX sorts a dict's keys. A dict that was written in another order therefore has two orders, and cannot be paired with
anything by position.
"""

from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.inputs import by_name

Path: TypeAlias = tuple[Hashable, ...]


def _branches(node: Any) -> dict[Any, Any]:
    """List a container's members by name or place, in the order in which JAX flattens them."""
    if isinstance(node, Mapping):
        return dict(jax.tree.map(lambda x: x, node, is_leaf=lambda x: x is not node))
    if isinstance(node, list | tuple):
        return dict(zip(getattr(node, "_fields", range(len(node))), node, strict=True))
    return {}


def reordered(tree: Any, path: Path = ()) -> frozenset[Path]:
    """Find the dicts within `tree` whose written order JAX would change."""
    branches = _branches(tree)
    own = [path] if isinstance(tree, Mapping) and list(tree) != list(branches) else []
    return frozenset(own).union(*(reordered(each, (*path, key)) for key, each in branches.items()))


def _size(tree: Any) -> int:
    return sum(np.size(x) for x in jax.tree.leaves(tree))


def paired(conditions: Any, instruments: Any, doubts: frozenset[Path] | None, path: Path = ()) -> list[Array]:
    """Flatten the conditions in the order of their instruments.

    `doubts` is `reordered(init)`. It is None where there are no bounds, since any pairing then has the same solutions.
    """
    given, own = _branches(conditions), _branches(instruments)
    alike = bool(own) and given.keys() == own.keys()
    if alike and all(_size(given[key]) == _size(each) for key, each in own.items()):
        return [x for key, each in own.items() for x in paired(given[key], each, doubts, (*path, key))]
    if doubts is not None and _size(conditions) > 1:
        shared = isinstance(instruments, Mapping) and isinstance(conditions, Mapping) and given.keys() & own.keys()
        if shared or reordered(conditions) or any(each[: len(path)] == path for each in doubts):
            names = [
                jax.tree_util.keystr(place, simple=True, separator=".")
                for place, _ in jax.tree.leaves_with_path(instruments)
            ]
            raise ValueError(
                "It is not clear which condition belongs to which instrument. Make `condition` return the structure "
                f"of `init`, with the instruments' own keys: {names}."
            )
    return [jnp.ravel(x) for x in jax.tree.leaves(conditions)]


def in_order_of(start: Any, given: Any, what: str) -> Any:
    """Put bounds, or any such numbers, in the order of the starting values as the user wrote them."""
    if hasattr(start, "iloc") and (hasattr(given, "iloc") or isinstance(given, dict)):
        given = by_name(given, tuple(start.index), what, "unknown")
        if hasattr(start, "columns") and hasattr(given, "columns"):
            given = by_name(given.T, tuple(start.columns), what, "unknown").T
        return np.asarray(given, float)
    if isinstance(start, Mapping) and hasattr(given, "iloc"):
        given = given.to_dict()
    if isinstance(start, Mapping) and isinstance(given, dict):
        return {key: in_order_of(start.get(key), each, what) for key, each in given.items()}
    if type(given) is type(start) and type(given) in (list, tuple) and len(given) == len(start):
        return type(given)(in_order_of(*pair, what) for pair in zip(start, given, strict=True))
    if getattr(given, "shape", ()) == (_size(start),) and reordered(start):
        raise ValueError(f"{what} is an array, but its unknowns are in a dict. Give a dict with the same keys.")
    return given
