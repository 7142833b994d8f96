"""Fitting many parameters by an optax optimiser, on a few markets at a time."""

from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..._api.steps import Stepper, Watch, minibatch_order, run_steps
from ..._numerics.arrays import divide, select
from ..._numerics.types import Count, Flag, Scalar
from ..._solvers.base import AbstractSolver
from ..unknowns import Vector
from .problem import Compared, Evidence, Problem

if TYPE_CHECKING:
    import optax

_CONJUGATE_STEPS = 20  # Each costs about as much as one gradient over all the markets.


class Fitting(NamedTuple):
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
def slope_at(problem: Problem, x: Vector, cases: Evidence, solver: AbstractSolver | None) -> Slope:
    """Without the parts of the gradient that a bound would undo."""

    def loss(x: Vector) -> tuple[Scalar, Any]:
        residuals, rest = problem.over_markets(lambda case: problem.fitted(x, case, solver, None), cases)
        return (residuals**2).sum(), rest

    (total, (eq, compared, terms)), gradient = jax.value_and_grad(loss, has_aux=True)(x)
    held = (problem.fixed > 0) | ((x <= problem.lower) & (gradient > 0)) | ((x >= problem.upper) & (gradient < 0))
    return Slope(total, jnp.where(held, 0, gradient), eq, compared, terms.sum())


@eqx.filter_jit
def reachable_gain(problem: Problem, x: Vector, slope: Slope, solver: AbstractSolver | None) -> Scalar:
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


class MinibatchDescent(Stepper[Fitting, Scalar]):
    """An optimiser's steps on a problem. Each leaves the mean loss of its markets as its record."""

    problem: Problem
    optimizer: "optax.GradientTransformation"
    solver: AbstractSolver | None

    def blank(self) -> Scalar:
        return jnp.zeros((), self.problem.lower.dtype)

    def caption(self, records: Scalar) -> str:
        return f"loss {records[-1]:.3g}"

    def step(self, state: Fitting, rows: Evidence, number: Count) -> tuple[Fitting, Scalar]:
        problem, shaped, size = self.problem, self.problem.unknowns.shaped, len(jax.tree.leaves(rows)[0])
        slope = slope_at(problem, state.x, rows, self.solver)
        updates, memory = self.optimizer.update(shaped(slope.gradient / size), state.memory, shaped(state.x))
        moved = state.x + jnp.concatenate([jnp.ravel(each) for each in jax.tree.leaves(updates)])
        moved = jnp.where(problem.fixed > 0, state.x, jnp.clip(moved, problem.lower, problem.upper))
        # A step to where a market cannot be solved is taken back.
        after = select(slope.usable, Fitting(moved, state.x, memory), state._replace(x=state.good))
        return after, jnp.where(slope.usable, slope.loss / size, jnp.nan)

    def run(self, steps: int, batch_size: int, key: PRNGKeyArray, progress: bool | None, captured: Any) -> Vector:
        """Return the parameters after so many steps."""
        problem = self.problem
        order = minibatch_order(key, problem.count, min(batch_size, problem.count), steps)
        state = Fitting(problem.start, problem.start, self.optimizer.init(problem.unknowns.shaped(problem.start)))
        return run_steps(self, state, problem.cases, order, Watch("Fitting", progress), captured)[0].good
