"""Telling near ties from true ones in a float32 linear market, before it is differentiated.

Prices do not care whether a trader also buys a good that is dearer by a part in a million, so the solver may leave such
a purchase in. Derivatives in the values do care. The purchase closes a cycle of traders and goods whose conditions
contradict each other slightly, and Newton steps then push money round that cycle at a steady rate. Following the push
until a purchase vanishes is a pivot of the network simplex method (Ahuja, Magnanti and Orlin, "Network Flows", 1993).
"""

import jax
import jax.numpy as jnp

from ..._model.block import Arrays
from ..._model.kkt import ActiveSet, KKTSystem, Point, PrimalDualSolution
from ..._numerics.arrays import add, divide, select, worst
from ..._numerics.jaxpr.doubled import doubled
from ..._numerics.tables import Table
from ..._numerics.types import Count, Flag, PerTrader
from .block import linear_block

_MOST_PIVOTS = 200
_STEPS_PER_PIVOT = 10  # Each absorbs about half of what can be absorbed, so the last ones are the push alone.
_TIE = 1e-9  # A relative slack that the doubled precision below cannot tell from zero.


def with_exact_ties(
    table: Table, cash: PerTrader | float, conditions: KKTSystem, solution: PrimalDualSolution
) -> PrimalDualSolution:
    """Pivot until the solution has only the exact equilibrium's purchases, or return it unchanged if that fails.

    `table` holds the values as the user gave them, and `cash` is what a unit of money is worth to its owner.
    """
    sizes = conditions.sizes(solution.point)

    def leads(point: Point) -> Arrays:
        """Return a number for each pair, which is positive where its quantity outweighs its slack."""
        return tuple(q * b - s * a for q, s, a, b in zip(point.quantities, point.slacks, *sizes, strict=True))

    def pivot(state: tuple[Point, Count, Flag]) -> tuple[Point, Count, Flag]:
        start, count, _ = state
        active_set = conditions.active_set(start, sizes)
        solve = conditions.linearize(start, active_set, sizes)

        def step(_: int, state: tuple[Point, Point, Point]) -> tuple[Point, Point, Point]:
            correction = solve(_exact_residual(table, cash, conditions, state[0], active_set))
            return add(state[0], correction, -1), correction, state[1]

        point, push, before = jax.lax.fori_loop(0, _STEPS_PER_PIVOT, step, (start, start, start))
        same = _same(active_set, conditions.active_set(point, sizes))
        # Changing many pairs at once can cycle, so stop just past the first that changes sides.
        each = zip(leads(start), leads(point), strict=True)
        overshoots = (jnp.where((old > 0) != (new > 0), jnp.abs(divide(new, old, jnp.inf)), 0) for old, new in each)
        crossing = 1 / (1 + worst(*overshoots))
        partway = add(start, add(point, start, -1), jnp.minimum(1.02 * crossing + 1e-3, 1))
        point = select(same, _pushed(point, push, before, active_set, sizes[1]), partway)
        return point, count + 1, ~same | ~_same(active_set, conditions.active_set(point, sizes))

    first = (solution.point, jnp.int32(0), jnp.bool_(True))
    point, _, going = jax.lax.while_loop(lambda state: state[2] & (state[1] < _MOST_PIVOTS), pivot, first)
    solved = ~going & (conditions.natural_residual(point, sizes) < 1e-4)
    return select(solved, PrimalDualSolution(point, conditions.active_set(point, sizes)), solution)


def _pushed(point: Point, push: Point, before: Point, active_set: ActiveSet, sizes: Arrays) -> Point:
    """Move the point along the steady part of the last two steps until a purchase, or some money kept, vanishes."""
    each = zip(active_set.active, push.quantities, before.quantities, point.slacks, sizes, strict=True)
    drift = [
        jnp.where(active & (jnp.abs(slack) > _TIE * size) & (jnp.abs(now - earlier) < 0.1 * jnp.abs(now)), now, 0)
        for active, now, earlier, slack, size in each
    ]
    drift[1] = jnp.zeros_like(drift[1])  # The budget pairs, whose slacks are not meant to vanish.
    length = divide(1, worst(*(jnp.where(d > 0, d / q, 0) for d, q in zip(drift, point.quantities, strict=True))))
    # That is the ratio test. What vanishes is set to exactly 0, so that its positive slack decides its side.
    each = zip(point.quantities, drift, strict=True)
    return point._replace(quantities=tuple(jnp.where(length * d > 0.9999 * q, 0, q - length * d) for q, d in each))


def _same(first: ActiveSet, second: ActiveSet) -> Flag:
    return jnp.stack([(a == b).all() for a, b in zip(first.active, second.active, strict=True)]).all()


def _exact_residual(
    table: Table, cash: PerTrader | float, conditions: KKTSystem, point: Point, active_set: ActiveSet
) -> Point:
    """Return the residual, with every slack worked out in doubled precision from the data as the user gave them.

    Rounding a price or a bid cancels round any cycle. Rounding any of the data, as scaling does, would break true ties.
    """
    block, units, reserves = linear_block(conditions), conditions.units, conditions.clearing.floors
    assert block.size is not None
    prices, bids = point.prices / units.goods, point.free[0] / block.size
    paid, offered = table.by_column(prices), table.by_row(bids)
    buying, keeping, above = doubled(
        lambda: (
            paid - offered * table.data,
            1 - bids * units.money * cash,
            prices if reserves is None else prices - reserves / units.money,
        )
    )
    residual = conditions.residual(point, active_set)
    slacks = (
        point.slacks[0] - jnp.where(block.values.data > 0, buying * table.by_column(units.goods), 1),
        residual.slacks[1],
        *(slack - jnp.where(units.funded, keeping, 1) for slack in point.slacks[2:-1]),
        point.slacks[-1] - jnp.where(units.stocked, above * units.goods, 1),
    )
    return residual._replace(slacks=slacks)
