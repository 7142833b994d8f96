"""Warm starts, traces and adjoints in a batch; and leaving failed markets out of a shared gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import draw
from numpy.testing import assert_allclose

import jaxmarket as jm

pytestmark = pytest.mark.slow
VALUES, BUDGETS, SUPPLY = draw(0)
ZERO = jm.Implicit(failed="zero")
TRADE, ADDED = np.array([[[8.0], [2]], [[2], [8]]]), np.array([[10.0], [10]])
KINDS = {
    "fisher": lambda t: jm.FisherMarket(jm.Linear(VALUES), jnp.asarray(BUDGETS).at[0].set(t)),
    "exchange": lambda t: jm.ExchangeMarket(jm.Linear(VALUES), jnp.asarray(VALUES).at[0, 0].set(t)),
    "trade": lambda t: jm.TradeEconomy(TRADE, 0, np.zeros((2, 1, 1)), ADDED, ADDED, 4).with_policy(costs=t),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_failed_market_is_left_out_of_a_shared_gradient(kind):
    numbers = np.linspace(1, 1.5, 16)  # Enough for exchange economies to run in lanes.
    numbers[[1, 7]] = -5, np.nan

    def total(shift, adjoint):
        eq = jm.solve_batch(jax.vmap(KINDS[kind])(numbers + shift), adjoint=adjoint)
        scores = eq.prices.sum(axis=(1, 2)) if kind == "trade" else jm.measures.nash_welfare(eq)
        return jnp.where(eq.converged, scores, 0).sum()

    slope = jax.jit(jax.value_and_grad(total))
    expected = (slope(1e-6, ZERO)[0] - slope(-1e-6, ZERO)[0]) / 2e-6
    assert slope(0.0, ZERO)[1] == pytest.approx(expected, rel=1e-5)
    if kind == "fisher":
        assert np.isnan(slope(0.0, None)[1])


def test_a_market_that_ran_out_of_steps_has_derivative_zero_in_forward_mode():
    def prices(t, limit):
        return jm.solve(KINDS["fisher"](t), jm.Auto(max_steps=limit), adjoint=ZERO).prices.sum()

    assert_allclose(jax.jit(jax.vmap(jax.jacfwd(prices), (None, 0)))(1.0, np.array([2, 100])), [0, 1])
    with pytest.raises(ValueError, match="failed is 'skip'"):
        jm.Implicit(failed="skip")


def test_warm_starts_and_traces_are_those_of_each_market_alone():
    before = jm.solve_batch(jax.vmap(KINDS["fisher"])(np.array([1.0, 2, 3])))
    markets = jax.vmap(KINDS["fisher"])(np.array([1.0, 2, 3]) + 1e-3)
    for init, own in [(before, before[2]), (before[0], before[0]), (before.prices, before.prices[2])]:
        batch, alone = (
            jm.solve_batch(markets, init=init, trace=32),
            jm.solve(KINDS["fisher"](3.001), init=own, trace=32),
        )
        assert batch.steps[2] == alone.steps
        assert_allclose(batch.trace.prices[2], alone.trace.prices, atol=1e-9)
    assert jm.solve_batch(markets, init=before, trace=32).steps.max() <= 3
    with pytest.raises(ValueError, match="init has 2 equilibria, but there are 3 markets"):
        jm.solve_batch(markets, init=before[:2])


def test_starting_prices_are_matched_to_each_markets_names():
    tables = [pd.DataFrame([[1.0, 2]], columns=["a", "b"]), pd.DataFrame([[1.0, 2, 3]], columns=["c", "b", "a"])]
    markets = [jm.FisherMarket(jm.CobbDouglas(table)) for table in tables]
    rule, starts = jm.Additive(1e-9, max_steps=1), [{"b": 0.9, "a": 0.1}, {"a": 0.2, "b": 0.3, "c": 0.5}]
    for init in (starts, pd.DataFrame(starts)):
        assert_allclose(jm.solve_batch(markets, rule, init=init).prices, [[0.1, 0.9, 0], [0.5, 0.3, 0.2]], atol=1e-6)


def test_unrolled_derivatives_reach_the_starts_of_a_batch():
    markets = jax.vmap(lambda t: jm.FisherMarket(jm.CobbDouglas(VALUES), t * BUDGETS))(np.array([1.0, 2]))

    @jax.jit
    @jax.value_and_grad
    def last(scale):
        starts = jnp.ones((2, len(SUPPLY))).at[:, 0].set(scale)
        batch = jm.solve_batch(markets, jm.Additive(0.05, max_steps=3), init=starts, adjoint=jm.Unrolled())
        return batch.prices[:, 0].sum()

    assert abs(last(1.5)[1]) > 0.1
    assert last(1.5)[1] == pytest.approx((last(1.5 + 1e-6)[0] - last(1.5 - 1e-6)[0]) / 2e-6, rel=1e-6)
