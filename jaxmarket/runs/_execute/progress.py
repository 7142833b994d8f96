"""A run folder while its run is unfinished: choosing it, keeping chunks in it, and putting the results in place.

All that is unfinished lives under `parts/`, so an earlier run stays whole until its replacement is.
"""

import base64
import contextlib
import dataclasses
import html
import itertools
import json
import os
import re
import shutil
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from ...io._options import FileError, FileName
from .._store import publish
from .._store.files import write_bytes, write_json, write_text
from .._store.folder import CONFIG, MANIFEST, read_manifest
from .._store.lock import LOCK, OWNER, BusyError, claimed
from .._store.publish import Digests, Exchange
from .._store.saved import SavedChunk, chunk_files, sound_chunks

CHUNKS = "parts"
DEFAULT_PARENT = "runs"
_RESOLVED_CONFIG = "config-as-run.yaml"
_FIRST_PICTURES = ("convergence", "map", "prices", "edgeworth-box", "allocation")


def _unlisted_files(folder: Path, manifest: dict[str, Any]) -> Digests:
    """What a run wrote whose manifest lists no files. Its report holds a copy of its config and of each picture."""
    tables = [f"tables/{name}.csv" for name in manifest.get("tables", ())]
    if not (manifest.get("complete") and (folder / "report.html").is_file()):
        finished = [*tables, "arrays.npz"] if manifest.get("complete") else []
        return publish.digests(folder, [*finished, *(f"plots/{name}.png" for name in _FIRST_PICTURES)])
    report = html.unescape((folder / "report.html").read_text("utf-8", "replace"))
    names = [
        f"plots/{path.name}"
        for path in folder.glob("plots/*.png")
        if path.is_file()
        and f'"{path.stem}" src="data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}"' in report
    ]
    if (folder / CONFIG).is_file() and f"<pre>{(folder / CONFIG).read_text('utf-8', 'replace')}</pre>" in report:
        names.append(CONFIG)
    return publish.digests(folder, [*names, *tables, "arrays.npz", "report.html"])


@dataclasses.dataclass(frozen=True)
class RunProgress:
    """The folder of the run that `manifest` describes. `inputs` are the files that it reads, its config among them."""

    folder: Path
    manifest: dict[str, Any]
    inputs: Collection[Path]

    @property
    def _chunks(self) -> Path:
        return self.folder / CHUNKS

    @property
    def stage(self) -> Path:
        return self._chunks / ".staged"

    @property
    def checkpoint(self) -> Path:
        """The file that holds an unfinished training."""
        return self._chunks / ".training.npz"

    @property
    def _record(self) -> Path:
        return self._chunks / ".manifest.json"

    def is_begun(self) -> bool:
        """Whether the folder holds an unfinished run, or part, of this very config and inputs."""
        for path in (self._record, self.folder / MANIFEST):
            with contextlib.suppress(OSError, ValueError, KeyError, AttributeError):
                found = json.loads(path.read_text("utf-8"))
                same = all(found.get(key) == self.manifest.get(key) for key in ("fingerprint", "part"))
                return same and not found["complete"]
        return False

    def saved(self, runs: range) -> list[SavedChunk]:
        """The sound chunks of these runs. If this run was begun here, any others are removed."""
        if not self.is_begun():
            return []
        sound = sound_chunks(self._chunks, runs, self.manifest["fingerprint"])
        for path in set(chunk_files(self._chunks)) - {chunk.path for chunk in sound}:
            path.unlink()
        return sound

    def save(self, runs: range, arrays: Mapping[str, Any]) -> None:
        SavedChunk.write(self._chunks, runs, self.manifest["fingerprint"], arrays)
        self.checkpoint.unlink(missing_ok=True)

    def _clear(self) -> None:
        self._record.unlink(missing_ok=True)  # First, so that it never describes another run's chunks.
        for path in (*chunk_files(self._chunks), *self._chunks.glob(".*.partial"), self.checkpoint):
            path.unlink(missing_ok=True)
        shutil.rmtree(self.stage, ignore_errors=True)

    def begin(self, results: Collection[str]) -> None:
        """Start afresh, unless this run was begun here. `results` are the files that it will write."""
        publish.refuse_to_replace_inputs(self.folder, results, self.inputs)
        if not self.is_begun():
            self._clear()
        if not (self.folder / MANIFEST).exists():
            write_json(self.folder / MANIFEST, self.manifest | {"files": {}})
        write_json(self._record, self.manifest)

    def restage(self, files: Mapping[str, bytes]) -> None:
        """Let the stage hold just these. What an earlier attempt left there may be damaged, or no longer wanted."""
        for name in publish.staged_files(self.stage):
            if name not in files or (self.stage / name).read_bytes() != files[name]:
                (self.stage / name).unlink()
        for name in (name for name in files if not (self.stage / name).exists()):
            write_bytes(self.stage / name, files[name])

    def show_pictures(self, pictures: Mapping[str, bytes]) -> None:
        """Where no finished run would be spoilt, let the first pictures be seen while the rest is computed."""
        if not read_manifest(self.folder)["complete"]:
            self.restage(pictures)
            staged, ours = publish.staged_files(self.stage), self._ours()
            shown = {name: each for name, each in staged.items() if name in ours or not (self.folder / name).exists()}
            with contextlib.suppress(FileError):  # A viewer may hold one open, and they come again at the end.
                self._put_in_place(Exchange(self.folder, self.stage, shown, ours.keys() & shown.keys()), ours)

    def _ours(self) -> Digests:
        earlier = read_manifest(self.folder)
        if "files" not in earlier:
            return _unlisted_files(self.folder, earlier)
        return publish.unchanged(self.folder, earlier["files"]) | publish.unchanged(self.folder, earlier.get("coming"))

    def _put_in_place(self, exchange: Exchange, ours: Digests) -> None:
        before = (self.folder / MANIFEST).read_text("utf-8")
        # Both lists are recorded first, so that whichever of two versions an interruption leaves is known to be ours.
        write_json(self.folder / MANIFEST, self.manifest | {"files": ours, "coming": exchange.staged})
        try:
            exchange.carry_out()
        except BaseException:
            if publish.unchanged(self.folder, ours) == ours:
                write_text(self.folder / MANIFEST, before)
            raise

    def stage_config(self, text: str) -> str:
        """Returns its name. A `config.yaml` that is being run, or that was edited, stays as it is."""
        path, name = self.folder / CONFIG, CONFIG
        if path.exists() and path.read_bytes() != text.encode():
            name = _RESOLVED_CONFIG if publish.is_input(path, self.inputs) or CONFIG not in self._ours() else CONFIG
        write_text(self.stage / name, text)
        return name

    def publish(self, manifest: dict[str, Any]) -> None:
        """Put the staged results in place of the earlier ones."""
        staged, ours = publish.staged_files(self.stage), self._ours()
        outdated = [name for name in ours if not publish.is_input(self.folder / name, self.inputs)]
        exchange = Exchange(self.folder, self.stage, staged, outdated)
        notes = [*manifest["notes"], *exchange.notes()]
        self._put_in_place(exchange, ours)
        write_json(self.folder / MANIFEST, manifest | {"notes": notes, "files": staged})

    def tidy_up(self) -> None:
        self._clear()
        with contextlib.suppress(OSError):  # Somebody's own files may be in it.
            self._chunks.rmdir()

    def is_free(self, overwrite: bool, named: bool) -> bool:
        """Whether the run may use this folder. Only one that was `named` resumes an overwrite unasked."""
        if not self.folder.is_dir():
            return not os.path.lexists(self.folder)
        with contextlib.suppress(FileNotFoundError):  # Another run may have made it for nothing, and removed it.
            if any(not (name.endswith(".partial") or name in (LOCK, OWNER)) for name in os.listdir(self.folder)):
                with contextlib.suppress(FileError):
                    unfinished = not read_manifest(self.folder).get("complete")
                    return overwrite or (self.is_begun() and (unfinished or named))
                return False
        return True


def _refusal(folder: Path) -> FileError:
    if not (folder / MANIFEST).exists():
        return FileError(f"{folder} exists and is not a run folder. Choose a new or empty one.")
    read_manifest(folder)  # It may be of a newer format, or another program's.
    return FileError(f"{folder} holds an earlier run. Choose another folder, or pass --overwrite.")


@contextlib.contextmanager
def claimed_folder(
    name: str | None, out: FileName | None, manifest: dict[str, Any], inputs: Collection[Path], overwrite: bool
) -> Iterator[RunProgress]:
    """`out`, or else the first free folder under `runs/`. No other process writes to it until this ends."""
    named, stem = out is not None, re.sub(r"[^\w-]+", "-", name or "run").strip("-")[:80] or "run"
    numbered = (Path(DEFAULT_PARENT, stem if k == 1 else f"{stem}-{k}") for k in itertools.count(1))
    for folder in numbered if out is None else [Path(out)]:
        progress = RunProgress(folder, manifest, inputs)
        if not (progress.is_free(overwrite, named) or (named and (folder / LOCK).exists())):
            continue
        with contextlib.ExitStack() as held:
            try:
                held.enter_context(claimed(folder))
            except BusyError:
                if named or overwrite:  # The next number may be a run that nobody meant to replace.
                    raise
                continue
            if progress.is_free(overwrite, named):  # Another run may have ended there since the first look.
                yield progress
                return
    raise _refusal(Path(out or ""))
