"""From a YAML file and overrides to validated configs, one for each point of the sweep. Nothing is ever executed."""

import copy
import difflib
import itertools
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, get_args

from pydantic import ValidationError

from ...io._formats.text import read_text
from ...io._options import FileName
from .idle_keys import idle_keys, replaced_settings
from .overrides import assign, value_of
from .paths import FILE_KEYS, anchored
from .registry import Kind, Own, own
from .schema import TASKS, Config, Devices
from .yaml import ConfigError, line_of, parse

MAX_BYTES = 2**22
MAX_POINTS = 100_000
MAX_RUNS = 10_000_000
_VARYING = ("market", "solver", "metrics", "compare", *TASKS)
_NAMING: dict[str, tuple[Kind, ...]] = {
    **{kind: (kind,) for kind in get_args(Kind) if kind not in ("metric", "solver")},
    "name": ("solver", "model", "generator", "objective"),
}


class SweepPoint(NamedTuple):
    """One point of the sweep, and the columns that tell it from the others."""

    config: Config
    labels: dict[str, Any]
    notes: tuple[str, ...] = ()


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
    if "market.values" not in overridden or not isinstance(market, dict) or "generator" in market:
        return ()
    if not isinstance(market.get("values"), str):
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


def _plain(data: Any) -> Any:
    """Python's data as YAML would have given it."""
    if isinstance(data, Mapping):
        return {key: _plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple | range):
        return [_plain(each) for each in data]
    if hasattr(data, "tolist"):
        return data.tolist()
    if not isinstance(data, int | float | str | os.PathLike | None):
        raise ConfigError(f"The config holds a {type(data).__name__}. Give plain data, and register code by a name.")
    return os.fspath(data) if isinstance(data, os.PathLike) else data


def _users_code(data: Any, key: str = "") -> Iterator[Own]:
    """All that the data names, wherever a case or a sweep may put it."""
    for inner, item in data.items() if isinstance(data, dict) else ():
        yield from _users_code(item, str(inner).rpartition(".")[2])
    for item in data if isinstance(data, list) else ():
        yield from _users_code(item, key)
    yield from filter(None, (own(kind, data) for kind in _NAMING.get(key, ())))


def _overridden(data: Any, folder: Path, overrides: Sequence[str], code: Sequence[Own]) -> dict[str, Any]:
    """A parameter of the user's `code` is a file only if it says so, whatever key it is named like."""
    arguments = {key: users for users in code for key in users.parameters}
    file_keys = (FILE_KEYS - arguments.keys()) | {key for key, users in arguments.items() if users.takes_file(key)}
    data = anchored(copy.deepcopy(data), folder, file_keys)
    for override in overrides:
        key, equals, text = override.partition("=")
        if not (key and equals):
            raise ConfigError(f"The override {override!r} is not of the form key=value, such as solver.epsilon=0.1.")
        last = key.rpartition(".")[2]
        value = value_of(key, text, arguments.get(last) if key.startswith(("market.", "solver.", "train.")) else None)
        assign(data, key, value := anchored(value, Path(), file_keys, last, "sweep." in key))
        cases = data["cases"] if isinstance(data.get("cases"), list) else []
        for sweep in (part.get("sweep") for part in (data, *cases) if isinstance(part, dict)):
            if isinstance(sweep, dict) and key in sweep:
                sweep[key] = [value]
    return data


def read_config(
    source: FileName | Mapping[str, Any],
    overrides: Sequence[str] = (),
    prepare: Callable[[Devices | None, str], None] = lambda *_: None,
) -> tuple[Config, list[SweepPoint]]:
    """The config and its points. A file's paths are relative to it, and all others to the working directory.

    `prepare` is given the devices and the dtype before any name is looked up, so that it can set JAX up and then
    import the user's code.
    """
    if isinstance(source, Mapping):
        path, text, written, folder = "The config", "", _plain(source), Path()
    else:
        path, text = Path(source), read_text(source, limit=MAX_BYTES)
        if not isinstance(written := parse(text, str(path)), dict):
            raise ConfigError(f"{path} is not a config. It needs at least a `market:` section.")
        written, folder = {"name": path.stem, **written}, path.parent
    overridden = [override.partition("=")[0] for override in overrides]

    def place(keys: Sequence[Any]) -> str:
        dotted = ".".join(map(str, keys)) + "."
        if any(
            dotted.startswith(f"{key}.") or (keys and key.startswith(dotted) and line_of(text, keys) is None)
            for key in overridden
        ):
            return f"Override {dotted[:-1]}"
        return f"{in_file(keys)}: {dotted[:-1]}" if keys else str(path)

    def in_file(keys: Sequence[Any]) -> str:
        return f"{path}, line {line}" if (line := line_of(text, keys)) else str(path)

    data = _overridden(written, folder, overrides, ())
    process = validate({"market": {}, **{key: data[key] for key in ("devices", "dtype") if key in data}}, place)
    prepare(process.devices, process.dtype)
    if code := list(_users_code(data)):
        data = _overridden(written, folder, overrides, code)
    notes = _drop_generated(data, overridden)
    config = validate(data, place)
    points = list(_points(config, data, in_file))
    # Plots belong to the whole config. Any other key is idle only if it is so at every point of the sweep.
    idle = set.intersection(
        *(set(idle_keys(point.config.model_copy(update={"plots": config.plots}))) for point in points)
    )
    notes = (*notes, *sorted(idle), *replaced_settings(config, overridden))
    return config, [point._replace(notes=notes) for point in points]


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
                assign(point, key, value)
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
