"""The packing program max c.y subject to A y <= x, y >= 0, with columns supplied by an oracle.

It is solved by the revised simplex method with Dantzig's rule. Most of a basis is slacks, whose columns of the inverse
are unit vectors. Only the others are stored, so a pivot costs the goods times the columns in use.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .arrays import divide, dot, epsilon, select, unit
from .types import Count, Flag, PerGood, Scalar

Oracle: TypeAlias = Callable[[PerGood], PerGood]
"""A function from prices to the goods that make one unit of value most cheaply, or to zeros if none do.

The prices are not negative, and some may be infinite.
"""


class Packing(NamedTuple):
    """An optimal basis: `levels[k]` units of value are made from `columns[k]` each. Unused slots have level 0."""

    value: Scalar
    columns: Float[Array, "slots goods"]
    levels: Float[Array, " slots"]
    duals: PerGood


def _taken(x: Array, places: Int[Array, " some"]) -> Array:
    return x.at[places].get(mode="fill", fill_value=0)


class _Basis(NamedTuple):
    """A basis of the simplex method, with a row for each good. In its indices, the number of goods stands for none.

    Attributes:
        slacks: For each row, the good whose slack is basic there.
        tight: The other goods.
        inverse: The inverse's columns for those.
        rows: The row of each of the oracle's `columns` that is basic.
        payoffs: The value of each of those, at the scale at which it entered.
    """

    slacks: Int[Array, " goods"]
    tight: Int[Array, " slots"]
    inverse: Float[Array, "goods slots"]
    rows: Int[Array, " slots"]
    columns: Float[Array, "slots goods"]
    payoffs: Float[Array, " slots"]

    def solve(self, x: PerGood) -> PerGood:
        return dot(self.inverse, _taken(x, self.tight)) + _taken(x, self.slacks)

    def duals(self) -> PerGood:
        zeros = jnp.zeros_like(self.inverse[:, 0])
        payoffs = zeros.at[self.rows].set(self.payoffs, mode="drop")
        return zeros.at[self.tight].set(dot(payoffs, self.inverse), mode="drop")

    def exchanged(self, row: Count, direction: PerGood, good: Count, column: PerGood, payoff: Scalar) -> "_Basis":
        """Return the basis after a pivot in this row.

        The slack of `good` enters or, if `good` is none, the column does. `direction` is the `solve` of what enters.
        """
        none = self.slacks.size
        here = jnp.arange(none, dtype=row.dtype) == row
        # The leaving slack takes the entering one's slot, or else an empty one.
        leaving, slot = self.slacks[row], jnp.argmax(self.tight == good)
        inverse = self.inverse.at[:, slot].set((here & (leaving < none)).astype(column.dtype))
        pivot_row = inverse[row] / direction[row]
        inverse = jnp.where(here[:, None], pivot_row[None], inverse - jnp.outer(direction, pivot_row))
        rows = jnp.where(self.rows == row, none, self.rows)
        empty = jnp.argmax(rows == none)
        return _Basis(
            self.slacks.at[row].set(good),
            self.tight.at[slot].set(leaving),
            inverse,
            rows.at[empty].set(jnp.where(good == none, row, none)),
            self.columns.at[empty].set(column),
            self.payoffs.at[empty].set(payoff),
        )


def pack(oracle: Oracle, bundle: PerGood, most_columns: int | None = None) -> Packing:
    """Find the best use of a bundle. Its value is NaN if the method does not end.

    The value is differentiable in the bundle. The oracle's columns count as constants. If it knows only a few,
    `most_columns` says how many.
    """
    goods, small = bundle.size, 1e3 * epsilon(bundle)
    # Where recipes use a bundle up exactly, as at an equilibrium, many entries are zero but for rounding that earlier
    # pivots have magnified. One of those as a pivot would make the basis singular.
    least_pivot = max(small, epsilon(bundle) ** (2 / 3))
    slots = min(goods, most_columns or goods) + 1  # A column enters before another leaves.
    stocked, size = bundle > 0, unit(bundle)
    # In units of the bundle the right side is all ones. Spreading it slightly breaks the ties that make simplex cycle.
    spread = 1 + small * jnp.sin(jnp.arange(1, goods + 1, dtype=bundle.dtype) ** 2)

    def pivot(state: tuple[_Basis, Count, Flag]) -> tuple[_Basis, Count, Flag]:
        basis, pivots, _ = state
        duals = basis.duals()
        column = jax.lax.stop_gradient(oracle(jnp.where(stocked, jnp.maximum(duals, 0) / size, jnp.inf)))
        needs = jnp.where(jnp.any(~stocked & (column > 0)), 0, column / size)
        payoff = divide(1, needs.max())

        # A good with a negative dual price is better left over, so its slack enters before any column.
        overused = duals.min() < -small * duals.max()
        optimal = ~overused & ((dot(duals, needs) > 1 - small) | (payoff == 0))
        good = jnp.where(overused, duals.argmin(), goods).astype(jnp.int32)
        entering = jnp.where(overused, jax.nn.one_hot(good, goods, dtype=duals.dtype), needs * payoff)
        direction = basis.solve(entering)

        room = jnp.maximum(basis.solve(spread), 0)
        ratios = jnp.where(direction > least_pivot * jnp.abs(direction).max(), room / direction, jnp.inf)
        onward = basis.exchanged(ratios.argmin().astype(jnp.int32), direction, good, column, payoff)
        return select(optimal, basis, onward), pivots + 1, optimal

    def going(state: tuple[_Basis, Count, Flag]) -> Flag:
        basis, pivots, optimal = state
        regular = (basis.tight == goods).any()  # The spare slot fills only if rounding lets a column in twice.
        return ~optimal & regular & (pivots < 200 + 100 * goods)

    none, zeros = jnp.full(slots, goods, jnp.int32), jnp.zeros((slots, goods), bundle.dtype)
    start = _Basis(jnp.arange(goods, dtype=jnp.int32), none, zeros.T, none, zeros, zeros[:, 0])
    basis, _, optimal = jax.lax.while_loop(going, pivot, (start, jnp.int32(0), jnp.bool_(False)))
    levels = basis.payoffs * _taken(basis.solve(jnp.where(stocked, bundle / size, 1)), basis.rows)
    value = jnp.where(optimal, levels.sum(), jnp.nan)
    return Packing(value, basis.columns, jnp.maximum(levels, 0), basis.duals() / size)
