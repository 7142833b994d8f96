"""Run by test_jax.py in a process of its own, with four CPU devices."""

import re

import jax
from cases import draw, market
from numpy.testing import assert_allclose

import jaxmarket as jm

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    assert jax.device_count() == 4
    values, budgets, supply = draw(0, 403, 5)

    def outcome(budgets, place):
        eq = jm.solve(place(jm.FisherMarket(jm.Linear(values), budgets, supply)))
        return eq.prices[0] + eq.utilities[1]

    found, expected = (jax.value_and_grad(outcome)(budgets, place) for place in (jm.shard_traders, lambda m: m))
    assert_allclose(found[0], expected[0], rtol=1e-10)
    assert_allclose(found[1], expected[1], atol=1e-9)

    sharded = jm.shard_traders(jm.FisherMarket(jm.Linear(values), budgets, supply))
    for solver in (None, jm.Tatonnement(0.1)):
        compiled = jax.jit(lambda m, s=solver: jm.solve(m, s).prices).lower(sharded).compile()
        exchanged = re.findall(
            r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute)(?:-start)?\(", compiled.as_text()
        )
        assert exchanged
        assert (
            max(
                int(size)
                for shapes in exchanged
                for dims in re.findall(r"\[([\d,]+)\]", shapes)
                for size in dims.split(",")
            )
            <= 5
        ), exchanged
        assert_allclose(
            compiled(sharded), jm.solve(jm.FisherMarket(jm.Linear(values), budgets, supply), solver).prices, rtol=1e-9
        )

    markets = jax.tree.map(lambda *x: jax.numpy.stack(x), *(market("ces", seed) for seed in range(10)))
    found, expected = (
        jax.value_and_grad(lambda m, d=devices: jm.solve_batch(m, devices=d).prices[:, 0].sum())(markets)
        for devices in (jax.devices(), None)
    )
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, atol=1e-10)
