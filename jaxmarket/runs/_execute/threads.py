"""Work in threads, for what releases Python's lock: XLA, Arrow and zlib."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
_MOST_THREADS = 8  # Each holds a chunk in memory, and the one thread that feeds them cannot keep more busy.


def in_order(tasks: Iterable[Callable[[], T]], threads: int) -> Iterator[T]:
    """The tasks' results, with only a few under way at a time."""
    pending, threads = deque[Future[T]](), min(threads, _MOST_THREADS)
    with ThreadPoolExecutor(threads) as pool:
        for task in tasks:
            pending.append(pool.submit(task))
            while pending and (len(pending) > threads or pending[0].done()):
                yield pending.popleft().result()
        yield from (each.result() for each in pending)
