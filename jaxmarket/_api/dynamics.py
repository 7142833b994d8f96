"""Section 5's continuous process, and the search for all of an economy's equilibria with their stability under it."""

import dataclasses
import functools
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._markets import Market, ProductionEconomy
from .._markets.common import Need, require
from .._model.abilities import HasFeasibleSet
from .._model.inputs import unlabelled
from .._numerics.arrays import concrete, default_tolerance, divide, dot, epsilon
from .._numerics.jaxpr.fingerprints import jit_afresh, traced_afresh
from .._numerics.types import Data, PerGood, Scalar
from .._solvers.auto import Auto
from .._solvers.base import Chooser
from .equilibrium import Equilibrium
from .solve import solve


class Trajectory(eqx.Module):
    """The continuous process at evenly spaced times, from 0.

    Attributes:
        times: The times.
        prices: The prices at each time.
        average: Their time average up to then.
    """

    times: Float[Array, " samples"]
    prices: Float[Array, "samples goods"]
    average: Float[Array, "samples goods"]


def _growth(market: Market, prices: PerGood) -> PerGood:
    """The paper's Z, in its units, in which each supply is 1."""
    return divide(market.excess_demand(prices), market.supply)


@jit_afresh
def _integrate(market: Market, start: PerGood, duration: Scalar, samples: int, substeps: int) -> Trajectory:
    interval = duration / samples

    def field(state: Float[Array, "2 goods"]) -> Float[Array, "2 goods"]:
        prices = jnp.exp(state[0])
        return jnp.stack([_growth(market, prices), prices])

    def runge_kutta(carry: tuple[Float[Array, "2 goods"], Scalar]) -> tuple[Float[Array, "2 goods"], Scalar]:
        # Near a zero price, excess demand is huge. There the step is cut so that no price moves by more than a tenth.
        state, left = carry
        slopes = [field(state)]
        step = jnp.minimum(jnp.minimum(left, interval / substeps), 0.1 / jnp.abs(slopes[0][0]).max())
        for lead in (0.5, 0.5, 1):
            slopes.append(field(state + lead * step * slopes[-1]))
        return state + step * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6, left - step

    def sample(state: Float[Array, "2 goods"], _: None) -> tuple[Any, Any]:
        unfinished = lambda carry: (carry[1] > 8 * epsilon(start) * interval) & jnp.isfinite(carry[0]).all()  # noqa: E731
        state = jax.lax.while_loop(unfinished, runge_kutta, (state, interval))[0]
        return state, state

    states = jax.lax.scan(sample, jnp.stack([jnp.log(start), jnp.zeros_like(start)]), length=samples)[1]
    times = duration * jnp.arange(samples + 1, dtype=start.dtype) / samples
    return Trajectory(
        times, jnp.vstack([start, jnp.exp(states[:, 0])]), jnp.vstack([start, states[:, 1] / times[1:, None]])
    )


def price_dynamics(
    market: Market, init: Data = None, *, duration: float = 50.0, samples: int = 500, substeps: int = 10
) -> Trajectory:
    """Integrate `d pi_j / dt = pi_j Z_j`, Z being excess demand as a part of supply, by Runge-Kutta in log prices.

    Args:
        market: The market. Every good must have some supply.
        init: Positive starting prices, scaled here to make the supply worth the money (1, in an exchange economy).
            By default all goods start out worth the same.
        duration: The length of time.
        samples: How many times after 0 to report.
        substeps: The least number of integration steps between two of those.
    """
    require(market, "price_dynamics", Need.DEMAND)
    start = 1 / market._clearing.units().goods if init is None else market._as_prices(init, "init")
    if concrete(market._is_invalid):
        market._raise_fault()
    if concrete(~jnp.all((start > 0) & (market.supply > 0))):
        raise ValueError(
            "The process needs a positive starting price and supply for every good. Give them, or remove the good."
        )
    start = start * market._clearing.money / dot(start, market.supply)
    return _integrate(unlabelled(market), start, jnp.asarray(duration, start.dtype), samples, substeps)


@dataclasses.dataclass(frozen=True)
class Found:
    """One of the distinct equilibria that a search found.

    Attributes:
        equilibrium: It, certified.
        stability: Under `price_dynamics`, near it. "neutral" if the leading eigenvalue is imaginary, and
            "undetermined" if demand jumps there, as linear traders' does, and with feasible sets or producers.
        eigenvalues: Of the linearised process, without the one for the price level.
        starts: How many starts led to it.
    """

    equilibrium: Equilibrium
    stability: Literal["stable", "unstable", "neutral", "undetermined"]
    eigenvalues: np.ndarray
    starts: int


@dataclasses.dataclass(frozen=True)
class Search:
    """What `find_equilibria` found. It iterates over `found`, and is false if that is empty.

    Attributes:
        found: In order of their prices.
        failed: How many starts led nowhere.
    """

    found: tuple[Found, ...]
    failed: int

    def __len__(self) -> int:
        return len(self.found)

    def __getitem__(self, index: int) -> Found:
        return self.found[index]

    def __str__(self) -> str:
        if not self.found:
            return f"No equilibrium was found from {self.failed} starts. The economy may have none."
        lines = (f"  {np.asarray(each.equilibrium.prices).round(6).tolist()}: {each.stability}" for each in self.found)
        return "\n".join([f"Distinct equilibria found: {len(self)}. There may be others.", *lines])


@eqx.filter_jit
def _solve_from_each(market: Market, solver: Chooser | None, starts: Float[Array, "starts goods"]) -> Equilibrium:
    return jax.vmap(lambda start: solve(market, solver, init=start))(starts)


@jit_afresh
def _linearized(market: Market, prices: PerGood) -> tuple[PerGood, Float[Array, "goods goods"]]:
    """Z, and the Jacobian of the process in the goods' values, price times supply."""
    goods = market._clearing.units().goods
    return _growth(market, prices), jax.jacfwd(lambda values: values * _growth(market, values / goods))(prices * goods)


def _classify(equilibrium: Equilibrium, starts: int) -> Found:
    market = equilibrium.market
    # Neither a producer's supply nor a linear program's solution has a slope that could be trusted.
    if isinstance(market, ProductionEconomy) or market._traders.any_has(HasFeasibleSet):
        return Found(equilibrium, "undetermined", np.empty(0, complex), starts)
    growth, jacobian = (np.asarray(x, float) for x in _linearized(unlabelled(equilibrium.market), equilibrium.prices))
    margin = default_tolerance(equilibrium.prices) ** 0.5
    if not (np.isfinite(jacobian).all() and growth.max() < margin):
        return Found(equilibrium, "undetermined", np.empty(0, complex), starts)
    basis = np.linalg.svd(np.ones((1, len(growth))))[2][1:]  # The process keeps the sum of the values.
    eigenvalues = np.linalg.eigvals(basis @ jacobian @ basis.T)
    leading, margin = eigenvalues.real.max(initial=-np.inf), margin * np.abs(eigenvalues).max(initial=1e-2)
    return Found(
        equilibrium,
        "stable" if leading < -margin else "unstable" if leading > margin else "neutral",
        eigenvalues,
        starts,
    )


def find_equilibria(market: Market, solver: Chooser | None = None, *, starts: int = 64, seed: int = 0) -> Search:
    """Solve from many random prices in one batch, and return the distinct equilibria with their local stability.

    Two are the same if the goods' shares of the total value agree to 1e-4 (3e-2 in float32). Not for use under `jit`.

    Examples:
        >>> weights = [[1, 12 / 37], [12 / 37, 1]]
        >>> economy = jm.ExchangeMarket(jm.CES.from_elasticity(weights, 1 / 3), [[1, 0], [0, 1]])
        >>> [each.stability for each in jm.find_equilibria(economy)]
        ['stable', 'unstable', 'stable']
    """
    require(market, "find_equilibria", Need.STARTING_PRICES)
    market._raise_fault()
    supply = np.asarray(market._clearing.units().goods)
    spread = np.geomspace(0.1, 3, starts)[:, None] * np.random.default_rng(seed).normal(size=(starts, supply.size))
    with traced_afresh(market, (solver or Auto())._user_call(market)):
        batch = _solve_from_each(unlabelled(market), solver, jnp.asarray(np.exp(spread) / supply, supply.dtype))
    values, groups = np.asarray(batch.prices) * np.where(market._clearing.stocked, supply, 0), dict[int, int]()
    shares, close = np.asarray(divide(values, values.sum(axis=1, keepdims=True))), default_tolerance(supply) ** 0.5
    for start in np.argsort(batch.certificate.residual):
        if batch.converged[start]:
            same = next((k for k in groups if np.abs(shares[k] - shares[start]).max() < close), int(start))
            groups[same] = groups.get(same, 0) + 1

    def pick(start: int) -> Equilibrium:
        return eqx.tree_at(
            lambda eq: eq.market, jax.tree.map(functools.partial(jnp.take, indices=start, axis=0), batch), market
        )

    found = tuple(_classify(pick(start), groups[start]) for start in sorted(groups, key=lambda k: shares[k].tolist()))
    return Search(found, starts - sum(groups.values()))
