"""Cobb-Douglas and CES utilities."""

import abc

import equinox as eqx
import jax.numpy as jnp

from ..._model.abilities import Domain, Purchase, RepeatedDemand, Smooth, afford
from ..._model.block import Block, Units
from ..._model.faults import wanted_without_supply, wants_nothing
from ..._model.inputs import Fault, as_matrix, improper_entries, labels_of, one_each, trader_fault
from ..._model.storage import Outcome
from ..._numerics.arrays import divide, log, negligible, tangent_of, tree_stop_gradient
from ..._numerics.means import log_power_mean
from ..._numerics.tables import Matrix, Table, as_table, refill, row_maxima, row_softmax
from ..._numerics.types import Data, Entries, GoodMask, PerGood, PerTrader, Scalar, TraderMask
from ..registry import family
from ..tabular import Tabular
from .block import FEWEST_FOR_PRODUCTS, CESBlock, CobbDouglasBlock, ces_shares, shares_by_products
from .nested_block import Nested, ShareNest


class _PowerMean(Tabular, Nested, Smooth):
    """A utility that is a constant times a weighted power mean of the amounts.

    The constant, `(sum_j a_j)^(1 / rho)`, overflows as rho nears 0, so demand and regret are computed without it.
    """

    weights: eqx.AbstractVar[Matrix]

    @abc.abstractmethod
    def _form(self) -> tuple[Entries, PerTrader, PerTrader]:
        """Return the logarithms of weights that sum to 1, the power, and the logarithm of the constant."""

    @abc.abstractmethod
    def _shares(self, prices: PerGood) -> Entries: ...

    @property
    def _table(self) -> Table:
        return as_table(self.weights)

    def _domain(self) -> Domain | None:
        return self._dense_domain()

    def _nest(self) -> ShareNest:
        shares = self._shares(jnp.ones(self.shape[1], self._table.data.dtype))
        return ShareNest(tuple(range(self.shape[1])), (), self._table.spread(shares), 1 / (1 - self._form()[1]))

    def _log_mean(self, amounts: Entries) -> PerTrader:
        log_weights, power, _ = self._form()
        mean = log_power_mean(self._table, log_weights, log(amounts), power)
        return jnp.where(self._any_in_row(self._table.data > 0), mean, -jnp.inf)

    def _log_cost(self, prices: PerGood) -> PerTrader:
        log_weights, power, _ = self._form()
        effective = self._table.by_column(log(prices)) - jnp.where(log_weights > -jnp.inf, log_weights, 0)
        cost = log_power_mean(self._table, log_weights, effective, power / (power - 1))
        return jnp.where(self._any_in_row(self._table.data > 0), cost, jnp.inf)

    def _worth(self, amounts: Entries) -> PerTrader:
        return jnp.exp(self._log_mean(amounts) + self._form()[2])

    def _unit_cost(self, prices: PerGood) -> PerTrader:
        return jnp.exp(self._log_cost(prices) - self._form()[2])

    def _indirect(self, prices: PerGood, incomes: PerTrader) -> PerTrader:
        return incomes * jnp.exp(self._form()[2] - self._log_cost(prices))

    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Entries:
        table = self._table
        spending = self._shares(jnp.where(prices == 0, negligible(prices), prices)) * table.by_row(incomes)
        return divide(spending, table.by_column(prices), jnp.where(spending > 0, jnp.inf, 0).astype(spending.dtype))

    def _optimal_outcome(self, plan: Entries, prices: PerGood, incomes: PerTrader) -> Outcome:
        return Outcome(self._storage.total(plan), incomes, self._indirect(prices, incomes))

    def _regret(self, plan: Entries, outcome: Outcome, prices: PerGood, incomes: PerTrader) -> PerTrader:
        return -jnp.expm1(self._log_mean(plan) + self._log_cost(prices) - log(incomes))

    def _regret_without_income(self, regret: PerTrader, prices: PerGood) -> PerTrader:
        """Return 1 for the traders to whom free goods would give utility, and 0 for the others.

        One free good is enough if the power is positive. Otherwise all the wanted goods must be free.
        """
        wanted, free = self._table.data > 0, self._table.by_column(prices == 0)
        enough = (self._form()[1] > 0) | ~self._any_in_row(wanted & ~free)
        return (self._any_in_row(wanted & free) & enough).astype(regret.dtype)

    def _copies_factor(self, counts: PerGood) -> PerTrader:
        """Return the factor that corrects the value of `_with_copies`, which is 1 unless the power is 0.

        At a power of 0, the c copies of x / c are worth `(x / c)^(c a)`, and not `x^(c a)`.
        """
        table, copies = self._table, self._table.by_column(counts)
        logs = table.sum_rows(table.data * copies * jnp.log(jnp.maximum(copies, 1)))
        return jnp.where(self._form()[1] == 0, jnp.exp(-divide(logs, table.sum_rows(table.data * copies))), 1)

    def _essential_goods(self, funded: TraderMask) -> GoodMask:
        return self._table.max_columns((self._table.data > 0) & self._table.by_row(funded))

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        table = self._table
        return [
            improper_entries(table, "weight"),
            wants_nothing(self._any_in_row((table.data > 0) & table.by_column(stocked)), funded),
            wanted_without_supply(self._essential_goods(funded), stocked),
        ]


@family("cobb-douglas", pads=True)
class CobbDouglas(_PowerMean):
    r"""Utilities of traders who spend a fixed share of their income on each good.

    A trader has the utility $u(x) = \prod_j x_j^{a_j}$. The shares $a$ are the trader's weights, scaled to sum to 1.

    Args:
        weights: Each trader's weight on each good, of shape (traders, goods), and at least 0. It may be an array, a
            DataFrame, a SciPy sparse matrix or a `SparseMatrix`.

    Raises:
        ValueError: If `weights` is not a matrix of real numbers. Their range is checked when a market is solved.

    Examples:
        >>> jm.CobbDouglas([[1, 3]]).demand(prices=[1, 2], incomes=[8]).tolist()
        [[2.0, 3.0]]
    """

    weights: Matrix

    def __init__(self, weights: Data):
        self.weights, self._labels = as_matrix(weights, "weights"), labels_of(weights)

    def _exponents(self) -> Entries:
        table = self._table
        return divide(table.data, table.by_row(table.sum_rows(table.data)))

    def _shares(self, prices: PerGood) -> Entries:
        return self._exponents()

    def _form(self) -> tuple[Entries, PerTrader, PerTrader]:
        zero = jnp.zeros(self.shape[0], self._table.data.dtype)
        return log(self._exponents()), zero, zero

    def _with_copies(self, counts: PerGood) -> "CobbDouglas":
        return self._scaled(self._table.by_column(counts))

    def _weighted_sum(self, logs: Entries) -> PerTrader:
        exponents = self._exponents()
        infinite = self._table.sum_rows(jnp.where((exponents > 0) & ~jnp.isfinite(logs), logs, 0))
        return self._table.sum_rows(exponents * jnp.where(jnp.isfinite(logs), logs, 0)) + infinite

    def _log_mean(self, amounts: Entries) -> PerTrader:
        return jnp.where(self._any_in_row(self._table.data > 0), self._weighted_sum(log(amounts)), -jnp.inf)

    def _log_cost(self, prices: PerGood) -> PerTrader:
        cost = self._weighted_sum(
            self._table.by_column(log(prices)) - jnp.where(self._table.data > 0, self._form()[0], 0)
        )
        return jnp.where(self._any_in_row(self._table.data > 0), cost, jnp.inf)

    def _block(self, units: Units) -> Block:
        return CobbDouglasBlock(units, refill(self._table, self._exponents()))


@family("ces", pads=True)
class CES(_PowerMean, RepeatedDemand):
    r"""Utilities with a constant elasticity of substitution (CES) between goods.

    A trader with weights $a$ has the utility $u(x) = (\sum_j a_j x_j^\rho)^{1 / \rho}$. At $\rho = 0$ exactly, it is
    `CobbDouglas(weights)`. Near 0, utilities are astronomically large or small unless each trader's weights sum to 1.
    That does no harm to prices, allocations or the certificate.

    Args:
        weights: Each trader's weight on each good, of shape (traders, goods), and at least 0. It may be an array, a
            DataFrame, a SciPy sparse matrix or a `SparseMatrix`.
        rho: The exponent, below 1. Give one number, or one for each trader. The elasticity of substitution is
            `1 / (1 - rho)`.

    Raises:
        ValueError: If `weights` is not a matrix of real numbers, or `rho` does not match its traders. The numbers'
            range is checked when a market is solved.

    Examples:
        >>> demand = jm.CES([[1, 1]], rho=0.5).demand(prices=[3, 1], incomes=[100])
        >>> [round(x, 2) for x in demand[0].tolist()]
        [8.33, 75.0]
    """

    weights: Matrix
    rho: PerTrader
    _scarf: bool = eqx.field(static=True)

    def __init__(self, weights: Data, rho: Data):
        self.weights, self._labels, self._scarf = as_matrix(weights, "weights"), labels_of(weights), False
        self.rho = one_each(rho, self.shape[0], "rho", "trader", self._table.data, self._labels.traders)

    @staticmethod
    def from_elasticity(weights: Data, sigma: Data) -> "CES":
        r"""Build CES utilities from the elasticity of substitution, in the form that Scarf used.

        Demand for good $j$ is proportional to $a_j / p_j^\sigma$. The utility is
        $u(x) = (\sum_j a_j^{1 / \sigma} x_j^\rho)^{1 / \rho}$, where $\rho = 1 - 1 / \sigma$.

        Args:
            weights: The weights $a$, of shape (traders, goods), and at least 0.
            sigma: The elasticity of substitution, above 0. Give one number, or one for each trader.

        Returns:
            A `CES` utility. Its `weights` are the ones given here, since their powers may not fit in a float.

        Raises:
            ValueError: If `weights` is not a matrix of real numbers, or `sigma` does not match its traders.

        Examples:
            >>> jm.CES.from_elasticity([[1, 3]], sigma=2).rho.tolist()
            [0.5]
        """
        return _ScarfCES(weights, sigma)

    @property
    def sigma(self) -> PerTrader:
        """Each trader's elasticity of substitution, of shape (traders,)."""
        return 1 / (1 - self.rho)

    def _log_weights(self, scarf: bool) -> tuple[Entries, PerTrader]:
        """Return the weights' logarithms less each row's largest, and that largest.

        The weights are those of Scarf's form if `scarf` is true, and those of the plain form otherwise.
        """
        table = self._table
        top = row_maxima(table, table.data)
        top = jnp.where(top > 0, top, 1)
        power = jnp.ones_like(self.rho) if scarf == self._scarf else self.sigma if scarf else 1 - self.rho
        logs = log(table.data / table.by_row(top))
        wanted = logs > -jnp.inf
        return jnp.where(wanted, table.by_row(power) * jnp.where(wanted, logs, 0), -jnp.inf), power * jnp.log(top)

    def _with_copies(self, counts: PerGood) -> "CES":
        """Return the utility for c copies of each good. The copies of x / c add `c^(1 - rho) a x^rho` to the sum."""
        table, power = self._table, jnp.ones_like(self.rho) if self._scarf else 1 - self.rho
        return self._scaled(table.by_column(counts) ** table.by_row(power))

    def _absent(self) -> Entries:
        table = self._table
        proportional = table.by_row((self.rho == 0) | self._scarf)
        return jnp.where(
            proportional & (table.data == 0), divide(table.data, table.by_row(row_maxima(table, table.data))), 0
        )

    def _form(self) -> tuple[Entries, PerTrader, PerTrader]:
        logs, top = self._log_weights(scarf=False)
        total = row_softmax(self._table, logs)[1]
        total = jnp.where(total > -jnp.inf, total, 0)
        return logs - self._table.by_row(total), self.rho, divide(total + top, self.rho)

    def _shares(self, prices: PerGood) -> Entries:
        table = self._table
        return ces_shares(
            table, self._log_weights(scarf=True)[0], self._absent(), self.sigma, table.by_column(jnp.log(prices))
        )

    def _purchase(self, prices: PerGood, incomes: PerTrader, memo: None) -> Purchase:
        """Return one round of demand at these prices.

        Where many traders have one elasticity, a loop takes the weights' powers once, and each round only multiplies.
        """
        table, held = self._table, jnp.where(prices == 0, negligible(prices), prices)
        shares = self._shares(held)
        if table.data.size >= FEWEST_FOR_PRODUCTS:
            fixed, there = tree_stop_gradient((self, held))
            weights, powers = jnp.exp(fixed._log_weights(scarf=True)[0]), (1 - fixed.sigma[0]) * jnp.log(there)
            alike = jnp.all(fixed.rho == fixed.rho[0])
            shares = shares_by_products(
                fixed._table, weights, powers, alike, lambda: fixed._shares(there)
            ) + tangent_of(shares)

        def add_to(plan: Entries, weight: Scalar) -> Entries:
            return plan + weight * afford(shares * table.by_row(incomes), table.by_column(prices))

        return Purchase(afford(table.dot_columns(shares, incomes), prices), add_to)

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        message = (
            "Trader {trader} has rho {value}. It must be finite and below 1, that is an elasticity above 0: "
            "use Linear for rho = 1 and Leontief for minus infinity."
        )
        return [
            trader_fault(~((self.rho < 1) & jnp.isfinite(self.rho)), message, self.rho),
            *super()._faults(stocked, funded),
        ]

    def _block(self, units: Units) -> Block:
        table = refill(self._table, self._log_weights(scarf=True)[0])
        return CESBlock(units, table, self.sigma, self._absent(), jnp.exp(table.data))


class _ScarfCES(CES):
    def __init__(self, weights: Data, sigma: Data):
        self.weights, self._labels, self._scarf = as_matrix(weights, "weights"), labels_of(weights), True
        self.rho = 1 - 1 / one_each(sigma, self.shape[0], "sigma", "trader", self._table.data, self._labels.traders)
