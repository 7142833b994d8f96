"""A long loop that shows its progress in a plain call, and is one `lax.scan` under a transformation."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from .._numerics.types import Scalar
from .._runtime.device import is_plain

S = TypeVar("S")


class Bar(NamedTuple):
    """A progress bar of so many `steps`, of which each turn takes `per_turn`. By default a terminal shows it."""

    title: str
    steps: int
    per_turn: int
    shown: bool | None = None


def scan_with_progress(
    turn: Callable[[S, Any], tuple[S, Scalar]], state: S, rows: jax.Array, inputs: Any, bar: Bar
) -> tuple[S, jax.Array]:
    """Compute `lax.scan(turn, state, rows)`, for a jitted `turn` that reads these `inputs` and reports a loss."""
    if not is_plain((inputs, state, rows)):
        return jax.lax.scan(turn, state, rows)
    from tqdm.auto import tqdm  # Here, since it is slow to load.

    losses, hidden = [], None if bar.shown is None else not bar.shown
    with tqdm(total=bar.steps, desc=bar.title, unit="step", disable=hidden) as display:
        for number in range(len(rows)):
            state, loss = turn(state, rows[number])
            losses.append(loss)
            display.set_postfix_str(f"loss {float(loss):.3g}", refresh=False)
            display.update(min(bar.per_turn, bar.steps - number * bar.per_turn))
    return state, jnp.stack(losses)
