"""The command `jaxmarket check`."""

import json
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from jaxmarket._check import conditions, running, speed
from jaxmarket._cli import _process, main

_WITHOUT_THE_FILES_LIBRARIES = """
import sys
sys.modules.update(dict.fromkeys("pydantic ruamel python_calamine topohub cvxpy pandas pyarrow matplotlib".split()))
from jaxmarket._check import speed
speed.BATCH_SIZES = (64,)
from jaxmarket._cli import main
main()
"""


@pytest.mark.slow
def test_every_check_passes_without_the_libraries_for_files(tmp_path):
    line = [sys.executable, "-c", _WITHOUT_THE_FILES_LIBRARIES, "check", "--speed", "--json", tmp_path / "check.json"]
    done = subprocess.run(line, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stdout + done.stderr
    saved = json.loads((tmp_path / "check.json").read_text())
    assert [each["passed"] for each in saved["checks"]] == [True] * 2 * len(running.CASES)
    assert [(each["work"], each["solved"]) for each in saved["speed"]] == [("solve", 1), ("gradient", 1)]
    assert saved["device"]["kind"] in done.stdout


@pytest.mark.parametrize("case", [lambda: 0.01, lambda: np.nan, lambda: 1 / 0])
def test_a_wrong_answer_or_a_crash_fails_and_the_rest_still_run(monkeypatch, tmp_path, case):
    monkeypatch.setattr(_process, "configure", lambda **_: None)
    monkeypatch.setattr(running, "CASES", {"bad": case, "good": lambda: 0.0})
    result = CliRunner().invoke(main, ["check", "--json", str(tmp_path / "check.json")])
    assert (result.exit_code, "2 of 4 checks failed" in result.output) == (1, True)
    saved = json.loads((tmp_path / "check.json").read_text(), parse_constant=pytest.fail)
    assert [each["passed"] for each in saved["checks"]] == [False, True] * 2


def test_a_file_that_cannot_be_written_is_refused_at_once(tmp_path):
    result = CliRunner().invoke(main, ["check", "--json", str(tmp_path / "missing" / "check.json")])
    assert (result.exit_code, result.stdout) == (2, "")


def test_larger_batches_are_tried_only_while_they_are_quick(monkeypatch):
    monkeypatch.setattr(speed, "_timed", lambda function, count: (count / 1000, 5.0, 1.0))
    assert [(each.batch_size, each.markets_per_second) for each in speed.speeds()] == [(64, 1000), (1024, 1000)] * 2


@pytest.mark.parametrize(
    ("prices", "allocation"),
    [([1, 1], [[0, 1], [1, 0]]), ([1, 1], [[0.9, 0], [0, 1]]), ([0.9, 1.1], [[1, 0], [0, 1]])],
)
def test_the_conditions_see_a_wrong_answer(prices, allocation):
    values = np.array([[3.0, 2], [2, 3]])
    right, wrong = (
        types.SimpleNamespace(prices=p, allocation=x) for p, x in (([1, 1], np.eye(2)), (prices, allocation))
    )
    for errors in (
        lambda eq: conditions.first_order(eq, 1, lambda _: values),
        lambda eq: conditions.pacing(eq, 1, values),
    ):
        assert errors(right) == 0
        assert errors(wrong) > 0.04
