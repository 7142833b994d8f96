"""A converged price is a right price, and a float32 gradient is the float64 one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.sparse as sp
from cases import draw, market
from numpy.testing import assert_allclose

import jaxmarket as jm
from jaxmarket._numerics.linalg import refinement, systems


def doubled(market):
    return jax.tree.map(lambda x: x.astype(np.float64) if x.dtype.kind == "f" else x, market)


def single_markets(utility, supply, count=60):
    for seed in range(count):
        values, budgets, _ = (x.astype(np.float32) for x in draw(seed, 12, 6))
        yield jm.FisherMarket(utility(values), budgets, supply(np.random.default_rng(seed)).astype(np.float32))


def count_right(markets):
    """How many converge in float32, each of them within 1% of its float64 prices."""
    solved = 0
    for each in markets:
        eq, exact = jm.solve(each, throw=False), jm.solve(doubled(each))
        assert eq.status in (jm.Status.CONVERGED, jm.Status.INACCURATE)
        assert not eq.converged or reference.price_error(eq.prices, exact.prices) <= 0.01
        solved += bool(eq.converged)
    return solved


def nearly_even(rng):
    """Supplies at which complements have several positive prices, or just one."""
    return 1 + rng.choice([0, 1e-4, 1e-3, 0.1]) * rng.normal(size=6)


@pytest.mark.parametrize(("rho", "fewest"), [(-3000, 60), (-1e4, 45), (-1e5, 15)])
def test_near_complements(rho, fewest):
    assert count_right(single_markets(lambda v: jm.CES(v, rho), nearly_even)) >= fewest


def test_near_complements_against_their_closed_form():
    """Identical traders demand in the ratio (a_1 p_2 / a_2 p_1)^sigma, which must be that of the supplies."""
    weights, supply, rho = np.array([1.0, 2, 3, 4, 5, 6]), 1 + 1e-4 * np.arange(6), -10_000
    prices = weights * supply ** (rho - 1)
    eq = jm.solve(jm.FisherMarket(jm.CES(np.tile(weights, (12, 1)), rho), None, supply))
    assert_allclose(eq.prices, 12 * prices / (prices @ supply), rtol=1e-8)
    assert eq.price_error.max() < 1e-8


@pytest.mark.slow
def test_a_large_ces_market_against_its_closed_form():
    """So large that a step takes its shares as products, unless rho is extreme or differs among the traders."""
    weights, supply = np.arange(1.0, 7), np.array([1, 3, 0.2, 1, 50, 1])
    for rho in (0.5, -3, 0.999, -200, np.r_[np.full(1999, 0.5), 0.5 + 1e-12]):
        prices = weights * supply ** (np.mean(rho) - 1)
        eq = jm.solve(jm.FisherMarket(jm.CES(np.tile(weights, (2000, 1)), rho), None, supply))
        assert reference.price_error(eq.prices, 2000 * prices / (prices @ supply)) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    "utility",
    [
        lambda v: jm.NestedCES(range(6), 0 * v + 1, 1e-4),
        lambda v: [jm.CES(v[:6], -1e5), jm.Leontief(np.ones_like(v[6:]))],
    ],
)
def test_near_complements_in_the_interior_point(utility):
    assert count_right(single_markets(utility, nearly_even)) >= 20


@pytest.mark.slow
def test_pacing_with_supplies_over_six_decades():
    assert count_right(single_markets(jm.QuasiLinear, lambda rng: 10 ** rng.uniform(-3, 3, 6))) == 60


@pytest.mark.slow
@pytest.mark.parametrize("least", [-7, -3.5])
def test_pacing_with_supplies_over_seven_decades(least):
    """With small supplies nobody is paced, and the cheapest good costs less than the first step's rounding."""
    assert count_right(single_markets(jm.QuasiLinear, lambda rng: 10 ** rng.uniform(least, least + 7, 6))) >= 0.98 * 60


@pytest.mark.slow
def test_pacing_with_budgets_over_eight_decades_has_the_right_utilities():
    """Utility is value less spending, so it can be no more accurate than the prices are, as a part of the value."""
    for seed in range(60):
        values, _, supply = (x.astype(np.float32) for x in draw(seed, 12, 6))
        budgets = (10 ** np.random.default_rng(seed).uniform(-4, 4, 12)).astype(np.float32)
        each = jm.FisherMarket(jm.QuasiLinear(values), budgets, supply)
        assert_allclose(
            jm.solve(each).utilities, jm.solve(doubled(each)).utilities, atol=1e-4 * (values @ supply).max()
        )


def test_what_float32_cannot_have_gets_its_own_status():
    each = next(single_markets(lambda v: jm.CES(v, -1e7), lambda rng: np.ones(6)))
    with pytest.raises(jm.ConvergenceError, match=r"price of good \d.*Use float64") as caught:
        jm.solve(each)
    eq = caught.value.equilibrium
    assert (eq.status, bool(eq.converged), bool(eq.certificate.holds())) == (jm.Status.INACCURATE, False, True)
    assert eq.price_error.max() > 0.01
    assert jm.solve(each, jm.Auto(tol=1e-3)).converged  # With a tolerance of one's own, the certificate decides.


@pytest.mark.slow
def test_prices_that_are_not_unique_stay_converged():
    needs, budgets, _ = (x.astype(np.float32) for x in draw(0))
    needs[:, :2], needs[:, 2:] = needs[:, :1], needs[:, :1] / 2
    prices = jm.solve(jm.FisherMarket(jm.Leontief(needs), budgets)).prices
    assert_allclose(prices[:2].sum(), budgets.sum(), rtol=1e-5)


def value_gradient(values, budgets, supply):
    return jax.grad(lambda v: jm.solve(jm.FisherMarket(jm.Linear(v), budgets, supply)).prices @ supply[::-1])(values)


@pytest.mark.slow
def test_float32_gradients_of_a_thousand_buyers():
    compiled = jax.jit(value_gradient)
    for seed in range(60):
        values, budgets, supply = (x.astype(np.float32) for x in draw(seed, 1000, 30))
        exact = compiled(*(x.astype(float) for x in (values, budgets, supply)))
        assert np.abs(compiled(values, budgets, supply) - exact).max() <= 1e-3 * np.abs(exact).max()


@pytest.mark.parametrize("gap", [3e-7, 1e-6, 1e-5])
@pytest.mark.slow
def test_float32_gradients_at_a_near_tie(gap):
    """The rich buyer alone buys both goods, so p_0 = 4 v_00 / (v_00 + v_01), whatever the other's values."""
    values = np.array([[1, 1], [1, 1 - gap]], np.float32)
    found = jax.jit(value_gradient)(values, np.array([3, 1], np.float32), np.array([1, 1.5], np.float32))
    # With supplies s, p_j = 4 v_0j / (v_0 . s), and the score weights the prices by the supplies reversed.
    expected = jax.grad(lambda v: 4 * v[0] @ np.array([1.5, 1]) / (v[0] @ np.array([1, 1.5])))(values.astype(float))
    assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("dtype", "reached"), [(np.float64, 1e-4), pytest.param(np.float32, 1e-2, marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_prices_that_are_nearly_not_unique_have_the_right_gradient_or_none(dtype, reached):
    """Both goods sell out, so each trader gets 1 / (2 + d), and the budget equations are linear in the prices."""

    @jax.jit
    def slope(needs):
        return jax.grad(lambda b: jm.solve(jm.FisherMarket(jm.Leontief(needs), b)).prices[0])(np.ones(2, dtype))

    for gap in (1e-1, 1e-2, 1e-3, 1e-4, *(1e-5, 1e-6) * (dtype is np.float64)):
        needs = np.array([[1, 1 + gap], [1 + gap, 1]], dtype)
        found, exact = slope(needs), needs[0].sum() * np.linalg.inv(needs.astype(float))[0]
        if gap >= reached or not np.isnan(found).all():
            assert_allclose(found, exact, rtol=1e-3)


def test_refinement_that_does_not_converge_gives_nan():
    def solved(damping):
        right = jnp.ones(3)
        return refinement.implicit_solve(
            lambda x: 2 * x, lambda x: 2 * x, lambda x: damping * x, right, lambda x: (x, ())
        )

    assert_allclose(solved(0.3), 0.5, rtol=1e-8)
    assert np.isnan(solved(0.01)).all()
    assert np.isnan(solved(1.5)).all()


@pytest.mark.slow
def test_conjugate_gradients_that_do_not_converge_give_nan(monkeypatch):
    size = 2100
    values = sp.csr_array(sp.eye_array(size) + sp.eye_array(size, k=1) + sp.eye_array(size, k=1 - size))
    base = jm.FisherMarket(jm.CES(values, 0.999))
    eq = jm.solve(base)

    def slope():
        def price(budgets):
            return jm.solve(jm.FisherMarket(base.utility, budgets), init=eq).prices[0]

        jax.clear_caches()
        return jax.grad(price)(base.budgets)

    assert_allclose(slope().sum(), eq.prices[0], rtol=1e-7)
    monkeypatch.setattr(systems, "_MOST_ITERATIONS", 2)
    assert np.isnan(slope()).all()
    jax.clear_caches()


class Wrong(jm.CobbDouglas):
    def demand(self, prices, incomes):
        return incomes[:, None] / prices / prices.size


@pytest.mark.parametrize(
    ("build", "solver", "cause"),
    [
        (lambda: market("linear"), jm.Auto(tol=1e-30), "`tol` is finer than float64 can reach"),
        (lambda: market("linear"), jm.Auto(max_steps=1), "Raise `max_steps`"),
        pytest.param(
            lambda: jm.FisherMarket(Wrong(draw(0)[0])), None, "Wrong.demand disagrees", marks=pytest.mark.slow
        ),
        pytest.param(
            lambda: jm.FisherMarket(jm.Concave(lambda a, x: a @ x**0.5, np.ones((2, 2)), lower=0.3), [1, 100]),
            None,
            "Trader 0 cannot afford their lower bounds",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_failure_names_its_cause_and_no_other(build, solver, cause):
    with pytest.raises(jm.ConvergenceError, match=cause) as caught:
        jm.solve(build(), solver)
    assert "Use float64" not in str(caught.value)
    assert ("max_steps" in str(caught.value)) == ("max_steps" in cause)
