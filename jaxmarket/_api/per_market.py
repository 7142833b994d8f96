"""Arguments that come with a batch of markets: one for each market, or one that they all share."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._markets import MarketBase
from .._model.inputs import as_floats
from .._model.padding import Axes, Roster
from .._numerics.arrays import concrete, example_of
from .._runtime.padding import grown
from .members import EquilibriumBase
from .stacking import Groups


def outlines(batch: MarketBase) -> list[Any]:
    """Return a stand-in for each market of a batch, with its own size and names; or just one, if all are alike."""
    leaves, structure = jax.tree.flatten(batch)
    members = [(structure, [np.shape(x)[len(batch._batch_shape) :] for x in leaves])]
    if (extent := getattr(batch, "_extent", None)) is not None and isinstance(extent.roster, Roster):
        numbers = concrete(extent.number)
        members = extent.roster.members if numbers is None else [extent.roster.members[int(k)] for k in numbers.flat]
    zero = np.zeros((), example_of(batch).dtype)
    return [own.unflatten([np.broadcast_to(zero, shape) for shape in shapes]) for own, shapes in members]


def axes_in(given: Any) -> int:
    """Count the axes of an argument, which may be nested lists or dicts. An equilibrium counts as its prices do."""
    if isinstance(given, EquilibriumBase | Groups):
        return np.ndim(given.converged) + 1
    if isinstance(given, Mapping | list | tuple):
        return 1 + axes_in(next(iter(given.values() if isinstance(given, Mapping) else given), 0))
    return len(getattr(given, "shape", ()))


def for_each_market(
    batch: MarketBase, given: Any, what: str, shape: tuple[int, ...], convert: Callable[[Any, Any], Array]
) -> Array:
    """Return an array with an entry of this padded `shape` for each market.

    `convert(market, entry)` checks one market's entry and matches its names. A plain array is taken by position.
    """
    (count,), each = batch._batch_shape, outlines(batch)
    if axes_in(given) <= len(shape):
        entries = [given] * len(each)
    elif isinstance(given, jax.Array | np.ndarray):
        if given.shape != (count, *shape):
            raise ValueError(f"{what} has shape {given.shape}. Give {shape} for each of the {count:,} markets.")
        return as_floats(given, what).astype(example_of(batch).dtype)
    elif len(entries := _entries(given)) != count:
        raise ValueError(f"{what} has {len(entries):,} entries, but there are {count:,} markets. Give one for each.")
    arrays = [grown(convert(each[k % len(each)], entry), shape, Axes("", 0)) for k, entry in enumerate(entries)]
    return jnp.broadcast_to(jnp.stack(arrays), (count, *shape))


def _entries(given: Any) -> list[Any]:
    """List one entry for each market. A DataFrame's row is blank under the goods that its market lacks."""
    return [row.dropna() for _, row in given.iterrows()] if hasattr(given, "columns") else list(given)


def by_group(markets: Groups, given: Any, what: str, axes: int) -> list[Any]:
    """Divide an argument among the groups of markets.

    `axes` is the number of axes in one market's entry: 1 for prices, and 2 for an allocation.
    """
    if axes_in(given) <= axes:
        return [given] * len(markets.batches)
    if isinstance(given, Groups) and given._places == markets._places:
        return list(given.batches)
    if len(given) != len(markets):
        raise ValueError(
            f"{what} has {len(given):,} entries, but there are {len(markets):,} markets. Give one for each."
        )
    members = [
        [k for k, (own, _) in enumerate(markets._places) if own == number] for number in range(len(markets.batches))
    ]
    if isinstance(given, jax.Array | np.ndarray):
        each = zip(members, markets.batches, strict=True)
        return [given[np.array(rows), *map(slice, batch.shape[-axes:])] for rows, batch in each]
    entries = _entries(given)
    return [[entries[k] for k in rows] for rows in members]
