"""Results replace only what an earlier run wrote, and an interruption loses nothing."""

import json
import shutil
import signal
import subprocess
import sys
import time

import pytest
from cases import ROOT
from cheap_runs import SMALL, contents, fail_at, share_programs
from click.testing import CliRunner

from jaxmarket._cli import main
from jaxmarket.runs import load, run
from jaxmarket.runs._store import publish as _publish
from jaxmarket.runs._store import saved as _saved


@pytest.fixture(autouse=True)
def _cheap_runs(monkeypatch):
    share_programs(monkeypatch)


@pytest.fixture
def config(tmp_path):
    (tmp_path / "small.yaml").write_text(SMALL)
    return tmp_path / "small.yaml"


@pytest.mark.parametrize("stored", [False, True])
def test_only_what_the_run_wrote_is_removed(config, tmp_path, stored):
    out = tmp_path / "out"
    if stored:
        shutil.copytree(ROOT / "tests" / "stored" / "format-1", out)
    else:
        run(config, ["plots=[{name: old, x: run, y: [steps]}]"], out=out)
    (out / "parts").mkdir()
    own = {"plots/mine.png": b"x", "parts/1.npz": b"y", "notes.txt": b"z", "tables/v.csv": b"1,2\n5,3\n4,4\n"}
    for name, content in own.items():
        (out / name).write_bytes(content)
    result = run(config, [f"market.values={out / 'tables/v.csv'}"], out=out, overwrite=True)
    assert own.items() <= contents(out).items()
    assert contents(out).keys() == {*own, *result.manifest["files"], "manifest.json"}
    assert (result.manifest["config"], len(result.summary)) == ("config.yaml", 1)
    assert "3 buyers and 2 goods" in result.manifest["notes"][0]


def test_edited_results_and_inputs_are_kept(config, tmp_path):
    out = run(config, out=tmp_path / "out").path
    (out / "tables" / "goods.csv").write_text("1,2\n5,3\n4,4\n")
    before = contents(out)
    with pytest.raises(ValueError, match=r"goods\.csv is an input"):
        run(config, [f"market.values={out / 'tables/goods.csv'}"], out=out, overwrite=True)
    assert contents(out) == before
    assert "kept as goods.kept-1.csv" in run(config, out=out, overwrite=True).manifest["notes"][0]
    assert (out / "tables" / "goods.kept-1.csv").read_bytes() == before["tables/goods.csv"]


@pytest.mark.parametrize("comment", ["", "# Mine.\n"])
def test_the_config_that_is_run_stays(config, tmp_path, comment):
    own = run(config, out=tmp_path / "out").path / "config.yaml"
    own.write_text(text := comment + own.read_text())
    assert run(own, ["seed=4"], out=own.parent, overwrite=True).config["seed"] == 4
    assert own.read_text() == text


def test_a_manifest_cannot_point_outside_its_folder(config, tmp_path):
    result = run(config, out=tmp_path / "out")
    (other := tmp_path / "other.txt").write_text("mine")
    files = result.manifest["files"] | dict.fromkeys(("../other.txt", str(other)), _publish.digest(other))
    (result.path / "manifest.json").write_text(json.dumps(result.manifest | {"files": files}))
    run(config, out=result.path, overwrite=True)
    assert other.read_text() == "mine"


@pytest.mark.parametrize(("owner", "name", "call"), [(_saved, "write_arrays", 3), (_publish, "_move", 12)])
def test_an_interrupted_overwrite_resumes(config, tmp_path, monkeypatch, owner, name, call):
    out = run(config, out=tmp_path / "out").path
    before = contents(out)
    fail_at(monkeypatch, owner, name, call)
    with pytest.raises(KeyboardInterrupt):
        run(config, ["seeds=3"], out=out, overwrite=True)
    assert before.items() <= contents(out).items()
    assert len(load(out).summary) == 1
    written = fail_at(monkeypatch, _saved, "write_arrays", 0)
    run(config, ["seeds=3"], out=out, overwrite=True)
    assert [path.name for path, _ in written] == ["0000000003.npz"] * (name == "write_arrays")
    whole = run(config, ["seeds=3"], out=tmp_path / "whole").path
    assert contents(out).keys() == contents(whole).keys()
    assert contents(out)["tables/goods.csv"] == contents(whole)["tables/goods.csv"]


@pytest.mark.slow
def test_an_overwrite_that_is_killed_among_its_files_resumes(config, tmp_path, monkeypatch):
    out, move = run(config, out=tmp_path / "out").path, _publish._move

    def copying(source, target):
        """Each copy is what a kill at that moment would leave."""
        shutil.copytree(out, tmp_path / f"killed-{len(list(tmp_path.iterdir()))}")
        move(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(_publish, "_move", copying)
        run(config, ["seeds=3"], out=out, overwrite=True)
    for killed in sorted(tmp_path.glob("killed-*"))[::4]:
        with pytest.raises(ValueError, match="not finished"):
            load(killed)
        assert contents(run(config, ["seeds=3"], out=killed).path) == contents(out)


def test_solve_keeps_what_it_did_not_write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("values.csv", "paths.csv", "prices.csv"):
        (tmp_path / name).write_text("1,2\n5,3\n4,4\n")

    def solve(file):
        return CliRunner().invoke(main, ["solve", file, "--utility", "cobb-douglas", "--out", ".", "--overwrite"])

    assert "prices.csv is an input" in solve("prices.csv").stderr
    assert [solve("values.csv").exit_code for _ in range(2)] == [0, 0]
    mine = {name for name, content in contents(tmp_path).items() if content == b"1,2\n5,3\n4,4\n"}
    assert mine == {"values.csv", "paths.csv", "prices.kept-1.csv"}
    assert contents(tmp_path).keys() - mine == {"result.json", "prices.csv", "traders.csv", "allocation.csv"}


def interrupt(arguments, folder, monkeypatch):
    """Send Ctrl-C once the command is compiling, as JAX's log tells. Returns its code, last line and delay."""
    monkeypatch.setenv("JAX_LOG_COMPILES", "1")
    monkeypatch.delenv("XLA_FLAGS")  # With full optimisation a compilation lasts for seconds.
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it, as its children would.
    with subprocess.Popen(
        [sys.executable, "-m", "jaxmarket", *arguments],
        cwd=folder,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        for line in process.stderr:
            if "MLIR module conversion" in line and ("_run_in_chunks" in line or list(folder.glob("out/parts/*.npz"))):
                break
        process.send_signal(signal.SIGINT)
        sent = time.monotonic()
        rest = process.stderr.read()
    assert "Traceback" not in rest
    return process.returncode, rest.splitlines()[-1], time.monotonic() - sent


@pytest.mark.slow
def test_ctrl_c_during_a_runs_compilation(config, tmp_path, monkeypatch):
    arguments = ["run", config, "sweep.market.family=[cobb-douglas, linear]", "--out", "out"]
    code, line, delay = interrupt(arguments, tmp_path, monkeypatch)
    assert (code, line) == (130, "Interrupted. Give the same command to resume: finished chunks are kept in out.")
    assert delay < 2
    written = fail_at(monkeypatch, _saved, "write_arrays", 0)
    assert run(config, arguments[2:3], out=tmp_path / "out").summary["converged"].tolist() == [True, True]
    assert [path.name for path, _ in written] == ["0000000002.npz"]


@pytest.mark.slow
def test_ctrl_c_during_a_solves_compilation(tmp_path, monkeypatch):
    (tmp_path / "v.csv").write_text("1,2\n5,3\n4,4\n")
    code, line, delay = interrupt(["solve", "v.csv", "--out", "out"], tmp_path, monkeypatch)
    assert (code, line[:32], (tmp_path / "out").exists()) == (130, "Interrupted. Nothing was written", False)
    assert delay < 2
