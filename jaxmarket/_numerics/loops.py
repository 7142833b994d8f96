"""A `lax.scan` whose reverse mode keeps checkpoints."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

S = TypeVar("S")

_FLAT = 256  # Up to this many turns, keeping every state costs less than running the turns once more.


def block_size(length: int, most: int, above: int) -> int:
    """Choose how many of a loop's turns make a block: the largest divisor in (`above`, `most`], or else `most`.

    A divisor leaves no remainder, for which XLA would compile the turn a second time.
    """
    most = min(most, length)
    return next((size for size in range(most, above, -1) if length % size == 0), most)


def checkpointed_scan(turn: Callable[[S], tuple[S, Any]], state: S, length: int) -> tuple[S, Any]:
    """Take so many turns, and stack their outputs. Reverse mode keeps about `2 sqrt(length)` states, or at most 256.

    The turns are grouped in blocks. Reverse mode keeps the state before each block, and runs a block again when it
    needs the states within (Griewank, "Achieving logarithmic growth of temporal and spatial complexity", 1992).
    """
    if length <= _FLAT:
        return _scan(turn, state, length)
    root = math.isqrt(length)
    block = block_size(length, root, root // 2)
    state, outputs = _scan(lambda state: _scan(turn, state, block), state, length // block)
    outputs = jax.tree.map(lambda x: x.reshape(length // block * block, *x.shape[2:]), outputs)
    if length % block == 0:
        return state, outputs
    state, rest = _scan(turn, state, length % block)
    return state, jax.tree.map(lambda *parts: jnp.concatenate(parts), outputs, rest)


def _scan(turn: Callable[[S], tuple[S, Any]], state: S, length: int) -> tuple[S, Any]:
    return jax.lax.scan(jax.checkpoint(lambda state, _: turn(state), prevent_cse=False), state, length=length)
