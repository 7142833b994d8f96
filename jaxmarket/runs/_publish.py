"""Putting results in place of earlier ones, without losing a file that is somebody else's.

A file is ours only if a record lists it and it still has the listed digest. Results are first written whole to a
staging folder, and only then do they replace anything.
"""

import contextlib
import hashlib
import itertools
import os
import shutil
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path, PurePosixPath
from typing import Any, TypeAlias

from ..io._options import FileError

Digests: TypeAlias = dict[str, str]
"""The SHA-256 of each file, by its path within a folder."""


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_own_kind(folder: Path, name: str) -> bool:
    """Whether a record's entry is a plain file inside the folder, as all that we write are."""
    inside = not (PurePosixPath(name).is_absolute() or ".." in PurePosixPath(name).parts or "\\" in name)
    return inside and (folder / name).is_file() and not (folder / name).is_symlink()


def digests(folder: Path, names: Iterable[str]) -> Digests:
    """Of those that exist."""
    return {name: digest(folder / name) for name in names if _is_own_kind(folder, name)}


def staged_files(stage: Path) -> Digests:
    paths = sorted(path for path in stage.rglob("*") if not path.name.endswith(".partial"))
    return digests(stage, (path.relative_to(stage).as_posix() for path in paths))


def unchanged(folder: Path, recorded: Any) -> Digests:
    """The recorded files that nobody has edited since."""
    found = digests(folder, recorded) if isinstance(recorded, dict) else {}
    return {name: now for name, now in found.items() if recorded[name] == now}


def is_input(path: Path, inputs: Iterable[Path]) -> bool:
    return path.exists() and any(each.exists() and path.samefile(each) for each in inputs)


def refuse_to_replace_inputs(folder: Path, names: Iterable[str], inputs: Collection[Path]) -> None:
    if taken := next((folder / name for name in names if is_input(folder / name, inputs)), None):
        raise FileError(f"{taken} is an input, and the results would replace it. Copy it elsewhere, or change --out.")


def move_aside(folder: Path, staged: Mapping[str, str], ours: Collection[str]) -> list[str]:
    """Rename each file of somebody else's that stands where a result will go. Returns a note for each."""
    notes = []
    for name in (name for name in staged if name not in ours and os.path.lexists(folder / name)):
        if digests(folder, [name]).get(name) != staged[name]:
            path = folder / name
            spares = (path.with_name(f"{path.stem}.kept-{k}{path.suffix}") for k in itertools.count(1))
            spare = path.rename(next(each for each in spares if not os.path.lexists(each)))
            notes.append(f"{path} was added or edited by hand, and is kept as {spare.name}.")
    return notes


def copy_in(stage: Path, folder: Path, names: Iterable[str]) -> None:
    """Each file appears whole or not at all. The staged ones stay, so that this can be repeated if cut short."""
    for name in names:
        target = folder / name
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{target.name}.partial")
        partial.unlink(missing_ok=True)
        try:
            os.link(stage / name, partial)
        except OSError:  # Not every file system has links.
            shutil.copy2(stage / name, partial)
        partial.replace(target)
        partial.unlink(missing_ok=True)  # Renaming does nothing if the target was this very file.


def remove(folder: Path, names: Iterable[str], inputs: Collection[Path]) -> None:
    """Remove files of ours, and the folders that this empties. One that is now an input stays."""
    for path in (folder / name for name in names if not is_input(folder / name, inputs)):
        path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            if path.parent != folder:
                path.parent.rmdir()
