"""The Levenberg-Marquardt method, with bounds. The damping follows Nielsen (1999), and the scaling More (1978)."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._api.solve import unsolved_like
from ..._numerics.arrays import default_tolerance, divide, dot, einsum, epsilon, select, unit
from ..._numerics.linalg.factors import Square, singular, triangle
from ..._numerics.tolerances import tolerances
from ..._numerics.types import Count, Flag, Scalar
from ..._solvers.base import AbstractSolver
from ..unknowns import Vector
from .problem import Compared, Problem, counted

Mask: TypeAlias = Bool[Array, " unknowns"]

_FIRST_DAMPING = 1e-2
_NEAR_ENOUGH = 0.1  # In standard errors. At a kink no step helps, though Gauss and Newton's is not 0.
_PROBES = 3  # Steps along the faint directions, each an eighth as long as the one before.
_BEYOND_CHANCE = 100  # In variances of a residual. A direction that is only rounding explains about one.


class Fit(NamedTuple):
    """All markets solved at one set of parameters.

    With residuals r and their Jacobian J = QR, the search works with R. Forming `J' J` would square the condition
    number, and in float32 lose a trend in the calendar year.

    Attributes:
        loss: The sum of the squared residuals.
        terms: The sum of the squared sizes of the terms in the residuals, which sets the level of their rounding.
        scores: Each market's `J' r`, which is half the gradient of its part of the loss.
        root: R.
        projected: `Q' r`.
    """

    x: Vector
    equilibrium: Any
    compared: Compared
    loss: Scalar
    terms: Scalar
    scores: Float[Array, "markets unknowns"]
    root: Square
    projected: Vector

    @property
    def usable(self) -> Flag:
        return self.equilibrium.converged.all() & jnp.isfinite(self.loss) & jnp.isfinite(self.slopes).all()

    @property
    def slopes(self) -> Vector:
        """How much the residuals move for a unit of each parameter."""
        return jnp.linalg.norm(self.root, axis=0)

    @property
    def effects(self) -> Vector:
        """How much the residuals move if each parameter changes by its own size."""
        return self.slopes * jnp.abs(self.x)


def fit_at(problem: Problem, x: Vector, solver: AbstractSolver | None, last: Any) -> Fit:
    def one(each: Any) -> Any:
        def errors(x: Vector) -> Any:
            residuals, rest = problem.fitted(x, each[0], solver, each[1])
            return residuals, (residuals, *rest)

        return jax.jacfwd(errors, has_aux=True)(x)

    jacobian, (residuals, eq, compared, terms) = problem.over_markets(one, (problem.cases, last), x.size)
    jacobian = jnp.where(problem.fixed[None, None] > 0, 0, jacobian)
    factor = triangle(jnp.concatenate([jacobian, residuals[..., None]], axis=-1).reshape(-1, x.size + 1))
    scores = einsum("gkp,gk->gp", jacobian, residuals)
    return Fit(x, eq, compared, (residuals**2).sum(), terms.sum(), scores, factor[:-1, :-1], factor[:-1, -1])


class Spectrum(NamedTuple):
    """The Jacobian's singular values and vectors, in units in which each parameter moves the residuals alike.

    Attributes:
        pulls: The residuals' component along each vector's image. Its square is what a full step there would gain.
        seen: The vectors along which the residuals move by more than the derivatives' own error.
    """

    units: Vector
    values: Vector
    vectors: Square
    pulls: Vector
    seen: Mask

    @staticmethod
    def of(fit: Fit, free: Mask, floor: Scalar, units: Vector) -> "Spectrum":
        """Decompose the `free` columns. Singular values under `floor` times the largest count as 0."""
        units = unit(units)
        left, values, right = singular(jnp.nan_to_num(fit.root * jnp.where(free, 1 / units, 0)[None]))
        seen = (values > floor * values.max()) & (jnp.arange(values.size) < free.sum())
        return Spectrum(units, values, right.T, dot(fit.projected, left), seen)

    @property
    def gain(self) -> Scalar:
        """What an undamped step would take off the loss, if the residuals were linear."""
        return jnp.where(self.seen, self.pulls**2, 0).sum()

    def step(self, damping: Scalar) -> Vector:
        lengths = jnp.where(self.seen, divide(self.pulls * self.values, self.values**2 + damping), 0)
        return -dot(self.vectors, lengths) / self.units

    def solved(self, rows: Float[Array, "rows unknowns"]) -> Float[Array, "rows unknowns"]:
        """Multiply rows by the inverse of `J' J`, on the directions that are seen."""
        scaled = self.vectors / self.units[:, None]
        return dot(dot(rows, scaled) * jnp.where(self.seen, divide(1, self.values**2), 0)[None], scaled.T)


def felt(fit: Fit) -> Mask:
    """Mark the parameters that have an effect. One without leaves rounding errors, which its own unit would magnify."""
    rounding = epsilon(fit.x) ** 0.7 * jnp.maximum(fit.effects.max(), jnp.sqrt(fit.loss))
    return jnp.maximum(fit.effects, fit.slopes) > rounding


class Descent(NamedTuple):
    """The search's state, and in the end its result.

    Attributes:
        units: The largest slopes that the parameters have had.
        floor: The relative size under which a singular value is taken for rounding.
        probes: How many steps in a row have tested the directions that were taken for rounding.
        eased_at: The loss at which the damping was last removed.
    """

    fit: Fit
    step: Vector
    units: Vector
    floor: Scalar
    damping: Scalar
    growth: Scalar
    probes: Count
    eased_at: Scalar
    steps: Count
    converged: Flag
    going: Flag


def _lowest_floor(like: Array) -> float:
    """Along a fainter direction, rounding the parameters would undo more than a tenth of a step."""
    return 10 * epsilon(like)


def _tried(problem: Problem, state: Descent, solver: AbstractSolver | None) -> tuple[Descent, Scalar]:
    """Take or refuse the planned step. Also give how far that step moves the residuals, squared."""
    last, first, probing = state.fit, state.steps == 0, state.probes > 0
    x = jnp.where(problem.fixed > 0, last.x, jnp.clip(last.x + state.step, problem.lower, problem.upper))
    trial, moved = fit_at(problem, x, solver, last.equilibrium), dot(last.root, x - last.x)
    length = dot(moved, moved)
    expected = -2 * dot(last.projected, moved) - length
    achieved = jnp.clip(divide(last.loss - trial.loss, expected), 0, 1)

    # An own residual that turns NaN would pass for missing, and lower the loss.
    sound = trial.usable & (counted(trial.compared) == counted(last.compared))
    rounding = epsilon(x) ** 0.8 * last.loss  # The last steps gain less than the loss can show.
    # A probe must gain about what it promised, which a direction that is only rounding does not.
    gained = jnp.where(probing, (expected > rounding) & (achieved >= 0.5), trial.loss <= last.loss + rounding)
    taken = first | (sound & gained)

    factor = jnp.where(taken, jnp.maximum(0.1, 1 - (2 * achieved - 1) ** 3), state.growth)
    after = state._replace(
        fit=select(taken, trial, last),
        floor=jnp.where(probing & taken, _lowest_floor(x), state.floor),
        damping=state.damping * jnp.where(first | probing, 1, factor),
        growth=jnp.where(taken, 2, 2 * state.growth),
        probes=jnp.where(taken, 0, state.probes),
        steps=state.steps + 1,
    )
    return after, jnp.where(first | (probing & taken), jnp.inf, length)


def _judged(problem: Problem, state: Descent, length: Scalar, limit: int) -> Descent:
    """Decide from the present fit alone whether it is a minimum, and plan the next step."""
    fit, tolerance, eps = state.fit, default_tolerance(state.step), epsilon(state.step)
    gradient, units = fit.scores.sum(axis=0), jnp.maximum(state.units, fit.slopes)
    free = ~(((fit.x <= problem.lower) & (gradient > 0)) | ((fit.x >= problem.upper) & (gradient < 0)))
    # The first spectrum gives damped steps, the second the verdict, and the third has the faint directions too.
    spectra = jax.lax.map(
        lambda each: Spectrum.of(fit, *each),
        (
            jnp.stack([free & felt(fit), free & felt(fit), free & (fit.slopes > 0)]),
            jnp.stack([state.floor, state.floor, jnp.full_like(state.floor, eps / 4)]),
            jnp.stack([units, fit.slopes, fit.slopes]),
        ),
    )
    scaled, plain, full = (jax.tree.map(lambda x, k=k: x[k], spectra) for k in range(3))
    sharp = full._replace(seen=full.seen & (full.values > _lowest_floor(fit.x) * full.values.max()))

    count, effects = counted(fit.compared).astype(fit.loss.dtype), (fit.effects**2).sum()
    variance = fit.loss / count
    # Where the data have no errors, the yardstick is the rounding of the residuals' terms and of the parameters.
    negligible = (tolerance / 100) ** 2 * jnp.minimum(fit.terms, effects)
    noise = (tolerance / 10) ** 2 * fit.terms + eps**2 * effects
    exact = plain.gain <= jnp.maximum(eps**0.9 * fit.loss, negligible)
    stalled = (length <= negligible) | ~jnp.isfinite(state.damping) | (state.probes > 0)
    settled = exact | (stalled & (plain.gain <= jnp.maximum(_NEAR_ENOUGH**2 * variance, noise)))

    # A faint direction may be real or only rounding. If it promises a gain, a step along it tells which.
    probing = settled & (sharp.gain - plain.gain > jnp.maximum(variance, noise)) & (state.probes < _PROBES)
    spare, hidden = count - full.seen.sum(), full.gain - plain.gain
    faint = jnp.maximum(full.seen.sum() - plain.seen.sum(), 1)
    missed = (spare >= 3) & (hidden > noise) & (hidden * spare > _BEYOND_CHANCE * faint * (fit.loss - full.gain))
    # In a long valley, damping can make steps too short for their gain to show. So a stall is retried without it.
    easing = stalled & ~settled & (fit.loss < 0.99 * state.eased_at)
    damping = jnp.where(easing, 0.01 * jnp.where(plain.seen, plain.values, 1).min() ** 2, state.damping)

    step = jnp.where(easing, plain.step(damping), scaled.step(damping))
    return state._replace(
        step=jnp.where(probing, sharp.step(jnp.zeros_like(damping)) / 8 ** state.probes.astype(step.dtype), step),
        units=jnp.where(easing, fit.slopes, units),
        damping=damping,
        growth=jnp.where(easing, 2, state.growth),
        probes=jnp.where(probing, state.probes + 1, 0),
        eased_at=jnp.where(easing, fit.loss, state.eased_at),
        converged=fit.usable & settled & ~probing & ~missed,
        going=fit.usable & (probing | easing | ~(exact | stalled)) & (state.steps <= limit),
    )


def levenberg_marquardt(problem: Problem, start: Vector, solver: AbstractSolver | None, limit: int) -> Descent:
    """Minimise the loss. Each turn solves the markets once, from their last equilibria, so the solver compiles once."""
    blank, zeros = unsolved_like(lambda: fit_at(problem, start, solver, None))._replace(x=start), jnp.zeros_like(start)
    # Derivatives are refined to a known relative error, and a singular value must stand well clear of that.
    floor, damping, growth, never = jnp.array([10 * tolerances(start).refined, _FIRST_DAMPING, 2, jnp.inf], start.dtype)
    none = jnp.int32(0)
    first = Descent(blank, zeros, zeros, floor, damping, growth, none, never, none, jnp.bool_(False), jnp.bool_(True))
    return jax.lax.while_loop(
        lambda state: state.going, lambda state: _judged(problem, *_tried(problem, state, solver), limit), first
    )
