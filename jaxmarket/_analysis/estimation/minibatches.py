"""Fitting many parameters by an optax optimiser, on a few markets at a time."""

from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..._api.progress import Bar, scan_with_progress
from ..._numerics.arrays import divide, select
from ..._numerics.types import Flag, Scalar
from ..._solvers.base import Chooser
from ..unknowns import Vector
from .problem import Compared, Evidence, Problem

if TYPE_CHECKING:
    import optax

_REPORTS = 50  # How often the progress bar moves.
_CONJUGATE_STEPS = 20  # Each costs about as much as one gradient over all the markets.


class Training(NamedTuple):
    """`good` is the last point at which a minibatch could be solved."""

    x: Vector
    good: Vector
    memory: Any


class Slope(NamedTuple):
    """Of the sum of the squared residuals, over some markets."""

    loss: Scalar
    gradient: Vector
    equilibrium: Any
    compared: Compared
    terms: Scalar

    @property
    def usable(self) -> Flag:
        return self.equilibrium.converged.all() & jnp.isfinite(self.loss) & jnp.isfinite(self.gradient).all()


@eqx.filter_jit
def slope_at(problem: Problem, x: Vector, cases: Evidence, solver: Chooser | None) -> Slope:
    """Without the parts of the gradient that a bound would undo."""

    def loss(x: Vector) -> tuple[Scalar, Any]:
        residuals, rest = problem.over_markets(lambda case: problem.fitted(x, case, solver, None), cases)
        return (residuals**2).sum(), rest

    (total, (eq, compared, terms)), gradient = jax.value_and_grad(loss, has_aux=True)(x)
    held = (problem.fixed > 0) | ((x <= problem.lower) & (gradient > 0)) | ((x >= problem.upper) & (gradient < 0))
    return Slope(total, jnp.where(held, 0, gradient), eq, compared, terms.sum())


@eqx.filter_jit
def reachable_gain(problem: Problem, x: Vector, slope: Slope, solver: Chooser | None) -> Scalar:
    """Find how much a Gauss-Newton step from `x` would take off the loss, by conjugate gradients and no Jacobian."""

    def residuals(x: Vector) -> Array:
        each = (problem.cases, slope.equilibrium)
        return problem.over_markets(lambda own: problem.fitted(x, own[0], solver, own[1])[0], each)

    # Both products come from reverse mode, which is all that a `build` with a `custom_vjp` has.
    errors, backward = jax.vjp(residuals, x)
    forward = jax.linear_transpose(backward, errors)

    def turn(_: Array, state: tuple[Array, Vector, Scalar]) -> tuple[Array, Vector, Scalar]:
        left, direction, before = state
        gradient = jnp.where(slope.gradient == 0, 0, backward(left)[0])
        size = (gradient**2).sum()
        direction = gradient + divide(size, before) * direction
        (change,) = forward((direction,))
        return left - divide((left * change).sum(), (change**2).sum()) * change, direction, size

    left = jax.lax.fori_loop(0, _CONJUGATE_STEPS, turn, (errors, jnp.zeros_like(x), jnp.zeros((), x.dtype)))[0]
    return (errors**2).sum() - (left**2).sum()


@eqx.filter_jit
def _trained(
    problem: Problem, state: Training, batches: Array, optimizer: "optax.GradientTransformation", solver: Chooser | None
) -> tuple[Training, Scalar]:
    """After a step on each row of `batches`; and their mean loss for a market. A row of -1 is no step."""
    shaped = problem.unknowns.shaped

    def step(state: Training, chosen: Array) -> tuple[Training, Scalar]:
        slope = slope_at(problem, state.x, jax.tree.map(lambda x: x[chosen], problem.cases), solver)
        updates, memory = optimizer.update(shaped(slope.gradient / chosen.size), state.memory, shaped(state.x))
        moved = state.x + jnp.concatenate([jnp.ravel(each) for each in jax.tree.leaves(updates)])
        moved = jnp.where(problem.fixed > 0, state.x, jnp.clip(moved, problem.lower, problem.upper))
        # A step to where a market cannot be solved is taken back.
        after = select(slope.usable, Training(moved, state.x, memory), state._replace(x=state.good))
        return select(chosen[0] >= 0, after, state), jnp.where(slope.usable, slope.loss / chosen.size, jnp.nan)

    state, losses = jax.lax.scan(step, state, batches)
    return state, jnp.nanmean(losses)


def train(
    problem: Problem,
    optimizer: "optax.GradientTransformation",
    solver: Chooser | None,
    steps: int,
    batch_size: int,
    key: PRNGKeyArray,
    progress: bool | None,
) -> Vector:
    """The parameters after so many steps. Each pass takes the markets in a new order."""
    size, block = min(batch_size, problem.count), -(-steps // _REPORTS)
    passes = jax.random.split(key, -(-steps * size // problem.count))
    order = jax.vmap(lambda own: jax.random.permutation(own, problem.count))(passes).ravel()[: steps * size]
    blocks = jnp.pad(order.reshape(steps, size), ((0, -steps % block), (0, 0)), constant_values=-1).reshape(
        -1, block, size
    )
    state = Training(problem.start, problem.start, optimizer.init(problem.unknowns.shaped(problem.start)))

    def block_of_steps(state: Training, batches: Array) -> tuple[Training, Scalar]:
        return _trained(problem, state, batches, optimizer, solver)

    return scan_with_progress(block_of_steps, state, blocks, (problem, key), Bar("Fitting", steps, block, progress))[
        0
    ].good
