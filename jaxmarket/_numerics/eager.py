"""What is open only to a call made outside every JAX transformation, on a CPU: compiler options, and threads."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np

from .arrays import concrete
from .meshes import mesh_in_use

T = TypeVar("T")
Option: TypeAlias = tuple[str, Any]

# XLA's options come and go. Each only changes speed, and is left out where jaxlib does not know it.
_BRIEF: tuple[Option, ...] = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_disable_hlo_passes", "while-loop-invariant-code-motion"),
)
LIGHTLY_OPTIMISED = (*_BRIEF, ("xla_backend_optimization_level", 1))
"""About half the time to compile. Dense code runs up to a quarter slower; scatters and batches lose more."""
UNOPTIMISED = (*_BRIEF, ("xla_backend_optimization_level", 0))
"""Half of that again, for code that runs several times slower."""
OWN_REDUCTIONS = (("xla_cpu_experimental_ynn_fusion_type", ""),)
"""Keeps sums out of the YNNPACK library, which wakes other threads even for small ones."""


def is_eager(tree: Any) -> bool:
    """Whether the tree's arrays are plain ones on one CPU device, with no `jit` being traced and no mesh in use."""
    probe, arrays = jax.device_put(False), [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    if concrete(probe) is None or any(type(x) is not type(probe) for x in arrays):
        return False
    if not mesh_in_use(arrays).empty:
        return False
    return [device.platform for device in {device for x in arrays for device in x.sharding.device_set}] == ["cpu"]


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def known_options(options: tuple[Option, ...]) -> dict[str, Any]:
    """Those that this jaxlib has. It refuses the others by name before it compiles, so one empty program tells."""
    program, known = jax.jit(lambda x: x).lower(np.False_), dict(options)
    while known:
        try:
            program.compile(known)
            break
        except jax.errors.JaxRuntimeError as error:
            refused = [name for name in known if name in str(error)] or list(known)
            known = {name: value for name, value in known.items() if name not in refused}
    return known


@functools.cache
def tuned(function: Callable[..., T], options: tuple[Option, ...]) -> Callable[..., T]:
    """`eqx.filter_jit(function)` with compiler options. With any, call it only where `is_eager`."""
    if not options:
        return eqx.filter_jit(function)
    return eqx.filter_jit(function, compiler_options=known_options(options))  # pyright: ignore[reportCallIssue]


def side_by_side(function: Any, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
    """Call a `tuned` function on arguments that are alike in shape, each in a thread of its own.

    It is compiled here, since the caller's JAX settings, such as `enable_x64`, may hold in this thread only.
    """
    calls = [jax.tree.map(lambda x: jax.device_put(x) if eqx.is_array(x) else x, call) for call in calls]
    compiled = function.lower(*calls[0]).compile()
    with ThreadPoolExecutor(len(calls)) as pool:
        return list(pool.map(lambda call: jax.block_until_ready(compiled(*call)), calls))
