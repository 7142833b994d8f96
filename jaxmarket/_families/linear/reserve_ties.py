"""Finding where a pacing market's sales are undecided, because a reserve exactly equals what a bidder will pay.

A bidder who keeps money bids their whole value, and a good that is partly unsold costs its reserve. If purchases link
the two, directly or through paced bidders, then more or less can be sold at the same prices. Revenue is then not
unique, and it jumps when the reserve moves.
"""

import jax
import jax.numpy as jnp

from ..._model.kkt import ActiveSet
from ..._model.shortcuts import UndecidedSales
from ..._numerics.tables import Table
from ..._numerics.types import Flag, GoodMask, PerGood, TraderMask


def undecided_sales(table: Table, active_set: ActiveSet, reserves: PerGood, breaks_even: TraderMask) -> UndecidedSales:
    """Mark what is undecided on this active set. A trader who `breaks_even` on an unpaced bid is indifferent to it."""
    buying, _, keeping, unsold = active_set.active
    links = buying.astype(jnp.float32)  # A product with them is several times quicker than a reduction of flags.

    def buyers_of(goods: GoodMask) -> TraderMask:
        return table.dot_rows(links, goods.astype(links.dtype)) > 0

    def bought_by(traders: TraderMask) -> GoodMask:
        return table.dot_columns(links, traders.astype(links.dtype)) > 0

    def linked_to(traders: TraderMask) -> TraderMask:
        def spread(state: tuple[TraderMask, Flag]) -> tuple[TraderMask, Flag]:
            more = state[0] | buyers_of(bought_by(state[0]))
            return more, (more != state[0]).any()

        return jax.lax.while_loop(lambda state: state[1], spread, (traders, traders.any()))[0]

    resting = unsold & (reserves > 0)
    unpaced = linked_to(buyers_of(resting)) & keeping
    traders = linked_to(unpaced)
    plan = buying & table.by_row(traders)
    return UndecidedSales(plan, bought_by(traders) & resting, unpaced, unpaced & ~breaks_even)
