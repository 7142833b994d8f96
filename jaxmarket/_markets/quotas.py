"""Quotas: linear constraints on the whole allocation."""

from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._families.utility import Utility
from .._model.abilities import Homogeneous
from .._model.charged import is_by_trader
from .._model.charged_block import QuotaMatrix
from .._model.inputs import Labels, Names, as_floats, by_names, labels_of, one_each, order_of, unique_names
from .._model.padding import Axes, laid_out, replaced
from .._model.traders import Traders
from .._numerics.types import Data, PerGood


class Quotas(eqx.Module):
    """Constraints across traders: for each k, the sum of `matrix[k] * allocation` is at most `bound[k]`.

    Each has a price, which is 0 if it is slack. Trader i pays `prices + quota_prices @ matrix[:, i]`, so a positive
    entry is a tax and a negative one a subsidy. `FisherMarket.with_quota` builds the usual kinds from names.

    Args:
        matrix: (k, m, n). For a least amount, negate it and the bound. A list of DataFrames is matched to the market's
            traders and goods by name.
        bound: (k,), in units of the goods. A bound of inf is no limit.
        names: One for each quota, for tables and messages.

    Attributes:
        bound: For a quota from `with_quota`, this is its amount at the supply with which the market was built. The
            bound in force follows the supply, and `Equilibrium.quotas_table` shows it.

    Examples:
        >>> at_most_a_quarter = jm.Quotas([[[1], [0]]], [0.25])
        >>> eq = jm.solve(jm.FisherMarket(jm.Linear([[1], [1]]), budgets=3, quotas=at_most_a_quarter))
        >>> eq.trader_prices.round(2).tolist()
        [[12.0], [4.0]]
    """

    matrix: QuotaMatrix
    bound: Float[Array, " quotas"]
    _shares: Float[Array, "quotas goods"] = eqx.field(repr=False)  # What a unit of supply adds to each bound.
    _from_shares: Float[Array, " quotas"] = eqx.field(repr=False)  # The amount of `bound` that came from `_shares`.
    _labels: Labels = eqx.field(repr=False)
    _axes: Labels = eqx.field(repr=False)  # The names of the matrix's traders and goods.
    _in_market: bool = eqx.field(static=True, repr=False)  # Whether those names are a market's, and not the user's.

    def __init__(self, matrix: Data, bound: Data, names: Sequence[Hashable] | None = None):
        self._axes, self._in_market = _names_in(matrix), False
        if isinstance(matrix, list | tuple):
            axes = ((self._axes.traders, "trader"), (self._axes.goods, "good"))
            matrix = [by_names(table, axes, f"The matrix of quota {k}") for k, table in enumerate(matrix)]
        self.matrix = as_floats(matrix, "The quotas' matrix", bound if eqx.is_inexact_array(bound) else None)
        if self.matrix.ndim != 3 or 0 in self.matrix.shape:
            raise ValueError(f"The quotas' matrix has shape {self.matrix.shape}. Give (quotas, traders, goods).")
        if names is not None and len(names) != len(self.matrix):
            raise ValueError(f"There are {len(names)} names for {len(self.matrix)} quotas. Give one for each.")
        self._labels = Labels(None if names is None else unique_names(names, "quota"))
        self.bound = one_each(bound, len(self.matrix), "bound", "quota", self.matrix, self._labels.traders)
        self._shares = jnp.zeros(self.matrix.shape[::2], self.bound.dtype)
        self._from_shares = jnp.zeros_like(self.bound)

    @property
    def names(self) -> Sequence[Hashable]:
        """The quotas' names, or their numbers."""
        return self._labels.traders or range(self.bound.shape[-1])

    def _at(self, supply: PerGood) -> "Quotas":
        """Return the quotas with the bounds that hold at this supply. Both may have the axes of a batch."""
        from_shares = (self._shares * supply[..., None, :]).sum(axis=-1)
        # The old amount is taken off first, which leaves exactly 0, so no digits are lost however far supply has moved.
        return replaced(self, bound=(self.bound - self._from_shares) + from_shares, _from_shares=from_shares)

    def _ordered(self, labels: Labels) -> "Quotas":
        """Return the quotas with their traders and goods in the order of a market that has these names."""

        def order(own: Names | None, wanted: Names | None, kind: str) -> Any:
            if own in (None, wanted) or (wanted is None and self._in_market):
                return slice(None)
            return order_of(own, wanted, "The quotas' matrix", kind)

        traders, goods = (
            order(self._axes.traders, labels.traders, "trader"),
            order(self._axes.goods, labels.goods, "good"),
        )
        matrix, shares = self.matrix[:, traders][:, :, goods], self._shares[:, goods]
        return replaced(self, matrix=matrix, _shares=shares, _axes=labels, _in_market=True)

    def _layout(self) -> Any:
        return laid_out(self, matrix=Axes("-tg", 0), bound=Axes("-"), _shares=Axes("-g", 0), _from_shares=Axes("-"))


def _names_in(matrix: Data) -> Labels:
    """Return the names in the first of a list of tables. Either all the tables name an axis, or none does."""
    tables = [labels_of(table) for table in matrix] if isinstance(matrix, list | tuple) else []
    if len({(each.traders is None, each.goods is None) for each in tables}) > 1:
        raise ValueError("Some of the quotas' tables name their traders or goods, and some do not. Name all or none.")
    return tables[0] if tables else Labels()


def checked_quotas(quotas: Quotas | None, utility: Utility, supply: PerGood) -> Quotas | None:
    """Return the quotas in the market's order and type, and at its supply, if they suit these traders."""
    if quotas is None:
        return None
    if not isinstance(quotas, Quotas):
        raise ValueError(f"quotas is a {type(quotas).__name__}. Pass `Quotas(matrix, bound)`.")
    if quotas.matrix.shape[1:] != utility.shape:
        raise ValueError(
            f"The quotas' matrix has shape {quotas.matrix.shape}, and the market {utility.shape}. "
            "Give each quota a row for each trader and a column for each good."
        )
    groups = utility._traders().groups
    if not all(isinstance(g, Homogeneous) and Traders((g,)).by_trader and is_by_trader(g) for g in groups):
        raise ValueError(
            "Quotas need dense, homogeneous traders without feasible sets: Linear, QuasiLinear, Leontief, CobbDouglas, "
            "CES, NestedCES or ResourceAllocation."
        )
    return jax.tree.map(lambda x: x.astype(supply.dtype), quotas._ordered(utility._labels))._at(supply)
