"""The examples in the README and the docs run, and the docs cover the interface."""

import re
import shlex

import matplotlib.pyplot as plt
import pytest
from cases import ROOT, data
from click.testing import CliRunner

import jaxmarket as jm
from experiments.manual.examples import agree, examples, outputs
from jaxmarket._cli import main
from jaxmarket.runs._config import market_schema as _market_schema
from jaxmarket.runs._config import schema as _schema
from jaxmarket.runs._config import train_schema as _train_schema
from jaxmarket.runs._config.reading import read_config
from jaxmarket.runs._config.yaml import parse


def blocks(path, language):
    return re.findall(rf"^```{language}\n(.*?)^```", path.read_text("utf-8"), re.MULTILINE | re.DOTALL)


PAGES = [
    pytest.param(path, marks=pytest.mark.slow, id=path.name)
    for path in sorted((ROOT / "docs").glob("*.md"))
    if blocks(path, "python")
]


@pytest.mark.parametrize("page", [pytest.param(ROOT / "README.md", marks=pytest.mark.slow, id="README.md"), *PAGES])
def test_python_examples_print_what_their_page_shows(page, monkeypatch):
    text = page.read_text("utf-8")
    monkeypatch.chdir(data("valuations") if "household.csv" in text else ROOT)
    shown, printed = [each.output for each in examples(text)], outputs(page)
    plt.close("all")
    assert any(shown)
    assert [each for each in zip(shown, printed, strict=True) if not agree(*each)] == []


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("price  [1.251 -0. ], in 12 steps to 3e-16", True),
        ("price [1.26 0.], in 12 steps to 1e-15", False),
        ("price [1.25 0.], in 13 steps to 1e-15", False),
        ("price [1.25 0.], in 12 steps to 1e-03", False),
        ("cost [1.25 0.], in 12 steps to 1e-15", False),
        ("", False),
    ],
)
def test_outputs_may_differ_only_by_rounding(printed, same):
    assert agree("price [1.250 0.], in 12 steps to 1e-15", printed) == same


def test_a_notebook_has_its_pages_code_and_output():
    hooks = pytest.importorskip("experiments.manual.hooks")
    for name in hooks.TUTORIALS:
        text = (ROOT / "docs" / f"{name}.md").read_text("utf-8")
        cells = [cell for cell in hooks.notebook(text)["cells"] if cell["cell_type"] == "code"]
        found = [(cell["source"] + "\n", "".join(each["text"] for each in cell["outputs"])) for cell in cells]
        assert found == examples(text) != []


def test_the_spreadsheet_example(tmp_path, monkeypatch):
    page = ROOT / "docs" / "index.md"
    monkeypatch.chdir(tmp_path)
    for name, text in zip(("values.csv", "budgets.csv"), blocks(page, "csv"), strict=True):
        (tmp_path / name).write_text(text)
    result = CliRunner().invoke(main, shlex.split(blocks(page, "sh")[1])[1:])
    assert result.exit_code == 0
    assert re.search(r"milk +2\.5 ", result.stdout)


@pytest.mark.slow
def test_the_readmes_experiment(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.yaml").write_text(blocks(ROOT / "README.md", "yaml")[0])
    command, _, last = blocks(ROOT / "README.md", "console")[0].splitlines()
    assert CliRunner().invoke(main, command.split()[2:]).stdout.splitlines()[-1] == last


def test_the_config_example(tmp_path):
    (tmp_path / "example.yaml").write_text(blocks(ROOT / "docs" / "configs.md", "yaml")[0])
    assert jm.runs.run(tmp_path / "example.yaml", out=tmp_path / "out").summary["converged"].tolist() == [True] * 6


def test_the_config_of_the_page_on_policy_is_valid():
    config = parse(blocks(ROOT / "docs" / "policy.md", "yaml")[0], "policy.md")
    assert read_config(config)[0].instruments.wage_floor.factor == "labour"


def test_every_name_and_key_is_documented():
    api, reference = ((ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "configs.md"))
    assert [name for name in jm.__all__ if f"::: jaxmarket.{name}\n" not in api] == ["__version__"]
    sections = [
        each
        for each in (vars(_schema) | vars(_market_schema) | vars(_train_schema)).values()
        if isinstance(each, type) and issubclass(each, _schema.Section)
    ]
    assert not [key for section in sections for key in section.model_fields if f"`{key}`" not in reference]
