"""How far prices and bundles are from an equilibrium, computed from those numbers alone."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._model.abilities import HasFeasibleSet, UserFormula
from .._model.clearing import Clearing, Production
from .._model.inputs import any_fault
from .._model.storage import Outcome
from .._numerics.arrays import (
    concrete,
    default_tolerance,
    divide,
    dot,
    negligible,
    tangent_of,
    tree_stop_gradient,
    worst,
)
from .._numerics.derivatives import with_unknown_derivatives
from .._numerics.tolerances import tolerances
from .._numerics.types import Allocation, Flag, PerGood, Plan, Scalar
from . import Market, ProductionEconomy
from .rationed import Rationed


class Certificate(eqx.Module):
    """A report of how far prices and bundles are from an equilibrium, with one number for each condition.

    Each number is the worst violation of its condition. All are relative, and 0 at an exact equilibrium. Every result
    of `solve` has a certificate, and `certify` computes one for any prices and allocation.

    Attributes:
        excess_demand: The largest `demand / supply - 1`, or breach of a quota as a fraction of its own bound.
        overspending: The largest `spending / income - 1`.
        regret: The largest `1 - utility / indirect utility`, which is the fraction of their best affordable utility
            that a trader misses.
        unsold: The value of unsold goods as a fraction of the value of all goods. In an exchange economy, it is the
            largest fraction of a trader's income that comes from unsold goods. With reserves, only the part of a price
            above its reserve counts.
        infeasibility: The largest negative amount or price, shortfall of a price from its reserve, or breach of a
            trader's feasible set.
        oracle_factor: This is 1, unless demand comes from an approximate oracle, as it may for `SteinerTree`. Then
            `regret` is measured against that oracle, and a trader might reach up to this many times the utility that it
            finds.
        profit: In a production economy, the largest profit as a fraction of its producer's revenue, or the losses of
            the producers that run as a fraction of all income. Incomes hold exactly the taxes that the producers pay at
            these levels. In other markets it is None.
        overpayment: With feasible sets or caps, the largest fraction of their money that a trader could save by another
            bundle that is as good. In other markets it is None.

    Examples:
        The second buyer gets only half of what they could afford.

        >>> market = jm.FisherMarket(jm.Linear([[1, 0], [0, 1]]))
        >>> certificate = jm.certify(market, prices=[1, 1], allocation=[[1, 0], [0, 0.5]])
        >>> round(float(certificate.regret), 2), bool(certificate.holds())
        (0.5, False)
    """

    excess_demand: Scalar
    overspending: Scalar
    regret: Scalar
    unsold: Scalar
    infeasibility: Scalar
    oracle_factor: Scalar
    profit: Scalar | None = None
    overpayment: Scalar | None = None

    @property
    def _parts(self) -> dict[str, Scalar]:
        return {name: value for name, value in vars(self).items() if value is not None}

    @property
    def residual(self) -> Scalar:
        """The largest of the violations, or inf if any of them is NaN."""
        library: Any = np if isinstance(self.regret, np.ndarray) else jnp  # On the host, nothing need be compiled.
        parts = library.stack([value for name, value in self._parts.items() if name != "oracle_factor"])
        return library.where(library.isnan(parts), np.inf, parts).max(axis=0)

    def holds(self, tol: float | None = None) -> Flag:
        """Say whether every condition is met to within a tolerance.

        Args:
            tol: The largest `residual` to accept. By default it is 1e-8 in float64 and 1e-3 in float32.

        Returns:
            A boolean scalar, or one boolean for each market of a batch.
        """
        return self.residual <= (default_tolerance(self.regret) if tol is None else tol)

    def __repr__(self) -> str:
        parts = {name: concrete(value) for name, value in self._parts.items()}
        if any(value is None or value.ndim or value.dtype.kind != "f" for value in parts.values()):
            return super().__repr__()
        return f"Certificate({', '.join(f'{name}={value:.3g}' for name, value in parts.items())})"


def price_tolerance(like: Any) -> float:
    """Return the largest `Equilibrium.price_error` that the default solver accepts."""
    return tolerances(like).price


def relative_errors(clearing: Clearing, prices: PerGood, errors: PerGood) -> PerGood:
    """Return the errors in a solver's prices as fractions of the reported prices.

    A price below 1e-4 of the largest counts as being that large.
    """
    stocked = clearing.stocked
    prices, errors = jnp.where(stocked, prices, 0), jnp.where(stocked, errors, 0)
    relative = divide(errors, jnp.maximum(prices, 1e-4 * prices.max()), errors)
    if clearing.fixed_incomes:
        return relative
    # Every price shares in the error of what they are all divided by.
    levels = [x.max() / clearing.normalized(x).max() for x in (prices, prices + errors)]
    return relative + jnp.where(jnp.isinf(errors).any(), jnp.inf, jnp.abs(levels[1] / levels[0] - 1))


def _limiting_prices(prices: PerGood, unsold: PerGood, volume: PerGood) -> PerGood:
    """Set to 0 the prices that can only be on their way there: those of goods in surplus, and negligible ones.

    A trace of a price keeps a trader without income from a good. It would pass for an equilibrium where none exists.
    """
    in_surplus = unsold > default_tolerance(prices) ** 0.5 * volume
    return jnp.where(in_surplus | (prices < negligible(prices) ** 0.75 * prices.max()), 0, prices)


def _underpricing(clearing: Clearing, prices: PerGood) -> PerGood:
    """Measure how far each price is below 0, as a part of the worth of everything, or below its reserve."""
    negative = divide(-prices * clearing.volume, dot(jnp.abs(prices), clearing.volume))
    if clearing.floors is None:
        return negative
    return jnp.maximum(negative, divide(clearing.floors - prices, clearing.floors))


def _measure(market: Market, prices: PerGood, plan: Plan, outcome: Outcome, negative: Scalar) -> Certificate:
    traders, clearing = market._traders, market._settled(prices, plan)
    units, incomes, typical_supply = clearing.units(), clearing.incomes(prices), clearing.volume
    regret, overpayment = traders.losses(plan, outcome, prices, incomes)
    if not clearing.fixed_incomes:
        limiting = _limiting_prices(prices, market.supply - outcome.demand, typical_supply)
        regret = jnp.where(incomes == 0, traders.regret_without_income(regret, limiting), regret)
    breaches = [*traders.breaches(plan, units._replace(goods=typical_supply)), *traders.price_breaches(prices, units)]
    return Certificate(
        excess_demand=worst((outcome.demand - market.supply) / market._excess_scales(clearing, prices, plan)),
        overspending=worst(clearing.overspending(outcome.spending, incomes)),
        regret=worst(jnp.where(units.funded, regret, 0)),
        overpayment=None if overpayment is None else worst(jnp.where(units.funded, overpayment, 0)),
        unsold=worst(clearing.unsold_share(prices, jnp.maximum(market.supply - outcome.demand, 0))),
        infeasibility=worst(*breaches, _underpricing(clearing, prices), negative),
        oracle_factor=jnp.asarray(traders.oracle_factor, prices.dtype),
        profit=clearing.profit if isinstance(clearing, Production) else None,
    )


def certify_plan(market: Market, prices: PerGood, plan: Plan) -> tuple[Outcome, Certificate]:
    outcome = market._traders.outcome(plan, prices)
    negative = worst(*(-leaf for leaf in jax.tree.leaves(plan))) > 0
    return outcome, _measure(market, prices, plan, outcome, jnp.where(negative, jnp.inf, 0).astype(prices.dtype))


def differentiable_certificate(market: Market, prices: PerGood, plan: Plan, is_demand: bool) -> Certificate:
    """Certify a plan, and give each violation the derivatives of its worst case.

    The certificate's own maxima are constants to autodiff. If the plan `is_demand` at these prices, nobody has regret
    or overspends at any prices nearby, so those parts rightly have none.
    """
    certificate = certify_plan(*tree_stop_gradient((market, prices, plan)))[1]
    traders, clearing = market._traders, market._clearing
    outcome, incomes = traders.outcome(plan, prices), clearing.incomes(prices)
    volume = clearing.volume + tangent_of(jnp.where(clearing.stocked, market.supply, 0))
    moving = {
        "excess_demand": (outcome.demand - market.supply) / volume,
        "unsold": clearing.unsold_share(prices, jnp.maximum(market.supply - outcome.demand, 0)),
        "infeasibility": _underpricing(clearing, prices),
    }
    searched = traders.any_has(UserFormula) or traders.any_has(HasFeasibleSet)
    if not is_demand:
        moving["overspending"] = clearing.overspending(outcome.spending, incomes)
    if not (is_demand or searched):
        moving["regret"] = jnp.where(incomes > 0, traders.losses(plan, outcome, prices, incomes).regret, 0)
    parts = {name: getattr(certificate, name) + tangent_of(jnp.max(x, initial=0)) for name, x in moving.items()}
    if searched and not is_demand:  # These come from a search for a bound, which has no derivatives.
        bounded = {name: getattr(certificate, name) for name in ("regret", "infeasibility", "overpayment")}
        parts |= with_unknown_derivatives(bounded, (market, prices, plan))
    return dataclasses.replace(certificate, **parts)


def outcome_of_allocation(market: Market, prices: PerGood, allocation: Allocation, levels: Any) -> tuple[Plan, Outcome]:
    """Return the plan that holds these bundles and producers' levels, and what it amounts to at these prices."""
    traders = market._traders
    plan = traders.compress(allocation)
    if isinstance(market, Rationed):
        return plan, traders.outcome(plan, prices)
    outcome = traders.outcome_of_bundles(allocation, prices)
    if isinstance(market, ProductionEconomy):
        firms = market._firms
        plan = (*plan[:-1], firms.by_process(levels, prices))
        outcome = outcome._replace(demand=outcome.demand + firms._storage.outcome(plan[-1], prices).demand)
    return plan, outcome


def certify_allocation(market: Market, prices: PerGood, allocation: Allocation, levels: Any) -> Certificate:
    negative = worst(-allocation / market._clearing.units().goods[None, : allocation.shape[1]])
    if levels is not None:
        negative = jnp.where((levels < 0).any(), jnp.inf, negative)
    return _measure(
        market, prices, *outcome_of_allocation(market, prices, jnp.maximum(allocation, 0), levels), negative
    )


def is_obstructed(market: Market, prices: PerGood, plan: Plan) -> Flag:
    return any_fault(tree_stop_gradient(market)._obstacles(*tree_stop_gradient((prices, plan))), prices)
