"""From a cold start, compilation included."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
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


def _wall(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def call(family: Callable[..., jm.Utility], program: Callable[..., peers.Program], *settings: float) -> dict[str, str]:
    """Building and solving, on each side, after the imports."""
    values = markets.household()
    first = _wall(lambda: jm.solve(jm.FisherMarket(family(values, *settings))))
    peer = _wall(lambda: peers.run(program(values, *settings, np.ones(len(values))), "CLARABEL"))
    return {
        "jaxmarket": duration(first),
        "cvxpy with Clarabel": duration(peer),
        "share of cvxpy's time": f"{first / peer:.2f}",
    }


def command(cached: bool) -> dict[str, str]:
    """Whole processes, imports included."""
    line = [sys.executable, "-m", "jaxmarket", "solve", markets.data("valuations", "household.csv")]
    with tempfile.TemporaryDirectory() as cache:
        run = functools.partial(
            subprocess.run, check=True, capture_output=True, env=os.environ | {"JAXMARKET_CACHE": cache}
        )
        seconds = [_wall(lambda: run(line)) for _ in range(1 + cached)][-1]
        peer = _wall(lambda: run([sys.executable, "-c", _SCRIPT]))
    return {
        "jaxmarket": duration(seconds),
        "cvxpy with Clarabel": duration(peer),
        "share of cvxpy's time": f"{seconds / peer:.2f}",
    }


ROWS = {
    "first call, linear": functools.partial(call, jm.Linear, peers.linear),
    "first call, Leontief": functools.partial(call, jm.Leontief, peers.leontief),
    "first call, Cobb-Douglas": functools.partial(call, jm.CobbDouglas, peers.cobb_douglas),
    "first call, CES": functools.partial(call, jm.CES, peers.ces, 0.5),
    "whole command, empty cache": functools.partial(command, False),
    "whole command, again": functools.partial(command, True),
}
