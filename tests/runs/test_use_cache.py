"""Programs kept between processes, and the notice that points to them."""

import functools
import io
import json
import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import ROOT
from jax.experimental.compilation_cache import compilation_cache

import jaxmarket as jm
from jaxmarket._runtime import cache as caching
from jaxmarket._runtime import executables, notice
from jaxmarket._runtime.cache import Cache, cache_in_use
from jaxmarket._runtime.compiling import Tuned
from jaxmarket._runtime.executables import key_of

X = np.arange(2.0)


@pytest.fixture(autouse=True)
def _settings_restored(monkeypatch):
    names = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    before, umask = {name: jax.config.values[name] for name in names}, os.umask(0o002)
    monkeypatch.setattr(caching, "_in_use", None)
    monkeypatch.setattr(caching, "_SHORTEST_COMPILATION", 0.0)
    monkeypatch.setattr(notice, "_silenced", type(notice._silenced)())
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    jax.config.update(names[0], None)  # The other tests share a cache of JAX's.
    jax.config.update(names[1], 1)
    compilation_cache.reset_cache()
    yield
    os.umask(umask)
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@pytest.fixture
def cache(tmp_path):
    jm.use_cache(tmp_path / "cache")
    return cache_in_use()


@pytest.fixture
def entry(cache):
    """The path of a stored program that adds a vector to itself, and its key."""
    cache.compile(key := key_of((eqx.apply_updates, X, X)), eqx.apply_updates, [X, X], {})
    return cache.folder / f"{key}.program", key


def users_function():
    def mine(x):
        return 3 * x

    assert jax.jit(mine)(X).tolist() == [0, 3]


def test_a_damaged_program_is_compiled_again(cache, entry):
    path, key = entry
    sound = path.read_bytes()
    assert cache.load(key)(X, X).tolist() == [0, 2]
    assert list(cache.jax_folder.iterdir()) == []  # It is not kept twice.
    for damaged in (b"", sound[:-1], sound[:500] + bytes([sound[500] ^ 1]) + sound[501:]):
        path.write_bytes(damaged)
        assert cache.load(key) is None
    cache.compile(key, eqx.apply_updates, [X, X], {})
    assert cache.load(key)(X, X).tolist() == [0, 2]
    path.rename(path.with_stem("0" * 64))
    assert cache.load("0" * 64) is None


def test_only_a_private_cache_is_read(cache, entry, monkeypatch):
    path, key = entry
    assert (cache.folder.stat().st_mode & 0o777, path.stat().st_mode & 0o777) == (0o700, 0o600)
    path.chmod(0o660)
    assert cache.load(key) is None
    path.chmod(0o600)
    cache.folder.chmod(0o707)
    with pytest.warns(UserWarning, match="others can write"):
        jm.use_cache(cache.folder)
    assert (cache_in_use(), jax.config.jax_compilation_cache_dir) == (None, None)
    cache.folder.chmod(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: path.stat().st_uid + 1)
    with pytest.warns(UserWarning, match="not yours"):
        assert (Cache.find(cache.folder), cache.load(key)) == (None, None)


def test_jaxs_entries_lie_in_a_folder_that_nobody_else_can_enter(cache):
    users_function()
    assert len(list(cache.jax_folder.glob("jit_mine-*"))) == 1
    assert cache.jax_folder.stat().st_mode & 0o777 == 0o700
    cache.jax_folder.chmod(0o770)
    with pytest.warns(UserWarning, match="others can write"):
        assert Cache.find(cache.folder) is None


def test_a_cache_that_the_user_set_stays_theirs(tmp_path):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "theirs"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 1e-9)
    jm.use_cache(tmp_path / "cache")
    cache = cache_in_use()
    assert jax.config.jax_compilation_cache_dir == str(tmp_path / "theirs")
    assert jax.config.jax_persistent_cache_min_compile_time_secs == 1e-9
    # If it came from their cache the second time, it would be broken once it was kept again.
    for _ in range(2):
        cache.compile("a" * 64, eqx.apply_updates, [X, X], {})
        assert cache.load("a" * 64)(X, X).tolist() == [0, 2]
    assert jax.config.jax_persistent_cache_min_compile_time_secs == 1e-9


def test_the_cache_is_bounded_and_removes_only_its_own(cache, entry, monkeypatch):
    path, key = entry
    tuning = "xla_gpu_per_fusion_autotune_cache_dir/1.textproto"
    ours = [f"{'a' * 64}.program", f"jit_f-{'b' * 64}-cache", tuning, f"{cache.jax_folder.name}/{tuning}"]
    older = [cache.folder / name for name in ("mine.program", "jax-notes/a", *ours)]
    for each in older:
        each.parent.mkdir(exist_ok=True)
        each.write_bytes(b"x")
        os.utime(each, (100, 100))
    os.utime(path, (1, 1))
    cache.load(key)
    monkeypatch.setattr(caching, "MOST_BYTES", path.stat().st_size)
    cache.trim()
    assert {each for each in cache.folder.rglob("*") if each.is_file()} == {path, *older[:2]}
    cache.compile("c" * 64, eqx.apply_updates, [X, X], {})  # Each new entry makes room for itself.
    assert not path.exists()


def test_the_key_follows_all_that_a_program_depends_on(tmp_path, monkeypatch):
    monkeypatch.setattr(executables, "_installation", executables._installation.__wrapped__)
    monkeypatch.setattr(executables, "_PACKAGE", tmp_path)
    keys = [key_of(jm.ExchangeMarket(jm.Linear([[1, 2]]), [[1, 1]], numeraire)) for numeraire in (0, 1)]
    for change in (
        lambda: (tmp_path / "a.py").write_text("1"),
        lambda: (tmp_path / "a.py").write_text("2"),
        lambda: monkeypatch.setattr(jax, "__version__", "99"),
        lambda: monkeypatch.setattr(executables, "processor", lambda: "another"),
        lambda: monkeypatch.setenv("XLA_FLAGS", "another"),
    ):
        change()
        keys.append(key_of(jm.Auto()))
    for setting in (jax.enable_x64(False), jax.default_matmul_precision("bfloat16")):
        with setting:
            keys.append(key_of(jm.Auto()))
    keys += map(key_of, (jm.Auto(1e-3), jm.Newton(), 1, 1.0, jnp.asarray(1.0), jnp.ones(())))
    assert None not in keys
    assert len(set(keys)) == len(keys)


class Mine(jm.Linear):
    pass


@functools.cache
def wrapped():
    pass


def test_a_users_code_is_never_kept_whole(cache):
    """It may have changed since, under the same name."""
    assert [key_of(each) for each in (Mine([[1.0]]), users_function, wrapped, functools.partial(users_function))] == [
        None
    ] * 4
    assert Tuned(lambda x: x + 1, ())(jnp.asarray(X)).tolist() == [1, 2]
    assert list(cache.folder.glob("*.program")) == []


def test_the_manuals_line_uses_the_command_lines_folder(tmp_path, monkeypatch):
    code = (ROOT / "docs" / "cache.md").read_text("utf-8").partition("```py\n")[2].partition("```")[0]
    exec(code, {})
    assert (cache_in_use(), jax.config.jax_compilation_cache_dir) == (None, None)  # The tests turn it off.
    monkeypatch.delenv("JAXMARKET_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    exec(code, {})
    assert cache_in_use().folder == tmp_path / "jaxmarket"


def test_a_kept_function_still_works_under_transformations(cache):
    add, x = Tuned(eqx.apply_updates, ()), jnp.asarray(X)
    assert add(x, x).tolist() == jax.jit(lambda: add(x, x))().tolist() == [0, 2]
    assert jax.grad(lambda x: add(x, x)[0])(x).tolist() == [2, 0]
    assert len(list(cache.folder.glob("*.program"))) == 1


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("stream", "lines"), [(Terminal, 1), (io.StringIO, 0)])
def test_the_notice_is_given_once_and_only_on_a_terminal(monkeypatch, stream, lines):
    def slow(x):
        notice._silenced.wait(5 * lines)  # Tracing lasts until the notice is given.
        return x

    monkeypatch.setattr(sys, "stderr", stream())
    warm, x = Tuned(lambda x: x, ()), jnp.asarray(X)
    monkeypatch.setattr(notice, "_PATIENCE", 1e3)
    warm(x)
    monkeypatch.setattr(notice, "_PATIENCE", 0)
    warm(x)
    jax.jit(Tuned(lambda x: x, ()))(x)
    assert sys.stderr.getvalue() == ""
    for _ in range(2):
        Tuned(lambda x: slow(x), ())(x)
    assert sys.stderr.getvalue().count("use_cache()") == lines


_SCRIPT = """
import json, sys
import jax, jaxmarket as jm
jm.use_cache(sys.argv[1])
traced = []
jax.monitoring.register_scalar_listener(lambda event, _, fun_name="": traced.append(fun_name))
eq = jm.solve(jm.FisherMarket(jm.CES(json.loads(sys.argv[2]), 0.5), [1, 2]))
print(json.dumps([eq.prices.tolist(), " ".join(traced)]))
"""


@pytest.mark.slow
def test_a_second_process_neither_traces_nor_compiles_a_plain_solve(tmp_path):
    commands = ([sys.executable, "-c", _SCRIPT, tmp_path, values] for values in ("[[1], [2]]", "[[1, 1], [2, 2]]"))
    first, second = (json.loads(subprocess.check_output(command, cwd=ROOT)) for command in commands)
    assert (first[0], second[0]) == (pytest.approx([3], 1e-3), pytest.approx([1.5, 1.5], 1e-3))
    (program,) = tmp_path.glob("*.program")
    assert (program.name[:16] in first[1], program.name[:16] in second[1]) == (True, False)
