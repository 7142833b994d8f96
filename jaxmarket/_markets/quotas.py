"""Quotas: linear constraints on the whole allocation."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._families.utility import Utility
from .._model.abilities import Homogeneous
from .._model.charged import is_by_trader
from .._model.charged_block import QuotaMatrix
from .._model.inputs import Labels, Names, as_floats, by_names, chosen, labels_of, one_each, order_of, unique_names
from .._model.padding import Axes, laid_out, replaced
from .._model.traders import Traders
from .._numerics.arrays import concrete
from .._numerics.types import Data, PerGood
from .base import Market, promoted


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


class WithQuotas(Market):
    """A market of fixed incomes, which may have quotas."""

    quotas: eqx.AbstractVar[Quotas | None]

    def with_quota(
        self,
        traders: Hashable | Sequence[Hashable],
        goods: Hashable | Sequence[Hashable] | None = None,
        *,
        at_least: Data = None,
        at_most: Data = None,
        name: Hashable | None = None,
    ) -> Self:
        """The same market, in which a group must get at least, or at most, a part of the supply of some goods.

        The quota stays that part when the supply changes, as it does under `eqx.tree_at`, `jax.grad` or `design`.

        Args:
            traders: The group, by names or numbers, or as a mask of True and False. A Series that is indexed by the
                traders' names may hold ones and zeros instead.
            goods: Likewise; by default all. Their units are added up.
            at_least: A part between 0 and 1. Give this or `at_most`.
            at_most: Likewise.
            name: The quota's name in tables and messages; by default its number.

        Examples:
            >>> values = jm.Linear([[1], [1]]).named(["Ann", "Bo"], ["tea"])
            >>> market = jm.FisherMarket(values, budgets=[1, 9]).with_quota("Ann", "tea", at_least=0.4)
            >>> [round(x, 2) for x in jm.solve(market).allocation[:, 0].tolist()]
            [0.4, 0.6]
        """
        if self.supply.ndim != 1:
            raise ValueError("This is a batch of markets. Add the quota to each before stacking, or under `jax.vmap`.")
        earlier, labels = self.quotas, self.utility._labels
        names = [*(() if earlier is None else earlier.names)]
        name = len(names) if name is None else name
        if (at_least is None) == (at_most is None):
            raise ValueError(f"Give quota {name!r} one of `at_least` and `at_most`. For both, add two quotas.")
        part = as_floats(at_most if at_least is None else at_least, f"Quota {name!r}", self.supply)
        if part.ndim or ((known := concrete(part)) is not None and not 0 <= known <= 1):
            raise ValueError(f"Quota {name!r} asks for a part of {part}. Give one number between 0 and 1, as 0.4.")
        group = _chosen(traders, labels.traders, self.shape[0], "trader", name)
        counted = _chosen(goods, labels.goods, self.shape[1], "good", name).astype(self.supply.dtype)
        counted *= 1 if at_least is None else -1
        quotas = replaced(Quotas(np.outer(group, counted)[None], 0), _shares=(part * counted)[None])
        if earlier is not None:
            arrays = ("matrix", "bound", "_shares", "_from_shares")
            quotas = replaced(quotas, **{x: jnp.concatenate([getattr(earlier, x), getattr(quotas, x)]) for x in arrays})
        quotas = replaced(quotas, _labels=Labels(unique_names([*names, name], "quota")))
        return promoted(replaced(self, quotas=checked_quotas(quotas, self.utility, self.supply)))

    def _posed(self) -> Market:
        from .rationed import Rationed  # It is built on this class.

        return self if self.quotas is None else Rationed(self)  # pyright: ignore[reportCallIssue]

    def _refuse_quotas(self, what: str) -> None:
        if self.quotas is not None:
            raise ValueError(f"{what} cannot allow for quotas. Use `solve`, or leave the quotas out.")


def _chosen(keys: Any, names: Names | None, count: int, kind: str, quota: Hashable) -> np.ndarray:
    try:
        mask = chosen(keys, names, count, kind)
    except ValueError as error:
        raise ValueError(f"Quota {quota!r}: {error}") from None
    if not mask.any():
        raise ValueError(f"Quota {quota!r} has no {kind}s. Give it at least one.")
    return mask
