"""Measures, the design loop, names and plots."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from cases import M, N, draw, market
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxmarket as jm


def test_measures_against_their_definitions():
    (values, budgets, supply), eq = draw(0), jm.solve(market("linear"))
    x, u, shares = np.asarray(eq.allocation), np.asarray(eq.utilities), budgets / budgets.sum()
    assert_allclose(jm.measures.nash_welfare(eq), np.prod(u**shares))
    assert_allclose(jm.measures.utilitarian_welfare(eq), (values * x).sum())
    assert_allclose(jm.measures.egalitarian_welfare(eq), u.min())
    assert_allclose(jm.measures.egalitarian_welfare(eq, 0.1), np.mean(u**-10.0) ** -0.1)
    assert_allclose(jm.measures.revenue(eq), budgets.sum())
    assert_allclose(jm.measures.proportional_share(eq), u / (shares * (values @ supply)))
    assert_allclose(jm.measures.regret(eq), 0, atol=1e-12)
    assert_allclose(jm.measures.envy(eq), 0, atol=1e-12)
    assert_allclose(jm.measures.envy(eq, by_income=False), 1 - u / (values @ x.T).max(axis=1), atol=1e-12)


def test_measures_are_differentiable():
    values, budgets, supply = draw(1)

    @jax.jit
    @jax.value_and_grad
    def total(budgets):
        eq = jm.solve(jm.FisherMarket(jm.CobbDouglas(values), budgets, supply))
        fairness = jm.measures.envy(eq, by_income=False).sum() + jm.measures.proportional_share(eq).sum()
        return fairness + jm.measures.nash_welfare(eq) + jm.measures.egalitarian_welfare(eq)

    step = 1e-6 * draw(2)[1]
    assert_allclose(total(budgets)[1] @ step, (total(budgets + step)[0] - total(budgets - step)[0]) / 2, rtol=1e-6)


@pytest.mark.parametrize("rho", [-20.0, -1.0, -1e-3, 0.0, 0.5])
def test_an_empty_bundle_is_worth_nothing_to_a_ces_trader(rho):
    eq = jm.solve(jm.FisherMarket(jm.CES(np.full((3, 2), 0.5), rho), budgets=[0, 1, 3]))
    assert_allclose(eq.utilities, [0, 0.25, 0.75])
    assert_allclose(jm.measures.envy(eq, by_income=False), [0, 2 / 3, 0], atol=1e-9)


def test_no_measure_hides_a_nan():
    eq = jm.solve(jm.FisherMarket(jm.CES(np.full((3, 2), 0.5), -1.0), budgets=[0, 1, 3]))
    spoilt = eqx.tree_at(lambda eq: eq._plan, eq, jax.tree.map(lambda x: x.at[2].set(jnp.nan), eq._plan))
    assert np.isnan(jm.measures.envy(spoilt, by_income=False)[1:]).all()
    spoilt = eqx.tree_at(lambda eq: eq.market.budgets, eq, jnp.array([1, 1, jnp.nan]))
    for name in ("envy", "regret", "egalitarian_welfare", "nash_welfare", "proportional_share"):
        assert np.isnan(getattr(jm.measures, name)(spoilt)).any(), name


def test_envy_forms_no_square_array():
    eq = jm.solve(jm.FisherMarket(jm.CobbDouglas(np.ones((3000, 2)))))
    assert jax.jit(jm.measures.envy).lower(eq).compile().memory_analysis().temp_size_in_bytes < 3000**2 / 4


def test_design_finds_the_known_best_supply():
    """With Cobb-Douglas buyers, Nash welfare is best when supply is in proportion to spending."""
    values, budgets, supply = draw(0)
    spending = budgets @ (values / values.sum(1, keepdims=True))
    result = jm.design(
        jm.measures.nash_welfare,
        market("cobb-douglas"),
        lambda m: m.supply,
        jm.FixedTotal(lower=0.01),
        keep_parameters=True,
    )
    assert_allclose(result.market.supply, spending / spending.sum() * supply.sum(), rtol=1e-3)
    assert_allclose(result.history.parameters.sum(axis=1), supply.sum(), rtol=1e-12)
    assert result.objective == result.history.objective.max() > result.history.objective[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmarket.ConvergenceWarning")
def test_design_never_applies_a_failed_step():
    """Unconstrained, the first budget is driven below zero, where the market is invalid."""
    result = jm.design(
        lambda eq: eq.market.budgets[0],
        market("cobb-douglas"),
        lambda m: m.budgets,
        None,
        optimizer=optax.sgd(0.5),
        steps=30,
        maximize=False,
        keep_parameters=True,
    )
    tried = result.history.parameters[:, 0]
    assert (tried < 0).any()
    assert result.history.applied.tolist() == (tried >= 0).tolist()
    assert result.equilibrium.converged
    assert 0 <= result.market.budgets[0] < 0.02


def test_projections():
    x = jnp.array([3.0, 1.0, -2.0])
    assert_allclose(jm.FixedTotal(3.0).project(x, x), [2.5, 0.5, 0])
    assert_allclose(jm.FixedTotal(3.0, upper=2.0).project(x, x), [2, 1, 0], atol=1e-12)
    assert np.isnan(jm.FixedTotal(9.0, upper=2.0).project(x, x)).all()
    assert_allclose(jm.Bounds(0, 2).project(x, x), [2, 1, 0])
    assert_allclose(jm.Positive(0.1).project(x, x), [3, 1, 0.2])


def test_names_go_in_and_come_out():
    values, budgets, supply = draw(0)
    traders, goods = [f"b{i}" for i in range(M)], ["<tea>", "$a$", *"xyz"]
    named = jm.FisherMarket(
        jm.Linear(pd.DataFrame(values, traders, goods)),
        pd.Series(budgets, traders)[::-1],
        dict(zip(goods, supply, strict=True)),
    )
    eq, plain = jm.solve(named), jm.solve(market("linear"))
    assert eq.goods_table()["price"].to_dict() == dict(zip(goods, plain.prices.tolist(), strict=True))
    assert eq.traders_table()["income"].to_dict() == dict(zip(traders, budgets, strict=True))
    assert jm.certify(named, eq.goods_table()["price"][::-1], eq.allocation_table().iloc[::-1, ::-1]).holds()
    assert "<tea>" in repr(eq)
    assert len(repr(eq).splitlines()) == 2 + N
    assert "&lt;tea&gt;" in eq._repr_html_()


def test_plots_draw_the_equilibrium_on_the_given_axes():
    eq, axes = jm.solve(market("linear")), Figure().subplots(3)
    assert jm.plot.prices(eq, axes[0]) is axes[0]
    assert [bar.get_height() for bar in axes[0].patches] == eq.prices.tolist()
    assert_allclose(jm.plot.allocation(eq, axes[1]).images[0].get_array().sum(axis=1), 1)
    box = jm.solve(jm.ExchangeMarket(jm.CobbDouglas([[1, 1], [1, 3]]), np.eye(2)))
    assert_allclose(jm.plot.edgeworth_box(box, axes[2]).lines[-1].get_xydata(), [[0.5, 0.25]])
    with pytest.raises(ValueError, match="trace=True"):
        jm.plot.convergence(eq)
