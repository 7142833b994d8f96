"""What a reader returns, and its account of how it read the file."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._model.inputs import stays_sparse

_MOST_LISTED = 8  # Things left out that one line names.


@dataclasses.dataclass(frozen=True)
class Reading:
    r"""An account of how one file was read: its layout, what was used, and what was left out.

    Printed, it is one line.

    Attributes:
        file: The file's name.
        layout: The layout that was found, such as "wide table", "long table" or "edge list".
        counts: How many of each thing the file holds, such as `{"buyers": 4, "goods": 3}`.
        names: Where the names came from.
        used: Where the numbers came from, and any rule that made them.
        left_out: Each column or row that was not read, with the reason.

    Examples:
        >>> import tempfile
        >>> from pathlib import Path
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "values.csv")
        ...     _ = path.write_text("buyer,tea,milk\nAnn,3,2\nBo,1,4\n")
        ...     reading = jm.io.read_market_table(path).reading
        >>> reading.layout, reading.counts
        ('wide table', {'buyers': 2, 'goods': 2})
    """

    file: str
    layout: str
    counts: dict[str, int]
    names: str
    used: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()

    def __str__(self) -> str:
        counts = " and ".join(
            f"{count:,} {what.removesuffix('s') if count == 1 else what}" for what, count in self.counts.items()
        )
        hidden = len(self.left_out) - _MOST_LISTED
        left_out = ", ".join([*self.left_out[:_MOST_LISTED], *[f"and {hidden:,} more"] * (hidden > 0)])
        parts = [counts, self.names, *self.used, f"left out {left_out or 'nothing'}"]
        return f"Read {self.file} ({self.layout}): {'; '.join(parts)}."


@dataclasses.dataclass(frozen=True)
class MarketTable:
    r"""A table of values from `read_market_table`, with any budgets and supplies that stood in it.

    Attributes:
        values: A DataFrame of shape (traders, goods). A large, mostly empty table is sparse.
        reading: The `Reading` that says how the file was read.
        budgets: The budgets, of shape (traders,), or None if the file has none.
        supply: The supplies, of shape (goods,), or None if the file has none.

    Examples:
        >>> import tempfile
        >>> from pathlib import Path
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "values.csv")
        ...     _ = path.write_text("buyer,tea,milk,budget\nAnn,3,2,10\nBo,1,4,20\n")
        ...     table = jm.io.read_market_table(path)
        >>> jm.FisherMarket(jm.Linear(table.values), table.budgets).budgets.tolist()
        [10.0, 20.0]
    """

    values: pd.DataFrame
    reading: Reading
    budgets: np.ndarray | None = None
    supply: np.ndarray | None = None


class Known(NamedTuple):
    """What a market's main file has settled for its others, to which no flag applies: its names and its shape."""

    names: frozenset[Hashable] = frozenset()
    shape: tuple[int, int] = (0, 0)


def as_frame(matrix: Any, traders: Sequence[Hashable] | None, goods: Sequence[Hashable] | None) -> pd.DataFrame:
    """A dense or SciPy sparse matrix as a DataFrame, which is sparse only if it is large and mostly empty."""
    index, columns = (
        pd.RangeIndex(size) if names is None else pd.Index(names)
        for names, size in zip((traders, goods), matrix.shape, strict=True)
    )
    if not (sp.issparse(matrix) and stays_sparse(matrix.shape, matrix.nnz)):
        return pd.DataFrame(matrix.toarray() if sp.issparse(matrix) else matrix, index, columns, copy=False)
    frame = pd.DataFrame.sparse.from_spmatrix(sp.csc_array(matrix, dtype=float), index, columns)
    # pandas 3.0 takes missing entries for NaN. Replacing them is slow, so it is done only there.
    return frame if frame.iloc[:, 0].dtype.fill_value == 0 else frame.fillna(0.0)


def size_of(frame: pd.DataFrame) -> dict[str, int]:
    return {"buyers": frame.shape[0], "goods": frame.shape[1]}
