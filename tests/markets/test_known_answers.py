"""Markets whose equilibria are published or can be worked out by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmarket as jm


@pytest.mark.parametrize(
    ("values", "budgets", "prices", "allocation"),
    [
        ([[1, 4, 3], [4, 2, 1], [1, 1, 2]], [1, 1, 3], [1.25, 1.25, 2.5], [[0, 0.8, 0], [0.8, 0, 0], [0.2, 0.2, 1]]),
        ([[1, 1], [1, 1]], [1, 3], [2, 2], None),
        ([[3], [5]], [1, 1], [2], [[0.5], [0.5]]),
        ([[3, 2], [1, 4]], [1, 1], [1, 1], [[1, 0], [0, 1]]),
        ([[10.85, 10.5], [0.5, 0.5]], [1, 1], [1, 1], [[1, 0], [0, 1]]),
        ([[1, 3]], [8], [2, 6], [[1, 1]]),
    ],
    ids=["3x3", "non-unique allocation", "single item", "two items", "near tie", "one buyer"],
)
def test_linear(values, budgets, prices, allocation):
    eq = jm.solve(jm.FisherMarket(jm.Linear(values), budgets))
    assert_allclose(eq.prices, prices, rtol=1e-8)
    if allocation is not None:
        assert_allclose(eq.allocation, allocation, atol=1e-6)


def test_first_price_pacing():
    eq = jm.solve(jm.FisherMarket(jm.QuasiLinear([[10, 5], [0, 5]]), [10, 5]))
    assert_allclose(eq.prices, [10, 5], rtol=1e-8)
    assert_allclose(eq.pacing_multipliers, [1, 1], rtol=1e-8)
    assert_allclose(eq.allocation, [[1, 0], [0, 1]], atol=1e-6)
    assert_allclose(eq.revenue, 15, rtol=1e-8)


def test_pacing_with_money_left():
    eq = jm.solve(jm.FisherMarket(jm.QuasiLinear([[8, 0], [0, 3]]), [2, 10]))
    assert_allclose(
        [eq.prices, eq.pacing_multipliers, eq.unspent, eq.utilities], [[2, 3], [0.25, 1], [0, 7], [6, 0]], atol=1e-10
    )


def test_scarf_5x10():
    weights = [
        [1, 1, 3, 0.1, 0.1, 1.2, 2, 1, 1, 0.7],
        [1, 1, 1, 1, 1, 1, 1, 1, 1, 1],
        [9.9, 0.1, 5, 0.2, 6, 0.2, 8, 1, 1, 0.2],
        [1, 2, 3, 4, 5, 6, 7, 8, 9, 10],
        [1, 13, 11, 9, 4, 0.9, 8, 1, 2, 10],
    ]
    endowments = [
        [0.6, 0.2, 0.2, 20, 0.1, 2, 9, 5, 5, 15],
        [0.2, 11, 12, 13, 14, 15, 16, 5, 5, 9],
        [0.4, 9, 8, 7, 6, 5, 4, 5, 7, 12],
        [1, 5, 5, 5, 5, 5, 5, 8, 3, 17],
        [8, 1, 22, 10, 0.3, 0.9, 5.1, 0.1, 6.2, 11],
    ]
    prices = [0.187262540619, 0.109379269028, 0.098896189938, 0.043191368278, 0.116866523318]
    prices += [0.076974263046, 0.116965640648, 0.102380892733, 0.098690982036, 0.049392330355]
    economy = jm.ExchangeMarket(jm.CES.from_elasticity(weights, [2, 1.3, 3, 0.2, 0.6]), endowments)
    assert_allclose(jm.solve(economy).prices, prices, rtol=1e-9)


def test_scarf_1960_cycles_but_is_solved():
    economy = jm.ExchangeMarket(jm.Leontief([[1, 1, 0], [0, 1, 1], [1, 0, 1]]), np.eye(3))
    (found,) = jm.find_equilibria(economy, starts=8)
    assert_allclose(found.equilibrium.prices, 1 / 3, rtol=1e-8)
    assert_allclose(found.equilibrium.allocation, [[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]], atol=1e-8)
    assert found.stability == "neutral"

    # Scarf's dp/dt = Z keeps the sum of the squares and the product of the prices.
    prices = np.array([1.0, 2, 2])
    assert_allclose([economy.excess_demand(prices) @ x for x in (prices, 1 / prices)], 0, atol=1e-14)
    path = jm.price_dynamics(economy, prices, duration=200)
    assert np.abs(path.prices[-100:] - 1 / 3).max() > 0.1
    assert_allclose(path.average[-1], 1 / 3, atol=0.02)


def ratios_and_stability(economy):
    search = jm.find_equilibria(economy, starts=32)
    return [each.equilibrium.prices[0] / each.equilibrium.prices[1] for each in search], [
        each.stability for each in search
    ]


def test_mas_colell_exercise_15b6_has_three_equilibria():
    utility = jm.CES.from_elasticity([[1, 12 / 37], [12 / 37, 1]], 1 / 3)
    ratios, stability = ratios_and_stability(jm.ExchangeMarket(utility, np.eye(2)))
    assert_allclose(ratios, [27 / 64, 1, 64 / 27], rtol=1e-7)
    assert stability == ["stable", "unstable", "stable"]


@pytest.mark.slow
def test_mas_colell_example_15b2_has_three_equilibria():
    r = 2 ** (8 / 9) - 2 ** (1 / 9)
    utility = jm.Concave(lambda own, x: own @ x - (own[::-1] @ x) ** -8.0 / 8, jnp.eye(2))
    ratios, stability = ratios_and_stability(jm.ExchangeMarket(utility, [[2, r], [r, 2]]))
    assert_allclose(ratios, [0.5, 1, 2], rtol=1e-7)
    assert stability == ["stable", "unstable", "stable"]


@pytest.mark.slow
def test_gale_1976_has_no_equilibrium():
    economy = jm.ExchangeMarket(jm.Linear([[1, 0], [0, 1]]), [[1, 1], [0, 1]])
    with pytest.raises(jm.ConvergenceError, match="need not have one"):
        jm.solve(economy)
    # As the second price sinks, every error vanishes as a part of total income.
    assert not jm.certify(economy, [1, 1e-12], [[1, 0], [0, 1]]).holds()
    assert not jm.certify(economy, [1, 0], [[1, 0], [0, 2]]).holds()


@pytest.mark.slow
def test_vazirani_example_5_27():
    network = jm.Network.from_edges(["sa", "sc", "ab", "ad", "cd", "cb"])
    eq = jm.solve(jm.FisherMarket(jm.Flow(network, "ss", "bd"), [120, 10], [2, 2, 1, 10, 10, 10]))
    assert_allclose(eq.prices, [10, 40, 30, 0, 0, 0], atol=1e-8)
    assert_allclose(eq.rates, [3, 1], rtol=1e-8)
    assert eq.paths("s->b") == [([1, 5], pytest.approx(2)), ([0, 2], pytest.approx(1))]
    assert eq.paths(1) == [([0, 3], pytest.approx(1))]


@pytest.mark.parametrize("fixed", [False, True], ids=["flow", "routes"])
def test_kelly_line(fixed):
    line = jm.Network(range(5), range(1, 6))
    routes = jm.SparseMatrix([0] * 5 + [1, 2, 3, 4, 5], [*range(5)] * 2, np.ones(10)).to_scipy()
    eq = jm.solve(
        jm.FisherMarket(jm.Routes(routes) if fixed else jm.Flow(line, [0, 0, 1, 2, 3, 4], [5, 1, 2, 3, 4, 5]))
    )
    assert_allclose(eq.prices, 1.2, rtol=1e-8)
    assert_allclose(eq.rates, [1 / 6] + [5 / 6] * 5, rtol=1e-8)
