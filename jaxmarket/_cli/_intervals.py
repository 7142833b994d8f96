"""What `solve --intervals` adds."""

import json
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from .._markets import Market
from .._solvers.base import AbstractSolver
from ..runs._config.schema import IntervalsSection


class Intervals(NamedTuple):
    """`table` has a row for each figure of the whole market, each price and each utility."""

    settings: IntervalsSection
    table: pd.DataFrame
    failed: int

    @staticmethod
    def of(settings: IntervalsSection, market: Market, solver: AbstractSolver) -> "Intervals":
        from ..runs._studies.fitting import intervals  # Here, since a plain solve should not wait for it to load.

        found, rows = jax.device_get(intervals(settings, (), market, solver, jax.random.key(0))), []
        for table, names in (("summary", [""]), ("goods", market.good_names), ("traders", market.trader_names)):
            for result in found.estimate.get(table, ()):
                numbers = (np.ravel(x[table][result]) for x in (found.estimate, found.stderr, found.low, found.high))
                rows += [(result, str(name), *own) for name, *own in zip(names, *numbers, strict=True)]
        table = pd.DataFrame(rows, columns=["result", "of", "estimate", "stderr", "low", "high"])
        return Intervals(settings, table, int(found.failed))

    def as_json(self) -> dict[str, Any]:
        rows = json.loads(str(self.table.to_json(orient="records", double_precision=15)))
        return self.settings.model_dump() | {"failed_draws": self.failed, "results": rows}

    def __str__(self) -> str:
        level, draws, over = self.settings.level, self.settings.draws, self.settings.over
        return f"Intervals: {100 * level:g}%, from {draws:,} draws of the {over}, of which {self.failed:,} failed."
