"""One large market, with its traders spread over devices."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from .._markets import Market, NashBargaining
from .._markets.common import Need, require
from .._runtime.meshes import mesh_of, pad_rows


def shard_traders(market: Market, devices: Sequence[Any] | None = None) -> Market:
    """Spread a market's traders over devices, so that `solve` and its derivatives run on all of them.

    As in the paper's decentralised process, devices exchange only sums over their traders: an array of shape (goods,)
    at each step of `Tatonnement`, and one of shape (goods, goods) for the Newton solvers. If the devices do not divide
    the traders evenly, traders without income are added at the end until they do. Those buy nothing.

    Args:
        market: A market of one dense family. It cannot be sparse, mixed or a network.
        devices: The devices to use. By default these are all of them, across hosts if `jax.distributed` is initialised.
            Each host passes the whole market.

    Returns:
        The same market, with its traders' arrays sharded by row.

    Raises:
        ValueError: The market is not of one dense family, or something other than prices ties its traders together.

    Examples:
        >>> market = jm.FisherMarket(jm.Linear([[3, 2], [1, 4]]))
        >>> jm.shard_traders(market, jax.devices()[:1]).shape
        (2, 2)
    """
    require(market, "shard_traders", Need.SEPARATE_TRADERS)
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
