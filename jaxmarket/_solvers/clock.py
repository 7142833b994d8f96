"""Counting a solve's steps against its limit, and recording them."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax

from .._numerics.types import Count, Flag
from .trace import Progress, Trace, record

S = TypeVar("S")
Step = Callable[[S, Count], tuple[S, Progress]]
"""A function that takes one step, or a block of at most so many."""

LANES = "jaxmarket lanes"
"""The name of the `vmap` axis along which markets step side by side."""


class Clock(NamedTuple):
    """The count of a solve's steps, with their limit and their trace.

    If `quorum` is set, the market is in one of the `LANES`, and a run pauses once fewer lanes than that are still
    stepping.
    """

    steps: Count
    limit: Count
    trace: Trace | None
    quorum: Count | None = None

    @property
    def left(self) -> Count:
        return self.limit - self.steps

    def after(self, progress: Progress) -> "Clock":
        """Return the clock with these steps counted, and recorded in the trace if there is one."""
        trace = None if self.trace is None else record(self.trace, self.steps, progress)
        return self._replace(steps=self.steps + progress.taken, trace=trace)

    def run(self, step: Step[S], state: S, going: Callable[[S], Flag]) -> tuple[S, "Clock"]:
        """Take steps for as long as `going(state)` is true and there are steps left."""
        return jax.lax.while_loop(lambda run: going(run[0]) & (run[1].left > 0), _timed(step), (state, self))

    def run_or_pause(self, step: Step[S], state: S, going: Callable[[S], Flag]) -> tuple[S, "Clock", Flag | None]:
        """Do what `run` does, and also say whether the run paused before its end.

        That flag is None for a market that is in no lane.
        """
        if self.quorum is None:
            return *self.run(step, state, going), None

        def unfinished(run: tuple[S, Clock]) -> Flag:
            return going(run[0]) & (run[1].left > 0)

        def wanted(run: tuple[S, Clock]) -> Flag:
            return unfinished(run) & (jax.lax.psum(unfinished(run).astype(self.steps.dtype), LANES) >= self.quorum)

        end = jax.lax.while_loop(wanted, _timed(step), (state, self))
        return *end, unfinished(end)


def _timed(step: Step[S]) -> Callable[[tuple[S, Clock]], tuple[S, Clock]]:
    """Wrap a step so that it advances the clock as well as the state."""

    def advance(run: tuple[S, Clock]) -> tuple[S, Clock]:
        with jax.named_scope("jaxmarket_step"):  # By which a profile, or a count of kernels, finds it.
            state, progress = step(run[0], run[1].left)
        return state, run[1].after(progress)

    return advance
