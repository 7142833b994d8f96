"""A run notices every input, says how each search ended, and speaks up about a key that it ignores or cannot fit."""

import errno
import re
import shlex
import shutil
from pathlib import Path

import pytest
from cases import ROOT
from cheap_runs import SMALL, share_programs
from click.testing import CliRunner

import jaxmarket as jm
from jaxmarket._cli import main
from jaxmarket.runs import load
from jaxmarket.runs._build.inputs import inputs_of
from jaxmarket.runs._build.markets import Builder, Files
from jaxmarket.runs._config.reading import read_config
from jaxmarket.runs._execute import computer as _computer
from jaxmarket.runs._execute import runner as _runner
from jaxmarket.runs._store import lock as _lock


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    share_programs(monkeypatch)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    Path("c.yaml").write_text(SMALL)
    Path("v.csv").write_text("buyer,1,2,3\nAnn,1,4,3\nBo,4,2,1\n")


def call(line):
    return CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


def test_a_held_lock_is_busy_whatever_its_error(monkeypatch):
    lock = _lock._lock

    def as_on_windows(descriptor):
        try:
            lock(descriptor)
        except OSError:
            raise OSError(errno.EACCES, "Permission denied") from None

    monkeypatch.setattr(_lock, "_lock", as_on_windows)
    with _lock.claimed(Path("out")), pytest.raises(_lock.BusyError), _lock.claimed(Path("out")):
        pass
    assert not Path("out").exists()


def fingerprint(path):
    config, _ = read_config(path)
    return _runner._fingerprint(config, inputs_of([config.market], Path("one/data/out")), {})


@pytest.mark.parametrize("market", ["{generator: town, data: data}", "{generator: town, data: .}", "{trade: data}"])
def test_a_folder_counts_by_its_contents_and_not_its_place(market):
    @jm.runs.generator("town")
    def _(key, data: Path):
        raise NotImplementedError

    shutil.copytree(ROOT / "configs" / "world", "one/data")
    Path("one/c.yaml").write_text(f"market: {market}")
    shutil.copytree("one", "two")
    for name, text in (("out/table.csv", "1"), ("part/manifest.json", '{"format_version": 1, "complete": false}')):
        Path("one/data", name).parent.mkdir()
        Path("one/data", name).write_text(text)
    assert fingerprint("one/c.yaml") == fingerprint("two/c.yaml")
    Path("two/data/elasticities.csv").write_text("sector,elasticity\nfood,9\n")
    assert fingerprint("one/c.yaml") != fingerprint("two/c.yaml")


def test_a_default_path_counts_with_its_subfolders():
    @jm.runs.generator("town")
    def _(key, data: Path = Path("tables")):
        raise NotImplementedError

    Path("tables/2020").mkdir(parents=True)
    Path("c.yaml").write_text("market: {generator: town}")
    before = fingerprint("c.yaml")
    Path("tables/2020/budget.txt").write_text("1")
    assert fingerprint("c.yaml") != before


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run trade-deal market.read.delimeter=x", "Did you mean 'delimiter'"),
        ("run c.yaml market.values=v.csv market.sample=true market.budgets=v.csv", "cannot be matched"),
        ("run c.yaml 'cases=[{name: a}, {name: a}]'", "two cases are named 'a'"),
        ("run c.yaml market.goods=200000 intervals.draws=1000000", "intervals.draws=1,000,000 needs about"),
        ("run c.yaml market.goods=100 dynamics.samples=2000000000", "Lower the number of samples"),
        ("run c.yaml market.goods=100 inverse.observations=2000000000", "Lower the number of observations"),
        ("run c.yaml market.goods=200000 seeds=1000000 chunk_size=1000000", "Lower chunk_size"),
    ],
)
def test_refused_before_anything_compiles(line, message, monkeypatch):
    monkeypatch.setattr(_computer, "_compiled", None)
    result = call(line)
    assert (result.exit_code, Path("runs").exists()) == (2, False)
    assert message in result.stderr


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.stem)
def test_no_shipped_config_has_an_unused_key(path):
    if path.stem != "inequality":  # It needs its own code.
        assert not read_config(path)[1][0].notes


@pytest.mark.parametrize(
    ("overrides", "key"),
    [
        (["compare=true", "gradient.objective=nash"], "compare"),
        (["design={over: budgets, objective: nash, softness: 0.1}"], "design.softness"),
        (["inverse={observed: v.csv, noise: 0.1}"], "inverse.noise"),
        (["market.read.shift=1"], "market.read"),
        (["market.family=flow", "market.network=random", "market.demands=v.csv"], "market.demands"),
        (["cases=[{name: a, set: {solver.tol: 0.1}}]", "solver.tol=0.2"], "The override solver.tol"),
        (["cases=[{name: a, set: {solver.tol: 0.1}}]", "sweep.solver.tol=[1]"], "solver.tol in the case 'a'"),
        (["plots=[{name: a, x: run, y: [steps], points: true, band: ci95}]"], "plots.0.band"),
    ],
)
def test_a_key_without_effect_is_noted_and_the_config_still_runs(overrides, key):
    assert any(note.startswith(f"{key} has no effect") for note in read_config("c.yaml", overrides)[1][0].notes)


def test_a_numeraire_in_digits_is_a_name_and_an_unused_size_is_noted():
    market = {"values": "v.csv", "read": {"header": True}, "endowments": 1, "numeraire": 2, "traders": 9}
    builder = Builder(read_config({"market": market})[0].market, 0, Files())
    built = builder.market("float64")
    assert str(built.good_names[built.numeraire]) == "2"
    assert "market.traders had no effect" in builder.notes[-1]


@pytest.mark.slow
def test_an_unfinished_search_is_not_counted_as_converged():
    design = "{over: budgets, objective: prices, target: [1, 3], steps: 300}"
    Path("c.yaml").write_text(
        f"market: {{family: cobb-douglas, values: [[3, 1], [1, 9]]}}\nseeds: 2\ndesign: {design}\n"
        "sweep: {design.steps: [2, 300]}\n"
    )
    result = call("run c.yaml --out out")
    assert load("out").summary.design_converged.tolist() == [False, False, True, True]
    assert (result.exit_code, "2 unfinished_search, 2 converged" in result.stdout) == (1, True)
    assert re.search(r"status +objective +gain", result.stdout)
    assert "design_converged" in result.stdout
    assert max(map(len, result.stdout.splitlines())) <= 80
    assert "2 unfinished search" in Path("out/report.html").read_text()
    assert load("out").tables["means"].seeds.tolist() == [0, 2]
    assert call("run out/config.yaml design.steps=300 --out again").exit_code == 0


@pytest.mark.slow
def test_failed_draws_exit_with_1():
    Path("v.csv").write_text("buyer,tea,rum\nAnn,1,0\nBo,0,2\n")  # Half of the draws leave a buyer nothing to want.
    result = call("run c.yaml 'market={values: v.csv}' intervals.draws=20 --out out")
    assert load("out").summary.failed_draws[0] > 0
    assert (result.exit_code, "1 failed_draws" in result.stdout) == (1, True)
