"""`solve_for`, against closed forms and the answers that GAMS gives to Markusen's models."""

import json
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import compilations, data
from numpy.testing import assert_allclose, assert_array_equal

import jaxmarket as jm
from jaxmarket._analysis.pairing import in_order_of, paired, reordered


def published(name):
    return json.loads(data("economies", "policy_answers.json").read_text())[name]["published"]


def one_good(supply, budget=6.0):
    """Its price is budget / supply."""
    return jm.FisherMarket(jm.CobbDouglas([[1.0]]), budget, supply)


@jax.jit
def capped(cap, lower, upper):
    return jm.solve_for(one_good, lambda eq, _: cap - eq.prices, 1.0, lower=lower, upper=upper)


@pytest.mark.parametrize(
    ("cap", "lower", "upper", "supply"),
    [
        (2, 0.1, 9, 3),
        (12, 0.1, 9, 0.5),
        (12, 0.8, 9, 0.8),
        (2, 0.1, 2.5, 2.5),
        (2, 4, 4, 4),
        (600, -np.inf, np.inf, 0.01),
    ],
)
def test_a_condition_holds_or_its_instrument_rests_on_a_bound(cap, lower, upper, supply):
    found = capped(*map(float, (cap, lower, upper)))
    assert found.converged
    assert_allclose([found.instruments, found.equilibrium.prices[0]], [supply, 6 / supply], rtol=1e-9)


def far_problems(dtype, count=600):
    """Searches for the supply at which a CES buyer's relative price, supply ** -power, meets a target."""
    rng = np.random.default_rng(0)
    power, answer = rng.choice([0.2, 1, 2], count), 10 ** rng.uniform(-1, 1, count)
    exists, lower = rng.random(count) < 0.75, rng.choice([0, -np.inf], count)
    target = np.where(exists, answer**-power, -(10 ** rng.uniform(-6, 1, count)))
    units, weight = 10 ** rng.uniform(-8, 8, (2, count))
    weight *= rng.choice([1, -1], count)
    start = answer * 10 ** rng.uniform(-4, 4, count) * units
    problems = [np.asarray(x, dtype) for x in (start, target, power, units, weight, lower)]
    return problems, np.where(exists, answer * units, np.nan)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_far_starts_in_any_units_reach_the_answer_or_say_that_there_is_none(dtype):
    def search(start, target, power, units, weight, lower):
        def build(x):
            return jm.FisherMarket(jm.CES(np.ones((1, 2), dtype), 1 - power), supply=jnp.stack([x / units, 1]))

        found = jm.solve_for(build, lambda eq, _: weight * (target - eq.prices[0] / eq.prices[1]), start, lower=lower)
        return found.instruments, found.converged, found.steps

    problems, answers = far_problems(dtype)
    found, converged, steps = jax.jit(jax.vmap(search))(*problems)
    assert found.dtype == dtype
    assert_array_equal(converged, np.isfinite(answers))
    assert_allclose(found[converged], answers[converged], rtol=1e-3 if dtype == np.float32 else 1e-8)
    assert np.median(steps[converged]) <= 15


AWKWARD = {  # A condition on the price p = 6 / (1 + x), and its root in x.
    "a root at 0": (lambda p, x: 6 - p, 0),
    "terms that vanish with the instrument": (lambda p, x: x * (1 + p), 0),
    "a negative root": (lambda p, x: 600 - p, -0.99),
    "a double root": (lambda p, x: (p - 2) ** 2, 2),
    "a narrow ramp": (lambda p, x: jnp.clip(20 * (2 - p), -1, 2), 2),
    "a steep rise that stops short of 0": (lambda p, x: 1.5 + jnp.tanh(3e3 * (2 - p)), np.nan),
    "an infinite slope": (lambda p, x: 1 + jnp.sqrt(jnp.abs(p - 2)), np.nan),
    "a jump": (lambda p, x: jnp.sign(2 - p) + (2 - p) + (p == 2), np.nan),
    "a peak just short of 0": (lambda p, x: -1e-4 - (p - 2) ** 2, np.nan),
}


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_awkward_conditions(dtype):
    def search(kind, start):
        def condition(eq, x):
            return jax.lax.switch(kind, [each for each, _ in AWKWARD.values()], eq.prices[0], x)

        found = jm.solve_for(
            lambda x: jm.FisherMarket(jm.CobbDouglas(np.ones((1, 1), dtype)), 6, 1 + x), condition, start
        )
        return found.instruments, found.converged

    starts = np.array([-0.999, 0, 1e-9, 0.7, 2.0001, 30, 1e6], dtype)
    found, converged = jax.jit(jax.vmap(jax.vmap(search, (None, 0)), (0, None)))(np.arange(len(AWKWARD)), starts)
    for (name, (_, root)), x, flags in zip(AWKWARD.items(), found, converged, strict=True):
        assert_array_equal(flags, np.isfinite(root), name)
        assert_allclose(x[flags], root, atol=1e-4 if dtype == np.float32 else 1e-8, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_coupled_instruments_from_far_starts(dtype):
    def search(start, upper):
        def condition(eq, x):  # The price is budget / supply.
            return {"supply": 2 - eq.prices[0], "budget": eq.revenue + x["supply"] - 9}

        def build(x):
            return jm.FisherMarket(jm.CobbDouglas(np.ones((1, 1), dtype)), x["budget"], x["supply"])

        found = jm.solve_for(
            build, condition, {"supply": start[0], "budget": start[1]}, lower=0, upper={"budget": upper}
        )
        return jnp.stack([found.instruments["supply"], found.instruments["budget"]]), found.converged

    starts, upper = 10 ** np.random.default_rng(0).uniform(-4, 4, (200, 2)), np.tile([np.inf, 4], 100)
    found, converged = jax.jit(jax.vmap(search))(starts.astype(dtype), upper.astype(dtype))
    assert converged.all()
    assert_allclose(found, np.tile([[3, 6], [2, 4]], (100, 1)), rtol=1e-4)


def test_conditions_and_bounds_are_paired_by_name_at_any_depth():
    init = {"supply": {"tea": 1.0, "milk": 1.0}, "rate": 0.0}

    def order(conditions):
        return np.concatenate(paired(conditions, jax.tree.map(jnp.asarray, init), reordered(init))).tolist()

    assert order(OrderedDict(supply=OrderedDict(tea=3, milk=2), rate=1)) == [1, 2, 3]
    for unclear in ([3, 2, 1], {"rate": 1, "supply": [3, 2]}, {"rate": 1, "supply": {"tea": 3, "cream": 2}}):
        with pytest.raises(ValueError, match="own keys"):
            order(unclear)
    start = pd.Series({"tea": 1.0, "milk": 1.0})
    assert in_order_of({"x": start}, {"x": pd.Series({"milk": 2, "tea": 3})}, "lower")["x"].tolist() == [3, 2]
    with pytest.raises(ValueError, match="lower is an array"):
        in_order_of(init, np.zeros(3), "lower")


def test_where_there_is_no_such_value():
    assert not capped(-1.0, 0.1, np.inf).converged


@pytest.mark.slow
def test_eager_failures_name_the_instrument():
    def build(x):
        return one_good(x["supply"])

    def laffer(eq, x):
        return 1 + (eq.prices - 2) ** 2

    with pytest.raises(jm.ConvergenceError, match=r"instrument 'supply' is .* and its condition 1"):
        jm.solve_for(build, laffer, {"supply": 1})
    with pytest.raises(ValueError, match="Good 0 has supply -1"):
        jm.solve_for(build, laffer, {"supply": -1})
    with pytest.raises(ValueError, match="Instrument 'supply' has a lower bound above"):
        jm.solve_for(build, laffer, {"supply": 1}, lower=2, upper={"supply": 1})
    with pytest.raises(ValueError, match="1 instruments and 2 conditions"):
        jm.solve_for(build, lambda eq, x: jnp.ones(2), {"supply": 1})


@pytest.mark.slow
def test_derivatives_in_what_the_functions_close_over():
    def supply(theta):
        budget, cap, upper = theta
        found = jm.solve_for(lambda s: one_good(s, budget), lambda eq, _: cap - eq.prices, 1.0, lower=0.1, upper=upper)
        return found.instruments + 10 * found.equilibrium.prices[0]

    def exact(theta):
        amount = jnp.minimum(theta[0] / theta[1], theta[2])
        return amount + 10 * theta[0] / amount

    points = jnp.array([[6, 2, 9], [6, 2, 2.5], [6, -1, jnp.inf]])
    for derivative in (jax.grad, jax.hessian):
        found = jax.jit(jax.vmap(derivative(supply)))(points)
        assert_allclose(found[:2], jax.vmap(derivative(exact))(points[:2]), atol=1e-8)
        assert np.isnan(found[2, :2]).all()


@pytest.mark.slow
def test_two_instruments_across_the_flat_parts_of_a_linear_market():
    def build(x):
        return jm.FisherMarket(jm.Linear([[3.0, 1.0], [1.0, 3.0]]), jnp.stack([x[0], x[1]]))

    # The first buyer's utility is 3 at any budget from a third of the other's to three times it.
    found = jm.solve_for(build, lambda eq, x: jnp.stack([eq.utilities[0] - 3.5, x[1] - 2]), [1, 1], lower=0.01)
    assert_allclose(found.instruments, [14, 2], rtol=1e-8)


def unemployment(case, rate):
    """Goods X, Y, W, L and K."""
    inputs = np.array([[0, 0, 0, 40, 50], [0, 0, 0, 60, 40], [100, 100, 0, 0, 0]], float)
    benchmark = np.zeros((3, 5))
    benchmark[0, 0] = 0.1
    sectors = jm.Sectors.from_benchmark(inputs, np.eye(3, 5) * [[100], [100], [200]], 1, output_taxes=benchmark)
    on_inputs = jnp.zeros((3, 5)).at[0, 4].set(case["tax_on_K_in_X"])
    on_outputs = jnp.zeros((3, 5)).at[0, 0].set(case["output_tax_X"]).at[1, 1].set(case["output_tax_Y"])
    owned = jnp.array([[0, 0, 0, 120 - 100 * rate, 90]])
    return jm.ProductionEconomy(jm.CobbDouglas([[0, 0, 1, 0, 0]]), owned, sectors.with_taxes(on_inputs, on_outputs))


@pytest.mark.slow
def test_unemployment_under_a_floor_on_the_real_wage():
    @jax.jit
    def adjusted(case):
        return jm.solve_for(lambda u: unemployment(case, u), lambda eq, _: eq.prices[3] - eq.prices[2], 0.2, lower=0)

    for case in published("unemployment"):
        found = adjusted({name: float(x) for name, x in case.items()})
        assert found.converged
        expected = [case[name] for name in ("U", "level_X", "level_Y", "level_W")]
        assert_allclose([found.instruments, *found.equilibrium.levels], expected, atol=1e-6)


def equal_yield(case, tau):
    """Goods X, Y, W, L, K, LS and KS."""
    goods = np.eye(7)
    firms = jm.Sectors.from_benchmark(
        [48 * goods[5] + 72 * goods[6], 72 * goods[5] + 48 * goods[6]], 120 * goods[:2], 1
    )
    uses = [120 * goods[0] + 120 * goods[1] + 100 * goods[3]]
    welfare = jm.Sectors.from_benchmark(uses, 340 * goods[2:3], 0.7, nests=[([0, 1], 1)])
    supply = jm.Sectors.from_benchmark(100 * goods[3:5], 120 * goods[5:], 0, input_taxes=0.2 * goods[3:5])
    supply = supply.with_taxes(tau * jnp.array([[case["rate_L"]], [case["rate_K"]]]) * goods[3:5])
    return jm.ProductionEconomy(jm.CobbDouglas(goods[2:3]), [200 * goods[3] + 100 * goods[4]], [firms, welfare, supply])


@pytest.mark.slow
def test_equal_yield():
    @jax.jit
    def adjusted(case):
        return jm.solve_for(
            lambda tau: equal_yield(case, tau), lambda eq, _: eq.tax_revenue - 20 * eq.prices[:2].sum(), 1.0
        )

    for case in published("equal_yield"):
        found = adjusted({name: float(x) for name, x in case.items()})
        assert found.converged
        expected = [case[name] for name in ("TAU", "level_X", "level_Y", "level_W")]
        assert_allclose([found.instruments, *found.equilibrium.levels[:3]], expected, atol=1e-6)


@pytest.mark.slow
def test_a_changed_variable_is_not_answered_from_an_earlier_call():
    cap = 0.0

    def condition(eq, _):
        return cap - eq.prices

    for cap in (2.0, 3.0):
        assert_allclose(jm.solve_for(one_good, condition, 1.0).instruments, 6 / cap)
    with compilations() as compiled:
        jm.solve_for(one_good, condition, 1.5)
    assert not compiled


def test_bounded_instruments_in_a_dict_need_their_conditions_by_name():
    with pytest.raises(ValueError, match="own keys"):
        jm.solve_for(lambda x: one_good(x["s"], x["b"]), lambda eq, x: jnp.ones(2), {"s": 1, "b": 1}, lower={"s": 0})


@pytest.mark.slow
def test_the_layers_compile_for_cuda_and_never_call_the_host():
    def build(budgets, _=None):
        return jm.FisherMarket(jm.Linear([[1.0, 2], [2, 1]]), budgets).with_quota(0, at_most=0.3)

    def layers(budgets):
        found = jm.solve_for(build, lambda eq, _: eq.prices - 2, budgets)
        fit = jm.estimate(lambda b, s: one_good(s, b), budgets[0], budgets, prices=budgets[:, None])
        drawn = jm.bootstrap(jm.measures.revenue, one_good(budgets[0]), jax.random.key(0), draws=2)
        return found.instruments, fit.stderr, drawn.low

    assert "callback" not in jax.export.export(jax.jit(layers), platforms=["cuda"])(jnp.ones(2)).mlir_module()
