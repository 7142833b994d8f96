"""`jaxmarket solve`."""

import json

import pandas as pd
import pytest
from click.testing import CliRunner

import jaxmarket as jm
from jaxmarket._cli import main


@pytest.fixture
def call(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "values.csv").write_text("buyer,tea,=cmd(),milk\nAnn,1,4,3\nBo,4,2,1\nCy,1,1,2\n")
    (tmp_path / "budgets.csv").write_text("buyer,budget\nCy,3\nAnn,1\nBo,1\n")
    return lambda line: CliRunner().invoke(main, line.split(), catch_exceptions=False)


def test_json_and_files(call):
    result = call("solve values.csv --budgets budgets.csv --json --out out")
    answer = json.loads(result.stdout)
    assert (result.exit_code, answer["converged"]) == (0, True)
    assert answer["prices"] == pytest.approx({"tea": 1.25, "=cmd()": 1.25, "milk": 2.5})
    assert pd.read_csv("out/prices.csv")["good"].tolist() == ["tea", "'=cmd()", "milk"]
    assert pd.read_csv("out/allocation.csv", index_col=0).loc["Cy"].tolist() == pytest.approx([0.2, 0.2, 1])
    again = call("solve values.csv --out out")
    assert (again.exit_code, "--overwrite" in again.stderr) == (2, True)


def test_the_table_and_an_unfinished_solve(call):
    done, cut = (
        call("solve values.csv --utility CobbDouglas"),
        call("solve values.csv --budgets budgets.csv --epsilon 0.01 --max-steps 2"),
    )
    assert (done.exit_code, cut.exit_code) == (0, 1)
    assert "tea 0.9464286" in " ".join(done.stdout.split())
    assert "Certificate: excess demand" in done.stdout
    assert "NOT CONVERGED" in cut.stdout


def test_a_network(call, tmp_path):
    (tmp_path / "edges.csv").write_text("from,to,capacity\na,b,2\nb,c,1\n")
    (tmp_path / "demands.csv").write_text("source,sink,budget\na,c,3\nb,c,0\n")
    result = call("solve edges.csv --demands demands.csv --json --out out")
    assert json.loads(result.stdout)["prices"] == pytest.approx({"a->b": 0, "b->c": 3})
    assert "no demand (1)" in result.stderr
    assert pd.read_csv("out/paths.csv")["links"].tolist() == ["a->b | b->c"]
    assert (tmp_path / "out" / "map.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve missing.csv", "does not exist"),
        ("solve .", "not a plain file"),
        ("solve values.csv --supply budgets.csv", "no entry for good 'tea'"),
        ("solve values.csv --utility ces", "rho"),
        ("solve values.csv --rho 2", "Trader 'Ann' has rho 2"),
        ("solve values.csv --tol -1", "--tol"),
        ("solve values.csv --utility linnear", "linear"),
        ("run missing.yaml", "does not exist"),
        ("run quickstart solver", "key=value"),
    ],
)
def test_bad_input_exits_with_2_and_no_traceback(call, line, message):
    result = call(line)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_version(call):
    assert call("--version").stdout == f"jaxmarket {jm.__version__}\n"
