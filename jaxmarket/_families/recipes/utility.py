"""Resource allocation utilities, the paper's equation (3)."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.abilities import Homogeneous, Pieces, Piecewise, afford
from ..._model.block import Block, Units
from ..._model.faults import wants_nothing
from ..._model.inputs import Fault, as_floats, improper, trader_fault
from ..._model.menu import Menu
from ..._model.padding import Axes, laid_out
from ..._model.shortcuts import Screenable
from ..._model.storage import Storage
from ..._numerics.arrays import divide, dot, einsum, tangent_of, tree_stop_gradient
from ..._numerics.packing import pack
from ..._numerics.types import Allocation, Data, GoodMask, PerGood, PerTrader, Scalar, TraderMask
from ..family import Family
from ..registry import family
from .block import ActivityBlock, Recipes
from .menu import RecipeMenu
from .storage import Built, BuiltStorage


@family("resource-allocation", from_table=False)
class ResourceAllocation(Family, Homogeneous, Piecewise, Screenable):
    r"""Utilities of traders who build objects from goods by fixed recipes, and earn a payoff for each object.

    A trader with recipes $A$ and payoffs $c$ has the utility $u(x) = \max \{c \cdot y : A y \le x, y \ge 0\}$, where
    $y$ is how many of each object they build.

    Args:
        recipes: An array of shape (traders, goods, objects). `recipes[i, j, k]` is how much of good j trader i needs
            for one of object k.
        payoffs: The utility of one of each object, of shape (traders, objects). Where a trader has fewer objects than
            the others, pad with payoff 0.

    Raises:
        ValueError: If the arguments are not arrays of real numbers with those shapes. The numbers' range is checked
            when a market is solved.

    Examples:
        >>> utility = jm.ResourceAllocation([[[1, 2], [2, 1]]], [[1, 1]])
        >>> round(float(utility.value([[3, 3]])[0]), 2)
        2.0
    """

    recipes: Float[Array, "traders goods objects"]
    payoffs: Float[Array, "traders objects"]

    def __init__(self, recipes: Data, payoffs: Data):
        self.recipes = as_floats(recipes, "recipes")
        self.payoffs = as_floats(payoffs, "payoffs", self.recipes)
        if self.recipes.ndim != 3 or 0 in self.recipes.shape or self.payoffs.shape != self.recipes.shape[::2]:
            raise ValueError(
                f"recipes has shape {self.recipes.shape} and payoffs {self.payoffs.shape}. "
                "Give (traders, goods, objects) and (traders, objects)."
            )

    @property
    def shape(self) -> tuple[int, int]:
        """The number of traders and the number of goods."""
        return self.recipes.shape[-3], self.recipes.shape[-2]

    @property
    def _storage(self) -> Storage:
        return BuiltStorage(self._value)

    def _layout(self) -> Any:
        return laid_out(self, recipes=Axes("tg"), payoffs=Axes("t"))

    def _pieces(self) -> Pieces:
        return Pieces(self.payoffs, self.recipes)

    def _per_utility(self) -> Recipes:
        """The goods that make one unit of utility, by each recipe; zeros for a worthless one."""
        return divide(self.recipes.swapaxes(1, 2), self.payoffs[..., None])

    def _costs(self, prices: PerGood) -> Float[Array, "traders objects"]:
        return divide(einsum("ijk,j->ik", self.recipes, prices), self.payoffs, jnp.inf)

    def _unit_cost(self, prices: PerGood) -> PerTrader:
        return self._costs(prices).min(axis=1)

    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Built:
        best, traders = self._costs(prices).argmin(axis=1), jnp.arange(self.shape[0])
        recipe = divide(self.recipes[traders, :, best], self.payoffs[traders, best, None])
        utilities = jnp.where(recipe.max(axis=1) > 0, afford(incomes, dot(recipe, prices)), 0)
        return Built(recipe * utilities[:, None], utilities)

    def _value(self, allocation: Allocation) -> PerTrader:
        return jax.lax.map(lambda each: _most_utility(*each), (self._per_utility(), allocation), batch_size=64)

    def _choke_prices(self, prices: PerGood, stocked: GoodMask) -> PerGood:
        recipes = self._per_utility()
        costs = dot(recipes, jnp.where(stocked, prices, 0))
        usable = (self.payoffs > 0) & ~jnp.any((recipes > 0) & ~stocked[None, None], axis=2)
        best = jnp.where(usable, costs, jnp.inf).min(axis=1, keepdims=True)
        savings = jnp.maximum(jnp.where(jnp.isfinite(best), best, 0) - costs, 0)
        return divide(savings[..., None], recipes).max(axis=(0, 1))

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        (traders, goods), pays, needs = self.shape, self.payoffs > 0, self.recipes > 0
        need = "Trader {trader} has a recipe that needs {value} of good {good}. Amounts must be finite and at least 0."
        payoff = "Trader {trader} has an object with payoff {value}. Payoffs must be finite and at least 0."
        free = (
            "Trader {trader} has an object that pays but needs no goods, so utility has no limit. "
            "Give it a need, or payoff 0."
        )
        rows = jnp.arange(traders)[:, None]
        return [
            Fault(improper(self.recipes), need, rows[..., None], jnp.arange(goods)[:, None], self.recipes),
            Fault(improper(self.payoffs), payoff, rows, values=self.payoffs),
            trader_fault(jnp.any(pays & ~needs.any(axis=1), axis=1), free),
            wants_nothing(jnp.any(pays & ~jnp.any(needs & ~stocked[None, :, None], axis=1), axis=1), funded),
        ]

    def _block(self, units: Units) -> Block:
        return ActivityBlock(self._per_utility(), units)

    @staticmethod
    def _menu(block: ActivityBlock, floors: PerGood | None) -> Menu | None:
        return RecipeMenu(block) if block.usable.shape[1] > 2 and floors is None else None


def _most_utility(recipes: Float[Array, "objects goods"], bundle: PerGood) -> Scalar:
    fixed = tree_stop_gradient(recipes)

    def cheapest(prices: PerGood) -> PerGood:
        costs = jnp.where(fixed.max(axis=1) > 0, jnp.where(fixed > 0, fixed * prices[None], 0).sum(axis=1), jnp.inf)
        return fixed[costs.argmin()]

    packing = pack(cheapest, bundle, len(recipes))
    # By the envelope theorem, a recipe that needs more costs its level times the goods' dual prices.
    used = jnp.abs(packing.columns[:, None] - fixed[None]).sum(axis=2).argmin(axis=1)
    return packing.value - tangent_of(dot(tree_stop_gradient(packing.levels), dot(recipes[used], packing.duals)))
