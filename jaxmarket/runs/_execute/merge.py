"""A run that several jobs share: each solves a part into a folder of its own, and these are then merged."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ...io._options import FileError, FileName
from .._store import publish
from .._store.collect import Collector
from .._store.files import write_text
from .._store.finish import Finished, finish, first_pictures
from .._store.folder import read_manifest
from .._store.outline import Outline
from .._store.saved import SavedChunk, gaps, sound_chunks
from .progress import CHUNKS, RunProgress, claimed_folder

_OUTLINE = "outline.json"
_OF_A_FOLDER = ("part", "config", "notes", "files", "coming")  # The manifest's keys that do not describe the whole run.
_MOST_NAMED = 10


class Part(NamedTuple):
    """Part `number` of `total`, counting from 1."""

    number: int
    total: int

    @staticmethod
    def parse(text: str) -> "Part":
        found = re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", text)
        if not (found and 1 <= int(found[1]) <= int(found[2])):
            raise ValueError(f"--part is {text!r}. Give K/N, as in 2/8, where K counts from 1 to N.")
        return Part(int(found[1]), int(found[2]))

    def of(self, runs: int) -> range:
        """Consecutive runs, since neighbours share their compilations."""
        start, stop = (-(-runs * k // self.total) for k in (self.number - 1, self.number))
        return range(start, stop)


def set_aside(folder: RunProgress, outline: Outline, chunks: Sequence[SavedChunk]) -> Finished:
    """End a part. Its chunks stay, beside all else that merging needs."""
    folder.begin([_OUTLINE])  # A part may have no runs.
    folder.restage(first_pictures(chunks))
    write_text(folder.stage / _OUTLINE, outline.to_json())
    collector = Collector(outline, chunks)
    folder.publish(folder.manifest | {"config": folder.stage_config(outline.config_text), "notes": collector.notes})
    return Finished(folder.folder, collector.summary())


class _Share(NamedTuple):
    """A part's folder."""

    folder: Path
    part: Part
    manifest: dict[str, Any]

    @staticmethod
    def at(folder: Path) -> "_Share":
        if "part" not in (manifest := read_manifest(folder)):
            raise FileError(f"{folder} is a run, not a part of one. Give only folders that `run --part` wrote.")
        return _Share(folder, Part(*manifest["part"]), manifest)

    @property
    def whole(self) -> tuple[str, int]:
        """Equal for the parts of one run."""
        return self.manifest["fingerprint"], self.part.total

    def __str__(self) -> str:
        return f"{self.folder} (part {self.part.number} of {self.part.total})"

    def chunks(self) -> list[SavedChunk]:
        runs = self.part.of(self.manifest["runs"])
        chunks = sound_chunks(self.folder / CHUNKS, runs, self.manifest["fingerprint"])
        if gaps(chunks, runs) or _OUTLINE not in publish.unchanged(self.folder, self.manifest.get("files")):
            raise FileError(f"{self} is unfinished or damaged. Run that part again: it resumes.")
        return chunks


def _in_order(shares: Sequence[_Share]) -> list[_Share]:
    """Raises unless they are all the parts of one run, each once."""
    commonest = Counter(share.whole for share in shares).most_common(1)[0][0]
    usual, found = next(share for share in shares if share.whole == commonest), dict[int, _Share]()
    for share in shares:
        if share.whole != commonest:
            cause = "the number of parts" if share.whole[0] == commonest[0] else "the config, an input, or the code"
            raise FileError(f"{share} is of another run than {usual}: {cause} differs. Leave it out, or run it again.")
        if found.setdefault(share.part.number, share) is not share:
            raise FileError(f"{share} repeats {found[share.part.number]}. Give each part once.")
    if missing := [str(k) for k in range(1, usual.part.total + 1) if k not in found]:
        named = ", ".join(missing[:_MOST_NAMED]) + ", ..." * (len(missing) > _MOST_NAMED)
        subject = (
            f"Part {named} of {usual.part.total} is"
            if len(missing) == 1
            else f"Parts {named} of {usual.part.total} are"
        )
        raise FileError(
            f"{subject} missing. Run `--part {missing[0]}/{usual.part.total}`, and give every part's folder."
        )
    return [found[k] for k in sorted(found)]


def merge(parts: Sequence[FileName], out: FileName, overwrite: bool, hidden: bool | None) -> Finished:
    """The parts' folders are only read."""
    shares = _in_order([_Share.at(Path(each)) for each in parts])
    chunks, first = [chunk for share in shares for chunk in share.chunks()], shares[0]
    if taken := next((share for share in shares if publish.is_input(Path(out), [share.folder])), None):
        raise FileError(f"{taken} cannot also hold the merged run. Change --out.")
    outline = Outline.from_json((first.folder / _OUTLINE).read_text("utf-8"))
    manifest = {key: value for key, value in first.manifest.items() if key not in _OF_A_FOLDER}
    notes = [
        f"Part {share.part.number} was solved {how}: {json.dumps(share.manifest.get(key))}."
        for share in shares
        for key, how in (("versions", "with other versions"), ("device", "on another device"))
        if share.manifest.get(key) != manifest.get(key)
    ]
    with claimed_folder(outline.name, out, manifest, (), overwrite) as folder:
        folder.begin(())
        return finish(folder, outline, chunks, hidden, notes)
