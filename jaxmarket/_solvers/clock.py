"""Counting a solve's steps against its limit, and recording them."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax

from .._numerics.arrays import constant
from .._types import Count, Flag
from .trace import Progress, Trace, record

S = TypeVar("S")
Step = Callable[[S, Count], tuple[S, Progress]]
"""Takes one step, or a block of at most so many."""


class Clock(NamedTuple):
    steps: Count
    limit: Count
    trace: Trace | None

    @property
    def left(self) -> Count:
        return self.limit - self.steps

    def after(self, progress: Progress) -> "Clock":
        trace = None if self.trace is None else record(self.trace, self.steps, constant(progress))
        return Clock(self.steps + progress.taken, self.limit, trace)

    def run(self, step: Step[S], state: S, going: Callable[[S], Flag]) -> tuple[S, "Clock"]:
        """Step while `going`, and while there are steps left."""
        return jax.lax.while_loop(lambda run: going(run[0]) & (run[1].left > 0), _timed(step), (state, self))

    def repeat(self, step: Step[S], state: S, times: int) -> tuple[S, "Clock"]:
        """Two checkpointed scans, so that reverse mode keeps about `2 sqrt(times)` states. Spare calls get no steps."""
        inner = math.isqrt(times)

        def scan(body: Callable[[tuple[S, Clock]], tuple[S, Clock]], length: int) -> Callable[..., tuple[S, Clock]]:
            saving = jax.checkpoint(lambda run, _: (body(run), None), prevent_cse=False)
            return lambda run: jax.lax.scan(saving, run, length=length)[0]

        return scan(scan(_timed(step), inner), -(-times // inner))((state, self))


def _timed(step: Step[S]) -> Callable[[tuple[S, Clock]], tuple[S, Clock]]:
    def advance(run: tuple[S, Clock]) -> tuple[S, Clock]:
        state, progress = step(run[0], run[1].left)
        return state, run[1].after(progress)

    return advance
