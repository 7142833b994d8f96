"""`solve`: checking a user's arguments, solving one market, and raising if that fails."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, overload

import equinox as eqx
import jax
import jax.numpy as jnp

from .._families.concavity import warn_unless_concave
from .._markets import Market, MarketBase, TradeEconomy
from .._markets.common import require
from .._markets.rationed import Rationed
from .._model.padding import replaced
from .._numerics.arrays import concrete, tree_stop_gradient
from .._numerics.derivatives import constant_unless, refuse_derivatives_in
from .._numerics.jaxpr.fingerprints import traced_afresh
from .._numerics.types import Data
from .._runtime.solving import run_solve
from .._solvers.adjoints import Adjoint, Implicit
from .._solvers.auto import Auto
from .._solvers.base import AbstractSolver, Start, Status
from .._solvers.interior import InteriorPoint
from .._solvers.smoothed import Smoothed
from .equilibrium import Equilibrium
from .failures import failure_message
from .members import EquilibriumBase

if TYPE_CHECKING:
    from .trade import TradeEquilibrium

T = TypeVar("T")
_TRACE_ROWS = 512
_HIDDEN_PARAMETER = (
    "A method of your utility reads a value that is being differentiated, but is none of its fields. "
    "Make that value a field."
)


class ConvergenceError(RuntimeError):
    """Raised when a solve that was called outside `jit` and `vmap` does not converge.

    The message gives the likely cause and a remedy. Pass `throw=False` to `solve` to get the best answer instead.

    Attributes:
        equilibrium: The best answer that was found, with its certificate.

    Examples:
        >>> market = jm.FisherMarket(jm.Linear([[3, 2], [1, 4]]))
        >>> try:
        ...     jm.solve(market, jm.Auto(max_steps=1))
        ... except jm.ConvergenceError as error:
        ...     print(bool(error.equilibrium.converged))
        False
    """

    def __init__(self, message: str, equilibrium: Any = None):
        super().__init__(message)
        self.equilibrium = equilibrium


class ConvergenceWarning(UserWarning):
    """Warns that a search over many solves has not finished, or that some of its solves failed.

    It comes from `design`, `estimate`, `train`, `bootstrap`, `propagate` and `Estimate.interval`, whose results say
    more.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jm.ConvergenceWarning)  # Calls in this block raise it.
    """


@overload
def solve(
    market: Market,
    solver: AbstractSolver | None = None,
    *,
    init: Equilibrium | Data = None,
    adjoint: Adjoint | None = None,
    trace: bool | int = False,
    throw: bool = True,
) -> Equilibrium: ...
@overload
def solve(
    market: TradeEconomy,
    solver: AbstractSolver | None = None,
    *,
    init: "TradeEquilibrium | None" = None,
    adjoint: Implicit | None = None,
    throw: bool = True,
) -> "TradeEquilibrium": ...
def solve(
    market: MarketBase,
    solver: AbstractSolver | None = None,
    *,
    init: Equilibrium | Data = None,
    adjoint: Adjoint | None = None,
    trace: bool | int = False,
    throw: bool = True,
) -> EquilibriumBase:
    """Find a market's competitive equilibrium, with a certificate of how well it meets the conditions.

    The call works under `jit`, `vmap` and `grad`. Under `jit` or `vmap` a bad market or a failed solve raises nothing,
    so check the result's `converged`.

    Args:
        market: A `FisherMarket`, `ExchangeMarket`, `NashBargaining`, `ProductionEconomy` or `TradeEconomy`.
        solver: The method that finds the equilibrium. By default it is `Auto()`.
        init: A warm start: the equilibrium of a similar market, or prices of shape (goods,).
        adjoint: How derivatives are computed. By default it is `Implicit()`.
        trace: Whether to record the solver's progress in a `Trace` of 512 rows. A number sets the rows.
        throw: Whether a failed solve raises, outside `jit` and `vmap`. If false, the best answer is returned.

    Returns:
        An `Equilibrium`, or for a `TradeEconomy` a `TradeEquilibrium`.

    Raises:
        ValueError: The market is ill-formed, in which case the message names the trader or good; or another argument
            does not suit this market.
        ConvergenceError: The solve failed, and `throw` is true.
        MemoryError: The solve cannot fit on the device.

    Examples:
        >>> eq = jm.solve(jm.FisherMarket(jm.Linear([[3, 2], [1, 4]])))
        >>> eq.prices.round(2).tolist()
        [1.0, 1.0]
        >>> def prices(budgets):
        ...     return jm.solve(jm.FisherMarket(jm.Linear([[3, 2], [1, 4]]), budgets)).prices
        >>> (jax.jacobian(prices)(jnp.ones(2)).round(3) + 0).tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """
    require(market, "solve")
    equilibrium = solve_kind(market._masked(), checked_solver(solver), init, checked_adjoint(adjoint), rows_of(trace))
    if adjoint is not None and adjoint._zeroes_failures:
        equilibrium = constant_unless(equilibrium.converged, equilibrium)
    raise_for_status(equilibrium, throw)
    return equilibrium


def checked_solver(solver: Any) -> AbstractSolver:
    """Return the solver that a user has asked for, which is `Auto()` by default."""
    if not isinstance(solver, AbstractSolver | None):
        raise ValueError(f"The solver is {solver!r}. Pass a solver object, such as `Tatonnement(epsilon=0.05)`.")
    return solver or Auto()


def checked_adjoint(adjoint: Any) -> Adjoint:
    """Return the adjoint that a user has asked for, which is `Implicit()` by default."""
    if not isinstance(adjoint, Adjoint | None):
        raise ValueError(f"The adjoint is {adjoint!r}. Pass `Implicit()` or `Unrolled()`.")
    return adjoint or Implicit()


def rows_of(trace: bool | int) -> int:
    """Return the number of rows of the trace that a user has asked for."""
    return _TRACE_ROWS if trace is True else max(int(trace), 0)


@functools.singledispatch
def solve_kind(market: MarketBase, solver: AbstractSolver, init: Any, adjoint: Adjoint, trace_rows: int) -> Any:
    """Solve one market, without raising for its status. Each kind of market registers its own way."""
    raise NotImplementedError(type(market))


@solve_kind.register
def _solve_market(market: Market, solver: AbstractSolver, init: Any, adjoint: Adjoint, trace_rows: int) -> Equilibrium:
    """Lower a market to the form that the solvers take, solve it, and present the result in the user's terms."""
    with traced_afresh(market, solver._user_call(market)) as captured:
        lowered = market._lowered()
        if captured:
            refuse_hidden_parameters(market)
            adjoint = replaced(adjoint, _captured=tuple(captured))
        if isinstance(lowered, Rationed) and not isinstance(solver, Auto | InteriorPoint | Smoothed):
            raise ValueError(f"{type(solver).__name__} cannot allow for quotas. Use the default solver.")
        result = run_solve(lowered, solver, warm_start(market._quotas_as_goods(), init), adjoint, trace_rows)
        equilibrium = Equilibrium._of(result, market)
        warn_unless_concave(market._traders, equilibrium._plan, market._names)
    return equilibrium


def unsolved_like(function: Callable[[], T]) -> T:
    """Return a stand-in for the result of a function that solves, with NaN for its numbers. Nothing is solved.

    Every solver ignores such an equilibrium as a warm start, so a loop's first solve can share the code of the others.
    """

    def blank(x: Any) -> Any:
        return jnp.full(x.shape, jnp.nan if x.dtype.kind == "f" else 0, x.dtype) if hasattr(x, "dtype") else x

    return jax.tree.map(blank, eqx.filter_eval_shape(function))


def raise_for_status(equilibrium: EquilibriumBase, throw: bool) -> None:
    """Raise `ValueError` for bad input, and `ConvergenceError` for a failed solve if `throw` is true.

    Under `jit` and `vmap` the status is not known, so nothing is raised.
    """
    if (status := concrete(equilibrium.status)) is None or status in (Status.CONVERGED, Status.APPROXIMATE):
        return
    known = tree_stop_gradient(equilibrium)
    if status == Status.INVALID_INPUT:
        known._raise_fault()
        return
    known._raise_hidden_fault()
    if throw:
        raise ConvergenceError(f"{failure_message(known)} Pass `throw=False` to get that answer.", equilibrium)


def refuse_hidden_parameters(market: Market) -> None:
    """Refuse to differentiate in a number that a user's utility reads from outside its fields."""
    with traced_afresh(market) as captured:
        if captured:
            refuse_derivatives_in(captured, ValueError(_HIDDEN_PARAMETER))


def warm_start(market: Market, init: Any) -> Start | None:
    """Convert a user's `init`, which is prices or an `Equilibrium`, to a solver's start in this market's order."""
    if isinstance(init, Equilibrium):
        traders, goods = market._names.places_in(init.market._names)
        if traders is not None or goods is not None:  # The rest of its solution is in another order.
            return Start(market._as_prices(init.prices if goods is None else init.prices[goods], "init"))
        prices = init._quotas_as_goods().prices
        prices = market._as_prices(prices if prices.shape == market.supply.shape else init.prices, "init")
        return Start(prices, init._solution, init._plan)
    return None if init is None else Start(market._as_prices(init, "init"))
