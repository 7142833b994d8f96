"""Traders with feasible sets under quotas. Their programs take a row of prices for each trader as it is.

Such a trader cannot take goods just to throw them away, since all that they hold counts against their limits. So a
subsidy may exceed a good's price, and the trader is then paid to take the good.
"""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.abilities import HasFeasibleSet
from ..._model.block import Block, Equations, Local, PseudoTransient, Units
from ..._model.charged import ChargedGroup
from ..._model.charged_block import ChargedBlock
from ..._model.charges import Charges
from ..._model.inputs import improper
from ..._model.preferences import TraderPreferences
from ..._numerics.arrays import divide
from ..._numerics.linalg.rows import PerRow, Rows
from ..._numerics.types import Allocation, Count, Flag, GoodMask, PerGood, PerTrader, Plan, Scalar, TraderMask


class ChargedSets(ChargedGroup, HasFeasibleSet):
    group: Any  # A `Constrained`, which is what makes one of these.

    def _under_quotas(self, charges: Charges, bounds: Float[Array, " quotas"]) -> TraderPreferences:
        raise NotImplementedError  # A market has one set of quotas.

    def _choke_prices(self, prices: PerGood, stocked: GoodMask) -> PerGood:
        return jnp.zeros_like(prices)  # These traders may not want a good that has no supply.

    def _breach(self, plan: Plan, units: Units) -> PerTrader:
        return self.group._breach(plan, self.charges.without_quotas(units))

    def _least_cost(self, prices: PerGood, worth: PerTrader) -> tuple[PerTrader, PerTrader]:
        return self.group._least_cost(self.charges.own_prices(prices), worth)

    def _straight_limits(self) -> tuple[Allocation, Rows, PerRow]:
        """Return the least amounts, and the matrix and bounds of the linear limits on the goods alone."""
        program, goods = self.group._program(self.bounds.dtype), self.charges.goods
        stated = (program.matrix[..., goods:] == 0).all(axis=2)
        return program.lower[:, :goods], program.matrix[..., :goods], jnp.where(stated, program.bound, jnp.inf)

    def _least_counted(self, funded: TraderMask) -> Float[Array, " quotas"]:
        """Bound from below what these traders can count towards each quota, by spending a whole cap on one good."""
        (_, matrix, bound), credits = self._straight_limits(), jnp.maximum(-self.charges.matrix, 0)
        rates = jnp.where(credits[:, :, None] > 0, divide(credits[:, :, None], matrix[None], jnp.inf), 0).max(axis=3)
        caps = ((matrix >= 0).all(axis=2) & ~improper(bound))[None] & (rates < jnp.inf)
        most = jnp.where(caps, rates * bound[None], jnp.inf).min(axis=2)
        return -jnp.where(funded[None] & (credits > 0).any(axis=2), most, 0).sum(axis=1)

    def _block(self, units: Units) -> Block:
        block = _ChargedSetsBlock.of(self, self.group._block(self.charges.without_quotas(units)), units)
        return dataclasses.replace(block, wasting=jnp.zeros_like(block.wasting))


class _ChargedSetsBlock(ChargedBlock, PseudoTransient):
    blocks: Any

    @property
    def workspace(self) -> int:
        """Roughly how many numbers a Newton step holds, with each trader's price matrix widened by the quotas."""
        return super().workspace + (1 + self.charges.quotas) * self.blocks.workspace

    def lags_on(self, start: Count) -> Flag:
        return self.blocks.lags_on(start)

    def lagging(self, inertia: Scalar) -> Self:
        return dataclasses.replace(self, blocks=self.blocks.lagging(inertia))

    def equations(self, local: Local, prices: PerGood, incomes: PerTrader) -> Equations:
        """Evaluate the conditions other than the pairs' products.

        Where traders must take something, the quotas give way with the barrier just as the supplies do.
        """
        found = super().equations(local, prices, incomes)
        return found._replace(demand=found.demand - self._each(lambda block: block.surplus))
