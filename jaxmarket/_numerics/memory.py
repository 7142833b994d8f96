"""Refusing a request that cannot fit, before anything is allocated."""

import functools
import math
import os
from pathlib import Path

import jax


@functools.cache
def device_memory() -> float:
    """Bytes that one device can hold: an accelerator's own memory, or the host's within its container's limit."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    try:
        host = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf.
        return math.inf
    try:
        return min(host, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return host


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise `MemoryError` if `size` bytes exceed the device."""
    if size > device_memory():
        raise MemoryError(
            f"{what} needs about {size / 1e9:,.1f} GB, but the device has {device_memory() / 1e9:,.1f} GB. {remedy}"
        )
