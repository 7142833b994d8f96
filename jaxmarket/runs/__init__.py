"""Experiments from a YAML config, and the run folders that they write."""

from ._config import ConfigError
from ._folder import Run, load
from ._runner import run

__all__ = ["ConfigError", "Run", "load", "run"]
