"""What the driver asks of a solver."""

import abc
import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._certificate import Certificate, default_tolerance
from .._conditions import Closure, Point
from .._markets import Market
from .._numerics.arrays import concrete
from .._types import Count, Flag, PerGood, Plan, Scalar
from .._utilities.base import Outcome


class Status(enum.IntEnum):
    """How a solve ended. `Equilibrium.status` is an integer array; `Status(int(eq.status))` gives its name."""

    CONVERGED = 0
    """The certificate meets the solver's criterion."""
    MAX_STEPS = 1
    """The step limit came first."""
    STALLED = 2
    """The solver could make no more progress."""
    INVALID_INPUT = 3
    """The market is ill-formed, and its results are NaN. Solve it outside `jit` and `vmap` to be told why."""
    APPROXIMATE = 4
    """Converged, but against an approximate demand oracle: see `Certificate.oracle_factor`."""


class Anchor(NamedTuple):
    """A solution of the equilibrium conditions: where the derivative is taken, and where a warm start begins."""

    point: Point
    closure: Closure
    columns: Any = None


class Start(NamedTuple):
    """A warm start."""

    prices: PerGood
    anchor: Anchor | None = None


class Progress(NamedTuple):
    """The steps taken by one call of `_advance`, of which the first `taken` rows are real."""

    taken: Count
    residuals: Float[Array, " block"]
    prices: Float[Array, "block goods"]

    @staticmethod
    def single(residual: Scalar, prices: PerGood) -> "Progress":
        return Progress(jnp.int32(1), residual[None], prices[None])


class Candidate(NamedTuple):
    """An answer for the driver to certify.

    Attributes:
        settled: False if the solver would rather go on even though the certificate holds.
        exhausted: True if more steps cannot help.
        steps: Steps spent in making the candidate.
        eligible: False if it must not be accepted, whatever its certificate.
    """

    prices: PerGood
    plan: Plan
    anchor: Anchor | None = None
    settled: Flag | bool = True
    exhausted: Flag | bool = False
    steps: Count | int = 0
    eligible: Flag | bool = True


class Chooser(eqx.Module):
    """Anything that can be passed to `solve` as its solver."""

    @abc.abstractmethod
    def _choose(self, market: Market) -> "Solver":
        """The solver that will really run. Also the place to refuse or warn about a market."""


class Solver(Chooser):
    """The base class of the solvers.

    The driver calls `_advance` until the state is `paused`, certifies the `_candidate`, and repeats until one is
    accepted. A state is a NamedTuple of arrays with a field `paused`. `problem` is whatever `_prepare` returned.
    """

    def _choose(self, market: Market) -> "Solver":
        return self

    @property
    def _fallback(self) -> "Solver | None":
        """For a shortcut: the solver to run if it fails, and from a warm start."""
        return None

    def _prepare(self, market: Market) -> Any:
        return market

    @abc.abstractmethod
    def _begin(self, problem: Any, start: Start | None) -> Any: ...

    def _resume(self, problem: Any, state: Any) -> Any:
        """Called before each run of steps. Set-up that a restart needs too is compiled once if done here."""
        return state

    @abc.abstractmethod
    def _advance(self, problem: Any, state: Any, allowed: Count) -> tuple[Any, Progress]:
        """Take one step, or a block of at most `allowed`."""

    @abc.abstractmethod
    def _candidate(self, problem: Any, state: Any, allowed: Count) -> tuple[Any, Candidate]:
        """The answer after at most `allowed` more steps, and the state from which to go on if it is refused."""

    @abc.abstractmethod
    def _limit(self, market: Market) -> Count: ...

    @abc.abstractmethod
    def _accepts(self, market: Market, prices: PerGood, outcome: Outcome, certificate: Certificate) -> Flag: ...

    @property
    def _fixed_advances(self) -> int | None:
        """For a run of fixed length, how many calls of `_advance` it takes."""
        return None

    @property
    def _slow_to_compile(self) -> bool:
        """Whether the program is large and its steps few, so that on a small market quicker compiling is worth more."""
        return False

    @property
    def _anchors(self) -> bool:
        """Whether an accepted candidate's anchor is exact enough to differentiate at."""
        return False


class Certifying(Solver):
    """A solver that stops when the certificate's residual is within `tol`."""

    tol: eqx.AbstractVar[Any]
    max_steps: eqx.AbstractVar[Any]

    def _tolerance(self, like: Any) -> Scalar:
        return jnp.asarray(default_tolerance(like) if self.tol is None else self.tol, like.dtype)

    def _limit(self, market: Market) -> Count:
        return jnp.asarray(self.max_steps, jnp.int32)

    def _accepts(self, market: Market, prices: PerGood, outcome: Outcome, certificate: Certificate) -> Flag:
        return certificate.residual <= self._tolerance(prices)


def setting(value: Any, name: str, below: float = np.inf) -> Any:
    """A positive number as an array, so that a new value does not cause a new trace. None stays None."""
    if value is None or (known := concrete(value)) is None:
        return value
    if known.shape or known.dtype.kind not in "iuf" or not 0 < known < below:
        raise ValueError(
            f"{name} is {value!r}. Give one number above 0{f' and below {below:g}' if below < np.inf else ''}."
        )
    return known.astype(float)


def step_limit(value: Any, name: str = "max_steps") -> Any:
    """A step limit as an array. Limits beyond 2^31 - 1 are cut to that."""
    value = setting(value, name)
    return np.asarray(min(value, 2**31 - 1), np.int32) if isinstance(value, np.ndarray) else value
