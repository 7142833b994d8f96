"""A user's data for many markets, as a pytree whose arrays have a row for each."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._api.stacking import stack
from .._markets import MarketBase
from .._model.frames import is_named, is_pandas, like_ordered
from .._model.inputs import Names, by_name


def _is_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(isinstance(x, int | float | np.number) for x in jax.tree.leaves(node))


def _is_table(node: Any) -> bool:
    return _is_numbers(node) and not any(isinstance(each, dict) for each in node)


def _arrays(data: Any, on_host: bool) -> Any:
    def convert(x: Any) -> Any:
        x = x.to_numpy() if hasattr(x, "to_numpy") else x
        if on_host and not isinstance(x, jax.Array) and (known := np.asarray(x)).dtype.kind in "biuf":
            return known
        return jnp.asarray(x)

    return jax.tree.map(convert, data, is_leaf=_is_table)


def _columns(tree: Any) -> list[Any]:
    """List the arrays and tables whose first axis is that of the markets. A list's members have no such axis."""
    return jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, list))


def row_names(data: Any, beside: Any = ()) -> Names | None:
    """Find the order of the markets: that of the first pandas object in `data`, or else in `beside`."""
    own, others = _columns(data), _columns(beside)
    tables = list(filter(is_pandas, own)) or list(filter(is_pandas, others))
    if not tables:
        return None
    index = next((table.index for table in tables if is_named(table.index)), tables[0].index)
    differ = any(set(table.index) == set(index) and not table.index.equals(index) for table in tables)
    if differ and any(not is_pandas(x) and (isinstance(x, list) or np.ndim(x)) for x in (*own, *others)):
        raise ValueError(
            "The tables list their rows in different orders, so it is not clear which order the plain arrays beside "
            "them follow. Give all the tables one order, or give every array an index."
        )
    return tuple(index) if is_named(index) else None


def by_row(table: Any, names: Names | None, what: str) -> Any:
    """Put a pandas object's rows in the order of `names`. Anything else is taken by position."""
    if names is None or not is_pandas(table) or tuple(table.index) == names:
        return table
    return by_name(table, names, what, "market")


def column_orders(data: Any) -> list[Names]:
    """List the named columns of each table in `data`, so that further data can be put in their order."""
    return [tuple(x.columns) for x in jax.tree.leaves(data) if hasattr(x, "columns") and is_named(x.columns)]


def as_rows(data: Any, count: int | None = None, known: Sequence[Names] = (), on_host: bool = False) -> Any:
    """Convert `data` to arrays with a row for each market, matching pandas objects by their names.

    A DataFrame becomes a dict of its numeric columns. A list of `count` like members is one row in each. Tables whose
    other axes have `known` names, such as those of the goods, take that order. With `on_host`, NumPy's arrays
    are not copied to the device.
    """
    if hasattr(data, "columns"):
        data = {name: column.to_numpy() for name, column in data.items() if column.dtype.kind in "biuf"}
    if not isinstance(data, list):
        names = row_names(data)
        data = jax.tree.map(lambda table: by_row(table, names, "The data"), data, is_leaf=_is_table)
    data = like_ordered(data, known, rows=isinstance(data, list))
    if not isinstance(data, list) or _is_table(data):
        return _arrays(data, on_host)
    if all(isinstance(each, MarketBase) for each in data):
        return stack(data)
    members = [_arrays(each, on_host) for each in data]
    alike = len({(jax.tree.structure(each), *map(np.shape, jax.tree.leaves(each))) for each in members}) == 1
    if not alike or len(members) != count:
        return members
    if all(x.shape[:1] == (count,) for x in jax.tree.leaves(members)) and not isinstance(data[0], dict):
        raise ValueError(
            f"data is a list of {count} arrays of {count} rows, which could be either way round. Give one array with a "
            "row for each market, or a tuple or dict of such arrays."
        )
    return jax.tree.map(lambda *rows: (np if isinstance(rows[0], np.ndarray) else jnp).stack(rows), *members)
