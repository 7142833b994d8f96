"""Digests of the user's code, so that changed code never resumes or joins an earlier run.

A file's digest misses a notebook's cells, a closure's values and data that is read on import. A digest of the live
function misses what it reaches in roundabout ways. So a run records both.
"""

import ast
import contextlib
import functools
import hashlib
import importlib.util
import inspect
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

from .._config.registry import Own
from .._config.user_code import is_library
from .._store.publish import digest

_last_seen: dict[int, tuple[Own, str]] = {}  # By the id of each function or class, which this keeps alive.


def _files_of(folder: Path, parts: Sequence[str]) -> Iterator[Path]:
    """Those that importing a dotted name from this folder would run."""
    for depth in range(1, len(parts) + 1):
        stem = folder.joinpath(*parts[:depth])
        yield from filter(Path.is_file, (stem / "__init__.py", stem.with_name(f"{stem.name}.py")))


def _folders_holding(top: str) -> list[Path]:
    """Where a top-level module would be found. Nothing is imported."""
    with contextlib.suppress(ImportError, ValueError):
        if spec := importlib.util.find_spec(top):
            places = spec.submodule_search_locations or ([spec.origin] if spec.has_location else [])
            return [Path(place).parent for place in places if place]
    return []


def _imported_by(path: Path) -> Iterator[Path]:
    """By any statement in it, even one that has yet to run. Of installed packages, only its own."""
    with contextlib.suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            base, level = getattr(node, "module", None), getattr(node, "level", 0)
            for parts in (".".join(filter(None, (base, each.name))).split(".") for each in node.names):
                for folder in path.parents[level - 1 : level] if level else _folders_holding(parts[0]):
                    if level or not is_library(folder / parts[0]) or path.is_relative_to(folder / parts[0]):
                        yield from _files_of(folder, parts)


def _source_files(modules: Iterable[Any]) -> dict[str, str]:
    """By their paths within their packages, which do not depend on where those are."""
    waiting = [Path(file) for module in modules if (file := getattr(module, "__file__", None))]
    found = dict[Path, str]()
    while waiting:
        if (path := waiting.pop().resolve()) not in found and path.is_file():
            found[path] = digest(path)
            waiting += _imported_by(path)
    by_name = dict[str, list[str]]()
    for path, contents in found.items():
        root = next(folder for folder in path.parents if not (folder / "__init__.py").exists())
        by_name.setdefault(path.relative_to(root).as_posix(), []).append(contents)
    return {name: " ".join(sorted(each)) for name, each in sorted(by_name.items())}


def _is_users(thing: Any) -> bool:
    """Of a module, a function or a class. One that was typed into a notebook has no file."""
    if isinstance(thing, FunctionType):
        return not is_library(thing.__globals__.get("__file__") or thing.__code__.co_filename)
    module = thing if isinstance(thing, ModuleType) else sys.modules.get(thing.__module__)
    file = getattr(module, "__file__", None)
    return not is_library(file) if file else module is None or module.__name__ == "__main__"


def _names_in(code: CodeType) -> list[str]:
    inner = (name for each in code.co_consts if isinstance(each, CodeType) for name in _names_in(each))
    return [name for name in (*code.co_names, *inner) if not name.startswith("__")]


def _function_parts(function: FunctionType) -> list[Any]:
    names, cells = _names_in(function.__code__), []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # It may be empty.
            cells.append(cell.cell_contents)
    used = [*cells, *(function.__globals__[name] for name in names if name in function.__globals__)]
    modules = [vars(each) for each in used if isinstance(each, ModuleType) and _is_users(each)]
    attributes = [module[name] for module in modules for name in names if name in module]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, *used, *attributes]


def _parts(thing: Any) -> tuple[bytes, Sequence[Any]]:
    """What a thing is, and the things that it holds or uses. Neither has an address, a path or a set's order."""
    if isinstance(thing, int | float | complex | str | bytes | range | None):
        return repr(thing).encode(), ()
    if isinstance(thing, CodeType):
        return thing.co_code, (thing.co_consts, thing.co_names, thing.co_varnames)
    if isinstance(thing, FunctionType) and _is_users(thing):
        return b"function", _function_parts(thing)
    if inspect.isclass(thing) and _is_users(thing):
        members = [each for name, each in vars(thing).items() if callable(each) or not name.startswith("__")]
        return thing.__name__.encode(), [*thing.__bases__, *members]
    if isinstance(thing, Mapping | list | tuple):
        return b"collection", list(thing.items() if isinstance(thing, Mapping) else thing)
    if isinstance(thing, set | frozenset):
        return b"set", sorted(map(_digest_of, thing))
    if isinstance(thing, Path):
        return (digest(thing) if thing.is_file() else thing.name).encode(), ()
    if isinstance(thing, functools.partial):
        return b"partial", (thing.func, thing.args, thing.keywords)
    if isinstance(thing, ModuleType | type):
        return thing.__name__.encode(), ()
    return _object_parts(thing)


def _object_parts(thing: Any) -> tuple[bytes, Sequence[Any]]:
    if isinstance(thing, jax.Array) and jax.numpy.issubdtype(thing.dtype, jax.dtypes.prng_key):
        return b"key", [jax.random.key_data(thing)]
    if hasattr(type(thing), "__array__"):
        array = np.asarray(thing)
        return str(array.shape).encode(), [array.tolist() if array.dtype == object else array.tobytes()]
    wrapped = [getattr(thing, name, None) for name in ("__wrapped__", "__func__", "fget", "func")]
    is_leaf = jax.tree_util.all_leaves([thing])
    state = getattr(thing, "__dict__", None) if _is_users(type(thing)) else None if is_leaf else jax.tree.leaves(thing)
    return str(getattr(thing, "__name__", "")).encode(), [type(thing), state, *filter(callable, wrapped)]


def _digest_of(thing: Any) -> str:
    total, waiting, seen = hashlib.sha256(), [thing], dict[int, Any]()
    while waiting:
        thing = waiting.pop()
        label, parts = _parts(thing)
        # Only these can lead back to themselves. Each is held, so that its id is not used again.
        if parts and not isinstance(thing, tuple) and id(thing) in seen:
            parts = ()
        seen[id(thing)] = thing
        total.update(b"%d %d " % (len(label), len(parts)) + label)
        waiting += parts
    return total.hexdigest()


def code_digests(imported: Sequence[ModuleType], used: Iterable[Own]) -> dict[str, str]:
    """Of each source file, and of each function or class that a config names."""
    live = {each: _digest_of(each.target) for each in used}
    if any(_last_seen.get(id(each.target), (each, now))[1] != now for each, now in live.items()):
        jax.clear_caches()  # JAX knows a function by its identity, and would miss that a value it reads has changed.
    _last_seen.update({id(each.target): (each, now) for each, now in live.items()})
    defined = (inspect.unwrap(each.target) for each in live)
    homes = [sys.modules.get(each.__module__) for each in defined if isinstance(each, FunctionType | type)]
    homes = [module for module in homes if module and module.__name__.partition(".")[0] != "jaxmarket"]
    named = {f"{each.kind} {each.name}": now for each, now in live.items()}
    return _source_files([*imported, *homes]) | dict(sorted(named.items()))
