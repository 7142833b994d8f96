"""From a YAML file and overrides to validated configs, one for each point of the sweep. Nothing is ever executed."""

import copy
import difflib
import itertools
import math
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError
from ruamel.yaml import YAML, YAMLError, events

from ..io._options import FileName
from ..io._text import read_text
from ._schema import TASKS, Config

MAX_BYTES = 2**22
MAX_DEPTH = 40
MAX_VALUES = 1_000_000
MAX_POINTS = 100_000
MAX_RUNS = 10_000_000
FILE_KEYS = (
    "values",
    "budgets",
    "supply",
    "endowments",
    "payoffs",
    "weights",
    "network",
    "demands",
    "reserves",
    "targets",
    "disagreement",
    "accounts",
    "total",
    "each",
    "matrix",
)
_VARYING = ("market", "solver", "compare", *TASKS)


class ConfigError(ValueError):
    """A config is not valid. The message gives the place and the remedy."""


class SweepPoint(NamedTuple):
    """One point of the sweep, and the columns that tell it from the others."""

    config: Config
    labels: dict[str, Any]
    notes: tuple[str, ...] = ()


def _parse(text: str, place: str) -> Any:
    """Plain data, refused at once if it is too deep, or if its aliases would blow it up."""
    sizes, open_nodes = {}, [(None, [0])]
    try:
        for event in YAML(typ="safe", pure=True).parse(text):
            if isinstance(event, events.CollectionStartEvent | events.ScalarEvent):
                open_nodes.append((event.anchor, [1]))
            if isinstance(event, events.CollectionEndEvent | events.ScalarEvent):
                anchor, (size,) = open_nodes.pop()
                sizes[anchor] = size
                open_nodes[-1][1][0] += size
            if isinstance(event, events.AliasEvent):
                open_nodes[-1][1][0] += sizes.get(event.anchor, MAX_VALUES if event.anchor in dict(open_nodes) else 0)
            if len(open_nodes) > MAX_DEPTH or open_nodes[-1][1][0] > MAX_VALUES:
                raise ConfigError(
                    f"{place} is over the limit of {MAX_DEPTH} levels or {MAX_VALUES:,} values. "
                    "Put large tables in files."
                )
        return YAML(typ="safe", pure=True).load(text)
    except (YAMLError, TypeError) as error:
        line = f", line {mark.line + 1}" if (mark := getattr(error, "problem_mark", None)) else ""
        problem = getattr(error, "problem", None) or error
        raise ConfigError(
            f"{place}{line}: {problem}. Write plain YAML, indented with spaces and without tags."
        ) from None


def _line_of(text: str, keys: Sequence[Any]) -> int | None:
    """The line of the deepest of these keys that the file has."""
    node, line = YAML(typ="safe", pure=True).compose(text), None
    for key in keys:
        children = node.value if isinstance(node.value, list) else []
        pairs = {child[0].value: child for child in children if isinstance(child, tuple)} or {
            str(k): (child, child) for k, child in enumerate(children)
        }
        if str(key) not in pairs:
            break
        start, node = pairs[str(key)]
        line = start.start_mark.line + 1
    return line


def _anchored(data: Any, folder: Path, key: str = "", swept: bool = False) -> Any:
    """The data with its relative paths made absolute."""
    if isinstance(data, dict):
        return {
            k: v
            if k in ("plots", "design", "economy")
            else _anchored(v, folder, str(k).rpartition(".")[2], key == "sweep")
            for k, v in data.items()
        }
    if isinstance(data, list):
        return [_anchored(item, folder, key if swept else "") for item in data]
    if isinstance(data, str) and key in FILE_KEYS and not (key == "network" and re.fullmatch("random|sndlib:.*", data)):
        path = os.path.expanduser(data)
        return os.path.abspath(folder / (path if (folder / path).exists() else path.replace("\\", "/")))
    return data


def _assign(data: dict[str, Any], dotted: str, value: Any) -> None:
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
        if not isinstance(node[index] if isinstance(node, list) else node.get(index), dict | list):
            node[index] = {}
        node = node[index]


def validate(data: Any, place: Callable[[Sequence[Any]], str]) -> Config:
    try:
        return Config.model_validate(data)
    except ValidationError as error:
        first = max(error.errors(), key=lambda each: (each["type"] == "unknown_key", len(each["loc"])))
        context, keys, node = first.get("ctx", {}), [], data
        key: Any
        for key in (*first["loc"], *([context["key"]] if "key" in context else ())):
            # A location also names the members of unions, which the file does not.
            if (isinstance(node, dict) and key in node) or (isinstance(node, list) and isinstance(key, int)):
                keys, node = [*keys, key], node[key]
        message = first["msg"].removeprefix("Value error, ")
        if first["type"] == "missing":
            message = f"`{first['loc'][-1]}` is missing"
        elif not isinstance(first["input"], dict | list):
            choices = difflib.get_close_matches(
                str(first["input"]).lower(), re.findall(r"'([^']+)'", str(context.get("expected"))), 1
            )
            message += f", not {first['input']!r}" + "".join(f" (did you mean {choice!r}?)" for choice in choices)
        raise ConfigError(f"{place(keys)}: {message}.") from None


def _drop_generated(data: dict[str, Any], overridden: Sequence[str]) -> tuple[str, ...]:
    """Random budgets and supplies go with the random values that an override has replaced by a file. With several
    seeds they stay, since the draws are then the experiment.
    """
    market = data.get("market")
    if "market.values" not in overridden or not isinstance(market, dict) or not isinstance(market.get("values"), str):
        return ()
    drawn = [
        key
        for key in ("budgets", "supply")
        if isinstance(market.get(key), dict) and not any(each.startswith(f"market.{key}") for each in overridden)
    ]
    if not drawn or data.get("seeds", 1) != 1:
        return ()
    for key in drawn:
        del market[key]
    return tuple(
        f"The config's random market.{key} went with its random values: each is 1, unless the file has its own. "
        f"Set market.{key} to choose others."
        for key in drawn
    )


def read_config(path: FileName, overrides: Sequence[str] = ()) -> tuple[Config, list[SweepPoint]]:
    """The config and its points. Its own paths are relative to it, and an override's to the working directory."""
    path, text = Path(path), read_text(path, limit=MAX_BYTES)
    if not isinstance(data := _parse(text, str(path)), dict):
        raise ConfigError(f"{path} is not a config. It needs at least a `market:` section.")
    data, overridden = {"name": path.stem, **_anchored(data, path.parent)}, []
    for override in overrides:
        key, equals, value = override.partition("=")
        if not (key and equals):
            raise ConfigError(f"The override {override!r} is not of the form key=value, such as solver.epsilon=0.1.")
        value = _anchored(_parse(value, f"The override {key}"), Path(), key.rpartition(".")[2], "sweep." in key)
        _assign(data, key, value)
        overridden.append(key)
        cases = data["cases"] if isinstance(data.get("cases"), list) else []
        for sweep in (part.get("sweep") for part in (data, *cases) if isinstance(part, dict)):
            if isinstance(sweep, dict) and key in sweep:
                sweep[key] = [value]

    def place(keys: Sequence[Any]) -> str:
        dotted = ".".join(map(str, keys)) + "."
        if any(
            dotted.startswith(f"{key}.") or (keys and key.startswith(dotted) and _line_of(text, keys) is None)
            for key in overridden
        ):
            return f"Override {dotted[:-1]}"
        return f"{in_file(keys)}: {dotted[:-1]}" if keys else str(path)

    def in_file(keys: Sequence[Any]) -> str:
        return f"{path}, line {line}" if (line := _line_of(text, keys)) else str(path)

    notes = _drop_generated(data, overridden)
    config = validate(data, place)
    return config, [point._replace(notes=notes) for point in _points(config, data, in_file)]


def _points(config: Config, data: dict[str, Any], place: Callable[[Sequence[Any]], str]) -> list[SweepPoint]:
    base = {key: value for key, value in data.items() if key not in ("sweep", "cases", "plots")}
    cases = [
        (k, {"case": case.name}, case.set, {**config.sweep, **case.sweep}) for k, case in enumerate(config.cases)
    ] or [(None, {}, {}, config.sweep)]
    count = sum(math.prod(map(len, sweep.values())) for *_, sweep in cases)
    if count > MAX_POINTS or count * config.seeds > MAX_RUNS:
        raise ConfigError(
            f"The config has {count:,} points of {config.seeds:,} seeds. "
            f"The limits are {MAX_POINTS:,} points and {MAX_RUNS:,} runs."
        )
    points = []
    for number, labels, settings, sweep in cases:
        for values in itertools.product(*sweep.values()):
            chosen, point = dict(zip(sweep, values, strict=True)), copy.deepcopy(base)
            here = ["sweep"] if number is None else ["cases", number]
            for key, value in (settings | chosen).items():
                if key.partition(".")[0] not in _VARYING:
                    raise ConfigError(
                        f"{place(here)}: {key} cannot vary. Sweep keys under {', '.join(_VARYING)}; "
                        "for seeds, set `seeds`."
                    )
                _assign(point, key, value)
            shown = {
                key: value if isinstance(value, int | float | str) else str(value) for key, value in chosen.items()
            }
            points.append(
                SweepPoint(
                    validate(point, lambda keys, here=here: f"{place(here)}: {'.'.join(map(str, keys))}"),
                    labels | shown,
                )
            )
    return points
