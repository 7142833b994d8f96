"""A market with its goods or traders drawn again, with replacement, in the shape that it had."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._markets import ExchangeMarket, FisherMarket, Market, NashBargaining
from .._model.abilities import Homogeneous
from .._model.padding import axes_of, replaced
from .._numerics.types import PerTrader

_WEALTH = {FisherMarket: "budgets", NashBargaining: "weights", ExchangeMarket: "endowments"}


def copies_of(markets: Sequence[Market], key: PRNGKeyArray, over: str) -> Float[Array, " members"]:
    """How often each is drawn. Goods without supply and traders without income, such as padding, are no members."""
    units = [market._masked()._clearing.units() for market in markets]
    members = jnp.stack([own.stocked if over == "goods" else own.funded for own in units]).any(axis=0)
    ranks = jnp.cumsum(members, dtype=jnp.int32)
    drawn = jnp.searchsorted(ranks, jax.random.randint(key, ranks.shape, 1, ranks[-1] + 1, jnp.int32))
    dtype = units[0].goods.dtype
    return jnp.where(members, jnp.zeros(ranks.shape, dtype).at[drawn].add(members.astype(dtype)), 1)


def resampled(market: Market, counts: Float[Array, " members"], over: str) -> tuple[Market, PerTrader | None]:
    """The market with so many copies of each; and if one trader stands for several, for how many."""
    wealth = next(name for kind, name in _WEALTH.items() if isinstance(market, kind))
    if over == "goods":
        if isinstance(market, ExchangeMarket):
            raise ValueError(
                'An exchange economy\'s goods set its price level, and are no sample. Resample its "traders".'
            )
        return replaced(market, utility=market.utility._with_copies(counts), supply=market.supply * counts), None
    if all(isinstance(group, Homogeneous) for group in market._traders.groups):
        if (quotas := getattr(market, "quotas", None)) is not None:  # A quota cannot go to a trader who was not drawn.
            rows = quotas.matrix.shape[1]
            drawn = counts if quotas._types is None else jax.ops.segment_sum(counts, quotas._types, rows)
            matrix = jnp.where(drawn[None, :, None] > 0, quotas.matrix, 0)
            market = replaced(market, quotas=replaced(quotas, matrix=matrix))
        owned = getattr(market, wealth)
        return replaced(market, **{wealth: owned * counts.reshape(-1, *[1] * (owned.ndim - 1))}), counts
    return _repeated(market, counts), None


def _repeated(market: Market, counts: PerTrader) -> Market:
    """Other traders do not buy twice as much with twice the money, so the drawn ones take the places of the rest."""
    plain, traders = replaced(market, _extent=None), counts.size
    leaves, structure = jax.tree.flatten(plain)
    layout = axes_of(plain)
    if layout is None or not any("t" in axes.letters for axes in jax.tree.leaves(market.utility._layout())):
        raise ValueError(
            "These traders cannot be resampled, since it is not known which of their numbers belong to whom. "
            "Write your own utility with `Concave`, and use one family."
        )
    rows = jnp.repeat(jnp.arange(traders), counts.astype(jnp.int32), total_repeat_length=traders)
    each = zip(leaves, layout, strict=True)
    drawn = [jnp.take(x, rows, axes.letters.index("t")) if "t" in axes.letters else x for x, axes in each]
    return replaced(structure.unflatten(drawn), _extent=market._extent)
