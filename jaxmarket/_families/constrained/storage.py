"""Plans of traders who solve a program: the amounts of the goods, and then the levels of any recipes."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.storage import Outcome, Storage
from ..._numerics.arrays import dot
from ..._numerics.types import Allocation, PerGood, PerTrader

Prices: TypeAlias = PerGood | Allocation
"""One price for each good. Under quotas each trader has a row of their own, whose entries may be negative."""


def paid(bundles: Allocation, prices: Prices) -> PerTrader:
    return dot(bundles, prices) if prices.ndim == 1 else (bundles * prices).sum(axis=1)


def demanded(bundles: Allocation, prices: Prices) -> Prices:
    """Return the amount that is bought at each of these prices."""
    return bundles.sum(axis=0) if prices.ndim == 1 else bundles


class Held(NamedTuple):
    """The plan of constrained traders: their amounts, and a solver's multipliers if there are any.

    The multipliers bound what any other bundle is worth, which spares the certificate a search.
    """

    amounts: Float[Array, "traders variables"]
    multipliers: Float[Array, "traders rows"] | None = None


@dataclasses.dataclass
class HeldStorage(Storage):
    value: Callable[[Allocation], PerTrader]
    goods: int
    recipes: int

    def expand(self, plan: Held) -> Allocation:
        return plan.amounts[:, : self.goods]

    def compress(self, allocation: Allocation) -> Held:
        return Held(jnp.pad(allocation, ((0, 0), (0, self.recipes))))

    def cut(self, plan: Held, traders: int, goods: int) -> Held:
        """Remove the padding from a plan. The multipliers are left out, since there may be some for each good."""
        return Held(plan.amounts[:traders, np.r_[:goods, self.goods : self.goods + self.recipes]])

    def outcome(self, plan: Held, prices: Prices) -> Outcome:
        bundles = self.expand(plan)
        return Outcome(demanded(bundles, prices), paid(bundles, prices), self.value(bundles))
