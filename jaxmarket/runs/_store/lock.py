"""Claiming a folder, so that one process at a time writes results to it."""

import contextlib
import os
import platform
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ...io._options import FileError

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

LOCK = ".jaxmarket.lock"
OWNER = ".jaxmarket.owner"
_MOST_TRIES = 1000  # A try is repeated only when another run lets go of the folder at that very moment.


class BusyError(FileError):
    """Another process has the folder."""


def _lock(descriptor: int) -> None:
    """The system releases it when its process ends, however that happens."""
    if sys.platform == "win32":
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _has_locks(folder: Path) -> bool:
    """Whether a new file, which nobody else can hold, can be locked there.

    The error's number cannot tell: NFS, Lustre and Cray's DVS each report that they have no locks in their own way.
    """
    with tempfile.NamedTemporaryFile(dir=folder, prefix=".", suffix=".partial") as probe:
        try:
            _lock(probe.fileno())
        except OSError:
            return False
    return True


def _has_ended(owner: str) -> bool:
    """Only of a process on this host can that be known."""
    host, _, process = owner.rpartition(" ")
    if host != platform.node() or not process.isdecimal() or sys.platform == "win32":
        return False
    try:
        os.kill(int(process), 0)  # Signal 0 only asks whether it exists.
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def _sign(path: Path) -> None:
    """Without locks, whoever creates a file first has the folder."""
    with contextlib.suppress(FileNotFoundError):
        if _has_ended(path.read_text("utf-8")):
            path.unlink()
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(f"{platform.node()} {os.getpid()}")
    except FileExistsError:
        raise BusyError(
            f"{path.parent} is in use by another run. Choose another folder; or if that run has ended, delete {path}."
        ) from None


def _take(folder: Path, release: contextlib.ExitStack) -> bool:
    """False if the last holder removed the lock's file meanwhile, so that it must be tried again."""
    path = folder / LOCK
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except FileNotFoundError:
        if os.path.lexists(path) or not folder.absolute().parent.is_dir():
            raise
        return False
    release.callback(os.close, descriptor)
    try:
        try:
            _lock(descriptor)
        except OSError as error:
            if isinstance(error, BlockingIOError) or _has_locks(folder):
                raise BusyError(f"{folder} is in use by another run. Wait for it, or choose another folder.") from None
            _sign(folder / OWNER)
            release.callback(_remove, folder / OWNER)
        else:
            if not os.path.samestat(os.fstat(descriptor), path.stat()):
                return False
    except FileNotFoundError:
        return False
    release.callback(_remove, path)
    return True


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):  # Windows removes no open file. One that is left holds nothing.
        path.unlink()


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder if need be, and hold it. If it was made for nothing, it is removed again.

    Raises:
        BusyError: Another process holds it.
    """
    new = [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        with contextlib.ExitStack() as release:
            for _ in range(_MOST_TRIES):
                if _take(folder, release):
                    break
                release.close()
            else:
                raise FileError(f"{folder} cannot be claimed, since {LOCK} keeps changing. Choose another file system.")
            yield
    finally:
        with contextlib.suppress(OSError):
            for each in new:
                each.rmdir()
