"""A world of trading regions: its tables, its policy, and what can be wrong with them."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model.inputs import Labels, as_floats, by_names, chosen, improper, labels_of, one_each, unique_names
from .._model.padding import replaced
from .._numerics.arrays import default_tolerance, example_of, tree_stop_gradient, unit
from .._numerics.types import Data, Flag, Scalar
from .base import promoted
from .common import MarketBase, Need

PerFlow: TypeAlias = Float[Array, "importers exporters sectors"]
PerSector: TypeAlias = Float[Array, "regions sectors"]
PerRegion: TypeAlias = Float[Array, " regions"]
Some: TypeAlias = Hashable | Sequence[Hashable] | None


class _TradeFault(NamedTuple):
    """A way in which a trade economy's input can be bad.

    `axes` has r for regions and s for sectors. The message has a numbered field for each axis, and then one for the
    value.
    """

    where: Bool[Array, "..."]
    axes: str
    message: str
    values: Any = 0.0


class TradeEconomy(MarketBase):
    """A world of regions that trade goods and use them as inputs, as in Caliendo and Parro (2015).

    Labour stays in its region. In each sector, a region buys from all regions and combines its purchases into one
    *composite* good. A sector's costs are Cobb-Douglas in the wage and the prices of the region's composites. A
    composite's import shares move as delivered cost to the power `-elasticity`. A region's income is its wages, tariff
    revenue and deficit, and is spent in fixed shares. World wages are the numeraire.

    Only shares and wage bills are taken from the tables, which need not balance. So compare a policy with the solution
    of the economy as it stands, and not with the tables.

    DataFrames, Series and dicts are matched to the regions and sectors by name. A table with three axes may be a dict
    of DataFrames, one for each region.

    Args:
        trade: Purchases net of tariffs, of shape (importers, exporters, sectors). A region's purchases from itself are
            on the diagonal.
        tariffs: The rates in force in `trade`, as 0.05 for 5%. Give an array of the same shape, or one number for all
            trade across borders.
        inputs: What each sector spends on each composite good, of shape (regions, sectors, inputs).
        value_added: Each sector's value added, of shape (regions, sectors).
        final: The final demand for each composite good, of shape (regions, sectors).
        elasticities: Each sector's trade elasticity, of shape (sectors,), and above 0.
        deficits: Each region's trade deficit in the tables' money, of shape (regions,). They sum to 0. By default they
            are imports less exports in `trade`.
        regions: The regions' names. By default they are the index of `value_added`, if that is a DataFrame.
        sectors: The sectors' names. By default they are the columns of `value_added`, if that is a DataFrame.

    Attributes:
        tariffs: The rates under the present policy. `base_tariffs` holds those of the tables.
        costs: The costs of shipping under the present policy, as ratios to those of the tables.

    Raises:
        ValueError: If the tables' shapes or names do not agree. The numbers' range is checked by `solve`.

    Examples:
        >>> trade, labour = [[[8], [2]], [[2], [8]]], [[10], [10]]
        >>> world = jm.TradeEconomy(trade, 0, jnp.zeros((2, 1, 1)), labour, labour, elasticities=4)
        >>> autarky = world.with_policy(costs=jnp.inf)
        >>> [round(x, 3) for x in jm.solve(autarky).real_wages.tolist()]
        [0.946, 0.946]
    """

    trade: PerFlow
    base_tariffs: PerFlow
    inputs: Float[Array, "regions sectors inputs"]
    value_added: PerSector
    final: PerSector
    elasticities: Float[Array, " sectors"]
    tariffs: PerFlow
    costs: PerFlow
    deficits: PerRegion
    _labels: Labels = eqx.field(repr=False)

    def __init__(
        self,
        trade: Data,
        tariffs: Data,
        inputs: Data,
        value_added: Data,
        final: Data,
        elasticities: Data,
        deficits: Data = None,
        *,
        regions: Sequence[Hashable] | None = None,
        sectors: Sequence[Hashable] | None = None,
    ):
        given = labels_of(value_added)
        self._labels = labels = Labels(
            given.traders if regions is None else unique_names(regions, "region"),
            given.goods if sectors is None else unique_names(sectors, "sector"),
        )
        trade = as_floats(_ordered(trade, "trade", "rrs", labels), "trade", example_of((inputs, value_added, final)))
        if trade.ndim != 3 or trade.shape[0] != trade.shape[1] or 0 in trade.shape:
            raise ValueError(
                f"trade has shape {trade.shape}. Give (importers, exporters, sectors), with each region as both."
            )
        count, _, kinds = trade.shape
        for names, size, kind in ((labels.traders, count, "region"), (labels.goods, kinds, "sector")):
            if names is not None and len(names) != size:
                raise ValueError(f"There are {len(names)} names for {size} {kind}s. Give one for each.")
        tariffs = _per_flow(tariffs, "tariffs", trade, labels, at_home=0)
        inputs = _table(inputs, "inputs", (count, kinds, kinds), trade, labels)
        value_added = _table(value_added, "value_added", (count, kinds), trade, labels)
        final = _table(final, "final", (count, kinds), trade, labels)
        elasticities = one_each(elasticities, kinds, "elasticities", "sector", trade, labels.goods)
        if deficits is None:
            across = trade.sum(axis=2) - trade.sum(axis=2).T
            deficits = across.sum(axis=1)
        deficits = one_each(deficits, count, "deficits", "region", trade, labels.traders)
        whole = promoted((trade, tariffs, inputs, value_added, final, elasticities, deficits))
        self.trade, self.tariffs, self.inputs, self.value_added, self.final, self.elasticities, self.deficits = whole
        self.base_tariffs, self.costs = self.tariffs, jnp.ones_like(self.trade)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of regions and the number of sectors."""
        return self.final.shape[-2], self.final.shape[-1]

    @property
    def region_names(self) -> Sequence[Hashable]:
        """The regions' names, or their numbers if they have none."""
        return self._labels.traders or range(self.shape[0])

    @property
    def sector_names(self) -> Sequence[Hashable]:
        """The sectors' names, or their numbers if they have none."""
        return self._labels.goods or range(self.shape[1])

    def with_policy(self, *, tariffs: Data = None, costs: Data = None, deficits: Data = None) -> Self:
        """Return the same world under other tariffs, trade costs or deficits.

        Args:
            tariffs: The rates, of shape (importers, exporters, sectors), or one number for all trade across borders. An
                axis of length 1 stands for all partners, or for all sectors.
            costs: The costs of shipping as ratios to those of the tables, in any shape that `tariffs` takes. At a cost
                of inf there is no trade.
            deficits: Each region's trade deficit, of shape (regions,), or 0 for balanced trade.

        Returns:
            A copy of the economy with this policy. Whatever is not given stays as it is.

        Raises:
            ValueError: If an argument has the wrong shape or names, or the economy is a batch.
        """
        if self.deficits.ndim != 1:
            raise ValueError("This is a batch of economies. Set each one's policy under `jax.vmap`.")
        changes = {}
        if tariffs is not None:
            changes["tariffs"] = _per_flow(tariffs, "tariffs", self.trade, self._labels, at_home=0)
        if costs is not None:
            changes["costs"] = _per_flow(costs, "costs", self.trade, self._labels, at_home=1)
        if deficits is not None:
            changes["deficits"] = one_each(
                deficits, self.shape[0], "deficits", "region", self.trade, self._labels.traders
            )
        return promoted(replaced(self, **changes))

    def flows(self, importers: Some = None, exporters: Some = None, sectors: Some = None) -> np.ndarray:
        """Select the flows of trade across borders between some regions, in some sectors.

        For example, `jnp.where(world.flows("Mexico", "USA"), 0, world.tariffs)` ends Mexico's tariffs on goods from the
        USA.

        Args:
            importers: One or several buying regions, by name or number. By default, all of them.
            exporters: One or several selling regions, by name or number. By default, all of them.
            sectors: One or several sectors, by name or number. By default, all of them.

        Returns:
            A boolean mask of shape (importers, exporters, sectors). A region's purchases from itself are never
            selected.

        Raises:
            ValueError: If a region or sector is unknown.
        """
        (count, kinds), labels = self.shape, self._labels
        buyers, sellers = (chosen(keys, labels.traders, count, "region") for keys in (importers, exporters))
        pairs = np.outer(buyers, sellers) & ~np.eye(count, dtype=bool)
        return pairs[..., None] & chosen(sectors, labels.goods, kinds, "sector")

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.deficits.shape[:-1]

    @property
    def _names(self) -> Labels:
        return self._labels

    @property
    def _price_shape(self) -> tuple[int, ...]:
        return self.shape

    def _lacks(self) -> Mapping[Need, str]:
        return {
            Need.DEMAND: "A TradeEconomy's prices follow from costs, and not from excess demand. Use `solve`.",
            Need.BUNDLES: "A TradeEconomy has regions instead. Use `eq.real_incomes` or `eq.welfare_change`.",
            Need.STARTING_PRICES: "A TradeEconomy is always solved from its tables. Use `kinks` to test uniqueness.",
            Need.SEPARATE_TRADERS: "Trade ties each region to all others. Spread a batch with `solve_batch`.",
            Need.SAMPLE: "A TradeEconomy's tables cover the whole world. For its elasticities, use `propagate`.",
        }

    def _as_answer(self, prices: Data, flows: Data) -> tuple[PerSector, PerFlow]:
        """Convert somebody's prices and flows of trade, matching any names."""
        flows = as_floats(_ordered(flows, "allocation", "rrs", self._labels), "allocation", self.trade)
        if flows.shape != self.trade.shape:
            raise ValueError(f"allocation has shape {flows.shape}. Give the flows of trade, {self.trade.shape}.")
        prices = _table(prices, "prices", self.shape, self.trade, self._labels)
        return prices.astype(self.trade.dtype), flows.astype(self.trade.dtype)

    def _faults(self) -> Iterator[_TradeFault]:
        flow = "for {2} from {1} to {0}"
        yield _TradeFault(
            improper(self.trade), "rrs", f"Trade is {{3}} {flow}. It must be finite and at least 0.", self.trade
        )
        for rates in (self.base_tariffs, self.tariffs):
            bad = ~((rates > -1) & (rates < jnp.inf))
            yield _TradeFault(bad, "rrs", f"The tariff is {{3}} {flow}. It must be finite and above -1.", rates)
        yield _TradeFault(~(self.costs > 0), "rrs", f"The trade cost is {{3}} {flow}. It must be above 0.", self.costs)
        message = "In {0}, {1} uses {3} of {2}. Inputs must be finite."
        yield _TradeFault(~jnp.isfinite(self.inputs), "rss", message, self.inputs)
        message = "In {0}, {1} has value added {2}. It must be finite and at least 0."
        yield _TradeFault(improper(self.value_added), "rs", message, self.value_added)
        message = "In {0}, final demand for {1} is {2}. It must be finite."
        yield _TradeFault(~jnp.isfinite(self.final), "rs", message, self.final)
        message = "The elasticity of {0} is {1}. It must be finite and above 0."
        yield _TradeFault(improper(self.elasticities) | (self.elasticities == 0), "s", message, self.elasticities)
        yield _TradeFault(
            self.value_added.sum(axis=1) == 0, "r", "There is no value added in {0}. Give it some, or remove it."
        )
        yield _TradeFault(
            ~(self.final.sum(axis=1) > 0), "r", "There is no final demand in {0}. Give it some, or remove it."
        )
        output = self.inputs.sum(axis=2) + self.value_added
        message = "In {0}, the inputs and value added of {1} sum to {2}. The sum must be positive."
        yield _TradeFault((output < 0) | ((output == 0) & (self.value_added > 0)), "rs", message, output)
        offered = ((self.trade > 0) & (self.costs < jnp.inf)).any(axis=1)
        message = "At these trade costs, {0} has no source of {1}. Make one of them finite."
        yield _TradeFault((self.trade > 0).any(axis=1) & ~offered, "rs", message)
        yield _TradeFault(
            ~jnp.isfinite(self.deficits), "r", "The deficit of {0} is {1}. It must be finite.", self.deficits
        )
        total = self.deficits.sum()
        unbalanced = jnp.abs(total) > default_tolerance(total) ** 0.5 * jnp.abs(self.deficits).sum()
        unbalanced &= jnp.abs(total) > default_tolerance(total) * self.value_added.sum()
        yield _TradeFault(
            unbalanced, "", "The deficits sum to {0}. One region's is another's surplus: make them sum to 0.", total
        )

    @property
    def _money(self) -> Scalar:
        """World wages in the tables, which are the solver's unit of money and a constant to autodiff."""
        return unit(self.value_added.sum())

    @property
    def _is_invalid(self) -> Flag:
        return jnp.stack([fault.where.any() for fault in self._faults()]).any()

    def _name(self, axis: str, index: int) -> str:
        return f"region {self._labels.trader(index)}" if axis == "r" else f"sector {self._labels.good(index)}"

    def _raise_fault(self) -> None:
        for where, axes, message, values in tree_stop_gradient(self)._faults():
            if (where := np.asarray(where)).any():
                place = np.unravel_index(where.argmax(), where.shape)
                value = np.broadcast_to(values, where.shape)[place]
                others = f" ({where.sum() - 1:,} more like it.)" if where.sum() > 1 else ""
                raise ValueError(message.format(*map(self._name, axes, map(int, place)), f"{value:g}") + others)


def _ordered(data: Data, what: str, axes: str, labels: Labels) -> Data:
    """Put any dicts, DataFrames and Series in the world's order. `axes` has r for regions and s for sectors."""
    kinds = {"r": (labels.traders, "region"), "s": (labels.goods, "sector")}
    return by_names(data, [kinds[axis] for axis in axes], what)


def _table(data: Data, what: str, shape: tuple[int, ...], like: Array, labels: Labels) -> Array:
    data = _ordered(data, what, "rss"[: len(shape)], labels)
    if (table := as_floats(data, what, like)).shape != shape:
        raise ValueError(f"{what} has shape {table.shape}. For {shape[0]} regions and {shape[1]} sectors give {shape}.")
    return table


def _per_flow(data: Data, what: str, like: PerFlow, labels: Labels, at_home: float) -> PerFlow:
    array = as_floats(_ordered(data, what, "rrs", labels), what, like)
    array = array.reshape(1, 1, 1) if array.ndim == 0 else array
    if array.ndim != 3 or any(size not in (1, full) for size, full in zip(array.shape, like.shape, strict=True)):
        raise ValueError(
            f"{what} has shape {array.shape}. Give one number, or {like.shape}: importers, exporters, sectors."
        )
    if array.shape[:2] != like.shape[:2]:  # What is said of all partners is not said of home.
        array = jnp.where(np.eye(len(like), dtype=bool)[..., None], at_home, array)
    return jnp.broadcast_to(array, like.shape)
