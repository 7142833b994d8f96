"""A market with quotas as the solvers see it: each quota is one more good. See `_model/charged.py`."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._families.utility import Utility
from .._model.abilities import HasFeasibleSet
from .._model.block import Earnings, Units
from .._model.charged import ChargedHomogeneous
from .._model.charged_sparse import ChargedSparse
from .._model.charges import Charges
from .._model.clearing import Clearing
from .._model.inputs import Fault, one_each, trader_fault
from .._model.preferences import TraderPreferences
from .._model.storage import DenseStorage, SparseStorage
from .._model.traders import Traders
from .._numerics.arrays import default_tolerance, divide, dot, einsum, select, tree_stop_gradient, unit
from .._numerics.groups import summed
from .._numerics.types import Data, GoodMask, PerGood, PerTrader, Plan, Scalar, TraderMask
from .base import Market
from .conflicts import conflicting_quotas
from .quotas import Quotas


class _QuotaClearing(Clearing):
    """The clearing rule of a market whose quotas are treated as further goods.

    `supply` ends with the quotas' bounds. `sizes` is the most that the whole supply could count towards each quota.
    """

    plain: Clearing
    sizes: Float[Array, " quotas"]
    amounts: Float[Array, " quotas"]  # The unit in which solvers count each quota.

    @property
    def _goods(self) -> int:
        return self.plain.supply.size

    @property
    def money(self) -> Scalar:
        return self.plain.money

    @property
    def stocked(self) -> GoodMask:
        return jnp.concatenate([self.plain.stocked, self.sizes > 0])

    @property
    def floors(self) -> PerGood | None:
        return None if self.plain.floors is None else jnp.pad(self.plain.floors, (0, self.sizes.size))

    @property
    def volume(self) -> PerGood:
        return jnp.concatenate([self.plain.volume, self.amounts])

    def units(self) -> Units:
        plain = self.plain.units()
        return plain._replace(goods=jnp.concatenate([plain.goods, self.amounts]), stocked=self.stocked)

    def incomes(self, prices: PerGood) -> PerTrader:
        return self.plain.incomes(prices)

    def shares(self, prices: PerGood, units: Units, earnings: Earnings | None = None) -> PerTrader:
        return self.plain.shares(prices, units)

    def overspending(self, spending: PerTrader, incomes: PerTrader) -> PerTrader:
        return self.plain.overspending(spending, incomes)

    def level(self, values: PerGood) -> Scalar:
        return unit(self.money)

    def unsold_share(self, prices: PerGood, unsold: PerGood) -> Scalar:
        """Measure the goods that have a price but no buyer, and the quotas that have a price but are slack.

        The price of a slack quota counts against the money, which a subsidy can leave far below the goods' worth.
        """
        goods = self._goods
        forgone = dot(prices[goods:], jnp.where(self.sizes > 0, unsold[goods:], 0))
        worth = jnp.minimum(self.money, dot(prices, self.units().goods))
        return jnp.maximum(self.plain.unsold_share(prices[:goods], unsold[:goods]), divide(forgone, worth))


class Rationed(Market):
    """A market whose prices, supply and demand list the goods and then the quotas."""

    market: Any  # A `WithQuotas`, which is built on this class.

    @property
    def quotas(self) -> Quotas:
        """The market's quotas, with the bounds that hold at its present supply."""
        assert self.market.quotas is not None
        return self.market.quotas._at(self.market.supply)

    @property
    def utility(self) -> Utility:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.market.utility

    @property
    def shape(self) -> tuple[int, int]:
        return self.market.shape[0], self.market.shape[1] + self.quotas.bound.shape[-1]

    @property
    def supply(self) -> PerGood:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The supply of each good, followed by the bound of each quota.

        A bound that no allocation can reach is brought near, where it is still slack and does no harm to scaling.
        """
        beyond = 2 * tree_stop_gradient(self._sizes)
        return jnp.concatenate([self.market.supply, jnp.minimum(self.quotas.bound, beyond)], axis=-1)

    @property
    def _sizes(self) -> Float[Array, " quotas"]:
        return (jnp.abs(self.quotas.matrix).max(axis=-2) * self.market.supply[..., None, :]).sum(axis=-1)

    def with_quota_prices(self, prices: PerGood, quota_prices: Data) -> PerGood:
        names, count = self.quotas._labels.traders, self.quotas.bound.size
        own = one_each(quota_prices, count, "quota_prices", "quota", prices, names)
        return jnp.concatenate([prices, own.astype(prices.dtype)])

    def _as_prices(self, prices: Data, what: str = "prices") -> PerGood:
        """Convert prices for the goods and quotas. If only the goods' are given, the quotas' prices are 0."""
        if getattr(prices, "shape", None) == self.shape[1:]:
            return jnp.asarray(prices, self.market.supply.dtype)
        return self.with_quota_prices(self.market._as_prices(prices, what), 0)

    @property
    def _traders(self) -> Traders:
        traders, (matrix, types) = self.market._traders, self.quotas._charges
        bounds = self.supply[..., self.market.shape[1] :]

        def charged(group: TraderPreferences, rows: slice) -> TraderPreferences:
            own = Charges(matrix[..., rows, :]) if types is None else Charges(matrix, types[..., rows])
            if isinstance(group._storage, SparseStorage):
                return ChargedSparse(group, own, bounds, self.market._clearing.budgets[..., rows] > 0)
            if isinstance(group, HasFeasibleSet):
                return group._under_quotas(own.by_trader(), bounds)
            return ChargedHomogeneous(group, own.by_trader(), bounds)

        return Traders(tuple(map(charged, traders.groups, traders.rows)))

    @property
    def _clearing(self) -> Clearing:
        return _QuotaClearing(self.supply, self.market._clearing, tree_stop_gradient(self._sizes), self._amounts)

    @property
    def _amounts(self) -> Float[Array, " quotas"]:
        """Each quota's unit for the solvers, which is smaller for a tight cap, so that it is met to its own size.

        A cap on all that a trader can buy is like a good whose supply is the bound. The price of any other cap may stay
        near the goods' prices or grow as the bound shrinks, and the geometric mean of the two units serves both cases.
        """
        quotas, sizes, stocked = tree_stop_gradient((self.quotas, self._sizes, self.market.supply > 0))
        cap = (quotas.matrix >= 0).all(axis=(-2, -1)) & (quotas.bound > 0)
        part = jnp.where(cap, jnp.minimum(divide(quotas.bound, sizes), 1), 1)
        inescapable = ((quotas.matrix > 0) | ~stocked[..., None, None, :]).all(axis=-1).any(axis=-1)
        return unit(sizes * jnp.where(inescapable, part, jnp.sqrt(part)))

    def _refined(self, prices: PerGood, plan: Plan) -> Plan:
        """Return the plan with the utility that traders without money make from the goods that a quota gives them.

        This matters for a plan of recipes, which records the utility that is made.
        """

        def with_gifts_used(group: TraderPreferences, own: Plan, funded: TraderMask) -> Plan:
            if isinstance(storage := group._storage, DenseStorage | SparseStorage):
                return own
            used = storage.compress(jnp.where(funded[:, None], 0, storage.expand(own)))
            # What the bundles do not determine, such as a constraint's multiplier, stays as it was.
            used = jax.tree.map(lambda new, old: old if new is None else new, used, own, is_leaf=lambda x: x is None)
            return jax.vmap(select)(funded, own, used)

        return self.market._traders.each(with_gifts_used, plan, self._clearing.units().funded)

    def _excess_scales(self, clearing: Clearing, prices: PerGood, plan: Plan) -> PerGood:
        """Return the amounts against which the certificate measures the excess of each good and each quota.

        A quota is judged against what it allows: its bound, or the sum of its negative terms if that is larger.
        """
        quotas, traders, plan = tree_stop_gradient((self.quotas, self._traders, plan))
        credits = summed(
            traders.each(lambda g, own: einsum("kij,ij->k", jnp.maximum(-g.charges.matrix, 0), g._bundles(own)), plan)
        )
        # A bound of 0 may allow nothing at all, and then what rounding leaves of an amount must not count against it.
        # No real money may go to that remainder, or a ban on an essential good would pass at a huge price.
        incomes = clearing.incomes(prices)
        affordable = divide(jnp.where(incomes > 0, incomes, jnp.inf).min(), prices[self.market.shape[1] :], jnp.inf)
        least = jnp.minimum(default_tolerance(credits) ** 0.5 * self._sizes, jnp.abs(affordable))
        bounds = jnp.where(quotas.bound == 0, least, jnp.minimum(jnp.abs(quotas.bound), self._sizes))
        return jnp.concatenate([self.market._clearing.volume, unit(jnp.maximum(bounds, credits))])

    def _least(self, matrix: Float[Array, "*quotas traders goods"]) -> Float[Array, " *quotas"]:
        """Return the least that any allocation counts towards each quota.

        Each good then goes to the trader for whom it counts least, or to nobody.
        """
        return dot(jnp.minimum(matrix.min(axis=-2), 0), self.market.supply)

    def _named(self, where: Array, message: str, values: Any = 0.0) -> Fault:
        return trader_fault(where, message, values)._replace(labels=self.quotas._labels)

    def _own_faults(self) -> list[Fault]:
        matrix, bound = self.quotas.matrix, self.quotas.bound
        undefined = ~(jnp.isfinite(matrix).all(axis=(1, 2)) & (bound > -jnp.inf))
        shortfall, capped = self._least(matrix) - bound, []
        if all(isinstance(group, HasFeasibleSet) for group in self._traders.groups):
            funded = self._clearing.units().funded
            excess = summed(self._traders.each(lambda group, own: group._least_counted(own), funded)) - bound
            message = (
                "Quota {trader} cannot be met: its traders' own limits fall short of it by {value}. Any who have "
                "no money hold nothing. Loosen it."
            )
            capped.append(self._named(excess > default_tolerance(bound) * jnp.abs(bound), message, excess))
        return [
            *self.market._own_faults(),
            self._named(undefined, "Quota {trader} is not a number. Its matrix must be finite; its bound may be inf."),
            self._named(
                shortfall > default_tolerance(bound) * jnp.abs(bound),
                "Quota {trader} cannot be met: the whole supply falls short of it by {value}. Loosen it.",
                shortfall,
            ),
            *capped,
        ]

    def _raise_conflict(self) -> None:
        """Raise `ValueError` if no allocation meets the quotas within the traders' straight limits."""
        names = [
            self.quotas._labels.trader(k)
            for k in conflicting_quotas(self._traders, self.supply, self._clearing.units().funded)
        ]
        if names:
            subject = f"Quota {names[0]} cannot" if len(names) == 1 else f"Quotas {', '.join(names)} cannot all"
            raise ValueError(f"{subject} be met within the supply and the traders' feasible sets. Loosen one of these.")

    @property
    def _may_be_obstructed(self) -> bool:
        return True

    def _obstacles(self, prices: PerGood, plan: Plan) -> list[Fault]:
        """Return the faults that a stalled solve brings out, including quotas that conflict.

        Where quotas conflict, their prices run away in a direction that proves it, by Farkas' lemma.
        """
        goods = self.market.shape[1]
        weights, sizes = jnp.maximum(prices[goods:], 0), self._sizes
        room = dot(weights, self.supply[goods:]) - self._least(einsum("k,kij->ij", weights, self.quotas.matrix))
        total, margin = dot(weights, sizes), default_tolerance(prices) ** 0.5
        involved = weights * sizes > 0.01 * total
        runaway = margin * total > self._clearing.money
        # A tiny cap has a huge price too, but the room that it leaves is its whole bound.
        scales = jnp.where(self.supply[goods:] == 0, sizes, jnp.minimum(jnp.abs(self.supply[goods:]), sizes))
        return [
            *self.market._obstacles(prices[:goods], plan)[:-1],
            self._named(
                involved & (room < -margin * total),
                "Quota {trader} cannot be met together with the others. Loosen it, or one that opposes it.",
            ),
            self._named(
                involved & runaway & (room < margin * dot(weights, scales)),
                "Quota {trader} cannot be met unless a trader gets nothing of use to them. Loosen it.",
            ),
        ]
