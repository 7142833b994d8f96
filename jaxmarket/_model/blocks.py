"""The groups' blocks side by side."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._numerics.arrays import add
from .._numerics.groups import each, spans, summed
from .._numerics.linalg.systems import combine
from .._numerics.types import Count, Flag, GoodMask, PerGood, PerTrader, Plan, Scalar
from .block import (
    Arrays,
    Block,
    CurvedStep,
    Earnings,
    Equations,
    Homotopy,
    Local,
    Pair,
    Pays,
    PseudoTransient,
    Scales,
    SchurComplement,
    Traits,
)
from .smooth_block import ShareBlock

T = TypeVar("T")


def _chained(parts: Iterable[tuple[T, ...]]) -> tuple[T, ...]:
    return tuple(itertools.chain.from_iterable(parts))


def _either(masks: Sequence[Bool[Array, "*shape"]]) -> Bool[Array, "*shape"] | None:
    return functools.reduce(jnp.logical_or, masks) if masks else None


def _one_local(parts: Sequence[Local]) -> Local:
    quantities, slacks, free = zip(*parts, strict=True)
    return Local(_chained(quantities), _chained(slacks), free)


class Blocks(eqx.Module):
    """Several groups' blocks joined into one object with the methods of a `Block`.

    The parts' pairs are laid end to end, and their free variables form a tuple.
    """

    parts: tuple[Block, ...]
    kinds: tuple[int, ...] = eqx.field(static=True)  # How many kinds of pair each part has.

    def __init__(self, parts: Sequence[Block]):
        self.parts = tuple(parts)
        self.kinds = tuple(len(part.pairs(part.units.shares, part.units.shares)) for part in parts)

    def each(self, function: Callable[..., T], *divided: Any) -> tuple[T, ...]:
        return each(self.parts, (part.units.shares.size for part in self.parts), function, *divided)

    def _cut(self, arrays: Arrays) -> tuple[Arrays, ...]:
        return tuple(arrays[place] for place in spans(self.kinds))

    def locals(self, local: Local) -> tuple[Local, ...]:
        return tuple(map(Local, self._cut(local.quantities), self._cut(local.slacks), local.free))

    @property
    def traits(self) -> Traits:
        return Traits(*map(all, zip(*(part.traits for part in self.parts), strict=True)))

    @property
    def stiffness(self) -> Scalar | float:
        return functools.reduce(jnp.maximum, (part.stiffness for part in self.parts if isinstance(part, Homotopy)), 1.0)

    def softened(self, sharpness: Scalar) -> "Blocks":
        parts = tuple(part.softened(sharpness) if isinstance(part, Homotopy) else part for part in self.parts)
        return eqx.tree_at(lambda blocks: blocks.parts, self, parts)

    def lags_on(self, start: Count) -> Flag | None:
        """Say whether any part adjusts gradually on this start, or return None if no part ever does."""
        return _either([part.lags_on(start) for part in self.parts if isinstance(part, PseudoTransient)])

    def lagging(self, inertia: Scalar) -> "Blocks":
        parts = tuple(part.lagging(inertia) if isinstance(part, PseudoTransient) else part for part in self.parts)
        return eqx.tree_at(lambda blocks: blocks.parts, self, parts)

    @property
    def bending(self) -> Flag | None:
        """Whether any part takes curved steps at present, or None if no part ever does."""
        return _either([part.bending for part in self.parts if isinstance(part, CurvedStep)])

    def bent(self, local: Local, step: Local, prices: PerGood, rise: PerGood) -> Local:
        def one(part: Block, own: Local, change: Local) -> Local:
            return part.bent(own, change, prices, rise) if isinstance(part, CurvedStep) else add(own, change)

        return _one_local(self.each(one, self.locals(local), self.locals(step)))

    def elastic_goods(self, prices: PerGood, alone: bool) -> GoodMask | None:
        """Mark the goods that are elastic in any `ShareBlock`, or return None if no part is one."""
        return _either([part.elastic_goods(prices, alone) for part in self.parts if isinstance(part, ShareBlock)])

    @property
    def pays(self) -> bool:
        return isinstance(self.parts[-1], Pays)

    def earnings(self, local: Local, prices: PerGood) -> Earnings | None:
        """Return what the producers add to incomes, or None if there are none. Producers are the last part."""
        last = self.parts[-1]
        return last.earnings(self.locals(local)[-1], prices) if isinstance(last, Pays) else None

    def pairs(self, incomes: PerTrader, weights: PerTrader) -> tuple[Pair, ...]:
        return _chained(self.each(lambda part, *own: part.pairs(*own), incomes, weights))

    def starting_prices(self, prices: PerGood) -> PerGood:
        return functools.reduce(lambda prices, part: part.starting_prices(prices), self.parts, prices)

    def start(self, prices: PerGood, incomes: PerTrader, targets: Arrays) -> Local:
        return _one_local(self.each(lambda part, *own: part.start(prices, *own), incomes, self._cut(targets)))

    def equations(self, local: Local, prices: PerGood, incomes: PerTrader) -> Equations:
        found = self.each(lambda part, mine, own: part.equations(mine, prices, own), self.locals(local), incomes)
        slacks, balance, demand = zip(*found, strict=True)
        return Equations(_chained(slacks), balance, summed(demand))

    def scales(self, local: Local, prices: PerGood, incomes: PerTrader) -> Scales:
        found = self.each(lambda part, mine, own: part.scales(mine, prices, own), self.locals(local), incomes)
        quantities, slacks, sizes = zip(*found, strict=True)
        return Scales(_chained(quantities), _chained(slacks), functools.reduce(jnp.minimum, sizes))

    def linearize(self, local: Local, prices: PerGood, incomes: PerTrader, gains: Arrays) -> SchurComplement:
        divided = (self.locals(local), incomes, self._cut(gains))
        complements = self.each(lambda part, mine, *own: part.linearize(mine, prices, *own), *divided)

        def parts(shifts: Arrays, imbalance: tuple[Any, ...]) -> Iterable[tuple[SchurComplement, Arrays, Any]]:
            return zip(complements, self._cut(shifts), imbalance, strict=True)

        return SchurComplement(
            combine([schur.matrix for schur in complements]),
            lambda shifts, imbalance, step: _one_local(
                [r.change(own, gap, step) for r, own, gap in parts(shifts, imbalance)]
            ),
            lambda shifts, imbalance: summed(r.demand(*own) for r, *own in parts(shifts, imbalance)),
        )

    def plan(self, local: Local, prices: PerGood, incomes: PerTrader) -> Plan:
        return self.each(lambda part, mine, own: part.plan(mine, prices, own), self.locals(local), incomes)
