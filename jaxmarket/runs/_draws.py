"""The seeded random parts of a market: tables, networks, and samples of a file."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import io
from .._graphs.network import Network
from .._numerics.memory import require_memory
from ..io._networks import assemble
from ._config import ConfigError
from ._schema import Draw

_SPARSE_FROM = 1_000_000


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


def draw_numbers(draw: Draw, shape: tuple[int, ...], rng: np.random.Generator) -> Any:
    def numbers(size: Any) -> np.ndarray:
        if draw.distribution == "integers":
            return rng.integers(math.ceil(draw.low), math.floor(draw.high), size, endpoint=True).astype(float)
        if draw.distribution == "log-uniform":
            return np.exp(rng.uniform(np.log(draw.low), np.log(draw.high), size))
        return rng.uniform(draw.low, draw.high, size)

    sparse = len(shape) == 2 and draw.density <= 0.25 and math.prod(shape) >= _SPARSE_FROM
    require_memory(
        math.prod(shape) * (48 * draw.density if sparse else 24),
        f"Drawing a table of shape {shape}",
        "Lower its size or density.",
    )
    if draw.density == 1:
        return numbers(shape)
    if len(shape) == 1:
        return numbers(shape) * (rng.random(shape) < draw.density)
    # Every trader gets the same number of entries, so that none is empty and all seeds share one compilation.
    count = max(round(draw.density * shape[1]), 1)
    columns = np.concatenate(
        [np.sort(rng.choice(shape[1], count, replace=False)) for _ in range(math.prod(shape) // shape[1])]
    )
    matrix = sp.csr_array(
        (numbers(columns.size), columns, np.arange(0, columns.size + 1, count)), (columns.size // count, shape[1])
    )
    return matrix if sparse else np.moveaxis(matrix.toarray().reshape(shape[0], *shape[2:], shape[1]), -1, 1)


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
