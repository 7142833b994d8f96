"""`kinks` against one-sided differences, linear programs and markets solved by hand."""

import functools

import equinox as eqx
import jax
import numpy as np
import pytest
from cases import FAMILIES, market, sampled
from scipy.optimize import linprog

import jaxmarket as jm

COUNT, STEP = 100, 1e-5
BUILD = {
    "linear": lambda v, b, s, r: jm.FisherMarket(jm.Linear(v), b, s),
    "leontief": lambda v, b, s, r: jm.FisherMarket(jm.Leontief(v), b, s),
    "pacing": lambda v, b, s, r: jm.FisherMarket(jm.QuasiLinear(v), b, s, r),
    "capped": lambda v, b, s, r: jm.NashBargaining(jm.Linear(v).subject_to(np.ones((1, 3)), r[0] / 2), b, s),
}


@functools.cache
def examined(model):
    def examine(*numbers):
        eq = jm.solve(BUILD[model](*numbers))
        return jm.kinks(eq), eq.prices, eq.utilities, eq.allocation

    return jax.jit(jax.vmap(examine))


def small_integers(dtype=np.float64, most=3):
    rng = np.random.default_rng(0)
    return [rng.integers(1, most + 1, (COUNT, *shape)).astype(dtype) for shape in ((4, 3), (4,), (3,), (3,))]


def generic(numbers):
    rng = np.random.default_rng(1)
    return [x * rng.uniform(0.7, 1.3, x.shape).astype(x.dtype) for x in numbers]


def slope_gaps(model, numbers):
    """For each market, the largest gap between the slopes from above and below, along some random directions."""
    rng, middle, gaps = np.random.default_rng(2), examined(model)(*numbers)[1:], []
    for _ in range(4):
        steps = [STEP * x * rng.normal(size=x.shape) for x in numbers]
        up, down = (examined(model)(*(x + k * h for x, h in zip(numbers, steps, strict=True)))[1:] for k in (1, -1))
        gaps += [np.abs(a + b - 2 * c).reshape(COUNT, -1) / STEP for a, b, c in zip(up, down, middle, strict=True)]
    return np.hstack(gaps).max(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("model", sampled(["linear", "pacing"], BUILD))
def test_flagged_exactly_where_one_sided_slopes_differ(model):
    numbers = small_integers(most=2 if model == "leontief" else 3)  # Leontief's ties are rarer.
    report, differ = examined(model)(*numbers)[0], slope_gaps(model, numbers) > 1e-2
    assert report.known.all()
    assert 5 < differ.sum() < COUNT - 5
    assert report.at_kink.tolist() == differ.tolist()
    named = report.purchases.any(axis=(1, 2)) | report.limits.any(axis=1) | report.prices.any(axis=1)
    assert named.tolist() == differ.tolist()
    plain = examined(model)(*generic(numbers))[0]
    assert not plain.at_kink.any()
    assert plain.unique.all()


@pytest.mark.slow
@pytest.mark.parametrize("model", sampled([], ["pacing"]))
def test_float32_reports_what_float64_does(model):
    for change in (list, generic):
        single = change(small_integers(np.float32))
        found, expected = (examined(model)(*x)[0] for x in (single, [np.float64(x) for x in single]))
        assert eqx.tree_equal(found, expected)


@pytest.mark.slow
def test_bundles_are_not_unique_where_a_linear_program_can_move_them():
    values, budgets, supply, _ = numbers = small_integers()
    report, prices, _, _ = examined("linear")(*numbers)
    assert not report.nonunique_prices.any()
    assert not report.nonunique_utilities.any()
    assert report.nonunique_bundles.any()
    rng = np.random.default_rng(0)
    for k, p in enumerate(np.asarray(prices)):
        best = values[k] / p > (values[k] / p).max(axis=1, keepdims=True) * (1 - 1e-9)
        rows, totals = np.vstack([np.kron(np.eye(4), p), np.tile(np.eye(3), 4)]), np.r_[budgets[k], supply[k]]
        bounds = [(0, None if each else 0) for each in best.ravel()]
        ends = np.array([linprog(c, A_eq=rows, b_eq=totals, bounds=bounds).x for c in rng.normal(size=(12, 12))])
        assert report.nonunique_bundles[k].tolist() == (np.ptp(ends, axis=0).reshape(4, 3).max(axis=1) > 1e-6).tolist()


@pytest.mark.slow
def test_sensitivities_name_links_in_series():
    routes = jm.Leontief([[1.0, 1, 0], [0, 0, 1]]).named(["far", "near"], ["first", "second", "other"])
    assert str(jm.sensitivities(jm.FisherMarket(routes)).kinks).splitlines() == [
        "At a kink: derivatives may hold on one side only.",
        "  Goods whose price may reach or leave its floor: 'first', 'second'",
        "The equilibrium is not unique.",
        "  Goods with other prices: 'first', 'second'",
    ]


@pytest.mark.slow
def test_a_budget_that_only_just_binds_is_a_limit():
    """The first bidder pays 2 for the one good, and has exactly that."""
    numbers = [np.ones_like(x) for x in small_integers()]
    numbers[0][:, 0, 0], numbers[1][:, 0], numbers[3][:, 1:], numbers[1][1, 0] = 2, 2, 5, -1
    report = examined("pacing")(*numbers)[0]
    assert report.limits[0].tolist() == [True, False, False, False]
    assert not report.purchases[0].any()
    assert str(jax.tree.map(lambda x: x[1], report)) == "Kinks unknown: the market was not solved exactly."
    assert str(report) == "Of 100 markets: 99 at a kink, 0 not unique, 1 unknown."


@pytest.mark.slow
@pytest.mark.parametrize("family", sampled([], FAMILIES))
def test_generic_markets_have_no_kink(family):
    report = jm.kinks(jm.solve(market(family)))
    assert report.known
    assert not report.at_kink
    assert not report.nonunique_utilities.any()


@pytest.mark.slow
def test_an_edge_of_a_set_of_equilibria_is_not_called_unique():
    """With every place taken, prices can be stretched about the common budget. The solver ends where that runs out."""
    rng = np.random.default_rng(0)
    rng.integers(1, 6, (50, 4, 4))
    market = jm.FisherMarket(jm.Linear(rng.uniform(1, 5, (10, 4, 4))[7]).subject_to(np.ones((1, 4)), [1.0]))
    eq = jm.solve(market)
    assert jm.certify(market, 1 + 1.01 * (eq.prices - 1), eq.allocation).holds()
    assert "not unique" in str(jm.kinks(eq))
