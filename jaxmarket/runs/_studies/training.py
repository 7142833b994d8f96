"""The study that trains a model. It is a loop on the host, so that it can be interrupted and resumed."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..._analysis.training.train import train_watched
from ..._api.batch import map_solves
from ..._api.members import rows as row_of
from ..._api.solve import solve
from ..._api.steps import Watch
from ..._numerics.jaxpr.fingerprints import Call, shapes_of, traced_afresh
from ..._numerics.types import Scalar
from ..._solvers.base import AbstractSolver
from .._build.lessons import HELD_OUT, ORDER, TRAINING, Lessons, key_of
from .._build.recipes import arguments_for
from .._config.registry import Own, own
from .._config.schema import Config
from .metrics import measured
from .tables import Report, report

_AVERAGED = ("nash_welfare", "utilitarian_welfare", "egalitarian_welfare", "revenue")


class Trained(NamedTuple):
    """A training's tables, its model, and what its user should be warned of."""

    report: Report
    model: Any
    notes: list[str]


class _Objective(eqx.Module):
    """A registered objective with its arguments; or without one, the metric of this name."""

    name: str = eqx.field(static=True)
    users: Own | None = eqx.field(static=True)
    arguments: dict[str, Any]

    def __call__(self, eq: Any, row: Any) -> Scalar:
        return measured(self.name, eq) if self.users is None else self.users.target(eq, row, **self.arguments)


class _Optimizer(eqx.Module):
    """One of optax's, whose rate falls to 0 along a cosine. The rate is an array, so a sweep over it compiles once."""

    name: str = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    rate: Any

    @property
    def _inner(self) -> optax.GradientTransformation:
        return getattr(optax, self.name)(optax.cosine_decay_schedule(1.0, self.steps))

    def init(self, params: Any) -> Any:
        return self._inner.init(params)

    def update(self, gradient: Any, memory: Any, params: Any) -> tuple[Any, Any]:
        moves, memory = self._inner.update(gradient, memory, params)
        return jax.tree.map(lambda move: self.rate.astype(move.dtype) * move, moves), memory


def _applied(model: Any, row: Any) -> Any:
    return model(row)


def training_study(config: Config, lessons: Lessons, solver: AbstractSolver, watch: Watch) -> Trained:
    task, named = lessons.task, lessons.task.objective
    users = own("objective", named.name)
    held_out = lessons.rows(HELD_OUT, task.held_out, config.dtype)
    training, notes = train_watched(
        watch,
        _Objective(named.name, users, {} if users is None else arguments_for(users, named.users_arguments)),
        _applied,
        lessons.model,
        lessons.rows(TRAINING, task.markets, config.dtype),
        optimizer=_Optimizer(task.optimizer, task.steps, np.asarray(task.learning_rate, config.dtype)),
        steps=task.steps,
        batch_size=task.batch_size,
        key=key_of(lessons.seed, ORDER),
        validation=held_out,
        maximize=not task.minimize,
        solver=solver,
        validate_every=task.validate_every,
        devices=jax.devices() if config.devices else None,
    )
    arguments = (training.params, held_out, solver, tuple(config.metrics or ()))
    with traced_afresh(Call(_on_held_out, *shapes_of(arguments))):
        eq, columns = jax.device_get(_on_held_out(*arguments))
    tables: Any = {}
    for (table, name), x in (pair for each in columns for pair in each.items()):
        tables.setdefault(table, {})[name] = x

    history: Any = jax.device_get(training.history)
    steps = np.arange(1, task.steps + 1)
    scored = (steps % task.validate_every == 0) | (steps == task.steps)
    failed = max(
        history.failed.mean() / min(task.batch_size, task.markets), history.failed_validation[-1] / task.held_out
    )
    tables["summary"] |= {"objective": history.validation[-1], "failed_share": failed}
    tables["history"] = {"step": steps, "objective": history.objective, "failed": history.failed}
    tables["held_out"] = {
        "step": steps[scored],
        "objective": history.validation[scored],
        "failed": history.failed_validation[scored],
    }
    return Trained(Report(eq, tables), training.params, notes)


@eqx.filter_jit
def _on_held_out(
    model: Any, rows: Any, solver: AbstractSolver, metrics: tuple[str, ...]
) -> tuple[Any, list[dict[Any, Any]]]:
    """Report the first market that converges, with the means of the welfare and the metrics over all that do."""
    solved = map_solves(lambda row: solve(model(row), solver), rows, model(row_of(rows, 0)))
    eq, tables = report(row_of(solved, solved.converged.argmax()))
    for name in (*_AVERAGED, *metrics):
        values = jax.vmap(functools.partial(measured, name))(solved)
        tables["summary"][name] = jnp.mean(values, where=solved.converged)
    # Pytrees sort the keys of a dict; pairs keep the columns' order.
    return eq, [{(table, name): x} for table, columns in tables.items() for name, x in columns.items()]
