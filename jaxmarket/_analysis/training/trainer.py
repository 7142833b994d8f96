"""One step of training: the gradient over a minibatch without the markets that fail, and the optimiser's move."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._api.batch import map_solves
from ..._api.solve import solve
from ..._api.steps import Stepper, summed_over_devices
from ..._numerics.arrays import divide, example_of, select, tangent_of, worst
from ..._numerics.tolerances import tolerances
from ..._numerics.types import Count, Flag, Scalar
from ..._solvers.adjoints import Implicit
from ..._solvers.base import AbstractSolver


class TrainingHistory(eqx.Module):
    """The record of what happened at each step of `train`. Every array has shape (steps,).

    Attributes:
        objective: The mean objective on the step's minibatch, before the step. It is NaN if every market failed.
        failed: How many markets of that minibatch were left out.
        validation: The mean objective on the `validation` rows, after the step. It is NaN at a step that
            `validate_every` skips, and None without such rows.
        failed_validation: How many of those rows were left out of that mean. It is None without such rows.

    Examples:
        >>> def build(subsidy, budgets):
        ...     return jm.FisherMarket(jm.CobbDouglas([[1], [1]]), budgets + jnp.array([subsidy, 0]))
        >>> def inequality(eq, budgets):
        ...     return (eq.utilities[0] - eq.utilities[1]) ** 2
        >>> history = jm.train(inequality, build, 0.0, jnp.array([[1.0, 1.5], [2.0, 2.5]]), maximize=False).history
        >>> bool(history.objective[-1] < history.objective[0]), int(history.failed.sum())
        (True, 0)
    """

    objective: Float[Array, " steps"]
    failed: Count
    validation: Float[Array, " steps"] | None
    failed_validation: Count | None


class TrainingState(NamedTuple):
    """The trained arrays, the optimiser's memory, and whether any gradient so far was more than rounding error."""

    arrays: Any
    memory: Any
    sloped: Flag


class _Totals(NamedTuple):
    """Sums over the markets that count: of 1, of the objective, of its absolute value, and of its gradient."""

    markets: Count
    objective: Scalar
    size: Scalar
    gradient: Any = None


class Trainer(Stepper[TrainingState, TrainingHistory]):
    """The arguments of `train`. `fixed` is the part of the parameters that is not trained, such as activations."""

    objective: Callable[[Any, Any], Scalar]
    build: Callable[[Any, Any], Any]
    fixed: Any
    optimizer: Any
    solver: AbstractSolver | None
    validation: Any
    validate_every: Count
    steps: Count
    maximize: bool = eqx.field(static=True)
    devices: tuple[Any, ...] | None = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)

    def blank(self) -> TrainingHistory:
        number, count = jnp.zeros((), self.dtype), jnp.int32(0)
        return TrainingHistory(number, count, *((None, None) if self.validation is None else (number, count)))

    def caption(self, records: TrainingHistory) -> str:
        failed = int(np.sum(records.failed))
        return f"objective {np.mean(records.objective):.4g}" + f", {failed:,} failed" * (failed > 0)

    def step(self, state: TrainingState, rows: Any, number: Count) -> tuple[TrainingState, TrainingHistory]:
        totals = self._summed(self._gradient, state.arrays, rows)
        weight = (-1 if self.maximize else 1) / jnp.maximum(totals.markets, 1).astype(self.dtype)
        slope = jax.tree.map(lambda x: weight.astype(x.dtype) * x, totals.gradient)
        moves, memory = self.optimizer.update(slope, state.memory, state.arrays)
        arrays = jax.tree.map(lambda x, move: x + move.astype(x.dtype), state.arrays, moves)
        applied = (totals.markets > 0) & _is_finite(arrays)
        state = select(applied, TrainingState(arrays, memory, state.sloped | _is_sloped(totals, state.arrays)), state)

        def validated() -> tuple[Scalar, Count]:
            found = self._summed(self._score, state.arrays, self.validation)
            return self._mean_and_failures(found, self.validation)

        held_out = (None, None)
        if self.validation is not None:
            due = ((number + 1) % self.validate_every == 0) | (number + 1 == self.steps)
            held_out = jax.lax.cond(due, validated, lambda: (jnp.full((), jnp.nan, self.dtype), jnp.int32(0)))
        mean, failures = self._mean_and_failures(totals, rows)
        # A step that would overflow the parameters is not taken, so all of its markets are left out.
        return state, TrainingHistory(mean, jnp.where(applied, failures, failures + totals.markets), *held_out)

    def _summed(self, function: Callable[[Any, Any, Array], _Totals], arrays: Any, rows: Any) -> _Totals:
        """Add up `function(arrays, rows, real)` over the devices."""

        def share(own: Any, real: Bool[Array, " rows"]) -> _Totals:
            # The arrays' types name the whole mesh, which `zeros_like` refuses here. A product has the device's type.
            return function(jax.tree.map(lambda x: x * 1, arrays), own, real)

        return summed_over_devices(share, rows, self.devices)

    def _mean_and_failures(self, totals: _Totals, rows: Any) -> tuple[Scalar, Count]:
        mean = divide(totals.objective, totals.markets.astype(self.dtype), jnp.nan)
        return mean, len(jax.tree.leaves(rows)[0]) - totals.markets

    def _objectives(self, arrays: Any, rows: Any, probes: Any) -> tuple[Float[Array, " rows"], Bool[Array, " rows"]]:
        """Return each market's objective, and whether it can be used.

        A market's probe is 0, and is added to all its numbers. So the slope in the probe is finite only if that
        market's own gradient is, which finds a bad market without a gradient in the parameters for each.
        """
        params = eqx.combine(arrays, self.fixed)

        def one(each: tuple[Any, Scalar | None]) -> tuple[Scalar, Flag]:
            (row, probe), market = each, self.build(params, each[0])
            if probe is not None:
                market = jax.tree.map(
                    lambda x: x + tangent_of(probe).astype(x.dtype) if eqx.is_inexact_array(x) else x, market
                )
            eq = solve(market, self.solver, adjoint=Implicit(failed="zero"))
            value = jnp.asarray(self.objective(eq, row), self.dtype)
            return value, eq.converged & jnp.isfinite(value)

        return map_solves(one, (rows, probes), self.build(params, jax.tree.map(lambda x: x[0], rows)))

    def _builds_smoothly(self, arrays: Any, rows: Any) -> Bool[Array, " rows"]:
        """Say whether each row's market has finite slopes in the parameters, which no probe can see."""

        def total(arrays: Any, row: Any) -> Scalar:
            market = eqx.filter(self.build(eqx.combine(arrays, self.fixed), row), eqx.is_inexact_array)
            return jnp.stack([x.sum() for x in jax.tree.leaves(market)]).sum()

        return jax.lax.map(lambda row: _is_finite(jax.grad(total)(arrays, row)), rows)

    def _score(self, arrays: Any, rows: Any, real: Bool[Array, " rows"]) -> _Totals:
        values, usable = self._objectives(arrays, rows, None)
        return _totals(values, usable & real)

    def _gradient(self, arrays: Any, rows: Any, real: Bool[Array, " rows"]) -> _Totals:
        """Sum the gradient over the markets that do not fail.

        One attempt nearly always does. But a NaN inside `build` or the objective spoils the shared gradient even with
        a weight of 0. The attempt is then made again, with a sound row in the place of each bad one.
        """

        def attempt(state: tuple[Flag, Bool[Array, " rows"], _Totals]) -> tuple[Flag, Bool[Array, " rows"], _Totals]:
            wanted = state[1]
            places = jnp.where(wanted, jnp.arange(wanted.size), wanted.argmax())

            def total(arrays: Any, probes: Array) -> tuple[Scalar, tuple[Array, Array]]:
                values, usable = self._objectives(arrays, jax.tree.map(lambda x: x[places], rows), probes)
                return jnp.where(usable & wanted, values, 0).sum(), (values, usable & wanted)

            probes = jnp.zeros(wanted.size, self.dtype)
            (gradient, probed), (values, usable) = jax.grad(total, (0, 1), has_aux=True)(arrays, probes)
            sound = _is_finite(gradient)
            built = jax.lax.cond(
                sound, lambda: jnp.ones(wanted.size, bool), lambda: self._builds_smoothly(arrays, rows)
            )
            # A probe also reaches numbers that are not trained, so it is heard only when nothing else is to blame.
            kept = jnp.where((usable != wanted).any(), usable, usable & jnp.isfinite(probed) & built)
            gradient = jax.tree.map(lambda x: jnp.where(sound, x, 0), gradient)
            return ~sound & kept.any() & (kept != wanted).any(), kept, _totals(values, usable & sound, gradient)

        nothing = _totals(jnp.zeros(1, self.dtype), jnp.zeros(1, bool), jax.tree.map(jnp.zeros_like, arrays))
        return jax.lax.while_loop(lambda state: state[0], attempt, (jnp.bool_(True), real, nothing))[2]


def _totals(values: Float[Array, " rows"], counted: Bool[Array, " rows"], gradient: Any = None) -> _Totals:
    values = jnp.where(counted, values, 0)
    return _Totals(counted.sum(dtype=jnp.int32), values.sum(), jnp.abs(values).sum(), gradient)


def _is_finite(tree: Any) -> Flag:
    return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(tree)]).all()


def _is_sloped(totals: _Totals, arrays: Any) -> Flag:
    """Say whether moving some parameter by its own size, or by 1, changes the objective by more than rounding would."""
    effects = jax.tree.map(lambda x, slope: jnp.abs(slope) * jnp.maximum(jnp.abs(x), 1), arrays, totals.gradient)
    largest = worst(*(x.astype(totals.size.dtype) for x in jax.tree.leaves(effects)))
    return largest > tolerances(example_of(arrays)).refined * totals.size
