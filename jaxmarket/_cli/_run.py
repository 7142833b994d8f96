"""The commands `jaxmarket run` and `jaxmarket merge`."""

import functools
import importlib.resources
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from .._runtime.cache import use_cache
from ..runs._config.reading import read_config
from ..runs._config.schema import Devices
from ..runs._config.user_code import import_code
from ..runs._store.folder import read_manifest
from . import _interrupt, _messages, _output, _process

if TYPE_CHECKING:
    from ..runs._store.finish import Finished


@click.command("run")
@click.argument("config")
@click.argument("overrides", nargs=-1, metavar="[KEY=VALUE]...")
@click.option("--out", type=click.Path(file_okay=False), help="The run folder.  [default: runs/NAME]")
@click.option("--overwrite", is_flag=True, help="Replace an earlier run in that folder. Your own files there stay.")
@click.option(
    "--import",
    "imports",
    metavar="FILE_OR_MODULE",
    multiple=True,
    help="Python code to run first, which registers your own generators, metrics, families or solvers.",
)
@click.option("--part", metavar="K/N", help="Solve only the Kth of N parts, counting from 1, for `jaxmarket merge`.")
def run_command(
    config: str,
    overrides: tuple[str, ...],
    out: str | None,
    overwrite: bool,
    imports: tuple[str, ...],
    part: str | None,
) -> None:
    """Run the experiment in CONFIG, a YAML file or the name of a shipped one, such as quickstart.

    A run that was cut short resumes when the same command is given again.

    \b
    Examples:
      jaxmarket run quickstart
      jaxmarket run quickstart market.values=values.csv
      jaxmarket run study.yaml solver.tol=1e-6 seeds=10 --out study --overwrite
      jaxmarket run study.yaml --import study.py market.rho=0.5
      jaxmarket run study.yaml --part 2/8 --out parts/2
    """
    with _messages.plain_messages(imports):
        _interrupt.advise("Give the same command to resume: any finished chunks are kept.")
        with _process.uncollected():
            from ..runs._execute.merge import Part
            from ..runs._execute.runner import execute

        share = None if part is None else Part.parse(part)
        imported = []

        def prepare(devices: Devices | None, dtype: str) -> None:
            _process.configure(devices, dtype)  # First, since the user's code may make arrays as it is imported.
            use_cache()
            imported.extend(import_code(imports))

        settings, points = read_config(source := _shipped(config), overrides, prepare)
        note_once = functools.cache(_messages.note)
        run = execute(
            settings,
            points,
            source,
            out=out,
            overwrite=overwrite,
            progress=True,
            part=share,
            imported=imported,
            on_folder=lambda folder: _interrupt.advise(
                f"Give the same command to resume: finished chunks are kept in {_messages.printable(folder)}."
            ),
            on_note=note_once,
        )
        if run is not None:
            _conclude(run, note_once)


@click.command("merge")
@click.argument("parts", nargs=-1, required=True, metavar="PART...")
@click.option("--out", required=True, type=click.Path(file_okay=False), help="The run folder.")
@click.option("--overwrite", is_flag=True, help="Replace an earlier run in that folder. Your own files there stay.")
def merge_command(parts: tuple[str, ...], out: str, overwrite: bool) -> None:
    """Join the folders that `jaxmarket run --part` wrote into the whole run's folder. Nothing is solved.

    \b
    Examples:
      jaxmarket merge parts/1 parts/2 --out study
      jaxmarket merge parts/* --out study
      jaxmarket merge runs/study-part-* --out study --overwrite
    """
    with _messages.plain_messages():
        _interrupt.advise("The parts are unchanged: give the same command again.")
        with _process.uncollected():
            from ..runs._execute.merge import merge

        _conclude(merge(parts, out, overwrite, hidden=None), _messages.note)


def _conclude(run: "Finished", note: Callable[[str], None]) -> None:
    """Say what a run or a part found, and exit."""
    _interrupt.advise(f"The run is finished, in {_messages.printable(run.folder)}.")
    manifest = read_manifest(run.folder)
    for each in manifest["notes"]:
        note(each)
    click.echo(_output.run_summary(run.folder, run.overview, manifest.get("part")))
    if set(run.overview.statuses) == {"invalid_input"} and "part" not in manifest:
        raise ValueError(run.overview.tables["summary"].head["message"][0])
    sys.exit(1 if run.overview.failed else 0)


def _shipped(config: str) -> Path:
    """A shipped config, where `config` names one and is no file here. A wheel holds them; a checkout has its own."""
    package = Path(str(importlib.resources.files("jaxmarket")))
    candidates = (
        [folder / "configs" / f"{config}.yaml" for folder in (package, package.parent)]
        if config.replace("-", "").isalnum()
        else []
    )
    return next((path for path in (Path(config), *candidates) if path.is_file()), Path(config))
