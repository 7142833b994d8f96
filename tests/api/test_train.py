"""`train` against loops written by hand, and against optima that are known."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmarket as jm

TASTES = np.array([[1.0, 3], [3, 1]])
BUDGETS = np.random.default_rng(0).uniform(1, 2, (8, 2))
SGD = optax.sgd(0.1)


def build(params, budgets):
    return jm.FisherMarket(jm.CobbDouglas(TASTES), budgets * jnp.exp(params["logs"]))


def objective(eq, budgets):
    return -((eq.prices[0] - 2) ** 2)


def by_hand(budgets, steps):
    """A Cobb-Douglas price is what the buyers set aside for the good, so NumPy needs no solver."""
    logs, means = np.zeros(2), []
    for _ in range(steps):
        spent = budgets * np.exp(logs) * [0.25, 0.75]
        errors = spent.sum(axis=1) - 2
        means.append(-(errors**2).mean())
        logs = logs - 0.1 * (2 * errors[:, None] * spent).mean(axis=0)
    return logs, means


def trained(data=BUDGETS, steps=5, goal=objective, **options):
    return jm.train(goal, build, {"logs": np.zeros(2)}, data, optimizer=SGD, steps=steps, **options)


def test_the_steps_are_those_of_gradient_ascent():
    found, (logs, means) = trained(steps=40), by_hand(BUDGETS, 40)
    assert_allclose(found.params["logs"], logs)
    assert_allclose(found.history.objective, means)
    assert (found.history.failed.tolist(), found.history.validation) == ([0] * 40, None)


@pytest.mark.parametrize("bad", [-1.0, np.nan])
def test_markets_that_fail_are_left_out_and_counted(bad):
    data = BUDGETS.copy()
    data[[0, 5], 1] = bad
    with pytest.warns(jm.ConvergenceWarning, match="25.0% of the markets trained on failed"):
        found = trained(data)
    assert_allclose(found.params["logs"], by_hand(np.delete(data, [0, 5], axis=0), 5)[0])
    assert found.history.failed.tolist() == [2] * 5


def test_arguments_that_would_be_misread_are_refused():
    for options in ({"maximize": "no"}, {"devices": 2}):
        with pytest.raises(ValueError, match=next(iter(options))):
            trained(**options)
    with pytest.raises(ValueError, match="pandas object"):
        jm.train(objective, build, {"logs": pd.Series([0.0, 0], ["Bo", "Ann"])}, BUDGETS)


def test_a_step_that_would_overflow_counts_as_failed():
    optimizer = optax.sgd(lambda step: jnp.where(step == 2, jnp.inf, 0.1))
    with pytest.warns(jm.ConvergenceWarning, match="50.0% of the markets"):
        found = jm.train(objective, build, {"logs": np.zeros(2)}, BUDGETS, optimizer=optimizer, steps=4)
    assert found.history.failed.tolist() == [0, 0, 8, 8]


def test_bad_arguments_are_refused_before_anything_is_compiled():
    compiled = []

    def listen(event, *_, **__):
        compiled.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for options, message in [
            ({"data": np.ones((8, 3))}, r"row of data does not fit .* row: \(3,\)"),
            ({"validation": np.ones((8, 3))}, "row of validation does not fit"),
            ({"data": {"a": np.ones(3), "b": np.ones(4)}}, r"data\['a'\] has 3 rows, data\['b'\] has 4 rows"),
            ({"data": np.ones((0, 2))}, "has 0 rows"),
            ({"data": {"a": ["x", "y"]}}, "only numbers"),
            ({"goal": lambda eq, _: eq.prices}, r"objective returned .* shape \(2,\)"),
            ({"goal": lambda eq, _: (eq.revenue, 1)}, "objective returned a tuple"),
            ({"steps": 2.5}, "steps is 2.5"),
            ({"batch_size": 0}, "batch_size is 0"),
            ({"validate_every": 5}, "without rows to score"),
        ]:
            with pytest.raises(ValueError, match=message):
                trained(**options)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not compiled


@pytest.mark.slow
def test_a_market_whose_gradient_alone_is_not_finite_is_left_out():
    def goal(eq, budgets):
        return objective(eq, budgets) + jnp.sqrt(jnp.where(budgets[0] == BUDGETS[3, 0], 0, 1) * eq.revenue / eq.revenue)

    with pytest.warns(jm.ConvergenceWarning, match="12.5%"):
        found = trained(goal=goal)
    assert_allclose(found.params["logs"], by_hand(np.delete(BUDGETS, 3, axis=0), 5)[0])


@pytest.mark.slow
def test_if_every_market_fails_the_cause_is_raised():
    with pytest.raises(ValueError, match=r"In row \d of the data: Trader 0 has budget -"):
        trained(-BUDGETS)


@pytest.mark.slow
def test_rows_held_out_are_scored_after_each_step_and_never_trained_on():
    found = trained(BUDGETS, validation=BUDGETS[:3] + 1, validate_every=2)
    logs = [by_hand(BUDGETS, steps)[0] for steps in (2, 4, 5)]
    scores = [-((((BUDGETS[:3] + 1) * np.exp(x)) @ [0.25, 0.75] - 2) ** 2).mean() for x in logs]
    assert_allclose(found.history.validation, [np.nan, scores[0], np.nan, *scores[1:]])
    assert_allclose(found.params["logs"], logs[-1])


@pytest.mark.slow
def test_minibatches_are_the_same_under_jit_and_vmap_and_each_pass_takes_every_row():
    def run(key, rate=0.1):
        return jm.train(
            objective, build, {"logs": np.zeros(2)}, BUDGETS, optimizer=optax.sgd(rate), steps=6, batch_size=4, key=key
        )

    plain, keys = run(jax.random.key(1)), jax.vmap(jax.random.key)(np.array([1, 2]))
    mapped = jax.jit(jax.vmap(run))(keys)
    assert_allclose(mapped.params["logs"][0], plain.params["logs"])
    assert not np.allclose(*mapped.params["logs"])
    frozen = jax.vmap(lambda rate: run(1, rate))(jnp.zeros(1)).history.objective[0]
    assert_allclose(frozen.reshape(3, 2).mean(axis=1), by_hand(BUDGETS, 1)[1] * 3)
    with pytest.raises(NotImplementedError, match="cannot be differentiated"):
        jax.grad(lambda rate: run(1, rate).params["logs"].sum())(0.1)


@pytest.mark.slow
def test_a_second_call_compiles_nothing_and_a_changed_objective_is_seen():
    target, compiled = [2.0], []

    def goal(eq, budgets):
        return -((eq.prices[0] - target[0]) ** 2)

    def listen(event, *_, **__):
        compiled.extend([event] * ("backend_compile" in event))

    first = trained(goal=goal)
    jax.monitoring.register_event_duration_secs_listener(listen)
    trained(BUDGETS + 1, goal=goal)
    jax.monitoring.unregister_event_duration_listener(listen)
    target[0] = 1.0
    assert not compiled
    assert (first.params["logs"] > 0).all()
    assert (trained(goal=goal).params["logs"] < 0).all()


@pytest.mark.slow
def test_the_columns_of_tables_are_matched_by_name():
    table = pd.DataFrame(BUDGETS, columns=["Ann", "Bo"])
    tastes = jm.CobbDouglas(TASTES).named(["Ann", "Bo"])

    def named(params, row):
        return jm.FisherMarket(tastes, row["budgets"] * jnp.exp(params))

    swapped = {"budgets": table[["Bo", "Ann"]]}
    found = jm.train(objective, named, np.zeros(2), swapped, optimizer=SGD, steps=2, validation={"budgets": table})
    logs, means = by_hand(BUDGETS, 2)
    assert_allclose(found.params, logs)
    assert_allclose(found.history.validation[0], means[1])


@pytest.mark.slow
def test_a_flat_objective_says_so_and_smoothing_learns_the_true_values():
    truth = jm.FisherMarket(jm.Linear(np.array([[3, 1], [1, 3]], np.float32)))

    def reported(logs, _):
        return jm.FisherMarket(jm.Linear(jnp.exp(logs)))

    def welfare(eq, _):
        return jm.measures.nash_welfare(jm.evaluate(truth, eq.allocation))

    with jax.enable_x64(False):
        start, data = 0.2 * (1 - np.eye(2, dtype=np.float32)), np.zeros(2)
        with pytest.warns(jm.ConvergenceWarning, match="Smoothed"):
            assert jm.train(welfare, reported, start, data, steps=3).history.objective[-1] == pytest.approx(1, abs=1e-3)
        found = jm.train(welfare, reported, start, data, solver=jm.Smoothed(), steps=200)
        assert found.params.dtype == np.float32
        assert welfare(jm.solve(reported(found.params, None)), None) == pytest.approx(3, abs=1e-3)


@pytest.mark.slow
def test_a_network_keeps_what_is_not_trained():
    def subsidised(network, budgets):
        return build({"logs": network(budgets)}, budgets)

    network = eqx.nn.MLP(2, 2, 8, 1, jax.nn.tanh, key=jax.random.key(0))
    found = jm.train(objective, subsidised, network, BUDGETS, validation=BUDGETS[:4] * 1.01, steps=300)
    assert found.params.activation is jax.nn.tanh
    assert found.history.validation[-1] > 0.02 * found.history.validation[0]


def test_listed_markets_must_have_their_names_in_one_order():
    table = pd.DataFrame(TASTES, ["Ann", "Bo"], ["tea", "jam"])
    first, second = (jm.FisherMarket(jm.CobbDouglas(each)) for each in (table, table.iloc[::-1]))
    for data, validation in [([first, second], None), ([first], [second])]:
        with pytest.raises(ValueError, match="same traders in different orders"):
            jm.train(objective, lambda _, market: market, 0.0, data, validation=validation)


@pytest.mark.slow
def test_a_list_of_devices_changes_no_step():
    assert_allclose(trained(devices=jax.devices()).params["logs"], by_hand(BUDGETS, 5)[0])


@pytest.mark.slow
def test_a_row_whose_build_has_no_finite_slope_does_not_spoil_the_others():
    def kinked(params, budgets):
        root = jnp.sqrt(0 * params["logs"] + (budgets[0] != BUDGETS[3, 0]))
        return build(params, budgets * root)

    def funded(params, budgets):
        return eqx.tree_at(lambda each: each.budgets, kinked(params, budgets), replace_fn=lambda x: x + (x == 0))

    with pytest.warns(jm.ConvergenceWarning, match="12.5%"):
        found = jm.train(objective, funded, {"logs": np.zeros(2)}, BUDGETS, optimizer=SGD, steps=5)
    assert_allclose(found.params["logs"], by_hand(np.delete(BUDGETS, 3, axis=0), 5)[0])
