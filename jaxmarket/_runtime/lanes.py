"""Solving a batch on a fixed number of lanes, each of which takes the next market when its own is done.

Under a plain `vmap` every market waits for the slowest, which among exchange economies can take ten times the mean.
Here the steps pause once half of the lanes have come to a candidate. Those candidates are certified, and the finished
lanes refilled. A pause changes no number, so a market's result does not depend on its neighbours.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._markets import Market
from .._numerics.arrays import select, tree_stop_gradient
from .._numerics.types import Count, Flag
from .._solvers.adjoints import Implicit, Searcher
from .._solvers.base import AbstractSolver, Method, Start
from .._solvers.clock import LANES
from .._solvers.driver import Driver, Result, SearchState
from . import device
from .solving import MarketSearch

_FREE_LANES = 1024
_MARKETS_PER_LANE = 64  # The slowest market of a large batch can take about so many times the mean.


class _Lanes(NamedTuple):
    """The state of the lanes.

    `places` holds each lane's market, and a place past the batch's end marks an idle lane. `endings` has a row for each
    market.
    """

    places: Int[Array, " lanes"]
    fresh: Bool[Array, " lanes"]
    rounds: SearchState
    endings: SearchState


class Resumed(Implicit):
    """The default adjoint, for a market of a batch on which the first method has been run already."""

    ending: SearchState = eqx.field(kw_only=True)

    def _solve(
        self, market: Market, methods: Sequence[Method], start: Start | None, trace_rows: int, search: Searcher
    ) -> Result:
        result = Driver.of(*tree_stop_gradient((market, methods[0]))).result(self.ending)
        return self._attached(
            market, methods, start, MarketSearch(market, start, trace_rows).fall_back(result, methods[1:])
        )


def lanes_for(count: int) -> int:
    """Choose the number of lanes for a batch of so many markets.

    More lanes share each kernel's overhead, but the last straggler keeps them all running. A CPU pays for every lane.
    An accelerator takes about as long over a thousand as over one, so it never gets fewer.
    """
    if device.current().is_cpu:
        return math.isqrt(count) // 2
    return max(count // _MARKETS_PER_LANE, _FREE_LANES)


def first_searches(markets: Any, solver: AbstractSolver, chunk_size: int) -> SearchState | None:
    """Run the solver's first method on a batch of markets in lanes. Returns None if lanes would not help."""
    (count,), markets = markets._batch_shape, markets._lowered()
    width = min(chunk_size, lanes_for(count))
    if not 1 < width < count:
        return None
    method = solver._choose(jax.tree.map(lambda x: x[0], markets))[0]
    return search_in_lanes(*tree_stop_gradient((markets, method)), width) if method._pauses else None


def search_in_lanes(markets: Market, method: Method, width: int) -> SearchState:
    """Run a method on every market in `width` lanes, and return how each search ended, without the method's state."""
    count = len(markets.supply)

    def at(places: Int[Array, " lanes"]) -> Market:
        return jax.tree.map(lambda x: x.at[places].get(mode="clip"), markets)

    def advanced(market: Market, rounds: SearchState | None, fresh: Flag, idle: Flag) -> SearchState:
        driver, busy = Driver.of(market, method), jax.lax.psum((~idle).astype(jnp.int32), LANES)
        quorum = busy // 2 + 1
        first = driver.first(None, 0, idle, quorum)
        if rounds is None:
            return first
        rounds = select(fresh, first, rounds)
        return driver.advanced(rounds._replace(clock=rounds.clock._replace(quorum=quorum)))

    side_by_side = jax.vmap(advanced, axis_name=LANES)

    def turn(state: tuple[_Lanes, Count]) -> tuple[_Lanes, Count]:
        (places, fresh, rounds, endings), following = state
        rounds = side_by_side(at(places), rounds, fresh, places >= count)
        done = ~rounds.going
        rows = jnp.where(done, places, count)
        endings = jax.tree.map(lambda all, new: all.at[rows].set(new, mode="drop"), endings, _stateless(rounds))
        ranks = jnp.cumsum(done, dtype=jnp.int32)  # The finished lanes take the following markets, in order.
        places = jnp.where(done, jnp.minimum(following + ranks - 1, count), places)
        return _Lanes(places, done, rounds, endings), jnp.minimum(following + ranks[-1], count)

    places, fresh = jnp.arange(width, dtype=jnp.int32), jnp.ones(width, bool)
    shapes = jax.eval_shape(lambda: side_by_side(at(places), None, fresh, ~fresh))
    endings = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), _stateless(shapes))
    first = _Lanes(places, fresh, jax.tree.map(jnp.zeros_like, shapes), endings)
    last, _ = jax.lax.while_loop(lambda state: (state[0].places < count).any(), turn, (first, jnp.int32(width)))
    return last.endings


def _stateless(rounds: SearchState) -> SearchState:
    return rounds._replace(state=None)
