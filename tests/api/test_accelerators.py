"""What differs on a GPU, shown on a CPU that stands in for one."""

import math
import os
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmarket as jm
from jaxmarket._numerics import memory
from jaxmarket._numerics.graphs.arcs import Arcs
from jaxmarket._numerics.graphs.tracing import Tracing
from jaxmarket._numerics.linalg.clusters import preconditioner
from jaxmarket._runtime import cache, device, lanes, solving
from jaxmarket._runtime.workload import chunk_size_for
from jaxmarket.runs._config.reading import read_config
from jaxmarket.runs._execute.chunks import chunks
from jaxmarket.runs._execute.merge import Part

H100 = device.Device("gpu", 63.7e9, cores=16)


@pytest.fixture
def on_gpu(monkeypatch):
    monkeypatch.setattr(device, "current", lambda: H100)


@pytest.fixture
def shuffle_scatters(monkeypatch):
    """Once this is called, a scatter adds its terms in a new order each time, as a GPU's atomics do."""
    plain = jax.ops.segment_sum

    def shuffled(terms, places, *rest, **options):
        order = jnp.argsort(jax.lax.rng_uniform(0.0, 1.0, places.shape))
        return plain(terms[order], places[order], *rest, **options)

    return lambda: monkeypatch.setattr(jax.ops, "segment_sum", shuffled)


@pytest.mark.usefixtures("on_gpu")
@pytest.mark.parametrize("seeds", [2048, 200_000])
def test_a_part_solves_about_its_share_of_a_run_in_several_chunks(seeds):
    market = {"family": "linear", "traders": 20, "goods": 10}
    config, points = read_config({"market": market, "solver": {"name": "tatonnement"}, "seeds": seeds}, ())
    sizes = [chunk.size for chunk in chunks(config, points, [Part(2, 8).of(seeds)])]
    assert len(sizes) >= 4
    assert seeds / 8 <= sum(sizes) <= 1.25 * seeds / 8


@pytest.mark.usefixtures("on_gpu")
def test_exchange_economies_do_not_wait_for_the_slowest(monkeypatch):
    monkeypatch.setattr(lanes, "search_in_lanes", lambda markets, method, width: width)
    table = jax.ShapeDtypeStruct((100_000, 6, 5), float)

    def width(values, endowments):
        markets = jax.vmap(lambda v, w: jm.ExchangeMarket(jm.Leontief(v), w))(values, endowments)
        return lanes.first_searches(markets, jm.Auto(), chunk_size_for(markets))

    assert 1024 <= eqx.filter_eval_shape(width, table, table) <= 100_000 / 50


def _bytes_of_a_chunk(market, function, example, tangents=0):
    batch = jnp.ones((16, *example))
    each = jax.jit(jax.vmap(function)).lower(batch).compile().memory_analysis().temp_size_in_bytes / 16
    return each * chunk_size_for(market, tangents)


@pytest.mark.slow
@pytest.mark.usefixtures("on_gpu")
def test_a_chunk_of_steiner_trees_fits_the_card(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arguments, default, cpu: default(*arguments))
    grid = [(k, k + step) for k in range(30) for step in (1, 6) if k + step < 30 and (step == 6 or k % 6 < 5)]
    rng, network = np.random.default_rng(0), jm.Network(*np.transpose(grid), directed=False)
    trees = jm.FisherMarket(jm.SteinerTree(network, [rng.choice(30, 12, replace=False).tolist() for _ in range(16)]))
    needed = _bytes_of_a_chunk(trees, lambda prices: trees.utility._cheapest_recipes(prices)[0], (len(grid),))
    assert H100.memory / 40 < needed < H100.memory / 2


@pytest.mark.slow
@pytest.mark.usefixtures("on_gpu")
def test_a_chunk_of_jacobians_fits_the_card():
    weights = jnp.asarray(np.random.default_rng(0).uniform(0.1, 1, (20, 10)))

    def slopes(supply):
        return jax.jacfwd(lambda w: jm.solve(jm.FisherMarket(jm.CES(w, 0.5), supply=supply)).prices)(weights)

    needed = _bytes_of_a_chunk(jm.FisherMarket(jm.CES(weights, 0.5)), slopes, (10,), tangents=weights.size)
    assert H100.memory / 40 < needed < H100.memory / 2


def test_a_card_without_statistics_is_not_given_the_hosts_memory(monkeypatch):
    card = types.SimpleNamespace(platform="gpu", memory_stats=lambda: None)
    assert memory._memory_of.__wrapped__(card) == math.inf
    market = jm.FisherMarket(jm.Linear(np.ones((20, 10))))
    monkeypatch.setattr(device, "current", lambda: H100)
    known = chunk_size_for(market)
    monkeypatch.setattr(device, "current", lambda: H100._replace(memory=math.inf))
    assert 1000 < chunk_size_for(market) < known / 10


@pytest.mark.parametrize("back_arcs", [[], [(30, 20), (12, 11)]])
def test_tracing_stops_in_any_order_of_adding(monkeypatch, shuffle_scatters, back_arcs):
    nodes, rng, turns, loop = 50, np.random.default_rng(0), [], jax.lax.while_loop
    pairs = [(tail, head) for head in range(1, nodes) for tail in range(max(head - 3, 0), head)] + back_arcs
    tails, heads = np.array(pairs, np.int32).T
    tracing = Tracing.of(Arcs(tails, heads, np.arange(len(pairs))), rng.random((len(pairs), 1)), nodes)
    deliveries, moves = rng.random((nodes, 1)), np.zeros((nodes, nodes))
    moves[tails, heads] = tracing.parts[:, 0]

    def counted(going, body, start):
        return loop(going, lambda state: (jax.debug.callback(lambda: turns.append(1)), body(state))[1], start)

    shuffle_scatters()
    monkeypatch.setattr(jax.lax, "while_loop", counted)
    flows = jax.jit(Tracing.carrying)(tracing, deliveries)
    jax.effects_barrier()
    np.testing.assert_allclose(flows, tracing.parts * np.linalg.solve(np.eye(nodes) - moves, deliveries)[heads], 1e-13)
    assert len(turns) <= (10 if back_arcs else 1) * nodes


def test_the_clusters_preconditioner_is_the_same_in_any_order_of_adding(shuffle_scatters):
    nodes, rng = 4000, np.random.default_rng(0)
    links = np.array([(k, k + 1) for k in range(nodes - 1) if k < nodes // 2 or (k + 1) % 10], np.int32).T
    terms = links, 10 ** rng.uniform(3, 6, links.shape[1]), rng.uniform(0.5, 1, nodes)
    ordered = jax.jit(lambda *terms: preconditioner(*terms)(jnp.ones(nodes)))(*terms)
    shuffle_scatters()
    np.testing.assert_allclose(jax.jit(lambda *terms: preconditioner(*terms)(jnp.ones(nodes)))(*terms), ordered, 1e-10)


def _exact(x):
    """Stand in for a user's matrix product, which is spoilt unless full precision has been asked for."""
    return x * (1 if jax.config.values["jax_default_matmul_precision"] == "highest" else 1.01)


def _town(budget, supply=1.0):
    return jm.FisherMarket(jm.CobbDouglas([[1.0]]), _exact(budget), supply)


def _price(eq, *_):
    return _exact(eq.prices[0])


def _trained():
    optimizer, rows = optax.sgd(0.5), np.ones(4)
    found = jm.train(lambda *x: -((_price(*x) - 3) ** 2), _town, jnp.ones(()), rows, optimizer=optimizer, steps=2)
    return found.params


def _designed():
    market = jm.FisherMarket(jm.CobbDouglas([[1.0]]), 3.0)
    return jm.design(_price, market, lambda m: m.budgets, constraint=jm.Bounds(1, 3), steps=2).history.objective[0]


@pytest.mark.parametrize(
    "three",
    [
        lambda: jm.estimate(_town, 1.0, np.array([1.0, 2.0]), prices=[[3], [1.5]]).params,
        lambda: jm.solve_for(_town, lambda eq, _: _price(eq) - 3, 1.0).instruments,
        lambda: jm.propagate(_price, _town, np.array([2.0, 4.0])).estimate,
        lambda: jm.bootstrap(_price, jm.FisherMarket(jm.CobbDouglas([[1.0]]), 3), 0, draws=4).estimate,
        lambda: jm.simulate(lambda step: _town(3.0), jm.Additive(0.1), 1).prices[0, 0],
        _trained,
        _designed,
    ],
)
@pytest.mark.slow
def test_users_functions_get_full_precision(three):
    assert float(three()) == pytest.approx(3, rel=1e-6)


def test_work_that_is_committed_to_the_cpu_is_planned_for_it(monkeypatch):
    cpu, real = jax.devices("cpu")[0], device.device_in_use
    beside_a_gpu = types.SimpleNamespace(platform="gpu")
    monkeypatch.setattr(device, "device_in_use", lambda: real() if jax.config.jax_default_device else beside_a_gpu)
    for tree, devices, platform in (
        (jnp.ones(1), None, "gpu"),
        (jax.device_put(jnp.ones(1), cpu), None, "cpu"),
        (jnp.ones(1), [cpu], "cpu"),
    ):
        with device.placed_like(tree, devices):
            assert device.current().platform == platform


def test_small_plain_solves_share_a_program_on_any_device(monkeypatch):
    asked, search = [], solving._search
    monkeypatch.setattr(solving, "is_plain_on_cpu", lambda _: False)
    monkeypatch.setattr(solving, "_search", lambda *x: asked.append((x[0].shape, x[-1])) or search(*x))
    for traders in (2, 3):
        assert jm.solve(jm.FisherMarket(jm.CobbDouglas(np.ones((traders, 2))))).prices[0] == pytest.approx(traders / 2)
    assert asked == [((32, 16), ())] * 2


def test_no_cache_is_used_among_several_hosts(monkeypatch, tmp_path):
    monkeypatch.setattr(jax.distributed, "is_initialized", lambda: True)
    jm.use_cache(tmp_path)
    assert (cache.cache_in_use(), os.listdir(tmp_path)) == (None, [])
