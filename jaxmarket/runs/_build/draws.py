"""The seeded random parts of a market: tables, networks, and samples of a file."""

import dataclasses
import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ... import io
from ..._families.flow.network import Network
from ..._model.inputs import stays_sparse
from ..._numerics.memory import require_memory
from ...io._domains.networks import assemble
from .._config.sources import Draw
from .._config.yaml import ConfigError


def random_network(traders: int | None, edges: int | None, rng: np.random.Generator) -> io.NetworkMarket:
    """An undirected ring with as many random chords, and random trips. It is the same for every seed of a run."""
    if traders is None or edges is None or edges < 3:
        raise ConfigError("A random network needs market.traders, and market.goods of at least 3 for its edges.")
    nodes = max(edges // 2, 3)

    def pairs(count: int) -> tuple[np.ndarray, np.ndarray]:
        starts = rng.integers(0, nodes, count)
        return starts, (starts + rng.integers(1, nodes, count)) % nodes

    ring, (tails, heads) = np.arange(nodes), pairs(edges - nodes)
    network = Network(np.r_[ring, tails], np.r_[(ring + 1) % nodes, heads], directed=False)
    return assemble(network, np.ones(edges), ((int(a), int(b), 1.0) for a, b in zip(*pairs(traders), strict=True)))


def _generator(seed: int, key: str) -> np.random.Generator:
    """That of `default_rng([seed, crc32(key)])`. Both fit 32 bits, and an array of them is taken in sooner."""
    return np.random.Generator(np.random.PCG64(np.array([seed, zlib.crc32(key.encode())], np.uint32)))


@dataclasses.dataclass
class Streams:
    """One seed's randomness. Each key has its own stream, so that changing one leaves the others' numbers alone."""

    seed: int
    given: dict[str, Any]
    _drawers: dict[str, Callable[[np.random.Generator], Any]] = dataclasses.field(default_factory=dict)
    only_numbers: bool = True

    def generator(self, key: str) -> np.random.Generator:
        """For chance that shapes a market, and does not just fill its arrays."""
        self.only_numbers = False
        return _generator(self.seed, key)

    def numbers(self, draw: Draw, shape: tuple[int, ...], key: str) -> Any:
        if key in self.given:
            return self.given[key]
        self._drawers[key] = _drawer(draw, shape)
        numbers = self._drawers[key](_generator(self.seed, key))
        self.only_numbers &= isinstance(numbers, np.ndarray)
        return numbers

    def again(self, seeds: Sequence[int], dtype: str) -> dict[str, np.ndarray] | None:
        """What was drawn so far, for each of these seeds and stacked; None unless it was all dense arrays."""
        if not self.only_numbers:
            return None
        return {
            key: np.array([drawer(_generator(seed, key)) for seed in seeds], dtype)
            for key, drawer in self._drawers.items()
        }


def _positive_normal(rng: np.random.Generator, mean: float, std: float, size: Any) -> np.ndarray:
    """Given that it is above 0, as a market's numbers must be. In logarithms the far tail keeps its digits."""
    from scipy.special import log_ndtr, ndtri_exp  # Here, since it is slow to load.

    return np.maximum(mean - std * ndtri_exp(log_ndtr(mean / std) - rng.standard_exponential(size)), 0)


def _independent(draw: Any, rng: np.random.Generator, size: Any) -> np.ndarray:
    match draw.distribution:
        case "integers":
            return rng.integers(math.ceil(draw.low), math.floor(draw.high), size, endpoint=True).astype(float)
        case "log-uniform":
            return np.exp(rng.uniform(np.log(draw.low), np.log(draw.high), size))
        case "normal":
            return _positive_normal(rng, draw.mean, draw.std, size)
        case "log-normal":
            return rng.lognormal(draw.mean, draw.std, size)
        case "pareto":  # NumPy's starts at 0.
            return draw.scale * (1 + rng.pareto(draw.shape, size))
    return rng.uniform(draw.low, draw.high, size)


def _drawer(draw: Draw, shape: tuple[int, ...]) -> Callable[[np.random.Generator], Any]:
    def numbers(rng: np.random.Generator, size: tuple[int, ...] = shape) -> np.ndarray:
        if draw.concentration is None:
            return _independent(draw, rng, size)
        goods = min(1, len(size) - 1)  # The axis along which a Dirichlet draw sums to 1.
        shares = rng.dirichlet(np.full(size[goods], draw.concentration), (*size[:goods], *size[goods + 1 :]))
        return np.moveaxis(shares, -1, goods)

    def thinned(rng: np.random.Generator) -> Any:
        if len(shape) == 1:
            kept = numbers(rng) * (rng.random(shape) < draw.density)
            return kept / kept.sum() if draw.concentration and kept.any() else kept
        # Every trader gets the same number of entries, so that none is empty and all seeds share one compilation.
        count, rows = max(round(draw.density * shape[1]), 1), math.prod(shape) // shape[1]
        columns = np.concatenate([np.sort(rng.choice(shape[1], count, replace=False)) for _ in range(rows)])
        entries = numbers(rng, (rows, count)).ravel()
        if sparse:
            from scipy.sparse import csr_array  # Here, since it is slow to load.

            return csr_array((entries, columns, np.arange(0, columns.size + 1, count)), shape)
        matrix = np.zeros((rows, shape[1]))
        matrix[np.arange(rows).repeat(count), columns] = entries
        return np.moveaxis(matrix.reshape(shape[0], *shape[2:], shape[1]), -1, 1)

    sparse = len(shape) == 2 and stays_sparse(shape, draw.density * math.prod(shape))
    require_memory(
        math.prod(shape) * (48 * draw.density if sparse else 24),
        f"Drawing a table of shape {shape}",
        "Lower its size or density.",
    )
    return numbers if draw.density == 1 else thinned


def sample_places(
    values: np.ndarray, traders: int | None, goods: int | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The places of random goods of a table, and of random traders among those who value one of them."""
    columns = rng.permutation(values.shape[1])[:goods]
    rows = np.flatnonzero(values[:, columns].max(axis=1) > 0)
    if len(rows) < (traders or 0) or len(columns) < (goods or 0):
        raise ConfigError(
            f"A sample of {traders} traders and {goods} goods is larger than the table's {values.shape}. Ask for fewer."
        )
    return rows[rng.permutation(len(rows))[:traders]], columns
