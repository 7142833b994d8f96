"""Ending at once on Ctrl-C.

Python runs a signal's handler only between the main thread's bytecodes, and a compilation is one long call; nor can the
interpreter shut down cleanly while XLA's threads are at work. So a thread of our own hears of the signal through a
socket, and ends the process without shutting down. Every file is written whole or not at all, so that loses nothing.
"""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Iterator

EXIT_CODE = 130
_PATIENCE = 1.0  # Seconds that a step which should not be cut short may delay the end.
_busy = threading.Lock()
_advice = ["Nothing was written: give the same command to start again."]


def advise(advice: str) -> None:
    """Set what an interruption will tell the user to do."""
    _advice[0] = advice


@contextlib.contextmanager
def postponed() -> Iterator[None]:
    """Let a short step end before an interruption does."""
    with _busy:
        yield


def _watch(listener: socket.socket) -> None:
    while heard := listener.recv(1):
        if heard[0] == signal.SIGINT:
            _busy.acquire(timeout=_PATIENCE)
            with contextlib.suppress(OSError):
                os.write(2, f"\nInterrupted. {_advice[0]}\n".encode(errors="replace"))
            os._exit(EXIT_CODE)


@contextlib.contextmanager
def ends_at_once() -> Iterator[None]:
    """Within this, Ctrl-C prints one line and ends the process. A signal that is ignored or handled stays so."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    listener, speaker = socket.socketpair()
    speaker.setblocking(False)
    (watcher := threading.Thread(target=_watch, args=(listener,), daemon=True)).start()
    earlier = signal.set_wakeup_fd(speaker.fileno())
    signal.signal(signal.SIGINT, lambda *_: None)
    advice = _advice[0]
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.set_wakeup_fd(earlier)
        speaker.close()
        watcher.join()
        listener.close()
        advise(advice)
