"""After compilation, beside the peers in the same process."""

import contextlib
import functools
import importlib
import statistics
import time
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import numpy as np

import jaxmarket as jm

from . import markets, networks, peers
from .measure import duration, ours, timed

PEERS = ("Clarabel", "Moreau", "SCS")
Row = dict[str, str]


def _dense_residual(market: jm.Market, prices: np.ndarray, allocation: np.ndarray) -> float:
    return float(jm.certify(market, prices, allocation).residual)


def _price_error(market: jm.Market, prices: np.ndarray, _: np.ndarray) -> float:
    """As a part of the largest certified price."""
    exact = jax.jit(jm.solve)(market).prices
    return float(np.abs(prices - exact).max() / exact.max())


def _flow_residual(market: jm.Market, prices: np.ndarray, answer: tuple[np.ndarray, np.ndarray]) -> float:
    """A flow grouped by source has no bundles to certify, so this checks its rates and loads."""
    (rates, loads), supply, prices = answer, np.asarray(market.supply), np.maximum(prices, 0)
    mismatch = np.abs(rates / market.utility.indirect(prices, market.incomes(prices)) - 1).max()
    return float(max(mismatch, (loads / supply - 1).max(), prices @ np.maximum(supply - loads, 0) / (prices @ supply)))


def race(
    market: jm.Market,
    program: Callable[[], peers.Program],
    residual: Any = _dense_residual,
    solvers: tuple[str, ...] = PEERS,
) -> Row:
    timing = timed(jax.jit(jm.solve), market)
    assert timing.result.converged
    row, fastest = ours(timing, timing.result.certificate.residual), np.inf
    for solver in solvers:
        # SCS is stopped once it can no longer be the fastest.
        limit = {"time_limit_secs": min(max(1.2 * fastest, 1), 300)} if solver == "SCS" else {}
        runs = [peers.run(program(), solver, **limit)]
        runs += [peers.run(program(), solver, **limit) for _ in range(4 if runs[0] and runs[0][0] < 1 else 0)]
        if runs[0] is None:
            row[solver] = "failed"
            continue
        seconds = statistics.median(run[0] for run in runs if run)
        stopped = seconds >= limit.get("time_limit_secs", np.inf)
        row[solver] = f"{'stopped at ' * stopped}{duration(seconds)}, {residual(market, *runs[0][1]):.0e}"
        fastest = min(fastest, seconds)
    return {"ratio": f"{fastest / timing.seconds:,.1f}x"} | row


def linear(values: Callable[[], np.ndarray]) -> Row:
    table = values()
    return race(jm.FisherMarket(jm.Linear(table)), lambda: peers.linear(table, np.ones(len(table))))


def ces() -> Row:
    table = markets.household()
    return race(jm.FisherMarket(jm.CES(table, 0.5)), lambda: peers.ces(table, 0.5, np.ones(len(table))))


def quasi_linear(traders: int, goods: int) -> Row:
    """Budgets are small enough that most buyers are paced, and large enough that some are not."""
    values, budgets = markets.uniform(traders, goods), 2 * goods / traders * markets.uniform(traders)
    return race(jm.FisherMarket(jm.QuasiLinear(values), budgets), lambda: peers.quasi_linear(values, budgets))


def resource_allocation(traders: int, goods: int, recipes_each: int) -> Row:
    recipes, payoffs = markets.uniform(traders, goods, recipes_each), markets.uniform(traders, recipes_each)
    budgets = markets.uniform(traders)
    return race(
        jm.FisherMarket(jm.ResourceAllocation(recipes, payoffs), budgets),
        lambda: peers.resource_allocation(recipes, payoffs, budgets),
        _dense_residual if goods < 100 else _price_error,  # Valuing a peer's bundles would take many minutes.
    )


def flow(name: str) -> Row:
    market = networks.named(name)
    arrays = [np.asarray(x) for x in (market.utility.sources, market.utility.sinks, market.budgets, market.supply)]
    return race(market, lambda: peers.flow(market.utility.network, *arrays), _flow_residual, ("Clarabel",))


def batch(cpu_devices: int = 1, jit: bool = False) -> Row:
    """Time a market. The peers solve the first 64, one after another."""
    jax.config.update("jax_num_cpu_devices", cpu_devices)
    values, budgets = markets.uniform(4096, 20, 10), markets.uniform(4096, 20)
    stacked = jax.vmap(lambda v, b: jm.FisherMarket(jm.Linear(v), b))(values, budgets)
    solve = functools.partial(jm.solve_batch, devices=jax.devices() if jax.device_count() > 1 else None)
    timing = timed(jax.jit(solve) if jit else solve, stacked)
    assert timing.result.converged.all()
    row, fastest = ours(timing, timing.result.certificate.residual.max(), len(values)), np.inf
    for solver in PEERS:
        runs = [(k, run) for k in range(64) if (run := peers.run(peers.linear(values[k], budgets[k]), solver))]
        seconds = statistics.mean(run[0] for _, run in runs)
        worst = max(_dense_residual(jm.FisherMarket(jm.Linear(values[k]), budgets[k]), *run[1]) for k, run in runs)
        row[solver], fastest = f"{duration(seconds)}, {worst:.0e}", min(fastest, seconds)
    return {"ratio": f"{fastest * len(values) / timing.seconds:,.1f}x"} | row


def gradients() -> Row:
    """Prices and the gradient of a weighted sum of them. Errors are against central differences of exact prices."""
    values, budgets, weights = markets.uniform(256, 20, 10), 0.1 + markets.uniform(256, 20), markets.uniform(256, 10)

    def prices(budgets: Any) -> Any:
        return jm.solve_batch(jax.vmap(lambda v, b: jm.FisherMarket(jm.Linear(v), b))(values, budgets)).prices

    def with_gradient(prices: Callable[[Any], Any], part: slice = slice(None)) -> Callable[[Any], Any]:
        return jax.value_and_grad(lambda budgets: (prices(budgets) * weights[part]).sum())

    timing = timed(jax.jit(with_gradient(prices)), budgets)
    direction, exact = markets.uniform(256, 20, seed=1) - 0.5, jax.jit(prices)
    slopes = ((exact(budgets + 1e-7 * direction) - exact(budgets - 1e-7 * direction)) * weights).sum(axis=1) / 2e-7

    def errors(gradient: Any, part: slice = slice(None)) -> np.ndarray:
        return np.abs((np.asarray(gradient) * direction[part]).sum(axis=1) - slopes[part])

    row, fastest = ours(timing, errors(timing.result[1]).max()), np.inf
    row["worst gradient error"] = row.pop("residual")
    parameters = [cp.Parameter((20, 10), nonneg=True), cp.Parameter(20, nonneg=True)]
    for solver in ("DIFFCP", "MOREAU"):
        problem, duals = peers.linear_layer(*parameters)
        layer = importlib.import_module("cvxpylayers.jax").CvxpyLayer(problem, parameters, [duals], solver=solver)
        # One market that a peer cannot differentiate fails its whole batch, so it gets four tries of a quarter each.
        times, found = [], []
        for part in (slice(start, start + 64) for start in range(0, 256, 64)):
            function = with_gradient(
                lambda b, layer=layer, part=part: layer(jax.numpy.asarray(values[part]), b)[0], part
            )
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                peer = timed(function, jax.numpy.asarray(budgets[part]), patience=1)
                times.append(4 * peer.seconds)
                found.extend(errors(peer.result[1], part))
        row[f"cvxpylayers, {solver.lower()}"] = "failed"
        if times:
            fastest = min(fastest, statistics.mean(times))
            accuracy = f"gradient error: median {np.median(found):.0e}, worst {max(found):.0e}"
            row[f"cvxpylayers, {solver.lower()}"] = (
                f"{duration(statistics.mean(times))}; {4 - len(times)} of 4 batches failed; {accuracy}"
            )
    return {"ratio": f"{fastest / timing.seconds:,.1f}x"} | row


def tatonnement() -> Row:
    """Time a step. NumPy's loop does the same sums, and must reach the same prices."""
    values, steps, delta = markets.household(), 2048, 0.01 / 2.02
    values = values * (1 + 1e-6 * markets.uniform(*values.shape))  # Without ties, so that rounding cannot part the two.
    timing = timed(
        jax.jit(lambda m: jm.solve(m, jm.Tatonnement(0.01, steps=steps))), jm.FisherMarket(jm.Linear(values))
    )

    def plain_loop() -> np.ndarray:
        (traders, goods), bundles, average, total = values.shape, np.zeros_like(values), 0, 0
        weights, rows = np.ones(goods), np.arange(traders)
        for _ in range(steps):
            prices = weights * (traders / weights.sum())
            best = (values * (1 / prices)).argmax(axis=1)
            amounts = 1 / prices[best]
            demand = np.bincount(best, amounts, goods)
            sigma = 1 / demand.max()
            bundles[rows, best] += sigma * amounts
            weights, average, total = prices * (1 + delta * sigma * demand), average + sigma * prices, total + sigma
        return average / total

    peer, start = timed(plain_loop), time.perf_counter()
    for _ in range(steps):
        values.max()
    one_pass = (time.perf_counter() - start) / steps
    np.testing.assert_allclose(timing.result.prices, peer.result, rtol=1e-6)
    row = {
        "ratio": f"{peer.seconds / timing.seconds:.1f}x",
        "jaxmarket": duration(timing.seconds / steps),
        "compile": f"{timing.compile_seconds:.1f} s",
    }
    return row | {"NumPy loop": duration(peer.seconds / steps), "one pass over the values": duration(one_pass)}


SINGLE = {
    "linear, household": functools.partial(linear, markets.household),
    "linear, Jester": functools.partial(linear, markets.jester),
    "CES, household": ces,
    "quasi-linear, 1,000 x 100": functools.partial(quasi_linear, 1000, 100),
    "resource allocation, 1,000 x 50 x 10": functools.partial(resource_allocation, 1000, 50, 10),
    "resource allocation, 500 x 500 x 3": functools.partial(resource_allocation, 500, 500, 3),
    "4,096 linear 20 x 10, a market": batch,
    "the same under jit": functools.partial(batch, jit=True),
    "the same under jit, on two CPU devices": functools.partial(batch, 2, jit=True),
}
FLOWS = {name: functools.partial(flow, name) for name in ("SiouxFalls", "germany50", "EMA", "Anaheim")}
