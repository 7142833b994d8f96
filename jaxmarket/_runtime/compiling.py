"""Compiling a function with XLA's options, through the cache, or for several threads. Only a plain call can do so."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np

from .._numerics.arrays import on_device
from . import notice
from .cache import cache_in_use
from .device import is_plain, is_plain_on_cpu

T = TypeVar("T")
Option: TypeAlias = tuple[str, Any]

# XLA's options come and go. Each only changes speed, and is left out where jaxlib does not know it.
_BRIEF: tuple[Option, ...] = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_disable_hlo_passes", "while-loop-invariant-code-motion"),
)
LIGHTLY_OPTIMISED = (*_BRIEF, ("xla_backend_optimization_level", 1))
"""Options that about halve the time to compile. Dense code runs up to a quarter slower; scatters and batches more."""
UNOPTIMISED = (*_BRIEF, ("xla_backend_optimization_level", 0))
"""Options that halve the time to compile once more, for code that runs several times slower."""
OWN_REDUCTIONS = (("xla_cpu_experimental_ynn_fusion_type", ""),)
"""An option that keeps sums out of the YNNPACK library, which wakes other threads even for small ones."""


@functools.cache
def known_options(options: tuple[Option, ...]) -> dict[str, Any]:
    """Return the options that this jaxlib has. It refuses the others by name, before it compiles anything."""
    program, known = jax.jit(lambda x: x).lower(np.False_), dict(options)
    while known:
        try:
            program.compile(known)
            break
        except jax.errors.JaxRuntimeError as error:
            refused = [name for name in known if name in str(error)] or list(known)
            known = {name: value for name, value in known.items() if name not in refused}
    return known


class Tuned(Generic[T]):
    """A jitted function. A plain call of it goes through the cache, if one is in use, and may give the notice."""

    def __init__(self, function: Callable[..., T], options: tuple[Option, ...]):
        self._function, self._options = function, known_options(options) if options else {}
        settings: Any = {"compiler_options": self._options} if options else {}
        self._jitted: Any = eqx.filter_jit(function, **settings)

    def __call__(self, *arguments: Any) -> T:
        with self._noticed(arguments):
            return (self._kept(arguments) or self._jitted)(*arguments)

    def compiled(self, *arguments: Any) -> Callable[..., T]:
        """Compile the function ahead of time, for arguments like these."""
        with self._noticed(arguments):
            return self._kept(arguments) or self._jitted.lower(*arguments).compile()

    def _kept(self, arguments: Sequence[Any]) -> Callable[..., T] | None:
        """Return the cache's program for these arguments, or None if the call cannot go through the cache."""
        cache = cache_in_use()
        if cache is None or not is_plain_on_cpu(arguments) or jax.config.values["jax_disable_jit"]:
            return None
        return cache.program(self._function, arguments, self._options)

    def _noticed(self, arguments: Sequence[Any]) -> contextlib.AbstractContextManager[None]:
        due = notice.is_due() and is_plain(arguments)
        return notice.if_slow_to_compile() if due else contextlib.nullcontext()


@functools.cache
def tuned(function: Callable[..., T], options: tuple[Option, ...]) -> Tuned[T]:
    """Return `eqx.filter_jit(function)` with compiler options. With any, call it only where `is_plain_on_cpu`."""
    return Tuned(function, options)


def side_by_side(function: Tuned[Any], calls: Sequence[tuple[Any, ...]]) -> list[Any]:
    """Call a `tuned` function on arguments that are alike in shape, each in a thread of its own.

    It is compiled here, since the caller's JAX settings, such as `enable_x64`, may hold in this thread only.
    """
    calls = [on_device(call) for call in calls]
    compiled = function.compiled(*calls[0])
    with ThreadPoolExecutor(len(calls)) as pool:
        return list(pool.map(lambda call: jax.block_until_ready(compiled(*call)), calls))
