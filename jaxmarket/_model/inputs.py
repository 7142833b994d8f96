"""Turning users' data into arrays, keeping their names, and saying what is wrong with them."""

import numbers
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import concrete, worst
from .._numerics.memory import require_memory
from .._numerics.tables import Matrix, SparseMatrix, Table
from .._numerics.types import Data

T = TypeVar("T")
Names = tuple[Hashable, ...]
_SPARSE_FROM = 1_000_000  # Entries. Below this a dense table is small, and solves sooner.


class Labels(eqx.Module):
    """Names of traders and goods. They are static, so they pass through transformations for nothing."""

    traders: Names | None = eqx.field(static=True, default=None)
    goods: Names | None = eqx.field(static=True, default=None)

    @staticmethod
    def shared(labels: Sequence["Labels"]) -> "Labels":
        """Return the names that several descriptions of the same traders and goods agree on."""
        traders, goods = ({getattr(each, axis) for each in labels} - {None} for axis in ("traders", "goods"))
        if len(traders) > 1 or len(goods) > 1:
            raise ValueError(
                "The utilities name their traders or goods differently. Give them the same names in the same order."
            )
        return Labels(next(iter(traders), None), next(iter(goods), None))

    def places_in(self, other: "Labels") -> tuple[np.ndarray | None, np.ndarray | None]:
        """Find these traders and goods among the other's. An axis has None unless it has the same names reordered."""

        def places(own: Names | None, theirs: Names | None, kind: str) -> np.ndarray | None:
            if own is None or theirs is None or own == theirs or set(own) != set(theirs):
                return None
            return order_of(theirs, own, "init", kind)

        return places(self.traders, other.traders, "trader"), places(self.goods, other.goods, "good")

    def trader(self, index: int) -> str:
        return str(index) if self.traders is None else repr(self.traders[index])

    def good(self, index: int) -> str:
        return str(index) if self.goods is None else repr(self.goods[index])


def position(key: Hashable, names: Names | None, count: int, kind: str) -> int:
    """Return the number of a trader or good that is given by name or by number."""
    if key in (names or ()):
        return (names or ()).index(key)
    if isinstance(key, int | np.integer) and 0 <= key < count:
        return int(key)
    raise ValueError(f"There is no {kind} {key!r}. Give a name, or a number from 0 to {count - 1}.")


def whole_number(value: Any, what: str, least: int) -> int:
    """Check a count that a user has given, such as a number of steps."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value < 2**31:
        raise ValueError(f"{what} is {value!r}. Give a whole number of at least {least}, and below 2**31.")
    return int(value)


def chosen(keys: Any, names: Names | None, count: int, kind: str) -> np.ndarray:
    """Return a mask of the traders or goods that `keys` selects.

    `keys` may be one or several names or numbers, or a mask already. None selects all.
    """
    if keys is None:
        return np.ones(count, bool)
    listed: Any = keys.tolist() if hasattr(keys, "tolist") else keys
    if not isinstance(listed, list | tuple | set | range) or (isinstance(listed, tuple) and listed in (names or ())):
        listed = [listed]
    if listed and _is_mask(keys, listed, names, count, kind):
        marks = by_name(keys, names, f"The mask of {kind}s", kind) if _is_pandas(keys) else listed
        if len(marks) != count:
            raise ValueError(f"A mask has {len(marks)} entries for {count} {kind}s. Give one for each.")
        return np.array(list(marks), bool)
    # Codes that were read as text are still meant by their numbers.
    spelt = (str(key) if key not in (names or ()) and str(key) in (names or ()) else key for key in listed)
    return np.isin(np.arange(count), [position(key, names, count, kind) for key in spelt])


def _is_mask(keys: Any, listed: Any, names: Names | None, count: int, kind: str) -> bool:
    """Say whether the entries are a mask. Zeros and ones that could as well be numbers of traders are refused."""
    if all(isinstance(key, bool | np.bool_) for key in listed):
        return True
    if not all(isinstance(key, numbers.Real) and key in (0, 1) for key in listed):
        return False
    whole_column = _is_pandas(keys) and len(listed) == count
    if whole_column and set(keys.index) == set(names or ()):
        return True
    if whole_column or len(set(listed)) < len(listed):
        raise ValueError(
            f"These zeros and ones could be a mask, or the numbers of {kind}s. Give a mask as True and False, as "
            "`column == 1` does; or give a list with each number once."
        )
    return False


def unlabelled(tree: T) -> T:
    """Remove all names from a tree, so that markets that differ only in names share one compilation."""

    def is_labels(node: Any) -> bool:
        return isinstance(node, Labels)

    return jax.tree.map(lambda node: Labels() if is_labels(node) else node, tree, is_leaf=is_labels)


def _is_pandas(data: Data) -> bool:
    return hasattr(data, "to_numpy") and hasattr(data, "index")


def unique_names(names: Sequence[Hashable], kind: str) -> Names:
    names = tuple(name.item() if isinstance(name, np.generic) else name for name in names)
    if len(set(names)) < len(names):
        raise ValueError(f"Two {kind}s are named {Counter(names).most_common(1)[0][0]!r}. Give each its own name.")
    return names


def is_nested(data: Data) -> bool:
    return isinstance(data, Mapping) and bool(data) and all(isinstance(row, Mapping) for row in data.values())


def _inner_keys(data: Any) -> list[Hashable]:
    return list(dict.fromkeys(key for row in data.values() for key in row))


def labels_of(data: Data) -> Labels:
    """Return the names in a DataFrame's index and columns, or in the keys of a dict of dicts.

    The default numbering of pandas counts as no names.
    """
    if is_nested(data):
        return Labels(unique_names(list(data), "trader"), unique_names(_inner_keys(data), "good"))
    if not (_is_pandas(data) and hasattr(data, "columns")):
        return Labels()
    axes = ((data.index, "trader"), (data.columns, "good"))
    return Labels(
        *(None if axis.tolist() == list(range(len(axis))) else unique_names(axis.tolist(), kind) for axis, kind in axes)
    )


def by_name(data: Data, names: Names | None, what: str, kind: str) -> Data:
    """Put the rows of a dict or a pandas object in the order of `names`. Other data is taken by position."""
    if not (isinstance(data, dict) or _is_pandas(data)):
        return data
    keys = list(data) if isinstance(data, dict) else data.index.tolist()
    numbered = list(range(len(keys)))
    if _is_pandas(data) and keys == numbered and (names is None or set(names) != set(keys)):
        return data
    if names is None and set(keys) != set(numbered):
        raise ValueError(f"{what} has names, such as {keys[0]!r}, but the {kind}s have none. Name both or neither.")
    wanted = numbered if names is None else names
    place = {key: row for row, key in enumerate(unique_names(keys, kind))}
    missing, extra = (
        [name for name in wanted if name not in place],
        sorted(place.keys() - set(wanted), key=place.__getitem__),
    )
    if missing or extra:
        faults = [f"has no entry for {kind} {name!r}" for name in missing[:1]] + [
            f"names {name!r}, which is not in the market" for name in extra[:1]
        ]
        raise ValueError(f"{what} {', and '.join(faults)}. Give each {kind} one entry, spelt as in the market.")
    return [data[name] for name in wanted] if isinstance(data, dict) else data.iloc[[place[name] for name in wanted]]


def by_names(data: Data, axes: Sequence[tuple[Names | None, str]], what: str) -> Data:
    """Apply `by_name` along several axes, each given by its names and its kind, as to a list of DataFrames."""
    if not axes:
        return data
    data = by_name(data, axes[0][0], what, axes[0][1])
    if hasattr(data, "columns"):
        return by_names(data.T, axes[1:2], what).T
    return [by_names(row, axes[1:], what) for row in data] if axes[1:] and isinstance(data, list | tuple) else data


def like_named(data: Data, labels: Labels, what: str) -> Data:
    """Put a DataFrame, or a Series over goods, in the order of these names. An axis without names is left as it is."""
    if not _is_pandas(data):
        return data
    if not hasattr(data, "columns"):
        return data if labels.goods is None else by_name(data, labels.goods, what, "good")
    own = labels_of(data)
    if labels.traders and own.traders and len(data) == len(labels.traders):
        data = by_name(data, labels.traders, what, "trader")
    if labels.goods and own.goods and len(data.columns) == len(labels.goods):
        data = by_name(data.T, labels.goods, what, "good").T
    return data


def order_of(own: Names, wanted: Names | None, what: str, kind: str) -> np.ndarray:
    """Return the place in `own` of each name in `wanted`. The two must hold the same names."""
    return np.array(by_name({name: place for place, name in enumerate(own)}, wanted, what, kind))


def as_floats(data: Data, what: str, like: Any = None) -> Float[Array, "..."]:
    """Convert data to a floating-point array.

    Integers and Python numbers take the type of `like`, or else JAX's default.
    """
    if isinstance(data, Mapping):
        raise ValueError(
            f"{what} is a dict, where real numbers are needed in order. Give an array, or a DataFrame to match names."
        )
    try:
        if _is_pandas(data):
            data = data.to_numpy()
            data = data.astype(float) if data.dtype == object else data
        array = data if isinstance(data, jax.Array | np.ndarray) else _from_lists(data)
        if array.dtype == object and all(isinstance(x, numbers.Real | Decimal) for x in array.ravel()):
            array, data = array.astype(float), None  # Such as Fractions: Python numbers, with no type to keep.
        if array.dtype.kind in "cOSU":
            raise TypeError(f"its type is {array.dtype}")
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(
            f"{what} is not a rectangular array of real numbers ({error}). Check for text and ragged rows."
        ) from None
    dtype = _float_type(data, like)
    require_memory(
        array.size * dtype.itemsize, f"{what}, of shape {array.shape},", "Pass a sparse matrix if most entries are 0."
    )
    if isinstance(array, jax.Array):
        return jax.lax.convert_element_type(array, dtype)
    with np.errstate(over="ignore"):
        return jnp.asarray(array.astype(dtype, copy=False))


def _float_type(data: Data, like: Any) -> Any:
    typed = jnp.issubdtype(getattr(data, "dtype", int), jnp.floating) and not getattr(data, "weak_type", False)
    dtype = np.promote_types(data.dtype, np.float32) if typed else float if like is None else like.dtype
    return jax.dtypes.canonicalize_dtype(dtype)


def _from_lists(data: Data) -> Any:
    try:
        return np.asarray(data)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(data)


def stays_sparse(shape: Sequence[int], entries: float) -> bool:
    """Say whether a table with this many entries is large and empty enough to be held sparse."""
    return int(shape[0]) * int(shape[1]) >= max(_SPARSE_FROM, 4 * entries)


def _from_nested(data: Any, what: str, sparse: bool) -> Data:
    """Convert a dict of dicts to a matrix, with the outer keys as rows. Missing pairs are 0."""
    place = {key: column for column, key in enumerate(_inner_keys(data))}
    rows = np.repeat(np.arange(len(data)), [len(row) for row in data.values()])
    columns = np.array([place[key] for row in data.values() for key in row], int)
    for trader, row in data.items():
        for good, entry in row.items():
            if not isinstance(entry, numbers.Real | Decimal) and getattr(entry, "shape", None) != ():
                raise ValueError(f"{what} has {entry!r} for trader {trader!r} and good {good!r}. Give a real number.")
    entries = as_floats([entry for row in data.values() for entry in row.values()], what)
    shape = (len(data), len(place))
    if sparse and stays_sparse(shape, entries.size):
        order = np.lexsort((columns, rows))
        return SparseMatrix(rows[order], columns[order], entries[order], shape)
    require_memory(shape[0] * shape[1] * entries.dtype.itemsize, f"{what}, of shape {shape},", "Use fewer goods.")
    if (known := concrete(entries)) is None:
        return jnp.zeros(shape, entries.dtype).at[rows, columns].set(entries)
    matrix = np.zeros(shape, entries.dtype)  # Scattering on the device would compile a program.
    matrix[rows, columns] = known
    return matrix


def as_matrix(data: Data, what: str, sparse: bool = True) -> Matrix:
    """Convert data to a matrix of shape (traders, goods), which stays sparse if it is and `sparse` allows."""
    if is_nested(data):
        data = _from_nested(data, what, sparse)
    if _is_pandas(data) and hasattr(data, "sparse"):
        data = data.sparse.to_coo()
    if hasattr(data, "tocsr"):
        data = SparseMatrix.from_scipy(data) if sparse else data.toarray()
    if isinstance(data, SparseMatrix):
        return data if sparse else jnp.zeros(data.shape, data.data.dtype).at[data.rows, data.columns].set(data.data)
    matrix = as_floats(data, what)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(
            f"{what} has shape {matrix.shape}. Give a matrix with a row for each trader and a column for each good; "
            "for a batch of markets, build each inside `jax.vmap`."
        )
    return matrix


def as_dense(data: Data, what: str) -> Float[Array, "traders goods"]:
    matrix: Any = as_matrix(data, what, sparse=False)
    return matrix


def one_each(
    data: Data, size: int, what: str, kind: str, like: Any, names: Names | None = None
) -> Float[Array, " size"]:
    """Convert data to an array with one number for each trader or good. A single number stands for all."""
    if isinstance(data, int | float | np.floating | np.integer):  # Broadcasting on the device would compile a program.
        return jax.device_put(np.full(size, data, _float_type(data, like)))
    array = as_floats(by_name(data, names, what, kind), what, like)
    if array.shape not in ((), (size,)):
        raise ValueError(f"{what} has shape {array.shape}, but there are {size} {kind}s. Give one number for each.")
    return jnp.broadcast_to(array, (size,))


class Fault(NamedTuple):
    """A way in which input can be bad. Under `jit` it sets a status; called eagerly it becomes the error's message.

    Attributes:
        where: True where the input is bad.
        message: A template with the fields `{trader}`, `{good}` and `{value}`, filled in for the first such place.
        traders: The trader at each place, broadcastable to `where`.
        goods: The good at each place, broadcastable to `where`.
        values: The offending number at each place, broadcastable to `where`.
        labels: Names to use in place of the market's, as for producers.
    """

    where: Bool[Array, "..."]
    message: str
    traders: Any = 0
    goods: Any = 0
    values: Any = 0.0
    labels: Labels | None = None

    def describe(self, labels: Labels) -> str | None:
        labels = self.labels or labels
        if not (where := np.asarray(self.where)).any():
            return None
        place = np.unravel_index(where.argmax(), where.shape)
        trader, good, value = (np.broadcast_to(x, where.shape)[place] for x in (self.traders, self.goods, self.values))
        others = f" ({where.sum() - 1:,} more like it.)" if where.sum() > 1 else ""
        return self.message.format(trader=labels.trader(trader), good=labels.good(good), value=f"{value:g}") + others


def any_fault(faults: Iterable[Fault], like: Array) -> Bool[Array, ""]:
    """Say whether any of the faults occurs. A maximum of floats of the type of `like` takes the fewest kernels."""
    return worst(*(fault.where.astype(like.dtype) for fault in faults)) > 0


def improper(x: Float[Array, "..."]) -> Bool[Array, "..."]:
    """Mark the numbers that are negative, infinite or NaN."""
    return ~((x >= 0) & (x < jnp.inf))


def trader_fault(where: Bool[Array, " traders"], message: str, values: Any = 0.0) -> Fault:
    return Fault(where, message, traders=jnp.arange(where.size), values=values)


def good_fault(where: Bool[Array, " goods"], message: str, values: Any = 0.0) -> Fault:
    return Fault(where, message, goods=jnp.arange(where.size), values=values)


def entry_fault(table: Table, where: Bool[Array, "..."], message: str) -> Fault:
    traders, goods = table.shape
    return Fault(where, message, table.by_row(jnp.arange(traders)), table.by_column(jnp.arange(goods)), table.data)


def improper_entries(table: Table, noun: str) -> Fault:
    message = (
        f"Trader {{trader}} has {noun} {{value}} for good {{good}}. Each {noun} must be finite and at least 0: "
        "shift, clip or replace it."
    )
    return entry_fault(table, improper(table.data), message)
