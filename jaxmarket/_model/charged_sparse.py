"""Sparse traders under quotas, in memory that follows the entries of their table.

Traders of one type face the same prices. Each type is given a copy of every good, and the traders' entries are moved to
their type's copies. The family then serves as it is, for it sees one more sparse table with one price for each column.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._numerics.arrays import default_tolerance, tangent_of, tree_stop_gradient
from .._numerics.derivatives import without_derivative
from .._numerics.linalg.systems import LARGEST_FACTORED_SPARSE, PriceMatrix
from .._numerics.tables import Sparse, SparseMatrix
from .._numerics.types import Allocation, Entries, GoodMask, PerGood, PerTrader, TraderMask
from .abilities import Homogeneous, KeepsMoney
from .block import Block, Units
from .charged import ChargedStorage, Wasting
from .charged_block import ChargedBlock
from .preferences import Losses
from .storage import Outcome, Storage
from .traders import Traders

ByType = Float[Array, "types goods"]


class Spilled(NamedTuple):
    """The plan of a sparse group: an amount for each entry, and what each type takes only because a quota obliges it.

    `strays` is the part of a user's own allocation that lies outside the entries. A solver's plan has none.
    """

    entries: Entries
    waste: ByType
    strays: Allocation | None = None


class ChargedSparse(Wasting, Homogeneous):
    """A sparse homogeneous group under quotas.

    `funded` marks the traders with money. A type's waste is held by the first of those, if it has any.
    """

    group: Any
    funded: TraderMask

    @property
    def _types(self) -> Int[Array, " traders"]:
        assert self.charges.types is not None
        return self.charges.types

    @property
    def _count(self) -> int:
        return self.charges.matrix.shape[-2]

    @property
    def _copied(self) -> Any:
        """The group, with its entries moved to their types' copies of the goods."""

        def moved(x: Any) -> Any:
            if not isinstance(x, SparseMatrix):
                return x
            return x._moved(self._types[x.rows] * self.charges.goods + x.columns, self._count * self.charges.goods)

        return jax.tree.map(moved, self.group, is_leaf=lambda x: isinstance(x, SparseMatrix))

    @property
    def _holds(self) -> TraderMask:
        """The traders who hold their types' waste."""
        traders = self.funded.size
        ranks = jnp.arange(traders, dtype=jnp.int32) + jnp.where(self.funded, 0, traders).astype(jnp.int32)
        return ranks == jax.ops.segment_min(ranks, self._types, self._count)[self._types]

    @property
    def _present(self) -> Bool[Array, " types"]:
        """The types that this group has. In a list of families, the others belong to other groups."""
        return jnp.zeros(self._count, bool).at[self._types].set(True)

    def _each(self, function: Callable[..., Any], prices: PerGood, *by_trader: Any) -> Any:
        return function(self._copied, self._own_prices(prices).ravel(), *by_trader)

    def _amounts(self, plan: Spilled) -> Entries:
        """Return the amount of each entry, with any waste that happens to fall on it."""
        table: Sparse = self._copied._table
        return plan.entries + jnp.where(table.by_row(self._holds), table.by_column(plan.waste.ravel()), 0)

    def _bundles(self, plan: Spilled) -> ByType:
        bought = self._copied._table.sum_columns(plan.entries).reshape(plan.waste.shape) + plan.waste
        return bought if plan.strays is None else bought + jax.ops.segment_sum(plan.strays, self._types, self._count)

    def _cost(self, plan: Spilled, own: ByType) -> PerTrader:
        wasted = jnp.where(self._holds, (plan.waste * own).sum(axis=1)[self._types], 0)
        cost = self._copied._table.dot_rows(plan.entries, own.ravel()) + wasted
        return cost if plan.strays is None else cost + (plan.strays * own[self._types]).sum(axis=1)

    def _quota_payments(self, plan: Spilled, prices: PerGood) -> PerTrader:
        return self._cost(plan, self.charges.taxes(prices))

    @property
    def _storage(self) -> Storage:
        return _SpilledStorage(self)

    def _unit_cost(self, prices: PerGood) -> PerTrader:
        return self._each(lambda group, own: group._unit_cost(own), prices)

    def _live_on_gifts(self, prices: PerGood, incomes: PerTrader) -> TraderMask:
        """Find the traders without money to whom subsidies give utility. See `ChargedHomogeneous`."""
        self, prices = tree_stop_gradient((self, prices))
        own = self.charges.own_prices(prices)
        free = own < default_tolerance(prices) * prices[None, : self.charges.goods]
        return (incomes == 0) & (self._copied._unit_cost(jnp.where(free, 0, own).ravel()) == 0)

    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Spilled:
        given = self._live_on_gifts(prices, incomes)
        unknown = self.group._table.by_row(tangent_of(without_derivative(incomes, given)))
        entries = super()._best_plan(prices, jnp.where(given, 0, incomes)) + unknown
        return Spilled(entries, jnp.zeros_like(self.charges.matrix[0]))

    def _optimal_outcome(self, plan: Spilled, prices: PerGood, incomes: PerTrader) -> Outcome:
        """Return the outcome of a plan that is known to be optimal.

        Income over unit cost is 0 / 0 for a trader who lives on gifts, so their utility comes from their bundle.
        """
        given, amounts, own = self._live_on_gifts(prices, incomes), self._amounts(plan), self._own_prices(prices)
        usual = Traders((self._copied,)).combined(lambda group: group._optimal_outcome(amounts, own.ravel(), incomes))
        held = jnp.where(self.group._table.by_row(given), jnp.where(amounts > 0, amounts, 0), 1)
        utilities = jnp.where(given, self.group._worth(held), usual.utilities)
        return Outcome(self._storage.total(plan), jnp.where(given, incomes, usual.spending), utilities)

    def _losses(self, plan: Spilled, outcome: Outcome, prices: PerGood, incomes: PerTrader) -> Losses:
        copied = outcome._replace(demand=jnp.tile(outcome.demand[: self.charges.goods], self._count))
        return self._each(lambda group, own: group._losses(self._amounts(plan), copied, own, incomes), prices)

    def _price_breaches(self, prices: PerGood, units: Units) -> list[PerTrader]:
        return [jnp.where(self._present, each, 0) for each in super()._price_breaches(prices, units)]

    def _own_choke_prices(self, prices: PerGood, stocked: GoodMask) -> ByType:
        chokes = self._each(lambda group, own: group._choke_prices(own, jnp.tile(stocked, self._count)), prices)
        return jnp.where(self._present[:, None], chokes.reshape(self._count, -1), -jnp.inf)

    def _block(self, units: Units) -> Block:
        own = self.charges.without_quotas(units)
        own = own._replace(goods=jnp.tile(own.goods, self._count), stocked=jnp.tile(own.stocked, self._count))
        block = _SparseBlock.of(self, self._copied._block(own), units)
        return dataclasses.replace(block, wasting=block.wasting & self._present[:, None])


@dataclasses.dataclass
class _SpilledStorage(ChargedStorage):
    traders: ChargedSparse  # pyright: ignore[reportIncompatibleVariableOverride]

    def expand(self, plan: Spilled) -> Allocation:
        own = self.traders
        bundles = own.group._table.spread(plan.entries) + jnp.where(own._holds[:, None], plan.waste[own._types], 0)
        return bundles if plan.strays is None else bundles + plan.strays

    def compress(self, allocation: Allocation) -> Spilled:
        table = self.traders.group._table
        entries = table.gather(allocation)
        return Spilled(entries, jnp.zeros_like(self.traders.charges.matrix[0]), allocation - table.spread(entries))

    def outcome(self, plan: Spilled, prices: PerGood) -> Outcome:
        own = self.traders
        spending, values = own._cost(plan, own._own_prices(prices)), own.group._worth(own._amounts(plan))
        return Outcome(self.total(plan), spending, values - spending if isinstance(own.group, KeepsMoney) else values)


class _SparseBlock(ChargedBlock):
    """The block of a sparse group under quotas, in which own prices and waste have a row for each type."""

    @property
    def workspace(self) -> int:
        factored = min(self.units.goods.size, LARGEST_FACTORED_SPARSE)
        return self.blocks.workspace + 24 * self.wasting.size + self.charges.workspace + 6 * factored**2

    def _by_type(self, x: PerTrader) -> Float[Array, " types"]:
        assert self.charges.types is not None
        return jax.ops.segment_sum(x, self.charges.types, len(self.wasting))

    def _own(self, prices: PerGood) -> Array:
        return super()._own(prices).ravel()

    def _waste_weights(self, weights: PerTrader) -> Float[Array, " types"]:
        return self._by_type(super()._waste_weights(weights))

    def _waste_incomes(self, incomes: Array) -> Float[Array, "types 1"]:
        return self._by_type(incomes)[:, None]

    def _price_matrix(self, own: PriceMatrix, wasting: ByType) -> PriceMatrix:
        return self.charges.bordered(own._replace(diagonal=own.diagonal + wasting.ravel()))

    def _with_wasted(self, plan: Entries, waste: ByType) -> Spilled:
        return Spilled(plan, waste)
