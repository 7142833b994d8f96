"""Derivatives in a solver's own settings, and of what it records, are right or NaN, and never a silent 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmarket as jm


def market(budgets=(1, 2)):
    return jm.FisherMarket(jm.CES([[1, 4, 3], [4, 2, 1]], 0.5), jnp.asarray(budgets))


def difference(function, x, step=1e-6):
    return float(function(x + step) - function(x - step)) / (2 * step)


def unrolled(epsilon):
    return jm.solve(market(), jm.Tatonnement(epsilon, steps=70), adjoint=jm.Unrolled(), trace=8, throw=False)


@pytest.mark.slow
def test_unrolled_prices_and_trace_have_derivatives_in_epsilon_without_jit():
    def loss(epsilon):
        eq = unrolled(epsilon)
        return eq.prices[0] + 10 * eq.trace.prices[2, 0] + 100 * eq.trace.residuals[1]

    assert abs(expected := difference(loss, 0.3)) > 0.1
    assert jax.grad(loss)(0.3) == pytest.approx(expected, rel=1e-5)
    assert np.isnan(jax.grad(lambda epsilon: unrolled(epsilon).certificate.excess_demand)(0.3))


@pytest.mark.slow
def test_an_implicit_trace_has_nan_derivatives_that_spoil_no_others():
    def results(budgets):
        eq = jm.solve(market(budgets), trace=4)
        return jnp.stack([eq.prices.sum(), eq.trace.prices[0, 0]])

    for mode in (jax.jacfwd, jax.jacrev):
        slopes = jax.jit(mode(results))(jnp.array([1.0, 2]))
        np.testing.assert_allclose(slopes, [[1, 1], [np.nan, np.nan]])


class Stepping(jm.Solver):
    rate: float = 0.5

    def init(self, market, prices):
        return prices

    def step(self, market, prices):
        return prices * jnp.exp(self.rate * market.excess_demand(prices))

    def answer(self, market, prices):
        return prices, None


@pytest.mark.slow
def test_an_unfinished_search_has_nan_derivatives_in_its_settings_and_a_finished_one_zero():
    def price(rate, start, limit):
        return jm.solve(market(), Stepping(rate, max_steps=limit), init=start * jnp.ones(3), throw=False).prices[0]

    slopes = jax.jit(jax.grad(price, (0, 1)))
    assert np.isnan(slopes(0.5, 1.0, 3)).all()
    assert slopes(0.5, 1.0, 1000) == (0, 0)


@pytest.mark.slow
def test_a_smoothed_equilibrium_has_derivatives_in_its_smoothing():
    def amount(smoothing):
        return jm.solve(jm.FisherMarket(jm.Linear([[3, 2], [1, 4]])), jm.Smoothed(smoothing)).allocation[0, 1]

    assert jax.grad(amount)(0.1) == pytest.approx(difference(amount, 0.1, 1e-4), rel=1e-4)


def test_proportional_response_starts_from_the_bids_of_an_equilibrium():
    linear = jm.FisherMarket(jm.Linear(np.random.default_rng(0).uniform(size=(6, 5))))
    cold = jm.solve(linear, jm.ProportionalResponse())
    warm = jm.solve(linear, jm.ProportionalResponse(), init=jm.solve(linear))
    assert warm.steps == 1 < cold.steps
