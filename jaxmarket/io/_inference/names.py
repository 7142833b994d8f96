"""From cells to the names of traders, goods and nodes, and from a flag's words to the things that they name."""

import difflib
import re
import shlex
import unicodedata
import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._formats.grid import Grid, compute
from .._options import FileError, FileName, FileWarning, Options, Selection
from .numbers import error_in_place_of, is_error

_WHOLE = re.compile(r"0|-?[1-9]\d{0,17}")


def as_name(cell: str) -> Hashable:
    """Plain whole numbers become integers."""
    return int(cell) if _WHOLE.fullmatch(cell) else cell


def to_codes(grid: Grid, kind: str) -> tuple[np.ndarray, list[Hashable]]:
    """One row or column of names: the number of each cell's name, and the names in order of appearance."""
    encoded = grid.texts.combine_chunks().dictionary_encode()
    codes, cells = np.asarray(encoded.indices), encoded.dictionary.to_pylist()
    for code in np.flatnonzero(np.asarray(compute.match_substring_regex(encoded.dictionary, "(?i)^(#|err:|$)"))):
        if not (cell := cells[code]) or is_error(cell):
            raise grid.error(
                *divmod(int(np.argmax(codes == code)), grid.shape[1]),
                error_in_place_of(cell, f"the {kind}'s name")
                if cell
                else f"the {kind} has no name. Give it one; if the row has too many cells, check --delimiter.",
            )
    for code in np.flatnonzero(np.asarray(compute.ascii_is_decimal(compute.ascii_ltrim(encoded.dictionary, "-")))):
        cells[code] = as_name(cells[code])
    return codes, cells


def to_names(grid: Grid, kind: str) -> list[Hashable]:
    codes, names = to_codes(grid, kind)
    return [names[code] for code in codes.tolist()]


def distinct_names(grid: Grid, kind: str, advice: str = "") -> list[Hashable]:
    codes, names = to_codes(grid, kind)
    if len(names) < codes.size:
        twice = np.argmax(codes != np.arange(codes.size))
        raise grid.error(
            *divmod(int(twice), grid.shape[1]),
            f"a second {kind} is named {names[codes[twice]]!r}. Give each its own name{advice}.",
        )
    return names


def places_of(key: str | int, names: Sequence[Hashable]) -> list[int]:
    """Where a flag's word stands among names: as it is spelt, or else in another letter case."""
    wanted = unicodedata.normalize("NFC", str(key).strip())
    return [k for k, name in enumerate(names) if str(name) == wanted] or [
        k for k, name in enumerate(names) if str(name).casefold() == wanted.casefold()
    ]


def not_found(path: FileName, flag: str, key: str | int, names: Sequence[Hashable]) -> FileError:
    known = [str(name) for name in names[:10_000] if name != ""]  # More would take seconds to compare.
    near = "".join(f" Did you mean {name!r}?" for name in difflib.get_close_matches(str(key), known, 1))
    shown = f" It has {', '.join(map(repr, known[:12]))}{', ...' * (len(known) > 12)}." * bool(known)
    return FileError(f"{path} has no {key!r} for {flag}.{near}{shown} Give a name, or a column's number from 1.")


class ColumnChoice:
    """What --drop, --keep or --columns names: a heading, a column's number, a trader or good, or "row:NUMBER".

    "buyer:NAME" and "good:NAME" say which is meant where a name is also a number.
    """

    def __init__(self, path: FileName, flag: str, selection: Selection, cells: Any):
        given = [] if selection is None else [selection] if isinstance(selection, str | int) else selection
        self.path, self.flag, self._seen, self._found = path, flag, list[Hashable](), set[str]()
        self.keys = [  # Commas divide names, unless a name among the file's cells holds them.
            part.strip()
            for key in map(str, given)
            for part in (key.split(",") if "," in key and compute.index(cells, key).as_py() < 0 else [key])
        ]
        self._numbers: set[str] = set()

    def _take(self, key: str, places: Iterable[int]) -> set[int]:
        if found := set(places):
            self._found.add(key)
        return found

    def columns(self, headings: Sequence[Hashable], numbers: Iterable[Any]) -> set[int]:
        self._seen += headings
        chosen, place = set(), {str(number): k for k, number in enumerate(numbers)}
        for key in self.keys:
            if not (places := places_of(key.removeprefix("good:"), headings)) and key in place:
                places = [place[key]]
                self._numbers.add(key)
            chosen |= self._take(key, places)
        return chosen

    def among(self, names: Sequence[Hashable], kind: str, rows: Iterable[Any] = ()) -> set[int]:
        self._seen += names[:1000]
        chosen = set()
        for key in set(self.keys) - self._numbers:
            chosen |= self._take(key, places_of(key.removeprefix(f"{kind}:"), names))
            chosen |= self._take(key, (k for k, row in enumerate(rows) if key == f"row:{row}"))
        return chosen

    def require_found(self) -> None:
        if missing := [key for key in self.keys if key not in self._found]:
            raise not_found(self.path, self.flag, missing[0], self._seen)


class Choices(NamedTuple):
    drop: ColumnChoice
    keep: ColumnChoice
    only: ColumnChoice

    @staticmethod
    def of(path: FileName, options: Options, cells: Any) -> "Choices":
        flags = {"--drop": options.drop, "--keep": options.keep, "--columns": options.columns}
        return Choices(*(ColumnChoice(path, flag, selection, cells) for flag, selection in flags.items()))

    def require_found(self) -> None:
        for choice in self:
            choice.require_found()


def as_flag(name: Hashable) -> str:
    """A name as it would be typed after a flag."""
    return str(name) if re.fullmatch(r"[\w.:-]+", str(name)) else shlex.quote(str(name))


def warn_of_near_twins(grid: Grid, names: Iterable[Hashable], kind: str) -> None:
    """Names that repeat from row to row may have been typed in two ways."""
    texts, first = [name for name in names if isinstance(name, str)], {}
    # All at once first, since a loop over many names would take longer than parsing them.
    folded = re.sub(r"\.+\n", "\n", unicodedata.normalize("NFKC", "\n".join(texts)).casefold() + "\n").split("\n")
    for name in texts if len(set(folded)) < len(folded) else ():
        if (twin := first.setdefault(unicodedata.normalize("NFKC", str(name)).casefold().rstrip("."), name)) != name:
            message = (
                f"{grid.path} has the {kind}s {twin!r} and {name!r}, which are taken to differ. "
                "If they are one, spell them alike."
            )
            warnings.warn(message, FileWarning, stacklevel=2)
            return


def spelled_like(names: Sequence[Hashable], known: Sequence[Hashable]) -> list[Hashable]:
    """The names, each in the letter case that it has in `known` where that is the only difference."""
    exact, folded = set(known), {}
    for name in known:
        folded.setdefault(str(name).casefold(), []).append(name)
    return [
        matches[0] if name not in exact and len(matches := folded.get(str(name).casefold(), [])) == 1 else name
        for name in names
    ]
