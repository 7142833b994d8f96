"""Screening for wide and square linear markets: a pool that holds only the bids that may win.

At an equilibrium, fewer goods than there are traders are split, ties apart. Rough multipliers show which bids are
close. A good with one close bid is settled, and each trader's settled goods are merged into one.
"""

import dataclasses
import functools
from typing import ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._model.block import Units
from ..._model.clearing import Budgets
from ..._model.kkt import ActiveSet, KKTSystem, Point, PrimalDualSolution
from ..._model.market import MarketModel
from ..._model.pool import Pool, Refill
from ..._numerics.arrays import divide, epsilon, few_places_of, log, places_of, select, worst
from ..._numerics.entry_list import EntryList
from ..._numerics.tables import Sparse, Table, column_maxima
from ..._numerics.types import Count, Entries, Flag, GoodMask, PerGood, PerTrader, Plan, Scalar
from .block import LinearBlock, linear_block
from .multipliers import COLDEST, HOTTEST, Auctions, CloseBids

_FEWEST_VALUES = 50_000  # With fewer, a second method takes longer to compile than it could save.
_LONGEST_SIDE_FACTORED = 4096
_FILLED = 0.8  # The part of the list that is filled at first. The rest is for bids that were misjudged.
_REFILLS = 3
_WARM_TEMPERATURE = 0.005
_MARGINS = (0.002, 0.05)  # The least and the most slack at the start. Too little costs more steps than too much.


class ListSize(NamedTuple):
    """How many goods and bids the list holds. Settled goods are merged only if it cannot hold every good."""

    goods: int
    bids: int


def room_for(table: Table) -> ListSize | None:
    """Choose the size of a market's list, or None if screening its bids is not worth it."""
    (traders, goods), values = table.shape, table.data.size
    if not _FEWEST_VALUES <= values < 2**31 or (
        isinstance(table, Sparse) and min(table.shape) > _LONGEST_SIDE_FACTORED
    ):
        return None
    # A step on the list is cheap beside a pass over the values, until the list is long beside the traders.
    contested = max(6 * traders, min(goods // 5, traders * goods // 500), 256)
    room = ListSize(contested, 3 * contested) if 2 * contested <= goods else ListSize(goods, 2 * goods + 4 * traders)
    return room._replace(bids=min(room.bids, values))


def _contested(table: Table, close: CloseBids, room: ListSize) -> tuple[GoodMask, Scalar]:
    """Find the goods that must be listed, and the part of the list that they and their bids would fill."""
    bids = table.sum_columns(close.bids.astype(jnp.float32))
    if room.goods == table.shape[1]:
        return jnp.ones_like(close.reserves), bids.sum() / room.bids
    goods = (bids > 1) | ((bids > 0) & close.reserves)
    return goods, jnp.maximum(goods.sum(dtype=bids.dtype) / room.goods, jnp.where(goods, bids, 0).sum() / room.bids)


class _Cooling(NamedTuple):
    """The last stage's log multipliers and temperature, their trend with it, and the next stage's temperature."""

    logs: PerTrader
    temperature: Scalar
    trend: PerTrader
    following: Scalar
    close: CloseBids
    filled: Scalar
    stage: Count


def _cooled(auctions: Auctions, room: ListSize, warm: PerGood | None) -> _Cooling:
    """Lower the temperature until the close bids fit the list."""
    table, cold = auctions.values, auctions.cold_start()
    wanted = _FILLED if room.bids < table.data.size else 1.0
    nothing = CloseBids(jnp.zeros(table.data.shape, bool), jnp.zeros(table.shape[1], bool))
    hot = jnp.float32(HOTTEST)
    first = _Cooling(cold, hot, jnp.zeros_like(cold), hot, nothing, jnp.float32(jnp.inf), jnp.int32(0))

    def stage(last: _Cooling) -> _Cooling:
        temperature = last.following
        guess = jnp.minimum(last.logs + last.trend * (temperature - last.temperature), auctions.caps)
        logs, near = auctions.settled(guess, temperature)
        close = auctions.close(logs, temperature)
        filled = _contested(table, close, room)[1]
        trend = jnp.where(last.stage > 0, divide(logs - last.logs, temperature - last.temperature), 0)
        # The close bids are about in proportion to the temperature.
        following = temperature * jnp.clip(0.8 * wanted / filled, 0.25, 0.7)
        after = _Cooling(logs, temperature, trend, following, close, filled, jnp.maximum(last.stage, 0) + 1)
        # From prices that are far off, the short steps at a low temperature would be too many.
        return select((last.stage < 0) & ~near, first, after) if warm is not None else after

    start = first
    if warm is not None:
        logs = auctions.at_prices(log(warm).astype(jnp.float32))
        filled = _contested(table, auctions.close(logs, jnp.float32(_WARM_TEMPERATURE)), room)[1]
        temperature = _WARM_TEMPERATURE * jnp.clip(0.8 * wanted / filled, 0.1, 10)
        start = first._replace(logs=logs, following=temperature, stage=jnp.int32(-1))
        start = select(jnp.all((warm >= 0) & (warm < jnp.inf)) & (warm.max() > 0), start, first)
    end = jax.lax.while_loop(lambda state: (state.filled > wanted) & (state.following > COLDEST), stage, start)
    if warm is None:
        return end
    # A softmax is off by about its temperature. If it has moved no further, the warm start itself is the better guess.
    stayed = jnp.where(auctions.budgets > 0, jnp.abs(end.logs - start.logs), 0).mean() < 2 * end.temperature
    return select(stayed, end._replace(logs=start.logs, temperature=end.temperature / 4), end)


class BidList(Pool):
    """The smaller market has the listed goods, and after them, if goods are merged, one for each trader.

    Attributes:
        logs: Rough log multipliers, from which the path sets out. They are good to about the `temperature`.
        contested: The goods that are listed, and `goods` their numbers.
        places: Where each listed bid stands among all the values, in their flat order; past their end for filling.
    """

    whole: KKTSystem
    room: ListSize = eqx.field(static=True)
    close: CloseBids
    logs: PerTrader
    temperature: Scalar
    refills: Count
    overfull: Flag
    contested: GoodMask
    goods: Int[Array, " listed"]
    places: Int[Array, " bids"]
    values: EntryList
    starts_near: ClassVar[bool] = True

    @staticmethod
    def first(whole: KKTSystem, prices: PerGood | None) -> "BidList":
        """List the bids that are close at rough multipliers, which are found from these prices if there are any."""
        block = linear_block(whole)
        room = room_for(block.values)
        assert room is not None
        warm = None if prices is None else prices * whole.units.goods / whole.units.money
        rough = _cooled(Auctions.of(block, whole.floors), room, warm)
        return BidList._of(whole, room, rough.close, rough.logs, rough.temperature, jnp.int32(0))

    @staticmethod
    def _of(
        whole: KKTSystem, room: ListSize, close: CloseBids, logs: PerTrader, temperature: Scalar, refills: Count
    ) -> "BidList":
        table = linear_block(whole).values
        (traders, count), (contested, filled) = table.shape, _contested(table, close, room)
        places = few_places_of((close.bids & table.by_column(contested)).ravel(), room.bids)
        rows, columns = table.located(jnp.minimum(places, table.data.size - 1))
        merges, goods = room.goods < count, places_of(contested, room.goods)
        if merges:
            columns = jnp.clip(jnp.cumsum(contested, dtype=jnp.int32)[columns] - 1, 0, room.goods - 1)
        if traders <= count:
            key = jnp.where(places < table.data.size, columns, count)
            _, columns, rows, places = jax.lax.sort((key, columns, rows, places))
        data = table.data.ravel().at[places].get(mode="fill", fill_value=0)
        if merges:
            everybody = jnp.arange(traders, dtype=jnp.int32)
            settled = table.sum_rows(jnp.where(close.bids & ~table.by_column(contested), table.data, 0))
            rows, columns, data = map(
                jnp.concatenate, ((rows, everybody), (columns, room.goods + everybody), (data, settled))
            )
        values = EntryList(rows, columns, data, (traders, room.goods + traders * merges))
        return BidList(whole, room, close, logs, temperature, refills, filled > 1, contested, goods, places, values)

    @property
    def _table(self) -> Table:
        return linear_block(self.whole).values

    @property
    def _merges(self) -> bool:
        return self.room.goods < self._table.shape[1]

    @property
    def _settled(self) -> Bool[Array, "..."]:
        return self.close.bids & ~self._table.by_column(self.contested)

    def _of_listed(self, x: PerGood) -> PerGood:
        """Take a number of each listed good, and 0 for each merged one."""
        listed = x.at[self.goods].get(mode="fill", fill_value=0)
        return jnp.pad(listed, (0, self.values.shape[1] - self.room.goods))

    def first_goal(self, clear: float) -> float:
        # With goods merged, a step on the small market costs much less than a refused certificate of the whole.
        return clear**1.5 if self._merges else clear

    def conditions(self, market: MarketModel) -> KKTSystem:
        block, stocked = linear_block(self.whole), self.values.sum_columns(self.values.data) > 0
        shares, one = block.units.shares, jnp.ones_like(block.units.money)
        units = Units(jnp.ones(stocked.shape, shares.dtype), one, stocked, shares)
        floors = None if self.whole.clearing.floors is None else self._of_listed(jnp.asarray(self.whole.floors))
        clearing = Budgets(stocked.astype(shares.dtype), shares, floors)
        return KKTSystem.assembled(clearing, units, [LinearBlock(units, cast(Table, self.values), block.cash)])

    def starting_point(self, conditions: KKTSystem) -> Point:
        """Price each good at its highest rough bid, and share it among the bids by how close they come.

        Every slack is about as large as the multipliers' errors. That saves a third of the steps from a barrier of 1.
        """
        block, stocked, incomes = linear_block(conditions), conditions.units.stocked, conditions.units.shares
        table, margin = block.values, jnp.clip(self.temperature, *_MARGINS).astype(incomes.dtype)
        beta = functools.reduce(jnp.minimum, (1 / c for c in block.cash), jnp.exp(self.logs).astype(incomes.dtype))
        highest = column_maxima(table, table.by_row(beta) * table.data)
        prices = jnp.where(stocked, jnp.maximum(highest, conditions.floors * (1 + margin)), 1)
        beta *= 1 - margin

        present = [pair.present for pair in conditions.pairs(incomes)]
        each = (*block.slacks(beta, prices, 1), prices - conditions.floors)
        slacks = tuple(jnp.where(there, slack, 1) for there, slack in zip(present, each, strict=True))
        # Leaving a good unsold counts as a bid at its reserve.
        bids, unsold = jnp.where(present[0], 1 / slacks[0], 0), 1 / slacks[-1]
        total = table.sum_columns(bids) + unsold
        bought = bids / table.by_column(total)
        left = jnp.maximum(incomes - table.dot_rows(bought, prices), 0)
        kept = (jnp.where(slack < 2 * margin, left, 0) + margin * incomes / (3 * slack) for slack in slacks[2:-1])
        quantities = (bought, divide(incomes, beta), *kept, jnp.where(stocked, unsold / total, 0))
        return Point(quantities, slacks, (beta,), prices)

    def is_hopeless(self) -> Flag:
        return self.overfull

    def _scaled(self, x: PerGood) -> PerGood:
        """Spread the prices of the smaller market, or their errors, over all the goods."""
        if not self._merges:
            return x
        table, rates = self._table, divide(x[self.room.goods :], self.values.data[self.room.bids :])
        settled = table.dot_columns(jnp.where(self._settled, table.data, 0), rates)
        return settled.at[self.goods].set(x[: self.room.goods], mode="drop")

    def unscaled(self, conditions: KKTSystem, x: PerGood) -> PerGood:
        return self.whole.unscaled(self._scaled(x))

    def _sold(self) -> GoodMask:
        return self._table.max_columns(self.close.bids)

    def _prices(self, point: Point) -> PerGood:
        return jnp.where(self._sold(), self._scaled(point.prices), self.whole.floors)

    def refill(self, market: MarketModel, conditions: KKTSystem, point: Point) -> Refill:
        table, prices, (multipliers,) = self._table, self._prices(point), point.free
        bids = jnp.where(self.close.bids, 0, table.by_row(multipliers) * table.data)
        best = jnp.maximum(column_maxima(table, bids), self.whole.floors)
        gains = divide(best - prices, best)
        # Away from the path's end a price is above its best bid, so only a true gain shows.
        missed = gains > 100 * epsilon(gains)
        saving = worst(jnp.where(missed, gains, 0))

        def with_the_missed() -> "BidList":
            """A trader who lacks a few goods may seem to outbid on thousands. So the roughly closest come first."""
            rough = table.by_row(jnp.exp(self.logs).astype(bids.dtype)) * table.data
            closeness = divide(rough, table.by_column(column_maxima(table, rough)))
            closeness = jnp.where(bids > table.by_column(jnp.where(missed, prices, jnp.inf)), closeness, 0)
            each, most = column_maxima(table, closeness), int((1 - _FILLED) * min(self.room.goods, self.room.bids) / 2)
            least = jnp.maximum(each, jax.lax.top_k(each, max(most, 1))[0][-1])
            added = (closeness > 0) & (closeness >= table.by_column(least))
            close = CloseBids(self.close.bids | added, self.close.reserves | (missed & (prices < self.whole.floors)))
            return BidList._of(self.whole, self.room, close, self.logs, self.temperature, self.refills + 1)

        # The whole market stays out of the branches, which would copy it.
        lean = jax.lax.cond(
            saving > 0,
            lambda: dataclasses.replace(with_the_missed(), whole=None),
            lambda: dataclasses.replace(self, whole=None),
        )
        pool = dataclasses.replace(lean, whole=self.whole)
        return Refill(pool, saving, pool.overfull | (pool.refills > _REFILLS))

    def _spread(self, x: Entries) -> Entries:
        """Spread the amounts of the listed bids, or their flags, over all the values."""
        table = self._table
        whole = jnp.zeros(table.data.shape, x.dtype)
        if self._merges:
            whole = jnp.where(self._settled, table.by_row(x[self.room.bids :]), whole)
        return whole.ravel().at[self.places].set(x[: self.room.bids], mode="drop").reshape(whole.shape)

    def answer(
        self, conditions: KKTSystem, point: Point, active_set: ActiveSet
    ) -> tuple[PerGood, Plan, PrimalDualSolution]:
        whole, prices, stocked = self.whole, self._prices(point), self.whole.units.stocked
        (bought, _, *kept, unsold), (buying, *others, resting) = point.quantities, active_set.active
        local = linear_block(whole).optimal(self._spread(bought), tuple(kept), prices)

        def of_goods(x: PerGood) -> PerGood:
            listed = jnp.zeros(prices.shape, x.dtype).at[self.goods].set(x[: self.room.goods], mode="drop")
            return jnp.where(self._sold(), listed, stocked.astype(x.dtype))

        slacks = (*local.slacks, jnp.where(stocked, prices - whole.floors, 1))
        wide = Point((*local.quantities, of_goods(unsold)), slacks, (local.free,), prices)
        return *whole.answer(wide), PrimalDualSolution(
            wide, ActiveSet((self._spread(buying), *others, of_goods(resting)))
        )
