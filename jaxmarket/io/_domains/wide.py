"""Tables with a row for each trader and a column for each good."""

from collections.abc import Collection

import numpy as np

from .._formats.grid import Grid
from .._inference import words as vocabulary
from .._inference.columns import Column
from .._inference.margins import Axis, find_margins
from .._inference.names import Choices, as_flag, distinct_names, not_found, places_of
from .._inference.numbers import checked, parse, to_numbers, with_one_mark
from .._inference.roles import Roles, assign_roles
from .._inference.words import is_about, mentioning, says, subject
from .._options import FileError, Options, refuse_unused
from .._reading import Known, MarketTable, Reading, as_frame, size_of


def _row_labels(roles: Roles) -> list[str] | None:
    """Each row's name. A row of totals may have its name in another column, and none in that of the names."""
    if roles.names is None:
        return None
    labels = roles.names.grid.texts.to_pylist()
    for row in np.flatnonzero(~roles.names.grid.filled).tolist()[:10]:
        labels[row] = next(filter(None, (column.grid.cell(row, 0) for column in roles.labels if column.is_text)), "")
    return labels


def _supply_row(body: Grid, rows: Axis, options: Options, skipped: Collection[int]) -> int | None:
    names = rows.names or ()
    if (key := options.supply_row) is not None:
        if not (places := places_of(key, names) or places_of(str(key).removeprefix("row:"), body.rows.tolist())):
            raise not_found(body.path, "--supply-row", key, names)
        return places[0]
    found = []
    for row, words in mentioning(names, vocabulary.SUPPLY | vocabulary.STOCK | vocabulary.BUDGET | vocabulary.RESERVE):
        if row in skipped:
            continue
        if says(words, vocabulary.SUPPLY, vocabulary.STOCK) == "sure" and not found:
            found.append(row)
        elif says(words, vocabulary.SUPPLY | vocabulary.STOCK) == "sure" and not any(map(str.isdecimal, words)):
            hint = f"may hold supplies, for --supply-row {as_flag(names[row])}"
            raise rows.question(body.path, row, hint)
        elif says(words, vocabulary.BUDGET) == "sure":
            raise rows.question(body.path, row, "may hold budgets, if each row is a good: --layout transposed")
        elif says(words, vocabulary.RESERVE, frozenset(["price"])) == "sure":
            raise rows.question(body.path, row, "may hold reserves, which --reserves takes from a file of their own")
    return next(iter(found), None)


def _refuse_goods_as_rows(names: Column | None, options: Options) -> None:
    words = names.words if names and options.layout is None and options.buyer_column is None else ()
    if names and len(subject(words)) == 1 and is_about(words, vocabulary.PLAIN_GOOD) and not options.names:
        raise names.error(
            f"{names.title} suggests that each row is a good. If so, set --layout transposed; "
            "if each is a trader, --layout wide."
        )


def read_wide(grid: Grid, columns: list[Column], options: Options, known: Known) -> MarketTable:
    body, path, headed = columns[0].body, grid.path, columns[0].heading is not None
    refuse_unused(path, options, ("supply_column", "from_column", "to_column", "ranks"), "a wide table")
    choices, headings = Choices.of(path, options, grid.store), [column.heading or "" for column in columns]
    dropped, kept, only = (choice.columns(headings, body.columns) for choice in choices)
    choices.only.require_found()
    real = {str(name).casefold() for name in known.names}
    kept |= only | {
        column.place for column in columns if headings[column.place].casefold() in real and not column.is_text
    }
    if known.shape[1] == len(numeric := {column.place for column in columns if not column.is_text}):
        kept |= numeric
    roles = assign_roles(columns, options, dropped, kept)
    if not roles.goods:
        raise body.error(0, 0, "no column holds values. Check --delimiter and --header, or set --keep to a good.")
    _refuse_goods_as_rows(roles.names, options)

    labels, places = _row_labels(roles), np.array([column.place for column in roles.goods])
    dropped_rows, kept_rows = (choice.among(labels or (), "buyer", body.rows) for choice in choices[:2])
    choices.require_found()
    kept_rows |= {k for k, label in enumerate(labels or ()) if label.casefold() in real} if real else set()
    kept_rows |= set(range(body.shape[0] if body.shape[0] == known.shape[0] else 0))
    every_row = Axis(body.axes[0], labels, ("row:", body.rows), kept_rows)  # pyright: ignore[reportArgumentType]
    supply_row = _supply_row(body, every_row, options, dropped_rows | kept_rows)
    left_out = [*grid.left_out, *roles.left_out, *(f"{every_row.title(k)} (as asked)" for k in sorted(dropped_rows))]
    rows = np.delete(np.arange(body.shape[0]), [*dropped_rows, *([] if supply_row is None else [supply_row])])
    if not rows.size:
        raise FileError(f"{path} has no row left for a trader. Add one, or drop fewer.")

    block = body.part(rows, places)
    beside = [roles.budgets.grid] if roles.budgets else []
    beside += [] if supply_row is None else [body.part([supply_row], places)]
    numbers = parse(block, options := with_one_mark(options, block, *beside))
    axes = (
        Axis(
            body.axes[0],
            labels and (labels if rows.size == len(labels) else [labels[k] for k in rows]),
            ("row:", block.rows.tolist()),
            set(np.flatnonzero(np.isin(rows, list(kept_rows))).tolist()),
        ),
        Axis(
            body.axes[1],
            [headings[k] for k in places] if headed else None,
            ("", block.columns.tolist()),
            set(np.flatnonzero(np.isin(places, list(kept))).tolist()),
        ),
    )
    try:
        margins = find_margins(path, numbers, axes)
    except FileError:  # A bad cell spoils its totals, and is then the fault to report.
        if min(block.shape) > 1:
            checked(block.part(slice(-1), slice(-1)), numbers[:-1, :-1], options, "value")
        raise
    for axis, found in zip(axes, margins, strict=True):
        left_out += [f"{axis.title(k)} ({reason})" for k, reason in found.items()]
    if any(margins):
        down, across = (
            np.delete(np.arange(size), list(found)) for size, found in zip(block.shape, margins, strict=True)
        )
        rows, places, block, numbers = rows[down], places[across], block.part(down, across), numbers[down][:, across]

    goods = traders = budgets = supply = None
    if headed:
        top = Grid.of_rows(path, [headings], rows=grid.rows[:1], columns=grid.columns, transposed=grid.transposed)
        goods = distinct_names(top.part(columns=places), "good")
    if roles.names:
        advice = "; or set --buyer-column to another column, or --layout long if each row is one entry"
        traders = distinct_names(roles.names.grid.part(rows), "trader", advice)
    # A shift is for values alone; and a blank among them may mean 0, whereas a blank budget is a slip.
    values, used, amounts = checked(block, numbers, options, "value"), [], options.text_only()
    if roles.budgets:
        budgets = to_numbers(roles.budgets.grid.part(rows), amounts, "budget")[:, 0]
        used.append(f"budgets from {roles.budgets.title}")
    if supply_row is not None:
        supply = to_numbers(body.part([supply_row], places), amounts, "supply")[0]
        used.append(f"supplies from {every_row.title(supply_row)}")
    frame = as_frame(values, traders, goods)
    names = (
        f"buyers {f'named by {roles.names.title}' if roles.names else 'numbered'}, "
        f"goods {f'named by {body.axes[0]} {grid.rows[0]}' if headed else 'numbered'}"
    )
    layout = "transposed table" if grid.transposed else "wide table"
    return MarketTable(
        frame, Reading(str(path), layout, size_of(frame), names, (*used,), (*left_out,)), budgets, supply
    )
