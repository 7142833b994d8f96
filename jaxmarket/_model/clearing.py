"""Clearing rules: where incomes come from, what must clear, and what sets the level of prices."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from .._numerics.arrays import divide, dot, epsilon, tangent_of, tree_stop_gradient, unit
from .._numerics.types import Allocation, Flag, GoodMask, PerGood, PerTrader, Scalar
from .block import Earnings, Units
from .smooth_block import positive


class Clearing(eqx.Module):
    """The base class of clearing rules, which say where incomes come from and what sets the level of prices.

    With `fixed_incomes`, prices do not move incomes, and the Newton system can be symmetric.
    """

    supply: PerGood
    fixed_incomes: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def money(self) -> Scalar:
        """The most that the whole supply is worth, at the prices that solvers work with."""

    @abc.abstractmethod
    def incomes(self, prices: PerGood) -> PerTrader:
        """Return what each trader can spend."""

    @abc.abstractmethod
    def shares(self, prices: PerGood, units: Units, earnings: Earnings | None = None) -> PerTrader:
        """Return the incomes in scaled units, given prices in scaled units."""

    @abc.abstractmethod
    def unsold_share(self, prices: PerGood, unsold: PerGood) -> Scalar:
        """Return the certificate's measure of goods that have a price but no buyer."""

    def overspending(self, spending: PerTrader, incomes: PerTrader) -> PerTrader:
        return divide(spending - incomes, jnp.where(incomes > 0, incomes, incomes.sum()), jnp.inf)

    @property
    def stocked(self) -> GoodMask:
        """The goods that can be had."""
        return self.supply > 0

    @property
    def floors(self) -> PerGood | None:
        """The least prices, if they are not 0. A good may be left over only at its floor."""
        return None

    def floored(self, prices: PerGood) -> PerGood:
        """Raise each price that is below its reserve to that reserve."""
        return prices if self.floors is None else jnp.maximum(prices, self.floors)

    def normalized(self, prices: PerGood) -> PerGood:
        """Return the prices at the level at which they are reported."""
        return prices

    def reported(self, prices: PerGood, choke: PerGood) -> PerGood:
        """Return normalised prices, with goods that have no supply at the prices that `choke` off demand."""
        choke = self.floored(choke)
        return self.normalized(jnp.where(self.stocked, prices, choke))

    def level(self, values: PerGood) -> Scalar:
        """Return the number by which to divide a guess of the goods' values, to bring it to scaled units."""
        return values.sum()

    def units(self) -> Units:
        units = Units(unit(self.supply), unit(self.money), self.stocked, self.supply[:0])
        return units._replace(shares=tree_stop_gradient(self.shares(self.stocked.astype(self.supply.dtype), units)))

    def following(self, units: Units) -> Units:
        """Return the same units, with the derivatives of the supply and the money that they were taken from."""
        goods = units.goods + tangent_of(jnp.where(self.stocked, self.supply, 0))
        return units._replace(goods=goods, money=units.money + tangent_of(self.money))

    @property
    def volume(self) -> PerGood:
        """The amount against which each good's excess demand is measured."""
        goods = unit(self.supply)
        return jnp.where(self.stocked, goods, goods.max())


class Budgets(Clearing):
    """The clearing rule of a Fisher market: traders spend fixed budgets, which set the level of prices."""

    budgets: PerTrader
    reserves: PerGood | None

    @property
    def floors(self) -> PerGood | None:
        return self.reserves

    @property
    def spendable(self) -> PerTrader:
        return self.budgets

    @property
    def money(self) -> Scalar:
        return self.spendable.sum()

    def incomes(self, prices: PerGood) -> PerTrader:
        return self.budgets

    def shares(self, prices: PerGood, units: Units, earnings: Earnings | None = None) -> PerTrader:
        return self.spendable / units.money

    def unsold_share(self, prices: PerGood, unsold: PerGood) -> Scalar:
        if self.reserves is None:
            return divide(dot(prices, unsold), dot(prices, self.supply))
        # Goods that rest at their reserves are left out below too, or a high reserve would hide other goods' surplus.
        forgone = dot(jnp.maximum(prices - self.reserves, 0), unsold)
        return divide(forgone, forgone + dot(prices, self.supply - unsold))


class Pacing(Budgets):
    """The clearing rule of a Fisher market in which some traders keep money, so that values set the price level too.

    Budgets are `capped` at what could be spent.
    """

    capped: PerTrader

    @property
    def spendable(self) -> PerTrader:
        return self.capped

    def level(self, values: PerGood) -> Scalar:
        return unit(self.money)


class Bargaining(Budgets):
    """The clearing rule of Nash bargaining, whose budgets are only the bargainers' weights.

    Prices are multipliers, and nobody pays them.
    """

    def overspending(self, spending: PerTrader, incomes: PerTrader) -> PerTrader:
        return jnp.where(incomes > 0, 0, super().overspending(spending, incomes))

    def level(self, values: PerGood) -> Scalar:
        return unit(self.money)


class Endowments(Clearing):
    """The clearing rule of an exchange economy: traders sell what they own, and only relative prices count."""

    endowments: Allocation
    numeraire: int | None = eqx.field(static=True)
    fixed_incomes: ClassVar[bool] = False

    @property
    def money(self) -> Scalar:
        return jnp.ones((), self.endowments.dtype)

    def incomes(self, prices: PerGood) -> PerTrader:
        return dot(self.endowments, prices)

    def shares(self, prices: PerGood, units: Units, earnings: Earnings | None = None) -> PerTrader:
        # Incomes that sum to 1 at any price level fix that level through Walras' law, and leave no singular direction.
        # A free good has the same negligible price here as in demand, so its owner's demand for it has its limit.
        incomes = self.incomes(positive(prices) / units.goods)
        return incomes / incomes.sum()

    def unsold_share(self, prices: PerGood, unsold: PerGood) -> Scalar:
        # The worst part of an income that rests on unsold goods. As a share of all income, it would let a price sink
        # towards zero and pass for the equilibrium of an economy that has none.
        return divide(self.incomes(prices * divide(unsold, self.supply)), self.incomes(prices)).max()

    def normalized(self, prices: PerGood) -> PerGood:
        if self.numeraire is None:
            return prices / prices.sum()
        return (prices / prices[self.numeraire]).at[self.numeraire].set(1)


class Production(Endowments):
    """The clearing rule of a production economy, in which goods can be made and tax revenue is shared out.

    Until a plan is known, `made`, `revenue`, `needed` and `profit` are 0.

    Attributes:
        sizes: A natural amount of each good.
        dealt: The goods that anybody owns, owes, uses or makes.
        taxed: Whether there is any tax, so that a share of its revenue is an income.
        needed: The goods that must be had in some amount, however small.
        profit: The certificate's measure of the zero-profit conditions.
    """

    revenue_shares: PerTrader
    sizes: PerGood
    dealt: GoodMask
    taxed: Flag
    made: PerGood
    revenue: Scalar
    needed: GoodMask
    profit: Scalar

    @property
    def stocked(self) -> GoodMask:
        return self.dealt

    def incomes(self, prices: PerGood) -> PerTrader:
        return dot(self.endowments, prices) + self.revenue_shares * self.revenue

    def shares(self, prices: PerGood, units: Units, earnings: Earnings | None = None) -> PerTrader:
        if earnings is None:  # A first guess, which must be positive.
            return units.shares
        incomes = dot(self.endowments, positive(prices) / units.goods) + self.revenue_shares * earnings.revenue
        incomes += units.shares * earnings.gift
        return incomes / incomes.sum()

    def units(self) -> Units:
        owned = dot(jnp.maximum(self.endowments, 0), 1 / self.sizes)
        shares = owned / owned.sum() + jnp.where(self.taxed, 0.1 * self.revenue_shares, 0)
        return Units(self.sizes, self.money, self.dealt, tree_stop_gradient(shares / shares.sum()))

    def following(self, units: Units) -> Units:
        return units  # The supply does not set them.

    @property
    def volume(self) -> PerGood:
        # What rounding leaves of the demand for a good that nobody needs must not count as an excess. A needed good is
        # judged by its own volume, down to where amounts begin to underflow.
        shares, spacing = self.units().shares, epsilon(self.made)
        rounding = spacing**0.5 * jnp.where(shares > 0, shares, 1).min()
        floor = jnp.where(self.needed, float(jnp.finfo(self.made.dtype).tiny) / spacing, rounding)
        return jnp.maximum(jnp.maximum(self.endowments, 0).sum(axis=0) + self.made, floor * self.sizes)

    def level(self, values: PerGood) -> Scalar:
        income = dot(values / self.sizes, self.supply)
        return jnp.where(income > 0, income, values.sum())

    def unsold_share(self, prices: PerGood, unsold: PerGood) -> Scalar:
        owned = jnp.maximum(self.endowments, 0)
        left_over = prices * unsold / self.volume
        each = divide(dot(owned, left_over), dot(owned, prices)).max()
        # A needed good counts at its natural amount, or a surplus in a tiny market would pass at any price.
        worth = jnp.maximum(prices * unsold, jnp.where(self.needed, left_over * self.sizes, 0))
        return jnp.maximum(each, worth.sum() / jnp.abs(self.incomes(prices).sum()))
