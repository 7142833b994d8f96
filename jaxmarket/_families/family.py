"""Families that answer the solvers' questions themselves, which is faster than having them worked out from `value`."""

import equinox as eqx
import jax.numpy as jnp

from .._model.inputs import Fault
from .._model.preferences import TraderPreferences
from .._model.storage import Outcome
from .._model.traders import Traders
from .._numerics.arrays import divide, dot
from .._numerics.types import Allocation, Data, GoodMask, PerGood, PerTrader, TraderMask
from .concave.preferences import ClosedForm, Searched
from .utility import Utility


class Family(Utility, TraderPreferences):
    """The base class of utilities that implement `TraderPreferences` themselves.

    If a user's subclass overrides `value` or `demand`, the solvers work from the override instead.
    """

    @property
    def convex_indirect(self) -> bool:
        """Whether indirect utility is known to be convex in prices, as it is unless a subclass changes the family."""
        return self._traders().groups[0] is self

    def value(self, allocation: Data) -> PerTrader:
        """Return each trader's utility for their bundle.

        Args:
            allocation: The amount of each good that each trader holds, of shape (traders, goods).

        Returns:
            The utilities, of shape (traders,).

        Raises:
            ValueError: If the allocation has the wrong shape or names.
        """
        return _value(self, self._as_allocation(allocation))

    def _traders(self, closed_form: bool = True) -> Traders:
        # A class that restates `value` speaks for itself only if it restates the preferences too, faults first of all.
        stating = next(kind for kind in type(self).__mro__ if "value" in vars(kind))
        same_value = stating is Family or "_faults" in vars(stating)
        own_demand = closed_form and type(self).demand is not Utility.demand
        if same_value and not own_demand:
            return Traders((self,))
        return Traders(((_OwnDemand if same_value else ClosedForm if own_demand else Searched)(self, None),))


class _OwnDemand(ClosedForm):
    """The preferences of a subclass that overrides a built-in family's `demand` but not its `value`.

    That demand is judged by the family's own indirect utility, since the value may have kinks.
    """

    def _family(self) -> TraderPreferences:
        assert isinstance(self.utility, TraderPreferences)
        return self.utility

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        return self._family()._faults(stocked, funded)

    def _regret(self, plan: Allocation, outcome: Outcome, prices: PerGood, incomes: PerTrader) -> PerTrader:
        def regret(bundles: Allocation) -> PerTrader:
            own = family._storage.compress(bundles)
            return family._regret(own, family._storage.outcome(own, prices), prices, incomes)

        family, stated = self._family(), self._best_plan(prices, incomes)
        return jnp.stack([regret(plan), regret(stated), divide(dot(stated, prices), incomes) - 1]).max(axis=0)


@eqx.filter_jit
def _value(family: Family, allocation: Allocation) -> PerTrader:
    return family._value(allocation)
