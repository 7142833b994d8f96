"""Traders with a feasible set, a sum with kinks, or a disagreement point: each solves a convex program of their own."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._model.abilities import HasFeasibleSet, Homogeneous, KeepsMoney, Piecewise, domain_of
from ..._model.block import Block, Units
from ..._model.charged import Charged
from ..._model.charges import Charges
from ..._model.faults import demand_faults
from ..._model.inputs import Fault, improper, trader_fault
from ..._model.menu import Menu
from ..._model.preferences import Losses, TraderPreferences
from ..._model.shortcuts import Screenable
from ..._model.storage import Outcome
from ..._numerics.arrays import divide, example_of, tree_stop_gradient, unit
from ..._numerics.groups import summed
from ..._numerics.linalg.rows import PerRow, Rows, along
from ..._numerics.tolerances import tolerances
from ..._numerics.types import Allocation, GoodMask, PerGood, PerTrader, TraderMask
from .best_response import following_parameters, settle
from .block import ConstrainedBlock
from .charged import ChargedSets
from .duality import Had, duality_gap
from .judging import Priced, cheapest_best, losses
from .menu import TimeMenu
from .program import Curved, Lagrangian, Program
from .storage import Held, HeldStorage, Prices, demanded, paid
from .terms import base_of, program_of, term_faults


class Constrained(TraderPreferences, HasFeasibleSet, Screenable):
    """The preferences of traders who each solve a convex program of their own.

    Demand comes from an interior point, and regret is measured against the bound that its multipliers prove.

    Attributes:
        terms: The utilities whose sum is the traders' utility. Each is `Piecewise` or smooth.
        limits: The linear constraints. Each item holds a matrix and a bound for each trader.
        disagreement: If given, a trader maximises `income * log(utility - disagreement) - spending`, with no budget.
        subsidised: The goods that a quota may pay a trader to take, whether or not they are of any use.
    """

    terms: tuple[TraderPreferences, ...]
    limits: tuple[tuple[Rows, PerRow], ...] = ()
    curved: tuple[Curved, ...] = ()
    disagreement: PerTrader | None = None
    subsidised: Bool[Array, "traders goods"] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.terms[0].shape

    def _program(self, dtype: Any) -> Program:
        cash = self._cash if isinstance(self, KeepsMoney) else None
        program = program_of(self.terms, self.limits, dtype)
        if self.subsidised is not None:
            program = program._replace(wanted=program.wanted.at[:, : self.shape[1]].max(self.subsidised))
        point, base = self.disagreement, base_of(self.terms)
        point = point if point is None or base is None else point - base
        return program._replace(curved=self.curved, cash=cash, disagreement=point)

    def _under_quotas(self, charges: Charges, bounds: Float[Array, " quotas"]) -> TraderPreferences:
        unlimited = not (self.limits or self.curved) and all(isinstance(term, Homogeneous) for term in self.terms)
        if unlimited and self.disagreement is not None:  # Such bargainers can be given goods even at a weight of 0.
            return Charged(self, charges, bounds)
        return ChargedSets(dataclasses.replace(self, subsidised=(charges.matrix < 0).any(axis=-3)), charges, bounds)

    def _value(self, allocation: Allocation) -> PerTrader:
        return summed(term._value(allocation) for term in self.terms)

    @property
    def _storage(self) -> HeldStorage:
        pieces = (term._pieces() for term in self.terms if isinstance(term, Piecewise))
        levels = sum(own.payoffs.shape[1] for own in pieces if own is not None and own.needs is not None)
        return HeldStorage(self._value, self.shape[1], levels)

    def _block(self, units: Units) -> Block:
        return ConstrainedBlock(Lagrangian(self._program(units.goods.dtype), units))

    @staticmethod
    def _menu(block: ConstrainedBlock, floors: PerGood | None) -> Menu | None:
        return TimeMenu(block) if TimeMenu.suits(block) else None

    def _is_linear(self, dtype: Any) -> bool:
        return all(term._is_linear(dtype) for term in self.terms)

    def _priced(self, prices: Prices, incomes: PerTrader) -> Priced:
        """Return the block, the prices and the incomes, in units in which all goods cost the same."""
        level = prices if prices.ndim == 1 else jnp.abs(prices).max(axis=0)
        money, cheapest = unit(incomes.sum()), unit(jnp.where(level > 0, level, jnp.inf).min())
        goods = money / level.size / jnp.where(level > 0, unit(level), cheapest)
        units = Units(goods, money, jnp.ones(level.shape, bool), tree_stop_gradient(incomes / money))
        return Priced(
            ConstrainedBlock(Lagrangian(self._program(prices.dtype), units)),
            prices * jnp.broadcast_to(goods, prices.shape) / money,
            incomes / money,
        )

    def _best_plan(self, prices: Prices, incomes: PerTrader) -> Held:
        """Return the cheapest of each trader's best bundles, or NaN where a bundle cannot be certified."""
        block, prices, incomes = self._priced(prices, incomes)
        local, block, certified = cheapest_best(block, prices, incomes)
        amounts = block.own.held(following_parameters(block, local, prices, incomes).quantities[0]).amounts
        return Held(amounts * jnp.where(certified, 1, jnp.nan).astype(amounts.dtype)[:, None])

    def _optimal_outcome(self, plan: Held, prices: Prices, incomes: PerTrader) -> Outcome:
        """Return an optimal plan's outcome from the recipes' levels, since the bundle itself lies on their kinks."""
        program, bundles = self._program(prices.dtype), self._storage.expand(plan)
        smooth = sum(term._value(bundles) for term in self.terms if not isinstance(term, Piecewise))
        value, base = (program.payoffs * plan.amounts).sum(axis=1) + smooth, base_of(self.terms)
        return Outcome(demanded(bundles, prices), paid(bundles, prices), value if base is None else value + base)

    def _losses(self, plan: Held, outcome: Outcome, prices: Prices, incomes: PerTrader) -> Losses:
        self, plan, outcome, prices, incomes = tree_stop_gradient((self, plan, outcome, prices, incomes))
        value = outcome.utilities + (outcome.spending if isinstance(self, KeepsMoney) else 0)
        if base_of(self.terms) is not None:  # A large constant would round a loss away, so the value is taken afresh.
            bundles = self._storage.expand(plan)
            value = summed(
                t._above_base(bundles) if isinstance(t, Piecewise) else t._value(bundles) for t in self.terms
            )
        satiable = self.disagreement is None and not isinstance(self, KeepsMoney)
        found = losses(
            lambda incomes: self._priced(prices, incomes), plan, Had(value, outcome.spending), incomes, satiable
        )
        pieces: list[Any] = [term._pieces() if isinstance(term, Piecewise) else None for term in self.terms]
        if not satiable or any(own is None or own.most is None for own in pieces):
            return found
        # Where goods are free, a satiated trader's search for a bound has no end. Their utility's cap is a bound too.
        most = summed(own.most for own in pieces)
        return found._replace(regret=jnp.fmin(found.regret, 1 - divide(value, most, 1.0)))

    def _breach(self, plan: Held, units: Units) -> PerTrader:
        own = Lagrangian(self._program(units.goods.dtype), units)
        program, goods = own.program, own.goods
        bundles, typical = plan.amounts[:, :goods], (own.first * own.columns)[:, :goods]
        found = [((program.lower - plan.amounts)[:, :goods] / units.goods[None]).max(axis=1)]
        # The rows that tie recipes to goods are no part of the set, and the bundle's value does not rely on them.
        stated = (program.matrix[..., goods:] == 0).all(axis=2)
        matrix = jnp.where(stated[..., None], program.matrix[..., :goods], 0)
        terms = along(jnp.abs(matrix), bundles + jnp.where((program.bound == 0).any(axis=1)[:, None], typical, 0))
        over = divide(along(matrix, bundles) - program.bound, jnp.maximum(terms, jnp.abs(program.bound)))
        found.append(jnp.where(stated & (program.bound < jnp.inf), over, 0).max(axis=1))
        if self.curved:
            breach = own.curved_breach((plan.amounts - program.lower) / own.columns)
            found.append(jnp.where(units.funded, breach, 0))
        return jnp.stack(found).max(axis=0)

    def _least_cost(self, prices: Prices, worth: PerTrader) -> tuple[PerTrader, PerTrader]:
        def least(disagreement: PerTrader) -> PerTrader:
            # A bargainer of no weight only minimises spending.
            block, scaled, _ = Constrained(self.terms, self.limits, self.curved, disagreement)._priced(prices, worth)
            # Just to reach the disagreement point is not enough.
            assert block.own.program.disagreement is not None
            needed = block.own.program.disagreement + tolerances(worth).price * block.own.size * block.units.shares
            block = eqx.tree_at(lambda each: each.own.program.disagreement, block, needed)
            (z, *_), _, multipliers = settle(block, scaled, 0 * worth)
            cost = paid(block.own.bundles(z), scaled) - duality_gap(block.own, z, multipliers, scaled, 0 * worth)[0]
            return jnp.where(jnp.isnan(cost), 0, cost) * block.units.money

        points = [jnp.full_like(worth, -jnp.inf), *([] if self.disagreement is None else [self.disagreement])]
        costs = jax.lax.map(least, jnp.stack(points))
        return costs.max(axis=0), costs[0]

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        program = dataclasses.replace(self, subsidised=None)._program(example_of(self).dtype)
        needed = (program.matrix[..., self.shape[1] :] > 0).any(axis=2, keepdims=True) & (program.matrix < 0)
        message = (
            "Trader {trader} has a constraint that is not a number. The matrix must be finite; a bound may be inf."
        )
        return [
            *term_faults(self.terms, stocked, funded),
            *(
                trader_fault(~(jnp.isfinite(matrix).all(axis=2) & (bound > -jnp.inf)).all(axis=1), message)
                for matrix, bound in self.limits
            ),
            *demand_faults((program.wanted | needed.any(axis=1))[:, : self.shape[1]], stocked, funded),
            *([] if self.disagreement is None else [self._left_out(program, stocked, funded)]),
        ]

    def _left_out(self, program: Program, stocked: GoodMask, funded: TraderMask) -> Fault:
        """Return a fault for the bargainers whose limits plainly allow no gain."""
        ones = jnp.ones(stocked.shape, program.bound.dtype)
        own = Lagrangian(program, Units(ones, ones[0], stocked, funded.astype(ones.dtype)))
        hopeless = funded & ~(own.open & program.wanted).any(axis=1) & ~(own.gain(0 * own.first) > 0)
        if not program.smooth and program.disagreement is not None:
            # A limit on all that a trader wants caps a linear utility at its best use of that limit.
            payoffs = jnp.where(own.open, program.payoffs, 0)[:, None]
            best = jnp.where(payoffs > 0, divide(payoffs, program.matrix, jnp.inf), 0).max(axis=2)
            caps = (program.matrix >= 0).all(axis=2) & (best < jnp.inf) & ~improper(program.bound)
            hopeless |= funded & (caps & (best * program.bound <= program.disagreement[:, None])).any(axis=1)
        message = (
            "Trader {trader} cannot get more than their disagreement utility within their limits. Loosen a limit, "
            "lower that utility, or set their weight to 0."
        )
        return trader_fault(hopeless, message)


class ConstrainedPacing(Constrained, KeepsMoney):
    """Constrained traders who keep money. Their utility has one term, which is the one that keeps it."""

    def _keeper(self) -> KeepsMoney:
        assert isinstance(self.terms[0], KeepsMoney)
        return self.terms[0]

    @property
    def _cash(self) -> PerTrader | float:
        return self._keeper()._cash

    def _pacing(self, prices: Prices) -> PerTrader:
        return jnp.full(self.shape[0], jnp.nan, prices.dtype)  # Bids are not the values times any one factor.

    def _spendable(self, budgets: PerTrader, supply: PerGood) -> PerTrader:
        return self._keeper()._spendable(budgets, supply)

    def _indirect(self, prices: Prices, incomes: PerTrader) -> PerTrader:
        outcome = self._storage.outcome(self._best_plan(prices, incomes), prices)
        return outcome.utilities - outcome.spending


def is_dense(group: TraderPreferences) -> bool:
    """Say whether a group is dense, so that it can be made `Constrained`."""
    describe = (lambda each: each._pieces()) if isinstance(group, Piecewise) else domain_of
    return isinstance(group, Constrained) or eqx.filter_eval_shape(describe, group) is not None


def constrained(group: TraderPreferences, **more: Any) -> Constrained:
    """Return the group as `Constrained`, with `limits` or `curved` added, or with a `disagreement`."""
    if not isinstance(group, Constrained):
        group = (ConstrainedPacing if isinstance(group, KeepsMoney) else Constrained)((group,))
    added = {name: getattr(group, name) + own if isinstance(own, tuple) else own for name, own in more.items()}
    return dataclasses.replace(group, **added)
