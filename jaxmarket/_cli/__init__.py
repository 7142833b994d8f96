"""The command line. Exit codes: 0 solved, 1 not converged, 2 bad input or too little memory, 3 a bug, 130 Ctrl-C."""

import contextlib
import dataclasses
import functools
import importlib.resources
import json
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import _interrupt, _process

# These take long enough for somebody to change their mind.
with _interrupt.ends_at_once(), _process.uncollected():
    import click
    import numpy as np

    from .._analysis.rounding import round_allocation
    from .._api.failures import failure_message
    from .._api.solve import solve
    from .._families.registry import FAMILIES
    from .._numerics.arrays import on_host
    from .._numerics.memory import if_memory_runs_out
    from .._runtime.cache import use_cache
    from .._runtime.solving import solving_once
    from .._version import __version__
    from ..io import Options
    from ..io._formats.sources import plain_suffix
    from ..runs._build.markets import Builder, Files, input_files
    from ..runs._build.sizes import require_room_for_study
    from ..runs._build.solvers import build_solver
    from ..runs._config.idle_keys import idle_keys
    from ..runs._config.market_schema import MarketSection
    from ..runs._config.names import SOLVERS
    from ..runs._config.reading import read_config, validate
    from ..runs._config.schema import Devices
    from ..runs._config.user_code import import_code, users_lines
    from ..runs._store.folder import read_manifest
    from ..runs._store.lock import claimed
    from . import _output
    from ._intervals import Intervals

if TYPE_CHECKING:
    from ..runs._store.finish import Finished

_LESS_MEMORY = "Use a smaller market, store a mostly empty table in long form, or ask for more memory."
_UTILITIES = (*(name for name, family in FAMILIES.items() if family.from_table), "flow")


class _Name(click.Choice[str]):
    """A choice that ignores letter case, hyphens and underscores."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        plain = {choice.replace("-", ""): choice for choice in self.choices}
        return super().convert(plain.get(value.lower().replace("-", "").replace("_", ""), value), param, ctx)


def _amounts(text: str | None) -> float | str | None:
    """One number for all, or else a file."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _note(note: str) -> None:
    """One line on stderr, above any progress bar."""
    text = _output.printable(note if note.startswith("Read ") else f"Note: {note}")
    if bars := sys.modules.get("tqdm"):  # Only a run loads it.
        bars.tqdm.write(text.replace("\n", " "), sys.stderr)
    else:
        print(text.replace("\n", " "), file=sys.stderr)


@contextlib.contextmanager
def _plain_messages(imports: Sequence[str] = ()) -> Iterator[None]:
    """Show warnings as notes, bad input as one message with exit code 2, and Ctrl-C as one with code 130.

    An error in the code that `imports` names is bad input too.
    """
    with _interrupt.ends_at_once(), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: _note(str(message))
        try:
            with if_memory_runs_out(_LESS_MEMORY):
                yield
        except BrokenPipeError:
            raise
        except Exception as error:
            message = None if isinstance(error, MemoryError) else users_lines(error, imports)
            if message is None and not isinstance(error, ValueError | OSError | MemoryError):
                traceback.print_exc()
                # Python would exit with 1, which here means an answer that did not converge. JAX finds some faults
                # of the user's code, such as a state that changes its shape, only after that code has returned.
                sys.exit(2 if imports else 3)
            click.echo(f"Error: {_output.printable(message or str(error) or type(error).__name__)}", err=True)
            sys.exit(2)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="jaxmarket", message="%(prog)s %(version)s")
def main() -> None:
    """Competitive market equilibria, certified.

    Exit codes: 0 solved, 1 not converged, 2 bad input or too little memory, 3 a fault of this program, 130 interrupted.

    \b
    Examples:
      jaxmarket solve values.csv
      jaxmarket solve values.csv --budgets budgets.csv --out results
      jaxmarket run quickstart
    """


@main.command("solve")
@click.argument("file")
@click.option("--utility", type=_Name(_UTILITIES), help="The buyers' family.  [default: linear, or flow for a network]")
@click.option("--rho", type=float, help="For ces, which it implies: below 1.")
@click.option("--exponent", type=float, help="For separable-power: from 0 to 1.")
@click.option("--budgets", metavar="FILE", help="Budgets, matched by name if they have names.  [default: all 1]")
@click.option("--supply", metavar="FILE", help="Supplies, likewise.  [default: all 1]")
@click.option(
    "--reserves",
    metavar="AMOUNTS",
    help="The goods' least prices. AMOUNTS is a file like those, or one number for all.",
)
@click.option("--targets", metavar="AMOUNTS", help="For quasi-linear, which it implies: the least return on spending.")
@click.option("--at-most", metavar="AMOUNTS", help="The most that each buyer may take in all.")
@click.option("--at-most-each", metavar="AMOUNTS", help="The most that a buyer may take of each good.")
@click.option(
    "--bargaining", is_flag=True, default=None, help="Nash's bargaining solution, with the budgets as weights."
)
@click.option(
    "--disagreement", metavar="AMOUNTS", help="For bargaining, which it implies: the utilities without a deal."
)
@click.option("--whole", is_flag=True, help="Also round the allocation to whole goods.")
@click.option(
    "--lottery", metavar="SEED", type=click.IntRange(0, 2**31 - 1), help="Round it by this draw of a fair lottery."
)
@click.option("--intervals", is_flag=True, help="Add 95% bootstrap intervals, taking the goods for a sample.")
@click.option("--resample", type=_Name(("goods", "traders")), help="For --intervals, which it implies: the sample.")
@click.option("--draws", type=int, help="For --intervals, which it implies.  [default: 1000]")
@click.option("--endowments", metavar="FILE", help="A table like FILE, for an exchange economy.")
@click.option(
    "--numeraire", metavar="GOOD", help="The good whose price is 1 in an exchange economy; otherwise they sum to 1."
)
@click.option("--demands", metavar="FILE", help="(source, sink, budget) rows, making FILE an edge list; or TNTP trips.")
@click.option("--directed/--undirected", default=None, help="For an edge list.  [default: directed]")
@click.option("--solver", type=_Name(SOLVERS), default="auto")
@click.option("--step", type=float, help="The step size of the additive, multiplicative or extragradient solver.")
@click.option("--tol", type=float, help="The largest residual to accept.  [default: 1e-8]")
@click.option("--epsilon", type=float, help="For tatonnement.  [default: 0.05]")
@click.option("--max-steps", type=int, help="The step limit.")
@click.option("--header/--no-header", default=None, help="Whether the first row names the goods.")
@click.option("--names/--no-names", default=None, help="Whether the first column names the buyers.")
@click.option(
    "--layout", type=_Name(("wide", "transposed", "long")), help="A row for each buyer, each good, or each value."
)
@click.option("--buyer-column", metavar="COLUMN", help="The buyers' names. A COLUMN is a heading, or a number from 1.")
@click.option("--good-column", metavar="COLUMN", help="The goods' names, in long rows.")
@click.option("--value-column", metavar="COLUMN", help="The values, in long rows.")
@click.option("--budget-column", metavar="COLUMN", help="The budgets, in FILE or in --demands.")
@click.option("--supply-column", metavar="COLUMN", help="The supplies in long rows, or an edge list's capacities.")
@click.option("--supply-row", metavar="NAME", help="The row of supplies, in a wide table.")
@click.option("--from-column", metavar="COLUMN", help="Where an edge list's edges start.")
@click.option("--to-column", metavar="COLUMN", help="Where they end.")
@click.option("--columns", metavar="NAMES", multiple=True, help="The only goods to read, with commas between them.")
@click.option("--drop", metavar="NAMES", multiple=True, help="Columns, goods or buyers to leave out; or row:NUMBER.")
@click.option("--keep", metavar="NAMES", multiple=True, help="Real goods or buyers that look like totals or ids.")
@click.option(
    "--ranks", metavar="RULE", help="For PrefLib: borda, approval, harmonic, or values as 3,1,0.  [default: borda]"
)
@click.option("--decimal", type=click.Choice((".", ",")), help="The decimal mark.")
@click.option("--delimiter", metavar="CHAR", help="The character between cells, or tab.")
@click.option("--encoding", help="The text encoding, such as cp1251.")
@click.option("--sheet", help="The sheet of FILE. Any workbook can also be given as book.xlsx#Sheet.")
@click.option("--empty", type=float, help="The number that an empty cell stands for.")
@click.option("--shift", type=float, default=0.0, help="A number to add to every value.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="Write prices and allocation here.")
@click.option("--overwrite", is_flag=True, help="Replace earlier results in that folder.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of a table.")
def solve_command(file: str, out: Path | None, overwrite: bool, as_json: bool, **flags: Any) -> None:
    """Solve the market in FILE.

    FILE is a table of values (CSV, TSV, xlsx, Parquet, JSON, .npy, .npz, Matrix Market or PrefLib; compressed or not),
    a TNTP network, an edge list with --demands, or sndlib:NAME. A line on stderr says how each file was read.

    \b
    Examples:
      jaxmarket solve values.csv --budgets budgets.csv --out results
      jaxmarket solve survey.xlsx --buyer-column Email --drop Age,Height
      jaxmarket solve bids.csv --utility quasi-linear --value-column bid --json
      jaxmarket solve bids.csv --utility quasi-linear --intervals
      jaxmarket solve reviews.cat --ranks 3,1,0
      jaxmarket solve courses.csv --supply seats.csv --at-most 4 --at-most-each 1 --whole
      jaxmarket solve values.csv --endowments owned.csv --numeraire tea
      jaxmarket solve edges.csv --demands demands.csv --undirected
    """
    with _plain_messages():
        if overwrite and out is None:
            _note("--overwrite has no effect without --out.")
        _process.configure()
        networked = (
            file.startswith("sndlib:")
            or plain_suffix(file) == ".tntp"
            or bool(flags["demands"])
            or flags["utility"] == "flow"
        )
        implied = "ces" if flags["rho"] is not None else "quasi-linear" if flags["targets"] else "linear"
        family = flags["utility"] or ("flow" if networked else implied)
        market = {key: flags[key] for key in ("rho", "budgets", "supply", "endowments", "demands", "directed")}
        market |= {key: _amounts(flags[key]) for key in ("reserves", "targets", "disagreement")}
        limits = {"total": _amounts(flags["at_most"]), "each": _amounts(flags["at_most_each"])}
        market |= {
            "bargaining": flags["bargaining"] or None,
            "limits": limits if any(x is not None for x in limits.values()) else None,
        }
        market |= {"family": family, "network" if networked else "values": file, "exponents": flags["exponent"]}
        market |= {"numeraire": flags["numeraire"]}
        market["read"] = {field.name: flags[field.name] for field in dataclasses.fields(Options)}
        solver = {key: flags[key] for key in ("tol", "epsilon", "max_steps", "step")}
        solver["name"] = (
            "tatonnement" if flags["solver"] == "auto" and flags["epsilon"] is not None else flags["solver"]
        )
        sampling = {key: x for key, x in (("over", flags["resample"]), ("draws", flags["draws"])) if x is not None}
        sections = {
            "market": market,
            "solver": solver,
            "intervals": sampling if sampling or flags["intervals"] else None,
        }
        config = validate(sections, _output.as_flags)
        assert isinstance(config.market, MarketSection)
        for note in idle_keys(config):
            _note(note)
        if out is not None:
            _output.check_folder(out, overwrite, input_files([config.market]))
        builder = Builder(config.market, 0, Files())
        try:
            built = builder.market("float64")
        finally:  # How a file was read may be the reason why it does not fit another.
            for note in builder.notes:
                _note(note)
        require_room_for_study(config, built)
        use_cache()
        with solving_once():
            eq = solve(built, build_solver(config.solver), throw=False)
        whole = intervals = None
        if eq.converged and (flags["whole"] or flags["lottery"] is not None):
            whole = np.asarray(round_allocation(eq, flags["lottery"])).astype(int)
        if eq.converged:  # Arithmetic on the device would compile a program for each figure that is printed.
            eq = on_host(eq)
        if config.intervals is not None and eq.converged:
            intervals = Intervals.of(config.intervals, built, build_solver(config.solver))
        if out is not None:
            with claimed(out):
                _output.check_folder(out, overwrite, input_files([config.market]))  # Another solve may have come first.
                positions = builder.network and builder.network.positions
                for note in _output.write(out, eq, positions, builder.readings, whole, intervals):
                    _note(note)
        click.echo(
            json.dumps(_output.as_json(eq, builder.readings, whole, intervals))
            if as_json
            else _output.as_table(eq, whole, intervals)
        )
        if not eq.converged:
            click.echo(failure_message(eq), err=True)
            sys.exit(1)
        if intervals is not None and intervals.failed:
            click.echo("Some draws failed, so the intervals rest on the others and may be biased.", err=True)
            sys.exit(1)


@main.command("run")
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
    with _plain_messages(imports):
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
        note_once = functools.cache(_note)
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
                f"Give the same command to resume: finished chunks are kept in {_output.printable(folder)}."
            ),
            on_note=note_once,
        )
        if run is not None:
            _conclude(run, note_once)


@main.command("merge")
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
    with _plain_messages():
        _interrupt.advise("The parts are unchanged: give the same command again.")
        with _process.uncollected():
            from ..runs._execute.merge import merge

        _conclude(merge(parts, out, overwrite, hidden=None), _note)


def _conclude(run: "Finished", note: Callable[[str], None]) -> None:
    """Say what a run or a part found, and exit."""
    _interrupt.advise(f"The run is finished, in {_output.printable(run.folder)}.")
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
