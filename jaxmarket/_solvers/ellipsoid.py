"""The paper's Program (2) by the ellipsoid method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._markets import Market
from .._numerics.arrays import dot, epsilon, negligible, select, unit
from .._types import Allocation, Count, Flag, PerGood, Scalar
from .base import Candidate, Certifying, Progress, Start, setting, step_limit
from .tatonnement import warn_unless_convex

MAX_UNKNOWNS = 64
Unknowns = Float[Array, " unknowns"]


class _State(NamedTuple):
    centre: Unknowns
    axes: Float[
        Array, "unknowns unknowns"
    ]  # The ellipsoid is the image of the unit ball. Its square would lose digits.
    best: Unknowns
    least: Scalar
    goal: Scalar
    broken: Flag
    paused: Flag


def _split(market: Market, unknowns: Unknowns) -> tuple[PerGood, Allocation]:
    """Value shares that sum to 1, which is the paper's set Pi, and bundles as parts of the supply."""
    goods = market.shape[1]
    # One price follows from the others. Its slot is idle, as are those of goods without supply.
    stocked = market.supply > 0
    shares = jnp.where(stocked, unknowns[:goods], 0).at[stocked.argmax()].set(0)
    return shares.at[stocked.argmax()].set(1 - shares.sum()), unknowns[goods:].reshape(market.shape)


def _answer(market: Market, unknowns: Unknowns) -> tuple[PerGood, Allocation]:
    (shares, parts), units = _split(market, unknowns), market._units()
    prices = jnp.where(units.stocked, shares, negligible(shares) ** -0.25) * units.money / units.goods
    return prices, parts * market.supply * units.funded[:, None]


def _outside(market: Market, unknowns: Unknowns) -> Scalar:
    """Positive outside the price set or a trader's set K_i."""
    (shares, parts), units = _split(market, unknowns), market._units()
    beyond = jnp.max(market.utility._violation(lambda: parts * market.supply) / units.goods)
    return jnp.where(beyond > 0, beyond, jnp.maximum(-jnp.where(units.stocked, shares, 1).min(), -parts.min()))


def _violation(market: Market, unknowns: Unknowns) -> Scalar:
    """The largest violation of Program (2)'s constraints on supply and utility."""
    (prices, allocation), utility, units = _answer(market, unknowns), market.utility, market._units()
    best = utility._indirect(prices, market.incomes(prices))
    shortfall = jnp.where(units.funded, (best - utility._value(allocation)) / unit(jnp.abs(best)), 0)
    return jnp.maximum(shortfall.max(), _split(market, unknowns)[1].sum(axis=0).max() - 1)


class Ellipsoid(Certifying):
    """Program (2), over prices and bundles together, by central cuts. For small markets: (m + 1) n is at most 64.

    It needs only utilities and indirect utilities, and takes about 40 ((m + 1) n)^2 steps. As for `Tatonnement`, the
    guarantee needs indirect utility convex in prices.

    Args:
        tol: The largest residual to accept. By default 1e-8 in float64 and 1e-3 in float32.
        max_steps: The step limit.
    """

    tol: Any
    max_steps: Any

    def __init__(self, tol: float | None = None, max_steps: int = 1_000_000):
        self.tol, self.max_steps = setting(tol, "tol"), step_limit(max_steps)

    def _choose(self, market: Market) -> "Ellipsoid":
        if (count := (market.shape[0] + 1) * market.shape[1]) > MAX_UNKNOWNS:
            raise ValueError(
                f"This market has {count:,} prices and amounts, and Ellipsoid's limit is {MAX_UNKNOWNS}. "
                "Use the default solver."
            )
        warn_unless_convex(market, "Ellipsoid")
        return self

    def _begin(self, problem: Market, start: Start | None) -> _State:
        count, one, no = (problem.shape[0] + 1) * problem.shape[1], jnp.ones_like(problem._money), jnp.bool_(False)
        centre = jnp.full(count, one / 2)
        return _State(
            centre,
            jnp.eye(count, dtype=one.dtype) * count**0.5 / 2,
            centre,
            one * jnp.inf,
            self._tolerance(one),
            no,
            no,
        )

    def _advance(self, problem: Market, state: _State, allowed: Count) -> tuple[_State, Progress]:
        outside, inward = jax.value_and_grad(_outside, 1)(problem, state.centre)
        violation, slope = jax.value_and_grad(_violation, 1)(problem, state.centre)
        inside, count = outside < 0, state.centre.size
        normal = dot(jnp.where(inside, slope, inward), state.axes)
        normal /= jnp.linalg.norm(normal)
        reach = dot(state.axes, normal)
        stretch = count / (count**2 - 1) ** 0.5
        axes = stretch * state.axes + (count / (count + 1) - stretch) * jnp.outer(reach, normal)
        least, best = select(inside & (violation < state.least), (violation, state.centre), (state.least, state.best))
        broken = ~(jnp.abs(reach).max() > epsilon(reach))
        state = _State(
            state.centre - reach / (count + 1), axes, best, least, state.goal, broken, broken | (least < state.goal)
        )
        return state, Progress.single(least, problem._normalized(_answer(problem, best)[0]))

    def _candidate(self, problem: Market, state: _State, allowed: Count) -> tuple[_State, Candidate]:
        prices, allocation = _answer(problem, state.best)
        onward = state._replace(goal=state.goal / 4, paused=jnp.bool_(False))
        return onward, Candidate(prices, problem.utility._compress(allocation), exhausted=state.broken)
