"""Telling somebody at a terminal, once, that their wait is a compilation."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

import jax

_PATIENCE = 3.0  # Seconds of compiling in one call.
_STAGES = "/jax/core/compile/"  # JAX announces tracing, lowering and compiling under this name.
_NOTICE = (
    "jaxmarket is compiling for this kind and size of market, which it does once in each process. "
    "Call `jaxmarket.use_cache()` first to keep the result for later ones."
)
_silenced = threading.Event()


def silence() -> None:
    _silenced.set()


def is_due() -> bool:
    """Say whether somebody is at a terminal who has neither seen the notice nor set a cache."""
    if _silenced.is_set():
        return False
    with contextlib.suppress(AttributeError, ValueError):  # There may be no stderr, or a closed one.
        return sys.stderr.isatty() and not jax.config.values["jax_compilation_cache_dir"]
    return False


def _say() -> None:
    if not _silenced.is_set():
        print(_NOTICE, file=sys.stderr, flush=True)
        silence()


class _Stopwatch:
    """A timer that runs only while this thread compiles, so that a long solve is not taken for a compilation.

    The stages of a compilation nest.
    """

    def __init__(self):
        self._thread, self._depth, self._left = threading.get_ident(), 0, _PATIENCE
        self.alarm: threading.Timer | None = None

    def _concerns(self, event: str) -> bool:
        return event.startswith(_STAGES) and threading.get_ident() == self._thread

    def start(self, event: str, *_: Any, **__: Any) -> None:
        if self._concerns(event):
            self._depth += 1
            if self._depth == 1:
                self.alarm = threading.Timer(self._left, _say)
                self.alarm.start()

    def stop(self, event: str, seconds: float, **_: Any) -> None:
        if self._concerns(event):
            self._depth -= 1
            if self._depth == 0 and self.alarm:
                self.alarm.cancel()
                self._left -= seconds


@contextlib.contextmanager
def if_slow_to_compile() -> Iterator[None]:
    """Give the notice, while the wait lasts, if the code within compiles for long."""
    watch, listeners = _Stopwatch(), jax.monitoring
    start: Any = watch.start
    stop: Any = watch.stop
    listeners.register_scalar_listener(start)
    listeners.register_event_duration_secs_listener(stop)
    try:
        yield
    finally:
        listeners.unregister_scalar_listener(start)
        listeners.unregister_event_duration_listener(stop)
        if watch.alarm:
            watch.alarm.cancel()
