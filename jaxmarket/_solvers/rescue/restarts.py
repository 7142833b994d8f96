"""The sequence of starts that a Newton-type solver tries, each when it is stuck on the one before.

Starts are numbered. -1 is an earlier equilibrium's structure and 0 its prices, if there is one; 1 makes all goods worth
the same. For a convex market it ends there. Any other goes on to seeded random prices.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._model.kkt import KKTSystem
from ..._numerics.types import Count, Flag, PerGood
from ..base import Start

WARM_STRUCTURE, WARM_PRICES, EVEN_PRICES = -1, 0, 1


class Restart(NamedTuple):
    """The number of the start that is in use, with the warm start's prices if there are any."""

    number: Count
    warm_prices: PerGood | None

    @staticmethod
    def first(start: Start | None, has_structure: bool = False) -> "Restart":
        """Return the first start to try. A warm start that is not a valid set of prices is passed over."""
        if start is None:
            return Restart(jnp.int32(EVEN_PRICES), None)
        usable = jnp.all((start.prices >= 0) & (start.prices < jnp.inf)) & (start.prices.max() > 0)
        number = jnp.where(usable, WARM_STRUCTURE if has_structure else WARM_PRICES, EVEN_PRICES)
        return Restart(number.astype(jnp.int32), start.prices)

    def prices(self, conditions: KKTSystem) -> PerGood:
        """Return this start's prices, in scaled units."""
        goods = conditions.units.goods
        prices = even = jnp.full_like(goods, 1 / goods.size)
        if not conditions.convex:
            noise = _noise(self.number, goods)
            prices = jnp.where(self.number > EVEN_PRICES, conditions.scaled(jnp.exp(2 * noise) / goods), even)
        if self.warm_prices is None:
            return prices
        warm = conditions.scaled(self.warm_prices)
        return jnp.where((self.number < EVEN_PRICES) & jnp.isfinite(warm).all(), warm, prices)

    def following(self, conditions: KKTSystem, stuck: Flag, random_starts: int) -> tuple["Restart", Flag]:
        """Return the start to use once a run has ended, and whether that run was stuck with no start left."""
        last = EVEN_PRICES if conditions.convex else EVEN_PRICES + random_starts
        return self._replace(number=self.number + stuck.astype(jnp.int32)), stuck & (self.number >= last)


def _noise(seed: Count, like: PerGood) -> PerGood:
    """Draw roughly normal numbers from a multiplicative hash. JAX's own generator would compile two loops for them."""
    bits = (jnp.arange(like.size, dtype=jnp.uint32) << 8) + seed.astype(jnp.uint32)
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(2654435761)  # Knuth's prime, near 2^32 over the golden ratio.
    uniform = ((bits >> 16).astype(like.dtype) + 0.5) / 2**16
    return jnp.log(uniform / (1 - uniform)) / 1.7  # The logistic distribution that is closest to the normal one.
