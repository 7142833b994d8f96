"""A seeded suite of markets built to break solvers. All have one shape, so that each family compiles once."""

import itertools

import numpy as np
import own_utilities
import reference

import jaxmarket as jm

TRADERS, GOODS = 30, 20
PER_KIND = 18
RHOS = (0.5, -1.0, 1e-6, -1e-4, 0.9, 0.99, 0.999, -10.0, -50.0)


def _decades(rng, shape):
    return 10 ** rng.uniform(-4, 4, shape)


def _table(kind, rng, traders):
    """Values, budgets and supply. One buyer and one good are made by zeros, to keep the shape."""
    shape = (traders, GOODS)
    values, budgets, supply = rng.random(shape), rng.uniform(0.1, 1, traders), rng.uniform(0.5, 2, GOODS)
    if kind in ("wide values", "all wide"):
        values = _decades(rng, shape)
    if kind in ("wide budgets", "all wide"):
        budgets = _decades(rng, traders)
    if kind == "integer ties":
        values, budgets, supply = rng.integers(0, 3, shape) * 1.0, rng.integers(1, 3, traders) * 1.0, np.ones(GOODS)
    if kind == "identical buyers":
        values = values[rng.integers(0, rng.integers(1, 4), traders)]
    if kind == "low rank":
        rank = rng.integers(1, 3)
        values = rng.random((traders, rank)) @ rng.random((rank, GOODS))
    if kind == "3% density":
        values *= rng.random(shape) < 0.03
    if kind == "disconnected":
        values *= (np.arange(traders) % 4)[:, None] == np.arange(GOODS) % 4
    if kind == "unwanted goods":
        values[:, rng.random(GOODS) < 0.4] = 0
    if kind == "one buyer":
        budgets[1:] = 0
    if kind == "one good":
        values[:, 1:] = 0
    empty = np.flatnonzero(values.max(axis=1) == 0)
    values[empty, rng.integers(0, GOODS, empty.size)] = 1
    return values, budgets, supply


KINDS = (
    "wide values",
    "wide budgets",
    "all wide",
    "integer ties",
    "identical buyers",
    "low rank",
    "3% density",
    "disconnected",
    "unwanted goods",
    "one buyer",
    "one good",
)


def _ces(values, turn, rng, cast):
    rho = cast(np.full(len(values), RHOS[turn % len(RHOS)]))
    return jm.CES(values, rho), reference.ces(values, rho.astype(float))


def _varied_ces(values, turn, rng, cast):
    rho = cast(rng.choice(RHOS, len(values)))
    return jm.CES(values, rho), reference.ces(values, rho.astype(float))


def _nested(values, turn, rng, cast, elasticities=(0, 0.1, 0.5, 1, 2, 20)):
    low, high, top = (cast(np.full(len(values), sigma)) for sigma in rng.choice(elasticities, 3))
    weights, left, right = cast(rng.uniform(0.1, 1, (len(values), 2))), list(range(10)), list(range(10, GOODS))
    utility = jm.NestedCES(
        [jm.NestedCES(left, values[:, :10], low), jm.NestedCES(right, values[:, 10:], high)], weights, top
    )
    inner = [
        (left, values[:, :10].astype(float), low.astype(float)),
        (right, values[:, 10:].astype(float), high.astype(float)),
    ]
    return utility, reference.nested((inner, weights.astype(float), top.astype(float)))


def _power(values, turn, rng, cast):
    exponents = cast(rng.choice([0.05, 0.5, 0.9, 1], GOODS))
    return jm.SeparablePower(values, exponents), reference.separable_power(
        values.astype(float), exponents.astype(float)
    )


def _resources(values, turn, rng, cast):
    recipes = values[..., None] * (rng.random((len(values), GOODS, 4)) < 0.3)
    recipes[..., 0] = values
    payoffs = cast(rng.integers(1, 4, (len(values), 4)) * (recipes.max(axis=1) > 0))
    return jm.ResourceAllocation(recipes, payoffs), reference.resource_allocation(
        recipes.astype(float), payoffs.astype(float)
    )


def _mixed(values, turn, rng, cast):
    rho, (a, b, c) = cast(np.full(10, RHOS[turn % len(RHOS)])), np.split(values, 3)
    models = [
        reference.linear(a.astype(float)),
        reference.ces(b, rho.astype(float)),
        reference.leontief(c.astype(float)),
    ]
    return [jm.Linear(a), jm.CES(b, rho), jm.Leontief(c)], reference.mixed(models, [10, 10, 10])


def _plain(family, model):
    return lambda values, *_: (family(values), model(values.astype(float)))


FAMILIES = {
    "linear": _plain(jm.Linear, reference.linear),
    "quasi-linear": _plain(jm.QuasiLinear, reference.quasi_linear),
    "Leontief": _plain(jm.Leontief, reference.leontief),
    "Cobb-Douglas": _plain(jm.CobbDouglas, lambda weights: reference.ces(weights, 0.0)),
    "CES": _ces,
    "CES, a rho each": _varied_ces,
    "nested CES": _nested,
    "separable power": _power,
    "separable log": _plain(jm.SeparableLog, reference.separable_log),
    "resource allocation": _resources,
    "mixed": _mixed,
}


def _smooth_nested(values, turn, rng, cast):
    """The textbook formula has no elasticity 0 or 1, and no empty nest."""
    values = values.copy()
    values[:, ::10] += 1e-3 * values.max(axis=1, keepdims=True)
    return _nested(values, turn, rng, cast, (0.1, 0.5, 2, 20))


def _written(form, built_in):
    """A family as a user would write it, each trader under a rescaling. The built-in twin's model judges it."""

    def family(values, turn, rng, cast):
        twin, model = built_in(values, turn, rng, cast)
        powers = cast(rng.choice(own_utilities.POWERS, len(values)))
        return jm.Concave(form.function, (form.parameters(twin), powers), num_goods=GOODS), model

    return family


TWINS = FAMILIES | {"nested CES": _smooth_nested}
WRITTEN = {f"written {name}": _written(form, TWINS[name]) for name, form in own_utilities.FORMS.items()}


def suite(family, dtype=np.float64, traders=TRADERS, per_kind=PER_KIND):
    """Each market of a family, with its name and its reference model."""
    for (number, kind), turn in itertools.product(enumerate(KINDS), range(per_kind)):
        rng, cast = np.random.default_rng([number, turn]), lambda x: np.asarray(x, dtype)
        values, budgets, supply = map(cast, _table(kind, rng, traders))
        utility, model = (FAMILIES | WRITTEN)[family](values, turn, rng, cast)
        yield f"{kind} {turn}", jm.FisherMarket(utility, budgets, supply), model
