"""Tables with a (trader, good, value) row for each entry."""

from collections.abc import Hashable, Sequence

import numpy as np
import scipy.sparse as sp

from .._formats.grid import Grid
from .._inference import words as vocabulary
from .._inference.columns import Column, assigned
from .._inference.layouts import candidates, headed_as, is_numbered
from .._inference.names import Choices, to_codes, warn_of_near_twins
from .._inference.numbers import checked, parse, to_numbers, with_one_mark
from .._inference.words import is_about, says, subject, words_of
from .._options import Options, refuse_unused
from .._reading import Known, MarketTable
from .entries import Entries

_LEVELS = (("level", "0"), ("level", "1"), ("var", "1"), ("var", "2"), ("i",), ("j",), ("index",))  # Of pandas and R.


def _finest(found: Sequence[Column], kind: str) -> Column | None:
    """Of several columns for one thing, such as its id and its name, the one that tells most apart; text if equal."""
    if len(found) <= 1:
        return next(iter(found), None)
    best = max(found, key=lambda column: (column.distinct, column.is_text))
    for other in found:
        if np.unique(best.codes * other.distinct + other.codes).size > best.distinct:
            raise other.error(f"{best.title} and {other.title} may both name the {kind}s. Set --{kind}-column.")
    return best


def _name_columns(columns: list[Column], free: list[Column], options: Options) -> tuple[Column, Column]:
    buyer, good = (assigned(columns, options, option) for option in ("buyer_column", "good_column"))
    free = [column for column in free if column not in (buyer, good)]
    buyer = buyer or _finest(headed_as(free, vocabulary.TRADER), "buyer")
    good = good or _finest(headed_as(free, vocabulary.GOOD), "good")
    if buyer and good:
        return buyer, good
    rest = [column for column in free if not is_about(column.words, vocabulary.TRADER | vocabulary.GOOD)]
    rest = [column for column in rest if column.is_text or not is_about(column.words, vocabulary.VALUE)]
    needed = 2 - bool(buyer) - bool(good)
    # Names are text if enough columns are; and otherwise they come before the values.
    tiers = (
        [column for column in rest if column.is_text and not column.is_remark],
        [column for column in rest if column.is_text],
        [column for column in rest if column.is_text or is_numbered(column)],
    )
    labels = next((tier for tier in tiers if len(tier) >= needed), None)
    if labels is None:
        likeliest = sorted(rest, key=lambda column: (not column.is_text, not column.is_whole))[:needed]
        labels = [column for column in rest if column in likeliest]
    if len(labels) != needed:
        missing = " and ".join(
            flag for flag, found in (("--buyer-column", buyer), ("--good-column", good)) if not found
        )
        raise columns[0].error(f"a long table needs columns for the trader, the good and the value. Set {missing}.")
    if needed == 1:
        return buyer or labels[0], good or labels[0]
    first, second = labels
    conventional = first.heading is None or first.is_index or first.words in _LEVELS or not subject(first.words)
    if not (conventional or options.layout):
        raise first.error(
            f"{first.title} and {second.title} do not say which is the trader and which the good. "
            f"Set --buyer-column {first.flag} or --buyer-column {second.flag}."
        )
    return first, second


def _value_column(columns: list[Column], rest: list[Column]) -> Column:
    numeric = [column for column in rest if not column.is_text and not is_numbered(column)]
    tiers = (
        [column for column in rest if is_about(column.words, vocabulary.VALUE) and not is_numbered(column)],
        [column for column in numeric if not vocabulary.VALUE.isdisjoint(column.words)],
        [column for column in numeric if is_about(column.words, vocabulary.AMOUNT)],
        numeric,
        rest if len(columns) == 3 else [],
    )
    if not (found := next((tier for tier in tiers if tier), None)):
        raise columns[-1].error("a long table needs three columns: trader, good and value. Set --value-column.")
    if len(found) > 1:
        raise found[0].error(
            f"{found[0].title} and {found[1].title} may both hold the values. "
            "Set --value-column; or --layout wide, if each is a good."
        )
    if is_about(found[0].words, vocabulary.RANK):
        raise found[0].error(
            f"{found[0].title} seems to hold ranks, of which the lowest is best. Turn them into values, "
            f"or set --value-column {found[0].flag} if higher is better."
        )
    return found[0]


def _amount_column(rest: Sequence[Column], what: str) -> Column | None:
    kind, doubtful, owner = {
        "budget": (vocabulary.BUDGET, vocabulary.MEANS - {"weight", "endowment"}, vocabulary.TRADER),
        "supply": (vocabulary.SUPPLY, vocabulary.STOCK - {"quantity", "qty", "unit"}, vocabulary.GOOD),
    }[what]
    found = [column for column in rest if says(column.words, kind | doubtful) or says(column.words, kind, owner)]
    if found and (len(found) > 1 or says(found[0].words, kind, owner) != "sure"):
        flag = found[-1].flag
        raise found[-1].error(f"{found[-1].title} may hold each {what}. Set --{what}-column {flag}, or --drop {flag}.")
    return next(iter(found), None)


def _one_each(cells: Grid, codes: np.ndarray, names: Sequence[Hashable], options: Options, what: str) -> np.ndarray:
    """An amount for each name, which may stand on just one of its rows, or on all. NaN where it stands on none."""
    amounts, rows = np.full(len(names), np.nan), np.flatnonzero(cells.filled)
    if not rows.size:
        return amounts
    given, owners = cells.part(rows), codes[rows]
    numbers = to_numbers(given, options.text_only(), what)[:, 0]
    amounts[owners[::-1]] = numbers[::-1]  # The first of each stays.
    if (other := np.flatnonzero(amounts[owners] != numbers)).size:
        owner = int(owners[other[0]])
        raise given.error(
            other[0],
            0,
            f"{names[owner]!r} has a second {what}, {numbers[other[0]]:g} after {amounts[owner]:g}. Keep one.",
        )
    return amounts


def _without_total_row(body: Grid, places: Sequence[int], options: Options) -> tuple[Grid, list[str]]:
    """A last row that lacks a name, and whose value is the sum of the others, is a total in any language."""
    names = [body.cell(-1, place) for place in places[:2]]
    if body.shape[0] < 3 or all(names):
        return body, []
    numbers = parse(body.part(columns=[places[2]]), options)[:, 0]
    if not (
        np.isclose(numbers[-1], np.nansum(numbers[:-1]), rtol=1e-6) or says(words_of("".join(names)), vocabulary.TOTAL)
    ):
        return body, []
    return body.part(slice(-1)), [f"row {body.rows[-1]} (a total)"]


def read_long(grid: Grid, columns: list[Column], choices: Choices, options: Options, known: Known) -> MarketTable:
    refuse_unused(grid.path, options, ("supply_row", "from_column", "to_column", "ranks"), "a long table")
    body = columns[0].body
    dropped = choices.drop.columns([column.heading or "" for column in columns], body.columns)
    value, budget, supply = (assigned(columns, options, f"{what}_column") for what in ("value", "budget", "supply"))
    free = candidates([column for column in columns if column.place not in dropped])
    free = [column for column in free if column not in (value, budget, supply)]
    buyer, good = _name_columns(columns, free, options)
    rest = [column for column in free if column not in (buyer, good)]
    budget = budget or _amount_column(rest, "budget")
    supply = supply or _amount_column([column for column in rest if column is not budget], "supply")
    value = value or _value_column(columns, [column for column in rest if column not in (budget, supply)])
    if len({buyer, good, value}) < 3:
        raise value.error("one column cannot play two parts. Check --buyer-column, --good-column and --value-column.")

    options = with_one_mark(options, *(column.grid for column in (value, budget, supply) if column))
    body, total = _without_total_row(body, (buyer.place, good.place, value.place), options)
    (rows, traders), (across, goods) = (
        to_codes(body.part(columns=[column.place]), kind) for column, kind in ((buyer, "trader"), (good, "good"))
    )
    cells = body.part(columns=[value.place])
    written = parse(cells, options)
    numbers = np.where(cells.filled, written, checked(cells, written, options, "value") - options.shift)[:, 0]
    matrix = sp.coo_array((numbers, (rows, across))).tocsc()
    if matrix.nnz < rows.size:  # The conversion has added up the rows of some pair.
        pairs = rows.astype(np.int64) * len(goods) + across
        twice = np.setdiff1d(np.arange(pairs.size), np.unique(pairs, return_index=True)[1])[0]
        pair = f"trader {traders[rows[twice]]!r} has a second row for good {goods[across[twice]]!r}"
        raise body.error(twice, buyer.place, f"{pair}. Keep one; or check --buyer-column and --good-column.")
    warn_of_near_twins(body, traders, "trader")
    warn_of_near_twins(body, goods, "good")

    parts = {"values": value, "budgets": budget, "supplies": supply}
    unused = [column for column in columns if column not in (buyer, good, *parts.values())]
    entries = Entries(
        grid.path,
        "long table",
        matrix,
        traders,
        goods,
        f"buyers named by {buyer.title}, goods by {good.title}",
        [f"{what} from {column.title}" for what, column in parts.items() if column],
        [*grid.left_out, *(column.title for column in unused), *total],
        budget and _one_each(body.part(columns=[budget.place]), rows, traders, options, "budget"),
        supply and _one_each(body.part(columns=[supply.place]), across, goods, options, "supply"),
    )
    entries.choose(choices)
    entries.remove_margins(choices, known.names)
    choices.require_found()
    for column, amounts, names in ((budget, entries.budgets, entries.traders), (supply, entries.supply, entries.goods)):
        if column and names and amounts is not None and np.isnan(amounts).any():
            name = names[int(np.isnan(amounts).argmax())]
            raise column.error(f"{column.title} is empty on every row of {name!r}. Fill it in on one.")
    if options.shift:  # Only now, since margins add up as they were written.
        entries.matrix.data += options.shift
    return entries.table()
