"""Compiled programs, kept between commands. Loading one skips tracing as well as compiling.

An entry is machine code inside a pickle, so it is read only from a folder, and a file, that nobody else can write.
"""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import os
import pickle
import platform
import re
import stat
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

MOST_BYTES = 2**28  # A program is about a megabyte.
_OURS = re.compile(r"[0-9a-f]{64}\.program(\.\d+)?|jit_.*-[0-9a-f]{64}-(cache|atime)")  # The second kind is JAX's.
_DIGEST_BYTES = 32


class Executable(NamedTuple):
    """A compiled function from a list of arrays to another, and its result with their places instead of them."""

    compiled: Any
    skeleton: Any

    @staticmethod
    def of(function: Callable[..., Any], arguments: Sequence[Any], options: dict[str, Any]) -> "Executable":
        arrays, static = eqx.partition(arguments, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        skeletons = []

        def flat(leaves: list[Any]) -> list[Any]:
            results, shape = jax.tree.flatten(function(*eqx.combine(structure.unflatten(leaves), static)))
            skeletons.append(shape.unflatten(range(len(results))))
            return results

        flat.__name__ = function.__name__  # For JAX's logs.
        return Executable(jax.jit(flat).lower(leaves).compile(options), skeletons[0])

    def __call__(self, arguments: Sequence[Any]) -> Any:
        results = jax.device_get(self.compiled([leaf for leaf in jax.tree.leaves(arguments) if eqx.is_array(leaf)]))
        return jax.tree.map(results.__getitem__, self.skeleton)


def _is_private(facts: os.stat_result) -> bool:
    return facts.st_uid == os.geteuid() and not facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _processor() -> str:
    """Compiled code uses every instruction that the processor has, and a home folder may be shared by several."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first_core = itertools.takewhile(str.strip, file)
        return "".join(line for line in first_core if re.match("model|flags|Features|CPU", line))
    return platform.node()


@functools.cache
def _identity() -> bytes:
    """All that a program depends on, besides its arguments."""
    package = Path(__file__).parent.parent
    sources = [(path.relative_to(package).as_posix(), path.read_bytes()) for path in sorted(package.rglob("*.py"))]
    versions = [sys.version, *(module.__version__ for module in (jax, jaxlib, eqx, np))]  # pyright: ignore
    settings = sorted(pair for pair in os.environ.items() if pair[0].startswith(("JAX_", "XLA_", "EQX_")))
    return hashlib.sha256(pickle.dumps((sources, versions, settings, platform.machine(), _processor()))).digest()


def key_of(arguments: Any) -> str:
    """Of a program for arguments like these. A pickle holds every static field in full, as a repr might not."""
    shapes = jax.tree.map(lambda x: f"{x.dtype}{x.shape}" if eqx.is_array(x) else x, arguments)
    return hashlib.sha256(_identity() + pickle.dumps(shapes)).hexdigest()


@dataclasses.dataclass(frozen=True)
class Cache:
    """A folder that is the user's alone."""

    folder: Path

    @staticmethod
    @contextlib.contextmanager
    def opened() -> Iterator["Cache | None"]:
        """`find`, and afterwards `trim`."""
        cache = Cache.find()
        try:
            yield cache
        finally:
            if cache:
                cache.trim()

    @staticmethod
    def find() -> "Cache | None":
        """The user's, unless it is turned off or cannot be trusted."""
        default = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "jaxmarket")
        if not (name := os.environ.get("JAXMARKET_CACHE", str(default))) or not hasattr(os, "geteuid"):
            return None
        with contextlib.suppress(OSError):
            (folder := Path(name).resolve()).mkdir(mode=0o700, parents=True, exist_ok=True)
            if _is_private(folder.stat()):
                return Cache(folder)
            warnings.warn(
                f"The cache {folder} is not used, since it is not yours or others can write to it. "
                "Run `chmod go-w` on it, or set JAXMARKET_CACHE to another folder.",
                stacklevel=1,
            )
        return None

    def load(self, key: str) -> Executable | None:
        """None if there is no sound entry. Storing then replaces a damaged one."""
        # Whatever is wrong with an entry, compiling again is the remedy.
        with contextlib.suppress(Exception):
            path = self.folder / f"{key}.program"
            with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
                if not _is_private(os.fstat(file.fileno())):
                    return None
                digest, payload = file.read(_DIGEST_BYTES), file.read()
            if digest != hashlib.sha256(key.encode() + payload).digest():
                return None
            serialised, skeleton = pickle.loads(payload)
            if b"lapack_" in serialised[0]:
                # JAX links LAPACK when it first lowers a call to it. A program that is only loaded would crash.
                jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))
            compiled = serialize_executable.deserialize_and_load(*serialised, execution_devices=jax.devices()[:1])
            with contextlib.suppress(OSError):
                os.utime(path)  # The least recently used go first.
            return Executable(compiled, skeleton)
        return None

    def store(self, key: str, program: Executable) -> None:
        """If it can: a full disk, or a program that JAX cannot serialise, only costs time."""
        partial = self.folder / f"{key}.program.{os.getpid()}"
        with contextlib.suppress(OSError, ValueError, NotImplementedError, pickle.PicklingError, AttributeError):
            payload = pickle.dumps((serialize_executable.serialize(program.compiled), program.skeleton))
            with open(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
                file.write(hashlib.sha256(key.encode() + payload).digest() + payload)
            partial.replace(self.folder / f"{key}.program")

    def lend_to_jax(self) -> None:
        """For programs that are not kept whole, JAX's own cache saves XLA's share. The user's setting comes first."""
        if not jax.config.values["jax_compilation_cache_dir"]:
            jax.config.update("jax_compilation_cache_dir", str(self.folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)

    def trim(self) -> None:
        """Remove the oldest entries beyond the limit, and nothing else that is in the folder."""
        with contextlib.suppress(OSError):  # Another command may be trimming too.
            entries = [(path.lstat(), path) for path in self.folder.iterdir() if _OURS.fullmatch(path.name)]
            total = 0
            for facts, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
                if (total := total + facts.st_size) > MOST_BYTES:
                    path.unlink()


def forget_damaged(warning: str) -> bool:
    """JAX warns of an entry that it cannot read, and never replaces it. Returns whether that is now taken care of."""
    found = re.match(r"Error reading persistent compilation cache entry for '(\w+)'", warning)
    if not (found and (cache := Cache.find()) and jax.config.values["jax_compilation_cache_dir"] == str(cache.folder)):
        return False
    for path in cache.folder.glob(f"{found[1]}-*-cache"):
        with contextlib.suppress(OSError):
            path.unlink()
    return True
