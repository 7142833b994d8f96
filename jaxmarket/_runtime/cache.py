"""Compiled programs, kept between processes. Loading a whole one skips tracing as well as compiling.

An entry is machine code inside a pickle, so it is read only from a folder, and a file, that nobody else can write.
"""

import contextlib
import dataclasses
import functools
import hashlib
import math
import os
import pickle
import re
import stat
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from . import notice
from .executables import Executable, key_of, processor, signature_of

MOST_BYTES = 2**28  # A program is about a megabyte.
_MOST_LOADED = 64  # Each kernel takes memory maps, of which Linux allows a process about 65,000.
_SHORTEST_COMPILATION = 0.2  # Seconds. JAX's default of 1 would leave out a solve's smaller programs.
_DIGEST_BYTES = 32
_PROGRAM = re.compile(r"[0-9a-f]{64}\.program(\.\w+)?")
_JAX_FOLDER = re.compile("jax-[0-9a-f]{16}")
# An older installation may have had JAX write into the folder itself.
_LOOSE_JAX_ENTRY = re.compile("jit_.*-[0-9a-f]{64}-(cache|atime)|xla_gpu_per_fusion_autotune_cache_dir")
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
_compiling = threading.RLock()


@dataclasses.dataclass(frozen=True)
class Cache:
    """A folder of compiled programs that only this user can write to."""

    folder: Path
    _loaded: dict[Any, Executable | None] = dataclasses.field(default_factory=dict, compare=False)

    @staticmethod
    def find(folder: str | os.PathLike[str] | None = None) -> "Cache | None":
        """Return the cache in this folder, or else in the default one.

        The result is None if the cache is turned off or cannot be trusted.
        """
        default = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "jaxmarket")
        name = os.environ.get("JAXMARKET_CACHE", str(default)) if folder is None else folder
        if not name or not hasattr(os, "geteuid"):
            return None
        path = Path(name).expanduser().resolve()
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _is_private(path.stat()):
                (cache := Cache(path)).jax_folder.mkdir(mode=0o700, exist_ok=True)
                if _is_private(facts := cache.jax_folder.lstat()) and stat.S_ISDIR(facts.st_mode):
                    cache.jax_folder.chmod(0o700)
                    return cache
            reason = "it is not yours or others can write to it. Run `chmod go-w` on it, or choose"
        except OSError as error:
            if folder is None:  # A home that cannot be written to is no reason for a note on every command.
                return None
            reason = f"it cannot be written to ({error.strerror}). Choose"
        where = "with JAXMARKET_CACHE" if folder is None else "for `use_cache`"
        warnings.warn(f"The cache {path} is not used, since {reason} another folder {where}.", stacklevel=3)
        return None

    @functools.cached_property
    def jax_folder(self) -> Path:
        """Return the folder for JAX's own cache. Nobody else can enter it, and each kind of processor has its own."""
        return self.folder / f"jax-{hashlib.sha256(processor().encode()).hexdigest()[:16]}"

    def program(
        self, function: Callable[..., Any], arguments: Sequence[Any], options: dict[str, Any]
    ) -> Executable | None:
        """Return the program for a call on a CPU, by loading it or else by compiling and keeping it.

        The result is None if the call holds the user's code.
        """
        call = (function, tuple(arguments), options)
        signature = signature_of(call)
        try:
            program = self._loaded.pop(signature)
        except KeyError:
            key = key_of(call)
            program = None if key is None else self.load(key) or self.compile(key, function, arguments, options)
        self._loaded[signature] = program  # Last, as the most recently used.
        for oldest in list(self._loaded)[:-_MOST_LOADED]:
            self._loaded.pop(oldest, None)
        return program

    def load(self, key: str) -> Executable | None:
        """Load the program with this key, or return None if there is no sound entry.

        Compiling then replaces a damaged one.
        """
        # Whatever is wrong with an entry, compiling again is the remedy.
        with contextlib.suppress(Exception):
            contents = _read_private(path := self.folder / f"{key}.program")
            digest, payload = contents[:_DIGEST_BYTES], contents[_DIGEST_BYTES:]
            if digest == hashlib.sha256(key.encode() + payload).digest():
                with contextlib.suppress(OSError):
                    os.utime(path)  # The least recently used go first.
                return Executable.from_bytes(payload)
        return None

    def compile(
        self, key: str, function: Callable[..., Any], arguments: Sequence[Any], options: dict[str, Any]
    ) -> Executable:
        """Compile a program, and keep it under this key if that can be done.

        A full disk, or a program that JAX cannot serialise, only costs time.
        """
        with _not_kept_by_jax():  # The name keeps it apart from any program that JAX has kept before.
            program = Executable.of(function, arguments, options, f"{function.__name__}_{key[:16]}")
        with contextlib.suppress(OSError, ValueError, NotImplementedError, pickle.PicklingError, AttributeError):
            payload, path = program.to_bytes(), self.folder / f"{key}.program"
            # Renaming a private temporary file makes the entry appear whole or not at all.
            with tempfile.NamedTemporaryFile(dir=self.folder, prefix=f"{path.name}.", delete=False) as file:
                file.write(hashlib.sha256(key.encode() + payload).digest() + payload)
            os.replace(file.name, path)
        self.trim()
        return program

    def _files(self) -> Iterator[Path]:
        """Yield the cache's entries, with those of JAX and of a GPU's autotuning, and no other file of the folder."""
        users_own = Path(_jax_folder() or os.devnull).resolve() == self.folder
        for path in self.folder.iterdir():
            loose = _LOOSE_JAX_ENTRY.fullmatch(path.name) and not users_own
            if loose or _PROGRAM.fullmatch(path.name) or _JAX_FOLDER.fullmatch(path.name):
                is_folder = path.is_dir() and not path.is_symlink()
                yield from (each for each in path.rglob("*") if not each.is_dir()) if is_folder else [path]

    def trim(self) -> None:
        """Remove the oldest entries beyond the limit."""
        with contextlib.suppress(OSError):  # Another process may be trimming too.
            entries, total = [(path.lstat(), path) for path in self._files()], 0
            for facts, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
                if (total := total + facts.st_size) > MOST_BYTES:
                    path.unlink(missing_ok=True)


_in_use: Cache | None = None


def cache_in_use() -> Cache | None:
    return _in_use


def _jax_folder() -> str | None:
    return jax.config.values["jax_compilation_cache_dir"]


@contextlib.contextmanager
def _not_kept_by_jax() -> Iterator[None]:
    """Keep a program out of JAX's own cache, since one that JAX loads from there cannot be serialised again."""
    with _compiling:
        shortest = jax.config.values[_THRESHOLD]
        jax.config.update(_THRESHOLD, math.inf)
        try:
            yield
        finally:
            jax.config.update(_THRESHOLD, shortest)


def _is_private(facts: os.stat_result) -> bool:
    """Say whether only this user can write to a file or folder."""
    return facts.st_uid == os.geteuid() and not facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _read_private(path: Path) -> bytes:
    """Read a plain file that only this user can write to, and raise `OSError` for any other."""
    with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
        facts = os.fstat(file.fileno())
        if not (stat.S_ISREG(facts.st_mode) and _is_private(facts)):
            raise PermissionError(path)
        return file.read()


def use_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled programs on disk, so that only the first Python process waits for them to compile.

    A plain `solve` of built-in families on a CPU is kept whole. Everything else, your own jitted functions included,
    goes to JAX's persistent cache, which this call turns on unless you have given it a folder already. After
    `jax.distributed.initialize` no cache is used.

    Args:
        folder: The folder for the programs, which are held to 256 MB. By default it is the one that the command line
            uses: `JAXMARKET_CACHE`, or else `~/.cache/jaxmarket`. Entries are code, so a folder that others can write
            to is not used, and a warning says so.

    Examples:
        Call it once, before the first solve:

        >>> jm.use_cache()  # doctest: +SKIP
    """
    global _in_use
    notice.silence()
    ours_to_set = not _jax_folder() or (_in_use is not None and _jax_folder() == str(_in_use.jax_folder))
    # JAX writes its cache on the first host alone. In a second run that host would skip the tuning of a GPU's kernels,
    # and the others would wait for it for ever.
    _in_use = None if jax.distributed.is_initialized() else Cache.find(folder)
    if _in_use:
        _in_use.trim()
    wanted = _in_use and str(_in_use.jax_folder)
    if ours_to_set and wanted != (_jax_folder() or None):
        jax.config.update("jax_compilation_cache_dir", wanted)
        compilation_cache.reset_cache()  # JAX reads that setting only once.
        if jax.config.values[_THRESHOLD] == 1:
            jax.config.update(_THRESHOLD, _SHORTEST_COMPILATION)
