"""What the runtime knows about the device that will do the work, and about the call that is being made."""

import os
from typing import Any, NamedTuple

import jax

from .._numerics.arrays import is_traced
from .._numerics.memory import device_in_use, device_memory
from .meshes import mesh_in_use


class Device(NamedTuple):
    """The facts on which every choice of chunks, lanes and threads rests.

    Attributes:
        platform: JAX's name for the kind of device, such as "cpu" or "gpu".
        memory: The bytes that the device can hold.
        cores: The host's cores that this process may use.
    """

    platform: str
    memory: float
    cores: int

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"


def current() -> Device:
    """Describe the device on which new arrays are placed. A test can replace this function to stand in for a GPU."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return Device(device_in_use().platform, device_memory(), cores)


def is_plain(tree: Any) -> bool:
    """Say whether this is a plain call: no `jit` is being traced, and none of the tree's arrays is a tracer."""
    return not any(map(is_traced, (jax.device_put(False), *jax.tree.leaves(tree))))


def is_plain_on_cpu(tree: Any) -> bool:
    """Say whether this is a plain call on one CPU device, which alone may use compiler options and threads."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    if not is_plain(arrays) or not mesh_in_use(arrays).empty:
        return False
    return [device.platform for device in {device for x in arrays for device in x.sharding.device_set}] == ["cpu"]
