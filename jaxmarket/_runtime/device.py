"""Facts about the device that will do the work, and about the call that is being made."""

import contextlib
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from .._numerics.arrays import is_traced
from .._numerics.memory import device_in_use, device_memory
from .meshes import mesh_in_use


class Device(NamedTuple):
    """The facts on which every choice of chunks, lanes and threads rests.

    Attributes:
        platform: JAX's name for the kind of device, such as "cpu" or "gpu".
        memory: The bytes that the device can hold, or infinity if that is not known.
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


def described() -> dict[str, Any]:
    """Describe the device in use for a record: its platform, its model, and how many like it JAX has."""
    own = device_in_use()
    return {"platform": own.platform, "kind": own.device_kind, "count": jax.device_count(own.platform)}


def is_plain(tree: Any) -> bool:
    """Say whether this is a plain call: no `jit` is being traced, and none of the tree's arrays is a tracer."""
    return not any(map(is_traced, (jax.device_put(False), *jax.tree.leaves(tree))))


def _holders(tree: Any, committed: bool = False) -> set[Any]:
    """Find the devices that hold a tree's concrete arrays, or only those arrays that the user has put there."""
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and not is_traced(x))
    return {device for x in arrays if not committed or x.committed for device in x.sharding.device_set}


def is_plain_on_one_device(tree: Any) -> bool:
    """Say whether this is a plain call on one device, which may pad its market and put off compiling a rescue."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return is_plain(arrays) and mesh_in_use(arrays).empty and len(_holders(arrays, True) or _holders(arrays)) == 1


def is_plain_on_cpu(tree: Any) -> bool:
    """Say whether this is a plain call on one CPU device, which alone may use compiler options and threads."""
    return is_plain_on_one_device(tree) and all(each.platform == "cpu" for each in _holders(tree))


def placed_like(tree: Any, devices: Sequence[Any] | None = None) -> contextlib.AbstractContextManager[Any]:
    """Make the device that will do the work the default one, if it is of another kind, as a CPU beside a GPU is.

    Work goes to `devices`, or else to where its arrays are committed. Every later choice then suits that device.
    """
    local = [each for each in devices or _holders(tree, True) if each.process_index == jax.process_index()]
    other = next((each for each in local if each.platform != device_in_use().platform), None)
    return contextlib.nullcontext() if other is None else jax.default_device(other)
