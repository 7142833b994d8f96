"""YAML as plain data: bounded in size, and with every fault given its line."""

from collections.abc import Sequence
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.constructor import SafeConstructor

MAX_DEPTH = 40
MAX_VALUES = 1_000_000


class ConfigError(ValueError):
    """Raised when a config is not valid. The message gives the place and the remedy.

    Examples:
        >>> try:
        ...     jm.runs.run({"market": {"family": "linear", "values": [[1, 3]]}, "sedes": 3})
        ... except jm.runs.ConfigError as error:
        ...     print("sedes" in str(error))
        True
    """


class _DatesAsText(SafeConstructor):
    """No key takes a date, and a name or a file may look like one."""


_DatesAsText.add_constructor("tag:yaml.org,2002:timestamp", SafeConstructor.construct_yaml_str)


def _reader() -> YAML:
    reader = YAML(typ="safe", pure=True)
    reader.Constructor = _DatesAsText
    return reader


def _is_too_large(text: str) -> bool:
    """Whether it is too deep, or its aliases would blow it up. Nothing is built."""
    sizes, open_nodes = {}, [(None, [0])]
    for event in _reader().parse(text):
        if isinstance(event, events.CollectionStartEvent | events.ScalarEvent):
            open_nodes.append((event.anchor, [1]))
        if isinstance(event, events.CollectionEndEvent | events.ScalarEvent):
            anchor, (size,) = open_nodes.pop()
            sizes[anchor] = size
            open_nodes[-1][1][0] += size
        if isinstance(event, events.AliasEvent):
            open_nodes[-1][1][0] += sizes.get(event.anchor, MAX_VALUES if event.anchor in dict(open_nodes) else 0)
        if len(open_nodes) > MAX_DEPTH or open_nodes[-1][1][0] > MAX_VALUES:
            return True
    return False


def parse(text: str, place: str) -> Any:
    try:
        if not _is_too_large(text):
            return _reader().load(text)
    except MemoryError:
        raise
    except Exception as error:  # The parser lets through whatever its own steps raise, even a failed assertion.
        line = f", line {mark.line + 1}" if (mark := getattr(error, "problem_mark", None)) else ""
        problem = getattr(error, "problem", None) or error
        raise ConfigError(
            f"{place}{line}: {problem}. Write plain YAML 1.2, indented with spaces and without tags or directives."
        ) from None
    raise ConfigError(
        f"{place} is over the limit of {MAX_DEPTH} levels or {MAX_VALUES:,} values. Put large tables in files."
    )


def line_of(text: str, keys: Sequence[Any]) -> int | None:
    """The line of the deepest of these keys that the file has."""
    node: Any = _reader().compose(text)
    line = None
    for key in keys:
        children = node.value if node is not None and isinstance(node.value, list) else []
        pairs = {child[0].value: child for child in children if isinstance(child, tuple)} or {
            str(k): (child, child) for k, child in enumerate(children)
        }
        if str(key) not in pairs:
            break
        start, node = pairs[str(key)]
        line = start.start_mark.line + 1
    return line
