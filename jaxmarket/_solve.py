"""The entry point."""

from typing import Any

import jax

from ._adjoints import Adjoint, Implicit
from ._certificate import raise_fault
from ._equilibrium import Equilibrium
from ._failures import failure_message
from ._inputs import unlabelled
from ._markets import Market
from ._numerics.arrays import concrete, constant
from ._numerics.memory import require_memory
from ._preferences.concavity import warn_unless_concave
from ._profile import profile
from ._solvers.auto import Auto
from ._solvers.base import Chooser, Start, Status
from ._solvers.interior import Screening
from ._types import Data

_TRACE_ROWS = 512


class ConvergenceError(RuntimeError):
    """A solve, called eagerly, did not converge.

    Attributes:
        equilibrium: The best answer found, with its certificate.
    """

    def __init__(self, message: str, equilibrium: Equilibrium | None = None):
        super().__init__(message)
        self.equilibrium = equilibrium


def solve(
    market: Market,
    solver: Chooser | None = None,
    *,
    init: Equilibrium | Data = None,
    adjoint: Adjoint | None = None,
    trace: bool | int = False,
    throw: bool = True,
) -> Equilibrium:
    """Find a market's competitive equilibrium, with a certificate. Works under `jit`, `vmap` and `grad`.

    Under `jit` or `vmap` nothing raises: check `converged`.

    Args:
        market: A `FisherMarket` or an `ExchangeMarket`.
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
    if not isinstance(market, Market):
        raise ValueError(
            f"solve was given a {type(market).__name__}. "
            "Wrap a utility in a market, as in `FisherMarket(Linear(values))`."
        )
    if market.supply.ndim != 1:
        raise ValueError("solve was given a batch of markets. Use `solve_batch`, or `jax.vmap(solve)`.")
    if not isinstance(solver, Chooser | None):
        raise ValueError(f"The solver is {solver!r}. Pass a solver object, such as `Tatonnement(epsilon=0.05)`.")
    size = f"Solving this market of {market.shape[0]:,} traders and {market.shape[1]:,} goods"
    remedy = "Pass a sparse matrix if most values are 0, use float32, or spread the traders with `shard_traders`."
    require_memory(profile(market).footprint / _device_count(market), size, remedy)
    methods = (solver or Auto())._choose(market)
    methods = methods if init is None else tuple(method for method in methods if not isinstance(method, Screening))
    rows = _TRACE_ROWS if trace is True else max(int(trace), 0)
    result = (adjoint or Implicit())._solve(unlabelled(market), methods, _warm_start(market, init), rows)
    ((prices, plan, outcome), certificate, anchor, error, _, converged), status, steps, record = result
    equilibrium = Equilibrium(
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
        anchor,
        error,
    )
    warn_unless_concave(market._traders, plan, market.utility._labels)
    raise_for_status(equilibrium, throw)
    return equilibrium


def raise_for_status(equilibrium: Equilibrium, throw: bool) -> None:
    """Outside `jit` and `vmap`, raise for bad input; and for a failed solve, if `throw`."""
    if (status := concrete(equilibrium.status)) == Status.INVALID_INPUT:
        raise_fault(equilibrium.market)
    if throw and status in (Status.MAX_STEPS, Status.STALLED, Status.INACCURATE):
        raise ConvergenceError(
            f"{failure_message(constant(equilibrium))} Pass `throw=False` to get that answer.", equilibrium
        )


def _device_count(market: Market) -> int:
    if concrete(market.supply) is None:
        return jax.device_count()
    shardings = (getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(market))  # A tracer has none.
    return max(len(getattr(sharding, "device_set", [0])) for sharding in shardings)


def _warm_start(market: Market, init: Any) -> Start | None:
    if isinstance(init, Equilibrium):
        return Start(market._as_prices(init.prices, "init"), init._anchor)
    return None if init is None else Start(market._as_prices(init, "init"))
