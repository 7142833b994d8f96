"""The interface between the driver and a solver. `stepwise.Solver` is its simpler, public form."""

import abc
import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._markets import Market
from .._markets.certificate import Certificate, price_tolerance
from .._model.abilities import Cornered, Oracle, UserFormula, domain_of
from .._model.kkt import PrimalDualSolution
from .._model.storage import Outcome
from .._numerics.arrays import concrete, default_tolerance, is_traced, worst
from .._numerics.groups import summed
from .._numerics.jaxpr.fingerprints import Call
from .._numerics.types import Count, Flag, PerGood, Plan, Scalar
from .clock import Clock


class Status(enum.IntEnum):
    """The ways in which a solve can end.

    `Equilibrium.status` is an integer array, so that it works under `jit`. `Status(int(eq.status))` gives its name.

    Examples:
        >>> eq = jm.solve(jm.FisherMarket(jm.CobbDouglas([[1, 3]]), budgets=4))
        >>> jm.Status(int(eq.status)).name
        'CONVERGED'
    """

    CONVERGED = 0
    """The certificate meets the solver's criterion."""
    MAX_STEPS = 1
    """The solver reached its step limit before it converged."""
    STALLED = 2
    """The solver could make no more progress."""
    INVALID_INPUT = 3
    """The market is ill-formed. Solve it outside `jit` and `vmap` to be told why.

    Its results are NaN; or the failed attempt's, where only that could reveal the fault, as with an empty feasible set.
    """
    APPROXIMATE = 4
    """The solve converged, but against an approximate demand oracle: see `Certificate.oracle_factor`."""
    INACCURATE = 5
    """The certificate holds, but some price is too sensitive to rounding: see `Equilibrium.price_error`."""
    POOL_FULL = 6
    """A flow market's pool had no room for a path. Under `jit` it cannot grow: raise the solver's `room`."""
    NEEDS_RESCUE = 7
    """The solver had `rescue=False`, and this market was not solved without what that leaves out."""


class Start(NamedTuple):
    """A warm start: prices, with the solution and the plan of an earlier equilibrium if there is one."""

    prices: PerGood
    solution: PrimalDualSolution | None = None
    plan: Plan | None = None


class Candidate(NamedTuple):
    """An answer that a method proposes, for the driver to certify.

    Attributes:
        settled: False if the solver would rather go on even though the certificate holds.
        exhausted: True if more steps cannot help.
        steps: Steps spent in making the candidate that the clock has not counted.
        errors: How far each price may be from an equilibrium's, if the method can tell.
        eligible: False if it must not be accepted, whatever its certificate.
        replaces_best: Whether it replaces earlier candidates even if they came closer.
        pool_full: Whether a pool has had to turn options away.
        paused: True if the clock paused the steps. The candidate is then void, and the state takes them up again.
        announced: The prices for the trace's row, if not the candidate's own.
    """

    prices: PerGood
    plan: Plan
    solution: PrimalDualSolution | None = None
    settled: Flag | bool = True
    exhausted: Flag | bool = False
    steps: Count | int = 0
    errors: PerGood | None = None
    eligible: Flag | bool = True
    replaces_best: bool = False
    pool_full: Flag | bool = False
    paused: Flag | None = None
    announced: PerGood | None = None


class AbstractSolver(eqx.Module):
    """The base class of everything that `solve` accepts as its solver. It chooses the methods to run on a market."""

    @abc.abstractmethod
    def _choose(self, market: Market) -> tuple["Method", ...]:
        """Return the methods to run, of which each runs only if the one before stalls.

        This is also the place to refuse a market or to warn about it.
        """

    def _user_call(self, market: Market) -> Call:
        """Return a call, on this market or batch of markets, of any code that the user wrote for this solver."""
        return Call(None)


class Method(AbstractSolver):
    """An algorithm that proposes candidate answers. The driver certifies each one, until one is accepted."""

    def _choose(self, market: Market) -> tuple["Method", ...]:
        return (self,)

    @abc.abstractmethod
    def _begin(self, market: Market, start: Start | None) -> Any:
        """Return the method's first state, which is a pytree of arrays."""

    @abc.abstractmethod
    def _propose(self, market: Market, state: Any, clock: Clock) -> tuple[Any, Clock, Candidate]:
        """Take steps on the clock until there is a candidate to certify.

        Returns the state from which to go on if the candidate is refused, the clock, and the candidate.
        """

    @abc.abstractmethod
    def _limit(self, market: Market) -> Count: ...

    @abc.abstractmethod
    def _accepts(self, market: Market, prices: PerGood, outcome: Outcome, certificate: Certificate) -> Flag: ...

    def _accurate(self, price_error: PerGood) -> Flag | bool:
        """Say whether prices with these relative errors are accurate enough to count as converged."""
        return True

    @property
    def _rescues(self) -> bool:
        """Say whether the method includes its rescues, the parts that few markets need.

        If it leaves them out, its failure says nothing of the market.
        """
        return True

    def _without_rescues(self, market: Market) -> "Method | None":
        """Return this method without its rescues if a plain call should try that first, and otherwise None."""
        return None

    def _with_larger_pool(self) -> "Method | None":
        """Return the method to try if this one's pool was too small, or None if there is no such method."""
        return None

    @property
    def _pauses(self) -> bool:
        """Say whether the method steps by `Clock.run_or_pause`.

        A batch can then give a finished market's lane to the next market.
        """
        return False

    def _unrolled(self, market: Market) -> tuple["Method", int]:
        """Return a method that takes these steps with no `while` loop, and the most candidates that it will make."""
        raise ValueError(
            "Unrolled needs a run of fixed length, which a Newton-type solver does not make. "
            "Pass a rule, such as `Tatonnement(epsilon, steps=1000)` or `Additive(step, max_steps=1000)`."
        )

    def _to_differentiate_at(self, solution: PrimalDualSolution | None) -> PrimalDualSolution | None:
        """Return an accepted candidate's solution if it is exact enough for the derivative, and otherwise None."""
        return None


class Certifying(Method):
    """A method that stops when the certificate's residual is within `tol`."""

    tol: eqx.AbstractVar[Any]
    max_steps: eqx.AbstractVar[Any]

    def _tolerance(self, like: Any) -> Scalar:
        return jnp.asarray(default_tolerance(like) if self.tol is None else self.tol, like.dtype)

    def _limit(self, market: Market) -> Count:
        return jnp.asarray(self.max_steps, jnp.int32)

    def _accepts(self, market: Market, prices: PerGood, outcome: Outcome, certificate: Certificate) -> Flag:
        return certificate.residual <= self._tolerance(prices)


def setting(value: Any, name: str, below: float = np.inf) -> Any:
    """Check that a setting is one positive number, and return it as an array.

    As an array, a changed value is not traced again. None stays None.
    """
    if value is None or (known := concrete(value)) is None:
        return value
    if known.shape or known.dtype.kind not in "iuf" or not 0 < known < below:
        raise ValueError(
            f"{name} is {value!r}. Give one number above 0{f' and below {below:g}' if below < np.inf else ''}."
        )
    return value if is_traced(value) else known.astype(float)  # Under `grad` a number is known, and yet traced.


def tolerance(value: Any) -> Any:
    """Check a solver's `tol`, and return it as an array. None stays None."""
    return setting(value, "tol")


def step_limit(value: Any, name: str = "max_steps") -> Any:
    """Check a step limit, and return it as an array. A limit beyond 2^31 - 1 is cut to that."""
    value = setting(value, name)
    if isinstance(value, np.ndarray) and value < 1:
        raise ValueError(f"{name} is {value}. Give a whole number of at least 1.")
    return np.asarray(min(value, 2**31 - 1), np.int32) if isinstance(value, np.ndarray) else value


class NewtonType(Certifying):
    """The base class of the Newton-type methods.

    At the default tolerance, such a method solves the conditions exactly and vouches for each price.
    """

    tol: Any = eqx.field(default=None, converter=tolerance)
    max_steps: Any = eqx.field(default=None, converter=step_limit)
    rescue: bool = eqx.field(default=True, static=True, kw_only=True)

    @property
    def _rescues(self) -> bool:
        return self.rescue

    def _to_differentiate_at(self, solution: PrimalDualSolution | None) -> PrimalDualSolution | None:
        return solution if self.tol is None else None

    def _accurate(self, price_error: PerGood) -> Flag | bool:
        return self.tol is not None or worst(price_error) <= price_tolerance(price_error)

    def _limit(self, market: Market) -> Count:
        return _default_limit(market) if self.max_steps is None else super()._limit(market)


SMOOTH_FISHER_STEPS = 300


def _default_limit(market: Market) -> Count:
    """Return the step limit of a Newton-type method for which the user has set none."""
    traders = market._traders
    if traders.any_has(Oracle) or traders.any_has(Cornered):
        return jnp.int32(50_000)  # Each refill of a pool takes a run of steps, and corners take many short ones.
    if not (traders.any_has(UserFormula) and market._clearing.fixed_incomes):
        return jnp.int32(3000)
    # Only bounds fold the path of such a market. Without any, a long search means that the formula's slopes are too
    # rough, and a whole batch would wait for it.
    bounds = [domain.bounds for group in traders.groups if (domain := domain_of(group)) and domain.bounds]
    bounded = summed([0, *((lower > 0).sum() + (upper < jnp.inf).sum() for lower, upper in bounds)]) > 0
    return jnp.where(bounded, 3000, SMOOTH_FISHER_STEPS).astype(jnp.int32)
