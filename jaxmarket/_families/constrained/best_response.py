"""Every trader's best response to given prices, by an interior point on their block.

It is a plain primal-dual path-following method (Wright, "Primal-Dual Interior-Point Methods", 1997). It does not share
the market's loop, since here prices are fixed and every trader has a barrier and a step length of their own.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._model.block import Arrays, Local
from ..._numerics.arrays import divide, epsilon, tree_stop_gradient
from ..._numerics.derivatives import SquareSystem, implicit_root
from ..._numerics.tolerances import tolerances
from ..._numerics.types import Count, PerTrader, TraderMask
from .block import ConstrainedBlock
from .storage import Prices

_MAX_STEPS = 200
# Where limits meet in a corner, a step's rounding errors in the amounts grow with its change in their multipliers.
_SETTLING_STEPS = 3


class _Approach(NamedTuple):
    local: Local
    barrier: PerTrader
    settled: Int[Array, " traders"]  # The short steps taken at the last barrier.
    going: TraderMask
    steps: Count


def with_thrift(block: ConstrainedBlock, part: Float[Array, "..."]) -> ConstrainedBlock:
    """Return the block with its weight on spending multiplied by `part`.

    At 0, traders do not mind which of their best bundles they take.
    """
    if block.own.thrift is None:
        return block
    return eqx.tree_at(lambda each: each.own.thrift.most, block, part * block.own.thrift.most)


def _eased(block: ConstrainedBlock, barrier: PerTrader) -> ConstrainedBlock:
    return eqx.tree_at(lambda each: each.own.leeway, block, barrier / 8)


def _residual(block: ConstrainedBlock, local: Local, prices: Prices, incomes: PerTrader, barrier: PerTrader) -> Local:
    equations = _eased(block, barrier).equations(local, prices, incomes)
    pairs, one = block.pairs(incomes, barrier * block.units.shares), jnp.ones((), barrier.dtype)
    products, slacks = [], []
    for pair, quantity, slack, ought in zip(pairs, local.quantities, local.slacks, equations.slacks, strict=True):
        margin = 0 if pair.margin is None else pair.margin.on_path(barrier)
        products.append(quantity * slack - pair.target(one))
        slacks.append(slack - jnp.where(pair.present, ought - margin, 1))
    return Local(tuple(products), tuple(slacks), equations.balance)


def _inverse(block: ConstrainedBlock, local: Local, prices: Prices, incomes: PerTrader) -> Callable[[Local], Local]:
    gains = tuple(q / s for q, s in zip(local.quantities, local.slacks, strict=True))
    schur, pairs = block.linearize(local, prices, incomes, gains), block.pairs(incomes, incomes)

    def solve(right: Local) -> Local:
        each = zip(right.quantities, right.slacks, local.quantities, local.slacks, strict=True)
        change = schur.change(tuple((r - q * t) / s for r, t, q, s in each), right.free, jnp.zeros_like(prices))
        each = zip(pairs, change.slacks, right.slacks, strict=True)
        return change._replace(slacks=tuple(jnp.where(pair.present, moved, 0) + t for pair, moved, t in each))

    return solve


def by_trader(x: PerTrader, like: Array) -> Array:
    return x.reshape(-1, *[1] * (like.ndim - 1))


def settle(block: ConstrainedBlock, prices: Prices, incomes: PerTrader) -> Local:
    """Follow each trader's central path to its end, or until it gets stuck, and return the variables there.

    The result is not checked, and is a constant to autodiff.
    """
    block, prices, incomes = tree_stop_gradient((block, prices, incomes))
    last = tolerances(prices).last_barrier

    def step(state: _Approach) -> _Approach:
        local, barrier, settled, going, steps = state
        correction = _inverse(block, local, prices, incomes)(_residual(block, local, prices, incomes, barrier))
        each = zip((*correction.quantities, *correction.slacks), (*local.quantities, *local.slacks), strict=True)
        parts = jnp.hstack([divide(move, x).reshape(len(x), -1) for move, x in each])
        largest = jnp.abs(parts).max(axis=1)
        # Multipliers that grow without limit prove that nothing is feasible. Any larger, rounding would spoil that.
        going &= jnp.isfinite(parts.sum(axis=1)) & (local.free.max(axis=1) < 1 / epsilon(barrier))
        length = jnp.minimum(1, 0.9 / jnp.maximum(parts.max(axis=1), 0.5))
        moved = jax.tree.map(
            lambda x, move: jnp.where(by_trader(going, x), x - by_trader(length, x) * move, x), local, correction
        )
        lower = jnp.maximum(barrier * jnp.where(length < 0.5, 1, jnp.where(length < 0.9, 0.5, 0.1)), last)
        settled += ((barrier <= last) & (largest <= 0.05)).astype(settled.dtype)
        return _Approach(moved, lower, settled, going & (settled < _SETTLING_STEPS), steps + 1)

    targets = tuple(pair.target(jnp.ones((), prices.dtype)) for pair in block.pairs(incomes, block.units.shares))
    positive = (prices if prices.ndim == 1 else jnp.abs(prices)) + 0.01 / prices.shape[-1]  # As the start needs.
    local = block.start(positive, incomes, targets)
    first = _Approach(
        local, jnp.ones_like(incomes), jnp.zeros(incomes.shape, jnp.int32), block.units.funded, jnp.int32(0)
    )
    return jax.lax.while_loop(lambda state: state.going.any() & (state.steps < _MAX_STEPS), step, first).local


class _AtLastBarrier(SquareSystem[Local]):
    """The traders' conditions at the last barrier."""

    block: ConstrainedBlock
    prices: Prices
    incomes: PerTrader

    def residual(self, x: Local) -> Local:
        barrier = jnp.full_like(self.incomes, tolerances(self.prices).last_barrier)
        return _residual(self.block, x, self.prices, self.incomes, barrier)

    def inverse(self, x: Local) -> Callable[[Local], Local]:
        return _inverse(self.block, x, self.prices, self.incomes)

    def watched(self, x: Local) -> tuple[Arrays, Arrays]:
        return x.quantities, ()


def following_parameters(block: ConstrainedBlock, local: Local, prices: Prices, incomes: PerTrader) -> Local:
    """Give the result of `settle` the derivatives that its conditions imply."""
    return implicit_root(_AtLastBarrier(block, prices, incomes), local)
