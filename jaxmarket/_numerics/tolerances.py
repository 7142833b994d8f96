"""Every threshold that depends on the floating-point type, with the reason for each."""

from typing import Any, NamedTuple

import jax.numpy as jnp


class Tolerances(NamedTuple):
    """The thresholds for one floating-point type. The first two are promises to users."""

    certificate: float  # The largest residual that counts as exact.
    price: float  # The largest relative error in a price that the default solver accepts.
    negligible: float  # The smallest size whose square, and the inverse of that, can still be held.

    # Along the central path.
    clear: float  # The natural residual at which the active set is usually clear, so that the polish succeeds.
    least_barrier: float  # Well past the precision floor. A path that gets here without arriving is stuck.
    last_drift: float | None  # The barrier down to which rounding in linear equations is corrected; None for never.
    cautious_centring: float  # The part of the barrier that a step keeps after a polish has failed; 0 for no limit.
    step_noise: float  # What rounding adds to a Newton correction's relative length, which a line search must allow.
    secant: float  # The relative change of the barrier for a tangent: short enough to be straight, and above rounding.
    full_margin: float  # The barrier below which a lasting margin shrinks, in case it was too large to be harmless.
    newton_goal: float  # The part of the tolerance that Newton's method aims at, which costs about one more step.

    # In the polish.
    polished: float  # A natural residual that is only rounding, after a solve with a proximal term.
    still: float  # A relative change in prices that is only rounding, after such a solve.
    drift: float  # The relative change in prices that a unit of surplus makes along a flat direction: 1 / proximal.
    tie: float  # A surplus that doubled precision cannot tell from none.
    solve_noise: float  # The part of a step that its own rounding may leave as a remainder.

    # Proximal terms for a zero slack, a zero quantity and a good that sells out. Smaller ones converge faster, but
    # rounding errors grow as 1 / (first x third) in directions that nothing pins down.
    proximal: tuple[float, float, float]
    proximal_if_unique: tuple[float, float, float]

    # For a trader alone, at given prices.
    last_barrier: float  # Where limits meet in a corner, amounts are off by about (rounding / this) squared.
    tight_regret: float  # So far within the certificate's tolerance that a better bound is not worth seeking.
    demand_rounding: float  # What a demand oracle may lose and still count as exact in the paper's Definition 6.
    least_curvature: float  # It stands in where a utility is straight, so that a projected gradient step is finite.
    straight: float  # A proximal term that does so in Newton's step on a best bundle.

    # For derivatives and rounding, at a solution.
    refined: float  # The relative error at which iterative refinement stops.
    unmoved: float  # The part of a steady step by which rounding may move what is unique.
    price_play: float  # How much more loosely sold-out goods' prices can be held where no choices tie.
    degenerate: float  # The relative size under which both sides of a pair count as zero.
    null_noise: float  # What a probe of the null space may leave of a zero: the inverse magnifies rounding errors.
    projections: int  # The rounds in which that probe dies away, unless the Jacobian is singular but for rounding.
    amount: float  # The relative error that a converged solve may leave in an amount.
    unidentified: float  # An eigenvalue of a fit's scaled information, against the largest, that is only rounding.


_FLOAT64 = Tolerances(
    certificate=1e-8,
    price=1e-6,
    negligible=1e-150,
    clear=1e-4,
    least_barrier=1e-26,
    last_drift=None,
    cautious_centring=0.0,
    step_noise=1e-7,
    secant=1e-4,
    full_margin=1e-8,
    newton_goal=1e-3,
    polished=1e-10,
    still=1e-7,
    drift=1e5,
    tie=1e-24,
    solve_noise=1e-9,
    proximal=(1e-7, 1e-9, 1e-5),
    proximal_if_unique=(1e-9, 0.0, 0.0),
    last_barrier=1e-10,
    tight_regret=1e-10,
    demand_rounding=1e-9,
    least_curvature=1e-5,
    straight=1e-8,
    refined=1e-9,
    unmoved=1e-7,
    price_play=1e3,
    degenerate=1e-8,
    null_noise=1e-6,
    projections=30,
    amount=1e-7,
    unidentified=1e-12,
)
_FLOAT32 = Tolerances(
    certificate=1e-3,
    price=1e-2,
    negligible=1e-18,
    clear=1e-2,
    least_barrier=1e-12,
    last_drift=1e-5,
    cautious_centring=0.5,
    step_noise=1e-2,
    secant=3e-2,
    full_margin=1e-4,
    newton_goal=1e-2,
    polished=1e-4,
    still=1e-4,
    drift=500,
    tie=1e-12,
    solve_noise=1e-3,
    proximal=(2e-3, 2e-3, 2e-3),
    proximal_if_unique=(1e-4, 0.0, 0.0),
    last_barrier=2e-5,
    tight_regret=1e-5,
    demand_rounding=1e-4,
    least_curvature=1e-2,
    straight=1e-4,
    refined=1e-5,
    unmoved=3e-5,
    price_play=10,
    degenerate=1e-5,
    null_noise=3e-3,
    projections=100,
    amount=2e-3,
    unidentified=1e-5,
)


def is_double(x: Any) -> bool:
    return jnp.finfo(x.dtype).bits == 64


def tolerances(like: Any) -> Tolerances:
    """Return the thresholds for this array's floating-point type."""
    return _FLOAT64 if is_double(like) else _FLOAT32
