"""Running the cases in both dtypes, and recording the machine on which they ran."""

import importlib.metadata
import platform
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from .._runtime import device
from .._version import __version__
from .cases import CASES

TOLERANCES = {"float64": 1e-7, "float32": 2e-3}
"""A little above the certificate's, since the conditions here are measured in other units."""


class CaseResult(NamedTuple):
    """How one case ended. If it raised, `error` is None and `message` says why. `seconds` include compiling."""

    name: str
    dtype: str
    passed: bool
    error: float | None
    seconds: float
    message: str | None


def machine() -> dict[str, Any]:
    """Describe the versions and the default device."""
    versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "equinox", "numpy")}
    return {
        "versions": {"jaxmarket": __version__, **versions, "python": platform.python_version()},
        "device": device.described() | {"cores": device.current().cores},
    }


def outcomes() -> Iterator[CaseResult]:
    """Run every case in every dtype. One that fails does not stop the others."""
    for dtype, tolerance in TOLERANCES.items():
        for name, case in CASES.items():
            began, error, message = time.perf_counter(), None, None
            try:
                with jax.enable_x64(dtype == "float64"):
                    error = case()
            except Exception as failure:  # A new device can fail in any way, and the report must say how.
                message = f"{type(failure).__name__}: {failure}".partition("\n")[0]
            if error is not None and not error < float("inf"):  # JSON has no NaN.
                error, message = None, "The answer did not converge, or is not finite."
            yield CaseResult(
                name, dtype, error is not None and error <= tolerance, error, time.perf_counter() - began, message
            )
