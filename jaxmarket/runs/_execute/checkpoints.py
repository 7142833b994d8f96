"""Keeping an unfinished training in its run folder, so that it can go on from there to the same result."""

import contextlib
import json
import time

import jax
import numpy as np

from ..._api.steps import Reached, Watch
from .._store.archives import write_arrays
from .._store.saved import DAMAGE
from .progress import RunProgress

_INTERVAL = 10.0  # Seconds between two checkpoints, which is the most that an interruption loses.


class Checkpoints:
    """Those of one run. A config's trainings follow one another, so they all use one file."""

    def __init__(self, folder: RunProgress, run: int):
        self._folder, self._saved_at = folder, time.monotonic()
        self._label = np.frombuffer(json.dumps([run, folder.manifest["fingerprint"]]).encode(), np.uint8)

    def watch(self, shown: bool | None) -> Watch:
        return Watch("Training", shown, self._resume, self._keep)

    def _resume(self, start: Reached) -> Reached:
        """Return the saved point; or the start, if the file is missing, damaged or another run's."""
        leaves, structure = jax.tree.flatten(start)
        with contextlib.suppress(*DAMAGE), self._folder.checkpoint.open("rb") as file, np.load(file) as stored:
            if np.array_equal(stored["label"], self._label):
                saved = structure.unflatten([stored[str(place)] for place in range(len(leaves))])
                return saved._replace(steps=int(saved.steps), state=jax.device_put(saved.state))
        return start

    def _keep(self, reached: Reached) -> None:
        if time.monotonic() - self._saved_at >= _INTERVAL:
            self._folder.begin(())
            arrays = {str(place): np.asarray(x) for place, x in enumerate(jax.tree.leaves(reached))}
            write_arrays(self._folder.checkpoint, arrays | {"label": self._label})
            self._saved_at = time.monotonic()
