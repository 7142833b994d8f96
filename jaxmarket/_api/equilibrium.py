"""The result of a solve."""

import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from .._markets import Market, ProductionEconomy
from .._markets.certificate import Certificate
from .._markets.rationed import Rationed
from .._model.abilities import KeepsMoney, Oracle, Routed
from .._model.charged_sparse import ChargedSparse
from .._model.inputs import position
from .._model.kkt import ActiveSet, PrimalDualSolution
from .._model.storage import Outcome, SparseStorage, used_recipes
from .._numerics.arrays import concrete, default_tolerance, divide, tree_stop_gradient
from .._numerics.groups import joined
from .._numerics.jaxpr.fingerprints import traced_afresh
from .._numerics.tables import SparseMatrix
from .._numerics.types import Allocation, Count, Flag, PerGood, PerTrader, Plan, TraderMask
from .._runtime.meshes import with_auto_sharding
from .._solvers.adjoints import attached
from .._solvers.auto import Auto
from .._solvers.base import AbstractSolver
from .._solvers.degeneracy import Degeneracy, degeneracy
from .._solvers.driver import Answer, Certified, Result
from .._solvers.implicit import exact_solution
from .._solvers.trace import Trace
from . import summary as _summary
from .members import EquilibriumBase

if TYPE_CHECKING:
    import pandas as pd


class Equilibrium(EquilibriumBase):
    """The prices and bundles that `solve` found, with the evidence that they are an equilibrium.

    It is a pytree, and after `vmap` or `solve_batch` every field has a leading batch axis. A batch has a length, and
    `batch[k]` is one market's equilibrium, with that market's own size and names.

    Attributes:
        prices: Each good's price, of shape (goods,).
        utilities: Each trader's utility for their bundle, of shape (traders,).
        demand: The total of each good that is bought, less any that is made, of shape (goods,).
        spending: What each trader pays, of shape (traders,).
        converged: Whether the certificate meets the solver's criterion.
        status: How the solve ended: a `Status`, as an integer.
        steps: The number of steps that the solver took.
        certificate: A `Certificate` with the worst violation of each equilibrium condition by the numbers above.
        price_error: An estimate of each price's relative distance from an equilibrium's, of shape (goods,). A price
            under 1e-4 of the largest counts as that large. It is NaN from solvers other than `Auto`, `Newton` and
            `InteriorPoint`.
        trace: The `Trace` of the solver's progress, or None if none was asked for.
        market: The market that was solved.

    Examples:
        >>> eq = jm.solve(jm.FisherMarket(jm.Linear([[3, 2], [1, 4]])))
        >>> bool(eq.converged), eq.prices.round(2).tolist(), eq.utilities.round(2).tolist()
        (True, [1.0, 1.0], [3.0, 4.0])
        >>> (eq.allocation.round(2) + 0).tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """

    prices: PerGood
    utilities: PerTrader
    demand: PerGood
    spending: PerTrader
    converged: Flag
    status: Count
    steps: Count
    certificate: Certificate
    trace: Trace | None
    market: Market
    _plan: Plan
    _solution: PrimalDualSolution | None
    price_error: PerGood
    _quotas: tuple[PerGood, ...] | None = None  # The quotas' own `prices`, `demand` and `price_error`.
    _copies: PerTrader | None = None  # In a resampled market, how many traders each stands for.

    @staticmethod
    def _of(result: Result, market: Market) -> "Equilibrium":
        """Present the solvers' result for `market._lowered()` as the equilibrium of the user's own market."""
        ((prices, plan, outcome), certificate, solution, error, _, converged), status, steps, trace = result
        goods, per_good, of_quotas = market.shape[1], (prices, outcome.demand, error), None
        if prices.shape[-1] > goods:
            of_quotas = tuple(x[..., goods:] for x in per_good)
            per_good = tuple(x[..., :goods] for x in per_good)
        prices, demand, error = per_good
        return Equilibrium(
            prices=prices,
            utilities=outcome.utilities,
            demand=demand,
            spending=outcome.spending,
            converged=converged,
            status=status,
            steps=steps,
            certificate=certificate,
            trace=trace,
            market=market,
            _plan=plan,
            _solution=solution,
            price_error=error,
            _quotas=of_quotas,
        )

    def _as_solution_of(self, market: Market, solver: AbstractSolver | None) -> "Equilibrium":
        eq, market = tree_stop_gradient(self._quotas_as_goods()), market._masked()
        answer = Answer(eq.prices, eq._plan, Outcome(eq.demand, eq.spending, eq.utilities))
        best = Certified(answer, eq.certificate, eq._solution, eq.price_error, eq.converged, eq.converged)
        with traced_afresh(market):
            methods = (solver or Auto())._choose(lowered := market._lowered())
            result = with_auto_sharding(attached, lowered, methods, None, Result(best, eq.status, eq.steps, eq.trace))
        return Equilibrium._of(result, market)

    def _raise_fault(self) -> None:
        self.market._raise_fault((self._quotas_as_goods().prices, self._plan))

    def _raise_hidden_fault(self) -> None:
        if isinstance(posed := self.market._masked()._quotas_as_goods(), Rationed):
            posed._raise_conflict()

    def _degeneracy(self) -> tuple[Degeneracy, Flag]:
        eq = self
        if (rough := concrete(eq.converged & ~_is_exact(eq))) is not None and rough.any():
            eq = dataclasses.replace(eq, _solution=None)  # Outside `jit`, the solver is compiled only if it is needed.
        return eq._each(_degeneracy)

    def _quotas_as_goods(self) -> "Equilibrium":
        """Return this as the equilibrium of `market._quotas_as_goods()`, in which any quotas are further goods."""
        if self._quotas is None:
            return self
        each = zip((self.prices, self.demand, self.price_error), self._quotas, strict=True)
        prices, demand, error = (jnp.concatenate(parts, axis=-1) for parts in each)
        posed = self.market._quotas_as_goods()
        return dataclasses.replace(self, prices=prices, demand=demand, price_error=error, market=posed, _quotas=None)

    @property
    def allocation(self) -> Allocation:
        """The allocation holds each trader's bundle, and has shape (traders, goods).

        For sparse and network markets it is formed only when it is asked for.
        """
        return self._each(_allocation)

    @property
    def sparse_allocation(self) -> SparseMatrix:
        """This is the allocation of a sparse market as a `SparseMatrix`, with the pattern of the market's values.

        A quota can oblige a group to take goods for which none of them has an entry. Only `allocation` shows those.

        Raises:
            ValueError: The market is not sparse, or mixes families.
        """
        if (allocation := self._each(_sparse_allocation)) is None:
            raise ValueError("This market is not sparse, or mixes families. Use `allocation`.")
        return allocation

    @property
    def incomes(self) -> PerTrader:
        """The incomes are what each trader can spend at these prices, and have shape (traders,)."""
        return self._each(_incomes)

    @property
    def unspent(self) -> PerTrader:
        """This is each trader's income less their spending, of shape (traders,)."""
        return self.incomes - self.spending

    @property
    def satiated(self) -> TraderMask:
        """This mask of shape (traders,) marks those who leave money unspent, so that the paper's Assumption 1 fails."""
        return self.unspent > 10 * default_tolerance(self.prices) * self.incomes

    @property
    def revenue(self) -> jax.Array:
        """The revenue is the total that all traders pay."""
        return self.spending.sum(axis=-1)

    @property
    def pacing_multipliers(self) -> PerTrader:
        """A pacing multiplier is the factor, at most 1, by which a `QuasiLinear` trader scales their bids.

        The shape is (traders,). Traders of other families have NaN.
        """
        return self._each(_pacing)

    @property
    def quota_prices(self) -> jax.Array:
        """These are the prices of the market's quotas, of shape (quotas,). A slack quota has the price 0."""
        return self.prices[..., :0] if self._quotas is None else self._quotas[0]

    @property
    def trader_prices(self) -> Allocation:
        """These are the prices that each trader faces after quotas' taxes and subsidies, of shape (traders, goods)."""
        return self._each(_trader_prices)

    @property
    def quota_payments(self) -> PerTrader:
        """This is what each trader pays in the quotas' taxes, of shape (traders,). A subsidy is negative."""
        return self._each(_quota_payments)

    @property
    def _economy(self) -> ProductionEconomy:
        if not isinstance(self.market, ProductionEconomy):
            raise AttributeError("Only a ProductionEconomy has levels, output and tax revenue.")
        return self.market

    @property
    def levels(self) -> jax.Array:
        """The levels say how intensely each producer of a production economy runs, and have shape (producers,)."""
        return self._each(_levels)

    @property
    def output(self) -> PerGood:
        """The output is how much of each good is made, of shape (goods,). Only a production economy has it."""
        return self._each(_output)

    @property
    def tax_revenue(self) -> jax.Array:
        """The tax revenue is all taxes less all subsidies. Only a production economy has it."""
        return self._each(_tax_revenue)

    @property
    def rates(self) -> PerTrader:
        """The rates are the `utilities` under their name in a network market, of shape (traders,)."""
        return self.utilities

    @property
    def loads(self) -> PerGood:
        """The loads are the `demand` under its name in a network market, of shape (edges,)."""
        return self.demand

    def paths(self, trader: Hashable) -> list[tuple[list[int], float]]:
        """List the paths along which a `Flow` trader sends their flow.

        Args:
            trader: The trader's number or name.

        Returns:
            A pair for each path: its edges from source to sink, and its rate.

        Raises:
            ValueError: This is a batch, or the trader is unknown or does not route through a network.
        """
        self._require_single()
        number = position(trader, self.market.utility._labels.traders, self.market.shape[0], "trader")
        traders, solution = self.market._traders, self._solution
        place, rows = next((k, rows) for k, rows in enumerate(traders.rows) if number < rows.stop)
        if not isinstance(group := traders.groups[place], Routed):
            raise ValueError("Only Flow and SteinerTree traders have paths or trees. Use `allocation`.")
        if solution is None or solution.recipes is None or len(traders.groups) > 1 or not isinstance(group, Oracle):
            return group._routes(self._plan[place], number - rows.start)
        levels = solution.point.quantities[0][number]  # The solver's own pool spares packing the trees again.
        rates = divide(levels * self.utilities[number], levels.sum())
        return used_recipes(np.asarray(solution.recipes[0])[number], np.asarray(rates))

    def trees(self, trader: Hashable) -> list[tuple[list[int], float]]:
        """List the trees that a `SteinerTree` trader uses.

        Args:
            trader: The trader's number or name.

        Returns:
            A pair for each tree: its edges, and its rate.

        Raises:
            ValueError: This is a batch, or the trader is unknown or does not route through a network.
        """
        return self.paths(trader)

    @property
    def _paced(self) -> bool:
        """Say whether some traders keep money, and so have pacing multipliers."""
        return self.market._traders.any_has(KeepsMoney)

    def _frame(self, columns: dict[str, Any], names: Any, axis: str) -> "pd.DataFrame":
        import pandas as pd

        self._require_single()
        return pd.DataFrame(
            {name: np.asarray(x) for name, x in columns.items()}, pd.Index(names, name=axis, tupleize_cols=False)
        )

    def goods_table(self) -> "pd.DataFrame":
        """Return a DataFrame of each good's price, demand and supply, and its output where there are producers."""
        columns = {"price": self.prices, "demand": self.demand, "supply": self.market.supply}
        if isinstance(self.market, ProductionEconomy):
            columns["output"] = self.output
        return self._frame(columns, self.market.good_names, "good")

    def producers_table(self) -> "pd.DataFrame":
        """Return a DataFrame of each producer's level, indexed by name. Only a production economy has one."""
        return self._frame({"level": self.levels}, self._economy.producer_names, "producer")

    def traders_table(self) -> "pd.DataFrame":
        """Return a DataFrame of each trader's income, spending and utility, indexed by name.

        It also has their pacing multipliers and quota payments, in a market that has those.
        """
        columns = {"income": self.incomes, "spending": self.spending, "utility": self.utilities}
        if self._paced:
            columns["pacing_multiplier"] = self.pacing_multipliers
        if self._quotas is not None:
            columns["quota_payment"] = self.quota_payments
        return self._frame(columns, self.market.trader_names, "trader")

    def quotas_table(self) -> "pd.DataFrame":
        """Return a DataFrame of each quota's price, what the allocation counts towards it, and its bound.

        Raises:
            ValueError: The market has no quotas, or this is a batch.
        """
        if self._quotas is None or not isinstance(posed := self.market._quotas_as_goods(), Rationed):
            raise ValueError("This market has no quotas.")
        columns = {"price": self._quotas[0], "counted": self._quotas[1], "bound": posed.quotas.bound}
        return self._frame(columns, posed.quotas.names, "quota")

    def allocation_table(self) -> "pd.DataFrame":
        """Return the allocation as a DataFrame, with a row for each trader and a column for each good."""
        self._require_single()
        columns: dict[Any, Any] = dict(zip(self.market.good_names, np.asarray(self.allocation).T, strict=True))
        return self._frame(columns, self.market.trader_names, "trader")

    def _is_concrete(self) -> bool:
        return all(
            isinstance(x, jax.Array | np.ndarray) and concrete(x) is not None for x in (self.prices, self.status)
        )

    def __repr__(self) -> str:
        return _summary.as_text(self) if self._is_concrete() else super().__repr__()

    def _repr_html_(self) -> str | None:
        return _summary.as_html(self) if self._is_concrete() else None


def _is_exact(eq: Equilibrium) -> Flag:
    """Say whether the solver went on to the default tolerance. Short of it, the active set may be the wrong one."""
    if eq._solution is None or not isinstance(eq._solution.complementarity, ActiveSet):
        return jnp.bool_(True)
    return eq.certificate.residual <= default_tolerance(eq.prices)


def _degeneracy(eq: Equilibrium) -> tuple[Degeneracy, Flag]:
    eq = eq._quotas_as_goods()
    solution, known = exact_solution(eq.market, eq._solution, eq.converged & _is_exact(eq), eq.prices)
    return degeneracy(eq.market, solution), known


def _allocation(eq: Equilibrium) -> Allocation:
    return eq.market._quotas_as_goods()._traders.expand(eq._plan)


def _sparse_allocation(eq: Equilibrium) -> SparseMatrix | None:
    storage, *others = (group._storage for group in eq.market._traders.groups)
    if others or not isinstance(storage, SparseStorage):
        return None
    (group,), (plan,) = eq.market._quotas_as_goods()._traders.groups, eq._plan
    return storage.table.matrix.with_data(group._amounts(plan) if isinstance(group, ChargedSparse) else plan)


def _incomes(eq: Equilibrium) -> PerTrader:
    return eq.market._settled(eq.prices, eq._plan).incomes(eq.prices)


def _levels(eq: Equilibrium) -> jax.Array:
    return eq._economy._firms.by_producer(eq._plan[-1])


def _output(eq: Equilibrium) -> PerGood:
    return eq._economy._settled(eq.prices, eq._plan).made


def _tax_revenue(eq: Equilibrium) -> jax.Array:
    return eq._economy._settled(eq.prices, eq._plan).revenue


def _trader_prices(eq: Equilibrium) -> Allocation:
    if not isinstance(posed := eq.market._quotas_as_goods(), Rationed):
        return jnp.broadcast_to(eq.prices, eq.market.shape)
    return posed.quotas._charges.by_trader().own_prices(eq._quotas_as_goods().prices)


def _quota_payments(eq: Equilibrium) -> PerTrader:
    if eq._quotas is None:
        return jnp.zeros_like(eq.spending)
    eq = eq._quotas_as_goods()
    return joined(eq.market._traders.each(lambda group, own: group._quota_payments(own, eq.prices), eq._plan))


def _pacing(eq: Equilibrium) -> PerTrader:
    def pacing(group: Any, posed_group: Any, like: PerTrader) -> PerTrader:
        return posed_group._pacing(posed.prices) if isinstance(group, KeepsMoney) else jnp.full_like(like, jnp.nan)

    posed = eq._quotas_as_goods()
    found = joined(eq.market._traders.each(pacing, posed.market._traders.groups, eq.utilities))
    return found if (real := eq.market._real) is None else jnp.where(real[0], found, 1)
