"""Tables whose rows are (from, to, amount): a network's edges, and its demands."""

import dataclasses
from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from .._formats.cells import read_grid
from .._formats.grid import Grid
from .._inference import words as vocabulary
from .._inference.columns import Column, assigned, split_header
from .._inference.layouts import is_end, is_numbered
from .._inference.names import Choices, to_names
from .._inference.numbers import is_text, to_numbers
from .._inference.words import is_about, says, subject
from .._options import FileName, Options
from .._reading import Reading

_AMOUNTS = {
    "capacity": (vocabulary.CAPACITY, vocabulary.CAPACITY, "supply_column"),
    "budget": (vocabulary.BUDGET, vocabulary.DEMAND, "budget_column"),
}
_GMNS_ENDS = {("from", "node", "id"), ("to", "node", "id")}
_NO = {"0", "false", "f", "no", "n"}


class Links(NamedTuple):
    """`ends` holds the cells of `starts` and `stops`, for reporting a place. `two_way` is a column that marks some."""

    ends: Grid
    starts: list[Hashable]
    stops: list[Hashable]
    amounts: np.ndarray
    reading: Reading
    two_way: Column | None


def _has_header(grid: Grid) -> bool:
    """Nodes may be text too, so a row of text is a header only above numbers, or if its words are known."""
    top = grid.row(0)
    if not all(is_text(cell) for cell in top if cell):
        return top == ["", "0", "1", "2"] or top == ["", "", "0"]  # pandas' defaults.
    headings = [Column(grid, k, cell, []) for k, cell in enumerate(top)]
    # "a,b" is a likelier edge than header.
    if all(any(is_end(each, kind) for each in headings) for kind in (vocabulary.START, vocabulary.END)):
        return len(top) > 2 or {cell.casefold() for cell in top} != {"a", "b"}
    return len(top) > 2 or not any(is_text(cell) for cell in grid.row(-1))


def _end(columns: Sequence[Column], kind: frozenset[str], flag: str) -> Column | None:
    found = [column for column in columns if is_end(column, kind)]
    # GMNS has a parameter "b", and "head" may stand beside "to_node_id": a longer heading is the surer.
    found = [column for column in found if len(column.heading or "") > 1] or found
    found = found or [
        column
        for column in columns
        if any(len(word) > 1 and word in kind for word in column.words) and (column.is_text or column.is_whole)
        if vocabulary.TIME.isdisjoint(column.words) and not column.is_time
    ]
    if len(found) > 1 and len(numbered := [column for column in found if "id" in column.words]) == 1:
        return numbered[0]
    if len(found) > 1:
        raise found[1].error(f"{found[0].title} and {found[1].title} may both hold the nodes. Set {flag}.")
    return next(iter(found), None)


def _amount(columns: Sequence[Column], what: str) -> Column | None:
    plain, loose, option = _AMOUNTS[what]
    numeric = [column for column in columns if not is_numbered(column)]
    tiers = (
        [column for column in numeric if says(column.words, plain) == "sure"],
        [column for column in numeric if is_about(column.words, loose)],
        [column for column in numeric if not loose.isdisjoint(column.words) and not column.is_text],
    )
    if len(found := next((tier for tier in tiers if tier), [])) > 1:
        flag = option.replace("_", "-")
        raise found[1].error(f"{found[0].title} and {found[1].title} may both hold the {what}. Set --{flag}.")
    return next(iter(found), None)


def _lanes(columns: Sequence[Column], capacity: Column, options: Options, kept: Collection[int]) -> Column | None:
    """The column of lanes, if the capacity is that of one lane: by its heading, or because GMNS defines it so."""
    if chosen := [column for column in columns if column.place in kept]:
        return chosen[0]
    lanes = next((each for each in columns if says(subject(each.words), vocabulary.LANE) == "sure"), None)
    if lanes is None or "lane" in (capacity.heading or "").casefold():
        return lanes
    if len(capacity.words) == 1 and {each.words for each in columns} >= _GMNS_ENDS:
        return lanes
    if options.supply_column is not None or not {"link", "total"}.isdisjoint(capacity.words):
        return None
    raise lanes.error(
        f"{capacity.title} may be for one lane or for the whole link. Set --keep {lanes.flag} to multiply it by "
        f"{lanes.title}, or --drop {lanes.flag} to take it as it is."
    )


def read_links(path: FileName, options: Options, what: str) -> Links:
    """The rows of a table of edges or demands, with `what` as "capacity" or "budget". Without it, amounts are 1."""
    grid, options = read_grid(path, options)
    columns, option = (
        split_header(grid, _has_header(grid) if options.header is None else options.header),
        _AMOUNTS[what][2],
    )
    choices, flag = Choices.of(path, options, grid.store), f"--{option.replace('_', '-')}"
    dropped, kept = (each.columns([column.heading or "" for column in columns], grid.columns) for each in choices[:2])
    choices.require_found()
    start, stop, amount = (assigned(columns, options, each) for each in ("from_column", "to_column", option))
    free = [column for column in columns if column.place not in dropped and column not in (start, stop, amount)]
    amount = amount or _amount(free, what)
    start = start or _end([each for each in free if each is not amount], vocabulary.START, "--from-column")
    stop = stop or _end([each for each in free if each not in (amount, start)], vocabulary.END, "--to-column")
    by_heading = start and stop and columns[0].heading is not None
    rest = [column for column in free if column not in (start, stop, amount)]
    if len(columns) > 3 or by_heading:  # An index, a link's own number or a remark is neither a node nor an amount.
        own = [each for each in rest if is_numbered(each) and not each.repeats and (by_heading or not each.place)]
        rest = [each for each in rest if each not in own and not (each.is_index and each.is_whole and not each.repeats)]
    if by_heading:
        measures = [each for each in rest if not (each.is_text or is_numbered(each) or each.words == ("directed",))]
        if amount is None and measures:
            raise measures[0].error(
                f"no column is headed {what!r}. If one of {', '.join(each.flag for each in measures)} holds it, name "
                f"that with {flag}; or remove the extra columns, to make each 1."
            )
    elif not 0 <= len(rest) - (start is None) - (stop is None) <= (amount is None):
        raise grid.error(
            0,
            0,
            f"the table has {len(columns)} column{'s' * (len(columns) > 1)}. Give three, headed from, to and {what}; "
            f"set --from-column, --to-column and {flag}; or check --delimiter.",
        )
    else:
        if amount is None and len(rest) == 3 and [each.is_text for each in rest] == [False, True, True]:
            amount = rest.pop(0)
        start, stop = start or rest.pop(0), stop or rest.pop(0)
        amount = amount or next(iter(rest), None)
    assert start
    assert stop
    ends = columns[0].body.part(columns=[start.place, stop.place])
    starts, stops = (to_names(column.grid, "node") for column in (start, stop))
    amounts = to_numbers(amount.grid, options, what)[:, 0] if amount else np.ones(len(starts))
    used, lanes = f"each {what} from {amount.title}" if amount else f"each {what} is 1", None
    others = [column for column in columns if column is not amount and column.place not in dropped]
    if amount and what == "capacity" and (lanes := _lanes(others, amount, options, kept)):
        # GMNS lets the lanes be left empty.
        amounts = amounts * to_numbers(lanes.grid, dataclasses.replace(options, shift=0, empty=1), "lanes")[:, 0]
        used += f" times {lanes.title}" + ", or 1 where that is empty" * (not lanes.grid.filled.all())
    reading = Reading(
        str(path),
        "edge list" if what == "capacity" else "demands",
        {"goods" if what == "capacity" else "buyers": len(starts)},
        f"from {start.title} to {stop.title}",
        (used,),
        (*grid.left_out, *(column.title for column in columns if column not in (start, stop, amount, lanes))),
    )
    marks = (each for each in free if each.words == ("directed",))
    two_way = next((each for each in marks if _NO & {cell.casefold() for cell in each.grid.texts.to_pylist()}), None)
    return Links(ends, starts, stops, amounts, reading, two_way)
