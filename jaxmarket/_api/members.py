"""What every kind of equilibrium shares, above all the way in which one market's result is taken from a batch."""

import abc
import dataclasses
import operator
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import numpy as np

from .._model.inputs import unlabelled
from .._model.padding import Roster, replaced
from .._numerics.arrays import concrete, on_device, on_host
from .._numerics.jaxpr.fingerprints import jit_afresh
from .._numerics.types import Count, Flag
from .._runtime.device import is_plain
from .._runtime.meshes import with_auto_sharding
from .._solvers.base import AbstractSolver
from .._solvers.degeneracy import Degeneracy

T = TypeVar("T")


class EquilibriumBase(eqx.Module):
    """The base class of `Equilibrium` and `TradeEquilibrium`, which is all that the tools know of either."""

    converged: eqx.AbstractVar[Flag]
    status: eqx.AbstractVar[Count]
    market: eqx.AbstractVar[Any]

    def __len__(self) -> int:
        if not np.ndim(self.converged):
            raise TypeError("This is one equilibrium, and not a batch of them.")
        return len(self.converged)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: int | slice) -> Self:
        return member(self, index)

    def __iter__(self) -> Iterator[Self]:
        return (self[k] for k in range(len(self)))

    def _require_single(self) -> None:
        if np.ndim(self.converged):
            raise ValueError("This is a batch of equilibria. Pick one first, with `batch[k]`.")

    def _each(self, function: Callable[[Any], T]) -> T:
        """Apply a function of one equilibrium across any batch axes."""
        return over_batch_axes(function, unlabelled(self), np.ndim(self.converged))

    def _raise_fault(self) -> None:
        """Raise the `ValueError` that the status `INVALID_INPUT` stands for."""
        self.market._raise_fault()

    def _raise_hidden_fault(self) -> None:
        """After a failed solve, raise `ValueError` for any fault of the market that only the host can look for."""

    @abc.abstractmethod
    def _as_solution_of(self, market: Any, solver: AbstractSolver | None) -> Self:
        """Return this equilibrium with its derivatives in a market that it solves. No step is taken."""

    @abc.abstractmethod
    def _degeneracy(self) -> tuple[Degeneracy, Flag]:
        """Find the kinks and what is not unique, across any batch axes, and say whether that could be determined."""


def over_batch_axes(function: Callable[[Any], T], tree: Any, axes: int) -> T:
    """Apply a function across the first `axes` axes of a pytree, as one compiled program."""
    return with_auto_sharding(_mapped, function, tree, axes)


@jit_afresh
def _mapped(function: Callable[[Any], Any], tree: Any, axes: int) -> Any:
    for _ in range(axes):
        function = jax.vmap(function)
    return function(tree)


def checked_index(index: Any, count: int) -> int:
    if not -count <= (index := operator.index(index)) < count:
        raise IndexError(f"There is no market {index} in a batch of {count}.")
    return index % count


def rows(batch: T, index: Any) -> T:
    """Index the leading axis of every array in a pytree."""
    return jax.tree.map(lambda x: x[index] if eqx.is_array(x) else x, batch)


def member(batch: Any, index: int | slice) -> Any:
    """Take one market's result from a batch, without its padding, or take a slice of the batch.

    Numbers that are not traced are cut on the host, where another shape compiles nothing.
    """
    count = len(batch)
    if isinstance(index, slice):
        return rows(batch, index)
    index, known = checked_index(index, count), is_plain(batch) and _at_hand(batch)
    one = rows(on_host(batch) if known else batch, index)
    extent = getattr(one.market, "_extent", None)
    if extent is not None and isinstance(extent.roster, Roster) and not np.ndim(extent.number):
        number = concrete(extent.number)
        if number is not None or len(extent.roster.members) == count:
            one = without_padding(one, *extent.roster.members[index if number is None else int(number)])
    return on_device(one) if known else one


def _at_hand(tree: Any) -> bool:
    return all(x.is_fully_addressable for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))


def without_padding(eq: Any, structure: Any, shapes: tuple[tuple[int, ...], ...]) -> Any:
    """Cut a padded equilibrium down to that of the market with this pytree structure and these array shapes."""
    leaves = jax.tree.leaves(replaced(eq.market, _extent=None))
    if len(leaves) == len(shapes) and all(np.shape(x) == shape for x, shape in zip(leaves, shapes, strict=True)):
        return dataclasses.replace(eq, market=structure.unflatten(leaves))
    market = structure.unflatten([x[tuple(map(slice, shape))] for x, shape in zip(leaves, shapes, strict=True)])
    traders, goods = market.shape
    return dataclasses.replace(
        eq,
        **{name: getattr(eq, name)[:goods] for name in ("prices", "demand", "price_error")},
        **{name: getattr(eq, name)[:traders] for name in ("utilities", "spending")},
        market=market,
        trace=eq.trace and dataclasses.replace(eq.trace, prices=eq.trace.prices[:, :goods]),
        _plan=eq.market._traders.each(lambda group, own: group._storage.cut(own, traders, goods), eq._plan),
        _solution=None,  # It is the padded market's. What needs one finds it again from the prices.
    )
