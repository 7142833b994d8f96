"""Linear utilities: goods are perfect substitutes."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._blocks.base import Arrays, Block, Local, Units
from .._blocks.linear import LinearBlock
from .._inputs import Fault, Labels, as_matrix, improper_entries, labels_of
from .._numerics.arrays import constant, divide, dot, log, worst
from .._numerics.systems import PriceMatrix, Product, factor
from .._numerics.tables import Dense, Matrix, Table, as_table, column_maxima, row_maxima
from .._types import Data, Entries, GoodMask, PerGood, PerTrader, Scalar, TraderMask
from .base import Purchase, afford, wants_nothing
from .menu import Menu, Options, Verdict, single
from .tabular import Tabular


class Linear(Tabular):
    """`u(x) = sum_j v_j x_j`.

    Where several goods tie for the best value for money, `demand` buys the first.

    Args:
        values: (m, n), at least 0. An array, a DataFrame, a SciPy sparse matrix or a `SparseMatrix`.

    Examples:
        >>> jm.Linear([[1, 4]]).demand(prices=[1, 2], incomes=[10]).tolist()
        [[0.0, 5.0]]
    """

    values: Matrix
    _labels: Labels

    def __init__(self, values: Data):
        self.values, self._labels = as_matrix(values, "values"), labels_of(values)

    @property
    def _table(self) -> Table:
        return as_table(self.values)

    @property
    def _separable(self) -> bool:
        return True

    def _worth(self, amounts: Entries) -> PerTrader:
        return self._table.sum_rows(self._table.data * amounts)

    def _unit_cost(self, prices: PerGood) -> PerTrader:
        table = self._table
        return -table.max_rows(-divide(table.by_column(prices), table.data, jnp.inf))

    def _reserve(self, prices: PerGood) -> float:
        """Traders buy only if a unit of money brings more value than this."""
        return 0.0

    def _purchase(self, prices: PerGood, incomes: PerTrader, guess: Any) -> Purchase:
        table = self._table
        weights = constant(divide(1, prices, jnp.inf))
        place, good, buys = constant(table).best_in_rows(weights, self._reserve(prices), guess)
        amounts = afford(jnp.where(buys, incomes, 0), prices[good])
        demand = jax.ops.segment_sum(amounts, good, self.shape[1])
        return Purchase(demand, lambda plan, weight: table.add_at(plan, place, weight * amounts), guess)

    def _prepared(self, prices: PerGood, incomes: PerTrader) -> Any:
        return constant(self._table).by_good()

    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Entries:
        return self._purchase(prices, incomes, None).add_to(
            jnp.zeros(self._table.data.shape, prices.dtype), jnp.ones((), prices.dtype)
        )

    def _deterrent(self, prices: PerGood, stocked: GoodMask) -> PerGood:
        table, cost = self._table, self._unit_cost(jnp.where(stocked, prices, jnp.finfo(prices.dtype).max ** 0.5))
        able = row_maxima(table, jnp.where(table.by_column(stocked), table.data, 0)) > 0
        return column_maxima(table, table.data * table.by_row(self._bid(jnp.where(able, cost, jnp.inf))))

    def _bid(self, unit_cost: PerTrader) -> PerTrader:
        """What each trader would pay for a unit of value."""
        return jnp.where(jnp.isfinite(unit_cost), unit_cost, 0)

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        table = self._table
        return [
            improper_entries(table, "value"),
            wants_nothing(self._any_in_row((table.data > 0) & table.by_column(stocked)), funded),
        ]

    def _block(self, units: Units, columns: None) -> Block:
        return LinearBlock(self._table, units, self._keeps_money)

    @property
    def _has_menu(self) -> bool:
        return self._row_wise

    def _menu(self, block: LinearBlock) -> Menu:
        values = jnp.hstack([block.values.data, *(cash[:, None] for cash in block.cash)])
        return _GoodsMenu(block, log(single(values)), type(self))


class _GoodsMenu(Menu):
    """The options are the goods and then, for traders who may keep it, money. Clear buyers of a good merge into one."""

    block: LinearBlock
    log_values: Options
    family: type[Linear] = eqx.field(static=True)

    def appeal(self, log_prices: PerGood) -> Options:
        return self.log_values - jnp.pad(log_prices, (0, len(self.block.cash)))

    def move(self, log_prices: PerGood, shares: Options, elasticity: Scalar) -> tuple[PerGood, Scalar]:
        budgets, goods = single(self.block.units.shares), log_prices.size
        # A phantom buyer keeps a good that nobody wants at a tiny price.
        spending = dot(budgets, shares)[:goods] + 1e-12
        root = shares[:, :goods] * jnp.sqrt(elasticity * budgets)[:, None]
        solve = factor(PriceMatrix((1 + elasticity) * spending, (Product(Dense(root), root, root),)), definite=True)
        move = solve(spending * (jnp.log(spending) - log_prices))
        return move, worst(jnp.abs(move))

    def narrowed(self, verdict: Verdict) -> tuple[Linear, PerTrader]:
        values, budgets, goods = self.block.values.data, self.block.units.shares, self.block.units.goods.size
        values = values[verdict.doubtful]
        for cash in self.block.cash:
            values /= cash[verdict.doubtful, None]
        merged = jax.ops.segment_sum(budgets.at[verdict.doubtful].set(0), verdict.choice, goods)
        # No scaled price exceeds 1, so a merged buyer with value 2 never keeps money.
        values = jnp.vstack([values, 2 * jnp.eye(goods, dtype=values.dtype)])
        return self.family(values), jnp.concatenate([budgets[verdict.doubtful], merged])

    def widened(self, verdict: Verdict, small: Arrays, money: Scalar, prices: PerGood) -> Local:
        (bought, _, *kept), budgets, count = small, self.block.units.shares, verdict.doubtful.size
        keeping = jnp.where(verdict.choice == prices.size, budgets, 0)
        return self.block.optimal(
            verdict.merge(divide(budgets, prices.at[verdict.choice].get(mode="clip")), bought[:count]),
            tuple(keeping.at[verdict.doubtful].set(money * each[:count]) for each in kept),
            prices,
        )
