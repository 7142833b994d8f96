"""What a market gains from the one before it, and loses by the ones beside it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxmarket as jm

from . import markets
from .measure import duration, timed

_CHANGES = 32


def warm(family: Callable[[Any], jm.Utility], table: Callable[[], np.ndarray], moved: str) -> dict[str, str]:
    """A `lax.scan` over markets, in each of which every value, or every budget, has moved by up to 1% from the last."""
    values = table()
    parts = {"values": values, "budgets": 0.5 + markets.uniform(len(values))}
    walk = np.cumprod(0.99 + 0.02 * markets.uniform(_CHANGES, *parts[moved].shape, seed=1), axis=0)

    def build(parts: dict[str, Any], factor: Any) -> jm.Market:
        now = parts | {moved: parts[moved] * factor}
        return jm.FisherMarket(family(now["values"]), now["budgets"])

    def scan(parts: dict[str, Any], first: jm.Equilibrium | None, walk: Any) -> Any:
        def step(last: jm.Equilibrium | None, factor: Any) -> Any:
            eq = jm.solve(build(parts, factor), init=last)
            return last and eq, (eq.converged, eq.steps)

        return jax.lax.scan(step, first, walk)[1]

    arrays, walk = jax.device_put((parts, walk))
    cold, again = (timed(jax.jit(scan), arrays, first, walk, patience=1) for first in (None, jm.solve(build(parts, 1))))
    assert all(each.result[0].all() for each in (cold, again))
    cells = (f"{duration(each.seconds / _CHANGES)}, {each.result[1].mean():.1f} steps" for each in (again, cold))
    return {"share of a cold solve": f"{again.seconds / cold.seconds:.2f}"} | dict(
        zip(("warm", "cold"), cells, strict=True)
    )


def stragglers(family: Callable[[Any], jm.Utility], size: int) -> dict[str, str]:
    """2,048 exchange economies under `jit`, beside one at a time, where the work is the sum of their own steps."""
    values, endowments = markets.uniform(2, 2048, size, size) ** 3
    batch = jax.vmap(lambda v, e: jm.ExchangeMarket(family(v), e))(values, endowments)
    ways = {
        "solve_batch": jm.solve_batch,
        "one at a time": functools.partial(jax.lax.map, jm.solve),
        "plain chunks of 128": functools.partial(jax.lax.map, jm.solve, batch_size=128),
    }
    times = {name: timed(jax.jit(way), batch, patience=0.5) for name, way in ways.items()}
    eq = times["solve_batch"].result
    return {
        "converged": f"{eq.converged.sum():,}",
        "steps, mean and most": f"{eq.steps.mean():.0f}, {eq.steps.max():,}",
        **{name: duration(each.seconds) for name, each in times.items()},
    }


def tall_batch(count: int) -> dict[str, str]:
    batch = jax.vmap(lambda v: jm.FisherMarket(jm.Linear(v)))(markets.uniform(count, 1000, 5))
    timing = timed(jax.jit(jm.solve_batch), batch, patience=0)
    assert timing.result.converged.all()
    return {"a market": duration(timing.seconds / count), "compile": f"{timing.compile_seconds:.1f} s"}


_SMALL, _MEDIUM = (functools.partial(markets.uniform, *shape) for shape in ((20, 10), (200, 30)))
_CES = functools.partial(jm.CES, rho=0.5)
WARM = {
    "linear 20 x 10, budgets": functools.partial(warm, jm.Linear, _SMALL, "budgets"),
    "linear 20 x 10, values": functools.partial(warm, jm.Linear, _SMALL, "values"),
    "linear 200 x 30, budgets": functools.partial(warm, jm.Linear, _MEDIUM, "budgets"),
    "linear 200 x 30, values": functools.partial(warm, jm.Linear, _MEDIUM, "values"),
    "Leontief 200 x 30, values": functools.partial(warm, jm.Leontief, _MEDIUM, "values"),
    "linear household, budgets": functools.partial(warm, jm.Linear, markets.household, "budgets"),
    "linear household, values": functools.partial(warm, jm.Linear, markets.household, "values"),
    "CES household, values": functools.partial(warm, _CES, markets.household, "values"),
}
STRAGGLERS = {
    "CES, rho -4, 5 x 5": functools.partial(stragglers, functools.partial(jm.CES, rho=-4.0), 5),
    "Leontief, 6 x 6": functools.partial(stragglers, jm.Leontief, 6),
}
TALL = {f"{count:,} linear 1,000 x 5": functools.partial(tall_batch, count) for count in (64, 1024)}
