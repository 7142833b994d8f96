"""Limits, bargaining, reserves, targets and whole goods, from the command line and from configs."""

import json

import numpy as np
import pandas as pd
import pytest
from cases import ROOT
from click.testing import CliRunner
from numpy.testing import assert_allclose

import jaxmarket as jm
from jaxmarket._cli import main
from jaxmarket.runs._build.markets import Builder, Files
from jaxmarket.runs._config.reading import read_config


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texts = {
        "bids.csv": "buyer,x,y,z\nann,10,4,2\nbo,8,6,1\ncy,2,3,6\n",
        "budgets.csv": "cy,2\nann,100\nbo,5\n",
        "targets.csv": "bo,1.25\ncy,1.5\nann,2\n",
        "rows.csv": "rule,Z,x,y\nclash,1,0,1\n",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def solved(flags):
    result = CliRunner().invoke(main, ["solve", "bids.csv", "--json", *flags.split()])
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def built(folder, keys):
    (folder / "config.yaml").write_text(f"market: {{values: bids.csv, {keys}}}")
    return Builder(read_config(folder / "config.yaml")[0].market, 0, Files()).market("float64")


def test_whole_goods(files):
    assert solved("--whole --out out")["whole"] == {"ann": {"x": 1}, "bo": {"y": 1}, "cy": {"z": 1}}
    assert pd.read_csv(files / "out" / "whole.csv", index_col=0).to_numpy().tolist() == np.eye(3).tolist()


@pytest.mark.slow
def test_targets_reserves_and_bargaining(files):
    prices = solved("--budgets budgets.csv --targets targets.csv --reserves 2.5")["prices"]
    assert_allclose(list(prices.values()), [5, 3.75, 2.5], rtol=1e-9)
    assert solved("--at-most 1 --bargaining --lottery 3")["whole"] == {"ann": {"x": 1}, "bo": {"y": 1}, "cy": {"z": 1}}


def test_keys_are_matched_by_name(files):
    market = built(files, "disagreement: targets.csv, limits: {total: budgets.csv, matrix: rows.csv, bound: [0.5]}")
    assert isinstance(market, jm.NashBargaining)
    assert market.disagreement.tolist() == [2, 1.25, 1.5]
    assert market.utility.matrix[0].tolist() == [[0, 1, 1]]
    assert market.utility.utility.bound.tolist() == [[100], [5], [2]]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("targets: 2", "linear does not use this key"),
        ("bargaining: true, reserves: 1", "bargaining does not use this key"),
        ("limits: {matrix: rows.csv}", "both `matrix` and `bound`"),
        ("accounts: bids.csv", "a table of accounts does not use this key"),
    ],
)
def test_keys_that_do_not_fit(files, keys, message):
    with pytest.raises(ValueError, match=message):
        built(files, keys)


@pytest.mark.slow
def test_a_run_draws_a_matching_for_each_seed(tmp_path):
    run = jm.runs.run(ROOT / "configs" / "matching.yaml", ["seeds=3"], out=tmp_path / "out")
    whole = run.arrays["whole_allocation"]
    assert np.array_equal([whole.sum(axis=1), whole.sum(axis=2)], np.ones((2, 3, 8)))
    assert (run.arrays["allocation"][whole == 1] > 0).all()


@pytest.mark.slow
def test_designed_reserves_beat_the_best_single_one(tmp_path):
    summary = jm.runs.run(ROOT / "configs" / "reserves.yaml", out=tmp_path / "out").summary
    assert (summary["objective"] > summary["objective_baseline"]).all()
    assert (summary["objective_baseline"] > summary["objective_before"]).all()
