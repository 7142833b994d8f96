"""What a family may offer the solvers of large markets, and the derivative. Each is had by inheriting from it.

All are asked only of a market that has no other group of traders.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int

from .._numerics.types import Allocation, Flag, GoodMask, PerGood, PerTrader, Scalar
from .kkt import KKTSystem, PrimalDualSolution
from .menu import Menu
from .pool import Pool


class Screenable(eqx.Module):
    """Its traders each take the best of some listed options, so most of their choices are clear at rough prices."""

    @staticmethod
    @abc.abstractmethod
    def _menu(block: Any, floors: PerGood | None) -> Menu | None:
        """For the block that these preferences make, and the least prices in its units. None if it has no menu."""

    def _charged_menu(self, block: Any) -> Menu | None:
        """Likewise for the `ChargedBlock` that they make under quotas."""
        return None


class ListsBids(eqx.Module):
    """Each good goes to its highest bids, so rough multipliers show the few bids that may win."""

    @abc.abstractmethod
    def _has_bids_to_list(self, conditions: KKTSystem) -> bool:
        """Whether the market is large enough for that to be worth it."""

    @abc.abstractmethod
    def _bid_list(self, conditions: KKTSystem, prices: PerGood | None) -> Pool:
        """Return the pool of those bids. The search starts from these prices, if there are any."""


class Bids(NamedTuple):
    """One entry for each trader and option. Money that may be kept is one more good, after the others."""

    buyers: Int[Array, " offers"]
    goods: Int[Array, " offers"]
    values: Float[Array, " offers"]
    wanted: GoodMask


class Annealable(eqx.Module):
    """Its traders spend on the best value for money, which a softmax approaches as it is sharpened."""

    @abc.abstractmethod
    def _bids(self, conditions: KKTSystem) -> Bids | None:
        """In scaled units. None unless the values are sparse."""

    @abc.abstractmethod
    def _solution_from_spending(
        self, conditions: KKTSystem, prices: PerGood, resting: GoodMask, money: Float[Array, " offers"]
    ) -> PrimalDualSolution:
        """From the `money` on each bid, and the goods that are `resting` at their least prices."""


class Twin(NamedTuple):
    """The parameters of CES utilities, and whether those can stand for the traders' own."""

    weights: Allocation
    elasticity: PerTrader
    alike: Flag


class Matchable(eqx.Module):
    """Its utility may be CES in disguise."""

    @abc.abstractmethod
    def _twin(self, conditions: KKTSystem) -> Twin | None:
        """None if the form of the utility rules that out."""

    @abc.abstractmethod
    def _solution_from_twin(
        self, conditions: KKTSystem, prices: PerGood, plan: Allocation
    ) -> tuple[PrimalDualSolution, Scalar]:
        """The traders' own variables at the twin's answer, and the largest relative error in their conditions."""


class BreaksTies(eqx.Module):
    """A solver may take its near ties for true ones, which matters to derivatives and not to prices."""

    @abc.abstractmethod
    def _with_exact_ties(self, conditions: KKTSystem, solution: PrimalDualSolution) -> PrimalDualSolution:
        """The solution, with only the purchases that the exact equilibrium of these very numbers has."""
