"""Estimating the memory and time of a market's solve, and so how many such markets to solve at once."""

import functools
import math
from typing import NamedTuple

from .._families.tabular import Tabular
from .._markets import Market, MarketBase, TradeEconomy
from .._numerics.memory import require_memory
from .._numerics.tolerances import is_double
from .._solvers import trade
from .._solvers.profile import profile
from . import device
from .meshes import device_count

CPU_CHUNK_BYTES = 3 * 2**19  # The workspace of markets that are solved together should stay in a core's cache.
_SMALL_CARD_BYTES = 4e9  # What is assumed of an accelerator that does not report its memory.
_FOOTPRINTS_PER_TANGENT = 0.5  # The tangents share the factorisation, but each has its own copy of the variables.


class Workload(NamedTuple):
    """The cost of solving one market, as far as its shapes tell.

    Attributes:
        footprint: Roughly how many bytes the default solver needs.
        uneven: Whether markets of this shape differ widely in their numbers of steps.
    """

    footprint: int
    uneven: bool = False

    @property
    def small(self) -> bool:
        """Say whether a Newton-type solve takes seconds to compile and milliseconds to run."""
        return self.footprint < 50_000_000

    @property
    def takes_one_core(self) -> bool:
        """Say whether the kernels are too small for XLA to spread over cores, so that markets are spread instead."""
        return self.footprint <= 2**20


@functools.singledispatch
def workload(market: MarketBase) -> Workload:
    """Estimate the cost of solving a market, or each market of a batch."""
    raise NotImplementedError(type(market))


@workload.register
def _(market: Market) -> Workload:
    kind = profile(market._quotas_as_goods())
    return Workload(kind.footprint, uneven=not kind.convex)


@workload.register
def _(market: TradeEconomy) -> Workload:
    return Workload(trade.footprint(market))


def chunk_size_for(market: MarketBase, tangents: int = 0) -> int:
    """Choose how many such markets to solve at once: on a CPU as many as stay in cache, and elsewhere in memory.

    `tangents` is the number of directions in which each market is differentiated at the same time.
    """
    chosen, need = device.current(), workload(market).footprint * (1 + _FOOTPRINTS_PER_TANGENT * tangents)
    memory = chosen.memory if math.isfinite(chosen.memory) else _SMALL_CARD_BYTES
    room = CPU_CHUNK_BYTES if chosen.is_cpu else memory / 4  # The rest is for the batch itself and its results.
    return max(int(room // need), 1)


def require_room(market: Market) -> None:
    """Raise `MemoryError`, with the ways of needing less, if solving this market cannot fit on its devices."""
    traders, size = market._traders, workload(market).footprint / device_count(market)
    ways = {
        "pass a sparse matrix if most values are 0": traders.dense and traders.any_has(Tabular),
        "use float32": is_double(market.supply),
        "spread the traders with `shard_traders`": traders.by_trader,
        "solve a smaller one": True,
    }
    remedy = ", or ".join(way for way, exists in ways.items() if exists)
    what = f"Solving this market of {market.shape[0]:,} traders and {market.shape[1]:,} goods"
    require_memory(size, what, f"{remedy[0].upper()}{remedy[1:]}.")
