"""Giving a user's pandas objects one order of names, without importing pandas."""

from collections.abc import Sequence
from typing import Any

import jax

from .inputs import Names


def is_pandas(node: Any) -> bool:
    return hasattr(node, "iloc")


def is_named(axis: Any) -> bool:
    """Say whether an axis has names of its own, and not just the numbers that pandas gives by default."""
    return axis.tolist() != list(range(len(axis)))


def like_ordered(tree: Any, known: Sequence[Names] = (), rows: bool = True) -> Any:
    """Give axes that have the same names one order: a `known` one, or else the first's. `rows` includes the index."""
    orders = {frozenset(names): list(names) for names in reversed(known)}

    def ordered(table: Any) -> Any:
        for number, axis in enumerate(table.axes if is_pandas(table) else ()):
            if (rows or number > 0) and axis.is_unique and is_named(axis):
                table = table.reindex(orders.setdefault(frozenset(axis), axis.tolist()), axis=number)
        return table

    return jax.tree.map(ordered, tree)
