"""Linear and pacing markets of every shape, in passes over their values; and beside the fastest peer."""

import functools
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.sparse as sp

import jaxmarket as jm

from .measure import duration, seconds_in, timed


def auctions(traders: int, goods: int, bids: int | None = None) -> tuple[Any, np.ndarray]:
    """Draw log-normal values, with so many `bids` for each good if given; and budgets that pace most bidders."""
    rng = np.random.default_rng(0)
    if bids is None:
        values = rng.lognormal(size=(traders, goods))
    else:  # Sorted draws, each moved up by its rank, are distinct.
        bidders = (np.sort(rng.integers(0, traders - bids + 1, (goods, bids)), axis=1) + np.arange(bids)).ravel()
        values = sp.csr_array((rng.lognormal(size=bidders.size), (bidders, np.arange(goods).repeat(bids))))
    return values, rng.uniform(0.05, 1, traders) * 1.5 * values.max(axis=0).sum() / traders


def passes(family: Any, traders: int, goods: int, bids: int | None = None) -> dict[str, str]:
    """The gradient is that of a weighted sum of the prices, in the budgets. Those move by 1% for a warm start."""
    values, budgets = auctions(traders, goods, bids)
    market, rng = jm.FisherMarket(family(values), budgets), np.random.default_rng(1)
    weights, factors = rng.random(goods), rng.uniform(0.99, 1.01, traders)

    def one_pass() -> Any:
        return (budgets[:, None] * values).max(axis=0) if bids is None else (values @ weights, values.T @ budgets)

    def with_budgets(budgets: Any, market: jm.FisherMarket) -> jm.FisherMarket:
        return eqx.tree_at(lambda each: each.budgets, market, budgets)

    def summary(market: jm.FisherMarket, init: Any = None) -> tuple[Any, ...]:
        eq = jm.solve(market, init=init)
        return eq.prices, eq.steps, eq.certificate.residual

    def score(budgets: Any, market: jm.FisherMarket) -> Any:
        return jm.solve(with_budgets(budgets, market)).prices @ weights

    cold, unit = timed(jax.jit(summary), market, patience=2), timed(one_pass, patience=1).seconds
    warm = timed(jax.jit(summary), with_budgets(market.budgets * factors, market), cold.result[0], patience=2)
    gradient = timed(jax.jit(jax.grad(score)), market.budgets, market, patience=2)
    assert np.isfinite(gradient.result).all()
    return {
        "passes": f"{cold.seconds / unit:,.0f}",
        "time": duration(cold.seconds),
        "steps": str(cold.result[1]),
        "residual": f"{max(cold.result[2], warm.result[2]):.0e}",
        "warm over cold": f"{warm.seconds / cold.seconds:.2f}",
        "further solves for a gradient": f"{gradient.seconds / cold.seconds - 1:.1f}",
        "compile": f"{cold.compile_seconds:.0f} s",
    }


def against_peers(traders: int, goods: int) -> dict[str, str]:
    from . import peers, speed  # Here, so that the rows without peers need no cvxpy.

    values, budgets = auctions(traders, goods)
    market = jm.FisherMarket(jm.QuasiLinear(values), budgets)
    return speed.race(market, lambda: peers.quasi_linear(values, budgets), solvers=("Clarabel", "Moreau"))


def draw(rows: list[dict[str, str]], path: Path) -> None:
    """Draw the table `shapes`: our time and the fastest peer's, against the number of bidders."""
    from matplotlib.figure import Figure

    bidders = [int(row["work"].partition(" ")[0].replace(",", "")) for row in rows]
    ours = np.array([seconds_in(row["jaxmarket"]) for row in rows])
    ratios = np.array([float(row["ratio"].rstrip("x").replace(",", "")) for row in rows])
    figure = Figure((6.4, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel="bidders x goods", ylabel="seconds", title=f"Pacing markets of {_VALUES:,} values")
    axes.loglog(bidders, ours * ratios, "s-", label="the faster of Clarabel and Moreau")
    axes.loglog(bidders, ours, "o-", label="jaxmarket")
    axes.set_xticks(bidders, [row["work"] for row in rows], fontsize=8)
    axes.xaxis.minorticks_off()
    axes.legend()
    figure.savefig(path, dpi=110)


PASSES = {
    "pacing, 100 x 10,000": functools.partial(passes, jm.QuasiLinear, 100, 10_000),
    "pacing, 20 x 100,000": functools.partial(passes, jm.QuasiLinear, 20, 100_000),
    "linear, 100 x 5,000": functools.partial(passes, jm.Linear, 100, 5000),
    "pacing, 1,000 x 1,000": functools.partial(passes, jm.QuasiLinear, 1000, 1000),
    "linear, 1,000 x 1,000": functools.partial(passes, jm.Linear, 1000, 1000),
    "sparse pacing, 1,000 x 200,000, ten bids a good": functools.partial(passes, jm.QuasiLinear, 1000, 200_000, 10),
}
_VALUES = 90_000
SHAPES = {
    f"{traders:,} x {_VALUES // traders:,}": functools.partial(against_peers, traders, _VALUES // traders)
    for traders in (10, 100, 300, 1000, 9000)
}
