"""What screening asks of a block whose traders each take the best of some listed options: goods, or recipes."""

import abc
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._blocks.activities import ActivityBlock
from .._blocks.base import Arrays, Block, Local
from .._blocks.leontief import LeontiefBlock
from .._blocks.linear import LinearBlock
from .._numerics.arrays import divide, dot, einsum, log, worst
from .._numerics.systems import PriceMatrix, Product, factor
from .._numerics.tables import Dense, row_softmax
from .._types import PerGood, PerTrader, Scalar

PerOption: TypeAlias = Float[Array, "traders options"]
Picks: TypeAlias = Int[Array, " traders"]


class Verdict(NamedTuple):
    """Each trader's best option, and the traders for whom that is in doubt."""

    choice: Picks
    doubtful: Int[Array, " doubtful"]

    def merge(self, clear: PerTrader, undecided: Float[Array, "doubtful options"]) -> PerOption:
        """A table with `clear` at each trader's choice, but the rows of `undecided` for those in doubt."""
        chosen = jnp.arange(undecided.shape[1])[None] == self.choice[:, None]
        return jnp.where(chosen, clear[:, None], 0).at[self.doubtful].set(undecided)


class RoughStep(NamedTuple):
    """A Newton step of the log prices; the most that it changes an appeal; and each trader's share on lesser ones."""

    move: PerGood
    reach: Scalar
    astray: PerTrader


class Menu(eqx.Module):
    """Everything is in the scaled units of the block. An option's appeal is about the logarithm of what it brings."""

    @property
    def doubtful_part(self) -> float:
        """The part of the traders for whom to keep all options."""
        return 1 / 16

    @abc.abstractmethod
    def rough_step(self, log_prices: PerGood, elasticity: Scalar) -> RoughStep:
        """For traders who take each option in proportion to `exp(elasticity * appeal)`."""

    @abc.abstractmethod
    def best(self, log_prices: PerGood) -> Picks: ...

    @abc.abstractmethod
    def doubt(self, choice: Picks, log_prices: PerGood) -> PerTrader:
        """By how much the best other option beats the choice. It is far below 0 where the choice is clear."""

    def loss(self, choice: Picks, prices: PerGood) -> PerTrader:
        """The part that each trader loses by the choice; at most 0 if it is the best."""
        return self.doubt(choice, log(prices))

    @abc.abstractmethod
    def narrowed(self, verdict: Verdict) -> list[Block]:
        """The blocks of a smaller market, in which only those in doubt have a choice."""

    @abc.abstractmethod
    def widened(self, verdict: Verdict, small: Arrays, prices: PerGood) -> Local:
        """The whole block's variables, from the quantities of the smaller market."""


class ReturnsMenu(Menu):
    """For traders who spend everything on the option that gives the most for their money."""

    @abc.abstractmethod
    def returns(self, prices: PerGood) -> PerOption:
        """The utility that a unit of money buys; 0 for an option that is not open."""

    def appeal(self, log_prices: PerGood) -> PerOption:
        return log(self.returns(jnp.exp(log_prices)))

    @abc.abstractmethod
    def move(self, log_prices: PerGood, shares: PerOption, elasticity: Scalar) -> tuple[PerGood, Scalar]:
        """The first two parts of `rough_step`, where traders spend in these shares."""

    def rough_step(self, log_prices: PerGood, elasticity: Scalar) -> RoughStep:
        logits = elasticity * self.appeal(log_prices)
        shares = row_softmax(Dense(logits), logits)[0]
        return RoughStep(*self.move(log_prices, shares, elasticity), 1 - shares.max(axis=1))

    def best(self, log_prices: PerGood) -> Picks:
        return self.appeal(log_prices).argmax(axis=1)

    def doubt(self, choice: Picks, log_prices: PerGood) -> PerTrader:
        appeal = self.appeal(log_prices)
        chosen = jnp.arange(appeal.shape[1])[None] == choice[:, None]
        return jnp.where(chosen, -jnp.inf, appeal).max(axis=1) - jnp.where(chosen, appeal, -jnp.inf).max(axis=1)

    def loss(self, choice: Picks, prices: PerGood) -> PerTrader:
        returns = self.returns(prices)
        return 1 - divide(jnp.take_along_axis(returns, choice[:, None], axis=1)[:, 0], returns.max(axis=1), 1.0)


class GoodsMenu(ReturnsMenu):
    """The options are the goods and then, for traders who may keep it, money. Clear buyers of a good merge into one."""

    block: LinearBlock
    floors: PerGood | None

    def _values(self) -> PerOption:
        return jnp.hstack([self.block.values.data, *(cash[:, None] for cash in self.block.cash)])

    def returns(self, prices: PerGood) -> PerOption:
        return self._values() * jnp.pad(divide(1, prices), (0, len(self.block.cash)), constant_values=1)[None]

    def appeal(self, log_prices: PerGood) -> PerOption:
        # In this form, the table's logarithms are taken once, outside the loop over prices.
        open_prices = jnp.where(log_prices > -jnp.inf, log_prices, jnp.inf)  # Nobody wants a good that is free.
        return log(self._values()) - jnp.pad(open_prices, (0, len(self.block.cash)))[None]

    def move(self, log_prices: PerGood, shares: PerOption, elasticity: Scalar) -> tuple[PerGood, Scalar]:
        budgets, goods = self.block.units.shares, log_prices.size
        # A phantom buyer keeps a good that nobody wants at a tiny price.
        spending = dot(budgets, shares)[:goods] + 1e-12
        root = shares[:, :goods] * jnp.sqrt(elasticity * budgets)[:, None]
        own, rise = (1 + elasticity) * spending, spending * (jnp.log(spending) - log_prices)
        if self.floors is not None:
            # A good that is left over on its floor stays there, and no other may fall through its own.
            room = log_prices - log(self.floors)
            resting = (room * elasticity < 1e-2) & (rise < 0)
            root, rise = jnp.where(resting[None], 0, root), jnp.where(resting, 0, rise)
        move = factor(PriceMatrix(own, (Product(Dense(root), root, root),)), definite=True)(rise)
        move = move if self.floors is None else jnp.maximum(move, log(self.floors) - log_prices)
        return move, worst(jnp.abs(move))

    def narrowed(self, verdict: Verdict) -> list[Block]:
        block, doubtful, units = self.block, verdict.doubtful, self.block.units
        merged = jax.ops.segment_sum(units.shares.at[doubtful].set(0), verdict.choice, units.goods.size)
        values = jnp.vstack([block.values.data[doubtful], jnp.diag((merged > 0).astype(merged.dtype))])
        # No scaled price exceeds both 1 and its floor, so a merged buyer to whom money is worth less never keeps any.
        little = jnp.full_like(merged, 0.5) / (1 if self.floors is None else jnp.maximum(self.floors, 1))
        cash = tuple(jnp.concatenate([own[doubtful], little]) for own in block.cash)
        shares = jnp.concatenate([units.shares[doubtful], merged])
        return [LinearBlock(units._replace(shares=shares), Dense(values), cash)]

    def widened(self, verdict: Verdict, small: Arrays, prices: PerGood) -> Local:
        (bought, _, *kept), budgets, count = small, self.block.units.shares, verdict.doubtful.size
        keeping = jnp.where(verdict.choice == prices.size, budgets, 0)
        return self.block.optimal(
            verdict.merge(divide(budgets, prices.at[verdict.choice].get(mode="clip")), bought[:count]),
            tuple(keeping.at[verdict.doubtful].set(each[:count]) for each in kept),
            prices,
        )


class RecipeMenu(ReturnsMenu):
    """A trader whose choice is clear becomes a Leontief trader."""

    block: ActivityBlock

    def returns(self, prices: PerGood) -> PerOption:
        return jnp.where(self.block.usable, 1 / self.block.costs(prices), 0)

    def move(self, log_prices: PerGood, shares: PerOption, elasticity: Scalar) -> tuple[PerGood, Scalar]:
        block, prices = self.block, jnp.exp(log_prices)
        budgets, costs = block.units.shares, block.costs(prices)
        mean = einsum("ik,ikj->ij", divide(shares, costs), block.recipes)
        each = block.recipes * divide(jnp.sqrt((1 + elasticity) * budgets[:, None] * shares), costs)[..., None]
        each, together = each.reshape(-1, prices.size), mean * jnp.sqrt(elasticity * budgets)[:, None]
        # Goods may be free. A phantom buyer, whose money fades as the elasticity grows, keeps their prices above zero.
        phantom, unsold = 0.1 / (prices.size * elasticity * prices), 1 - dot(budgets, mean)
        products = (Product(Dense(each), each, each, 1), Product(Dense(together), together, together))
        solve = factor(PriceMatrix(jnp.maximum(unsold, phantom) / prices, products), definite=True)
        rise = jnp.maximum(solve(phantom - unsold), -0.9 * prices)
        return jnp.log1p(rise / prices), worst(jnp.abs(divide(block.costs(rise), costs)))

    def narrowed(self, verdict: Verdict) -> list[Block]:
        recipes, budgets, doubtful = self.block.recipes, self.block.units.shares, verdict.doubtful
        units = self.block.units._replace(
            goods=jnp.ones_like(self.block.units.goods)
        )  # The recipes are scaled already.
        chosen = Dense(recipes[jnp.arange(len(recipes)), verdict.choice])
        return [
            LeontiefBlock(chosen, units._replace(shares=budgets.at[doubtful].set(0))),
            ActivityBlock(recipes[doubtful], units._replace(shares=budgets[doubtful])),
        ]

    def widened(self, verdict: Verdict, small: Arrays, prices: PerGood) -> Local:
        block, (_, levels, _) = self.block, small
        costs = block.costs(prices)[jnp.arange(len(block.recipes)), verdict.choice]
        return block.optimal(verdict.merge(divide(block.units.shares, costs), levels), prices)
