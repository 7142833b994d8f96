"""Optional abilities of preferences, beyond the basic protocol. A family has an ability by inheriting from it."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import divide
from .._numerics.types import Allocation, GoodMask, PerGood, PerTrader, Plan, Scalar, TraderMask
from .block import Block, Units
from .inputs import Fault
from .preferences import TraderPreferences


class Homogeneous(TraderPreferences):
    """Preferences that are homogeneous of degree one, so indirect utility is income over the cost of a unit of it."""

    @abc.abstractmethod
    def _unit_cost(self, prices: PerGood) -> PerTrader: ...

    def _indirect(self, prices: PerGood, incomes: PerTrader) -> PerTrader:
        return divide(incomes, self._unit_cost(prices), jnp.inf)

    def _regret_without_income(self, regret: PerTrader, prices: PerGood) -> PerTrader:
        return (self._unit_cost(prices) == 0).astype(regret.dtype)


def afford(incomes: PerTrader, cost: PerTrader) -> PerTrader:
    """Return how many units each income buys: inf if they are free, but none for a trader without money."""
    return divide(incomes, cost, jnp.where(incomes > 0, jnp.inf, 0).astype(incomes.dtype))


class KeepsMoney(eqx.Module):
    """Preferences whose values are in money, and whose utility is net of what is paid.

    Such traders make a market clear by `Pacing`.
    """

    @property
    @abc.abstractmethod
    def _cash(self) -> PerTrader | float:
        """The value that a unit of money must bring to be spent."""

    @abc.abstractmethod
    def _pacing(self, prices: PerGood) -> PerTrader:
        """Return the factor by which each trader scales their bids."""

    @abc.abstractmethod
    def _spendable(self, budgets: PerTrader, supply: PerGood) -> PerTrader:
        """Return budgets with the same equilibrium, less any money that could never be spent.

        That money would swamp the rest.
        """


class Domain(NamedTuple):
    """The set of bundles on which a smooth utility is defined.

    Attributes:
        wanted: The goods that may raise each trader's utility.
        bounds: The least and the most of each good that a trader may hold, if there are such limits.
        kinks: Parameters at which the utility is not smooth after all.
    """

    wanted: Bool[Array, "traders goods"]
    bounds: tuple[Allocation, Allocation] | None = None
    kinks: tuple[Fault, ...] = ()

    def limits(self, dtype: Any) -> tuple[Allocation, Allocation]:
        lower, upper = self.bounds or (jnp.zeros(self.wanted.shape), jnp.full(self.wanted.shape, jnp.inf))
        return lower.astype(dtype), upper.astype(dtype)


class Smooth(eqx.Module):
    """Preferences whose value is twice differentiable in dense, positive bundles, so they can be part of a sum."""

    @abc.abstractmethod
    def _domain(self) -> Domain | None:
        """Return the utility's domain, or None if this member of the family is not smooth or not dense."""

    @abc.abstractmethod
    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]: ...


def domain_of(preferences: Any) -> Domain | None:
    return preferences._domain() if isinstance(preferences, Smooth) else None


class Pieces(NamedTuple):
    """A utility as a linear program: the best of `payoffs @ levels` within `needs @ levels <= bundle`.

    Without `needs` it is `payoffs @ bundle`. With `gives`, the right side is `gives @ bundle + room`, and `base` is
    added to the value. `most` is then the most that the levels can ever pay, which may be infinite.
    """

    payoffs: Float[Array, "traders recipes"]
    needs: Float[Array, "traders rows recipes"] | None = None
    gives: Float[Array, "traders rows goods"] | None = None
    room: Float[Array, "traders rows"] | None = None
    base: PerTrader | None = None
    most: PerTrader | None = None


class Piecewise(eqx.Module):
    """Preferences whose value is that of a linear program, so they can be part of a sum or have a feasible set."""

    @abc.abstractmethod
    def _pieces(self) -> Pieces | None:
        """Return the utility as a linear program, or None if this member of the family is not dense."""

    @abc.abstractmethod
    def _value(self, allocation: Allocation) -> PerTrader: ...

    def _above_base(self, allocation: Allocation) -> PerTrader:
        """Return the value of these bundles without the `base` of the pieces."""
        return self._value(allocation)


class Purchase(NamedTuple):
    """The result of one round of demand.

    `add_to(plan, weight)` returns `plan` plus `weight` times this round's purchases. `memo` is for the next round.
    """

    demand: PerGood
    add_to: Callable[[Plan, Scalar], Plan]
    memo: Any = None


class RepeatedDemand(eqx.Module):
    """Preferences that can save work when they are asked for demand at price after price, as in tatonnement."""

    def _first_memo(self, prices: PerGood, incomes: PerTrader) -> Any:
        """Return what the first round is given in place of a memo from the round before."""
        return None

    @abc.abstractmethod
    def _purchase(self, prices: PerGood, incomes: PerTrader, memo: Any) -> Purchase: ...


class Auctionable(eqx.Module):
    """Preferences with a fixed value for a unit of each good, so that the goods can be sold one by one."""

    @abc.abstractmethod
    def _values_by_good(self) -> Allocation:
        """Return each trader's value for a unit of each good, as a dense table."""


class Oracle(eqx.Module):
    """Preferences whose recipes are too many to list, so solvers keep a pool of them by column generation."""

    _pool_size: eqx.AbstractVar[int]

    @abc.abstractmethod
    def _cheapest_recipes(self, prices: PerGood) -> tuple[Float[Array, "traders goods"], PerTrader]:
        """Return the goods from which each trader makes a unit of utility most cheaply, and their cost."""

    @property
    @abc.abstractmethod
    def _oracle_factor(self) -> float:
        """The largest possible ratio of the cost of the oracle's recipe to that of the truly cheapest one."""

    @property
    def _oracle_workspace(self) -> int:
        """Roughly how many numbers a search for the cheapest recipes holds at once, if that is more than a step's."""
        return 0


class Routed(eqx.Module):
    """Preferences of traders who build paths or trees in a network."""

    @abc.abstractmethod
    def _routes(self, plan: Plan, trader: int) -> list[tuple[list[int], float]]:
        """Return the edges and the rate of each path or tree that a trader builds, largest first, on the host."""

    @abc.abstractmethod
    def _pooled_block(self, options: Any, units: Units) -> Block:
        """Return the block of these traders when they have only a pool's paths or trees."""


class Cornered(eqx.Module):
    """Preferences whose best bundles often lie in corners that do not move with income, at kinks or against limits.

    That folds the central path, and often leaves a whole set of equilibria whose utilities differ.
    """


class FirstCoins(eqx.Module):
    """Preferences whose `_best_plan` has the right derivative at an income of 0, as homogeneous ones do."""


class HasFeasibleSet(Cornered):
    """Preferences of traders who may hold only some bundles, which can leave a market without any answer."""

    @abc.abstractmethod
    def _under_quotas(self, charges: Any, bounds: Float[Array, " quotas"]) -> TraderPreferences:
        """Return these traders as they are when each pays for their part in some quotas."""

    @abc.abstractmethod
    def _breach(self, plan: Plan, units: Units) -> PerTrader:
        """Return how far each bundle lies outside its set, as a fraction of the terms of the constraint."""

    @abc.abstractmethod
    def _least_cost(self, prices: PerGood, worth: PerTrader) -> tuple[PerTrader, PerTrader]:
        """Return two lower bounds on what each trader must pay, which are huge if no bundle will do.

        The first counts any disagreement point, and the second only the feasible set.

        `worth` is a positive amount of money for each, of about that size.
        """


class UserFormula(eqx.Module):
    """Preferences worked out from a utility's own `value` and perhaps `demand`, which may be to blame for a failure."""

    utility: eqx.AbstractVar[Any]
    _states_demand: ClassVar[bool] = False
