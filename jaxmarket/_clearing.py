"""Clearing rules: where incomes come from, what must clear, and what sets the level of prices."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from ._blocks.base import Units
from ._numerics.arrays import constant, divide, dot, unit
from ._types import Allocation, PerGood, PerTrader, Scalar


class Clearing(eqx.Module):
    """The protocol. With `fixed_incomes`, prices do not move incomes, and the Newton system can be symmetric."""

    supply: PerGood
    fixed_incomes: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def money(self) -> Scalar:
        """The most that the whole supply is worth, at the prices that solvers work with."""

    @abc.abstractmethod
    def incomes(self, prices: PerGood) -> PerTrader:
        """What each trader can spend."""

    @abc.abstractmethod
    def shares(self, scaled_prices: PerGood, money: Scalar, goods: PerGood) -> PerTrader:
        """Incomes in the scaled units that have this much money and these amounts of goods as 1."""

    @abc.abstractmethod
    def unsold_share(self, prices: PerGood, unsold: PerGood) -> Scalar:
        """The certificate's measure of goods that have a price but no buyer."""

    def normalized(self, prices: PerGood) -> PerGood:
        """Prices as they are reported."""
        return prices

    def level(self, values: PerGood) -> Scalar:
        """What to divide the goods' values by, to bring a guess of them to scaled units."""
        return values.sum()

    def units(self) -> Units:
        goods, money, stocked = unit(self.supply), unit(self.money), self.supply > 0
        return Units(goods, money, stocked, constant(self.shares(stocked.astype(goods.dtype), money, goods)))


class Budgets(Clearing):
    """A Fisher market's: traders spend fixed budgets, which set the level of prices."""

    budgets: PerTrader

    @property
    def spendable(self) -> PerTrader:
        return self.budgets

    @property
    def money(self) -> Scalar:
        return self.spendable.sum()

    def incomes(self, prices: PerGood) -> PerTrader:
        return self.budgets

    def shares(self, scaled_prices: PerGood, money: Scalar, goods: PerGood) -> PerTrader:
        return self.spendable / money

    def unsold_share(self, prices: PerGood, unsold: PerGood) -> Scalar:
        return divide(dot(prices, unsold), dot(prices, self.supply))


class Pacing(Budgets):
    """Some traders keep money, so values set the price level too. Budgets are `capped` at what could be spent."""

    capped: PerTrader

    @property
    def spendable(self) -> PerTrader:
        return self.capped

    def level(self, values: PerGood) -> Scalar:
        return unit(self.money)


class Endowments(Clearing):
    """An exchange economy's: traders sell what they own, and only relative prices count."""

    endowments: Allocation
    numeraire: int | None = eqx.field(static=True)
    fixed_incomes: ClassVar[bool] = False

    @property
    def money(self) -> Scalar:
        return jnp.ones((), self.endowments.dtype)

    def incomes(self, prices: PerGood) -> PerTrader:
        return dot(self.endowments, prices)

    def shares(self, scaled_prices: PerGood, money: Scalar, goods: PerGood) -> PerTrader:
        # Incomes that sum to 1 at any price level fix that level through Walras' law, and leave no singular direction.
        incomes = self.incomes(scaled_prices / goods)
        return incomes / incomes.sum()

    def unsold_share(self, prices: PerGood, unsold: PerGood) -> Scalar:
        # The worst part of an income that rests on unsold goods. As a share of all income, it would let a price sink
        # towards zero and pass for the equilibrium of an economy that has none.
        return divide(self.incomes(prices * divide(unsold, self.supply)), self.incomes(prices)).max()

    def normalized(self, prices: PerGood) -> PerGood:
        if self.numeraire is None:
            return prices / prices.sum()
        return (prices / prices[self.numeraire]).at[self.numeraire].set(1)
