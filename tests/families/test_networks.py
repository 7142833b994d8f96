"""Flow and Steiner markets, rechecked with SciPy, NetworkX and enumeration."""

import itertools
from unittest import mock

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import reference
from cases import ROOT, data, sampled, slow_unless
from numpy.testing import assert_allclose

import jaxmarket as jm
from jaxmarket.io._domains.networks import sndlib_names


def recheck(eq, tolerance=1e-8):
    """Conservation, capacities, the through-node rule, budgets and cheapest paths, from the dense allocation."""
    flow, (prices, rates, budgets, supply) = (
        eq.market.utility,
        map(np.asarray, (eq.prices, eq.rates, eq.incomes, eq.market.supply)),
    )
    network, sources, sinks, allocation = (
        flow.network,
        np.asarray(flow.sources),
        np.asarray(flow.sinks),
        np.asarray(eq.allocation),
    )
    funded, tails, heads = budgets > 0, np.asarray(network.tails), np.asarray(network.heads)
    assert (allocation.sum(axis=0) <= supply * (1 + tolerance)).all()
    assert prices @ (supply - allocation.sum(axis=0)) <= tolerance * budgets.sum()
    assert_allclose(allocation @ prices, budgets, rtol=tolerance)
    assert_allclose(
        (rates * reference.distances(network, prices, sources, sinks))[funded], budgets[funded], rtol=tolerance
    )
    for trader in np.flatnonzero(funded)[:: 1 + len(rates) // 12]:
        used = np.zeros_like(prices)
        for edges, rate in eq.paths(int(trader)):
            node, visited = sources[trader], []
            for edge in edges:
                assert node == tails[edge] or (node == heads[edge] and not network.directed)
                assert node == sources[trader] or network.through[node]
                node = tails[edge] + heads[edge] - node
                visited.append(node)
            assert node == sinks[trader]
            assert len(set(visited)) == len(visited)
            used[edges] += rate
        assert_allclose(used, allocation[trader], atol=tolerance * rates[trader])
        assert_allclose(sum(rate for _, rate in eq.paths(int(trader))), rates[trader], rtol=tolerance)


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.slow
def test_random_flow_markets(directed):
    """With parallel edges, a loop, a closed node, free links, zero capacities and zero budgets."""
    ring = np.arange(9)
    tails, heads = np.r_[ring, (ring + 1) % 9, 0, 0, 2, 4, 7, 3], np.r_[(ring + 1) % 9, ring, 4, 4, 6, 8, 1, 3]
    flow = jm.Flow(jm.Network(tails, heads, directed, no_through=[5]), [0, 0, 1, 5, 6, 8, 8], [4, 6, 5, 2, 4, 3, 3])
    for seed in range(30):
        rng = np.random.default_rng(seed)
        budgets, supply = (
            10 ** rng.uniform(-seed / 10, seed / 10, 7),
            rng.integers(1, 4, 24) * 10.0 ** rng.integers(0, 2, 24),
        )
        budgets[seed % 7] *= seed % 2
        supply[18 + seed % 6] = 0
        eq = jm.solve(jm.FisherMarket(flow, budgets, supply))
        recheck(eq)
    assert jm.certify(eq.market, eq.prices, eq.allocation).holds()
    graph = nx.DiGraph()
    for a, b, edge in zip(*map(np.asarray, flow.network.arcs), strict=True):
        if a != 5:
            graph.add_edge(a, b, capacity=supply[edge] + graph.get_edge_data(a, b, {"capacity": 0})["capacity"])
    assert_allclose(flow.value(np.tile(supply, (7, 1)))[0], nx.maximum_flow_value(graph, 0, 4), rtol=1e-10)

    weak = jm.solve(eq.market, jm.Tatonnement(0.1))
    costs = reference.distances(flow.network, np.asarray(weak.prices), np.asarray(flow.sources), np.asarray(flow.sinks))
    assert (weak.rates * costs >= budgets * (1 - 1e-9)).all()
    assert (weak.allocation.sum(axis=0) <= 1.1 * supply).all()


@pytest.mark.slow
def test_budgets_and_capacities_over_many_decades():
    """Rates are homogeneous of degree 1 in the capacities and 0 in the budgets, which checks their derivatives."""
    flow, rng = jm.io.read_sndlib("nobel-us").market.utility, np.random.default_rng(0)
    rates = jax.jit(lambda b, c: jax.jvp(lambda b, c: jm.solve(jm.FisherMarket(flow, b, c)).rates, (b, c), (b, c)))
    for decades in np.linspace(2, 4, 100):
        value, change = rates(
            10 ** rng.uniform(-decades, decades, 91), 10 ** rng.uniform(-decades / 2, decades / 2, 21)
        )
        assert_allclose(change, value, rtol=1e-6)


@pytest.mark.slow
def test_equal_links_in_series_share_their_price_and_have_finite_gradients():
    def answer(budgets, capacities):
        eq = jm.solve(jm.FisherMarket(jm.Flow(jm.Network([0, 1], [1, 2]), [0], [2]), budgets, capacities))
        return (eq.prices, eq.rates), eq.prices

    (by_price, by_rate), prices = jax.jit(jax.jacobian(answer, (0, 1), has_aux=True))(
        np.array([6.0]), np.array([2.0, 2.0])
    )
    assert_allclose(prices.sum(), 3, rtol=1e-8)
    assert_allclose(prices[0], prices[1], rtol=1e-5)  # Any split is an equilibrium, so only rounding holds it.
    assert_allclose([by_price[0].sum(), by_price[1].sum()], [0.5, -1.5], rtol=1e-8)
    assert_allclose(by_rate[1].sum(), 1, rtol=1e-8)
    # The sums are the true derivatives. Any split of them is as valid, and the docs promise an even one to 1%.
    assert_allclose(by_rate[1], 0.5, rtol=1e-2)
    assert_allclose(by_price[0], 0.25, rtol=1e-2)


def all_trees(network, terminals):
    """Every minimal set of edges over which the first terminal reaches the others."""
    edges, found = list(zip(network.tails.tolist(), network.heads.tolist(), strict=True)), []
    for size in range(1, network.num_nodes):
        for chosen in itertools.combinations(range(len(edges)), size):
            graph = (nx.DiGraph if network.directed else nx.Graph)([edges[k] for k in chosen])
            joined = terminals[0] in graph and set(terminals[1:]) <= nx.descendants(graph, terminals[0])
            if joined and not any(set(tree) <= set(chosen) for tree in found):
                found.append(chosen)
    return np.array([np.isin(range(len(edges)), tree) for tree in found], float)


@pytest.mark.parametrize("directed", slow_unless([], [True, False]))
def test_steiner_markets_against_all_their_trees(directed):
    network = jm.Network([0, 1, 2, 3, 4, 0, 1, 2, 3, 4], [1, 2, 3, 4, 0, 2, 3, 4, 0, 1], directed)
    terminals = [[0, 2, 3], [1, 4], [2, 0, 1, 3, 4], [3, 1, 2, 4]]
    utility, trees = (
        jm.SteinerTree(network, terminals, [nodes[0] for nodes in terminals]),
        [all_trees(network, nodes) for nodes in terminals],
    )
    recipes = np.stack([np.resize(own, (max(map(len, trees)), 10)).T for own in trees])
    listed = jm.ResourceAllocation(recipes, np.ones(recipes.shape[::2]))
    for seed in range(10):
        rng = np.random.default_rng(seed)
        budgets, supply = 10 ** rng.uniform(-2, 2, 4), rng.integers(1, 4, 10) * 1.0
        supply[5 + seed % 5] *= seed % 2
        eq = jm.solve(jm.FisherMarket(utility, budgets, supply))
        assert_allclose(eq.rates, jm.solve(jm.FisherMarket(listed, budgets, supply)).utilities, rtol=1e-7)
        assert reference.residual(reference.resource_allocation(recipes, np.ones(recipes.shape[::2])), eq) < 1e-8
        for trader, own in enumerate(trees):
            assert all(edges in [np.flatnonzero(tree).tolist() for tree in own] for edges, _ in eq.trees(trader))
            assert_allclose(sum(rate for _, rate in eq.trees(trader)), eq.rates[trader], rtol=1e-9)
    weak = jm.solve(eq.market, jm.Tatonnement(0.2))
    assert jm.certify(jm.FisherMarket(listed, budgets, supply), weak.prices, weak.allocation).regret < 1e-9
    assert sum(rate for _, rate in weak.trees(2)) >= weak.rates[2] * (1 - 1e-9)


@pytest.mark.parametrize(("name", "optimum"), [("b01", 82), ("b04", 59), ("s1", 10), ("g01-00", 8)])
def test_steinlib_optima(name, optimum):
    rows = [line.split() for line in data("steiner", f"{name}.stp").read_text().splitlines()]
    edges, terminals = [row[1:] for row in rows if row[:1] == ["E"]], [row[1] for row in rows if row[:1] == ["T"]]
    utility = jm.SteinerTree(jm.Network.from_edges([edge[:2] for edge in edges], directed=False), [terminals])
    assert_allclose(1 / utility.indirect([float(edge[2]) for edge in edges], 1), optimum, rtol=1e-12)


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.slow
def test_spanning_oracle_against_networkx(directed):
    graph = nx.gnm_random_graph(20, 70, seed=1, directed=directed)
    graph.add_edges_from((0, node) for node in range(1, 20))
    utility = jm.SteinerTree(jm.Network(*np.array(graph.edges).T, directed), [range(20)], [0])
    for seed in range(20):
        prices = np.random.default_rng(seed).integers(0, 9, graph.number_of_edges()) + 5.0 * (
            np.array(graph.edges)[:, 0] == 0
        )
        nx.set_edge_attributes(graph, dict(zip(graph.edges, prices, strict=True)), "weight")
        rooted = nx.restricted_view(graph, [], list(graph.in_edges(0))).copy() if directed else None
        best = nx.minimum_spanning_arborescence(rooted) if directed else nx.minimum_spanning_tree(graph)
        assert_allclose(1 / utility.indirect(prices, 1), best.size("weight"), rtol=1e-12)


@pytest.mark.slow
def test_beyond_the_exact_limit_the_certificate_carries_the_factor():
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4))
    eq = jm.solve(jm.FisherMarket(jm.SteinerTree(jm.Network(*np.array(graph.edges).T, False), [range(13), [0, 15]])))
    assert eq.status == jm.Status.APPROXIMATE
    assert eq.certificate.oracle_factor == pytest.approx(2 * (1 - 1 / 13))
    assert "Approximate" in repr(eq)
    for edges, _ in eq.trees(0):
        tree = nx.Graph([list(graph.edges)[k] for k in edges])
        assert nx.is_tree(tree)
        assert set(range(13)) <= set(tree)


@pytest.mark.parametrize("name", slow_unless([], sampled(["EMA"], ["SiouxFalls", "EMA", "Anaheim", "Winnipeg"])))
def test_road_networks(name):
    recheck(jm.solve(jm.io.read_tntp(data("networks", f"{name}_net.tntp")).market))


@pytest.mark.slow
@pytest.mark.parametrize("name", sampled(["abilene", "ta2"], sorted(set(sndlib_names()) - {"brain"})))
def test_sndlib_networks_of_up_to_65_nodes(name):
    eq = jm.solve(jm.io.read_sndlib(name).market)
    flow, prices = eq.market.utility, np.asarray(eq.prices)
    assert_allclose(
        eq.rates * reference.distances(flow.network, prices, np.asarray(flow.sources), np.asarray(flow.sinks)),
        eq.incomes,
        rtol=1e-8,
    )
    assert np.max(eq.loads) <= 1 + 1e-8
    assert_allclose(prices.sum(), np.sum(eq.incomes), rtol=1e-8)


def crowded(seed, dtype=float):
    """Every pair of 16 nodes on an undirected grid: enough traders for a pool of paths."""
    rng, edges = np.random.default_rng(seed), np.array(nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4)).edges)
    network = jm.Network(*np.vstack([edges, [[0, 1], [3, 3], [0, 15]]]).T, directed=False, no_through=[5])
    budgets, supply = 10 ** (rng.uniform(-1, 1, 240) * (seed % 4)), 10 ** (rng.uniform(-1, 1, 27) * (seed % 3))
    budgets[seed], supply[-1] = 0, seed % 2
    with mock.patch("jaxmarket._families.flow.utility._LEAST_WORK_FOR_PATHS", 0):
        flow = jm.Flow(network, *np.nonzero(1 - np.eye(16)))
    return jm.FisherMarket(flow, budgets.astype(dtype), supply.astype(dtype))


def town(seed, dtype=float):
    """320 trips on a grid of 624 one-way links: enough links for only the tight ones to be factored."""
    rng, grid = np.random.default_rng(seed), nx.convert_node_labels_to_integers(nx.grid_2d_graph(13, 13))
    network = jm.Network(*np.array(grid.to_directed().edges).T, no_through=[0, 84])
    sources = np.repeat(np.arange(0, 160, 8) + 4, 16)
    flow = jm.Flow(network, sources, (sources + np.random.default_rng(0).integers(1, 169, 320)) % 169)
    budgets, supply = 10 ** (rng.uniform(-1, 1, 320) * (seed % 4)), 10 ** (rng.uniform(-1, 1, 624) * (seed % 3) / 2)
    budgets[seed], supply[300] = 0, seed % 2
    return jm.FisherMarket(flow, budgets.astype(dtype), supply.astype(dtype))


@pytest.mark.slow
@pytest.mark.parametrize(("build", "seeds"), [(crowded, range(24)), (town, (1, 2, 4, 5, 7, 8))])
def test_pools_of_paths_and_their_derivatives(build, seeds):
    """A town's other seeds have equal capacities. Full links then lie in series, so the rates have kinks."""
    compiled, rng = (
        jax.jit(
            lambda market: jax.value_and_grad(logs, (1, 2), has_aux=True)(market.utility, market.budgets, market.supply)
        ),
        np.random.default_rng(0),
    )
    for seed in seeds:
        market = build(seed)
        (_, eq), slopes = compiled(market)
        assert eq.converged, seed
        recheck(eq)
        steps = [1e-6 * x * rng.normal(size=x.shape) for x in (market.budgets, market.supply)]
        up, down = (
            compiled(jm.FisherMarket(market.utility, market.budgets + k * steps[0], market.supply + k * steps[1]))[0][0]
            for k in (1, -1)
        )
        assert_allclose(sum(map(np.vdot, slopes, steps)), (up - down) / 2, rtol=1e-4)


def logs(utility, budgets, supply):
    eq = jm.solve(jm.FisherMarket(utility, budgets, supply))
    return jax.numpy.log(eq.rates[30:]).sum(), eq


@pytest.mark.slow
def test_a_small_pool_grows_or_says_so():
    market, small = crowded(2), jm.Auto(room=0.3)
    assert jax.jit(jm.solve)(market, small).status == jm.Status.POOL_FULL
    recheck(jm.solve(market, small))


@pytest.mark.slow
def test_pools_of_paths_in_float32_and_from_a_warm_start():
    first = jm.solve(crowded(0, np.float32))
    for seed in range(1, 12):  # Each start is a poor one.
        eq = jm.solve(crowded(seed, np.float32), init=first, throw=False)
        assert eq.converged or seed % 4 > 1, seed
        if eq.converged:
            recheck(eq, 1e-3)
    assert jm.solve(first.market, init=first).steps <= 3


@pytest.mark.slow
def test_tight_links_in_float32():
    for seed in (0, 1, 4, 5):
        recheck(jm.solve(town(seed, np.float32)), 1e-3)


@pytest.mark.slow
def test_tight_links_compile_for_cuda():
    market = town(1)
    slope = jax.jit(jax.grad(lambda supply: logs(market.utility, market.budgets, supply)[0]))
    assert "callback" not in jax.export.export(slope, platforms=["cuda"])(market.supply).mlir_module()


@pytest.mark.slow
def test_the_study_of_a_road_network(tmp_path):
    """Traffic is homogeneous of degree 1 in the capacities, so its elasticities add up to 1."""
    overrides = [f"market.network={data('networks', 'SiouxFalls_net.tntp')}"]
    run = jm.runs.run(ROOT / "configs" / "roads.yaml", overrides, out=tmp_path)
    assert_allclose(run.tables["goods"]["elasticity"].sum(), 1, rtol=1e-8)
    assert (tmp_path / "plots" / "gradient-map.png").is_file()


def test_edges_with_more_than_their_ends():
    with pytest.warns(UserWarning, match="Pass capacities as the market's `supply`"):
        jm.Network.from_edges([("s", "t", 5)])
    with pytest.raises(ValueError, match="Give its pairs"):
        jm.Network.from_edges(pd.DataFrame([("s", "t")], columns=["from", "to"]))
