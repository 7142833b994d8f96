"""Run by test_jax.py in a process of its own, with four CPU devices. The argument names a function."""

import itertools
import re
import sys

import jax
import numpy as np
from cases import draw, market
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose

import jaxmarket as jm
from jaxmarket._runtime import workload


def longest_axis_exchanged(compiled):
    shapes = re.findall(
        r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute)(?:-start)?\(", compiled.as_text()
    )
    return max((int(size) for size in re.findall(r"(?<=[\[,])\d+(?=[\d,]*\])", " ".join(shapes))), default=0)


def assert_same(found, expected, atol=1e-9):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, rtol=1e-9, atol=atol)


def traders():
    """So many that one device would screen them."""
    values, budgets, supply = draw(0, 1203, 5)
    whole = jm.FisherMarket(jm.Linear(values), budgets, supply)
    sharded = jm.shard_traders(whole)

    def outcome(market):
        eq = jm.solve(market)
        return eq.prices[0] + eq.utilities[:1203].sum()

    slopes = jax.jit(jax.value_and_grad(outcome))
    compiled = slopes.lower(sharded).compile()
    assert longest_axis_exchanged(compiled) == 5
    (found, gradient), expected = compiled(sharded), slopes(whole)
    assert_allclose(found, expected[0], rtol=1e-10)
    assert_same(gradient.budgets[:1203], expected[1].budgets)

    prices = jax.jit(lambda market: jm.solve(market, jm.Tatonnement(0.1)).prices)
    compiled = prices.lower(sharded).compile()
    assert longest_axis_exchanged(compiled) == 5
    assert_allclose(compiled(sharded), prices(whole), rtol=1e-9)


def markets():
    batch = jax.tree.map(lambda *x: jax.numpy.stack(x), *(market("ces", seed) for seed in range(10)))
    assert_same(
        *(
            jax.value_and_grad(lambda m, d=devices: jm.solve_batch(m, devices=d).prices[:, 0].sum())(batch)
            for devices in (jax.devices(), None)
        ),
        atol=1e-10,
    )


def second_order():
    """Against the closed form of Cobb-Douglas prices."""
    weights, budgets, _ = draw(0)
    scales = np.arange(1.0, 9)

    def market_at(t):
        return jm.FisherMarket(jm.CobbDouglas(weights), budgets**t)

    def closed_form(t):
        return budgets**t @ (weights / weights.sum(axis=1, keepdims=True))

    def batch(t):
        return jm.solve_batch(jax.vmap(market_at)(t * scales), chunk_size=1, devices=jax.devices()).prices

    def split(t):
        return jm.solve(jm.shard_traders(market_at(t))).prices

    for found, expected in ((batch, lambda t: jax.vmap(closed_form)(t * scales)), (split, closed_form)):
        for outer, inner in itertools.product([jax.jacrev, jax.jacfwd], repeat=2):
            assert_same(*(jax.jit(outer(inner(lambda t, f=f: (f(t) ** 2).sum())))(0.7) for f in (found, expected)))


def own_mesh():
    """Each market has its own weights, and all share the budgets, whose gradient is thus a sum over the devices."""
    weights, budgets, rows = np.stack([draw(seed)[0] for seed in range(8)]), draw(0)[1], PartitionSpec("markets")
    build = jax.vmap(lambda own, budgets: jm.FisherMarket(jm.CobbDouglas(own), budgets), (0, None))

    def closed_form(weights, budgets):
        return budgets @ (weights / weights.sum(axis=2, keepdims=True))

    def mapped(weights, budgets):
        return jax.vmap(jm.solve)(build(weights, budgets)).prices

    def batched(weights, budgets):
        return jm.solve_batch(build(weights, budgets)).prices

    def slopes(prices):
        return jax.jit(jax.value_and_grad(lambda *inputs: (prices(*inputs) ** 2).sum(), (0, 1)))

    workload.CPU_CHUNK_BYTES = 1  # So that even these few markets are searched in chunks.
    expected = slopes(closed_form)(weights, budgets)
    forward = jax.jvp(closed_form, (weights, budgets), (weights**2, budgets**2))
    with jax.set_mesh(jax.make_mesh((4,), ("markets",))):
        weights = jax.device_put(weights, rows)
        manual = jax.shard_map(mapped, in_specs=(rows, PartitionSpec()), out_specs=rows)
        for prices in (mapped, batched, manual):
            assert_same(slopes(prices)(weights, budgets), expected)
        assert_same(jax.jit(lambda *x: jax.jvp(manual, x, (x[0] ** 2, x[1] ** 2)))(weights, budgets), forward)
        for prices in (batched, manual):
            compiled = jax.jit(prices).lower(weights, budgets).compile()
            assert longest_axis_exchanged(compiled) == 0
            assert compiled(weights, budgets).sharding.spec[0] == "markets"
        alone = jm.solve(jm.FisherMarket(jm.Linear([[1.0, 4, 3], [4, 2, 1], [1, 1, 2]]), [1, 1, 3]))
        assert_same(alone.prices, np.array([1.25, 1.25, 2.5]))
        assert jm.certify(alone.market, alone.prices, alone.allocation).holds()
    assert_same(batched(weights, budgets), forward[0])  # The arrays alone now tell of the mesh.
    with jax.set_mesh(jax.sharding.Mesh(np.array(jax.devices()), ("markets",))):  # Its axes are not explicit.
        split = jm.shard_traders(jm.FisherMarket(jm.CobbDouglas([[1.0, 3]] * 4)), jax.devices())
        assert_same(jm.solve(split).prices, np.array([1.0, 3]))


def training():
    """Six rows do not divide among four devices."""

    def trained(devices):
        def build(factor, budgets):
            return jm.FisherMarket(jm.CobbDouglas([[1.0, 3], [3, 1]]), factor * budgets)

        rows = np.random.default_rng(0).uniform(1, 2, (6, 2))
        return jm.train(lambda eq, _: -((eq.prices[0] - 2) ** 2), build, 1.0, rows, steps=5, devices=devices).params

    assert_same(trained(jax.devices()), trained(None))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    assert jax.device_count() == 4
    globals()[sys.argv[1]]()
