"""Quotas, instruments, open economies, world trade, fits, intervals and unequal sizes, from configs."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from cases import ROOT, data
from click.testing import CliRunner
from numpy.testing import assert_allclose

import jaxmarket as jm
from jaxmarket._cli import main
from jaxmarket.runs import run
from jaxmarket.runs._execute import computer as _computer

CONFIGS = ROOT / "configs"
pytestmark = pytest.mark.slow


def test_hosoes_standard_model_from_its_table_alone(tmp_path):
    model = json.loads(data("economies", "policy_answers.json").read_text())["hosoe_standard"]
    pd.DataFrame(model["table"], model["accounts"], model["accounts"]).to_csv(tmp_path / "sam.csv")
    market = {"accounts": tmp_path / "sam.csv", "numeraire": "LAB", "economy": {"open": {}}}
    cases = [{"name": "benchmark"}, {"name": "free", "set": {"market.economy.open.tariffs": 0}}]
    tables = run({"market": market, "cases": cases}, out=tmp_path / "out").tables
    assert_allclose(tables["traders"].query("trader == 'HOH'").utility, list(model["published"].values()), rtol=1e-9)
    rate = tables["goods"].query("good == 'EXT'").price
    assert_allclose(rate, [1, model["recomputed"]["exchange_rate_without_tariffs"]], rtol=1e-8)
    levels = tables["producers"].query("case == 'free'").level[:2]
    assert_allclose(levels * [73, 72], model["recomputed"]["output_without_tariffs"], rtol=1e-8)


def test_equal_yield_and_a_wage_floor(tmp_path):
    summary = run(
        CONFIGS / "free-trade.yaml",
        ["cases=[]", "instruments={equal_yield: {}, wage_floor: {factor: labour, floor: 1.02}}"],
        out=tmp_path,
    ).summary
    assert summary.converged.all()
    assert_allclose(summary[["tax_revenue", "real_wage"]], [[25, 1.02]], rtol=1e-8)
    assert (summary[["added_tax", "unemployment"]] > 0).all(axis=None)


def test_quotas(tmp_path):
    result = run(CONFIGS / "quotas.yaml", ["seeds=2", "market.quotas.0.at_least=0.7"], out=tmp_path)
    assert result.tables["quotas"].quota.tolist() == ["small buyers"] * 2
    assert_allclose(result.arrays["allocation"][:, :5, :4].sum(axis=(1, 2)), 0.7 * 4)
    payments = result.tables["traders"].groupby("run").quota_payment.sum()
    assert_allclose(payments, -0.7 * 4 * result.tables["quotas"].price)


def test_a_trade_deal_is_that_of_the_library(tmp_path):
    outcome = CliRunner().invoke(main, ["run", "trade-deal", "--out", str(tmp_path)])
    assert outcome.exit_code == 0, outcome.output
    world = jm.io.read_trade(CONFIGS / "world").with_policy(deficits=0)
    tariffs = np.where(world.flows(["North", "South"], ["North", "South"]), 0, world.tariffs)
    expected = jm.solve(world.with_policy(tariffs=tariffs)).regions_table(jm.solve(world))
    found = jm.runs.load(tmp_path).tables["regions"].set_index("region")
    assert_allclose(found.loc[expected.index, expected.columns], expected, atol=1e-8)
    assert (tmp_path / "plots" / "regions.png").exists()


def test_after_a_tariff_war_no_region_gains_by_another_tariff(tmp_path):
    result = run(CONFIGS / "tariff-war.yaml", ["tariff_war.rounds=4"], out=tmp_path)
    world = jm.io.read_trade(CONFIGS / "world").with_policy(deficits=0)
    tariffs = jm.io.read_tariffs(result.tables["tariffs"], world)
    slopes = jax.jit(jax.jacrev(lambda t: jax.numpy.log(jm.solve(world.with_policy(tariffs=t)).real_incomes)))
    own = [np.einsum("nnij->nij", slopes(each))[world.flows()] for each in (np.asarray(world.tariffs), tariffs)]
    assert np.abs(own[1]).max() < 0.02 * np.abs(own[0]).max()
    regions = result.tables["regions"].set_index("region")
    assert regions.first_move_real_income_percent["North"] > 0 > result.summary.world_real_income_percent[0]


def test_a_fit_to_observed_prices_and_purchases(tmp_path):
    rng, weights, rows = np.random.default_rng(0), np.array([[1, 2, 0.5], [1, 0.3, 3]]), []
    for market in range(12):
        budgets, supply = rng.uniform(1, 3, 2), rng.uniform(0.5, 2, 3)
        eq = jm.solve(jm.FisherMarket(jm.CES(weights, [0.4, -1]), budgets, supply))
        for i, j in np.ndindex(2, 3):
            amount = float(eq.allocation[i, j]) if (market + i + j) % 4 else None
            rows.append((f"week {market}", "AB"[i], "xyz"[j], float(eq.prices[j]), supply[j], budgets[i], amount))
    pd.DataFrame(rows, columns=["Market", "Trader", "Good", "Price", "Supply", "Budget", "Amount"]).to_csv(
        tmp_path / "seen.csv", index=False
    )
    result = run(
        {"market": {"family": "ces", "rho": 0.1}, "inverse": {"observed": tmp_path / "seen.csv"}}, out=tmp_path / "out"
    )
    assert result.summary.converged.all()
    assert_allclose(result.tables["traders"].set_index("trader").rho[["A", "B"]], [0.4, -1], atol=1e-6)
    assert_allclose(result.tables["parameters"]["values"], weights.ravel(), atol=1e-6)
    assert (tmp_path / "out" / "plots" / "fit.png").exists()


def test_intervals_in_a_run_and_for_one_table(tmp_path):
    bids = pd.DataFrame(
        np.random.default_rng(0).uniform(size=(3, 20)), ["a", "b", "c"], [f"slot {k}x" for k in range(20)]
    )
    bids.to_csv(file := tmp_path / "bids.csv")
    market = {"family": "quasi-linear", "values": file, "budgets": 100}
    summary = run({"market": market, "intervals": {"draws": 300}}, out=tmp_path / "run").summary.iloc[0]
    assert_allclose(summary.revenue_stderr, bids.max().std(ddof=0) * 20**0.5, rtol=0.15)
    assert summary.revenue_low < summary.revenue < summary.revenue_high
    assert "Intervals" in (tmp_path / "run" / "report.html").read_text()
    outcome = CliRunner().invoke(
        main, ["solve", str(file), "--intervals", "--draws", "50", "--out", str(tmp_path / "one")]
    )
    assert "from 50 draws of the goods, of which 0 failed" in outcome.output
    table = pd.read_csv(tmp_path / "one" / "intervals.csv").set_index("result")
    assert_allclose(table.loc["revenue", ["estimate", "low", "high"]].astype(float), 3)  # Linear buyers spend all.


@pytest.mark.parametrize("seeds", [1, 3])
def test_a_sweep_over_sizes_shares_one_program_and_shows_no_padding(seeds, tmp_path, monkeypatch):
    @jm.runs.metric("mean_utility")
    def _(eq):
        return eq.utilities.mean() * eq.prices.size

    compiled, compile_it = [], _computer._compiled
    monkeypatch.setattr(_computer, "_compiled", lambda chunk: compiled.append(chunk) or compile_it(chunk))
    market, sweep = (
        {"family": "ces", "rho": 0.5, "traders": 2, "goods": 2},
        {"market.traders": [2, 5], "market.goods": [3, 4]},
    )
    config = {"market": market, "seeds": seeds, "metrics": ["mean_utility", "proportional_share"]}
    swept = run(config | {"sweep": sweep}, out=tmp_path / "swept")
    assert len(compiled) == 1
    alone = run(config, ["market.goods=3"], out=tmp_path / "alone")
    for name in ("summary", "goods", "traders"):
        columns = [each for each in alone.tables[name].select_dtypes("number") if each != "steps"]
        assert_allclose(swept.tables[name].query("run < @seeds")[columns], alone.tables[name][columns], atol=1e-8)
    assert_allclose(swept.arrays["allocation"][0], alone.arrays["allocation"][0])


def test_the_study_of_inequality(tmp_path):
    words = ["run", "inequality", "--import", str(ROOT / "experiments" / "inequality.py"), "--out", str(tmp_path)]
    outcome = CliRunner().invoke(
        main, [*words, "seeds=2", "sweep={market.households: [10], market.spread: [0.999, 1.001]}"]
    )
    assert outcome.exit_code == 0, outcome.output
    low, high = (rows for _, rows in jm.runs.load(tmp_path).summary.groupby("market.spread"))
    assert_allclose((high.gini.to_numpy() - low.gini) / 0.002, low.gradient, rtol=5e-3)
    assert (tmp_path / "plots" / "gini.pdf").read_bytes().startswith(b"%PDF")
