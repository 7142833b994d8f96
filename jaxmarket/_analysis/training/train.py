"""`train`: stochastic gradient steps through the equilibria of many markets."""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._api.solve import ConvergenceError, ConvergenceWarning, checked_solver, solve
from ..._api.steps import Watch, copied_to, minibatch_order, run_steps
from ..._model.inputs import labels_of, whole_number
from ..._numerics.arrays import concrete, example_of
from ..._numerics.derivatives import refuse_derivatives_in
from ..._numerics.jaxpr.fingerprints import Call, shapes_of, traced_afresh
from ..._numerics.memory import require_memory
from ..._numerics.types import Scalar
from ..._solvers.base import AbstractSolver
from ..design import falling_adam, first_update
from ..intervals import as_key
from ..unknowns import with_float_leaves
from .checks import checked_objective, checked_rows, count_of
from .trainer import Trainer, TrainingHistory, TrainingState

if TYPE_CHECKING:
    import optax

TOLERATED_FAILURES = 0.01  # The part of the markets that may fail without a warning.
_COPIES = 8  # Reverse mode keeps each market of a minibatch with its solution, and the tangents of both.
_NO_DERIVATIVES = "`train` cannot be differentiated. Use `stop_gradient` on its arguments."


class Training(eqx.Module):
    """The parameters that `train` learnt, with the history of its steps.

    Attributes:
        params: The parameters after the last step, in the structure in which they were given.
        history: A `TrainingHistory` with the objective, the score on the validation rows and the number of failed
            markets at each step.

    Examples:
        >>> def build(subsidy, budgets):
        ...     return jm.FisherMarket(jm.CobbDouglas([[1], [1]]), budgets + jnp.array([subsidy, 0]))
        >>> def inequality(eq, budgets):
        ...     return (eq.utilities[0] - eq.utilities[1]) ** 2
        >>> trained = jm.train(inequality, build, 0.0, jnp.array([[1.0, 1.5], [2.0, 2.5]]), maximize=False)
        >>> round(float(trained.params), 2), trained.history.objective.shape
        (0.5, (500,))
    """

    params: Any
    history: TrainingHistory


def train(
    objective: Callable[[Any, Any], Scalar],
    build: Callable[[Any, Any], Any],
    params: Any,
    data: Any,
    *,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 500,
    batch_size: int = 32,
    key: PRNGKeyArray | int | None = None,
    validation: Any = None,
    maximize: bool = True,
    solver: AbstractSolver | None = None,
    validate_every: int = 1,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Training:
    """Optimise parameters that many markets share, by gradient steps through the equilibria of minibatches.

    The aim is the mean of `objective(eq, row)` over the rows of `data`, where `eq` solves `build(params, row)`. A
    market fails if it does not converge, or if its objective or gradient is not finite. It is then left out of its
    step, and counted. The call works under `jit` and `vmap`. Outside them it keeps the data on the host, and it warns
    if over 1% of the markets fail or if the gradient is 0 at every step.

    Args:
        objective: `objective(eq, row)` gives one number for a market.
        build: `build(params, row)` makes the market of one row.
        params: The starting values: any pytree, such as an Equinox module. Its floating-point arrays are trained.
        data: A pytree whose arrays have a row for each market, or a DataFrame, or a list of markets.
        optimizer: An optimiser from optax. By default it is Adam, at a rate that falls from 0.01 to 0.
        steps: How many steps to take.
        batch_size: The number of markets in each step. If the data have fewer, all are used.
        key: A key or a seed for the order of the rows, which is shuffled for each pass over the data.
        validation: More rows like those of `data`, which are only scored.
        maximize: Whether to maximise the objective. If false, it is minimised.
        solver: The solver for each market, as in `solve`. Use `Smoothed()` where the exact gradient is 0.
        validate_every: Score the validation rows only after every so many steps, and after the last.
        devices: The devices among which each minibatch is shared, such as `jax.devices()`.
        progress: Whether to show a progress bar. By default a terminal shows one.

    Returns:
        A `Training`, with the trained `params` and the `history`.

    Raises:
        ValueError: An argument is ill-formed, the rows do not fit `build`, the objective is not one number, or no
            market of the first step is well formed with a finite objective and gradient.
        ConvergenceError: No market of the first step could be solved.
        MemoryError: A minibatch, or the order of all the minibatches, cannot fit on the device.
        NotImplementedError: The call itself is differentiated.

    Examples:
        >>> def build(subsidy, budgets):
        ...     return jm.FisherMarket(jm.CobbDouglas([[1], [1]]), budgets + jnp.array([subsidy, 0]))
        >>> def inequality(eq, budgets):
        ...     return (eq.utilities[0] - eq.utilities[1]) ** 2
        >>> data = jnp.array([[1.0, 1.5], [2.0, 2.5]])
        >>> round(float(jm.train(inequality, build, 0.0, data, maximize=False).params), 2)
        0.5
    """
    settings = (optimizer, steps, batch_size, key, validation, maximize, solver, validate_every, devices)
    training, concerns = train_watched(Watch("Training", progress), objective, build, params, data, *settings)
    for concern in concerns:
        warnings.warn(concern, ConvergenceWarning, stacklevel=2)
    return training


def train_watched(
    watch: Watch,
    objective: Callable[[Any, Any], Scalar],
    build: Callable[[Any, Any], Any],
    params: Any,
    data: Any,
    optimizer: Any,
    steps: int,
    batch_size: int,
    key: PRNGKeyArray | int | None,
    validation: Any,
    maximize: bool,
    solver: AbstractSolver | None,
    validate_every: int,
    devices: Sequence[Any] | None,
) -> tuple[Training, list[str]]:
    """Do the work of `train`, in a loop that can be interrupted and resumed. Also returns what to warn of."""
    steps, batch_size = whole_number(steps, "steps", 0), whole_number(batch_size, "batch_size", 1)
    if whole_number(validate_every, "validate_every", 1) > 1 and validation is None:
        raise ValueError("validate_every was given without rows to score. Pass `validation` too.")
    if not (optimizer is None or hasattr(optimizer, "update")):
        raise ValueError(f"The optimizer is {optimizer!r}. Pass one from optax, such as `optax.adam(0.01)`.")
    if not isinstance(maximize, bool | np.bool_):
        raise ValueError(f"maximize is {maximize!r}. Give True or False.")
    if not isinstance(devices, list | tuple | None):
        raise ValueError(f"devices is {devices!r}. Give a list, such as `jax.devices()`.")
    if any(
        labels_of(x.to_frame() if x.ndim == 1 else x).traders for x in jax.tree.leaves(params) if hasattr(x, "iloc")
    ):
        raise ValueError("params holds a pandas object, whose names `build` would not see. Give a dict or an array.")
    params = with_float_leaves(params, "params", example_of(data))
    arrays, fixed = eqx.partition(params, eqx.is_inexact_array)
    if not jax.tree.leaves(arrays):
        raise ValueError("params holds no floating-point array, so there is nothing to train.")
    rows, validation, market = checked_rows(build, params, data, validation)
    dtype, size = (
        checked_objective(objective, build, params, rows, checked_solver(solver)),
        min(batch_size, count_of(rows)),
    )
    each = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(market) if hasattr(x, "dtype"))
    require_memory(
        _COPIES * size * each / len(devices or [None]), f"A minibatch of {size:,} markets", "Lower `batch_size`."
    )

    optimizer = optimizer or falling_adam(0.01, steps)
    held_out, (every, last) = jax.device_put((validation, (np.int32(validate_every), np.int32(steps))))
    spread = tuple(devices or ()) or None
    trainer = Trainer(objective, build, fixed, optimizer, solver, held_out, every, last, maximize, spread, dtype)
    order = minibatch_order(as_key(0 if key is None else key), count_of(rows), size, steps)
    state = TrainingState(arrays, optimizer.init(arrays), jnp.bool_(False))

    def keep(reached: Any) -> None:
        if reached.steps == 1 and reached.records.failed[0] == size:
            _raise_cause(trainer, params, rows, int(order[0, 0]))
        watch.keep(reached)

    watched = watch._replace(resume=lambda start: _placed(watch.resume(start), devices), keep=keep)
    with traced_afresh(Call(_one_of_everything, shapes_of(trainer), arrays, shapes_of(rows, 1))) as captured:
        refuse_derivatives_in((arrays, rows, trainer, captured), NotImplementedError(_NO_DERIVATIVES))
        state, history = run_steps(trainer, state, rows, order, watched, captured)
    return Training(eqx.combine(state.arrays, fixed), history), _concerns(trainer, state, history, size)


def _placed(start: Any, devices: Sequence[Any] | None) -> Any:
    return start._replace(state=copied_to(devices, start.state))


def _one_of_everything(trainer: Trainer, arrays: Any, row: Any) -> Any:
    """Call each of the user's functions once, so that a trace shows whatever they read."""
    eq = solve(trainer.build(eqx.combine(arrays, trainer.fixed), row), trainer.solver)
    return trainer.objective(eq, row), first_update(trainer.optimizer, arrays)


def _raise_cause(trainer: Trainer, params: Any, rows: Any, place: int) -> None:
    """Say why a market of the first step failed. Nothing can be learnt if they all do."""
    row = jax.tree.map(lambda x: jnp.asarray(x[place]), rows)
    where = f"Every market of the first step failed. In row {place:,} of the data:"
    try:
        value = trainer.objective(solve(trainer.build(params, row), trainer.solver), row)
    except (ValueError, ConvergenceError) as error:
        error.args = (f"{where} {error.args[0]}",)
        raise
    cause = f"the objective is {value}" if not jnp.isfinite(value) else "the gradient is not finite"
    raise ValueError(f"{where} {cause}. Look for a logarithm, a root or a quotient at 0.")


def _concerns(trainer: Trainer, state: TrainingState, history: TrainingHistory, size: int) -> list[str]:
    """List what the user should be warned of. Under a transformation nothing is known."""
    if (failed := concrete(history.failed)) is None or not failed.size:
        return []
    shares, found = {"trained on": failed.mean() / size}, []
    if history.failed_validation is not None:
        scored = -(-failed.size // int(trainer.validate_every))
        shares["held out"] = np.sum(history.failed_validation) / (scored * count_of(trainer.validation))
    for kind, share in shares.items():
        if share > TOLERATED_FAILURES:
            found.append(
                f"{share:.1%} of the markets {kind} failed and were left out, which may bias the result. Solve some "
                "with `solve` to see why, and check that the objective and its gradient are finite."
            )
    if not state.sloped and shares["trained on"] <= TOLERATED_FAILURES:
        found.append(
            "The gradient was 0 at every step, so nothing was learnt. Where small changes leave an equilibrium as it "
            "is, as they do with linear utilities, pass `solver=Smoothed()`. Check too that `build` uses `params`."
        )
    return found
