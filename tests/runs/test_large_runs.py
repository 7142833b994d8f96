"""Runs are built, computed and written a chunk at a time, and nothing in the results shows it."""

import zipfile
import zlib

import jax
import numpy as np
import pandas as pd
import pytest
from cases import ROOT
from numpy.testing import assert_allclose, assert_array_equal

from jaxmarket.io import FileError
from jaxmarket.runs import load, run
from jaxmarket.runs._build.markets import Builder, Files
from jaxmarket.runs._config.reading import read_config
from jaxmarket.runs._execute import chunks as _chunks
from jaxmarket.runs._store import csv as _csv
from jaxmarket.runs._store import figures as _figures
from jaxmarket.runs._store import folder as _folder
from jaxmarket.runs._store.files import write_csv, write_text


def settings(tmp_path, text):
    (tmp_path / "config.yaml").write_text(text)
    return read_config(tmp_path / "config.yaml")


def test_the_quickstart_draws_what_it_always_did():
    config, points = read_config(ROOT / "configs" / "quickstart.yaml", ["seed=2147483640", "seeds=40"])
    (chunk,) = _chunks.chunks(config, points, [range(40)])
    for row, seed in enumerate(range(2147483640, 2147483680)):
        values, budgets = (np.random.default_rng([seed, zlib.crc32(key)]) for key in (b"values", b"budgets"))
        assert_array_equal(chunk.inputs.markets.utility.values[row], values.uniform(0, 1, (20, 10)))
        assert_array_equal(chunk.inputs.markets.budgets[row], budgets.uniform(0.5, 1.5, 20))


@pytest.mark.parametrize(
    ("section", "dtype", "at_once"),
    [
        ("family: routes, values: {distribution: integers, low: 1, high: 3, density: 0.5}", "float32", True),
        ("family: ces, sigma: 2, endowments: {}, numeraire: 1", "float64", True),
        (
            "family: nested-ces, nest: {elasticity: 2, children: [0, 1, {elasticity: 0, children: [2, 3]}]}",
            "float64",
            True,
        ),
        ("family: resource-allocation, objects: 5, values: {density: 0.5}, payoffs: {}", "float64", True),
        ("family: mixed, parts: [{family: quasi-linear, traders: 1}, {family: leontief, traders: 2}]", "float64", True),
        ("family: sum, parts: [{family: linear}, {family: separable-log}]", "float64", True),
        ("family: flow, network: random, supply: {}", "float64", True),
        ("values: 1", "float64", True),
        ("family: steiner-tree, network: random, terminals: 2", "float64", False),
    ],
)
def test_markets_built_at_once_are_those_built_alone(tmp_path, section, dtype, at_once):
    market, files = settings(tmp_path, f"market: {{traders: 3, goods: 4, {section}}}")[0].market, Files()
    with jax.enable_x64(dtype == "float64"):
        builders = [Builder(market, seed, files) for seed in (5, 6, 7)]
        alone = jax.tree.map(lambda *leaves: np.stack(leaves), *(each.market(dtype) for each in builders))
        together = builders[0].markets([5, 6, 7], dtype)
    assert (together is not None) == at_once
    if at_once:
        jax.tree.map(lambda a, b: assert_array_equal(a, b, strict=True), together[0], alone)


def test_chunks_are_cut_alike_after_resuming(tmp_path):
    text = "market: {traders: 2, goods: 2}\nseeds: 70\nchunk_size: 50\nsweep: {market.values.high: [1, 2]}"
    config, points = settings(tmp_path, text)
    wanted = ([range(140)], [range(50, 140)], [range(3, 5), range(60, 110)])
    cuts = [[(chunk.runs, chunk.size) for chunk in _chunks.chunks(config, points, each)] for each in wanted]
    assert cuts[0] == [(range(50), 50), (range(50, 100), 50), (range(100, 140), 50)]
    assert cuts[1] == cuts[0][1:]
    assert cuts[2] == [(range(3, 5), 50), (range(60, 100), 50), (range(100, 110), 50)]


def test_every_row_belongs_to_its_market(tmp_path, monkeypatch):
    """Chunks here span sweep points, end short, and hold bad markets."""
    monkeypatch.setattr(_figures, "rendered", lambda *_, **__: b"a picture")
    monkeypatch.setattr(_folder, "_MOST_READ_AT_ONCE", 0)
    market = "{family: cobb-douglas, traders: 2, goods: 3, budgets: {distribution: integers, high: 2}}"
    config, points = settings(
        tmp_path, f"market: {market}\nseed: 3\nseeds: 70\nchunk_size: 50\nsweep: {{market.supply: [1, 2.5]}}"
    )
    result, later = run(tmp_path / "config.yaml", out=tmp_path / "out"), load(tmp_path / "out")
    summary, goods = result.summary, result.tables["goods"]
    assert summary["seed"].tolist() == [*range(3, 73)] * 2
    assert (goods["market.supply"] == goods["supply"]).all()
    assert_array_equal(goods["price"].to_numpy().reshape(140, 3), result.arrays["prices"])
    assert 0 < summary["message"].count() < 70
    for row in range(140):
        own = Builder(points[row // 70].config.market, summary["seed"][row], Files()).market(config.dtype)
        weights, budgets, supply = map(np.asarray, (own.utility.weights, own.budgets, own.supply))
        assert ("No trader has any money" in str(summary["message"][row])) == (budgets.sum() == 0)
        assert summary["converged"][row] == (budgets.sum() > 0)
        if budgets.sum():
            assert_allclose(result.arrays["prices"][row], budgets @ (weights.T / weights.sum(axis=1)).T / supply)
    with zipfile.ZipFile(result.path / "arrays.npz") as archive:
        assert sorted(archive.namelist()) == ["allocation.npy", "prices.npy", "utilities.npy"]
    write_text(result.path / "tables" / "goods.csv", "run,good\n0,0\n")
    with pytest.raises(FileError, match="has changed since"):
        later.tables["goods"]


def test_cells_read_back_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr(_csv, "_CELLS_AT_ONCE", 30)
    table = pd.DataFrame(
        {
            "whole": [1.0, -2.0, 1e15, 1e22, 0.0, 3.0, 100000.0],
            "same": 1.0,
            "zeros": [0.0, -0.0] * 3 + [0.0],
            "any": [0.1, 1 / 3, np.nan, np.inf, -np.inf, 5e-324, 1.7976931348623157e308],
            "blank": np.nan,
            "count": [0, -1, 2**62, 3, 3, 3, 3],
            "flag": [True, False] * 3 + [True],
            'a, "b"': ['say "x"', "a,b", "two\nlines", "=1", "007", "'é", None],
        }
    )
    write_csv(tmp_path / "t.csv", table)
    read = _folder._read_csv(tmp_path / "t.csv", ['a, "b"'])
    pd.testing.assert_frame_equal(read.iloc[:, :-1], table.iloc[:, :-1], check_exact=True)
    assert read['a, "b"'].fillna("").tolist() == table['a, "b"'].fillna("").tolist()
