"""A step of `train` beside a jitted step written by hand, on the same minibatches and in float32."""

import functools
import time
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmarket as jm

from .measure import duration, peak_gigabytes

_ROUNDS = 3  # The two sides take turns, and each one's best round counts.


def _build(family: Any, network: eqx.nn.MLP, values: jax.Array) -> jm.FisherMarket:
    return jm.FisherMarket(family(values), 1 + jax.nn.softplus(jax.vmap(network)(values)))


def _objective(eq: jm.Equilibrium, values: jax.Array) -> jax.Array:
    return jm.measures.egalitarian_welfare(eq, 0.1)


def step(family: Any, shape: tuple[int, int], size: int, rows: int, steps: int) -> dict[str, str]:
    """Our time is that of a whole second call. Its set-up is timed too, as a call that takes one step."""
    jax.config.update("jax_enable_x64", False)
    data = np.random.default_rng(0).random((rows, *shape), np.float32)
    network, optimizer = eqx.nn.MLP(shape[1], "scalar", 32, 2, key=jax.random.key(0)), optax.adam(1e-3)
    build, before = functools.partial(_build, family), peak_gigabytes()

    def ours(steps: int = steps) -> Any:
        return jm.train(_objective, build, network, data, optimizer=optimizer, steps=steps, batch_size=size).params

    @eqx.filter_jit
    def one_step(network: Any, memory: Any, batch: jax.Array) -> Any:
        def loss(network: Any) -> jax.Array:
            return -jnp.mean(jax.vmap(lambda row: _objective(jm.solve(build(network, row)), row))(batch))

        moves, memory = optimizer.update(eqx.filter_grad(loss)(network), memory)
        return eqx.apply_updates(network, moves), memory

    def by_hand() -> Any:
        state, rng = (network, optimizer.init(eqx.filter(network, eqx.is_array))), np.random.default_rng(0)
        for _ in range(steps):
            state = one_step(*state, data[rng.integers(rows, size=size)])
        return state

    def seconds(function: Any) -> float:
        start = time.perf_counter()
        jax.block_until_ready(function())
        return time.perf_counter() - start

    first, grown = seconds(ours), peak_gigabytes() - before
    own, peer = np.min([(seconds(ours), seconds(by_hand)) for _ in range(_ROUNDS)], axis=0)
    setup = min(seconds(lambda: ours(1)) for _ in range(_ROUNDS))
    return {
        "over the step by hand": f"{(own - setup) / (steps - 1) / (peer / steps):.2f}",
        "a step": duration((own - setup) / (steps - 1)),
        "set-up of each call": duration(setup),
        "compile": f"{first - own:.1f} s",
        "data": f"{data.nbytes / 1e9:.2f} GB",
        "memory beyond the data": f"{grown:.2f} GB",
    }


ROWS = {
    "linear 20 x 10, 32 a step": functools.partial(step, jm.Linear, (20, 10), 32, 4096, 500),
    "linear 20 x 10, 256 a step, two million rows": functools.partial(step, jm.Linear, (20, 10), 256, 2 * 10**6, 100),
    "CES 20 x 10, 32 a step": functools.partial(step, lambda x: jm.CES(x, 0.5), (20, 10), 32, 4096, 2000),
}
