"""From bytes to text, and to the kind of text. Every text file is decoded here."""

import codecs
import re
import unicodedata
import warnings

import charset_normalizer

from .._options import FileError, FileName, FileWarning
from .sources import MAX_BYTES, Source, open_source, unread

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_BOMS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_SIGNATURE_CHARACTERS = 4000  # Enough for any of these to show itself below a few comments.
_READ = (
    (r"%%MatrixMarket", "matrix market"),
    (r"(#.*\n\s*)*#\s*(DATA TYPE|NUMBER ALTERNATIVES)\s*:", "preflib"),
    (r'\{\s*("|\}|$)|\[\s*([\[{\]]|[-\d][-+\d.eE,\s]*(\]|$))', "json"),
    (r"(~.*\n\s*)*<(NUMBER OF|TOTAL OD|FIRST THRU|END OF METADATA)", "tntp"),
)
_READ_SUFFIXES = {
    **dict.fromkeys((".soc", ".soi", ".toc", ".toi", ".cat", ".wmd"), "preflib"),
    **dict.fromkeys((".json", ".jsonl", ".ndjson"), "json"),
    ".mtx": "matrix market",
    ".tntp": "tntp",
}
_UNREAD = (
    (r"<(!doctype html|html|table|head|body|div|meta)\b", "a web page (HTML)"),
    (r"<\?xml|<(graphml|gexf|svg)\b|<(?P<tag>\w+)[^>\n]*>\s*<\w", "XML"),
    (r"\{\\rtf", "rich text (RTF)"),
    (r"33D32945", "a SteinLib file"),
    (r"\?SNDlib", "an SNDlib native file (give sndlib:NAME instead)"),
    (r"(%.*\n\s*)*@relation\b", "an ARFF file"),
    (r"(%.*\n\s*)*\\(documentclass|begin|contentsline)\b", "LaTeX"),
    (r"(.*\n){0,5}\|? *:?-{3,}:? *\|[-:| ]*\n", "a Markdown table"),
    (r"(creator .*\n)?graph\s*\[|(strict )?(di)?graph\b[^\n,;]*\{|\*vertices \d", "a GML, DOT or Pajek graph"),
    (r"(c( .*)?\n)*p (min|max|sp|edge|cnf) \d", "a DIMACS file"),
    (r"META\s*\nkey;value", "a Pabulib file"),
    (r"(#.*\n|---\n)*[^\n,;\t:#]+:[ ]*(\n +[^\n,;\t]+:|\n *- |\{)", "YAML (for a config, use `jaxmarket run`)"),
)
_UNREAD_SUFFIXES = {
    **dict.fromkeys((".yaml", ".yml"), "YAML (for a config, use `jaxmarket run`)"),
    **dict.fromkeys((".toml", ".ini"), "a file of settings"),
    **dict.fromkeys((".lp", ".mps", ".gms", ".mod"), "an optimisation model"),
    **dict.fromkeys((".py", ".r", ".jl", ".m", ".sql", ".ipynb"), "a program"),
    **dict.fromkeys((".pwg", ".mjg", ".tog", ".wmg"), "a PrefLib graph of pairwise votes"),
    ".xml": "XML",
    ".geojson": "GeoJSON",
}


def read_text(name: FileName, encoding: str | None = None, limit: int = MAX_BYTES) -> str:
    if (source := open_source(name, limit)).format != "text":
        raise FileError(f"{source.path} is not text, but a table ({source.format}). Check the path.")
    return decode(source, encoding)


def decode(source: Source, encoding: str | None) -> str:
    """A file's text, with plain line endings and spaces, and composed characters."""
    with source.open() as file:
        path, data = source.path, file.read()
    try:
        text = _decoded(path, data, encoding or _unmarked_utf16(data))
    except (UnicodeError, LookupError) as error:
        if _is_binary(data):
            raise unread(path, "binary data of some kind") from None
        raise FileError(
            f"{path} cannot be read as text ({error}). Save it as UTF-8, or set --encoding, such as cp1251 or gbk."
        ) from None
    if "\0" in text:
        raise unread(path, "binary data of some kind")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return plain(text.rstrip("\x1a"))


def _decoded(path: FileName, data: bytes, encoding: str | None) -> str:
    """Decode by the byte order mark, or else as `encoding`, or else as UTF-8 or Windows-1252."""
    # With no sample to score, the first encoding that fits wins. The scores take short UTF-8 tables for Windows-1252.
    match = charset_normalizer.from_bytes(
        data, steps=1, chunk_size=0, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    ).best()
    if match is not None and match.bom:
        return str(match)
    if data.startswith(_BOMS):
        raise UnicodeError("it is not in the encoding that its byte order mark declares")
    if encoding:
        return data.decode(encoding)
    if match is not None and match.encoding != "cp1252":
        return str(match)
    # Western words have few accents in a row. Garbled headings would hide a budget or a total.
    if match is None or _is_binary(data) or re.search(rb"[\x80-\xff]{4}", data):
        raise UnicodeError("it is neither UTF-8 nor Western text in Windows-1252")
    note = f"{path} is not UTF-8, and was read as Windows-1252. If names look wrong, set --encoding."
    warnings.warn(note, FileWarning, stacklevel=3)
    return str(match)


def _unmarked_utf16(data: bytes) -> str | None:
    """Recognise UTF-16 by its zero bytes. Allowed to guess it, charset_normalizer takes short Western files for it."""
    if data[:2000].count(0) <= len(data[:2000]) / 10:
        return None
    return "utf-16-be" if data[:2000:2].count(0) > data[1:2000:2].count(0) else "utf-16-le"


def _is_binary(data: bytes) -> bool:
    """Text in any code page has none of these control characters."""
    return bool(re.search(rb"[\x01-\x08\x0e-\x19]", data[:_SIGNATURE_CHARACTERS])) and not data.startswith(_BOMS)


def plain(text: str) -> str:
    """With ordinary spaces, composed characters and no invisible ones."""
    if text.isascii():
        return text
    for odd, ordinary in zip("\u00a0\u2009\u202f\u3000\ufeff\u200b", (" ", " ", " ", " ", "", ""), strict=True):
        text = text.replace(odd, ordinary)
    return unicodedata.normalize("NFC", text)


def text_format(source: Source, text: str) -> str:
    """ "table", "json", "matrix market", "preflib" or "tntp". The text's own start counts for more than its suffix."""
    start = text[:_SIGNATURE_CHARACTERS].lstrip()
    found = next((kind for pattern, kind in _READ if re.match(pattern, start, re.IGNORECASE)), None)
    what = None if found else next((what for pattern, what in _UNREAD if re.match(pattern, start, re.IGNORECASE)), None)
    if what := what or _UNREAD_SUFFIXES.get(source.suffix):
        raise unread(source.path, what)
    return found or _READ_SUFFIXES.get(source.suffix, "table")
