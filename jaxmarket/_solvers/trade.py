"""Solving a `TradeEconomy` by Newton's method with GMRES (Knoll and Keyes, 2004), and differentiating the answer.

No Jacobian is formed: a product with it costs one pass over the trade flows. Where a policy is too far from the tables
for Newton's steps, it is brought in by stages.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .._markets.trade import PerRegion, PerSector, TradeEconomy
from .._markets.trade_conditions import TradeCertificate, TradeConditions, TradeUnknowns
from .._numerics.arrays import add, default_tolerance, select, worst
from .._numerics.derivatives import SquareSystem, implicit_root, jittered
from .._numerics.linalg.gmres import Vector, gmres
from .._numerics.tolerances import tolerances
from .._numerics.types import Count, Flag, Scalar
from .base import Status
from .degeneracy import Degeneracy, Observed

STEP_LIMIT = 300
_WIDTH = 60  # Of GMRES's basis. Wages take about one vector for each region, and input-output links a few dozen.
_LONGEST = 0.5  # The largest change of a log wage or price in one step. Shares are steep in them.
_ROUGH = 1e-2  # A residual at which a stage is close enough to start the next from.
_LEAST_STRIDE = 3e-3  # Of the policy. Where so little more cannot be solved, the equilibrium has ended.
_PATIENCE = 15  # Steps, after which a stage is taken to be too long.


def footprint(economy: TradeEconomy) -> int:
    """Estimate the bytes that a solve needs: a dozen copies of the flows, a few of the inputs, and GMRES's basis."""
    regions, sectors = economy.shape
    return regions * sectors * (12 * regions + 4 * sectors + 4 * _WIDTH) * economy.trade.dtype.itemsize


def _with_spending(x: TradeUnknowns, uses: PerSector) -> TradeUnknowns:
    """Return a step with its spending in money, given the sizes to which that spending was relative."""
    return x._replace(spending=x.spending * uses)


class _PolicyStage(NamedTuple):
    """The state between Newton steps, while a policy is brought in by stages.

    Attributes:
        part: The part of the policy that is being solved for.
        reached: The largest part that has been solved roughly, at `anchor`.
        tries: The steps at this part.
    """

    x: TradeUnknowns
    anchor: TradeUnknowns
    part: Scalar
    reached: Scalar
    tries: Count
    steps: Count
    going: Flag


def _newton_step(conditions: TradeConditions, x: TradeUnknowns) -> tuple[TradeUnknowns, Scalar, Scalar]:
    """Take one Newton step. Returns the next point, and the residual's largest entry before and after."""
    sizes = conditions.sizes(conditions.accounts(x))
    residual, slope = jax.linearize(lambda x: conditions.residual(x, sizes), x)
    right, shaped = ravel_pytree(residual)
    error, norm = worst(jnp.abs(right)), jnp.linalg.norm(right)
    # Far from the answer a rough step is as good as an exact one (Eisenstat and Walker, 1996).
    goal = tolerances(error).newton_goal * default_tolerance(error)
    accuracy = jnp.clip(jnp.maximum(error, goal / error), 1e-5, 0.03)
    step = gmres(lambda v: ravel_pytree(slope(_with_spending(shaped(v), sizes[0])))[0], right, accuracy, _WIDTH, 1)[0]
    step = _with_spending(shaped(step), sizes[0])

    def halved(state: tuple[Scalar, Vector]) -> tuple[Scalar, Vector]:
        length = state[0] / 2
        return length, ravel_pytree(conditions.residual(add(x, step, -length), sizes))[0]

    longest = jnp.minimum(1, _LONGEST / worst(jnp.abs(step.log_wages), jnp.abs(step.log_prices)))
    length, left = jax.lax.while_loop(
        lambda state: ~(jnp.linalg.norm(state[1]) < norm) & (state[0] > longest / 30),
        halved,
        (2 * longest, jnp.full_like(right, jnp.inf)),
    )
    better = jnp.linalg.norm(left) < norm
    return select(better, add(x, step, -length), x), error, jnp.where(better, worst(jnp.abs(left)), jnp.inf)


def _staged(state: _PolicyStage, before: Scalar, after: Scalar, tolerance: Scalar | float) -> _PolicyStage:
    """Stay at this part of the policy, go further, or go back. `after` is inf if no step helped."""
    whole, error, stride = state.part == 1, jnp.minimum(before, after), state.part - state.reached
    # The certificate weighs trade balances more heavily than the residual does, so the aim is well within it.
    aim, slow = tolerances(error).newton_goal * tolerance, ~(after < before / 2)
    done = whole & ((error <= aim) | ((error <= tolerance) & slow))
    stuck = (error > tolerance) & ((after == jnp.inf) | ((state.tries >= _PATIENCE) & (error > _ROUGH)))

    stay = state._replace(tries=state.tries + 1, going=~done)
    fresh, hopeless = state._replace(tries=jnp.int32(0)), stride < _LEAST_STRIDE
    further = fresh._replace(anchor=state.x, reached=state.part, part=jnp.minimum(state.part + 2 * stride, 1))
    back = fresh._replace(x=select(hopeless, state.x, state.anchor), part=state.reached + stride / 3, going=~hopeless)
    return select(~whole & (error < _ROUGH), further, select(stuck, back, stay))


@eqx.filter_jit
def search(
    economy: TradeEconomy, start: TradeUnknowns | None, tol: Scalar | None, max_steps: Count | None
) -> tuple[TradeUnknowns, TradeCertificate, Count, Count]:
    """Solve a trade economy, and return the unknowns, their certificate, the status and the number of steps.

    A `start` that is not finite is ignored.
    """
    invalid, zero = economy._is_invalid, jnp.zeros((), economy.trade.dtype)
    tolerance, limit = default_tolerance(zero) if tol is None else tol, STEP_LIMIT if max_steps is None else max_steps
    spending = (economy.trade * (1 + economy.base_tariffs)).sum(axis=1) / economy._money
    table = TradeUnknowns(jnp.zeros_like(economy.deficits), jnp.zeros_like(spending), spending)
    first = table if start is None else select(worst(*map(jnp.abs, start)) < jnp.inf, start, table)

    def advance(state: _PolicyStage) -> _PolicyStage:
        x, before, after = _newton_step(TradeConditions.of(economy, state.part), state.x)
        onward = _staged(state._replace(x=x, steps=state.steps + 1), before, after, tolerance)
        return onward._replace(going=onward.going & (onward.steps < limit))

    none = jnp.int32(0)
    end = jax.lax.while_loop(
        lambda state: state.going,
        advance,
        _PolicyStage(first, table, zero + 1, zero, none, none, ~invalid & (limit > 0)),
    )
    x = jax.tree.map(lambda each: jnp.where(invalid, jnp.nan, each), end.x)
    certificate = TradeConditions.of(economy).certificate(x)
    failure = jnp.where(end.steps < limit, Status.STALLED.value, Status.MAX_STEPS.value)
    status = jnp.where(certificate.residual <= tolerance, Status.CONVERGED.value, failure)
    return x, certificate, jnp.where(invalid, Status.INVALID_INPUT.value, status).astype(jnp.int32), end.steps


class _TradeSystem(SquareSystem[TradeUnknowns]):
    """A trade economy's conditions, in the form that implicit differentiation needs."""

    conditions: TradeConditions
    sizes: tuple[PerSector, PerRegion]

    def residual(self, x: TradeUnknowns) -> TradeUnknowns:
        return self.conditions.residual(x, self.sizes)

    def solved(self, root: TradeUnknowns, right: TradeUnknowns) -> TradeUnknowns:
        """Return the step that changes the residual by `right`, or NaN if GMRES does not find it."""
        (flat, shaped), slope = ravel_pytree(right), jax.linearize(self.residual, root)[1]
        accuracy = tolerances(flat).refined

        def multiply(v: Vector) -> Vector:
            return ravel_pytree(slope(_with_spending(shaped(v), self.sizes[0])))[0]

        def solve(multiply: Callable[[Vector], Vector], right: Vector) -> Vector:
            x, left = gmres(multiply, right, accuracy, 2 * _WIDTH, cycles=10)
            return jnp.where(left <= 100 * accuracy, x, jnp.nan)

        return _with_spending(shaped(jax.lax.custom_linear_solve(multiply, flat, solve, solve)), self.sizes[0])


def differentiable(conditions: TradeConditions, x: TradeUnknowns) -> TradeUnknowns:
    """Return the same solution of the conditions, with its implicit derivatives in their parameters."""
    return implicit_root(_TradeSystem(conditions, conditions.sizes(conditions.accounts(x))), x)


def trade_degeneracy(economy: TradeEconomy, x: TradeUnknowns) -> Degeneracy:
    """Find what is not unique at a solution, with regions for traders and sectors for goods.

    The conditions are smooth, so there is no kink. Blocs that do not trade have no common level of prices, although
    their real incomes are unique. Otherwise the equilibrium is locally unique if the Jacobian is regular.
    """
    conditions, (regions, sectors) = TradeConditions.of(economy), economy.shape
    accounts = conditions.accounts(x)
    trading = conditions.flows(accounts).sum(axis=2) > 0
    linked, first = trading | trading.T, jnp.arange(regions) == 0
    whole = jax.lax.fori_loop(0, regions, lambda _, seen: seen | (linked & seen[None]).any(axis=1), first).all()
    step = _TradeSystem(conditions, conditions.sizes(accounts)).solved(x, jittered(jax.tree.map(jnp.ones_like, x)))
    singular = whole & (worst(*map(jnp.abs, step)) == jnp.inf)
    none = jnp.zeros((regions, sectors), bool)
    several = Observed(none[0] | singular | ~whole, none | singular, none[:, 0] | singular, None)
    return Degeneracy(jnp.bool_(False), none, none[:, 0], none[0], None, several)
