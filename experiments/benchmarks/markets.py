"""The benchmarks' data."""

import os
from pathlib import Path

import numpy as np
import scipy.sparse as sp


def data(*parts: str) -> Path:
    if not (folder := os.environ.get("JAXMARKET_DATA")):
        raise SystemExit("skipped: JAXMARKET_DATA does not name the folder of real data")
    return Path(folder, *parts)


def household() -> np.ndarray:
    return np.loadtxt(data("valuations", "household.csv"), delimiter=",", skiprows=1)


def jester() -> np.ndarray:
    return np.loadtxt(data("valuations", "jester.csv"), delimiter=",") + 10


def uniform(*shape: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng([seed, *shape]).random(shape)


def sparse(traders: int, goods: int, each: int) -> sp.csr_array:
    rng = np.random.default_rng(0)
    # Sorted draws, each moved up by its rank, are distinct.
    draws = np.sort(rng.integers(0, goods - each + 1, (traders, each), np.int32), axis=1)
    columns = (draws + np.arange(each, dtype=np.int32)).ravel()
    return sp.csr_array((rng.random(columns.size), columns, np.arange(0, columns.size + 1, each)), (traders, goods))
