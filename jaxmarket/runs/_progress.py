"""A run folder while its run is unfinished: choosing it, keeping chunks in it, and putting the results in place.

All that is unfinished lives under `parts/`, so an earlier run stays whole until its replacement is.
"""

import base64
import contextlib
import dataclasses
import html
import itertools
import json
import re
import shutil
from collections.abc import Collection
from pathlib import Path
from typing import Any

from ..io._options import FileError, FileName
from . import _publish
from ._files import write_json, write_text
from ._folder import CONFIG, MANIFEST, read_manifest
from ._publish import Digests

_RESOLVED_CONFIG = "config-as-run.yaml"
_FIRST_PICTURES = ("convergence", "map", "prices", "edgeworth-box", "allocation")


def _unlisted_files(folder: Path, manifest: dict[str, Any]) -> Digests:
    """What a run wrote whose manifest lists no files. Its report holds a copy of its config and of each picture."""
    tables = [f"tables/{name}.csv" for name in manifest.get("tables", ())]
    if not (manifest.get("complete") and (folder / "report.html").is_file()):
        finished = [*tables, "arrays.npz"] if manifest.get("complete") else []
        return _publish.digests(folder, [*finished, *(f"plots/{name}.png" for name in _FIRST_PICTURES)])
    report = html.unescape((folder / "report.html").read_text("utf-8", "replace"))
    names = [
        f"plots/{path.name}"
        for path in folder.glob("plots/*.png")
        if path.is_file()
        and f'"{path.stem}" src="data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}"' in report
    ]
    if (folder / CONFIG).is_file() and f"<pre>{(folder / CONFIG).read_text('utf-8', 'replace')}</pre>" in report:
        names.append(CONFIG)
    return _publish.digests(folder, [*names, *tables, "arrays.npz", "report.html"])


@dataclasses.dataclass(frozen=True)
class RunProgress:
    """The folder of the run that `manifest` describes. `inputs` are the files that it reads, its config among them."""

    folder: Path
    manifest: dict[str, Any]
    inputs: Collection[Path]

    @property
    def stage(self) -> Path:
        return self.folder / "parts" / ".staged"

    @property
    def _record(self) -> Path:
        return self.folder / "parts" / ".manifest.json"

    def chunk(self, done: int) -> Path:
        return self.folder / "parts" / f"{done:010}.npz"

    def chunks(self) -> list[Path]:
        """The finished chunks, each named for the number of runs done by its end."""
        return sorted(self.folder.glob(f"parts/{'[0-9]' * 10}.npz"))

    def done(self) -> int | None:
        """How many runs of this very config and inputs the folder holds; None if it was not begun here."""
        with contextlib.suppress(OSError, ValueError, KeyError):
            if json.loads(self._record.read_text("utf-8"))["fingerprint"] == self.manifest["fingerprint"]:
                return max((int(path.stem) for path in self.chunks()), default=0)
        return None

    def _clear(self) -> None:
        self._record.unlink(missing_ok=True)  # First, so that it never describes another run's chunks.
        for path in (*self.chunks(), *self.folder.glob("parts/.*.partial")):
            path.unlink()
        shutil.rmtree(self.stage, ignore_errors=True)

    def begin(self, results: Collection[str]) -> None:
        """Start afresh. `results` are the files that the run will write."""
        _publish.refuse_to_replace_inputs(self.folder, results, self.inputs)
        if not (self.folder / MANIFEST).exists():
            write_json(self.folder / MANIFEST, self.manifest | {"files": {}})
        self._clear()
        write_json(self._record, self.manifest)

    def show_pictures(self) -> None:
        """Where no finished run would be spoilt, let the first pictures be seen while the rest is computed."""
        if not read_manifest(self.folder)["complete"]:
            staged, ours = _publish.staged_files(self.stage), self._ours()
            shown = {name: each for name, each in staged.items() if name in ours or not (self.folder / name).exists()}
            self._put_in_place(shown, ours, ())

    def _ours(self) -> Digests:
        earlier = read_manifest(self.folder)
        if "files" not in earlier:
            return _unlisted_files(self.folder, earlier)
        return _publish.unchanged(self.folder, earlier["files"]) | _publish.unchanged(
            self.folder, earlier.get("coming")
        )

    def _put_in_place(self, staged: Digests, ours: Digests, outdated: Collection[str]) -> None:
        # Both lists are recorded first, so that whichever of two versions an interruption leaves is known to be ours.
        write_json(self.folder / MANIFEST, self.manifest | {"files": ours, "coming": staged})
        _publish.copy_in(self.stage, self.folder, staged)
        _publish.remove(self.folder, outdated, self.inputs)

    def stage_config(self, text: str) -> str:
        """Returns its name. A `config.yaml` that is being run, or that was edited, stays as it is."""
        path, name = self.folder / CONFIG, CONFIG
        if path.exists() and path.read_bytes() != text.encode():
            name = _RESOLVED_CONFIG if _publish.is_input(path, self.inputs) or CONFIG not in self._ours() else CONFIG
        for earlier in (CONFIG, _RESOLVED_CONFIG):
            (self.stage / earlier).unlink(missing_ok=True)
        write_text(self.stage / name, text)
        return name

    def finish(self, manifest: dict[str, Any]) -> None:
        """Put the staged results in place of the earlier ones."""
        staged, ours = _publish.staged_files(self.stage), self._ours()
        safe = [name for name in ours if not _publish.is_input(self.folder / name, self.inputs)]
        notes = [*manifest["notes"], *_publish.move_aside(self.folder, staged, safe)]
        self._put_in_place(staged, ours, ours.keys() - staged.keys())
        write_json(self.folder / MANIFEST, manifest | {"notes": notes, "files": staged})
        self._clear()
        with contextlib.suppress(OSError):  # Somebody's own files may be in it.
            (self.folder / "parts").rmdir()


def choose_folder(
    name: str | None, out: FileName | None, manifest: dict[str, Any], inputs: Collection[Path], overwrite: bool
) -> RunProgress:
    stem = re.sub(r"[^\w-]+", "-", name or "run").strip("-")[:80] or "run"
    numbered = (Path("runs", stem if k == 1 else f"{stem}-{k}") for k in itertools.count(1))
    for folder in numbered if out is None else [Path(out)]:
        progress = RunProgress(folder, manifest, inputs)
        if not folder.exists() or (
            folder.is_dir() and all(path.name.endswith(".partial") for path in folder.iterdir())
        ):
            return progress
        with contextlib.suppress(FileError):
            unfinished = not read_manifest(folder).get("complete")
            if overwrite or (progress.done() is not None and (unfinished or out is not None)):
                return progress
    if (Path(out or "") / MANIFEST).exists():
        read_manifest(Path(out or ""))  # It may be of a newer format, or another program's.
        raise FileError(f"{out} holds an earlier run. Choose another folder, or pass --overwrite.")
    raise FileError(f"{out} exists and is not a run folder. Choose a new or empty one.")
