"""`bootstrap` and `propagate`, on markets where a draw's result has a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxmarket as jm
from jaxmarket._analysis.resampling import resampled

KEY = jax.random.key(0)
VALUES = np.random.default_rng(0).uniform(size=(3, 30))


@pytest.mark.parametrize("table", [np.asarray, pytest.param(scipy.sparse.csr_array, marks=pytest.mark.slow)])
def test_unpaced_revenue_is_a_sum_of_highest_bids(table):
    market = jm.FisherMarket(jm.QuasiLinear(table(VALUES)), 100)
    found, best = jm.bootstrap(lambda eq: (eq.revenue, eq.market.supply), market, KEY, draws=400), VALUES.max(axis=0)
    revenues, counts = found.draws
    assert found.converged
    assert_allclose(counts.sum(axis=1), 30)
    assert_allclose(revenues, counts @ best)
    assert_allclose(found.estimate[0], best.sum())
    assert_allclose(found.stderr[0], best.std() * 30**0.5, rtol=0.12)
    assert_allclose([found.low[0], found.high[0]], np.quantile(revenues, [0.025, 0.975], method="weibull"))


@pytest.mark.slow
def test_a_treatments_effect_is_paired():
    market, treated = (jm.FisherMarket(jm.QuasiLinear(VALUES + lift), 100) for lift in (0, 0.01))
    found = jm.bootstrap(jm.measures.revenue, market, KEY, draws=50, treated=treated)
    assert_allclose([found.estimate, found.low, found.high], 0.3, rtol=1e-7)


@pytest.mark.slow
def test_failed_draws_are_counted():
    market = jm.FisherMarket(
        jm.Linear([[1.0, 1, 1], [0, 0, 1]])
    )  # Without the last good, one buyer has no use for money.
    with pytest.warns(jm.ConvergenceWarning, match=r"\d+ of 300 draws failed"):
        found = jm.bootstrap(jm.measures.nash_welfare, market, KEY, draws=300)
    assert found.failed == np.isnan(found.draws).sum()
    assert abs(found.failed / 300 - (2 / 3) ** 3) < 0.08
    assert not found.converged
    assert "draws failed" in repr(found)


@pytest.mark.slow
@pytest.mark.parametrize("family", [jm.Linear, jm.CobbDouglas, lambda v: jm.CES(v, -1.0)])
def test_weights_stand_for_repeated_goods(family):
    counts, values = np.array([2, 0, 1, 1]), VALUES[:, :4]
    weighted = jm.solve(resampled(jm.FisherMarket(family(values)), jnp.asarray(counts, float), "goods")[0])
    repeated = jm.solve(jm.FisherMarket(family(values.repeat(counts, axis=1))))
    assert_allclose(np.repeat(weighted.prices, counts), repeated.prices, rtol=1e-7)
    factors = family(values)._copies_factor(jnp.asarray(counts, float))
    assert_allclose(weighted.utilities * factors, repeated.utilities, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("family", [lambda v: jm.CES(v, 0.5), jm.SeparableLog])
def test_resampled_traders_are_repeated_traders(family):
    def statistic(eq):
        return jm.measures.nash_welfare(eq), eq.prices, eq.incomes, jax.tree.leaves(eq.market.utility)[0]

    values = VALUES.T[:6] + 1
    welfare, prices, incomes, rows = jm.bootstrap(
        statistic, jm.FisherMarket(family(values)), KEY, over="traders", draws=3
    ).draws
    for k in range(3):
        eq = jm.solve(jm.FisherMarket(family(np.repeat(rows[k], incomes[k].astype(int), axis=0))))
        assert_allclose([welfare[k], *prices[k]], [jm.measures.nash_welfare(eq), *eq.prices], rtol=1e-7)
    assert np.ptp(welfare) > 1e-3


def test_propagate_gives_the_distribution_of_a_result():
    def build(rho):
        return jm.FisherMarket(jm.CES([[1.0, 1.0]], rho), supply=[1, np.e])

    def sample(key):
        return jax.random.uniform(key, minval=-1, maxval=0.5)

    found = jm.propagate(lambda eq: jnp.log(eq.prices[0] / eq.prices[1]), build, sample, KEY, draws=2000, level=0.8)
    assert_allclose([found.estimate, found.stderr, found.low, found.high], [1.25, 1.5 / 12**0.5, 0.65, 1.85], atol=0.04)


@pytest.mark.parametrize("options", [{"over": "buyers"}, {"level": 95}, {"draws": 1}, {"treated": 3}])
def test_bad_input(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jm.bootstrap(jm.measures.revenue, jm.FisherMarket(jm.Linear(VALUES)), KEY, **options)


@pytest.mark.slow
def test_measures_count_a_trader_as_often_as_drawn():
    def measures(eq):
        soft, worst = (jm.measures.egalitarian_welfare(eq, softness) for softness in (0.5, 0))
        envy = jm.measures.envy(eq, by_income=False).max()
        return jnp.stack([soft, worst, envy, jm.measures.utilitarian_welfare(eq), jm.measures.nash_welfare(eq)])

    values, budgets = VALUES.T[:5] + 0.1, np.arange(1.0, 6)
    market = jm.FisherMarket(jm.CES(values, -1.0), budgets)
    found, incomes = jm.bootstrap(lambda eq: (measures(eq), eq.incomes), market, KEY, over="traders", draws=4).draws
    for own, counts in zip(found, np.rint(incomes / budgets).astype(int), strict=True):
        repeated = jm.FisherMarket(jm.CES(values.repeat(counts, axis=0), -1.0), budgets.repeat(counts))
        assert_allclose(own, measures(jm.solve(repeated)), rtol=1e-6)


def test_draws_that_cannot_fit_are_refused(monkeypatch):
    def build(budget):
        return jm.FisherMarket(jm.CobbDouglas([[1.0]]), budget)

    monkeypatch.setattr("jaxmarket._numerics.memory.device_memory", lambda: 1e9)
    for draws, size in ((10**30, 1), (10**6, 1000)):
        with pytest.raises(MemoryError, match="Lower `draws`"):
            jm.bootstrap(lambda eq, size=size: jnp.tile(eq.prices, size), build(1), KEY, draws=draws)
        with pytest.raises(MemoryError, match="Lower `draws`"):
            jm.propagate(jm.measures.revenue, build, lambda _, size=size: jnp.ones(size), KEY, draws=draws)
    with pytest.raises(ValueError, match="holds 3 draws already"):
        jm.propagate(jm.measures.revenue, build, jnp.ones(3), draws=50)
