"""The examples in the README and the docs run, and the docs cover the interface."""

import re
import shlex

import jax
import matplotlib.pyplot as plt
import pytest
from cases import ROOT, data
from click.testing import CliRunner

import jaxmarket as jm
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


@pytest.mark.parametrize("page", [pytest.param(ROOT / "README.md", id="README.md"), *PAGES])
def test_python_examples(page, monkeypatch):
    code = "\n".join(blocks(page, "python"))
    if "household.csv" in code:
        monkeypatch.chdir(data("valuations"))
    else:
        monkeypatch.chdir(ROOT)
    assert re.search(r"jm\.(solve|design|simulate)", code)
    with jax.enable_x64("jax_enable_x64" in code):
        exec(compile(code, page, "exec"), {})
    plt.close("all")


def test_the_spreadsheet_example(tmp_path, monkeypatch):
    page = ROOT / "docs" / "index.md"
    monkeypatch.chdir(tmp_path)
    for name, text in zip(("values.csv", "budgets.csv"), blocks(page, "csv"), strict=True):
        (tmp_path / name).write_text(text)
    result = CliRunner().invoke(main, shlex.split(blocks(page, "sh")[1])[1:])
    assert result.exit_code == 0
    assert re.search(r"milk +2\.5 ", result.stdout)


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
