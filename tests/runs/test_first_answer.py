"""What makes the command line's first answer quick: padding, a cache of programs, and few imports."""

import json
import subprocess
import sys

import jax
import numpy as np
import pytest
import reference
from cases import ROOT
from numpy.testing import assert_allclose

import jaxmarket as jm
from jaxmarket._cli import _process
from jaxmarket._runtime import cache as caching
from jaxmarket._runtime.cache import Cache
from jaxmarket._runtime.padding import SMALL_SHAPES, padded, trimmed
from jaxmarket._runtime.solving import run_solve, solving_once
from jaxmarket.runs._config.schema import Devices

MARKETS = {
    "linear": lambda values, budgets: jm.FisherMarket(jm.Linear(values), budgets),
    "quasi-linear": lambda values, budgets: jm.FisherMarket(jm.QuasiLinear(values), budgets),
    "leontief": lambda values, budgets: jm.FisherMarket(jm.Leontief(values), budgets),
    "ces": lambda values, budgets: jm.FisherMarket(jm.CES(values, np.linspace(-2, 0.7, len(values))), budgets),
}


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMARKET_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(caching, "_in_use", Cache.find())
    return caching.cache_in_use()


@pytest.mark.slow
@pytest.mark.parametrize("name", MARKETS)
def test_padding_changes_no_answer_and_shapes_share_a_program(name, cache):
    rng = np.random.default_rng(0)
    tied = rng.integers(1, 3, (7, 4)).astype(float)
    for values, budgets in ((rng.random((7, 4)), rng.random(7)), (tied, np.arange(7.0)), (rng.random((33, 20)), None)):
        market = MARKETS[name](values, budgets)
        with solving_once():
            eq = jm.solve(market)
        assert (eq.converged, eq.market is market) == (True, True)
        assert (eq.allocation.shape, eq.satiated.shape) == (values.shape, values.shape[:1])
        if len(values) == 7:
            plain = jax.jit(jm.solve)(market)  # Never padded.
            unless_tied = () if values is tied else ("spending", "allocation", "satiated")
            for field in ("prices", "utilities", "demand", "revenue", *unless_tied):
                assert_allclose(getattr(eq, field), getattr(plain, field), rtol=1e-7, atol=1e-9, err_msg=field)
            assert_allclose(eq.certificate.residual, jm.certify(market, eq.prices, eq.allocation).residual, atol=1e-13)
    # The tied Leontief market has many prices. So it needs the rescues, and is then solved in its own shape.
    assert len(list(cache.folder.glob("*.program"))) == 1 + 3 * (name == "leontief")


def test_an_answer_that_uses_the_padding_is_refused():
    market = jm.FisherMarket(jm.CobbDouglas([[1.0, 2.0]]))
    eq = run_solve(padded(market, jm.Auto(), SMALL_SHAPES), jm.Auto(), None, jm.Implicit(), 0)
    assert trimmed(eq, market) is not None
    assert trimmed(eq, jm.FisherMarket(jm.CobbDouglas([[1.0]]))) is None
    # Any two prices that add up to 1 would clear this one.
    assert trimmed(eq, jm.FisherMarket(jm.Leontief([[1.0, 1.0]]))) is None


def test_an_eager_loop_over_small_shapes_compiles_one_solve(caplog):
    rng, shapes = np.random.default_rng(0), zip(np.linspace(5, 30, 10), np.linspace(3, 12, 10), strict=True)
    markets = [jm.FisherMarket(jm.Linear(rng.random((int(m), int(n))))) for m, n in shapes]
    with jax.log_compiles():
        equilibria = [jm.solve(market) for market in markets]
    assert sum(record.getMessage().startswith("Compiling") for record in caplog.records) <= 3
    for eq in equilibria:
        assert reference.residual(reference.linear(np.asarray(eq.market.utility.values)), eq) < 1e-8


@pytest.mark.parametrize(("own", "bound"), [("", "127.0.0.1:1"), ("127.0.0.2:2", "127.0.0.2:2")])
def test_a_users_bind_address_is_kept(monkeypatch, own, bound):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **settings: calls.append(settings))
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", own)
    _process.configure(Devices(coordinator="127.0.0.1:1", processes=2, process=0))
    assert calls == [{"coordinator_bind_address": bound, "cluster_detection_method": "deactivate"}]


_COMMAND = """
import sys
import jaxmarket
from jaxmarket._cli import main
from jaxmarket._runtime.executables import Executable
if sys.argv[1].endswith("later.csv"):
    Executable.of = None
main(["solve", "--json", sys.argv[1]], standalone_mode=False)
jaxmarket.solve
assert not {"matplotlib", "optax", "networkx", "tqdm", "jinja2", "topohub"} & set(sys.modules)
"""


@pytest.mark.slow
def test_a_later_process_compiles_nothing_and_imports_little(cache, tmp_path):
    (tmp_path / "first.csv").write_text("buyer,tea,rum\nAnn,3,2\nBo,1,4\n")
    (tmp_path / "later.csv").write_text("buyer,a,b,c\nAnn,1,4,3\nBo,4,2,1\nCy,1,1,2\n")
    for name, prices in (("first.csv", {"tea": 1, "rum": 1}), ("later.csv", {"a": 1, "b": 1, "c": 1})):
        done = subprocess.run([sys.executable, "-c", _COMMAND, tmp_path / name], cwd=ROOT, capture_output=True)
        assert done.returncode == 0, done.stderr
        done = json.loads(done.stdout)
        assert (done["prices"], done["price_error"] < 1e-6) == (pytest.approx(prices), True)
