"""Settings for the tests and the docstring examples."""

import atexit
import doctest
import gc
import importlib.metadata
import inspect
import os
import re
import shutil
import tempfile

# The tests' markets are small and their time goes into compiling, so ask XLA for unoptimised code.
_FLAGS = ["--xla_backend_optimization_level=0", "--xla_disable_hlo_passes=while-loop-invariant-code-motion"]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_llvm_disable_expensive_passes=true"]
    _FLAGS.append("--xla_cpu_parallel_codegen_split_count=1")  # The workers keep the cores busy already.
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.update(JAXMARKET_CACHE="", MPLBACKEND="agg")
# Workers and subprocesses inherit JAX's persistent cache, so that each program is compiled once among them all.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxmarket-tests-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")

import jax  # noqa: E402
import pytest  # noqa: E402

import jaxmarket  # noqa: E402

jax.config.update("jax_enable_x64", True)


def _approx(expected: object, *tolerances: float, **options: object) -> object:
    """From release 9.2, pytest's `approx` reads `expected.flat`, which JAX's arrays refuse."""
    return _plain_approx(
        jax.device_get(expected) if isinstance(expected, jax.Array) else expected, *tolerances, **options
    )


_plain_approx, pytest.approx = pytest.approx, _approx


@pytest.fixture(autouse=True)
def _examples(request: pytest.FixtureRequest, doctest_namespace: dict) -> object:
    """Docstring examples run as a newcomer's code would: in float32."""
    doctest_namespace.update(jm=jaxmarket, jax=jax, jnp=jax.numpy)
    with jax.enable_x64(not isinstance(request.node, pytest.DoctestItem)):
        yield


def _is_defined_in(finder: doctest.DocTestFinder, module: object, thing: object) -> bool:
    """A public class names the package as its module, which would hide its examples from doctest."""
    if module and isinstance(thing, type) and thing.__module__.partition(".")[0] == "jaxmarket":
        return re.search(rf"^class {thing.__name__}\b", inspect.getsource(module), re.MULTILINE) is not None
    return _from_module(finder, module, thing)


_from_module, doctest.DocTestFinder._from_module = doctest.DocTestFinder._from_module, _is_defined_in
_QUICK_EXAMPLES = ("solve", "FisherMarket", "Linear", "Equilibrium", "certify")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config: pytest.Config) -> None:
    """Neighbouring tests share compiled programs, so each worker should keep to one stretch of them."""
    if getattr(config.option, "dist", None) == "load":
        config.option.dist = "worksteal"


def pytest_itemcollected(item: pytest.Item) -> None:
    """Most examples compile a program of their own, and a docstring cannot carry a marker."""
    if isinstance(item, pytest.DoctestItem) and item.name.rpartition(".")[2] not in _QUICK_EXAMPLES:
        item.add_marker(pytest.mark.slow)


def pytest_collection_finish() -> None:
    """Tracing makes millions of objects, and Python's default collection of them takes a quarter of its time."""
    gc.freeze()
    gc.set_threshold(100_000, 20, 20)


def pytest_runtest_teardown() -> None:
    """Each compiled kernel takes memory maps, of which Linux allows a process about 65,000."""
    maps = "/proc/self/maps"
    if os.path.exists(maps):
        with open(maps) as file:
            if sum(1 for _ in file) > 25_000:
                jax.clear_caches()
