"""The derivative of the exact equilibrium, by the implicit function theorem on the equilibrium conditions."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ._blocks.base import Block
from ._blocks.smooth import ShareBlock
from ._conditions import Anchor, Closure, Conditions, Point, Vertex
from ._groups import summed
from ._markets import Market
from ._numerics.arrays import add, constant, divide, is_double, scale
from ._numerics.refinement import implicit_solve
from ._preferences.abilities import Homogeneous
from ._preferences.base import TraderPreferences
from ._profile import profile
from ._solvers.auto import Auto
from ._solvers.base import Start
from ._solvers.driver import Answer, drive, reported_prices
from ._solvers.ties import with_exact_ties
from ._types import Flag, PerGood, PerTrader, Plan


@eqx.filter_custom_jvp
def _attach(market: Market, answer: Answer, anchor: Anchor | None, converged: Flag) -> Answer:
    """The answer, with the exact equilibrium's dependence on the market."""
    return answer


# As a checkpoint, it factors the conditions only on the way back. Until then reverse mode keeps just the anchor, and
# not a workspace for every market of a batch or step of a scan.
attach = eqx.filter_jit(eqx.filter_checkpoint(lambda *arguments: _attach(*arguments), prevent_cse=False))


@_attach.def_jvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Answer, Answer]:
    market, answer, anchor, converged = primals
    answer, anchor = constant((answer, anchor))
    if anchor is None:
        methods = Auto()._choose(market)
        exact = drive(market, methods if profile(market).annealed else methods[-1:], Start(answer.prices), 0).best
        anchor, converged = exact.anchor, converged & exact.converged
    anchor = with_exact_ties(constant(market), anchor)
    # On both sides, since a mask in between could hide the NaN from either forward or reverse mode.
    validity = jnp.where(converged, 1, jnp.nan).astype(answer.prices.dtype)
    tangent = eqx.filter_jvp(functools.partial(_answer_at, anchor), (market,), (scale(tangents[0], validity),))[1]

    def checked(x: Any, t: Any) -> Any:
        """An inexact solver's plan may lack parts that the exact one has."""
        return None if x is None else jnp.zeros_like(x) if t is None else t * validity

    tangent = jax.tree.map(checked, answer, tangent, is_leaf=lambda x: x is None)
    return _attach(market, answer, anchor, converged), tangent


def _answer_at(anchor: Any, market: Market) -> Answer:
    market = market._prepared()
    conditions, traders = Conditions.of(market, anchor.recipes), market._traders
    prices, plan = conditions.answer(_root((market, conditions), anchor.point, anchor.closure))
    stocked = conditions.units.stocked
    prices = conditions.clearing.reported(prices, traders.choke_prices(prices, stocked))
    if not isinstance(anchor.closure, Vertex):
        return Answer(prices, plan, traders.outcome(plan, prices))
    firsts = _first_purchases(market, conditions, prices)
    plan = tuple(own if first is None else add(own, first) for own, first in zip(plan, firsts, strict=True))
    incomes = market._settled(prices, plan).incomes(prices)
    return Answer(prices, plan, traders.combined(lambda g, own, e: g._optimal_outcome(own, prices, e), plan, incomes))


def _first_purchases(market: Market, conditions: Conditions, prices: PerGood) -> tuple[Plan | None, ...]:
    """Nothing, with the derivative of what traders without money buy with their first coins."""

    def purchase(group: TraderPreferences, block: Block, incomes: PerTrader) -> Plan | None:
        if not isinstance(group, Homogeneous) or isinstance(block, ShareBlock):  # That is linear in incomes already.
            return None
        return group._best_plan(constant(prices), jnp.where(block.units.funded, 0, incomes))

    return market._traders.each(purchase, conditions.block.parts, market.incomes(prices))


def _residual(problem: tuple[Market, Conditions], point: Point, closure: Closure) -> Point:
    """The conditions, with terms that are zero but have derivatives: purchases that are just about to begin."""
    market, conditions = problem
    residual, units = conditions.residual(point, closure), conditions.units
    spending = conditions.block.each(
        lambda block, own: block.first_spending(point.prices, own) if isinstance(block, ShareBlock) else 0.0,
        conditions.earned(point),
    )
    rise = divide(summed(spending), point.quantities[-1])
    firsts = _first_purchases(
        market, conditions, reported_prices(*constant((market, conditions.unscaled(point.prices))))
    )
    demand = summed(market._traders.each(lambda g, own: 0.0 if own is None else g._storage.total(own), firsts))
    return residual._replace(
        quantities=(*residual.quantities[:-1], residual.quantities[-1] - rise),
        prices=residual.prices + jnp.where(units.stocked, demand / units.goods, 0),
    )


@eqx.filter_custom_jvp
def _root(problem: tuple[Market, Conditions], point: Point, closure: Closure) -> Point:
    """The point, as the root of the conditions."""
    return point


@_root.def_jvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Point, Point]:
    problem, point, closure = primals
    point, conditions = _root(problem, constant(point), closure), problem[1]
    push = eqx.filter_jvp(lambda problem: _residual(problem, point, closure), (problem,), (tangents[0],))[1]
    push = jax.tree.map(lambda x, t: jnp.zeros_like(x) if t is None else -t, point, push)

    def jacobian(step: Point) -> Point:
        return jax.jvp(lambda p: conditions.residual(p, closure), (point,), (step,))[1]

    fixed, there = constant((conditions, point))
    fixed_jacobian = jax.linearize(lambda p: fixed.residual(p, closure), there)[1]
    pairs = fixed.pairs(fixed.units.shares)

    def watched(x: Point) -> tuple[Any, Any]:
        """A Fisher market's utilities are unique, whatever its prices and amounts."""
        each = zip(pairs, x.quantities, strict=True) if fixed.clearing.fixed_incomes else ()
        utilities = [jnp.where(pair.present, q, 0) for pair, q in each if pair.income is not None]
        return (x.quantities, x.prices), utilities

    quantities, (*slacks, price) = fixed.sizes(there)
    if all(pair.income is not None for pair in pairs[:-1]) and isinstance(closure, Vertex):
        # Where traders have no choices to tie, rounding errors are smaller. Prices that sell out can then be held more
        # loosely, which the size of a price sets, and refinement reaches those that are nearly not unique.
        price = jnp.where(closure.active[-1], 1, 1e3 if is_double(price) else 10).astype(price.dtype) * price
    inverse = fixed.linearize(there, closure, (quantities, (*slacks, price)))
    return point, implicit_solve(jacobian, fixed_jacobian, inverse, push, watched)
