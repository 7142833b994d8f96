"""Experiments from a YAML config, and the run folders that they write."""

from typing import TYPE_CHECKING, Any

from .._exporting import export_classes
from ._config.registry import family, generator, metric, model, objective, solver
from ._config.yaml import ConfigError
from ._store.folder import Run, load

if TYPE_CHECKING:
    from ._execute.runner import run
else:

    def __getattr__(name: str) -> Any:
        """The runner needs Matplotlib and more, which loading a run or solving one file does not."""
        if name != "run":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from ._execute.runner import run

        return run

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__all__ = ["ConfigError", "Run", "family", "generator", "load", "metric", "model", "objective", "run", "solver"]


export_classes(globals(), __name__)
