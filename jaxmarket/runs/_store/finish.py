"""From a run's chunks to its tables, pictures and report."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from .._execute import parts
from .._execute.progress import RunProgress
from . import figures, report
from .collect import Collector, Overview
from .escapes import ESCAPING
from .files import write_bytes, write_text
from .outline import Outline
from .saved import SavedChunk


class Finished(NamedTuple):
    folder: Path
    overview: Overview


def first_pictures(chunks: Sequence[SavedChunk]) -> dict[str, bytes]:
    """Those of run 0, if it is among these."""
    if not chunks:
        return {}
    with chunks[0].opened() as first:
        return parts.files(first, "plots")


def finish(
    folder: RunProgress, outline: Outline, chunks: Sequence[SavedChunk], hidden: bool | None, notes: Sequence[str] = ()
) -> Finished:
    """The chunks cover every run. `hidden` is tqdm's `disable`."""
    stage, collector = folder.stage, Collector(outline, chunks)
    for spec in outline.pictures:
        figures.check_columns(spec, collector.columns)
    folder.restage(pictures := first_pictures(chunks))
    shape = "Writing: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]"
    with tqdm(total=collector.steps, bar_format=shape, disable=hidden, leave=False) as bar:
        overview = collector.write(stage, bar.update)
    tables, previews = overview.plotted(), {Path(name).stem: picture for name, picture in pictures.items()}
    for spec in outline.pictures:
        draw = functools.partial(figures.draw_table, spec=spec, tables=tables, failed=overview.failed)
        previews[spec.name] = figures.rendered(draw)
        picture = previews[spec.name] if spec.format == "png" else figures.rendered(draw, kind=spec.format)
        write_bytes(stage / "plots" / f"{spec.name}.{spec.format}", picture)
    manifest = folder.manifest | {
        "complete": True,
        "config": folder.stage_config(outline.config_text),
        "notes": [*collector.notes, *notes],
        "escaping": ESCAPING,
        "tables": {
            name: [each for each in table.head if each in table.texts] for name, table in overview.tables.items()
        },
    }
    write_text(stage / "report.html", report.render(previews, outline, manifest, overview))
    folder.publish(manifest)
    folder.tidy_up()
    return Finished(folder.folder, overview)
