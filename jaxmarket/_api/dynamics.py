"""`price_dynamics`: the continuous price process of the paper's section 5."""

from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._markets import Market
from .._markets.common import Need, require
from .._model.inputs import unlabelled
from .._numerics.arrays import (
    concrete,
    divide,
    dot,
    epsilon,
    places_of,
    tangent_of,
    tree_stop_gradient,
)
from .._numerics.derivatives import only_if
from .._numerics.jaxpr.fingerprints import jit_afresh
from .._numerics.loops import checkpointed_scan
from .._numerics.memory import require_memory
from .._numerics.types import Data, Flag, PerGood, Scalar
from .._solvers.base import setting
from .._solvers.stepwise import even_prices
from .equilibrium import Equilibrium
from .solve import warm_start


class Trajectory(eqx.Module):
    """The path of prices that `price_dynamics` computed, at evenly spaced times from 0.

    Attributes:
        times: The times, of shape (samples + 1,).
        prices: The prices at each time, of shape (samples + 1, goods).
        average: The prices' average over the time up to each row, of shape (samples + 1, goods).

    Examples:
        >>> path = jm.price_dynamics(jm.FisherMarket(jm.CobbDouglas([[1, 3]]), budgets=4), duration=20, samples=4)
        >>> path.times.tolist(), path.prices.shape
        ([0.0, 5.0, 10.0, 15.0, 20.0], (5, 2))
    """

    times: Float[Array, " samples"]
    prices: Float[Array, "samples goods"]
    average: Float[Array, "samples goods"]


_Flowing: TypeAlias = Float[Array, "2 goods"]
"""The log prices, and the integral of the prices over time."""
# A shortened step moves a price by a tenth, so these spare steps are ample to bring any start to the others' scale.
_SPARE_STEPS = 1000
_COPIES = 4  # Each sample holds the log prices and their integral, and then the prices and their average.


def growth(market: Market, prices: PerGood) -> PerGood:
    """Return each good's excess demand as a part of its supply, which is the paper's Z."""
    return divide(market.excess_demand(prices), market.supply)


class _Integrator(NamedTuple):
    """Integrates the process by Runge-Kutta steps of at most `interval / substeps`, landing on each interval's end."""

    market: Market
    interval: Scalar
    substeps: int

    def field(self, state: _Flowing) -> _Flowing:
        prices = jnp.exp(self.projected(state)[0])
        return jnp.stack([growth(self.market, prices), prices])

    def projected(self, state: _Flowing) -> _Flowing:
        """Hold each price at its reserve, if it would fall below."""
        if (floors := self.market._clearing.floors) is None:
            return state
        return state.at[0].max(jnp.where(floors > 0, jnp.log(jnp.where(floors > 0, floors, 1)), -jnp.inf))

    def step(self, carry: tuple[_Flowing, Scalar]) -> tuple[_Flowing, Scalar]:
        """Take one step, given the time that is left of the interval."""
        state, left = carry
        slopes = [self.field(state)]
        # Near a zero price, excess demand is huge. There the step is cut so that no price moves by more than a tenth.
        longest = jnp.minimum(left, self.interval / self.substeps)
        step = longest / jnp.maximum(10 * longest * jnp.abs(slopes[0][0]).max(), 1)
        for lead in (0.5, 0.5, 1):
            slopes.append(self.field(state + lead * step * slopes[-1]))
        return self.projected(state + step * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6), left - step

    def unfinished(self, carry: tuple[_Flowing, Scalar]) -> Flag:
        return (carry[1] > 8 * epsilon(carry[1]) * self.interval) & jnp.isfinite(carry[0]).all()

    def samples(self, start: _Flowing, count: int) -> Float[Array, "samples 2 goods"]:
        """Return the state at the end of each interval, after as many steps as each needs."""

        def sample(state: _Flowing, _: None) -> tuple[_Flowing, _Flowing]:
            state = jax.lax.while_loop(self.unfinished, self.step, (state, self.interval))[0]
            return state, state

        return jax.lax.scan(sample, start, length=count)[1]

    def replayed(self, start: _Flowing, count: int) -> Float[Array, "samples 2 goods"]:
        """Return what `samples` does, but from a scan of fixed length, which reverse mode needs.

        A sample that the scan does not reach is NaN.
        """

        def turn(carry: tuple[_Flowing, Scalar]) -> tuple[tuple[_Flowing, Scalar], tuple[_Flowing, Flag]]:
            state, left = carry = self.step(carry)
            landed = ~self.unfinished(carry)
            return (state, jnp.where(landed, self.interval, left)), (state, landed)

        length = (count * (self.substeps + 1) * 3) // 2 + _SPARE_STEPS
        states, landed = checkpointed_scan(turn, (start, self.interval), length)[1]
        places = places_of(landed, count)
        return jax.vmap(only_if)(places < length, states[jnp.minimum(places, length - 1)])


def _is_improper(start: PerGood, market: Market) -> Flag:
    return ~jnp.all((start > 0) & (start < jnp.inf) & (market.supply > 0))


@jit_afresh
def _integrate(market: Market, start: PerGood, duration: Scalar, samples: int, substeps: int) -> Trajectory:
    invalid = market._is_invalid | _is_improper(start, market) | ~(duration > 0)
    start = market._clearing.floored(start * market._clearing.money / dot(start, market.supply))
    integrator = _Integrator(market, duration / samples, substeps)
    first = jnp.stack([jnp.log(start), jnp.zeros_like(start)])
    fixed, constant = tree_stop_gradient((integrator, first))
    states = fixed.samples(constant, samples) + tangent_of(integrator.replayed(first, samples))
    times = duration * jnp.arange(samples + 1, dtype=start.dtype) / samples
    prices, average = jnp.vstack([start, jnp.exp(states[:, 0])]), jnp.vstack([start, states[:, 1] / times[1:, None]])
    spoilt = jnp.where(invalid, jnp.nan, 1).astype(start.dtype)
    return Trajectory(times, prices * spoilt, average * spoilt)


def price_dynamics(
    market: Market, init: Equilibrium | Data = None, *, duration: float = 50.0, samples: int = 500, substeps: int = 10
) -> Trajectory:
    """Follow prices through continuous time, as each rises or falls in proportion to its excess demand.

    The process is `d pi_j / dt = pi_j Z_j`, where `pi_j` is a good's price and `Z_j` is its excess demand as a part of
    its supply. It is integrated by the Runge-Kutta method in log prices, and no price falls below its reserve. The path
    has derivatives in the market, the start and the duration, in forward and reverse mode.

    Args:
        market: A market whose demand follows from prices alone. Every good must have some supply.
        init: Positive starting prices of shape (goods,), or an `Equilibrium`. They are scaled to make the supply worth
            the traders' money, which is 1 in an exchange economy. By default all goods start out worth the same.
        duration: The length of time to follow.
        samples: How many times after 0 to report.
        substeps: The least number of integration steps between two reported times.

    Returns:
        A `Trajectory` with `samples + 1` rows, of which the first is the start.

    Raises:
        ValueError: The market is of another kind or ill-formed, or a starting price, a supply, the duration or a count
            is not positive.
        MemoryError: The samples cannot fit on the device.

    Examples:
        >>> path = jm.price_dynamics(jm.FisherMarket(jm.CobbDouglas([[1, 3]]), budgets=4), duration=20, samples=4)
        >>> path.prices[0].round(2).tolist(), path.prices[-1].round(2).tolist()
        ([2.0, 2.0], [1.0, 3.0])
    """
    require(market, "price_dynamics", Need.DEMAND)
    for name, count in (("samples", samples), ("substeps", substeps)):
        if not (isinstance(count, int | np.integer) and count > 0):
            raise ValueError(f"{name} is {count!r}. Give a whole number above 0.")
    duration = setting(duration, "duration")
    size = _COPIES * int(samples) * market.shape[1] * market.supply.dtype.itemsize
    require_memory(size, f"A path of {samples:,} samples", "Ask for fewer of them.")
    start = even_prices(market) if (given := warm_start(market, init)) is None else given.prices
    if concrete(market._is_invalid):
        market._raise_fault()
    if concrete(_is_improper(start, market)):
        raise ValueError(
            "The process needs a finite, positive starting price and supply for every good. "
            "Give them, or remove the good."
        )
    return _integrate(unlabelled(market), start, jnp.asarray(duration, start.dtype), samples, substeps)
