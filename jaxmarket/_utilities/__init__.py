"""The families. Every module here is imported, so that a new file's registration needs no other line."""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
