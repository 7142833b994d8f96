"""Quotas: linear constraints on the whole allocation."""

from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._families.utility import Utility
from .._model.abilities import Homogeneous, Routed
from .._model.charges import Charges, QuotaMatrix
from .._model.inputs import Labels, Names, as_floats, by_names, labels_of, one_each, order_of, unique_names
from .._model.padding import Axes, laid_out, replaced
from .._model.traders import Traders
from .._numerics.arrays import concrete
from .._numerics.types import Data, PerGood


class Quotas(eqx.Module):
    """Linear constraints on the whole allocation, such as a cap on what a group of traders gets together.

    Quota k requires the sum of `matrix[k] * allocation` to be at most `bound[k]`. In equilibrium each quota has a
    price, which is 0 if the quota is slack. Trader i pays `prices + quota_prices @ matrix[:, i]`, so a positive entry
    is a tax and a negative one a subsidy. `FisherMarket.with_quota` builds the usual kinds of quota from names.

    Args:
        matrix: What a unit of each good, held by each trader, counts towards each quota, of shape (quotas, traders,
            goods). To require a least amount, negate both the matrix and the bound. A list of DataFrames is matched to
            the market's traders and goods by name.
        bound: The limit of each quota in units of the goods, of shape (quotas,). A bound of inf is no limit.
        names: A name for each quota, which tables and messages use.

    Attributes:
        matrix: The coefficients. In a sparse market, `with_quota` keeps one row for all the traders whom the quotas
            treat alike.
        bound: The limits. For a quota from `with_quota`, this is its amount at the supply with which the market was
            built. The bound in force follows the supply, and `Equilibrium.quotas_table` shows it.

    Raises:
        ValueError: If `matrix` does not have three axes, `bound` or `names` does not have an entry for each quota, a
            name is repeated, or the DataFrames do not all have the same names.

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
    _types: Int[Array, " traders"] | None = eqx.field(repr=False)  # In a sparse market, each trader's row of `matrix`.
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
        self._from_shares, self._types = jnp.zeros_like(self.bound), None

    @property
    def names(self) -> Sequence[Hashable]:
        """The quotas' names, or their numbers if they have none."""
        return self._labels.traders or range(self.bound.shape[-1])

    def _at(self, supply: PerGood) -> "Quotas":
        """Return the quotas with the bounds that hold at this supply. Both may have the axes of a batch."""
        from_shares = (self._shares * supply[..., None, :]).sum(axis=-1)
        # The old amount is taken off first, which leaves exactly 0, so no digits are lost however far supply has moved.
        return replaced(self, bound=(self.bound - self._from_shares) + from_shares, _from_shares=from_shares)

    @property
    def _charges(self) -> Charges:
        return Charges(self.matrix, None if self._types is None else jnp.asarray(self._types))

    def _with_types(self) -> "Quotas":
        """Return the quotas as a sparse market holds them. In a user's own matrix, every trader is a type."""
        return replaced(self, _types=np.arange(self.matrix.shape[1], dtype=np.int32)) if self._types is None else self

    def _without_types(self) -> "Quotas":
        return replaced(self, matrix=self._charges.by_trader().matrix, _types=None)

    def _followed_by(self, later: "Quotas") -> "Quotas":
        """Return both sets of quotas as one, without names. Two traders are then of one type if they are in both."""
        matrices, types = (self.matrix, later.matrix), None
        if self._types is not None and later._types is not None:
            width = later.matrix.shape[1]
            types, pairs = self._types * width + later._types, np.arange(self.matrix.shape[1] * width)
            if (known := concrete(types)) is not None:  # Only the pairs that occur need rows.
                pairs, types = np.unique(known, return_inverse=True)
            matrices, types = (self.matrix[:, pairs // width], later.matrix[:, pairs % width]), types.astype(np.int32)
        others = {
            x: jnp.concatenate([getattr(self, x), getattr(later, x)]) for x in ("bound", "_shares", "_from_shares")
        }
        return replaced(later, matrix=jnp.concatenate(matrices), _types=types, **others)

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
        matrix, types = (self.matrix[:, traders], None) if self._types is None else (self.matrix, self._types[traders])
        ordered = {"matrix": matrix[:, :, goods], "_shares": self._shares[:, goods], "_types": types}
        return replaced(self, **ordered, _axes=labels, _in_market=True)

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
    rows = quotas.matrix.shape[1] if quotas._types is None else quotas._types.size
    if (rows, quotas.matrix.shape[2]) != utility.shape:
        raise ValueError(
            f"The quotas' matrix has shape {(len(quotas.matrix), rows, quotas.matrix.shape[2])}, and the market "
            f"{utility.shape}. Give each quota a row for each trader and a column for each good."
        )
    traders = utility._traders()
    if traders.any_has(Routed):
        raise ValueError("Flow and SteinerTree traders cannot have quotas. List their paths or trees as recipes.")
    dense = (group for group in traders.groups if isinstance(group, Homogeneous) and Traders((group,)).by_trader)
    if not all(eqx.is_array(x) and x.shape[:1] == group.shape[:1] for group in dense for x in jax.tree.leaves(group)):
        raise ValueError("Under quotas, each field of a built-in family's subclass needs a row for each trader.")
    quotas = quotas._with_types() if traders.any_sparse else quotas._without_types()
    quotas = quotas._ordered(utility._labels)
    return jax.tree.map(lambda x: x.astype(supply.dtype) if eqx.is_inexact_array(x) else x, quotas)._at(supply)
