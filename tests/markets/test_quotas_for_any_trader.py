"""Quotas with feasible sets, users' own utilities and sparse values, against the same markets in other forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxmarket as jm
from jaxmarket._analysis.resampling import resampled

RNG = np.random.default_rng(0)
VALUES, BUDGETS = RNG.uniform(0.1, 1, (6, 4)), RNG.uniform(0.5, 2, 6)
THIN = np.array([[3, 0, 0, 1], [1, 2, 0, 0], [0, 1, 2, 1], [2, 0, 1, 0], [0, 3, 0, 2], [1, 1, 0.1, 0]]) * VALUES


def with_quotas(utility, budgets=BUDGETS, floor=0.45):
    market = jm.FisherMarket(utility, budgets).with_quota([0, 1], at_least=floor, name="floor")
    return market.with_quota([1, 4], [1, 3], at_most=0.4, name="cap")


def assert_alike(found, expected, tol=1e-6):
    for name in ("utilities", "spending", "quota_payments", "demand", "trader_prices"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=tol, err_msg=name)


class Roots(jm.Utility):
    """CES with a power that all traders share, so that its fields cannot be cut into one for each trader."""

    weights: jax.Array
    power: jax.Array

    @property
    def shape(self):
        return self.weights.shape

    def value(self, allocation):
        return (self.weights * allocation**self.power).sum(axis=1) ** (1 / self.power)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("other", "plain"),
    [
        (lambda: Roots(VALUES, 0.5), lambda: jm.CES(VALUES, 0.5)),
        (lambda: jm.Concave(lambda a, x: (a @ jnp.sqrt(x)) ** 2, VALUES), lambda: jm.CES(VALUES, 0.5)),
        (lambda: jm.Linear(VALUES).subject_to(np.ones((1, 4)), 9), lambda: jm.Linear(VALUES)),
        (lambda: jm.PiecewiseLinear.separable(VALUES[..., None], np.inf), lambda: jm.Linear(VALUES)),
        (lambda: [jm.Linear(VALUES[:1]).subject_to(np.eye(4), 9), jm.Linear(VALUES[1:])], lambda: jm.Linear(VALUES)),
    ],
)
def test_the_same_market_in_another_form(other, plain):
    expected = jm.solve(with_quotas(plain()))
    assert expected.quota_prices[0] > 0.1
    assert_alike(jm.solve(with_quotas(other())), expected)


@pytest.mark.parametrize(
    "family",
    [
        jm.Linear,
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in (jm.QuasiLinear, jm.Leontief, jm.CobbDouglas, lambda table: jm.CES(table, 0.5))
        ),
        pytest.param(lambda table: [jm.Linear(table[:3]), jm.Linear(THIN[3:])], marks=pytest.mark.slow),
    ],
)
def test_sparse_values_give_the_dense_answer(family):
    for floor in (0.45, 0.8):  # At the higher floor the group must also hold a good that it has no entry for.
        found, expected = (jm.solve(with_quotas(family(x), floor=floor)) for x in (sp.csr_array(THIN), THIN))
        assert_allclose(found.utilities, expected.utilities, atol=1e-6)
        assert_allclose(found.pacing_multipliers, expected.pacing_multipliers, atol=1e-6)
        assert_allclose(
            found.quota_payments, ((found.trader_prices - found.prices) * found.allocation).sum(1), atol=1e-9
        )
        assert found.allocation[:2].sum() >= 4 * floor - 1e-7
        for market in (found.market, expected.market):
            assert jm.certify(market, found.prices, found.allocation, quota_prices=found.quota_prices).holds()
    assert found.allocation[:2, 2].sum() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", [lambda: jm.Linear(sp.csr_array(THIN)), lambda: jm.Linear(VALUES).subject_to(np.ones((1, 4)), 0.95)]
)
def test_gradients_in_a_quota_and_the_budgets(family):
    def utilities(x):
        return jm.solve(with_quotas(family(), BUDGETS * x[1:], x[0])).utilities

    point = np.r_[0.45, np.ones(6)]
    jacobian, utilities = jax.jit(jax.jacrev(utilities))(point), jax.jit(utilities)
    expected = [(utilities(point + h) - utilities(point - h)) / 2e-6 for h in 1e-6 * np.eye(7)]
    assert_allclose(jacobian.T, expected, atol=1e-4)


def large(traders, goods):
    rng = np.random.default_rng(0)
    columns = (np.arange(traders)[:, None] + np.arange(5) * 7 + rng.integers(0, 7, (traders, 5))) % goods
    values = sp.csr_array((rng.lognormal(size=5 * traders), (np.arange(traders).repeat(5), columns.ravel())))
    market = jm.FisherMarket(jm.Linear(values)).with_quota(np.arange(traders) % 4 == 0, at_least=0.3)
    return market.with_quota(np.arange(traders) % 3 == 0, range(goods // 2), at_most=0.25)


@pytest.mark.slow
def test_a_sparse_market_with_many_goods_is_solved_in_memory_that_follows_its_entries():
    market = large(6000, 3000)
    program = eqx.filter_jit(lambda market: jm.solve(market).certificate.residual).lower(market).compile()
    assert program.compiled.memory_analysis().temp_size_in_bytes < 8 * 200 * 30_000 < 8 * 6000 * 3000 / 2
    assert sum(x.size for x in jax.tree.leaves(market)) < 5 * 30_000
    assert program(market) < 1e-8


def schools(seed, students=12, count=4):
    """Ratings from 1 to 5, and a third of the students with less money. Even seeds have a cap, and odd ones a floor."""
    rng, group = np.random.default_rng(seed), np.arange(students) < students // 3
    ratings = rng.integers(1, 6, (students, count)).astype(float)
    ratings[:, 0] = np.maximum(ratings[:, 0], 3)
    utility = jm.Linear(ratings).subject_to(np.ones((1, count)), 1)
    market = jm.FisherMarket(utility, np.where(group, 1, 2), students / count)
    return ratings, market.with_quota(group, 0, at_least=0.6) if seed % 2 else market.with_quota(~group, 0, at_most=0.4)


def assert_efficient(ratings, market, eq):
    """Each student has their best lottery at their own prices, and none within the quotas is better for all."""
    (students, count), allocation = ratings.shape, np.asarray(eq.allocation)
    had, own_prices = (ratings * allocation).sum(axis=1), np.asarray(eq.trader_prices)
    for values, prices, budget, utility in zip(ratings, own_prices, market.budgets, had, strict=True):
        assert utility >= -linprog(-values, [prices, np.ones(count)], [budget, 1]).fun - 1e-6
    places, seats = np.kron(np.eye(students), np.ones(count)), np.tile(np.eye(count), students)
    rows = np.vstack([places, seats, np.reshape(market.quotas.matrix, (1, -1)), -places * ratings.ravel()])
    bounds = np.r_[np.ones(students), market.supply, market.quotas.bound, 1e-9 - had]
    assert (rows @ allocation.ravel() <= bounds + 1e-7).all()
    assert -linprog(-ratings.ravel(), rows, bounds + 1e-9).fun <= had.sum() + 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("size", [(12, 4), (60, 6)])
def test_nearly_all_school_markets_are_solved_and_are_efficient(size):
    solved = 0
    for seed in range(40):
        ratings, market = schools(seed, *size)
        if (eq := jm.solve(market, throw=False)).converged:
            solved += 1
            assert_efficient(ratings, market, eq)
    assert solved >= 38


@pytest.mark.slow
def test_a_student_can_be_paid_to_take_a_seat():
    """Ann mixes all three schools, so she is indifferent: her subsidy q is to the best school's price p as 1 to 4.

    That school is paid both budgets and her subsidy, so p = 1.1 + q / 2.
    """
    students = jm.Linear([[0, 5, 1], [0, 5, 0]]).subject_to(np.ones((1, 3)), 1)
    eq = jm.solve(jm.FisherMarket(students, [0.1, 1]).with_quota(0, 0, at_least=0.5))
    assert_allclose(eq.trader_prices[0], np.array([-1, 4, 0]) * 1.1 / 3.5, atol=1e-6)
    assert eq.allocation[0, 0] == pytest.approx(0.5)


@pytest.mark.slow
def test_quotas_that_the_feasible_sets_rule_out_are_named():
    market = jm.FisherMarket(jm.Linear(VALUES[:3, :2]).subject_to([[1, 1]], 1), supply=2)
    with pytest.raises(ValueError, match="Quota 'all' cannot be met: its traders' own limits fall short of it by 1"):
        jm.solve(market.with_quota(0, 0, at_least=1, name="all").with_quota(1, at_most=1).with_quota(2, at_most=1))
    market = market.with_quota(0, 0, at_least=0.4, name="a").with_quota(1, at_most=0.9, name="harmless")
    with pytest.raises(ValueError, match="Quotas 'a', 'b' cannot all be met"):
        jm.solve(market.with_quota(0, 1, at_least=0.4, name="b"), throw=False)


@pytest.mark.slow
def test_a_resampled_student_keeps_their_part_in_a_quota():
    _, market = schools(1)
    drawn, _ = resampled(market, jnp.array([12.0] + [0.0] * 11), "traders")
    assert_allclose(drawn.quotas.matrix[0, :, 0], -1)
