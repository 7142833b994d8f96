"""Converting a sparse linear market to a list of bids, and the spending on those bids back to a solution."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.kkt import ActiveSet, KKTSystem, Point, PrimalDualSolution
from ..._model.shortcuts import Bids
from ..._numerics.arrays import divide
from ..._numerics.tables import Sparse
from ..._numerics.types import GoodMask, PerGood
from .block import linear_block


def sparse_bids(conditions: KKTSystem) -> Bids | None:
    block = linear_block(conditions)
    if not isinstance(block.values, Sparse):
        return None
    (traders, goods), matrix = block.values.shape, block.values.matrix
    everybody = jnp.arange(traders, dtype=jnp.int32)
    money = jnp.full_like(everybody, goods)
    buying = (matrix.rows, matrix.columns, matrix.data)
    keeping = ((everybody, money, jnp.where(block.units.funded, cash, 0)) for cash in block.cash)
    buyers, columns, values = map(jnp.concatenate, zip(buying, *keeping, strict=True))
    return Bids(buyers, columns, values, block.values.sum_columns(matrix.data) > 0)


def solution_from_spending(
    conditions: KKTSystem, prices: PerGood, resting: GoodMask, money: Float[Array, " offers"]
) -> PrimalDualSolution:
    """Build a solution of the market's conditions from the money that is spent on each offer.

    Every offer that survived the last sifting counts as a purchase, since it is tied to well within the tolerance.
    """
    block = linear_block(conditions)
    count = block.values.data.size
    bought, kept = divide(money[:count], block.values.by_column(prices)), tuple(money[count:] for _ in block.cash)
    local, stocked = block.optimal(bought, kept, prices), conditions.units.stocked
    unsold = jnp.where(resting & stocked, jnp.maximum(1 - block.values.sum_columns(bought), 0), 0)
    slacks = (*local.slacks, jnp.where(stocked, prices - conditions.floors, 1))
    active = (
        money[:count] > 0,
        block.units.funded,
        *(each > 0 for each in kept),
        resting & stocked,
    )
    return PrimalDualSolution(Point((*local.quantities, unsold), slacks, (local.free,), prices), ActiveSet(active))
