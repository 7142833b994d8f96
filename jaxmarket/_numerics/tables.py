"""A traders x goods table offered as operations, so that dense and sparse data share every formula."""

from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .arrays import dot
from .entry_list import grouped_gram
from .memory import require_memory
from .types import Allocation, Entries, PerGood, PerTrader, TraderMask

_GRAM_CHUNK_ENTRIES = 2**22  # Of a sparse table made dense at once: 32 MB in float64.
_UNROLLED_GOODS = 128  # An unrolled search compiles in time proportional to the goods.

Best: TypeAlias = tuple[Int[Array, " traders"], Int[Array, " traders"], TraderMask]
"""For each row: the place for `add_at`, the column, and whether its score is above the floor."""


class Dense(NamedTuple):
    """A full matrix with the operations of `SparseMatrix`."""

    data: Allocation

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape[-2], self.data.shape[-1]

    def by_row(self, x: PerTrader) -> Entries:
        return x[:, None]

    def by_column(self, x: PerGood) -> Entries:
        return x[None, :]

    def sum_rows(self, x: Entries) -> PerTrader:
        return x.sum(axis=1)

    def sum_columns(self, x: Entries) -> PerGood:
        return x.sum(axis=0)

    def dot_rows(self, x: Entries, weights: PerGood) -> PerTrader:
        """Return `sum_rows(x * by_column(weights))`, by a product that is several times faster."""
        return dot(x, weights)

    def dot_columns(self, x: Entries, weights: PerTrader) -> PerGood:
        return dot(weights, x)

    def max_rows(self, x: Entries) -> PerTrader:
        return x.max(axis=1)

    def max_columns(self, x: Entries) -> PerGood:
        return x.max(axis=0)

    def gram(self, left: Entries, right: Entries) -> Float[Array, "goods goods"]:
        return dot(left.T, right)

    def row_gram(self, x: Entries) -> Float[Array, "traders traders"]:
        return dot(x, x.T)

    def located(self, places: Int[Array, " some"]) -> tuple[Int[Array, " some"], Int[Array, " some"]]:
        """Return the rows and the columns of the entries at these places of their flat order."""
        return places // self.shape[1], places % self.shape[1]

    def by_good(self) -> list[PerTrader] | None:
        """Return the layout in which `best_in_rows` is fastest, for callers who search many times.

        The columns are separate arrays, since XLA would leave a transpose in the old order in memory, and a flat copy
        would mix sharded traders. The maximum changes no valid entry, but XLA moves arithmetic out of a loop where it
        would repeat a mere slice at every turn.
        """
        goods = self.shape[1]
        return [jnp.maximum(self.data[:, good], 0) for good in range(goods)] if goods <= _UNROLLED_GOODS else None

    def best_in_rows(self, weights: PerGood, floor: PerTrader | float, by_good: list[PerTrader] | None) -> Best:
        """Find each row's first largest entry once the columns are weighted. A zero entry stays zero."""
        traders, goods = self.shape
        if by_good is None:
            scores = jnp.where(self.data > 0, self.data * weights[None], 0)
            column = scores.argmax(axis=1)
            return column, column, scores.max(axis=1) > floor

        def search() -> Int[Array, " traders"]:
            best, column = (jnp.full(traders, start, weights.dtype) for start in (floor, -1))
            for good in range(goods):
                offer = by_good[good] * weights[good]
                column, best = jnp.where(offer > best, good, column), jnp.where(offer > best, offer, best)
            return column.astype(jnp.int32)

        def once() -> Int[Array, " traders"]:
            return jax.lax.cond(jnp.any(weights > 0), search, lambda: jnp.full(traders, -1, jnp.int32))

        # XLA does not vectorise argmax. Unrolled over the goods, the search is one vector loop over the traders. On a
        # CPU a branch keeps XLA from repeating it in every kernel that uses the result; on a GPU it would stall.
        found = jax.lax.platform_dependent(cpu=once, default=search)
        column = jnp.maximum(found, 0)
        return column, column, found >= 0

    def add_at(self, x: Entries, place: Int[Array, " traders"], amounts: PerTrader) -> Entries:
        # As a map over the rows, which tells the compiler that sharded traders need exchange nothing.
        return jax.vmap(lambda row, k, amount: row.at[k].add(amount))(x, place, amounts)

    def spread(self, x: Entries) -> Allocation:
        return x

    def gather(self, x: Allocation) -> Entries:
        return x


class SparseMatrix(eqx.Module):
    """A sparse matrix of traders and goods that can pass through `jit`, `vmap` and `grad`.

    It is a pytree, which keeps its entries in row-major order. Families that take SciPy matrices convert them to this.
    Use it directly to build a market from (buyer, good, value) rows, or to differentiate with respect to the stored
    values through `with_data`.

    Args:
        rows: The trader of each entry, of shape (entries,). The rows and columns must be known outside `jit`, but the
            values need not be.
        columns: The good of each entry, of shape (entries,).
        data: The value of each entry, of shape (entries,).
        shape: The number of traders and the number of goods. By default they are the smallest that hold every entry.

    Raises:
        ValueError: If the three lists are empty or differ in length, a row or column is not an integer within the
            shape, or two entries are for the same trader and good.

    Examples:
        >>> values = jm.SparseMatrix([0, 1, 1], [0, 0, 1], [2.0, 1.0, 3.0])
        >>> values.to_scipy().toarray().tolist()
        [[2.0, 0.0], [1.0, 3.0]]
    """

    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]
    data: Float[Array, " entries"]
    shape: tuple[int, int] = eqx.field(static=True)
    _width: int = eqx.field(static=True)

    def __init__(self, rows: Any, columns: Any, data: Any, shape: tuple[int, int] | None = None):
        rows, columns, data = np.asarray(rows), np.asarray(columns), jnp.asarray(data)
        if not (rows.ndim == 1 and rows.size and rows.shape == columns.shape == data.shape):
            raise ValueError(
                f"rows, columns and data have shapes {rows.shape}, {columns.shape} and {data.shape}. "
                "Give three lists of the same length, with at least one entry."
            )
        if rows.dtype.kind not in "iu" or columns.dtype.kind not in "iu":
            raise ValueError("rows and columns hold numbers that are not integers. Number traders and goods from 0.")
        self.shape = (int(rows.max()) + 1, int(columns.max()) + 1) if shape is None else (int(shape[0]), int(shape[1]))
        for name, index, size in (("trader", rows, self.shape[0]), ("good", columns, self.shape[1])):
            if (outside := index[(index < 0) | (index >= size)]).size:
                raise ValueError(f"An entry names {name} {outside[0]}. Number them from 0 to {size - 1}.")
        place = rows.astype(np.int64) * self.shape[1] + columns
        if not (np.diff(place) > 0).all():
            order = np.argsort(place, kind="stable")
            rows, columns, data = rows[order], columns[order], data[order]
            if (twice := np.flatnonzero(np.diff(place[order]) == 0)).size:
                raise ValueError(f"Trader {rows[twice[0]]} has two entries for good {columns[twice[0]]}. Keep one.")
        self.rows, self.columns = jnp.asarray(rows, jnp.int32), jnp.asarray(columns, jnp.int32)
        self.data = data if jnp.issubdtype(data.dtype, jnp.floating) else data.astype(float)
        self._width = int(np.bincount(rows).max())

    @classmethod
    def from_scipy(cls, matrix: Any) -> "SparseMatrix":
        """Convert a SciPy sparse matrix or array.

        Args:
            matrix: A sparse matrix of shape (traders, goods), in any of SciPy's formats. Repeated entries are summed,
                as SciPy defines them.

        Returns:
            A `SparseMatrix` with the same shape and entries.

        Raises:
            ValueError: If the matrix stores no entries.
        """
        canonical = matrix.tocsr(copy=True)
        canonical.sum_duplicates()
        entries = canonical.tocoo(copy=False)
        return cls(entries.row, entries.col, entries.data, matrix.shape)

    def to_scipy(self) -> Any:
        """Convert the matrix to SciPy's form, outside `jit`.

        Returns:
            A `scipy.sparse.csr_array` with the same shape and entries.
        """
        from scipy.sparse import csr_array

        return csr_array((np.asarray(self.data), (np.asarray(self.rows), np.asarray(self.columns))), self.shape)

    def with_data(self, data: Float[Array, " entries"]) -> "SparseMatrix":
        """Return a matrix that stores other values in the same places.

        Args:
            data: An array of shape (entries,), in the order of this matrix's `rows` and `columns`. That order is
                row-major, whatever order the entries were given in.

        Returns:
            A copy of the matrix with these values.

        Examples:
            >>> values = jm.SparseMatrix([0, 1], [1, 0], [2.0, 3.0])
            >>> values.with_data(10 * values.data).to_scipy().toarray().tolist()
            [[0.0, 20.0], [30.0, 0.0]]
        """
        if jnp.shape(data)[-1:] != self.rows.shape[-1:]:
            raise ValueError(
                f"data has shape {jnp.shape(data)}. Give one value for each of {self.rows.shape[-1]} entries."
            )
        return eqx.tree_at(lambda matrix: matrix.data, self, data)

    def _moved(self, columns: Int[Array, " entries"], width: int) -> "SparseMatrix":
        """Return the same entries in other columns, of which there are `width`. Each row must keep its order."""
        moved = eqx.tree_at(lambda matrix: matrix.columns, self, columns)
        object.__setattr__(moved, "shape", (self.shape[0], width))  # `tree_at` cannot reach a static field.
        return moved


class Sparse(NamedTuple):
    """The operations of `Dense` on a `SparseMatrix`, in time and memory proportional to its entries."""

    matrix: SparseMatrix

    @property
    def data(self) -> Entries:
        return self.matrix.data

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def by_row(self, x: PerTrader) -> Entries:
        return x.at[self.matrix.rows].get(indices_are_sorted=True, mode="promise_in_bounds")

    def by_column(self, x: PerGood) -> Entries:
        return x.at[self.matrix.columns].get(mode="promise_in_bounds")

    def sum_rows(self, x: Entries) -> PerTrader:
        return jax.ops.segment_sum(x, self.matrix.rows, self.shape[0], indices_are_sorted=True)

    def sum_columns(self, x: Entries) -> PerGood:
        return jax.ops.segment_sum(x, self.matrix.columns, self.shape[1])

    def dot_rows(self, x: Entries, weights: PerGood) -> PerTrader:
        return self.sum_rows(x * self.by_column(weights))

    def dot_columns(self, x: Entries, weights: PerTrader) -> PerGood:
        return self.sum_columns(x * self.by_row(weights))

    def max_rows(self, x: Entries) -> PerTrader:
        return jax.ops.segment_max(x, self.matrix.rows, self.shape[0], indices_are_sorted=True)

    def max_columns(self, x: Entries) -> PerGood:
        return jax.ops.segment_max(x, self.matrix.columns, self.shape[1])

    def gram(self, left: Entries, right: Entries) -> Float[Array, "goods goods"]:
        """Return `left.T @ right`, spreading a bounded number of rows at a time to use the fast dense product."""
        (traders, goods), width = self.shape, self.matrix._width
        chunks = -(-traders * goods // _GRAM_CHUNK_ENTRIES)
        height = -(-traders // chunks)
        starts = jnp.searchsorted(self.matrix.rows, jnp.arange(chunks, dtype=jnp.int32) * height)
        span = min(height * width, left.size)

        def accumulate(chunk: Int[Array, ""], total: Float[Array, "goods goods"]) -> Float[Array, "goods goods"]:
            rows, columns, a, b = (
                jax.lax.dynamic_slice_in_dim(x, starts[chunk], span)
                for x in (self.matrix.rows, self.matrix.columns, left, right)
            )
            rows = rows - chunk * height
            place = jnp.zeros((height, goods), left.dtype).at[jnp.where(rows < 0, height, rows), columns]
            spread = place.set(a, mode="drop")
            return total + dot(spread.T, spread if right is left else place.set(b, mode="drop"))

        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(chunks), accumulate, jnp.zeros((goods, goods), left.dtype))

    def row_gram(self, x: Entries) -> Float[Array, "traders traders"]:
        """Return `x @ x.T`, from the pairs of entries that share a column. At an equilibrium most of `x` is 0."""
        key = jnp.where(x == 0, self.shape[1], self.matrix.columns)
        columns, rows, x = jax.lax.sort((key, self.matrix.rows, jax.lax.stop_gradient(x)), is_stable=False)
        return grouped_gram(columns, rows, x, x != 0, self.shape[0])

    def located(self, places: Int[Array, " some"]) -> tuple[Int[Array, " some"], Int[Array, " some"]]:
        return self.matrix.rows[places], self.matrix.columns[places]

    def by_good(self) -> None:
        return None

    def best_in_rows(self, weights: PerGood, floor: PerTrader | float, by_good: None) -> Best:
        scores = jnp.where(self.data > 0, self.data * self.by_column(weights), 0)
        score, count = self.max_rows(scores), self.data.size
        place = -self.max_rows(jnp.where(scores == self.by_row(score), -jnp.arange(count), -count))
        place = jnp.where(score > 0, place, count)
        return place, self.matrix.columns.at[place].get(mode="clip"), score > floor

    def add_at(self, x: Entries, place: Int[Array, " traders"], amounts: PerTrader) -> Entries:
        return x.at[place].add(amounts, mode="drop")

    def spread(self, x: Entries) -> Allocation:
        require_memory(
            self.shape[0] * self.shape[1] * x.dtype.itemsize,
            f"A dense {self.shape[0]:,} x {self.shape[1]:,} allocation",
            "Use `sparse_allocation` instead.",
        )
        return jnp.zeros(self.shape, x.dtype).at[self.matrix.rows, self.matrix.columns].set(x)

    def gather(self, x: Allocation) -> Entries:
        return x[self.matrix.rows, self.matrix.columns]


Table: TypeAlias = Dense | Sparse
Matrix: TypeAlias = Allocation | SparseMatrix


def as_table(matrix: Matrix) -> Table:
    return Sparse(matrix) if isinstance(matrix, SparseMatrix) else Dense(matrix)


def refill(table: Table, data: Entries) -> Table:
    """Return a table with the same layout and other numbers."""
    return Sparse(table.matrix.with_data(data)) if isinstance(table, Sparse) else Dense(data)


def row_maxima(table: Table, x: Entries) -> PerTrader:
    """Return the largest of each row's non-negative entries, or 0 for a row with none."""
    return jnp.maximum(table.max_rows(x), 0)


def column_maxima(table: Table, x: Entries) -> PerGood:
    return jnp.maximum(table.max_columns(x), 0)


def row_softmax(table: Table, logits: Entries) -> tuple[Entries, PerTrader]:
    """Return each row's softmax and log-sum-exp. A row with no finite logit gives zeros and -inf."""
    top = jax.lax.stop_gradient(table.max_rows(logits))
    terms = jnp.exp(logits - table.by_row(jnp.where(jnp.isfinite(top), top, 0)))
    total = jnp.where(top == -jnp.inf, 1, table.sum_rows(terms))
    return terms * table.by_row(1 / total), top + jnp.log(total)
