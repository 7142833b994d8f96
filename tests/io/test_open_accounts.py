"""The open reading of a table of accounts: imports however they are shown, and subsidies."""

import io

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from cases import ROOT
from numpy.testing import assert_allclose

import jaxmarket as jm
from jaxmarket.runs._build.markets import Builder, Files
from jaxmarket.runs._config.reading import read_config

NET = pd.read_csv(ROOT / "configs" / "open-accounts.csv", index_col=0).fillna(0)
FUEL = """\
,afood,cfood,fuel,lab,cap,hhd,gov,mtax,vat,row
afood,,130,,,,,,,,
cfood,,,,,,70,22,,,60
fuel,30,,,,,25,,,,
lab,60,,,,,,,,,
cap,40,,,,,,,,,
hhd,,,,60,40,,,,,
gov,,,,,,5,,12,5,
mtax,,2,10,,,,,,,
vat,,,5,,,,,,,
row,,20,40,,,,,,,
"""
ROW = """\
,Farms,Works,Households,Exports
Farms,12,38,55,25
Works,18,22,135,45
Imports,10,50,30,
Wages,90,110,,
"""


@pytest.fixture
def opened(tmp_path):
    def opened(table, **arguments):
        (tmp_path / "t.csv").write_text(table if isinstance(table, str) else table.to_csv())
        return jm.io.read_accounts(tmp_path / "t.csv").open_economy(**arguments)

    return opened


def changed(table, cells):
    table = table.copy()
    for place, amount in cells.items():
        table.loc[place] = amount
    return table.fillna(0)


def check_same(found, expected):
    assert (found.producer_names, found.trader_names) == (expected.producer_names, expected.trader_names)
    for part in (
        lambda economy: economy.endowments,
        lambda economy: economy.revenue_shares,
        lambda economy: economy.utility.weights,
        lambda economy: economy.producers.input_taxes,
        lambda economy: economy.producers.output_taxes,
    ):
        assert_allclose(part(found), part(expected), atol=1e-9)


def is_benchmark(economy):
    return jm.certify(economy, 1, economy.utility.weights, levels=1).holds()


GROSS = changed(NET, {("sales tax", "farms"): 11, ("government", "sales tax"): 21})
SUBSIDIES = {
    "negative": {("subsidies", "farms"): -8, ("government", "subsidies"): -8},
    "funded": {("subsidies", "farms"): -8, ("subsidies", "government"): 8, ("farms", "subsidies"): 0},
    "paid out": {("farms", "subsidies"): 8, ("subsidies", "government"): 8},
    "out of the tax": {("subsidies", "farms"): -8, ("sales tax", "subsidies"): -8, ("government", "sales tax"): 13},
}


@pytest.mark.parametrize("name", SUBSIDIES)
def test_an_account_of_subsidies_is_the_same_as_net_taxes(opened, name):
    check_same(opened(changed(GROSS, SUBSIDIES[name])), opened(NET))


def test_a_good_that_is_only_imported_has_a_supplier_and_no_maker(opened):
    economy = opened(FUEL)
    assert economy.good_names == ("afood", "cfood", "fuel", "afood (home)", "cfood (home)", "lab", "cap", "row")
    assert economy.producer_names[-1] == "fuel (supply)"
    assert_allclose([economy.producers.input_taxes[-1, -1], economy.producers.output_taxes[-1, 2]], [10 / 40, 5 / 55])
    assert is_benchmark(economy)


@pytest.mark.slow
def test_a_good_that_is_only_imported_costs_its_world_price_and_taxes(opened):
    economy = opened(FUEL)
    eq = jm.solve(eqx.tree_at(lambda each: each.producers, economy, economy.producers.with_taxes(input_taxes=0.0)))
    assert_allclose(eq.prices[2] / eq.prices[-1], 40 / 50)


@pytest.mark.parametrize("tariffs", ["0.5", "{fuel: 0.5}"])
def test_a_config_sets_the_tariff_of_a_good_that_is_only_imported(tmp_path, tariffs):
    (tmp_path / "t.csv").write_text(FUEL)
    opening = f"{{foreign: [row], tariffs: {tariffs}}}"
    (tmp_path / "c.yaml").write_text(f"market: {{accounts: t.csv, economy: {{open: {opening}}}}}")
    economy = Builder(read_config(tmp_path / "c.yaml")[0].market, 0, Files()).market("float64")
    assert economy.producers.input_taxes[-1, -1] == 0.5


def test_a_factor_that_is_owned_abroad_is_no_import(opened):
    cells = {("households", "capital"): 0, ("rest of world", "capital"): 80, ("households", "rest of world"): 80}
    economy = opened(changed(NET, cells))
    assert economy.good_names == opened(NET).good_names
    assert "capital (supply)" not in economy.producer_names


@pytest.mark.parametrize("foreign", [None, "Imports", "Exports", ["Imports", "Exports"]])
def test_imports_as_a_row(opened, foreign):
    economy = opened(ROW, foreign=foreign)
    assert economy.trader_names == ("Households",)
    assert_allclose(economy.utility.weights, [[55, 135, 0, 0, 0, 30]])
    assert_allclose(economy.endowments, [[0, 0, 0, 0, 200, 90 - 70]], atol=1e-12)
    assert is_benchmark(economy)


@pytest.mark.parametrize("foreign", [None, "Einfuhr", "Ausfuhr"])
def test_lines_of_trade_with_unknown_names_are_asked_for(opened, foreign):
    text = ROW.replace("Imports", "Einfuhr").replace("Exports", "Ausfuhr")
    with pytest.raises(jm.io.FileError, match=r"`foreign`.*from Einfuhr, Wages.*from Households, Ausfuhr"):
        opened(text, foreign=foreign)
    check_same(opened(text, foreign=["Einfuhr", "Ausfuhr"]), opened(ROW))


@pytest.mark.parametrize("foreign", [None, "imports", "rest of world"])
def test_imports_as_an_account_that_pays_the_world(opened, foreign):
    table = changed(NET, {("imports", "farms"): 15, ("imports", "factories"): 65, ("rest of world", "imports"): 80})
    table.loc["rest of world", ["farms", "factories"]] = 0
    check_same(opened(table, foreign=foreign), opened(NET))


def test_imports_as_a_negative_column(opened):
    table = changed(pd.read_csv(io.StringIO(ROW), index_col=0), {("Imports", "Households"): 0})
    column = table.drop(index="Imports").assign(Imports=np.array([-10, -50, 0]))
    check_same(opened(column), opened(table))
