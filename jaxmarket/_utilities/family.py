"""Families that answer the solvers' questions themselves, which is faster than having them worked out from `value`."""

import equinox as eqx

from .._preferences.base import TraderPreferences
from .._preferences.stated import ClosedForm, Searched
from .._preferences.traders import Traders
from .._types import Allocation, Data, PerTrader
from .base import Utility


class Family(Utility, TraderPreferences):
    """A utility that is its own preferences, unless a user's subclass overrides `value` or `demand`."""

    @property
    def convex_indirect(self) -> bool:
        return self._traders().groups[0] is self

    def value(self, allocation: Data) -> PerTrader:
        return _value(self, self._as_allocation(allocation))

    def _traders(self, closed_form: bool = True) -> Traders:
        if closed_form and type(self).demand is not Utility.demand:
            return Traders((ClosedForm(self, None),))
        # A class that restates `value` speaks for itself only if it restates the preferences too, faults first of all.
        stating = next(kind for kind in type(self).__mro__ if "value" in vars(kind))
        return Traders((self if stating is Family or "_faults" in vars(stating) else Searched(self, None),))


@eqx.filter_jit
def _value(family: Family, allocation: Allocation) -> PerTrader:
    return family._value(allocation)
