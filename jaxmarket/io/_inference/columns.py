"""What each column holds, judged from its heading and a sample of its cells; and whether there is a header."""

import contextlib
import dataclasses
import functools
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from .._formats.grid import Grid, compute
from .._options import FileError, Options
from . import words as vocabulary
from .names import as_flag, not_found, places_of
from .numbers import error_in_place_of, is_error, is_number, is_text, read_number
from .words import Words, is_about, says, subject, words_of

_SAMPLE_CELLS = 6000
_SAMPLE_ROWS = (8, 100)  # The fewest, for a very wide table, and the most.
_TIME = re.compile(
    r"\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}\b|.*\b\d\d?:\d\d\b|\d\d?\.?[ -][^\W\d]{3,9}\.?[ -]\d{2,4}$"
    r"|[^\W\d]{3,9}\.? \d\d?,? \d{4}"
)
_INDEX = re.compile(r"|unnamed: ?\d+(\.\d+)*|level_\d|__index_level_\d__|\.\.\.\d|_c0|row\.?names?|rowid", re.I)
_DIGITS = re.compile(r"\+?\d+(\.0)?")
_SECONDS = (6e8, 2.2e9)  # Unix times from 1989 to 2039.
_CALENDARS = ((30_000, 60_000), (19_000_101, 21_001_231))  # A spreadsheet's days, and dates written as 20240131.


def counts_up(numbers: np.ndarray, fewest: int) -> bool:
    return numbers.size >= fewest and bool((np.diff(numbers) == 1).all())


@dataclasses.dataclass(eq=False)
class Column:
    """One column of a table's body. Its heading is None if the table has no header."""

    body: Grid
    place: int
    heading: str | None
    seen: list[str]

    @functools.cached_property
    def grid(self) -> Grid:
        return self.body.part(columns=[self.place])

    @functools.cached_property
    def words(self) -> Words:
        return words_of(self.heading or "")

    @functools.cached_property
    def sample(self) -> list[str]:
        """Some cells that are not empty, if it has any."""
        return [cell for cell in self.seen if cell] or self.grid.part(self.grid.filled[:, 0]).spread(
            20
        ).texts.to_pylist()

    @functools.cached_property
    def is_text(self) -> bool:
        return 2 * sum(map(is_text, self.sample)) > len(self.sample)

    @functools.cached_property
    def is_whole(self) -> bool:
        """Whether its numbers are all written as identifiers are: digits, perhaps with a "+" or pandas' ".0"."""
        cells = [cell for cell in self.sample if not is_text(cell)]
        return bool(cells) and not self.is_text and all(_DIGITS.fullmatch(cell) for cell in cells)

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """Those of the sample, for judging their size."""
        numbers = np.array([read_number(cell, "," if re.search(r",\d\d?$", cell) else ".") for cell in self.sample])
        return numbers[np.isfinite(numbers)]

    @functools.cached_property
    def leading(self) -> np.ndarray:
        """The whole numbers in its first rows, which the sample would skip through."""
        cells = (cell.removesuffix(".0") for cell in self.grid.part(slice(_SAMPLE_ROWS[1])).texts.to_pylist())
        return np.array([float(cell) for cell in cells if cell.isdecimal()] if self.is_whole else [])

    @functools.cached_property
    def codes(self) -> np.ndarray:
        """For each row, a number that equal cells share."""
        return np.asarray(self.grid.texts.combine_chunks().dictionary_encode().indices).astype(np.int64)

    @property
    def distinct(self) -> int:
        return int(self.codes.max()) + 1

    @functools.cached_property
    def repeats(self) -> bool:
        """Whether two cells that are not empty are equal."""
        if len(set(self.sample)) < len(self.sample):
            return True
        if counts_up(self.leading, _SAMPLE_ROWS[1]):  # An index: far cheaper to see rise than to hash.
            with contextlib.suppress(pa.ArrowInvalid):
                if (np.diff(np.asarray(compute.cast(self.grid.texts, pa.int64()), np.int64)) > 0).all():
                    return False
        filled = int(self.grid.filled.sum())
        return self.distinct - (filled < self.body.shape[0]) < filled

    @property
    def is_index(self) -> bool:
        """Whether it is headed as pandas, R and Spark head their row numbers."""
        return self.heading is not None and bool(_INDEX.fullmatch(self.heading))

    @functools.cached_property
    def is_time(self) -> bool:
        if self.is_text:
            return sum(not _TIME.match(cell) for cell in self.sample) <= (len(self.sample) > 3)  # One may say "Total".
        if says(self.words, vocabulary.STAMP, vocabulary.TIME):
            return True
        if vocabulary.TIME.isdisjoint(self.words) and self.words[-1:] not in (("at",), ("on",)):
            return False
        # "Time" and "dates" may be goods, so the numbers must be those of a clock.
        spans = [*((_SECONDS[0] * unit, _SECONDS[1] * unit) for unit in (1, 1e3, 1e6, 1e9)), *_CALENDARS]
        return self.numbers.size > 0 and any(a <= self.numbers.min() <= self.numbers.max() <= b for a, b in spans)

    @property
    def is_remark(self) -> bool:
        """Whether it is headed as comments, addresses and the like are, or holds addresses."""
        addresses = bool(self.sample) and all(re.match(r"\S+@\S+\.\w+$|https?://", cell) for cell in self.sample)
        return addresses or not vocabulary.REMARK.isdisjoint(self.words)

    @property
    def title(self) -> str:
        return f"{self.body.axes[1]} {repr(self.heading) if self.heading else self.body.columns[self.place]}"

    @property
    def flag(self) -> str:
        """How to name it after a flag."""
        return as_flag(self.heading or self.body.columns[self.place])

    def error(self, message: str) -> FileError:
        return self.body.error(0, self.place, message)


def columns_of(body: Grid, headings: Sequence[str] | None) -> list[Column]:
    sample = body.spread(int(np.clip(_SAMPLE_CELLS // body.shape[1], *_SAMPLE_ROWS))).cells.T.tolist()
    return [Column(body, k, None if headings is None else headings[k], cells) for k, cells in enumerate(sample)]


def assigned(columns: Sequence[Column], options: Options, option: str) -> Column | None:
    """The column that an option such as `buyer_column` gives by its heading or its number."""
    if (key := getattr(options, option)) is None:
        return None
    headings, body = [column.heading or "" for column in columns], columns[0].body
    places = places_of(key, headings) or places_of(key, [body.columns[column.place] for column in columns])
    flag = f"--{option.replace('_', '-')}"
    if len(places) > 1:
        raise columns[places[1]].error(f"a second column is headed {key!r}. Give {flag} a column's number.")
    if not places:
        raise not_found(body.path, flag, key, headings)
    return columns[places[0]]


def heads_names(words: Words) -> bool:
    """Whether a heading is one for traders' names or numbers, as "Student ID" is and "Student A" is not."""
    if any(word.isdecimal() for word in words):
        return False
    rest = subject(words)
    known = all(word in vocabulary.TRADER or word in vocabulary.NAME_FILLER for word in rest)
    return bool(words) and ((known and (not rest or is_about(words, vocabulary.TRADER))) or words[-1] == "id")


def _is_corner(first: Column, top: list[str]) -> bool:
    """Whether the first row's first cell shows that row to be a header, even if the goods' names are numbers."""
    if _INDEX.fullmatch(cell := top[0]):
        # An empty corner may be a missing value, so the column below must be names, or the row pandas' numbering.
        rises = first.leading.size >= 8 and bool((np.diff(first.leading) > 0).all())
        numbered = top[1:] == [str(k) for k in range(len(top) - 1)] and first.is_whole and not first.repeats
        return bool(cell) or first.is_text or counts_up(first.leading, 3) or rises or numbered
    words = words_of(cell)
    both = not vocabulary.TRADER.isdisjoint(words) and is_about(words, vocabulary.GOOD)  # As "buyer/good".
    plain_good = len(subject(words)) == 1 and words[0] in vocabulary.PLAIN_GOOD and not re.search(r"\d", cell)
    return is_text(cell) and (heads_names(words) or both or plain_good)


def _refuse_numbered_header(grid: Grid, top: list[str], below: list[Column]) -> None:
    """A first row of whole numbers may be the goods' numbers, or years."""
    numeric = [column for column in below if not column.is_text]
    if len(numeric) < 2 or not all(top[column.place].isdecimal() for column in numeric):
        return
    row, named = np.array([float(top[column.place]) for column in numeric]), len(numeric) < len(below)
    if row[0] == 0 and counts_up(row, 3):
        reason = "counts 0, 1, 2, ..."
    elif row[0] == 1 and counts_up(row, 5) and grid.shape[0] > 1:
        reason = "counts 1, 2, 3, ..."
    elif (np.diff(row) > 0).all() and grid.shape[0] > 2 and (named or row.size > 2):
        # Rising, and all far above the rest: a trader's values seldom are both.
        largest = max(column.numbers.max(initial=0) for column in numeric[:20])
        if not row[0] > max(3 * largest, 30):
            return
        reason = "rises, far above the other rows"
    else:
        return
    raise grid.error(0, 0, f"the first row {reason}, and may be the goods' numbers. Set --header or --no-header.")


def _has_header(grid: Grid) -> bool:
    top, below = grid.row(0), columns_of(grid.part(slice(int(grid.shape[0] > 1), None)), None)
    if errors := [k for k, cell in enumerate(top) if is_error(cell)]:
        raise grid.error(0, errors[0], error_in_place_of(top[errors[0]], "a name or a number"))
    words, numbers = ([k for k, cell in enumerate(top) if cell and test(cell)] for test in (is_text, is_number))
    if not numbers or _is_corner(below[0], top):
        return True
    # Text above text says nothing, since both may be names. A heading for names does, wherever it stands.
    if any(heads_names(words_of(top[k])) for k in words) and grid.shape[0] > 1:
        return True
    if top == ["", "", "0"]:  # A stacked pandas Series.
        return True
    if out_of_place := [k for k in words if not below[k].is_text and below[k].sample]:
        raise grid.error(
            0,
            out_of_place[0],
            f"{top[out_of_place[0]]!r} is text in a row of numbers. If the row names the goods, set --header; "
            "otherwise correct the cell.",
        )
    _refuse_numbered_header(grid, top, below)
    return False


def split_header(grid: Grid, header: bool | None) -> list[Column]:
    """The columns of a table, below its header if it has one."""
    if not (_has_header(grid) if header is None else header):
        return columns_of(grid, None)
    if grid.shape[0] == 1:
        raise grid.error(0, 0, "there is a header but no data. Add rows below it.")
    top = grid.row(0)
    columns = columns_of(body := grid.part(slice(1, None)), top)
    # R leaves out the heading of its row names, so that its header is one cell short.
    short = (
        top[0]
        and not top[-1]
        and grid.delimiter
        and not heads_names(words_of(top[0]))
        and columns[-1].grid.filled.all()
    )
    if short and (columns[0].is_text or (counts_up(columns[0].leading, 2) and columns[0].leading[0] == 1)):
        return columns_of(body, ["", *top[:-1]])
    return columns
