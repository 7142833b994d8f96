"""Traders with any smooth concave utility, homogeneous or not, and bounds on each good.

The free variable is each trader's marginal utility of money, lambda. Pairs: the amount above its lower bound with
`lambda p_j + w_j - du/dx_j`; the upper bound's multiplier w_j with the room below that bound; and unspent money with
lambda. The balance is the budget.

Marginal utilities are divided by the bundle's worth at them. The conditions are then the same for every increasing
function of a utility, and lambda stays near 1 however steep that is. A trader who can be sated has no such worth at
their best bundle, so theirs is fixed at the first.
"""

from typing import Any, ClassVar, Protocol, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._model.block import (
    Arrays,
    Block,
    CurvedStep,
    Equations,
    Homotopy,
    Local,
    Pair,
    PseudoTransient,
    Scales,
    SchurComplement,
    Traits,
    Units,
    centred,
    partner,
)
from ..._numerics.arrays import divide, dot, epsilon, negligible, tree_stop_gradient, unit
from ..._numerics.curvature import Column, Curvature, curvature_at, row_sums, slopes, within_domain
from ..._numerics.jaxpr.separability import Structure, structure_of
from ..._numerics.linalg.systems import PriceMatrix, Product, combine
from ..._numerics.tables import Dense
from ..._numerics.types import Allocation, Count, Flag, PerGood, PerTrader, Scalar

_CHARGING = 1e4  # Lower bounds are charged for once the barrier is this far below the part of the supply they leave.


class Valued(Protocol):
    def _value(self, allocation: Allocation) -> PerTrader: ...


class ConcaveBlock(Block):
    """See the module's docstring.

    Attributes:
        room: Between the bounds; 1 where there is no upper one.
        first: The amounts above the lower bounds at the start.
        first_slopes: The utility's slopes there.
    """

    utility: Valued
    lower: Allocation
    room: Allocation
    buys: Bool[Array, "traders goods"]
    capped: Bool[Array, "traders goods"]
    first: Allocation
    first_slopes: Allocation
    satiable: Bool[Array, "traders 1"]
    charged: Flag
    units: Units
    structure: Structure = eqx.field(static=True)
    traits: ClassVar = Traits(linear=False, symmetric=False, convex=False)

    def __init__(
        self, utility: Valued, wanted: Bool[Array, "traders goods"], bounds: tuple[Allocation, Allocation], units: Units
    ):
        (lower, upper), value = bounds, tree_stop_gradient(utility)._value
        goods = units.goods[None]
        self.utility, self.units, self.lower = utility, units, lower / goods
        self.structure, self.charged = structure_of(value, lower), jnp.bool_(True)
        self.buys = wanted & (upper > lower) & units.stocked[None]
        bounded = self.buys & jnp.isfinite(upper)
        room = jnp.where(bounded, (jnp.where(bounded, upper, 0) - lower) / goods, 1)
        most = tree_stop_gradient(jnp.where(bounded, room, jnp.inf))
        share = unit(units.shares)[:, None] * unit(1 - self.committed)[None]
        fixed = tree_stop_gradient(self.lower)
        self.first = within_domain(lambda x: value(x * goods), fixed, share, most / 2)[0]
        probes = jnp.stack([self.first, 1e-9 * self.first, jnp.minimum(most, 2)])
        self.first_slopes, scarce, plenty = tree_stop_gradient(eqx.filter_vmap(self._slopes)(probes))
        # A good with no slope even where there is hardly any is not wanted, and would only blur the equations.
        self.buys &= ((self.first_slopes != 0) | (jnp.abs(scarce) > 0)) & units.funded[:, None]
        self.capped = self.buys & bounded
        self.room = jnp.where(self.capped, room, 1)
        # Beyond a best bundle some slope is negative, or all are zero.
        self.satiable = (row_sums(self.buys & ~(plenty >= 0)) > 0) | (row_sums(self.buys & (plenty > 0)) == 0)

    @property
    def workspace(self) -> int:
        return super().workspace + (self.structure is Structure.GENERAL) * 8 * self.lower.size * self.units.goods.size

    @property
    def committed(self) -> PerGood:
        """The part of each good that the lower bounds take."""
        return tree_stop_gradient(jnp.where(self.units.funded[:, None], self.lower, 0).sum(axis=0))

    def _inside(self, above: Allocation) -> Allocation:
        """Just inside the lower bounds, on which slopes may be infinite."""
        floor = negligible(above) ** 0.5 + 4 * epsilon(above) * tree_stop_gradient(self.lower)
        return jnp.where(self.units.funded[:, None], jnp.where(above < floor, floor, above), self.first)

    def _slopes(self, above: Allocation) -> Allocation:
        goods = self.units.goods[None]
        bundle = (self.lower + jnp.where(self.buys, above, self._inside(0 * self.first))) * goods
        return jnp.where(self.buys, slopes(self.utility._value, bundle) * goods, 0)

    def _size(self, slope: Allocation, above: Allocation) -> Column:
        """What to divide the slopes by."""
        worth = row_sums(jnp.where(self.satiable, jnp.abs(self.first_slopes) * self.first, jnp.abs(slope) * above))
        return jnp.where(worth == 0, 1, worth) / unit(self.units.shares)[:, None]

    def marginal(self, above: Allocation) -> Allocation:
        slope = self._slopes(above := self._inside(above))
        return slope / self._size(slope, above)

    def curvature(self, above: Allocation) -> Curvature:
        """Minus the Jacobian of `marginal`."""
        inside = self._inside(above)
        slope, curvature = curvature_at(self._slopes, inside, self.structure)
        size = self._size(slope, inside)
        curvature, marginal = curvature.scaled(1 / size, jnp.ones_like(slope)), slope / size
        # The growth of the size, in which an outer function's curvature cancels.
        growth = (jnp.abs(marginal) - curvature.base_times(jnp.sign(slope) * inside)) / unit(self.units.shares)[:, None]
        curvature = Curvature(curvature.base, marginal, jnp.where(self.satiable, curvature.right, growth))
        return curvature.scaled(jnp.ones_like(size), (self.buys & (inside == above)).astype(above.dtype))

    def _bundle(self, above: Allocation) -> Allocation:
        return jnp.where(self.units.funded[:, None], self.lower + above, 0)

    def _paid_for(self, above: Allocation) -> Allocation:
        return jnp.where(self.charged, self._bundle(above), above)

    def pairs(self, incomes: PerTrader, weights: PerTrader) -> tuple[Pair, ...]:
        each = weights / (self.buys.sum(axis=1, dtype=weights.dtype) + 1)
        return Pair(self.buys, each[:, None]), Pair(self.capped, each[:, None]), Pair(self.units.funded, each)

    def start(self, prices: PerGood, incomes: PerTrader, targets: Arrays) -> Local:
        worth = jnp.ones_like(incomes)
        return centred((targets[0] / self.first, self.room - self.first, worth), targets, worth)

    def equations(self, local: Local, prices: PerGood, incomes: PerTrader) -> Equations:
        (above, rent, unspent), worth = local.quantities, local.free
        slacks = (worth[:, None] * prices[None] + rent - self.marginal(above), self.room - above, worth)
        balance = jnp.where(self.units.funded, dot(self._paid_for(above), prices) + unspent - incomes, worth - 1)
        return Equations(slacks, balance, self._bundle(above).sum(axis=0))

    def scales(self, local: Local, prices: PerGood, incomes: PerTrader) -> Scales:
        # If all goods are free, money alone says what a small price is.
        money, level = unit(incomes), jnp.maximum(prices.max(), 1e-2 / prices.size)
        cost = local.free[:, None] * prices[None]
        marginal = jnp.abs(cost + local.quantities[1] - local.slacks[0])
        affordable = jnp.minimum(self.room, money[:, None] / unit(prices)[None])
        # Where a trader is sated all terms of the slack vanish, and the first bundle's marginals give the size.
        sated = jnp.where(self.satiable, 1e-3 * jnp.abs(self.first_slopes) / self._size(marginal, self.first), 0)
        worth = unit(jnp.maximum(cost, marginal + sated))
        # Where a slope is infinite at zero, a tiny amount is no sign that it will vanish: curvature sets its size.
        curved = divide(worth, jnp.abs(self.curvature(local.quantities[0]).own), jnp.inf)
        amount = jnp.clip(curved, epsilon(prices) ** 0.5 * affordable, affordable)
        valued = jnp.where(self.buys, worth / unit(local.free)[:, None], jnp.inf).min(axis=0)
        return Scales(
            (amount, worth, money),
            (worth, affordable, jnp.maximum(local.free, 1e-3)),
            jnp.where(self.buys.any(axis=0), jnp.minimum(valued, level), jnp.inf),
        )

    def _overspending(self, worth: PerTrader) -> PerTrader | float:
        """What a step lets a trader overspend for each unit by which their lambda rises."""
        return 0.0

    def linearize(self, local: Local, prices: PerGood, incomes: PerTrader, gains: Arrays) -> SchurComplement:
        (buying, capping, keeping), worth, funded = gains, local.free, self.units.funded
        bundle, curvature = self._paid_for(local.quantities[0]), self.curvature(local.quantities[0])
        solve, transposed, substitution, _ = curvature.compliance(buying, capping)
        retreat = solve(buying * prices[None])  # What a trader gives up as money grows dearer.
        softness = divide(1, dot(retreat, prices) + keeping + self._overspending(worth))
        saving = transposed(prices)  # How the spending answers each price, at a fixed lambda.

        def change(shifts: Arrays, imbalance: PerTrader, step: PerGood) -> Local:
            above = solve(shifts[0] - buying * (worth[:, None] * step[None] + shifts[1]))
            dearer = jnp.where(
                funded, softness * (dot(above, prices) + dot(bundle, step) + shifts[2] - imbalance), imbalance
            )
            above -= retreat * dearer[:, None]
            rent = shifts[1] + capping * above
            slack = worth[:, None] * step[None] + dearer[:, None] * prices[None] + rent + curvature.times(above)
            return Local((above, rent, shifts[2] - keeping * dearer), (slack, -above, dearer), dearer)

        def demand(shifts: Arrays, imbalance: PerTrader) -> PerGood:
            return change(shifts, imbalance, jnp.zeros_like(prices)).quantities[0].sum(axis=0)

        income_effect = Product(Dense(bundle), retreat * softness[:, None], worth[:, None] * saving - bundle)
        matrix = combine([substitution(worth), PriceMatrix(jnp.zeros_like(prices), (income_effect,))])
        return SchurComplement(matrix, change, demand)

    def plan(self, local: Local, prices: PerGood, incomes: PerTrader) -> Allocation:
        return self._bundle(local.quantities[0]) * self.units.goods[None]


class BoundedBlock(ConcaveBlock, Homotopy, CurvedStep, PseudoTransient):
    """Bounds can fold the path. That is rare enough for plain steps to be tried first."""

    inertia: Scalar | None

    def __init__(self, *arguments: Any):
        super().__init__(*arguments)
        self.inertia = None

    @property
    def stiffness(self) -> Scalar:
        taken = self.committed.max()
        return jnp.where(taken > 0, _CHARGING / unit(1 - taken), 1)

    def softened(self, sharpness: Scalar) -> Self:
        """The lower bounds are free at first.

        A large barrier raises and distorts prices, which can put those bounds beyond a budget, and then the path has no
        point there. Once it is small they are charged for. For Stone-Geary traders that is a linear change in prices
        and spending, which `bent` steps follow exactly.
        """
        return eqx.tree_at(lambda block: block.charged, self, sharpness >= self.stiffness)

    @property
    def bending(self) -> Flag:
        return self.charged & (self.committed.max() > 0)

    def bent(self, local: Local, step: Local, prices: PerGood, rise: PerGood) -> Local:
        """Straight in what is spent above the lower bounds and in 1 / lambda, as Stone-Geary demand is.

        A trader's spare money may be a tiny difference, which the error of a straight step would wipe out.
        """
        (above, rent, unspent), (slack, room, worth) = local.quantities, local.slacks
        more, dearer, saved = step.quantities
        amounts = partner(above, more, prices[None], rise[None], (prices + rise)[None])
        slack = jnp.where(self.buys, partner(slack, step.slacks[0], above, more, amounts), slack + step.slacks[0])
        worths = worth / jnp.where(step.slacks[2] < 0.99 * worth, 1 - step.slacks[2] / worth, jnp.nan)
        unspent = partner(unspent, saved, worth, step.slacks[2], worths)
        free = local.free + step.free + (worths - worth - step.slacks[2])
        return Local((amounts, rent + dearer, unspent), (slack, room + step.slacks[1], worths), free)

    def lags_on(self, start: Count) -> Flag:
        return (start % 3 == 2) & (self.capped.any() | (self.committed.max() > 0))

    def lagging(self, inertia: Scalar) -> Self:
        return eqx.tree_at(lambda block: block.inertia, self, inertia, is_leaf=lambda x: x is None)

    def _overspending(self, worth: PerTrader) -> PerTrader | float:
        return 0.0 if self.inertia is None else divide(self.inertia * self.units.shares, worth)
