"""The two ways to differentiate a solve: by the implicit function theorem, or through the solver's steps."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias

import equinox as eqx
import jax

from .._markets import Market
from .._numerics.arrays import add, tangent_of
from .._numerics.derivatives import constant_unless, only_if, with_unknown_derivatives
from .base import Method, Start, Status
from .driver import Answer, Result, run_unrolled
from .implicit import attach
from .tatonnement import Tatonnement

Searcher: TypeAlias = Callable[[Market, Sequence[Method], Start | None, int], Result]
"""A function that runs methods on a market, without derivatives, and records so many rows of a trace."""


class Adjoint(eqx.Module):
    """The base class of `Implicit` and `Unrolled`."""

    # Traced numbers that the solver's functions close over, such as the learning rate inside an optimiser.
    _captured: tuple[Any, ...] = eqx.field(default=(), init=False, repr=False)

    @property
    def _zeroes_failures(self) -> bool:
        """Say whether a market that did not converge has derivatives of 0."""
        return False

    @abc.abstractmethod
    def _solve(
        self, market: Market, methods: Sequence[Method], start: Start | None, trace_rows: int, search: Searcher
    ) -> Result: ...


class Implicit(Adjoint):
    """The default way to differentiate `solve`: by the implicit function theorem, at the exact equilibrium.

    The derivatives are the same whichever solver ran. They work in forward and reverse mode and to any order, take one
    factorisation, and keep nothing from the solver's steps. After an inexact solver, such as `Tatonnement`,
    differentiating first finds the exact equilibrium. The result's `trace` has NaN derivatives, since only `Unrolled`
    differentiates it.

    Args:
        failed: What the derivatives are of a market that did not converge. With "nan" a failure cannot go unseen, but
            it spoils any gradient that several markets share. With "zero", `jnp.where(eq.converged, loss, 0)` leaves
            that market out of the gradient.

    Raises:
        ValueError: `failed` is neither "nan" nor "zero".

    Examples:
        >>> def loss(scale, budgets):
        ...     market = jm.FisherMarket(jm.Linear([[3, 2], [1, 4]]), scale * budgets)
        ...     eq = jm.solve(market, adjoint=jm.Implicit(failed="zero"))
        ...     return jnp.where(eq.converged, eq.prices[0], 0)
        >>> budgets = jnp.array([[1.0, 1.0], [-1.0, 1.0]])  # The second market is ill-formed.
        >>> round(float(jax.grad(lambda scale: jax.vmap(loss, (None, 0))(scale, budgets).sum())(1.0)), 2)
        1.0
    """

    failed: Literal["nan", "zero"] = eqx.field(default="nan", static=True)

    def __check_init__(self):
        if self.failed not in ("nan", "zero"):
            raise ValueError(f'failed is {self.failed!r}. Give "nan" or "zero".')

    @property
    def _zeroes_failures(self) -> bool:
        return self.failed == "zero"

    def _solve(
        self, market: Market, methods: Sequence[Method], start: Start | None, trace_rows: int, search: Searcher
    ) -> Result:
        return self._attached(market, methods, start, search(market, methods, start, trace_rows))

    def _attached(self, market: Market, methods: Sequence[Method], start: Start | None, result: Result) -> Result:
        """Give a finished search its implicit derivatives, and treat a failure as `failed` says."""
        inputs = (market, methods, (start and start.prices, self._captured))
        # This stops a failure's NaN on its way back. `solve` stops it on its way forward.
        return attached(*(constant_unless(result.best.converged, inputs) if self._zeroes_failures else inputs), result)


def attached(market: Market, methods: Sequence[Method], inputs: Any, result: Result) -> Result:
    """Attach the derivatives of the implicit function theorem to a result that was found without any.

    `inputs` holds whatever else the search depended on, such as its start.
    """
    best, settings = result.best, (methods[0], inputs)
    solution = methods[0]._to_differentiate_at(best.solution)
    answer = attach(market, best.answer, solution, best.converged, settings)
    trace = result.trace and with_unknown_derivatives(result.trace, (market, settings))
    return result._replace(best=best._replace(answer=answer), trace=trace)


class Unrolled(Adjoint):
    """A way to differentiate `solve` through the steps that its rule took, for `Tatonnement` or any `Solver`.

    Pass it as `solve`'s `adjoint`. The answer is that of a plain solve. The derivatives reach `init`, the rule's own
    fields and the `trace` as well as the market. The certificate's derivatives are NaN; `simulate` provides those.

    The run is a scan as long as the step limit, so set the rule's `max_steps`. Checkpoints keep reverse mode's memory
    near the square root of that number. `solve` raises `ValueError` if the limit is traced, or if the solver is of
    Newton's type, as the default one is.

    Examples:
        The second price after one step, and its derivative in the step size:

        >>> market = jm.FisherMarket(jm.CobbDouglas([[1, 3]]), budgets=4)
        >>> def price(step):
        ...     rule = jm.Additive(step, max_steps=1)
        ...     return jm.solve(market, rule, adjoint=jm.Unrolled(), throw=False).prices[1]
        >>> [round(float(x), 2) for x in jax.value_and_grad(price)(0.5)]
        [2.25, 0.5]
    """

    def _solve(
        self, market: Market, methods: Sequence[Method], start: Start | None, trace_rows: int, search: Searcher
    ) -> Result:
        method, most_candidates = methods[0]._unrolled(market)
        best, status, steps, trace = run_unrolled(market, method, start, trace_rows, most_candidates)
        prices, plan, outcome = best.answer
        outcome = add(outcome, jax.tree.map(tangent_of, market._traders.outcome(plan, prices)))
        answer = only_if(status != Status.INVALID_INPUT.value, Answer(prices, plan, outcome))
        certificate = with_unknown_derivatives(best.certificate, (prices, plan))
        if trace is not None and not isinstance(method, Tatonnement):  # Other rules record the certificate's residual.
            trace = dataclasses.replace(trace, residuals=with_unknown_derivatives(trace.residuals, (prices, plan)))
        return Result(best._replace(answer=answer, certificate=certificate), status, steps, trace)
