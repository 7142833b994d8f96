"""`TradeEconomy`, against Caliendo and Parro's figures, a closed form, and its equations written out again."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import data
from numpy.testing import assert_allclose

import jaxmarket as jm

REGIONS, SECTORS = ["North", "South", "East"], ["food", "cars"]


def tables(seed=0, dtype=float):
    rng = np.random.default_rng(seed)
    trade = rng.uniform(0, 1, (3, 3, 2)) * (rng.uniform(size=(3, 3, 2)) > 0.2) + 4 * np.eye(3)[..., None]
    tariffs = rng.uniform(0, 0.2, (3, 3, 2)) * (1 - np.eye(3))[..., None]
    rest = rng.uniform(0.5, 1.5, (3, 2, 2)), *rng.uniform(2, 4, (2, 3, 2)), rng.uniform(2, 9, 2)
    return [x.astype(dtype) for x in (trade, tariffs, *rest)]


def world(seed=0, dtype=float):
    return jm.TradeEconomy(*tables(seed, dtype), regions=REGIONS, sectors=SECTORS)


def check(eq, rtol):
    """The model, from the returned numbers alone."""
    e, eq = jax.tree.map(np.asarray, (eq.market, eq))
    output = e.inputs.sum(axis=2) + e.value_added
    labour, inputs = e.value_added / output, e.inputs / output[..., None]
    costs = eq.wages[:, None] ** labour * np.prod(eq.prices[:, None] ** inputs, axis=2)
    paid = e.trade * (1 + e.base_tariffs)
    terms = (
        paid
        / paid.sum(1, keepdims=True)
        * (costs * e.costs * (1 + e.tariffs) / (1 + e.base_tariffs)) ** -e.elasticities
    )
    assert_allclose(eq.prices, terms.sum(axis=1) ** (-1 / e.elasticities), rtol)
    sales, wages = eq.trade.sum(axis=0), eq.wages * e.value_added.sum(axis=1)
    incomes = wages + (e.tariffs * eq.trade).sum(axis=(1, 2)) + e.deficits
    spending = np.einsum("njk,nj->nk", inputs, sales) + e.final / e.final.sum(1, keepdims=True) * incomes[:, None]
    assert_allclose(eq.trade * (1 + e.tariffs), terms / terms.sum(1, keepdims=True) * spending[:, None], rtol)
    assert_allclose(wages, (labour * sales).sum(axis=1), rtol)
    assert_allclose(wages.sum(), e.value_added.sum(), rtol)


@pytest.mark.parametrize(
    "policy", [{}, {"tariffs": 0}, {"tariffs": 2, "deficits": 0}, {"costs": 0.3}, {"costs": 4, "deficits": 0}]
)
def test_the_equations_hold(policy):
    for seed in range(10):
        check(jm.solve(world(seed).with_policy(**policy)), 1e-8)


def test_gains_from_trade_follow_from_home_shares():
    trade, _, _, value_added, final, elasticities = tables()
    economy = jm.TradeEconomy(trade, 0, np.zeros((3, 2, 2)), value_added, final, elasticities, deficits=0)
    free, alone = jm.solve(economy), jm.solve(economy.with_policy(costs=np.inf))
    at_home = np.einsum("nnj->nj", free.trade) / free.spending
    exponents = final / final.sum(axis=1, keepdims=True) / elasticities  # Arkolakis, Costinot and Rodriguez-Clare.
    assert_allclose(alone.real_wages / free.real_wages, np.prod(at_home**exponents, axis=1), rtol=1e-9)


def test_changes_are_reported_by_name():
    economy = world().with_policy(deficits=0)
    before = jm.solve(economy)
    after = jm.solve(economy.with_policy(tariffs=economy.tariffs + 1e-4 * economy.flows("South", sectors="cars")))
    table = after.regions_table(before)
    assert_allclose(table.welfare_percent, table.real_income_percent, rtol=0.02)  # Equal to first order.
    assert after.sectors_table(before).loc[("South", "cars"), "imports_percent"] < 0
    assert {label.get_text() for label in jm.plot.regional_changes(after, before).get_yticklabels()} == set(REGIONS)
    assert "North" in repr(after)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda w: w.with_policy(tariffs=-2.0 * w.flows("East", "North", "cars")),
            "sector 'cars' from region 'North' to region 'East'",
        ),
        (lambda w: w.with_policy(deficits={"North": 1, "South": 0, "East": 0}), "deficits sum to 1"),
        (lambda w: w.with_policy(costs=np.ones((3, 3))), "importers, exporters, sectors"),
        (lambda w: w.flows("West"), "no region 'West'"),
        (
            lambda w: jm.TradeEconomy(*tables()[:5], [4, 0], regions=REGIONS, sectors=SECTORS),
            "elasticity of sector 'cars' is 0",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        jm.solve(make(world()))


def test_a_surplus_that_cannot_be_earned_is_no_equilibrium():
    with pytest.raises(jm.ConvergenceError):
        jm.solve(world().with_policy(deficits=[-100, 50, 50]))


@pytest.mark.slow
def test_derivatives_in_every_table_and_in_batches():
    @jax.jit
    def result(numbers, tariffs):
        eq = jm.solve(jm.TradeEconomy(*numbers).with_policy(tariffs=tariffs))
        return jnp.log(eq.real_incomes[0]) + eq.trade[1, 2].sum()

    numbers, rng = tables(), np.random.default_rng(1)
    slope = jax.jit(jax.grad(result, (0, 1)))
    for k, x in enumerate(numbers):
        step = 1e-6 * x * rng.normal(size=x.shape)
        up, down = (result([*numbers[:k], x + sign * step, *numbers[k + 1 :]], 0.3) for sign in (1, -1))
        assert_allclose(2 * (slope(numbers, 0.3)[0][k] * step).sum(), up - down, rtol=1e-4)
    second = jax.jit(jax.vmap(jax.hessian(result, 1), (None, 0)))(numbers, jnp.array([0.3, -2]))
    assert_allclose(second[0], (slope(numbers, 0.3 + 1e-5)[1] - slope(numbers, 0.3 - 1e-5)[1]) / 2e-5, rtol=1e-5)
    assert np.isnan(second[1])
    assert np.isnan(slope(numbers, -2.0)[1])
    batch = jm.solve_batch([world().with_policy(tariffs=rate) for rate in (0.1, -2)])
    assert batch.status.tolist() == [0, jm.Status.INVALID_INPUT]
    check(batch[0], 1e-8)


@pytest.mark.slow
def test_float32_and_cuda():
    eq = jm.solve(world(dtype=np.float32).with_policy(tariffs=0.5))
    assert eq.trade.dtype == np.float32
    check(eq, 2e-3)
    slope = jax.jit(jax.grad(lambda rate: jm.solve(world().with_policy(tariffs=rate)).real_wages[0]))
    assert "callback" not in jax.export.export(slope, platforms=["cuda"])(0.1).mlir_module()


@pytest.mark.slow
@pytest.mark.parametrize("deficits", ["no_deficits", "with_deficits"])
def test_nafta(deficits):
    answers = json.loads(data("economies", "policy_answers.json").read_text())["nafta"]
    with np.load(data("economies", "nafta_1993.npz")) as file:
        d = dict(file)
    numbers = (d[name] for name in ("trade", "tariffs", "inputs", "value_added", "final", "theta"))
    economy = jm.TradeEconomy(*numbers, 0 if deficits == "no_deficits" else None, regions=d["regions"])
    table = jm.solve(economy.with_policy(tariffs=d["nafta_tariffs"])).regions_table(jm.solve(economy))
    for region, change in answers["recomputed"][f"real_wage_percent_{deficits}"].items():
        assert abs(table.real_wage_percent[region] - change) < 1e-5
        assert (
            round(table.real_wage_percent[region], 2) == answers["published"][f"real_wage_percent_{deficits}"][region]
        )
    for region, change in answers["published"].get(f"welfare_percent_{deficits}", {}).items():
        assert round(table.welfare_percent[region], 2) == change


def test_a_rate_for_each_sector_spares_sales_at_home():
    tariffs = world().with_policy(tariffs=[[[0.1, 0.2]]]).tariffs
    assert_allclose(tariffs, (1 - np.eye(3))[..., None] * [0.1, 0.2])


def test_another_order_of_names_changes_nothing():
    trade, tariffs, inputs, added, final, elasticities = tables()

    def frames(table, rows):
        return {region: pd.DataFrame(own, rows, SECTORS) for region, own in zip(REGIONS, table, strict=True)}

    turned = jm.TradeEconomy(
        frames(trade, REGIONS),
        frames(tariffs, REGIONS),
        frames(inputs, SECTORS),
        *(pd.DataFrame(table, REGIONS, SECTORS) for table in (added, final)),
        pd.Series(elasticities, SECTORS),
        regions=["South", "East", "North"],
        sectors=SECTORS[::-1],
    )
    after, before, other = jm.solve(world().with_policy(tariffs=0.3)), jm.solve(world()), jm.solve(turned)
    assert_allclose(after.regions_table(other), after.regions_table(before), atol=1e-7)
    assert_allclose(after.sectors_table(other), after.sectors_table(before), atol=1e-7)
    assert_allclose(after.welfare_change(other), after.welfare_change(before), atol=1e-9)
    assert jm.solve(world(), init=other).steps == 1
    listed = [table.iloc[::-1] for table in frames(2 * tariffs, REGIONS).values()]
    assert_allclose(world().with_policy(tariffs=listed).tariffs, 2 * tariffs)
    with pytest.raises(ValueError, match="before has no entry for region 'East'"):
        after.regions_table(jm.solve(jm.TradeEconomy(*tables(), regions=["North", "South", "West"])))


def test_negative_purchases_are_no_equilibrium():
    trade, tariffs, inputs, added, final, elasticities = tables()
    inputs[1, :, 0], final[1, 0] = 0.01, -0.5
    economy = jm.TradeEconomy(trade, tariffs, inputs, added, final, elasticities, regions=REGIONS, sectors=SECTORS)
    with pytest.raises(jm.ConvergenceError, match="region 'South' from sector 'food' would be negative") as failure:
        jm.solve(economy)
    assert failure.value.equilibrium.certificate.goods < 1e-8 < failure.value.equilibrium.certificate.infeasibility


def test_solver_options_are_used_or_refused():
    assert jm.solve(world(), jm.Auto(max_steps=1), throw=False).steps == 1
    for solver in (jm.Auto(room=2), jm.Newton(rescue=False)):
        with pytest.raises(ValueError, match="no other option"):
            jm.solve(world(), solver)


def test_a_world_that_cannot_fit_is_refused(monkeypatch):
    economy = world()
    monkeypatch.setattr("jaxmarket._numerics.memory.device_memory", lambda: 5000)
    with pytest.raises(MemoryError, match="3 regions and 2 sectors"):
        jm.solve(economy)


@pytest.mark.slow
def test_float32_derivatives_do_not_depend_on_the_unit_of_money():
    @jax.jit
    @jax.grad
    def slopes(factors, unit):
        trade, tariffs, *rest, elasticities = tables(dtype=np.float32)
        trade, *rest = (unit * table * factor for table, factor in zip((trade, *rest), factors, strict=True))
        eq = jm.solve(jm.TradeEconomy(trade, tariffs, *rest, elasticities).with_policy(tariffs=0.3))
        return jnp.log(eq.real_incomes[0]) + eq.trade[1, 0].sum() / unit

    factors = [np.ones_like(tables(dtype=np.float32)[k]) for k in (0, 2, 3, 4)]
    for unit in (1e-25, 1e25):
        for found, expected in zip(slopes(factors, unit), slopes(factors, 1.0), strict=True):
            assert_allclose(found, expected, atol=1e-4)
