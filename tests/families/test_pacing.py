"""Reserves and return targets, against closed forms and the auction's own rules."""

import hard_markets
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from cases import FULL_GRID, draw, slow_unless
from numpy.testing import assert_allclose

import jaxmarket as jm


def breach_of_the_rules(eq, values, targets):
    """The worst relative breach: bids are paced values, top bids win, and only the reserve leaves a good unsold."""
    arrays = eq.prices, eq.allocation, eq.pacing_multipliers, eq.incomes, eq.market.supply, eq.market.reserves
    prices, x, multipliers, budgets, supply, reserves = (np.asarray(a, float) for a in arrays)
    bids, spending, sold, funded = multipliers[:, None] * values, x @ prices, x.sum(axis=0), budgets > 0
    return max(
        np.max(multipliers * targets - 1),
        np.max((np.maximum(bids[funded].max(axis=0), reserves) - prices) / np.maximum(prices, 1e-300)),
        np.max(
            ((x * (prices - bids)).sum(axis=1) + (1 - multipliers * targets) * (budgets - spending))[funded]
            / budgets[funded]
        ),
        np.max(spending[funded] / budgets[funded] - 1),
        np.max(sold / supply - 1),
        (prices - reserves) @ (supply - sold) / max(prices @ sold, 1e-300),
    )


@pytest.mark.parametrize("table", slow_unless([np.array], [np.array, sp.csr_array]))
def test_known_answers(table):
    """The second market has two more goods, which nobody wants."""
    values = np.array([[10.0, 4, 1, 6, 2], [8, 2, 4, 4, 2], [3, 1, 2, 4, 3]])
    eq = jm.solve(jm.FisherMarket(jm.QuasiLinear(table(values), 1), [5, 3.5, 10], reserves=[1, 2, 1, 5, 1]))
    assert_allclose(eq.prices, [5, 2, 2.5, 5, 3], rtol=1e-9)
    assert_allclose([eq.pacing_multipliers, eq.spending], [[0.5, 0.625, 1], [5, 3.5, 3]], rtol=1e-9)
    assert_allclose(eq.demand, [1, 0.5, 1, 0, 1], atol=1e-9)

    utility = jm.QuasiLinear(table(np.array([[10.0, 4, 2, 0, 0], [8, 6, 1, 0, 0], [2, 3, 6, 0, 0]])), [2, 1.25, 1.5])
    eq = jm.solve(jm.FisherMarket(utility, [100, 5, 2], reserves=[0, 0, 0, 0, 7]))
    assert_allclose(eq.prices, [5, 3.75, 2, 0, 7], rtol=1e-9)
    assert_allclose([eq.pacing_multipliers, eq.spending], [[0.5, 0.625, 1 / 3], [3.75, 5, 2]], rtol=1e-9)


@pytest.mark.parametrize(
    ("dtype", "traders", "per_kind"),
    [
        (np.float64, 30, 18),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [(np.float32, 30, 18), (np.float64, 1500, 4 if FULL_GRID else 1)]
        ),
    ],
)
def test_hard_markets(dtype, traders, per_kind):
    """With 1,500 traders they are screened."""
    missed, rng = [], np.random.default_rng(0)
    for name, market, _ in hard_markets.suite("quasi-linear", dtype, traders, per_kind):
        values = np.asarray(market.utility.values)
        reserves = (values.max(axis=0) * rng.uniform(-0.3, 1.1, hard_markets.GOODS).clip(0)).astype(dtype)
        targets = rng.uniform(0.7, 2, traders).astype(dtype)
        eq = jm.solve(
            jm.FisherMarket(jm.QuasiLinear(values, targets), market.budgets, market.supply, reserves), throw=False
        )
        missed += [name] * (not eq.converged)
        assert not eq.converged or breach_of_the_rules(eq, values, targets) < (1e-8 if dtype is np.float64 else 1e-3), (
            name
        )
    assert len(missed) <= (dtype is np.float32), missed


@pytest.mark.slow
def test_reserves_on_smooth_demand():
    weights, budgets, supply = draw(0)
    free = budgets @ (weights / weights.sum(axis=1, keepdims=True)) / supply
    reserves = free * [0, 0.5, 1.01, 3, 1e4]
    eq = jm.solve(jm.FisherMarket(jm.CobbDouglas(weights), budgets, supply, reserves))
    assert_allclose(eq.prices, np.maximum(free, reserves), rtol=1e-9)
    assert_allclose(eq.demand, supply * free / np.maximum(free, reserves), rtol=1e-9)


def test_bad_reserves_and_targets():
    with pytest.raises(ValueError, match="Good 1 has reserve -1"):
        jm.find_equilibria(jm.FisherMarket(jm.QuasiLinear([[1, 2]]), reserves=[0, -1]))
    with pytest.raises(ValueError, match="Trader 0 has target 0"):
        jm.find_equilibria(jm.FisherMarket(jm.QuasiLinear([[1, 2]], 0)))


def test_reserves_alone_never_raise_what_the_buyers_pay():
    """So the study of reserves counts what unsold goods earn elsewhere."""
    for seed in range(50):
        (values, budgets, supply), reserves = draw(seed, 3), draw(seed + 100)[2] - 0.5
        free, held = (
            jm.solve(jm.FisherMarket(jm.QuasiLinear(values, 1), 2 * budgets, supply, r)) for r in (0, reserves)
        )
        assert held.revenue <= free.revenue * (1 + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_revenue_has_no_derivative_where_a_reserve_ties_with_an_unpaced_bid(mode):
    """Ann is unpaced, and ties Bo's multiplier to 1/2 on good 0. Bo then bids 2 for good 1, and Cy has good 2 alone."""
    utility = jm.QuasiLinear([[1.0, 0, 0], [2, 4, 0], [0, 0, 9]])

    def results(reserves, budgets):
        eq = jm.solve(jm.FisherMarket(utility, budgets, reserves=reserves))
        return jnp.stack([eq.revenue, eq.prices[2]])

    slopes, budgets = jax.jit(mode(results, (0, 1))), jnp.array([10, 2.5, 3])
    by_reserve, by_budget = slopes(jnp.array([1.0, 0, 0]), budgets)  # The reserve is Ann's own bid.
    assert np.isnan(by_reserve[0, 0])
    assert_allclose(by_budget[1], [0, 0, 1], atol=1e-8)
    by_reserve, _ = slopes(jnp.array([0.0, 2, 0]), budgets.at[1].set(1.5))  # It is Bo's, who can afford only some.
    assert np.isnan(by_reserve[0, 1])
    by_reserve, by_budget = slopes(jnp.array([0.0, 2.1, 0]), budgets.at[1].set(1.5))
    assert_allclose(by_reserve[0], 0, atol=1e-8)
    assert_allclose(by_budget[0], [0, 1, 1], atol=1e-8)
