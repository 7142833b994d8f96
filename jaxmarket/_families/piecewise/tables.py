"""Reading the tables of three axes that state a piecewise-linear utility, and matching their names."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.inputs import Labels, Names, as_floats, by_names, labels_of, unique_names
from ..._numerics.types import Data


class NamedAxis(NamedTuple):
    """The names along one axis, if it has any, and what the axis counts."""

    names: Names | None
    kind: str


def axes_of(tables: Data, rows: str, columns: str) -> tuple[NamedAxis, NamedAxis, NamedAxis]:
    """Find the names in a dict or a list that holds a table for each trader. The first DataFrame names its two axes."""
    listed: Any = list(tables.values()) if isinstance(tables, Mapping) else tables
    frames = [each for each in listed if hasattr(each, "columns")] if isinstance(listed, list | tuple) else []
    first = labels_of(frames[0]) if frames else Labels()
    traders = unique_names(list(tables), "trader") if isinstance(tables, Mapping) else None
    return NamedAxis(traders, "trader"), NamedAxis(first.traders, rows), NamedAxis(first.goods, columns)


def three_axes(slopes: Data, axes: Sequence[NamedAxis]) -> Float[Array, "traders _ _"]:
    """Convert the slopes, with every trader's table in the order of the first."""
    array = as_floats(by_names(slopes, axes, "slopes"), "slopes")
    if array.ndim != 3 or 0 in array.shape:
        raise ValueError(f"slopes has shape {array.shape}. Give ({', '.join(f'{axis.kind}s' for axis in axes)}).")
    return array


def spread(data: Data, what: str, axes: Sequence[NamedAxis], slopes: Array) -> Float[Array, "..."]:
    """Convert numbers that have these leading axes of the slopes, or only the last of them if the rest share them."""
    shape, count = slopes.shape[: len(axes)], _count_axes(data)
    array = as_floats(by_names(data, axes[max(len(axes) - count, 0) :], what), what, slopes)
    if array.shape != shape[len(shape) - array.ndim :]:
        raise ValueError(f"{what} has shape {array.shape}. Give {shape}, or only its last axes to share the numbers.")
    return jnp.broadcast_to(array, shape)


def _count_axes(data: Data) -> int:
    if isinstance(data, Mapping | list | tuple):
        return 1 + _count_axes(next(iter(data.values() if isinstance(data, Mapping) else data), 0))
    return getattr(data, "ndim", 0)
