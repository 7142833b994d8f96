"""The checks that `train` makes of a user's data and functions. They only trace, so nothing is compiled."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._api.solve import solve
from ..._api.stacking import Groups
from ..._markets import MarketBase
from ..._numerics.jaxpr.fingerprints import shapes_of
from ..._solvers.base import AbstractSolver
from ..rows import as_rows, column_orders


def count_of(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])


def checked_rows(build: Callable[[Any, Any], Any], params: Any, data: Any, validation: Any) -> tuple[Any, Any, Any]:
    """Return the data and the validation rows as arrays in one order of columns, and the outline of a row's market."""
    _require_one_order(data, validation)
    market = _built(build, params, rows := _as_rows(data, "data", ()), "data")
    # Only now is it known in which order the market has its goods and traders.
    known = [names for names in (market._names.goods, market._names.traders) if names]
    rows = _as_rows(data, "data", known) if known else rows
    if validation is not None:
        validation = _as_rows(validation, "validation", [*known, *column_orders(data)])
        _built(build, params, validation, "validation")
    return rows, validation, market


def _require_one_order(data: Any, validation: Any) -> None:
    """Refuse listed markets whose names are the same but for their order. A row reaches `build` by position."""
    listed = [each for own in (data, validation) if isinstance(own, list) for each in own]
    for kind in ("traders", "goods"):
        orders = {getattr(each._names, kind) for each in listed if isinstance(each, MarketBase)} - {None}
        if len(set(map(frozenset, orders))) < len(orders):
            raise ValueError(
                f"The markets list the same {kind} in different orders, so shared parameters would mix them up. Give "
                "them all one order."
            )


def _as_rows(data: Any, what: str, known: Any) -> Any:
    try:
        rows = as_rows(data, len(data) if isinstance(data, list) else None, known, on_host=True)
    except TypeError as error:
        raise ValueError(f"{what} must hold only numbers, with a row for each market. {error}") from error
    if isinstance(rows, Groups) or (isinstance(data, list) and isinstance(rows, list)):
        raise ValueError(
            f"The members of {what} differ in shape, so they cannot share a program. Pad them to one shape."
        )
    lengths = {jax.tree_util.keystr(path): np.shape(x)[:1] for path, x in jax.tree.leaves_with_path(rows)}
    if len(set(lengths.values())) != 1 or not any(*set(lengths.values())):
        found = ", ".join(
            f"{what}{name} has {f'{own[0]:,} rows' if own else 'one number'}" for name, own in lengths.items()
        )
        raise ValueError(f"Every array of {what} needs one row for each market, but {found or 'there is none'}.")
    return rows


def _built(build: Callable[[Any, Any], Any], params: Any, rows: Any, what: str) -> Any:
    def built(params: Any, row: Any) -> tuple[Any, bool]:
        market = build(params, row)
        return market, isinstance(market, MarketBase) and not market._batch_shape

    row = shapes_of(rows, 1)
    try:
        market, is_one_market = eqx.filter_eval_shape(built, params, row)
    except Exception as error:
        shapes = ", ".join(f"row{jax.tree_util.keystr(path)}: {x.shape}" for path, x in jax.tree.leaves_with_path(row))
        raise ValueError(
            f"A row of {what} does not fit `build(params, row)`. Its shapes are {shapes}. "
            f"`build` raised {type(error).__name__}: {error}"
        ) from error
    if not is_one_market:
        found = "batch of markets" if isinstance(market, MarketBase) else type(market).__name__
        raise ValueError(f"build returned a {found}. Make it return the one market of its row.")
    return market


def checked_objective(
    objective: Callable[[Any, Any], Any],
    build: Callable[[Any, Any], Any],
    params: Any,
    rows: Any,
    solver: AbstractSolver | None,
) -> Any:
    """Refuse an objective that is not one real number. Returns its dtype."""
    value = eqx.filter_eval_shape(
        lambda params, row: objective(solve(build(params, row), solver), row), params, shapes_of(rows, 1)
    )
    if isinstance(value, jax.ShapeDtypeStruct) and value.shape == () and jnp.issubdtype(value.dtype, jnp.floating):
        return value.dtype
    is_array = isinstance(value, jax.ShapeDtypeStruct)
    found = f"an array of {value.dtype} with shape {value.shape}" if is_array else f"a {type(value).__name__}"
    raise ValueError(
        f"The objective returned {found}. Make `objective(eq, row)` return one real number for its market, such as a "
        "sum or a mean."
    )
