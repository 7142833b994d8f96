"""A small market of every kind, a batch, a gradient and a path of prices, each beside an answer found another way.

A case returns its largest relative error. `jm.solve` raises if it does not converge, which fails the case too. The
numbers are given in NumPy's float64, and JAX rounds them if the check is running in float32.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .. import _exports as jm
from .conditions import cheapest_recipes, distance, first_order, in_numpy, pacing

CASES: dict[str, Callable[[], float]] = {}

_VALUES = np.random.default_rng(0).uniform(0.2, 1, (6, 4))
_BUDGETS = np.linspace(0.5, 2, 6)
_SHARES = _VALUES / _VALUES.sum(axis=1, keepdims=True)


def _case(name: str) -> Callable[[Callable[[], float]], None]:
    return lambda function: CASES.update({name: function})


def _fisher(utility: Any) -> Any:
    eq = jm.solve(jm.FisherMarket(utility, _BUDGETS))
    if eq.prices.dtype != jnp.result_type(float):
        raise TypeError(f"The prices came back in {eq.prices.dtype}.")
    return eq


def _if_converged(batch: Any, error: float) -> float:
    """A batch raises nothing, so its failures must be looked for."""
    return error if np.all(batch.converged) else np.inf


@_case("linear")
def _() -> float:
    return first_order(_fisher(jm.Linear(_VALUES)), _BUDGETS, lambda _: _VALUES)


@_case("linear, sparse")
def _() -> float:
    values = np.where(_VALUES > 0.4, _VALUES, 0)
    return first_order(_fisher(jm.Linear(scipy.sparse.csr_array(values))), _BUDGETS, lambda _: values)


@_case("linear, screened")
def _() -> float:
    values = np.random.default_rng(1).uniform(0.1, 1, (4000, 8))
    return first_order(jm.solve(jm.FisherMarket(jm.Linear(values))), 1, lambda _: values)


@_case("pacing")
def _() -> float:
    return pacing(jm.solve(jm.FisherMarket(jm.QuasiLinear(_VALUES), _BUDGETS / 2)), _BUDGETS / 2, _VALUES)


@_case("pacing, wide")
def _() -> float:
    values, budgets = np.random.default_rng(2).lognormal(size=(20, 3000)), np.linspace(100, 1500, 20)
    return pacing(jm.solve(jm.FisherMarket(jm.QuasiLinear(values), budgets)), budgets, values)


@_case("Leontief")
def _() -> float:
    return cheapest_recipes(_fisher(jm.Leontief(_VALUES)), _BUDGETS, _VALUES[..., None])


@_case("Cobb-Douglas")
def _() -> float:
    return distance(_fisher(jm.CobbDouglas(_VALUES)).prices, _BUDGETS @ _SHARES)


@_case("CES")
def _() -> float:
    return first_order(_fisher(jm.CES(_VALUES, 0.5)), _BUDGETS, lambda x: _VALUES / np.sqrt(x))


@_case("nested CES")
def _() -> float:
    """One buyer gives half of their money to each nest. Within the inner one, supplies as 1 to 4 cost as 2 to 1."""
    utility = jm.NestedCES([jm.NestedCES([0, 1], [[1, 1]], elasticity=2), 2], [[1, 1]], elasticity=1)
    return distance(jm.solve(jm.FisherMarket(utility, 12, [1, 4, 1])).prices, [2, 1, 6])


@_case("separable logarithms")
def _() -> float:
    return first_order(_fisher(jm.SeparableLog(_VALUES)), _BUDGETS, lambda x: _VALUES / (1 + _VALUES * x))


@_case("piecewise-linear")
def _() -> float:
    """The first buyer is satiated by a quarter of the good, so the second buys the rest with their 3."""
    buyers = jm.PiecewiseLinear.separable([[[2]], [[1]]], [[[0.25]], [[np.inf]]])
    return distance(jm.solve(jm.FisherMarket(buyers, 3)).spending, [1, 3])


@_case("your own utility")
def _() -> float:
    """The function has a matrix product, which a GPU would round to ten bits in float32 if it were let."""
    mixing = np.eye(4) + 0.1
    utility = jm.Concave(lambda a, x: a @ jnp.sqrt(jnp.asarray(mixing, x.dtype) @ x), _VALUES)
    return first_order(_fisher(utility), _BUDGETS, lambda x: (_VALUES / np.sqrt(x @ mixing)) @ mixing)


@_case("resource allocation")
def _() -> float:
    recipes = np.random.default_rng(3).uniform(0.1, 1, (6, 4, 3))
    return cheapest_recipes(_fisher(jm.ResourceAllocation(recipes, np.ones((6, 3)))), _BUDGETS, recipes)


@_case("flows")
def _() -> float:
    """In Kelly's example a long route shares each of two links with a short one, and gets a third."""
    flows = jm.Flow(jm.Network([0, 1], [1, 2]), sources=[0, 0, 1], sinks=[2, 1, 2])
    return distance(jm.solve(jm.FisherMarket(flows)).utilities, [1 / 3, 2 / 3, 2 / 3])


@_case("Steiner trees")
def _() -> float:
    """Each of a triangle's three spanning trees takes two edges, so one and a half fit."""
    trees = jm.SteinerTree(jm.Network([0, 1, 2], [1, 2, 0], directed=False), [[0, 1, 2]])
    return distance(jm.solve(jm.FisherMarket(trees)).utilities, [1.5])


@_case("feasible sets")
def _() -> float:
    """Two students with one place each and equal money prefer the same school, so each gets half of it."""
    students = jm.Linear([[3, 1], [2, 1]]).subject_to([[1, 1]], [1])
    return distance(jm.solve(jm.FisherMarket(students, supply=[1, 2])).allocation, np.full((2, 2), 0.5))


@_case("quotas")
def _() -> float:
    market = jm.FisherMarket(jm.Linear([[1], [1]]), budgets=3).with_quota(0, at_most=0.25)
    return distance(jm.solve(market).trader_prices, [[3 / 0.25], [3 / 0.75]])


@_case("quotas, sparse")
def _() -> float:
    market = jm.FisherMarket(jm.Linear(jm.SparseMatrix([0, 1], [0, 0], [1.0, 1.0])), budgets=3)
    return distance(jm.solve(market.with_quota(0, at_least=0.75)).trader_prices, [[3 / 0.75], [3 / 0.25]])


@_case("bargaining")
def _() -> float:
    """Two bargainers share equally what is left of 10 once the first has their 4."""
    deal = jm.NashBargaining(jm.Linear([[1], [1]]), supply=10, disagreement=[4, 0])
    return distance(jm.solve(deal).utilities, [7, 3])


@_case("exchange")
def _() -> float:
    """Compare a Cobb-Douglas economy's prices with the stationary distribution of money's flow between goods."""
    endowments = _VALUES[::-1] / _VALUES.sum(axis=0)
    stationary = np.linalg.matrix_power(endowments.T @ _SHARES, 256)[0]
    return distance(jm.solve(jm.ExchangeMarket(jm.CobbDouglas(_VALUES), endowments)).prices, stationary)


@_case("production")
def _() -> float:
    """In Mathiesen's economy one activity makes the first good from the other two."""
    firm = jm.Activities([[1, -1, -1]])
    economy = jm.ProductionEconomy(jm.CobbDouglas([[9, 1, 0]]), [[0, 5, 3]], firm, numeraire=1)
    return distance(jm.solve(economy).prices, [6, 1, 5])


@_case("world trade")
def _() -> float:
    """Autarky multiplies real wages by the home share of spending, to the power of one over the trade elasticity."""
    labour = [[10], [10]]
    world = jm.TradeEconomy([[[8], [2]], [[2], [8]]], 0, np.zeros((2, 1, 1)), labour, labour, elasticities=4)
    return distance(jm.solve(world.with_policy(costs=np.inf)).real_wages, [0.8**0.25] * 2)


@_case("a batch")
def _() -> float:
    values = np.random.default_rng(4).uniform(0.1, 1, (256, 20, 10))
    batch = jm.solve_batch(jax.vmap(lambda own: jm.FisherMarket(jm.Linear(own)))(values))
    return _if_converged(batch, first_order(batch, 1, lambda _: values))


@_case("a batch of exchange economies")
def _() -> float:
    """There are enough of them to be solved in lanes on any device."""
    weights, endowments = np.random.default_rng(5).uniform(0.1, 1, (2, 1500, 4, 3))
    endowments /= endowments.sum(axis=1, keepdims=True)
    batch = jm.solve_batch(jax.vmap(lambda a, w: jm.ExchangeMarket(jm.CES(a, 0.5), w))(weights, endowments))
    incomes = (endowments * in_numpy(batch.prices)[:, None]).sum(axis=2)
    return _if_converged(batch, first_order(batch, incomes, lambda x: weights / np.sqrt(x)))


@_case("a gradient")
def _() -> float:
    """The second buyer is indifferent, so the prices are 1/3 and 2/3 of all the money, whoever has it."""

    def second_price(budgets: Any) -> Any:
        return jm.solve(jm.FisherMarket(jm.Linear([[1, 1], [1, 2]]), budgets)).prices[1]

    return distance(jax.jit(jax.grad(second_price))(jnp.array([1.0, 5.0])), [2 / 3, 2 / 3])


@_case("gradients of a batch")
def _() -> float:
    def first_price(budgets: Any) -> Any:
        return jm.solve(jm.FisherMarket(jm.CobbDouglas(_VALUES), budgets)).prices[0]

    budgets = np.random.default_rng(6).uniform(0.5, 2, (64, 6))
    return distance(jax.jit(jax.vmap(jax.grad(first_price)))(budgets), _SHARES[None, :, 0])


@_case("a simulated path")
def _() -> float:
    path = [np.full(4, _BUDGETS.sum() / 4)]
    for _step in range(30):
        excess = _BUDGETS @ _SHARES / path[-1] - 1
        path.append(path[-1] * (1 + 0.2 * np.minimum(excess, 1)))
    market = jm.FisherMarket(jm.CobbDouglas(_VALUES), _BUDGETS)
    return distance(jm.simulate(market, jm.Multiplicative(0.2), steps=30).prices, path)
