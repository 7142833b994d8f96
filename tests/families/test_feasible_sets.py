"""Traders with feasible sets, and sums with kinks: against closed forms, linear programs and cvxpy."""

import cvxpy as cp
import hard_markets
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import FAMILIES, FULL_GRID, M, N, draw, exact, known, recipes, roots, sampled, slow_unless
from numpy.testing import assert_allclose

import jaxmarket as jm
from jaxmarket._families.concavity import warn_unless_concave

slow = pytest.mark.slow
MATRIX, BOUND = np.array([[1.0, 1, 1, 1, 1], [2, -1, 0, 0, 0]]), np.array([0.9, 0.1])


class Roots(jm.Utility):
    weights: jax.Array

    @property
    def shape(self):
        return self.weights.shape

    def value(self, allocation):
        return (self.weights * jnp.sqrt(allocation)).sum(axis=1)


def matching(values, budgets=None):
    """Lotteries whose shares sum to at most 1."""
    return jm.FisherMarket(
        jm.Linear(values).subject_to(np.ones((1, len(values)), np.asarray(values).dtype), 1), budgets
    )


def matching_residual(eq):
    values = np.asarray(eq.market.utility.utility.values, float)
    return reference.residual(reference.restricted_linear(values, np.ones((1, len(values))), np.ones(1)), eq)


@slow
def test_hylland_and_zeckhausers_market():
    """Prices 1 + k (p - 1) support the same lotteries, so they are compared with the least one at 0."""
    eq = jm.solve(matching([[5.0, 1, 0], [5, 2, 0], [5, 0, 0]]))
    assert_allclose(eq.utilities, [2, 2.75, 2], rtol=1e-8)
    assert_allclose(eq.prices, [2.5, 0.5, 0], atol=1e-8)
    assert jm.measures.regret(eq).max() < 1e-8
    assert_allclose(jm.solve(matching([[3.0, 2, 0]] * 3)).utilities, 5 / 3, rtol=1e-8)


@slow
def test_a_matching_market_with_two_equilibria():
    case = known("jobs", "hylland_zeckhauser_two_equilibria")
    found = [each.equilibrium for each in jm.find_equilibria(matching(case["values"]))]
    assert max(map(matching_residual, found)) < 1e-8
    for answer in case["closed_form"]["equilibria"]:
        assert any(np.allclose(eq.utilities, exact(answer["utilities"]), rtol=1e-7) for eq in found)


@pytest.mark.parametrize(
    ("size", "count"),
    [(3, 60), *(pytest.param(*each, marks=slow) for each in sampled([(12, 40)], [(4, 340), (12, 400), (30, 200)]))],
)
@pytest.mark.slow
def test_random_matching_markets(size, count):
    missed = 0
    for seed in range(count):
        rng = np.random.default_rng([size, seed])
        values = rng.random((size, size)) if seed % 2 else rng.integers(0, 6, (size, size)) + np.eye(size)
        eq = jm.solve(matching(values * rng.random(size) ** (seed % 3)), throw=False)
        missed += not eq.converged
        assert not eq.converged or matching_residual(eq) < 1e-8, seed
    assert missed <= count // 100


@slow
def test_hard_markets_with_a_limit_on_each_bundle():
    """The search may fail, and say so, where budgets span eight decades."""
    matrix, bound = np.ones((1, hard_markets.GOODS)), np.ones(1)
    for name, market, _ in hard_markets.suite("linear", per_kind=18 if FULL_GRID else 2):
        limited = jm.FisherMarket(market.utility.subject_to(matrix, bound), market.budgets, market.supply)
        eq, model = (
            jm.solve(limited, throw=False),
            reference.restricted_linear(np.asarray(market.utility.values), matrix, bound),
        )
        assert eq.converged or name.startswith(("wide budgets", "all wide")), name
        assert not eq.converged or reference.residual(model, eq) < 1e-8, name


def in_cvxpy(family, values, trader, x):
    """One trader's utility, or an increasing function of it; and the constraints that define it."""
    own, levels = values[trader], cp.Variable(3, nonneg=True)
    built = own[:3] @ levels, [recipes(values)[trader] @ levels <= x]
    least, root = cp.min(x / own), own @ cp.sqrt(x)
    return {
        "linear": (own @ x, []),
        "leontief": (least, []),
        "cobb-douglas": (own @ cp.log(x), []),
        "ces": (root, []),
        "outside": (root, []),
        "resource-allocation": built,
        "separable-log": (cp.sum(cp.log1p(cp.multiply(5 * own, x))), []),
        "kinked sum": (cp.min(x / values[::-1][trader]) + built[0] + root, built[1]),
    }[family]


UTILITIES = FAMILIES | {
    "outside": Roots,
    "kinked sum": lambda v: jm.Leontief(v[::-1]) + FAMILIES["resource-allocation"](v) + jm.SeparablePower(v, 0.5),
}
CHECKED = ("linear", "leontief", "outside", "kinked sum", "cobb-douglas", "ces", "resource-allocation", "separable-log")


def best_bundles(family, values, prices, incomes, inside):
    bundles = []
    for trader, income in enumerate(np.asarray(incomes)):
        x = cp.Variable(N, nonneg=True)
        objective, more = in_cvxpy(family, values, trader, x)
        cp.Problem(cp.Maximize(objective), [np.asarray(prices) @ x <= income, *inside(x), *more]).solve(cp.CLARABEL)
        bundles.append(np.maximum(x.value, 0))
    return np.array(bundles)


@pytest.mark.parametrize("family", slow_unless([], sampled(CHECKED[1:4], CHECKED)))
def test_everybody_takes_the_best_affordable_bundle_of_their_set(family):
    values, budgets, supply = draw(0)
    utility = UTILITIES[family](values).subject_to(MATRIX, BOUND)
    eq = jm.solve(jm.FisherMarket(utility, budgets, supply))
    x, best = (
        np.asarray(eq.allocation),
        best_bundles(family, values, eq.prices, budgets, lambda x: [MATRIX @ x <= BOUND]),
    )
    assert abs((x @ MATRIX.T - BOUND).max()) < 1e-8  # The constraints hold, and one binds.
    assert (x @ eq.prices <= budgets * (1 + 1e-8)).all()
    assert (x.sum(axis=0) <= supply * (1 + 1e-8)).all()
    assert_allclose(eq.prices @ x.sum(axis=0), eq.prices @ supply, rtol=1e-8)
    assert_allclose(eq.utilities, utility.value(best), rtol=1e-6)


@slow
def test_smooth_convex_constraints():
    values, budgets, supply = draw(0)
    utility = jm.Concave(roots, values, constraints=lambda _, x: x @ x - 0.16)
    eq = jm.solve(jm.FisherMarket(utility, budgets, supply))
    best = best_bundles("ces", values, eq.prices, budgets, lambda x: [cp.sum_squares(x) <= 0.16])
    assert_allclose((eq.allocation**2).sum(axis=1).max(), 0.16, rtol=1e-8)
    assert_allclose(eq.utilities, utility.value(best), rtol=1e-6)
    assert_allclose(eq.prices @ eq.demand, eq.prices @ supply, rtol=1e-8)


@slow
def test_a_steep_constraint_holds_however_ample_the_supply():
    utility = jm.Concave(lambda a, x: a @ x, np.ones((1, 2)), constraints=lambda _, x: jnp.exp(x).sum() - 2 * np.e)
    for supply in (2.0, 40, 1e4):
        market = jm.FisherMarket(utility, None, supply)
        assert_allclose(jm.solve(market).allocation, [[1, 1]], rtol=1e-7)
        assert jm.certify(market, [0, 0], [[1.5, 1.5]]).infeasibility > 0.1


@slow
def test_a_set_that_holds_only_the_empty_bundle():
    limited = jm.Linear([[5.0, 1, 0], [5, 2, 0], [5, 0, 0]]).subject_to([[1, 1, 1]], [[1], [0], [1]])
    assert_allclose(jm.solve(jm.FisherMarket(limited)).allocation[:, :2], [[0.5, 0.5], [0, 0], [0.5, 0]], atol=1e-8)


@slow
def test_a_trader_whose_endowment_is_worthless_still_takes_free_goods():
    def regret(values, bundle):
        economy = jm.ExchangeMarket(jm.Linear([[1, 0], values]).subject_to(np.eye(2), [1, 1]), [[1, 0], [0, 2]])
        return jm.certify(economy, [1, 0], [[1, 0], bundle]).regret

    assert regret([0, 1], [0, 0]) > 0.4
    assert regret([0, 1], [0, 1]) < 1e-8
    assert regret([1, 0], [0, 0]) < 1e-8


@pytest.mark.parametrize(
    "utility",
    [
        lambda: jm.Concave(lambda a, x: a @ x**2, [[1.0, 1]]).subject_to([[1, 1]], 10),
        lambda: jm.Concave(roots, [[1.0, 1]], constraints=lambda _, x: jnp.stack([x[0] - 9, 0.1 - x @ x])),
        lambda: jm.Concave(lambda _, x: x.prod(), [[1.0, 1]]) + jm.Leontief([[1, 1]]),
    ],
)
@slow
def test_concavity_is_checked_within_sets_and_sums(utility):
    traders = utility()._traders()
    with pytest.warns(UserWarning, match="not concave"):
        warn_unless_concave(traders, traders.compress(jnp.ones((1, 2))), utility()._labels)


@slow
def test_the_papers_program_warns_of_a_sated_trader():
    market = jm.FisherMarket(jm.Linear([[1], [1]]).subject_to([[1]], [[0.2], [np.inf]]))
    with pytest.warns(jm.GuaranteeWarning, match="Assumption 1"):
        jm.check_program(market, [1.25], [[0.2], [0.55]])


def test_tatonnement_warns_of_bargaining_and_reserves():
    linear = jm.Linear([[1], [1]])
    for market in (jm.NashBargaining(linear, disagreement=0), jm.FisherMarket(linear, reserves=1)):
        with pytest.warns(jm.GuaranteeWarning, match="bargaining|reserves"):
            jm.Tatonnement(0.1)._choose(market)


@slow
def test_demand_and_its_derivative_in_the_bound():
    """With prices 3 and 1 and an income of 2, both constraints bind: x = (2 - b, 3 b - 2) / 2."""
    demand = lambda b: jm.Linear([[3.0, 2]]).subject_to([[1, 1]], b).demand([3, 1], 2)[0]  # noqa: E731
    bundle, slope = jax.jit(lambda b: jax.jvp(demand, (b,), (1.0,)))(1.2)
    assert_allclose([bundle, slope], [[0.4, 0.8], [-0.5, 1.5]], rtol=1e-8)


@slow
def test_the_certificate_judges_membership_and_regret_within_the_set():
    market = matching([[5.0, 1, 0], [5, 2, 0], [5, 0, 0]])
    right = np.array([[0.35, 0.25, 0.4], [0.25, 0.75, 0], [0.4, 0, 0.6]])
    assert jm.certify(market, [2.5, 0.5, 0], right).holds()
    assert (
        jm.certify(market, [2.5, 0.5, 0], right + np.array([[0, 0, -0.4], [0, 0, 0.4], [0, 0, 0]])).infeasibility > 0.1
    )
    assert_allclose(jm.certify(market, [2.5, 0.5, 0], right[[2, 0, 1]]).regret, 1 - 1.25 / 2, rtol=1e-6)


@slow
def test_tatonnement_runs_and_warns():
    values, budgets, supply = draw(0)
    with pytest.warns(jm.GuaranteeWarning):
        eq = jm.solve(
            jm.FisherMarket(jm.Linear(values).subject_to(MATRIX[:1], 2), budgets, supply), jm.Tatonnement(0.2)
        )
    assert (eq.allocation.sum(axis=0) <= 1.2 * supply).all()
    assert (eq.allocation.sum(axis=1) <= 2 + 1e-8).all()


@slow
def test_equalities_and_the_ways_of_having_no_bundle():
    values, budgets, supply = draw(0)
    matrix, utility = np.array([[1.0] * N, [-1.0] * N]), jm.Linear(values).named(traders="abcdef")

    def market(least, most, budgets=budgets):
        return jm.FisherMarket(utility.subject_to(matrix, np.column_stack([most, -np.asarray(least)])), budgets, supply)

    half, fourth = np.full(M, 0.5), np.arange(M) == 3
    eq = jm.solve(market(half, half))
    assert_allclose(eq.allocation.sum(axis=1), 0.5, rtol=1e-8)
    for bad, message in (
        (market(half + fourth, half), "feasible set of trader 'd' is empty"),
        (market(3 * fourth, np.full(M, 9.0), np.where(fourth, 0.01, 1)), "Trader 'd' cannot afford"),
        (market(half + 5 * fourth, np.full(M, 9.0)), "supply is too small.*trader 'd'"),
    ):
        with pytest.raises(ValueError, match=message):
            jm.solve(bad)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jm.Linear([[1, 2]]).subject_to([[1, 1, 1]], [1]), r"matrix has shape \(1, 3\)"),
        (lambda: jm.Linear([[1, 2]]).subject_to([[1, 1]], [1, 2]), r"bound \(2,\)"),
        (lambda: FAMILIES["sparse-linear"](draw(0)[0]).subject_to(MATRIX, BOUND), "Only a dense family"),
        (lambda: FAMILIES["flow"](None).subject_to(MATRIX, BOUND), "Only a dense family"),
    ],
)
def test_sets_that_cannot_be_stated(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@slow
def test_a_steep_utility_cannot_hide_a_loss_behind_a_constraint_that_does_not_bind():
    """At a first guess of the bundle its slopes are far larger than at the best one."""
    values, budgets, supply = (x**power for x, power in zip(draw(1), (1, 3, 3), strict=True))
    twin, other = (jm.FisherMarket(jm.CES(v, -5.0), budgets, supply) for v in (values, values**1.5))
    steep = jm.Concave(lambda own, x: -own @ x**-5.0, values).subject_to(np.ones((1, N)), [100.0])
    market, wrong = jm.FisherMarket(steep, budgets, supply), jm.solve(other)
    loss = jm.certify(twin, wrong.prices, wrong.allocation).regret
    assert jm.certify(market, wrong.prices, wrong.allocation).regret >= loss > 1e-3
    assert_allclose(jm.solve(market).prices, jm.solve(twin).prices, rtol=1e-8)
