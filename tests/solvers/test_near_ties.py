"""Prices that are unique only by the last digits of the data, where a tiny residual says nothing about them."""

import itertools
from fractions import Fraction

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import reference
from cases import FULL_GRID, draw, sampled
from numpy.testing import assert_allclose

import jaxmarket as jm

BOTH = [np.float64, np.float32]


def tabled(family, traders=12, scarce=0.25):
    """Good 0 is scarce. With `twin`, a last good is needed just as it is."""

    def build(seed, twin, cast):
        needs, budgets, supply = draw(seed, traders, 6)
        supply[0] = scarce
        return family(cast(np.c_[needs, needs[:, :1]] if twin else needs), cast), budgets, supply

    return build


def nested(needs, cast):
    """Good 1 is a substitute for a fixed bundle of the rest."""
    rest = [0, *range(2, needs.shape[1])]
    # Weights are divided by their sum, which the twin changes. Only at elasticity 1 does the nest above not mind.
    return jm.NestedCES([jm.NestedCES(rest, needs[:, rest], cast(0)), 1], cast([[3, 1]] * len(needs)), cast(1))


def resources(needs, cast):
    recipes = np.stack([np.roll(needs, shift, axis=0) for shift in range(3)], axis=2)
    return jm.ResourceAllocation(recipes, cast(np.ones((len(needs), 3))))


def mixed(needs, cast):
    values = needs[6:].copy()
    values[:, 0] = values[:, 6:] = 0
    return [jm.Leontief(needs[:6]), jm.Linear(values[:3]), jm.CES(values[3:], cast(0.5))]


def networked(family, side):
    """Link 0 is narrow. With `twin` it is two in series."""

    def build(seed, twin, cast):
        edges, nodes = np.array(nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side)).edges), side**2
        rng = np.random.default_rng(seed)
        supply = np.r_[0.2, rng.uniform(0.5, 2, len(edges) - 1)]
        if twin:
            edges = np.vstack([[edges[0, 0], nodes], edges[1:], [nodes, edges[0, 1]]])
        utility = family(jm.Network(*edges.T, directed=False), nodes)
        return utility, rng.uniform(0.1, 1, utility.shape[0]), supply

    return build


def flows(network, nodes):
    return jm.Flow(network, *np.triu_indices(nodes, 1))


TWINS = {
    "Leontief": tabled(lambda needs, _: jm.Leontief(needs)),
    "nested": tabled(nested),
    "resources": tabled(resources),
    "screened resources": tabled(resources, 1200),
    "mixed": tabled(mixed, scarce=0.1),
    "flows": networked(flows, 3),
    "flows by paths": networked(flows, 9),
    "trees": networked(lambda network, _: jm.SteinerTree(network, [[0, 1, 8], [0, 2, 6], [0, 4]]), 3),
}


def gaps(dtype):
    """From the last digit upwards."""
    return np.finfo(dtype).eps * np.array([1, 4, 30, 500, 1e3, 3e3, *[1e5, 1e8] * (dtype is np.float64)])


def check(eq, exact, dtype):
    """Whether it converged; if so, to those prices. Only float32 may say that it cannot tell."""
    assert eq.converged or (eq.status == jm.Status.INACCURATE and dtype is np.float32)
    assert not eq.converged or reference.price_error(eq.prices, exact) <= (1e-6 if dtype is np.float64 else 1e-2)
    return bool(eq.converged)


def solved(utility, budgets, supply, dtype):
    return jm.solve(jm.FisherMarket(utility, budgets.astype(dtype), supply.astype(dtype)), throw=False)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", BOTH)
@pytest.mark.parametrize("family", sampled(["Leontief", "resources", "flows"], TWINS))
def test_of_two_goods_that_are_needed_alike_the_scarcer_has_the_whole_price(family, dtype):
    """That price is the one in the market without the twin. At an exact tie any split will do."""
    converged = []
    for seed in range(4 if FULL_GRID else 2):
        utility, budgets, supply = TWINS[family](seed, False, lambda x: np.asarray(x, dtype).astype(float))
        budgets, supply = budgets.astype(dtype), supply.astype(dtype)
        exact = np.append(solved(utility, budgets, supply, float).prices, 0)
        assert exact[0] > 0.05 * exact.max()
        utility, supply = TWINS[family](seed, True, lambda x: np.asarray(x, dtype))[0], np.append(supply, supply[0])
        tied = solved(utility, budgets, supply, dtype)
        assert tied.converged
        assert reference.price_error(np.r_[tied.prices[0] + tied.prices[-1], tied.prices[1:-1], 0], exact) < 1e-3
        for gap in gaps(dtype):
            more = np.append(np.zeros(exact.size - 1), gap)
            converged.append(check(solved(utility, budgets, supply * (1 + more), dtype), exact, dtype))
            swapped = np.r_[0, exact[1:-1], exact[0]]
            converged.append(check(solved(utility, budgets, supply * (1 + more[::-1]), dtype), swapped, dtype))
    assert np.mean(converged) >= 0.9


def two_by_two(needs, budgets, supply):
    """The Leontief prices, in rational arithmetic."""
    needs, budgets, supply = (np.vectorize(Fraction)(x.astype(float)) for x in (needs, budgets, supply))
    for dear in range(2):
        prices = np.where(np.arange(2) == dear, budgets.sum() / supply[dear], 0)
        if (budgets / (needs @ prices) @ needs <= supply).all():
            return prices.astype(float)
    (a, b), (c, d) = needs
    inverse = np.array([[d, -b], [-c, a]]) / (a * d - b * c)
    return (inverse @ (budgets / (supply @ inverse))).astype(float)


@pytest.mark.parametrize(
    ("dtype", "angles"), [(np.float64, [1e-3, 1e-5, 1e-7, 1e-10]), (np.float32, [0.1, 1e-2, 1e-3])]
)
def test_goods_that_are_needed_nearly_alike(dtype, angles):
    """Demand answers a shift of price between them by the square of the angle."""
    for seed, angle in np.ndindex(10, len(angles)):
        values, budgets, prices = draw(seed, 2, 2)
        needs = values[:, :1] * (1 + angles[angle] * np.eye(2) * values[:, 1:])
        needs, budgets, supply = (x.astype(dtype) for x in (needs, budgets, budgets / (needs @ prices) @ needs))
        assert check(solved(jm.Leontief(needs), budgets, supply, dtype), two_by_two(needs, budgets, supply), dtype)


LIMITED = {
    "upper": lambda values, caps: jm.Concave(jnp.dot, values, upper=caps),
    "feasible set": lambda values, caps: jm.Linear(values).subject_to(np.eye(1, 2, dtype=caps.dtype), caps[0, :1]),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limit", "dtype"), sampled([("upper", np.float64), ("feasible set", np.float32)], itertools.product(LIMITED, BOTH))
)
def test_caps_that_just_fail_to_take_up_a_good(limit, dtype):
    """Good 0 is then free. If they just exceed its supply, the less eager buyer is indifferent: p0 = 2 p1."""
    utility = LIMITED[limit](np.array([[2, 1], [3, 1]], dtype), np.array([[0.125, np.inf]] * 2, dtype))
    converged = []
    for gap in gaps(dtype)[1:]:  # Under caps, the last digit alone counts as a tie.
        short = 0.25 * (1 - gap)
        for supply, exact in ((0.25 * (1 + gap), [0, 2]), (short, np.array([4, 2]) / (1 + 2 * short))):
            converged.append(check(solved(utility, np.ones(2), np.array([supply, 1]), dtype), np.array(exact), dtype))
    assert np.mean(converged) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("dtype", BOTH)
def test_caps_in_tenths_that_add_up_to_the_supply(dtype):
    """They tie as written, and miss by a rounding error as stored."""
    for seed in range(40):
        values, budgets, _ = draw(seed)
        utility = jm.Concave(jnp.dot, values.astype(dtype), upper=np.full(values.shape, 0.1, dtype))
        assert solved(utility, budgets, np.random.default_rng(seed).integers(1, 7, 5) / 10, dtype).converged, seed


@pytest.mark.slow
@pytest.mark.parametrize("gap", [-2e-4, -1.2e-4, 1.2e-4])
def test_a_gap_that_stalls_the_path_in_float32(gap):
    """The path ends a quarter or more from these prices, and by its own estimate has arrived."""
    values, budgets, supply = draw(0, 4, 5)
    values[:, 0], supply[0] = values[:, 0] + 1, 0.25 * (1 + gap)
    utility = jm.Linear(np.float32(values)).subject_to(np.eye(1, 5, dtype=np.float32), np.float32([0.0625]))
    exact = solved(jax.tree.map(lambda x: x.astype(float), utility), budgets, supply, float)
    assert (exact.prices[0] == 0) == (gap > 0)
    assert check(solved(utility, budgets, supply, np.float32), exact.prices, np.float32)


@pytest.mark.slow
def test_uniform_float32_markets_whose_first_polish_fails_are_solved_with_finite_gradients():
    """These are the markets among 8,192 on which a barrier that falls at full speed outruns the prices."""
    chosen = [294, 705, 1345, 1457, 3446, 4242, 4286, 6219, 6250]
    values = np.random.default_rng(0).uniform(size=(8192, 20, 10))[chosen].astype(np.float32)

    def welfare(values):
        eq = jm.solve(jm.FisherMarket(jm.Linear(values)), jm.Auto(tol=1e-3))
        return jm.measures.nash_welfare(eq)

    for own in values:
        rough, exact = (jm.solve(jm.FisherMarket(jm.Linear(each))) for each in (own, own.astype(float)))
        assert_allclose(rough.prices, exact.prices, rtol=1e-3)
    assert np.isfinite(jax.jit(jax.vmap(jax.grad(welfare)))(values)).all()
