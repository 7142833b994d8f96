"""Reading the tables of three axes that state a piecewise-linear utility."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.inputs import Labels, Names, as_floats, by_name, labels_of, unique_names
from ..._numerics.types import Data


def names_in(tables: Data, goods_are_rows: bool) -> Labels:
    """Find the names in a dict or a list that holds a table for each trader. The first DataFrame names the goods."""
    if not isinstance(tables, Mapping | list | tuple) or not tables:
        return Labels()
    is_dict = isinstance(tables, Mapping)
    frames = [each for each in (tables.values() if is_dict else tables) if hasattr(each, "columns")]
    goods = labels_of(frames[0].T if goods_are_rows else frames[0]).goods if frames else None
    return Labels(unique_names(list(tables), "trader") if is_dict else None, goods)


def in_order(tables: Data, labels: Labels, what: str, goods_are_rows: bool) -> Data:
    """Put a table for each trader in the order of these names. Plain arrays are taken by position."""

    def by_good(table: Any, goods: Names | None) -> Any:
        if not hasattr(table, "columns"):
            return table
        return by_name(table, goods, what, "good") if goods_are_rows else by_name(table.T, goods, what, "good").T

    if hasattr(tables, "columns"):  # One table for all traders.
        return by_good(tables, labels.goods)
    tables = by_name(tables, labels.traders, what, "trader") if isinstance(tables, dict) else tables
    return [by_good(each, labels.goods) for each in tables] if isinstance(tables, list | tuple) else tables


def three_axes(slopes: Data, axes: str) -> Float[Array, "traders _ _"]:
    array = as_floats(slopes, "slopes")
    if array.ndim != 3 or 0 in array.shape:
        raise ValueError(f"slopes has shape {array.shape}. Give ({axes}).")
    return array


def spread(data: Data, what: str, shape: tuple[int, ...], like: Array) -> Float[Array, "..."]:
    """Convert numbers that have this shape, or only its last axes if they are the same for every trader or good."""
    array = as_floats(data, what, like)
    if array.shape != shape[len(shape) - array.ndim :]:
        raise ValueError(f"{what} has shape {array.shape}. Give {shape}, or only its last axes to share the numbers.")
    return jnp.broadcast_to(array, shape)
