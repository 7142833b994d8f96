"""What a run adds to its solves: drawing, saving, tables and the report."""

import functools
import itertools
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxmarket as jm
from jaxmarket.runs._execute import runner as _runner

from .measure import duration

_QUICKSTART = Path(__file__).parents[2] / "configs" / "quickstart.yaml"
_FEW, _MANY = 8192, 40_960


def _clocks(function: Callable[[], Any]) -> np.ndarray:
    start = np.array([time.perf_counter(), time.process_time()])
    jax.block_until_ready(function())
    return np.array([time.perf_counter(), time.process_time()]) - start


@jm.runs.generator("like-the-quickstart")
def _own(key: jax.Array) -> jm.Market:
    first, second = jax.random.split(key)
    return jm.FisherMarket(jm.Linear(jax.random.uniform(first, (20, 10))), 0.5 + jax.random.uniform(second, (20,)))


def further_market(config: Any = _QUICKSTART) -> dict[str, str]:
    """The difference between a long run and a short one, beside `solve_batch`. Each is the best of 3, in turns."""
    rng, numbers = np.random.default_rng(0), itertools.count()
    batch = jax.vmap(lambda values, budgets: jm.FisherMarket(jm.Linear(values), budgets))(
        rng.random((_FEW, 20, 10)), rng.uniform(0.5, 1.5, (_FEW, 20))
    )
    # The runs share one compilation, whose time varies by more than the difference that is sought.
    with tempfile.TemporaryDirectory() as out, mock.patch.object(_runner, "Computer", return_value=_runner.Computer()):

        def run(seeds: int) -> Any:
            return jm.runs.run(config, [f"seeds={seeds}"], out=Path(out, str(next(numbers))))

        work = (lambda: run(_FEW), lambda: run(_MANY), lambda: jm.solve_batch(batch))
        few, many, solved = np.min([[_clocks(each) for each in work] for _ in range(4)][1:], axis=0)
    ours, alone = (many - few) / (_MANY - _FEW), solved / _FEW
    return {
        "time": duration(ours[0]),
        "in solve_batch": duration(alone[0]),
        "ratio": f"{ours[0] / alone[0]:.1f}",
        "ratio of CPU times": f"{ours[1] / alone[1]:.1f}",
    }


def command(seeds: int) -> dict[str, str]:
    """The whole command, with an empty cache."""
    with tempfile.TemporaryDirectory() as out:
        line = [sys.executable, "-m", "jaxmarket", "run", "quickstart", f"seeds={seeds}", "--out", out]
        seconds = _clocks(
            lambda: subprocess.run(line, check=True, capture_output=True, env=os.environ | {"JAXMARKET_CACHE": ""})
        )[0]
        sizes = {path.name: path.stat().st_size for path in Path(out).rglob("*") if path.is_file()}
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return {
        "time": duration(seconds),
        "CPU time": duration(usage.ru_utime + usage.ru_stime),
        "peak memory": f"{usage.ru_maxrss * (1 if sys.platform == 'darwin' else 1024) / 1e9:.1f} GB",
        "folder": f"{sum(sizes.values()) / 1e9:.2f} GB",
        "report": f"{sizes['report.html'] / 1e3:.0f} kB",
    }


ROWS = {
    "a further market in the quickstart": further_market,
    "a further market from an own generator": lambda: further_market({"market": {"generator": "like-the-quickstart"}}),
    "the command, 100,000 markets": functools.partial(command, 100_000),
}
