"""From JSON to a grid: a dict of dicts or of numbers, or a list of rows, records or numbers, perhaps under a key."""

import dataclasses
import json
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._model.inputs import stays_sparse
from .._inference.numbers import is_number
from .._inference.words import VALUE, is_about, words_of
from .._options import FileError, Options
from .grid import Grid
from .text import plain


class Document(NamedTuple):
    """Parsed JSON, with numbers left as text. If the table stands under a `key`, the `others` are its neighbours."""

    table: Any
    key: str | None
    others: dict[str, Any]


def _load(path: Path, text: str) -> Any:
    def as_dict(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):  # json would keep the last, and say nothing.
            twice = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise FileError(f"{path} has the key {twice!r} twice in one object. Keep one.")
        return found

    decoder = json.JSONDecoder(object_pairs_hook=as_dict, parse_float=str, parse_int=str, parse_constant=str)
    try:
        try:
            return decoder.decode(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return decoder.decode(f"[{','.join(filter(str.strip, text.split(chr(10))))}]")  # A record on each line.
    except json.JSONDecodeError as error:
        raise FileError(f"{path}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}).") from None
    except RecursionError:
        raise _other_shape(path) from None


def _other_shape(path: Path) -> FileError:
    return FileError(
        f"{path} is JSON of a shape that jaxmarket does not read. "
        'Give a dict of dicts, such as {"ann": {"bike": 3}}, or a list of rows or of records.'
    )


def _is_table(member: Any) -> bool:
    items = list(member.values()) if isinstance(member, dict) else member if isinstance(member, list) else []
    return bool(items) and all(isinstance(item, dict | list) for item in items)


def read_json(path: Path, text: str, chosen: str | None) -> Document:
    """The table is under the chosen key; or under the only one that holds a table, or whose name is for values."""
    if not isinstance(data := _load(path, text), dict):
        return Document(data, None, {})
    tables = [key for key, member in data.items() if _is_table(member)]
    keys = [chosen] if chosen else [key for key in tables if is_about(words_of(key), VALUE)] or tables
    if not keys:
        return Document(data, None, {})
    if len(keys) > 1 or keys[0] not in data:
        offered = (tables or list(data))[:12]
        raise FileError(
            f"{path} has the keys {', '.join(offered)}. Choose one, as in {path.name}#{''.join(offered[:1])}."
        )
    return Document(data[keys[0]], keys[0], {key: member for key, member in data.items() if key != keys[0]})


def json_grid(path: Path, data: Any, options: Options) -> tuple[Grid, Options]:
    """The grid, and the options with what the shape of the JSON settles."""

    def grid(rows: Any, /, **places: Any) -> Grid:
        if any(isinstance(cell, dict | list) for row in rows for cell in row):
            raise _other_shape(path)
        if not any(isinstance(cell, str) and is_number(cell) for row in rows for cell in row):  # A table of approvals.
            rows = [[int(cell) if isinstance(cell, bool) else cell for cell in row] for row in rows]
        cells = [[plain(cell) if isinstance(cell, str) else json.dumps(cell) for cell in row] for row in rows]
        return Grid.of_rows(path, cells, decimal=".", **{axis: np.array(keys) for axis, keys in places.items()})

    if not isinstance(data, dict | list):
        raise _other_shape(path)
    items: list[Any] = list(data.values() if isinstance(data, dict) else data)
    if not (items and all(isinstance(item, dict) for item in items)):
        if isinstance(data, dict):
            return grid(list(data.items())), options
        return grid([item if isinstance(item, list) else [item] for item in items]), options
    keys = list(dict.fromkeys(key for item in items for key in item))
    headed = dataclasses.replace(options, header=True)
    if isinstance(data, list):
        rows = [keys, *([item.get(key, "") for key in keys] for item in items)]
        return grid(rows, rows=range(len(rows)), columns=list(map(repr, keys))), headed
    if stays_sparse((len(items), len(keys)), sum(map(len, items))):
        heading = ["good", "buyer", "value"] if options.layout == "transposed" else ["buyer", "good", "value"]
        entries = [(name, key, value) for name, item in data.items() for key, value in item.items()]
        places = ["1", *(f"{name!r}, {key!r}" for name, key, _ in entries)]
        return grid([heading, *entries], rows=places), dataclasses.replace(headed, layout="long")
    rows = [["name", *keys], *([name, *(item.get(key, "") for key in keys)] for name, item in data.items())]
    settled = {"names": True, "layout": options.layout or "wide", "empty": options.empty or 0.0}
    places = {"rows": ["1", *map(repr, data)], "columns": ["1", *map(repr, keys)]}
    return grid(rows, **places), dataclasses.replace(headed, **settled)
