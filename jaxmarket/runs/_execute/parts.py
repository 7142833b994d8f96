"""A computed chunk as it is kept until the run ends: arrays with a row for each market, and from them tidy tables."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from ..._markets import Market
from ..._numerics.arrays import on_device
from ..._solvers.base import Status
from .._store import outcomes
from .chunks import Chunk

LAYOUT = 3
"""Part of a run's fingerprint, so that chunks kept in another layout are never resumed."""


def pack(chunk: Chunk, columns: Mapping[tuple[str, str], Any], arrays: Mapping[str, Any]) -> dict[str, np.ndarray]:
    count, market = len(chunk.runs), chunk.first.market
    traders = market.shape[0]  # Sharding may have added idle ones.
    part = {f"tables/{table}/{name}": x[:count] for (table, name), x in columns.items()}
    part |= {f"arrays/{name}": x[:count] if name == "prices" else x[:count, :traders] for name, x in arrays.items()}
    if isinstance(market, Market):
        part["tables/summary/traders"] = np.full(count, traders)
    if "tables/trace/step" in part:  # Most of its rows are unused.
        used = part["tables/trace/step"].any(axis=0)
        part |= {key: x[:, used] for key, x in part.items() if key.startswith("tables/trace/")}
    invalid = np.flatnonzero(part["tables/summary/status"] == Status.INVALID_INPUT).tolist()
    summary = {name: x[:count] for (table, name), x in columns.items() if table == "summary"}
    about = {
        "runs": [chunk.runs.start, chunk.runs.stop],
        "messages": [(row, _fault(chunk, row)) for row in invalid],
        "names": {axis: _names(names) for axis, names in _axes(market).items()},
        "traders": traders,
        "notes": [*chunk.notes, *outcomes.notes(chunk.first.point.config, summary)],
    }
    return part | {"about": np.frombuffer(json.dumps(about).encode(), np.uint8)}


def _axes(market: Any) -> dict[str, Sequence[Any]]:
    """The names whose numbers each column of that name holds."""
    if not isinstance(market, Market):
        regions: Sequence[Any] = market.region_names
        return {"region": regions, "importer": regions, "exporter": regions, "sector": market.sector_names}
    quotas = getattr(market, "quotas", None)
    axes = {"trader": market.trader_names, "good": market.good_names} | ({"quota": quotas.names} if quotas else {})
    return axes | {"producer": getattr(market, "producer_names", range(0))}


def _names(names: Sequence[Any]) -> list[Any] | None:
    return None if isinstance(names, range) else [name if isinstance(name, int) else str(name) for name in names]


def _fault(chunk: Chunk, row: int) -> str | None:
    try:
        market = eqx.combine(jax.tree.map(lambda x: x[row], chunk.inputs.markets), chunk.first.market)
        on_device(market)._raise_fault()
    except ValueError as error:
        return str(error)
    return None


def with_files(part: Mapping[str, Any], files: Mapping[str, bytes]) -> dict[str, np.ndarray]:
    """Keep pictures or a model with their chunk, so that they are as sound as it is."""
    return {**part, **{name: np.frombuffer(contents, np.uint8) for name, contents in files.items()}}


def files(part: Mapping[str, Any], folder: str) -> dict[str, bytes]:
    """Return the files that a chunk holds for this folder of a run, by their paths."""
    return {name: part[name].tobytes() for name in part if name.startswith(f"{folder}/")}


def about(part: Mapping[str, Any]) -> dict[str, Any]:
    return json.loads(part["about"].tobytes())


def column_names(part: Mapping[str, Any]) -> dict[str, list[str]]:
    """By table, as `tidy` gives them. No array is read."""
    names = dict[str, list[str]]()
    for _, table, name in (key.split("/") for key in part if key.startswith("tables/")):
        names.setdefault(table, []).append(name)
    names["summary"].append("message")
    return names


def tidy(part: Mapping[str, Any], table: str) -> tuple[np.ndarray, dict[str, Any]]:
    """The run that each row of a table belongs to, and its columns. Those of text are categorical."""
    facts = about(part)
    columns = {key.split("/")[2]: part[key].ravel() for key in part if key.startswith(f"tables/{table}/")}
    runs = np.arange(*facts["runs"])
    runs = runs.repeat(next(iter(columns.values())).size // runs.size)
    if table == "summary":
        messages = np.full(runs.size, None)
        for row, message in facts["messages"]:
            messages[row] = message
        statuses = [Status(code).name.lower() for code in range(len(Status))]
        columns["status"] = pd.Categorical.from_codes(columns["status"], pd.Index(statuses, object))
        columns["message"] = pd.Categorical(messages, pd.Index(set(messages) - {None}, object))
    real = columns["step"] > 0 if table == "trace" else columns.get("trader", np.zeros(1)) < facts["traders"]
    if not real.all():
        runs, columns = runs[real], {name: x[real] for name, x in columns.items()}
    for axis, names in facts["names"].items():
        if axis in columns and names is not None:
            columns[axis] = spread(pd.Series(names), columns[axis])
    return runs, columns


def spread(values: Any, places: np.ndarray) -> Any:
    """A Series at these places, without a Python object for each place."""
    if values.dtype.kind in "biuf":
        return values.to_numpy()[places]
    codes, distinct = pd.factorize(values.to_numpy(object))
    return pd.Categorical.from_codes(codes[places], pd.Index(distinct, object))
