"""Markets with enough traders that the default solver screens them."""

import hard_markets
import jax
import numpy as np
import pytest
import reference
from cases import FAMILIES, MODELS, N, draw, sampled, slow_unless
from numpy.testing import assert_allclose

import jaxmarket as jm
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
