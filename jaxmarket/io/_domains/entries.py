"""A table that was given entry by entry, on its way to a `MarketTable`."""

import dataclasses
from collections.abc import Collection, Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._model.inputs import stays_sparse
from .._inference.margins import Axis, find_margins
from .._inference.names import Choices
from .._options import FileError
from .._reading import MarketTable, Reading, as_frame, size_of


@dataclasses.dataclass
class Entries:
    """A sparse traders x goods matrix, with all that goes along its axes."""

    path: Path
    layout: str
    matrix: Any
    traders: Sequence[Hashable] | None
    goods: Sequence[Hashable] | None
    names: str
    used: list[str] = dataclasses.field(default_factory=list)
    left_out: list[str] = dataclasses.field(default_factory=list)
    budgets: np.ndarray | None = None
    supply: np.ndarray | None = None

    def axis(self, side: int, kept: Collection[int] = ()) -> Axis:
        kind, names = ("buyer", "good")[side], (self.traders, self.goods)[side]
        return Axis(kind, names, (f"{kind}:", range(self.matrix.shape[side]) if names is None else names), kept)

    def remove(self, side: int, places: Collection[int]) -> None:
        if not len(places):
            return
        names, rest = self.axis(side).keys[1], np.delete(np.arange(self.matrix.shape[side]), list(places))
        if not rest.size:
            raise FileError(f"{self.path} has no {self.axis(side).kind} left. Check the file, --drop and --ranks.")
        if side:
            self.matrix, self.goods = sp.csc_array(self.matrix)[:, rest], [names[k] for k in rest]
            self.supply = None if self.supply is None else self.supply[rest]
        else:
            self.matrix, self.traders = sp.csr_array(self.matrix)[rest], [names[k] for k in rest]
            self.budgets = None if self.budgets is None else self.budgets[rest]

    def _leave_out(self, side: int, reasons: dict[int, str]) -> None:
        axis = self.axis(side)
        self.left_out += [f"{axis.title(k)} ({reason})" for k, reason in sorted(reasons.items())]
        self.remove(side, reasons)

    def choose(self, choices: Choices) -> None:
        """Apply --drop and --columns to the traders and goods."""
        for side in (0, 1):
            axis = self.axis(side)
            reasons = dict.fromkeys(choices.drop.among(axis.keys[1], axis.kind), "as asked")
            if side and choices.only.keys:
                chosen = choices.only.among(axis.keys[1], "good")
                choices.only.require_found()
                reasons |= {k: "not chosen" for k in range(self.matrix.shape[1]) if k not in chosen}
            self._leave_out(side, reasons)

    def remove_margins(self, choices: Choices, known: Collection[Hashable]) -> None:
        """A table with margins that was melted into long rows has them as a trader and a good."""
        axes = []
        for axis in map(self.axis, (0, 1)):
            names = axis.keys[1]
            kept = choices.keep.among(names, axis.kind) | choices.only.among(names, axis.kind)
            axes.append(
                axis._replace(kept=kept | {k for k, name in enumerate(names if known else ()) if name in known})
            )
        if not stays_sparse(self.matrix.shape, self.matrix.nnz):
            for side, found in enumerate(find_margins(self.path, self.matrix, axes)):
                self._leave_out(side, found)
            return
        for axis in axes:
            for place, certainty in axis.labelled().items():
                if certainty == "sure":
                    raise axis.question(self.path, place, "is named as a total")

    def table(self) -> MarketTable:
        frame = as_frame(self.matrix, self.traders, self.goods)
        reading = Reading(str(self.path), self.layout, size_of(frame), self.names, (*self.used,), (*self.left_out,))
        return MarketTable(frame, reading, self.budgets, self.supply)
