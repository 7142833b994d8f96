"""Many markets, and many devices."""

import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._markets import Market, NashBargaining, TradeEconomy
from .._model.inputs import unlabelled
from .._numerics.arrays import tree_stop_gradient
from .._numerics.chunks import in_chunks
from .._numerics.eager import OWN_REDUCTIONS, cores, is_eager, side_by_side, tuned
from .._numerics.jaxpr.fingerprints import traced_afresh
from .._numerics.memory import device_memory, require_memory
from .._numerics.meshes import mesh_of, on_devices, pad_rows, untyped
from .._numerics.types import Count
from .._solvers.adjoints import Resumed
from .._solvers.auto import Auto
from .._solvers.base import Chooser
from .._solvers.lanes import search_in_lanes
from .._solvers.profile import CPU_CHUNK_BYTES, profile
from .equilibrium import Equilibrium
from .solve import solve
from .stacking import Groups, stacked
from .trade import solve_trade_batch


def chunk_size_for(market: Market, cpu_bytes: int = CPU_CHUNK_BYTES) -> int:
    """How many such markets to solve at once. On a CPU, few enough to stay in cache; elsewhere, to fit in memory."""
    room = cpu_bytes if jax.default_backend() == "cpu" else device_memory() / 4
    return max(int(room // profile(market._posed()).footprint), 1)


def solve_batch(
    markets: Market | Sequence[Market] | Groups | TradeEconomy | Sequence[TradeEconomy],
    solver: Chooser | None = None,
    *,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
) -> Any:
    """`jax.vmap(solve)` in chunks that fit, optionally spread over devices. It can be differentiated.

    Markets in a chunk wait for its slowest. Where step counts vary widely, as among exchange economies, a finished
    market's place goes to the next. Called outside `jit` and `grad`, it also shares small markets among the CPU's
    cores. Nothing raises for a bad market: each has its own status.

    Args:
        markets: A market whose arrays have a leading batch axis, as built under `jax.vmap` or by `stack`; or a list
            of markets of one family, with any sizes and names.
        solver: As in `solve`.
        chunk_size: How many markets a device solves at once. By default it is chosen from their size.
        devices: The devices to share the batch among, such as `jax.devices()`, which may span hosts. Under
            `jax.set_mesh`, shard the markets' arrays instead.

    Returns:
        An `Equilibrium` with a leading batch axis; or `Groups` of them, which read alike, if the markets' sizes are too
        far apart to share a program. Either way, `batch[k]` is market k's own equilibrium.

    Examples:
        >>> markets = jax.vmap(lambda b: jm.FisherMarket(jm.CobbDouglas([[1, 3]]), b))(jnp.array([[4.0], [8.0]]))
        >>> jm.solve_batch(markets).prices.round(2).tolist()
        [[1.0, 3.0], [2.0, 6.0]]
    """
    if isinstance(markets, TradeEconomy) or (
        isinstance(markets, Sequence) and markets and isinstance(markets[0], TradeEconomy)
    ):
        return solve_trade_batch(markets, solver)
    if not isinstance(markets, Market | Groups):
        markets = stacked(cast(Sequence[Market], markets), by_size=True)
    if isinstance(markets, Groups):
        return markets._mapped(lambda each: solve_batch(each, solver, chunk_size=chunk_size, devices=devices))
    assert isinstance(markets, Market)
    if markets.supply.ndim != 2:
        raise ValueError(
            "solve_batch needs one batch axis. Build the markets under `jax.vmap`, or pass a list of them."
        )
    count, shards = len(markets.supply), len(devices or [None])
    stored = sum(leaf.nbytes for leaf in jax.tree.leaves(markets) if eqx.is_array(leaf))
    require_memory(
        5 * stored / shards, f"A batch of {count:,} such markets", "Solve it in parts, or over more devices."
    )
    with traced_afresh(markets, solver._user_call(markets) if isinstance(solver, Chooser) else None):
        require_memory(
            profile(markets).footprint, "Each market of this batch", "Solve them one by one, or smaller ones."
        )
        plain, chunk_size = unlabelled(markets), chunk_size or chunk_size_for(markets)
        if devices or not is_eager((plain, solver)):
            batch = _solve_on_devices(plain, solver, chunk_size, mesh_of(devices) if devices else None)
        else:
            batch = _solve_on_cores(plain, solver, chunk_size)
    return eqx.tree_at(lambda eq: eq.market, batch, markets._masked(), is_leaf=lambda node: node is None)


@eqx.filter_jit
def _solve_on_devices(markets: Market, solver: Chooser | None, chunk_size: int, mesh: Mesh | None) -> Equilibrium:
    return on_devices(lambda part: untyped(_solve_chunks, part, solver, chunk_size), markets, mesh)


def _solve_chunks(markets: Market, solver: Chooser | None, chunk_size: int) -> Equilibrium:
    def solved(market: Market, adjoint: Resumed | None = None) -> Equilibrium:
        return eqx.tree_at(lambda eq: eq.market, solve(market, solver, adjoint=adjoint), None)

    count = len(markets.supply)
    # More lanes share each kernel's overhead, but the last straggler keeps them all running, which a CPU pays for.
    width = min(chunk_size, math.isqrt(count) // 2 if jax.default_backend() == "cpu" else count)
    if not profile(markets).convex and 1 < width < count and isinstance(solver, Chooser | None):
        method = (solver or Auto())._choose(jax.tree.map(lambda x: x[0], markets))[0]
        if method._pauses:
            endings = search_in_lanes(*tree_stop_gradient((markets._masked(), method)), width)
            return in_chunks(lambda each: solved(*each), (markets, Resumed(endings)), chunk_size)
    return in_chunks(solved, markets, chunk_size)


def _solve_on_cores(markets: Market, solver: Chooser | None, chunk_size: int) -> Equilibrium:
    """XLA cannot spread the small kernels of small markets over cores, so each core takes a part of the batch."""
    count = len(markets.supply)
    threads = min(cores(), count // chunk_size)
    if threads < 2 or not profile(markets).takes_one_core:
        return _solve_on_devices(markets, solver, chunk_size, None)
    size = math.ceil(count / threads)
    calls = [(markets, solver, np.int32(start), size, chunk_size) for start in range(0, count, size)]
    return _joined(side_by_side(tuned(_solve_part, OWN_REDUCTIONS), calls), count)


def _solve_part(markets: Market, solver: Chooser | None, start: Count, size: int, chunk_size: int) -> Equilibrium:
    part = jax.tree.map(lambda x: x.at[start + jnp.arange(size, dtype=start.dtype)].get(mode="clip"), markets)
    return _solve_chunks(part, solver, chunk_size)


@eqx.filter_jit
def _joined(parts: list[Equilibrium], count: int) -> Equilibrium:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *parts)


def map_chunks(function: Callable[[Any], Any], batch: Any, chunk_size: int, mesh: Mesh | None) -> Any:
    """`jax.vmap(function)(batch)` in equal chunks, which share one compilation. Each device loops by itself."""
    return on_devices(lambda part: in_chunks(function, part, chunk_size), batch, mesh)


def shard_traders(market: Market, devices: Sequence[Any] | None = None) -> Market:
    """The same market with its traders spread over devices. `solve` and its derivatives then run on all of them.

    As in the paper's decentralised process, devices exchange only sums over their traders: n numbers a step for
    `Tatonnement`, and an n x n matrix for the Newton solvers. If the devices do not divide the traders evenly, up to
    one fewer than their number of traders without income are added at the end; they buy nothing.

    Args:
        market: One dense family; not sparse, mixed or a network.
        devices: By default all, across hosts if `jax.distributed` is initialised. Each host passes the whole market.
    """
    market._refuse_quotas("shard_traders")
    mesh, traders = mesh_of(devices or jax.devices()), market.shape[0]
    rows = {len(x) for x in jax.tree.leaves(market.utility) if eqx.is_array(x) and x.ndim}
    if not market._traders.by_trader or rows != {traders}:
        raise ValueError(
            "Only a market of one dense family can be split by trader, and each of its arrays needs a row for each. "
            "For others, spread a batch with `solve_batch`."
        )
    size, names = -(-traders // mesh.size) * mesh.size, market.utility._labels.traders

    def spread(x: jax.Array) -> jax.Array:
        return jax.device_put(x, NamedSharding(mesh, PartitionSpec(mesh.axis_names)))

    utility = jax.tree.map(lambda x: spread(pad_rows(x, size)) if eqx.is_array(x) and x.ndim else x, market.utility)
    if names is not None:
        utility = utility.named([*names, *(f"padding {k}" for k in range(size - traders))])

    def wealth(market: Any) -> jax.Array:
        return next(vars(market)[name] for name in ("budgets", "endowments", "weights") if name in vars(market))

    padded = spread(jnp.pad(wealth(market), [(0, size - traders)] + [(0, 0)] * (wealth(market).ndim - 1)))
    if isinstance(market, NashBargaining) and market.disagreement is not None:
        market = eqx.tree_at(lambda m: m.disagreement, market, spread(pad_rows(market.disagreement, size)))
    return eqx.tree_at(lambda m: (m.utility, wealth(m)), market, (utility, padded))
