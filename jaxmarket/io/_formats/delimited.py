"""From delimited text to a grid. A sample decides how to split it, and Arrow splits the bulk."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.csv as arrow_csv

from .._inference.numbers import is_error
from .._options import FileError, Options
from .grid import Grid
from .sources import check_cells

_DELIMITERS = ("\t", ";", ",", "|")
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2**16  # Long lines show their delimiter in fewer of them.
_FEWEST_LINES = 12  # Enough to get past a title.
_END = "\0"  # No text holds it, so a last row of it comes back whole unless a quotation was left open.


def is_remark(line: str) -> bool:
    """Whether text starts as a comment does, and not with a spreadsheet's error such as #N/A."""
    return line.startswith("#") and not is_error(re.split(r"[,;|\t ]", line, maxsplit=1)[0].rstrip("#") or "#")


def _fit(lines: Sequence[str], delimiter: str) -> float:
    """The part of the lines that split into the commonest number of cells; 0 if that number is one."""
    try:
        widths = Counter(len(row) for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return 0.0
    width, count = max(widths.items(), key=lambda item: (item[1], item[0]))
    return count / len(lines) if width > 1 else 0.0


def _delimiter(text: str, options: Options) -> str:
    lines = [line.strip(" ") for line in text.split("\n") if line.strip() and not is_remark(line)]
    if not lines:
        return ","
    # Commas may be decimal marks, so any other delimiter that splits most lines alike comes first.
    fits = {delimiter: _fit(lines, delimiter) for delimiter in _DELIMITERS}
    best = next(
        (delimiter for delimiter in _DELIMITERS if fits[delimiter] >= max(0.5, 0.75 * max(fits.values()))), None
    )
    if best in (",", None) and ((options.decimal == "," and '"' not in text) or _header_above_decimal_commas(lines)):
        return ";"
    # Spaces also stand inside names, so they count only if every row ends in a number and splits alike. R's header
    # is one cell short.
    if best is None and all(re.search(r"\d$", line) for line in lines[1:]) and _fit(lines[1:] or lines, " ") == 1:
        return " "
    return best or max(fits, key=lambda delimiter: (fits[delimiter], delimiter == ","))


def _header_above_decimal_commas(lines: Sequence[str]) -> bool:
    return (
        len(lines) > 1
        and not re.search(r"[,\d]", lines[0])
        and all(re.fullmatch(r"[\d.]+(,\d+)?", line) for line in lines[1:])
    )


def _sample_end(text: str) -> int:
    end = 0
    for count in range(_SAMPLE_LINES):
        if count >= _FEWEST_LINES and end > _SAMPLE_CHARACTERS:
            break
        end = text.find("\n", end) + 1 or len(text)
    # A quoted cell may run over several lines, and the sample should not stop inside one.
    if text.count('"', 0, end) % 2 and (closing := text.find('"', end)) >= 0:
        return text.find("\n", closing) + 1 or len(text)
    return end


def _split(path: Path, text: str, delimiter: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(f"{text}\n{_END}"), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        rows.extend(reader)
    except csv.Error as error:
        raise FileError(f"{path}, row {len(rows) + 1}: {error}. Check for an unclosed quotation mark.") from None
    if rows.pop() != [_END]:
        raise FileError(f"{path}, row {len(rows) + 1}: a quotation mark is never closed. Close it, or remove it.")
    return rows


def _split_in_bulk(path: Path, head: list[list[str]], text: str, start: int, delimiter: str) -> Grid | None:
    """The grid, if every row from `start` on, after the sample, is as long as the sample's longest."""

    def has(part: str) -> bool:
        return text.find(part, start - 1) >= 0

    width, quoted = max(map(len, head)), has('"')
    # Arrow skips no spaces, neither before a quotation mark nor as repeated delimiters.
    if not width or not delimiter.isascii() or (quoted and has(f'{delimiter} "')):
        return None
    if delimiter == " " and (has("  ") or has("\n ")):
        return None
    padded = io.StringIO()
    csv.writer(padded, delimiter=delimiter, lineterminator="\n").writerows(
        row + [""] * (width - len(row)) for row in head
    )
    rest = memoryview(text.encode())[len(text[:start].encode()) :]  # A view, since each copy of a large file shows.
    last = "\n" * (not text.endswith("\n")) + delimiter.join([_END] * width) + "\n"
    data = b"".join([padded.getvalue().encode(), rest, last.encode()])
    names = [str(k) for k in range(width)]
    try:
        table = arrow_csv.read_csv(  # pyright: ignore[reportPrivateImportUsage]
            pa.BufferReader(data),
            arrow_csv.ReadOptions(column_names=names, block_size=max(2**22, 256 * width)),  # pyright: ignore
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=quoted, ignore_empty_lines=False),  # pyright: ignore
            arrow_csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.large_string())),  # pyright: ignore
        )
    except pa.ArrowInvalid:
        return None
    if table.columns[-1][-1].as_py() != _END:
        return None
    return Grid.of_columns(path, table.slice(0, table.num_rows - 1).columns, delimiter=delimiter)


def delimited_grid(path: Path, text: str, options: Options) -> Grid:
    delimiter = options.delimiter
    if declared := re.match(r'"?sep=(.)"?[^\n]*', text, re.IGNORECASE):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    end = _sample_end(text)
    sample = text[:end].removesuffix("\n")
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter or _delimiter(sample, options)
    if len(delimiter) != 1:
        raise FileError(f"The delimiter is {delimiter!r}. Set --delimiter to one character, or to tab.")
    if '"' not in sample:  # Then its cells can be counted without splitting what may be one enormous line.
        check_cells(path, text.count("\n") or 1, sample.rpartition("\n")[2].count(delimiter) + 1)
    if end < len(text):
        try:
            head = _split(path, sample, delimiter)
        except FileError:  # The sample stopped inside a quotation after all, which the whole text may close.
            head = [[]]
        if '"' in sample:
            check_cells(path, text.count("\n"), max(map(len, head)))
        if (grid := _split_in_bulk(path, head, text, end, delimiter)) is not None:
            return grid
    return Grid.of_rows(path, _split(path, text, delimiter), delimiter=delimiter)
