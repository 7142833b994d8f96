"""A step of `simulate` beside the same step in a bare `lax.scan`, and `online` beside a loop in NumPy."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmarket as jm

from . import markets
from .measure import duration, timed

_STEPS, _EVERY = 2000, 100


def _linear_demand(values: jax.Array, prices: jax.Array) -> tuple[jax.Array, jax.Array]:
    best = (values / prices).argmax(axis=1)
    return best, jax.ops.segment_sum(1 / prices[best], best, len(prices))


def _ces_excess(values: jax.Array, prices: jax.Array) -> jax.Array:
    """For rho 0.5, whose elasticity is 2."""
    shares = values**2 / prices
    return jnp.minimum((shares / shares.sum(axis=1, keepdims=True)).sum(axis=0) / prices - 1, 1)


def _figure_1(values: jax.Array, state: Any) -> Any:
    prices, bundles, total = state
    best, demand = _linear_demand(values, prices)
    sigma = 1 / demand.max()
    weights = prices * (1 + 0.01 / 2.02 * sigma * demand)
    bundles = bundles.at[jnp.arange(len(values)), best].add(sigma / prices[best])
    return weights * len(values) / weights.sum(), bundles, total + sigma * prices


def _bidding(values: jax.Array, state: Any) -> Any:
    gains = values * state[1] / state[0]
    bids = gains / gains.sum(axis=1, keepdims=True)
    return bids.sum(axis=0), bids


_BY_HAND: dict[str, tuple[Callable[..., Any], jm.Solver, Callable[..., Any], Callable[..., Any]]] = {
    "Tatonnement, linear": (jm.Linear, jm.Tatonnement(0.01), lambda v, p: (p, 0 * v, 0 * p), _figure_1),
    "ProportionalResponse, linear": (
        jm.Linear,
        jm.ProportionalResponse(),
        lambda v, p: (p, 0 * v + 1 / len(p)),
        _bidding,
    ),
    "Multiplicative, CES": (
        lambda values: jm.CES(values, 0.5),
        jm.Multiplicative(0.1),
        lambda v, p: (p,),
        lambda v, state: (state[0] * (1 + 0.1 * _ces_excess(v, state[0])),),
    ),
}


def step(name: str, table: Callable[[], np.ndarray]) -> dict[str, str]:
    """The bare scans keep only their last state. One calls the rule's own `step`, and one is written by hand."""
    family, rule, first, advance = _BY_HAND[name]
    values = table()
    values = jnp.asarray(values * (1 + 1e-6 * markets.uniform(*values.shape)))  # No ties, which rounding would part.
    market, even = jm.FisherMarket(family(values)), jnp.full(values.shape[1], len(values) / values.shape[1])

    def scanned(step: Callable[[Any], Any], state: Any) -> Any:
        return jax.lax.scan(lambda state, _: (step(state), None), state, length=_STEPS)[0]

    ours = timed(jax.jit(lambda m: jm.simulate(m, rule, _STEPS, every=_EVERY)), market, patience=2)
    bare = timed(jax.jit(lambda m: scanned(lambda s: rule.step(m, s), rule.init(m, even))), market, patience=2)
    by_hand = timed(jax.jit(lambda v: scanned(lambda s: advance(v, s), first(v, even))), values, patience=2)
    np.testing.assert_allclose(ours.result.prices[-1], by_hand.result[0], rtol=1e-6)
    return {
        "simulate": duration(ours.seconds / _STEPS),
        "over the rule's step in a bare scan": f"{ours.seconds / bare.seconds:.2f}",
        "over a scan written by hand": f"{ours.seconds / by_hand.seconds:.2f}",
        "compile": f"{ours.compile_seconds:.1f} s",
    }


def arrivals(bidders: int = 100, goods: int = 10**6) -> dict[str, str]:
    """PACE in a pacing market. Both sides record every winner, price and multiplier."""
    values, budgets = markets.uniform(bidders, goods), np.linspace(0.1, 1, bidders) * goods / bidders
    market = jm.FisherMarket(jm.QuasiLinear(values), budgets)
    ours = timed(jax.jit(lambda m: (lambda s: (s.winners, s.prices, s.multipliers))(jm.online(m))), market)
    lean = timed(jax.jit(lambda m: jm.online(m).utilities), market)

    def plain_loop() -> np.ndarray:
        winners, prices, multipliers = np.empty(goods, int), np.empty(goods), np.empty((goods, bidders))
        won, left = np.full(bidders, 1e-300), budgets.copy()
        for t in range(goods):
            multipliers[t] = np.minimum(budgets * (max(t, 1) / goods) / won, 1)
            bids = np.minimum(multipliers[t] * values[:, t], left)
            winners[t] = winner = bids.argmax()
            prices[t] = bids[winner]
            won[winner] += values[winner, t]
            left[winner] -= bids[winner]
        return prices

    peer = timed(plain_loop, patience=0)
    np.testing.assert_allclose(ours.result[1].sum(), peer.result.sum(), rtol=1e-4)
    return {
        "share of NumPy's time": f"{ours.seconds / peer.seconds:.2f}",
        "for the utilities alone": f"{lean.seconds / peer.seconds:.2f}",
        "jaxmarket": duration(ours.seconds),
        "NumPy loop": duration(peer.seconds),
        "compile": f"{ours.compile_seconds:.1f} s",
    }


_TABLES = {"household": markets.household, "20 x 10": lambda: markets.uniform(20, 10)}
STEPS = {
    f"{name}, {size}": functools.partial(step, name, table) for size, table in _TABLES.items() for name in _BY_HAND
}
ONLINE = {"a million goods, 100 bidders": arrivals}
