"""`jaxmarket solve`."""

import json

import numpy as np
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


def test_how_a_file_was_read_is_said_once_everywhere(call, tmp_path):
    (tmp_path / "survey.csv").write_text(
        "id,name,tea,rum,Age,milk,Budget\n71,Ann,1,4,30,3,1\n7,Bo,4,2,41,1,1\n9,Cy,1,1,8,2,3\n"
    )
    assert "--drop Age" in call("solve survey.csv").stderr
    result = call("solve survey.csv --drop Age --json")
    answer = json.loads(result.stdout)
    assert answer["prices"] == pytest.approx({"tea": 1.25, "rum": 1.25, "milk": 2.5})
    assert result.stderr == answer["read"][0]["summary"] + "\n"
    assert answer["read"][0]["counts"] == {"buyers": 3, "goods": 3}
    assert answer["read"][0]["left_out"] == ["column 'id' (an identifier)", "column 'Age' (as asked)"]
    assert "those given apart are used" in call("solve survey.csv --drop Age --budgets budgets.csv").stderr


def test_who_gets_what_fits_the_terminal(call, tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")
    monkeypatch.setenv("LINES", "24")
    assert "Cy 3 milk 1, tea 0.2, =cmd() 0.2" in " ".join(call("solve values.csv --budgets budgets.csv").stdout.split())
    names = [f"a name that goes on for very much too long, number {k}" for k in range(40)]
    pd.DataFrame(np.random.default_rng(0).random((40, 40)), names, names).to_csv(tmp_path / "large.csv")
    lines = call("solve large.csv --utility cobb-douglas").stdout.splitlines()
    assert max(map(len, lines)) <= 60
    assert [line for line in lines if line.startswith("...")] == [
        f"... and 28 more {what}; --out writes all" for what in ("goods", "traders")
    ]


def test_an_exchange_economy_names_its_numeraire(call, tmp_path):
    (tmp_path / "owned.csv").write_text("1,1,2\n2,3,5\n3,4,7\n")  # It counts and adds up, but has the market's shape.
    result = call("solve values.csv --utility cobb-douglas --endowments owned.csv --numeraire milk")
    assert "Numeraire: milk, whose price is 1." in result.stdout


@pytest.mark.parametrize("command", ["", "solve", "run", "merge"])
def test_the_examples_in_the_help_parse(call, command):
    examples = call(f"{command} --help").stdout.partition("Examples:\n")[2].partition("\n\n")[0].splitlines()
    assert len(examples) >= 3
    for _, name, *arguments in map(str.split, examples):
        assert main.get_command(None, name).make_context(name, arguments).params


@pytest.mark.slow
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
