"""Traders with any smooth concave utility, homogeneous or not, and bounds on each good.

The free variable is each trader's marginal utility of money, lambda. Pairs: the amount above its lower bound with
`lambda p_j + w_j - du/dx_j`; the upper bound's multiplier w_j with the room below that bound; and unspent money with
lambda. The balance is the budget.
"""

from collections.abc import Callable
from typing import ClassVar, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import constant, divide, dot, einsum, negligible, unit
from .._numerics.factors import InverseLU
from .._numerics.projected import row_jacobians, slopes
from .._numerics.systems import PriceMatrix, Product
from .._numerics.tables import Dense
from .._types import Allocation, PerGood, PerTrader
from .base import Arrays, Block, Equations, Local, Pair, Response, Scales, Traits, Units, centred


class Valued(Protocol):
    def _value(self, allocation: Allocation) -> PerTrader: ...


class ConcaveBlock(Block):
    utility: Valued
    lower: Allocation
    room: Allocation  # Between the bounds; 1 where there is no upper one.
    buys: Bool[Array, "traders goods"]
    capped: Bool[Array, "traders goods"]
    size: PerTrader
    units: Units
    separable: bool = eqx.field(static=True)
    traits: ClassVar = Traits(linear=False, symmetric=False)

    def __init__(
        self,
        utility: Valued,
        wanted: Bool[Array, "traders goods"],
        bounds: tuple[Allocation, Allocation],
        separable: bool,
        units: Units,
    ):
        lower, upper = bounds
        self.utility, self.separable, self.units, self.lower = utility, separable, units, lower / units.goods
        self.buys = wanted & (upper > lower) & units.funded[:, None] & units.stocked
        self.capped = self.buys & jnp.isfinite(upper)
        self.room = jnp.where(self.capped, (jnp.where(self.capped, upper, 0) - lower) / units.goods, 1)
        self.size = jnp.ones_like(units.shares)
        first = self._first_bundle()
        self.size = unit(divide((jnp.abs(constant(self)._marginal(first)) * first).sum(axis=1), units.shares))

    @property
    def workspace(self) -> int:
        return super().workspace + (0 if self.separable else 8 * self.lower.size * self.units.goods.size)

    def _first_bundle(self) -> Allocation:
        share = self.units.shares[:, None]
        return constant(jnp.where(self.buys, jnp.where(self.capped, jnp.minimum(share, self.room / 2), share), 0))

    def _marginal(self, above: Allocation) -> Allocation:
        """Marginal utilities, taken just inside the lower bounds, on which they may be infinite."""
        floor = negligible(above) ** 0.5
        bundle = (self.lower + jnp.where(above < floor, floor, above)) * self.units.goods
        return jnp.where(self.buys, slopes(self.utility._value, bundle) * self.units.goods / self.size[:, None], 0)

    def pairs(self, incomes: PerTrader, weights: PerTrader) -> tuple[Pair, ...]:
        each = weights / (self.buys.sum(axis=1, dtype=weights.dtype) + 1)
        return Pair(self.buys, each[:, None]), Pair(self.capped, each[:, None]), Pair(self.units.funded, each)

    def start(self, prices: PerGood, incomes: PerTrader, targets: Arrays) -> Local:
        above, worth = self._first_bundle(), jnp.ones_like(incomes)
        return centred((divide(targets[0], above), self.room - above, worth), targets, worth)

    def equations(self, local: Local, prices: PerGood, incomes: PerTrader) -> Equations:
        (above, rent, unspent), worth = local.quantities, local.free
        bundle = jnp.where(self.units.funded[:, None], self.lower + above, 0)
        slacks = (worth[:, None] * prices + rent - self._marginal(above), self.room - above, worth)
        balance = jnp.where(self.units.funded, dot(bundle, prices) + unspent - incomes, worth - 1)
        return Equations(slacks, balance, bundle.sum(axis=0))

    def scales(self, local: Local, prices: PerGood, incomes: PerTrader) -> Scales:
        money, level = unit(incomes), unit(prices.max())
        marginal = jnp.abs(self._marginal(local.quantities[0]))
        affordable = jnp.minimum(self.room, money[:, None] / unit(prices))
        # Where a trader is sated all terms of the slack vanish, and the first bundle's marginals give the size.
        sated = 1e-3 * jnp.abs(self._marginal(self._first_bundle()))
        worth = unit(
            jnp.maximum(
                local.free[:, None] * prices, jnp.minimum(marginal + sated, sated + local.free[:, None] * level)
            )
        )
        valued = jnp.where(self.buys, worth / unit(local.free)[:, None], jnp.inf).min(axis=0)
        return Scales(
            (affordable, worth, money),
            (worth, affordable, jnp.maximum(local.free, 1e-3)),
            jnp.where(self.buys.any(axis=0), jnp.minimum(valued, level), jnp.inf),
        )

    def _eliminate(
        self, above: Allocation, gain: Allocation, capping: Allocation
    ) -> tuple[Callable[[Allocation], Allocation], Callable[[Allocation], Allocation], Float[Array, "..."]]:
        """The curvature H, the inverse of `1 + gain (H + capping)`, and that inverse times `gain` as an array."""
        _, slope = jax.linearize(self._marginal, above)
        if self.separable:
            inverse = 1 / (1 + gain * (capping - slope(jnp.ones_like(above))))
            return lambda x: -slope(x), lambda x: inverse * x, inverse * gain
        eye = jnp.eye(above.shape[1], dtype=above.dtype)
        curvature = capping[..., None] * eye - row_jacobians(slope, above)
        rows = 1 / (1 + gain * jnp.abs(jnp.diagonal(curvature, axis1=1, axis2=2)))
        lu = jax.vmap(InverseLU.of)(rows[..., None] * (eye + gain[..., None] * curvature))
        solve = jax.vmap(InverseLU.solve)
        return lambda x: -slope(x), lambda x: solve(lu, rows * x), solve(lu, (rows * gain)[..., None] * eye)

    def linearize(self, local: Local, prices: PerGood, incomes: PerTrader, gains: Arrays) -> Response:
        (buying, capping, keeping), worth, funded = gains, local.free, self.units.funded
        bundle = jnp.where(funded[:, None], self.lower + local.quantities[0], 0)
        curvature, solve, compliance = self._eliminate(local.quantities[0], buying, capping)
        retreat = solve(buying * prices)  # What a trader gives up as money grows dearer.
        softness = divide(1, dot(retreat, prices) + keeping)

        def change(shifts: Arrays, imbalance: PerTrader, step: PerGood) -> Local:
            above = solve(shifts[0] - buying * (worth[:, None] * step + shifts[1]))
            dearer = jnp.where(
                funded, softness * (dot(above, prices) + dot(bundle, step) + shifts[2] - imbalance), imbalance
            )
            above -= retreat * dearer[:, None]
            rent = shifts[1] + capping * above
            slack = worth[:, None] * step + dearer[:, None] * prices + rent + curvature(above)
            return Local((above, rent, shifts[2] - keeping * dearer), (slack, -above, dearer), dearer)

        def demand(shifts: Arrays, imbalance: PerTrader) -> PerGood:
            return change(shifts, imbalance, jnp.zeros_like(prices)).quantities[0].sum(axis=0)

        income_effect = (Product(Dense(bundle), retreat * softness[:, None], worth[:, None] * retreat - bundle),)
        substitution = einsum("i,i...->...", worth, compliance)
        if self.separable:
            return Response(PriceMatrix(substitution, income_effect), change, demand)
        return Response(PriceMatrix(jnp.zeros_like(prices), income_effect, substitution), change, demand)

    def plan(self, local: Local, prices: PerGood, incomes: PerTrader) -> Allocation:
        return jnp.where(self.units.funded[:, None], (self.lower + local.quantities[0]) * self.units.goods, 0)
