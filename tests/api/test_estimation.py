"""`estimate`, against SciPy's least squares on markets whose prices have a closed form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxmarket as jm
from jaxmarket._analysis.estimation.observations import cases_of

MARKETS, GOODS = 40, 4
START = {"rho": 0.8, "taste": -2.0}


def build(params, row):
    """One CES buyer, whose weights follow a feature. A `scale` changes nothing."""
    weights = params.get("scale", 1.0) * jnp.exp(params["taste"] * row["feature"])
    return jm.FisherMarket(jm.CES(weights[None], params["rho"]), 1.0, row["supply"])


def log_prices(rho, taste, data):
    worth = jnp.exp(taste * data["feature"]) * data["supply"] ** rho
    return jnp.log(worth / worth.sum(axis=-1, keepdims=True) / data["supply"])


def observed(seed, noise=0.1):
    """The errors are correlated within a market, and larger for some goods."""
    rng = np.random.default_rng(seed)
    data = {"feature": rng.normal(size=(MARKETS, GOODS)), "supply": rng.lognormal(0, 0.5, (MARKETS, GOODS))}
    errors = rng.normal(size=(MARKETS, GOODS)) + rng.normal(size=(MARKETS, 1)) * (1 + data["feature"])
    return data, np.exp(np.asarray(log_prices(-1, 0.5, data)) + noise * errors)


def reference(data, prices, weights=1.0):
    def errors(x):
        return jnp.where(np.isnan(prices), 0, log_prices(*x, data) - np.log(prices)) * np.sqrt(weights)

    x = scipy.optimize.least_squares(lambda x: np.ravel(errors(x)), [0, 0], xtol=1e-14, ftol=1e-14, gtol=1e-14).x
    slopes, count = np.asarray(jax.jacfwd(errors)(x)), np.isfinite(prices).sum()
    scores = np.einsum("gkp,gk->gp", slopes, errors(x)) @ np.linalg.inv(np.einsum("gkp,gkq->pq", slopes, slopes))
    return x, scores.T @ scores * MARKETS / (MARKETS - 1) * (count - 1) / (count - 2)


@pytest.mark.slow
def test_estimates_and_errors_from_a_poor_start_with_missing_prices():
    data, prices = observed(0)
    prices[::3, 1] = np.nan
    fit, (x, covariance) = jm.estimate(build, START, data, prices=prices), reference(data, prices)
    assert fit.converged
    assert_allclose([fit.params["rho"], fit.params["taste"]], x, atol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-4)
    assert_allclose(fit.table().stderr, np.sqrt(np.diag(covariance)), rtol=1e-4)
    assert "converged" in repr(fit).splitlines()[0]
    assert len(fit.plot().collections[0].get_offsets()) == prices.size
    elasticity = fit.interval(lambda p: 1 / (1 - p["rho"]))
    assert_allclose(elasticity.stderr, fit.stderr["rho"] / (1 - x[0]) ** 2, rtol=1e-5)
    assert_allclose(fit.interval().low["rho"], fit.table().low["rho"])


def test_bounds_fixed_parameters_and_data_without_noise():
    data, prices = observed(0)
    bounded = jm.estimate(build, START, data, prices=prices, lower={"rho": -0.5})
    assert bounded.converged
    assert bounded.table().loc["rho", ["estimate", "note"]].tolist() == [-0.5, "at a bound"]
    held = jm.estimate(build, {"rho": 0.3, "taste": 0.5}, data, prices=observed(0, 0)[1], fixed={"taste": True})
    assert held.converged
    assert (held.params["taste"], held.stderr["taste"]) == (0.5, 0)
    assert_allclose(held.params["rho"], -1, rtol=1e-8)


def test_an_ill_formed_start_names_its_market():
    data, prices = observed(0)
    data["supply"][7, 2] = -1
    with pytest.raises(ValueError, match="In market 7: Good 2 has supply -1"):
        jm.estimate(build, START, data, prices=prices)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prices": None}, "Give `prices`, `allocation` or both"),
        ({"prices": np.ones((3, GOODS))}, r"\[3, 40\] rows"),
        ({"prices": np.ones((MARKETS, 2))}, r"Give \(4,\) for each market"),
        ({"prices": -np.ones((MARKETS, GOODS))}, "has -1 for good 0 in market 0"),
        ({"lower": {"sigma": 0}}, "names 'sigma'"),
        ({"weights": -1.0}, "at least 0"),
    ],
)
def test_bad_input(change, message):
    data, prices = observed(0)
    with pytest.raises(ValueError, match=message):
        jm.estimate(build, START, data, **{"prices": prices} | change)


@pytest.mark.slow
def test_what_the_data_cannot_identify_is_named_and_the_rest_keep_their_errors():
    def twice(params, row):
        return build(params | {"taste": params["taste"] + 3 * params["liking"]}, row)

    data, prices = observed(1)
    fit = jm.estimate(twice, START | {"scale": 2.0, "liking": 0.1}, data, prices=prices)
    x, covariance = reference(data, prices)
    assert fit.converged
    assert fit.unidentified == ["liking", "scale", "taste"]
    assert_allclose([fit.params["rho"], fit.stderr["rho"]], [x[0], covariance[0, 0] ** 0.5], rtol=1e-4)
    found = fit.interval(lambda p: jnp.stack([p["taste"] + 3 * p["liking"], p["taste"]]))
    assert_allclose(found.stderr, [covariance[1, 1] ** 0.5, np.inf], rtol=1e-4)


@pytest.mark.slow
def test_weights_own_residuals_and_running_out_of_steps():
    (data, prices), weights = observed(2), np.linspace(0.1, 3, MARKETS)
    prices[0] = np.nan

    def residual(eq, row):
        return jnp.log(eq.prices / row["seen"])

    fit = jm.estimate(build, START, data | {"seen": prices}, residual=residual, weights=weights)
    assert_allclose(fit.table().estimate, reference(data, prices, weights[:, None])[0], atol=1e-6)
    drawn = fit.interval(lambda p: p["rho"], key=jax.random.key(0), draws=4000)
    assert_allclose(
        [drawn.low, drawn.high], fit.table().loc["rho", ["low", "high"]].tolist(), atol=0.15 * fit.stderr["rho"]
    )
    with pytest.warns(jm.ConvergenceWarning, match="steps ran out"):
        assert not jm.estimate(build, START, data, prices=prices, steps=1).converged


@pytest.mark.slow
def test_intervals_cover_the_truth():
    def covers(data, prices):
        fit = jm.estimate(build, START, data, prices=prices)
        found, truth = fit.interval(), {"rho": -1, "taste": 0.5}
        return fit.converged, jax.tree.map(lambda low, x, high: (low < x) & (x < high), found.low, truth, found.high)

    samples = jax.tree.map(lambda *x: np.stack(x), *map(observed, range(300)))
    converged, covered = jax.jit(lambda each: jax.lax.map(lambda own: covers(*own), each))(samples)
    assert converged.all()
    assert all(0.91 <= np.mean(own) <= 0.98 for own in covered.values()), jax.tree.map(np.mean, covered)


@pytest.mark.slow
def test_linear_buyers_from_purchases_and_prices():
    def linear(taste, features):
        return jm.FisherMarket(jm.Linear(jnp.exp(features @ taste)))

    features, truth = np.random.default_rng(0).normal(size=(15, 4, 3, 2)), jnp.array([1.0, -0.5])
    seen = jax.jit(jax.vmap(lambda own: jm.solve(linear(truth, own))))(features)
    fit = jm.estimate(linear, jnp.array([-0.3, 0.2]), features, prices=seen.prices, allocation=seen.allocation)
    assert fit.converged
    assert_allclose(fit.params, truth, atol=1e-6)


@pytest.mark.slow
def test_a_network_is_fitted_on_minibatches(capsys):
    def predicted(network, row):
        weights = jnp.exp(jax.vmap(network)(row["feature"][:, None]))
        return jm.FisherMarket(jm.CES(weights.T, -1.0), 1.0, row["supply"])

    (data, prices), network = observed(0, 0), eqx.nn.MLP(1, 1, 16, 2, jax.nn.tanh, key=jax.random.key(0))
    fit = jm.estimate(predicted, network, data, prices=prices, batch_size=8, steps=310, progress=True)
    assert fit.converged
    assert "310/310" in capsys.readouterr().err
    assert_allclose(fit.params(jnp.ones(1)) - fit.params(-jnp.ones(1)), 1, atol=0.05)
    assert np.isnan(fit.stderr.layers[0].weight).all()


@pytest.mark.slow
def test_design_says_when_it_has_not_finished():
    market = jm.FisherMarket(jm.CES([[1.0, 1.0]], -0.1), supply=[1, 4])

    def run(steps):
        return jm.design(distance, market, lambda m: m.utility.rho, None, steps=steps, maximize=False)

    def distance(eq):
        return (jnp.log(eq.prices[0] / eq.prices[1]) - 2 * jnp.log(4)) ** 2

    with pytest.warns(jm.ConvergenceWarning, match="not converged in 200 steps"):
        assert not run(200).converged
    longer = run(2000)
    assert longer.converged
    assert_allclose(longer.market.utility.rho, -1, atol=0.01)


@pytest.mark.slow
def test_a_naturally_tiny_parameter_in_float32():
    def by_income(slope, income):
        return jm.FisherMarket(jm.CobbDouglas(jnp.exp(slope * income * jnp.array([[1, 0]], jnp.float32))))

    incomes = np.linspace(5e5, 2e6, 10, dtype=np.float32)
    share = 1 / (1 + np.exp(-1e-6 * incomes))
    fit = jm.estimate(by_income, 0.0, incomes, prices=np.stack([share, 1 - share], axis=1))
    assert fit.converged
    assert_allclose(fit.params, 1e-6, rtol=1e-3)


@pytest.mark.slow
def test_an_exchange_economys_prices_may_be_seen_at_any_level():
    def economy(params, row):
        return jm.ExchangeMarket(build(params, row).utility, row["supply"][None])

    data, prices = observed(0, 0)
    fit = jm.estimate(economy, START, data, prices=prices * np.arange(1, MARKETS + 1)[:, None])
    assert_allclose(fit.table().estimate, [-1, 0.5], rtol=1e-7)


def test_markets_without_observations_count_for_nothing():
    data, prices = observed(0)
    prices[1:] = np.nan
    assert np.isnan(jm.estimate(build, START, data, prices=prices).table().stderr).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_badly_scaled_trends_from_far_starts_reach_the_least_loss(dtype):
    def trended(params, year):  # The one good's price is the budget.
        return jm.FisherMarket(jm.CobbDouglas(np.ones((1, 1), dtype)), jnp.exp(params[0] + params[1] * year))

    def fitted(start, years, logs):
        fit = jm.estimate(trended, start, years, prices=jnp.exp(logs)[:, None])
        return fit.converged, fit.loss, fit.stderr

    rng, count = np.random.default_rng(0), 200
    offsets, spans = rng.choice([0, 100, 2000, 20000], (count, 1)), rng.choice([2, 10], (count, 1))
    units, times = 10 ** rng.uniform(-8, 6, (count, 1)), np.arange(30) % spans
    years = ((offsets + times) * units).astype(dtype)
    logs = (0.05 * times + 0.02 * rng.normal(size=times.shape)).astype(dtype)
    starts = np.column_stack([rng.uniform(-15, 15, count), np.zeros(count)]).astype(dtype)
    converged, loss, stderr = jax.jit(jax.vmap(fitted))(starts, years, logs)
    least = [np.polyfit(x, y.astype(float), 1, full=True)[1][0] for x, y in zip(times, logs, strict=True)]
    assert converged.all()
    assert_allclose(loss, least, rtol=0.01 if dtype == np.float32 else 1e-8)
    assert np.isfinite(stderr).all()


def named(trader, goods):
    return jm.FisherMarket(jm.CobbDouglas(pd.DataFrame(1.0, [trader], goods)))


def matched(build, data, prices, weights=None):
    return cases_of(build, jnp.ones(1), data, {"prices": prices}, weights, own=False)[0]


def test_observations_are_matched_to_each_markets_own_names():
    markets = [named("Ann", ["tea", "milk"]), named("Bo", ["milk", "tea"]), named("Cy", ["tea"])]
    seen = pd.DataFrame({"milk": [3, 4, np.nan], "tea": [1, 2, 5]})
    for data in (markets, jm.stack(markets)):
        for prices in (seen, [row.dropna() for _, row in seen.iterrows()]):
            found = matched(lambda _, market: market, data, prices, weights=seen)
            assert_allclose(found.observed["prices"], [[1, 3], [4, 2], [5, np.nan]])
            assert_allclose(found.weights["prices"], [[1, 3], [4, 2], [5, 0]])
    with pytest.raises(ValueError, match="names 'milk', which is not in the market"):
        matched(lambda _, market: market, markets, seen.fillna(1))


def test_series_and_tables_in_the_data_are_matched_by_their_names():
    def town(_, row):
        return jm.FisherMarket(named("Ann", ["tea", "milk"]).utility, row["budget"], row["supply"])

    supply = pd.DataFrame({"milk": [4, 3], "tea": [2, 1]}, ["Rye", "Ely"])
    data = {"budget": pd.Series({"Ely": 10, "Rye": 20}), "supply": supply}
    found = matched(town, data, 2 * supply, {"prices": pd.Series({"Rye": 8, "Ely": 7})})
    assert_allclose(found.row["supply"], [[1, 3], [2, 4]])
    assert_allclose(found.observed["prices"], [[2, 6], [4, 8]])
    assert_allclose(found.weights["prices"][:, 0], [7, 8])
    with pytest.raises(ValueError, match="different orders"):
        matched(town, data, np.ones((2, 2)))
    with pytest.raises(ValueError, match="no entry for market 'Rye'"):
        matched(town, data, supply.rename({"Rye": "Hull"}))


@pytest.mark.slow
def test_an_optimisers_verdict_does_not_depend_on_its_start():
    def scaled(params, _):
        return jm.FisherMarket(jm.CobbDouglas([[1.0]]), jnp.exp(params.sum()))

    def ended(start):  # Each step takes a fifth off the error, so the gradient always falls to 0.1% of its first size.
        prices, descent = np.exp([[-0.01], [0.01]]), optax.sgd(0.1 / 201)
        return jm.estimate(scaled, jnp.full(201, start / 201), np.ones(2), prices=prices, optimizer=descent, steps=31)

    assert jax.jit(jax.vmap(lambda start: ended(start).converged))(jnp.array([0.0001, 0.1, 50])).tolist() == [1, 1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_design_converges_only_near_the_optimum_wherever_it_starts(dtype):
    def distance(eq):  # The prices are 1 / supply.
        return ((eq.prices - jnp.array([1, 0.5], dtype)) ** 2).sum()

    def run(supply):
        market = jm.FisherMarket(jm.CobbDouglas(np.ones((1, 2), dtype)), 2, supply)
        found = jm.design(distance, market, lambda m: m.supply, maximize=False)
        return found.converged, found.market.supply

    starts = np.concatenate([[[1, 2], [2, 1.5]], 10 ** np.random.default_rng(0).uniform(-4, 4, (100, 2))])
    converged, supply = jax.jit(jax.vmap(run))(starts.astype(dtype))
    assert converged[:2].all()
    assert_allclose(supply[converged] / np.array([1, 2]), 1, rtol=0.03)
