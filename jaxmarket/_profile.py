"""What kind of market it is and how large, as far as its shapes tell. Solvers are chosen by this."""

from typing import NamedTuple

from ._blocks.closed_form import ClosedFormBlock
from ._blocks.concave import ConcaveBlock
from ._blocks.linear import LinearBlock
from ._blocks.smooth import ShareBlock, SmoothBlock
from ._conditions import Conditions
from ._inputs import unlabelled
from ._markets import Market
from ._numerics.arrays import is_double
from ._numerics.programs import by_shape
from ._numerics.separability import Structure
from ._numerics.tables import Sparse
from ._pools.paths import Paths, room_for_paths
from ._pools.shortlist import worth_screening
from ._preferences.abilities import Oracle, domain_of
from ._preferences.stated import Searched
from ._preferences.traders import Traders

_FEWEST_TO_MATCH = 4096  # With fewer amounts, a second method would take longer to compile than it could save.
_FEWEST_TO_ANNEAL = 2000  # Traders; likewise.


class Profile(NamedTuple):
    """See the module's docstring.

    Attributes:
        own_demand: Every trader's demand is a smooth function of prices, and for some it is a user's formula.
        unbounded_demand: It is smooth, and grows without limit as a wanted good's price falls, so no such good is free.
        smooth_value: The traders are one dense group whose utility is twice differentiable.
        crowded: It is worth screening.
        annealed: It is a large sparse linear or pacing market in float64.
        written_sum: It is large, and its one utility is a user's sum over goods, or an increasing function of that.
        convex: One start is as good as another, so markets of this shape take about as many steps as each other.
        footprint: Roughly how many bytes the default solver needs.
    """

    own_demand: bool
    unbounded_demand: bool
    smooth_value: bool
    crowded: bool
    annealed: bool
    written_sum: bool
    convex: bool
    footprint: int

    @property
    def small(self) -> bool:
        """Whether a Newton-type solve takes seconds to compile and milliseconds to run."""
        return self.footprint < 50_000_000

    @property
    def takes_one_core(self) -> bool:
        """Whether its kernels are too small for XLA to spread over cores, so that markets must be spread instead."""
        return self.footprint <= 2**20


def _is_written_sum(conditions: Conditions, traders: Traders) -> bool:
    block, *others = conditions.block.parts
    separable = isinstance(block, ConcaveBlock) and block.structure is not Structure.GENERAL
    plain = not others and conditions.clearing.floors is None
    return separable and plain and traders.dense and traders.any_has(Searched)


def _suits_annealing(conditions: Conditions) -> bool:
    block, *others = conditions.block.parts
    sparse = isinstance(block, LinearBlock) and isinstance(block.values, Sparse) and not others
    large = conditions.units.shares.size >= _FEWEST_TO_ANNEAL and is_double(conditions.units.goods)
    return sparse and large and conditions.clearing.fixed_incomes


@by_shape
def _profile(market: Market) -> Profile:
    traders, (count, goods), room = market._traders, market.shape, room_for_paths(market, 1)
    conditions = Conditions.of(market) if room is None else Paths.empty(market, room).conditions(market)
    blocks, pooled = conditions.block.parts, traders.any_has(Oracle)
    through_incomes = 0 if conditions.clearing.fixed_incomes else 6 * goods**2 + 40 * count * goods
    # Newton's log prices cannot rest on a floor.
    smooth = all(isinstance(block, SmoothBlock) for block in blocks) and conditions.clearing.floors is None
    return Profile(
        own_demand=smooth and any(isinstance(block, ClosedFormBlock) for block in blocks),
        unbounded_demand=smooth and all(isinstance(b, ShareBlock) and b.traits.unique_prices for b in blocks),
        smooth_value=traders.dense and domain_of(traders.groups[0]) is not None,
        crowded=not pooled and worth_screening(conditions),
        annealed=_suits_annealing(conditions),
        written_sum=_is_written_sum(conditions, traders) and count * goods >= _FEWEST_TO_MATCH,
        convex=conditions.convex,
        footprint=(sum(block.workspace for block in blocks) + through_incomes) * market.supply.dtype.itemsize,
    )


def profile(market: Market) -> Profile:
    """Of a market, or of each market of a batch."""
    return _profile(unlabelled(market), market.supply.ndim - 1)
