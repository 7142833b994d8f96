"""Too little memory, and devices without float64."""

import types
from pathlib import Path

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import pytest
from cheap_runs import SMALL
from click.testing import CliRunner

from jaxmarket._cli import _process, _solve, main
from jaxmarket._numerics import memory
from jaxmarket.runs import ConfigError, run
from jaxmarket.runs._execute import precision as _precision
from jaxmarket.runs._execute import runner as _runner


@pytest.fixture(autouse=True)
def _inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("c.yaml").write_text(SMALL)
    Path("v.csv").write_text("1,2\n5,3\n4,4\n")


def _in_xla(*_):
    jnp.ones(2**57).block_until_ready()  # More than any processor can address.


@pytest.mark.parametrize("allocate", [_in_xla, lambda *_: np.ones(2**57), lambda *_: bytes(2**60)])
@pytest.mark.parametrize(("line", "remedy"), [("solve v.csv", "long form"), ("run c.yaml", "chunk_size")])
def test_running_out_of_memory_gives_a_remedy_and_2(monkeypatch, allocate, line, remedy):
    monkeypatch.setattr(_solve, "solve", lambda *_, **__: allocate())
    monkeypatch.setattr(_runner, "Computer", allocate)
    result = CliRunner().invoke(main, line.split())
    assert (result.exit_code, "Traceback" in result.stderr) == (2, False)
    assert "not enough memory" in result.stderr
    assert remedy in result.stderr


def test_a_crash_is_not_taken_for_a_failure_to_converge(monkeypatch):
    monkeypatch.setattr(_solve, "solve", lambda *_, **__: 1 / 0)
    result = CliRunner().invoke(main, ["solve", "v.csv"])
    assert (result.exit_code, "ZeroDivisionError" in result.stderr) == (3, True)


V1, V2 = "cgroup cgroup rw,memory", "cgroup2 cgroup2 rw"
UNLIMITED = 2**63 - 4096


@pytest.mark.parametrize(
    ("groups", "root", "system", "files"),
    [
        ("0::/slurm/job/step", "/", V2, {"slurm/job/step/memory.max": "max", "slurm/job/memory.max": 5000}),
        ("0::/a/b", "/", V2, {"a/b/memory.max": 5000, "a/memory.max": 7000, "c/memory.max": 1}),
        ("0::/", "/", V2, {"memory.max": 5000}),
        (
            "5:cpu,cpuacct:/other\n4:memory:/job/step\n0::/",
            "/",
            V1,
            {"job/step/memory.limit_in_bytes": UNLIMITED, "job/memory.limit_in_bytes": 5000},
        ),
        ("4:memory:/docker/x/y", "/docker/x", V1, {"memory.limit_in_bytes": 7000, "y/memory.limit_in_bytes": 5000}),
    ],
)
def test_the_tightest_control_group_bounds_memory(tmp_path, monkeypatch, groups, root, system, files):
    Path("cgroup").write_text(groups)
    Path("mountinfo").write_text(f"1 0 0:1 / / rw - ext4 disk rw\n2 1 0:2 {root} tree rw shared:4 - {system}\n")
    for name, limit in files.items():
        Path("tree", name).parent.mkdir(parents=True, exist_ok=True)
        Path("tree", name).write_text(f"{limit}\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    assert memory._memory_of.__wrapped__(jax.devices("cpu")[0]) == 5000


def test_memory_is_that_of_the_default_device(monkeypatch):
    class Accelerator:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": 123}

    cpu, host = jax.devices("cpu")[0], memory._memory_of(jax.devices("cpu")[0])
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [cpu if backend == "cpu" else Accelerator()])
    assert memory.device_memory() == 123
    for choice in (cpu, "cpu"):
        with jax.default_device(choice):
            assert memory.device_memory() == host


@pytest.fixture(params=["tpu", "METAL"])
def settings(request, monkeypatch):
    """JAX's settings as they would be changed on a machine with such a device."""
    values = {"jax_platforms": None}
    monkeypatch.setattr(jax, "config", types.SimpleNamespace(values=values, update=values.__setitem__))
    device = types.SimpleNamespace(platform=request.param)
    monkeypatch.setattr(_precision, "device_in_use", lambda: device)
    monkeypatch.setattr(jax.extend.backend, "clear_backends", lambda: vars(device).update(platform="cpu"))
    return values


def test_the_command_line_moves_to_the_cpu_for_float64(settings):
    _process.configure(None, "float32")
    assert settings == {"jax_platforms": None, "jax_enable_x64": False}
    with pytest.warns(UserWarning, match="the CPU is used"):
        _process.configure()
    assert settings == {"jax_platforms": "cpu", "jax_enable_x64": True}


def test_a_device_that_was_chosen_is_refused(settings):
    settings["jax_platforms"] = "tpu"
    with pytest.raises(ConfigError, match=r"JAX_PLATFORMS=cpu.*float32"):
        _process.configure()
    with pytest.raises(ConfigError, match="cannot solve in float64"):
        run("c.yaml")
