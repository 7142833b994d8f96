"""The storage protocol. A *plan* is what a group of traders buys, in the compact form that its storage defines.

Plans are pytrees of non-negative arrays that add and scale leaf by leaf, which is all that Figure 1's averaging needs.
"""

import abc
from typing import NamedTuple

from .._types import Allocation, PerGood, PerTrader, Plan


class Outcome(NamedTuple):
    """What a plan amounts to at given prices."""

    demand: PerGood
    spending: PerTrader
    utilities: PerTrader


class Storage(abc.ABC):
    @abc.abstractmethod
    def expand(self, plan: Plan) -> Allocation:
        """Each trader's bundle."""

    @abc.abstractmethod
    def compress(self, allocation: Allocation) -> Plan | None:
        """The plan of these bundles; None if this storage cannot hold arbitrary ones."""

    @abc.abstractmethod
    def outcome(self, plan: Plan, prices: PerGood) -> Outcome:
        """For the certificate, so it must not take the plan to be optimal or consistent."""

    def total(self, plan: Plan) -> PerGood:
        """How much of each good is bought."""
        return self.expand(plan).sum(axis=0)

    def tidy(self, plan: Plan) -> Plan:
        """An equally good plan without waste."""
        return plan
