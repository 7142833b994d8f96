"""Being a good JAX citizen: one trace, portable lowering, batches and devices."""

import functools
import os
import re
import shutil
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest
from cases import BASIC, FAMILIES, ROOT, draw, market, sampled, slow_unless
from numpy.testing import assert_allclose

import jaxmarket as jm
from jaxmarket._runtime import device
from jaxmarket._runtime.chunks import chunked_under_vmap


def test_new_values_settings_and_names_do_not_retrace(monkeypatch):
    traces, original = [], jm.CobbDouglas._faults
    monkeypatch.setattr(jm.CobbDouglas, "_faults", lambda *args: traces.append(1) or original(*args))
    for seed, epsilon in enumerate([0.1, 0.2, 1]):
        values, budgets, supply = draw(seed, 4, 3)
        utility = jm.CobbDouglas(values).named(goods=[f"{seed}{good}" for good in "abc"])
        assert (
            jm.solve(jm.FisherMarket(utility, budgets.tolist(), supply), jm.Tatonnement(epsilon)).market.good_names[0]
            == f"{seed}a"
        )
    assert len(traces) == 1


@pytest.mark.parametrize("family", slow_unless(BASIC, FAMILIES))
def test_the_solve_and_its_gradient_lower_for_cuda(family):
    base = market(family)
    solver = jm.Tatonnement(0.1) if family == "linear" else None  # Its derivative runs the default solver too.

    def prices(budgets):
        return jm.solve(eqx.tree_at(lambda m: m.budgets, base, budgets), solver).prices[0]

    text = jax.export.export(jax.jit(jax.value_and_grad(prices)), platforms=["cuda"])(base.budgets).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.parametrize("family", slow_unless(["linear"], FAMILIES))
def test_strict_promotion(family):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        slopes = eqx.filter_eval_shape(eqx.filter_grad(lambda m: jm.solve(m).prices[0]), market(family))
        bundles = eqx.filter_eval_shape(lambda m: m.utility.demand(m.supply, m.budgets), market(family))
    assert (slopes.budgets.shape, bundles.shape) == ((6,), (6, 5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "solver"),
    [
        (lambda: jm.FisherMarket(jm.Linear(draw(0, 30, 20)[0])), None),
        (lambda: market("steiner-tree"), None),
        (lambda: market("linear"), jm.Tatonnement(0.2)),
    ],
)
def test_what_a_gpu_would_run_gives_the_same_answers(build, solver, monkeypatch):
    expected, choices = jm.solve(build(), solver), []

    def as_on_a_gpu(*arguments, default, cpu):
        choices.append(cpu)
        return default(*arguments)

    monkeypatch.setattr(jax.lax, "platform_dependent", as_on_a_gpu)
    jax.clear_caches()
    found = jm.solve(build(), solver)
    jax.clear_caches()
    assert choices
    assert_allclose(found.utilities, expected.utilities, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("family", [jm.Linear, lambda values: jm.CES(values, -9.0)], ids=["interior point", "Newton"])
def test_markets_that_take_turns_in_lanes_get_their_own_results(family):
    values, endowments = np.random.default_rng(0).random((2, 70, 4, 4)) ** 3
    endowments[5] *= -1
    markets = jax.vmap(lambda v, e: jm.ExchangeMarket(family(v), e))(values, endowments)
    found, expected = (jm.solve_batch(markets, chunk_size=lanes) for lanes in (4, 1))
    assert expected.status.tolist() == [jm.Status.INVALID_INPUT * (k == 5) for k in range(70)]
    assert np.ptp(expected.steps[6:]) > 3
    assert found.status.tolist() == expected.status.tolist()
    assert found.steps.tolist() == expected.steps.tolist()
    assert_allclose(found.prices, expected.prices, rtol=1e-9)


@pytest.mark.slow
def test_a_batch_in_lanes_is_differentiated():
    weights, endowments = np.random.default_rng(0).random((2, 40, 3, 3))

    def total(endowments):
        economies = jax.vmap(lambda w, e: jm.ExchangeMarket(jm.CobbDouglas(w), e))(weights, endowments)
        return jm.solve_batch(economies, chunk_size=2).prices[:, 0].sum()

    slopes, step = jax.jit(jax.value_and_grad(total)), 1e-6 * weights
    difference = (slopes(endowments + step)[0] - slopes(endowments - step)[0]) / 2
    assert_allclose(np.vdot(slopes(endowments)[1], step), difference, rtol=1e-6)


@pytest.mark.slow
def test_a_batchs_gradient_keeps_no_workspace():
    def total(values):
        return jm.solve_batch(jax.vmap(lambda v: jm.FisherMarket(jm.Linear(v)))(values)).prices[:, 0].sum()

    shape = (16_384, 50, 20)
    compiled = jax.jit(jax.grad(total)).lower(jax.ShapeDtypeStruct(shape, float)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * 8 * np.prod(shape)


@pytest.mark.slow
def test_no_lapack_call_is_batched_on_a_cpu():
    """Several at once can deadlock jaxlib's thread pool."""
    ring = jm.Network(range(20), [*range(1, 20), 0], directed=False)
    utilities = [jm.Flow(ring, [0, 5], [7, 9]), jm.Concave(lambda a, x: a @ x**0.5, np.ones((2, 20)))]
    slope = jax.vmap(jax.grad(lambda budgets: jm.solve(jm.FisherMarket(utilities, budgets)).allocation[0, 0]))
    calls = [line for line in jax.jit(slope).lower(np.ones((3, 4))).as_text().splitlines() if "@lapack" in line]
    assert calls
    assert not [line for line in calls if re.search(r"tensor<\d+x\d+x\d+", line)]


@pytest.mark.slow
def test_solve_batch_matches_single_solves_and_differentiates():
    markets = [market("ces", seed) for seed in range(7)]
    batch = jm.solve_batch(markets, chunk_size=3)
    assert_allclose(batch.allocation, [jm.solve(each).allocation for each in markets], rtol=1e-9)
    assert "7 converged" in repr(batch)
    slopes = eqx.filter_grad(lambda m: (jm.solve_batch(m, chunk_size=3).prices * m.supply).sum())(batch.market)
    assert_allclose(slopes.budgets, 1, rtol=1e-9)


@pytest.mark.parametrize(("family", "solver"), [("quasi-linear", None), ("sparse-linear", jm.Tatonnement(0.3))])
@pytest.mark.slow
def test_a_batch_shared_among_cores_keeps_its_order_names_and_statuses(family, solver, monkeypatch):
    monkeypatch.setattr(device, "current", lambda: device.Device("cpu", 1e9, cores=3))
    markets = [market(family, seed) for seed in range(11)]
    markets = [jm.FisherMarket(m.utility.named(goods="abcde"), m.budgets, m.supply) for m in markets]
    markets[7] = eqx.tree_at(lambda m: m.budgets, markets[7], -markets[7].budgets)
    jax.config.update("jax_enable_x64", False)  # It stays on in this thread alone, through the fixture.
    try:
        batch = jm.solve_batch(markets, solver, chunk_size=2)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert batch.market.good_names == tuple("abcde")
    assert batch.status.tolist() == [jm.Status.INVALID_INPUT * (k == 7) for k in range(11)]
    for k in set(range(11)) - {7}:
        assert_allclose(batch.prices[k], jm.solve(markets[k], solver).prices, rtol=1e-10)


def test_a_market_that_is_a_constant_can_be_solved_inside_jit():
    """Its arrays are concrete there, but the call is not eager."""
    constant = market("cobb-douglas")
    assert_allclose(jax.jit(lambda: jm.solve(constant).prices)(), jm.solve(constant).prices, rtol=1e-12)


def test_a_request_that_cannot_fit_is_refused_at_once():
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*sparse"):
        jm.Linear(np.broadcast_to(1.0, (10**7, 10**6)))
    with pytest.raises(MemoryError, match="GB"):
        jm.solve(jm.FisherMarket(jm.Concave(lambda a, x: a * x.cumsum()[-1], np.ones(10), num_goods=10**6)))


def test_importing_loads_only_the_core_and_changes_no_setting():
    code = (
        "import sys, jax, jaxmarket; "
        "print(jax.config.jax_enable_x64, {'pandas', 'matplotlib', 'click'} & set(sys.modules))"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "False set()\n"
    )


@pytest.mark.slow
@pytest.mark.parametrize("check", ["traders", "markets", "own_mesh", "training", *sampled([], ["second_order"])])
def test_several_devices_give_the_same_answers(check):
    subprocess.run(
        [sys.executable, ROOT / "tests" / "on_devices.py", check],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"},
        check=True,
        timeout=400,
    )


@pytest.mark.slow
@pytest.mark.parametrize("shard", ["markets", "traders"])
def test_two_processes_over_loopback(shard, tmp_path):
    """In a network namespace of their own, since Gloo opens listeners on whatever interface it finds."""
    isolate = ["unshare", "--net", "--uts"]
    if not shutil.which("unshare") or subprocess.run([*isolate, "true"], capture_output=True).returncode:
        pytest.skip("cannot make a private network namespace")
    config, settings = (
        ROOT / "configs" / "quickstart.yaml",
        ["seeds=3", "market.traders=21", "market.family=ces", "market.rho=0.5"],
    )
    command = [
        sys.executable,
        "-m",
        "jaxmarket",
        "run",
        config,
        *settings,
        f"devices.shard={shard}",
        "--out",
        tmp_path / "two",
    ]
    subprocess.run([*isolate, sys.executable, ROOT / "tests" / "two_processes.py", *command], check=True, timeout=400)
    alone, two = jm.runs.run(config, settings, out=tmp_path / "one"), jm.runs.load(tmp_path / "two")
    assert_allclose(two.arrays["allocation"], alone.arrays["allocation"], rtol=1e-9)
    assert len(two.tables["traders"]) == 63


def test_a_search_is_chunked_under_any_vmap():
    def halvings(x, floor):
        def search():
            return jax.lax.while_loop(lambda s: s[0] > floor, lambda s: (s[0] / 2, s[1] + 1), (x, 0 * x))[1]

        return x * chunked_under_vmap(search, 4)

    x, floors = np.linspace(3, 900, 22), np.array([1.0, 2.5])
    expected = np.ceil(np.log2(x[None] / floors[:, None]))
    over_x, over_floors = (functools.partial(jax.vmap, in_axes=axes) for axes in ((0, None), (None, 0)))
    for slopes, order in ((over_floors(over_x(jax.grad(halvings))), 1), (over_x(over_floors(jax.grad(halvings))), -1)):
        assert_allclose(slopes(x, floors).transpose((0, 1)[::order]), expected)
        assert "scan" in str(jax.make_jaxpr(slopes)(x, floors))
    total = jax.jit(jax.grad(lambda x: over_x(halvings)(x, 1.0).sum()))
    assert_allclose(total(x), expected[0])
    loops = [jax.export.export(total, platforms=[each])(x).mlir_module() for each in ("cpu", "cuda")]
    assert [text.count("stablehlo.while") for text in loops] == [2, 1]


def test_a_large_vmap_of_solve_searches_in_chunks():
    markets = jax.vmap(lambda weights: jm.FisherMarket(jm.CobbDouglas(weights)))(np.ones((4096, 20, 10)))
    text = jax.jit(jax.vmap(jm.solve)).lower(markets).as_text()
    assert not [line for line in text.splitlines() if "stablehlo.while" in line and "<4096x" in line]
