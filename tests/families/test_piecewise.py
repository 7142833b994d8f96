"""Piecewise-linear utilities. Each bundle is checked by SciPy's linear programs, which share no code with ours."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxmarket as jm
from jaxmarket import runs

FORMS = ("minimum", "separable")


def drawn(form, seed, traders=5, goods=3, tied=False, capped=False):
    """The two arrays of a utility with three pieces. With `capped`, some traders can be satiated."""
    rng = np.random.default_rng(seed)
    shape = (traders, 3, goods) if form == "minimum" else (traders, goods, 3)
    slopes = rng.integers(1, 5, shape).astype(float) if tied else rng.uniform(0.05, 1, shape)
    sated = capped & (rng.random(traders) < 0.5)
    if form == "minimum":
        intercepts = rng.uniform(0, 0.5, (traders, 3)) * slopes.mean() * goods / traders
        slopes[sated, 2], intercepts[sated, 2] = 0, intercepts[sated].max(axis=1, initial=0) * 1.5
        return slopes, intercepts
    lengths = rng.uniform(0.2, 2, shape) / traders
    lengths[sated] /= 5
    lengths[~sated, :, -1] = np.inf
    return -np.sort(-slopes, axis=2), lengths


def utility(form, *arrays):
    return jm.PiecewiseLinear(*arrays) if form == "minimum" else jm.PiecewiseLinear.separable(*arrays)


def best_and_cheapest(form, slopes, other, prices, income):
    """One trader's best utility, and the least that it costs."""
    if form == "minimum":
        gains, costs = np.r_[0 * prices, 1], np.r_[prices, 0]
        rows, bounds, ranges = np.c_[-slopes, np.ones(3)], other, [(0, None)] * len(prices) + [(None, None)]
    else:
        gains, costs = slopes.ravel(), prices.repeat(3)
        rows, bounds, ranges = np.zeros((0, gains.size)), [], [(0, length) for length in other.ravel()]
    best = -linprog(-gains, np.vstack([rows, costs]), [*bounds, income], bounds=ranges).fun
    return best, linprog(costs, np.vstack([rows, -gains]), [*bounds, -best * (1 - 1e-10)], bounds=ranges).fun


def value(form, slopes, other, bundle):
    if form == "minimum":
        return (slopes @ bundle + other).min()
    starts = np.c_[np.zeros(len(other)), np.cumsum(other[:, :-1], axis=1)]
    return (slopes * np.clip(bundle[:, None] - starts, 0, other)).sum()


def assert_equilibrium(form, arrays, prices, allocation, incomes, tol=1e-6):
    prices, allocation = np.asarray(prices, float), np.asarray(allocation, float)
    unsold = 1 - allocation.sum(axis=0)
    assert unsold.min() > -tol
    assert prices @ unsold <= tol * prices.sum()
    for slopes, other, bundle, income in zip(*arrays, allocation, incomes, strict=True):
        best, cheapest = best_and_cheapest(form, slopes, other, prices, income)
        assert value(form, slopes, other, bundle) >= best * (1 - tol)
        assert bundle @ prices <= cheapest + tol * income


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("size", [(8, 4), (50, 20)])
@pytest.mark.parametrize("exchange", [False, True])
def test_nearly_all_seeded_markets_are_solved_and_none_wrongly(form, size, exchange):
    solved = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        # A satiated trader leaves income unspent, and then an exchange economy has no equilibrium.
        arrays = drawn(form, seed, *size, tied=seed % 2 == 1, capped=seed % 4 > 1 and not exchange)
        budgets, owned = rng.uniform(0.5, 2, size[0]), rng.dirichlet(np.ones(size[0]), size[1]).T
        traders = utility(form, *arrays)
        eq = jm.solve(jm.ExchangeMarket(traders, owned) if exchange else jm.FisherMarket(traders, budgets), throw=False)
        if eq.converged:
            solved += 1
            assert_equilibrium(form, arrays, eq.prices, eq.allocation, owned @ eq.prices if exchange else budgets)
    assert solved >= 19


@pytest.mark.parametrize("form", [pytest.param("minimum", marks=pytest.mark.slow), "separable"])
def test_the_simplest_cases_are_leontief_and_linear(form):
    table, budgets = np.random.default_rng(0).uniform(0.1, 1, (5, 3)), np.arange(5.0)
    if form == "minimum":
        own, known = jm.PiecewiseLinear(np.eye(3) / table[:, None]), jm.Leontief(table)
    else:
        own, known = jm.PiecewiseLinear.separable(table[..., None], np.inf), jm.Linear(table)
    found, expected = (jm.solve(jm.FisherMarket(each, budgets)) for each in (own, known))
    assert_allclose(found.prices, expected.prices, atol=1e-7)
    assert_allclose(found.utilities, expected.utilities, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_demand_is_the_cheapest_best_bundle(form):
    arrays, prices, incomes = drawn(form, 1, 12, capped=True), np.array([1, 2, 0.5]), np.resize([0.1, 1, 9], 12)
    bundles = np.asarray(utility(form, *arrays).demand(prices, incomes))
    found = [(value(form, *own), own[-1] @ prices) for own in zip(*arrays, bundles, strict=True)]
    expected = [best_and_cheapest(form, a, b, prices, income) for a, b, income in zip(*arrays, incomes, strict=True)]
    assert_allclose(found, expected, rtol=1e-5)
    assert (bundles @ prices < 0.9 * incomes).any()


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_goods_are_free_if_everybody_is_satiated(form):
    arrays = ([[[1, 2], [0, 0]]] * 2, [0, 0.5]) if form == "minimum" else ([[[1], [2]]] * 2, 0.25)
    eq = jm.solve(jm.FisherMarket(utility(form, *arrays)))
    assert_allclose(eq.prices, 0, atol=1e-9)
    assert_allclose(eq.utilities, 0.5 if form == "minimum" else 0.75)


def test_the_certificate_refuses_money_spent_on_what_is_useless():
    market = jm.FisherMarket(jm.PiecewiseLinear.separable([[[1]], [[1]]], [[[0.25]], [[np.inf]]]), [9, 1])
    assert jm.certify(market, [4 / 3], [[0.25], [0.75]]).holds()
    assert jm.certify(market, [2], [[0.5], [0.5]]).overpayment > 0.1


@pytest.mark.slow
def test_a_common_intercept_hides_no_regret():
    def regret(intercept):
        market = jm.FisherMarket(jm.PiecewiseLinear(np.float32([[[2, 1]], [[1, 2]]]), intercept))
        return jm.certify(market, [1, 1], [[0.97, 0.03], [0.03, 0.97]]).regret

    assert_allclose([regret(0), regret(1e6)], 0.015, rtol=0.01)


@pytest.mark.slow
def test_the_slope_in_a_length_of_zero_is_unknown():
    def price(lengths):
        return jm.solve(jm.FisherMarket(jm.PiecewiseLinear.separable([[[2.0, 1]], [[3, 1]]], lengths), [9, 1])).prices[
            0
        ]

    slopes = jax.grad(price)(jnp.array([[[0.5, 0]], [[0.2, jnp.inf]]]))
    assert_allclose(slopes.ravel(), [4, np.nan, 0, 0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_gradients_agree_with_differences(form):
    def outcome(slopes, other, budgets):
        eq = jm.solve(jm.FisherMarket(utility(form, slopes, other), budgets))
        return eq.prices @ jnp.arange(3.0) + eq.utilities @ jnp.linspace(1, 2, 5)

    rng = np.random.default_rng(0)
    point = (*drawn(form, 2, capped=True), rng.uniform(0.5, 2, 5))
    gradients, outcome = jax.jit(jax.grad(outcome, (0, 1, 2)))(*point), jax.jit(outcome)
    for k, gradient in enumerate(gradients):
        way = np.where(np.isfinite(point[k]), point[k], 0) * rng.normal(size=point[k].shape)
        up, down = (outcome(*(x + h * way if j == k else x for j, x in enumerate(point))) for h in (1e-6, -1e-6))
        assert np.vdot(gradient, way) == pytest.approx((up - down) / 2e-6, rel=1e-4, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_the_slope_in_a_budget_of_zero_is_right_or_unknown(form):
    def prices(first):
        return jm.solve(jm.FisherMarket(utility(form, *drawn(form, 3)), jnp.ones(5).at[0].set(first))).prices

    slope, prices = jax.jacfwd(prices)(0.0), jax.jit(prices)
    expected = (prices(1e-5) - prices(0.0)) / 1e-5
    assert np.isnan(slope).all() if form == "minimum" else np.allclose(slope, expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_float32_batches_of_unequal_markets(form):
    every = [tuple(x.astype(np.float32) for x in drawn(form, seed, 3 + seed, 2 + seed % 2)) for seed in range(4)]
    batch = jm.solve_batch([jm.FisherMarket(utility(form, *arrays)) for arrays in every])
    for arrays, eq in zip(every, batch, strict=True):
        assert (bool(eq.converged), eq.prices.dtype) == (True, np.float32)
        assert_equilibrium(form, arrays, eq.prices, eq.allocation, np.ones(len(arrays[0])), tol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_nearly_all_small_markets_are_solved_in_float32(form):
    every = [drawn(form, seed, tied=seed % 2 == 1, capped=seed % 4 > 1) for seed in range(60)]
    markets = (jm.FisherMarket(utility(form, *(x.astype(np.float32) for x in arrays))) for arrays in every)
    assert sum(bool(jm.solve(market, throw=False).converged) for market in markets) >= 57


@pytest.mark.slow
def test_both_forms_in_a_list_with_another_family_and_with_a_feasible_set():
    segments, pieces = (utility(form, *drawn(form, 4)) for form in FORMS[::-1])
    loose = segments.subject_to(np.ones((1, 3)), 100)
    first, second = (jm.solve(jm.FisherMarket([each, pieces, jm.CES([[1, 2, 3]], 0.5)])) for each in (segments, loose))
    assert_allclose(first.prices, second.prices, rtol=1e-6)
    for own, spent, had in zip(zip(*drawn("separable", 4), strict=True), first.spending, first.utilities, strict=False):
        assert (had, spent) == pytest.approx(best_and_cheapest("separable", *own, np.asarray(first.prices), 1))


@pytest.mark.parametrize("form", [pytest.param("minimum", marks=pytest.mark.slow), "separable"])
def test_a_simulated_step_follows_demand(form):
    arrays = ([[[2, 0], [0, 1]]], [0, 3]) if form == "minimum" else ([[[3, 1], [2, 0]]], [3, np.inf])
    market = jm.FisherMarket(utility(form, *arrays), budgets=6, supply=[2, 4])
    assert_allclose(jm.simulate(market, jm.Additive(0.1), 1, init=[1, 1]).prices[1], [1.05, 0.975], rtol=1e-6)


def test_tables_are_matched_by_name():
    ann = pd.DataFrame([[3, 1], [2, 0]], index=["tea", "milk"])
    segments = jm.PiecewiseLinear.separable({"Ann": ann, "Bo": ann[::-1]}, (ann + 1)[::-1])
    assert_allclose(segments.slopes, [ann] * 2)
    assert_allclose(segments.lengths, [ann + 1] * 2)
    pieces = jm.PiecewiseLinear({"Ann": ann.T, "Bo": ann[::-1].T}, {"Bo": [0, 2], "Ann": [0, 1]})
    assert_allclose(pieces.slopes, [ann.T] * 2)
    assert_allclose(pieces.intercepts, [[0, 1], [0, 2]])
    named = ann.set_axis(["first", "rest"], axis=1)
    lengths = pd.Series({"rest": 5, "first": 1})
    assert_allclose(jm.PiecewiseLinear.separable({"Ann": named}, lengths).lengths, [[[1, 5]] * 2])
    intercepts = pd.DataFrame([lengths], ["Ann"])
    assert_allclose(jm.PiecewiseLinear({"Ann": named.T}, intercepts).intercepts, [[1, 5]])
    with pytest.raises(ValueError, match="lengths has no entry for segment 'first'"):
        jm.PiecewiseLinear.separable({"Ann": named}, pd.Series({"tea": 1, "milk": 5}))
    assert jm.FisherMarket(pieces).good_names == jm.FisherMarket(segments).good_names == ("tea", "milk")


@pytest.mark.parametrize(
    ("slopes", "lengths", "message"),
    [
        ([[[2, 1], [1, 2]]], 1, "slopes of trader 'Ann' rise to 2 for good 'milk'"),
        ([[[2, 1], [2, 1]]], [[1, 1], [-1, 1]], "'Ann' has a segment of length -1 for good 'milk'"),
        ([[[2, -1], [2, 1]]], 1, "'Ann' has slope -1 for good 'tea'"),
    ],
)
def test_bad_segments_are_named(slopes, lengths, message):
    with pytest.raises(ValueError, match=message):
        jm.solve(jm.FisherMarket(jm.PiecewiseLinear.separable(slopes, lengths).named(["Ann"], ["tea", "milk"])))


@pytest.mark.slow
@pytest.mark.parametrize("keys", ["intercepts: {high: 0.3}", "lengths: [0.1, 0.2, .inf]"])
def test_from_a_config_that_can_be_run_again(tmp_path, keys):
    (tmp_path / "c.yaml").write_text(f"market: {{family: piecewise-linear, traders: 5, goods: 4, {keys}}}\nseeds: 2")
    first = runs.run(tmp_path / "c.yaml", out=tmp_path / "first")
    again = runs.run(tmp_path / "first" / "config.yaml", out=tmp_path / "again")
    assert set(first.tables["summary"]["status"]) == {"converged"}
    assert first.tables["goods"].equals(again.tables["goods"])
