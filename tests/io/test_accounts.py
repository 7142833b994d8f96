"""Social accounting matrices and input-output tables: how they are read, and the runs that they make."""

import io

import numpy as np
import pandas as pd
import pytest
from cases import ROOT
from ledgers import check_benchmark
from numpy.testing import assert_allclose

import jaxmarket as jm
from jaxmarket.runs._build.markets import Builder, Files
from jaxmarket.runs._config.reading import read_config

# Activities and commodities apart, imports, a product tax, an income tax, savings and a fall in stocks.
MATRIX = """\
account,farms,mills,grain,flour,labour,land,Sales tax,Households,Government,Investment,Rest of world
farms,,,60,,,,,,,,
mills,,,,80,,,,,,,
grain,5,40,,,,,,10,,-2,17
flour,,,,,,,,70,12,8,
labour,30,40,,,,,,,,,
land,25,,,,,,,,,,
Sales tax,,,,10,,,,,,,
Households,,,,,70,25,,,3,,
Government,,,,,,,10,5,,,
Investment,,,,,,,,13,,,
Rest of world,,,10,,,,,,,7,
"""
TABLE = """\
,Steel,Government,Total intermediate,Consumption,Exports,Total
Steel,10,20,30,40,30,100
Government,5,-,5,45,,50
Wages,50,30,80,,,80
Surplus,40,,40,,,40
Taxes less subsidies,-5,,-5,,,-5
Total,100,50,150,85,30,265
"""


def written(tmp_path, text, name="table.csv"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


def test_a_social_accounting_matrix(tmp_path):
    accounts = jm.io.read_accounts(written(tmp_path, MATRIX))
    check_benchmark(accounts)
    assert list(accounts.inputs) == ["farms", "mills", "grain", "flour", "labour", "land", "Rest of world"]
    assert accounts.output_taxes.to_dict() == {"farms": 0, "mills": 0, "grain": 0, "flour": 1 / 9}
    assert accounts.revenue_shares.to_dict() == {"Households": 0, "Government": 1, "Investment": 0, "Rest of world": 0}
    assert accounts.endowments.loc["Investment", "grain"] == 2
    assert "consumers: Households, Government, Investment, Rest of world" in str(accounts.reading)


def test_an_input_output_table_with_totals(tmp_path):
    accounts = jm.io.read_accounts(written(tmp_path, TABLE))
    check_benchmark(accounts)
    assert accounts.inputs.to_numpy().tolist() == [[10, 5, 50, 40], [20, 0, 30, 0]]
    assert accounts.output_taxes.tolist() == [-0.05, 0]
    assert list(accounts.consumption.index) == ["Consumption", "Exports"]
    assert "'Total intermediate' (a total)" in str(accounts.reading)


def test_however_it_is_saved(tmp_path):
    plain, table = jm.io.read_accounts(written(tmp_path, MATRIX)), pd.read_csv(io.StringIO(MATRIX), index_col=0)
    table.to_excel(tmp_path / "book.xlsx")
    (table / 4).to_csv(tmp_path / "german.csv", sep=";", decimal=",", encoding="utf-16")
    table.iloc[:, ::-1].rename(columns=str.upper).to_csv(tmp_path / "reordered.csv")
    for name, scale in (("book.xlsx", 1), ("german.csv", 4), ("reordered.csv", 1)):
        accounts = jm.io.read_accounts(tmp_path / name)
        for field in ("inputs", "consumption", "endowments"):
            pd.testing.assert_frame_equal(scale * getattr(accounts, field), getattr(plain, field))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            MATRIX.replace("land,25", "land,26").replace("farms,,,60", "farms,,,61").replace(",,10,,-2", ",,11,,-2"),
            "'land' does not balance.*receives 26 and pays 25, a gap of 1",
        ),
        (MATRIX.replace("land,25", "land,#REF!"), "row 7, column 2: '#REF!' is not a finite number"),
        (TABLE.replace("Total,100", "Total,101"), "'Total' is named as a total.*'Steel' it is 101.*add up to 100"),
        (MATRIX.replace("mills", "Household appliances"), "'Household appliances' may be a consumer or a sector"),
        (MATRIX.replace("mills", "Tax advice"), "'Tax advice' is named as a tax, but pays 'grain'"),
        (TABLE.replace("Taxes less subsidies", "Other"), "'Steel' pays -5 to 'Other'.*among the taxes"),
        (TABLE.replace("\nSteel,", "\nStell,"), "the row 'Stell' and the column 'Steel' have the same total"),
        (",a,b,c\na,,,1\nb,1,,\nc,,1,\n", "does not show which accounts are consumers"),
        (",x,y\na,1,2\nb,3,4\n", "no account that is both a row and a column"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(jm.io.FileError, match=message):
        jm.io.read_accounts(written(tmp_path, text))


def test_lists_of_consumers_and_taxes_settle_doubtful_names(tmp_path):
    text = MATRIX.replace("mills", "Household appliances").replace("farms", "Tax advice")
    consumers = ["Households", "Government", "Investment", "Rest of world"]
    found = jm.io.read_accounts(written(tmp_path, text), consumers, ["Sales tax"])
    assert_allclose(found.inputs, jm.io.read_accounts(written(tmp_path, MATRIX)).inputs)


def test_rates_are_matched_to_sectors_by_name():
    inputs, outputs = (
        pd.DataFrame(x, ["sx", "sy"], list("xyl")) for x in ([[0, 0, 1], [0, 0, 2]], np.eye(2, 3) * [1, 2, 0])
    )
    sectors = jm.Sectors.from_benchmark(inputs, outputs)
    for rates in ({"sy": 0, "sx": 0.2}, pd.Series([0, 0.2], ["sy", "sx"]), pd.DataFrame([[0], [0.2]], ["sy", "sx"])):
        assert sectors.with_taxes(output_taxes=rates).output_taxes.tolist() == [[0.2] * 3, [0] * 3]


def test_a_policy_names_its_accounts(tmp_path):
    written(tmp_path, MATRIX)
    config = written(tmp_path, "market: {accounts: table.csv, economy: {output_taxes: {flower: 0}}}", "policy.yaml")
    with pytest.raises(ValueError, match=r"no such account as 'flower'\. Did you mean 'flour'"):
        Builder(read_config(config)[0].market, 0, Files()).market("float64")


@pytest.mark.slow
def test_a_run_reports_changes_from_the_benchmark(tmp_path):
    """With constant returns, a tenth more of everything raises every level and everybody's welfare by a tenth."""
    written(tmp_path, MATRIX)
    config = """
    market: {accounts: table.csv, economy: {elasticity: 0.5, demand_elasticity: 2}}
    cases:
      - {name: same}
      - {name: growth, set: {market.economy.growth: {grain: 1.1, labour: 1.1, land: 1.1, Rest of world: 1.1}}}
      - {name: tax, set: {market.economy.input_taxes: {labour: {mills: 0.2}}}}
    """
    run = jm.runs.run(written(tmp_path, config, "policy.yaml"), out=tmp_path / "out")
    goods, producers, traders = (run.tables[name].set_index("case") for name in ("goods", "producers", "traders"))
    for case, rise in (("same", 0), ("growth", 10)):
        assert_allclose(goods.loc[case, "price_change"], 0, atol=1e-7)
        assert_allclose([*producers.loc[case, "level_change"], *traders.loc[case, "welfare_change"]], rise, atol=1e-7)
    assert_allclose(traders.loc["growth", "equivalent_variation"], [8, 1.2, 0.8, 1.7])
    assert producers.loc["tax"].set_index("producer").loc["mills", "level_change"] < -0.1
    assert (run.path / "plots" / "welfare.png").is_file()


@pytest.mark.slow
def test_the_best_taxes_follow_ramseys_rule(tmp_path):
    """They cut the compensated demand for every taxed good in the same proportion, to first order."""
    written(tmp_path, ",a,b,c,labour,household\na,,,,,30\nb,,,,,20\nc,,,,,10\nlabour,30,20,10,,40\nhousehold,,,,100,\n")
    overrides = [
        f"market.accounts={tmp_path / 'table.csv'}",
        "market.economy.demand_nests=[{goods: [c, labour], elasticity: 0.2}]",
        "taxation.revenue=0.1",
    ]
    run = jm.runs.run(ROOT / "configs" / "ramsey.yaml", overrides, out=tmp_path / "out")
    rates = run.tables["producers"]["tax"].to_numpy()
    wedges = np.r_[rates / (1 - rates), 0]

    def compensated(q):
        """For a unit of utility, by Shephard's lemma."""
        nest = (0.2 * q[2] ** 0.8 + 0.8 * q[3] ** 0.8) ** (1 / 0.8)
        cost = q[0] ** 0.3 * q[1] ** 0.2 * nest**0.5
        return cost * np.array([0.3 / q[0], 0.2 / q[1], 0.1 / nest * (nest / q[2]) ** 0.2])

    cuts = (
        (compensated(1 + wedges * (1 + 1e-6)) - compensated(1 + wedges * (1 - 1e-6))) / 2e-6 / compensated(1 + wedges)
    )
    assert_allclose(cuts, cuts[0], rtol=1e-5)
    assert rates[2] > 1.5 * rates[0]
    summary = run.summary.iloc[0]
    assert_allclose(summary["tax_revenue"], 10, rtol=1e-8)
    assert 0 < summary["loss"] < 0.9 * summary["uniform_loss"]
