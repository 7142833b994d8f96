"""Telling a long table from a wide one, and both from an edge list."""

from collections.abc import Sequence

import numpy as np

from .._options import Options
from . import words as vocabulary
from .columns import Column, counts_up, heads_names
from .words import is_about, subject

_MOST_COLUMNS = 60  # A log may have many columns, but a table with more than this is taken to be wide unless told.
# Random pairs collide about rows^2 / (2 x possible pairs) times. None, where this many were due, is no accident.
_COLLISIONS = 7


def _is_row_number(column: Column) -> bool:
    return column.is_index and column.is_whole and not column.repeats


def is_numbered(column: Column) -> bool:
    """Whether its heading ends or starts as that of an identifier does."""
    return len(subject(column.words)) < len(column.words)


def candidates(columns: Sequence[Column]) -> list[Column]:
    """The columns that may hold names or values."""
    rest = [column for column in columns if column.sample and not (column.is_time and len(columns) > 3)]
    for column in list(rest):
        # A row's own number, such as "bid_id", identifies neither a trader nor a good.
        own = is_numbered(column) and not is_about(column.words, vocabulary.TRADER | vocabulary.GOOD)
        counted = counts_up(column.leading, 3) and column.heading in (None, "X") and not column.place
        if len(rest) > 3 and (
            _is_row_number(column) or ((own or counted) and not column.is_text and not column.repeats)
        ):
            rest.remove(column)
    return rest


def headed_as(columns: Sequence[Column], kind: frozenset[str]) -> list[Column]:
    return [column for column in columns if is_about(column.words, kind) and (column.is_text or column.is_whole)]


def _are_distinct_pairs(first: Column, second: Column) -> bool:
    pairs = np.sort(first.codes * second.distinct + second.codes)
    return not (pairs[1:] == pairs[:-1]).any()


def _look_like_pairs(first: Column, second: Column) -> bool:
    """Whether two columns of whole numbers are arranged as (trader, good) pairs are, and as values would not be."""
    count = first.body.shape[0]
    if count < 4 or not (first.is_whole and second.is_whole and first.repeats and _are_distinct_pairs(first, second)):
        return False
    possible = first.distinct * second.distinct
    if (count == possible and min(first.distinct, second.distinct) > 1) or count**2 > 2 * _COLLISIONS * possible:
        return True
    grouped = [each for each in (first, second) if 1 + np.count_nonzero(np.diff(each.codes)) == each.distinct]
    return count >= 6 and any(1 < each.distinct <= count / 2 for each in grouped)


def is_long(columns: Sequence[Column], options: Options) -> bool:
    if options.layout:
        return options.layout == "long"
    if options.good_column is not None or options.value_column is not None:
        return True
    if not 2 <= len(columns) <= _MOST_COLUMNS or len(columns := candidates(columns)) < 2:
        return False
    traders, goods = headed_as(columns, vocabulary.TRADER), headed_as(columns, vocabulary.GOOD)
    # "a" and "b" head the ends of links, but goods as well.
    labelled = [each for each in columns if len(each.heading or "") > 1 and (each.is_text or each.is_whole)]
    starts, stops = ([each for each in labelled if is_end(each, kind)] for kind in (vocabulary.START, vocabulary.END))
    worded = starts and stops and not any(word.isdecimal() for word in (*starts[0].words, *stops[0].words))
    # Beside a column of names, a bare "start" and "end" above numbers may be goods too.
    named = columns[0].is_text and heads_names(columns[0].words)
    if worded and not (named and not starts[0].is_text and len(starts[0].words) == 1):
        raise starts[0].error("these look like a network's edges. Give its --demands; or, for values, set --layout.")
    texts = [each for each in columns if each.is_text and (not each.is_remark or each.repeats)]
    valued = any(is_about(each.words, vocabulary.VALUE | vocabulary.AMOUNT) for each in columns if not each.is_text)
    if traders and goods:
        # "Book" may be a good in a wide table; but there it holds numbers, and no trader has two rows.
        named = goods[0].is_text or is_numbered(goods[0]) or is_about(goods[0].words, vocabulary.PLAIN_GOOD)
        if (named and (valued or len(columns) <= 3)) or all(each.repeats for each in traders):
            return True
    numbered = [
        each for each in columns if is_numbered(each) and (each in goods or (each.words[-1] == "id" and each.repeats))
    ]
    labels = [each for each in columns if each in texts or each in traders or each in numbered]
    if len(labels) >= 2 and len(columns) > 2:
        if all(each.repeats for each in labels) and (valued or len(columns) - len(labels) == 1):
            return True
        if len(columns) == 3 and columns[1].is_text and (valued or columns[1].heading is None or columns[1].is_index):
            return True
    if len(columns) >= 3 and valued and len(labels) == 1 and labels[0].repeats:
        return True
    if len(columns) == 3 and columns[1].is_text and not columns[2].is_text and (columns[1].repeats or valued):
        return not columns[1].is_remark or valued
    if len(columns) in (3, 4) and _look_like_pairs(columns[0], columns[1]):
        if valued or columns[0].is_index:
            return True
        raise columns[0].error(
            "the columns could be goods, or (trader, good, value) rows. Set --layout to wide or long."
        )
    return False


def is_end(column: Column, kind: frozenset[str]) -> bool:
    """Whether a heading is that of one end of a link, as "from_node_id" is and "start_time" is not."""
    rest = [word for word in subject(column.words) if word not in vocabulary.NODE]
    return len(rest) == 1 and rest[0] in kind
