"""How a solve is differentiated."""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax

from .._markets import Market
from .._numerics.arrays import add, tangent_of, tree_stop_gradient
from .._numerics.derivatives import with_unknown_derivatives
from .._numerics.eager import LIGHTLY_OPTIMISED, is_eager
from .base import Method, Start
from .driver import Driver, Result, Rounds, drive, fall_back, run_method
from .implicit import attach
from .interior import InteriorPoint
from .profile import profile


class Adjoint(eqx.Module):
    """The base class of `Implicit` and `Unrolled`."""

    @abc.abstractmethod
    def _solve(self, market: Market, methods: Sequence[Method], start: Start | None, trace_rows: int) -> Result: ...


class Implicit(Adjoint):
    """The default: derivatives of the exact equilibrium, by the implicit function theorem, whichever solver ran.

    They work in forward and reverse mode and to any order, take one factorisation, and keep nothing from the
    solver's steps. After an inexact solver, such as `Tatonnement`, differentiating first finds the exact equilibrium.
    A market that did not converge has NaN derivatives, and so does the `trace`, which only `Unrolled` differentiates.
    """

    def _solve(self, market: Market, methods: Sequence[Method], start: Start | None, trace_rows: int) -> Result:
        if is_eager((market, methods, start)):  # Then nothing is being differentiated.
            kind = profile(market)
            light = kind.takes_one_core or (kind.small and market._traders.by_trader)
            small = light and isinstance(methods[0], InteriorPoint)
            return drive(market, methods, start, trace_rows, LIGHTLY_OPTIMISED if small else ())
        return _attached(market, methods, start, drive(market, methods, start, trace_rows))


class Resumed(Adjoint):
    """`Implicit`, for a market of a batch on which the first method has been run already."""

    ending: Rounds

    def _solve(self, market: Market, methods: Sequence[Method], start: Start | None, trace_rows: int) -> Result:
        result = Driver.of(*tree_stop_gradient((market, methods[0]))).result(self.ending)
        return _attached(market, methods, start, fall_back(result, market, methods[1:], start, trace_rows))


class Presolved(Adjoint):
    """`Implicit`, for a market that has been solved already."""

    result: Result

    def _solve(self, market: Market, methods: Sequence[Method], start: Start | None, trace_rows: int) -> Result:
        return _attached(market, methods, start, tree_stop_gradient(self.result))


def _attached(market: Market, methods: Sequence[Method], start: Start | None, result: Result) -> Result:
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

    def _solve(self, market: Market, methods: Sequence[Method], start: Start | None, trace_rows: int) -> Result:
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
