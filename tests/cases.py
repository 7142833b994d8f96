"""Markets that many tests share. Those of one family have one shape, so that they share compilations."""

import contextlib
import json
import os
from fractions import Fraction
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.sparse as sp

import jaxmarket as jm

FULL_GRID = bool(os.environ.get("JAXMARKET_FULL_GRID"))
ROOT = Path(__file__).parent.parent
M, N = 6, 5
SQUARE = jm.Network([0, 1, 2, 3, 0], [1, 2, 3, 0, 2], directed=False)
PATTERN = np.eye(M, N, dtype=bool) | np.eye(M, N, -1, dtype=bool) | (np.arange(N) == 2)
EXPONENTS = np.array([0.5, 0.2, 1, 0.9, 0])


def data(*parts):
    if not (folder := os.environ.get("JAXMARKET_DATA")):
        pytest.skip("JAXMARKET_DATA does not name the folder of real data")
    return Path(folder, *parts)


def known(folder, name):
    return json.loads(data(folder, "known_answers.json").read_text())[name]


def exact(fractions):
    """Nested lists of text such as "5/2", as an array."""
    return np.vectorize(lambda text: float(Fraction(text)))(fractions)


def draw(seed, traders=M, goods=N):
    """Values, budgets and supply."""
    rng = np.random.default_rng(seed)
    return rng.uniform(0.05, 1, (traders, goods)), rng.uniform(0.2, 1.2, traders), rng.uniform(0.5, 1.5, goods)


def roots(weights, x):
    return jnp.sum(weights * jnp.sqrt(x))


def recipes(values):
    return np.stack([values, values[::-1] ** 2, np.roll(values, 1, axis=1) * (values > 0.3)], axis=2) + 0.01 * np.eye(
        N, 3
    )


def nests(values):
    return [([0, 1], values[:, :2], 0.0), ([2, 3], values[:, 2:4], 3.0), 4], values[::-1, :3], 0.7


def nested(tree):
    return tree if isinstance(tree, int) else jm.NestedCES([nested(child) for child in tree[0]], *tree[1:])


FAMILIES = {
    "linear": jm.Linear,
    "leontief": jm.Leontief,
    "cobb-douglas": jm.CobbDouglas,
    "ces": lambda v: jm.CES(v, 0.5),
    "quasi-linear": jm.QuasiLinear,
    "resource-allocation": lambda v: jm.ResourceAllocation(recipes(v), v[:, :3]),
    "separable-power": lambda v: jm.SeparablePower(v, EXPONENTS),
    "separable-log": lambda v: jm.SeparableLog(5 * v),
    "nested-ces": lambda v: nested(nests(v)),
    "concave": lambda v: jm.Concave(roots, v, convex_indirect=True),
    "sum": lambda v: jm.Linear(v) + jm.SeparableLog(v[::-1]),
    "mixed": lambda v: [jm.Linear(v[:2]), jm.CES(v[2:4], 0.5), jm.Leontief(v[4:])],
    "flow": lambda v: jm.Flow(SQUARE, [0, 0, 1, 2, 3, 1], [1, 2, 3, 3, 1, 2]),
    "steiner-tree": lambda v: jm.SteinerTree(SQUARE, [[0, 1, 2], [1, 3], [0, 1, 2, 3], [0, 2], [1, 2, 3], [0, 3]]),
    "sparse-linear": lambda v: jm.Linear(sp.csr_array(v * PATTERN)),
}
BASIC = ("linear", "leontief", "cobb-douglas", "ces")
MODELS = {
    "linear": reference.linear,
    "leontief": reference.leontief,
    "cobb-douglas": lambda v: reference.ces(v, 0.0),
    "ces": lambda v: reference.ces(v, 0.5),
    "quasi-linear": reference.quasi_linear,
    "resource-allocation": lambda v: reference.resource_allocation(recipes(v), v[:, :3]),
    "separable-power": lambda v: reference.separable_power(v, EXPONENTS),
    "separable-log": lambda v: reference.separable_log(5 * v),
    "nested-ces": lambda v: reference.nested(nests(v)),
    "concave": lambda v: reference.separable_power(v, np.full(N, 0.5)),
    "mixed": lambda v: reference.mixed(
        [reference.linear(v[:2]), reference.ces(v[2:4], 0.5), reference.leontief(v[4:])], [2, 2, 2]
    ),
}


def market(family, seed=0):
    values, budgets, supply = draw(seed)
    return jm.FisherMarket(FAMILIES[family](values), budgets, supply)


@contextlib.contextmanager
def compilations():
    """Yields a list that gains the name of each program that is compiled within."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        jax.jit(lambda: 0.0)()
        assert names, "JAX no longer announces its compilations in this way."
        names.clear()
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def slow_unless(quick, names):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


def sampled(some, everything):
    """Compiling is what takes the time, so the long grids run whole only with `JAXMARKET_FULL_GRID=1`."""
    return list(everything if FULL_GRID else some)
