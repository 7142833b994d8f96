"""What stands beside a table that a JSON object holds under a key: its names, budgets and supplies."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._formats.json import Document
from .._inference import words as vocabulary
from .._inference.names import as_name
from .._inference.numbers import is_text, read_number
from .._inference.words import is_about, says, words_of
from .._options import FileError
from .._reading import MarketTable

# For traders and for goods: the table's field, the words for it, and those for its owners.
_SIDES = (
    ("budgets", vocabulary.BUDGET, vocabulary.TRADER),
    ("supply", vocabulary.SUPPLY, vocabulary.GOOD),
)


def _amounts(path: Path, key: str, given: Any, names: pd.Index) -> np.ndarray:
    """One number for each name: by name, in order, or the same for all."""
    if isinstance(given, dict):
        if missing := [name for name in names if str(name) not in given]:
            raise FileError(f"{path}: {key!r} has no entry for {missing[0]!r}. Add one.")
        given = [given[str(name)] for name in names]
    cells = given if isinstance(given, list) else [given] * len(names)
    if len(cells) != len(names):
        raise FileError(f"{path}: {key!r} has {len(cells):,} entries, where {len(names):,} are needed. Correct it.")
    amounts = np.array([read_number(str(cell), ".") for cell in cells])
    if not (proper := (amounts >= 0) & (amounts < np.inf)).all():
        raise FileError(f"{path}: {key!r} holds {cells[proper.argmin()]!r}. Give finite numbers of at least 0.")
    return amounts


def _with_names(values: pd.DataFrame, members: dict[str, Any]) -> tuple[pd.DataFrame, list[str]]:
    """Lists such as "agents" and "items", or pandas' "index" and "columns", name a table that has no names."""
    keys = []
    for side, (_, _, owners) in enumerate(_SIDES):
        for key, given in members.items():
            heads = is_about(words_of(key), owners) or key == ("index", "columns")[side]
            fits = isinstance(given, list) and len(given) == values.shape[side] == len(set(map(str, given)))
            is_unnamed = isinstance(values.axes[side], pd.RangeIndex)
            if (
                heads
                and fits
                and is_unnamed
                and all(isinstance(x, str) and (is_text(x) or x.isdecimal()) for x in given)
            ):
                values = values.set_axis([as_name(cell) for cell in given], axis=side)
                keys.append(key)
    return values, keys


def with_members(path: Path, table: MarketTable, document: Document) -> MarketTable:
    if document.key is None:
        return table
    values, naming = _with_names(table.values, document.others)
    used, found = {document.key: "values"} | dict.fromkeys(naming, "names"), {}
    for side, (field, kind, owners) in enumerate(_SIDES):
        names, across = (set(map(str, axis)) for axis in (values.axes[side], values.axes[1 - side]))
        for key, given in document.others.items():
            is_for_others = isinstance(given, dict) and names.isdisjoint(given) and not across.isdisjoint(given)
            if says(words_of(key), kind, owners) != "sure" or is_for_others:
                continue
            if field in found or getattr(table, field) is not None:
                raise FileError(f"{path} gives the {field} twice, once under {key!r}. Keep one.")
            found[field], used[key] = _amounts(path, key, given, values.axes[side]), field
    reading = dataclasses.replace(
        table.reading,
        used=(*table.reading.used, *(f"{what} from key {key!r}" for key, what in used.items())),
        left_out=(*table.reading.left_out, *(f"key {key!r}" for key in document.others if key not in used)),
    )
    return dataclasses.replace(table, values=values, reading=reading, **found)
