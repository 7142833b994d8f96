"""What the families' pools and short cuts may ask of a market."""

import abc
from typing import Any, TypeVar

import equinox as eqx

from .._numerics.types import PerGood, PerTrader
from .abilities import Routed
from .block import Block, Units
from .clearing import Clearing
from .kkt import KKTSystem, PooledRecipes
from .preferences import TraderPreferences
from .traders import Traders

T = TypeVar("T")


class MarketModel(eqx.Module):
    """Traders and a clearing rule, which together make a KKT system."""

    supply: eqx.AbstractVar[PerGood]

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """The number of traders and the number of goods."""

    @property
    @abc.abstractmethod
    def _traders(self) -> Traders: ...

    @property
    @abc.abstractmethod
    def _clearing(self) -> Clearing: ...

    def _conditions(self, recipes: PooledRecipes | None = None, units: Units | None = None) -> KKTSystem:
        """Build the market's KKT system.

        `recipes` are those at hand for the groups that have too many to list.
        """
        clearing, traders = self._clearing, self._traders
        units = units or clearing.units()

        def block(group: TraderPreferences, shares: PerTrader, pooled: Any) -> Block:
            own_units = units._replace(shares=shares)
            if isinstance(group, Routed) and pooled is not None:
                return group._pooled_block(pooled, own_units)
            return group._block(own_units)

        blocks = traders.each(block, units.shares, recipes or (None,) * len(traders.groups))
        return KKTSystem.assembled(clearing, units, blocks)


def only_group(market: MarketModel, ability: type[T]) -> T | None:
    """Return the market's traders if they are one group and have this ability, and otherwise None."""
    group, *others = market._traders.groups
    return group if isinstance(group, ability) and not others else None
