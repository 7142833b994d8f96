"""Large markets, each beside one with a tenth of the buyers; and the hard markets of the tests."""

import functools
import importlib
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jaxmarket as jm

from . import markets, peers
from .measure import duration, peak_gigabytes


def large(utility: Callable[[int], jm.Utility], traders: int, tol: float | None) -> dict[str, str]:
    market = jm.FisherMarket(utility(traders), markets.uniform(traders))
    start = time.perf_counter()
    compiled = jax.jit(lambda market: jm.solve(market, jm.Auto(tol))).lower(market).compile()
    middle = time.perf_counter()
    eq = jax.block_until_ready(compiled(market))
    assert eq.converged
    return {
        "time": duration(time.perf_counter() - middle),
        "steps": str(eq.steps),
        "residual": f"{eq.certificate.residual:.0e}",
        "compile": f"{middle - start:.1f} s",
        "peak memory": f"{peak_gigabytes():.1f} GB",
    }


def hard(dtype: type, clarabel: bool = False) -> dict[str, str]:
    """Counts by the tests' own NumPy check."""
    sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
    suite, reference = (importlib.import_module(name) for name in ("hard_markets", "reference"))
    residuals, claimed = [], []
    for family in ["linear"] if clarabel else suite.FAMILIES:
        for _, market, model in suite.suite(family, dtype):
            budgets, supply = np.asarray(market.budgets), np.asarray(market.supply)
            if clarabel:
                run = peers.run(peers.linear(np.asarray(market.utility.values) * supply, budgets), "CLARABEL")
                answer, converged = (
                    run and (np.maximum(run[1][0], 0) / supply, np.maximum(run[1][1], 0) * supply),
                    run is not None,
                )
            else:
                eq = jm.solve(market, throw=False)
                answer, converged = (eq.prices, eq.allocation), bool(eq.converged)
            residuals.append(max(reference.violations(model, budgets, supply, *answer).values()) if answer else np.inf)
            claimed.append(converged)
        jax.clear_caches()
    errors, wrong = (
        np.array(residuals),
        np.array(claimed) & (np.array(residuals) > (1e-8 if dtype is np.float64 else 1e-3)),
    )
    counts = {f"within 1e-{digits}": f"{np.sum(errors <= 10.0**-digits):,}" for digits in (8, 6, 3)}
    return {
        "markets": f"{errors.size:,}",
        "marked solved": f"{sum(claimed):,}",
        **counts,
        "wrongly marked": "" if clarabel else str(wrong.sum()),
    }


_SHAPES = {
    "CES, {:,} x 10": (lambda m: jm.CES(markets.uniform(m, 10), 0.5), 2**20, None),
    "linear, {:,} x 5,000": (lambda m: jm.Linear(markets.uniform(m, 5000)), 100, None),
    "sparse linear, {:,} x 1,000, density 0.2, to 1e-6": (
        lambda m: jm.Linear(markets.sparse(m, 1000, 200)),
        100_000,
        1e-6,
    ),
    "sparse linear, {:,} x 20,000, 10 values each, to 1e-4": (
        lambda m: jm.Linear(markets.sparse(m, 20_000, 10)),
        100_000,
        1e-4,
    ),
}
LARGE = {
    name.format(m): functools.partial(large, utility, m, tol)
    for name, (utility, size, tol) in _SHAPES.items()
    for m in (size // 10, size)
}
HARD = {
    "all families, float64": functools.partial(hard, np.float64),
    "all families, float32": functools.partial(hard, np.float32),
    "linear only, Clarabel": functools.partial(hard, np.float64, clarabel=True),
}
