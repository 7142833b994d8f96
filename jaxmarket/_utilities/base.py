"""What every utility family offers: three methods to users, and a small private interface to the solvers."""

import abc
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._blocks.base import Block, Local, Units
from .._inputs import Fault, Labels, as_floats, by_name, good_fault, one_each, trader_fault, unique_names
from .._numerics.arrays import add, divide, dot
from .._numerics.tables import SparseMatrix
from .._types import Allocation, Data, GoodMask, PerGood, PerTrader, Plan, Scalar, TraderMask
from .menu import Menu


class Outcome(NamedTuple):
    """What a plan amounts to at given prices."""

    demand: PerGood
    spending: PerTrader
    utilities: PerTrader


class Purchase(NamedTuple):
    """One round of demand, in a form that is cheap to accumulate.

    Attributes:
        add_to: `add_to(plan, weight)` is `plan` plus `weight` times this purchase.
        guess: A warm start for the next round, if the family can use one.
    """

    demand: PerGood
    add_to: Callable[[Plan, Scalar], Plan]
    guess: Any = None


class Utility(eqx.Module):
    """The preferences of m traders of one family over n goods. The base class of every family.

    `u1 + u2` is the utility whose value is the sum of the two, for the same traders.
    """

    _labels: eqx.AbstractVar[Labels]

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """(traders, goods)."""

    @property
    def convex_indirect(self) -> bool:
        """Whether indirect utility is known to be convex in prices, so that Theorem 7 covers a Fisher market."""
        return True

    def value(self, allocation: Data) -> PerTrader:
        """Each trader's utility for their row of an (m, n) allocation."""
        return _call(self, "_value", self._as_allocation(allocation))

    def demand(self, prices: Data, incomes: Data) -> Allocation:
        """A best affordable bundle for each trader, as an (m, n) array."""
        return _call(self, "_demand", *self._as_terms(prices, incomes))

    def indirect(self, prices: Data, incomes: Data) -> PerTrader:
        """The most utility that each trader can afford (the paper's Definition 2)."""
        return _call(self, "_indirect", *self._as_terms(prices, incomes))

    def named(self, traders: Sequence[Hashable] | None = None, goods: Sequence[Hashable] | None = None) -> Self:
        """The same utility with names for its traders or goods, as if it had been built from a DataFrame."""
        names = [self._labels.traders, self._labels.goods]
        for axis, (given, kind) in enumerate(((traders, "trader"), (goods, "good"))):
            if given is not None:
                if len(given) != self.shape[axis]:
                    raise ValueError(f"There are {len(given)} names for {self.shape[axis]} {kind}s. Give one for each.")
                names[axis] = unique_names(given, kind)
        return eqx.tree_at(lambda utility: utility._labels, self, Labels(*names))

    def __add__(self, other: "Utility") -> "Utility":
        from .sums import Sum

        return Sum(self, other) if isinstance(other, Utility) else NotImplemented

    @property
    def _example(self) -> Any:
        """An array with the family's floating-point type, or None if it holds no such numbers."""
        floats = [leaf for leaf in jax.tree.leaves(self) if eqx.is_inexact_array(leaf)]
        return max(floats, key=lambda leaf: leaf.dtype.itemsize, default=None)

    def _as_terms(self, prices: Data, incomes: Data) -> tuple[PerGood, PerTrader]:
        prices = one_each(prices, self.shape[1], "prices", "good", self._example, self._labels.goods)
        return prices, one_each(incomes, self.shape[0], "incomes", "trader", prices, self._labels.traders)

    def _as_allocation(self, allocation: Data, what: str = "allocation") -> Allocation:
        if isinstance(allocation, SparseMatrix):
            allocation = allocation.to_scipy()
        if hasattr(allocation, "tocsr"):
            allocation = allocation.toarray()
        if hasattr(allocation, "columns"):
            allocation = allocation.sparse.to_dense() if hasattr(allocation, "sparse") else allocation
            allocation = by_name(
                by_name(allocation, self._labels.traders, what, "trader").T, self._labels.goods, what, "good"
            ).T
        allocation = as_floats(allocation, what, self._example)
        if allocation.shape != self.shape:
            raise ValueError(
                f"{what} has shape {allocation.shape}. Give {self.shape}: "
                "a row for each trader and a column for each good."
            )
        return allocation

    # Preferences.

    @abc.abstractmethod
    def _value(self, allocation: Allocation) -> PerTrader: ...

    @abc.abstractmethod
    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Plan: ...

    @abc.abstractmethod
    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        """Every way in which the parameters can be bad, most basic first."""

    @abc.abstractmethod
    def _block(self, units: Units, columns: Any) -> Block: ...

    def _demand(self, prices: PerGood, incomes: PerTrader) -> Allocation:
        return self._expand(self._best_plan(prices, incomes))

    def _indirect(self, prices: PerGood, incomes: PerTrader) -> PerTrader:
        return self._outcome(self._best_plan(prices, incomes), prices).utilities

    def _purchase(self, prices: PerGood, incomes: PerTrader, guess: Any) -> Purchase:
        plan = self._best_plan(prices, incomes)
        return Purchase(self._total(plan), lambda total, weight: add(total, plan, weight))

    def _prepared(self, prices: PerGood, incomes: PerTrader) -> Any:
        """The first `guess` for `_purchase`."""
        return None

    def _useful(self, budgets: PerTrader, supply: PerGood) -> PerTrader:
        """Budgets with the same equilibrium, without money that could never be spent and would swamp the rest."""
        return budgets

    def _deterrent(self, prices: PerGood, stocked: GoodMask) -> PerGood:
        """For each good, a price at which nobody asks for it, the stocked goods having these prices."""
        return jnp.zeros_like(prices)

    # Plans. By default a plan is the allocation itself.

    def _expand(self, plan: Plan) -> Allocation:
        return plan

    def _compress(self, allocation: Allocation) -> Plan:
        return allocation

    def _sparse(self, plan: Plan) -> SparseMatrix | None:
        """The allocation, where the family holds it sparsely."""
        return None

    def _tidy(self, plan: Plan) -> Plan:
        """An equally good plan without waste."""
        return plan

    def _total(self, plan: Plan) -> PerGood:
        return self._expand(plan).sum(axis=0)

    def _outcome(self, plan: Plan, prices: PerGood) -> Outcome:
        return self._dense_outcome(self._expand(plan), prices)

    def _dense_outcome(self, allocation: Allocation, prices: PerGood) -> Outcome:
        return Outcome(allocation.sum(axis=0), dot(allocation, prices), self._value(allocation))

    def _optimal_outcome(self, plan: Plan, prices: PerGood, incomes: PerTrader) -> Outcome:
        """The outcome of a plan known to be optimal, by whichever formula has the best derivatives."""
        return self._outcome(plan, prices)

    def _entering(self, prices: PerGood, incomes: PerTrader, funded: TraderMask) -> Plan | None:
        """What traders without money would buy with their first coins, for the derivative in their budgets."""
        return None

    # The certificate.

    def _regret(self, plan: Plan, outcome: Outcome, prices: PerGood, incomes: PerTrader) -> PerTrader:
        """`1 - utility / indirect utility`."""
        underflowed = jnp.where(incomes == 0, 1, jnp.nan).astype(incomes.dtype)
        return 1 - divide(outcome.utilities, self._indirect(prices, incomes), underflowed)

    def _dense_regret(self, allocation: Allocation, outcome: Outcome, prices: PerGood, incomes: PerTrader) -> PerTrader:
        return self._regret(self._compress(allocation), outcome, prices, incomes)

    def _violation(self, allocation: Callable[[], Allocation]) -> PerGood | float:
        """For each good, how far a bundle lies outside its trader's own bounds."""
        return 0.0

    @property
    def _oracle_factor(self) -> float:
        """The factor by which true indirect utility may exceed `_indirect`."""
        return 1.0

    @property
    def _workspace(self) -> int:
        """Roughly how many numbers the default solver holds at once."""
        traders, goods = self.shape
        return 24 * traders * goods + 6 * min(goods, 4 * traders) ** 2

    @property
    def _row_wise(self) -> bool:
        """Whether the trader is the leading axis of every array."""
        return True

    @property
    def _smooth_demand(self) -> bool:
        """Whether demand is smooth and grows without limit as a wanted good's price falls."""
        return False

    @property
    def _keeps_money(self) -> bool:
        return False

    def _pacing(self, prices: PerGood) -> PerTrader:
        return jnp.full(self.shape[0], jnp.nan, prices.dtype)

    def _pieces(self, plan: Plan, pool: Any, trader: int) -> list[tuple[list[int], float]]:
        """The paths or trees that a trader builds, on the host. `pool` is the solver's columns and variables."""
        raise ValueError("Only Flow and SteinerTree traders have paths or trees. Use `allocation`.")

    # Sums. Only families that are `_addable` can be parts of one.

    @property
    def _addable(self) -> bool:
        return False

    @property
    def _separable(self) -> bool:
        """Whether the Hessian is diagonal."""
        return False

    def _wanted(self) -> Bool[Array, "traders goods"]:
        """The goods that may raise each trader's utility."""
        return jnp.ones(self.shape, bool)

    def _bounds(self) -> tuple[Allocation, Allocation]:
        zero = jnp.zeros(self.shape, self._example.dtype)
        return zero, zero + jnp.inf

    def _kinks(self) -> list[Fault]:
        """Parameters at which an addable family is not smooth after all."""
        return []

    # Screening, for families whose traders each take the best of some options.

    @property
    def _has_menu(self) -> bool:
        return False

    def _menu(self, block: Any) -> Menu:
        raise NotImplementedError

    # Column generation, for families whose choices are too many to list.

    def _first_columns(self, units: Units) -> Any:
        return None

    def _more_columns(self, columns: Any, block: Any, local: Local, prices: PerGood) -> tuple[Any, Scalar | float]:
        """The columns with better ones swapped in, and the largest part of a trader's cost that these would save."""
        return columns, 0.0


class Homogeneous(Utility):
    """A family of degree one: indirect utility is income over the cost of one unit of utility."""

    @abc.abstractmethod
    def _unit_cost(self, prices: PerGood) -> PerTrader: ...

    def _indirect(self, prices: PerGood, incomes: PerTrader) -> PerTrader:
        return divide(incomes, self._unit_cost(prices), jnp.inf)

    def _entering(self, prices: PerGood, incomes: PerTrader, funded: TraderMask) -> Plan | None:
        return self._best_plan(jax.lax.stop_gradient(prices), jnp.where(funded, 0, incomes))


def afford(incomes: PerTrader, cost: PerTrader) -> PerTrader:
    """How many units the incomes buy: without limit if they are free, but none for a trader without money."""
    return divide(incomes, cost, jnp.where(incomes > 0, jnp.inf, 0).astype(incomes.dtype))


def wants_nothing(wants_something: TraderMask, funded: TraderMask) -> Fault:
    message = (
        "Trader {trader} has money but values nothing on sale. "
        "Give them a positive value for a good in supply, set their budget to 0, or remove them."
    )
    return trader_fault(funded & ~wants_something, message)


def wanted_without_supply(wanted: GoodMask, stocked: GoodMask) -> Fault:
    message = (
        "Good {good} has no supply, but a trader may want it at any price. Give it a positive supply or remove it."
    )
    return good_fault(wanted & ~stocked, message)


def demand_faults(wanted: Bool[Array, "traders goods"], stocked: GoodMask, funded: TraderMask) -> list[Fault]:
    return [
        wants_nothing((wanted & stocked).any(axis=1), funded),
        wanted_without_supply((wanted & funded[:, None]).any(axis=0), stocked),
    ]


@eqx.filter_jit
def _call(utility: Utility, method: str, *args: Any) -> Any:
    return getattr(utility, method)(*args)
