"""Competitive market equilibria in JAX: certified, batched and differentiable.

Everything is imported on first use, so that the command line can answer Ctrl-C before JAX has loaded. Only the
submodules `io`, `plot` and `runs` load pandas or Matplotlib.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import io as io
    from . import plot as plot
    from . import runs as runs
    from ._exports import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name in ("io", "measures", "plot", "runs"):
            return importlib.import_module(f"{__name__}.{name}")
        # Python asks for a private submodule here before it imports it.
        if name in ("__all__", "__version__") or not name.startswith("_"):
            exports = importlib.import_module(f"{__name__}._exports")
            for each in ("__all__", *exports.__all__):
                globals().setdefault(each, getattr(exports, each))
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), "io", "plot", "runs"})
