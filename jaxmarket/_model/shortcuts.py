"""Short cuts that a family may offer to the solvers of large markets and to the derivative, by inheriting them.

All are asked only of a market that has no other group of traders.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from .._numerics.types import Allocation, Flag, GoodMask, PerGood, PerTrader, Scalar, TraderMask
from .kkt import ActiveSet, KKTSystem, PrimalDualSolution
from .menu import Menu
from .pool import Pool


class Screenable(eqx.Module):
    """Preferences of traders who take the best of some listed options, so most choices are clear at rough prices."""

    @staticmethod
    @abc.abstractmethod
    def _menu(block: Any, floors: PerGood | None) -> Menu | None:
        """Return the menu of the block that these preferences make, or None if it has none.

        `floors` are the least prices, in the block's units.
        """

    def _charged_menu(self, block: Any) -> Menu | None:
        """Return the menu of the `ChargedBlock` that these preferences make under quotas, or None if it has none."""
        return None


class ListsBids(eqx.Module):
    """Preferences under which each good goes to its highest bids, so rough multipliers show the few that may win."""

    @abc.abstractmethod
    def _has_bids_to_list(self, conditions: KKTSystem) -> bool:
        """Say whether the market is large enough for a list of the bids that may win to be worth making."""

    @abc.abstractmethod
    def _bid_list(self, conditions: KKTSystem, prices: PerGood | None) -> Pool:
        """Return the pool of the bids that may win. The search starts from these prices, if there are any."""


class Bids(NamedTuple):
    """A list of bids, with one entry for each trader and option.

    Money that may be kept is one more good, after the others.
    """

    buyers: Int[Array, " offers"]
    goods: Int[Array, " offers"]
    values: Float[Array, " offers"]
    wanted: GoodMask


class Annealable(eqx.Module):
    """Preferences of traders who spend on the best value for money, which a softmax approaches as it is sharpened."""

    @abc.abstractmethod
    def _bids(self, conditions: KKTSystem) -> Bids | None:
        """Return the traders' bids in scaled units, or None unless the values are sparse."""

    @abc.abstractmethod
    def _solution_from_spending(
        self, conditions: KKTSystem, prices: PerGood, resting: GoodMask, money: Float[Array, " offers"]
    ) -> PrimalDualSolution:
        """Build a solution from the `money` on each bid, and the goods that are `resting` at their least prices."""


class Twin(NamedTuple):
    """The parameters of CES utilities, and whether those can stand for the traders' own."""

    weights: Allocation
    elasticity: PerTrader
    alike: Flag


class Matchable(eqx.Module):
    """Preferences whose utility may be CES in disguise."""

    @abc.abstractmethod
    def _twin(self, conditions: KKTSystem) -> Twin | None:
        """Return the CES utilities that may stand for these, or None if the form of the utility rules that out."""

    @abc.abstractmethod
    def _solution_from_twin(
        self, conditions: KKTSystem, prices: PerGood, plan: Allocation
    ) -> tuple[PrimalDualSolution, Scalar]:
        """Return the traders' own variables at the twin's answer, and their conditions' largest relative error."""


class BreaksTies(eqx.Module):
    """Preferences whose near ties a solver may take for true ones, which matters to derivatives but not to prices."""

    @abc.abstractmethod
    def _with_exact_ties(self, conditions: KKTSystem, solution: PrimalDualSolution) -> PrimalDualSolution:
        """Return the solution with only the purchases that the exact equilibrium of these very numbers has."""


class UndecidedSales(NamedTuple):
    """The amounts, the goods' sales, and the traders' spending and utilities that differ among tied equilibria."""

    plan: Bool[Array, "..."]
    goods: GoodMask
    spending: TraderMask
    utilities: TraderMask


class TiesWithReserves(eqx.Module):
    """Preferences of traders who may be indifferent between a good at its reserve and keeping their money."""

    @abc.abstractmethod
    def _undecided_sales(self, active_set: ActiveSet, reserves: PerGood) -> UndecidedSales: ...
