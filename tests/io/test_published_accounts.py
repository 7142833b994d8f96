"""Tables of accounts as statistical offices and modellers publish them: roles, totals, labels and balancing."""

import io

import numpy as np
import pandas as pd
import pytest
from ledgers import check_benchmark, social_accounts
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxmarket as jm
from jaxmarket.io import FileError, Options, read_accounts
from jaxmarket.runs._build.markets import Builder, Files
from jaxmarket.runs._config.reading import read_config

SHORT = """\
,RICE,TOOL,LAB,CAP,IDT,HOH,GOV,INV
RICE,0,9,0,0,0,33,5,3
TOOL,6,0,0,0,0,37,13,19
LAB,30,24,0,0,0,0,0,0
CAP,12,36,0,0,0,0,0,0
IDT,2,6,0,0,0,0,0,0
HOH,0,0,54,48,0,0,0,0
GOV,0,0,0,0,8,14,0,0
INV,0,0,0,0,0,18,4,0
"""
ENTERPRISES = """\
,farms,mills,labour,capital,Enterprises,Households,Government
farms,0,20,0,0,0,44,6
mills,10,0,0,0,0,66,19
labour,35,30,0,0,0,0,0
capital,25,45,0,0,0,0,0
Enterprises,0,0,0,70,0,0,0
Households,0,0,65,0,52,0,0
Government,0,0,0,0,18,7,0
"""
# The OECD's layout, with a product that is only imported, and value added listed above its parts.
OECD = """\
,D01,D05,D10T12,HFCE,INVNT,EXPO,IMPO
TTL_01,10,0,30,65,-3,15,-17
TTL_05,4,0,7,1,0,0,-12
TTL_10T12,20,0,25,120,5,35,-45
TXS_INT_FNL,3,0,-1,9,0,0,0
TTL_INT_FNL,37,0,61,195,2,50,-74
VALU,63,0,99,0,0,0,0
LABR,40,0,60,0,0,0,0
NOPS,23,0,39,0,0,0,0
OUTPUT,100,0,160,0,0,0,0
"""
# Eurostat's layout: codes, labels and numbers before the amounts; and employment below them.
EUROSTAT = """\
code,label,no,key,crops,tools,total,homes,exports,output_bp
CPA_A,Products of farms,1,crops,110,300,410,450,140,1000
CPA_C,Products of works,2,tools,200,250,450,800,350,1600
TOTAL,All products,3,total,310,550,860,1250,490,2600
P7,Imports,4,imports,70,130,200,90,20,310
D21X31,Net levies,5,net_levies,20,-30,-10,160,0,150
P2,Purchases,6,purchases,400,650,1050,1500,510,3060
D1,Pay,7,pay,640,600,,,,1240
B2,Operating surplus,8,os,-40,350,,,,310
B1G,Value added,9,gva,600,950,,,,1550
P1,Output,10,output_bp,1000,1600,2600,1500,510,
EMP,Persons employed,11,employment,5200,9100,,,,14300
"""
ROUNDED = """\
,crops,machines,Household consumption,Exports
crops,412.3,1630.8,2210.4,701.2
machines,988.1,5120.6,6044.9,3310.7
wages,1901.5,5230.2,,
surplus,1652.9,3482.6,,
"""


def frame(text):
    return pd.read_csv(io.StringIO(text), index_col=0)


@pytest.fixture
def read(tmp_path):
    def read(table, *roles, balance=None, **options):
        (tmp_path / "t.csv").write_text(table if isinstance(table, str) else table.to_csv(), "utf-8")
        accounts = read_accounts(tmp_path / "t.csv", *roles, options=Options(**options), balance=balance)
        check_benchmark(accounts)
        return accounts

    return read


def roles(accounts):
    return [list(names) for names in (accounts.inputs.index, accounts.inputs.columns, accounts.consumption.index)]


def test_roles_follow_from_who_pays_whom(read):
    accounts = read(SHORT)
    assert roles(accounts) == [["RICE", "TOOL"], ["RICE", "TOOL", "LAB", "CAP"], ["HOH", "GOV", "INV"]]
    assert_allclose(accounts.output_taxes, [2 / 50, 6 / 75])


@pytest.mark.parametrize("seed", range(6))
def test_matrices_in_the_shape_of_ifpris(read, seed):
    """They are shuffled or rounded for print in turn. Once the consumers are listed, no name is needed at all."""
    table, sectors, consumers = social_accounts(seed)
    found = read(table.replace(0, np.nan).round() if seed % 2 else table.sample(frac=1, random_state=seed))
    assert (set(found.inputs.index), set(found.consumption.index)) == (set(sectors), set(consumers))
    assert {"ent", "stax", "dtax"}.isdisjoint(found.inputs.columns)
    code = {name: f"x{place}" for place, name in enumerate(table)}
    taxes = [code[name] for name in ("stax", "dtax") if name in code]
    coded = read(table.rename(index=code, columns=code), [code[name] for name in consumers], taxes)
    assert set(coded.inputs.columns) == {code[name] for name in found.inputs.columns}


def test_unknown_names_are_read_by_structure_or_asked_about(read):
    names = ["arroz", "acero", "trabajo", "tierra", "iva", "hogares", "estado", "ahorro"]
    table = frame(SHORT).set_axis(names).set_axis(names, axis=1)
    with pytest.raises(FileError, match=r"They may be \[ahorro, estado, hogares\]"):
        read(table.iloc[::-1])
    with pytest.raises(FileError, match=r"'iva' pays only 'estado', and may be a tax or a factor.*`taxes`"):
        read(table, names[5:])
    assert roles(read(table, names[5:], ["iva"])) == [names[:2], names[:4], names[5:]]
    closed = ",pan,tela,L,K,hogares\npan,,7,,,33\ntela,4,,,,56\nL,21,18,,,\nK,15,35,,,\nhogares,,,39,50,\n"
    assert roles(read(closed))[::2] == [["pan", "tela"], ["hogares"]]


def test_a_sector_whose_only_factor_is_missed_is_asked_about(read):
    """Here most of capital's income goes to a government, and nothing is named but one household."""
    table, _, _ = social_accounts(75)
    code = {name: f"x{place}" for place, name in enumerate(table) if name not in ("hhd-rural", "a5", "stax")}
    with pytest.raises(FileError, match="'a5' may be a consumer or a sector"):
        read(table.rename(index=code, columns=code))


def test_an_industry_named_as_a_consumer_is_asked_about(read):
    with pytest.raises(FileError, match="'a-gov' may be a consumer or a sector"):
        read(SHORT.replace("TOOL", "a-gov"))


@pytest.mark.parametrize("consumers", [None, ["Enterprises", "Households", "Government"], ["Households", "Government"]])
def test_enterprises_are_folded_into_their_owners(read, consumers):
    accounts = read(ENTERPRISES, consumers)
    assert roles(accounts) == [
        ["farms", "mills"],
        ["farms", "mills", "labour", "capital"],
        ["Households", "Government"],
    ]
    # The government owns 18 of capital, and 7 of direct tax is a transfer of that part of both factors.
    assert_allclose(accounts.endowments.loc["Government"], [0, 0, 7 * 65 / 135, 18 + 7 * 70 / 135])
    assert "buy no goods: Enterprises" in str(accounts.reading)


def test_the_oecds_layout(read):
    accounts = read(OECD)
    assert roles(accounts) == [["D01", "D10T12"], ["D01", "D10T12", "D05", "LABR", "NOPS"], ["HFCE", "INVNT", "EXPO"]]
    assert accounts.outputs.sum(axis=1).tolist() == [100, 160]
    assert_allclose(accounts.output_taxes, [3 / 100, -1 / 160])
    assert_allclose(accounts.endowments.sum(), [17 + 3, 45, 12, 100, 62])
    assert "taxes of 9 that are not paid by sectors are modelled as transfers" in str(accounts.reading)


@pytest.mark.slow
def test_a_table_with_a_negative_column_of_imports_is_its_own_equilibrium(read):
    eq = jm.solve(read(OECD).economy())
    assert eq.converged
    assert_allclose([*eq.levels, *(eq.prices / eq.prices[0])], 1, atol=1e-7)


@pytest.mark.parametrize("header", ["crops,tools", "Agriculture,Industry"])
def test_eurostats_layout(read, header):
    """Under the second header, no product is named as its industry is."""
    accounts = read(EUROSTAT.replace("key,crops,tools", f"key,{header}"))
    assert list(accounts.inputs.index) == header.split(",")
    assert accounts.inputs.to_numpy().tolist() == [[110, 200, 70, 640, 0], [300, 250, 130, 600, 350]]
    assert_allclose(accounts.output_taxes, [(20 - 40) / 1000, -30 / 1600])
    assert "negative payments to factors are modelled as subsidies" in str(accounts.reading)


def with_checks(table, *headings):
    receipts, payments = table.sum(axis=1), table.sum()
    checks = pd.DataFrame({0: receipts, 1: payments, 2: receipts - payments, 3: "OK"}).iloc[:, : len(headings)]
    return pd.concat([table, checks.set_axis(headings, axis=1)], axis=1)


PLAIN = frame(SHORT)
DRESSED = {
    "checks": with_checks(PLAIN, "Total", "Column total", "Difference", "Check"),
    "checks without headings": with_checks(PLAIN, "", "", "", ""),
    "totals in another language": pd.concat([with_checks(PLAIN, "Samtals"), PLAIN.sum().to_frame("Samtals").T]),
    "labels before": PLAIN.set_index(["Account of " + PLAIN.index, PLAIN.index]),
    "labels after": PLAIN.set_index([PLAIN.index, "Account of " + PLAIN.index]),
    "groups": PLAIN.set_index([pd.Index(["Goods", "", "Factors", "", "", "Others", "", ""]), PLAIN.index]),
    "two rows of headings": "," + ",".join("Account of " + PLAIN.index) + "\n" + SHORT,
    "numbered columns": SHORT.replace("INV\n", "INV\n,1,2,3,4,5,6,7,8\n", 1),
    "a title and a footnote": f"Accounts for the year\n{SHORT}Source: made up\n",
    "keys and values": f"Country,Ruritania\nPeriod,2021\nUnit,Million crowns\n{SHORT}Source,Statistical office\n",
    "a number first": f"Year,2021\n\n{SHORT}",
    "values further right": f"Period:,,2021\nPrices:,,Basic\n,Revision,3\n{SHORT}",
    "several pairs on a line": f"Period,2021,Unit,1000\nExtracted,2024-01-05,12:00\n{SHORT}",
    "a value beyond the table": f"Period,,,,,,,,,,2021\n{SHORT}",
    "keys above two rows of headings": "Period,2021\n," + ",".join("Account of " + PLAIN.index) + "\n" + SHORT,
}


@pytest.mark.parametrize("name", DRESSED)
def test_what_stands_around_the_accounts_is_left_out(read, name):
    found, plain = read(DRESSED[name]), read(SHORT)
    for field in ("inputs", "consumption", "endowments"):
        pd.testing.assert_frame_equal(getattr(found, field), getattr(plain, field))


def test_a_column_of_differences_is_no_consumer(read):
    table, sectors, consumers = social_accounts(1)
    found = read(with_checks(table.round(1), "Total", "Column total", "Difference"))
    assert roles(found)[::2] == [sectors, consumers]


def test_an_account_that_adds_up_by_chance_stays(read):
    assert roles(read(",a,b,homes\na,10,20,30\nb,20,10,30\nwages,30,30,\n"))[1:] == [["a", "b", "wages"], ["homes"]]
    found = read(",a,b,f,g\na,10,20,70,20\nb,15,5,10,70\nk,25,25,,\nl,70,50,,\n")
    assert list(found.inputs) == ["a", "b", "k", "l"]


def test_drop_and_keep(read):
    twice = ROUNDED + "of which bonuses,700.5,900.1,,\n"
    with pytest.raises(FileError, match=r"If 'of which bonuses' is a total, or a part of another account.*`drop`"):
        read(twice)
    assert "'of which bonuses' (as asked)" in str(read(twice, drop="of which bonuses").reading)
    with pytest.raises(FileError, match="no 'bonus' for --drop"):
        read(twice, drop="bonus")
    oil = SHORT.replace("TOOL", "Total Oil")
    with pytest.raises(FileError, match=r"'Total Oil' is named as a total.*`keep`"):
        read(oil)
    assert list(read(oil, keep="Total Oil").inputs.index) == ["RICE", "Total Oil"]


def test_a_line_with_no_name_must_be_a_total(read):
    with pytest.raises(FileError, match="row 1, column 5: the account has no name"):
        read(ROUNDED.replace("Exports", ""))


def test_a_sector_under_two_names_is_asked_about_in_a_rounded_table(read):
    with pytest.raises(FileError, match="the row 'grain' and the column 'crops' have the same total"):
        read(ROUNDED.replace("\ncrops", "\ngrain"))


def test_rounding_is_closed_with_a_note(read):
    accounts = read(ROUNDED)
    assert 0 < accounts.adjustments.abs().max(axis=None) < 0.05
    assert "gaps of the size of rounding closed" in str(accounts.reading)
    assert not read(SHORT).adjustments.any(axis=None)


@pytest.mark.parametrize(
    ("method", "distance"),
    [("ras", lambda x, a: x * np.log(x / a) - x), ("least-squares", lambda x, a: (x - a) ** 2 / a)],
)
def test_larger_gaps_are_closed_on_request(read, method, distance):
    """Each method finds the nearest balanced table, by its own measure."""
    table = frame(SHORT.replace("33,5,3", "41,5,3"))
    with pytest.raises(FileError, match=r"does not balance.*set `balance` to ras or least-squares"):
        read(table)
    accounts, given = read(table, balance=method), table.to_numpy(float)
    cells = given > 0

    def gaps(x):
        whole = np.zeros_like(given)
        whole[cells] = x
        return (whole.sum(axis=0) - whole.sum(axis=1))[1:]

    nearest = minimize(
        lambda x: distance(x, given[cells]).sum(), given[cells], constraints={"type": "eq", "fun": gaps}, tol=1e-12
    )
    assert_allclose((table + accounts.adjustments).to_numpy()[cells], nearest.x, atol=1e-3)
    assert f"balanced by {method}" in str(accounts.reading)
    assert "most of all what 'HOH' pays 'RICE', from 41 to 3" in str(accounts.reading)


def test_balancing_does_not_wipe_out_an_account(read):
    with pytest.raises(FileError, match="cannot be balanced by ras, which would wipe out"):
        read(SHORT.replace("INV,0,0,0,0,0,18,4,0", "INV,0,0,0,0,0,0,0,5"), balance="ras")


def test_a_config_sets_balance_and_drop(tmp_path):
    (tmp_path / "t.csv").write_text(ROUNDED.replace("701.2", "901.2") + "jobs,50,60,,\n")
    (tmp_path / "c.yaml").write_text("market: {accounts: t.csv, read: {drop: jobs}, economy: {balance: ras}}")
    builder = Builder(read_config(tmp_path / "c.yaml")[0].market, 0, Files())
    assert builder.market("float32").good_names == ("crops", "machines", "wages", "surplus")
    assert "balanced by ras" in str(builder.readings[0])


def test_running_numbers_do_not_pair_value_added_with_final_demand(read):
    accounts = read(
        "Nr.;Güter;Landwirtschaft;Industrie;zusammen;Konsum;Exporte;Verwendung\n;;1;2;3;4;5;6\n"
        "1;Feldfrüchte;10;40;50;30;20;100\n2;Waren;20;900;920;680;1 400;3 000\n"
        "3;Vorleistungen;30;940;970;710;1 420;3 100\n"
        "4;Gütersteuern;2;10;12;200;-;212\n5;Entgelte;33;1 300;1 333;-;-;-\n6;Produktionswert;65;2 250;2 315;-;-;-\n"
        "7;Importe;35;750;785;-;-;-\n8;Aufkommen;100;3 000;3 100;-;-;-\n"
    )
    assert roles(accounts)[1:] == [["Landwirtschaft", "Industrie", "Entgelte", "Importe"], ["Konsum", "Exporte"]]


def test_numbered_columns_take_the_names_of_their_rows(read):
    found = read(",,1,2,3,4\n1,Farms,1,2,,7\n2,Mills,3,1,,6\n3,Labour,6,7,,\n4,Households,,,13,\n")
    assert roles(found)[1:] == [["Farms", "Mills", "Labour"], ["Households"]]


@pytest.mark.parametrize("text", [SHORT, ROUNDED], ids=["matrix", "table"])
def test_a_table_whose_rows_pay_its_columns_is_asked_about(read, text):
    with pytest.raises(FileError, match="set `layout` to transposed"):
        read(frame(text).T)
    assert roles(read(frame(text).T, layout="transposed")) == roles(read(text))


def test_what_sectors_pay_a_government_is_a_tax(read):
    table = PLAIN.drop(index="IDT", columns="IDT")
    table.loc["GOV", ["RICE", "TOOL"]] = [2, 6]
    for field in ("inputs", "output_taxes", "endowments", "revenue_shares"):
        assert getattr(read(table), field).equals(getattr(read(SHORT), field))


def test_keys_and_values_above_a_transposed_table(read):
    assert roles(read("Period,2021\n" + PLAIN.T.to_csv(), layout="transposed")) == roles(read(SHORT))


SPANNED = """\
Code,Industry,Crops,Machines,Households,Government,Tourists,Overseas
A1,Crops,10,40,60,5,4,31
B2,Machines,20,30,90,40,6,64
Value added,Wages,70,110,,,,
,Surplus,50,70,,,,
"""


@pytest.mark.parametrize(
    "spans",
    [
        "Final use,,Sales abroad,",
        "Final use,Final use,Sales abroad,Sales abroad",
        "Final use,,,Sales abroad",
        ",Final use,,",
    ],
)
@pytest.mark.parametrize("codes", [("A1", "B2"), ("11", "23")])
def test_lines_under_a_spanning_heading_keep_their_names(read, spans, codes):
    found = read(f",,A1,B2,{spans}\n{SPANNED}".replace("A1", codes[0]).replace("B2", codes[1]))
    spending = {"Households": 150, "Government": 45, "Tourists": 10, "Overseas": 95}
    assert found.consumption.sum(axis=1).to_dict() == spending
    assert list(found.inputs)[2:] == ["Wages", "Surplus"]


def test_codes_of_final_demand_still_name_it(read):
    found = read(f",,A1,B2,F1,F2,F3,F4\n{SPANNED}")
    assert list(found.consumption.index) == ["F1", "F2", "F3", "F4"]


def two_levels(groups=("Activities", "Goods")):
    labels = [(group, name) for group in groups for name in ("Grain", "Tools")]
    labels += [("Factors", "Labour"), ("Factors", "Capital"), ("Institutions", "Households")]
    cells = {(0, 2): 90, (1, 3): 140, (2, 0): 5, (2, 1): 20, (2, 6): 65, (3, 0): 10, (3, 1): 15, (3, 6): 115}
    cells |= {(4, 0): 45, (4, 1): 60, (5, 0): 30, (5, 1): 45, (6, 4): 105, (6, 5): 75}
    index = pd.MultiIndex.from_tuples(labels)
    return pd.Series(cells).unstack().set_axis(index).set_axis(index, axis=1)


LEVELS = {
    "repeated": lambda table, path: table.to_csv(path),
    "named levels": lambda table, path: table.rename_axis(index=["kind", "id"], columns=["kind", "id"]).to_csv(path),
    "merged cells": lambda table, path: table.to_excel(path),
    "the group last": lambda table, path: table.swaplevel().swaplevel(axis=1).to_csv(path),
    "the group last above": lambda table, path: table.swaplevel(axis=1).to_csv(path),
    "columns in another order": lambda table, path: table.iloc[:, ::-1].to_csv(path),
}


@pytest.mark.parametrize("name", LEVELS)
def test_accounts_named_by_two_labels(tmp_path, name):
    LEVELS[name](two_levels(), path := tmp_path / ("t.xlsx" if name == "merged cells" else "t.csv"))
    found = read_accounts(path)
    sales = {"Grain (Activities)": 90, "Tools (Activities)": 140, "Grain (Goods)": 90, "Tools (Goods)": 140}
    assert found.outputs.sum(axis=1).to_dict() == sales
    assert found.endowments.loc["Households", ["Labour", "Capital"]].tolist() == [105, 75]
    assert roles(read_accounts(path, ["Institutions"])) == roles(found)


def test_regions_with_the_same_sectors_and_consumers(read):
    found = read(
        ",,North,,,South,,\n,,Farms,Works,Households,Farms,Works,Households\n"
        "North,Farms,1,12,33,4,5,16\n,Works,7,3,41,9,2,28\nSouth,Farms,6,8,13,2,11,47\n,Works,3,5,22,10,4,59\n"
        "Value added,Wages,54,62,,62,81,\n"
    )
    assert list(found.inputs.index) == ["Farms (North)", "Works (North)", "Farms (South)", "Works (South)"]
    assert found.consumption.sum(axis=1).to_dict() == {"Households (North)": 109, "Households (South)": 150}


def test_an_account_that_appears_twice_in_its_group_is_refused(read):
    with pytest.raises(FileError, match="appears twice"):
        read(two_levels(("Goods", "Goods")))


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("blank", ["costs", "sales", "tax"])
def test_a_tiny_account_that_rounds_to_blank_changes_no_other_role(read, seed, blank):
    table, sectors, _ = social_accounts(seed)
    plain, table = read(table.round()), table.round().reindex(index=[*table, "tiny"], columns=[*table, "tiny"])
    cells = {"costs": ("tiny", sectors[-1]), "sales": ("flab-n", "tiny"), "tax": ("gov", "tiny")}
    table.loc[cells[blank]] = 2
    for saved in (table, table.fillna(0), table.dropna(how="all").dropna(how="all", axis=1)):
        found = read(saved)
        assert roles(found) == roles(plain)
        assert "'tiny' (lost in rounding)" in str(found.reading)


def test_a_row_without_a_column_does_not_make_capital_a_sector(read):
    table = frame(ENTERPRISES.replace("capital,25,45", "capital,15,45").replace("0,0,0,70", "0,0,0,60"))
    table.loc["Households", "Enterprises"], table.loc["land", "farms"] = 42, 10
    table.loc["farms", ["Households", "Exports"]] = 34, 10
    assert roles(read(table, ["Households", "Government"]))[1] == ["farms", "mills", "labour", "capital", "land"]
