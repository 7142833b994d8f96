"""Quotas across traders, against cvxpy's multipliers, closed forms and finite differences."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import slow_unless
from numpy.testing import assert_allclose

import jaxmarket as jm
from jaxmarket._solvers.interior import Screening

M, N = 5, 4
CAP = pd.DataFrame([[1.0, 0], [0, 0], [0, 2]], ["Cy", "Ann", "Bo"], ["milk", "tea"])
solved = jax.jit(jm.solve)


def drawn(seed):
    """Values with zeros; a floor for the first two traders, a cap on the last, and a quota that is slack."""
    rng = np.random.default_rng(seed)
    values = rng.uniform(0.2, 1, (M, N)) * (rng.uniform(size=(M, N)) > 0.2 * (seed % 2))
    values[:, -1] += 0.1
    values[2] += 0.1
    budgets, supply, matrix = rng.uniform(0.3, 1, M) * [0.4, 0.4, 1, 1, 2], rng.uniform(1, 2, N), np.zeros((3, M, N))
    matrix[0, :2, :2], matrix[1, -1], matrix[2, 2] = -1, rng.uniform(0.5, 1, N), 1
    return values, budgets, supply, matrix, np.array([-0.6 * supply[:2].sum(), 0.5, 20])


def log_ces(values, x):
    return [2 * cp.log(cp.sum(cp.multiply(values[i], cp.sqrt(x[i])))) for i in range(M)]


def recipes(values):
    return np.stack([values, values[:, ::-1]], axis=2), np.tile([1.0, 1.1], (M, 1))


def log_recipes(values, x, constraints):
    (needs, payoffs), levels = recipes(values), cp.Variable((M, 2), nonneg=True)
    constraints += [needs[i] @ levels[i] <= x[i] for i in range(M)]
    return [cp.log(payoffs[i] @ levels[i]) for i in range(M)]


def shares(values):
    return values / values.sum(axis=1, keepdims=True)


POINTS = np.linspace(0.01, 0.05, M)
FAMILIES = {
    "linear": (jm.Linear, lambda v, x, _: [cp.log(v[i] @ x[i]) for i in range(M)]),
    "leontief": (jm.Leontief, lambda v, x, _: [cp.log(cp.min(x[i, v[i] > 0] / v[i, v[i] > 0])) for i in range(M)]),
    "cobb-douglas": (
        jm.CobbDouglas,
        lambda v, x, _: [shares(v)[i, v[i] > 0] @ cp.log(x[i, v[i] > 0]) for i in range(M)],
    ),
    "ces": (lambda v: jm.CES(v, 0.5), lambda v, x, _: log_ces(v, x)),
    "nested": (lambda v: jm.NestedCES(range(N), v**2, 2), lambda v, x, _: log_ces(v, x)),
    "recipes": (lambda v: jm.ResourceAllocation(*recipes(v)), log_recipes),
    "mixed": (
        lambda v: [jm.Linear(v[:2]), jm.CES(v[2:], 0.5)],
        lambda v, x, _: [cp.log(v[i] @ x[i]) for i in range(2)] + log_ces(v, x)[2:],
    ),
    "pacing": (jm.QuasiLinear, None),
    "bargaining": (jm.Linear, lambda v, x, _: [cp.log(v[i] @ x[i] - POINTS[i]) for i in range(M)]),
}


def market_of(family, values, budgets, supply, matrix, bound):
    utility, quotas = FAMILIES[family][0](values), jm.Quotas(matrix, bound)
    if family == "bargaining":
        return jm.NashBargaining(utility, budgets, supply, POINTS.astype(values.dtype), quotas=quotas)
    return jm.FisherMarket(utility, budgets, supply, quotas=quotas)


def multipliers(family, values, budgets, supply, matrix, bound):
    x = cp.Variable((M, N), nonneg=True)
    constraints = [cp.sum(x, axis=0) <= supply, matrix.reshape(3, -1) @ cp.vec(x, order="C") <= bound]
    if family == "pacing":
        kept = cp.Variable(M, nonneg=True)
        objective = budgets @ cp.log(cp.sum(cp.multiply(values, x), axis=1) + kept) - cp.sum(kept)
    else:
        objective = budgets @ cp.hstack(FAMILIES[family][1](values, x, constraints))
    cp.Problem(cp.Maximize(objective), constraints).solve(cp.CLARABEL)
    return constraints[0].dual_value, constraints[1].dual_value


@pytest.mark.parametrize("family", slow_unless(["linear"], FAMILIES))
def test_prices_are_cvxpys_multipliers(family):
    for seed in range(8):
        data = drawn(seed)
        eq, (prices, quota_prices) = solved(market_of(family, *data)), multipliers(family, *data)
        assert eq.converged, seed
        assert_allclose(eq.prices, prices, atol=5e-4)
        assert_allclose(eq.quota_prices, quota_prices, atol=5e-4)
        assert eq.quota_prices[2] == 0
        assert_allclose(eq.trader_prices, eq.prices + np.einsum("k,kij->ij", eq.quota_prices, data[3]), atol=1e-12)
        assert_allclose(eq.spending, (eq.trader_prices * eq.allocation).sum(axis=1), atol=1e-9)
        assert np.all(np.einsum("kij,ij->k", data[3], eq.allocation) <= data[4] + 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["linear", "leontief", "ces", "pacing", "bargaining"])
def test_gradients_are_finite_differences(family):
    @jax.jit
    def result(data):
        eq = jm.solve(market_of(family, *data))
        return jnp.sin(jnp.concatenate([eq.prices, eq.quota_prices, eq.utilities])).sum() + eq.quota_payments.sum()

    data, rng = drawn(0), np.random.default_rng(1)
    gradient = jax.jit(jax.grad(result))(data)
    for k, x in enumerate(data):
        # A group's entries move together, since its members may be tied for goods that they do not use.
        step = 1e-6 * x * rng.normal(size=(3, 1, N) if x.ndim == 3 else x.shape)
        up, down = (result((*data[:k], x + sign * step, *data[k + 1 :])) for sign in (1, -1))
        assert_allclose(2 * (gradient[k] * step).sum(), up - down, rtol=1e-4, atol=1e-12)


def two_groups():
    values = jm.Linear([[1, 1], [1, 1], [1, 1]]).named(["Ann", "Bo", "Cy"], ["tea", "milk"])
    return jm.FisherMarket(values, [1, 1, 8])


def test_by_names_and_who_pays():
    eq = solved(two_groups().with_quota(["Ann", "Bo"], at_least=0.4, name="small buyers"))
    # Cy pays 8 for the other 1.2 units, and the group 2 for its 0.8.
    assert_allclose(eq.trader_prices, [[2.5] * 2, [2.5] * 2, [8 / 1.2] * 2])
    assert_allclose(eq.quotas_table().loc["small buyers"], [8 / 1.2 - 2.5, -0.8, -0.8])
    assert_allclose(eq.traders_table().quota_payment, [1 - 0.4 * 8 / 1.2] * 2 + [0], atol=1e-9)
    assert jm.measures.regret(eq).max() < 1e-8
    assert jm.certify(eq.market, eq.prices, eq.allocation, quota_prices=eq.quota_prices).holds()
    assert not jm.certify(eq.market, eq.prices, eq.allocation, quota_prices=0).holds()
    plain = np.array([[0.1, 0.1], [0.1, 0.1], [0.8, 0.8]])
    assert jm.certify(eq.market, [5, 5], plain, quota_prices=0).excess_demand > 0.1


@pytest.mark.slow
def test_quotas_that_cannot_be_met_are_refused_by_name():
    market = two_groups()
    too_much = jm.Quotas(-np.ones((1, 3, 2)), [-3], ["plenty"])
    with pytest.raises(ValueError, match="Quota 'plenty' cannot be met: the whole supply falls short of it by 1"):
        jm.solve(jm.FisherMarket(market.utility, quotas=too_much))
    with pytest.raises(ValueError, match="Quota 'rest' cannot be met unless a trader gets nothing"):
        jm.solve(market.with_quota(["Ann", "Bo"], at_least=1, name="rest"))
    first = market.with_quota("Cy", "milk", at_most=0.9, name="harmless").with_quota(
        "Ann", "tea", at_least=0.6, name="a"
    )
    with pytest.raises(ValueError, match="Quota 'a' cannot be met together"):
        jm.solve(first.with_quota("Bo", "tea", at_least=0.6, name="b"))
    batch = jax.jit(jax.vmap(lambda part: jm.solve(first.with_quota("Bo", "tea", at_least=part))))(
        jnp.array([0.3, 0.6, 0.4])
    )
    assert batch.status.tolist() == [0, jm.Status.INVALID_INPUT, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.with_quota("Di", at_least=0.4, name="q"), "Quota 'q': There is no trader 'Di'"),
        (lambda m: m.with_quota("Bo", at_least=40), "between 0 and 1"),
        (lambda m: m.with_quota([0, 1, 1], at_least=0.4), "could be a mask"),
        (lambda m: m.with_quota(pd.Series([0.0, 0, 1]), at_least=0.4), "could be a mask"),
        (lambda m: m.with_quota("Bo", np.array([1, 1]), at_least=0.4), "could be a mask"),
        (lambda m: jm.stack([m, m]).with_quota("Bo", at_least=0.4), "batch of markets"),
        (lambda m: jm.Quotas([CAP, CAP.to_numpy()], 1), "Name all or none"),
        (lambda m: jm.FisherMarket(m.utility, quotas=jm.Quotas([CAP.rename({"Bo": "Di"})], 1)), "trader 'Bo'"),
        (lambda m: jm.FisherMarket(jm.Linear(np.ones((3, 2))), quotas=jm.Quotas([CAP], 1)), "Name both or neither"),
        (lambda m: m.with_quota("Bo"), "one of `at_least` and `at_most`"),
        (lambda m: jm.FisherMarket(m.utility, quotas=jm.Quotas(np.ones((1, 2, 2)), 1)), "a row for each trader"),
        (lambda m: jm.FisherMarket(jm.Flow(jm.Network([0], [1]), [0], [1])).with_quota(0, at_most=0.5), "cannot have"),
        (lambda m: jm.solve(m.with_quota("Bo", at_most=0.1), jm.Tatonnement(0.1)), "cannot allow for quotas"),
        (lambda m: m.with_quota("Bo", at_most=0.1).excess_demand([1, 1]), "leave the quotas out"),
        (lambda m: jm.certify(m.with_quota("Bo", at_most=0.1), [1, 1], np.ones((3, 2))), "needs `quota_prices`"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(two_groups())


@pytest.mark.slow
def test_redundant_quotas_unstocked_goods_reserves_and_no_money():
    values, budgets, supply, matrix, bound = drawn(0)
    budgets[3], supply[3] = 0, 0
    matrix[1], bound[1], bound[2] = 2 * matrix[0], 2 * bound[0], np.inf
    reserves = np.array([0, 0, 5.0, 0])
    eq = solved(jm.FisherMarket(jm.Linear(values), budgets, supply, reserves, quotas=jm.Quotas(matrix, bound)))
    once = solved(
        jm.FisherMarket(jm.Linear(values), budgets, supply, reserves, quotas=jm.Quotas(matrix, [bound[0], 9, 9]))
    )
    assert eq.converged
    assert_allclose(eq.trader_prices, once.trader_prices, rtol=1e-6)


@pytest.mark.slow
def test_float32_and_batches():
    markets = [market_of("linear", *(x.astype(np.float32) for x in drawn(seed))) for seed in range(8)]
    batch = jm.solve_batch(markets)
    assert batch.converged.all()
    assert batch.quota_prices.dtype == np.float32
    assert_allclose(batch[3].quota_prices, multipliers("linear", *drawn(3))[1], atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("family", [jm.Linear, jm.QuasiLinear])
def test_screening_alone_solves_a_crowd_as_the_interior_point_does(family):
    @jax.jit
    def both(values, part):
        market = jm.FisherMarket(family(values), 0.01).with_quota(range(200), [0, 1], at_least=part)
        market = market.with_quota(range(200, 900), 2, at_most=0.3).with_quota(range(900), at_most=0.95)
        return jm.solve(market, Screening()), jm.solve(market, jm.InteriorPoint())

    for seed, part in enumerate([0.1, 0.3, 0.5]):
        screened, whole = both(4 * np.random.default_rng(seed).uniform(size=(1200, 6)), part)
        assert screened.converged
        assert_allclose(screened.trader_prices, whole.trader_prices, rtol=1e-8)
        assert_allclose(screened.utilities, whole.utilities, atol=1e-8)


@pytest.mark.parametrize(
    "group",
    [
        [False, False, True],
        2,
        {"Cy"},
        *(pd.Series({"Cy": 1, "Ann": 0, "Bo": 0}).astype(kind) for kind in (bool, "boolean", int, float)),
    ],
)
def test_ways_to_name_a_group(group):
    assert two_groups().with_quota(group, at_most=0.5).quotas.matrix[0, :, 0].tolist() == [0, 0, 1]


def test_tables_and_other_markets_quotas_are_matched_by_name():
    market = jm.FisherMarket(two_groups().utility, supply=[1, 3], quotas=jm.Quotas([CAP, CAP.iloc[::-1, ::-1]], 1))
    assert market.quotas.matrix.tolist() == [[[0, 0], [2, 0], [0, 1]]] * 2
    quotas = market.with_quota("Ann", "milk", at_most=0.5).quotas
    turned = jm.FisherMarket(jm.Linear(CAP + 1), supply={"tea": 1, "milk": 5}, quotas=quotas).quotas
    assert turned.matrix.tolist() == [CAP.to_numpy().tolist()] * 2 + [[[0, 0], [1, 0], [0, 0]]]
    assert turned.bound.tolist() == [1, 1, 2.5]
    assert_allclose(jm.FisherMarket(jm.Linear(np.ones((3, 2))), quotas=quotas).quotas.matrix, quotas.matrix)


def test_a_share_follows_the_supply():
    market = two_groups().with_quota(["Ann", "Bo"], at_least=0.4, name="small buyers")
    for size in (3, 1e-12):
        eq = solved(eqx.tree_at(lambda m: m.supply, market, size * market.supply))
        assert_allclose(eq.utilities, np.array([0.4, 0.4, 1.2]) * size)
        assert_allclose(eq.quotas_table().bound, -0.8 * size)
    assert_allclose(solved(eqx.tree_at(lambda m: m.quotas.bound, market, -jnp.ones(1))).utilities, [0.5, 0.5, 1])


@pytest.mark.slow
def test_a_share_follows_the_supply_in_derivatives():
    market = jm.FisherMarket(jm.Linear([[1], [5]]), [1, 9]).with_quota(0, at_least=0.6)
    slopes = jax.jit(jax.grad(lambda market: jm.solve(market).utilities.sum()))(market)
    assert_allclose([*slopes.supply, *slopes.quotas.bound], [0.6 + 0.4 * 5, 5 - 1])


def test_a_quota_is_judged_against_its_own_bound():
    def breach(bound, price):
        market = jm.FisherMarket(jm.Linear([[1], [1]]), quotas=jm.Quotas([[[1], [0]]], bound))
        return jm.certify(market, [1], [[1.3e-9], [1 - 1.3e-9]], quota_prices=price).excess_demand

    assert_allclose(breach(1e-9, 0), 0.3)
    assert_allclose(breach(0, 1 / 1.3e-9), 1)  # The trader's whole budget goes to what is banned.


@pytest.mark.slow
def test_tiny_caps_are_met_in_float32():
    for seed in range(8):
        values, budgets, supply = (x.astype(np.float32) for x in drawn(seed)[:3])
        for goods in ([0, 1, 2, 3], [3]):
            market = jm.FisherMarket(jm.Linear(values + 0.1), budgets, supply)
            eq = solved(market.with_quota([0, 1], goods, at_most=1e-5))
            assert eq.converged
            assert eq.allocation[:2, goods].sum() <= 1.001e-5 * supply[goods].sum()


GIFTS = {  # Each family, with both utilities when trader 0 is given this part of good 0.
    "ces": (lambda: jm.CES(np.ones((2, 2)), 0.5), lambda part: [part, (np.sqrt(1 - part) + 1) ** 2]),
    "cobb-douglas": (lambda: jm.CobbDouglas([[1, 0], [1, 1]]), lambda part: [part, np.sqrt(1 - part)]),
    "leontief": (lambda: [jm.Leontief([[2, 0]]), jm.Linear([[1, 1]])], lambda part: [part / 2, 2 - part]),
    "recipes": (lambda: jm.ResourceAllocation([np.eye(2)] * 2, [[3, 1], [1, 1]]), lambda x: [3 * x, 2 - x]),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", GIFTS)
def test_a_trader_without_money_has_the_utility_of_a_quotas_goods(family):
    utility, exact = GIFTS[family]

    def utilities(x):
        found = jm.solve(jm.FisherMarket(utility(), x[1:]).with_quota(0, 0, at_least=x[0])).utilities
        return found, found

    mode = jax.jacfwd if family == "ces" else jax.jacrev
    slopes, found = jax.jit(mode(utilities, has_aux=True))(jnp.array([0.36, 0, 1]))
    assert_allclose(found, exact(0.36))
    assert_allclose(slopes[:, 0], np.subtract(exact(0.36 + 1e-6), exact(0.36 - 1e-6)) / 2e-6, rtol=1e-6)
    assert_allclose(slopes[:, 2], 0, atol=1e-7)
    assert np.isnan(slopes[0, 1])


def test_too_many_quotas_are_refused_before_compiling():
    market = jm.FisherMarket(jm.Linear([[1]]), quotas=jm.Quotas(np.ones((2_000_000, 1, 1)), 2))
    with pytest.raises(MemoryError, match="2,000,000 quotas"):
        jm.solve(market)
