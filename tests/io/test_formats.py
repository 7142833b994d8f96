"""Formats other than delimited text, those that are not read, and limits on size."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import zipfile
from fractions import Fraction

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import test_files

import jaxmarket as jm
from jaxmarket.io import FileError, Options, read_market_table, read_table, read_tntp
from jaxmarket.io._formats import sources as _sources

save = test_files.save
VALUES = [[3, 0, 1.5], [0, 2, 4]]
TEXT = b"name,bike,lamp,desk\nann,3,0,1.5\nbo,0,2,4\n"
NESTED = {"ann": {"bike": 3, "lamp": 0, "desk": 1.5}, "bo": {"desk": 4, "lamp": 2}}


def written(write, *arguments, **keywords):
    write(file := io.BytesIO(), *arguments, **keywords)
    return file.getvalue()


def zipped(file, members):
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def workbook(file, **cells):
    book = openpyxl.Workbook()
    for row in [["name", "bike", "lamp", "desk"], ["ann", *VALUES[0]], ["bo", *VALUES[1]]]:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    book.active["XFD90000"].number_format = "0.0"  # Formatting alone is no content.
    book.save(file)


FORMATS = {
    "gzip": gzip.compress(TEXT),
    "bzip2": bz2.compress(TEXT),
    "xz": lzma.compress(TEXT),
    "zip": written(zipped, {"t.csv": TEXT}),
    "workbook": written(workbook),
    "uncomputed totals": written(workbook, E1="Total", E2="=SUM(B2:D2)", E3="=SUM(B3:D3)"),
    "coordinates": written(scipy.io.mmwrite, sp.coo_array(VALUES)),
    "array": gzip.compress(written(scipy.io.mmwrite, np.array(VALUES))),
    "save_npz": written(sp.save_npz, sp.csc_array(VALUES)),
    "savez": written(np.savez, VALUES),
    "dict of dicts": json.dumps(NESTED),
    "rows": json.dumps(VALUES),
    "records": json.dumps([{"item": g, "user": b, "bid": x} for b, row in NESTED.items() for g, x in row.items()]),
    "JSON lines": pd.read_csv(io.BytesIO(TEXT)).to_json(orient="records", lines=True),
}


@pytest.mark.parametrize("name", FORMATS)
def test_a_format_is_known_by_its_content(save, name):
    assert read_table(save(FORMATS[name])).to_numpy().tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "what"),
    [
        (b"%PDF-1.7\n1 0 obj\n", "a PDF"),
        (pickle.dumps(VALUES), "pickle"),
        (written(scipy.io.savemat, {"values": VALUES}), "MATLAB"),
        (written(pd.DataFrame({"a": [1]}).to_feather), "Feather"),
        (written(zipped, {"[Content_Types].xml": "", "word/document.xml": ""}), "Word"),
        (gzip.compress(b"X\n\0\0\0\3"), "an R data file"),
        (bytes(range(256)), "binary"),
        (pd.DataFrame(VALUES).to_html(), "HTML"),
        ('<?xml version="1.0"?>\n<graphml/>', "XML"),
        ("| a | b |\n|---|---|\n| 1 | 2 |\n", "Markdown"),
        ("ann:\n  bike: 3\n", "YAML"),
        ("33D32945 STP File\n", "SteinLib"),
        ('{"values": {"ann": {"bike": {"red": 3}}}}', "JSON of a shape"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_an_unread_format_is_told_so(save, content, what):
    with pytest.raises(FileError, match=f"{what}.* does not read"):
        read_table(save(content, "values.csv"))


MATRIX = "%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 3\n2 2 4\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(TEXT)[:-9], "not a readable compressed file"),
        (written(zipped, {"a.csv": TEXT, "b.csv": TEXT}), "archive of 2 files"),
        (written(workbook, C3="#DIV/0!"), "row 3, column 3: '#DIV/0!'"),
        (written(workbook, XFD1000000="x"), "cell XFD1000000 of sheet 'Sheet' lies far"),
        ('{"ann": {"bike": 3, "bike": 4}}', "'bike' twice"),
        ('{"ann": {"bike": 3, "lamp": null}}', "row 'ann', column 'lamp': 'null'"),
        ('{"ann": {"bike": 3 4}}', "line 1, column 20: not valid JSON"),
        (MATRIX.replace("2 2 4", "1 1 4"), "two entries"),
        (MATRIX.replace("2 2 4", "2 2 4,5"), "row 4: cannot read"),
        (MATRIX.replace("2 2 4", "2 2 -4"), "row 2, column 2: the value -4"),
        (MATRIX.replace("2 2 2", "2 2 3"), "not a readable Matrix Market"),
        (MATRIX.replace("2 2 2", "2 9000000000 2"), "over the limit"),
        ("%%MatrixMarket matrix array real general\n100000 100000\n1\n", "over the limit"),
        ("1," * 30_000 + "\n" + "1\n" * 30_000, "cells .* over the limit"),
        (
            written(
                np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
            ),
            "over the limit",
        ),
    ],
    ids=lambda value: str(value)[:12],
)
def test_bad_files(save, content, message):
    with pytest.raises(FileError, match=message):
        read_table(save(content))


def test_a_stray_cell_in_an_opendocument_sheet(save):
    row = '<table:table-row><table:table-cell office:value-type="float" office:value="{}"/></table:table-row>'
    gap = '<table:table-row table:number-rows-repeated="{}"><table:table-cell/></table:table-row>'

    def sheet(empty_rows):
        rows = row.format(4) + gap.format(empty_rows) + row.format(2.5)
        content = f'<office:spreadsheet><table:table table:name="S">{rows}</table:table></office:spreadsheet>'
        members = {"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "META-INF/manifest.xml": "<m/>"}
        return save(written(zipped, members | {"content.xml": content}))

    assert read_table(sheet(3)).to_numpy().tolist() == [[4], [2.5]]
    with pytest.raises(FileError, match="of sheet 'S' lies far"):
        read_table(sheet(1_040_000))


def test_one_of_several_arrays(save):
    path = save(written(np.savez, a=np.eye(2), b=VALUES), "t.npz")
    with pytest.raises(FileError, match=r"Choose one, as in t\.npz#a"):
        read_table(path)
    assert read_table(f"{path}#b").to_numpy().tolist() == VALUES


def test_unpacking_stops_at_the_limit(save):
    with pytest.raises(FileError, match="unpacks to more than the limit"):
        _sources.open_source(save(gzip.compress(b"1\n" * 1000)), limit=1000)


def test_a_large_stored_table_is_checked_like_any(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).random((3000, 40))).add_prefix("g").rename(index="b{}".format)
    for stored in (table, table.assign(user_id=range(3000)), pd.concat([table, table.sum().to_frame("Total").T])):
        stored.to_parquet(tmp_path / "t.parquet")
        assert read_table(tmp_path / "t.parquet").equals(table)


@pytest.mark.parametrize("family", [jm.Linear, jm.Leontief, jm.CobbDouglas, jm.SeparableLog])
def test_a_dict_of_dicts_and_fractions_make_a_utility(family):
    nested = {"ann": {"bike": Fraction(3), "desk": Fraction(3, 2)}, "bo": {"lamp": 2, "desk": 4}}
    market = jm.FisherMarket(family(nested), {"bo": Fraction(1, 4), "ann": 1}, Fraction(1, 2))
    assert (market.trader_names, market.good_names) == (("ann", "bo"), ("bike", "desk", "lamp"))
    assert (market.budgets.tolist(), market.supply.tolist()) == ([1, 0.25], [0.5] * 3)
    plain, bundles = family([[3, Fraction(3, 2), 0], [0, 4, 2]]), np.array([[1.0, 2, 3], [4, 5, 6]])
    assert market.utility.value(bundles).tolist() == plain.value(bundles).tolist()


def test_bad_dicts():
    for bad in ({"ann": {"bike": "3"}}, {"ann": {"bike": None}}, {"ann": {"bike": 3}, "bo": 4}):
        with pytest.raises(ValueError, match="real number"):
            jm.Linear(bad)


def test_a_large_dict_of_dicts_stays_sparse(save):
    nested = {f"b{k}": {f"g{k}": k + 1} for k in range(1100)}
    for values in (nested, read_table(save(json.dumps(nested)))):
        assert jm.Linear(values).values.data.tolist() == list(range(1, 1101))


def preflib(kind, voters, lines, more=""):
    names = "".join(f"# ALTERNATIVE NAME {k}: {name}\n" for k, name in enumerate(["A, the first", "B", "C", "D"], 1))
    return f"# TITLE: t\n# DATA TYPE: {kind}\n# NUMBER ALTERNATIVES: 4\n# NUMBER VOTERS: {voters}\n{more}{names}{lines}"


CATEGORIES = "# NUMBER CATEGORIES: 3\n# CATEGORY NAME 1: Yes\n# CATEGORY NAME 2: Maybe\n# CATEGORY NAME 3: No\n"
BIDS = preflib("cat", 4, "2: {1, 3}, {}, 2\n1: {},{},{1,2,3,4}\n1: {},4,{1,2}\n", CATEGORIES)
ORDERS = preflib("soi", 3, "2: 3,1\n1: 4\n")


@pytest.mark.parametrize(
    ("text", "ranks", "values"),
    [
        (preflib("soc", 1, "1: 2,4,1,3\n"), None, [[1, 3, 0, 2]]),
        (ORDERS, None, [[2, 0, 3, 0]] * 2 + [[0, 0, 0, 3]]),
        (preflib("toc", 3, "2: 3,1,{2,4}\n1: 4,{1,2,3}\n"), None, [[2, 0, 3, 0]] * 2 + [[0, 0, 0, 3]]),
        ("4\n1,A\n2,B\n3,C\n4,D\n3,3,2\n2,3,1\n1,4\n", None, [[2, 0, 3, 0]] * 2 + [[0, 0, 0, 3]]),
        (preflib("toi", 1, "1: {1,2},4\n"), "harmonic", [[1, 1, 0, 0.5]]),
        (ORDERS, "Approval", [[1, 0, 1, 0]] * 2 + [[0, 0, 0, 1]]),
        (ORDERS, [5], [[0, 0, 5, 0]] * 2 + [[0, 0, 0, 5]]),
        (BIDS, None, [[2, 0, 2, 0]] * 2 + [[0, 0, 0, 1]]),
        (BIDS, "9,3,1", [[9, 1, 9, 0]] * 2 + [[1, 1, 1, 1], [1, 1, 0, 3]]),
        (BIDS.replace(": Yes", ": Conflict"), None, [[0, 0, 0, 1]]),
        (preflib("wmd", 2, "1,2,1.5\n3,1,2.0\n", "# NUMBER EDGES: 2\n"), None, [[0, 1.5, 0, 0], [2, 0, 0, 0]]),
    ],
    ids=lambda value: str(value)[-12:],
)
def test_preflib(save, text, ranks, values):
    assert read_table(save(text, "f.soi"), Options(ranks=ranks)).to_numpy().tolist() == values


def test_preflib_states_its_rule(save):
    table = read_market_table(save(BIDS))
    assert (table.values.index.tolist(), table.values.columns[0]) == ([1, 2, 4], "A, the first")
    assert "Yes = 2, Maybe = 1, No = 0, uncategorised = 0 (--ranks); left out voters who value nothing (1)" in str(
        table.reading
    )


@pytest.mark.parametrize(
    ("text", "ranks", "message"),
    [
        (ORDERS.replace("1: 4\n", ""), None, "declares NUMBER VOTERS: 3 but lists 2"),
        (ORDERS.replace("3,1", "3,5"), None, "row 9: alternative 5"),
        (ORDERS.replace("3,1", "3,3"), None, "listed twice"),
        (ORDERS.replace("3,1", "3,{1"), None, "row 9: cannot read"),
        (ORDERS.replace("soi", "soc"), None, "lists all 4"),
        (preflib("soi", 10**11, f"{10**11}: 1\n"), None, "over the limit"),
        (BIDS.replace("{}, 2", "2"), None, "2 categories are listed, of 3"),
        (BIDS, "1,0", "3 categories"),
        (BIDS, "best", "borda, approval"),
        ("a,b\n1,2\n", None, "named as a PrefLib file"),
    ],
    ids=lambda value: str(value)[-12:],
)
def test_bad_preflib_files(save, text, ranks, message):
    with pytest.raises(FileError, match=message):
        read_table(save(text, "f.cat"), Options(ranks=ranks))


def test_tntp_nodes_with_gaps(save):
    links = "2146237932 75674 5 ;\n75674 1000000 0 ;\n1000000 2146237932 7 ;\n"
    save(gzip.compress(b"Origin 2146237932\n75674 : 3.0; 1000000 : 0.0;\n"), "m_trips.tntp.gz")
    net = gzip.compress(f"<NUMBER OF NODES> 3\n<NUMBER OF LINKS> 3\n<END OF METADATA>\n{links}".encode())
    market = read_tntp(save(net, "m_net.tntp.gz")).market
    assert market.good_names == ("2146237932->75674", "75674->1000000", "1000000->2146237932")
    assert (market.utility.network.num_nodes, market.trader_names) == (3, ("2146237932->75674",))


def test_endowments_as_a_dict_of_dicts_are_matched_by_name():
    utility = jm.CobbDouglas({"ann": {"bike": 3, "car": 1}, "bo": {"bike": 1, "car": 1}})
    economy = jm.ExchangeMarket(utility, {"bo": {"car": 2, "bike": 1}, "ann": {"car": 5}})
    assert economy.endowments.tolist() == [[0, 5], [1, 2]]
    with pytest.raises(ValueError, match="names 'boat'"):
        jm.ExchangeMarket(utility, {"bo": {"boat": 2}, "ann": {"car": 5}})
