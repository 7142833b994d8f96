"""Text stays the text that it was: in overrides, in configs, and in the CSV that is written."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path

import pandas as pd
import pytest
from cheap_runs import SMALL, share_programs

from jaxmarket.runs import ConfigError, run
from jaxmarket.runs._config.reading import read_config
from jaxmarket.runs._store import folder as _folder
from jaxmarket.runs._store.escapes import escaped
from jaxmarket.runs._store.files import write_csv


@pytest.fixture(autouse=True)
def _folder_with_a_config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("c.yaml").write_text(SMALL)


def overridden(key, text):
    found = read_config("c.yaml", [f"{key}={text}"])[0]
    for part in key.split("."):
        found = getattr(found, part)
    return found


@pytest.mark.parametrize(
    ("key", "texts"),
    [
        ("market.read.delimiter", ["|", ";", ",", "\t", " ", ":", '"', "#", ">"]),
        ("market.read.decimal", [",", "."]),
        ("market.read.sheet", ["2020", "1.10", "true", "[draft]", "Q1: sales", "'tis"]),
        ("market.read.buyer_column", ["# of buyer", "*name", "%", "a: b", "- x", "&a", "2 #b"]),
        ("name", ["007", "2026-13-45", "2026-01-02", "a=b", "@home"]),
    ],
)
def test_an_override_keeps_its_text(key, texts):
    assert [overridden(key, text) for text in texts] == texts


def test_an_override_keeps_a_files_name():
    Path("[old] v.csv").touch()
    names = ["run #2.csv", "2 #b.csv", "a: b.csv", "[old] v.csv", "!v.csv", "book.xlsx#Sheet 1", "2026-13-45"]
    assert [overridden("market.values", name) for name in names] == [str(Path(name).absolute()) for name in names]


def test_an_override_is_still_yaml():
    assert [overridden("name", text) for text in ("'a #b'", '"\\t"', "null", "")] == ["a #b", "\t", None, None]
    assert [overridden("market.budgets", text) for text in ("2", "1e-3", "[1, 2]")] == [2, 0.001, [1, 2]]
    assert (overridden("market.read.buyer_column", "2"), overridden("compare", "true")) == (2, True)
    assert overridden("market.budgets", "{high: 3}").high == overridden("market.budgets", "high: 3").high == 3
    assert overridden("solver", "name: newton").name == "newton"
    with pytest.raises(ConfigError, match=r"override market\.budgets"):
        overridden("market.budgets", "[1, 2")


@pytest.mark.parametrize(("stored", "typed"), [("NFD", "NFD"), ("NFD", "NFC"), ("NFC", "NFD")])
def test_a_path_is_found_however_its_accents_are_spelled(stored, typed):
    name = "Zoë/café\u202f1.csv"
    (path := Path(unicodedata.normalize(stored, name))).parent.mkdir()
    path.touch()
    assert path.samefile(overridden("market.values", unicodedata.normalize(typed, name)))
    Path("c.yaml").write_text(f"market:\n  values: {unicodedata.normalize(typed, name)}", "utf-8")
    assert path.samefile(read_config("c.yaml")[0].market.values)


@pytest.mark.parametrize(
    "text",
    [
        "%YAML 1.3\n---\n",
        "%YAML 2.0\n---\n",
        "seed: 2026-13-45\n",
        "seed: !!int x\n",
        "compare: !!bool x\n",
        "? [[]]\n",
    ],
)
def test_every_fault_of_yaml_names_the_config(text):
    Path("c.yaml").write_text(text + SMALL)
    with pytest.raises(ConfigError, match=r"^c\.yaml"):
        read_config("c.yaml")


CONVERTED = ["(5)", "1/2", "TRUE", "false", "WAHR", "1-2", "12:30", "1 PM", "2026-01-02", "SEPT1", "5 Mar", "$5", "5%"]
FORMULAS = ["a;=1+1", 'a;"=1+1', "a; @b;-c", "a\t+1", "a\n=1", "\uff1d1", "=a;=b", "a;'b", "a;''=b", "'"]
PLAIN = ["Zoë", "a;b", "1->2", "1--2", "room 5", "May", "3a", "Ann's", "[1, 2]", "a-b"]


def test_a_spreadsheet_finds_no_formula_whatever_separates_its_cells():
    assert [escaped(text) for text in (*CONVERTED, *PLAIN)] == [*(f"'{text}" for text in CONVERTED), *PLAIN]
    names = [*CONVERTED, *FORMULAS, *PLAIN]
    write_csv(path := Path("t.csv"), table := pd.DataFrame({"run": 0, "a;=b": names, "1/2": names[::-1]}))
    for delimiter in ",;\t":
        with path.open(encoding="utf-8-sig", newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
        assert [cell for cell in cells if re.match(r'[\s"]*[-+=@\uff1d]', cell)] == []
    assert _folder._read_csv(path, ["a;=b", "1/2"]).to_dict() == table.to_dict()


def test_an_earlier_folders_apostrophes_are_its_own():
    Path("t.csv").write_text("good\na;'b\n'=c\n")
    assert _folder._read_csv(Path("t.csv"), ["good"], 1)["good"].tolist() == ["a;'b", "=c"]


@pytest.mark.parametrize("name", ["Zoë", "a;=1+1"])
def test_excel_is_told_of_utf_8_where_it_matters(monkeypatch, name):
    share_programs(monkeypatch)
    write_csv(Path("t.csv"), pd.DataFrame({"good": [name]}))
    result = run("c.yaml", [f"cases=[{{name: '{name}'}}]"], out="out")
    assert result.tables["goods"]["case"].tolist() == [name] * 2
    for path in (Path("t.csv"), Path("out/tables/goods.csv")):
        assert path.read_bytes().startswith(codecs.BOM_UTF8) == (name == "Zoë")
