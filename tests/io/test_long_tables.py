"""Tables of trade and of observations, and the open reading of a table of accounts."""

import shutil

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from cases import ROOT
from numpy.testing import assert_allclose

import jaxmarket as jm
from jaxmarket.io._domains.trade import read_world

WORLD = ROOT / "configs" / "world"


def frames():
    return {path.stem: pd.read_csv(path) for path in WORLD.iterdir()}


def test_trade_from_files_and_frames_in_any_order_and_dialect(tmp_path):
    world, tables = jm.io.read_trade(WORLD), frames()
    row = tables["trade"].iloc[4]
    assert (row.importer, row.exporter, row.sector) == ("North", "South", "machines")
    assert (world.trade[0, 1, 1], world.tariffs[0, 1, 1]) == (row.value, row.tariff)
    assert world.inputs[0, 0, 2] == tables["inputs"].value[2]
    assert eqx.tree_equal(jm.io.read_trade(tables), world)
    shutil.copytree(WORLD, tmp_path, dirs_exist_ok=True)
    shuffled = tables["trade"].iloc[::-1, ::-1].rename(columns=str.title)
    shuffled.assign(Sector=shuffled.Sector.str.upper()).to_csv(
        tmp_path / "trade.csv", sep=";", decimal=",", index=False
    )
    assert eqx.tree_equal(jm.io.read_trade(tmp_path), world)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("trade", lambda t: t.replace("Isles", "Atlantis"), "there is no region 'Atlantis'"),
        ("trade", lambda t: pd.concat([t, t[:1]]), "row 48: an earlier row has a value for the same importer"),
        ("trade", lambda t: t.query("importer != exporter"), "no purchases of 'North' from itself"),
        ("trade", lambda t: t.drop(columns="value"), "needs one column headed 'value'"),
        ("sectors", lambda t: t.assign(final=t.final.where(t.index != 2)), "row 2: the final is missing"),
        ("trade", lambda t: t.assign(tariff=t.tariff.where(t.index > 3)), "row 3: the tariff is missing"),
        ("sectors", lambda t: t.drop(index=4), "no row for the sector 'machines' of 'South'"),
        ("trade", lambda t: t.query("sector != 'services'"), "no row for the sector 'services'"),
        ("elasticities", lambda t: t[:2], "no elasticity for 'services'"),
    ],
)
def test_faults_in_tables_of_trade(name, change, message):
    tables = frames()
    with pytest.raises(jm.io.FileError, match=message):
        jm.io.read_trade(tables | {name: change(tables[name])})


def test_tariffs_that_look_like_percentages():
    tables = frames()
    with pytest.warns(jm.io.FileWarning, match="percentages"):
        jm.io.read_trade(tables | {"trade": tables["trade"].assign(tariff=100 * tables["trade"].tariff)})


def test_observations(tmp_path):
    (file := tmp_path / "seen.csv").write_text(
        "market,trader,good,price,amount\nmay,Ann,tea,2,1\nmay,Bo,tea,2,\njune,,milk,3,\n"
    )
    seen = jm.io.read_observations(file, goods=["milk", "tea"])
    assert (seen.markets, seen.traders) == (["may", "june"], ["Ann", "Bo"])
    assert_allclose(seen.prices, [[np.nan, 2], [3, np.nan]])
    assert_allclose(seen.allocation[0], [[np.nan, 1], [np.nan, np.nan]])
    file.write_text("market,trader,good,price\nmay,Ann,tea,2\nmay,Bo,tea,2.5\n")
    with pytest.raises(jm.io.FileError, match="row 3: an earlier row has a price for the same market and good"):
        jm.io.read_observations(file)


@pytest.mark.parametrize("remittances", [0, 7])
def test_an_open_economy_has_its_table_as_an_equilibrium(remittances, tmp_path):
    table = pd.read_csv(ROOT / "configs" / "open-accounts.csv", index_col=0).fillna(0)
    for row, column in (("households", "rest of world"), ("investment", "households")):
        table.loc[row, column] += remittances
    table.loc["investment", "rest of world"] -= remittances
    table.to_csv(tmp_path / "sam.csv")
    accounts = jm.io.read_accounts(tmp_path / "sam.csv")
    economy = accounts.open_economy()
    assert economy.good_names[-1] == "rest of world"
    assert_allclose(economy.producers.input_taxes[2:, -1], [2 / 15, 10 / 65])
    assert jm.certify(economy, 1, economy.utility.weights, levels=1).holds()
    with pytest.raises(jm.io.FileError, match="no 'duties' for `tariff_accounts`"):
        accounts.open_economy(tariff_accounts=["duties"])


def test_a_misnamed_column_or_table_is_not_passed_over(tmp_path):
    tables = frames()
    with pytest.warns(jm.io.FileWarning, match="Not read: the column 'tariff_rate'"):
        jm.io.read_trade(tables | {"trade": tables["trade"].rename(columns={"tariff": "tariff_rate"})})
    shutil.copytree(WORLD, tmp_path, dirs_exist_ok=True)
    (tmp_path / "inputs.csv").rename(tmp_path / "input.csv")
    with pytest.raises(jm.io.FileError, match="no table named inputs"):
        jm.io.read_trade(tmp_path)


@pytest.mark.parametrize(
    ("name", "rows", "message"),
    [
        ("inputs", "region == 'South' and sector == 'food'", "no row of inputs for the sector 'food' of 'South'"),
        ("trade", "importer == exporter and sector == 'food'", "from itself for the sector 'food' of 'North'"),
    ],
)
def test_rows_whose_absence_unbalances_a_sector_are_noted(name, rows, message):
    tables = frames()
    with pytest.warns(jm.io.FileWarning, match=message):
        jm.io.read_trade(tables | {name: tables[name].query(f"not ({rows})")})


def test_other_tables_in_the_folder_are_noted(tmp_path):
    shutil.copytree(WORLD, tmp_path, dirs_exist_ok=True)
    for name in ("tariffs.csv", "README.txt", ".DS_Store", "deal.yaml"):
        (tmp_path / name).write_text("importer,exporter,sector,tariff\nNorth,South,food,0.5\n")
    with pytest.warns(jm.io.FileWarning, match=r"not read: tariffs\.csv\. "):
        jm.io.read_trade(tmp_path)
    assert "left out the file 'tariffs.csv' beside it." in " ".join(map(str, read_world(tmp_path, None)[1]))
