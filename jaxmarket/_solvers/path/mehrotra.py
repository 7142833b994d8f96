"""Mehrotra's predictor-corrector step, for conditions that are linear apart from the pairs' products.

See Mehrotra, "On the implementation of a primal-dual interior point method" (1992). Both solves share one
factorisation.
"""

import equinox as eqx
import jax.numpy as jnp

from ..._model.block import Arrays, Pair
from ..._model.kkt import CentralPath, KKTSystem, Point
from ..._numerics.arrays import divide, scale, worst
from ..._numerics.groups import summed
from ..._numerics.tolerances import tolerances
from ..._numerics.types import Flag, Scalar
from .following import Iterate, PathStep
from .moves import Move, shrinkage

_TO_BOUNDARY = 0.99  # The largest part of any variable that one step may take away.
_MANY_PAIRS = 50_000


class Mehrotra(PathStep):
    """Predictor-corrector steps, which become `cautious` once the polish has failed on an earlier point of the path.

    Near a tie, both sides of a pair only halve at each step, however fast the barrier falls. In float32 a barrier that
    falls a hundredfold reaches the rounding errors before the prices have arrived, so cautious steps lower it slowly.
    """

    cautious: Flag | bool = False
    off_centre: bool = eqx.field(default=False, static=True)

    def propose(self, iterate: Iterate) -> tuple[Iterate, Move]:
        kept = tolerances(iterate.barrier).cautious_centring
        least_centring = jnp.where(self.cautious, kept, 0).astype(iterate.barrier.dtype) if kept else 0.0
        return iterate, predictor_corrector(self.conditions, iterate.point, least_centring, self.off_centre)


def predictor_corrector(
    conditions: KKTSystem,
    point: Point,
    least_centring: Scalar | float,
    off_centre: bool = False,
    slacks_hold: bool = True,
) -> Move:
    """Return one move, in which the barrier keeps at least the part `least_centring` of itself.

    `off_centre` says that the point may be far from the path, as it is after a rough start or when new options have
    come in. `slacks_hold` says that the slacks' equations hold already, as they do unless options come in.
    """
    zero = jnp.zeros((), point.prices.dtype)
    pairs = conditions.pairs(conditions.earned(point))
    gap = _gap(pairs, point)
    barrier = gap / _total_weight(conditions)
    solve = conditions.linearize(point, CentralPath(zero))
    residual = conditions.residual(point, CentralPath(zero))
    if slacks_hold:
        residual = residual._replace(slacks=_drift(residual.slacks, barrier))

    # The predictor aims straight at the equilibrium. The further it gets, the less centring is needed.
    predictor = solve(residual._replace(quantities=_products(pairs, point)))
    reach = 1 / jnp.maximum(shrinkage(point, predictor), 1)
    gap_left = 1 - reach + reach**2 * _gap(pairs, predictor) / gap
    centring = jnp.maximum(jnp.clip(gap_left, 1e-2, 1) ** 3, least_centring)

    # The corrector aims at the centred point, and makes up for the products of the predictor's steps.
    target = centring * barrier
    # The reach is set by the worst pair of all. Among very many it is so short that the corrector would do nothing.
    many = conditions.block.traits.unique_prices and point.quantities[0].size >= _MANY_PAIRS
    weight = reach**0.25 if many or off_centre else reach
    corrector = solve(residual._replace(quantities=_corrected(pairs, point, predictor, weight, target)))
    if off_centre:
        corrector, length = _at_two_lengths(point, corrector)
    else:
        length = jnp.minimum(1, _TO_BOUNDARY / shrinkage(point, corrector))
    return Move(corrector, length, (1 - length) * barrier + length * target)


def _at_two_lengths(point: Point, correction: Point) -> tuple[Point, Scalar]:
    """Let the quantities go as far as they can, and the prices and slacks as far as they can.

    A pair that is far from the path often holds up only one side. Returns the correction, with the quantities'
    part rescaled, and the length of the others.
    """
    quantities = worst(*map(divide, correction.quantities, point.quantities))
    slacks = worst(*map(jnp.divide, correction.slacks, point.slacks))
    primal, dual = (jnp.minimum(1, _TO_BOUNDARY / fall) for fall in (quantities, slacks))
    return correction._replace(quantities=scale(correction.quantities, primal / dual)), dual


def _drift(errors: Arrays, barrier: Scalar) -> Arrays:
    """Return the errors to correct in the slacks' equations, which are linear and hold but for rounding.

    In float32 the rounding of the first steps can exceed a very cheap good's final price, so it is corrected for as
    long as that does not stir the other goods' small slacks.
    """
    if (last := tolerances(barrier).last_drift) is None:
        return (jnp.zeros_like(barrier),) * len(errors)
    return tuple(jnp.where(barrier > last, error, 0) for error in errors)


def _gap(pairs: tuple[Pair, ...], point: Point) -> Scalar:
    """Return the sum of the pairs' products that are heading for zero."""
    each = zip(pairs, point.quantities, point.slacks, strict=True)
    return summed((q * s).sum() for pair, q, s in each if pair.income is None)


def _total_weight(conditions: KKTSystem) -> Scalar:
    """Return the gap on the central path at barrier 1."""
    pairs, one = conditions.pairs(conditions.units.shares), jnp.ones_like(conditions.units.money)
    return summed(pair.target(one).sum() for pair in pairs if pair.income is None)


def _products(pairs: tuple[Pair, ...], point: Point) -> Arrays:
    """Return the pairs' residuals at barrier 0, formed as in `_gap` so that one pass over the arrays serves both."""
    each, zero = zip(pairs, point.quantities, point.slacks, strict=True), jnp.zeros((), point.prices.dtype)
    return tuple(q * s if pair.income is None else q * s - pair.target(zero) for pair, q, s in each)


def _corrected(pairs: tuple[Pair, ...], point: Point, predictor: Point, reach: Scalar, barrier: Scalar) -> Arrays:
    """Return the pairs' residuals for the corrector, with the predictor's second-order term.

    That term may only raise a budget pair's aim, since lowering it drives a pair that lags to zero.
    """
    each = zip(pairs, point.quantities, point.slacks, predictor.quantities, predictor.slacks, strict=True)
    return tuple(
        q * s - pair.target(barrier) + reach * (dq * ds if pair.income is None else jnp.minimum(dq * ds, 0))
        for pair, q, s, dq, ds in each
    )
