"""Classifying a market by its kind and size, as far as its shapes tell. Solvers are chosen by the result."""

import math
from typing import NamedTuple

from .._markets import Market
from .._model.abilities import Cornered, Oracle, Routed, domain_of
from .._model.inputs import unlabelled
from .._model.kkt import KKTSystem
from .._model.market import only_group
from .._model.pool import growing_pool
from .._model.shortcuts import Annealable, ListsBids, Matchable
from .._model.smooth_block import ShareBlock, SmoothBlock
from .._numerics.jaxpr.programs import by_shape
from .._numerics.tolerances import is_double
from .large.shortlist import worth_screening

_FEWEST_TO_MATCH = 4096  # With fewer amounts, a second method would take longer to compile than it could save.
_FEWEST_TO_ANNEAL = 2000  # Traders. With fewer, annealing too would take longer to compile than it could save.


class Profile(NamedTuple):
    """The facts about a market's kind and size by which its solver is chosen.

    Attributes:
        own_demand: Every trader's demand is a smooth function of prices, and for some it is a user's formula.
        unbounded_demand: Demand is smooth, and grows without limit as a wanted good's price falls, so no such good
            is free.
        smooth_value: The traders are one dense group whose utility is twice differentiable.
        crowded: The market has many more traders than goods, and is worth screening for the traders in doubt.
        contested: The market is any other large linear or pacing one, and is worth screening for the bids in doubt.
        annealed: The market is a large sparse linear or pacing one in float64.
        written_sum: The market is large, and its one utility is a user's sum over goods, or an increasing function of
            such a sum.
        convex: One start is as good as another, so markets of this shape take about as many steps as each other.
        has_rescues: The interior point has parts for this market that few markets need.
        seldom_rescued: It has such parts, but most markets of this kind do without them. Feasible sets and networks do
            not, since their prices are seldom unique.
        footprint: Roughly how many bytes the default solver needs.
    """

    own_demand: bool
    unbounded_demand: bool
    smooth_value: bool
    crowded: bool
    contested: bool
    annealed: bool
    written_sum: bool
    convex: bool
    has_rescues: bool
    seldom_rescued: bool
    footprint: int


def _is_written_sum(market: Market, conditions: KKTSystem) -> bool:
    group = only_group(market, Matchable)
    if group is None or conditions.clearing.floors is not None or math.prod(market.shape) < _FEWEST_TO_MATCH:
        return False
    return group._twin(conditions) is not None


def _suits_annealing(market: Market, conditions: KKTSystem) -> bool:
    group = only_group(market, Annealable)
    large = market.shape[0] >= _FEWEST_TO_ANNEAL and is_double(market.supply)
    return group is not None and large and conditions.clearing.fixed_incomes and group._bids(conditions) is not None


@by_shape
def _profile(market: Market) -> Profile:
    traders, (count, goods), pool = market._traders, market.shape, growing_pool(market, 1)
    conditions = market._conditions() if pool is None else pool().conditions(market)
    blocks = conditions.block.parts
    through_incomes = 0 if conditions.clearing.fixed_incomes else 6 * goods**2 + 40 * count * goods
    oracles = sum(group._oracle_workspace for group in traders.groups if isinstance(group, Oracle))
    numbers = sum(block.workspace for block in blocks) + through_incomes + oracles
    # Newton's log prices cannot rest on a floor.
    smooth = all(isinstance(block, SmoothBlock) for block in blocks) and conditions.clearing.floors is None
    has_rescues = not (conditions.clearing.fixed_incomes and conditions.block.traits.unique_prices)
    bidders, crowded = only_group(market, ListsBids), worth_screening(market, conditions)
    contested = bidders is not None and conditions.clearing.fixed_incomes and bidders._has_bids_to_list(conditions)
    annealed = _suits_annealing(market, conditions) and not (contested and goods > 4 * count)
    return Profile(
        own_demand=smooth and not all(isinstance(block, ShareBlock) for block in blocks),
        unbounded_demand=smooth and all(isinstance(b, ShareBlock) and b.traits.unique_prices for b in blocks),
        smooth_value=traders.dense and domain_of(traders.groups[0]) is not None,
        crowded=crowded,
        contested=contested and not (crowded or annealed),
        annealed=annealed,
        written_sum=_is_written_sum(market, conditions),
        convex=conditions.convex,
        has_rescues=has_rescues,
        seldom_rescued=has_rescues and not (traders.any_has(Cornered) or traders.any_has(Routed)),
        footprint=numbers * market.supply.dtype.itemsize,
    )


def profile(market: Market) -> Profile:
    """Return the profile of a market, or the one that all the markets of a batch share."""
    return _profile(unlabelled(market), market.supply.ndim - 1)
