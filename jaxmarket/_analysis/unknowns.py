"""A pytree of numbers that a search may change, as one vector with names and bounds."""

import numbers
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.inputs import as_floats
from .._numerics.arrays import concrete, example_of

Vector: TypeAlias = Float[Array, " unknowns"]


def with_float_leaves(tree: Any, what: str, like: Any = None) -> Any:
    """Python numbers and integer arrays as floats. Inside an Equinox module they are settings, and stay as they are."""
    like = example_of(tree) if like is None or example_of(tree) is not None else like

    def convert(leaf: Any) -> Any:
        is_number = isinstance(leaf, numbers.Real) or eqx.is_array(leaf) or hasattr(leaf, "to_numpy")
        return as_floats(leaf, what, like) if is_number else leaf

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, eqx.Module))


class Unknowns(eqx.Module):
    """The floating-point arrays of `tree`, end to end. Its other leaves are kept as they are."""

    tree: Any

    @property
    def _arrays(self) -> list[Array]:
        return jax.tree.leaves(eqx.filter(self.tree, eqx.is_inexact_array))

    @property
    def size(self) -> int:
        return sum(x.size for x in self._arrays)

    @property
    def vector(self) -> Vector:
        return jnp.concatenate([x.ravel() for x in self._arrays])

    @property
    def names(self) -> list[str]:
        """As "rho" and "weights[0, 2]"."""
        names = []
        for path, x in jax.tree.leaves_with_path(eqx.filter(self.tree, eqx.is_inexact_array)):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            names += [f"{name}{list(place)}" if place else name or "0" for place in np.ndindex(x.shape)]
        return names

    def shaped(self, vector: Array) -> Any:
        """A tree with only these numbers."""
        arrays, structure = jax.tree.flatten(eqx.filter(self.tree, eqx.is_inexact_array))
        parts = zip(jnp.split(vector, np.cumsum([x.size for x in arrays])[:-1].tolist()), arrays, strict=True)
        return structure.unflatten([part.reshape(x.shape).astype(x.dtype) for part, x in parts])

    def __call__(self, vector: Vector) -> Any:
        """The tree with these numbers."""
        return eqx.combine(self.shaped(vector), eqx.filter(self.tree, eqx.is_inexact_array, inverse=True))

    def spread(self, given: Any, default: float, what: str) -> Vector:
        """One number for each unknown. `given` is like the tree, but may stop at any level or leave keys out."""
        dtype = self.vector.dtype

        def filled(own: Any, part: Any) -> list[Array]:
            if not Unknowns(part).size:
                return []
            if isinstance(own, dict) and isinstance(part, dict):
                if unknown := own.keys() - part.keys():
                    raise ValueError(f"it names {unknown.pop()!r}, which is not among them")
                return [
                    x
                    for key in (part if isinstance(part, OrderedDict) else sorted(part))
                    for x in filled(own.get(key), part[key])
                ]
            if own is None or isinstance(own, numbers.Real | np.generic) or eqx.is_array(own) or eqx.is_array(part):
                value = jnp.asarray(default if own is None else own, dtype)
                if value.ndim == 1 and value.size == Unknowns(part).size:
                    return [value]
                return [jnp.broadcast_to(value, x.shape).ravel() for x in Unknowns(part)._arrays]
            children, structure = _children(part)
            return [x for pair in zip(structure.flatten_up_to(own), children, strict=True) for x in filled(*pair)]

        try:
            return jnp.concatenate(filled(given, self.tree))
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{what} does not match the unknowns: {error}. Give one number, or their structure."
            ) from None

    def check(self, lower: Vector, upper: Vector, noun: str) -> None:
        """Outside `jit` and `vmap`, raise for a start or bounds that make no sense."""
        faults: dict[str, Callable[[], Any]] = {
            "starts at a value that is not finite. Give it a number.": lambda: ~jnp.isfinite(self.vector),
            "has a lower bound above its upper one, or a bound that is NaN.": lambda: ~(lower <= upper),
        }
        for message, find in faults.items():
            if (bad := concrete(find())) is not None and bad.any():
                raise ValueError(f"{noun} {self.names[bad.argmax()]!r} {message}")


def _children(tree: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, is_leaf=lambda node: node is not tree)
