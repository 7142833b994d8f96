"""Reading a table, against `pandas.read_csv` on the same file in the same process."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxmarket as jm

from .measure import duration, timed


def wide(rng: np.random.Generator) -> pd.DataFrame:
    values = pd.DataFrame(rng.uniform(0, 10, (20_000, 100)).round(2)).add_prefix("good ")
    return values.rename(index="buyer {}".format).reset_index(names="name")


def long(traders: int, goods: int, rng: np.random.Generator) -> pd.DataFrame:
    """A million distinct pairs."""
    rows, columns = np.divmod(np.sort(rng.choice(traders * goods, 1_000_000, replace=False)), goods)
    names = {"buyer": [f"b{k}" for k in rows], "good": [f"g{k}" for k in columns]}
    return pd.DataFrame({**names, "value": rng.uniform(0, 10, rows.size).round(2)})


def row(table: Callable[[np.random.Generator], pd.DataFrame], index: bool = False, **dialect: Any) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as folder:
        table(np.random.default_rng(0)).to_csv(path := Path(folder, "values.csv"), index=index, **dialect)
        ours = timed(lambda: jm.io.read_table(path).shape).seconds
        peer = timed(lambda: pd.read_csv(path, **dialect).shape).seconds
    return {"jaxmarket": duration(ours), "pandas.read_csv": duration(peer), "ratio": f"{ours / peer:.1f}"}


ROWS = {
    "wide, 20,000 x 100": functools.partial(row, wide),
    "the same, with semicolons and decimal commas": functools.partial(row, wide, sep=";", decimal=","),
    "a million long rows, 10,000 x 100": functools.partial(row, functools.partial(long, 10_000, 100)),
    "the same, with pandas' index": functools.partial(row, functools.partial(long, 10_000, 100), index=True),
    "a million long rows, sparse 50,000 x 2,000": functools.partial(row, functools.partial(long, 50_000, 2_000)),
    "a million long rows, sparse 100,000 x 20,000": functools.partial(row, functools.partial(long, 100_000, 20_000)),
}
