"""Markets with enough traders that the default solver screens them."""

import hard_markets
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.sparse
from cases import FAMILIES, MODELS, N, draw, sampled, slow_unless
from numpy.testing import assert_allclose

import jaxmarket as jm
from jaxmarket._families.linear import multipliers
from jaxmarket._numerics.arrays import few_places_of
from jaxmarket._solvers.interior import Screening

HARD = [
    ("linear", np.float32),
    ("quasi-linear", np.float64),
    ("resource allocation", np.float64),
    ("linear", np.float64),
    ("quasi-linear", np.float32),
    ("resource allocation", np.float32),
]

TRADERS = 1000
SCREENED = ("linear", "quasi-linear", "resource-allocation")


def crowd(seed):
    """With penniless traders, and budgets at which some quasi-linear ones keep money."""
    values, budgets, supply = draw(seed, TRADERS, N)
    budgets[:3] = 0
    return values, budgets / 300, supply


@pytest.mark.parametrize("family", slow_unless(["linear"], SCREENED))
def test_screening_alone_solves_ordinary_markets(family):
    for seed in range(6):
        values, budgets, supply = crowd(seed)
        market = jm.FisherMarket(FAMILIES[family](values), budgets, supply)
        assert isinstance(jm.Auto()._choose(market)[0], Screening)
        eq = jm.solve(market, Screening(), trace=True)
        assert reference.residual(MODELS[family](values), eq) < 1e-8
        assert_allclose(eq.trace.prices[eq.steps - 5], eq.prices, rtol=0.05, atol=0.05 * eq.prices.max())
    assert bool(eq.satiated.any()) == (family == "quasi-linear")


@pytest.mark.parametrize("family", slow_unless([], SCREENED))
def test_derivatives_with_and_without_clear_choices(family):
    """Identical traders are all in doubt, so screening fails and the plain interior point takes over."""
    values, budgets, supply = crowd(10)

    def score(market):
        eq = jm.solve(market)
        return eq.prices @ supply[::-1] + eq.utilities.sum(), eq

    compiled, rng = jax.jit(jax.value_and_grad(score, has_aux=True)), np.random.default_rng(0)
    for table, moving in ((values, 1), (values[np.arange(TRADERS) % 2], 0)):
        market = jm.FisherMarket(FAMILIES[family](table), budgets, supply)
        (_, eq), slopes = compiled(market)
        assert reference.residual(MODELS[family](table), eq) < 1e-8
        # Moving the values of identical traders would break their tie, and has no derivative.
        step = jax.tree.map(lambda x, k=moving: 1e-7 * x * rng.normal(size=x.shape) * (k or x.ndim == 1), market)
        up, down = (compiled(jax.tree.map(lambda x, d, k=k: x + k * d, market, step))[0][0] for k in (1, -1))
        predicted = sum(jax.tree.leaves(jax.tree.map(np.vdot, slopes, step)))
        assert_allclose(predicted, (up - down) / 2, rtol=1e-5)


@pytest.mark.slow
def test_screening_from_a_warm_start_near_or_far():
    values, budgets, supply = crowd(1)
    market = jm.FisherMarket(jm.QuasiLinear(values), budgets * 1.01, supply)
    near = jm.solve(jm.FisherMarket(jm.QuasiLinear(values), budgets, supply)).prices
    for start in (near, near * np.array([1, 30, 0, 1e-4, 1]), near * np.nan):
        assert reference.residual(reference.quasi_linear(values), jm.solve(market, Screening(), init=start)) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(("family", "dtype"), sampled(HARD[:3], HARD))
def test_hard_markets_with_many_traders(family, dtype):
    tolerance = 1e-8 if dtype is np.float64 else 1e-3
    for name, market, model in hard_markets.suite(family, dtype, TRADERS, per_kind=1):
        eq = jm.solve(market, throw=False)
        assert eq.converged, name
        assert reference.residual(model, eq) <= tolerance, name


def auctions(kind, shape, seed=0):
    """Values of several kinds, with penniless bidders, unwanted and missing goods, and budgets that pace only some."""
    (traders, goods), rng = shape, np.random.default_rng(seed)
    values = {
        "log-normal": lambda: rng.lognormal(size=shape),
        "uniform": lambda: rng.random(shape),
        "low rank": lambda: rng.random((traders, 3)) @ rng.random((3, goods)),
        "thin": lambda: rng.lognormal(0, 1.5, goods) * rng.lognormal(0, 0.5, shape) * (rng.random(shape) < 0.7),
        "ratings": lambda: rng.integers(1, 6, shape).astype(float),
    }[kind]()
    budgets, supply = rng.lognormal(0, 1, traders) * values.max(axis=0).sum() / traders / 2, rng.uniform(0.5, 2, goods)
    budgets[0], supply[1], values[:, 2] = 0, 0, 0
    return values, budgets, supply, rng.uniform(0, 1, goods) * values.max(axis=0)


def pacing_errors(values, budgets, supply, reserves, targets, eq):
    """The conditions of first-price pacing, from the prices and the allocation alone."""
    prices, bought, stocked = np.asarray(eq.prices, float), np.asarray(eq.allocation, float), supply > 0
    with np.errstate(divide="ignore", invalid="ignore"):
        multipliers = np.minimum(np.nanmin(np.where(stocked, prices / values, np.inf), axis=1), 1 / targets)
    spent, funded, money = bought @ prices, budgets > 0, budgets.sum()
    return max(
        (bought.sum(axis=0) - supply).max(),
        (prices - reserves) @ (supply - bought.sum(axis=0)) / money,
        (reserves - prices).max(),
        ((spent - multipliers * (values * bought).sum(axis=1))[funded] / budgets[funded]).max(),
        np.abs((1 - multipliers * targets) * (budgets - spent))[funded].max() / money,
        (spent - budgets).max() / money,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "dtype", "sparse"),
    [
        ((20, 3000), float, False),
        ((300, 200), float, False),
        ((20, 4000), float, True),
        ((20, 3000), np.float32, False),
    ],
)
def test_screening_alone_solves_wide_and_square_pacing_markets(shape, dtype, sparse):
    for seed, kind in enumerate(["thin"] * 3 if sparse else ["log-normal", "uniform", "low rank", "thin"]):
        (values, budgets, supply, reserves), targets = (
            auctions(kind, shape, 0 if sparse else seed),
            1 + np.arange(shape[0]) % 2 / 4,
        )
        reserves = reserves * seed / 3
        table = scipy.sparse.csr_array(values) if sparse else values.astype(dtype)
        utility = jm.QuasiLinear(table, targets.astype(dtype))
        market = jm.FisherMarket(utility, *(x.astype(dtype) for x in (budgets, supply, reserves)))
        assert isinstance(jm.Auto()._choose(market)[0], Screening)
        eq = jm.solve(market, Screening(), trace=True)
        assert pacing_errors(values, budgets, supply, reserves, targets, eq) < (1e-8 if dtype is float else 1e-3), kind
        assert eq.steps <= 50
        assert eq.trace.prices.shape[1] == shape[1]


@pytest.mark.slow
def test_wide_markets_have_the_derivatives_of_their_differences_with_or_without_ties():
    """Ratings tie too many bids for any list, so the plain interior point takes over."""

    @jax.jit
    @jax.value_and_grad
    def score(budgets, values, supply, start):
        eq = jm.solve(jm.FisherMarket(jm.Linear(values), budgets, supply), init=start)
        return jnp.where(eq.converged, jnp.log(eq.utilities[1:]).sum() + eq.prices[3:] @ supply[:-3], jnp.nan)

    for kind in ("log-normal", "ratings"):
        values, budgets, supply, _ = auctions(kind, (20, 3000))
        step, near = 1e-7 * budgets * np.cos(np.arange(20)), values.max(axis=0)
        (middle, slope), (up, _), (down, _) = (score(budgets + k * step, values, supply, near) for k in (0, 1, -1))
        assert slope @ step == pytest.approx((up - down) / 2, rel=1e-5)
        for start in (near * np.nan, near * 1e6, near * (np.arange(3000) % 2)):
            assert score(budgets, values, supply, start)[0] == pytest.approx(middle, rel=1e-10)


@pytest.mark.slow
def test_a_wide_bootstrap_starts_warm_and_draws_what_cold_solves_do():
    values, budgets, supply, reserves = auctions("log-normal", (20, 2600))
    market = jm.FisherMarket(jm.QuasiLinear(values), budgets, supply, reserves)
    treated = jm.FisherMarket(jm.QuasiLinear(values), 1.2 * budgets, supply, reserves)
    warm, cold = (
        jm.bootstrap(jm.measures.revenue, market, jax.random.key(0), draws=5, treated=treated, solver=solver)
        for solver in (None, jm.InteriorPoint())
    )
    assert warm.converged
    assert np.ptp(warm.draws) > 0
    np.testing.assert_allclose(warm.draws, cold.draws, rtol=1e-7)


@pytest.mark.slow
def test_rounding_in_float32_does_not_prolong_the_path_on_a_list():
    """With supplies over six decades, correcting the slacks' rounding to the very end took thousands of steps."""
    solve = jax.jit(lambda market: jm.solve(market, Screening()))
    for seed in range(24):
        rng = np.random.default_rng(seed)
        numbers = rng.random((20, 3000)), 150 * rng.uniform(0.2, 1.5, 20), 10 ** rng.uniform(-4, 2, 3000)
        values, budgets, supply = (x.astype(np.float32) for x in numbers)
        eq = solve(jm.FisherMarket(jm.QuasiLinear(values), budgets, supply))
        assert eq.converged
        assert eq.steps < 100


@pytest.mark.slow
def test_bids_that_were_misjudged_are_added(monkeypatch):
    values, budgets, supply, reserves = auctions("log-normal", (20, 2600))
    monkeypatch.setattr(multipliers, "_CLOSE", 0.5)
    eq = jm.solve(jm.FisherMarket(jm.QuasiLinear(values), budgets, supply, reserves), Screening(), trace=True)
    assert pacing_errors(values, budgets, supply, reserves, 1, eq) < 1e-8
    errors = np.asarray(eq.trace.residuals)[: eq.steps]
    assert (errors[np.argmax(errors < 1e-5) :] > 1e-2).sum() > 1  # The path is followed again.


def test_a_few_places_are_found_among_many():
    rng, find = np.random.default_rng(0), jax.jit(few_places_of, static_argnums=1)
    for count in (0, 7, 30):
        chosen = np.isin(np.arange(1001), [0, 31, 32, 1000, *rng.choice(1001, 26)][:count])
        assert find(chosen, 20).tolist() == [*np.flatnonzero(chosen), *[1001] * 20][:20]
