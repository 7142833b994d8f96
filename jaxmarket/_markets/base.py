"""What every market has: traders, a clearing rule, and its ways of being ill-formed."""

import abc
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._families.mixed import Mixed
from .._families.utility import Utility
from .._model.abilities import HasFeasibleSet, Piecewise
from .._model.clearing import Clearing
from .._model.inputs import Fault, Labels, any_fault, as_floats, one_each, trader_fault
from .._model.market import MarketModel
from .._model.padding import Extent, axes_of, masked, replaced
from .._model.traders import Traders
from .._numerics.arrays import default_tolerance, dot, example_of, tree_stop_gradient
from .._numerics.jaxpr.fingerprints import Call, UserCode, jit_afresh, shapes_of
from .._numerics.types import Data, Flag, GoodMask, PerGood, PerTrader, Plan, TraderMask
from .common import MarketBase, Need, require

T = TypeVar("T")


class Market(MarketModel, MarketBase, UserCode):
    """The base class of the markets in which traders with utilities share goods.

    Build one of its subclasses: `FisherMarket`, `ExchangeMarket`, `NashBargaining` or `ProductionEconomy`. They all
    have the properties and methods below.

    Examples:
        >>> market = jm.FisherMarket(jm.CobbDouglas([[1, 3]]), budgets=8)
        >>> isinstance(market, jm.Market), market.shape
        (True, (1, 2))
        >>> market.excess_demand([1, 2]).round(2).tolist()
        [1.0, 2.0]
    """

    utility: eqx.AbstractVar[Utility]
    _extent: Extent | None = eqx.field(default=None, init=False, repr=False)  # Only `stack` sets it.
    _can_differ_in_size: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, int]:
        """The number of traders and the number of goods."""
        traders, goods = self.utility.shape[-2:]  # In a batch, a user's `shape` may have the batch's axes too.
        return traders, goods

    @property
    def trader_names(self) -> Sequence[Hashable]:
        """The traders' names, or their numbers if they have none."""
        return self.utility._labels.traders or range(self.shape[0])

    @property
    def good_names(self) -> Sequence[Hashable]:
        """The goods' names, or their numbers if they have none."""
        return self.utility._labels.goods or range(self.shape[1])

    def incomes(self, prices: Data) -> PerTrader:
        """Return what each trader can spend at the given prices.

        Args:
            prices: The price of each good, of shape (goods,). A dict or a pandas Series is matched by name.

        Returns:
            The incomes, of shape (traders,).

        Raises:
            ValueError: If the prices have the wrong shape or names.
        """
        return self._clearing.incomes(self._as_prices(prices))

    def excess_demand(self, prices: Data) -> PerGood:
        """Return the total demand for each good at the given prices, less its supply.

        Args:
            prices: The price of each good, of shape (goods,). A dict or a pandas Series is matched by name.

        Returns:
            The excess demand, of shape (goods,). It is negative for a good in surplus.

        Raises:
            ValueError: If the prices have the wrong shape or names, or the market is a batch. It is also raised for a
                market with quotas or producers, where the goods' prices alone do not determine demand.
        """
        require(self, "excess_demand", Need.DEMAND)
        return _excess_demand(self, self._as_prices(prices))

    def _as_prices(self, prices: Data, what: str = "prices") -> PerGood:
        prices = one_each(prices, self.shape[1], what, "good", self.supply, self.utility._labels.goods)
        return prices.astype(self.supply.dtype)

    @property
    def _traders(self) -> Traders:
        return self.utility._traders()

    def _user_calls(self) -> list[Call]:
        batch_axes = len(self._batch_shape)
        return [Call(call.function, *shapes_of(call.arguments, batch_axes)) for call in self.utility._user_calls()]

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.supply.shape[:-1]

    @property
    def _names(self) -> Labels:
        return self.utility._labels

    @property
    def _price_shape(self) -> tuple[int, ...]:
        return self.shape[1:]

    @property
    def _has_price_level(self) -> bool:
        return self._clearing.fixed_incomes

    @property
    def _has_kinks(self) -> bool:
        return any(map(self._traders.any_has, (Piecewise, HasFeasibleSet)))

    @property
    def _is_invalid(self) -> Flag:
        return any_fault(tree_stop_gradient(self)._quotas_as_goods()._faults(), self.supply)

    def _raise_fault(self, attempt: tuple[PerGood, Plan] | None = None) -> None:
        """Raise `ValueError` for the first thing that is wrong with the market, or that a failed attempt brings out."""
        market, attempt = tree_stop_gradient((self._quotas_as_goods(), attempt))
        for find in (market._faults, lambda: [] if attempt is None else market._obstacles(*attempt)):
            for fault in find():
                if message := fault.describe(self._names):
                    raise ValueError(message)

    def _layout(self) -> Any:
        """Return the layout that says how to pad this market, as `_model/padding.py` defines it."""
        return self

    @property
    def _real(self) -> tuple[TraderMask, GoodMask] | None:
        """Masks of the traders and goods that are not padding, or None if the market has no padding."""
        return None if self._extent is None else self._extent.real(self.shape)

    def _masked(self) -> Self:
        if self._extent is None or self._extent.sizes is None:
            return self
        plain = replaced(self, _extent=None)
        leaves, structure = jax.tree.flatten(plain)
        return replaced(
            structure.unflatten(masked(leaves, axes_of(plain) or [], self._extent.sizes)), _extent=self._extent
        )

    def _prepared(self) -> "Market":
        """Return the same market, holding any parts that are costly to trace and that a solve asks for many times."""
        return self

    def _refined(self, prices: PerGood, plan: Plan) -> Plan:
        """Return a solver's plan, with any amounts too small for it to resolve worked out from the prices."""
        return plan

    def _settled(self, prices: PerGood, plan: Plan) -> Clearing:
        """Return the clearing rule once the plan has fixed what is made and what is paid in taxes."""
        return self._clearing

    def _excess_scales(self, clearing: Clearing, prices: PerGood, plan: Plan) -> PerGood:
        """Return the amount against which the certificate measures each good's excess demand."""
        return clearing.volume

    @property
    def _benchmark_prices(self) -> PerGood | None:
        """Prices near an equilibrium's, if the market was calibrated to one."""
        return None

    @abc.abstractmethod
    def _own_faults(self) -> list[Fault]: ...

    def _faults(self) -> list[Fault]:
        units = self._clearing.units()
        return [*self._own_faults(), *self._traders.faults(units.stocked, units.funded)]

    @property
    def _may_be_obstructed(self) -> bool:
        return self._traders.any_has(HasFeasibleSet)

    def _obstacles(self, prices: PerGood, plan: Plan) -> list[Fault]:
        """Return the faults that only a solve can bring out, judged at the answer on which it stalled."""
        if not self._traders.any_has(HasFeasibleSet):
            return []
        clearing = self._settled(prices, plan)
        units = clearing.units()
        prices = jnp.where(jnp.isfinite(prices).all() & (prices.max() > 0), prices, units.money / units.goods)
        worth = dot(prices, units.goods)
        cost, in_set = self._traders.least_costs(prices, units.shares * worth)
        # With no bundle to be had, the multipliers prove a cost without limit.
        empty, margin = cost > 1e4 * worth, 1 - default_tolerance(prices) ** 0.5
        short = in_set < margin * cost  # The disagreement point is what costs.
        neediest = (cost == cost.max()) & (cost.sum() > margin * worth) & clearing.fixed_incomes
        unreachable = "Trader {trader} cannot get more than their disagreement utility"
        return [
            trader_fault(in_set > 1e4 * worth, "The feasible set of trader {trader} is empty. Loosen a constraint."),
            trader_fault(empty, f"{unreachable} within their feasible set. Lower it."),
            trader_fault(
                neediest & short, f"{unreachable} from the supply, if the others are to get theirs. Lower it."
            ),
            trader_fault(
                neediest,
                "The supply is too small for every trader to stay in their feasible set, and trader {trader} needs the "
                "most. Add supply, or loosen a constraint.",
            ),
            trader_fault(  # This one alone depends on the prices being those that the traders face.
                clearing.overspending(cost, clearing.incomes(prices)) > 1 - margin,
                "Trader {trader} cannot afford any bundle of their feasible set, at the prices that the others bid. "
                "Loosen a constraint, or raise that trader's income.",
            ),
        ]


def promoted(tree: T) -> T:
    """Convert all of a tree's floating-point arrays to the widest of their types, on the user's mesh if any."""
    dtype, explicit = example_of(tree).dtype, jax.sharding.get_abstract_mesh().explicit_axes

    def converted(x: Any) -> Any:
        if explicit and eqx.is_array(x) and jax.typeof(x).sharding.mesh.empty:  # `vmap` does not spread loose arrays.
            x = jax.sharding.reshard(x, jax.sharding.PartitionSpec())
        return x.astype(dtype) if eqx.is_inexact_array(x) and x.dtype != dtype else x

    return jax.tree.map(converted, tree)


def one_utility(utility: Any) -> Utility:
    parts = list(utility) if isinstance(utility, list | tuple) else [utility]
    if not parts or not all(isinstance(part, Utility) for part in parts):
        raise ValueError(
            "A market's first argument must be a utility, or a list of them. "
            "Wrap a table of values, as in `Linear(values)`."
        )
    parts = [_with_arrays(part) for part in parts]
    return parts[0] if len(parts) == 1 else Mixed(parts)


def _with_arrays(utility: Utility) -> Utility:
    """Convert the NumPy arrays and Python floats that a user's family may hold to JAX arrays.

    As JAX arrays, they can change without a new trace.
    """
    like = example_of(utility)

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, float) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f"):
            return as_floats(leaf, f"A field of {type(utility).__name__}", like)
        return leaf

    if len(utility.shape) != 2:
        raise ValueError(f"{type(utility).__name__}.shape is {utility.shape}. Make it (traders, goods).")
    return jax.tree.map(convert, utility)


@jit_afresh
def _excess_demand(market: Market, prices: PerGood) -> PerGood:
    return market._traders.purchase(prices, market.incomes(prices)).demand - market.supply
