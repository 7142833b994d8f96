"""Production and taxes, against published equilibria, a NumPy check, differences and Ramsey's rule."""

import economies
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import FULL_GRID, known
from numpy.testing import assert_allclose

import jaxmarket as jm

slow = pytest.mark.slow


def mathiesen(activities=((1.0, -1, -1),), endowments=((0.0, 5, 3),)):
    return jm.ProductionEconomy(jm.CobbDouglas([[0.9, 0.1, 0]]), endowments, jm.Activities(activities), numeraire=1)


@pytest.mark.slow
def test_mathiesen_1987():
    eq = jm.solve(mathiesen())
    assert_allclose([eq.prices, eq.allocation[0], eq.output], [[6, 1, 5], [3, 2, 0], [3, 0, 0]], atol=1e-8)
    assert_allclose([*eq.levels, eq.tax_revenue], [3, 0], atol=1e-8)
    assert jm.certify(eq.market, [6, 1, 5], [[3, 2, 0]], [3]).holds()
    assert_allclose(jm.certify(eq.market, [8, 1, 5], [[2.25, 2, 0]], [2.25]).profit, 0.25)
    with pytest.raises(ValueError, match="Trader 0 has a negative income"):
        jm.solve(mathiesen(endowments=[[-9.0, 5, 3]]))


@slow
def test_scarf_and_hansen_1973():
    case = known("economies", "scarf_6x5x8")
    utility = jm.CES.from_elasticity(case["weights"], case["elasticities"])
    (found,) = jm.find_equilibria(jm.ProductionEconomy(utility, case["endowments"], jm.Activities(case["activities"])))
    assert_allclose(found.equilibrium.prices, case["recomputed"]["prices"], rtol=1e-9)
    assert_allclose(found.equilibrium.levels, case["recomputed"]["levels"], rtol=1e-9)


@slow
@pytest.mark.parametrize("name", ["shoven_whalley", "shoven_whalley_capital_tax"])
def test_shoven_and_whalley_1984(name):
    case, after_goods = known("economies", name), lambda x: np.pad(x, ((0, 0), (2, 0)))
    rho, scale = 1 - 1 / np.array(case["production_elasticities"]), np.array(case["scale"])
    inputs = jm.CES(after_goods(case["shares"] * scale[:, None] ** rho[:, None]), rho)
    sectors = jm.Sectors(inputs, np.eye(2, 4), input_taxes=after_goods(case["factor_taxes"]))
    utility = jm.CES.from_elasticity(np.pad(case["weights"], ((0, 0), (0, 2))), case["elasticities"])
    eq = jm.solve(jm.ProductionEconomy(utility, after_goods(case["endowments"]), sectors, case["revenue_shares"], 2))
    for source, tolerance in ((case["published"], 1e-3), (case["recomputed"], 1e-9)):
        assert_allclose(eq.prices, source["goods_prices"] + source["factor_prices"], atol=tolerance)
        assert_allclose([eq.levels, eq.incomes], [source["outputs"], source["incomes"]], atol=tolerance)
    assert_allclose(eq.tax_revenue, case["recomputed"]["tax_revenue"], atol=1e-9)


def mpsge(case, **settings):
    sectors = jm.Sectors.from_benchmark(case["benchmark_inputs"], case["benchmark_outputs"], **settings)
    return jm.ProductionEconomy(
        jm.CobbDouglas(case["weights"]), case["endowments"], sectors, numeraire=case["goods"].index("labour")
    )


@slow
def test_mpsge_output_taxes_as_one_batch():
    case = known("economies", "mpsge_2x2_output_tax")
    eq = jm.solve_batch(
        jax.vmap(lambda rates: mpsge(case, output_taxes=rates[:, None]))(jnp.array(case["output_taxes"]))
    )
    for source, tolerance in ((case["published"], 1e-7), (case["recomputed"], 1e-10)):
        for field in ("prices", "levels"):
            assert_allclose(getattr(eq, field), [each[field] for each in source], rtol=tolerance)
        assert_allclose(eq.incomes[:, 0], [each["income"] for each in source], rtol=tolerance)


@slow
def test_mpsge_joint_production():
    case = known("economies", "mpsge_joint_production")
    eq = jm.solve(mpsge(case, transformation=1))
    assert_allclose([*eq.prices, *eq.levels], case["published"]["prices"] + case["published"]["levels"], rtol=1e-10)


@slow
@pytest.mark.parametrize("economy", [economies.random_activities, economies.random_sectors])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 1e-3)])
def test_random_economies(economy, dtype, tolerance):
    missed, count = [], 500 if dtype is np.float64 or FULL_GRID else 200
    for seed in range(count):
        eq = jm.solve(economy(seed, dtype=dtype), throw=False)
        missed += [seed] * (not eq.converged)
        assert not eq.converged or economies.residual(eq) <= tolerance, seed
    assert len(missed) <= count // (200 if dtype is np.float64 else 50), missed


@slow
def test_the_united_states_in_2017():
    """Three goods are idle. The file holds their levels and prices at 1, so those are not compared."""
    for elasticity, name in (
        (1, "no_product_taxes_or_tariffs"),
        (0, "same_leontief_demand"),
        (0.5, "same_demand_elasticity_half"),
    ):
        economy, file = economies.united_states(float(elasticity))
        dealt, case = np.array(file["tables"]["absorption"]) > 0, file["counterfactuals"][name]
        running, priced = np.r_[np.ones(71, bool), dealt, True, True], np.r_[dealt, np.ones(76, bool)]
        benchmark = jm.solve(economy)
        assert_allclose(benchmark.levels[running], 1, rtol=1e-7)
        assert_allclose(benchmark.prices[priced], benchmark.prices[-1], rtol=1e-7)
        eq = jm.solve(eqx.tree_at(lambda each: each.producers[1], economy, economy.producers[1].with_taxes(0, 0)))
        levels, prices = (
            np.concatenate([case["published"][key] for key in keys])
            for keys in (("Y", "A", "MS"), ("PA", "PY", "PVA", "PM", "PFX"))
        )
        assert_allclose(eq.levels[running], levels[running], atol=2e-8)
        assert_allclose((eq.prices * case["income_fixed_at"] / eq.incomes[0])[priced], prices[priced], atol=2e-8)


@slow
def test_sectors_with_recipes_beside_activities():
    """The first sector makes the good from either factor. The activity would need more of both, and stays idle."""
    producers = [jm.Sectors(jm.Linear([[0.0, 2, 1]]), [[1, 0, 0]]), jm.Activities([[1.0, -1, -1]])]
    economy = jm.ProductionEconomy(jm.CobbDouglas([[1.0, 0, 0]]), [[0, 3, 4]], producers, numeraire=0)
    result = jm.sensitivities(economy, wrt=lambda each: each.producers[0].inputs.values)
    assert_allclose([*result.equilibrium.prices, *result.equilibrium.levels], [1, 2, 1, 10, 0], atol=1e-9)
    assert_allclose(result.jacobian[1:, 0, 1:], np.eye(2), atol=1e-9)


@slow
def test_a_cycle_that_makes_something_from_nothing():
    with pytest.raises(ValueError, match="together with others, makes something from nothing"):
        jm.solve(mathiesen([[1.0, -1, -1], [-1, 2, 2]]))


@slow
def test_the_certificate_follows_a_tiny_supply_chain():
    """The goods are X, Y, Z and labour. Z is made only for Y, and at a wage of 1 they cost 2 and 15."""
    firms = jm.Activities([[1.0, 0, 0, -1], [0, 1, -5, -5], [0, 0, 1, -2]])
    economy = jm.ProductionEconomy(jm.CES.from_elasticity([[1.0, 1, 0, 0]], 20), [[0, 0, 0, 1]], firms)

    def certificate(prices, bought, made):
        return jm.certify(economy, prices, [[1, bought, 0, 0]], [1, made, 5 * made])

    demand = 15.0**-20
    assert certificate([1, 15, 2, 1], demand, demand).holds()
    assert certificate([1, 15, 2, 1], demand, demand / 2).excess_demand == pytest.approx(1)
    assert not certificate([1, 15, 2, 1], demand, 2 * demand).holds()
    for amount in (0, 10.0**-20):  # Y is too cheap; or it breaks even only because Z is.
        assert certificate([1, 10, 2, 1], amount, amount).profit == pytest.approx(1 / 3)
        assert certificate([1, 10, 1, 1], amount, amount).profit == pytest.approx(1 / 2)


@slow
def test_the_certificate_of_a_trader_without_income():
    """Trader 0 owns only labour, which is in surplus. Free leisure alone is of use only if it is a substitute."""
    for rho, regret in ((-1.0, 0), (0.0, 0), (0.5, 1)):
        utility, firm = jm.CES([[1.0, 1, 0], [1, 0, 0]], rho), jm.Activities([[1.0, -1, -1]])
        economy = jm.ProductionEconomy(utility, [[0, 5, 0], [0, 0, 3]], firm)
        found = jm.certify(economy, [1, 0, 1], [[0, 0, 0], [3, 0, 0]], [3])
        assert_allclose([found.regret, found.residual], regret, atol=1e-12)


def with_sectors(sectors):
    return jm.ProductionEconomy(jm.CobbDouglas([[1, 0, 0]]), [[0, 1, 1]], sectors)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mathiesen([[1, 0, 0]]), "Activity 0 makes something from nothing"),
        (lambda: mathiesen(endowments=[[0, -1, 0]]), "Nobody owns anything"),
        (lambda: mathiesen([[1, -1]]), "A producer has 2 goods"),
        (lambda: with_sectors(jm.Sectors.from_benchmark([[0, 6, 4]], [[11, 0, 0]])), "sector 0 less its costs are 1"),
        (
            lambda: with_sectors(jm.Sectors.from_benchmark([[0, 6, 4]], [[10, 0, 0]], output_taxes=1)),
            "leaves it nothing",
        ),
        (lambda: jm.Sectors(jm.SeparableLog([[0, 1, 1]]), [[1, 0, 0]]), "must be a production function"),
    ],
)
def test_messages(build, message):
    with pytest.raises(ValueError, match=message):
        jm.find_equilibria(build())
