"""From a file of any kind to a trimmed grid of cells."""

import dataclasses
import itertools
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ._options import FileError, FileName, Options
from ._text import MAX_BYTES, checked_path, plain, text_rows

_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
MAX_CELLS = 200_000_000
_SAMPLE_LINES = 200


@dataclasses.dataclass(frozen=True)
class Grid:
    """Trimmed text cells, with the row and column that each had in the file, counted from 1."""

    path: Path
    cells: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    delimiter: str | None = None
    transposed: bool = False

    def part(self, rows: Any = slice(None), columns: Any = slice(None)) -> "Grid":
        return dataclasses.replace(
            self, cells=self.cells[rows][:, columns], rows=self.rows[rows], columns=self.columns[columns]
        )

    def error(self, row: int, column: int, message: str) -> FileError:
        place = (self.rows[row], self.columns[column])[:: -1 if self.transposed else 1]
        return FileError(f"{self.path}, row {place[0]}, column {place[1]}: {message}")


def _as_text(cell: Any) -> str:
    if cell is None or cell != cell:
        return ""
    if isinstance(cell, float | np.floating):
        # The exponent keeps a stored number from being read by a text convention, 1.234 as a thousand and more.
        return (
            str(int(cell))
            if float(cell).is_integer() and abs(cell) < 1e15
            else re.sub(r"^([^e]*\d)$", r"\1e0", repr(float(cell)))
        )
    return plain(str(cell))


def _sheet_rows(path: Path, chosen: str | None) -> Iterable[Sequence[Any]]:
    from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if (size := sum(member.file_size for member in archive.infolist())) > 4 * MAX_BYTES:
                raise FileError(
                    f"{path} unpacks to {size:,} bytes, over the limit of {4 * MAX_BYTES:,}. Store it as Parquet."
                )
    with CalamineWorkbook.from_path(str(path)) as book:
        names = book.sheet_names
        sheets = {name: book.get_sheet_by_name(name) for name in names if chosen in (None, name)}
        filled = [sheet.to_python(skip_empty_area=False) for sheet in sheets.values() if sheet.height]
    # A sheet of notes, without a single number, is not a candidate.
    filled = [rows for rows in filled if any(isinstance(cell, int | float) for row in rows for cell in row)] or filled
    if len(filled) > 1 or not sheets:
        raise FileError(f"{path} has the sheets {', '.join(names)}. Choose one, as in {path.name}#{names[-1]}.")
    return filled[0] if filled else []


def _check_cells(path: Path, count: int) -> None:
    if count > MAX_CELLS:
        raise FileError(
            f"{path} has {count:,} cells, over the limit of {MAX_CELLS:,}. If most are zero, store it in long form."
        )


def _without_sheet(name: FileName) -> tuple[FileName, str | None]:
    """Split "book.xlsx#Budgets" into the file and the sheet."""
    file, mark, sheet = str(name).rpartition("#")
    return (file, sheet) if mark and Path(file).suffix.lower() in _WORKBOOKS else (name, None)


def read_typed(name: FileName) -> Any:
    """A Parquet or .npy file as a DataFrame, or None for any other kind of file."""
    import pandas as pd

    path = checked_path(_without_sheet(name)[0], None)
    try:
        if path.suffix.lower() == ".npy":
            array = np.load(path, mmap_mode="r", allow_pickle=False)
            _check_cells(path, array.size)
            return pd.DataFrame(np.array(array))
        if path.suffix.lower() in (".parquet", ".pq"):
            from pyarrow.parquet import read_metadata

            _check_cells(path, read_metadata(path).num_rows * read_metadata(path).num_columns)
            return pd.read_parquet(path)
    except FileError:
        raise
    except (ValueError, OSError, EOFError, TypeError) as error:
        raise FileError(f"{path} is not a readable {path.suffix} table ({error}). Save it again.") from None
    return None


def has_names(axis: Any) -> bool:
    """Whether a pandas axis is anything but the default numbering."""
    return [str(name) for name in axis] != [str(k) for k in range(len(axis))]


def read_grid(name: FileName, options: Options) -> Grid:
    """A file's cells, without its empty rows and columns, comment lines, or a title above the table."""
    (name, sheet), delimiter = _without_sheet(name), None
    if (frame := read_typed(name)) is not None:
        path, frame = (
            Path(name),
            frame.reset_index(names=frame.index.name or "name") if has_names(frame.index) else frame,
        )
        rows: Any = [list(frame.columns)] * has_names(frame.columns) + frame.astype(object).where(
            frame.notna(), None
        ).to_numpy().tolist()
    elif (path := checked_path(name)).suffix.lower() in _WORKBOOKS:
        try:
            rows = _sheet_rows(path, sheet or options.sheet)
        except FileError:
            raise
        except Exception as error:  # calamine's errors share no narrower base with zipfile's.
            raise FileError(f"{path} is not a readable workbook ({error}). Save it again.") from None
    else:
        rows, numbers, delimiter = text_rows(path, options)
        return _trimmed(path, rows, numbers, delimiter)
    return _trimmed(path, [[_as_text(cell) for cell in row] for row in rows], range(1, len(rows) + 1), delimiter)


def _is_comment(cells: list[str], width: int) -> bool:
    """A line that starts with "# ", unless it fills a row of the table, as a header whose first cell is "#" does."""
    return bool(re.match(r"#( |$)", cells[0])) and not (len(cells) == width > 1 and all(cells))


def _title_rows(rows: list[list[str]]) -> int:
    """How many leading rows are text with far fewer cells than the table."""
    filled = [[cell for cell in row if cell] for row in rows[:_SAMPLE_LINES]]
    usual = max(Counter(map(len, filled)).items(), key=lambda item: (item[1], item[0]))[0]
    for k, (cells, below) in enumerate(itertools.pairwise(filled)):
        words = [not re.fullmatch(r"[-+\d.,eE ]+", cell) for cell in cells]
        if usual == 1:  # A single column: the last line of text is its header.
            title = words[0] and not re.search(r"\d", "".join(below))
        else:
            heads_one_column = usual == 2 and not rows[k][0] and not any(rows[k][2:])
            title = all(words) and len(cells) <= (2 if usual > 3 else 1) and not heads_one_column
        if not title:
            return k
    return len(filled) - 1


def _trimmed(path: Path, rows: list[list[str]], numbers: Iterable[int], delimiter: str | None) -> Grid:
    kept = [
        (number, cells)
        for number, row in zip(numbers, rows, strict=True)
        if any(cells := [cell.strip() for cell in row])
    ]
    kept = [(number, cells) for number, cells in kept if not _is_comment(cells, len(kept[-1][1]))]
    if not kept:
        raise FileError(f"{path} holds no data. Check that it was saved.")
    kept = kept[_title_rows([cells for _, cells in kept]) :]
    width = max(len(cells) for _, cells in kept)
    _check_cells(path, len(kept) * width)
    cells = np.array([cells + [""] * (width - len(cells)) for _, cells in kept], np.dtypes.StringDType())
    grid = Grid(path, cells, np.array([number for number, _ in kept]), np.arange(1, width + 1), delimiter)
    return grid.part(columns=(cells != "").any(axis=0))
