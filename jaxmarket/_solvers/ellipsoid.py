"""Solving Program (2) of the paper by the ellipsoid method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._markets import Market
from .._numerics.arrays import divide, dot, epsilon, negligible, select, unit
from .._numerics.types import Allocation, Flag, PerGood, Scalar
from .base import Method, Start
from .stepwise import Solver
from .tatonnement import warn_unless_convex

MAX_UNKNOWNS = 64
Unknowns = Float[Array, " unknowns"]


class _Cuts(NamedTuple):
    """The ellipsoid that the cuts have left, with the best centre so far and its violation."""

    centre: Unknowns
    axes: Float[
        Array, "unknowns unknowns"
    ]  # The ellipsoid is the image of the unit ball. Its square would lose digits.
    best: Unknowns
    least: Scalar
    collapsed: Flag


def _split(market: Market, unknowns: Unknowns) -> tuple[PerGood, Allocation]:
    """Split the unknowns into the goods' shares of the total value, and the bundles as parts of the supply.

    The shares sum to 1, which makes them a point of the paper's set Pi.
    """
    goods = market.shape[1]
    # One price follows from the others. Its slot is idle, as are those of goods without supply.
    stocked = market.supply > 0
    shares = jnp.where(stocked, unknowns[:goods], 0).at[stocked.argmax()].set(0)
    return shares.at[stocked.argmax()].set(1 - shares.sum()), unknowns[goods:].reshape(market.shape)


def _answer(market: Market, unknowns: Unknowns) -> tuple[PerGood, Allocation]:
    """Return the prices and the allocation that the unknowns stand for."""
    (shares, parts), units = _split(market, unknowns), market._clearing.units()
    prices = jnp.where(units.stocked, shares, negligible(shares) ** -0.25) * units.money / units.goods
    return prices, jnp.where(units.funded[:, None], parts * market.supply[None], 0)


def _outside(market: Market, unknowns: Unknowns) -> Scalar:
    """Return a number that is positive if the unknowns lie outside the price set or a trader's set K_i."""
    (shares, parts), units = _split(market, unknowns), market._clearing.units()
    breaches = market._traders.breaches(market._traders.compress(parts * market.supply[None]), units)
    beyond = jnp.stack([each.max() for each in (0 * shares, *breaches)]).max()  # Not `worst`, which has no gradient.
    return jnp.where(beyond > 0, beyond, jnp.maximum(-jnp.where(units.stocked, shares, 1).min(), -parts.min()))


def _violation(market: Market, unknowns: Unknowns) -> Scalar:
    """Return the largest violation of Program (2)'s constraints on supply and utility."""
    (prices, allocation), traders, units = _answer(market, unknowns), market._traders, market._clearing.units()
    best = traders.indirect(prices, market.incomes(prices))
    shortfall = jnp.where(units.funded, (best - traders.value(allocation)) / unit(jnp.abs(best)), 0)
    return jnp.maximum(shortfall.max(), _split(market, unknowns)[1].sum(axis=0).max() - 1)


class Ellipsoid(Solver):
    r"""A solver for tiny markets that applies the ellipsoid method to Program (2) of [the paper](paper.md).

    It searches over prices and bundles together, by central cuts, and needs only utilities and indirect utilities.
    With $m$ traders and $n$ goods there are $(m + 1) n$ unknowns, and it takes about $40 ((m + 1) n)^2$ steps. `solve`
    raises `ValueError` if there are more than 64 unknowns. As for `Tatonnement`, convergence is guaranteed only if
    indirect utility is convex in prices, and other markets get a `GuaranteeWarning`.

    Args:
        tol: The largest residual to accept. By default it is 1e-8 in float64 and 1e-3 in float32.
        max_steps: The step limit.

    Raises:
        ValueError: `tol` or `max_steps` is not one positive number.

    Examples:
        >>> market = jm.FisherMarket(jm.CobbDouglas([[1, 3]]), budgets=4)
        >>> bool(jm.solve(market, jm.Ellipsoid()).converged)
        True
    """

    def __init__(self, tol: float | None = None, max_steps: int = 1_000_000):
        self.tol, self.max_steps = tol, max_steps

    def _check(self, market: Market) -> None:
        if (count := (market.shape[0] + 1) * market.shape[1]) > MAX_UNKNOWNS:
            raise ValueError(
                f"This market has {count:,} prices and amounts, and Ellipsoid's limit is {MAX_UNKNOWNS}. "
                "Use the default solver."
            )

    def _choose(self, market: Market) -> tuple[Method, ...]:
        warn_unless_convex(market, "Ellipsoid")
        return super()._choose(market)

    def init(self, market: Market, prices: PerGood) -> _Cuts:
        count = (market.shape[0] + 1) * market.shape[1]
        centre, axes = jnp.full(count, 0.5, prices.dtype), jnp.eye(count, dtype=prices.dtype) * count**0.5 / 2
        return _Cuts(centre, axes, centre, jnp.full((), jnp.inf, prices.dtype), jnp.bool_(False))

    def _first_state(self, market: Market, start: Start | None) -> _Cuts:
        """Centre the first ball on the starting prices, if there are any. It must then be twice as wide."""
        cuts = super()._first_state(market, start)
        if start is None:
            return cuts
        shares = divide(start.prices * market.supply, dot(start.prices, market.supply))
        centre = cuts.centre.at[: shares.size].set(jnp.where((shares >= 0) & (shares <= 1), shares, 0.5))
        return cuts._replace(centre=centre, axes=2 * cuts.axes, best=centre)

    def step(self, market: Market, state: _Cuts) -> _Cuts:
        outside, inward = jax.value_and_grad(_outside, 1)(market, state.centre)
        violation, slope = jax.value_and_grad(_violation, 1)(market, state.centre)
        inside, count = outside < 0, state.centre.size
        normal = dot(jnp.where(inside, slope, inward), state.axes)
        normal /= jnp.linalg.norm(normal)
        reach = dot(state.axes, normal)
        stretch = count / (count**2 - 1) ** 0.5
        axes = stretch * state.axes + (count / (count + 1) - stretch) * jnp.outer(reach, normal)
        least, best = select(inside & (violation < state.least), (violation, state.centre), (state.least, state.best))
        return _Cuts(state.centre - reach / (count + 1), axes, best, least, ~(jnp.abs(reach).max() > epsilon(reach)))

    def answer(self, market: Market, state: _Cuts) -> tuple[PerGood, Allocation]:
        return _answer(market, state.best)

    def terminate(self, market: Market, state: _Cuts) -> Flag:
        return state.collapsed
