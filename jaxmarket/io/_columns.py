"""Tables whose rows are (from, to, amount): long-form values, edges and demands."""

import re
from collections.abc import Sequence
from typing import TypeAlias

from ._cells import Grid
from ._numbers import is_text
from ._options import Options

Roles: TypeAlias = Sequence[Sequence[str]]
"""For each column that is sought, the headings that it may have."""

TRADER = ("buyer", "trader", "agent", "user", "person", "bidder", "consumer", "customer", "respondent", "row")
GOOD = ("good", "item", "product", "resource", "commodity", "column")
VALUE = ("value", "valuation", "weight", "amount", "quantity", "utility", "rating", "requirement", "endowment", "bid")
START = ("from", "tail", "source", "origin", "src", "start", "init", "u")
END = ("to", "head", "target", "sink", "destination", "dst", "dest", "end", "term", "v")


def heading(cell: str) -> str:
    """A heading without its letter case, punctuation, or an ending such as "_id"."""
    words = re.findall(r"[^\W_]+", cell.casefold())
    return " ".join(words[:-1] if words[1:] and words[-1] in ("id", "name", "node", "no", "number") else words)


def find_columns(grid: Grid, roles: Roles) -> list[int | None]:
    """The column whose heading fits each role, if one does."""
    headings = [heading(cell) for cell in grid.cells[0].tolist()]
    return [
        next((k for k, found in enumerate(headings) if found in role or found.removesuffix("s") in role), None)
        for role in roles
    ]


def take_columns(grid: Grid, options: Options, roles: Roles) -> Grid:
    """The data rows of two name columns and, where there is one, the amount. Found by heading, or else by position."""
    first, second, amount = find_columns(grid, roles)
    width, expected = grid.cells.shape[1], ", ".join(role[0] for role in roles)
    if options.header is not False and first is not None and second is not None:
        others = [k for k in range(width) if k not in (first, second)]
        if amount is None and others:
            raise grid.error(
                0,
                others[0],
                f"no column is headed {roles[2][0]!r}. Rename the one that holds it, or remove the extra columns.",
            )
        body = grid.part(slice(1, None), [first, second] + [amount] * (amount is not None))
    elif width in (2, 3):
        top = grid.cells[0].tolist()
        header = (
            all(map(is_text, top)) and (width == 3 or not any(map(is_text, grid.cells[1:].ravel().tolist())))
            if options.header is None
            else options.header
        )
        body = grid.part(slice(int(header), None))
    else:
        raise grid.error(0, 0, f"the table has {width} columns. Give three, headed {expected}; or check --delimiter.")
    if not body.rows.size:
        raise grid.error(0, 0, "there is a header but no data. Add rows below it.")
    return body
