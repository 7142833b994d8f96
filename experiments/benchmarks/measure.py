"""Timing, and the rows that the benchmarks report."""

import itertools
import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    result: Any
    seconds: float
    compile_seconds: float


def timed(function: Callable[..., Any], *arguments: Any, patience: float = 2) -> Timing:
    """The median of up to 101 calls within `patience` seconds, after a first whose excess counts as compilation."""
    times = []
    while len(times) < 2 or (len(times) < 102 and sum(times[1:]) < patience):
        start = time.perf_counter()
        result = jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - start)
    seconds = statistics.median(times[1:])
    return Timing(result, seconds, max(times[0] - seconds, 0))


def peak_gigabytes() -> float:
    """The most that this process has held on its accelerator, or else in host memory."""
    if peak := (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use"):
        return peak / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def duration(seconds: float) -> str:
    unit, size = next((pair for pair in (("s", 1), ("ms", 1e-3)) if seconds >= pair[1]), ("\u00b5s", 1e-6))
    return f"{seconds / size:.3g} {unit}"


def seconds_in(text: str) -> float:
    """Read what `duration` wrote."""
    number, unit = text.split()
    return float(number) * {"s": 1, "ms": 1e-3, "\u00b5s": 1e-6}[unit]


def ours(timing: Timing, residual: Any, count: int = 1) -> dict[str, str]:
    """Our side of a row. Call it before running the peers, so that the peak is ours."""
    return {
        "jaxmarket": duration(timing.seconds / count),
        "residual": f"{residual:.0e}",
        "compile": f"{timing.compile_seconds:.1f} s",
        "peak memory": f"{peak_gigabytes():.1f} GB",
    }


def markdown(rows: list[dict[str, str]]) -> str:
    """Lay out the rows in Markdown. Those with other columns get a table of their own, so that no cell is blank."""
    tables = []
    for columns, alike in itertools.groupby(rows, list):
        lines = [columns, ["---"] * len(columns), *(row.values() for row in alike)]
        tables.append("\n".join(f"| {' | '.join(line)} |" for line in lines))
    return "\n\n".join(tables)
