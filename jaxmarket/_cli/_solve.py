"""The command `jaxmarket solve`."""

import dataclasses
import json
import sys
from pathlib import Path
from typing import Any

import click
import numpy as np

from .._analysis.rounding import round_allocation
from .._api.failures import failure_message
from .._api.solve import solve
from .._families.registry import FAMILIES
from .._numerics.arrays import on_host
from .._runtime.cache import use_cache
from .._runtime.solving import solving_once
from ..io import Options
from ..io._formats.sources import plain_suffix
from ..runs._build.markets import Builder, Files, input_files
from ..runs._build.sizes import require_room_for_study
from ..runs._build.solvers import build_solver
from ..runs._config.idle_keys import idle_keys
from ..runs._config.market_schema import MarketSection
from ..runs._config.names import SOLVERS
from ..runs._config.reading import validate
from ..runs._store.lock import claimed
from . import _messages, _output, _process
from ._intervals import Intervals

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


@click.command("solve")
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
    with _messages.plain_messages():
        if overwrite and out is None:
            _messages.note("--overwrite has no effect without --out.")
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
            _messages.note(note)
        if out is not None:
            _output.check_folder(out, overwrite, input_files([config.market]))
        builder = Builder(config.market, 0, Files())
        try:
            built = builder.market("float64")
        finally:  # How a file was read may be the reason why it does not fit another.
            for note in builder.notes:
                _messages.note(note)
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
                    _messages.note(note)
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
