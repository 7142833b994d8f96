"""Each block's Newton step, and the whole KKT system's, against autodiff and dense linear algebra."""

from typing import NamedTuple

import economies
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from cases import FAMILIES, PATTERN, SQUARE, M, N, draw, slow_unless
from jax.flatten_util import ravel_pytree

import jaxmarket as jm
from jaxmarket._model.block import Block
from jaxmarket._model.charged_block import ChargedBlock
from jaxmarket._model.kkt import CentralPath
from jaxmarket._numerics.graphs.path_sets import PathSets, Room, Walks, with_paths
from jaxmarket._numerics.jaxpr.separability import Structure, structure_of

VALUES, BUDGETS, SUPPLY = draw(0)
BARRIER = 0.3
CONCAVE = {
    Structure.ADDITIVE: lambda w, x: w @ jnp.sqrt(x),
    Structure.RESCALED: lambda w, x: jnp.log(w @ jnp.sqrt(x)),
    Structure.GENERAL: lambda w, x: w @ jnp.sqrt(x + jnp.roll(x, 1) / 2),
}


class OwnValue(jm.Utility):
    weights: jax.Array
    structure: Structure = eqx.field(static=True, default=Structure.ADDITIVE)

    @property
    def shape(self):
        return self.weights.shape

    def value(self, allocation):
        return jax.vmap(CONCAVE[self.structure])(self.weights, allocation)


class OwnDemand(OwnValue):
    def demand(self, prices, incomes):
        wishes = (self.weights / prices[None]) ** 2
        return wishes * (incomes / (wishes @ prices))[:, None]


def fisher(utility):
    """The last trader has no money, so that some pairs are absent."""
    return jm.FisherMarket(utility, BUDGETS * (np.arange(M) < M - 1), SUPPLY)


def three_paths_each(flow):
    """The shortest paths at three sets of prices. Some share arcs, and some are the same path."""
    room, trips, arcs = Room(slots=4, hops=4, pieces=M * 3 * 2, piece=2), flow._trips, flow.network.arcs

    def add(sets, each):
        slot, prices = each
        walks = Walks.through(arcs, flow._forest(trips.origins, prices).entry, trips.groups, trips.sinks, room)
        return with_paths(sets, arcs, walks, jnp.broadcast_to(jnp.arange(room.slots) == slot, (M, room.slots)))

    sets, _ = jax.lax.scan(add, PathSets.empty(*flow.shape, arcs, room), (jnp.arange(3), VALUES[:3] ** 4))
    return (sets._replace(used=None),)


ROWS = np.stack([np.ones(N), np.arange(N) - 2.0])
ONE_WAY = jm.Network([0, 1, 2, 3, 0], [1, 2, 3, 0, 2])
MARKETS = {
    **{
        name: lambda name=name: fisher(FAMILIES[name](VALUES))
        for name in (
            *("linear", "quasi-linear", "sparse-linear", "leontief", "resource-allocation", "flow"),
            *("cobb-douglas", "ces", "nested-ces", "mixed"),
        )
    },
    "sparse-leontief": lambda: fisher(jm.Leontief(sp.csr_array(VALUES * PATTERN))),
    "directed-flow": lambda: fisher(jm.Flow(ONE_WAY, [0, 0, 1, 2, 3, 1], [1, 2, 3, 3, 1, 2])),
    "paths": lambda: fisher(jm.Flow(SQUARE, [0, 0, 1, 2, 3, 1], [1, 2, 3, 3, 1, 2])),
    "closed-form": lambda: fisher(OwnDemand(jnp.asarray(VALUES))),
    **{
        f"concave-{structure.name.lower()}": lambda structure=structure: fisher(OwnValue(VALUES, structure))
        for structure in Structure
    },
    "bounded": lambda: fisher(jm.Concave(CONCAVE[Structure.ADDITIVE], VALUES, lower=VALUES / 50, upper=VALUES + 0.1)),
    "constrained-linear": lambda: fisher(jm.Linear(VALUES).subject_to(ROWS, [1, 0.5])),
    "constrained-concave": lambda: fisher(jm.SeparableLog(VALUES).subject_to(ROWS, [1, 0.5])),
    "bargaining": lambda: jm.NashBargaining(jm.Linear(VALUES), BUDGETS, SUPPLY, VALUES[:, 0] / 20),
    **{
        f"quotas-{name}": lambda name=name: (
            (fisher(FAMILIES[name](VALUES)) if name in FAMILIES else MARKETS[name]())
            .with_quota([0, 1], at_least=0.5)
            .with_quota(2, 0, at_most=0.1)
            ._quotas_as_goods()
        )
        for name in ("linear", "resource-allocation", "nested-ces", "sparse-linear", "constrained-concave")
    },
    "segments": lambda: fisher(jm.PiecewiseLinear.separable(VALUES[..., None] * [2, 1], [0.1, np.inf])),
    "activities": lambda: economies.random_activities(0),
    "sectors": lambda: economies.random_sectors(0),
}
QUICK = ("linear", "leontief", "ces", "resource-allocation")


def conditions_of(name, market):
    return market._conditions(three_paths_each(market.utility) if name == "paths" else None)


def random_like(tree, seed, low=-1.0, high=1.0):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda x: jnp.asarray(rng.uniform(low, high, jnp.shape(x))), tree)


def where_present(pairs, arrays, otherwise=0):
    return tuple(jnp.where(pair.present, x, otherwise) for pair, x in zip(pairs, arrays, strict=True))


def generic_point(conditions, seed):
    """Off the central path and off every equation: at the start many factors are 1, which would hide their absence."""
    stocked = conditions.units.stocked
    start = conditions.start(random_like(stocked, 0, 0.5, 1.5) / stocked.size, jnp.asarray(BARRIER))
    point = jax.tree.map(jnp.multiply, start, random_like(start, seed, 0.7, 1.3))
    return point._replace(slacks=where_present(conditions.pairs(conditions.earned(point)), point.slacks, 1))


def flat(*trees):
    return ravel_pytree(trees)[0]


class Linearised(NamedTuple):
    """A block's system in its variables z and the prices p, by autodiff; and the block's own answers to it.

    The rows of `jacobian` are the slacks, the balance and demand, and its columns are the quantities, the free
    variables and the prices.
    """

    jacobian: np.ndarray
    gains: np.ndarray
    shifts: np.ndarray
    imbalance: np.ndarray
    price_step: np.ndarray
    step: np.ndarray
    slack_step: np.ndarray
    demand: np.ndarray
    matrix: np.ndarray


def linearised(name):
    market, traits = MARKETS[name](), []

    def run():
        conditions = conditions_of(name, market)
        block, point = conditions.block, generic_point(conditions, 1)
        local, prices, incomes = point.local, point.prices, conditions.earned(point)
        pairs = conditions.pairs(incomes)[:-1]
        traits.append(block.traits)
        variables, unravel = ravel_pytree((local.quantities, local.free, prices))

        def equations(variables):
            quantities, free, prices = unravel(variables)
            found = block.equations(local._replace(quantities=quantities, free=free), prices, incomes)
            return flat(where_present(pairs, found.slacks), found.balance, found.demand)

        gains = tuple(q / s for q, s in zip(local.quantities, local.slacks, strict=True))
        shifts, imbalance, price_step = random_like((local.quantities, local.free, prices), 2)
        shifts = where_present(pairs, shifts)
        # An equation that holds even here is a placeholder, such as the balance of a trader without money.
        balance = block.equations(local, prices, incomes).balance
        imbalance = jax.tree.map(lambda x, now: jnp.where(now == 0, 0, x), imbalance, balance)
        schur = block.linearize(local, prices, incomes, gains)
        step = schur.change(shifts, imbalance, price_step)
        return Linearised(
            jax.jacfwd(equations)(variables),
            *map(flat, (gains, shifts, imbalance, price_step, (step.quantities, step.free))),
            flat(where_present(pairs, step.slacks)),
            schur.demand(shifts, imbalance),
            schur.matrix.full(),
        )

    found = jax.device_get(jax.jit(run)())
    if traits[0].symmetric:  # Then only the lower triangle need be filled in.
        found = found._replace(matrix=np.tril(found.matrix) + np.tril(found.matrix, -1).T)
    return found, traits[0]


def assert_close(found, expected):
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10 * np.abs(expected).max(initial=0))


def check_linearisation(own):
    """The block's step satisfies the equations that autodiff linearises."""
    moved = own.jacobian @ np.concatenate([own.step, own.price_step])
    slacks, balance, demand = np.split(moved, [own.gains.size, own.step.size])
    assert_close(own.slack_step, slacks)
    assert_close(own.step[: own.gains.size], own.shifts - own.gains * slacks)
    assert_close(balance, own.imbalance)
    assert_close(own.demand - own.matrix @ own.price_step, demand)


def check_elimination(own):
    """Its step and its Schur complement are those of Gaussian elimination on the dense system."""
    pairs, size = own.gains.size, own.step.size
    system, demand = own.jacobian[:size].copy(), own.jacobian[size:]
    system[:pairs] = np.eye(pairs, system.shape[1]) + own.gains[:, None] * system[:pairs]
    inverse = np.linalg.pinv(system[:, :size])  # Nothing determines the variables of a trader without money.
    at_fixed_prices = inverse @ np.concatenate([own.shifts, own.imbalance])
    by_price = -inverse @ system[:, size:]
    assert_close(own.step, at_fixed_prices + by_price @ own.price_step)
    assert_close(own.demand, demand[:, :size] @ at_fixed_prices)
    assert_close(own.matrix, -demand[:, size:] - demand[:, :size] @ by_price)


@pytest.mark.parametrize("name", slow_unless(QUICK, MARKETS))
def test_a_blocks_linearisation_and_elimination(name):
    own, traits = linearised(name)
    check_linearisation(own)
    check_elimination(own)
    if traits.symmetric:
        assert np.linalg.eigvalsh(own.matrix).min() > -1e-10 * np.abs(own.matrix).max()


@pytest.mark.slow
def test_paths_whose_matrix_takes_many_tiles_and_chunks(monkeypatch):
    monkeypatch.setattr("jaxmarket._numerics.graphs.path_gram._TILE", 2)
    monkeypatch.setattr("jaxmarket._numerics.graphs.path_gram._TILES_AT_ONCE", 2)
    check_elimination(linearised("paths")[0])


@pytest.mark.slow
def test_every_kind_of_block_is_in_one_of_those_markets():
    def concrete(kind):
        below = {each for child in kind.__subclasses__() for each in concrete(child)}
        return below if kind.__abstractmethods__ else {kind, *below}

    def kinds_in(name):
        market = MARKETS[name]()
        return map(type, eqx.filter_eval_shape(lambda: conditions_of(name, market).block).parts)

    assert concrete(Block) - {ChargedBlock} == {kind for name in MARKETS for kind in kinds_in(name)}


@pytest.mark.parametrize("structure", CONCAVE)
def test_the_concave_formulas_have_the_structures_that_they_stand_for(structure):
    assert structure_of(OwnValue(VALUES, structure).value, jnp.asarray(VALUES)) is structure


SYSTEMS = {
    "fisher": MARKETS["mixed"],
    "reserve-prices": lambda: jm.FisherMarket(jm.QuasiLinear(VALUES), BUDGETS, SUPPLY, reserves=VALUES[0] / 10),
    "exchange-with-more-traders": lambda: jm.ExchangeMarket(FAMILIES["mixed"](VALUES), VALUES[::-1]),
    "exchange-with-more-goods": lambda: jm.ExchangeMarket(jm.Linear(VALUES[:3]), VALUES[3:]),
    "production": MARKETS["sectors"],
}


@pytest.mark.parametrize("name", slow_unless(("fisher",), SYSTEMS))
def test_the_kkt_systems_linearisation_inverts_the_jacobian_of_its_residual(name):
    market = SYSTEMS[name]()

    def run():
        conditions, path = market._conditions(), CentralPath(jnp.asarray(BARRIER))
        point = generic_point(conditions, 1)
        variables, unravel = ravel_pytree(point)
        jacobian = jax.jacfwd(lambda variables: flat(conditions.residual(unravel(variables), path)))(variables)
        right = random_like(point, 2)
        right = right._replace(quantities=where_present(conditions.pairs(conditions.earned(point)), right.quantities))
        return jacobian, flat(right), flat(conditions.linearize(point, path)(right))

    jacobian, right, step = jax.device_get(jax.jit(run)())
    assert_close(step, np.linalg.solve(jacobian, right))
