"""Run folders that earlier releases wrote. They are never written again."""

import numpy as np
import pytest
from cases import ROOT
from numpy.testing import assert_allclose, assert_array_equal

from jaxmarket.runs import load
from jaxmarket.runs._build.markets import Builder, Files
from jaxmarket.runs._config.reading import read_config
from jaxmarket.runs._store import publish as _publish

STORED = ROOT / "tests" / "stored"


@pytest.mark.parametrize(("name", "shape"), [("format-1-producers", (2, 6)), ("format-1-whole", (4, 4))])
def test_a_stored_folder_is_as_it_was_written_and_its_config_builds(name, shape):
    stored = load(STORED / name)
    assert _publish.unchanged(stored.path, stored.manifest["files"]) == stored.manifest["files"]
    config, _ = read_config(stored.path / "config.yaml")
    assert Builder(config.market, 0, Files()).market(config.dtype).shape == shape


def test_a_stored_run_with_producers_opens_whole():
    stored = load(STORED / "format-1-producers")
    shapes = {"summary": (1, 23), "goods": (6, 8), "traders": (2, 8), "producers": (4, 5), "trace": (1, 4)}
    assert {name: table.shape for name, table in stored.tables.items()} == shapes
    assert {name: x.shape for name, x in stored.arrays.items()} == {"prices": (1, 6), "utilities": (1, 2)}
    assert stored.tables["producers"]["producer"].tolist() == ["food", "goods", "services", "travel"]
    assert stored.tables["producers"]["level"][1] == 0.9362930537427252
    assert stored.summary["tax_revenue"][0] == 16.063337006362016
    assert_array_equal(stored.arrays["prices"][0], stored.tables["goods"]["price"])
    assert_array_equal(stored.arrays["utilities"][0], stored.tables["traders"]["utility"])
    assert stored.config["market"]["economy"]["input_taxes"] == {"capital": {"goods": 0.3}}


def test_a_stored_run_with_whole_goods_opens_whole():
    stored = load(STORED / "format-1-whole")
    assert set(stored.tables) == {"summary", "goods", "traders", "trace"}
    assert set(stored.arrays) == {"prices", "utilities", "allocation", "whole_allocation"}
    assert stored.tables["goods"]["good"].tolist() == ["tea", "=rum", "Zoë's", "007"] * 2
    assert stored.tables["traders"]["trader"].tolist() == ["Ann", "Zoë", "(5)", "'tis"] * 2
    assert stored.tables["traders"]["whole_value"].tolist() == [10, 6, 6, 7] * 2
    assert_array_equal(stored.arrays["whole_allocation"], [np.eye(4)] * 2)
    assert_allclose(stored.arrays["prices"], [[8 / 7, 6 / 7, 1, 1]] * 2)
    assert (stored.config["whole"], stored.summary["seed"].tolist()) == ("lottery", [0, 1])
