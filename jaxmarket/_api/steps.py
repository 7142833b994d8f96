"""The one loop over minibatches. A plain call shows its progress; under a transformation it is one `lax.scan`."""

import abc
import time
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from .._markets import MarketBase
from .._numerics.arrays import select
from .._numerics.memory import require_memory
from .._numerics.types import Count
from .._runtime.chunks import in_chunks
from .._runtime.device import is_plain
from .._runtime.meshes import mesh_of, on_devices
from .._runtime.workload import chunk_size_for

S = TypeVar("S")
R = TypeVar("R")

_MOST_AT_ONCE = 32  # Steps in one call of the compiled program, which is enough to hide the cost of the call.
_MOST_BYTES_AT_ONCE = 2**22  # Of the rows that are sent to the device for those steps.
_PATIENCE = 0.25  # Seconds between two moves of the progress bar, and so before an interruption is heard.


class Stepper(eqx.Module, Generic[S, R]):
    """Defines what a loop over minibatches does at each step. Its state and each step's record hold only arrays."""

    @abc.abstractmethod
    def step(self, state: S, rows: Any, number: Count) -> tuple[S, R]:
        """Take the step of this number, counted from 0, on a minibatch of rows."""

    @abc.abstractmethod
    def blank(self) -> R:
        """Return zeros in the shape of one step's record."""

    def caption(self, records: R) -> str:
        """Say how the latest steps went, for the progress bar."""
        return ""


class Reached(NamedTuple):
    """Records how far a loop has come. The records have a row for every step, and the first `steps` are filled in."""

    steps: Any
    state: Any
    records: Any


class Watch(NamedTuple):
    """Says how a call outside any JAX transformation shows its progress, saves it, and resumes.

    Attributes:
        title: The title of the progress bar.
        shown: Whether the bar is shown. By default a terminal shows it.
        resume: A function that takes the loop's start, and returns the point from which to go on.
        keep: A function that is called with each point that is reached.
    """

    title: str
    shown: bool | None = None
    resume: Callable[[Reached], Reached] = lambda start: start
    keep: Callable[[Reached], None] = lambda _: None


def minibatch_order(key: PRNGKeyArray, count: int, size: int, steps: int) -> Int[Array, "steps size"]:
    """Choose the rows of each step. Each pass over the data takes them in a new order."""
    passes = -(-steps * size // count)
    require_memory(24 * passes * count, f"The order of {steps:,} minibatches of {size:,}", "Take fewer steps.")
    return _shuffled(key, count, passes)[: steps * size].reshape(steps, size)


@eqx.filter_jit
def _shuffled(key: PRNGKeyArray, count: int, passes: int) -> Int[Array, " rows"]:
    return jax.vmap(lambda own: jax.random.permutation(own, count))(jax.random.split(key, passes)).ravel()


def run_steps(stepper: Stepper[S, R], state: S, data: Any, order: Any, watch: Watch, captured: Any = ()) -> tuple[S, R]:
    """Take a step on the rows of `data` that each row of `order` lists. Returns the last state and every record.

    A plain call leaves the data on the host, and sends the device only the rows of the next few steps. `captured` holds
    any tracers that the stepper's functions close over.
    """
    # A weakly typed number would become a strong one in the first step, and the next call would compile again.
    state = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)
    if not is_plain((stepper, state, data, order, captured)):
        data = jax.tree.map(jnp.asarray, data)
        return jax.lax.scan(
            lambda state, each: stepper.step(state, _rows(data, each[0]), each[1]),
            state,
            (order, jnp.arange(len(order), dtype=jnp.int32)),
        )
    from tqdm.auto import tqdm  # Here, since it is slow to load.

    data, order, total = jax.tree.map(_on_host, data), np.asarray(order), len(order)
    per_step = order.shape[1] * sum(x.nbytes // len(x) for x in jax.tree.leaves(data))
    width, count = int(np.clip(_MOST_BYTES_AT_ONCE // max(per_step, 1), 1, _MOST_AT_ONCE)), 1
    records = jax.tree.map(lambda x: np.zeros((total, *x.shape), x.dtype), jax.eval_shape(stepper.blank))
    done, state, records = watch.resume(Reached(0, state, records))
    hidden = None if watch.shown is None else not watch.shown
    with tqdm(total=total, initial=done, desc=watch.title, unit="step", disable=hidden) as bar:
        while (count := min(count, total - done)) > 0:
            began, rows = time.perf_counter(), _rows(data, order.take(range(done, done + width), axis=0, mode="clip"))
            state, block = _some_steps(stepper, state, rows, np.int32(done), np.int32(count))
            block = jax.tree.map(lambda x, count=count: np.asarray(x)[:count], block)
            for whole, part in zip(jax.tree.leaves(records), jax.tree.leaves(block), strict=True):
                whole[done : done + count] = part
            done += count
            if not bar.disable:
                bar.set_postfix_str(stepper.caption(block), refresh=False)
                bar.update(count)
            watch.keep(Reached(done, state, records))
            # Every step runs the same code, so how the steps are grouped changes no number.
            count = int(np.clip(_PATIENCE * count / (time.perf_counter() - began), 1, width))
    return state, jax.tree.map(jax.device_put, records)


def _on_host(x: Any) -> Any:
    """Move an array to the host. Random keys stay where they are, since NumPy has no type for them."""
    return x if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else np.asarray(x)


def _rows(data: Any, places: Any) -> Any:
    return jax.tree.map(lambda x: x[places], data)


@eqx.filter_jit
def _some_steps(stepper: Stepper[S, R], state: S, rows: Any, first: Any, count: Any) -> tuple[S, R]:
    """Take a step on each of the first `count` minibatches of `rows`."""

    def turn(place: Count, carried: tuple[S, R]) -> tuple[S, R]:
        state, record = stepper.step(carried[0], _rows(rows, place), first + place)
        return state, jax.tree.map(lambda every, own: every.at[place].set(own), carried[1], record)

    width = len(jax.tree.leaves(rows)[0])
    records = jax.tree.map(lambda x: jnp.zeros((width, *x.shape), x.dtype), stepper.blank())
    return jax.lax.fori_loop(jnp.int32(0), count, turn, (state, records))


class _Mapping(Stepper[Any, Any]):
    """Applies a function to a chunk of rows at each step, and leaves the results as that step's record.

    Its state is the hint that the very first row gave.
    """

    function: Callable[[Any, Any], tuple[Any, Any]]
    shapes: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)

    def blank(self) -> list[Array]:
        return [jnp.zeros(x.shape, x.dtype) for x in self.shapes]

    def step(self, state: Any, rows: Any, number: Count) -> tuple[Any, list[Array]]:
        results, hints = in_chunks(lambda row: self.function(row, state), rows, len(jax.tree.leaves(rows)[0]))
        return select(number == 0, _rows(hints, 0), state), jax.tree.leaves(results)


def map_with_progress(
    function: Callable[[Any, S], tuple[R, S]], rows: Any, hint: S, one: R, like: MarketBase, watch: Watch, captured: Any
) -> R:
    """Map a function that solves a market over rows, as `map_solves` does, but with a progress bar.

    The function is a pytree, and `one` has the shapes of its result for one row. It also takes and returns a hint, such
    as a warm start. The first chunk of rows is given `hint`, and every later one the hint that the first row returned.
    """
    count, (leaves, structure) = len(jax.tree.leaves(rows)[0]), jax.tree.flatten(one)
    chunks = -(-count // chunk_size_for(like))
    size = -(-count // chunks)
    mapping = _Mapping(function, tuple(jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in leaves))
    order = np.minimum(np.arange(chunks * size), count - 1).reshape(chunks, size)
    found = run_steps(mapping, hint, rows, order, watch, captured)[1]
    return structure.unflatten([x.reshape(chunks * size, *x.shape[2:])[:count] for x in found])


def summed_over_devices(function: Callable[[Any, Array], R], rows: Any, devices: Sequence[Any] | None) -> R:
    """Add up `function(rows, real)` over each device's share of the rows. `real` is False for any filling."""
    count = len(jax.tree.leaves(rows)[0])
    if devices is None:
        return function(rows, jnp.ones(count, bool))
    places = np.arange(-(-count // len(devices)) * len(devices)).reshape(len(devices), -1)

    def share(own: Any) -> R:
        return jax.tree.map(lambda x: x[None], function(*_rows(own, 0)))

    shares = on_devices(share, (_rows(rows, places % count), jnp.asarray(places < count)), mesh_of(devices))
    return jax.tree.map(lambda x: x.sum(axis=0, dtype=x.dtype), shares)


def copied_to(devices: Sequence[Any] | None, state: S) -> S:
    """Put a copy of the state on each device, where a step would leave it, so that all steps share one program."""
    if devices is None:
        return state
    return jax.device_put(state, jax.sharding.NamedSharding(mesh_of(devices), jax.sharding.PartitionSpec()))
