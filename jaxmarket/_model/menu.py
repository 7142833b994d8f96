"""What screening asks of a block whose traders each take the best of some listed options: goods, or recipes."""

import abc
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics.arrays import divide, log
from .._numerics.tables import Dense, row_softmax
from .._numerics.types import PerGood, PerTrader, Scalar
from .block import Arrays, Block, Local

PerOption: TypeAlias = Float[Array, "traders options"]
Picks: TypeAlias = Int[Array, " traders"]


class Verdict(NamedTuple):
    """Each trader's best option, and the traders for whom that is in doubt."""

    choice: Picks
    doubtful: Int[Array, " doubtful"]

    def merge(self, clear: PerTrader, undecided: Float[Array, "doubtful options"]) -> PerOption:
        """Build a table with `clear` at each trader's choice, but the rows of `undecided` for those in doubt."""
        chosen = jnp.arange(undecided.shape[1])[None] == self.choice[:, None]
        return jnp.where(chosen, clear[:, None], 0).at[self.doubtful].set(undecided)


class RoughStep(NamedTuple):
    """A Newton step of the log prices, with what is needed to judge it.

    `reach` is the most that it changes an appeal, and `astray` is each trader's share on options other than their best.
    """

    move: PerGood
    reach: Scalar
    astray: PerTrader


class Menu(eqx.Module):
    """The options of a block's traders, from which screening picks the clear choices.

    Everything is in the scaled units of the block. An option's *appeal* is about the logarithm of what it brings.
    """

    @property
    def doubtful_part(self) -> float:
        """The fraction of the traders for whom to keep all options."""
        return 1 / 16

    @abc.abstractmethod
    def rough_step(self, log_prices: PerGood, elasticity: Scalar) -> RoughStep:
        """Return a Newton step for traders who take each option in proportion to `exp(elasticity * appeal)`."""

    @abc.abstractmethod
    def best(self, log_prices: PerGood) -> Picks: ...

    @abc.abstractmethod
    def doubt(self, choice: Picks, log_prices: PerGood) -> PerTrader:
        """Return by how much the best other option beats each choice. It is far below 0 where the choice is clear."""

    def loss(self, choice: Picks, prices: PerGood) -> PerTrader:
        """Return the fraction that each trader loses by their choice, which is at most 0 if it is the best."""
        return self.doubt(choice, log(prices))

    @abc.abstractmethod
    def narrowed(self, verdict: Verdict) -> list[Block]:
        """Return the blocks of a smaller market, in which only the traders in doubt have a choice."""

    @abc.abstractmethod
    def widened(self, verdict: Verdict, small: Arrays, prices: PerGood) -> Local:
        """Recover the whole block's variables from the quantities of the smaller market."""


class ReturnsMenu(Menu):
    """The menu of traders who spend everything on the option that gives the most for their money."""

    @abc.abstractmethod
    def returns(self, prices: PerGood) -> PerOption:
        """Return the utility that a unit of money buys in each option, or 0 for one that is not open."""

    def appeal(self, log_prices: PerGood) -> PerOption:
        return log(self.returns(jnp.exp(log_prices)))

    @abc.abstractmethod
    def move(self, log_prices: PerGood, shares: PerOption, elasticity: Scalar) -> tuple[PerGood, Scalar]:
        """Return the `move` and the `reach` of `rough_step`, where traders spend in these shares."""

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
