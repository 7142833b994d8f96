"""A call uses the user's code as it behaves now, and unchanged code compiles nothing."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import compilations

import jaxmarket as jm
from jaxmarket._numerics.jaxpr.fingerprints import Call, current_fingerprint, traced_afresh

WEIGHTS = np.random.default_rng(0).uniform(0.1, 1, (4, 3))
config = types.SimpleNamespace(value=0.5)


@pytest.fixture(autouse=True)
def _first_value():
    config.value = 0.5


def fingerprint(function, *arguments):
    with traced_afresh(Call(function, *arguments)):
        return current_fingerprint.value


@jax.custom_jvp
def ruled_forward(x):
    return x


@jax.custom_vjp
def ruled_backward(x):
    return x


ruled_forward.defjvp(lambda primals, tangents: (ruled_forward(*primals), config.value * tangents[0]))
ruled_backward.defvjp(lambda x: (x, None), lambda _, cotangent: (config.value * cotangent,))


def scaled(x, _=None):
    return x * config.value, None


jitted = jax.jit(scaled)
READERS = {
    "a helper of a scan": lambda x: jax.lax.scan(scaled, x, length=2)[0],
    "a helper of a branch": lambda x: jax.lax.cond(x > 0, scaled, lambda y: (y, None), x)[0],
    "a jitted helper": lambda x: jitted(x)[0],
    "a number": lambda x: x * config.value,
    "one entry of a long array": lambda x: x * np.where(np.arange(5000) == 2500, config.value, 1.0),
    "an inner jit": lambda x: jax.jit(lambda y: y * np.full(50, config.value))(x),
    "a loop's length": lambda x: jax.lax.scan(lambda y, _: (y * y, None), x, length=int(10 * config.value))[0],
    "a forward rule": ruled_forward,
    "a backward rule": ruled_backward,
    "a key": lambda x: x * jax.random.normal(jax.random.key(int(10 * config.value))),
    "a Python result": lambda x: config.value,
    "a name": lambda x: jm.Linear(x * jnp.ones((1, 1))).named([str(config.value)]),
}


@pytest.mark.parametrize("read", READERS)
def test_a_fingerprint_changes_with_what_is_read_and_with_nothing_else(read):
    first, again = (fingerprint(READERS[read], jnp.ones(())) for _ in range(2))
    config.value = 0.2
    assert first == again != fingerprint(READERS[read], jnp.ones(()))


class Power(jm.Utility):
    weights: jax.Array

    @property
    def shape(self):
        return self.weights.shape

    def value(self, bundles):
        return (self.weights * bundles**config.value).sum(-1)


class Spending(jm.CobbDouglas):
    def demand(self, prices, incomes):
        return super().demand(prices, incomes) * 2 * config.value


def add_power(total, pair):
    return total + pair[0] * pair[1] ** config.value, None


def power(weights, bundle):
    return jax.lax.scan(add_power, jnp.zeros((), bundle.dtype), (weights, bundle))[0]


@pytest.mark.slow
@pytest.mark.parametrize("make", [Power, lambda weights: jm.Concave(power, weights)])
def test_every_call_on_a_utility_sees_its_new_value(make):
    market, prices = jm.FisherMarket(make(WEIGHTS)), np.array([1.0, 2, 3])

    def results(market):
        eq = jm.solve(market)
        demand = market.utility.demand(prices, 1)
        regret = jm.certify(market, prices, np.ones((4, 3)) / 6).regret
        return eq.prices, demand, market.excess_demand(prices), regret, jm.measures.envy(eq, by_income=False)

    results(market)
    with compilations() as compiled:
        results(market)
    assert not compiled
    config.value = 0.2
    found, expected = results(market), results(jm.FisherMarket(jm.CES(WEIGHTS, 0.2)))
    for k in range(3):
        np.testing.assert_allclose(found[k], expected[k], rtol=1e-6)
    np.testing.assert_allclose(1 - found[3], (1 - expected[3]) ** 0.2, rtol=1e-6)  # CES is the sum to the power 5.
    batch = jax.jit(jm.solve_batch)(jm.stack([market, market]))
    np.testing.assert_allclose(batch.prices[1], expected[0], rtol=1e-6)


def test_a_demand_that_calls_its_base_class_sees_its_new_value():
    market = jm.FisherMarket(Spending([[1, 3]]))
    np.testing.assert_allclose(market.excess_demand([1, 1]), [-0.75, -0.25])
    config.value = 0.25
    np.testing.assert_allclose(market.excess_demand([1, 1]), [-0.875, -0.625])


class Scaling(jm.Solver):
    def init(self, market, prices):
        return prices

    def step(self, market, prices):
        return prices * config.value

    def answer(self, market, prices):
        return prices, None


def test_a_solver_sees_its_new_value():
    market = jm.FisherMarket(jm.CobbDouglas([[1, 3]]))
    scheduled = jm.PriceUpdates(optax.sgd(lambda _: config.value), max_steps=1)
    for config.value in (0.5, 0.2):
        prices = jm.solve(market, Scaling(max_steps=1), throw=False).prices
        np.testing.assert_allclose(prices, [config.value / 2] * 2)
        np.testing.assert_allclose(jm.simulate(market, Scaling(), 1).prices[1], prices)
        prices = jm.solve(market, scheduled, throw=False).prices
        np.testing.assert_allclose(prices, np.exp(config.value * np.array([-0.5, 0.5])) / 2)


def test_a_differentiated_value_that_is_no_field_is_refused():
    def price(value):
        config.value = value
        return jm.solve(jm.FisherMarket(Power(WEIGHTS))).prices[0]

    with pytest.raises(ValueError, match="Make that value a field"):
        jax.grad(price)(0.5)


def build(budget, row=1.0):
    """The one good's price is the budget times `config.value`."""
    return jm.FisherMarket(jm.CobbDouglas([[1]]), budget * row * config.value)


def scaled_price(eq):
    return eq.prices[0] * config.value


def distance(eq):
    return (eq.prices[0] - config.value) ** 2


def unit_price(eq, budget):
    return eq.prices[0] - 1


def budgets(market):
    return market.budgets


PLAIN, KEY = jm.FisherMarket(jm.CobbDouglas([[1]])), jax.random.key(0)
TOOLS = {
    "solve_for": lambda: 1 / jm.solve_for(build, unit_price, 1.0).instruments,
    "estimate": lambda: 1 / jm.estimate(build, 1.0, np.ones(3), prices=np.ones((3, 1))).params,
    "design": lambda: jm.design(distance, PLAIN, budgets, maximize=False).market.budgets[0],
    "bootstrap": lambda: jm.bootstrap(scaled_price, PLAIN, KEY, draws=2).estimate,
    "propagate": lambda: jm.propagate(scaled_price, build, np.ones(2)).estimate ** 0.5,
}


@pytest.mark.slow
@pytest.mark.parametrize("tool", TOOLS)
def test_every_tool_sees_the_new_value(tool):
    assert TOOLS[tool]() == pytest.approx(0.5, rel=1e-2)
    with compilations() as compiled:
        TOOLS[tool]()
    assert not compiled
    config.value = 0.2
    assert TOOLS[tool]() == pytest.approx(0.2, rel=1e-2)
