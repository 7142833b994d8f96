"""The memory that a study's counts of draws, steps, samples or observations need, known before anything compiles."""

import math
from typing import Any

from ..._markets import Market
from ..._numerics.memory import require_memory
from ..._runtime.workload import workload
from .._config.schema import TASKS, Config

_BYTES_PER_ROW = 200  # A table's row is held as arrays, as a data frame, and as text while it is written.
_BYTES_PER_DRAWN_RESULT = 32  # A float64, its masked copy, and the sorted copies from which percentiles are read.
_RESULTS_OF_THE_SUMMARY = 4  # Three welfares and the revenue.


def _growing(config: Config, market: Any) -> tuple[str, int, float]:
    """The key with which the study's memory grows, its value, and the bytes for each unit of it."""
    traders, goods = market.shape
    if sampling := config.intervals:
        by_name = goods + traders * (sampling.over == "goods")
        results = _RESULTS_OF_THE_SUMMARY + len(config.metrics or ()) + by_name
        return "intervals.draws", sampling.draws, _BYTES_PER_DRAWN_RESULT * results
    if config.dynamics:
        return "dynamics.samples", config.dynamics.samples, _BYTES_PER_ROW * (goods + 1)
    if path := config.simulate:
        return "simulate.steps", path.steps, _BYTES_PER_ROW * (goods + 1) / path.every
    if config.online:
        return "market.goods", goods, _BYTES_PER_ROW * traders / config.online.every
    candidates = [("", 0, 0.0)]
    if learning := config.schedule:
        each = workload(market).footprint + _BYTES_PER_ROW * goods * learning.length
        candidates += [(f"schedule.{key}", getattr(learning, key), each) for key in ("markets", "held_out")]
    for task in TASKS:
        if steps := getattr(getattr(config, task), "steps", None):
            candidates.append((f"{task}.steps", steps, _BYTES_PER_ROW))
    if config.inverse and config.inverse.observed is None and isinstance(market, Market):
        candidates.append(("inverse.observations", config.inverse.observations, workload(market).footprint))
    return max(candidates, key=lambda each: math.prod(each[1:]))


def study_bytes(config: Config, market: Any) -> float:
    """What one market's study holds, beyond a single solve."""
    return math.prod(_growing(config, market)[1:])


def require_room_for_study(config: Config, market: Any) -> None:
    """Raise `MemoryError`, naming the key to lower, if one market's study cannot fit."""
    key, count, each = _growing(config, market)
    require_memory(count * each, f"A study with {key}={count:,}", f"Lower the number of {key.partition('.')[2]}.")


def require_room_for_chunk(config: Config, market: Market, count: int) -> None:
    """Raise `MemoryError` if this many markets cannot be solved and studied at once."""
    each = workload(market).footprint + study_bytes(config, market)
    require_memory(count * each, f"A chunk of {count:,} such markets", "Lower chunk_size.")
