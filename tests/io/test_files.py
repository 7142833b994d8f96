"""Files as people save them."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from cases import data

import jaxmarket as jm
from jaxmarket.io import FileError, FileWarning, Options, read_edges, read_table, read_tntp, read_vector

CLEAN = "buyer,tea,café,milk\nAnn,1.5,1200,0\nBo,2,0.25,3\n"
TABLE = pd.DataFrame([[1.5, 1200, 0], [2, 0.25, 3]], ["Ann", "Bo"], ["tea", "café", "milk"], float)


@pytest.fixture
def save(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def same(found, expected):
    return found.to_dict("split") == expected.to_dict("split")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", ",,\n", "\n,,,\n")),
        *(CLEAN.replace(",", gap) for gap in ("\t", ";", " , ", "|")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        CLEAN.replace("1200", '"1,200"'),
        CLEAN.replace("1200", "1\u00a0200"),
        CLEAN.replace("é", "e\u0301"),
        CLEAN.replace("buyer,", ","),
        CLEAN.replace("buyer,", ""),
        "Survey of 2020,,,\nSource: ours\n\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        "# a comment, with a comma\n" + CLEAN.rstrip(),
        "Value,GOOD,Buyer ID\n1.5,tea,Ann\n1200,café,Ann\n3,milk,Bo\n2,tea,Bo\n0.25,café,Bo\n",
        "tea,café,milk,buyer\n1.5,1200,0,Ann\n2,0.25,3,Bo\n",
        "Ann,tea,1.5\nAnn,café,1200\nBo,milk,3\nBo,tea,2\nBo,café,0.25\n",
    ],
)
def test_variants_of_one_table(save, content):
    assert same(read_table(save(content)), TABLE)


def test_a_windows_code_page_is_read_with_a_note(save):
    with pytest.warns(FileWarning, match="--encoding"):
        assert same(read_table(save(CLEAN.encode("cp1252"))), TABLE)
    with pytest.raises(FileError, match="--encoding"):  # Garbled, the budgets would pass for a good.
        read_table(save("чай,бюджет\n1,2\n".encode("cp1251")))
    assert read_table(save("чай,x\n1,2\n".encode("cp1251")), Options(encoding="cp1251")).columns[0] == "чай"


@pytest.mark.parametrize("name", ["José", "Müller", "Ñuño", "€uro", "®tea", "O\u2019Neil"])
@pytest.mark.parametrize("end", ["", "\n"])  # Only an even number of bytes can pass for UTF-16.
def test_one_accented_name_in_a_short_file(save, name, end):
    text = f"{name},x\n1,2\n{end}"
    for codec in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"):
        assert list(read_table(save(text.encode(codec))).columns) == [name, "x"]
    with pytest.warns(FileWarning, match="Windows-1252"):
        assert list(read_table(save(text.encode("cp1252"))).columns) == [name, "x"]


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("encoding", [None, "cp1251"])
def test_a_byte_order_mark_decides_the_encoding(save, codec, encoding):
    assert same(read_table(save(CLEAN.encode(codec)), Options(encoding=encoding)), TABLE)
    with pytest.raises(FileError, match="byte order mark"):
        read_table(save(CLEAN.encode(codec) + b"\xe9"), Options(encoding=encoding))


def test_names_typed_in_two_ways_get_a_note(save):
    with pytest.warns(FileWarning, match="'tea' and 'TEA'"):
        assert read_table(save("Ann,tea,1\nBo,TEA,2\n")).shape == (2, 2)


def test_typed_formats(tmp_path):
    table = TABLE.replace(0.25, 1.234)  # Not to be taken for a thousand and more.
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"notes": ["none"]}).to_excel(book, sheet_name="Read me", index=False)
        table.to_excel(book, startrow=2, startcol=1)
    table.to_parquet(tmp_path / "t.parquet")
    table.rename_axis("name").reset_index().to_parquet(tmp_path / "u.parquet")
    np.save(tmp_path / "t.npy", table)
    assert all(same(read_table(tmp_path / name), table) for name in ("t.xlsx", "t.parquet", "u.parquet"))
    assert same(read_table(f"{tmp_path}/t.xlsx#Sheet1"), table)
    assert same(read_table(tmp_path / "t.npy"), pd.DataFrame(table.to_numpy()))
    np.save(tmp_path / "objects.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(FileError, match="not a readable"):
        read_table(tmp_path / "objects.npy")


@pytest.mark.parametrize(
    ("content", "message", "options", "shape"),
    [
        ("a,b\n1,5\n2,7\n3,9\n", "row 2, column 1.*--names", Options(names=True), (3, 1)),
        ("0,1,2\n5,6,8\n", "--header", Options(header=False), (2, 3)),
        ("7,x,2\n5,6,8\n", "row 1, column 2.*--header", Options(header=True), (1, 3)),
        ("a,b\n1,\n\n2,3\n", "row 2, column 2: the cell is empty.*--empty", Options(empty=0), (2, 2)),
        ("a;b\n1.200;5\n", "could be 1.2 or 1200.*--decimal", Options(decimal=","), (1, 2)),
        ("a,b\n\n4,2\n1,-3\n", "row 4, column 2: the value -3 is negative.*--shift 3", Options(shift=3), (2, 2)),
        ("0,0,5\n0,1,6\n0,2,7\n1,0,1\n1,1,4\n1,3,2\n", "--layout", Options(layout="long"), (2, 4)),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(save, content, message, options, shape):
    with pytest.raises(FileError, match=message):
        read_table(save(content))
    assert read_table(save(content), options).shape == shape


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no data"),
        ("a,b\n", "header but no data"),
        ("a,b\n1,2\n3,oops\n", "row 3, column 2: 'oops'"),
        ("a,b\n1,NaN\n", "row 2, column 2: 'NaN'"),
        (",1,2\n1,4,3\n2,2,6\n6,1,1\n", "row 1, column 1: the cell is empty"),
        ("name,a,b,Total\nx,#N/A,1,6\ny,2,2,4\n", "row 2, column 2: '#N/A'"),
        ("a,b\n1,1_0\n", "row 2, column 2"),
        ("from,to,capacity\na,b,1\n", "--demands"),
        ("a,a\n1,2\n", "second good is named 'a'"),
        ("a,b\n1,2\n4,5,6\n7,8\n", "row 1, column 3"),
        ("name,a\nx,1\ny,2\nTotal,9\n", "named as a total"),
        ("buyer,good,value\nx,a,1\nx,a,2\n", "row 3.*second row"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\0\1", "a picture"),
    ],
)
def test_bad_tables(save, content, message):
    with pytest.raises(FileError, match=message):
        read_table(save(content))


def test_an_oversized_file_is_refused_unread(save):
    with save("").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(FileError, match="over the limit"):
        read_table(file.name)


def test_jesters_negative_ratings():
    with pytest.raises(FileError, match=r"row 1, column 2: the value -0\.29 is negative.*--shift"):
        read_table(data("valuations", "jester.csv"))


def test_a_large_long_table_stays_sparse(save):
    table = read_table(save("buyer,good,value\n" + "".join(f"b{k},g{k},{k + 1}\n" for k in range(1100))))
    assert jm.Linear(table).values.data.tolist() == list(range(1, 1101))


@pytest.mark.parametrize(
    "content",
    [
        "buyer,budget\nBo,2\nann,1.5\n",
        "Bo;2\nAnn;1,5\n",
        "BO,Ann\n2,1.5\n",
        "1.5\n2\n",
        "budget\n1,5\n2\n",
        "1.5,2\n",
        "budget,buyer\n2,Bo\n1.5,Ann\n",
    ],
)
def test_budgets_are_matched_by_name(save, content):
    assert jm.FisherMarket(jm.Linear(TABLE), read_vector(save(content), TABLE.index)).budgets.tolist() == [1.5, 2]


def test_edge_lists(save):
    edges = save("Capacity;From;To\n2,5;Köln;Bonn\n0;Bonn;Ulm\n1;Köln;Ulm\n", "edges.csv")
    read = read_edges(edges, save("Köln,ulm,3\nBonn,Ulm,0\n"), directed=False)
    assert read.market.good_names == ("Köln--Bonn", "Bonn--Ulm", "Köln--Ulm")
    assert (read.market.supply.tolist(), read.market.trader_names) == ([2.5, 0, 1], ("Köln->Ulm",))
    assert len(read.notes) == 2
    for demands, message in [
        ("Köln,Rom,1\n", "column 2: node 'Rom'"),
        ("Ulm,Ulm,1\n", "no demand between two different nodes"),
        ("Köln,Ulm,-1\n", "negative"),
    ]:
        with pytest.raises(FileError, match=message):
            read_edges(edges, save(demands))


NET = (
    "<NUMBER OF NODES> 3\n<FIRST THRU NODE> 2\n<NUMBER OF LINKS> 2\n<END OF METADATA>\n~ a b cap "
    ";\n\t1\t2\t10.5\t6\t;\n\t2\t3\t7\t6\t;\n"
)
TRIPS = "<TOTAL OD FLOW> 9.0\n<END OF METADATA>\n\nOrigin 1\n 1 : 4.0; 2 : 0.0; 3 : 5.0;\n"


def test_tntp(save):
    save(TRIPS.lower().replace("\n", "\r\n").encode("utf-16"), "x_trips.tntp")
    read = read_tntp(save(NET.replace("10.5", "10,5"), "x_net.tntp"))
    assert (read.market.supply.tolist(), read.market.budgets.tolist(), read.market.trader_names) == (
        [10.5, 7],
        [5],
        ("1->3",),
    )
    assert read.market.utility.network.through.tolist() == [False, True, True]
    assert read.notes == ("Left out: trips from a node to itself (1).", "Left out: pairs with no demand (1).")
    for old, new, message in [
        ("\t7", "\t-7", "row 7, column 3"),
        ("\t3\t", "\t9\t", "node 3 is unknown"),
        ("\t2\t3\t", "\t9\t3\t", "declares 3 nodes.*node 9"),
        ("LINKS> 2", "LINKS> 3", "lists 2"),
    ]:
        with pytest.raises(FileError, match=message):
            read_tntp(save(NET.replace(old, new), "x_net.tntp"))


def test_networkx_and_sndlib():
    graph = nx.MultiGraph([((0, 0), "b", {"capacity": 2}), ((0, 0), "b", {"capacity": 3})])
    market = jm.io.from_networkx(graph, {((0, 0), "b"): 4}).market
    assert (market.good_names, market.supply.tolist()) == (("(0, 0)--b", "(0, 0)--b #2"), [2, 3])
    polska = jm.io.read_sndlib("polska")
    assert (polska.market.shape, len(polska.positions)) == ((66, 18), 12)
    with pytest.raises(FileError, match="Did you mean 'germany50'"):
        jm.io.read_sndlib("germany")
