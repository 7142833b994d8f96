"""Rounding: each promise of `round_allocation`, checked on the numbers that it returns."""

import itertools
import json

import equinox as eqx
import jax
import numpy as np
import pytest
from cases import data
from numpy.testing import assert_allclose

import jaxmarket as jm
from jaxmarket._numerics.graphs.rounding import repaired


def random_market(seed):
    rng = np.random.default_rng(seed)
    values = rng.integers(0, 3, (7, 9)) + np.eye(7, 9) if seed % 2 else rng.random((7, 9))
    budgets = rng.uniform(0.1, 3, 7) if seed % 3 else np.ones(7)
    return jm.FisherMarket(jm.Linear(values), budgets, rng.integers(1, 2 + seed % 5, 9))


def test_only_best_buys_and_proportional_up_to_one_good():
    for seed in range(200):
        market = random_market(seed)
        eq = jm.solve(market)
        values, budgets, supply, prices = map(
            np.asarray, (market.utility.values, market.budgets, market.supply, eq.prices)
        )
        x = np.asarray(jm.round_allocation(eq))
        assert (x == x.round()).all()
        assert (x.sum(axis=0) == supply)[prices > 0].all()
        worth = values / np.where(prices > 0, prices, np.inf)
        assert (worth >= worth.max(axis=1, keepdims=True) * (1 - 1e-8))[x > 0].all()
        one_more = np.where(x < supply, values, 0).max(axis=1)
        assert ((values * x).sum(axis=1) + one_more >= budgets / budgets.sum() * (values @ supply) - 1e-9).all()
        assert (np.abs(x @ prices - budgets) <= prices.max() + 1e-9).all()


@pytest.mark.slow
def test_a_lotterys_mean_is_the_equilibrium():
    eq = jm.solve(random_market(4))
    draws = np.array([jm.round_allocation(eq, key) for key in jax.random.split(jax.random.key(0), 600)])
    assert (np.abs(draws - eq.allocation[None]) < 1).all()
    assert (draws.sum(axis=1) == eq.market.supply[None]).all()
    assert_allclose(draws.mean(axis=0), eq.allocation, atol=4 * 0.5 / 600**0.5)  # Four standard errors.


@pytest.mark.slow
def test_each_draw_of_a_matching_market_is_a_matching():
    values = np.array([[5.0, 1, 0.5], [5, 2, 0.5], [5, 0.6, 0.5]])
    eq = jm.solve(jm.FisherMarket(jm.Linear(values).subject_to(np.ones((1, 3)), 1)))
    draws = np.array([jm.round_allocation(eq, jax.random.key(seed)) for seed in range(100)])
    assert (draws.sum(axis=1) == 1).all()
    assert (draws.sum(axis=2) == 1).all()
    assert_allclose(draws.mean(axis=0), eq.allocation, atol=0.2)


def with_allocation(eq, allocation):
    """As if the solver had ended on these amounts."""
    return eqx.tree_at(lambda eq: eq._plan[0].amounts, eq, allocation.astype(eq.prices.dtype))


@pytest.mark.slow
def test_small_shares_in_float32_are_not_lost():
    rng = np.random.default_rng(0)
    for values, supply in itertools.product(
        (np.ones((600, 3)), rng.integers(1, 6, (600, 3)), rng.uniform(0.1, 1, (600, 3))),
        ([1, 1, 1], [5, 1, 1], [50, 50, 50], [3000, 1, 700]),
    ):
        eq = jm.solve(jm.FisherMarket(jm.Linear(np.float32(values)), supply=supply))
        worth = values / np.asarray(eq.prices)
        for key in (None, 0):
            x = np.asarray(jm.round_allocation(eq, key))
            assert x.sum(axis=0).tolist() == supply
            assert (np.abs(x - eq.allocation) < 1).all()
            assert (worth >= 0.999 * worth.max(axis=1, keepdims=True))[x > 0].all()


@pytest.mark.slow
def test_whole_limits_survive_the_errors_that_float32_allows():
    """Everybody takes exactly three courses and every seat is taken, whichever way the amounts are off."""
    rng = np.random.default_rng(0)
    limits = np.float32(np.vstack([np.ones(6), np.eye(6)])), np.float32([3] + [1] * 6)
    eq = jm.solve(jm.FisherMarket(jm.Linear(np.float32(rng.uniform(1, 2, (12, 6)))).subject_to(*limits), supply=6))
    exact = np.asarray(eq.allocation)
    assert_allclose(exact.sum(axis=1), 3, rtol=1e-3)
    for seed in range(100):
        error = rng.uniform(-9e-4, 9e-4, [(12, 6), (12, 1), (1, 6), ()][seed % 4])
        x = np.asarray(jm.round_allocation(with_allocation(eq, exact * (1 + error)), seed if seed % 3 else None))
        assert set(x.ravel()) == {0, 1}
        assert (x.sum(axis=1) == 3).all()
        assert (x.sum(axis=0) == 6).all()


def test_a_rounding_is_repaired_along_a_cycle():
    flows = {("a", "b"): 0.999, ("b", "c"): 0.5, ("b", "d"): 0.499, ("c", "a"): 0.5, ("d", "a"): 0.499}
    nothing = dict.fromkeys(flows, 0)
    found = repaired(flows, nothing, {("a", "b"), ("d", "a")})
    assert found == nothing | {("a", "b"): 1, ("b", "c"): 1, ("c", "a"): 1}
    assert repaired(flows, nothing, {("a", "b"), ("d", "a"), ("c", "a")}) == nothing  # 0.5 is nearest to 0.


def test_envy_up_to_one_good():
    eq = jm.solve(jm.FisherMarket(jm.Linear([[5.0, 4, 1], [1, 4, 5]]), supply=[1, 2, 1]))
    # The first trader has 1, and values the other's bundle at 13, or 8 without its best good.
    assert_allclose(jm.measures.envy_up_to_one(eq, [[0, 0, 1], [1, 2, 0]]), [7 / 8, 0])
    assert not jm.measures.envy_up_to_one(eq, jm.round_allocation(eq)).any()
    mixed = jm.FisherMarket([jm.Linear([[1, 2]]), jm.CobbDouglas([[1, 1]])])
    left = jm.measures.envy_up_to_one(jm.evaluate(mixed, np.eye(2)), np.eye(2))
    assert_allclose(left, [0, np.nan])


def test_what_cannot_be_rounded():
    with pytest.raises(ValueError, match=r"Good 1 has supply 1\.5"):
        jm.round_allocation(jm.solve(jm.FisherMarket(jm.Linear([[1.0, 2]]), supply=[1, 1.5])))
    with pytest.raises(ValueError, match="Only linear utilities"):
        jm.round_allocation(jm.solve(jm.FisherMarket(jm.CobbDouglas([[1.0, 2]]))))


@pytest.mark.slow
def test_courses_with_scarce_seats():
    file = json.loads(data("jobs", "courses.json").read_text())
    values, wanted, seats = (
        np.array(file["values"], float),
        np.array(file["courses_wanted"]),
        np.array(file["seats"]) // 15,
    )
    limits = np.vstack([np.ones(23), np.eye(23)]), np.column_stack([wanted, np.ones((26, 23))])
    eq = jm.solve(jm.FisherMarket(jm.Linear(values).subject_to(*limits), supply=seats))
    assert (eq.prices > 0).sum() > 10
    for key in (None, *jax.random.split(jax.random.key(0), 5)):
        x = np.asarray(jm.round_allocation(eq, key))
        assert set(x.ravel()) == {0, 1}
        assert (x.sum(axis=0) <= seats).all()
        assert (x.sum(axis=1) <= wanted).all()
        assert ((values * x).sum(axis=1) >= eq.utilities - values.max(axis=1) - 1e-6).all()
