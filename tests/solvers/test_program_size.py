"""Compile time follows the number of kernels, so each model's has a limit. docs/compile-time.md has the counts."""

import jax
import numpy as np
import pytest
from cases import draw

import jaxmarket as jm
from jaxmarket._runtime.compiling import known_options

pytestmark = pytest.mark.slow
# The passes that users get, which the other tests turn off. The level of optimisation does not change the count.
AS_FOR_USERS = (("xla_disable_hlo_passes", ""), ("xla_cpu_use_fusion_emitters", True))
VALUES = draw(0, 20, 10)[0]


class Rooted(jm.Utility):
    weights: jax.Array

    @property
    def shape(self):
        return self.weights.shape

    def value(self, allocation):
        return (self.weights * jax.numpy.sqrt(allocation)).sum(axis=1)


def two_sectors(rate):
    sectors = jm.Sectors.from_benchmark([[0, 0, 50, 50], [0, 0, 20, 30]], [[100, 0, 0, 0], [0, 50, 0, 0]])
    producers = sectors.with_taxes(output_taxes=rate * np.eye(2, 1))
    return jm.ProductionEconomy(jm.CobbDouglas([[2, 1, 0, 0]]), [[0, 0, 70, 80]], producers, numeraire=2)


MODELS = {
    "linear": (lambda v: jm.FisherMarket(jm.Linear(v)), VALUES, 210),
    "leontief": (lambda v: jm.FisherMarket(jm.Leontief(v)), VALUES, 245),
    "own": (lambda v: jm.FisherMarket(Rooted(v)), VALUES, 700),
    "one place": (lambda v: jm.FisherMarket(jm.Linear(v).subject_to(np.ones((1, 10)), [1.0])), VALUES, 710),
    "two sectors": (two_sectors, 0.2, 880),
}


def kernels(model, solver=None):
    build, numbers, _ = MODELS[model]
    program = jax.jit(lambda x: jm.solve(build(x), solver).prices).lower(numbers)
    return program.compile(known_options(AS_FOR_USERS)).as_text().count(" fusion(")


@pytest.mark.parametrize("model", MODELS)
def test_the_kernels_of_a_solve(model):
    """Another version of XLA may fuse differently. If that alone moves a count, measure the budgets again."""
    assert MODELS[model][2] // 2 < kernels(model) <= MODELS[model][2], f"with jax {jax.__version__}"
