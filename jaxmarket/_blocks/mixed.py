"""Several families' blocks side by side."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp

from .._numerics.systems import combine
from .._types import PerGood, PerTrader, Plan, Scalar
from .base import Arrays, Block, Equations, Local, Pair, Response, Scales

T = TypeVar("T")


def spans(sizes: Iterable[int]) -> list[slice]:
    """Consecutive slices of these lengths."""
    return [slice(start, stop) for start, stop in itertools.pairwise([0, *itertools.accumulate(sizes)])]


def _join(parts: Iterable[tuple[T, ...]]) -> tuple[T, ...]:
    return tuple(itertools.chain.from_iterable(parts))


def _total(parts: Iterable[PerGood]) -> PerGood:
    return jnp.stack(list(parts)).sum(axis=0)


class MixedBlock(Block):
    """The parts' pairs are laid end to end, and their free variables form a tuple."""

    parts: tuple[Block, ...]
    traders: tuple[int, ...] = eqx.field(static=True)

    @property
    def polyhedral(self) -> bool:
        return all(part.polyhedral for part in self.parts)

    @property
    def definite(self) -> bool:
        return all(part.definite for part in self.parts)

    @property
    def unique_prices(self) -> bool:
        return all(part.unique_prices for part in self.parts)

    @property
    def stiffness(self) -> Scalar:
        return jnp.stack([part.stiffness for part in self.parts]).max()

    def softened(self, sharpness: Scalar) -> "MixedBlock":
        return MixedBlock(tuple(part.softened(sharpness) for part in self.parts), self.traders)

    def trickle(self, prices: PerGood, incomes: PerTrader) -> PerGood:
        return _total(
            part.trickle(prices, incomes[own]) for part, own in zip(self.parts, spans(self.traders), strict=True)
        )

    def _pairs(self, incomes: PerTrader, weights: PerTrader) -> list[tuple[Pair, ...]]:
        return [
            part.pairs(incomes[own], weights[own]) for part, own in zip(self.parts, spans(self.traders), strict=True)
        ]

    def _places(self, incomes: PerTrader) -> list[slice]:
        return spans(map(len, self._pairs(incomes, incomes)))

    def _split(self, local: Local, incomes: PerTrader) -> Iterator[tuple[Block, Local, PerTrader]]:
        for part, place, free, own in zip(
            self.parts, self._places(incomes), local.free, spans(self.traders), strict=True
        ):
            yield part, Local(local.quantities[place], local.slacks[place], free), incomes[own]

    def pairs(self, incomes: PerTrader, weights: PerTrader) -> tuple[Pair, ...]:
        return _join(self._pairs(incomes, weights))

    def start(self, prices: PerGood, incomes: PerTrader, targets: Arrays) -> Local:
        each = zip(self.parts, spans(self.traders), self._places(incomes), strict=True)
        quantities, slacks, free = zip(
            *(part.start(prices, incomes[own], targets[place]) for part, own, place in each), strict=True
        )
        return Local(_join(quantities), _join(slacks), free)

    def equations(self, local: Local, prices: PerGood, incomes: PerTrader) -> Equations:
        slacks, balance, demand = zip(
            *(b.equations(own, prices, e) for b, own, e in self._split(local, incomes)), strict=True
        )
        return Equations(_join(slacks), balance, _total(demand))

    def scales(self, local: Local, prices: PerGood, incomes: PerTrader) -> Scales:
        quantities, slacks, sizes = zip(
            *(b.scales(own, prices, e) for b, own, e in self._split(local, incomes)), strict=True
        )
        return Scales(_join(quantities), _join(slacks), jnp.stack(sizes).min(axis=0))

    def linearize(self, local: Local, prices: PerGood, incomes: PerTrader, gains: Arrays) -> Response:
        places = self._places(incomes)
        responses = [
            b.linearize(own, prices, e, gains[place])
            for (b, own, e), place in zip(self._split(local, incomes), places, strict=True)
        ]

        def change(shifts: Arrays, imbalance: tuple[Any, ...], step: PerGood) -> Local:
            each = zip(responses, places, imbalance, strict=True)
            quantities, slacks, free = zip(*(r.change(shifts[place], own, step) for r, place, own in each), strict=True)
            return Local(_join(quantities), _join(slacks), free)

        def demand(shifts: Arrays, imbalance: tuple[Any, ...]) -> PerGood:
            each = zip(responses, places, imbalance, strict=True)
            return _total(r.demand(shifts[place], own) for r, place, own in each)

        return Response(combine([response.matrix for response in responses]), change, demand)

    def plan(self, local: Local, prices: PerGood, incomes: PerTrader) -> Plan:
        return tuple(part.plan(own, prices, income) for part, own, income in self._split(local, incomes))
