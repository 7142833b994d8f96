"""Joining markets of any sizes into one batch, or into a few."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._markets import Market, MarketBase
from .._model.inputs import Labels, unlabelled
from .._model.padding import Axes, Extent, Roster, axes_of, replaced
from .._numerics.arrays import example_of
from .._runtime.device import is_plain
from .._runtime.padding import grown
from .members import checked_index, rows

# Another group means another program to compile. So a split must save both a large part and a large amount of work.
_WORTHWHILE_RATIO, _WORTHWHILE_ENTRIES = 3, 100_000


class Groups(eqx.Module):
    """A list of markets, or of their results, that is held as several batches because their shapes differ.

    `stack`, `solve_batch` and `evaluate` return it where one padded batch would be inexact or wasteful. It has a
    length, and `groups[k]` is member k of the list. It also has its members' array attributes, such as `prices`, with
    the list's order on the first axis and zeros as padding.

    Attributes:
        batches: The batches, as a tuple. The members of each have one shape.

    Examples:
        >>> groups = jm.stack([jm.FisherMarket(jm.Linear([[1, 3]])), jm.FisherMarket(jm.Linear([[2]]), reserves=1)])
        >>> len(groups), len(groups.batches), groups.supply.tolist()
        (2, 2, [[1.0, 1.0], [1.0, 0.0]])
    """

    batches: tuple[Any, ...]
    _places: tuple[tuple[int, int], ...] = eqx.field(static=True)  # Each member's batch and row.

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            places = self._places[index]
            own = {batch: [row for other, row in places if other == batch] for batch, _ in places}
            batches = tuple(rows(self.batches[batch], np.array(kept)) for batch, kept in own.items())
            return Groups(batches, tuple((list(own).index(batch), own[batch].index(row)) for batch, row in places))
        batch, row = self._places[checked_index(index, len(self))]
        return rows(found, row) if isinstance(found := self.batches[batch], Market) else found[row]

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "batches":
            raise AttributeError(name)
        found = self._mapped(lambda batch: getattr(batch, name))
        if callable(found.batches[0]) or name in ("shape", "trader_names", "good_names"):
            raise AttributeError(f"These markets differ in shape. Pick one for `{name}`, with `batch[k]`.")
        return found if name in ("market", "utility") else found._merged()

    def __repr__(self) -> str:
        return "\n".join([f"{len(self):,} markets in {len(self.batches)} groups:", *map(repr, self.batches)])

    def _mapped(self, function: Callable[[Any], Any]) -> "Groups":
        return Groups(tuple(map(function, self.batches)), self._places)

    def _merged(self, fill: float = 0) -> Any:
        """Join batches of arrays into one array in the list's order, padding the smaller ones with `fill`."""
        starts = np.cumsum([0, *np.bincount([batch for batch, _ in self._places])])
        order = np.array([starts[batch] + row for batch, row in self._places])

        def merge(*parts: Any) -> Any:
            library: Any = np if is_plain(parts) else jnp
            shape = np.max([x.shape for x in parts], axis=0)[1:].tolist()
            wide = [grown(x, (len(x), *shape), Axes("", fill)) for x in parts]
            return jnp.asarray(library.concatenate(wide)[order])

        return jax.tree.map(merge, *self.batches)


def stack(markets: Sequence[MarketBase]) -> Any:
    """Join markets of one family, with any sizes and names, into one batch for `solve_batch` or `jax.vmap(solve)`.

    Each array is padded at the end of each axis. Padding changes no equilibrium and no measure, and its derivatives are
    0.

    Args:
        markets: At least one market. All have the same class and the same family of utilities.

    Returns:
        A market whose arrays have a leading batch axis. Where padding could not be exact, as for sparse tables and your
        own subclasses of `Utility`, markets of different shapes come back as `Groups`, which `solve_batch` takes too.

    Raises:
        ValueError: The list is empty, holds a batch or mixes families; a utility has a field that is neither an array
            nor static; or trade economies differ in their regions or sectors.

    Examples:
        >>> markets = jm.stack([jm.FisherMarket(jm.Linear([[1, 3]]), 4), jm.FisherMarket(jm.Linear([[1], [1]]))])
        >>> markets.budgets.tolist()
        [[4.0, 0.0], [1.0, 1.0]]
        >>> [eq.prices.round(2).tolist() for eq in jm.solve_batch(markets)]
        [[1.0, 3.0], [2.0]]
    """
    return stacked(markets, by_size=False)


def stacked(given: Sequence[MarketBase], by_size: bool) -> Any:
    """Stack markets into one batch or into `Groups`. With `by_size`, those that would inflate the others stay apart."""
    markets = _checked(given)
    if not markets[0]._can_differ_in_size:
        try:
            return jax.tree.map(lambda *leaves: jnp.stack(leaves), *markets)
        except (ValueError, TypeError):
            raise ValueError("The economies of a batch must have the same regions and sectors, in one order.") from None
    groups = grouped(markets, by_size)
    batches = tuple(as_batch([markets[k] for k in group]) for group in groups)
    places = {k: (batch, row) for batch, group in enumerate(groups) for row, k in enumerate(group)}
    return batches[0] if len(batches) == 1 else Groups(batches, tuple(places[k] for k in range(len(markets))))


def _checked(markets: Any) -> list[Market]:
    markets = list(markets)
    if not markets or not all(isinstance(market, MarketBase) and not market._batch_shape for market in markets):
        raise ValueError("Pass a list of at least one market, none of which is a batch itself.")
    parts = ((market, getattr(market, "utility", None)) for market in markets)
    kinds = [" of ".join(type(part).__name__ for part in own if part is not None) for own in parts]
    if (odd := next((k for k, kind in enumerate(kinds) if kind != kinds[0]), None)) is not None:
        raise ValueError(
            f"The markets of a batch must be of one family, but market 0 is a {kinds[0]} and market {odd} is a "
            f"{kinds[odd]}. Solve the others apart."
        )
    return list(map(_with_arrays_only, markets))


def _with_arrays_only(market: Market) -> Market:
    """Convert a market's integers to arrays and refuse other leaves, since a batch needs a row of each leaf."""

    def as_array(leaf: Any) -> Any:
        if not (eqx.is_array(leaf) or isinstance(leaf, int)):
            raise ValueError(
                f"A utility holds a {type(leaf).__name__}. For a batch, declare it with `eqx.field(static=True)`."
            )
        return np.asarray(leaf) if isinstance(leaf, int) else leaf

    return jax.tree.map(as_array, market)


def grouped(markets: Sequence[Market], by_size: bool = True) -> list[list[int]]:
    """Sort the markets into groups that can share a compiled program, and list each group's market numbers."""
    alike: dict[Hashable, list[int]] = {}
    for number, market in enumerate(markets):
        alike.setdefault(_unpadded_traits(market), []).append(number)
    shapes = np.array([market.shape for market in markets])
    return [part for group in alike.values() for part in (_split(group, shapes) if by_size else [group])]


def _unpadded_traits(market: Market) -> Hashable:
    leaves, structure = jax.tree.flatten(unlabelled(market))
    layout = _layout(market) or [Axes("")] * len(leaves)
    each = zip(leaves, layout, strict=True)
    return structure, tuple((x.dtype, axes.fixed(x.shape)) if eqx.is_array(x) else x for x, axes in each)


def _layout(market: Market) -> list[Axes] | None:
    return axes_of(market) if market._extent is None else None


def _split(group: list[int], shapes: np.ndarray) -> list[list[int]]:
    """Split a group in two where that saves the most padding, and go on splitting while it is worthwhile."""
    whole = len(group) * math.prod(shapes[group].max(axis=0).tolist())
    least, parts = whole, None
    for size in (shapes[group, 0], shapes[group, 1], shapes[group].prod(axis=1)):
        order = np.array(group)[np.argsort(size, kind="stable")]
        first, last = (_padded_entries(shapes[each]) for each in (order, order[::-1]))
        costs = first[:-1] + last[-2::-1] if len(group) > 1 else first
        if costs.min() < least:
            least, parts = costs.min(), np.split(order, [costs.argmin() + 1])
    # One split may only open the way for the next, as among sizes that double, so the gain is judged after them all.
    if parts is None or whole - least < _WORTHWHILE_ENTRIES:
        return [group]
    if whole < _WORTHWHILE_RATIO * least and whole < _WORTHWHILE_RATIO**2 * shapes[group].prod(axis=1).sum():
        return [group]
    return [each for part in parts for each in _split(sorted(part.tolist()), shapes)]


def _padded_entries(shapes: np.ndarray) -> np.ndarray:
    """Count the entries in a padded batch of the first market, of the first two markets, and so on."""
    return np.arange(1, len(shapes) + 1) * np.maximum.accumulate(shapes).prod(axis=1)


def frame_for(markets: Sequence[Market]) -> Market:
    """Return a market without names that has the padded shape of these markets, which are one group of `grouped`."""
    return jax.tree.map(lambda x: np.asarray(x)[0] if eqx.is_array(x) else x, unlabelled(as_batch(markets)))


def in_frame(markets: Market, frame: Market) -> Market:
    """Pad a market, or a batch of one shape, to the shape of a market from `frame_for`. It is done on the host."""
    batch, plain, dtype = markets.supply.shape[:-1], replaced(frame, _extent=None), frame.supply.dtype
    (large, structure), layout = jax.tree.flatten(plain), axes_of(plain) or ()
    arrays = []
    for x, like, axes in zip(jax.tree.leaves(markets), large, layout, strict=True):
        # The solve puts valid numbers in the padding of traders and goods.
        arrays.append(grown(x, (*batch, *like.shape), Axes(axes.letters, axes.fill or 0)))
    counts: list[Any] = [np.full(batch, size, dtype) for size in (0, *markets.shape)]
    return replaced(structure.unflatten(arrays), _extent=Extent(counts[0], (counts[1], counts[2]), Labels()))


def as_batch(markets: Sequence[Market]) -> Market:
    """Pad and stack the markets of one group of `grouped` into a batch that remembers their own sizes and names."""
    leaves, structures = zip(*map(jax.tree.flatten, markets), strict=True)
    shapes = [tuple(map(np.shape, own)) for own in leaves]
    largest = [np.max(own, axis=0).tolist() if own[0] else [] for own in zip(*shapes, strict=True)]
    layout, unequal = _layout(markets[0]) or [Axes("")] * len(largest), len(set(shapes)) > 1

    def joined(parts: Sequence[Any], shape: list[int], axes: Axes) -> Any:
        if not eqx.is_array(parts[0]):
            return parts[0]
        parts = [grown(x, shape, axes) if list(x.shape) != shape else x for x in parts]
        return jax.device_put(np.stack(parts)) if is_plain(parts) else jnp.stack(parts)

    arrays = [joined(*each) for each in zip(zip(*leaves, strict=True), largest, layout, strict=True)]
    if not unequal and len(set(structures)) == 1:
        return structures[0].unflatten(arrays)
    dtype = example_of(arrays).dtype
    traders, goods = (jax.device_put(x) for x in np.array([market.shape for market in markets], dtype).T)
    extent = Extent(
        jax.device_put(np.arange(len(markets), dtype=dtype)),
        (traders, goods) if unequal else None,
        Roster(members=tuple(zip(structures, shapes, strict=True))),
    )
    return replaced(jax.tree.structure(unlabelled(markets[0])).unflatten(arrays), _extent=extent)
