"""Putting results in place of earlier ones, without losing a file that is somebody else's.

A file is ours only if a record lists it and it still has the listed digest. Results are first written whole to a
staging folder, and only then do they replace anything.
"""

import contextlib
import errno
import hashlib
import itertools
import os
import shutil
from collections.abc import Collection, Iterable
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple, TypeAlias

from ...io._options import FileError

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


def _spare(path: Path) -> Path:
    spares = (path.with_name(f"{path.stem}.kept-{k}{path.suffix}") for k in itertools.count(1))
    return next(each for each in spares if not os.path.lexists(each))


class Exchange(NamedTuple):
    """The staged files of a folder, in place of those of ours that are `outdated`. The last to come is the first to go.

    Every old file leaves before any new one comes, so even a process that is killed never leaves them side by side.
    """

    folder: Path
    stage: Path
    staged: Digests
    outdated: Collection[str]

    def _in_the_way(self) -> dict[Path, Path]:
        """Somebody else's files where a result will go, and the name under which each is kept."""
        others = (name for name in self.staged if name not in self.outdated and os.path.lexists(self.folder / name))
        differing = (name for name in others if digests(self.folder, [name]).get(name) != self.staged[name])
        return {self.folder / name: _spare(self.folder / name) for name in differing}

    def notes(self) -> list[str]:
        kept = self._in_the_way().items()
        return [f"{path} was added or edited by hand, and is kept as {spare.name}." for path, spare in kept]

    def _moves(self, scratch: Path) -> list[tuple[Path, Path]]:
        """The staged files stay, so that this can be repeated if it is cut short."""
        kept, names = self._in_the_way(), [*reversed(self.staged), *(set(self.outdated) - self.staged.keys())]
        leaving = [name for name in names if os.path.lexists(self.folder / name) and self.folder / name not in kept]
        for name in self.staged:
            (scratch / "new" / name).parent.mkdir(parents=True, exist_ok=True)
            try:
                os.link(self.stage / name, scratch / "new" / name)
            except OSError:  # Not every file system has links.
                shutil.copy2(self.stage / name, scratch / "new" / name)
        return [
            *((self.folder / name, scratch / "old" / name) for name in leaving),
            *kept.items(),
            *((scratch / "new" / name, self.folder / name) for name in self.staged),
        ]

    def carry_out(self) -> None:
        """Wholly; or else, as when a spreadsheet holds one of the files open, not at all."""
        shutil.rmtree(scratch := self.folder / ".exchange.partial", ignore_errors=True)
        begun = list[tuple[Path, Path]]()
        try:
            for source, target in self._moves(scratch):
                begun.append((source, target))
                _move(source, target)
        except BaseException as error:
            for source, target in reversed(begun):  # If this fails too, the old files stay in `scratch`.
                if not os.path.lexists(source):
                    shutil.move(target, source)
            shutil.rmtree(scratch, ignore_errors=True)
            if not isinstance(error, OSError):
                raise
            raise FileError(
                f"The results could not be put in {self.folder} ({error}), so what was there is unchanged. "
                "Close any program that has one of its files open, and give the same command again."
            ) from error
        shutil.rmtree(scratch, ignore_errors=True)
        for emptied in {(self.folder / name).parent for name in self.outdated} - {self.folder}:
            with contextlib.suppress(OSError):
                emptied.rmdir()


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        source.replace(target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        shutil.move(source, target)  # A subfolder may be a link to another disk.
