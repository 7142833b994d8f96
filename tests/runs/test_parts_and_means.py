"""A run shared among jobs; and means over seeds, as a table and in figures."""

import json
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from cases import ROOT
from cheap_runs import SMALL, contents, fail_at, share_programs
from click.testing import CliRunner
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from jaxmarket._cli import main
from jaxmarket.runs import load, run
from jaxmarket.runs._config.schema import Plot
from jaxmarket.runs._store import figures as _figures
from jaxmarket.runs._store import means as _means
from jaxmarket.runs._store import saved as _saved

RENDERED = _figures.rendered
# Some of its markets have no money.
STUDY = """
market: {family: cobb-douglas, traders: 3, goods: 2, budgets: {distribution: integers, high: 1}}
chunk_size: 1
seeds: 7
sweep: {market.supply: [1, 2.5]}
plots: [{name: welfare, x: market.supply, y: [nash_welfare], band: ci95}]
"""


def call(line):
    return CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """A folder with the whole run, and its three parts."""
    with pytest.MonkeyPatch.context() as patch:
        share_programs(patch)
        patch.chdir(folder := tmp_path_factory.mktemp("shared"))
        Path("study.yaml").write_text(STUDY)
        assert call("run study.yaml --out whole").exit_code == 1
        assert {call(f"run study.yaml --part {k}/3 --out parts/{k}").exit_code for k in (1, 2, 3)} <= {0, 1}
    return folder


@pytest.fixture
def here(shared, tmp_path, monkeypatch):
    share_programs(monkeypatch)
    monkeypatch.chdir(shutil.copytree(shared, tmp_path / "copy"))


def test_merged_parts_are_the_whole_run(here):
    before = contents(Path("parts"))
    Path("study.yaml").unlink()
    assert call("merge parts/3 parts/1 parts/2 --out merged").exit_code == 1
    assert contents(Path("merged")) == contents(Path("whole"))
    assert contents(Path("parts")) == before
    assert "--overwrite" in call("merge parts/3 parts/1 parts/2 --out merged").stderr
    with pytest.raises(ValueError, match="part 2 of 3"):
        load("parts/2")


@pytest.mark.parametrize(
    ("first", "parts", "message"),
    [
        ("", "parts/1 parts/3", "Part 2 of 3 is missing"),
        ("", "parts/2", "Parts 1, 3 of 3 are missing"),
        ("--part 2/3", "parts/1 parts/2 parts/3 other", r"other \(part 2 of 3\) repeats parts/2"),
        ("--part 1/3 seed=1", "other parts/2 parts/3", r"other \(part 1 of 3\) is of another run.*the config"),
        ("--part 14/14", "parts/1 parts/2 other", r"other \(part 14 of 14\) is of another run.*number of parts"),
        ("", "parts/1 whole", "whole is a run, not a part"),
        ("", "parts/1 nothing", "nothing is not a run folder"),
    ],
)
def test_a_part_that_does_not_fit_is_refused_by_name(here, first, parts, message):
    if first:
        call(f"run study.yaml {first} --out other")
    result = call(f"merge {parts} --out merged")
    assert (result.exit_code, Path("merged").exists()) == (2, False)
    assert re.search(message, result.stderr)


@pytest.mark.slow
def test_a_damaged_part_is_refused_and_resumes(here, monkeypatch):
    Path("parts/2/parts/0000000007.npz").write_bytes(b"PK")
    assert "parts/2 (part 2 of 3) is unfinished or damaged" in call("merge parts/1 parts/2 parts/3 --out m").stderr
    assert "holds an earlier run" in call("run study.yaml --part 1/3 --out parts/2").stderr
    written = fail_at(monkeypatch, _saved, "write_arrays", 0)
    call("run study.yaml --part 2/3 --out parts/2")
    assert "cannot also hold" in call("merge parts/1 parts/2 parts/3 --out parts/1 --overwrite").stderr
    call("merge parts/1 parts/2 parts/3 --out m")
    assert (len(written), contents(Path("m"))) == (1, contents(Path("whole")))


@pytest.mark.parametrize("part", ["0/3", "4/3", "2", "a/b"])
def test_parts_count_from_1(here, part):
    result = call(f"run study.yaml --part {part}")
    assert (result.exit_code, "counts from 1" in result.stderr) == (2, True)


def test_parts_may_run_in_other_places_and_be_empty(here):
    for number, values in ((1, "1,2\n5,3\n4,4\n"), (2, "1,2\n5,3\n4,4\n"), (3, "1,2\n5,3\n4,9\n")):
        Path(f"node{number}").mkdir()
        Path(f"node{number}/v.csv").write_text(values)
        Path(f"node{number}/c.yaml").write_text(SMALL)
        call(f"run node{number}/c.yaml market.values=node{number}/v.csv --part {min(number, 2)}/2")
    assert call("merge runs/c-part-1-of-2 runs/c-part-2-of-2 --out m").exit_code == 0
    assert len(load("m").summary) == 1
    assert "another run" in call("merge runs/c-part-1-of-2 runs/c-part-2-of-2-2 --out n").stderr


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
@pytest.mark.slow
def test_the_manuals_slurm_scripts(here):
    """The shell runs them with stand-ins that print what they are given."""
    job, submission = re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / "run-folders.md").read_text("utf-8"), re.DOTALL)
    job = job.replace("/8", "/2")
    shutil.rmtree("parts")
    stand_ins = """
    jaxmarket() { echo "$@"; }
    sbatch() { case "$1" in --parsable) echo "7;cluster";; --dependency=afterany:7) eval "$3";; *) exit 1;; esac; }
    """
    for number, script in ((1, job), (2, job), (0, submission)):
        variables = os.environ | {"SLURM_ARRAY_TASK_ID": str(number)}
        call(subprocess.check_output(["bash", "-c", stand_ins + script], env=variables, text=True))
    assert contents(Path("study")) == contents(Path("whole"))


@pytest.mark.slow
def test_parts_that_cut_through_chunks_keep_every_digit(tmp_path, monkeypatch):
    share_programs(monkeypatch)
    monkeypatch.chdir(tmp_path)
    Path("c.yaml").write_text(
        "market: {traders: 5, goods: 3}\nseeds: 37\nsweep: {market.supply: [1, 2]}\nwhole: lottery"
    )
    for line in ("--out whole", *(f"--part {k}/3 --out {k}" for k in (1, 2, 3))):
        assert call(f"run c.yaml {line}").exit_code == 0
    assert call("merge 1 2 3 --out merged").exit_code == 0
    assert contents(Path("merged")) == contents(Path("whole"))


def interval(values):
    return scipy.stats.t.interval(0.95, len(values) - 1, np.mean(values), scipy.stats.sem(values))


def test_the_table_and_the_band_are_students_interval_over_converged_seeds(here, monkeypatch):
    monkeypatch.setattr(_means, "_BLOCK", 4)  # Blocks then span points, and points blocks.
    drawn = []
    monkeypatch.setattr(_figures, "rendered", lambda draw, *_: drawn.append(draw) or b"")
    result = run("study.yaml", out="out")
    means, good = result.tables["means"], result.summary.query("converged")
    groups = [group["nash_welfare"] for _, group in good.groupby("market.supply")]
    assert (means["market.supply"].tolist(), means["seeds"].tolist()) == ([1, 2.5], [len(each) for each in groups])
    assert 1 < means["seeds"][0] < 7
    assert_allclose(means["nash_welfare_mean"], [each.mean() for each in groups], rtol=1e-13)
    assert_allclose(means[["nash_welfare_low", "nash_welfare_high"]], list(map(interval, groups)), rtol=1e-12)
    drawn[-1](ax := Figure().subplots())
    heights = np.unique(ax.collections[0].get_paths()[0].vertices[:, 1])
    assert_allclose(heights, np.sort(np.ravel(list(map(interval, groups)))), rtol=1e-12)


TABLE = pd.DataFrame({"x": ["a"] * 6, "seed": [0, 0, 1, 1, 2, 2], "y": [1.0, 3, 2, 6, 8, 10], "z": 1.0})


def test_rows_of_one_seed_count_once_and_labels_are_ones_own():
    words = {"title": "$5 to $10", "xlabel": r"$\rho$, in $", "labels": {"y": "Gini", "z": r"$\nonsense$"}}
    spec, ax = Plot(name="p", x="x", y=["y", "z"], band="ci95", **words), Figure().subplots()
    _figures.draw_table(ax, spec, {"summary": TABLE})
    ax.figure.draw_without_rendering()
    assert_allclose(ax.collections[0].get_segments()[0][:, 1], interval([2, 4, 9]))
    assert (ax.get_title(), ax.get_xlabel()) == (r"\$5 to \$10", r"$\rho$, in \$")
    assert [text.get_text() for text in ax.get_legend().texts] == ["Gini", r"\$\nonsense\$"]


@pytest.mark.slow
def test_figures_for_print(here, monkeypatch):
    monkeypatch.setattr(_figures, "rendered", RENDERED)
    monkeypatch.setattr(_figures, "of_equilibrium", lambda *_: {})
    plots = [
        {"name": kind, "format": kind, "table": "means", "x": "seeds", "y": ["steps_mean"]} for kind in ("pdf", "svg")
    ]
    files = contents(run("study.yaml", [f"plots={json.dumps(plots)}"], out="out").path)
    assert [name for name in sorted(files) if name.startswith("plots/")] == ["plots/pdf.pdf", "plots/svg.svg"]
    pdf, svg = files["plots/pdf.pdf"], files["plots/svg.svg"]
    assert (pdf[:4], b"Type3" in pdf, b"CreationDate" in pdf) == (b"%PDF", False, False)
    assert (b"<svg" in svg, b"dc:date" in svg) == (True, False)
    assert files["report.html"].count(b"data:image/png;base64,iVBOR") == 2
