"""Paths against NumPy loops that are written from the formulas, and their derivatives against differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from cases import FAMILIES, M, N, compilations, draw, market, slow_unless
from numpy.testing import assert_allclose

import jaxmarket as jm

VALUES, BUDGETS, SUPPLY = draw(0)
EVEN = BUDGETS.sum() / N / SUPPLY
SCHEDULE = np.linspace(0.3, 0.1, 20)


def demand(prices, budgets=BUDGETS):
    """For CES with rho = 0.5, whose elasticity is 2."""
    shares = VALUES**2 / prices
    return budgets[:, None] * shares / shares.sum(axis=1, keepdims=True) / prices


def z(prices, budgets=BUDGETS):
    return np.minimum(demand(prices, budgets).sum(axis=0) / SUPPLY - 1, 1)


def iterated(step, start, steps=20):
    path = [start]
    for number in range(steps):
        path.append(step(path[-1], number))
    return np.array(path)


PRICE_RULES = {
    "additive": (jm.Additive(0.2), lambda p, t: p + 0.2 * z(p)),
    "schedule": (jm.Additive(SCHEDULE), lambda p, t: p + SCHEDULE[t] * z(p)),
    "multiplicative": (jm.Multiplicative(0.2), lambda p, t: p * (1 + 0.2 * z(p))),
    "extragradient": (jm.Extragradient(0.2), lambda p, t: p + 0.2 * z(p + 0.2 * z(p))),
    "optax": (jm.PriceUpdates(optax.sgd(0.2)), lambda p, t: p * np.exp(0.2 * z(p))),
}


@pytest.mark.parametrize("name", slow_unless(["schedule"], PRICE_RULES))
def test_price_rules_follow_their_formulas(name):
    (rule, step), start = PRICE_RULES[name], EVEN * [1, 0.2, 1, 2, 1]  # The cheap good's excess demand is capped.
    path, expected = jm.simulate(market("ces"), rule, 20, init=start, every=3), iterated(step, start)
    assert path.steps.tolist() == [0, 3, 6, 9, 12, 15, 18]
    assert_allclose(path.prices, expected[::3])
    assert_allclose(path.average, (expected.cumsum(axis=0) / np.arange(1, 22)[:, None])[::3])
    assert_allclose(path.allocation, demand(expected[-1]))
    excess = np.array([demand(p).sum(axis=0) - SUPPLY for p in expected[::3]])
    unsold = (expected[::3] * np.maximum(-excess, 0)).sum(axis=1) / (expected[::3] @ SUPPLY)
    assert_allclose(path.residual, np.maximum((excess / SUPPLY).max(axis=1), unsold))


@pytest.mark.slow
def test_tatonnement_announces_figure_1s_prices_and_averages_them_by_sigma():
    sigmas = []

    def step(prices, _):
        bought = demand(prices).sum(axis=0) / SUPPLY
        sigmas.append(1 / bought.max())
        prices = prices * (1 + 0.1 / 2.2 * sigmas[-1] * bought)
        return prices * BUDGETS.sum() / (prices @ SUPPLY)

    path, expected = jm.simulate(market("ces"), jm.Tatonnement(0.1), 20), iterated(step, EVEN)
    assert_allclose(path.prices, expected)
    assert_allclose(path.average, [EVEN, *(np.average(expected[:k], 0, sigmas[:k]) for k in range(1, 21))])
    assert_allclose(path.allocation, np.average([demand(p) for p in expected[:-1]], 0, sigmas))
    assert path.residual[0] == pytest.approx(jm.certify(market("ces"), EVEN, demand(EVEN)).residual)


@pytest.mark.slow
def test_damped_proportional_response_follows_its_formula():
    def step(bids, _):
        gains = VALUES * bids / bids.sum(axis=0) * SUPPLY
        return 0.3 * bids + 0.7 * BUDGETS[:, None] * gains / gains.sum(axis=1, keepdims=True)

    bids = iterated(step, np.outer(BUDGETS, np.ones(N) / N))
    path = jm.simulate(market("linear"), jm.ProportionalResponse(damping=0.3), 20)
    assert_allclose(path.prices, bids.sum(axis=1) / SUPPLY)
    assert_allclose(path.state, bids[-1])


@pytest.mark.slow
def test_proportional_response_solves_pacing_markets_with_targets_and_reserves():
    for seed in range(4):
        values, budgets, supply = draw(seed)
        bidders = jm.QuasiLinear(values, targets=np.linspace(1, 1.5, M))
        paced = jm.FisherMarket(bidders, budgets * np.geomspace(0.1, 3, M), supply, reserves=[0, 0, 0.7, 0, 2])
        eq = jm.solve(paced, jm.ProportionalResponse(1e-5, damping=0.2))
        assert_allclose(eq.prices, jm.solve(paced).prices, rtol=1e-3)


@pytest.mark.slow
def test_a_drifting_market_and_a_continued_path():
    def drifting(step):
        return jm.FisherMarket(jm.CES(VALUES, 0.5), BUDGETS * (1 + step / 10), SUPPLY)

    expected = iterated(lambda p, t: p + SCHEDULE[t] * z(p, BUDGETS * (1 + t / 10)), EVEN)
    first = jm.simulate(drifting, jm.Additive(SCHEDULE), 10)
    for schedule in (SCHEDULE, SCHEDULE[10:]):
        second = jm.simulate(drifting, jm.Additive(schedule), 10, init=first)
        assert_allclose(second.prices, expected[10:])
        assert (second.steps[0], second.average[-1, 0]) == (10, pytest.approx(expected[:, 0].mean()))
    with compilations() as compiled:
        jm.simulate(drifting, jm.Additive(2 * SCHEDULE), 10)
    assert not compiled


@pytest.mark.slow
def test_figure_1_sees_drifting_values():
    def drifting(step):
        return jm.FisherMarket(jm.Linear(jnp.where(step < 5, jnp.array([[2.0, 1]]), jnp.array([[1.0, 9]]))))

    rises = np.diff(jm.simulate(drifting, jm.Tatonnement(0.1), 10).prices[:, 0]) > 0
    assert rises.tolist() == [True] * 5 + [False] * 5


@pytest.mark.slow
@pytest.mark.parametrize("family", ["sparse-linear", "mixed", "flow", "concave"])
def test_any_family_has_the_path_that_solve_takes(family):
    path, rule = jm.simulate(market(family), jm.Tatonnement(0.1), 10, every=10), jm.Tatonnement(0.1, steps=10)
    eq = jm.solve(market(family), rule, throw=False)
    assert_allclose(path.average[-1], eq.prices)
    assert_allclose(path.allocation, eq.allocation, atol=1e-9)


RULES = {
    "schedule": lambda x: jm.Extragradient(x * jnp.linspace(1, 0.1, 300)),
    "tatonnement": jm.Tatonnement,
    "proportional": lambda x: jm.ProportionalResponse(damping=1 - x),
    "optax": lambda x: jm.PriceUpdates(optax.sgd(x, momentum=0.5)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RULES)
def test_derivatives_in_the_market_the_start_and_the_rule(name):
    def loss(values, budgets, supply, start, setting):
        path = jm.simulate(jm.FisherMarket(jm.CES(values, 0.5), budgets, supply), RULES[name](setting), 300, init=start)
        return path.prices[40, 0] + path.average[-1, 1] + path.residual[30] + path.allocation[0, 0]

    point, rng = (VALUES, BUDGETS, SUPPLY, EVEN * [1, 0.7, 1, 1.5, 1], np.float64(0.02)), np.random.default_rng(0)
    both = jax.jit(jax.value_and_grad(loss, range(5)))
    for k, slope in enumerate(both(*point)[1]):
        change = 1e-6 * point[k] * rng.normal(size=point[k].shape)
        up, down = (both(*point[:k], point[k] + sign * change, *point[k + 1 :])[0] for sign in (1, -1))
        assert np.sum(slope * change) == pytest.approx(float(up - down) / 2, rel=1e-5, abs=1e-14), k
    if name == "optax":
        assert jax.jvp(lambda x: loss(*point[:4], x), (0.02,), (1.0,))[1] == pytest.approx(float(slope))


@pytest.mark.slow
def test_reverse_mode_over_10000_steps_keeps_few_states():
    def loss(values, every):
        path = jm.simulate(jm.FisherMarket(jm.Linear(values)), jm.ProportionalResponse(), 10_000, every=every)
        return path.prices[-1, 0]

    values = np.ones((500, 4))
    for every in (1, 10_000):
        program = jax.jit(jax.grad(loss), static_argnums=1).lower(values, every).compile()
        assert program.memory_analysis().temp_size_in_bytes < 1000 * values.nbytes


@pytest.mark.slow
def test_float32_averages_keep_their_late_terms():
    small = jm.FisherMarket(jm.CobbDouglas(np.float32([[1, 2]])), budgets=0.3)
    for rule in (jm.Multiplicative(0.1), jm.Tatonnement(0.1)):
        path = jm.simulate(small, rule, 10**6, every=10**6)
        assert path.average.dtype == np.float32
        assert_allclose(path.average[-1], [0.1, 0.2], rtol=1e-4)


@pytest.mark.slow
def test_a_diverging_rule_or_a_bad_market_leaves_its_neighbours_alone():
    def path(rate, budget):
        one = jm.FisherMarket(jm.CES(VALUES, 0.5), jnp.asarray(BUDGETS).at[0].set(budget), SUPPLY)
        return jm.simulate(one, jm.PriceUpdates(optax.sgd(rate)), 20)

    paths = jax.jit(jax.vmap(path))(jnp.array([0.2, 50, 0.2]), jnp.array([BUDGETS[0], BUDGETS[0], -1]))
    assert_allclose(paths.prices[0], iterated(PRICE_RULES["optax"][1], EVEN))
    assert (paths.valid.tolist(), paths.residual[1, -1] > 1) == ([True, True, False], True)
    assert np.isnan(paths.prices[2]).all()
    assert paths.allocation.shape == (3, M, N)


@pytest.mark.slow
def test_in_scarfs_economy_plain_steps_spiral_outward_and_extragradient_steps_converge():
    scarf = jm.ExchangeMarket(jm.Leontief([[1, 1, 0], [0, 1, 1], [1, 0, 1]]), np.eye(3))
    plain, ahead = (jm.simulate(scarf, rule(0.5), 2000, init=[1, 1.1, 1.2]) for rule in (jm.Additive, jm.Extragradient))
    assert plain.residual[-100:].min() > plain.residual[:100].min()
    assert ahead.residual[-1] < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("rule", [jm.Additive, jm.Tatonnement])
def test_unrolled_gives_the_plain_answer_with_its_derivatives_and_traces_begin_at_the_start(rule):
    def solved(setting, adjoint):
        solver = rule(setting, max_steps=100)
        return jm.solve(market("ces"), solver, init=EVEN, adjoint=adjoint, trace=100, throw=False)

    def loss(setting):
        eq = solved(setting, jm.Unrolled())
        return eq.utilities[0] + eq.trace.prices[3, 0], eq

    both = jax.jit(jax.value_and_grad(loss, has_aux=True))
    ((_, eq), slope), plain = both(0.05), solved(0.05, None)
    assert (eq.steps, eq.status) == (plain.steps, plain.status)
    assert_allclose(eq.prices, plain.prices)
    assert_allclose([eq.trace.prices[0], plain.trace.prices[0]], [EVEN, EVEN])
    assert slope == pytest.approx(float(both(0.05 + 1e-7)[0][0] - both(0.05 - 1e-7)[0][0]) / 2e-7, rel=1e-5)


@pytest.mark.slow
def test_the_continuous_process_has_derivatives():
    """With Cobb-Douglas buyers, d pi / dt = pi* - pi. The tiny starting price needs many short steps."""

    def found(budgets, duration):
        one = jm.FisherMarket(FAMILIES["cobb-douglas"](VALUES), budgets, SUPPLY)
        return jm.price_dynamics(one, [1e-9, 1, 1, 1, 1], duration=duration, samples=20).prices[-1]

    def closed_form(budgets, duration):
        exact, start = budgets @ (VALUES / VALUES.sum(1, keepdims=True)) / SUPPLY, np.array([1e-9, 1, 1, 1, 1])
        return exact + (start * budgets.sum() / (start @ SUPPLY) - exact) * jnp.exp(-duration)

    for own, expected in zip(*(jax.jacrev(f, (0, 1))(BUDGETS, 2.0) for f in (found, closed_form)), strict=True):
        assert_allclose(own, expected, rtol=1e-4)


@pytest.mark.slow
def test_starting_prices_are_matched_by_name_and_a_bad_market_is_named():
    values = pd.DataFrame([[1.0, 3]], index=["Ann"], columns=["tea", "rum"])
    named, rule = jm.FisherMarket(jm.CobbDouglas(values)), jm.Additive(0.1)
    assert jm.simulate(named, rule, 2, init={"rum": 2, "tea": 1}).prices_table().loc[0].to_dict() == {
        "tea": 1,
        "rum": 2,
    }
    with pytest.raises(ValueError, match=r"^Trader 'Ann' has budget -1"):
        jm.simulate(eqx.tree_at(lambda m: m.budgets, named, -named.budgets), rule, 2, init=[1, 1])
    with pytest.raises(ValueError, match="At step 3: Trader 'Ann' has budget -1"):
        jm.simulate(lambda step: jm.FisherMarket(jm.CobbDouglas(values), jnp.where(step == 3, -1.0, 1)), rule, 9)
    with pytest.raises(ValueError, match="another kind of rule"):
        jm.simulate(named, jm.Tatonnement(), 2, init=jm.simulate(named, rule, 2, init=[1, 1]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.simulate(market("ces"), jm.Auto(), 5), "any `Solver`"),
        (lambda: jm.simulate(market("ces"), jm.Additive(1), -1), "steps is -1"),
        (lambda: jm.simulate(market("ces"), jm.Additive(1), 5, every=0), "every is 0"),
        (lambda: jm.simulate(market("ces"), jm.Additive([1, 1]), 5), "2 numbers for a path of 5"),
        (lambda: jm.simulate(market("ces"), jm.Additive(1), 5, init=[1, 1, 0, 1, 1]), "price of good 2 is 0"),
        (lambda: jm.simulate(market("leontief"), jm.ProportionalResponse(), 5), "smooth utility"),
        (lambda: jm.Additive(-1), "step is -1"),
        (lambda: jm.ProportionalResponse(damping=1), "damping is 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_path_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="`every`"):
        jm.simulate(jm.FisherMarket(jm.Linear(np.ones((1, 10**4)))), jm.Additive(1), 10**9)


@pytest.mark.slow
def test_a_path_and_its_gradient_compile_for_cuda():
    def loss(values):
        paced = jm.FisherMarket(jm.QuasiLinear(values))
        return jm.simulate(paced, jm.Tatonnement(), 500, every=5).residual.sum() + jm.online(paced).spending.sum()

    assert "callback" not in jax.export.export(jax.jit(jax.grad(loss)), platforms=["cuda"])(VALUES).mlir_module()


def test_an_equilibrium_is_matched_by_name_as_a_start():
    values = pd.DataFrame(VALUES, columns=list("abcde"))
    eq = jm.solve(jm.FisherMarket(jm.CobbDouglas(values), BUDGETS))
    turned = jm.FisherMarket(jm.CobbDouglas(values.iloc[::-1, [1, 2, 0, 4, 3]]), BUDGETS[::-1])
    assert jm.simulate(turned, jm.Additive(0.1), 1, init=eq).residual.max() < 1e-9


def test_the_residual_below_a_reserve_has_its_derivative():
    def residual(reserve):
        held = jm.FisherMarket(jm.CobbDouglas([[1, 1]]), 2, reserves=jnp.array([reserve, 0]))
        return jm.simulate(held, jm.Additive(0.1), 0, init=[1, 1]).residual[0]

    assert_allclose(jax.value_and_grad(residual)(5.0), [1 - 1 / 5, 1 / 25])


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-5), (np.float32, 1e-3)])
def test_proportional_response_feels_a_budget_of_0(dtype, rtol):
    @jax.jit
    def prices(budgets):
        traders = jm.FisherMarket(jm.CES(VALUES[:2].astype(budgets.dtype), 0.5), budgets)
        return jm.simulate(traders, jm.ProportionalResponse(), 2, init=np.arange(1, N + 1)).prices[-1]

    expected = (prices(np.array([1e-7, 2])) - prices(np.array([0.0, 2]))) / 1e-7
    for jacobian in (jax.jacfwd, jax.jacrev):
        assert_allclose(jacobian(prices)(np.array([0, 2], dtype))[:, 0], expected, rtol=rtol)


@pytest.mark.parametrize("rule", [jm.ProportionalResponse(), jm.Tatonnement(0.02)], ids=["bids", "weights"])
def test_a_buyer_and_a_good_may_enter_later(rule):
    def entering(step):
        there = jnp.minimum(step, 1.0)
        return jm.FisherMarket(jm.Linear([[1, 9], [4, 1]]), jnp.array([there, 2]), jnp.array([1, there]))

    # In the end each buyer spends everything on their favourite good.
    assert_allclose(jm.simulate(entering, rule, 2000, every=2000).prices[-1], [2, 1], rtol=0.02)


def test_the_average_counts_the_start_that_was_given():
    first = jm.simulate(market("ces"), jm.ProportionalResponse(), 2, init=10 * EVEN)
    second = jm.simulate(market("ces"), jm.ProportionalResponse(), 2, init=first)
    prices, average = (
        np.vstack([a, b[1:]]) for a, b in [(first.prices, second.prices), (first.average, second.average)]
    )
    assert_allclose(average, prices.cumsum(axis=0) / np.arange(1, 6)[:, None])


SMALL = jm.FisherMarket(jm.CobbDouglas([[1, 3], [2, 1]]))
HIDDEN_FAULTS = {
    "the last market": lambda x: jm.simulate(
        lambda step: jm.FisherMarket(SMALL.utility, jnp.array([1.5 - x * step, 2])), jm.Additive(0.1), 2
    ),
    "a step size": lambda x: jm.simulate(SMALL, jm.Additive(0.1 - x), 2),
    "damping": lambda x: jm.simulate(SMALL, jm.ProportionalResponse(damping=x), 2),
    "epsilon": lambda x: jm.simulate(SMALL, jm.Tatonnement(0.1 - x), 2),
}


@pytest.mark.parametrize("fault", HIDDEN_FAULTS)
def test_faults_that_vmap_hides_are_flagged(fault):
    paths = jax.jit(jax.vmap(HIDDEN_FAULTS[fault]))(jnp.array([0.0, 1]))
    assert paths.valid.tolist() == np.isfinite(paths.prices).any(axis=(1, 2)).tolist() == [True, False]


def test_a_schedule_that_runs_out_under_jit_is_flagged():
    rule = jm.Additive([0.1, 0.1, 0.1])
    assert not jax.jit(lambda path: jm.simulate(SMALL, rule, 2, init=path))(jm.simulate(SMALL, rule, 2)).valid


def test_the_continuous_process_keeps_to_reserves():
    held = jm.FisherMarket(jm.CobbDouglas([[1, 3]]), 4, reserves=[1.5, 0])
    path = jm.price_dynamics(held, duration=40, samples=40)
    assert path.prices[:, 0].min() >= 1.5 - 1e-12
    assert_allclose(path.prices[-1], [1.5, 3])


def test_the_continuous_process_refuses_or_flags_a_bad_start():
    with pytest.raises(ValueError, match="finite"):
        jm.price_dynamics(SMALL, [np.inf, 1])
    with pytest.raises(MemoryError, match="samples"):
        jm.price_dynamics(SMALL, samples=10**12)
    assert np.isnan(jax.jit(lambda start: jm.price_dynamics(SMALL, start, samples=2).prices)(-np.ones(2))).all()
