"""How a solve is differentiated."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ._conditions import Closure, Conditions, Point, Vertex
from ._markets import Market
from ._numerics.arrays import add, constant, divide, is_double, scale, tangent_of
from ._numerics.eager import is_eager
from ._solvers.auto import Auto
from ._solvers.base import Anchor, Solver, Start
from ._solvers.driver import Answer, Result, drive, reported_prices
from ._types import Flag


class Adjoint(eqx.Module):
    """The base class of `Implicit` and `Unrolled`."""

    @abc.abstractmethod
    def _solve(self, market: Market, solver: Solver, start: Start | None, trace_rows: int) -> Result: ...


class Implicit(Adjoint):
    """The default: derivatives of the exact equilibrium, by the implicit function theorem, whichever solver ran.

    They work in forward and reverse mode and to second order, take one factorisation, and keep nothing from the
    solver's steps. After an inexact solver, such as `Tatonnement`, differentiating first finds the exact equilibrium.
    A market that did not converge has NaN derivatives.
    """

    def _solve(self, market: Market, solver: Solver, start: Start | None, trace_rows: int) -> Result:
        result = drive(market, solver, start, trace_rows)
        if is_eager(market):
            return result
        return result._replace(
            answer=_attached(market, result.answer, result.anchor if solver._anchors else None, result.converged)
        )


class Unrolled(Adjoint):
    """Derivatives of the steps themselves, for studying the dynamics. Needs `Tatonnement(steps=...)`.

    They reach `init` and `epsilon` too. Checkpoints keep reverse mode's memory near the square root of the steps.
    """

    def _solve(self, market: Market, solver: Solver, start: Start | None, trace_rows: int) -> Result:
        if solver._fixed_advances is None:
            raise ValueError(
                "Unrolled needs a run of fixed length. Pass a solver such as Tatonnement(epsilon, steps=1000)."
            )
        result = drive(market, solver, start, trace_rows, differentiable=True)
        prices, plan, outcome = result.answer
        outcome = add(outcome, jax.tree.map(tangent_of, market.utility._outcome(plan, prices)))
        return result._replace(answer=Answer(prices, plan, outcome))


@eqx.filter_custom_jvp
def _attach(market: Market, answer: Answer, anchor: Anchor | None, converged: Flag) -> Answer:
    """The answer, with the exact equilibrium's dependence on the market."""
    return answer


_attached = eqx.filter_jit(lambda *arguments: _attach(*arguments))


@_attach.def_jvp
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Answer, Answer]:
    market, answer, anchor, converged = primals
    answer, anchor = constant((answer, anchor))
    return _attach(market, answer, anchor, converged), _tangent(market, tangents[0], answer, anchor, converged)


def _tangent(market: Market, change: Market, answer: Answer, anchor: Anchor | None, converged: Flag) -> Answer:
    if anchor is None:
        exact = drive(market, Auto()._choose(market), Start(answer.prices), 0)
        anchor, converged = exact.anchor, converged & exact.converged
    # On both sides, since a mask in between could hide the NaN from either forward or reverse mode.
    validity = jnp.where(converged, 1, jnp.nan).astype(answer.prices.dtype)
    tangent = eqx.filter_jvp(functools.partial(_answer_at, anchor), (market,), (scale(change, validity),))[1]
    return jax.tree.map(lambda x, t: jnp.zeros_like(x) if t is None else t * validity, answer, tangent)


def _answer_at(anchor: Any, market: Market) -> Answer:
    conditions, utility = Conditions.of(market, anchor.columns), market.utility
    prices, plan = conditions.answer(_root(conditions, anchor.point, anchor.closure))
    prices = market._normalized(
        jnp.where(conditions.units.stocked, prices, utility._deterrent(prices, conditions.units.stocked))
    )
    incomes = market.incomes(prices)
    if not isinstance(anchor.closure, Vertex):
        return Answer(prices, plan, utility._outcome(plan, prices))
    if (entering := utility._entering(prices, incomes, conditions.units.funded)) is not None:
        plan = add(plan, entering)
    return Answer(prices, plan, utility._optimal_outcome(plan, prices, incomes))


def _residual(conditions: Conditions, point: Point, closure: Closure) -> Point:
    """The conditions, with terms that are zero but have derivatives: purchases that are just about to begin."""
    residual, market = conditions.residual(point, closure), conditions.market
    rise = divide(conditions.block.trickle(point.prices, conditions.incomes(point.prices)), point.quantities[-1])
    residual = residual._replace(quantities=(*residual.quantities[:-1], residual.quantities[-1] - rise))
    prices = reported_prices(constant(market), constant(conditions.answer(point)[0]))
    entering = market.utility._entering(prices, market.incomes(prices), conditions.units.funded)
    if entering is None:
        return residual
    demand = jnp.where(conditions.units.stocked, market.utility._total(entering) / conditions.units.goods, 0)
    return residual._replace(prices=residual.prices + demand)


@eqx.filter_custom_jvp
def _root(conditions: Conditions, point: Point, closure: Closure) -> Point:
    """The point, as the root of the conditions."""
    return point


@_root.def_jvp
def _root_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Point, Point]:
    conditions, point, closure = primals
    point = _root(conditions, constant(point), closure)
    push = eqx.filter_jvp(lambda c: _residual(c, point, closure), (conditions,), (tangents[0],))[1]
    push = jax.tree.map(lambda x, t: jnp.zeros_like(x) if t is None else -t, point, push)
    # custom_linear_solve can be transposed only if every leaf of its right side depends on the tangents.
    link = sum(0 * leaf[(0,) * leaf.ndim] for leaf in jax.tree.leaves(push))
    push = jax.tree.map(lambda leaf: leaf + link, push)
    solve = _refined_solver(*constant((conditions, point)), closure)

    def multiply(step: Point) -> Point:
        return jax.jvp(lambda p: conditions.residual(p, closure), (point,), (step,))[1]

    def transposed(_: Any, right: Point) -> Point:
        return jax.vjp(solve, right)[1](right)[0]

    return point, jax.lax.custom_linear_solve(multiply, push, lambda _, right: solve(right), transposed)


def _refined_solver(conditions: Conditions, point: Point, closure: Closure) -> Callable[[Point], Point]:
    """A generalised inverse of the Jacobian: the proximal factorisation, made exact by iterative refinement."""
    approximate = conditions.linearize(point, closure)
    jacobian = jax.linearize(lambda p: conditions.residual(p, closure), point)[1]
    rounds = 2 if is_double(point.prices) and conditions.block.unique_prices else 3

    def repeat(body: Callable[[Point], Point], start: Point, times: int) -> Point:
        return jax.lax.scan(lambda x, _: (body(x), None), start, length=times)[0]

    def refine(right: Point, times: int) -> Point:
        return repeat(lambda x: add(x, approximate(add(right, jacobian(x), -1))), scale(right, 0), times)

    def solve(right: Point) -> Point:
        if not point.local.quantities:
            return refine(right, rounds)
        # What refinement leaves over is what no step can satisfy, as when a change breaks a tie. It is dropped first.
        impossible = repeat(lambda r: add(r, jacobian(approximate(r)), -1), right, rounds)
        return refine(add(right, impossible, -1), rounds + 1)

    return solve
