"""Traders who choose among recipes, each scaled to make one unit of utility.

The free variable is each trader's price of utility, beta. Pairs: a recipe's level with its cost less beta; utility with
beta, the budget pair. The balance says that utility is the sum of the levels.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import divide, dot, einsum, unit
from .._numerics.systems import PriceMatrix, Product
from .._numerics.tables import Dense
from .._storage.amounts import Built
from .._types import PerGood, PerTrader
from .base import Arrays, Block, Equations, Local, Pair, Response, Scales, Units, centred, following

Recipes = Float[Array, "traders recipes goods"]
Levels = Float[Array, "traders recipes"]


class ActivityBlock(Block):
    recipes: Recipes
    usable: Bool[Array, "traders recipes"]
    size: PerTrader
    units: Units

    def __init__(self, recipes: Recipes, units: Units):
        """A recipe of all zeros stands for none."""
        needs = recipes / units.goods[None, None]
        bottleneck = needs.max(axis=2)
        self.usable = (
            (bottleneck > 0) & units.funded[:, None] & ~jnp.any((needs > 0) & ~units.stocked[None, None], axis=2)
        )
        self.size = unit(jnp.where(self.usable, bottleneck, jnp.inf).min(axis=1))
        self.recipes = jnp.where(self.usable[..., None], needs / self.size[:, None, None], 0)
        self.units = units

    @property
    def workspace(self) -> int:
        return super().workspace + 8 * self.recipes.size + 6 * self.units.goods.size**2

    def _flat(self) -> Float[Array, "traders*recipes goods"]:
        return self.recipes.reshape(-1, self.recipes.shape[2])

    def costs(self, prices: PerGood) -> Levels:
        return dot(self._flat(), prices).reshape(self.usable.shape)

    def _least(self, costs: Levels) -> PerTrader:
        return unit(jnp.where(self.usable, costs, jnp.inf).min(axis=1))

    def _use(self, levels: Levels) -> PerGood:
        return dot(levels.ravel(), self._flat())

    def pairs(self, incomes: PerTrader, weights: PerTrader) -> tuple[Pair, ...]:
        each = weights / (self.usable.sum(axis=1, dtype=weights.dtype) + 1)
        return Pair(self.usable, each[:, None]), Pair(self.units.funded, each, incomes)

    def start(self, prices: PerGood, incomes: PerTrader, targets: Arrays) -> Local:
        costs = self.costs(prices)
        beta = 0.5 * self._least(costs)
        return centred((costs - beta[:, None], beta), targets, beta)

    def optimal(self, levels: Levels, prices: PerGood) -> Local:
        """The variables of traders who are known to choose optimally."""
        costs = self.costs(prices)
        beta = self._least(costs)
        return Local((levels, levels.sum(axis=1)), (jnp.where(self.usable, costs - beta[:, None], 1), beta), beta)

    def equations(self, local: Local, prices: PerGood, incomes: PerTrader) -> Equations:
        (levels, utility), beta = local.quantities, local.free
        return Equations((self.costs(prices) - beta[:, None], beta), levels.sum(axis=1) - utility, self._use(levels))

    def scales(self, local: Local, prices: PerGood, incomes: PerTrader) -> Scales:
        utility, beta = unit(local.quantities[1]), unit(local.slacks[1])
        most = jnp.minimum(utility[:, None], 1 / unit(self.recipes.max(axis=2)))
        burden = (self.recipes / jnp.maximum(self.costs(prices), beta[:, None])[..., None]).max(axis=(0, 1))
        return Scales((most, utility), (beta[:, None], beta), divide(1, burden, jnp.inf))

    def linearize(self, local: Local, prices: PerGood, incomes: PerTrader, gains: Arrays) -> Response:
        choosing, utility = gains
        total = choosing.sum(axis=1)
        softness = divide(1, total + utility)
        # Written as a spread about each trader's mean recipe, the matrix is a sum of squares and nothing cancels.
        mean = einsum("ik,ikj->ij", divide(choosing, total[:, None]), self.recipes)
        spread = ((self.recipes - mean[:, None]) * jnp.sqrt(choosing)[..., None]).reshape(self._flat().shape)
        mean = mean * jnp.sqrt(total * utility * softness)[:, None]

        def beta(shifts: Arrays, imbalance: PerTrader, costs: Levels | float) -> PerTrader:
            return softness * (imbalance - (shifts[0] - choosing * costs).sum(axis=1) + shifts[1])

        def change(shifts: Arrays, imbalance: PerTrader, step: PerGood) -> Local:
            costs = self.costs(step)
            rise = beta(shifts, imbalance, costs)
            return following(shifts, gains, (costs - rise[:, None], rise), rise)

        def demand(shifts: Arrays, imbalance: PerTrader) -> PerGood:
            return self._use(shifts[0] + choosing * beta(shifts, imbalance, 0.0)[:, None])

        products = tuple(Product(Dense(rows), rows, rows, 1) for rows in (spread, mean))
        return Response(PriceMatrix(jnp.zeros_like(prices), products), change, demand)

    def plan(self, local: Local, prices: PerGood, incomes: PerTrader) -> Built:
        levels = local.quantities[0]
        return Built(
            einsum("ik,ikj->ij", levels, self.recipes) * self.units.goods[None], levels.sum(axis=1) / self.size
        )
