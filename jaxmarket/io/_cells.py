"""From a file's bytes to a grid of cells. Every reader decodes, splits and trims here."""

import codecs
import csv
import dataclasses
import io
import os
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

FileName: TypeAlias = str | os.PathLike[str]

MAX_BYTES = 2**30
MAX_CELLS = 200_000_000
_DELIMITERS = ("\t", ";", ",", "|")
_SAMPLE_LINES = 200
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class FileError(ValueError):
    """A file cannot be read, or could be read in more than one way. The message gives the place and the remedy."""


class FileWarning(UserWarning):
    """A reader assumed or left out something that its user should know of."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """How to read a table. What is None is detected; where a file is ambiguous, the error names the option to set.

    Each is also a flag of `jaxmarket solve`, and a key under `market.read` in a config.

    Attributes:
        header: Whether the first row names the columns.
        names: Whether the first column names the rows.
        layout: "wide" has a row for each trader; "long" has a (trader, good, value) row for each entry.
        decimal: The decimal mark.
        delimiter: The character between cells.
        encoding: The text encoding.
        sheet: The name of a workbook's sheet.
        empty: The number that an empty cell stands for.
        shift: A number to add to every value.
    """

    header: bool | None = None
    names: bool | None = None
    layout: Literal["wide", "long"] | None = None
    decimal: Literal[".", ","] | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    empty: float | None = None
    shift: float = 0.0

    def text_only(self) -> "Options":
        """The options that carry over from a market's main file to its others."""
        return Options(decimal=self.decimal, encoding=self.encoding)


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


def checked_path(name: FileName, limit: int | None = MAX_BYTES) -> Path:
    path = Path(name)
    if not path.is_file():
        raise FileError(f"{path} {'is not a plain file' if path.exists() else 'does not exist'}. Check the path.")
    if limit is not None and path.stat().st_size > limit:
        raise FileError(
            f"{path} has {path.stat().st_size:,} bytes, over the limit of {limit:,}. "
            "Store large tables as Parquet or .npy."
        )
    return path


def read_text(name: FileName, encoding: str | None = None, limit: int = MAX_BYTES) -> str:
    """A file's text, with plain line endings and spaces, and composed characters."""
    path = checked_path(name, limit)
    data = path.read_bytes()
    encoding = next((known for bom, known in _BOMS if data.startswith(bom)), encoding)
    if encoding is None and 0 in data[:2000]:
        encoding = "utf-16-be" if data[:2000:2].count(0) > data[1:2000:2].count(0) else "utf-16-le"
    try:
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding:
                raise
            text = data.decode("cp1252")
            warnings.warn(
                f"{path} is not UTF-8, and was read as Windows-1252. If names look wrong, set --encoding.",
                FileWarning,
                stacklevel=2,
            )
    except (UnicodeError, LookupError) as error:
        raise FileError(f"{path} cannot be read as text ({error}). Save it as UTF-8, or set --encoding.") from None
    if "\0" in text:
        raise FileError(f"{path} is not text. Save it as CSV, xlsx, Parquet or .npy, with the matching suffix.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", re.sub("[\u00a0\u2009\u202f]", " ", re.sub("[\ufeff\u200b]", "", text)))


def _width(lines: Sequence[str], delimiter: str) -> tuple[float, int]:
    """The part of the lines that split into the commonest number of cells, if that is more than one; and that number."""
    try:
        widths = Counter(len(row) for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return 0.0, 0
    width, count = max(widths.items(), key=lambda item: (item[1], item[0]))
    return (count / len(lines) if width > 1 else 0.0), width


def _delimiter(text: str, options: Options) -> str:
    lines = [
        line.strip(" ")
        for line in text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
        if line.strip() and not line.startswith("#")
    ]
    if not lines:
        return ","
    # Commas may be decimal marks, so any other delimiter that splits most lines alike comes first.
    fits = {delimiter: _width(lines, delimiter)[0] for delimiter in _DELIMITERS}
    best = next(
        (delimiter for delimiter in _DELIMITERS if fits[delimiter] >= max(0.5, 0.75 * max(fits.values()))), None
    )
    if best in (",", None) and ((options.decimal == "," and '"' not in text) or _header_above_decimal_commas(lines)):
        return ";"
    if best is None and all(re.fullmatch(r"[-+.\deE ]+", line) for line in lines[1:]) and _width(lines, " ")[0] == 1:
        return " "
    return best or max(fits, key=lambda delimiter: (fits[delimiter], delimiter == ","))


def _header_above_decimal_commas(lines: Sequence[str]) -> bool:
    return (
        len(lines) > 1
        and not re.search(r"[,\d]", lines[0])
        and all(re.fullmatch(r"[\d.]+(,\d+)?", line) for line in lines[1:])
    )


def _text_rows(path: Path, options: Options) -> tuple[list[list[str]], list[int], str]:
    text, delimiter = read_text(path, options.encoding), options.delimiter
    if declared := re.match(r'"?sep=(.)"?[^\n]*', text, re.IGNORECASE):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter or _delimiter(text, options)
    if len(delimiter) != 1:
        raise FileError(f"The delimiter is {delimiter!r}. Set --delimiter to one character, or to tab.")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, numbers = [], []
    try:
        for row in reader:
            rows.append(row)
            numbers.append(reader.line_num)
    except csv.Error as error:
        raise FileError(f"{path}, row {reader.line_num}: {error}. Check for an unclosed quotation mark.") from None
    return rows, numbers, delimiter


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
    return unicodedata.normalize("NFC", str(cell))


def _sheet_rows(path: Path, options: Options) -> Iterable[Sequence[Any]]:
    from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if (size := sum(member.file_size for member in archive.infolist())) > 4 * MAX_BYTES:
                raise FileError(
                    f"{path} unpacks to {size:,} bytes, over the limit of {4 * MAX_BYTES:,}. Store it as Parquet."
                )
    with CalamineWorkbook.from_path(str(path)) as book:
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names if options.sheet in (None, name)}
        filled = [sheet for sheet in sheets.values() if sheet.height]
        if len(filled) > 1 or not sheets:
            raise FileError(f"{path} has the sheets {', '.join(book.sheet_names)}. Choose one with --sheet.")
        return filled[0].to_python(skip_empty_area=False) if filled else []


def check_cells(path: Path, count: int) -> None:
    if count > MAX_CELLS:
        raise FileError(
            f"{path} has {count:,} cells, over the limit of {MAX_CELLS:,}. If most are zero, store it in long form."
        )


def read_typed(name: FileName) -> Any:
    """A Parquet or .npy file as a DataFrame, or None for any other kind of file."""
    import pandas as pd

    path = checked_path(name, None)
    try:
        if path.suffix.lower() == ".npy":
            array = np.load(path, mmap_mode="r", allow_pickle=False)
            check_cells(path, array.size)
            return pd.DataFrame(np.array(array))
        if path.suffix.lower() in (".parquet", ".pq"):
            from pyarrow.parquet import read_metadata

            check_cells(path, read_metadata(path).num_rows * read_metadata(path).num_columns)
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
    delimiter = None
    if (frame := read_typed(name)) is not None:
        path, frame = (
            Path(name),
            frame.reset_index(names=frame.index.name or "name") if has_names(frame.index) else frame,
        )
        rows: Any = [list(frame.columns)] * has_names(frame.columns) + frame.astype(object).where(
            frame.notna(), None
        ).to_numpy().tolist()
    elif (path := checked_path(name)).suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods"):
        try:
            rows = _sheet_rows(path, options)
        except FileError:
            raise
        except Exception as error:  # calamine's errors share no narrower base with zipfile's.
            raise FileError(f"{path} is not a readable workbook ({error}). Save it again.") from None
    else:
        rows, numbers, delimiter = _text_rows(path, options)
        return _trimmed(path, rows, numbers, delimiter)
    return _trimmed(path, [[_as_text(cell) for cell in row] for row in rows], range(1, len(rows) + 1), delimiter)


def _trimmed(path: Path, rows: list[list[str]], numbers: Iterable[int], delimiter: str | None) -> Grid:
    kept = [
        (number, cells)
        for number, row in zip(numbers, rows, strict=True)
        if any(cells := [cell.strip() for cell in row])
    ]
    kept = [
        (number, cells)
        for number, cells in kept
        if not re.match(r"#( |$)", cells[0]) or (all(cells[1:]) and len(cells) == len(kept[-1][1]) > 1)
    ]
    if not kept:
        raise FileError(f"{path} holds no data. Check that it was saved.")
    # A title is leading text with far fewer cells than the table.
    filled = [sum(map(bool, cells)) for _, cells in kept[:_SAMPLE_LINES]]
    usual = max(Counter(filled).items(), key=lambda item: (item[1], item[0]))[0]

    def is_title(k: int) -> bool:
        cells = [cell for cell in kept[k][1] if cell]
        wordy = not all(re.fullmatch(r"[-+\d.,eE ]+", cell) for cell in cells)
        if usual == 1:
            return wordy and not re.search(r"\d", "".join(kept[k + 1][1]))
        return (
            wordy
            and bool(kept[k][1][0] or filled[k] < usual - 1)
            and (
                filled[k] == 1
                or (
                    filled[k] == 2
                    and usual > 3
                    and filled[k + 1] != usual + 1
                    and not re.fullmatch(r"[-+\d.,eE ]+", cells[1])
                )
            )
        )

    start = next((k for k in range(len(filled) - 1) if not is_title(k)), len(filled) - 1)
    kept = kept[start:]
    width = max(len(cells) for _, cells in kept)
    check_cells(path, len(kept) * width)
    cells = np.array([cells + [""] * (width - len(cells)) for _, cells in kept], np.dtypes.StringDType())
    grid = Grid(path, cells, np.array([number for number, _ in kept]), np.arange(1, width + 1), delimiter)
    return grid.part(columns=(cells != "").any(axis=0))
