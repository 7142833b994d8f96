"""A compiled program that can outlive its process, and the key of all that it depends on."""

import contextlib
import functools
import hashlib
import io
import itertools
import os
import pickle
import platform
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

_PACKAGE = Path(__file__).parent.parent
# The key has the source or the version of these. Any other code may change under the same name.
_KEYED_PACKAGES = {"jaxmarket", "jax", "jaxlib", "equinox", "numpy", "builtins", "copyreg", "functools"}
_NOT_IN_A_PROGRAM = re.compile("cache|_log_|logging", re.IGNORECASE)  # Among JAX's settings.


class Executable(NamedTuple):
    """A compiled function from one list of arrays to another, with the structure of its result.

    In that `skeleton`, each array is replaced by its place in the list.
    """

    compiled: Any
    skeleton: Any

    @staticmethod
    def of(function: Callable[..., Any], arguments: Sequence[Any], options: dict[str, Any], name: str) -> "Executable":
        """Compile a function for these arguments. `name` is the program's name in JAX's logs and in JAX's cache."""
        arrays, static = eqx.partition(arguments, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        skeletons = []

        def flat(leaves: list[Any]) -> list[Any]:
            results, shape = jax.tree.flatten(function(*eqx.combine(structure.unflatten(leaves), static)))
            places = itertools.count()
            skeletons.append(shape.unflatten(_Place(next(places)) if eqx.is_array(x) else x for x in results))
            return [x for x in results if eqx.is_array(x)]

        flat.__name__ = name
        return Executable(jax.jit(flat).lower(leaves).compile(options), skeletons[0])

    def __call__(self, *arguments: Any) -> Any:
        results = jax.block_until_ready(self.compiled([x for x in jax.tree.leaves(arguments) if eqx.is_array(x)]))
        return jax.tree.map(lambda x: results[x] if isinstance(x, _Place) else x, self.skeleton)

    def to_bytes(self) -> bytes:
        serialised = serialize_executable.serialize(self.compiled)
        (device,) = self.compiled.runtime_executable().local_devices()
        return pickle.dumps((serialised, self.skeleton, device.id))

    @staticmethod
    def from_bytes(payload: bytes) -> "Executable":
        """Load a program that `to_bytes` wrote. Loading runs whatever code the bytes hold."""
        serialised, skeleton, device_id = pickle.loads(payload)
        if b"lapack_" in serialised[0]:
            # JAX links LAPACK when it first lowers a call to it. A program that is only loaded would crash.
            jax.jit(jax.lax.linalg.cholesky).trace(np.eye(1, dtype=np.float32)).lower(lowering_platforms=("cpu",))
        devices = [device for device in jax.local_devices(backend="cpu") if device.id == device_id]
        compiled = serialize_executable.deserialize_and_load(*serialised, backend="cpu", execution_devices=devices)
        return Executable(compiled, skeleton)


class _Place(int):
    """The index of an array among a program's results."""


def processor() -> str:
    """Describe the processor, so that code is loaded only on the kind for which it was compiled.

    Compiled code uses every instruction that the processor has, and a home folder may be shared by several machines.
    """
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first_core = itertools.takewhile(str.strip, file)
        return platform.machine() + "".join(line for line in first_core if re.match("model|flags|Features|CPU", line))
    return platform.node()


@functools.cache
def _installation() -> bytes:
    """Digest everything that a program depends on and that cannot change within a process."""
    sources = [(path.relative_to(_PACKAGE).as_posix(), path.read_bytes()) for path in sorted(_PACKAGE.rglob("*.py"))]
    versions = [sys.version, *(module.__version__ for module in (jax, jaxlib, eqx, np))]  # pyright: ignore
    variables = [pair for pair in os.environ.items() if pair[0].startswith(("JAX_", "XLA_", "EQX_"))]
    variables = sorted(pair for pair in variables if not _NOT_IN_A_PROGRAM.search(pair[0]) or pair[0] == "XLA_FLAGS")
    return hashlib.sha256(pickle.dumps((sources, versions, variables, processor()))).digest()


@functools.cache
def _setting_names() -> list[str]:
    return sorted(name for name in jax.config.values if not _NOT_IN_A_PROGRAM.search(name))


def signature_of(call: Any) -> tuple[Any, ...]:
    """Return a value that is equal for all the calls that one program serves.

    It holds their static parts, their arrays' types, and JAX's settings.
    """

    def kind(x: Any) -> Any:
        if not eqx.is_array(x):
            return type(x).__name__, x  # Since 1, 1.0 and True are equal.
        placed = x.sharding if isinstance(x, jax.Array) and x.committed else None
        return x.dtype.name, x.shape, getattr(x, "weak_type", False), str(placed)

    (leaves, structure), settings = jax.tree.flatten(call), jax.config.values
    return structure, tuple(map(kind, leaves)), repr([settings[name] for name in _setting_names()])


class _LibraryPickler(pickle.Pickler):
    """A pickler that refuses the user's functions and classes, since a pickle holds those only by name."""

    def reducer_override(self, obj: Any) -> Any:
        module = getattr(obj, "__module__", None) or type(obj).__module__
        if module.partition(".")[0] not in _KEYED_PACKAGES:
            raise pickle.PicklingError(obj)
        return NotImplemented


def key_of(call: Any) -> str | None:
    """Return the cache's key for a call, or None if the call holds code whose changes a key would miss.

    A pickle holds every static field in full, as a repr might not.
    """
    pickler = _LibraryPickler(contents := io.BytesIO())
    pickler.fast = True  # Otherwise the bytes depend on which equal objects are the same object.
    try:
        pickler.dump(signature_of(call))
    except Exception:  # An object's own `__reduce__` may raise anything.
        return None
    return hashlib.sha256(_installation() + contents.getvalue()).hexdigest()
