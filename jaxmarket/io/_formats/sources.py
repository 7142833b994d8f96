"""From a file's name to its bytes and its format. Size limits and compression are dealt with here."""

import bz2
import dataclasses
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from .._options import FileError, FileName

MAX_BYTES = 2**30
MAX_CELLS = 200_000_000
_BYTES_PER_CELL = 48  # At the peak of reading: a cell's text twice over, its offset and its number.
_SIGNATURE_BYTES = 512  # A tar archive is the last to show itself, at byte 257.
_COMPRESSIONS = ((rb"\x1f\x8b", gzip.open), (rb"BZh\d1AY", bz2.open), (rb"\xfd7zXZ", lzma.open))
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_CONTAINERS = (".xlsx", ".xlsm", ".xls", ".ods", ".npz", ".json")
_READ = ((rb"PAR1", "parquet"), (rb"\x93NUMPY", "npy"), (rb"\xd0\xcf\x11\xe0", "workbook"))
_PROMISED = {".parquet": "parquet", ".pq": "parquet", ".npy": "npy", ".npz": "npz"}
_UNREAD = (
    (rb"%PDF-", "a PDF document"),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP", "a picture"),
    (rb"\x80[\x02-\x05]", "a Python pickle"),
    (rb"\x89HDF|CDF[\x01\x02]", "an HDF5 or NetCDF file"),
    (rb"MATLAB \d\.\d MAT", "a MATLAB file"),
    (rb"SQLite format|.{8}DUCK\x40", "a database"),
    (rb"ARROW1|FEA1", "a Feather file"),
    (rb"RD[XA]\d\n|X\n\0\0\0", "an R data file"),
    (rb"\$FL[23]", "an SPSS file"),
    (rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0", "a Stata file"),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS file"),
    (rb"Obj\x01|ORC[\0-\x1f]", "an Avro or ORC file"),
    (rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18", "compressed with Zstandard or LZ4"),
    (rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar", "a 7z, RAR or tar archive"),
)


@dataclasses.dataclass(frozen=True)
class Source:
    """A file that is ready to be parsed.

    Attributes:
        path: The file.
        format: "text", "workbook", "parquet", "npy" or "npz".
        suffix: In lower case, without that of any compression.
        member: The sheet, array or key that follows "#" in its name.
        unpacked: Its content, if it was compressed.
    """

    path: Path
    format: str
    suffix: str
    member: str | None = None
    unpacked: bytes | None = None

    def open(self) -> IO[bytes]:
        return self.path.open("rb") if self.unpacked is None else io.BytesIO(self.unpacked)


def unread(path: FileName, what: str) -> FileError:
    return FileError(
        f"{path} is {what}, a format that jaxmarket does not read. "
        "Save its table as CSV text, xlsx, Parquet, JSON, .npy, .npz or Matrix Market."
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


def check_cells(path: FileName, rows: int, columns: int, bytes_per_cell: int = _BYTES_PER_CELL) -> None:
    """Refuse a table that is over the limit, or that would not fit in this machine's memory as it is parsed."""
    count, remedy = int(rows) * int(columns), "If most are zero, store it in long form."
    size = f"{path} has {count:,} cells ({rows:,} rows of {columns:,})"
    if count > MAX_CELLS:
        raise FileError(f"{size}, over the limit of {MAX_CELLS:,}. {remedy}")
    if hasattr(os, "sysconf") and count * bytes_per_cell > os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"):
        raise FileError(f"{size}, over the limit of this machine's memory. Store it as .npy. {remedy}")


def plain_suffix(name: FileName) -> str:
    """The suffix that tells a file's format: ".csv" for "Values.CSV.gz"."""
    path = Path(str(name).lower())
    return Path(path.stem).suffix if path.suffix in _COMPRESSED_SUFFIXES else path.suffix


def without_member(name: FileName) -> tuple[FileName, str | None]:
    """Split "book.xlsx#Budgets" into the file and the sheet."""
    file, mark, member = str(name).rpartition("#")
    return (file, member) if mark and plain_suffix(file) in _CONTAINERS and not os.path.isfile(name) else (name, None)


def _bounded(path: Path, stream: Any, limit: int) -> bytes:
    """A stream's bytes, piece by piece, so that a small file cannot unpack into all the memory."""
    content = io.BytesIO()
    with stream:
        while piece := stream.read(2**22):
            if content.write(piece) and content.tell() > limit:
                raise FileError(f"{path} unpacks to more than the limit of {limit:,} bytes. Store it as Parquet.")
    return content.getvalue()


def _from_zip(source: Source, limit: int) -> Source:
    with source.open() as file, zipfile.ZipFile(file) as archive:
        members = [each for each in archive.infolist() if not (each.is_dir() or each.filename.startswith("__MACOSX"))]
        names, path = [each.filename for each in members], source.path
        if (size := sum(each.file_size for each in members)) > 4 * limit:
            raise FileError(f"{path} unpacks to {size:,} bytes, over the limit of {4 * limit:,}. Store it as Parquet.")
        opendocument = "mimetype" in names and b"spreadsheet" in archive.read("mimetype")
        if opendocument or "xl/workbook.xml" in names:
            return dataclasses.replace(source, format="workbook")
        if names and all(name.endswith(".npy") for name in names):
            return dataclasses.replace(source, format="npz")
        if "xl/workbook.bin" in names:
            raise unread(path, "a binary workbook (xlsb)")
        if {"[Content_Types].xml", "mimetype", "Index/Document.iwa"} & set(names):
            raise unread(path, "a Word, PowerPoint, Numbers or like document")
        if len(names) != 1:
            raise FileError(f"{path} is a zip archive of {len(names):,} files. Unpack it, and give one of them.")
        return Source(path, "text", plain_suffix(names[0]), None, _bounded(path, archive.open(members[0]), limit))


def _signature(source: Source) -> bytes:
    with source.open() as file:
        return file.read(_SIGNATURE_BYTES)


def open_source(name: FileName, limit: int = MAX_BYTES) -> Source:
    """Recognise a file by its first bytes, whatever its suffix says."""
    name, member = without_member(name)
    path = checked_path(name, None)
    source = Source(path, "text", plain_suffix(path), member)
    try:
        for magic, opener in _COMPRESSIONS:
            if re.match(magic, _signature(source)):
                source = dataclasses.replace(source, unpacked=_bounded(path, opener(path), limit))
        if _signature(source).startswith((b"PK\x03\x04", b"PK\x05\x06")):
            source = _from_zip(source, limit)
    except (EOFError, gzip.BadGzipFile, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError) as error:
        raise FileError(f"{path} is not a readable compressed file ({error}). Save or fetch it again.") from None
    if source.format == "text":
        start = _signature(source)
        if what := next((what for magic, what in _UNREAD if re.match(magic, start, re.DOTALL)), None):
            raise unread(path, what)
        found = next((kind for magic, kind in _READ if re.match(magic, start)), _PROMISED.get(source.suffix, "text"))
        if found == "workbook" and source.suffix in (".doc", ".ppt", ".msg"):
            raise unread(path, "a Word, PowerPoint or like document")
        source = dataclasses.replace(source, format=found)
    if source.format in ("text", "workbook"):
        checked_path(path, limit)
    return source
