"""The markets that can have quotas, and the usual way to add one."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np

from .._model.inputs import Labels, Names, as_floats, chosen, unique_names
from .._model.padding import replaced
from .._numerics.arrays import concrete
from .._numerics.types import Data
from .base import Market, promoted
from .common import Need
from .quotas import Quotas, checked_quotas
from .rationed import Rationed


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
        """Return the market with one more quota, which gives a group at least or at most a fraction of some goods.

        The quota stays that fraction of the supply when the supply changes, as it does under `eqx.tree_at`, `jax.grad`
        or `design`.

        Args:
            traders: The group, by names or numbers, or as a mask of True and False. A Series that is indexed by the
                traders' names may hold ones and zeros instead.
            goods: The goods that count, given in the same ways, and all of them by default. Their units are added up.
            at_least: The least fraction of those goods' supply that the group must get, from 0 to 1. Give either this
                or `at_most`.
            at_most: The largest fraction of those goods' supply that the group may get, from 0 to 1.
            name: The quota's name in tables and messages. By default it is the quota's number.

        Returns:
            A copy of the market with this quota after any that it already has.

        Raises:
            ValueError: If not exactly one of `at_least` and `at_most` is given, the fraction is out of range, the
                traders or goods are unknown or none, or the name is taken. It is also raised for a batch of markets,
                and for `Flow` or `SteinerTree` traders.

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
        types = None
        if self.utility._traders().any_sparse:  # One row for the group and one for the rest.
            group, types = np.unique(group, return_inverse=True)
        quotas = replaced(Quotas(np.outer(group, counted)[None], 0), _shares=(part * counted)[None])
        quotas = replaced(quotas, _types=None if types is None else types.astype(np.int32))
        quotas = quotas if earlier is None else earlier._followed_by(quotas)
        quotas = replaced(quotas, _labels=Labels(unique_names([*names, name], "quota")))
        return promoted(replaced(self, quotas=checked_quotas(quotas, self.utility, self.supply)))

    def _quotas_as_goods(self) -> Market:
        return self if self.quotas is None else Rationed(self)  # pyright: ignore[reportCallIssue]

    def _lacks(self) -> Mapping[Need, str]:
        if self.quotas is None:
            return {}
        remedy = "Use `solve`, or leave the quotas out."
        return {
            Need.DEMAND: f"Under quotas each trader also pays the quotas' prices. {remedy}",
            Need.SEPARATE_TRADERS: "Quotas tie their traders together. State reserved goods as goods of their own.",
            Need.STARTING_PRICES: "Under quotas a start must price the quotas too. Use `solve`, and then `kinks`.",
        }


def _chosen(keys: Any, names: Names | None, count: int, kind: str, quota: Hashable) -> np.ndarray:
    try:
        mask = chosen(keys, names, count, kind)
    except ValueError as error:
        raise ValueError(f"Quota {quota!r}: {error}") from None
    if not mask.any():
        raise ValueError(f"Quota {quota!r} has no {kind}s. Give it at least one.")
    return mask
