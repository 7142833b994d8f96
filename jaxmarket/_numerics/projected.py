"""Demand by projected gradient: every trader maximises a concave function within bounds and a budget.

The function takes all the bundles at once, a row for each trader, and its rows are independent.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._types import Allocation, Count, PerGood, PerTrader, TraderMask
from .arrays import constant, divide, dot, epsilon, is_double, negligible, tangent_of, unit
from .factors import solve
from .roots import bisect

_MAX_STEPS = 2000
_MAX_HALVINGS = 30
_FREE_GOOD_REACH = 1e6

Value: TypeAlias = Callable[[Allocation], PerTrader]
Rows: TypeAlias = Float[Array, "traders columns"]


class Choice(NamedTuple):
    """`prices @ x <= income` and `lower <= x <= upper` for each trader. Unless `capped`, `upper` is inf or `lower`."""

    prices: PerGood
    incomes: PerTrader
    lower: Allocation
    upper: Allocation
    capped: bool

    @property
    def spare(self) -> Float[Array, "traders 1"]:
        return jnp.maximum(self.incomes - dot(self.lower, self.prices), 0)[:, None]

    @property
    def reach(self) -> Allocation:
        """The most of each good that can be had above its lower bound. A free good counts as very cheap."""
        cheap = unit(jnp.where(self.prices > 0, self.prices, jnp.inf).min()) / _FREE_GOOD_REACH
        affordable = jnp.where(self.prices > 0, divide(self.spare, self.prices), unit(self.incomes)[:, None] / cheap)
        return jnp.minimum(self.upper - self.lower, affordable)

    def inside(self, x: Allocation) -> Allocation:
        """`x`, raised just off its lower bounds, where a utility's slope may be infinite."""
        floor = self.lower + negligible(x) ** 0.5 * unit(self.reach)
        return jnp.where(x < floor, jax.lax.stop_gradient(floor), x)


def slopes(value: Value, x: Allocation) -> Allocation:
    return jax.grad(lambda x: value(x).sum())(x)


def row_jacobians(linear: Callable[[Rows], Rows], like: Rows) -> Float[Array, "traders columns columns"]:
    """Each trader's matrix, of a linear function whose rows are independent."""
    units = jnp.eye(like.shape[1], dtype=like.dtype)
    return jax.vmap(lambda unit: linear(jnp.broadcast_to(unit, like.shape)), out_axes=2)(units)


def ceiling(value: Value, choice: Choice, x: Allocation) -> tuple[PerTrader, PerTrader]:
    """A bound on the maximum, from the tangent plane at `x`; and the utility's size there, |u| or |slope| @ x."""
    x, reach = choice.inside(x), choice.reach
    height, pull_back = jax.vjp(value, x)
    slope = pull_back(jnp.ones_like(height))[0]
    gains, costs = jnp.where(slope > 0, slope * reach, 0), jnp.where(slope > 0, choice.prices * reach, 0)
    if choice.capped:  # The best point under the plane fills the goods in order of slope for money.
        _, gains, costs = jax.lax.sort((-divide(slope, choice.prices, jnp.inf), gains, costs))
        gain = (gains * jnp.clip(divide(choice.spare - (jnp.cumsum(costs, axis=1) - costs), costs, 1.0), 0, 1)).sum(1)
    else:  # It takes the free goods, and spends everything on one other.
        gain = jnp.where(costs > 0, gains, 0).max(axis=1) + jnp.where(costs > 0, 0, gains).sum(axis=1)
    bound = height + gain - (slope * (x - choice.lower)).sum(axis=1)
    return bound, jnp.maximum(jnp.abs(height), (jnp.abs(slope) * x).sum(axis=1))


def _projected_step(value: Value, choice: Choice, x: Allocation) -> tuple[Allocation, PerTrader, Allocation]:
    """A gradient step in the metric of the Hessian's diagonal, projected; the budget's multiplier; the slope."""
    slope, curvature = jax.linearize(lambda y: slopes(value, y), x)
    reach = unit(choice.reach)
    damping = (1e-5 if is_double(x) else 1e-2) * unit((jnp.abs(slope) * x).sum(axis=1, keepdims=True))
    metric = jnp.abs(jnp.diagonal(row_jacobians(curvature, x), axis1=1, axis2=2)) + damping / reach / reach

    def point(multiplier: PerTrader) -> Allocation:
        low = choice.lower + 0.01 * (x - choice.lower)
        return jnp.clip(x + (slope - multiplier[:, None] * choice.prices) / metric, low, choice.lower + choice.reach)

    def overspent(multiplier: PerTrader) -> PerTrader:
        return dot(point(multiplier), choice.prices) - choice.incomes

    top = jnp.log(unit(divide(slope + metric * (x - choice.lower), choice.prices).max(axis=1)))
    log_multiplier = bisect(lambda t: overspent(jnp.exp(t)), top + jnp.log(negligible(x)), top)
    multiplier = jnp.where(overspent(jnp.zeros_like(top)) > 0, jnp.exp(log_multiplier), 0)
    return point(multiplier), multiplier, slope


def _backtracked(value: Value, x: Allocation, slope: Allocation, move: Allocation) -> Allocation:
    """Each trader's move, halved until it gains a little of what its slope promises, give or take rounding."""
    height, promise = value(x), 1e-4 * (slope * move).sum(axis=1)
    least = height - 8 * epsilon(x) * (jnp.abs(height) + (jnp.abs(slope) * x).sum(axis=1))

    def halve(state: tuple[PerTrader, TraderMask]) -> tuple[PerTrader, TraderMask]:
        length = jnp.where(state[1], state[0], state[0] / 2)
        return length, value(x + length[:, None] * move) >= least + length * promise

    start = (jnp.full_like(height, 2), jnp.zeros(height.shape, bool))
    length, found = jax.lax.while_loop(lambda s: jnp.any(~s[1] & (s[0] > 0.5**_MAX_HALVINGS)), halve, start)
    return jnp.where(found[:, None], length[:, None] * move, 0)


def ascend(value: Value, choice: Choice, guess: Allocation | None) -> tuple[Allocation, PerTrader]:
    """Projected gradient from `guess`. Returns the bundles and the budgets' multipliers."""
    choice, guess = constant((choice, guess))
    above = jnp.minimum(divide(choice.spare / choice.prices.size, choice.prices, 1.0), choice.reach / 2)
    if guess is not None:
        kept = jnp.clip(guess - choice.lower, epsilon(above) * above, choice.reach)
        above = kept * jnp.minimum(1, divide(choice.spare, dot(kept, choice.prices)[:, None], 1.0))

    def step(state: tuple[Allocation, PerTrader, Count, TraderMask]) -> tuple[Allocation, PerTrader, Count, TraderMask]:
        x, earlier, count, moving = state
        target, multiplier, slope = _projected_step(value, choice, x)
        move = _backtracked(value, x, slope, jnp.where(moving[:, None], target - x, 0))
        large = jnp.abs(move) > epsilon(x) ** 0.5 * (x - choice.lower) + epsilon(x) * choice.reach
        return x + move, jnp.where(moving, multiplier, earlier), count + 1, large.any(axis=1)

    start = (choice.lower + above, jnp.zeros_like(choice.incomes), jnp.int32(0), choice.reach.max(axis=1) > 0)
    return jax.lax.while_loop(lambda state: state[3].any() & (state[2] < _MAX_STEPS), step, start)[:2]


def maximize(
    parameters: Any, function: Callable[[Any, Allocation], PerTrader], choice: Choice, guess: Allocation | None
) -> Allocation:
    """The best bundles. Newton steps on the optimality conditions finish them and supply their implicit derivatives."""
    fixed = constant(choice)

    def fixed_value(x: Allocation) -> PerTrader:
        return function(constant(parameters), x)

    rough, multiplier = ascend(fixed_value, choice, guess)
    slope, multiplier = slopes(fixed_value, fixed.inside(rough)), multiplier[:, None]
    reach, size = unit(fixed.reach), unit((jnp.abs(slope) * rough).sum(axis=1, keepdims=True))
    pull = divide(slope - multiplier * fixed.prices, jnp.abs(slope) + multiplier * fixed.prices, -1.0)
    low, high = -pull > (rough - fixed.lower) / reach + epsilon(rough) ** 0.5, pull > (fixed.upper - rough) / reach
    held, spends, money = low | high, multiplier > 0, unit(fixed.incomes)[:, None]

    def bundles(unknowns: Rows) -> Allocation:
        return jnp.where(low, choice.lower, jnp.where(high, choice.upper, unknowns[:, :-1] * reach))

    def conditions(unknowns: Rows) -> Rows:
        x, worth = bundles(unknowns), unknowns[:, -1:]
        marginal = slopes(lambda x: function(parameters, x), fixed.inside(x)) / size - worth * choice.prices / money
        budget = jnp.where(spends, (choice.incomes - dot(x, choice.prices))[:, None] / money, -worth)
        return jnp.hstack([jnp.where(held, -unknowns[:, :-1], marginal * reach), budget])

    def newton(unknowns: Rows, _: None) -> tuple[Rows, None]:
        ridge = 100 * epsilon(rough) * jnp.eye(unknowns.shape[1], dtype=rough.dtype)
        residual, linear = jax.linearize(conditions, unknowns)
        return unknowns - jax.vmap(solve)(row_jacobians(linear, unknowns) - ridge, residual), None

    polished = bundles(jax.lax.scan(newton, jnp.hstack([rough / reach, multiplier * money / size]), length=3)[0])
    exact, slack, before = constant(polished), 100 * epsilon(rough), fixed_value(rough)
    within = jnp.all((exact >= fixed.lower) & (exact <= fixed.upper), axis=1)
    feasible = within & (dot(exact, fixed.prices) <= fixed.incomes * (1 + slack))
    better = feasible & (fixed_value(exact) >= before - slack * (size[:, 0] + jnp.abs(before)))
    return jnp.where(better[:, None], exact, rough) + tangent_of(jnp.where(fixed.spare > 0, polished, choice.lower))
