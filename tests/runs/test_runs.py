"""Configs, run folders and the shipped studies."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from cases import ROOT, sampled, slow_unless
from numpy.testing import assert_allclose, assert_array_equal

import jaxmarket as jm
from jaxmarket.runs import ConfigError, load, run
from jaxmarket.runs._build.markets import Builder, Files
from jaxmarket.runs._config.reading import read_config

SMALL = "market: {family: cobb-douglas, traders: 3, goods: 2}\n"


@pytest.fixture
def config(tmp_path):
    def write(text):
        (tmp_path / "config.yaml").write_text(text)
        return tmp_path / "config.yaml"

    return write


@pytest.mark.parametrize(
    ("text", "overrides", "message"),
    [
        (
            SMALL + "solver:\n  name: tatonnement\n  epsilom: 1\n",
            [],
            r"line 4: solver.epsilom: unknown key. Did you mean 'epsilon'",
        ),
        (SMALL, ["market.gods=3"], "Override market.gods: unknown key. Did you mean 'goods'"),
        ("market:\n  values: {hihg: 2}\n", [], "line 2: market.values.hihg.*'high'"),
        ("market: {read: {heder: true}}\n", [], "market.read.heder.*'header'"),
        ("market: {family: leontif}\n", [], "did you mean 'leontief'"),
        (SMALL + "solver: {epsilon: 0.1}\n", [], "auto does not use this key; it is for tatonnement"),
        (SMALL + "sweep: {market.trader: [1, 2]}\n", [], "line 2: market.trader: unknown key.*'traders'"),
        (SMALL + "sweep: {dtype: [float32]}\n", [], "dtype cannot vary"),
        (SMALL + "seeds: many\n", [], "line 2: seeds.*not 'many'"),
        (SMALL + "seed: 1\nseed: 2\n", [], "line 3.*duplicate key"),
        ("seed: 1\n", [], "`market` is missing"),
        ("- 1\n", [], "not a config"),
        ("market: !!python/object/apply:os.getcwd []\n", [], "without tags"),
        ("market: " + "[" * 1000, [], "over the limit"),
        (
            "a0: &a0 [1, 1]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(40)),
            [],
            "over the limit",
        ),
        ("market: &m {parts: [*m]}\n", [], "over the limit"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_bad_configs(config, text, overrides, message):
    with pytest.raises(ConfigError, match=message):
        read_config(config(text), overrides)


def test_numbers_paths_and_overrides(config, tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    path = config(
        "market: {values: v.csv}\nsolver: {tol: 1e-3}\nsweep: {market.goods: [1, 2], solver.max_steps: [5, 6]}\n"
    )
    settings, points = read_config(
        path, ["market.budgets=b.csv", "market.goods=7", "sweep.solver.max_steps=[8, 9, 10]"]
    )
    assert (settings.solver.tol, settings.market.values, settings.market.budgets) == (
        0.001,
        str(tmp_path / "v.csv"),
        str(tmp_path / "elsewhere" / "b.csv"),
    )
    assert [(point.config.market.goods, point.config.solver.max_steps) for point in points] == [(7, 8), (7, 9), (7, 10)]


def test_a_file_of_values_takes_no_random_budgets_unasked(tmp_path):
    (tmp_path / "plain.csv").write_text("name,a,b\nx,1,2\ny,5,3\n")
    (tmp_path / "own.csv").write_text("name,a,b,purse\nx,1,2,7\ny,5,3,9\n")

    def build(file, *overrides):
        (point,) = read_config(ROOT / "configs" / "quickstart.yaml", [f"market.values={tmp_path / file}", *overrides])[
            1
        ]
        builder = Builder(point.config.market, 0, Files())
        return builder.market("float64").budgets.tolist(), " ".join([*point.notes, *builder.notes])

    budgets, notes = build("plain.csv")
    assert (budgets, "random market.budgets went" in notes) == ([1, 1], True)
    assert build("own.csv", "market.read.budget_column=purse", "market.read.columns=[a, b]")[0] == [7, 9]
    assert build("own.csv", "market.read.budget_column=4", "market.sample=true", "market.traders=1", "market.goods=2")[
        0
    ] in ([7], [9])
    for override in ("seeds=2", "market.budgets.high=2"):
        budgets, notes = build("plain.csv", override)
        assert (budgets != [1, 1], "drawn at random" in notes) == (True, True)


@pytest.mark.parametrize(
    ("section", "kind"),
    [
        ("family: routes, values: {distribution: integers, low: 1, high: 1, density: 0.5}", jm.Routes),
        ("family: ces, sigma: 2, endowments: {}, numeraire: 1", jm.CES),
        ("family: separable-power, exponents: 0.5", jm.SeparablePower),
        (
            "family: nested-ces, nest: {elasticity: 2, children: [0, 1, {elasticity: 0, children: [2, 3]}]}",
            jm.NestedCES,
        ),
        ("family: resource-allocation, objects: 5, values: {density: 0.5}", jm.ResourceAllocation),
        ("family: flow, network: random", jm.Flow),
        ("family: steiner-tree, network: random, terminals: 2", jm.SteinerTree),
        ("family: sum, parts: [{family: linear}, {family: separable-log}]", jm.Utility),
        ("family: mixed, parts: [{family: quasi-linear, traders: 1}, {family: leontief, traders: 2}]", jm.Utility),
    ],
)
def test_every_family_can_be_configured(config, section, kind):
    market = Builder(read_config(config(f"market: {{traders: 3, goods: 4, {section}}}"))[0].market, 0, Files()).market(
        "float32"
    )
    assert isinstance(market.utility, kind)
    assert (market.shape, market.supply.dtype) == ((3, 4), np.float32)


def test_a_run_folder(config, tmp_path):
    names = ["=1+1", "<script>alert(1)</script>", "007", "NA"]
    pd.DataFrame([[1, 1, 1, 1], [1, 2, 3, 4]], columns=names).to_csv(tmp_path / "v.csv", index=False)
    path = config(
        "market: {family: cobb-douglas, values: v.csv, read: {header: true}}\nsweep: "
        "{market.budgets: [[4, 10], [-1, 1], [8, 0]]}\n"
    )
    result = run(path, out=tmp_path / "out")
    assert result.summary["status"].tolist() == ["converged", "invalid_input", "converged"]
    assert "Trader 0 has budget -1" in result.summary["message"][1]
    assert_allclose(result.arrays["prices"][[0, 2]], [[2, 3, 4, 5], [2, 2, 2, 2]])
    assert result.tables["goods"]["good"][:4].tolist() == names
    assert "'=1+1" in (result.path / "tables" / "goods.csv").read_text()
    report = (result.path / "report.html").read_text()
    assert "<script>" not in report
    assert report.index("converged</span>") < report.index("<table>") < report.index("data:image/png")
    assert report.index("data:image/png") < report.index("2 buyers and 4 goods") < report.index("<pre>")
    assert (result.manifest["format_version"], result.manifest["versions"]["jaxmarket"]) == (1, jm.__version__)
    assert read_config(result.path / "config.yaml")[0] == read_config(path)[0]
    with pytest.raises(ValueError, match="--overwrite"):
        run(path, out=tmp_path / "out")
    with pytest.raises(ValueError, match="not a run folder"):
        run(path, out=tmp_path, overwrite=True)
    (result.path / "manifest.json").write_text(json.dumps(result.manifest | {"format_version": 99}))
    with pytest.raises(ValueError, match="Upgrade"):
        load(result.path)


@pytest.mark.slow
def test_a_killed_run_resumes_with_the_same_results(config, tmp_path):
    path, out = config(SMALL + "seeds: 300\nchunk_size: 2\n"), tmp_path / "killed"
    with subprocess.Popen(
        [sys.executable, "-m", "jaxmarket", "run", path, "--out", out], stderr=subprocess.DEVNULL
    ) as process:
        while process.poll() is None and len(list(out.glob("parts/*.npz"))) < 3:
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
    with pytest.raises(ValueError, match="not finished"):
        load(out)
    first_picture = (out / "plots" / "prices.png").stat().st_mtime_ns
    resumed, whole = run(path, out=out), run(path, out=tmp_path / "whole")
    assert (out / "plots" / "prices.png").stat().st_mtime_ns == first_picture
    assert_array_equal(resumed.arrays["allocation"], whole.arrays["allocation"])
    for name, table in whole.tables.items():
        pd.testing.assert_frame_equal(resumed.tables[name], table, check_exact=True)


def test_a_run_stored_by_format_1_opens_whole():
    stored = load(ROOT / "tests" / "stored" / "format-1")
    assert stored.summary["case"].tolist() == ["three", "three", "two", "two"]
    assert stored.tables["goods"]["good"].tolist()[:3] == [0, 1, 2]
    assert_allclose(stored.arrays["prices"][0], [1.25, 1.25, 2.5])
    assert_allclose(stored.arrays["allocation"][3], np.eye(2), atol=1e-12)
    assert set(stored.tables) == {"summary", "goods", "traders", "trace"}
    assert len(read_config(stored.path / "config.yaml")[1]) == 2


STUDIES = {
    "quickstart": ([], lambda s: s["residual"][0] < 1e-8),
    "backbone": (["market.network=sndlib:polska"], lambda s: s["residual"][0] < 1e-8),
    "paper-steps": (
        ["seeds=1", "market.goods=6", "market.traders=8", "solver.epsilon=0.2"],
        lambda s: (s["steps"] < s["bound"]).all(),
    ),
    "paper-strong": (
        ["seeds=2", "solver.epsilon=0.1"],
        lambda s: s["overspending"][2:].max() < s["overspending"][:2].min(),
    ),
    "paper-solvers": (["market.traders=5", "market.goods=3"], lambda s: (s["price_error"] < 0.01).all()),
    "dynamics": (
        ["dynamics.duration=100"],
        lambda s: s["final_distance"][0] < 1e-8 and s["final_average_distance"][1] < s["final_distance"][1] / 3,
    ),
    "rules": (
        ["simulate.steps=1000", "simulate.every=10"],
        lambda s: (s["steps_to_clear"] < s["bound"])[:5].all() and s["final_distance"][6] < s["final_distance"][5] / 30,
    ),
    "schedule": (
        ["schedule.steps=60", "schedule.markets=16", "schedule.held_out=16"],
        lambda s: s["learnt_residual"][0] < s["constant_residual"][0],
    ),
    "learning": (
        ["seeds=1", "train.steps=50", "train.markets=64", "train.held_out=32", "market.traders=6", "market.goods=3"],
        lambda s: s["objective"][0] < s["objective"][1:].min(),
    ),
    "online": (["market.goods=1000"], lambda s: (s["worst_regret"] < 0.2).all()),
    "subsidies": (["seeds=1", "market.traders=8", "design.steps=40"], lambda s: s["gain"][0] > 0.05),
    "capacity": (["design.steps=15"], lambda s: s["gain"][0] > 0.005),
    "inverse": (
        ["inverse.steps=600", "inverse.noise=0"],
        lambda s: s["weight_error"][0] < s["weight_error_start"][0] / 10,
    ),
    "manipulation": (["seeds=4", "market.traders=2", "manipulation.steps=30"], lambda s: s["gain"].max() > 0.01),
    "roads": ([], lambda s: s["objective"][0] > 0),
    "scheduling": ([], lambda s: s["residual"][0] < 1e-8),
    "taxes": ([], lambda s: s["equivalent_variation"][0] < 0 < s["tax_revenue"][0]),
    "schools": (["seeds=2"], lambda s: s["residual"].max() < 1e-8),
    "matching": ([], lambda s: s["residual"][0] < 1e-8),
    "ramsey": ([], lambda s: s["loss"][0] < s["uniform_loss"][0]),
    "reserves": ([], lambda s: s["gain"].min() > 0),
}
TESTED_APART = ("roads", "taxes", "matching", "ramsey", "reserves")
TESTED_APART += ("free-trade", "inequality", "quotas", "tariff-war", "trade-deal")
SHIPPED = [path.stem for path in sorted((ROOT / "configs").glob("*.yaml"))]


@pytest.mark.parametrize(
    "name",
    slow_unless(["quickstart"], sampled([name for name in SHIPPED if name not in TESTED_APART], SHIPPED)),
)
def test_shipped_configs(name, tmp_path):
    overrides, finding = STUDIES[name]
    result = run(ROOT / "configs" / f"{name}.yaml", overrides, out=tmp_path)
    assert result.summary["converged"].all()
    assert finding(result.summary), result.summary.to_string()
    assert all((tmp_path / "plots" / f"{plot['name']}.png").exists() for plot in result.config["plots"])
