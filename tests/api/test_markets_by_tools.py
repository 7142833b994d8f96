"""Every tool on every kind of market either gives a checked answer, or is refused with a reason and a remedy.

The table in docs/tools.md is made from this file. After a change, run this file as a script to write it again.
"""

import functools
import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxmarket as jm

PAGE = Path(__file__).parents[2] / "docs" / "tools.md"
VALUES = np.array([[3.0, 1], [1, 4]])
TRADE, ADDED = np.array([[[8.0], [2]], [[2], [8]]]), np.array([[10.0], [10]])
SGD = optax.sgd(0.1)

# Each market is a function of one number. Its prices are worked out by hand, for numbers near 1.
MARKETS = {
    "Fisher": (lambda t: jm.FisherMarket(jm.Linear(VALUES), jnp.stack([t, 2])), lambda t: [t, 2]),
    # Trader 0 buys 0.8 of the good with t, and trader 1 the rest with 2, at the full price of 10.
    "Quotas": (
        lambda t: jm.FisherMarket(jm.Linear([[1], [1]]), jnp.stack([1, 2 * t])).with_quota(0, at_least=0.8),
        lambda t: [10 * t],
    ),
    "Exchange": (
        lambda t: jm.ExchangeMarket(jm.CobbDouglas([[1, 1], [1, 3]]), jnp.diag(jnp.stack([t, 1])), numeraire=0),
        lambda t: [1, 2 * t],
    ),
    "Bargaining": (lambda t: jm.NashBargaining(jm.Linear(VALUES), jnp.stack([t, 2])), lambda t: [t, 2]),
    # The second good is made from t units of the first.
    "Production": (
        lambda t: jm.ProductionEconomy(
            jm.CobbDouglas([[1, 1]]), [[2, 0]], jm.Activities(jnp.stack([-t, 1])[None]), None, 0
        ),
        lambda t: [1, t],
    ),
    # The regions are alike, so wages stay at 1 and each price is a mean of the costs at home and abroad.
    "Trade": (
        lambda t: jm.TradeEconomy(TRADE, 0, np.zeros((2, 1, 1)), ADDED, ADDED, 4).with_policy(costs=t),
        lambda t: [[(0.8 + 0.2 * t**-4) ** -0.25]] * 2,
    ),
}
PARAMETERS = {
    "Fisher": lambda m: m.budgets,
    "Quotas": lambda m: m.budgets,
    "Exchange": lambda m: m.endowments,
    "Bargaining": lambda m: m.weights,
    "Production": lambda m: jax.tree.leaves(m.producers)[0],
    "Trade": lambda m: m.costs,
}


def market(kind, t=1.25):
    return MARKETS[kind][0](jnp.asarray(t, float))


def prices(kind, t=1.25):
    return np.array(MARKETS[kind][1](t), float)


@functools.cache
def solved(kind):
    return jm.solve(market(kind))


def bundles(eq):
    return eq.trade if isinstance(eq, jm.TradeEquilibrium) else eq.allocation


def solve(kind):
    assert_allclose(solved(kind).prices, prices(kind))


def solve_batch(kind):
    numbers = (1.0, 1.25, 1.5)
    batch = jm.solve_batch(jm.stack([market(kind, t) for t in numbers]), chunk_size=2, devices=jax.devices())
    assert_allclose(batch.prices, [prices(kind, t) for t in numbers])


def certify(kind):
    eq = solved(kind)
    more = {"Production": lambda: {"levels": eq.levels}, "Quotas": lambda: {"quota_prices": eq.quota_prices}}
    more = more.get(kind, dict)()
    assert jm.certify(eq.market, eq.prices, bundles(eq), **more).holds()
    assert not jm.certify(market(kind, 1.5), eq.prices, bundles(eq), **more).holds(1e-3)


def kinks(kind):
    found = jm.kinks(solved(kind))
    assert (bool(found.known), bool(found.at_kink), bool(found.unique)) == (True, False, True)


def sensitivities(kind):
    jacobian = jm.sensitivities(market(kind), wrt=PARAMETERS[kind]).jacobian
    change = np.subtract(*(PARAMETERS[kind](market(kind, 1.25 + h)) for h in (1e-5, -1e-5)))
    expected = prices(kind, 1.25 + 1e-5) - prices(kind, 1.25 - 1e-5)
    assert_allclose(np.tensordot(jacobian, change, change.ndim), expected, rtol=1e-5, atol=1e-13)


def propagate(kind):
    found = jm.propagate(lambda eq: eq.prices, MARKETS[kind][0], np.array([1.0, 1.5]))
    assert_allclose(found.estimate, (prices(kind, 1.0) + prices(kind, 1.5)) / 2)


def bootstrap(kind):
    """The draws that hold each trader once give the market's own prices."""
    over = "goods" if kind == "Quotas" else "traders"
    found = jm.bootstrap(lambda eq: eq.prices, market(kind), 0, over=over, draws=8)
    assert_allclose(found.estimate, prices(kind))
    assert np.isclose(found.draws, prices(kind)).all(axis=1).any()


def find_equilibria(kind):
    (only,) = jm.find_equilibria(market(kind), starts=2)
    assert_allclose(only.equilibrium.prices, prices(kind))


def price_dynamics(kind):
    end = jm.price_dynamics(market(kind), samples=5).prices[-1]
    assert_allclose(end / end[0], prices(kind) / prices(kind)[0], rtol=1e-4)


def simulate(kind):
    end = jm.simulate(market(kind), jm.Multiplicative(0.3), 100, every=100).prices[-1]
    assert_allclose(end / end[0], prices(kind) / prices(kind)[0], rtol=1e-6)


def shard_traders(kind):
    spread = jm.shard_traders(market(kind))
    assert eqx.tree_equal(jax.device_get(spread), jax.device_get(market(kind)))


def check_program(kind):
    eq = solved(kind)
    assert jm.check_program(eq.market, eq.prices, bundles(eq)).holds()


def measures(kind):
    eq = solved(kind)
    assert jm.measures.utilitarian_welfare(eq) == pytest.approx(eq.utilities.sum())
    assert jm.measures.regret(eq).max() < 1e-8


def evaluate(kind):
    eq = solved(kind)
    more = {"Production": lambda: {"levels": eq.levels}, "Quotas": lambda: {"quota_prices": eq.quota_prices}}
    found = jm.evaluate(eq.market, bundles(eq), eq.prices, **more.get(kind, dict)())
    assert_allclose([found.utilities, found.incomes, found.spending], [eq.utilities, eq.incomes, eq.spending])
    assert jm.measures.regret(found).max() < 1e-8


def train(kind):
    def objective(eq, _):
        return eq.prices.sum()

    found = jm.train(objective, lambda t, row: MARKETS[kind][0](t * row), 1.25, np.ones(2), optimizer=SGD, steps=1)
    slope = (prices(kind, 1.25 + 1e-6).sum() - prices(kind, 1.25 - 1e-6).sum()) / 2e-6
    assert found.params == pytest.approx(1.25 + 0.1 * slope)


TOOLS = (
    *(solve, solve_batch, certify, kinks, sensitivities, propagate, bootstrap, find_equilibria),
    *(price_dynamics, simulate, shard_traders, check_program, measures, evaluate, train),
)
REFUSED = {
    "Quotas": (find_equilibria, price_dynamics, simulate, shard_traders, check_program),
    "Production": (bootstrap, price_dynamics, simulate, shard_traders, check_program),
    "Trade": (bootstrap, find_equilibria, price_dynamics, simulate, shard_traders, check_program, measures, evaluate),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*draws failed")
@pytest.mark.parametrize(
    ("kind", "tool"), [(kind, tool) for kind in MARKETS for tool in TOOLS if tool not in REFUSED.get(kind, ())]
)
def test_the_tool_works(kind, tool):
    tool(kind)


def refusal(kind, tool):
    with pytest.raises(ValueError, match=r"^\w+ needs [^.]+\. .+\. .+\.$") as caught:
        tool(kind)
    return str(caught.value).partition(". ")[2]


def table():
    """The table, and below it each refusal's reason and remedy."""
    reasons, rows = [], ["| Tool | " + " | ".join(MARKETS) + " |", "|---" * (len(MARKETS) + 1) + "|"]

    def cell(kind, tool):
        if tool not in REFUSED.get(kind, ()):
            return "yes"
        if (reason := refusal(kind, tool)) not in reasons:
            reasons.append(reason)
        return f"no ({reasons.index(reason) + 1})"

    rows += [f"| `{tool.__name__}` | " + " | ".join(cell(kind, tool) for kind in MARKETS) + " |" for tool in TOOLS]
    return "\n".join([*rows, "", *(f"{number}. {reason}" for number, reason in enumerate(reasons, 1))])


def page():
    return re.sub(r"(?s)(<!-- table -->\n).*(\n<!-- end -->)", lambda m: m[1] + table() + m[2], PAGE.read_text("utf-8"))


@pytest.mark.slow
def test_the_manual_has_this_table():
    assert page() == PAGE.read_text("utf-8")


@pytest.mark.slow
def test_a_quota_that_only_just_binds_is_a_kink():
    """Without the quota, trader 0 would buy a third of the good."""
    eq = jm.solve(jm.FisherMarket(jm.Linear([[1], [1]]), [1, 2]).with_quota(0, at_least=1 / 3))
    found = jm.kinks(eq)
    assert (bool(found.at_kink), found.quotas.tolist(), found.prices.tolist()) == (True, [True], [False])
    assert "Quotas that only just bind: 0" in str(found)


@pytest.mark.slow
def test_a_resampled_quota_stays_a_share_of_the_supply_and_goes_only_to_traders_who_were_drawn():
    values = np.random.default_rng(0).uniform(0.5, 1, (8, 3))
    quoted = jm.FisherMarket(jm.Linear(values)).with_quota(range(6), at_least=0.9)

    def shares(eq):
        held = eq.allocation.sum(axis=1) / eq.market.supply.sum()
        return jnp.stack([held[:6].sum(), jnp.where(eq.incomes == 0, held, 0).sum()])

    for over in ("goods", "traders"):
        draws = np.asarray(jm.bootstrap(shares, quoted, 1, over=over, draws=12).draws)
        assert (draws[:, 0].min(), draws[:, 1].max()) == (pytest.approx(0.9), pytest.approx(0, abs=1e-9))


@pytest.mark.slow
def test_regions_that_do_not_trade_have_unique_real_incomes_and_no_common_prices():
    found = jm.kinks(jm.solve(market("Trade", np.inf)))
    assert (found.nonunique_prices.all(), found.nonunique_utilities.any()) == (True, False)


@pytest.mark.slow
def test_flows_of_trade_from_the_wrong_sources_are_not_certified():
    eq = solved("Trade")
    moved = eq.trade + 0.5 * np.array([[[1], [-1]], [[-1], [1]]])  # Each region buys and sells as much as before.
    assert jm.certify(eq.market, eq.prices, moved).goods == pytest.approx(0.05)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    PAGE.write_text(page(), "utf-8")
