"""Refusing a request that cannot fit before anything is allocated, and recognising an allocation that failed."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import jax

_PROCESS = Path("/proc/self")


class TooLargeError(MemoryError):
    """A `MemoryError` whose message already gives a remedy."""


def device_in_use() -> Any:
    """Return the device on which new arrays are placed. `jax.default_device` takes a device or a platform's name."""
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def device_memory() -> float:
    """Return the bytes that the device in use can hold, or infinity if that is not known.

    An accelerator has its own memory. A CPU has the host's, within the limits of the process.
    """
    return _memory_of(device_in_use())


@functools.cache
def _memory_of(device: Any) -> float:
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit
    if device.platform != "cpu":  # Its allocator keeps no statistics, and the host's memory says nothing of its own.
        return math.inf
    try:
        host = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf.
        return math.inf
    limits = [host]
    with contextlib.suppress(OSError, ValueError):  # Only Linux has control groups.
        for file in _limit_files():
            with contextlib.suppress(OSError, ValueError):  # A group without a limit has "max", or no such file.
                limits.append(int(file.read_text()))
    return min(limits)


def _limit_files() -> Iterator[Path]:
    """Yield the files with the memory limits of the process's control group and of each group above it.

    Slurm limits a job, and runs its tasks in groups further down.
    """
    groups = {}
    for line in (_PROCESS / "cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), PurePosixPath(group))
    for line in (_PROCESS / "mountinfo").read_text().splitlines():
        place, _, system = line.partition(" - ")
        (root, mount), kind, options = place.split()[3:5], system.split()[0], system.split()[-1].split(",")
        if kind == "cgroup2":  # Version 2 has one tree, which names no controller.
            group, name = groups.get(""), "memory.max"
        elif kind == "cgroup" and "memory" in options:
            group, name = groups.get("memory"), "memory.limit_in_bytes"
        else:
            continue
        # A container is shown only the part of the tree below `root`.
        below = group.relative_to(root) if group and group.is_relative_to(root) else PurePosixPath()
        yield from (Path(mount, level, name) for level in (below, *below.parents))


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise `MemoryError` if `size` bytes exceed the device."""
    if size > device_memory():
        raise TooLargeError(
            f"{what} needs about {size / 1e9:,.1f} GB, but the device has {device_memory() / 1e9:,.1f} GB. {remedy}"
        )


@contextlib.contextmanager
def if_memory_runs_out(remedy: str) -> Iterator[None]:
    """Turn an allocation that fails in XLA, NumPy, Arrow or Python into a `MemoryError` with this remedy."""
    try:
        yield
    except TooLargeError:
        raise
    except (MemoryError, RuntimeError, ValueError) as error:
        # XLA's status reaches Python under several types, and when wrapped in another status keeps only its words.
        signs = ("RESOURCE_EXHAUSTED", "Out of memory", "std::bad_alloc")
        if not (isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)):
            raise
        detail = str(error).partition("\n")[0].removeprefix("RESOURCE_EXHAUSTED: ").rstrip(".")
        raise TooLargeError(f"There is not enough memory{f' ({detail})' if detail else ''}. {remedy}") from error
