"""The sum of utilities of the same traders (Corollary 4)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._inputs import Fault, Labels
from .._numerics.projected import Function
from .._types import Allocation, GoodMask, PerGood, PerTrader, Scalar, TraderMask
from .base import Utility, demand_faults
from .concave import Optimized


class Sum(Optimized):
    """What `u1 + u2` returns."""

    parts: tuple[Any, ...]
    _labels: Labels

    def __init__(self, first: Utility, second: Utility):
        self.parts = tuple(part for u in (first, second) for part in (u.parts if isinstance(u, Sum) else (u,)))
        if first.shape != second.shape:
            raise ValueError(
                f"Utilities of shapes {first.shape} and {second.shape} cannot be added. A sum is for the same traders "
                "and goods; for different traders, pass a list of utilities to the market."
            )
        for part in self.parts:
            if not part._addable:
                raise ValueError(
                    f"This {type(part).__name__} cannot be part of a sum. The parts must be dense and smooth, as "
                    "Corollary 4 asks: Linear, CobbDouglas, CES, NestedCES, SeparablePower, SeparableLog or Concave."
                )
        self._labels = Labels.shared([first._labels, second._labels])

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape

    @property
    def convex_indirect(self) -> bool:
        return all(part.convex_indirect for part in self.parts)

    @property
    def _separable(self) -> bool:
        return all(part._separable for part in self.parts)

    def _value(self, allocation: Allocation) -> PerTrader:
        return functools.reduce(jnp.add, (part._value(allocation) for part in self.parts))

    def _per_trader(self) -> tuple[Function, Any]:
        return _one_trader, self

    def _bounds(self) -> tuple[Allocation, Allocation]:
        lowers, uppers = zip(*(part._bounds() for part in self.parts), strict=True)
        return functools.reduce(jnp.maximum, lowers), functools.reduce(jnp.minimum, uppers)

    def _wanted(self) -> Bool[Array, "traders goods"]:
        return functools.reduce(jnp.logical_or, (part._wanted() for part in self.parts))

    def _faults(self, stocked: GoodMask, funded: TraderMask) -> list[Fault]:
        own = [fault for part in self.parts for fault in part._faults(jnp.ones_like(stocked), jnp.zeros_like(funded))]
        kinks = [fault for part in self.parts for fault in part._kinks()]
        return [*own, *kinks, *demand_faults(self._wanted(), stocked, funded)]


def _one_trader(utility: Sum, bundle: PerGood) -> Scalar:
    return jax.tree.map(lambda leaf: leaf[None], utility)._value(bundle[None])[0]
