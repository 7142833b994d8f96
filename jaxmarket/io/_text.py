"""From bytes to text and to rows. Every text file is decoded here."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ._options import FileError, FileName, FileWarning, Options

MAX_BYTES = 2**30
_DELIMITERS = ("\t", ";", ",", "|")
_SAMPLE_LINES = 200
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    if encoding is None and data[:2000].count(0) > len(data[:2000]) / 10:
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
    return plain(text)


def plain(text: str) -> str:
    """With ordinary spaces, composed characters and no invisible ones."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", re.sub("[\u00a0\u2009\u202f]", " ", re.sub("[\ufeff\u200b]", "", text)))


def _fit(lines: Sequence[str], delimiter: str) -> float:
    """The part of the lines that split into the commonest number of cells; 0 if that number is one."""
    try:
        widths = Counter(len(row) for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return 0.0
    width, count = max(widths.items(), key=lambda item: (item[1], item[0]))
    return count / len(lines) if width > 1 else 0.0


def _delimiter(text: str, options: Options) -> str:
    lines = [
        line.strip(" ")
        for line in text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
        if line.strip() and not line.startswith("#")
    ]
    if not lines:
        return ","
    # Commas may be decimal marks, so any other delimiter that splits most lines alike comes first.
    fits = {delimiter: _fit(lines, delimiter) for delimiter in _DELIMITERS}
    best = next(
        (delimiter for delimiter in _DELIMITERS if fits[delimiter] >= max(0.5, 0.75 * max(fits.values()))), None
    )
    if best in (",", None) and ((options.decimal == "," and '"' not in text) or _header_above_decimal_commas(lines)):
        return ";"
    if best is None and all(re.fullmatch(r"[-+.\deE ]+", line) for line in lines[1:]) and _fit(lines, " ") == 1:
        return " "
    return best or max(fits, key=lambda delimiter: (fits[delimiter], delimiter == ","))


def _header_above_decimal_commas(lines: Sequence[str]) -> bool:
    return (
        len(lines) > 1
        and not re.search(r"[,\d]", lines[0])
        and all(re.fullmatch(r"[\d.]+(,\d+)?", line) for line in lines[1:])
    )


def text_rows(path: Path, options: Options) -> tuple[list[list[str]], list[int], str]:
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
