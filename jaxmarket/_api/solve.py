"""The entry point."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, overload

import equinox as eqx
import jax
import jax.numpy as jnp

from .._families.concavity import warn_unless_concave
from .._families.tabular import Tabular
from .._markets import Market, TradeEconomy
from .._markets.certificate import raise_fault
from .._markets.rationed import Rationed
from .._model.inputs import unlabelled
from .._model.storage import Outcome
from .._numerics.arrays import concrete, tree_stop_gradient
from .._numerics.derivatives import refuse_derivatives_in
from .._numerics.eager import is_eager
from .._numerics.jaxpr.fingerprints import traced_afresh
from .._numerics.memory import require_memory
from .._numerics.meshes import device_count, untyped
from .._numerics.tolerances import is_double
from .._numerics.types import Data
from .._solvers.adjoints import Adjoint, Implicit, Presolved
from .._solvers.auto import Auto
from .._solvers.base import Chooser, Start, Status
from .._solvers.driver import Answer, Certified, Result
from .._solvers.interior import InteriorPoint, Screening
from .._solvers.profile import profile
from .._solvers.smoothed import Smoothed
from .equilibrium import Equilibrium
from .failures import failure_message
from .padding import SMALL_SHAPES, solve_padded
from .trade import TradeEquilibrium, solve_trade, with_derivatives

T = TypeVar("T")
_TRACE_ROWS = 512
_HIDDEN_PARAMETER = (
    "A method of your utility or solver reads a value that is being differentiated, but is none of its fields. "
    "Make that value a field."
)


class ConvergenceError(RuntimeError):
    """A solve, called eagerly, did not converge.

    Attributes:
        equilibrium: The best answer found, with its certificate.
    """

    def __init__(self, message: str, equilibrium: Any = None):
        super().__init__(message)
        self.equilibrium = equilibrium


class ConvergenceWarning(UserWarning):
    """A search over many solves has not finished, or some of its solves failed. The result says more."""


@overload
def solve(
    market: Market,
    solver: Chooser | None = None,
    *,
    init: Equilibrium | Data = None,
    adjoint: Adjoint | None = None,
    trace: bool | int = False,
    throw: bool = True,
) -> Equilibrium: ...
@overload
def solve(
    market: TradeEconomy, solver: Chooser | None = None, *, init: TradeEquilibrium | None = None, throw: bool = True
) -> TradeEquilibrium: ...
def solve(
    market: Market | TradeEconomy,
    solver: Chooser | None = None,
    *,
    init: Equilibrium | Data = None,
    adjoint: Adjoint | None = None,
    trace: bool | int = False,
    throw: bool = True,
) -> Equilibrium | TradeEquilibrium:
    """Find a market's competitive equilibrium, with a certificate. Works under `jit`, `vmap` and `grad`.

    Under `jit` or `vmap` nothing raises: check `converged`.

    Args:
        market: A `FisherMarket`, an `ExchangeMarket`, a `NashBargaining` or a `ProductionEconomy`; or a
            `TradeEconomy`, which gives a `TradeEquilibrium`.
        solver: By default `Auto()`.
        init: A warm start: the `Equilibrium` of a similar market, or prices.
        adjoint: By default `Implicit()`.
        trace: Whether to record a `Trace`; or its number of rows, which is otherwise 512.
        throw: Whether an eager solve that fails raises.

    Raises:
        ValueError: The market is ill-formed. The message names the trader or good.
        ConvergenceError: The solve failed, and `throw` is true.
        MemoryError: The solve cannot fit on the device.

    Examples:
        >>> def prices(budgets):
        ...     return jm.solve(jm.FisherMarket(jm.Linear([[3, 2], [1, 4]]), budgets)).prices
        >>> (jax.jacobian(prices)(jnp.ones(2)).round(3) + 0).tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """
    if isinstance(market, TradeEconomy):
        if adjoint is not None or trace:
            raise ValueError("A TradeEconomy has a solver of its own, which takes no `adjoint` and keeps no `trace`.")
        result = solve_trade(market, solver, init)
        raise_for_status(result, throw)
        return result
    if not isinstance(market, Market):
        raise ValueError(
            f"solve was given a {type(market).__name__}. "
            "Wrap a utility in a market, as in `FisherMarket(Linear(values))`."
        )
    if market.supply.ndim != 1:
        raise ValueError("solve was given a batch of markets. Use `solve_batch`, or `jax.vmap(solve)`.")
    if not isinstance(solver, Chooser | None):
        raise ValueError(f"The solver is {solver!r}. Pass a solver object, such as `Tatonnement(epsilon=0.05)`.")
    market, solver = market._masked(), solver or Auto()
    with traced_afresh(market, solver._user_call(market)) as captured:
        if captured:
            refuse_derivatives_in(captured, ValueError(_HIDDEN_PARAMETER))
        return _solve(market, solver, init, adjoint or Implicit(), trace, throw)


def _solve(market: Market, solver: Chooser, init: Any, adjoint: Adjoint, trace: bool | int, throw: bool) -> Equilibrium:
    found = None
    if init is None and not trace and not isinstance(adjoint, Presolved) and is_eager((market, solver)):
        found = solve_padded(lambda each: (_solved(each, solver, None, adjoint, 0), None), market, solver, SMALL_SHAPES)
    if found is None:
        rows = _TRACE_ROWS if trace is True else max(int(trace), 0)
        equilibrium = _solved(market._posed(), solver, init, adjoint, rows)._for_users(market)
    else:
        equilibrium = dataclasses.replace(_beside(market.supply, found[0]), market=market)
    warn_unless_concave(market._traders, equilibrium._plan, market.utility._labels)
    raise_for_status(equilibrium, throw)
    return equilibrium


def as_solution_of(known: Any, market: Market | TradeEconomy, solver: Chooser | None = None) -> Any:
    """An equilibrium that was found without derivatives, with those in the market that it solves. Takes no step."""
    if isinstance(market, TradeEconomy):
        return with_derivatives(market, known._unknowns, known.certificate, known.status, known.steps)
    eq = known._posed()
    answer = Answer(eq.prices, eq._plan, Outcome(eq.demand, eq.spending, eq.utilities))
    best = Certified(answer, eq.certificate, eq._solution, eq.price_error, eq.converged, eq.converged)
    return solve(market, solver, adjoint=Presolved(Result(best, eq.status, eq.steps, eq.trace)), throw=False)


def unsolved_like(function: Callable[[], T]) -> T:
    """The result of a function that solves, with NaN for its numbers.

    Every solver ignores such an equilibrium as a warm start. So a loop's first solve can share the code of the others.
    """

    def blank(x: Any) -> Any:
        return jnp.full(x.shape, jnp.nan if x.dtype.kind == "f" else 0, x.dtype) if hasattr(x, "dtype") else x

    return jax.tree.map(blank, eqx.filter_eval_shape(function))


def _beside(array: Any, tree: Equilibrium) -> Equilibrium:
    """On that array's device; and like it free to move, unless it was put there by the user."""
    return jax.device_put(tree, array.sharding if getattr(array, "committed", False) else None)


def _solved(market: Market, solver: Chooser, init: Any, adjoint: Adjoint, rows: int) -> Equilibrium:
    size = f"Solving this market of {market.shape[0]:,} traders and {market.shape[1]:,} goods"
    devices = device_count(market)
    require_memory(profile(market).footprint / devices, size, _remedies(market))
    # Screening would gather the doubtful traders' values from every device.
    methods = tuple(each for each in solver._choose(market) if devices == 1 or not isinstance(each, Screening))
    if isinstance(market, Rationed) and not isinstance(methods[0], InteriorPoint | Smoothed):
        raise ValueError(f"{type(solver).__name__} cannot allow for quotas. Use the default solver.")
    result = untyped(type(adjoint)._solve, adjoint, unlabelled(market), methods, _warm_start(market, init), rows)
    ((prices, plan, outcome), certificate, solution, error, _, converged), status, steps, record = result
    return Equilibrium(
        prices,
        outcome.utilities,
        outcome.demand,
        outcome.spending,
        converged,
        status,
        steps,
        certificate,
        record,
        market,
        plan,
        solution,
        error,
    )


def raise_for_status(equilibrium: Equilibrium | TradeEquilibrium, throw: bool) -> None:
    """Outside `jit` and `vmap`, raise for bad input; and for a failed solve, if `throw`."""
    if (status := concrete(equilibrium.status)) is None or status in (Status.CONVERGED, Status.APPROXIMATE):
        return
    eq = tree_stop_gradient(equilibrium)
    if status != Status.INVALID_INPUT:
        if throw:
            why = eq._failure() if isinstance(eq, TradeEquilibrium) else failure_message(eq)
            raise ConvergenceError(f"{why} Pass `throw=False` to get that answer.", equilibrium)
    elif isinstance(eq, TradeEquilibrium):
        eq.market._raise_fault()
    else:
        eq = eq._posed()
        raise_fault(eq.market, (eq.prices, eq._plan))


def _remedies(market: Market) -> str:
    """The ways in which this market could take less memory."""
    traders = market._traders
    ways = {
        "pass a sparse matrix if most values are 0": traders.dense and traders.any_has(Tabular),
        "use float32": is_double(market.supply),
        "spread the traders with `shard_traders`": traders.by_trader,
        "solve a smaller one": True,
    }
    text = ", or ".join(way for way, exists in ways.items() if exists)
    return f"{text[0].upper()}{text[1:]}."


def _warm_start(market: Market, init: Any) -> Start | None:
    if isinstance(init, Equilibrium):
        prices = init._posed().prices
        prices = market._as_prices(prices if prices.shape == market.supply.shape else init.prices, "init")
        return Start(prices, init._solution, init._plan)
    return None if init is None else Start(market._as_prices(init, "init"))
