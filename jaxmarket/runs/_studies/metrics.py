"""Numbers that describe an equilibrium: a run's further columns, and its studies' objectives."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from ... import measures
from ..._api.equilibrium import Equilibrium
from ..._numerics.types import Scalar
from .._build.economies import changes
from .._config.names import OF_ACCOUNTS
from .._config.registry import own
from .._config.yaml import ConfigError


def _least_share(eq: Equilibrium) -> Scalar:
    return jnp.where(eq.incomes > 0, measures.proportional_share(eq), jnp.inf).min()


_BUILT_IN: dict[str, Callable[[Equilibrium], Scalar]] = {
    "nash": measures.nash_welfare,
    "utilitarian": measures.utilitarian_welfare,
    "egalitarian": measures.egalitarian_welfare,
    "revenue": measures.revenue,
    "envy": lambda eq: measures.envy(eq).max(),
    "proportional_share": _least_share,
}


def measured(name: str, eq: Equilibrium) -> Scalar:
    """In the equilibrium's dtype, so that a count or a truth value has a mean and a derivative like any other."""
    if (users := own("metric", name)) is None:
        return changes(eq)["summary"][name] if name in OF_ACCOUNTS else _BUILT_IN[name.removesuffix("_welfare")](eq)
    result: Any = users.target(eq)
    shape = getattr(result, "shape", () if isinstance(result, int | float) else None)
    if shape != () or jnp.iscomplexobj(result):
        what = f"a {type(result).__name__}" if shape is None else f"{jnp.result_type(result)}{list(shape)}"
        raise ConfigError(f"{users} returns {what}. Make it return one real number.")
    return jnp.asarray(result, eq.prices.dtype)
