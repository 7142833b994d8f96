"""The files that a config names."""

import contextlib
import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from ...io._formats.sources import without_member
from ...io._formats.text import plain
from .sections import OpenSection, Section

FILE_KEYS = frozenset(
    (
        *("values", "weights", "payoffs", "network", "demands", "accounts"),
        *("budgets", "supply", "endowments", "reserves", "targets", "disagreement"),
        *("total", "each", "matrix", "observed", "trade", "new_tariffs"),
    )
)


def _as_stored(path: Path) -> Path:
    """The path as the disk spells it. Reading a config composes its accents and makes its spaces plain ones, and a
    file's name may have either form.
    """
    if os.path.lexists(path) or path.parent == path:
        return path
    parent = _as_stored(path.parent)
    with contextlib.suppress(OSError, ValueError):
        alike = [name for name in os.listdir(parent) if plain(name) == plain(path.name)]
        if len(alike) == 1:
            return parent / alike[0]
    return parent / path.name


def _located(name: str, folder: Path) -> str:
    file, member = without_member(os.path.expanduser(name))
    spellings = [_as_stored(folder / each) for each in (str(file), str(file).replace("\\", "/"))]
    path = os.path.abspath(next(filter(os.path.exists, spellings), spellings[-1]))
    return path if member is None else f"{path}#{member}"


def anchored(data: Any, folder: Path, file_keys: Collection[str], key: str = "", swept: bool = False) -> Any:
    """The data with its relative paths made absolute."""
    if isinstance(data, dict):
        return {
            name: item
            if name in ("plots", "design", "economy")
            else anchored(item, folder, file_keys, str(name).rpartition(".")[2], key == "sweep")
            for name, item in data.items()
        }
    if isinstance(data, list):
        return [anchored(item, folder, file_keys, key if swept else "") for item in data]
    if isinstance(data, str) and _names_file(key, data, file_keys):
        return _located(data, folder)
    return data


def _names_file(key: str, text: str, file_keys: Collection[str]) -> bool:
    return key in file_keys and not (key == "network" and re.fullmatch("random|sndlib:.*", text))


def _texts(data: Any) -> Iterator[str]:
    """The paths in an argument of the user's code, which may be a list or a mapping of them."""
    if isinstance(data, str | os.PathLike):
        yield str(data)
    for item in data.values() if isinstance(data, dict) else data if isinstance(data, list | tuple) else ():
        yield from _texts(item)


def named_paths(data: Any, key: str = "") -> Iterator[tuple[str, bool]]:
    """Each path in a validated section, and whether it is a folder of trade tables.

    A `Path` parameter of the user's code counts even if it is left at its default.
    """
    if isinstance(data, OpenSection) and (users := data.users_code):
        arguments = {name: each.default for name, each in users.parameters.items()} | data.users_arguments
        paths = _texts([each for name, each in arguments.items() if users.takes_file(name)])
        yield from ((path, False) for path in paths)
        data = {name: each for name, each in data if name not in arguments}
    if isinstance(data, str) and _names_file(key, data, FILE_KEYS):
        yield data, key == "trade"
    items = data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ()
    for inner, item in data if isinstance(data, Section) else items:
        yield from named_paths(item, str(inner))
