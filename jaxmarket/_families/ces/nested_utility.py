"""Nested CES utilities."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._model.abilities import Domain, Smooth
from ..._model.block import Block, Units
from ..._model.faults import demand_faults
from ..._model.inputs import Fault, Labels, as_dense, improper, labels_of, one_each, trader_fault
from ..._model.padding import Axes, laid_out, layout_of
from ..._model.smooth_block import positive
from ..._model.storage import Outcome
from ..._numerics.arrays import divide, log
from ..._numerics.means import log_power_mean
from ..._numerics.tables import Dense
from ..._numerics.types import Allocation, Data, GoodMask, PerGood, PerTrader, TraderMask
from ..family import Family
from ..registry import family
from .nested_block import Nested, NestedBlock, ShareNest, spend

_HUGE_LOG = 1e15  # It stands for an infinite one: times any weight that counts, its exponential is 0 or inf.


@family("nested-ces", from_table=False)
class NestedCES(Family, Nested, Smooth):
    r"""Utilities that group the goods into a tree of CES nests, each with its own elasticity of substitution.

    The tree may have any depth. A nest is given in share form. With its weights $w$ scaled to sum to 1, a unit of it
    costs $(\sum_k w_k c_k^{1 - \sigma})^{1 / (1 - \sigma)}$, where $c_k$ is the price of a good or the unit cost of an
    inner nest. So a nest with elasticity 0 is Leontief, $\min_k x_k / w_k$, and one with elasticity 1 is Cobb-Douglas,
    $\prod_k (x_k / w_k)^{w_k}$. A nest in which all of a trader's weights are zero is left out for that trader.

    Args:
        children: The members of this nest: goods, by their numbers from 0, and inner nests. The whole tree lists each
            good once.
        weights: Each trader's weight on each child, of shape (traders, children), and at least 0.
        elasticity: The elasticity of substitution among the children, at least 0. Give one number, or one for each
            trader.

    Raises:
        ValueError: If a child is neither a good's number nor a nest, a good is in the tree twice, or the shapes do not
            agree. The numbers' range is checked when a market is solved.

    Examples:
        >>> meal = jm.NestedCES([0, 1], [[1, 1]], elasticity=0)
        >>> utility = jm.NestedCES([meal, 2], [[1, 1]], elasticity=1)
        >>> [round(x, 2) for x in utility.demand(prices=[1, 3, 1], incomes=[8])[0].tolist()]
        [1.0, 1.0, 4.0]
    """

    nests: tuple["NestedCES", ...]
    weights: Float[Array, "traders children"]
    elasticity: PerTrader
    _children: tuple[int | None, ...] = eqx.field(static=True)

    def __init__(self, children: Sequence["int | NestedCES"], weights: Data, elasticity: Data):
        self.weights, self._labels = as_dense(weights, "weights"), Labels(labels_of(weights).traders)
        traders = len(self.weights)
        self.elasticity = one_each(elasticity, traders, "elasticity", "trader", self.weights, self._labels.traders)
        if not all(
            isinstance(child, NestedCES) or (isinstance(child, int | np.integer) and child >= 0) for child in children
        ):
            raise ValueError("A child of a nest is neither a good's number nor a NestedCES. Number the goods from 0.")
        self.nests = tuple(child for child in children if isinstance(child, NestedCES))
        self._children = tuple(None if isinstance(child, NestedCES) else int(child) for child in children)
        if self.weights.shape[1] != len(children) or any(nest.shape[0] != traders for nest in self.nests):
            raise ValueError(
                f"A nest with {len(children)} children has weights of shape {self.weights.shape}. "
                "Give it a column for each child, and give every nest a row for each trader."
            )
        good, count = Counter(self._goods()).most_common(1)[0]
        if count > 1:
            raise ValueError(f"Good {good} is in the tree {count} times. Put each good in one nest.")

    def _goods(self) -> list[int]:
        return [good for good in self._children if good is not None] + [
            good for nest in self.nests for good in nest._goods()
        ]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of traders and the number of goods."""
        return self.weights.shape[-2], max(self._goods()) + 1

    def _layout(self) -> Any:
        nests = tuple(map(layout_of, self.nests))
        return laid_out(self, nests=nests, weights=Axes("t"), elasticity=Axes("t"))

    def _nest(self) -> ShareNest:
        nests = tuple(nest._nest() for nest in self.nests)
        goods = tuple(good for good in self._children if good is not None)
        weights = self.weights[:, np.argsort([child is None for child in self._children], kind="stable")]
        alive = jnp.column_stack(
            [jnp.ones((len(weights), len(goods)), bool), *(nest.weights.max(axis=1) > 0 for nest in nests)]
        )
        weights = jnp.where(alive, weights, 0)
        return ShareNest(goods, nests, divide(weights, weights.sum(axis=1, keepdims=True)), self.elasticity)

    def _value(self, allocation: Allocation) -> PerTrader:
        def log_value(nest: ShareNest) -> PerTrader:
            table, used, rigid = Dense(nest.weights), nest.weights > 0, nest.elasticity == 0
            logs = nest.columns(logs_of_goods, [log_value(child) for child in nest.nests])
            logs -= jnp.where(used, log(nest.weights), 0)
            mean = log_power_mean(table, log(nest.weights), logs, 1 - 1 / jnp.where(rigid, 1, nest.elasticity))
            least = jnp.where(used, logs, jnp.inf).min(axis=1)
            return jnp.where(used.any(axis=1), jnp.where(rigid, least, mean), -jnp.inf)

        logs_of_goods = log(allocation)
        return jnp.exp(log_value(self._nest()))

    def _unit_cost(self, prices: PerGood) -> PerTrader:
        root = self._nest()
        logs = jnp.clip(log(prices), -_HUGE_LOG, _HUGE_LOG)
        cost = jnp.exp(spend(root, jnp.broadcast_to(logs, self.shape)).log_cost)
        return jnp.where(root.weights.max(axis=1) > 0, cost, jnp.inf)

    def _best_plan(self, prices: PerGood, incomes: PerTrader) -> Allocation:
        prices = positive(prices)
        shares = spend(self._nest(), jnp.broadcast_to(jnp.log(prices), self.shape)).shares
        return shares * incomes[:, None] / prices[None]

    def _optimal_outcome(self, plan: Allocation, prices: PerGood, incomes: PerTrader) -> Outcome:
        return Outcome(self._storage.total(plan), incomes, self._indirect(prices, incomes))

    def _wanted(self) -> Bool[Array, "traders goods"]:
        return self._nest().wanted(self.shape[1])

    def _essential_goods(self, funded: TraderMask) -> GoodMask:
        return (self._wanted() & funded[:, None]).any(axis=0)

    def _regret_without_income(self, regret: PerTrader, prices: PerGood) -> PerTrader:
        return self._nest().can_be_made(prices == 0).astype(regret.dtype)

    def _parameter_faults(self) -> list[Fault]:
        weights = (
            "Trader {trader} has a negative or non-finite weight in a nest. Weights must be finite and at least 0."
        )
        elasticity = "Trader {trader} has a nest with elasticity {value}. It must be finite and at least 0."
        own = [
            trader_fault(improper(self.weights).any(axis=1), weights),
            trader_fault(improper(self.elasticity), elasticity, self.elasticity),
        ]
        return own + [fault for nest in self.nests for fault in nest._parameter_faults()]

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        return [*self._parameter_faults(), *demand_faults(self._wanted(), stocked, funded)]

    def _domain(self) -> Domain:
        message = (
            "Trader {trader} has a Leontief nest inside a sum or a feasible set, where a NestedCES must be smooth. "
            "Give it a positive elasticity."
        )
        kinks = tuple(trader_fault(nest.elasticity == 0, message) for nest in self._nest().walk())
        return Domain(self._wanted(), kinks=kinks)

    def _block(self, units: Units) -> Block:
        return NestedBlock(units, Dense(jnp.zeros(self.shape, units.goods.dtype)), self._nest())
