"""Traders whose smooth demand is a user's own formula."""

from typing import ClassVar, Protocol

import jax
import jax.numpy as jnp

from .._numerics.arrays import divide, unit
from .._numerics.systems import PriceMatrix
from .._types import Allocation, PerGood, PerTrader
from .base import Local, Scales, Traits
from .smooth import SmoothBlock

_JACOBIAN_ENTRIES = (
    2**20
)  # Of the demands' derivatives held at once: enough to vectorise, and few enough for the cache.


class Formula(Protocol):
    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Allocation: ...


class ClosedFormBlock(SmoothBlock):
    formula: Formula
    traits: ClassVar = Traits(linear=False, symmetric=False, unique_prices=False)

    def plan(self, local: Local | None, prices: PerGood, incomes: PerTrader) -> Allocation:
        return self.formula._best_plan(prices * self.units.money / self.units.goods, incomes * self.units.money)

    def demand(self, prices: PerGood, incomes: PerTrader) -> PerGood:
        return self.plan(None, prices, incomes).sum(axis=0) / self.units.goods

    def matrix(self, prices: PerGood, incomes: PerTrader) -> PriceMatrix:
        slope = jax.linearize(lambda prices: self.demand(prices, incomes), prices)[1]
        together = max(min(_JACOBIAN_ENTRIES // (incomes.size * prices.size), prices.size), 1)
        columns = jax.lax.map(slope, jnp.eye(prices.size, dtype=prices.dtype), batch_size=together)
        return PriceMatrix(jnp.zeros_like(prices), dense=-columns.T)

    def scales(self, local: Local, prices: PerGood, incomes: PerTrader) -> Scales:
        per_coin = divide(self.plan(None, prices, incomes), incomes[:, None]).max(axis=0) / self.units.goods
        return Scales((), (), jnp.minimum(divide(1, per_coin, jnp.inf), unit(prices.max())))
