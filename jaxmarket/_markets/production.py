"""Economies with producers and taxes."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._families.production.firms import Firms, Producer
from .._families.production.supply_chain import small_levels
from .._families.utility import Utility
from .._model.clearing import Production
from .._model.inputs import Fault, Labels, entry_fault, improper, one_each, trader_fault, unique_names
from .._model.padding import replaced
from .._model.traders import Traders
from .._numerics.arrays import divide, dot, tree_stop_gradient, unit
from .._numerics.tables import Dense
from .._numerics.types import Allocation, Count, Data, Flag, GoodMask, PerGood, PerTrader, Plan, TraderMask
from .base import Market, one_utility, promoted
from .common import Need
from .exchange import owners

_COSTING_ROUNDS = 6  # Only the order of magnitude is needed, and few chains of production are longer.


class ProductionEconomy(Market):
    """An exchange economy with producers, who make no profit, and taxes, which go back to the traders.

    Its equilibrium also has `levels`, `output` and `tax_revenue`. The equilibrium's `demand` is net of what producers
    make, so it can be compared with the endowments. Its `incomes` include tax revenue, which the economy's own
    `incomes(prices)` leaves out, since prices alone do not determine it.

    Args:
        utility: The consumers' preferences, or a list of them as in `FisherMarket`.
        endowments: What each consumer owns, of shape (traders, goods). A negative entry is a fixed demand, which is
            paid for before anything else.
        producers: `Activities`, `Sectors`, or a list of them.
        revenue_shares: Each consumer's share of the tax revenue, of shape (traders,). The shares are scaled to sum to
            1, and are equal by default.
        numeraire: The good, by number or name, whose price is 1. By default prices sum to 1.

    Raises:
        ValueError: If there are no producers, the arguments' shapes or names do not agree, the utility is
            `QuasiLinear`, or the numeraire is not one of the goods. The numbers' range is checked by `solve`.

    Examples:
        >>> firm = jm.Activities([[1, -1, -1]])
        >>> economy = jm.ProductionEconomy(jm.CobbDouglas([[9, 1, 0]]), [[0, 5, 3]], firm, numeraire=1)
        >>> eq = jm.solve(economy)
        >>> eq.prices.round(2).tolist(), eq.levels.round(2).tolist()
        ([6.0, 1.0, 5.0], [3.0])
    """

    utility: Utility
    endowments: Allocation
    producers: Producer | tuple[Producer, ...]
    revenue_shares: PerTrader
    numeraire: int | None = eqx.field(static=True)
    _known: tuple[Firms, Production] | None = eqx.field(default=None, init=False, repr=False)  # Only within a solve.

    def __init__(
        self,
        utility: Utility | Sequence[Utility],
        endowments: Data,
        producers: Producer | Sequence[Producer],
        revenue_shares: Data = None,
        numeraire: Hashable | None = None,
    ):
        listed = isinstance(producers, list | tuple)
        parts: Any = tuple(producers) if isinstance(producers, list | tuple) else (producers,)
        utility = one_utility(utility)
        if not parts or not all(isinstance(part, Producer) for part in parts):
            raise ValueError("producers must be Activities, Sectors or a list of them. With none, use ExchangeMarket.")
        if other := [part.shape[1] for part in parts if part.shape[1] != utility.shape[1]]:
            raise ValueError(
                f"A producer has {other[0]} goods and the consumers {utility.shape[1]}. Give all the same."
            )
        goods = Labels.shared([Labels(goods=part._labels.goods) for part in (utility, *parts)]).goods
        if utility._labels.goods is None and not hasattr(endowments, "columns"):
            utility = utility.named(goods=goods)
        utility, endowments, self.numeraire = owners(utility, endowments, numeraire)
        Labels.shared([Labels(goods=goods), Labels(goods=utility._labels.goods)])
        shares = 1 if revenue_shares is None else revenue_shares
        shares = one_each(shares, utility.shape[0], "revenue_shares", "trader", endowments, utility._labels.traders)
        whole = promoted((utility, endowments, parts if listed else parts[0], shares))
        self.utility, self.endowments, self.producers, self.revenue_shares = whole

    @property
    def supply(self) -> PerGood:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The total endowment of each good, of shape (goods,)."""
        return self.endowments.sum(axis=-2)

    @property
    def producer_names(self) -> Sequence[Hashable]:
        """The producers' names, or their numbers if they have none."""
        names: list[Hashable] = []
        for part in self._parts:
            names += part._labels.traders or range(len(names), len(names) + part.shape[0])
        return names

    @property
    def _parts(self) -> tuple[Producer, ...]:
        return self.producers if isinstance(self.producers, tuple) else (self.producers,)

    def _lacks(self) -> Mapping[Need, str]:
        return {
            Need.DEMAND: "Prices do not say how much a producer makes. Use `solve` or `find_equilibria`.",
            Need.SEPARATE_TRADERS: "Producers and taxes tie an economy together. Spread a batch with `solve_batch`.",
            Need.SAMPLE: "A production economy is not a random sample. For its elasticities, use `propagate`.",
        }

    def _prepared(self) -> "ProductionEconomy":
        return replaced(self, _known=(self._firms, self._clearing))

    @property
    def _firms(self) -> Firms:
        if self._known is not None:
            return self._known[0]
        funded = (self.endowments > 0).any(axis=1) | (self.revenue_shares > 0)
        return Firms(self._parts, self._essential_goods(funded), self.supply)

    def _essential_goods(self, funded: TraderMask) -> GoodMask:
        return self.utility._traders().essential_goods(funded) | (self.supply < 0)

    @property
    def _traders(self) -> Traders:
        return Traders((*self.utility._traders().groups, self._firms))

    @property
    def _clearing(self) -> Production:
        if self._known is not None:
            return self._known[1]
        shares, zero = self.revenue_shares / self.revenue_shares.sum(), jnp.zeros_like(self.supply)
        survey = _survey(*tree_stop_gradient((self._firms, self.endowments)))
        unsettled = zero, zero[0], zero > 0, zero[0]
        return Production(self.supply, self.endowments, self.numeraire, shares, *survey, *unsettled)

    def _refined(self, prices: PerGood, plan: Plan) -> Plan:
        # Rounding in the tax revenue can leave a consumer without income a trace of a negative one.
        bundles, firms = jax.tree.map(lambda x: jnp.maximum(x, 0), plan[:-1]), self._firms
        wanted = self.utility._traders().total(bundles) + jnp.maximum(-self.endowments, 0).sum(axis=0)
        owned, operation = jnp.maximum(self.endowments, 0).sum(axis=0), firms.technology._operation(prices)
        return *bundles, small_levels(operation, plan[-1], prices, owned, wanted, self._clearing.sizes)

    def _settled(self, prices: PerGood, plan: Plan) -> Production:
        firms, levels = self._firms, plan[-1]
        operation = firms.technology._operation(prices)
        made, revenue = dot(levels, operation.outputs), dot(levels, operation.taxes(prices))
        clearing = dataclasses.replace(self._clearing, made=made, revenue=revenue)
        incomes = clearing.incomes(prices)
        chain = firms.supply_chain(operation, levels, prices, self._essential_goods(incomes > 0))
        profit = firms.profit(operation, levels, prices, incomes.sum(), chain)
        return dataclasses.replace(clearing, needed=chain.goods, profit=profit)

    @property
    def _benchmark_prices(self) -> PerGood | None:
        return jnp.ones_like(self.supply) if self._firms.calibrated else None

    @property
    def _producer_labels(self) -> Labels:
        named = any(part._labels.traders for part in self._parts)
        return Labels(unique_names(self.producer_names, "producer") if named else None, self.utility._labels.goods)

    def _own_faults(self) -> list[Fault]:
        owned, shares = self.endowments, self.revenue_shares
        return [
            entry_fault(
                Dense(owned), ~jnp.isfinite(owned), "Trader {trader} owns {value} of good {good}. Make it finite."
            ),
            Fault(~(owned > 0).any(), "Nobody owns anything. Give at least one trader an endowment."),
            trader_fault(
                improper(shares), "Trader {trader} has revenue share {value}. Make it finite and at least 0.", shares
            ),
            Fault(shares.sum() == 0, "The revenue shares are all 0. Give at least one trader a positive share."),
            *self._firms.faults(self._producer_labels),
            trader_fault((owned < 0).any(axis=1) & ~self._clearing.units().funded, _IN_DEBT),
        ]

    @property
    def _may_be_obstructed(self) -> bool:
        return True

    def _obstacles(self, prices: PerGood, plan: Plan) -> list[Fault]:
        operation, clearing = self._firms.technology._operation(prices), self._settled(prices, plan)
        # Where a cycle of activities gains, their levels run away from the others' and cancel each other's inputs.
        moved = plan[-1] * (operation.outputs / clearing.units().goods[None]).max(axis=1)
        levels = jnp.where((moved > 1e-2 * moved.max()) & (moved > 100), plan[-1], 0)
        used, made = dot(levels, operation.inputs), dot(levels, operation.outputs)
        cycle = (self._firms.by_producer(levels) > 0) & (made >= 0.999 * used).all() & (made > 1.01 * used).any()
        message = "Producer {trader}, together with others, makes something from nothing. Check their inputs."
        return [
            trader_fault(cycle, message)._replace(labels=self._producer_labels),
            trader_fault(clearing.incomes(prices) < 0, _IN_DEBT),
            *super()._obstacles(prices, plan),
        ]


_IN_DEBT = (
    "Trader {trader} has a negative income: their fixed demands and their part of any subsidies cost more than they "
    "own. Lower those, or raise that trader's endowment."
)


@eqx.filter_jit
def _survey(firms: Firms, endowments: Allocation) -> tuple[PerGood, GoodMask, Flag]:
    """Return a natural amount of each good, which goods are dealt in at all, and whether anything is taxed."""
    owned = jnp.maximum(endowments, 0).sum(axis=0)
    uses, makes, taxed = firms.technology._links()
    dealt = (endowments != 0).any(axis=0) | (uses | makes).any(axis=0)
    if firms.calibrated:
        sizes = unit(owned + firms.technology._operation(jnp.ones_like(owned)).outputs.sum(axis=0))
    else:
        sizes = 1 / unit(_rough_prices(firms, owned, made=makes.any(axis=0)))
    return sizes, dealt, taxed.any()


def _rough_prices(firms: Firms, owned: PerGood, made: GoodMask) -> PerGood:
    """Return prices at which each endowment is worth 1 and what is made sells at its least cost.

    A good that is neither owned nor made has the price 0.
    """
    scarcity = divide(1, owned)

    def costed(number: Count, prices: PerGood) -> PerGood:
        # What can be made is priced by its endowment only as a last resort, since that may be a mere trace.
        prices = jnp.where((prices == 0) & (~made | (number >= _COSTING_ROUNDS)), scarcity, prices)
        # The inputs are chosen anew at these prices, or the result would depend on the goods' units.
        operation = firms.technology._operation(unit(prices))
        offers = divide(dot(operation.paid, prices)[:, None], operation.kept)
        best = jnp.where(offers > 0, offers, jnp.inf).min(axis=0)
        return jnp.where(best < jnp.inf, jnp.where(owned > 0, jnp.minimum(best, scarcity), best), prices)

    return jax.lax.fori_loop(0, 2 * _COSTING_ROUNDS, costed, jnp.zeros_like(owned))
