"""One trader's demand by projected gradient: maximise a concave function within bounds and a budget."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from .._types import Count, PerGood, Scalar
from .arrays import constant, divide, dot, epsilon, is_double, negligible, select, tangent_of, unit
from .factors import solve
from .roots import bisect

_MAX_STEPS = 2000
_FREE_GOOD_REACH = 1e6


class Choice(NamedTuple):
    """Maximise `fn(params, x)` subject to `prices @ x <= income` and `lower <= x <= upper`."""

    params: Any
    prices: PerGood
    income: Scalar
    lower: PerGood
    upper: PerGood

    @property
    def spare(self) -> Scalar:
        return jnp.maximum(self.income - dot(self.prices, self.lower), 0)

    @property
    def reach(self) -> PerGood:
        """The most of each good that can be had above its lower bound. A free good counts as very cheap."""
        cheap = unit(jnp.where(self.prices > 0, self.prices, jnp.inf).min()) / _FREE_GOOD_REACH
        affordable = jnp.where(self.prices > 0, divide(self.spare, self.prices), unit(self.income) / cheap)
        return jnp.minimum(self.upper - self.lower, affordable)

    def inside(self, x: PerGood) -> PerGood:
        """`x`, raised just off its lower bounds, where a utility's slope may be infinite."""
        floor = self.lower + negligible(x) ** 0.5 * unit(self.reach)
        return jnp.where(x < floor, jax.lax.stop_gradient(floor), x)


Function = Callable[[Any, PerGood], Scalar]


def ceiling(fn: Function, choice: Choice, x: PerGood) -> tuple[Scalar, Scalar]:
    """An upper bound on the maximum, from the tangent plane at `x`, and the size `|slope| @ x` of the utility there."""
    x = choice.inside(x)
    value, slope = jax.value_and_grad(fn, 1)(choice.params, x)
    # The best point under the tangent plane fills the goods in order of slope for money.
    order = jnp.argsort(-divide(slope, choice.prices, jnp.inf))
    cost = jnp.where(slope > 0, choice.prices * choice.reach, 0)[order]
    filled = jnp.clip(divide(choice.spare - (jnp.cumsum(cost) - cost), cost, 1.0), 0, 1)
    best = choice.lower + jnp.where(slope > 0, choice.reach, 0) * jnp.zeros_like(x).at[order].set(filled)
    return value + dot(slope, best - x), dot(jnp.abs(slope), x)


def _projected_step(fn: Function, choice: Choice, x: PerGood) -> tuple[PerGood, Scalar]:
    """A gradient step scaled by the Hessian's diagonal and projected in that metric; and the budget's multiplier."""
    slope, curvature = jax.linearize(lambda y: jax.grad(fn, 1)(choice.params, y), x)
    reach = unit(choice.reach)
    damping = (1e-5 if is_double(x) else 1e-2) * unit(dot(jnp.abs(slope), x))
    metric = jnp.abs(jnp.diag(jax.vmap(curvature)(jnp.eye(x.size, dtype=x.dtype)))) + damping / reach / reach

    def point(multiplier: Scalar) -> PerGood:
        low = choice.lower + 0.01 * (x - choice.lower)
        return jnp.clip(x + (slope - multiplier * choice.prices) / metric, low, choice.lower + choice.reach)

    top = jnp.log(unit(divide(slope + metric * (x - choice.lower), choice.prices).max()))
    log_multiplier = bisect(
        lambda t: dot(choice.prices, point(jnp.exp(t))) - choice.income, top + jnp.log(negligible(x)), top
    )
    multiplier = jnp.where(dot(choice.prices, point(jnp.zeros_like(top))) > choice.income, jnp.exp(log_multiplier), 0)
    return point(multiplier), multiplier


def ascend(fn: Function, choice: Choice, guess: PerGood | None) -> tuple[PerGood, Scalar]:
    """Projected gradient with optax's backtracking, from `guess`. Returns the bundle and the budget's multiplier."""
    choice, guess = constant((choice, guess))
    above = jnp.minimum(divide(choice.spare / choice.prices.size, choice.prices, 1.0), choice.reach / 2)
    if guess is not None:
        kept = jnp.clip(guess - choice.lower, epsilon(above) * above, choice.reach)
        above = kept * jnp.minimum(1, divide(choice.spare, dot(choice.prices, kept), 1.0))
    search = optax.scale_by_backtracking_linesearch(30, decrease_factor=0.5, increase_factor=jnp.inf)

    def step(state: tuple[PerGood, Scalar, Count, Any]) -> tuple[PerGood, Scalar, Count, Any]:
        x, _, count, _ = state
        target, multiplier = _projected_step(fn, choice, x)
        value, slope = jax.value_and_grad(fn, 1)(choice.params, x)
        noise = 8 * epsilon(x) * (jnp.abs(value) + dot(jnp.abs(slope), x))
        move: Any = search.update(
            target - x, search.init(x), x, value=noise - value, grad=-slope, value_fn=lambda y: -fn(choice.params, y)
        )[0]
        moving = jnp.any(jnp.abs(move) > epsilon(x) ** 0.5 * (x - choice.lower) + epsilon(x) * choice.reach)
        return jnp.where(jnp.isfinite(move).all(), x + move, x), multiplier, count + 1, moving

    start = (choice.lower + above, jnp.zeros_like(choice.income), jnp.int32(0), choice.reach.max() > 0)
    return jax.lax.while_loop(lambda state: state[3] & (state[2] < _MAX_STEPS), step, start)[:2]


def maximize(fn: Function, choice: Choice, guess: PerGood | None = None) -> PerGood:
    """The best bundle. Newton steps on the optimality conditions finish it and supply its implicit derivatives."""
    rough, multiplier = ascend(fn, choice, guess)
    fixed = constant(choice)
    slope = jax.grad(fn, 1)(fixed.params, fixed.inside(rough))
    reach, size = unit(fixed.reach), unit(dot(jnp.abs(slope), rough))
    pull = divide(slope - multiplier * fixed.prices, jnp.abs(slope) + multiplier * fixed.prices, -1.0)
    low, high = -pull > (rough - fixed.lower) / reach + epsilon(rough) ** 0.5, pull > (fixed.upper - rough) / reach
    held, spends, money = low | high, multiplier > 0, unit(fixed.income)

    def bundle(unknowns: PerGood) -> PerGood:
        return jnp.where(low, choice.lower, jnp.where(high, choice.upper, unknowns[:-1] * reach))

    def conditions(unknowns: PerGood) -> PerGood:
        x, worth = bundle(unknowns), unknowns[-1]
        marginal = jax.grad(fn, 1)(choice.params, fixed.inside(x)) / size - worth * choice.prices / money
        budget = jnp.where(spends, (choice.income - dot(choice.prices, x)) / money, -worth)
        return jnp.append(jnp.where(held, -unknowns[:-1], marginal * reach), budget)

    def newton(unknowns: PerGood, _: None) -> tuple[PerGood, None]:
        ridge = 100 * epsilon(rough) * jnp.eye(unknowns.size, dtype=rough.dtype)
        return unknowns - solve(jax.jacfwd(conditions)(unknowns) - ridge, conditions(unknowns)), None

    polished = bundle(jax.lax.scan(newton, jnp.append(rough / reach, multiplier * money / size), length=3)[0])
    exact, slack = constant(polished), 100 * epsilon(rough)
    feasible = jnp.all((exact >= fixed.lower) & (exact <= fixed.upper)) & (
        dot(fixed.prices, exact) <= fixed.income * (1 + slack)
    )
    before = fn(fixed.params, rough)
    better = feasible & (fn(fixed.params, exact) >= before - slack * (size + jnp.abs(before)))
    return select(better, exact, rough) + tangent_of(jnp.where(fixed.spare > 0, polished, choice.lower))
