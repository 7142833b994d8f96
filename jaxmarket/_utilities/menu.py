"""What screening asks of a family whose traders each take the best of some options, such as goods or recipes."""

import abc
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._blocks.base import Arrays, Local
from .._types import PerGood, PerTrader, Scalar

Options: TypeAlias = Float[Array, "traders options"]


class Verdict(NamedTuple):
    """What rough prices say: each trader's best option, and the traders for whom that is in doubt."""

    choice: Int[Array, " traders"]
    doubtful: Int[Array, " doubtful"]

    def merge(self, clear: PerTrader, undecided: Float[Array, "doubtful options"]) -> Options:
        """A table with `clear` at each trader's choice, but the rows of `undecided` for those in doubt."""
        chosen = jnp.arange(undecided.shape[1]) == self.choice[:, None]
        return jnp.where(chosen, clear[:, None], 0).at[self.doubtful].set(undecided)


class Menu(eqx.Module):
    """Everything is in the scaled units of the family's block. The first two methods are rough, and work in float32."""

    @abc.abstractmethod
    def appeal(self, log_prices: PerGood) -> Options:
        """The logarithm of the utility that a unit of money buys; -inf for an option that is not open."""

    @abc.abstractmethod
    def move(self, log_prices: PerGood, shares: Options, elasticity: Scalar) -> tuple[PerGood, Scalar]:
        """A Newton step of the log prices, and the most that it changes any appeal.

        Traders spend in these `shares`, which are proportional to `exp(elasticity * appeal)`.
        """

    @abc.abstractmethod
    def narrowed(self, verdict: Verdict) -> tuple[Any, PerTrader]:
        """The utility and budgets of a smaller market, in which only those in doubt have a choice."""

    @abc.abstractmethod
    def widened(self, verdict: Verdict, small: Arrays, money: Scalar, prices: PerGood) -> Local:
        """The whole block's variables, from the quantities of the smaller market and its unit of money."""


def single(x: Float[Array, "..."]) -> Float[Array, "..."]:
    return x.astype(jnp.float32)
