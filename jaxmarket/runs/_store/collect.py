"""Joining a run's chunks into its tables and arrays, with only a few of them in memory at a time."""

import dataclasses
import functools
import json
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._runtime import device
from .._execute import parts
from .._execute.threads import in_order
from . import csv
from .archives import add_array, new_archive, stored_shape
from .files import atomic, write_bytes, write_csv
from .means import Means
from .outcomes import outcomes, succeeded
from .outline import Outline
from .saved import SavedChunk

_HEAD_ROWS = 1000  # More than a report or a terminal shows.


@dataclasses.dataclass
class Excerpt:
    """What is remembered of a table once it is written: its first rows, and whole the columns that plots need."""

    head: pd.DataFrame
    length: int = 0
    texts: set[str] = dataclasses.field(default_factory=set)
    plotted: list[pd.DataFrame] = dataclasses.field(default_factory=list)


@dataclasses.dataclass
class Overview:
    """All that a report or the command line says of a run. Only plotted columns and the `failed` runs grow with it."""

    tables: dict[str, Excerpt] = dataclasses.field(default_factory=dict)
    statuses: Counter[str] = dataclasses.field(default_factory=Counter)
    failed: list[int] = dataclasses.field(default_factory=list)
    residual: float = 0.0
    first_allocation: np.ndarray | None = None

    def add(self, name: str, rows: pd.DataFrame, plotted: set[str]) -> None:
        table = self.tables.setdefault(name, Excerpt(rows.head(0)))
        if table.length < _HEAD_ROWS and len(rows):
            # What a trader gets may be any of the first market's goods.
            most = max(_HEAD_ROWS - table.length, np.count_nonzero(rows["run"] == 0) if name == "goods" else 0)
            more = _plain(rows.head(int(most)))
            table.head = _stacked([table.head, more]) if table.length else more
        table.length += len(rows)
        table.texts.update(csv.text_columns(rows))
        if plotted:
            table.plotted.append(_plain(rows.filter(sorted(plotted))))
        if name == "summary":
            self.statuses.update(outcomes(rows))
            self.failed += rows["run"].to_numpy()[~succeeded(rows)].tolist()
            self.residual = float(np.fmax.reduce(rows["residual"].to_numpy(), initial=self.residual))

    def results(self, name: str) -> pd.DataFrame:
        """A table's first rows, without the columns that only say which market they belong to."""
        return self.tables[name].head.iloc[:, list(self.tables["summary"].head).index("seed") + 1 :]

    def plotted(self) -> dict[str, pd.DataFrame]:
        return {name: _stacked(table.plotted) for name, table in self.tables.items() if table.plotted}


def _plain(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.astype(dict.fromkeys(csv.text_columns(rows), object))


def _stacked(pieces: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Column by column, since `pd.concat` on tables warns of those that are empty in some pieces."""
    return pd.DataFrame({name: np.concatenate([each[name].to_numpy() for each in pieces]) for name in pieces[0]})


class Collector:
    """Reads chunks that are in order, with no run missing between them."""

    def __init__(self, outline: Outline, chunks: Sequence[SavedChunk]):
        self._outline, self._chunks, self._labels = outline, chunks, pd.DataFrame(outline.labels)
        self._holders, self._shapes = dict[str, list[SavedChunk]](), dict[str, list[tuple[int, ...]]]()
        self._is_ascii = json.dumps(outline.labels, ensure_ascii=False).isascii()
        labels, results, notes = dict[str, dict[str, Any]](), dict[str, dict[str, None]](), dict[str, None]()
        for chunk in chunks:
            with chunk.opened() as part:
                about = parts.about(part)
                own = outline.labels[chunk.runs[0] // outline.seeds : chunk.runs[-1] // outline.seeds + 1]
                notes |= dict.fromkeys(about["notes"])
                self._is_ascii &= json.dumps([about["names"], about["messages"]], ensure_ascii=False).isascii()
                for table, names in parts.column_names(part).items():
                    self._holders.setdefault(table, []).append(chunk)
                    labels.setdefault(table, {}).update(pair for point in own for pair in point.items())
                    results.setdefault(table, {}).update(dict.fromkeys(names))
                for key in (key for key in part if key.startswith("arrays/")):
                    self._shapes.setdefault(key, []).append(stored_shape(part.zip, key))
        self.notes, self.steps = list(notes), sum(map(len, self._holders.values()))
        # Every case's sweep columns stand ahead of the results.
        self.columns = {table: ["run", *labels[table], "seed", *results[table]] for table in results}
        self._means = None
        if outline.seeds > 1 and chunks:
            self._means = Means(len(outline.labels), outline.seeds, self.columns["summary"])
            self.columns["means"] = list(self._means.table(self._labels))

    def _plotted(self, table: str) -> set[str]:
        specs = [spec for spec in self._outline.pictures if spec.table == table]
        columns = {
            column for spec in specs for column in ("case", spec.x, *spec.y, *spec.by, *spec.labels, *spec.baseline)
        }
        return columns | {"run", "seed"} if any(spec.band == "ci95" or spec.against for spec in specs) else columns

    def summary(self) -> Overview:
        """Of that table alone. Nothing is written."""
        overview = Overview()
        for chunk in self._chunks:
            overview.add("summary", self._rows(chunk, "summary")[0], set())
        return overview

    def write(self, stage: Path, on_step: Callable[[], Any]) -> Overview:
        """Write the tables and arrays. `on_step` is called `steps` times."""
        overview = Overview()
        for name, chunks in self._holders.items():
            with atomic(stage / "tables" / f"{name}.csv") as file:
                file.write(csv.header(self.columns[name], self._is_ascii))
                for rows, text in in_order(
                    (functools.partial(self._rows, each, name) for each in chunks), device.current().cores
                ):
                    file.writelines(text)
                    overview.add(name, rows, self._plotted(name))
                    if self._means and name == "summary":
                        self._means.add(rows)
                    on_step()
        if self._means:
            write_csv(stage / "tables" / "means.csv", means := self._means.table(self._labels))
            overview.add("means", means, self._plotted("means"))
        self._write_arrays(stage / "arrays.npz")
        for chunk in self._holders.get("held_out", ()):  # Only a training has that table, and a model.
            with chunk.opened() as part:
                for name, contents in parts.files(part, "models").items():
                    write_bytes(stage / name, contents)
        if "arrays/allocation" in self._shapes and overview.tables["summary"].length == 1:
            overview.first_allocation = next(self._blocks("arrays/allocation"))[0]
        return overview

    def _rows(self, chunk: SavedChunk, table: str) -> tuple[pd.DataFrame, list[Any]]:
        with chunk.opened() as part:
            runs, columns = parts.tidy(part, table)
        points, seeds = np.divmod(runs, self._outline.seeds)
        columns |= {"run": runs, "seed": self._outline.seed + seeds}
        for name in (name for name in self.columns[table] if name not in columns):
            labelled = name in self._labels
            columns[name] = parts.spread(self._labels[name], points) if labelled else np.full(runs.size, np.nan)
        rows = pd.DataFrame({name: columns[name] for name in self.columns[table]}, copy=False)
        return rows, csv.rows(rows)

    def _blocks(self, key: str) -> Iterator[np.ndarray]:
        for chunk in self._chunks:
            with chunk.opened() as part:
                yield part[key]

    def _write_arrays(self, path: Path) -> None:
        """One stacked array for each name; or, where the runs' shapes differ, one named "name/run" for each run."""
        with new_archive(path) as archive:
            for key, shapes in self._shapes.items():
                name = key.removeprefix("arrays/")
                if len(shapes) < len(self._chunks):
                    continue  # Not kept for every market.
                if len({shape[1:] for shape in shapes}) == 1:
                    add_array(archive, name, (sum(shape[0] for shape in shapes), *shapes[0][1:]), self._blocks(key))
                    continue
                for run, array in enumerate(row for block in self._blocks(key) for row in block):
                    add_array(archive, f"{name}/{run}", array.shape, [array])
