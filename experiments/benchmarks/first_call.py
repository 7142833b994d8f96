"""From a cold start, compilation included."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmarket as jm

from . import markets, peers
from .measure import duration

_SCRIPT = """
import numpy as np
from experiments.benchmarks import markets, peers
values = markets.household()
print(peers.run(peers.linear(values, np.ones(len(values))), "CLARABEL")[1][0])
"""
_SMALL_SCRIPT = """
import sys
import numpy as np
from experiments.benchmarks import peers
values = np.loadtxt(sys.argv[1], delimiter=",")
print(peers.run(peers.linear(values, np.ones(len(values))), "CLARABEL")[1][0])
"""


def _row(seconds: float, peer: float) -> dict[str, str]:
    share = f"{seconds / peer:.2f}"
    return {"jaxmarket": duration(seconds), "cvxpy with Clarabel": duration(peer), "share of cvxpy's time": share}


def _wall(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def call(family: Callable[..., jm.Utility], program: Callable[..., peers.Program], *settings: float) -> dict[str, str]:
    """Building and solving, on each side, after the imports."""
    values = markets.household()
    first = _wall(lambda: jm.solve(jm.FisherMarket(family(values, *settings))))
    peer = _wall(lambda: peers.run(program(values, *settings, np.ones(len(values))), "CLARABEL"))
    return _row(first, peer)


def command(cached: bool) -> dict[str, str]:
    """Whole processes, imports included."""
    line = [sys.executable, "-m", "jaxmarket", "solve", markets.data("valuations", "household.csv")]
    with tempfile.TemporaryDirectory() as cache:
        run = functools.partial(
            subprocess.run, check=True, capture_output=True, env=os.environ | {"JAXMARKET_CACHE": cache}
        )
        seconds = [_wall(lambda: run(line)) for _ in range(1 + cached)][-1]
        peer = _wall(lambda: run([sys.executable, "-c", _SCRIPT]))
    return _row(seconds, peer)


def small_command(cached: bool) -> dict[str, str]:
    """Whole processes on a 20 x 10 table, the best of 4 in turns. A cache has met only a table of 23 x 9."""
    with tempfile.TemporaryDirectory() as folder:
        for name, shape in (("earlier.csv", (23, 9)), ("values.csv", (20, 10))):
            np.savetxt(Path(folder, name), markets.uniform(*shape), delimiter=",")

        def run(turn: int, *words: Any) -> tuple[float, float]:
            settings = os.environ | {"JAXMARKET_CACHE": str(Path(folder, str(0 if cached else turn)))}
            before, start = os.times(), time.perf_counter()
            subprocess.run([sys.executable, *words], check=True, capture_output=True, env=settings)
            return time.perf_counter() - start, sum(os.times()[2:4]) - sum(before[2:4])

        ours, theirs = ("-m", "jaxmarket", "solve"), ("-c", _SMALL_SCRIPT)
        if cached:
            run(0, *ours, Path(folder, "earlier.csv"))
        turns = [[run(turn, *line, Path(folder, "values.csv")) for line in (ours, theirs)] for turn in range(4)]
    (seconds, processor), (peer, peers_processor) = np.min(turns, axis=0)
    return _row(seconds, peer) | {"share of its CPU time": f"{processor / peers_processor:.2f}"}


ROWS = {
    "first call, linear": functools.partial(call, jm.Linear, peers.linear),
    "first call, Leontief": functools.partial(call, jm.Leontief, peers.leontief),
    "first call, Cobb-Douglas": functools.partial(call, jm.CobbDouglas, peers.cobb_douglas),
    "first call, CES": functools.partial(call, jm.CES, peers.ces, 0.5),
    "household command, empty cache": functools.partial(command, False),
    "household command, again": functools.partial(command, True),
    "20 x 10 command, empty cache": functools.partial(small_command, False),
    "20 x 10 command, after another table": functools.partial(small_command, True),
}
