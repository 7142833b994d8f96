"""What a study's `over` names: an argument from which the market was made, or one of its arrays."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._markets import Market
from ..._markets.base import one_utility
from .._build.recipes import Recipe
from .._config.yaml import ConfigError

_TABLE_FIELDS = ("values", "weights", "requirements", "coefficients")  # What the families call their table of values.
_AXES = {
    **dict.fromkeys(("budgets", "disagreement", "rho", "sigma", "targets"), "traders"),
    **dict.fromkeys(("supply", "reserves", "exponents"), "goods"),
}


class Parameter(NamedTuple):
    """`market_at` gives the market for another value. `pick` finds it in a market, if it is one of its arrays."""

    name: str
    value: Array
    market_at: Callable[[Array], Market]
    pick: Callable[[Any], Array] | None

    def tabulated(self, shape: tuple[int, int], **columns: Array) -> dict[str, dict[str, Array]]:
        """Columns shaped like the parameter, under the table that has a row for each of its entries."""
        own, axis = self.value.shape, _AXES.get(self.name)
        if own == ():
            return {"summary": columns}
        if axis and own == (shape[axis == "goods"],):
            return {axis: columns}
        places = dict(zip(("trader", "good"), jnp.indices(shape), strict=True))
        places = places if own == shape else {"entry": jnp.arange(self.value.size)}
        return {"parameters": {name: x.ravel() for name, x in (places | columns).items()}}


def _with_utility(market: Any, utility: Any) -> Market:
    """In place of the family's own, within any feasible sets."""
    utility = one_utility(utility).named(market.utility._labels.traders, market.utility._labels.goods)

    def innermost(node: Any) -> Any:
        """The market and each feasible set add arrays to those of the utility that they hold."""
        return node if len(jax.tree.leaves(node)) == len(jax.tree.leaves(utility)) else innermost(node.utility)

    return eqx.tree_at(innermost, market, utility)


def _at(path: Any, tree: Any) -> Any:
    for key in path:
        if isinstance(key, jax.tree_util.GetAttrKey):
            tree = getattr(tree, key.name)
        else:
            tree = tree[key.idx if isinstance(key, jax.tree_util.SequenceKey) else key.key]
    return tree


def array_of(market: Market, name: str) -> Callable[[Any], Array]:
    """Picks an array by the end of its path, such as "rho" or "parts.0.rho"."""
    floats = (path for path, leaf in jax.tree.leaves_with_path(market) if eqx.is_inexact_array(leaf))
    paths = {jax.tree_util.keystr(path, simple=True, separator="."): path for path in floats}
    public = [text for text in paths if "._" not in f".{text}"]
    fields = _TABLE_FIELDS if name == "values" else (name,)
    # The market's own array comes first, then its utility's table, and then any that is the only one of its name.
    exact = [name, *(f"utility.{field}" for field in fields if name == "values")]
    found = [text for text in exact if text in public][:1]
    found = found or [text for text in public if text.endswith(tuple(f".{field}" for field in fields))]
    if len(found) > 1:
        raise ConfigError(f"This market has several arrays of {name}. Choose from {', '.join(found)}.")
    if not found:
        raise ConfigError(f"This market has no dense table of {name} to vary. Choose from {', '.join(public)}.")
    return functools.partial(_at, paths[found[0]])


def parameter(name: str, market: Market, recipe: Recipe | None) -> Parameter:
    """There is a recipe only if the name is one of its arguments."""
    if recipe is None:
        pick = array_of(market, name)
        return Parameter(name, pick(market), lambda x: eqx.tree_at(pick, market, x), pick)

    def market_at(value: Array) -> Market:
        made = recipe.made(**{name: value})
        return made if isinstance(made, Market) else _with_utility(market, made)

    return Parameter(name, jnp.asarray(recipe.arguments[name]), market_at, None)
