"""What few markets need is compiled only for them, and a hopeless search ends soon."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import draw
from numpy.testing import assert_allclose

import jaxmarket as jm
from jaxmarket._runtime import solving


def complements(twins):
    """Goods 0 and 1 are the scarce ones, and as twins leave their prices open."""
    needs, budgets, supply = draw(0, 40, 35)
    needs[:, 1], supply[:2] = needs[:, 0] if twins else needs[:, 1], 0.1
    return jm.FisherMarket(jm.Leontief(needs), budgets, supply)


@pytest.mark.slow
def test_a_plain_call_compiles_a_rescue_only_for_a_market_that_needs_it(monkeypatch):
    traced, run = [], solving.run_method
    monkeypatch.setattr(solving, "run_method", lambda *given: traced.append(given[1].rescue) or run(*given))
    plain = jm.solve(complements(twins=False))
    assert traced == [False]
    assert jm.solve(complements(twins=True)).converged
    assert traced == [False, True]

    lean = jm.Auto(rescue=False)
    assert_allclose(jm.solve(complements(twins=False), lean).prices, plain.prices, rtol=0)
    with pytest.raises(jm.ConvergenceError, match="left out") as caught:
        jm.solve(complements(twins=True), lean)
    assert (caught.value.equilibrium.status, caught.value.equilibrium.converged) == (jm.Status.NEEDS_RESCUE, False)


class Saturating(jm.Utility):
    """Far along, the slope of `expm1` is the difference of nearly equal numbers, and keeps too few digits."""

    weights: jax.Array
    rate: jax.Array

    @property
    def shape(self):
        return self.weights.shape

    def value(self, allocation):
        return -(self.weights * jnp.expm1(-self.rate * allocation)).sum(axis=1)


@pytest.mark.slow
def test_a_formula_with_rough_slopes_is_given_up_within_300_steps():
    for seed in range(5):
        weights, budgets, _ = draw(seed, 12, 6)
        gentle, steep = (
            jm.solve(jm.FisherMarket(Saturating(weights, np.array(rate)), budgets), throw=False) for rate in (4.0, 64.0)
        )
        assert gentle.converged
        assert steep.steps <= 300
