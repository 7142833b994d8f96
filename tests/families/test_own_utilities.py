"""Users' own utilities: outside subclasses, and functions that are steep, capped, floored or sated."""

import itertools
import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import M, N, data, draw, roots
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxmarket as jm

slow = pytest.mark.slow


class Shifted(jm.Utility):
    shares: jax.Array
    shift: jax.Array

    @property
    def shape(self):
        return self.shares.shape

    def value(self, allocation):
        return jnp.exp((self.shares * jnp.log(allocation + self.shift)).sum(1))


class Power(jm.Utility):
    """CES, with a constructor of its own and fields that are neither arrays nor one for each trader."""

    weights: jax.Array
    rho: float
    name: str = eqx.field(static=True)

    def __init__(self, weights, rho=0.5):
        self.weights, self.rho, self.name = jnp.asarray(weights), rho, "power"

    @property
    def shape(self):
        return self.weights.shape

    def value(self, allocation):
        return (self.weights * allocation**self.rho).sum(1) ** (1 / self.rho)


class Formula(Power):
    def demand(self, prices, incomes):
        wanted = (self.weights / prices) ** (1 / (1 - self.rho))
        return wanted * (incomes / (wanted @ prices))[:, None]


def linear(values, x):
    return values @ x


def steep(own, x):
    return -own[0] @ x ** own[1]


def stone_geary(own, x):
    return own[0] @ jnp.log(x - own[1])


def sated(w, x):
    return x[0] + w * jnp.log(1 - x[0] ** 2)


def disguised(own, x):
    weights, (constant, factor, power) = own
    return constant + factor * (2 * roots(weights, x)) ** power


def prices_of(utility, *terms):
    return jm.solve(jm.FisherMarket(utility, *terms)).prices


# Outside families


@pytest.mark.slow
def test_a_subclass_with_only_a_value_solves_like_its_twin():
    """Its shares sum to more than 1, so it is only an increasing function of a concave one."""
    values, budgets, supply = draw(0)
    own = Shifted(np.full((M, N), 0.4), values).named(goods=list("abcde"))
    eq = jm.solve(jm.FisherMarket(own, budgets, supply))
    assert (
        reference.violations(reference.separable_log(1 / values), budgets, supply, eq.prices, eq.allocation)["regret"]
        < 1e-12
    )
    assert eq.market.good_names == tuple("abcde")
    assert (eq.allocation == 0).any()


@slow
def test_subclasses_work_in_every_market():
    (values, budgets, supply), endowments = draw(1), draw(2)[0]
    values[0, 0] = values[3, 2] = budgets[1] = 0
    mixed = [Power(values[:2], -2.0), Formula(values[2:4], -2.0), jm.Linear(values[4:])]
    model = reference.mixed([reference.ces(values[:4], -2.0), reference.linear(values[4:])], [4, 2])
    for market in (jm.FisherMarket(mixed, budgets, supply), jm.ExchangeMarket(mixed, endowments)):
        assert reference.residual(model, jm.solve(market)) < 1e-8
    eq = jm.solve(jm.FisherMarket(Power(values) + Formula(values), budgets, supply))
    assert reference.residual(reference.ces(values, 0.5), eq) < 1e-8
    assert_allclose(eq.utilities, 2 * (values * eq.allocation**0.5).sum(1) ** 2, rtol=1e-12)


@slow
@pytest.mark.parametrize("kind", [Power, Formula])
def test_subclasses_work_under_every_transformation(kind):
    values, budgets, supply = draw(3)
    values[0, 0] = budgets[1] = 0

    def results(ces, values, rho):
        eq = jm.solve(jm.FisherMarket(ces(values, rho), budgets, supply), jm.Newton() if ces is Formula else None)
        return eq.prices @ supply**2 + eq.utilities.sum() + eq.allocation[2, 1]

    slopes = jax.jit(jax.vmap(jax.grad(results, (1, 2)), (None, None, 0)), static_argnums=0)
    own, twin = (slopes(ces, values, np.array([0.4, 0.7])) for ces in (kind, jm.CES))
    assert_allclose(own[0][:, values > 0], twin[0][:, values > 0], rtol=1e-7, atol=1e-10)
    assert_allclose(own[1], twin[1], rtol=1e-7)


@slow
def test_subclasses_work_in_batches():
    tables = np.stack([draw(seed)[0] for seed in range(3)])
    batch = jm.solve_batch(
        jax.vmap(lambda v: jm.FisherMarket(Shifted(v / v.sum(1, keepdims=True), jnp.zeros(N))))(tables)
    )
    assert_allclose(batch.prices, (tables / tables.sum(2, keepdims=True)).sum(1), rtol=1e-8)


@slow
@pytest.mark.parametrize("kind", [Power, Formula])
def test_subclasses_work_with_tatonnement(kind):
    values, budgets, supply = draw(4)
    with pytest.warns(jm.GuaranteeWarning):
        own = jm.solve(jm.FisherMarket(kind(values), budgets, supply), jm.Tatonnement(0.1))
    twin = jm.solve(jm.FisherMarket(jm.CES(values, 0.5), budgets, supply), jm.Tatonnement(0.1))
    assert_allclose(own.prices, twin.prices, rtol=1e-8)
    assert_allclose(kind(values).indirect(supply, budgets), twin.market.utility.indirect(supply, budgets), rtol=1e-9)


@slow
def test_a_demand_that_disagrees_with_the_value_fails():
    class Wrong(Power):
        def demand(self, prices, incomes):
            return Formula(self.weights**1.01).demand(prices, incomes)

    class Disguised(Wrong):
        def value(self, allocation):
            return super().value(allocation) + 1e12

    class Overridden(jm.CES):
        def demand(self, prices, incomes):
            return jm.CES(self.weights, 0.4).demand(prices, incomes)

    values, budgets, supply = draw(5)
    for utility in (Wrong(values), Disguised(values), Overridden(values, 0.5)):
        eq = jm.solve(jm.FisherMarket(utility, budgets, supply), jm.Newton(), throw=False)
        assert not eq.converged
        assert eq.certificate.regret > 1e-4


@slow
def test_subclasses_of_built_in_families_are_heard():
    class Roots(jm.Linear):
        def value(self, allocation):
            return super().value(jnp.sqrt(allocation))

    class Restated(jm.Leontief):
        def demand(self, prices, incomes):
            return self.requirements * (incomes / (self.requirements @ prices))[:, None]

    class Greedy(jm.Linear):
        def demand(self, prices, incomes):
            return jax.nn.one_hot(jnp.argmax(self.values / prices, axis=1), N) * incomes[:, None] / prices

    values, budgets, supply = draw(6)
    for own, twin in ((Roots, lambda v: jm.CES(v, 0.5)), (Restated, jm.Leontief), (Greedy, jm.Linear)):
        assert_allclose(prices_of(own(values), budgets, supply), prices_of(twin(values), budgets, supply), atol=1e-8)


@slow
def test_large_markets_take_short_cuts_only_where_they_are_right():
    class Nested(Power):
        """Its demand lacks the form that Slutsky's equation gives a sum over goods."""

        def twin(self):
            nests = [jm.NestedCES(range(k, k + 10), self.weights[:, k : k + 10], 3.0) for k in (0, 10)]
            return jm.NestedCES(nests, self.weights[:, :2], 0.5)

        def value(self, allocation):
            return self.twin().value(allocation)

        def demand(self, prices, incomes):
            return self.twin().demand(prices, incomes)

    def slope(ces):
        def price(rho):
            eq = jm.solve(jm.FisherMarket(ces(values, rho), budgets, supply), jm.Newton() if ces is Formula else None)
            return eq.prices[0], eq.steps

        return jax.jit(jax.value_and_grad(price, has_aux=True))

    values, budgets, supply = draw(7, 250, 20)
    values[::3, 1] = 0
    own, formula, twin = (slope(ces) for ces in (Power, Formula, jm.CES))
    for solver, rho in itertools.product((own, formula), (0.5, 0.95, -5.0)):
        ((price, steps), derivative), ((exact, few), exact_derivative) = solver(rho), twin(rho)
        assert_allclose([price, derivative], [exact, exact_derivative], rtol=1e-7)
        assert steps <= few + 5
    values = values + 0.01
    assert jm.solve(jm.FisherMarket(Nested(values), budgets), jm.Newton(max_steps=20)).steps < 10
    eq = jm.solve(jm.FisherMarket(Shifted(np.full(values.shape, 0.05), values / 100), budgets, supply))
    assert reference.residual(reference.separable_log(100 / values), eq) < 1e-8


def test_a_step_of_a_sum_over_goods_holds_no_matrix_for_each_trader():
    market = jm.FisherMarket(Shifted(np.ones((7, 11)), np.ones(11)))
    assert "7,11,11" not in str(jax.make_jaxpr(lambda market: jm.solve(market).prices)(market))


@slow
def test_every_product_in_a_users_function_has_full_precision():
    @jax.custom_vjp
    def worth(a, x):
        return a @ x

    worth.defvjp(lambda a, x: (a @ x, (a, x)), lambda kept, bar: (bar * kept[1], jnp.diag(kept[0]) @ jnp.full(N, bar)))
    helper = jax.jit(lambda a, x: jnp.log(a @ jnp.sqrt(x)))

    def results(values, worth):
        own = jm.Concave(lambda a, x: helper(a, x) + jnp.log(values[0] @ x) + jnp.log(worth(a, x)), values)
        eq = jm.solve(jm.FisherMarket([own, Formula(values)]))
        return eq.prices[0] + eq.utilities[0] + own.demand(eq.prices, 1.0)[0, 0]

    values = draw(0)[0].astype(np.float32)
    for function in (lambda v: results(v, worth), jax.grad(lambda v: results(v, jnp.dot))):
        program = str(jax.make_jaxpr(function)(values))
        assert program.count("precision=(Precision.HIGHEST") == program.count("dot_general[") > 0


# Demand


@pytest.mark.parametrize("upper", [0.99, np.inf])
@slow
def test_demand_with_a_slack_budget(upper):
    def amount(w):
        return jm.Concave(sated, w[None], num_goods=1, upper=upper).demand([1], [100])[0, 0]

    assert_allclose(jax.jvp(amount, (1.0,), (1.0,)), [2**0.5 - 1, 0.5**0.5 - 1], rtol=1e-12)


@slow
@pytest.mark.parametrize("modes", ["frr"])
def test_demands_third_derivatives(modes):
    values, incomes, prices = draw(10, 2, 3)

    def found(t):
        bliss = jm.Concave(sated, t[None], num_goods=1).demand([1], [100])[0, 0]
        return bliss + Power(values**t, t / 3).demand(prices**t, incomes * t)[0, 0]

    def exact(t):
        return jnp.sqrt(t**2 + 1) - t + Formula(values**t, t / 3).demand(prices**t, incomes * t)[0, 0]

    for mode in modes:
        found, exact = map(jax.jacfwd if mode == "f" else jax.jacrev, (found, exact))
    assert_allclose(jax.jit(found)(1.2), jax.jit(exact)(1.2), rtol=1e-7)


@slow
def test_demand_is_certified_or_refused():
    utility = jm.Concave(roots, np.ones((2, 2)), lower=[[0, 0], [1, 1]])
    for prices, incomes, trader in (([1, 1], [1, 1], 1), ([0, 1], [5, 5], 0)):
        with pytest.raises(ValueError, match=f"certified for trader {trader}"):
            utility.demand(prices, incomes)
    bundles = jax.jit(lambda incomes: utility.demand([1, 1], incomes))(np.ones(2))
    assert_allclose(bundles, [[0.5, 0.5], [np.nan, np.nan]])
    assert_allclose(utility.demand([1, 1], [0, 2]), [[0, 0], [1, 1]])


@slow
def test_demand_of_steep_and_nearly_straight_utilities():
    for seed, rho in itertools.product(range(10), (-29.0, -5.0, 0.1, 0.9, 0.99)):
        values, incomes, prices = draw(seed)
        values[0, 0], prices = 0, prices**6
        found = Power(values, jnp.asarray(rho)).demand(prices, incomes)
        assert_allclose(found, jm.CES(values, rho).demand(prices, incomes), rtol=1e-7, atol=1e-12)


# Hard functions


def solve_all(make, draws):
    markets = jax.vmap(make)(*map(np.stack, zip(*draws, strict=True)))
    batch = jax.jit(lambda markets: jax.lax.map(jm.solve, markets))(markets)
    assert batch.converged.all(), np.flatnonzero(~batch.converged)
    return batch


def assert_capped_equilibrium(values, budgets, supply, prices, allocation):
    assert (allocation.sum(0) <= supply * (1 + 1e-8)).all()
    assert prices @ (supply - allocation.sum(0)) <= 1e-8 * (prices @ supply)
    assert (allocation @ prices <= budgets * (1 + 1e-8)).all()
    assert 0 <= allocation.min() <= allocation.max() <= 1 + 1e-8
    for own, budget, bundle in zip(values, budgets, allocation, strict=True):
        assert own @ bundle >= -linprog(-own, [prices], [budget], bounds=(0, 1)).fun * (1 - 1e-8)


@pytest.mark.slow
def test_linear_values_with_caps():
    rngs = map(np.random.default_rng, range(300))
    draws = [(r.integers(0, 5, (4, 4)) * 1.0, r.integers(1, 3, 4) * 1.0, r.integers(1, 5, 4) * 1.0) for r in rngs]
    draws[0] = (*draws[0][:2], np.full(4, 40.0))
    batch = solve_all(lambda v, b, s: jm.FisherMarket(jm.Concave(linear, v, upper=1), b, s), draws)
    assert (batch.prices[0] == 0).all()
    for terms, prices, allocation in zip(
        draws[:50], np.asarray(batch.prices), np.asarray(batch._plan[0]), strict=False
    ):
        assert_capped_equilibrium(*terms, prices, allocation)


@slow
def test_caps_that_fold_the_path():
    """Plain Newton steps stall on these from every start."""
    rngs = map(np.random.default_rng, (7, 25, 122, 125))
    for values, budgets, supply in (
        (r.integers(1, 6, (8, 5)) * 1.0, r.uniform(0.2, 1.2, 8), r.integers(1, 8, 5) * 1.0) for r in rngs
    ):
        eq = jm.solve(jm.FisherMarket(jm.Concave(linear, values, upper=1), budgets, supply))
        assert_capped_equilibrium(values, budgets, supply, np.asarray(eq.prices), np.asarray(eq.allocation))


@slow
@pytest.mark.parametrize("seats", [40, 26, 10, 3])
def test_course_seats(seats):
    values = np.array(json.loads(data("jobs", "courses.json").read_text())["values"], float)
    eq = jm.solve(jm.FisherMarket(jm.Concave(linear, values, upper=1), supply=seats))
    assert_capped_equilibrium(values, *map(np.asarray, (eq.incomes, eq.market.supply, eq.prices, eq.allocation)))
    assert seats < 40 or (eq.prices == 0).all()


@slow
def test_stone_geary_with_floors_that_take_most_of_the_supply():
    def planted(seed, part):
        """Budgets that leave each trader `spare` at the prices which spending it would set."""
        (shares, spare, supply), floors = draw(seed), draw(seed + 1000)[0]
        if seed % 2:  # Some have almost nothing to spare, and many such equilibria are unstable.
            shares, spare, floors = shares**3, 1e3 ** (spare - 1), floors**3
        shares, floors = shares / shares.sum(1, keepdims=True), floors * part * supply / floors.sum(0)
        prices = spare @ shares / (supply - floors.sum(0))
        return shares, floors, spare + floors @ prices, supply, prices

    draws = [planted(seed, part) for seed in range(50) for part in (0.1, 0.5, 0.8, 0.9, 0.99, 0.9999)]
    batch = solve_all(lambda a, f, b, s, _: jm.FisherMarket(jm.Concave(stone_geary, (a, f), lower=f), b, s), draws)
    assert_allclose(batch.prices, [terms[-1] for terms in draws], rtol=1e-8)


@slow
def test_steep_utilities():
    draws = [(*draw(seed), np.full(M, rho)) for seed in range(30) for rho in (-5.0, -29.0, -80.0)]
    own = solve_all(lambda a, b, s, rho: jm.FisherMarket(jm.Concave(steep, (a, rho)), b, s), draws).prices
    twin = solve_all(lambda a, b, s, rho: jm.FisherMarket(jm.CES(a, rho), b, s), draws).prices
    assert (np.abs(own - twin) <= 1e-6 * np.maximum(twin, 1e-4 * twin.max(axis=1, keepdims=True))).all()


@slow
def test_sated_traders():
    """Each wants their bliss point. Where there is plenty, all have it for nothing."""
    draws = [(*draw(seed)[:2], draw(seed)[2] * plenty) for seed in range(30) for plenty in (0.1, 1, 3, 100)]
    utility = lambda bliss: jm.Concave(lambda c, x: -((x - c) ** 2).sum(), bliss)  # noqa: E731
    batch = solve_all(lambda c, b, s: jm.FisherMarket(utility(c), b, s), draws)
    for (bliss, budgets, supply), prices, bundles in zip(draws, batch.prices, batch._plan[0], strict=True):
        assert_allclose(bundles.sum(0), np.where(prices > 0, supply, bliss.sum(0)), rtol=1e-8)
        poor = bliss @ prices > budgets
        assert_allclose(bundles @ prices, np.where(poor, budgets, bliss @ prices), rtol=1e-8)


@slow
@pytest.mark.parametrize("disguise", [(1e12, 1, 1), (1, -1, -30), (0, 1e-30, 1)])
def test_no_rescaling_hides_a_loss(disguise):
    values, budgets, supply = draw(11)
    market = jm.FisherMarket(
        jm.Concave(disguised, (values, np.tile(np.array(disguise, float), (M, 1))), num_goods=N), budgets, supply
    )
    right, wrong = (jm.solve(jm.FisherMarket(jm.CES(v, 0.5), budgets, supply)) for v in (values, values**1.1))
    assert jm.certify(market, right.prices, right.allocation).holds()
    assert jm.certify(market, wrong.prices, wrong.allocation).regret > 1e-5
    assert_allclose(jm.solve(market).prices, right.prices, rtol=1e-8)


@slow
def test_a_utility_that_underflows_is_not_taken_for_a_sated_one():
    values, budgets, supply = (x.astype(np.float32) for x in draw(12))
    utility = jm.Concave(steep, (values, np.full(M, -29, np.float32)))
    assert not jm.solve(jm.FisherMarket(utility, budgets, 1000 * supply), throw=False).converged


@slow
@pytest.mark.parametrize("exponents", [2.0, [2, 0.5, 0.5, 0.5, 0.5]])
def test_a_function_that_is_plainly_not_concave_warns(exponents):
    utility = jm.Concave(steep, (-draw(13)[0], np.ones((M, N)) * exponents))
    with pytest.warns(UserWarning, match="not concave"):
        jm.solve(jm.FisherMarket(utility), jm.Auto(max_steps=50), throw=False)


def test_the_number_of_goods_must_be_clear():
    with pytest.raises(ValueError, match="Pass `num_goods`"):
        jm.Concave(sated, np.ones(2))
    with pytest.raises(ValueError, match="pass `num_goods`"):
        jm.Concave(lambda own, x: own[:2] @ x, np.ones((2, 3)))
    with pytest.raises(ValueError, match="whole number"):
        jm.Concave(sated, np.ones(2), num_goods=0)
