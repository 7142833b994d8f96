"""The files and folders that a run reads, and digests of their contents that do not depend on where they are."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...io._options import FileError
from ...io._formats.sources import plain_suffix, without_member
from ...io._domains.tntp import beside
from ...io._domains.trade import trade_files
from .._store.folder import read_manifest
from .._store.lock import LOCK
from .._config.paths import named_paths
from .._store.publish import digest, is_input
from .._config.sections import Section

# Tools leave these in any folder, and they differ between copies of the same data.
_LITTER = frozenset((".git", "__pycache__", ".ipynb_checkpoints", ".DS_Store"))


def _is_being_written(folder: Path) -> bool:
    """Whether the folder holds a run that is under way or unfinished, or a part of one."""
    with contextlib.suppress(FileError):
        return (folder / LOCK).exists() or not read_manifest(folder).get("complete", True)
    return False


def _files_under(folder: Path, out: Path | None) -> Iterator[Path]:
    """Every file that the user's code could read there, except the results of this run and of its other parts."""
    seen = set[Path]()

    def is_data(path: Path) -> bool:
        is_output = is_input(path, filter(None, [out])) or _is_being_written(path)
        return not (path.name in _LITTER or is_output or path.resolve() in seen)  # A link may lead in a circle.

    for root, folders, files in os.walk(folder, followlinks=True):
        seen.add(Path(root).resolve())
        folders[:] = sorted(name for name in folders if is_data(Path(root, name)))
        yield from (Path(root, name) for name in files if name not in _LITTER and Path(root, name).is_file())


def inputs_of(sections: Iterable[Section | None], out: Path | None = None) -> dict[Path, list[Path]]:
    """Each existing file or folder that these sections name, with the files for which it stands.

    `out` is where the results go, which may be inside one of those folders.
    """
    found = dict[Path, list[Path]]()
    for name, is_trade in {each for section in sections for each in named_paths(section)}:
        path = Path(without_member(name)[0])
        if path.is_dir():
            files = trade_files(path).values() if is_trade else _files_under(path, out)
            found[path] = sorted({*found.get(path, ()), *files})
        else:
            companions = [beside(path, kind) for kind in ("trips", "node") if plain_suffix(path) == ".tntp"]
            found |= {file: [file] for file in (path, *companions) if file.is_file()}
    return found


def identity(path: Path, files: Iterable[Path]) -> str:
    """What a file or folder counts as in a fingerprint: the names and contents of its files, wherever it is."""
    if not path.is_dir():
        return f"{path.name} {digest(path)}"
    listing = sorted((file.relative_to(path).as_posix(), digest(file)) for file in files)
    return hashlib.sha256(json.dumps(listing).encode()).hexdigest()
