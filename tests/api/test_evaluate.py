"""`evaluate` and the duality gap, against formulas in NumPy and against the equilibria that they should agree with."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import draw
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxmarket as jm
from jaxmarket import measures

VALUES, BUDGETS, SUPPLY = draw(0)
MARKET = jm.FisherMarket(jm.Linear(VALUES), BUDGETS, SUPPLY)
SHARED = np.random.default_rng(1).dirichlet(np.ones(len(VALUES)), len(SUPPLY)).T * SUPPLY
PRICES = np.random.default_rng(2).uniform(0.5, 2, len(SUPPLY))
EVERY = [getattr(measures, name) for name in measures.__all__ if name not in ("envy_up_to_one", "equivalent_variation")]


def gap(allocation, prices, values=VALUES):
    """The dual as Cole et al. state it, less the primal."""
    multipliers = (prices / values).min(axis=1)
    dual = prices @ SUPPLY - BUDGETS @ np.log(multipliers) + BUDGETS @ (np.log(BUDGETS) - 1)
    return dual - BUDGETS @ np.log((values * allocation).sum(axis=1))


def test_an_allocation_is_scored_by_the_markets_own_utilities():
    found, utilities = jm.evaluate(MARKET, SHARED, PRICES), (VALUES * SHARED).sum(axis=1)
    assert_allclose(found.utilities, utilities)
    assert_allclose(measures.nash_welfare(found), np.prod(utilities ** (BUDGETS / BUDGETS.sum())))
    assert_allclose(measures.revenue(found), PRICES @ SUPPLY)
    assert_allclose(measures.regret(found), 1 - utilities / (BUDGETS * (VALUES / PRICES).max(axis=1)))
    assert_allclose(measures.duality_gap(found), gap(SHARED, PRICES))


def test_measures_that_need_prices_ask_for_them():
    exchange, pacing = jm.ExchangeMarket(MARKET.utility, SHARED), jm.FisherMarket(jm.QuasiLinear(VALUES))
    needing = [(MARKET, each) for each in (measures.revenue, measures.regret, measures.duality_gap)]
    for market, measure in [*needing, (exchange, measures.nash_welfare), (pacing, measures.utilitarian_welfare)]:
        with pytest.raises(ValueError, match=r"on prices\. Pass them"):
            measure(jm.evaluate(market, SHARED))


def test_names_are_matched_and_bad_amounts_are_named():
    market = jm.FisherMarket(jm.Linear([[1, 2], [3, 4]]).named(["Ann", "Bo"], ["tea", "jam"]))
    table = pd.DataFrame([[1, 0], [0.5, 1]], ["Bo", "Ann"], ["jam", "tea"])
    assert jm.evaluate(market, table, {"jam": 2, "tea": 1}).spending.tolist() == [2, 2]
    assert jm.evaluate(market, [table, table.iloc[::-1]]).utilities.tolist() == [[2, 4], [2, 4]]
    with pytest.raises(ValueError, match="Trader 'Bo' has the amount -1 of good 'jam'"):
        jm.evaluate(market, table.replace({"jam": {1: -1}}))
    both = jm.evaluate(market, np.array([np.eye(2), -np.eye(2)]))
    assert_allclose(measures.nash_welfare(both), [2, np.nan])


@pytest.mark.slow
@pytest.mark.parametrize(
    "market",
    [
        MARKET,
        jm.FisherMarket(jm.CES(VALUES, -1.0), BUDGETS * (np.arange(len(BUDGETS)) > 0), SUPPLY, 1.5 * PRICES),
        jm.FisherMarket(jm.Linear(VALUES), BUDGETS, SUPPLY * (np.arange(len(SUPPLY)) > 0)),
        jm.FisherMarket(jm.QuasiLinear(VALUES), BUDGETS, SUPPLY),
        jm.ExchangeMarket(jm.CobbDouglas(VALUES), SHARED),
        MARKET.with_quota(0, at_least=0.6),
    ],
)
def test_every_measure_of_an_equilibrium_is_that_of_its_evaluation(market):
    eq = jm.solve(market)
    found = jm.evaluate(
        market, eq.allocation, eq.prices, quota_prices=eq.quota_prices if eq.quota_prices.size else None
    )
    has_gap = isinstance(market, jm.FisherMarket) and market.quotas is None and not eq._paced
    for measure in EVERY[not has_gap :]:
        assert_allclose(measure(found), measure(eq), atol=1e-9)
    assert_allclose(measures.equivalent_variation(found, eq) if has_gap else 0, 0, atol=1e-9)
    if has_gap:
        assert abs(measures.duality_gap(eq)) < 1e-9
    else:
        with pytest.raises(ValueError, match="duality_gap needs a Fisher market"):
            measures.duality_gap(eq)


@pytest.mark.slow
def test_derivatives_against_differences():
    def scores(values, allocation, prices):
        found = jm.evaluate(jm.FisherMarket(jm.CES(values, 0.5), BUDGETS, SUPPLY), allocation, prices)
        return jnp.stack([measure(found).sum() for measure in EVERY])

    check_grads(jax.jit(scores), (VALUES, SHARED, PRICES), order=1, eps=1e-6)
    slope = jax.grad(lambda x: jm.evaluate(MARKET, x).utilities.sum())(np.zeros_like(VALUES))
    assert_allclose(slope, VALUES)


@pytest.mark.slow
def test_batches_of_unequal_markets():
    markets = [MARKET, jm.FisherMarket(jm.Linear(VALUES[:2, :2]))]
    listed = jm.evaluate(markets, [SHARED, np.eye(2)], [PRICES, np.ones(2)])
    alone = measures.duality_gap(jm.evaluate(markets[1], np.eye(2), np.ones(2)))
    assert_allclose(measures.duality_gap(listed), [gap(SHARED, PRICES), alone])
    solved = jm.solve_batch(markets)
    assert_allclose(measures.duality_gap(jm.evaluate(markets, solved.allocation, solved.prices)), 0, atol=1e-9)


def test_amounts_in_the_padding_count_for_nothing():
    markets = [jm.FisherMarket(jm.Linear(np.ones((count, 2)))) for count in (3, 1)]
    found = jm.evaluate(markets, np.full((2, 3, 2), 0.25), np.ones((2, 2)))
    assert_allclose(found.revenue, [1.5, 0.5])
    assert_allclose(found.utilities[1], [0.5, 0, 0])


def test_the_equivalent_variation_matches_traders_by_name():
    values = pd.DataFrame([[3, 2], [1, 4]], ["Ann", "Bo"], ["tea", "jam"])
    bundles = pd.DataFrame(np.eye(2), values.index, values.columns)
    before = jm.evaluate(jm.FisherMarket(jm.Linear(values.iloc[::-1]), {"Ann": 1, "Bo": 2}), bundles)
    after = jm.evaluate(jm.FisherMarket(jm.Linear(values)), 2 * bundles)
    assert_allclose(measures.equivalent_variation(after, before), [1, 2])
