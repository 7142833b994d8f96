"""Large markets, most beside one with a tenth of the buyers; and the hard markets of the tests."""

import functools
import importlib
import sys
import time
from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import jaxmarket as jm

from . import markets, networks, peers
from .measure import duration, peak_gigabytes, timed


def _yardstick() -> float:
    """The seconds that NumPy takes to multiply two matrices of 2,000 x 2,000, for comparing machines."""
    return timed(lambda x: x @ x, markets.uniform(2000, 2000), patience=0.5).seconds


def large(build: Callable[[], jm.Market], tol: float | None = None, gradient: bool = False) -> dict[str, str]:
    """With `gradient`, also that of a weighted sum of the utilities in the budgets."""
    market = build()

    def solved(budgets: jax.Array, market: jm.Market) -> tuple[jax.Array, jm.Equilibrium]:
        eq = jm.solve(eqx.tree_at(lambda each: each.budgets, market, budgets), jm.Auto(tol))
        return eq.utilities @ markets.uniform(budgets.size, seed=1), eq

    start = time.perf_counter()
    compiled = jax.jit(jax.grad(solved, has_aux=True) if gradient else solved).lower(market.budgets, market).compile()
    middle = time.perf_counter()
    first, eq = jax.block_until_ready(compiled(market.budgets, market))
    seconds, peak = time.perf_counter() - middle, peak_gigabytes()
    assert eq.converged
    assert np.isfinite(first).all()
    return {
        "time": duration(seconds),
        "steps": str(eq.steps),
        "residual": f"{eq.certificate.residual:.0e}",
        "compile": f"{middle - start:.1f} s",
        "peak memory": f"{peak:.1f} GB",
        "yardstick": duration(_yardstick()),
    }


def _fisher(utility: Callable[[int], jm.Utility], traders: int) -> jm.Market:
    market = jm.FisherMarket(utility(traders), markets.uniform(traders))
    if isinstance(market.utility, jm.QuasiLinear):  # So that most buyers are paced, and some are not.
        return jm.FisherMarket(market.utility, 2 * market.shape[1] / traders * market.budgets)
    return market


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
        **({} if clarabel else {"wrongly marked": str(wrong.sum())}),
    }


def _sparse(family: type, goods: int, each: int) -> Callable[[int], jm.Utility]:
    return lambda traders: family(markets.sparse(traders, goods, each))


_SHAPES = {
    "CES, {:,} x 10": (lambda m: jm.CES(markets.uniform(m, 10), 0.5), (2**20 // 10, 2**20), None),
    "sparse linear, {:,} x 1,000, density 0.2, to 1e-6": (_sparse(jm.Linear, 1000, 200), (10_000,), 1e-6),
    "sparse linear, {:,} x 20,000, 10 values each, to 1e-6": (_sparse(jm.Linear, 20_000, 10), (10_000,), 1e-6),
    "sparse linear, {:,} x 20,000, 10 values each": (_sparse(jm.Linear, 20_000, 10), (100_000,), None),
    "sparse linear, {:,} x 100,000, 10 values each, to 1e-6": (_sparse(jm.Linear, 100_000, 10), (10**6,), 1e-6),
    "sparse pacing, {:,} x 20,000, 10 values each": (_sparse(jm.QuasiLinear, 20_000, 10), (100_000,), None),
}
LARGE = {
    name.format(m): functools.partial(large, functools.partial(_fisher, utility, m), tol)
    for name, (utility, sizes, tol) in _SHAPES.items()
    for m in sizes
}
LARGE["sparse linear, 100,000 x 20,000, with its gradient"] = functools.partial(
    large, functools.partial(_fisher, _sparse(jm.Linear, 20_000, 10), 100_000), gradient=True
)
NETWORKS = {
    "Winnipeg": functools.partial(large, functools.partial(networks.named, "Winnipeg")),
    "Winnipeg, with its gradient": functools.partial(
        large, functools.partial(networks.named, "Winnipeg"), gradient=True
    ),
    "ChicagoSketch": functools.partial(large, functools.partial(networks.named, "ChicagoSketch")),
    "a synthetic city": functools.partial(large, networks.city),
    "990 pairs on 100 nodes": functools.partial(large, functools.partial(networks.all_pairs, 10)),
    "all 9,900 pairs on them": functools.partial(large, networks.all_pairs),
    "20 Steiner trees of 4 terminals on germany50": functools.partial(large, networks.steiner_trees),
}
HARD = {
    "all families, float64": functools.partial(hard, np.float64),
    "all families, float32": functools.partial(hard, np.float32),
    "linear only, Clarabel": functools.partial(hard, np.float64, clarabel=True),
}
