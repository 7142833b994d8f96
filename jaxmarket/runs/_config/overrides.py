"""Overrides such as `solver.tol=1e-6`: what their text means, and where it goes."""

import copy
import dataclasses
import os
import re
import types
import typing
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal

from pydantic import BaseModel

from .registry import Own
from .schema import Config
from .train_schema import NAMED_KEYS
from .yaml import ConfigError, parse

_QUOTED = re.compile(r"""'([^']|'')*'|"([^"\\]|\\.)*\"""", re.DOTALL)
_NULL = ("", "~", "null", "Null", "NULL")


def _members(kind: Any) -> Iterator[Any]:
    """The types that an annotation allows."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is Annotated:
        yield from _members(arguments[0])
    elif origin in (typing.Union, types.UnionType):
        yield from (member for each in arguments for member in _members(each))
    elif origin is Literal:
        yield from map(type, arguments)
    elif kind is not type(None):
        yield kind


def _inside(kind: Any, key: str) -> Any:
    """The annotation of a key within a type; None if it has no such key."""
    if typing.get_origin(kind) is list:
        return typing.get_args(kind)[0]
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        return kind.model_fields[key].annotation if key in kind.model_fields else None
    return typing.get_type_hints(kind).get(key) if dataclasses.is_dataclass(kind) else None


def _types_at(keys: Sequence[str]) -> set[Any]:
    kinds = {Config}
    for key in keys:
        kinds = {member for kind in kinds if (inner := _inside(kind, key)) is not None for member in _members(inner)}
    return kinds


def _fits(collection: Any, kinds: set[Any]) -> bool:
    lists = {kind for kind in kinds if typing.get_origin(kind) in (list, Sequence)}
    if isinstance(collection, list):
        return bool(lists)
    return all(any(_inside(kind, key) for kind in kinds - lists) for key in collection)


def value_of(key: str, text: str, users: Own | None) -> Any:
    """A number, a truth value, null, a list, a mapping or quoted text, as in YAML. Anything else is the text as typed.

    So is the value of a key that takes only text, and the name of a file that exists. If the key is a parameter
    of the user's code, its annotation there says what it takes.
    """
    place, kinds, bare = f"The override {key}", _types_at(key.split(".")), text.strip()
    if users is not None:
        kinds = {str} if users.is_annotated(key.rpartition(".")[2], r"^(<class ')?str('>)?$|\bPath\b") else set()
    if text in _NULL:
        return None
    if _QUOTED.fullmatch(bare):
        return parse(bare, place)
    if kinds == {str}:
        return text
    names_a_file = str in kinds and os.path.isfile(text)
    if bare.startswith(("[", "{")) and not names_a_file:
        return parse(text, place)
    try:
        value = parse(text, place)
    except ConfigError:
        return text
    if isinstance(value, list | dict):
        # Without brackets, a colon or a dash may as well be part of a name.
        return text if names_a_file or (str in kinds and not _fits(value, kinds)) else value
    # YAML would drop a comment, an anchor or a tag, and each of those is set off by a space.
    return value if isinstance(value, int | float) and len(bare.split()) == 1 else text


def assign(data: dict[str, Any], dotted: str, value: Any) -> None:
    """Set a dotted key. The rest of a key that starts with `sweep.` is one name."""
    node: Any = data
    keys = dotted.split(".")
    for depth, key in enumerate(keys):
        if keys[depth - 1 : depth] == ["sweep"]:
            key = ".".join(keys[depth:])
        last = depth == len(keys) - 1 or "." in key
        if isinstance(node, list) and not (key.isdecimal() and int(key) < len(node)):
            raise ConfigError(f"In {dotted}, {key!r} is not a position in a list of {len(node)}. Count from 0.")
        index: Any = int(key) if isinstance(node, list) else key
        if last:
            node[index] = copy.deepcopy(value)
            if value is None and isinstance(node, dict):
                del node[index]
            return
        if ".".join(keys[: depth + 1]) in NAMED_KEYS and isinstance(node, dict) and isinstance(node.get(key), str):
            node[key] = {"name": node[key]}
        if not isinstance(node[index] if isinstance(node, list) else node.get(index), dict | list):
            node[index] = {}
        node = node[index]
