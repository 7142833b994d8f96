"""Linear activities."""

import jax.numpy as jnp

from ..._model.inputs import Fault, Labels, as_dense, entry_fault, labels_of, trader_fault
from ..._numerics.linalg.systems import PriceMatrix
from ..._numerics.tables import Dense
from ..._numerics.types import Data, PerGood
from .firms import Producer
from .operation import Dealings, Operation, PerProcess, Quantities, Technology


class Activities(Producer, Technology):
    """Producers with fixed recipes, each of which can be run at any level, as in Scarf's examples.

    Goods can always be thrown away, so disposal needs no activity of its own.

    Args:
        net_outputs: What each activity makes at level 1, of shape (activities, goods). Inputs are negative. A
            DataFrame's columns name the goods, and must be in the same order as any names that the consumers' utility
            has.

    Raises:
        ValueError: If `net_outputs` is not a matrix of real numbers. An activity that makes something from nothing is
            reported when the economy is solved.

    Examples:
        One activity makes a unit of good 0 from a unit each of goods 1 and 2.

        >>> firm = jm.Activities([[1, -1, -1]])
        >>> economy = jm.ProductionEconomy(jm.CobbDouglas([[9, 1, 0]]), [[0, 5, 3]], firm, numeraire=1)
        >>> jm.solve(economy).levels.round(2).tolist()
        [3.0]
    """

    net_outputs: Quantities
    _labels: Labels

    def __init__(self, net_outputs: Data):
        self.net_outputs, self._labels = as_dense(net_outputs, "net_outputs"), labels_of(net_outputs)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of activities and the number of goods."""
        return self.net_outputs.shape[-2], self.net_outputs.shape[-1]

    def _technology(self) -> Technology:
        return self

    def _links(self) -> Dealings:
        return Dealings(self.net_outputs < 0, self.net_outputs > 0, jnp.zeros(self.shape[0], bool))

    def _operation(self, prices: PerGood) -> Operation:
        outputs = jnp.where(self.net_outputs > 0, self.net_outputs, 0)
        return Operation(inputs := outputs - self.net_outputs, outputs, inputs, outputs)

    def _substitution(self, prices: PerGood, levels: PerProcess) -> PriceMatrix:
        return PriceMatrix(jnp.zeros_like(prices))

    def _faults(self) -> list[Fault]:
        net = self.net_outputs
        return [
            entry_fault(
                Dense(net), ~jnp.isfinite(net), "Activity {trader} has {value} of good {good}. Make it finite."
            ),
            trader_fault(
                (net > 0).any(axis=1) & ~(net < 0).any(axis=1),
                "Activity {trader} makes something from nothing. Give it an input, as a negative number.",
            ),
        ]
