"""A sum of utilities as one program: linear where its terms are piecewise linear, and smooth in the rest."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from ..._model.abilities import Domain, Piecewise, domain_of
from ..._model.inputs import Fault
from ..._model.preferences import TraderPreferences
from ..._numerics.groups import summed
from ..._numerics.linalg.rows import PerRow, Rows
from ..._numerics.types import GoodMask, PerTrader, TraderMask
from ..concave.preferences import Searched
from .program import Program


def _domains(terms: Sequence[TraderPreferences]) -> list[Domain]:
    smooth = (domain_of(term) for term in terms if not isinstance(term, Piecewise))
    return [domain for domain in smooth if domain is not None]


def term_faults(terms: Sequence[TraderPreferences], stocked: GoodMask, funded: TraderMask) -> list[Fault]:
    """Return the faults in the terms' own parameters.

    What is wanted, and whether it is in supply, depends on all the terms together, and is not checked here.
    """
    own = (term._faults(jnp.ones_like(stocked), jnp.zeros_like(funded)) for term in terms)
    return [fault for faults in (*own, *(domain.kinks for domain in _domains(terms))) for fault in faults]


def base_of(terms: Sequence[TraderPreferences]) -> PerTrader | None:
    """Return the constant that the terms add to each trader's utility, if any do. The program leaves it out."""
    pieces = (term._pieces() for term in terms if isinstance(term, Piecewise))
    bases = [own.base for own in pieces if own is not None and own.base is not None]
    return summed(bases) if bases else None


def program_of(terms: Sequence[TraderPreferences], limits: Sequence[tuple[Rows, PerRow]], dtype: Any) -> Program:
    (traders, goods), domains = terms[0].shape, _domains(terms)
    pieces = [own for term in terms if isinstance(term, Piecewise) and (own := term._pieces()) is not None]
    recipes: list[Any] = [own for own in pieces if own.needs is not None]
    levels = sum(own.payoffs.shape[1] for own in recipes)
    zeros, each_good = jnp.zeros((traders, goods), dtype), jnp.eye(goods, dtype=dtype)[None].repeat(traders, axis=0)

    values = sum((own.payoffs for own in pieces if own.needs is None), zeros)
    wanted = jnp.stack([values > 0, *(domain.wanted for domain in domains)]).any(axis=0)
    bounds = [domain.limits(dtype) for domain in domains if domain.bounds is not None]
    lower = jnp.stack([zeros, *(least for least, _ in bounds)]).max(axis=0)
    limits = [*limits, *((each_good, most) for _, most in bounds)]
    # Arrays must not be empty, so a trader without any constraint gets one that never binds.
    limits = limits if limits or recipes else [(zeros[:, None], zeros[:, :1] + jnp.inf)]

    def widened(x: Any, before: int = 0) -> Any:
        return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, goods + levels - before - x.shape[-1])])

    rows, place = [(widened(matrix.astype(dtype)), bound.astype(dtype)) for matrix, bound in limits], goods
    for own in recipes:  # Each term's recipes may use the whole bundle.
        gives, room = (each_good, zeros) if own.gives is None else (own.gives, own.room)
        rows.append((widened(own.needs, place) - widened(gives), room))
        place += own.payoffs.shape[1]
    return Program(
        jnp.hstack([values, *(own.payoffs for own in recipes)]).astype(dtype),
        tuple(t._guarded(dtype) if isinstance(t, Searched) else t for t in terms if not isinstance(t, Piecewise)),
        widened(lower),
        jnp.hstack([wanted, *((own.payoffs > 0) & jnp.any(own.needs > 0, axis=1) for own in recipes)]),
        jnp.concatenate([matrix for matrix, _ in rows], axis=1),
        jnp.hstack([bound for _, bound in rows]),
        (),
        None,
        None,
    )
