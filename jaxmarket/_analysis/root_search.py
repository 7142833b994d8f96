"""The search behind `solve_for`: a semismooth Newton method on the natural residual, with a line search.

Every scale is taken from the best point so far, so neither the steps nor the verdict remember the start.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._api.solve import unsolved_like
from .._numerics.arrays import default_tolerance, divide, dot, select, unit, worst
from .._numerics.linalg import factors
from .._numerics.linalg.factors import Square
from .._numerics.types import Count, Flag, Scalar
from .unknowns import Vector

Mask: TypeAlias = Bool[Array, " unknowns"]

_AIM = 1e-3  # The part of the tolerance that the search aims at. In float32 that is a few roundings.
_SHORTEST = 1e-4  # A Newton step that must be cut this short leads nowhere.
_LONGEST = 10.0  # In sizes of the instruments. Near a peak, Newton's step would leave the region that can be solved.
_SLOW = 0.24  # Far from the root of a power law, each Newton step leaves a quarter to a half of the residual.
_TOWARDS_ZERO = 0.99  # Many markets are ill-formed at 0, so after a step that reached 0 the next stops this far along.


class Setting(NamedTuple):
    """The market solved at one value of the instruments. `terms` holds the size of each condition's terms."""

    x: Vector
    equilibrium: Any
    values: Vector
    jacobian: Square
    terms: Vector

    @property
    def usable(self) -> Flag:
        return self.equilibrium.converged & jnp.isfinite(self.values).all() & jnp.isfinite(self.jacobian).all()

    @property
    def tolerance(self) -> float:
        return max(default_tolerance(self.x), default_tolerance(self.equilibrium.prices))

    def resting(self, lower: Vector, upper: Vector) -> Mask:
        """Mark the instruments that lie on a bound against which their conditions push them."""
        return ((self.x <= lower) & (self.values > 0)) | ((self.x >= upper) & (self.values < 0)) | (lower == upper)

    def violations(self, lower: Vector, upper: Vector) -> Vector:
        """Give each unmet condition's value as a part of its own terms, between -1 and 1."""
        return jnp.where(self.resting(lower, upper), 0, divide(self.values, self.terms + jnp.abs(self.values)))


class _Model(NamedTuple):
    """The linear model of the conditions at one point, in units that suit that point.

    Attributes:
        sizes: The size of each instrument.
        spans: How far each condition moves if the instruments move by their sizes.
        flat: The conditions that nothing moves here, as between two kinks of a linear market.
    """

    point: Setting
    lower: Vector
    upper: Vector
    sizes: Vector
    spans: Vector
    flat: Mask

    @staticmethod
    def at(point: Setting, lower: Vector, upper: Vector, doubted: Mask) -> "_Model":
        """Linearise at `point`. The bounds of the `doubted` instruments attract no step until they are reached."""
        x, values, slopes = point.x, jnp.abs(point.values), jnp.abs(point.jacobian)
        # An instrument near 0 takes its size from the change that would move a condition by all of its terms.
        reach = unit(jnp.minimum(divide(unit(point.terms + values)[:, None], slopes, jnp.inf).min(axis=0), 1))
        sizes = jnp.where(x == 0, reach, jnp.maximum(jnp.abs(x), 1e-3 * reach))
        spans = dot(slopes, sizes)
        flat = spans <= point.tolerance * jnp.minimum(values, point.terms)
        # The floor keeps the squares in the merit from overflowing.
        spans = unit(jnp.where(flat, values, jnp.maximum(spans, 1e-6 * values)))
        lower, upper = (
            jnp.where(doubted & (x > lower), -jnp.inf, lower),
            jnp.where(doubted & (x < upper), jnp.inf, upper),
        )
        return _Model(point, lower, upper, sizes, spans, flat)

    def residual(self, trial: Setting) -> Vector:
        """Compute the natural residual, which is 0 exactly at a solution."""
        return jnp.clip(
            trial.values / self.spans, (trial.x - self.upper) / self.sizes, (trial.x - self.lower) / self.sizes
        )

    def target(self) -> Vector:
        """Give the bound against which each condition pushes its instrument, or NaN if that bound is out of reach."""
        aim = self.point.x - self.point.values / self.spans * self.sizes
        pushed = (self.point.values > 0) & (aim <= self.lower) | (self.lower == self.upper)
        return jnp.where(
            pushed, self.lower, jnp.where((self.point.values < 0) & (aim >= self.upper), self.upper, jnp.nan)
        )

    def newton_step(self) -> Vector:
        """Find Newton's step. Where there is none, each instrument moves against the sign of its condition."""
        plain, simple = -self.residual(self.point), ~jnp.isnan(self.target()) | self.flat
        scaled = self.point.jacobian * self.sizes[None] / self.spans[:, None]
        step = factors.solve(jnp.where(simple[:, None], jnp.eye(plain.size, dtype=plain.dtype), scaled), plain)
        step = jnp.where(jnp.isfinite(step * self.sizes).all(), step, plain) * self.sizes
        # A move that a bound would undo must not limit the length of the others.
        x = self.point.x
        return jnp.where(((x <= self.lower) & (step < 0)) | ((x >= self.upper) & (step > 0)), 0, step)

    def extent(self, step: Vector) -> Scalar:
        return worst(jnp.abs(step) / self.sizes)


class RootSearch(NamedTuple):
    """The state of the search, and in the end its result.

    Attributes:
        trial: The instruments to try next, which lie `length` times `step` from the best point.
        doubted: The instruments that were on a bound when a market could not be solved.
        fresh: Whether the trial is a start, which is taken if it can be solved.
        probing: Whether the trial only tests that the conditions change sign just beyond the best point.
    """

    best: Setting
    trial: Vector
    step: Vector
    length: Scalar
    doubted: Mask
    steps: Count
    restarted: Flag
    fresh: Flag
    probing: Flag
    converged: Flag
    going: Flag


def _moved(model: _Model, step: Vector, length: Scalar) -> Vector:
    """Take the step, so that rounding leaves no instrument just off 0 or just off the bound that it was to reach."""
    x, target = model.point.x, model.target()
    moved = x + length * step
    moved = jnp.where(jnp.abs(moved) <= 1e-3 * jnp.abs(x), 0, moved)
    return jnp.where(~jnp.isnan(target) & (length >= 1), target, moved)


def _shortened(model: _Model, step: Vector, length: Scalar) -> Scalar:
    """Choose the length that follows a refused one."""
    x = model.point.x
    before_zero = _TOWARDS_ZERO * jnp.where(jnp.sign(x) * step < 0, divide(model.sizes, jnp.abs(step)), jnp.inf).min()
    return jnp.where(length > 1.001 * before_zero, before_zero, length / 2)


def _turn(state: RootSearch, trial: Setting, lower: Vector, upper: Vector, limit: int) -> RootSearch:
    """Take or refuse a trial, judge the best point, and choose the next trial."""
    last, tolerance, steps = state.best, trial.tolerance, state.steps + 1
    model = _Model.at(last, lower, upper, state.doubted)
    before, after = model.residual(last), model.residual(trial)
    left, onward = divide(jnp.linalg.norm(after), jnp.linalg.norm(before), jnp.inf), dot(before, after) > 0
    better = trial.usable & (left < 1)

    # Conditions count as met if they are 0 but for rounding, or are within the tolerance and change sign nearby. A
    # condition that only comes close to 0, or is so steep that Newton's step is small, passes neither test.
    unmet = last.violations(lower, upper)
    crossed = state.probing & trial.usable & (dot(unmet, trial.violations(lower, upper)) <= 0)
    met = ~state.fresh & (crossed | (~better & (worst(jnp.abs(unmet)) <= _AIM * tolerance)))
    # Along a flat stretch, and far from the answer, a long step in the right direction may gain nothing visible.
    long = model.flat.any() | (model.extent(trial.x - last.x) >= 0.1)
    level = trial.usable & onward & long & (left <= 1 + tolerance) & ~state.probing
    taken = (state.steps == 0) | (~met & (better | level | (state.fresh & trial.usable)))
    best = select(taken, trial, last)

    doubted = state.doubted | (~trial.usable & (trial.x != last.x) & ((trial.x == lower) | (trial.x == upper)))
    model = _Model.at(best, lower, upper, doubted)
    step, error = model.newton_step(), worst(jnp.abs(best.violations(lower, upper)))
    extent = model.extent(step)
    met |= best.usable & ((error == 0) | (jnp.maximum(error, extent) <= _AIM * tolerance))

    longest, slow = _LONGEST / unit(extent), onward & (left > _SLOW) & ~state.fresh
    grown = jnp.where(slow, jnp.maximum(2 * state.length, jnp.where(model.flat.any(), 0, 1)), 1)
    # A bound that has just come into doubt changes the step, and a length refers to the step that it was chosen for.
    refused = state.length * worst(jnp.abs(state.step) / model.sizes) / unit(extent)
    length = jnp.where(taken, jnp.minimum(grown, longest), _shortened(model, step, refused))
    stalled = ~taken & (state.fresh | state.probing | (length < _SHORTEST * jnp.minimum(1, longest)))

    ending = stalled | (~taken & (extent <= tolerance)) | (steps + 1 == limit)
    probing = ending & (error <= tolerance) & ~state.probing & ~state.fresh
    length = jnp.where(probing, jnp.minimum(jnp.maximum(2, tolerance / unit(error)), longest), length)
    # After a stall the search starts once more, from the bounds to which the conditions' signs point.
    pointed = jnp.where(best.values > 0, lower, upper)
    pointed = jnp.where(jnp.isfinite(pointed), pointed, best.x)
    fresh = stalled & ~probing & ~state.restarted & (pointed != best.x).any()
    x = jnp.where(fresh, pointed, jnp.clip(_moved(model, step, length), lower, upper))
    going = best.usable & ~met & (fresh | probing | ~stalled) & (steps < limit)
    return RootSearch(best, x, step, length, doubted, steps, state.restarted | fresh, fresh, probing, met, going)


def find_root(
    evaluate: Callable[[Vector, Any], Setting], init: Vector, lower: Vector, upper: Vector, limit: int
) -> RootSearch:
    """Search from `init` with at most `limit` solves. Each turn solves one market, so the solver is compiled once."""

    def turn(state: RootSearch) -> RootSearch:
        return _turn(state, evaluate(state.trial, state.best.equilibrium), lower, upper, limit)

    blank, no, yes = unsolved_like(lambda: evaluate(init, None)), jnp.bool_(False), jnp.bool_(True)
    start, one, none = jnp.clip(init, lower, upper), jnp.ones((), init.dtype), jnp.zeros(init.shape, bool)
    first = RootSearch(blank, start, jnp.zeros_like(init), one, none, jnp.int32(0), no, yes, no, no, yes)
    return jax.lax.while_loop(lambda state: state.going, turn, first)
