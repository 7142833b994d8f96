"""Calling a generator or a family's constructor: once for each static setting, with its float arguments traced."""

import dataclasses
import json
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._families.utility import Utility
from ..._markets import Market
from ..._numerics.arrays import on_host
from ..._numerics.memory import require_memory
from .._config.registry import Own
from .._config.yaml import ConfigError

_MOST_AT_ONCE = 256  # Markets from one call of a generator: enough to hide the call's own cost.
_MOST_BYTES_AT_ONCE = 2**24


def as_numbers(value: Any) -> np.ndarray | None:
    """None unless it is a number, or a rectangular list of them."""
    leaves = jax.tree.leaves(value, is_leaf=lambda each: not isinstance(each, list))
    if not leaves or not all(type(each) in (int, float) for each in leaves):
        return None
    try:
        return np.array(value)
    except ValueError:
        return None


def arguments_for(own: Own, given: Mapping[str, Any], over: str | None = None) -> dict[str, Any]:
    """The config's values as the user's code takes them: floats, arrays of floats and paths; all else as it is.

    A whole number is a float too if its parameter is annotated as one or has one for its default, or is varied.
    """
    parameters, arguments = own.parameters, dict(given)
    if missing := [name for name, each in parameters.items() if each.default is each.empty and name not in given]:
        raise ConfigError(f"{own} needs `{missing[0]}`. Set it in the config.")
    if over in parameters:
        arguments.setdefault(over, parameters[over].default)
    for name, value in arguments.items():
        has_float_default = name in parameters and isinstance(parameters[name].default, float)
        takes_floats = name == over or has_float_default or own.is_annotated(name, r"\bfloat\b|Array")
        numbers = as_numbers(value)
        if numbers is not None and (takes_floats or numbers.dtype.kind == "f"):
            arguments[name] = numbers.astype(float) if numbers.ndim else float(value)
        elif isinstance(value, str) and own.takes_file(name):
            arguments[name] = Path(value)
    if over in arguments and not _is_traced(arguments[over]):
        raise ConfigError(f"{own} has {over}={arguments[over]!r}, which cannot be varied. Give it a number.")
    return arguments


def _is_traced(value: Any) -> bool:
    return isinstance(value, float | np.ndarray)


class Recipe(eqx.Module):
    """How a market or its utility was made, so that a study can make it again with another value of an argument.

    Attributes:
        given: A generator's seed, or a family's table.
        arguments: The float ones.
    """

    make: Callable[[Any, dict[str, Any]], Any] = eqx.field(static=True)
    given: Any
    arguments: dict[str, Any]

    def made(self, **changes: Any) -> Any:
        return self.make(self.given, self.arguments | changes)


class Recipes:
    """A run's. Those that differ only in their numbers share one trace, and so whatever functions it creates."""

    def __init__(self):
        self._makers: dict[Any, Any] = {}
        self._latest: Any = (None, None)

    def of(self, target: Own | Callable[..., Any], given: Any, arguments: Mapping[str, Any], dtype: str) -> Recipe:
        static = {name: value for name, value in arguments.items() if not _is_traced(value)}
        key = (target, json.dumps(static, default=str))
        if key not in self._makers:
            self._makers[key] = _maker(target, static)
        traced = {name: np.asarray(value, dtype) for name, value in arguments.items() if name not in static}
        return Recipe(self._makers[key], given, traced)

    def generated(self, recipe: Recipe, seeds: range, every_seed: range) -> Market:
        """These seeds' markets, stacked on the host. Each is made in the same block whichever are asked for."""
        width = self._width(recipe, len(every_seed))
        skipped = (seeds.start - every_seed.start) % width
        blocks = [self._block(recipe, start, width) for start in range(seeds.start - skipped, seeds.stop, width)]

        def joined(first: Any, *others: Any) -> Any:
            if not eqx.is_array(first):
                return first
            return (np.concatenate([first, *others]) if others else first)[skipped : skipped + len(seeds)]

        return jax.tree.map(joined, *blocks)

    def _width(self, recipe: Recipe, seeds: int) -> int:
        key: Any = (recipe.make, seeds, *(x.shape for x in recipe.arguments.values()))
        if key not in self._makers:
            shapes = jax.tree.leaves(eqx.filter_eval_shape(recipe.made))
            size = sum(math.prod(x.shape) * x.dtype.itemsize for x in shapes if isinstance(x, jax.ShapeDtypeStruct))
            require_memory(size, "The generator's market", "Make it smaller.")
            self._makers[key] = max(min(seeds, _MOST_AT_ONCE, _MOST_BYTES_AT_ONCE // size), 1)
        return self._makers[key]

    def _block(self, recipe: Recipe, start: int, width: int) -> Market:
        key = (recipe.make, start, width, [(name, x.shape, x.tobytes()) for name, x in recipe.arguments.items()])
        if key != self._latest[0]:
            self._latest = key, on_host(_for_seeds(recipe, np.arange(start, start + width).astype(np.uint32)))
        return self._latest[1]


@eqx.filter_jit
def _for_seeds(recipe: Recipe, seeds: Any) -> Market:
    return eqx.filter_vmap(lambda seed: recipe.make(seed, recipe.arguments))(seeds)


def _maker(target: Own | Callable[..., Any], static: Mapping[str, Any]) -> Callable[[Any, dict[str, Any]], Any]:
    def make(given: Any, traced: dict[str, Any]) -> Any:
        if not isinstance(target, Own):
            return target(given, **static, **traced)
        generates = target.kind == "generator"
        made = target.target(jax.random.key(given) if generates else given, **static, **traced)
        if not isinstance(made, Market if generates else Utility):
            wanted = "a market, such as a FisherMarket" if generates else "a utility"
            raise ConfigError(f"{target} returns a {type(made).__name__}. Make it return {wanted}.")
        if isinstance(made, Market) and made.supply.ndim != 1:
            raise ConfigError(f"{target} returns a batch of markets. Make it return one, and set `seeds`.")
        return made

    jitted = eqx.filter_jit(make)
    return lambda given, traced: jitted(given, traced)  # A plain function, which is equal only to itself.


@dataclasses.dataclass
class Generating:
    """Builds markets as a `Builder` does, by a generator of the user's."""

    generator: Own
    given: Mapping[str, Any]
    seed: int
    every_seed: range
    recipes: Recipes
    over: str | None
    recipe: Recipe | None = None

    network = None
    notes = ()
    seeds_are_alike = True

    def markets(self, seeds: Sequence[int], dtype: str) -> tuple[Market, Recipe | None]:
        arguments = arguments_for(self.generator, self.given, self.over)
        recipe = self.recipes.of(self.generator, np.asarray(self.seed, np.uint32), arguments, dtype)
        markets = self.recipes.generated(recipe, range(seeds[0], seeds[-1] + 1), self.every_seed)
        if self.over not in arguments:
            return markets, None
        stacked = {name: np.full((len(seeds), *x.shape), x) for name, x in recipe.arguments.items()}
        return markets, Recipe(recipe.make, np.asarray(seeds, np.uint32), stacked)

    def market(self, dtype: str) -> Market:
        only = jax.tree.map(lambda x: jax.device_put(x[0]) if eqx.is_array(x) else x, self.markets([self.seed], dtype))
        market, self.recipe = only
        return market
