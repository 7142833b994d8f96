"""From a config's section to a solver."""

import functools
from typing import Any

import jax
import numpy as np

from ..._solvers.auto import Auto
from ..._solvers.base import AbstractSolver
from ..._solvers.ellipsoid import Ellipsoid
from ..._solvers.price_rules import Additive, Extragradient, Multiplicative, PriceUpdates
from ..._solvers.proportional import ProportionalResponse
from ..._solvers.interior import InteriorPoint
from ..._solvers.newton import Newton
from ..._solvers.smoothed import Smoothed
from ..._solvers.tatonnement import Tatonnement
from .recipes import arguments_for
from .._config.registry import Own
from .._config.schema import SolverSection
from .._config.yaml import ConfigError

_SOLVERS = {
    "auto": Auto,
    "newton": Newton,
    "interior-point": InteriorPoint,
    "tatonnement": Tatonnement,
    "smoothed": Smoothed,
    "ellipsoid": Ellipsoid,
    "proportional-response": ProportionalResponse,
    "price-updates": PriceUpdates,
    "additive": Additive,
    "multiplicative": Multiplicative,
    "extragradient": Extragradient,
}


@functools.cache
def _optimizer(name: str, learning_rate: float) -> Any:
    """Cached, since solvers can share a batch only if they hold the very same functions."""
    import optax  # Here, since it is slow to load.

    return {"sgd": optax.sgd, "adam": optax.adam, "rmsprop": optax.rmsprop, "adagrad": optax.adagrad}[name](
        learning_rate
    )


def _users_solver(users: Own, given: dict[str, Any]) -> AbstractSolver:
    solver = users.target(**arguments_for(users, given))
    if not isinstance(solver, AbstractSolver):
        raise ConfigError(f"{users} returns a {type(solver).__name__}. Make it return a solver.")
    # As arrays its floats are traced, so that a sweep over them compiles once.
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, solver)


def build_solver(section: SolverSection) -> AbstractSolver:
    if users := section.users_code:
        return _users_solver(users, section.users_arguments)
    settings = section.model_dump(exclude_none=True, exclude={"name", "optimizer", "learning_rate"})
    if section.name == "price-updates":
        settings["optimizer"] = _optimizer(section.optimizer or "sgd", section.learning_rate or 0.1)
    return _SOLVERS[section.name](**settings)
