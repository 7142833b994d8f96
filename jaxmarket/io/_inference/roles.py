"""The part that each column of a wide table plays: a good, the names, the budgets, or none."""

import dataclasses
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from .._options import FileError, Options
from . import words as vocabulary
from .columns import Column, assigned, counts_up, heads_names
from .numbers import is_text
from .words import is_about, says, subject

# What a column that could name the traders is, from the likeliest to name them to the least.
_LABELS = ("names", "text", "an identifier", "an index", "times")
_JUDGED_AT_EACH_END = 30  # Columns. Without a telling heading, identifiers are sought only near a table's sides.


class Roles(NamedTuple):
    names: Column | None
    budgets: Column | None
    goods: list[Column]
    labels: list[Column]
    left_out: list[str]


@dataclasses.dataclass
class _Table:
    columns: Sequence[Column]

    def __post_init__(self) -> None:
        ends = [*self.columns[:_JUDGED_AT_EACH_END], *self.columns[-_JUDGED_AT_EACH_END:]]
        self.judged = list(dict.fromkeys(ends))
        self.has_text_names = any(each.is_text and not each.is_time and not each.repeats for each in self.judged)
        self.first = next((each for each in self.columns if not (each.is_index or each.is_time)), None)

    def stands_out(self, column: Column) -> bool:
        """Distinct whole numbers of about one length, far above the other columns', and not round as prices are."""
        if not column.is_whole or column.repeats or min(map(len, column.sample)) < 4 or column.numbers.size < 2:
            return False
        if column.numbers.max() > 10 * max(column.numbers.min(), 1) or (column.numbers % 5 == 0).all():
            return False
        sizes = [each.numbers.max() for each in self.judged if each is not column and each.numbers.size]
        return bool(sizes) and bool(column.numbers.min() > 20 * np.quantile(sizes, 0.5, method="lower"))

    def counts(self, column: Column) -> bool:
        """Counting up by one, or rising for too long to be chance. Beside names, a short run is no surprise."""
        if column is not self.first or self.has_text_names:
            return counts_up(column.leading, 6)
        rises = column.leading.size >= 8 and (np.diff(column.leading) > 0).all()
        return counts_up(column.leading, 3) or bool(rises)

    def precedes_numbers(self, column: Column) -> bool:
        return all(
            each.is_text or each.is_index or each.is_time or heads_names(each.words)
            for each in self.columns[: column.place]
        )


def _ask(column: Column, doubt: str, *ways: str) -> FileError:
    ways = (*ways, f"--drop {column.flag} to leave it out", f"or --keep {column.flag} if it is a good")
    return column.error(f"{column.title} {doubt}. Set {', '.join(ways)}.")


def _ask_if_identifier(column: Column, evidence: str) -> FileError:
    doubt = f"{evidence}, and may be the traders' ids rather than a good"
    if column.place == 0:
        return column.error(f"{column.title} {doubt}. Set --names or --no-names.")
    return _ask(column, doubt, f"--buyer-column {column.flag} if it names them")


def _text_role(column: Column, table: _Table) -> str:
    if column.is_time:
        # A spreadsheet turns 1.5 into 1 May, so dates among the goods need a heading or a time of day.
        clock = ":" in column.sample[0] or not vocabulary.TIME.isdisjoint(column.words)
        return "times" if clock or table.precedes_numbers(column) else "unknown"
    if heads_names(column.words) or (column.is_index and column.place == 0):
        return "names"
    wordy = np.mean([len(cell.split()) for cell in column.sample]) >= 3 or not all(column.seen)
    free = wordy and not column.repeats and not any(re.match(r"\W?\d", cell) for cell in column.sample)
    if column.is_remark or (all(map(is_text, column.sample)) and (free or (column.heading or "").endswith("?"))):
        return "text"
    return "unknown"


def _identifier_role(column: Column, table: _Table) -> str | None:
    """Whether a column of numbers identifies the traders: its heading and its numbers must both allow it."""
    words, leads = column.words, column is table.first and not table.has_text_names
    marked = not vocabulary.IDENTIFIER.isdisjoint(words[:1] + words[-1:])
    numbered = not vocabulary.NUMBER.isdisjoint(words[:1] + words[-1:]) and not words[-1].isdecimal()
    plain = heads_names(words) and vocabulary.TRADER.union(vocabulary.NAME_FILLER).issuperset(subject(words))
    if not (marked or numbered or plain or column in table.judged):
        return None
    # "Student ID" and "Student No." say it outright. "Student", "name" or "index" does at the head of the table.
    if plain and (marked or (numbered and subject(words))):
        return "an identifier"
    certain = words == ("index",) or vocabulary.PLAIN_TRADER.union(vocabulary.NAME).issuperset(words)
    if plain and certain and (column.place == 0 or (column.is_whole and not column.repeats and leads)):
        return "an identifier"
    if not column.is_whole:
        return None
    if column.repeats:
        if leads and ((plain and subject(words)) or marked):
            raise _ask_if_identifier(column, "is headed as an identifier, though it repeats")
        return None
    counts, stands_out = table.counts(column), table.stands_out(column)
    row_numbers = counts_up(column.leading, 2) and column.leading[0] <= 1 and column is table.first
    if (marked or numbered or plain) and (counts or stands_out or row_numbers):
        return "an identifier"
    # These are goods as often as not, so they are doubted only where names are wanted and missing.
    everyday = bool(words) and (words[-1] in ("key", "index") or (column.heading or "").casefold() in ("no", "n"))
    if leads and (marked or (plain and not everyday)):
        return "an identifier"
    if column.heading == "X" and column.place == 1 and table.columns[0].is_index and row_numbers:
        return "an index"  # R's name for row names that were saved, read and saved again.
    if marked or ((plain or (numbered and words[-1] in vocabulary.NUMBER)) and (leads or not everyday)):
        raise _ask_if_identifier(column, "is headed as an identifier")
    if counts or stands_out or (row_numbers and column.leading.size >= 3 and table.has_text_names and not column.place):
        raise _ask_if_identifier(column, "holds long whole numbers" if stands_out else "counts upwards")
    return None


def _number_role(column: Column, table: _Table, options: Options) -> str:
    words = column.words
    if not column.sample:
        return "empty" if column.is_remark or (column.heading or "").endswith("?") else "good"
    if column.is_index and (column.place == 0 or (column.is_whole and not column.repeats and column.heading)):
        return "an index"
    if column.is_index and column.place == 1 and table.columns[0].is_index and column.is_whole:
        return "an index"
    if column.is_time:
        return "times"
    if says(words, vocabulary.BUDGET, vocabulary.TRADER) == "sure":
        return "budgets" if options.budget_column is None else "budgets that were not chosen"
    if says(words, vocabulary.BUDGET) or says(words, vocabulary.MEANS, vocabulary.TRADER) == "sure":
        raise _ask(column, "may hold budgets", f"--budget-column {column.flag} if it does")
    if says(words, vocabulary.SUPPLY) == "sure" and "supplies" not in words:
        raise _ask(column, "may hold supplies", "--layout transposed if each row is a good")
    if says(words, vocabulary.RETURN_TARGET, frozenset(["return", "min", "minimum"])) == "sure":
        raise _ask(column, "may hold return targets, which --targets takes from a file of their own")
    if role := _identifier_role(column, table):
        return role
    if (
        words
        and vocabulary.TRAIT.union(vocabulary.NAME_FILLER).issuperset(subject(words) or words)
        and is_about(words, vocabulary.TRAIT)
    ):
        raise _ask(column, "seems to describe the traders rather than a good")
    if column.is_remark and any(map(is_text, column.sample)) and not all(column.seen):
        return "text"
    return "good"


def _name_column(roles: dict[Column, str], table: _Table) -> Column | None:
    """The likeliest column that tells the traders apart; failing that the likeliest, whose repeats are an error."""
    labels = [column for column, role in roles.items() if role in _LABELS]
    # A comment is no name, even if each differs.
    labels = [
        column
        for column in labels
        if roles[column] != "text" or table.precedes_numbers(column) or "@" in "".join(column.sample[:1])
        if roles[column] != "times" or (column.is_text and column.place == 0 and not column.repeats)
    ]
    labels.sort(key=lambda column: _LABELS.index(roles[column]))
    telling = [column for column in labels if roles[column] in _LABELS[:3]]
    # One blank may be the name of a row of totals.
    whole = [column for column in telling if not column.repeats and column.seen.count("") <= 1]
    # A repeated name is an error that an index must not hide; a repeated department is not.
    repeated = [column for column in telling if not column.is_remark or "@" in "".join(column.sample[:1])]
    return next(iter(whole + repeated + [column for column in labels if column not in telling]), None)


def assign_roles(columns: list[Column], options: Options, dropped: Collection[int], kept: Collection[int]) -> Roles:
    """`kept` columns are goods, whatever they look like. With `options.columns`, no others are."""
    names, budgets = (assigned(columns, options, option) for option in ("buyer_column", "budget_column"))
    if names is None and options.names and 0 not in dropped:
        names = columns[0]
    table, roles = _Table(columns), dict[Column, str]()
    table.has_text_names |= names is not None
    for column in (column for column in columns if column is not names and column is not budgets):
        if column.place in dropped:
            roles[column] = "as asked"
        elif column.place in kept or (options.names is False and column.place == 0):
            roles[column] = "good"
        else:
            try:
                role = _text_role(column, table) if column.is_text else _number_role(column, table, options)
            except FileError:
                if options.columns is None:
                    raise
                role = "good"
            roles[column] = "not chosen" if role == "good" and options.columns is not None else role
    # Text under an unknown heading may name the traders. Otherwise it may be a good that was filled in with words.
    for column in [column for column, role in roles.items() if role == "unknown"]:
        unnamed = names is None and "names" not in roles.values()
        leading, distinct = table.precedes_numbers(column), not column.repeats and all(map(is_text, column.sample))
        if unnamed and (leading or (distinct and column is columns[-1] and not re.match(r"\W?\d", column.sample[0]))):
            roles[column] = "names"
        elif options.columns is not None or (leading and distinct and not re.match(r"\W?\d", column.sample[0])):
            roles[column] = "text"
        else:
            raise column.error(
                f"{column.title} holds text, such as {next(filter(is_text, column.sample))[:40]!r}. If it is a good, "
                f"write numbers; otherwise set --drop {column.flag}, or --layout long if each row is one entry."
            )
    if names is None and options.names is not False:
        names = _name_column(roles, table)
    if len(found := [column for column, role in roles.items() if role == "budgets"]) > 1:
        raise found[1].error(f"{found[0].title} and {found[1].title} may both hold budgets. Set --budget-column.")
    budgets = budgets or next(iter(found), None)
    rest = {column: role for column, role in roles.items() if column is not names and column is not budgets}
    return Roles(
        names,
        budgets,
        [column for column, role in rest.items() if role == "good"],
        [column for column, role in rest.items() if role in _LABELS],
        [f"{column.title} ({role})" for column, role in rest.items() if role != "good"],
    )
