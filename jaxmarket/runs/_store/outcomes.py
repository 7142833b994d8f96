"""How each market of a run ended, counting its study's search or draws as well as its equilibrium."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..._analysis.training.train import TOLERATED_FAILURES
from ..._solvers.base import Status
from .._config.schema import Config

_NOTES = {
    "unfinished_search": (
        "A search has not converged, so its objective could still improve. "
        "See the column design_converged, and raise the study's `steps`."
    ),
    "failed_draws": "Some draws failed, so an interval may be biased. See the column failed_draws.",
    "failed_markets": "Over 1% of a training's markets failed, so it may be biased. See the column failed_share.",
}
# These studies have no answer at all unless their search ends well, so the market then counts as stalled.
_IF_STALLED = {
    "inverse": "A fit has not converged, so its status is stalled. Raise inverse.steps, or start from nearer values.",
    "instruments": "No values of the instruments were found that meet their conditions, so the status is stalled.",
    "taxation": "No taxes were found that raise the revenue, so the status is stalled. Lower taxation.revenue.",
}


def _shortfalls(summary: pd.DataFrame) -> dict[str, np.ndarray]:
    """By outcome, the rows with a sound equilibrium whose study fell short. A case without that study has NaN."""
    columns = summary.reindex(columns=["design_converged", "failed_draws", "failed_share"]).to_numpy(float)
    solved = summary["converged"].to_numpy(bool)
    short = (columns[:, 0] == 0, columns[:, 1] > 0, columns[:, 2] > TOLERATED_FAILURES)
    return {outcome: solved & rows for outcome, rows in zip(_NOTES, short, strict=True)}


def succeeded(summary: pd.DataFrame) -> np.ndarray:
    """Mark the rows of a summary whose equilibrium and study both converged."""
    return summary["converged"].to_numpy(bool) & ~np.any(list(_shortfalls(summary).values()), axis=0)


def notes(config: Config, summary: Mapping[str, np.ndarray]) -> list[str]:
    """What to tell the user about the studies that fell short, from a chunk's columns of the summary."""
    found = [_NOTES[outcome] for outcome, rows in _shortfalls(pd.DataFrame(summary)).items() if rows.any()]
    stalled = np.any(summary["status"] == Status.STALLED)
    return found + [note for task, note in _IF_STALLED.items() if stalled and getattr(config, task) is not None]


def outcomes(summary: pd.DataFrame) -> np.ndarray:
    """Name how each row of a summary ended: by the way in which its study fell short, or else by its status."""
    found = summary["status"].to_numpy(object, copy=True)
    for outcome, rows in _shortfalls(summary).items():
        found[rows] = outcome
    return found
