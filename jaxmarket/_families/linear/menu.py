"""Screening for linear buyers."""

import jax
import jax.numpy as jnp

from ..._model.block import Arrays, Block, Local
from ..._model.menu import PerOption, ReturnsMenu, Verdict
from ..._numerics.arrays import divide, dot, log, worst
from ..._numerics.linalg.systems import PriceMatrix, Product, factor
from ..._numerics.tables import Dense
from ..._numerics.types import PerGood, Scalar
from .block import LinearBlock


class GoodsMenu(ReturnsMenu):
    """The screening menu of linear buyers, whose options are the goods and then any money that they may keep.

    All the buyers who clearly choose the same good are merged into one.
    """

    block: LinearBlock
    floors: PerGood | None

    def _values(self) -> PerOption:
        return jnp.hstack([self.block.values.data, *(cash[:, None] for cash in self.block.cash)])

    def returns(self, prices: PerGood) -> PerOption:
        return self._values() * jnp.pad(divide(1, prices), (0, len(self.block.cash)), constant_values=1)[None]

    def appeal(self, log_prices: PerGood) -> PerOption:
        # In this form, the table's logarithms are taken once, outside the loop over prices.
        open_prices = jnp.where(log_prices > -jnp.inf, log_prices, jnp.inf)  # Nobody wants a good that is free.
        return log(self._values()) - jnp.pad(open_prices, (0, len(self.block.cash)))[None]

    def move(self, log_prices: PerGood, shares: PerOption, elasticity: Scalar) -> tuple[PerGood, Scalar]:
        budgets, goods = self.block.units.shares, log_prices.size
        # A phantom buyer keeps a good that nobody wants at a tiny price.
        spending = dot(budgets, shares)[:goods] + 1e-12
        root = shares[:, :goods] * jnp.sqrt(elasticity * budgets)[:, None]
        own, rise = (1 + elasticity) * spending, spending * (jnp.log(spending) - log_prices)
        if self.floors is not None:
            # A good that is left over on its floor stays there, and no other may fall through its own.
            room = log_prices - log(self.floors)
            resting = (room * elasticity < 1e-2) & (rise < 0)
            root, rise = jnp.where(resting[None], 0, root), jnp.where(resting, 0, rise)
        move = factor(PriceMatrix(own, (Product(Dense(root), root, root),)), definite=True)(rise)
        move = move if self.floors is None else jnp.maximum(move, log(self.floors) - log_prices)
        return move, worst(jnp.abs(move))

    def narrowed(self, verdict: Verdict) -> list[Block]:
        block, doubtful, units = self.block, verdict.doubtful, self.block.units
        merged = jax.ops.segment_sum(units.shares.at[doubtful].set(0), verdict.choice, units.goods.size)
        values = jnp.vstack([block.values.data[doubtful], jnp.diag((merged > 0).astype(merged.dtype))])
        # No scaled price exceeds both 1 and its floor, so a merged buyer to whom money is worth less never keeps any.
        little = jnp.full_like(merged, 0.5) / (1 if self.floors is None else jnp.maximum(self.floors, 1))
        cash = tuple(jnp.concatenate([own[doubtful], little]) for own in block.cash)
        shares = jnp.concatenate([units.shares[doubtful], merged])
        return [LinearBlock(units._replace(shares=shares), Dense(values), cash)]

    def widened(self, verdict: Verdict, small: Arrays, prices: PerGood) -> Local:
        (bought, _, *kept), budgets, count = small, self.block.units.shares, verdict.doubtful.size
        keeping = jnp.where(verdict.choice == prices.size, budgets, 0)
        return self.block.optimal(
            verdict.merge(divide(budgets, prices.at[verdict.choice].get(mode="clip")), bought[:count]),
            tuple(keeping.at[verdict.doubtful].set(each[:count]) for each in kept),
            prices,
        )
