"""Bargaining, pacing with reserves, and the United States in 71 sectors."""

import functools
import importlib
import sys
import time
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxmarket as jm

from . import markets, peers
from .measure import Timing, duration, ours, timed
from .speed import Row, race


def _jobs(count: int) -> tuple[jm.NashBargaining, np.ndarray, np.ndarray]:
    """As in resalloc's example: each kind of machine is faster than the last on average, and scarcer."""
    low, high = np.array([0.1, 0.1, 0.3, 0.6]), np.array([0.3, 0.5, 0.8, 1.0])
    values, supply = low + (high - low) * markets.uniform(count, 4), count * np.array([0.8, 0.1, 0.01, 0.001])
    return jm.NashBargaining(jm.Linear(values).subject_to(np.ones((1, 4)), 1), None, supply), values, supply


def scheduling(count: int, with_peers: bool) -> Row:
    market, values, supply = _jobs(count)
    if with_peers:
        return race(market, lambda: peers.scheduling(values, supply))
    start = time.perf_counter()
    compiled = jax.jit(jm.solve).lower(market).compile()
    middle, eq = time.perf_counter(), jax.block_until_ready(compiled(market))
    assert eq.converged
    return ours(Timing(eq, time.perf_counter() - middle, middle - start), eq.certificate.residual)


def pacing(values: Any, tol: float | None = None) -> Row:
    """About a third of the reserves bind."""
    solve, (traders, goods) = jax.jit(lambda market: jm.solve(market, jm.Auto(tol))), values.shape
    budgets = 2 * goods / traders * markets.uniform(traders)
    plain = timed(solve, jm.FisherMarket(jm.QuasiLinear(values), budgets))
    targets, reserves = (
        1 + 0.2 * markets.uniform(traders, seed=1),
        plain.result.prices * (0.7 + 0.35 * markets.uniform(goods)),
    )
    timing = timed(solve, jm.FisherMarket(jm.QuasiLinear(values, targets), budgets, reserves=reserves))
    assert plain.result.converged
    assert timing.result.converged
    row = ours(timing, timing.result.certificate.residual)
    return {
        "share of the yardstick's time": f"{timing.seconds / plain.seconds:.2f}",
        **row,
        "yardstick": f"plain pacing, {duration(plain.seconds)}",
    }


def _united_states() -> tuple[Any, dict[str, Any]]:
    sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
    markets.data()
    return importlib.import_module("economies").united_states()


def _scaled_taxes(economy: Any, factor: Any) -> Any:
    """With product taxes and tariffs times a factor."""
    sectors = economy.producers[1]
    changed = sectors.with_taxes(factor * sectors.input_taxes, factor * sectors.output_taxes)
    return eqx.tree_at(lambda each: each.producers[1], economy, changed)


def counterfactual() -> Row:
    economy, file = _united_states()
    timing = timed(jax.jit(jm.solve), _scaled_taxes(economy, 0))
    assert timing.result.converged
    row, peer = (
        ours(timing, timing.result.certificate.residual),
        timed(importlib.import_module(".national", __package__).newton(file)),
    )
    np.testing.assert_allclose(peer.result, timing.result.levels[:71], rtol=1e-8)
    return {
        "share of the yardstick's time": f"{timing.seconds / peer.seconds:.2f}",
        **row,
        "yardstick": f"CasADi's Newton, {duration(peer.seconds)}",
    }


def scenarios() -> Row:
    batch = jax.vmap(functools.partial(_scaled_taxes, _united_states()[0]))(jnp.linspace(0, 2, 256))
    timing = timed(jax.jit(jm.solve_batch), batch, patience=0)
    assert timing.result.converged.all()
    return ours(timing, timing.result.certificate.residual.max())


def welfare_gradient() -> Row:
    """In every tax rate of every sector. In place of a residual, its error against a central difference."""
    economy = _scaled_taxes(_united_states()[0], 0.5)

    def rates(economy: Any) -> list[Any]:
        return [table for each in economy.producers for table in (each.input_taxes, each.output_taxes)]

    welfare = jax.jit(jax.value_and_grad(lambda taxes: jm.solve(eqx.tree_at(rates, economy, taxes)).utilities[0]))
    timing, steps = timed(welfare, rates(economy)), [1e-5 * markets.uniform(*x.shape) for x in rates(economy)]
    up, down = (
        welfare([x + sign * step for x, step in zip(rates(economy), steps, strict=True)])[0] for sign in (1, -1)
    )
    predicted = sum(map(np.vdot, timing.result[1], steps))
    return ours(timing, abs(2 * predicted / (up - down) - 1))


BARGAINING = {
    "10,000 jobs on 4 kinds of machine": functools.partial(scheduling, 10_000, True),
    "100,000 jobs": functools.partial(scheduling, 100_000, False),
    "1,000,000 jobs": functools.partial(scheduling, 1_000_000, False),
}
ROWS = {
    "reserves and targets, 1,000 x 100": lambda: pacing(markets.uniform(1000, 100)),
    "the same, sparse 10,000 x 1,000": lambda: pacing(sp.csr_array(markets.sparse(10_000, 1000, 10))),
    "United States, no product taxes": counterfactual,
    "United States, 256 scenarios": scenarios,
    "United States, welfare's gradient": welfare_gradient,
}
