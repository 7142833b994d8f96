"""What one seed of a `train` section starts from: an untrained model, and the rows to train on and to hold out."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._markets import Market
from ..._numerics.arrays import on_device, on_host
from ..._numerics.memory import require_memory
from .._config.market_schema import GeneratedMarket, MarketSection
from .._config.registry import Own
from .._config.train_schema import TrainSection
from .._config.yaml import ConfigError
from .markets import Builder, Files
from .recipes import arguments_for

# Each use of chance has a stream of its own, so cases that differ in their model still meet the same rows.
TRAINING, HELD_OUT, WEIGHTS, ORDER = range(4)


def key_of(seed: int, stream: int) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(seed), stream)


def untrained(model: Own, arguments: dict[str, Any], key: PRNGKeyArray) -> Any:
    made = model.target(key, **arguments_for(model, arguments))
    if not callable(made):
        raise ConfigError(f"{model} returns a {type(made).__name__}. Make it return a module that maps a row to a market.")
    return made


@dataclasses.dataclass
class Lessons:
    """It stands in for a `Builder`. Its market is that of the first row held out, under the untrained model."""

    task: TrainSection
    section: Any
    seed: int
    files: Files
    notes: list[str] = dataclasses.field(default_factory=list)

    recipe = network = None
    seeds_are_alike = False

    @functools.cached_property
    def model(self) -> Any:
        assert self.task.model.users_code is not None
        return untrained(self.task.model.users_code, self.task.model.users_arguments, key_of(self.seed, WEIGHTS))

    def rows(self, stream: int, count: int, dtype: str) -> Any:
        """Draw so many rows, stacked on the host."""
        source = self.task.generator or self.section
        if isinstance(source, MarketSection):
            return self._drawn(source, np.random.SeedSequence([self.seed, stream]).generate_state(count), dtype)
        if not (isinstance(source, GeneratedMarket) or source is self.task.generator):
            raise ConfigError("`train` draws its rows from train.generator, or from a `market` with random numbers.")
        generator: Any = source.users_code
        draw = functools.partial(generator.target, **arguments_for(generator, source.users_arguments))
        _require_room(count, eqx.filter_eval_shape(draw, key_of(self.seed, stream)))
        return on_host(eqx.filter_vmap(draw)(jax.random.split(key_of(self.seed, stream), count)))

    def _drawn(self, section: MarketSection, seeds: np.ndarray, dtype: str) -> Market:
        builder = Builder(section, self.seed, self.files)
        _require_room(len(seeds), builder.market(dtype))
        self.notes = builder.notes
        if (built := builder.markets(seeds.tolist(), dtype)) is None:
            raise ConfigError("`train` needs markets that differ only in dense tables. For others, set train.generator.")
        return built[0]

    def market(self, dtype: str) -> Market:
        row = jax.tree.map(lambda x: x[0] if eqx.is_array(x) else x, self.rows(HELD_OUT, 1, dtype))
        if not isinstance(market := self.model(on_device(row)), Market):
            raise ConfigError(
                f"{self.task.model.users_code} maps a row to a {type(market).__name__}. Make it return a market of "
                "traders, such as a FisherMarket."
            )
        return market


def _require_room(count: int, row: Any) -> None:
    size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(row) if hasattr(x, "dtype"))
    require_memory(3 * count * size, f"Drawing {count:,} rows", "Lower train.markets or train.held_out.")
