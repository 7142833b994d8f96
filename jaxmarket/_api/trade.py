"""The equilibrium of a `TradeEconomy`."""

from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._markets.trade import PerFlow, PerRegion, PerSector, TradeEconomy
from .._markets.trade_conditions import TradeCertificate, TradeConditions, TradeUnknowns, certify_flows, money_ratio
from .._model.inputs import Names, order_of, unlabelled
from .._model.padding import replaced
from .._numerics.arrays import concrete, divide, scale, tree_stop_gradient
from .._numerics.derivatives import constant_unless, only_if
from .._numerics.memory import require_memory
from .._numerics.types import Count, Data, Flag
from .._solvers.adjoints import Adjoint, Implicit
from .._solvers.auto import Auto
from .._solvers.base import AbstractSolver, Status
from .._solvers.degeneracy import Degeneracy
from .._solvers.newton import Newton
from .._solvers.trade import differentiable, footprint, search, trade_degeneracy
from .batch import as_many_as, starts_for
from .certify import check_for
from .failures import failure_message
from .members import EquilibriumBase
from .solve import solve_kind

if TYPE_CHECKING:
    import pandas as pd

_REGIONS_SHOWN = 8


class WelfareChange(NamedTuple):
    """The parts of a change in each region's welfare, by Caliendo and Parro's first-order account.

    `TradeEquilibrium.welfare_change` returns it. Each part is a fraction of the region's income before the change.

    Attributes:
        terms_of_trade: The gain from export prices that rise by more than import prices, of shape (regions,).
        volume_of_trade: The gain from importing more of the goods that bear tariffs, of shape (regions,).
        trade_costs: The gain from cheaper shipping, of shape (regions,).

    Examples:
        >>> trade, labour = [[[8], [2]], [[2], [8]]], [[10], [10]]
        >>> world = jm.TradeEconomy(trade, 0, jnp.zeros((2, 1, 1)), labour, labour, elasticities=4)
        >>> change = jm.solve(world.with_policy(costs=0.9)).welfare_change(jm.solve(world))
        >>> [round(x, 3) for x in change.trade_costs.tolist()]
        [0.02, 0.02]
    """

    terms_of_trade: PerRegion
    volume_of_trade: PerRegion
    trade_costs: PerRegion

    @property
    def total(self) -> PerRegion:
        """The total is the sum of the three parts, of shape (regions,)."""
        return self.terms_of_trade + self.volume_of_trade + self.trade_costs


class TradeEquilibrium(EquilibriumBase):
    """The wages, prices and flows of trade that `solve` found for a `TradeEconomy`.

    Prices are ratios to those of the economy's table, and amounts are in that table's money.

    Attributes:
        wages: Each region's wage, of shape (regions,).
        prices: The price of each composite good, of shape (regions, sectors).
        costs: The cost of making each sector's goods, of shape (regions, sectors).
        price_index: Each region's price index, with the weights of its final demand, of shape (regions,).
        trade: The flows of trade net of tariffs, of shape (importers, exporters, sectors).
        spending: The spending on each composite good, tariffs included, of shape (regions, sectors).
        output: Each sector's sales, of shape (regions, sectors).
        incomes: The sum of each region's wages, tariff revenue and deficit, of shape (regions,).
        tariff_revenue: What each region collects in tariffs, of shape (regions,).
        converged: Whether the certificate holds.
        status: How the solve ended: a `Status`, as an integer.
        steps: The number of Newton steps that were taken.
        certificate: A `TradeCertificate` with the worst violation of each equilibrium condition.
        market: The economy that was solved.

    Examples:
        >>> trade, labour = [[[8], [2]], [[2], [8]]], [[10], [10]]
        >>> world = jm.TradeEconomy(trade, 0, jnp.zeros((2, 1, 1)), labour, labour, elasticities=4)
        >>> eq = jm.solve(world)
        >>> eq.wages.round(2).tolist(), eq.incomes.round(2).tolist()
        ([1.0, 1.0], [10.0, 10.0])
    """

    wages: PerRegion
    prices: PerSector
    costs: PerSector
    price_index: PerRegion
    trade: PerFlow
    spending: PerSector
    output: PerSector
    incomes: PerRegion
    tariff_revenue: PerRegion
    converged: Flag
    status: Count
    steps: Count
    certificate: TradeCertificate
    market: TradeEconomy
    _unknowns: TradeUnknowns

    @property
    def real_wages(self) -> PerRegion:
        """A real wage is a region's wage over its price index. The shape is (regions,)."""
        return self.wages / self.price_index

    @property
    def real_incomes(self) -> PerRegion:
        """A real income is a region's income over its price index. The shape is (regions,).

        It is the utility of the region's consumers, and so its exact welfare.
        """
        return self.incomes / self.price_index

    def welfare_change(self, before: "TradeEquilibrium") -> WelfareChange:
        """Split each region's change in welfare since another equilibrium into its parts.

        Args:
            before: An equilibrium of the same regions and sectors. Its trade and tariffs weight the parts.

        Returns:
            A `WelfareChange`.

        Raises:
            ValueError: `before` is not an equilibrium of the same regions and sectors.
        """
        before = _matched(before, self.market, "before")
        dearer, flows, tariffs = self.costs / before.costs - 1, before.trade, before.market.tariffs
        paid_more = flows * dearer[..., None, :, :]
        terms = paid_more.sum(axis=(-3, -1)) - paid_more.sum(axis=(-2, -1))
        volume = (tariffs * (self.trade - flows - paid_more)).sum(axis=(-2, -1))
        shipping = divide(self.market.costs, jnp.where(flows > 0, before.market.costs, 0), 1.0) - 1
        costs = -(flows * (1 + tariffs) * shipping).sum(axis=(-2, -1))
        return WelfareChange(*(money_ratio(part, before.incomes, jnp.nan) for part in (terms, volume, costs)))

    def _as_solution_of(self, market: TradeEconomy, solver: AbstractSolver | None) -> "TradeEquilibrium":
        return _with_derivatives(market, self._unknowns, self.certificate, self.status, self.steps)

    def _degeneracy(self) -> tuple[Degeneracy, Flag]:
        return self._each(_degeneracy), self.converged

    def _across_borders(self) -> tuple[PerSector, PerSector]:
        """Return the exports and the imports of each region and sector."""
        abroad = jnp.where(jnp.eye(self.market.shape[0], dtype=bool)[..., None], 0, self.trade)
        return abroad.sum(axis=-3), abroad.sum(axis=-2)

    def _by_region(self, before: "TradeEquilibrium | None" = None) -> dict[str, PerRegion]:
        exports, imports = (x.sum(axis=-1) for x in self._across_borders())
        levels = {"wage": self.wages, "price_index": self.price_index, "real_wage": self.real_wages}
        levels |= {"real_income": self.real_incomes, "exports": exports, "imports": imports}
        if before is None:
            return levels | {"tariff_revenue": self.tariff_revenue}
        welfare = self.welfare_change(before)
        parts = {"welfare": welfare.total, **welfare._asdict()}
        return _percent_changes(levels, before._by_region()) | {f"{name}_percent": 100 * x for name, x in parts.items()}

    def _by_sector(self, before: "TradeEquilibrium | None" = None) -> dict[str, PerSector]:
        exports, imports = self._across_borders()
        levels = {
            "price": self.prices,
            "cost": self.costs,
            "output": self.output,
            "exports": exports,
            "imports": imports,
        }
        return levels if before is None else _percent_changes(levels, before._by_sector())

    def regions_table(self, before: "TradeEquilibrium | None" = None) -> "pd.DataFrame":
        """Return a DataFrame of each region's wage, price index, real wage and income, trade and tariff revenue.

        Args:
            before: An earlier equilibrium. The table then holds the changes from it in percent, with the parts of the
                change in welfare in place of the tariff revenue.
        """
        import pandas as pd

        return self._frame(self._by_region(self._baseline(before)), pd.Index(self.market.region_names, name="region"))

    def sectors_table(self, before: "TradeEquilibrium | None" = None) -> "pd.DataFrame":
        """Return a DataFrame of the price, cost, output, exports and imports of each sector in each region.

        Args:
            before: An earlier equilibrium. The table then holds the changes from it in percent.
        """
        import pandas as pd

        names = [self.market.region_names, self.market.sector_names]
        index = pd.MultiIndex.from_product(names, names=["region", "sector"])
        return self._frame(self._by_sector(self._baseline(before)), index)

    def _baseline(self, before: "TradeEquilibrium | None") -> "TradeEquilibrium | None":
        """Check the two sides of a table, and return `before` in the order of this world."""
        before = None if before is None else _matched(before, self.market, "before")
        for each in filter(None, (self, before)):
            each._require_single()
        return before

    def _frame(self, columns: dict[str, Any], index: Any) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame({name: np.ravel(x) for name, x in columns.items()}, index)

    def _negative_spending(self) -> tuple[int, int] | None:
        """Find the region and sector with the most negative spending that a negative entry of the tables explains."""
        negative = (self.market.final < 0) | (self.market.inputs < 0).any(axis=1)
        spending = np.where(negative, self.spending, 0)
        return divmod(int(spending.argmin()), spending.shape[1]) if spending.min() < 0 else None

    def _failure(self) -> str:
        start = f"No equilibrium was found in {int(self.steps):,} steps."
        if (poor := np.flatnonzero(self.incomes < 0)).size:
            cause = f"The surplus of {self.market._name('r', poor[0])} is more than it earns. Make it smaller."
        elif (short := self._negative_spending()) is not None:
            cause = (
                f"The purchases of {self.market._name('r', short[0])} from {self.market._name('s', short[1])} would be "
                "negative, since a negative final demand or input outweighs the other uses. Set that entry to 0."
            )
        elif np.any(self.market.deficits != 0):
            cause = "A region may be unable to trade enough for its deficit. Try `with_policy(deficits=0)`."
        else:
            cause = "Check the tables and the size of the policy; in float32, try float64."
        return f"{start} {cause} The best answer has a residual of {self.certificate.residual:.3g}."

    def __repr__(self) -> str:
        if (
            not isinstance(self.status, jax.Array | np.ndarray)
            or concrete(self.status) is None
            or concrete(self.wages) is None
        ):
            return super().__repr__()
        size = "{} regions and {} sectors".format(*self.market.shape)
        residual = f"residual {np.max(self.certificate.residual):.1e}"
        if self.status.ndim:
            return (
                f"{self.status.size:,} equilibria of {size}: {int(self.converged.sum()):,} converged; worst {residual}"
            )
        ending = "converged" if self.converged else f"NOT CONVERGED ({Status(int(self.status)).name.lower()})"
        names = [str(name) for name in self.market.region_names[:_REGIONS_SHOWN]]
        width, hidden = max(map(len, [*names, "region"])), self.market.shape[0] - len(names)
        lines = [
            f"Equilibrium of {size}: {ending} after {int(self.steps)} steps, {residual}",
            f"  {'region':<{width}}  real wage",
        ]
        lines += [
            f"  {name:<{width}}  {wage:.6g}" for name, wage in zip(names, np.asarray(self.real_wages), strict=False)
        ]
        return "\n".join(lines + [f"  ... {hidden} more"] * (hidden > 0))


def _matched(eq: Any, economy: TradeEconomy, what: str) -> TradeEquilibrium:
    """Return an equilibrium with its regions and sectors in this economy's order. Without names they keep theirs."""
    if not (isinstance(eq, TradeEquilibrium) and eq.market.shape == economy.shape):
        raise ValueError(f"{what} must be the equilibrium of a TradeEconomy with the same regions and sectors.")
    own, wanted = eq.market._labels, economy._labels
    if own == wanted:
        return eq

    def order(own: Names | None, wanted: Names | None, count: int, kind: str) -> np.ndarray:
        return np.arange(count) if own is None or wanted is None else order_of(own, wanted, what, kind)

    regions = order(own.traders, wanted.traders, economy.shape[0], "region")
    sectors = order(own.goods, wanted.goods, economy.shape[1], "sector")

    def reordered(holder: Any, **fields: str) -> dict[str, Any]:
        """Reorder the fields of `holder`. Each keyword names the last axes of its fields: r regions, s sectors."""
        places = {axes: np.ix_(*(regions if axis == "r" else sectors for axis in axes)) for axes in fields}
        return {name: getattr(holder, name)[..., *places[axes]] for axes in fields for name in fields[axes].split()}

    flows = "trade base_tariffs tariffs costs"
    tables = reordered(eq.market, rrs=flows, rss="inputs", rs="value_added final", r="deficits", s="elasticities")
    return replaced(
        eq,
        **reordered(eq, rrs="trade", rs="prices costs spending output", r="wages price_index incomes tariff_revenue"),
        market=replaced(eq.market, **tables, _labels=wanted),
        _unknowns=TradeUnknowns(**reordered(eq._unknowns, r="log_wages", rs="log_prices spending")),
    )


def _percent_changes(levels: dict[str, Any], before: dict[str, Any]) -> dict[str, Any]:
    """Compute each level's change in percent, which is NaN where the level was 0 before."""
    return {f"{name}_percent": 100 * (divide(x, before[name], jnp.nan) - 1) for name, x in levels.items()}


@eqx.filter_jit
def _described(economy: TradeEconomy, x: TradeUnknowns, converged: Flag) -> dict[str, Any]:
    """Return the fields of the equilibrium that follow from the unknowns, with their derivatives."""
    conditions = TradeConditions.of(only_if(converged, economy))
    x = differentiable(conditions, x)
    accounts = conditions.accounts(x)
    index = (conditions.final_shares * x.log_prices).sum(axis=1)
    logs = {"wages": x.log_wages, "prices": x.log_prices, "costs": accounts.log_costs, "price_index": index}
    amounts = {"trade": conditions.flows(accounts), "spending": x.spending, "output": accounts.output}
    amounts |= {"incomes": accounts.incomes, "tariff_revenue": accounts.tariff_revenue}
    fields = jax.tree.map(jnp.exp, logs) | scale(amounts, economy._money)
    return only_if(converged, fields) | {"converged": converged}


def _with_derivatives(
    economy: TradeEconomy, x: TradeUnknowns, certificate: TradeCertificate, status: Count, steps: Count
) -> TradeEquilibrium:
    described = _described(unlabelled(economy), x, status == Status.CONVERGED.value)
    return TradeEquilibrium(
        **described, status=status, steps=steps, certificate=certificate, market=economy, _unknowns=x
    )


def _start(init: Any, economy: TradeEconomy) -> TradeUnknowns:
    """Return the unknowns of an earlier equilibrium, in this economy's order and type."""
    unknowns = _matched(init, economy, "init")._unknowns
    if unknowns.log_wages.ndim != 1:
        raise ValueError("init is a batch of equilibria. Pick one first, with `batch[k]`.")
    return jax.tree.map(lambda x: x.astype(economy.trade.dtype), unknowns)


@solve_kind.register
def _(economy: TradeEconomy, solver: AbstractSolver, init: Any, adjoint: Adjoint, trace_rows: int) -> TradeEquilibrium:
    if not isinstance(adjoint, Implicit) or trace_rows:
        raise ValueError(
            "A TradeEconomy has a solver of its own, which keeps no `trace` and whose `adjoint` is Implicit."
        )
    if not isinstance(solver, Auto | Newton) or not solver.rescue or getattr(solver, "room", 1) != 1:
        raise ValueError(
            "A TradeEconomy has a solver of its own. Pass none, or `Auto(tol=..., max_steps=...)` with no other option."
        )
    size = "Solving a world of {:,} regions and {:,} sectors".format(*economy.shape)
    require_memory(footprint(economy), size, "Merge some regions or sectors.")
    start = None if init is None else _start(init, economy)
    fixed = tree_stop_gradient((unlabelled(economy), start, solver.tol, solver.max_steps))
    unknowns, certificate, status, steps = search(*fixed)
    if adjoint._zeroes_failures:
        economy = constant_unless(status == Status.CONVERGED.value, economy)
    return _with_derivatives(economy, unknowns, certificate, status, steps)


@starts_for.register
def _(economies: TradeEconomy, init: Any) -> TradeEquilibrium:
    return as_many_as(economies, _matched(init, economies, "init"))


@check_for.register
def _(economy: TradeEconomy, prices: Data, flows: Data, levels: Data, quota_prices: Data) -> Any:
    if levels is not None or quota_prices is not None:
        raise ValueError("The answer to a TradeEconomy is its prices and flows, with no `levels` or `quota_prices`.")
    return certify_flows, economy._as_answer(prices, flows)


def _degeneracy(eq: TradeEquilibrium) -> Degeneracy:
    return trade_degeneracy(eq.market, eq._unknowns)


failure_message.register(TradeEquilibrium, TradeEquilibrium._failure)
