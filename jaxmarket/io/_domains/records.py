"""Long tables whose columns have set headings: some of names, and some of numbers."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._formats.cells import read_grid
from .._inference.names import spelled_like
from .._inference.numbers import to_numbers
from .._options import FileError, Options
from .._reading import Reading


class Records(NamedTuple):
    """The index of `table` is each row's place in the file. An empty cell is "" or NaN."""

    source: str
    table: pd.DataFrame
    reading: Reading

    def error(self, row: Any, message: str) -> FileError:
        return FileError(f"{self.source}, row {row}: {message}")

    def names(self, *columns: str) -> list[Hashable]:
        """In the order in which they first appear."""
        return [name for name in dict.fromkeys(self.table[list(columns)].to_numpy().ravel("F")) if name != ""]

    def places(self, column: str, known: Sequence[Hashable], kind: str) -> np.ndarray:
        """Of each row's name among the known ones; -1 for an empty cell."""
        texts, own = [str(name) for name in known], self.names(column)
        place = {name: k for k, name in enumerate(texts)}
        found = {name: place.get(str(spelt)) for name, spelt in zip(own, spelled_like(own, texts), strict=True)}
        if unknown := [name for name in own if found[name] is None]:
            row = self.table.index[self.table[column].tolist().index(unknown[0])]
            shown = ", ".join(texts[:8]) + ", ..." * (len(texts) > 8)
            raise self.error(row, f"there is no {kind} {unknown[0]!r}. The {kind}s are {shown}.")
        return self.table[column].map(found | {"": -1}).to_numpy(int)  # pyright: ignore[reportArgumentType]

    def array(self, column: str, axes: dict[str, tuple[Sequence[Hashable], str]], repeats: bool = False) -> np.ndarray:
        """A column's numbers, with an axis for each column of names, and NaN where there is none.

        `axes` gives each one's known names and their kind. With `repeats`, an entry may be stated again alike.
        """
        array = np.full([len(known) for known, _ in axes.values()], np.nan)
        if column not in self.table:
            return array
        filled = self._replace(table=self.table.loc[self.table[column].notna()])
        rows, numbers = filled.table.index, filled.table[column].to_numpy(float)
        places = tuple(filled.places(name, *axis) for name, axis in axes.items())
        for name, own in zip(axes, places, strict=True):
            if (own < 0).any():
                raise self.error(rows[own.argmin()], f"this {column} has no {name}. Fill that cell.")
        flat = pd.DataFrame({"place": np.ravel_multi_index(places, array.shape), "number": numbers})
        again = flat.duplicated("place") & ~(flat.duplicated() & repeats)
        if again.any():
            raise self.error(
                rows[again.to_numpy().argmax()],
                f"an earlier row has a {column} for the same {' and '.join(axes)}. Keep one.",
            )
        array[places] = numbers
        return array


def _heading(cell: Any) -> str:
    return "_".join(str(cell).casefold().replace("-", " ").replace("_", " ").split())


def read_records(
    source: Any,
    names: Sequence[str],
    numbers: Sequence[str],
    optional: Sequence[str],
    options: Options | None,
    what: str,
) -> Records:
    """From a file or a DataFrame, with headings in any order and letter case. Only `optional` cells may be empty."""
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index() if any(source.index.names) else source
        where, headings, rows = f"The table of {what}", list(map(_heading, frame.columns)), np.arange(len(frame))

        def texts(place: int) -> list[str]:
            return ["" if pd.isna(cell) else str(cell).strip() for cell in frame.iloc[:, place]]

        def amounts(place: int) -> np.ndarray:
            try:
                return frame.iloc[:, place].to_numpy(float, na_value=np.nan)
            except (ValueError, TypeError):
                raise FileError(f"{where} has text in its column {headings[place]!r}. Give numbers.") from None

    else:
        grid, options = read_grid(source, (options or Options()).text_only())
        where, headings, body = str(source), list(map(_heading, grid.row(0))), grid.part(slice(1, None))
        rows = body.rows

        def texts(place: int) -> list[str]:
            return body.part(columns=[place]).texts.to_pylist()

        def amounts(place: int) -> np.ndarray:
            found, cells = np.full(len(rows), np.nan), texts(place)
            filled = np.flatnonzero([cell.casefold() not in ("", "na", "nan", "n/a") for cell in cells])
            if filled.size:
                found[filled] = to_numbers(body.part(filled, [place]), options, "number")[:, 0]
            return found

    for name in (*names, *numbers):
        if headings.count(name) > 1 or (name not in headings and name not in optional):
            wanted = ", ".join(each for each in (*names, *numbers) if each not in optional)
            raise FileError(f"{where} needs one column headed {name!r}. Its first row must have {wanted}.")
    if not len(rows):
        raise FileError(f"{where} has a header but no data. Add rows below it.")
    columns = {name: texts(headings.index(name)) if name in headings else "" for name in names}
    table = pd.DataFrame(columns | {name: amounts(headings.index(name)) for name in numbers if name in headings}, rows)
    others = tuple(f"the column {name!r}" for name in headings if name not in table)
    used = (f"{what} from {', '.join(name for name in numbers if name in table)}",)
    records = Records(where, table, Reading(where, "long table", {"rows": len(table)}, "matched by name", used, others))
    for name in (name for name in table if name not in optional):
        if (empty := (table[name] == "") if name in names else table[name].isna()).to_numpy().any():
            raise records.error(
                table.index[empty.to_numpy().argmax()], f"the {name} is missing. Fill that cell, or remove the row."
            )
    return records
