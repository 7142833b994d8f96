"""Loading the user's code, and finding their line in an error. Only `--import` does so, and never a config."""

import functools
import importlib
import site
import sys
import sysconfig
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType

from .registry import each_name_once
from .yaml import ConfigError


@functools.cache
def _libraries() -> list[Path]:
    folders = [sysconfig.get_path(kind) for kind in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages(), Path(__file__).parents[2]]
    return [Path(folder).resolve() for folder in folders]


def is_library(file: str | Path) -> bool:
    """Whether it is Python's, an installed package's, or this one's."""
    return str(file).startswith("<frozen") or any(map(Path(file).resolve().is_relative_to, _libraries()))


def _from_file(path: Path, loaded_before: set[str]) -> ModuleType:
    """As Python would run it, with its neighbours importable; but under its own name, so that it is not `__main__`."""
    if not path.is_file():
        raise ConfigError(f"--import {path}: there is no such file. Check the path.")
    path, name = path.resolve(), path.stem
    if (present := sys.modules.get(name)) is not None:
        same = Path(getattr(present, "__file__", None) or "").resolve() == path
        if same and name not in loaded_before:  # An earlier --import has imported it.
            return present
        name = name if same else f"{name}_{len(sys.modules)}"  # It must not displace another module.
    _search_first(path.parent)
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    # From the source, since cached bytecode misses an edit that keeps the file's size and second.
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    return module


def _by_name(name: str) -> ModuleType:
    _search_first(Path.cwd())
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
    raise ConfigError(f"--import {name}: there is no such file or module. Give a .py file, or a name to import.")


def _search_first(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    importlib.invalidate_caches()


def import_code(names: Sequence[str]) -> list[ModuleType]:
    """Each is a file, or the name of a module that is installed or in the working directory."""
    loaded_before = set(sys.modules)
    with each_name_once():
        return [
            _by_name(name) if _is_module_name(name) else _from_file(Path(name).expanduser(), loaded_before)
            for name in names
        ]


def _is_module_name(name: str) -> bool:
    return all(map(str.isidentifier, name.split("."))) and not name.endswith(".py") and not Path(name).is_file()


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__


def users_lines(error: BaseException, names: Sequence[str]) -> str | None:
    """The error with just the user's frames; None if it has none. `names` are what was given to `--import`."""
    packages = [getattr(sys.modules.get(name.partition(".")[0]), "__file__", None) for name in names]
    # A module that was imported by name is the user's even where it is installed.
    own = [Path(file).parent if Path(file).stem == "__init__" else Path(file) for file in packages if file]
    for cause in reversed(list(_causes(error))) if names else ():
        frames = [
            frame
            for frame in traceback.extract_tb(cause.__traceback__)
            if not frame.filename.startswith("<")
            and (not is_library(frame.filename) or any(map(Path(frame.filename).is_relative_to, own)))
        ]
        if frames or isinstance(cause, SyntaxError):
            message = traceback.format_exception_only(error)
            return "".join(["in your code:\n", *traceback.format_list(frames), *message]).rstrip()
    return None
