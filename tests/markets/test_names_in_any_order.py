"""Further tables of a market are matched to its first by name, alone and in a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmarket as jm

TABLE = pd.DataFrame([[1.0, 3], [2, 1]], ["Ann", "Bo"], ["tea", "milk"])


def test_exponents_and_bounds_follow_the_goods_names():
    backwards = pd.Series({"milk": 0.2, "tea": 0.9})
    assert_allclose(jm.SeparablePower(TABLE, backwards).exponents, [[0.9, 0.2]] * 2)
    assert_allclose(jm.SeparablePower(TABLE, TABLE.iloc[::-1, ::-1] / 4).exponents, TABLE / 4)
    own = jm.Concave(lambda a, x: (a[0] + a[1]) @ jnp.sqrt(x), (TABLE, TABLE.iloc[::-1, ::-1]), upper=backwards)
    assert_allclose(own.upper, [[0.9, 0.2]] * 2)
    assert_allclose(*own.params)


@pytest.mark.slow
def test_a_batchs_equivalent_variation_matches_traders_by_name():
    def markets(table):
        budgets = {"Ann": 1, "Bo": 2}
        return jax.vmap(lambda supply: jm.FisherMarket(jm.CobbDouglas(table), budgets, supply))(jnp.ones((2, 2)))

    after, before = (jm.solve_batch(markets(table)) for table in (TABLE, TABLE[::-1]))
    assert_allclose(jm.measures.equivalent_variation(after, before), np.zeros((2, 2)), atol=1e-9)

    others = jm.FisherMarket(jm.CobbDouglas(TABLE.set_axis(["Cy", "Di"])))
    after, before = (jm.solve_batch([jm.FisherMarket(jm.CobbDouglas(x)), others]) for x in (TABLE, TABLE[::-1]))
    with pytest.raises(ValueError, match="different orders"):
        jm.measures.equivalent_variation(after, before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.Network([0], [1], names=["a", "b"], num_nodes=5), "num_nodes is 5"),
        (lambda: jm.SparseMatrix([0, 1], [1, 0], [2, 3]).with_data(jnp.ones(5)), "each of 2 entries"),
        (lambda: jm.SteinerTree(jm.Network([0], [1], directed=False), [[0, 1]], pool=-1), "pool is -1"),
    ],
)
def test_sizes_that_disagree_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
