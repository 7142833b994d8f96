"""Additively separable concave utilities. They are not homogeneous."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._model.abilities import Domain, Smooth
from ..._model.block import Block, Units
from ..._model.faults import demand_faults
from ..._model.inputs import Fault, as_dense, as_floats, entry_fault, improper_entries, labels_of, like_named
from ..._model.padding import Axes, laid_out
from ..._numerics.arrays import divide, log, negligible, tree_stop_gradient
from ..._numerics.roots import bisect, follow
from ..._numerics.tables import Dense
from ..._numerics.types import Allocation, Data, GoodMask, PerGood, PerTrader, TraderMask
from ..family import Family
from ..registry import family
from .block import ConcaveBlock


class Separable(Family, Smooth):
    """A sum over goods of concave terms. Demand needs one root a trader: the marginal utility of money."""

    @abc.abstractmethod
    def _spending(self, prices: PerGood, incomes: PerTrader) -> Allocation:
        """The money that goes to each good, all prices being positive."""

    @abc.abstractmethod
    def _wanted(self) -> Bool[Array, "traders goods"]: ...

    def _domain(self) -> Domain:
        return Domain(self._wanted())

    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Allocation:
        paid = jnp.where(prices > 0, prices, 1)
        plan = self._spending(paid, jnp.where(incomes > 0, incomes, 1)) / paid[None]
        return jnp.where(incomes[:, None] > 0, jnp.where(self._wanted() & (prices == 0)[None], jnp.inf, plan), 0)

    def _block(self, units: Units) -> Block:
        return ConcaveBlock(self, self._wanted(), self._domain().limits(units.goods.dtype), units)


@family("separable-power")
class SeparablePower(Separable):
    r"""Utilities that add up a power of the amount of each good.

    A trader has the utility $u(x) = \sum_j a_j x_j^{\rho_j}$. A term with exponent 0 is the constant $a_j$.

    Args:
        weights: The weights $a$, of shape (traders, goods), and at least 0.
        exponents: The exponents $\rho$, from 0 to 1. Give one number, one for each good, or an array of shape (traders,
            goods).

    Raises:
        ValueError: If `weights` is not a matrix of real numbers, or `exponents` does not broadcast to its shape. The
            numbers' range is checked when a market is solved.

    Examples:
        >>> demand = jm.SeparablePower([[1, 1]], [0.5, 1]).demand(prices=[1, 1], incomes=[2])
        >>> [round(x, 2) for x in demand[0].tolist()]
        [0.25, 1.75]
    """

    weights: Allocation
    exponents: Allocation

    def __init__(self, weights: Data, exponents: Data):
        self.weights, self._labels = as_dense(weights, "weights"), labels_of(weights)
        exponents = as_floats(like_named(exponents, self._labels, "exponents"), "exponents", self.weights)
        if exponents.shape not in ((), self.shape, self.shape[1:], (self.shape[0], 1), (1, self.shape[1])):
            raise ValueError(
                f"exponents has shape {exponents.shape}. Give one number, one for each good, or shape {self.shape}."
            )
        self.exponents = jnp.broadcast_to(exponents, self.shape)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of traders and the number of goods."""
        return self.weights.shape[-2], self.weights.shape[-1]

    def _wanted(self) -> Bool[Array, "traders goods"]:
        return (self.weights > 0) & (self.exponents > 0)

    def _layout(self) -> Any:
        return laid_out(self, weights=Axes("tg"), exponents=Axes("tg", 0.5))

    def _value(self, allocation: Allocation) -> PerTrader:
        none = allocation == 0
        at_zero = jnp.where(self.exponents == 0, 1, jnp.where(self.exponents == 1, allocation, 0))
        return (self.weights * jnp.where(none, at_zero, jnp.where(none, 1, allocation) ** self.exponents)).sum(axis=1)

    def _spending(self, prices: PerGood, incomes: PerTrader) -> Allocation:
        wanted = self._wanted()
        curved = wanted & (self.exponents < 1)
        log_bang = jnp.log(jnp.where(wanted, self.weights * self.exponents, 1) / prices[None])
        flatness = jnp.where(curved, 1 - self.exponents, 1)
        log_whole = jnp.log(incomes[:, None] / prices[None])

        def shares(log_worth: PerTrader) -> Allocation:
            return jnp.where(curved, jnp.exp(jnp.minimum((log_bang - log_worth[:, None]) / flatness - log_whole, 1)), 0)

        def excess(log_worth: PerTrader) -> PerTrader:
            return shares(log_worth).sum(axis=1) - 1

        def worth_at(share: float) -> PerTrader:
            """Where the largest of the curved goods' shares is `share`."""
            worth = jnp.where(curved, log_bang - flatness * (log_whole + jnp.log(share)), -jnp.inf).max(axis=1)
            return jnp.where(curved.any(axis=1), worth, 0)

        root = follow(excess, bisect(excess, worth_at(1.0), worth_at(1 / prices.size)))
        straight = jnp.where(wanted & ~curved, log_bang, -jnp.inf)
        mops_up = (straight.max(axis=1) > jnp.where(curved.any(axis=1), root, -jnp.inf))[:, None]
        share = shares(jnp.where(mops_up[:, 0], straight.max(axis=1), root))
        total, best = (
            share.sum(axis=1, keepdims=True),
            jax.nn.one_hot(straight.argmax(axis=1), prices.size, dtype=share.dtype),
        )
        return incomes[:, None] * jnp.where(
            mops_up, share + best * (1 - total), divide(share, jnp.where(mops_up, 1, total))
        )

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        message = "Trader {trader} has exponent {value} for good {good}. Exponents must lie between 0 and 1."
        outside = entry_fault(Dense(self.exponents), ~((self.exponents >= 0) & (self.exponents <= 1)), message)
        return [
            improper_entries(Dense(self.weights), "weight"),
            outside,
            *demand_faults(self._wanted(), stocked, funded),
        ]


@family("separable-log")
class SeparableLog(Separable):
    r"""Utilities that add up a logarithm for each good, so that each good has diminishing returns.

    A trader has the utility $u(x) = \sum_j \log(1 + a_j x_j)$.

    Args:
        coefficients: The coefficients $a$, of shape (traders, goods), and at least 0.

    Raises:
        ValueError: If `coefficients` is not a matrix of real numbers. Their range is checked when a market is solved.

    Examples:
        >>> demand = jm.SeparableLog([[1, 0.5]]).demand(prices=[1, 1], incomes=[3])
        >>> [round(x, 2) for x in demand[0].tolist()]
        [2.0, 1.0]
    """

    coefficients: Allocation

    def __init__(self, coefficients: Data):
        self.coefficients, self._labels = as_dense(coefficients, "coefficients"), labels_of(coefficients)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of traders and the number of goods."""
        return self.coefficients.shape[-2], self.coefficients.shape[-1]

    def _wanted(self) -> Bool[Array, "traders goods"]:
        return self.coefficients > 0

    def _layout(self) -> Any:
        return laid_out(self, coefficients=Axes("tg"))

    def _value(self, allocation: Allocation) -> PerTrader:
        return jnp.log1p(self.coefficients * jnp.where(self._wanted() | jnp.isfinite(allocation), allocation, 0)).sum(
            axis=1
        )

    def _spending(self, prices: PerGood, incomes: PerTrader) -> Allocation:
        """Water-filling: spending on a good is the water's height above that good's floor, p_j / a_j."""
        wanted = self._wanted()
        floors = divide(prices[None], self.coefficients, jnp.inf)
        floors = jnp.where(
            wanted,
            floors - tree_stop_gradient(floors.min(axis=1, keepdims=True)),
            2 * tree_stop_gradient(incomes)[:, None],
        )
        low = log(negligible(incomes) * incomes)
        height = bisect(lambda t: incomes - jnp.maximum(jnp.exp(t)[:, None] - floors, 0).sum(axis=1), low, log(incomes))
        wet = wanted & (floors < jnp.exp(height)[:, None])
        exact = divide(incomes + jnp.where(wet, floors, 0).sum(axis=1), wet.sum(axis=1, dtype=floors.dtype))
        return jnp.where(wet, jnp.maximum(exact[:, None] - floors, 0), 0)

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        return [
            improper_entries(Dense(self.coefficients), "coefficient"),
            *demand_faults(self._wanted(), stocked, funded),
        ]
