"""Mapping a function over a batch in chunks.

Under a plain `vmap` a loop runs until the batch's slowest member is done, on arrays too large for a CPU's cache.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from .._numerics.arrays import tree_stop_gradient
from .._numerics.jaxpr.walker import OpenJaxpr
from .meshes import device_count, pad_rows

T = TypeVar("T")


def in_chunks(function: Callable[[Any], Any], batch: Any, chunk_size: int) -> Any:
    """Compute `jax.vmap(function)(batch)` in equal chunks, which share one compilation."""
    count = len(jax.tree.leaves(batch)[0])
    if chunk_size == 1:  # Without `vmap`, a branch that is not taken does not run.
        return jax.lax.map(function, batch)
    fewest = math.ceil(count / chunk_size)
    # Chunks that fill up exactly save padding the inputs and trimming the results.
    chunks = next((k for k in range(fewest, 2 * fewest) if count % k == 0), fewest)
    size = math.ceil(count / chunks)
    batch = jax.tree.map(lambda x: pad_rows(x, chunks * size).reshape(chunks, size, *x.shape[1:]), batch)
    results = jax.lax.map(jax.vmap(function), batch)
    return jax.tree.map(lambda x: x.reshape(chunks * size, *x.shape[2:])[:count], results)


def chunked_under_vmap(function: Callable[[], T], chunk_size: int) -> T:
    """Call `function()` without derivatives, so that on one CPU device a `vmap` around the call runs it in chunks."""
    # `custom_vmap` cannot batch what a function closes over, so all of that is made its argument.
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    results = _with_rule(OpenJaxpr(traced), chunk_size)(tree_stop_gradient(list(traced.consts)))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _with_rule(run: Callable[[list[Array]], list[Array]], chunk_size: int) -> Callable[[list[Array]], list[Array]]:
    """Give a function a rule for `vmap` that runs a large batch in chunks on a CPU."""
    mappable = custom_vmap(lambda arrays: run(arrays))

    @mappable.def_vmap
    def _(size: int, batched: list[list[bool]], arrays: list[Array]) -> tuple[list[Array], list[bool]]:
        whole = jax.vmap(run, ([0 if own else None for own in batched[0]],))

        def chunked(arrays: list[Array]) -> list[Array]:
            def one(rows: list[Array | None]) -> list[Array]:
                return run([shared if row is None else row for row, shared in zip(rows, arrays, strict=True)])

            return in_chunks(one, [x if own else None for x, own in zip(arrays, batched[0], strict=True)], chunk_size)

        if not isinstance(size, int) or device_count(arrays) > 1:  # A loop over a spread axis would gather it.
            results = whole(arrays)
        elif size <= chunk_size:  # An outer `vmap` may yet fill the chunk.
            results = _with_rule(whole, chunk_size // max(size, 1))(arrays)
        else:
            results = jax.lax.platform_dependent(arrays, cpu=chunked, default=whole)
        return results, [True] * len(results)

    return mappable
