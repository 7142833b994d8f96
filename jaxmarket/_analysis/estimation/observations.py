"""A user's data, observations and weights, checked and matched by name to the markets, their traders and goods."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._api.per_market import outlines
from ..._markets import Market, MarketBase
from ..._markets.common import Need, require
from ..._model.frames import like_ordered
from ..._model.inputs import Labels, as_floats, by_name
from ..._numerics.arrays import concrete
from ..._numerics.jaxpr.fingerprints import shapes_of
from ..rows import as_rows, by_row, row_names
from ..unknowns import Unknowns
from .problem import Evidence


def cases_of(
    build: Callable[[Any, Any], Any], params: Any, data: Any, observed: dict[str, Any], weights: Any, own: bool
) -> tuple[Evidence, int]:
    """A user's arguments, checked and converted; and the number of markets."""
    observed = {kind: seen for kind, seen in observed.items() if seen is not None}
    if own == bool(observed):
        raise ValueError("Give `prices`, `allocation` or both; or else a `residual` of your own, which reads its row.")
    given = dict(weights) if isinstance(weights, Mapping) else weights
    names, count = row_names(data, (observed, given)), next(map(len, observed.values()), None)
    observed = {kind: by_row(seen, names, kind) for kind, seen in observed.items()}
    rows = as_rows(data, count)
    counts = {np.shape(x)[:1] for x in jax.tree.leaves(rows)} | {(len(seen),) for seen in observed.values()}
    if len(counts) != 1 or not (first := next(iter(counts))) or not first[0]:
        sizes = sorted(size for each in counts for size in each)
        raise ValueError(f"The data and observations have {sizes} rows. Give every array one row for each market.")
    market: Any = eqx.filter_eval_shape(build, params, shapes_of(rows, 1))
    if not isinstance(market, MarketBase):
        raise ValueError(f"build returned a {type(market).__name__}. Make it return a market.")
    like = Unknowns(params).vector
    if "allocation" in observed:
        require(market, "A fit to an `allocation`", Need.BUNDLES, batch=None)
    shapes = {"prices": market._price_shape, "allocation": market.shape}
    labels = _labels_of_each(market, rows, first[0])
    if len(set(labels)) == 1 and (axes := [each for each in (labels[0].goods, labels[0].traders) if each]):
        rows = as_rows(data, count, axes)  # Only now is it known in which order the market has its goods and traders.
    observed = {kind: _observations(seen, kind, shapes[kind], labels, like) for kind, seen in observed.items()}
    return Evidence(rows, observed, _weights(given, observed, names, labels, like)), first[0]


def _labels_of_each(market: MarketBase, rows: Any, count: int) -> list[Labels]:
    """Give each market's names: those that `build` gives it, or else those that it had before it was stacked."""
    built, nodes = market._names, jax.tree.leaves(rows, lambda node: isinstance(node, Market))
    batch = next((node for node in nodes if isinstance(node, Market) and node.shape == market.shape), None)
    if batch is None:
        return [built] * count
    own = [Labels(built.traders or each._names.traders, built.goods or each._names.goods) for each in outlines(batch)]
    return own * count if len(own) == 1 else own


def _in_own_order(table: Any, what: str, labels: Labels) -> Any:
    """Order one market's Series or dict by its goods, or its DataFrame by its traders and goods."""
    if isinstance(table, dict):
        return by_name(table, labels.goods, what, "good")
    if not hasattr(table, "iloc"):
        return table
    if table.ndim == 2 and labels.traders:
        table = by_name(table, labels.traders, what, "trader")
    if labels.goods:
        by_good = table.T
        if table.ndim == 1:  # A table of several markets is blank under the goods that this one lacks.
            by_good = by_good[by_good.index.isin(labels.goods) | by_good.notna()]
        table = by_name(by_good, labels.goods, what, "good").T
    return table.to_numpy(float, na_value=np.nan)


def _ordered(table: Any, what: str, labels: list[Labels], shape: tuple[int, ...]) -> Any:
    """Order a DataFrame or list with a row for each market by each market's own names, and pad the rows with NaN."""
    if hasattr(table, "columns") and len(table) == len(labels):
        if len(set(labels)) == 1:
            return _in_own_order(table, what, Labels(goods=labels[0].goods))
        table = [table.iloc[k] for k in range(len(table))]
    if not isinstance(table, list) or len(table) != len(labels):
        return table
    each = zip(like_ordered(table), labels, strict=True)
    rows = [_in_own_order(row, what, own) for row, own in each]
    if len({np.shape(row) for row in rows}) == 1:
        return rows
    widths = ([(0, max(full - size, 0)) for full, size in zip(shape, np.shape(x), strict=False)] for x in rows)
    return [np.pad(np.asarray(x, float), own, constant_values=np.nan) for x, own in zip(rows, widths, strict=True)]


def _observations(seen: Any, kind: str, shape: tuple[int, ...], labels: list[Labels], like: Array) -> Array:
    seen = _ordered(seen, kind, labels, shape)
    if (array := as_floats(seen, kind, like)).shape[1:] != shape:
        raise ValueError(f"{kind} has shape {array.shape}. Give {shape} for each market, with NaN for what is missing.")
    if (known := concrete(array)) is not None:
        if (bad := np.argwhere(np.isinf(known) | ((known < 0) & (kind == "prices")))).size:
            raise ValueError(
                f"{kind} has {known[tuple(bad[0])]:g} for good {labels[bad[0][0]].good(bad[0][-1])} in market "
                f"{bad[0][0]}. Correct it, or write NaN."
            )
        if np.isnan(known).all():
            raise ValueError(f"{kind} holds nothing but NaN. Leave it out.")
    return array


def _weights(
    weights: Any, observed: dict[str, Array], names: Any, labels: list[Labels], like: Array
) -> dict[str, Array]:
    if weights is None:
        return {}
    kinds = list(observed) or ["residual"]
    given = weights if isinstance(weights, Mapping) else dict.fromkeys(kinds, weights)
    found = {}
    for kind, own in given.items():
        if kind not in kinds:
            raise ValueError(f"weights names {kind!r}, but only {' and '.join(kinds)} is being fitted.")
        own = by_row(own, names, "weights")
        if observed:
            own = _ordered(own, "weights", labels, observed[kind].shape[1:])
        own = as_floats(own, "weights", like)
        if observed and own.shape == observed[kind].shape:  # What is not observed needs no weight.
            own = jnp.where(jnp.isnan(own) & jnp.isnan(observed[kind]), 0, own)
        if (known := concrete(own)) is not None and not ((known >= 0) & (known < np.inf)).all():
            raise ValueError("Weights must be finite and at least 0.")
        shape = observed[kind].shape if observed else (len(labels), *own.shape[1:])
        try:  # The markets' axis comes first, so a list with one weight for each market will do.
            found[kind] = jnp.broadcast_to(own.reshape(*own.shape, *[1] * (len(shape) - own.ndim)), shape)
        except ValueError:
            raise ValueError(f"weights has shape {own.shape}. Give one for each market, or {shape}.") from None
    return found
