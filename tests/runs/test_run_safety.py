"""No run is mixed up with another, or ends short: two at once, damaged chunks, and files that are held open."""

import errno
import json
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from cases import ROOT, slow_unless
from cheap_runs import SMALL, contents, fail_at, share_programs
from click.testing import CliRunner

from jaxmarket._cli import main
from jaxmarket.io import FileError
from jaxmarket.runs import load, run
from jaxmarket.runs._execute import runner as _runner
from jaxmarket.runs._store import lock as _lock
from jaxmarket.runs._store import saved as _saved


@pytest.fixture(autouse=True)
def config(tmp_path, monkeypatch):
    share_programs(monkeypatch)
    monkeypatch.chdir(tmp_path)
    Path("small.yaml").write_text(SMALL + "seeds: 4\n")
    return "small.yaml"


def while_compiling(monkeypatch, action):
    """Do this once, when the next run has chosen its folder and has yet to write to it."""
    computer, results = _runner.Computer, []

    def interleaved():
        monkeypatch.setattr(_runner, "Computer", computer)
        results.append(action())
        return computer()

    monkeypatch.setattr(_runner, "Computer", interleaved)
    return results


def refusal(config, **settings):
    with pytest.raises(FileError) as caught:
        run(config, **settings)
    return str(caught.value)


@pytest.mark.parametrize("seed", [0, 7])
def test_runs_that_start_together_get_a_folder_each(config, monkeypatch, seed):
    others = while_compiling(monkeypatch, lambda: run(config, [f"seed={seed}"]))
    first, (second,) = run(config), others
    assert (first.path.name, second.path.name) == ("small", "small-2")
    assert (first.summary["seed"].tolist(), second.summary["seed"][0]) == ([0, 1, 2, 3], seed)
    assert contents(first.path).keys() == {*first.manifest["files"], "manifest.json"}


@pytest.mark.parametrize("settings", [{"out": "runs/small"}, {"out": "runs/small", "overwrite": 1}, {"overwrite": 1}])
@pytest.mark.slow
def test_a_folder_in_use_is_refused(config, monkeypatch, settings):
    refusals = while_compiling(monkeypatch, lambda: refusal(config, **settings))
    assert len(run(config).summary) == 4
    assert "in use by another run" in refusals[0]


def test_a_config_that_cannot_run_leaves_nothing(config):
    with pytest.raises(ValueError, match="does not exist"):
        run(config, ["market.values=missing.csv"], out="a/b")
    assert os.listdir() == [config]


_HOLDER = """
import pathlib, sys
from jaxmarket.runs._store.lock import claimed
with claimed(pathlib.Path(sys.argv[1])):
    print(flush=True)
    sys.stdin.read()
"""


@pytest.mark.slow
def test_a_dead_process_holds_nothing(config, tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", _HOLDER, tmp_path / "out"], cwd=ROOT, **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(FileError, match="in use"):
            run(config, out="out")
        holder.kill()
    assert len(run(config, out="out").summary) == 4


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EACCES, 524])
def test_a_file_system_without_locks(config, monkeypatch, number):
    def unsupported(_):
        raise OSError(number, "No locks available")

    monkeypatch.setattr(_lock, "_lock", unsupported)
    refusals = while_compiling(monkeypatch, lambda: refusal(config, out="out"))
    run(config, out="out")
    assert "in use by another run" in refusals[0]
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as ended:
        Path("out", _lock.OWNER).write_text(f"elsewhere {ended.pid}")
    with pytest.raises(FileError, match="if that run has ended, delete"):
        run(config, out="out", overwrite=True)
    Path("out", _lock.OWNER).write_text(f"{platform.node()} {ended.pid}")
    assert len(run(config, out="out", overwrite=True).summary) == 4


def cut_short(monkeypatch, config, out, *overrides):
    """A run with all its chunks, and no results."""
    with monkeypatch.context() as patch:
        fail_at(patch, _runner, "finish", 1)
        with pytest.raises(KeyboardInterrupt):
            run(config, overrides, out=out)
    return sorted(Path(out, "parts").glob("*.npz"))


def _flip(path):
    data = bytearray(path.read_bytes())
    data[data.index(b"arrays/prices.npy") + 60] ^= 1
    path.write_bytes(data)


DAMAGE = {
    "missing": (lambda own, _: own[1].unlink(), [2]),
    "truncated": (lambda own, _: [own[0].unlink(), own[2].write_bytes(own[2].read_bytes()[:-40])], [1, 3]),
    "flipped": (lambda own, _: [_flip(own[1]), own[3].write_bytes(b"")], [2, 4]),
    "repeated": (lambda own, _: shutil.copy(own[0], own[1]), [2]),
    "foreign": (lambda own, other: shutil.copy(other[1], own[1]), [2]),
    "records": (lambda *_: [shutil.rmtree("out/parts/.staged"), Path("out/parts/.manifest.json").write_text("{")], []),
    "stale": (lambda *_: Path("out/parts/.staged/plots/stale.png").write_text("x"), []),
    "all": (lambda *_: shutil.rmtree("out/parts"), [1, 2, 3, 4]),
}


@pytest.mark.parametrize("damage", slow_unless(["truncated"], list(DAMAGE)))
def test_resuming_solves_again_just_what_is_missing_or_damaged(config, monkeypatch, damage):
    spoil, solved = DAMAGE[damage]
    whole = run(config, out="whole").path
    spoil(cut_short(monkeypatch, config, "out"), cut_short(monkeypatch, config, "other", "seed=9"))
    written = fail_at(monkeypatch, _saved, "write_arrays", 0)
    assert contents(run(config, out="out").path) == contents(whole)
    assert [int(path.stem) for path, _ in written] == solved


def test_a_chunk_that_vanishes_during_a_run_is_missed(config, monkeypatch):
    first, *_, last = cut_short(monkeypatch, config, "out")
    last.unlink()
    while_compiling(monkeypatch, first.unlink)
    with pytest.raises(FileError, match="same command again"):
        run(config, out="out")
    assert len(run(config, out="out").summary) == 4


def hold_open(monkeypatch, name):
    """As Excel does on Windows, where such a file can be neither replaced nor renamed."""
    replace = Path.replace

    def refusing(source, target):
        if Path("out", name) in (source, target):
            raise PermissionError(errno.EACCES, "The file is in use", name)
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)


def test_a_run_that_cannot_replace_one_file_replaces_none(config, monkeypatch):
    out = run(config, out="out").path
    (out / "tables" / "goods.csv").write_text("edited")
    before = contents(out)
    with monkeypatch.context() as patch:
        hold_open(patch, "tables/goods.csv")
        with pytest.raises(FileError, match="what was there is unchanged"):
            run(config, ["seed=5"], out=out, overwrite=True)
    assert {name: each for name, each in contents(out).items() if not name.startswith("parts/")} == before
    assert load(out).summary["seed"][0] == 0
    assert run(config, ["seed=5"], out=out, overwrite=True).summary["seed"][0] == 5


@pytest.mark.slow
def test_a_solve_that_cannot_replace_one_file_replaces_none(monkeypatch):
    def solve(values):
        Path("values.csv").write_text(values)
        return CliRunner().invoke(main, ["solve", "values.csv", "--epsilon", "0.5", "--out", "out", "--overwrite"])

    assert solve("1,2\n5,3\n4,4\n").exit_code == 0
    before = contents(Path("out"))
    for name in ("traders.csv", "allocation.csv", "result.json"):
        with monkeypatch.context() as patch:
            hold_open(patch, name)
            result = solve("9,2\n5,1\n4,1\n")
        assert (result.exit_code, name in result.stderr, contents(Path("out"))) == (2, True, before)
    with _lock.claimed(Path("out")):
        assert "in use" in solve("9,2\n5,1\n4,1\n").stderr
    assert solve("9,2\n5,1\n4,1\n").exit_code == 0
    assert json.loads(Path("out/result.json").read_text())["prices"] != json.loads(before["result.json"])["prices"]
