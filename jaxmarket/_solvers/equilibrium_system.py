"""The equations whose root is the equilibrium, as the derivative sees them, and the answer that a root stands for."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._markets import Market
from .._model.abilities import FirstCoins, HasFeasibleSet, Homogeneous, UserFormula
from .._model.block import Block
from .._model.kkt import ActiveSet, Complementarity, KKTSystem, Point, PrimalDualSolution
from .._model.preferences import TraderPreferences
from .._model.smooth_block import ShareBlock
from .._numerics.arrays import add, divide, tangent_of, tree_stop_gradient
from .._numerics.derivatives import SquareSystem, jittered, without_derivative
from .._numerics.groups import joined, summed
from .._numerics.tolerances import tolerances
from .._numerics.types import PerGood, PerTrader, Plan
from .driver import Answer, reported_prices


class EquilibriumSystem(SquareSystem[Point]):
    """A market's KKT system on one active set, or at one point of the central path."""

    market: Market
    conditions: KKTSystem
    complementarity: Complementarity

    @staticmethod
    def of(market: Market, solution: PrimalDualSolution, moving_units: bool = False) -> "EquilibriumSystem":
        """Build the system of a market at one of its solutions.

        With `moving_units`, a change of currency or of a good's unit leaves the scaled equations as they are. The
        solver sees such a change in the same way, and so returns the same equilibrium even where there are several.
        """
        market = market._prepared()
        units = market._clearing.units()
        if moving_units:
            units = market._clearing.following(units)
        return EquilibriumSystem(market, market._conditions(solution.recipes, units), solution.complementarity)

    def residual(self, x: Point) -> Point:
        return self.conditions.residual(x, self.complementarity)

    def forcing(self, x: Point) -> Point:
        """Return the residual with the purchases that are just about to begin.

        Those are of goods that are free, and by traders without money.
        """
        market, conditions, residual = self.market, self.conditions, self.residual(x)
        spending = conditions.block.each(
            lambda block, own: block.first_spending(x.prices, own) if isinstance(block, ShareBlock) else 0.0,
            conditions.earned(x),
        )
        rise = divide(summed(spending), x.quantities[-1])
        prices = reported_prices(*tree_stop_gradient((market, conditions.unscaled(x.prices))))
        firsts = self._first_purchases(prices)
        demand = summed(market._traders.each(lambda g, own: 0.0 if own is None else g._storage.total(own), firsts))
        return residual._replace(
            quantities=(*residual.quantities[:-1], residual.quantities[-1] - rise),
            prices=residual.prices + jnp.where(conditions.units.stocked, demand / conditions.units.goods, 0),
        )

    def inverse(self, x: Point) -> Callable[[Point], Point]:
        conditions, complementarity = self.conditions, self.complementarity
        quantities, (*slacks, price) = conditions.sizes(x)
        only_budgets = all(pair.income is not None for pair in conditions.pairs(conditions.units.shares)[:-1])
        if only_budgets and isinstance(complementarity, ActiveSet):
            # Where traders have no choices to tie, rounding errors are smaller. Prices that sell out can then be held
            # more loosely, which the size of a price sets, and refinement reaches those that are nearly not unique.
            price = jnp.where(complementarity.active[-1], price, tolerances(price).price_play * price)
        if conditions.block.pays and isinstance(complementarity, ActiveSet):
            # Two sectors with nearly the same inputs leave their levels nearly free. Refinement reaches those only if
            # the zero-profit conditions are held more tightly, which the size of a loss sets.
            slacks[-1] = jnp.where(complementarity.active[-2], slacks[-1] / 20, slacks[-1])
        return conditions.linearize(x, complementarity, (quantities, (*slacks, price)))

    def watched(self, x: Point) -> tuple[Any, Any]:
        """Return the arrays by which a step's convergence is judged, and those that are unique even if it is not.

        A Fisher market's utilities are unique, whatever its prices and amounts.
        """
        pairs = self.conditions.pairs(self.conditions.units.shares)
        each = zip(pairs, x.quantities, strict=True) if self.conditions.clearing.fixed_incomes else ()
        utilities = [jnp.where(pair.present, q, 0) for pair, q in each if pair.income is not None]
        return (x.quantities, x.prices), utilities

    def answer(self, x: Point) -> Answer:
        """Return the prices, the plan and the outcome that a point stands for, in the market's own units."""
        market, conditions, traders = self.market, self.conditions, self.market._traders
        prices, plan = conditions.answer(x)
        prices = conditions.clearing.reported(prices, traders.choke_prices(prices, conditions.units.stocked))
        if not isinstance(self.complementarity, ActiveSet):
            return Answer(prices, plan, traders.outcome(plan, prices))
        firsts = self._first_purchases(prices)
        plan = tuple(own if first is None else add(own, first) for own, first in zip(plan, firsts, strict=True))
        incomes = market._settled(prices, plan).incomes(prices)
        outcome = traders.combined(lambda group, own, money: group._optimal_outcome(own, prices, money), plan, incomes)
        return self._with_unknowns(Answer(prices, plan, outcome))

    def _with_unknowns(self, answer: Answer) -> Answer:
        """Make the derivative NaN where a purchase would begin that is not known, as with a first coin."""
        traders, unfunded = self.market._traders, ~self.conditions.units.funded

        def is_searched(group: TraderPreferences) -> bool:
            return isinstance(group, HasFeasibleSet) or (isinstance(group, UserFormula) and not group._states_demand)

        unknowns = [zero for group in traders.groups if (zero := group._unknown_change()) is not None]
        if any(map(is_searched, traders.groups)):
            marked = joined(traders.each(lambda group, own: own & is_searched(group), unfunded))
            incomes = self.market.incomes(tree_stop_gradient(answer.prices))
            unknowns.append(tangent_of(without_derivative(incomes, marked)).sum())
        if not unknowns:
            return answer
        unknown = summed(unknowns)
        # With unlike weights, no ordinary objective's slopes cancel before they meet the NaN in reverse mode.
        return jax.tree.map(
            lambda x, weights: x + weights * unknown, answer, jittered(jax.tree.map(jnp.ones_like, answer))
        )

    def _first_purchases(self, prices: PerGood) -> tuple[Plan | None, ...]:
        """Return empty plans whose derivatives are what traders without money buy with their first coins."""

        def purchase(group: TraderPreferences, block: Block, incomes: PerTrader) -> Plan | None:
            # A block of budget shares is linear in incomes, so it has counted them already.
            if not isinstance(group, Homogeneous | FirstCoins) or isinstance(block, ShareBlock):
                return None
            return group._best_plan(tree_stop_gradient(prices), jnp.where(block.units.funded, 0, incomes))

        return self.market._traders.each(purchase, self.conditions.block.parts, self.market.incomes(prices))
