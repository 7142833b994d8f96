"""Each sweep point's mean over its seeds, with a 95% confidence interval."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from .outcomes import succeeded

# Rows are summed in blocks of this many however they arrive, so that the digits do not depend on the chunks.
_BLOCK = 2**14


def margin(count: Any, deviation: Any) -> Any:
    """Half the width of Student's 95% interval for a mean, from the sample's standard deviation. NaN for one value."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return stdtrit(count - 1.0, 0.975) * deviation / np.sqrt(count)


class Means:
    """Takes the summary's rows in order, and holds only a block of them. Markets that did not converge are left out."""

    def __init__(self, points: int, seeds: int, summary_columns: Sequence[str]):
        first = "nash_welfare" if "nash_welfare" in summary_columns else "world_real_income_percent"
        results = summary_columns[summary_columns.index(first) :]
        self._columns = ["steps", *(name for name in results if name != "message")]
        self._seeds, self._waiting, self._done = seeds, list[np.ndarray](), 0
        self._count, self._mean, self._squares = np.zeros((3, points, len(self._columns)))

    def add(self, rows: pd.DataFrame) -> None:
        values = np.column_stack([rows[name].to_numpy(float) for name in self._columns])
        self._waiting.append(np.where(succeeded(rows)[:, None], values, np.nan))
        while sum(map(len, self._waiting)) >= _BLOCK:
            self._take_block()

    def _take_block(self) -> None:
        """By the pairwise update of Chan, Golub and LeVeque, which loses no digits to a large mean."""
        block, rest = np.split(np.concatenate(self._waiting), [_BLOCK])
        owners = np.arange(self._done, self._done + len(block)) // self._seeds
        points, starts = np.unique(owners, return_index=True)
        self._waiting, self._done, known = [rest], self._done + len(block), ~np.isnan(block)
        with np.errstate(invalid="ignore", over="ignore"):  # A result may be infinite.
            count = np.add.reduceat(known.astype(float), starts)
            mean = np.add.reduceat(np.where(known, block, 0), starts) / np.maximum(count, 1)
            squares = np.add.reduceat(np.where(known, block - mean[owners - points[0]], 0) ** 2, starts)
            shift, share = mean - self._mean[points], count / np.maximum(self._count[points] + count, 1)
            self._squares[points] += squares + shift**2 * share * self._count[points]
            self._mean[points] += shift * share
        self._count[points] += count

    def table(self, labels: pd.DataFrame) -> pd.DataFrame:
        """A row for each point, after its `labels`."""
        if sum(map(len, self._waiting)):
            self._take_block()
        means = np.where(self._count > 0, self._mean, np.nan)
        margins = margin(self._count, np.sqrt(self._squares / np.maximum(self._count - 1, 1)))
        columns: dict[Any, Any] = {name: labels[name].to_numpy() for name in labels}
        columns["seeds"] = self._count[:, 0].astype(int)  # Every market that converged has its steps.
        for name, mean, half in zip(self._columns, means.T, margins.T, strict=True):
            columns |= {f"{name}_mean": mean, f"{name}_low": mean - half, f"{name}_high": mean + half}
        return pd.DataFrame(columns)
