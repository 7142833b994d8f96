"""Resource allocation utilities, the paper's equation (3)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._blocks.activities import ActivityBlock, Built, Recipes
from .._blocks.base import Arrays, Block, Local, Units
from .._inputs import Fault, Labels, as_floats, improper, trader_fault
from .._numerics.arrays import constant, divide, dot, einsum, tangent_of, worst
from .._numerics.packing import pack
from .._numerics.systems import PriceMatrix, Product, factor
from .._numerics.tables import Dense
from .._types import Allocation, Data, GoodMask, PerGood, PerTrader, Scalar, TraderMask
from .base import Homogeneous, Outcome, Utility, afford, wants_nothing
from .leontief import Leontief
from .menu import Menu, Options, Verdict, single


class Builder(Homogeneous):
    """A family whose plan is `Built`: goods are used up in making things."""

    def _expand(self, plan: Built) -> Allocation:
        return plan.goods

    def _compress(self, allocation: Allocation) -> Built:
        return Built(allocation, self._value(allocation))

    def _outcome(self, plan: Built, prices: PerGood) -> Outcome:
        return Outcome(plan.goods.sum(axis=0), dot(plan.goods, prices), plan.utilities)


class ResourceAllocation(Builder):
    """`u(x) = max {c.y : A y <= x, y >= 0}`: the trader builds objects from goods.

    Args:
        recipes: (m, n, k): `recipes[i, j, l]` is how much of good j trader i needs for one of object l.
        payoffs: (m, k): the utility of one of each object. Pad with payoff 0 where a trader has fewer than k.

    Examples:
        >>> utility = jm.ResourceAllocation([[[1, 2], [2, 1]]], [[1, 1]])
        >>> round(float(utility.value([[3, 3]])[0]), 2)
        2.0
    """

    recipes: Float[Array, "traders goods objects"]
    payoffs: Float[Array, "traders objects"]
    _labels: Labels

    def __init__(self, recipes: Data, payoffs: Data):
        self.recipes, self._labels = as_floats(recipes, "recipes"), Labels()
        self.payoffs = as_floats(payoffs, "payoffs", self.recipes)
        if self.recipes.ndim != 3 or 0 in self.recipes.shape or self.payoffs.shape != self.recipes.shape[::2]:
            raise ValueError(
                f"recipes has shape {self.recipes.shape} and payoffs {self.payoffs.shape}. "
                "Give (traders, goods, objects) and (traders, objects)."
            )

    @property
    def shape(self) -> tuple[int, int]:
        return self.recipes.shape[-3], self.recipes.shape[-2]

    @property
    def _workspace(self) -> int:
        return super()._workspace + 6 * self.shape[1] * (self.shape[0] * self.payoffs.shape[-1] + self.shape[1])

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

    def _deterrent(self, prices: PerGood, stocked: GoodMask) -> PerGood:
        recipes = self._per_utility()
        costs = dot(recipes, jnp.where(stocked, prices, 0))
        usable = (self.payoffs > 0) & ~jnp.any((recipes > 0) & ~stocked, axis=2)
        best = jnp.where(usable, costs, jnp.inf).min(axis=1, keepdims=True)
        return divide(jnp.maximum(jnp.where(jnp.isfinite(best), best, 0) - costs, 0)[..., None], recipes).max(
            axis=(0, 1)
        )

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        (traders, goods), pays, needs = self.shape, self.payoffs > 0, self.recipes > 0
        need = "Trader {trader} has a recipe that needs {value} of good {good}. Amounts must be finite and at least 0."
        payoff = "Trader {trader} has an object with payoff {value}. Payoffs must be finite and at least 0."
        free = (
            "Trader {trader} has an object that pays but needs no goods, so utility has no limit. "
            "Give it a need, or payoff 0."
        )
        return [
            Fault(
                improper(self.recipes),
                need,
                jnp.arange(traders)[:, None, None],
                jnp.arange(goods)[:, None],
                self.recipes,
            ),
            Fault(improper(self.payoffs), payoff, jnp.arange(traders)[:, None], values=self.payoffs),
            trader_fault(jnp.any(pays & ~needs.any(axis=1), axis=1), free),
            wants_nothing(jnp.any(pays & ~jnp.any(needs & ~stocked[:, None], axis=1), axis=1), funded),
        ]

    def _block(self, units: Units, columns: None) -> Block:
        return ActivityBlock(self._per_utility(), units)

    @property
    def _has_menu(self) -> bool:
        return self.payoffs.shape[-1] > 2

    def _menu(self, block: ActivityBlock) -> Menu:
        return _RecipeMenu(block, jax.tree.map(lambda x: single(x) if eqx.is_inexact_array(x) else x, block))


class _RecipeMenu(Menu):
    """A trader whose choice is clear becomes a Leontief trader."""

    block: ActivityBlock
    rough: ActivityBlock

    def appeal(self, log_prices: PerGood) -> Options:
        return jnp.where(self.rough.usable, -jnp.log(self.rough.costs(jnp.exp(log_prices))), -jnp.inf)

    def move(self, log_prices: PerGood, shares: Options, elasticity: Scalar) -> tuple[PerGood, Scalar]:
        block, prices = self.rough, jnp.exp(log_prices)
        budgets, costs = block.units.shares, block.costs(prices)
        mean = einsum("ik,ikj->ij", divide(shares, costs), block.recipes)
        each = block.recipes * divide(jnp.sqrt((1 + elasticity) * budgets[:, None] * shares), costs)[..., None]
        each, together = each.reshape(-1, prices.size), mean * jnp.sqrt(elasticity * budgets)[:, None]
        # Goods may be free. A phantom buyer, whose money fades as the elasticity grows, keeps their prices above zero.
        phantom, unsold = 0.1 / (prices.size * elasticity * prices), 1 - dot(budgets, mean)
        products = (Product(Dense(each), each, each, 1), Product(Dense(together), together, together))
        solve = factor(PriceMatrix(jnp.maximum(unsold, phantom) / prices, products), definite=True)
        rise = jnp.maximum(solve(phantom - unsold), -0.9 * prices)
        return jnp.log1p(rise / prices), worst(jnp.abs(divide(block.costs(rise), costs)))

    def narrowed(self, verdict: Verdict) -> tuple[list[Utility], PerTrader]:
        recipes, budgets, doubtful = self.block.recipes, self.block.units.shares, verdict.doubtful
        utilities = [
            Leontief(recipes[jnp.arange(len(recipes)), verdict.choice]),
            ResourceAllocation(recipes[doubtful].swapaxes(1, 2), self.block.usable[doubtful].astype(recipes.dtype)),
        ]
        return utilities, jnp.concatenate([budgets.at[doubtful].set(0), budgets[doubtful]])

    def widened(self, verdict: Verdict, small: Arrays, money: Scalar, prices: PerGood) -> Local:
        block, (_, levels, _) = self.block, small
        costs = block.costs(prices)[jnp.arange(len(block.recipes)), verdict.choice]
        return block.optimal(verdict.merge(divide(block.units.shares, costs), levels), prices)


def _most_utility(recipes: Float[Array, "objects goods"], bundle: PerGood) -> Scalar:
    fixed = constant(recipes)

    def cheapest(prices: PerGood) -> PerGood:
        costs = jnp.where(fixed.max(axis=1) > 0, jnp.where(fixed > 0, fixed * prices, 0).sum(axis=1), jnp.inf)
        return fixed[costs.argmin()]

    packing = pack(cheapest, bundle)
    # By the envelope theorem, a recipe that needs more costs its level times the goods' dual prices.
    used = jnp.abs(packing.columns[:, None] - fixed).sum(axis=2).argmin(axis=1)
    return packing.value - tangent_of(dot(constant(packing.levels), dot(recipes[used], packing.duals)))
