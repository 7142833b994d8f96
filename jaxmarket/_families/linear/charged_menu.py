"""Screening for linear buyers under quotas, who each face prices of their own."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._model.block import Arrays, Block, Local
from ..._model.charged_block import MappedBlock, apart, together
from ..._model.menu import PerOption, ReturnsMenu, Verdict
from ..._numerics.arrays import divide, dot, worst
from ..._numerics.linalg.systems import PriceMatrix, Product, factor
from ..._numerics.tables import Dense
from ..._numerics.types import Allocation, GoodMask, PerGood, Scalar
from ..leontief.block import LeontiefBlock
from .block import LinearBlock

_LEAST_OWN_PRICE = 1e-3  # Of the good's price. A rough subsidy may overshoot it.
_STEEPEST_FALL = 0.1  # What one step may leave of a price.


class ChargedMenu(ReturnsMenu):
    """The screening menu of linear buyers under quotas, whose options are the goods and then any money.

    A buyer whose choice is clear has one fixed recipe: a good, and what it takes of the quotas.
    """

    block: MappedBlock

    @property
    def _linear(self) -> Any:
        return self.block.blocks

    def _own_prices(self, prices: PerGood) -> Allocation:
        charges = self.block.charges
        return jnp.maximum(charges.own_prices(prices), _LEAST_OWN_PRICE * prices[None, : charges.goods])

    def returns(self, prices: PerGood) -> PerOption:
        return jnp.hstack([divide(together(self._linear.values.data), self._own_prices(prices)), *self._linear.cash])

    def move(self, log_prices: PerGood, shares: PerOption, elasticity: Scalar) -> tuple[PerGood, Scalar]:
        """Return Newton's step on the convex dual of the market in which buyers spend in these shares."""
        block, charges, prices = self.block, self.block.charges, jnp.exp(log_prices)
        own, budgets, goods = self._own_prices(prices), block.units.shares[:, None], charges.goods
        per_money = shares[:, :goods] / own
        root = (per_money * jnp.sqrt(elasticity * budgets))[:, None]
        each = PriceMatrix((1 + elasticity) * budgets * per_money / own, (Product(Dense(root), root, root),))
        matrix = charges.combined(each, symmetric=True)
        excess = charges.total(budgets * per_money) - jnp.concatenate([jnp.ones_like(own[0]), block.bounds])
        # A slack quota whose price moves no choice any more stays where it is, as does a good that nobody wants.
        pull = (prices[goods:, None] * block.extremes.max(axis=0) / prices[None, :goods]).max(axis=1)
        idle = jnp.concatenate([matrix.diagonal[:goods] == 0, (pull * elasticity < 0.01) & (excess[goods:] <= 0)])
        lowest, stiff = (_STEEPEST_FALL - 1) * prices, 1e6 * matrix.diagonal.max()

        def solved(falling: GoodMask) -> PerGood:
            """Solve for the step with the idle prices held, and the `falling` ones at their lowest."""
            diagonal = jnp.where(idle | falling, stiff, matrix.diagonal + 1e-12 / prices**2)
            right = jnp.where(falling, stiff * lowest, jnp.where(idle, 0, excess))
            return factor(matrix._replace(diagonal=diagonal, products=(), dense=coupling), definite=True)(right)

        coupling = matrix.full() - jnp.diag(matrix.diagonal)
        step = jnp.maximum(solved(solved(jnp.zeros_like(idle)) < lowest), lowest)
        changes = jnp.where(together(self._linear.values.data) > 0, charges.own_prices(step) / own, 0)
        length = jnp.minimum(1, 0.5 / worst(-changes))  # No buyer's price may fall by more than half.
        return jnp.log1p(length * step / prices), worst(jnp.abs(changes))

    def _recipes(self, verdict: Verdict) -> Allocation:
        """Return what a unit of each buyer's choice takes of the goods and the quotas. Money takes nothing."""
        charges = self.block.charges
        chosen = jax.nn.one_hot(verdict.choice, charges.goods, dtype=charges.matrix.dtype)
        return together(charges.widened(apart(chosen)))

    def narrowed(self, verdict: Verdict) -> list[Block]:
        units = self.block.units
        clear = jnp.where(verdict.choice < self.block.charges.goods, units.shares, 0).at[verdict.doubtful].set(0)
        recipes = Dense(self._recipes(verdict) * units.goods[None])
        return [self.block.only(verdict.doubtful), LeontiefBlock(recipes, units._replace(shares=clear))]

    def widened(self, verdict: Verdict, small: Arrays, prices: PerGood) -> Local:
        block, (bought, _, *kept, wasted, _) = self.block, small
        budgets, own = block.units.shares, block.charges.own_prices(prices)
        bought = verdict.merge(divide(budgets, dot(self._recipes(verdict), prices)), together(bought))
        keeping = jnp.where(verdict.choice == block.charges.goods, budgets, 0)
        kept = tuple(keeping.at[verdict.doubtful].set(together(each)) for each in kept)
        local = eqx.filter_vmap(LinearBlock.optimal)(self._linear, *apart((bought, kept)), own)
        wasted = jnp.zeros_like(own).at[verdict.doubtful].set(wasted)
        return Local((*local.quantities, wasted), (*local.slacks, jnp.where(block.wasting, own, 1)), local.free)
