"""Traders of several families in one market."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .._blocks.base import Block, Local, Units
from .._blocks.mixed import MixedBlock, spans
from .._inputs import Fault, Labels, unique_names
from .._numerics.arrays import constant
from .._types import Allocation, GoodMask, PerGood, PerTrader, Plan, Scalar, TraderMask
from .base import Outcome, Purchase, Utility


class Mixed(Utility):
    """What a list of utilities becomes. Plans, guesses and columns are tuples with an entry for each part."""

    parts: tuple[Utility, ...]
    _labels: Labels

    def __init__(self, parts: Sequence[Utility]):
        self.parts = tuple(parts)
        if len({part.shape[1] for part in parts}) > 1:
            raise ValueError(
                f"The utilities have {[part.shape[1] for part in parts]} goods. Give them all the same goods."
            )
        traders = None
        if any(part._labels.traders for part in parts):
            names = (part._labels.traders or range(own.start, own.stop) for part, own in self._each())
            traders = unique_names([name for group in names for name in group], "trader")
        self._labels = Labels(traders, Labels.shared([Labels(goods=part._labels.goods) for part in parts]).goods)

    def _each(self, *others: Sequence[Any]) -> Iterator[Any]:
        """Each part with the slice of its traders, and its entry in each of `others`."""
        return zip(self.parts, spans(part.shape[0] for part in self.parts), *others, strict=True)

    @property
    def shape(self) -> tuple[int, int]:
        return sum(part.shape[0] for part in self.parts), self.parts[0].shape[1]

    @property
    def convex_indirect(self) -> bool:
        return all(part.convex_indirect for part in self.parts)

    @property
    def _oracle_factor(self) -> float:
        return max(part._oracle_factor for part in self.parts)

    @property
    def _keeps_money(self) -> bool:
        return any(part._keeps_money for part in self.parts)

    @property
    def _smooth_demand(self) -> bool:
        return all(part._smooth_demand for part in self.parts)

    @property
    def _row_wise(self) -> bool:
        return False

    @property
    def _workspace(self) -> int:
        return sum(part._workspace for part in self.parts)

    def _pieces(self, plan: Plan, pool: Any, trader: int) -> list[tuple[list[int], float]]:
        part, own, mine = next(each for each in self._each(plan) if trader < each[1].stop)
        return part._pieces(mine, None, trader - own.start)

    def _value(self, allocation: Allocation) -> PerTrader:
        return jnp.concatenate([part._value(allocation[own]) for part, own in self._each()])

    def _indirect(self, prices: PerGood, incomes: PerTrader) -> PerTrader:
        return jnp.concatenate([part._indirect(prices, incomes[own]) for part, own in self._each()])

    def _pacing(self, prices: PerGood) -> PerTrader:
        return jnp.concatenate([part._pacing(prices) for part in self.parts])

    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Plan:
        return tuple(part._best_plan(prices, incomes[own]) for part, own in self._each())

    def _prepared(self, prices: PerGood, incomes: PerTrader) -> Any:
        return tuple(part._prepared(prices, incomes[own]) for part, own in self._each())

    def _purchase(self, prices: PerGood, incomes: PerTrader, guess: Any) -> Purchase:
        each = [part._purchase(prices, incomes[own], start) for part, own, start in self._each(guess)]

        def add_to(plan: Plan, weight: Scalar) -> Plan:
            return tuple(purchase.add_to(own, weight) for purchase, own in zip(each, plan, strict=True))

        return Purchase(functools.reduce(jnp.add, (p.demand for p in each)), add_to, tuple(p.guess for p in each))

    def _entering(self, prices: PerGood, incomes: PerTrader, funded: TraderMask) -> Plan:
        plans = (part._entering(prices, incomes[own], funded[own]) for part, own in self._each())
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: self._best_plan(*constant((prices, incomes)))))
        return tuple(empty if plan is None else plan for plan, empty in zip(plans, nothing, strict=True))

    def _useful(self, budgets: PerTrader, supply: PerGood) -> PerTrader:
        return jnp.concatenate([part._useful(budgets[own], supply) for part, own in self._each()])

    def _deterrent(self, prices: PerGood, stocked: GoodMask) -> PerGood:
        return functools.reduce(jnp.maximum, (part._deterrent(prices, stocked) for part in self.parts))

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        return [
            fault._replace(traders=fault.traders + own.start)
            for part, own in self._each()
            for fault in part._faults(stocked, funded[own])
        ]

    def _block(self, units: Units, columns: Any) -> Block:
        columns = columns or [None] * len(self.parts)
        blocks = tuple(
            part._block(units._replace(shares=units.shares[own]), pool) for part, own, pool in self._each(columns)
        )
        return MixedBlock(blocks, tuple(part.shape[0] for part in self.parts))

    def _first_columns(self, units: Units) -> Any:
        columns = tuple(part._first_columns(units) for part in self.parts)
        return columns if jax.tree.leaves(columns) else None

    def _more_columns(self, columns: Any, block: Any, local: Local, prices: PerGood) -> tuple[Any, Scalar]:
        each = zip(self.parts, columns, block._split(local, jnp.zeros(self.shape[0], prices.dtype)), strict=True)
        columns, gaps = zip(
            *(part._more_columns(pool, own, mine, prices) for part, pool, (own, mine, _) in each), strict=True
        )
        return columns, jnp.stack(gaps).max()

    def _expand(self, plan: Plan) -> Allocation:
        return jnp.concatenate([part._expand(own) for part, _, own in self._each(plan)])

    def _compress(self, allocation: Allocation) -> Plan:
        return tuple(part._compress(allocation[own]) for part, own in self._each())

    def _tidy(self, plan: Plan) -> Plan:
        return tuple(part._tidy(own) for part, _, own in self._each(plan))

    def _total(self, plan: Plan) -> PerGood:
        return functools.reduce(jnp.add, (part._total(own) for part, _, own in self._each(plan)))

    def _outcome(self, plan: Plan, prices: PerGood) -> Outcome:
        return _joined([part._outcome(own, prices) for part, _, own in self._each(plan)])

    def _dense_outcome(self, allocation: Allocation, prices: PerGood) -> Outcome:
        return _joined([part._dense_outcome(allocation[own], prices) for part, own in self._each()])

    def _optimal_outcome(self, plan: Plan, prices: PerGood, incomes: PerTrader) -> Outcome:
        return _joined([part._optimal_outcome(mine, prices, incomes[own]) for part, own, mine in self._each(plan)])

    def _regret(self, plan: Plan, outcome: Outcome, prices: PerGood, incomes: PerTrader) -> PerTrader:
        each = self._each(plan)
        return jnp.concatenate(
            [part._regret(mine, _part(outcome, own), prices, incomes[own]) for part, own, mine in each]
        )

    def _dense_regret(self, allocation: Allocation, outcome: Outcome, prices: PerGood, incomes: PerTrader) -> PerTrader:
        each = self._each()
        return jnp.concatenate(
            [part._dense_regret(allocation[own], _part(outcome, own), prices, incomes[own]) for part, own in each]
        )

    def _violation(self, allocation: Callable[[], Allocation]) -> PerGood | float:
        return functools.reduce(
            jnp.maximum, (part._violation(lambda own=own: allocation()[own]) for part, own in self._each())
        )


def _joined(outcomes: list[Outcome]) -> Outcome:
    demand, spending, utilities = zip(*outcomes, strict=True)
    return Outcome(functools.reduce(jnp.add, demand), jnp.concatenate(spending), jnp.concatenate(utilities))


def _part(outcome: Outcome, own: slice) -> Outcome:
    return outcome._replace(spending=outcome.spending[own], utilities=outcome.utilities[own])
