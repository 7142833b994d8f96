"""Naming the rows and columns of a table of accounts, so that an account's row and column have one name.

A margin is the labels of the rows, or the headings of the columns, with a line for each row or column. Its levels are
its columns of labels or rows of headings, from the outermost inwards.
"""

import itertools
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

from ..._formats.grid import Grid
from ..._inference.names import as_name
from ..._inference.numbers import error_in_place_of, is_error, is_text
from ..._inference.words import TOTAL, words_of
from ..._options import FileError
from .headings import numbers_the_lines

Levels: TypeAlias = Sequence[Sequence[str]]

_MOST_JOINED = 3  # Levels that name an account together, such as its region, its kind and its own name.


class Names(NamedTuple):
    """The names of a table's lines.

    Attributes:
        naming: The columns of labels from which the rows take their names.
        rows: A distinct name for each row.
        columns: A distinct name for each column, which is that of its row if it has one.
        labels: All that the file calls each row, and then each column.
    """

    naming: tuple[int, ...]
    rows: list[Hashable]
    columns: list[Hashable]
    labels: list[list[str]]


def _pairs(rows: Sequence[str], columns: Sequence[str]) -> dict[int, int]:
    """The column of each row that has one. Their names are alike but for letter case; or, all through the table, but
    for the prefixes by which the first row and column differ, as TTL_01 and D01 do.
    """

    def matched(left: Sequence[str], right: Sequence[str], prefixes: Sequence[str] = ("", "")) -> dict[int, int]:
        places = [
            {name[len(prefix) :]: k for k, name in list(enumerate(names))[::-1] if name and name.startswith(prefix)}
            for names, prefix in zip((left, right), prefixes, strict=True)
        ]
        return {k: places[1][name] for name, k in places[0].items() if name in places[1]}

    folded = [[name.casefold() for name in names] for names in (rows, columns)]
    shared = len(list(itertools.takewhile(bool, map(str.__eq__, folded[0][0][::-1], folded[1][0][::-1]))))
    prefixed = matched(folded[0], folded[1], [names[0][: len(names[0]) - shared] for names in folded])
    pairs: dict[int, int] = {}
    for found in (matched(rows, columns), matched(folded[0], folded[1]), prefixed if len(prefixed) > 1 else {}):
        taken = set(pairs.values())
        pairs |= {row: column for row, column in found.items() if row not in pairs and column not in taken}
    return pairs


def _spread(levels: Levels) -> list[list[str]]:
    """Each line's labels, where a group's label is written once and covers the lines up to the next one."""
    lines, previous = [], [""] * len(levels)
    for cells in zip(*levels, strict=True):
        first = next((k for k, cell in enumerate(cells) if cell), 0)
        lines.append(previous := [*previous[:first], *cells[first:]])
    return lines


def _own_labels(levels: Levels, key: int, paired: set[int]) -> list[str]:
    """Each line's label at the level `key`; or its innermost one, where the label at that level heads a group.

    Codes of sectors often share a row with headings that span the columns of final demand. A heading spans if the next
    line repeats it or has none. A total's line often has no code, and so shows nothing.
    """
    lines, heads = list(zip(*levels, strict=True)), levels[key]
    inner = [next(filter(is_text, cells[:key:-1]), "") for cells in lines]
    lone = {k for k, label in enumerate(inner) if k not in paired and label and TOTAL.isdisjoint(words_of(label))}
    spans = {k for k in lone if k + 1 in lone and heads[k] and heads[k + 1] in ("", heads[k])}
    spanning = {heads[k] for k in spans}
    # Beside such headings, one in words heads a group of one line. A code still names its line.
    is_grouped = bool(spanning) and not any(map(_is_code, spanning))
    grouped = {k for k in lone if not heads[k] or heads[k] in spanning or (is_grouped and not _is_code(heads[k]))}
    return [inner[k] if k in grouped else cells[key] or next(filter(None, cells), "") for k, cells in enumerate(lines)]


def _is_code(label: str) -> bool:
    return " " not in label and (label.isupper() or any(map(str.isdecimal, label)))


def _qualified(own: Sequence[str], groups: Levels) -> list[str]:
    """Add its groups to a label that several lines share, as in "Grain (Activities)", if that tells them apart."""
    wholes = []
    for label, cells in zip(own, groups, strict=True):
        others = ", ".join(cell for cell in cells if cell and cell != label)
        wholes.append(f"{label} ({others})" if label and others and not is_error(label) else label)
    shared, again = Counter(own), Counter(wholes)
    return [whole if shared[label] > 1 == again[whole] else label for label, whole in zip(own, wholes, strict=True)]


def _distinct(margin: Grid, key: int, cells: Sequence[str], misnamed: dict[Hashable, FileError]) -> list[Hashable]:
    """Make a distinct name of each line's cell, and record in `misnamed` why some cannot name an account."""
    names: dict[Hashable, None] = {}
    for row, cell in enumerate(cells):
        name, fault = as_name(cell), None
        if not cell:
            fault = "the account has no name, and is not a total. Name it, or list it under `drop`."
        elif is_error(cell):
            fault = error_in_place_of(cell, "the account's name")
        elif name in names:
            fault = f"the account {cell!r} appears twice. Give each its own name."
        if fault:
            name = f"{cell} ({margin.axes[0]} {margin.rows[row]})".strip()
            misnamed[name] = margin.error(row, key, fault)
        names[name] = None
    return list(names)


def _by_one_level(levels: Levels, key: int, paired: set[int]) -> list[str]:
    """The lines' names from one level. A line without a partner takes its group too if its label is not its alone."""
    own, spread = _own_labels(levels, key, paired), _spread(levels)
    # A level with a different label for each line holds descriptions or numbers, and no groups.
    grouping = [k for k, cells in enumerate(levels) if len(set(filter(None, cells))) < len(cells)]
    wholes = _qualified(own, [[cells[k] for k in grouping] for cells in spread])
    return [label if k in paired else wholes[k] for k, label in enumerate(own)]


def _by_several_levels(levels: Levels, keys: Sequence[int]) -> list[str]:
    """The lines' names from several levels. The one whose label changes most often has their own labels."""
    spread = _spread([levels[k] for k in sorted(keys)])
    changes = [len(list(itertools.groupby(cells))) for cells in zip(*spread, strict=True)]
    own = max(range(len(keys)), key=lambda k: (changes[k], k))
    return _qualified([cells[own] or next(filter(None, cells[::-1]), "") for cells in spread], spread)


def _joined(levels: Levels, keys: Sequence[int]) -> list[str]:
    """One text for each line, which is the same in whichever order the levels stand."""
    return ["\n".join(sorted(filter(None, cells), key=str.casefold)) for cells in _spread([levels[k] for k in keys])]


def _joint_pairings(levels: Sequence[Levels], worded: Sequence[Sequence[int]]) -> dict[tuple, dict[int, int]]:
    """The pairs of rows and columns, for each choice of several levels of the rows and as many of the columns."""
    choices = (
        keys
        for count in range(2, _MOST_JOINED + 1)
        for keys in itertools.product(*(itertools.combinations(each, count) for each in worded))
    )
    return {keys: _pairs(*map(_joined, levels, keys)) for keys in choices}


def paired_names(side: Grid, top: Grid, misnamed: dict[Hashable, FileError]) -> Names:
    """Name the rows and the columns, alike where they are one account.

    Of several columns of labels and rows of headings, the two that agree most are taken. Running numbers pair every
    row with a column, even value added with final demand, so they serve only where one side has nothing else. Several
    levels name the accounts together if that pairs more of them, as when activities and goods have the same labels.
    """
    levels = [margin.cells.T.tolist() for margin in (side, top)]
    labels = [*side.cells.tolist(), *top.cells.tolist()]
    worded = [
        [k for k, cells in enumerate(each) if any(map(is_text, cells)) or not numbers_the_lines(cells, 3)]
        for each in levels
    ]
    keys = itertools.product(*(worded if all(worded) else (range(len(each)) for each in levels)))
    pairings = {(left, above): _pairs(levels[0][left], levels[1][above]) for left, above in keys}
    exact = {(left, above): len(set(levels[0][left]) & set(levels[1][above])) for left, above in pairings}
    left, above = max(pairings, key=lambda key: (len(pairings[key]), exact[key]))
    pairs = pairings[left, above]
    repeats = any(count > 1 for cells in levels[0] for count in Counter(filter(None, cells)).values())
    joint = _joint_pairings(levels, worded) if repeats else {}
    if joint and len(joint[best := max(joint, key=lambda keys: len(joint[keys]))]) > len(pairs):
        naming, pairs = best[0], joint[best]
        rows, columns = (
            _distinct(margin, keys[-1], _by_several_levels(each, keys), misnamed)
            for margin, each, keys in zip((side, top), levels, best, strict=True)
        )
        spread = _spread(levels[0])
        for row, column in pairs.items():
            columns[column], labels[row] = rows[row], spread[row]
        return Names(naming, rows, columns, labels)
    naming = left if left in worded[0] else max(worded[0], key=lambda k: len(set(levels[0][k])), default=left)
    rows = _distinct(side, naming, _by_one_level(levels[0], naming, set(pairs)), misnamed)
    columns = _distinct(top, above, _by_one_level(levels[1], above, set(pairs.values())), misnamed)
    for row, column in pairs.items():
        is_prefixed = levels[0][left][row].casefold() != levels[1][above][column].casefold()
        rows[row] = columns[column] = columns[column] if is_prefixed else rows[row]
    return Names((naming,), rows, columns, labels)
