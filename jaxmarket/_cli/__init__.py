"""The command line. Exit codes: 0 solved, 1 not converged, 2 bad input."""

import contextlib
import dataclasses
import importlib.resources
import json
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

import click
import jax

from .._equilibrium import Equilibrium
from .._markets import Market
from .._numerics.eager import UNOPTIMISED, is_eager, tuned
from .._solve import failure_message, raise_for_status, solve
from .._solvers.base import Chooser
from .._solvers.driver import SMALL_BYTES
from .._solvers.interior import InteriorPoint
from .._solvers.newton import Newton
from .._version import __version__
from ..io import Options
from ..runs._build import Builder, Files, build_solver
from ..runs._config import read_config, validate
from ..runs._schema import Devices, SolverSection
from . import _output

_UTILITIES = (
    "linear",
    "quasi-linear",
    "leontief",
    "routes",
    "cobb-douglas",
    "ces",
    "separable-power",
    "separable-log",
    "flow",
)


class _Name(click.Choice[str]):
    """A choice that ignores letter case, hyphens and underscores."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        plain = {choice.replace("-", ""): choice for choice in self.choices}
        return super().convert(plain.get(value.lower().replace("-", "").replace("_", ""), value), param, ctx)


@contextlib.contextmanager
def _plain_messages() -> Iterator[None]:
    """Show warnings as notes, and bad input as one message with exit code 2."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: click.echo(f"Note: {_output.printable(message)}", err=True)
        try:
            yield
        except BrokenPipeError:
            raise
        except (ValueError, OSError, MemoryError) as error:
            click.echo(f"Error: {_output.printable(error)}", err=True)
            sys.exit(2)


def _configure(devices: Devices | None = None) -> None:
    """The process is ours here, so JAX's global settings may be changed."""
    jax.config.update("jax_enable_x64", True)
    default = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "jaxmarket")
    if (cache := os.environ.get("JAXMARKET_CACHE", str(default))) and not jax.config.values[
        "jax_compilation_cache_dir"
    ]:
        with contextlib.suppress(OSError):
            Path(cache).mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", cache)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    if devices and devices.cpus:
        jax.config.update("jax_num_cpu_devices", devices.cpus)
    if devices and devices.coordinator:
        # JAX's defaults would listen on every interface, and may ask a cloud's metadata server about the cluster.
        cluster = (devices.coordinator, devices.processes, devices.process)
        jax.distributed.initialize(
            *cluster, coordinator_bind_address=devices.coordinator, cluster_detection_method="deactivate"
        )


def _solve_once(market: Market, solver: Chooser) -> Equilibrium:
    """One small Newton-type solve spends its time compiling, so ask for plain code, compiled quickly."""
    chosen = solver._choose(market)
    if not (isinstance(chosen, Newton | InteriorPoint) and market._footprint < SMALL_BYTES and is_eager(market)):
        return solve(market, chosen, throw=False)
    eq = tuned(solve, UNOPTIMISED)(market, chosen._fallback or chosen)
    raise_for_status(eq, throw=False)
    return eq


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="jaxmarket", message="%(prog)s %(version)s")
def main() -> None:
    """Competitive market equilibria, certified. Exit codes: 0 solved, 1 not converged, 2 bad input."""


@main.command("solve")
@click.argument("file")
@click.option("--utility", type=_Name(_UTILITIES), help="The buyers' family.  [default: linear, or flow for a network]")
@click.option("--rho", type=float, help="For ces, which it implies: below 1.")
@click.option("--exponent", type=float, help="For separable-power: from 0 to 1.")
@click.option("--budgets", metavar="FILE", help="Budgets, matched by name if they have names.  [default: all 1]")
@click.option("--supply", metavar="FILE", help="Supplies, likewise.  [default: all 1]")
@click.option("--endowments", metavar="FILE", help="A table like FILE, for an exchange economy.")
@click.option(
    "--numeraire", metavar="GOOD", help="The good whose price is 1 in an exchange economy; otherwise they sum to 1."
)
@click.option("--demands", metavar="FILE", help="(source, sink, budget) rows, making FILE an edge list; or TNTP trips.")
@click.option("--directed/--undirected", default=None, help="For an edge list.  [default: directed]")
@click.option("--solver", type=_Name(get_args(SolverSection.model_fields["name"].annotation)), default="auto")
@click.option("--tol", type=float, help="The largest residual to accept.  [default: 1e-8]")
@click.option("--epsilon", type=float, help="For tatonnement.  [default: 0.05]")
@click.option("--max-steps", type=int, help="The step limit.")
@click.option("--header/--no-header", default=None, help="Whether the first row names the goods.")
@click.option("--names/--no-names", default=None, help="Whether the first column names the buyers.")
@click.option("--layout", type=_Name(("wide", "long")), help="A row for each buyer, or (buyer, good, value) rows.")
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

    FILE is a table of values with a row for each buyer (CSV, TSV, xlsx, Parquet or .npy), a TNTP network, an edge
    list with --demands, or sndlib:NAME.
    """
    _configure()
    with _plain_messages():
        networked = (
            file.startswith("sndlib:")
            or file.lower().endswith(".tntp")
            or bool(flags["demands"])
            or flags["utility"] == "flow"
        )
        family = flags["utility"] or ("flow" if networked else "ces" if flags["rho"] is not None else "linear")
        numeraire = flags["numeraire"]
        market = {key: flags[key] for key in ("rho", "budgets", "supply", "endowments", "demands", "directed")}
        market |= {"family": family, "network" if networked else "values": file, "exponents": flags["exponent"]}
        market |= {"numeraire": int(numeraire) if numeraire and numeraire.isdecimal() else numeraire}
        market["read"] = {field.name: flags[field.name] for field in dataclasses.fields(Options)}
        solver = {key: flags[key] for key in ("tol", "epsilon", "max_steps")}
        solver["name"] = (
            "tatonnement" if flags["solver"] == "auto" and flags["epsilon"] is not None else flags["solver"]
        )
        config = validate({"market": market, "solver": solver}, _output.as_flags)
        if out is not None:
            _output.check_folder(out, overwrite)
        builder = Builder(config.market, 0, Files())
        eq = _solve_once(builder.market("float64"), build_solver(config.solver))
        for note in builder.network.notes if builder.network else ():
            click.echo(f"Note: {note}", err=True)
        if out is not None:
            _output.write(out, eq, builder.network and builder.network.positions)
        click.echo(json.dumps(_output.as_json(eq)) if as_json else _output.as_table(eq))
        if not eq.converged:
            click.echo(failure_message(eq).removesuffix(" Pass `throw=False` to get that answer."), err=True)
            sys.exit(1)


@main.command("run")
@click.argument("config")
@click.argument("overrides", nargs=-1, metavar="[KEY=VALUE]...")
@click.option("--out", type=click.Path(file_okay=False), help="The run folder.  [default: runs/NAME]")
@click.option("--overwrite", is_flag=True, help="Replace an earlier run in that folder.")
def run_command(config: str, overrides: tuple[str, ...], out: str | None, overwrite: bool) -> None:
    """Run the experiment in CONFIG, a YAML file or the name of a shipped one, such as quickstart.

    A run that was cut short resumes when the same command is given again.
    """
    from ..runs._runner import execute

    with _plain_messages():
        settings, points = read_config(_shipped(config), overrides)
        _configure(settings.devices)
        if (run := execute(settings, points, out=out, overwrite=overwrite, progress=True)) is None:
            return
        click.echo(_output.run_summary(run))
        if set(run.summary["status"]) == {"invalid_input"}:
            raise ValueError(run.summary["message"][0])
        sys.exit(0 if all(run.summary["converged"]) else 1)


def _shipped(config: str) -> Path:
    """A shipped config, where `config` names one and is no file here. A wheel holds them; a checkout has its own."""
    package = Path(str(importlib.resources.files("jaxmarket")))
    candidates = (
        [folder / "configs" / f"{config}.yaml" for folder in (package, package.parent)]
        if config.replace("-", "").isalnum()
        else []
    )
    return next((path for path in (Path(config), *candidates) if path.is_file()), Path(config))
