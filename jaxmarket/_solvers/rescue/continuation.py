"""Two ways round the bends of a central path, at which the barrier must rise for a while and Newton's steps stall."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._model.kkt import Point
from ..._numerics.arrays import add, scale, select
from ..._numerics.tolerances import tolerances
from ..._numerics.types import Scalar
from ..path.damped import Directions
from ..path.following import Iterate
from ..path.moves import Move, relative_product, relative_size, shrinkage

_LOST = 100.0  # Beyond this barrier, the path has been left or is being followed backwards.
MOST_INERTIA = 10.0


class Heading(NamedTuple):
    """The direction of travel: a correction of the point, and a rise in the barrier's logarithm. 0 off the path."""

    correction: Point
    rise: Scalar


def arc_length_move(iterate: Iterate, found: Directions, heading: Heading, stride: Scalar) -> tuple[Move, Heading]:
    """Return the shortest Newton step back to the path, plus a stride along the path if that step is small.

    This is predictor-corrector continuation (Allgower and Georg, "Numerical Continuation Methods", 1990). At a large
    barrier incomes play no part and an economy's path has one end, so it cannot come back there: followed closely
    enough, it leads to an equilibrium whenever prices stay bounded away from 0.
    """
    point, barrier = iterate.point, iterate.barrier
    assert found.beside is not None
    tangent = scale(add(found.here, found.beside, -1), 1 / tolerances(barrier).secant)
    square, on_path = 1 + relative_product(point, tangent, tangent), heading.rise != 0
    rise = jnp.where(on_path, -relative_product(point, found.here, tangent) / square, 0)
    near = relative_size(point, add(found.here, tangent, rise)) < stride / 5

    upward = relative_product(point, tangent, heading.correction) + heading.rise > 0
    sign = jnp.where(upward, 1, -1).astype(barrier.dtype)
    rise += jnp.where(near, sign * stride / jnp.maximum(relative_size(point, tangent), 1), 0)
    correction = add(found.here, tangent, rise)
    length = jnp.minimum(1, 0.7 / jnp.maximum(relative_size(point, correction), jnp.abs(rise)))
    move = Move(correction, jnp.where(barrier < _LOST, length, 0), barrier * jnp.exp(length * rise))
    onward = scale(Heading(tangent, jnp.ones_like(rise)), sign / jnp.sqrt(square))
    return move, select(on_path | near, onward, heading)


def pseudo_transient_move(iterate: Iterate, correction: Point, inertia: Scalar) -> tuple[Move, Scalar]:
    """Return the move by a correction of the `lagging` conditions, and the next inertia.

    This is pseudo-transient continuation (Kelley and Keyes, 1998). Where the path folds back, Newton's steps grow
    without limit. That raises the inertia, and the steps become those of a process in which traders who overspend come
    to value money more. It carries them on to another part of the path.
    """
    size = relative_size(iterate.point, correction)
    length = jnp.minimum(1, 0.9 / shrinkage(iterate.point, correction))
    near = (length == 1) & (size < 1) & (inertia * size < 10 * iterate.barrier)
    inertia = jnp.clip(inertia * jnp.clip(size / 2, 0.5, 4), 1e-12, MOST_INERTIA)
    return Move(correction, jnp.where(size < jnp.inf, length, 0), iterate.barrier * jnp.where(near, 0.3, 1)), inertia
