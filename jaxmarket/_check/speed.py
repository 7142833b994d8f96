"""How many linear markets of 20 x 10 are solved in a second, by the size of the batch, in float64 and under `jit`."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import _exports as jm
from .._numerics.memory import device_in_use

SHAPE = (20, 10)
BATCH_SIZES = (64, 1024, 16_384, 262_144)
_PATIENCE = 1.0  # Seconds. A call is repeated for so long, and after one of half that no larger batch is tried.


class Speed(NamedTuple):
    """One measurement. `solved` is the part of the markets that converged, with a finite gradient if one was asked."""

    platform: str
    work: str
    batch_size: int
    markets_per_second: float
    compile_seconds: float
    solved: float


def _solve(values: Any) -> tuple[Any, Any]:
    batch = jm.solve_batch(jax.vmap(lambda own: jm.FisherMarket(jm.Linear(own)))(values))
    return batch.prices, batch.converged


def _differentiate(values: Any) -> tuple[Any, Any]:
    def total(values: Any) -> tuple[Any, Any]:
        prices, converged = _solve(values)
        return prices[:, 0].sum(), converged

    return jax.grad(total, has_aux=True)(values)


def _timed(function: Callable[[Any], tuple[Any, Any]], count: int) -> tuple[float, float, float]:
    """Return the best time of a call, the time to compile, and the part of the markets that were solved."""
    values = jax.device_put(np.random.default_rng(0).uniform(0.1, 1, (count, *SHAPE)))
    began = time.perf_counter()
    program = jax.jit(function).lower(values).compile()
    compiling, times = time.perf_counter() - began, []
    while True:
        began = time.perf_counter()
        results, converged = jax.block_until_ready(program(values))
        times.append(time.perf_counter() - began)
        if len(times) > 1 and sum(times) > _PATIENCE:  # The first call also loads the program onto the device.
            finite = np.isfinite(results).reshape(count, -1).all(axis=1)
            return min(times), compiling, float(np.mean(finite & np.asarray(converged)))


def speeds() -> Iterator[Speed]:
    """Measure the default device, and then the CPU if that is another."""
    devices = [device_in_use()]
    if devices[0].platform != "cpu" and "cpu" in (jax.config.values["jax_platforms"] or "cpu"):
        devices.append(jax.local_devices(backend="cpu")[0])
    for device in devices:
        for work, function in (("solve", _solve), ("gradient", _differentiate)):
            for count in BATCH_SIZES:
                with jax.default_device(device), jax.enable_x64(True):
                    seconds, compiling, solved = _timed(function, count)
                yield Speed(device.platform, work, count, count / seconds, compiling, solved)
                if seconds > _PATIENCE / 2:
                    break
