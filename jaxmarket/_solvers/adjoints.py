"""How a solve is differentiated."""

import abc
from collections.abc import Callable, Sequence
from typing import TypeAlias

import equinox as eqx
import jax

from .._markets import Market
from .._numerics.arrays import add, tangent_of
from .._numerics.derivatives import with_unknown_derivatives
from .base import Method, Start
from .driver import Result, run_method
from .implicit import attach

Searcher: TypeAlias = Callable[[Market, Sequence[Method], Start | None, int], Result]
"""A function that runs methods on a market, without derivatives, and records so many rows of a trace."""


class Adjoint(eqx.Module):
    """The base class of `Implicit` and `Unrolled`."""

    @abc.abstractmethod
    def _solve(
        self, market: Market, methods: Sequence[Method], start: Start | None, trace_rows: int, search: Searcher
    ) -> Result: ...


class Implicit(Adjoint):
    """The default: derivatives of the exact equilibrium, by the implicit function theorem, whichever solver ran.

    They work in forward and reverse mode and to any order, take one factorisation, and keep nothing from the
    solver's steps. After an inexact solver, such as `Tatonnement`, differentiating first finds the exact equilibrium.
    A market that did not converge has NaN derivatives, and so does the `trace`, which only `Unrolled` differentiates.
    """

    def _solve(
        self, market: Market, methods: Sequence[Method], start: Start | None, trace_rows: int, search: Searcher
    ) -> Result:
        return attached(market, methods, start, search(market, methods, start, trace_rows))


def attached(market: Market, methods: Sequence[Method], start: Start | None, result: Result) -> Result:
    """Give a result that was found without derivatives those of the implicit function theorem."""
    best, settings = result.best, (methods[0], start and start.prices)
    solution = methods[0]._to_differentiate_at(best.solution)
    answer = attach(market, best.answer, solution, best.converged, settings)
    trace = result.trace and with_unknown_derivatives(result.trace, (market, settings))
    return result._replace(best=best._replace(answer=answer), trace=trace)


class Unrolled(Adjoint):
    """Derivatives of the steps themselves, for studying the dynamics. Needs `Tatonnement(steps=...)`.

    They reach `init`, `epsilon` and the `trace` too. Checkpoints keep reverse mode's memory near the square root of
    the steps.
    """

    def _solve(
        self, market: Market, methods: Sequence[Method], start: Start | None, trace_rows: int, search: Searcher
    ) -> Result:
        if not methods[0]._fixed_length:
            raise ValueError(
                "Unrolled needs a run of fixed length. Pass a solver such as Tatonnement(epsilon, steps=1000)."
            )
        result = run_method(market, methods[0], start, trace_rows, None)
        prices, plan, outcome = answer = result.best.answer
        outcome = add(outcome, jax.tree.map(tangent_of, market._traders.outcome(plan, prices)))
        certificate = with_unknown_derivatives(result.best.certificate, (prices, plan))
        return result._replace(
            best=result.best._replace(answer=answer._replace(outcome=outcome), certificate=certificate)
        )
