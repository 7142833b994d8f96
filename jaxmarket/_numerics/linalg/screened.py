"""Solving for a price step when only some goods are worth factoring, such as the full links of a large network.

The matrix is a diagonal plus a coupling between the goods. A good with plenty left over has a large diagonal entry, so
its price answers mostly to itself: it is *loose*. Only the other, *tight*, goods are factored. A few rounds of
conjugate gradients then settle the loose ones, with the tight ones eliminated exactly in each round.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from ..arrays import divide, dot
from ..types import Count, GoodMask, PerGood, Scalar

Linear: TypeAlias = Callable[[PerGood], PerGood]

_TIGHT = 2  # The coupling, over the diagonal, at which a good is factored. More means less to factor, but more rounds.
_MOST_ROUNDS = 30


class Coupling(NamedTuple):
    """A positive semidefinite matrix that is too costly to form whole.

    Attributes:
        times: Its product with a vector.
        bound: At least its diagonal.
        solver: Given some goods and a diagonal, this factors the sum's rows and columns of those goods. The function
            that it returns solves with them. Its right side must be 0 for the other goods, whose results mean nothing.
    """

    times: Linear
    bound: PerGood
    solver: Callable[[GoodMask, PerGood], Linear]

    def is_tight(self, diagonal: PerGood) -> GoodMask:
        return self.bound > _TIGHT * diagonal


class _LooseRound(NamedTuple):
    """The state of conjugate gradients. `coupled` is the coupling times `x`, and `image` is that times `direction`."""

    x: PerGood
    coupled: PerGood
    direction: PerGood
    image: PerGood
    size: Scalar
    number: Count


class Screened(NamedTuple):
    """A coupling plus a diagonal, with the tight goods factored.

    Both ways to solve meet the equations of the tight goods exactly. They return x, and the coupling times x.
    """

    coupling: Coupling
    diagonal: PerGood
    tight: GoodMask
    solve_tight: Linear

    @staticmethod
    def of(coupling: Coupling, diagonal: PerGood, tight: GoodMask) -> "Screened":
        substitute = coupling.solver(tight, jax.lax.stop_gradient(diagonal))

        def times(x: PerGood) -> PerGood:
            return jnp.where(tight, coupling.times(jnp.where(tight, x, 0)) + diagonal * x, x)

        def solve_tight(right: PerGood) -> PerGood:
            right = jnp.where(tight, right, 0)
            return jax.lax.custom_linear_solve(
                times, right, lambda _, b: jnp.where(tight, substitute(b), b), symmetric=True
            )

        return Screened(coupling, diagonal, tight, solve_tight)

    def given_loose(self, right: PerGood, loose: PerGood) -> tuple[PerGood, PerGood]:
        """Solve for the tight goods, while the others keep the values of `loose`. This is a linear function."""
        loose = jnp.where(self.tight, 0, loose)
        coupled = self.coupling.times(loose)
        tight = self.solve_tight(right - coupled)
        return loose + tight, coupled + self.coupling.times(tight)

    def iterated(self, right: PerGood, guess: PerGood, allowed: PerGood) -> tuple[PerGood, PerGood]:
        """Solve from a guess for the loose goods, until the errors in their equations are within what is `allowed`."""
        diagonal = self.diagonal

        def left(state: _LooseRound) -> PerGood:
            return jnp.where(self.tight, 0, right - state.coupled - diagonal * state.x)

        def advance(last: _LooseRound) -> _LooseRound:
            # Round 0 takes the guess whole. It shares this body so that the elimination is compiled only once.
            first, residual = last.number == 0, left(last)
            error = residual / (diagonal + self.coupling.bound / 3)  # The bound is some times the true diagonal.
            move, coupled = self.given_loose(jnp.where(first, right, 0), jnp.where(first, guess, error))
            size = jnp.where(first, 0, dot(residual, error))
            kept = divide(size, last.size)
            direction, image = move + kept * last.direction, coupled + kept * last.image
            length = jnp.where(first, 1, divide(size, dot(direction, image + diagonal * direction)))
            return _LooseRound(
                last.x + length * direction, last.coupled + length * image, direction, image, size, last.number + 1
            )

        def going(state: _LooseRound) -> jax.Array:
            return (state.number == 0) | ((jnp.abs(left(state)) > allowed).any() & (state.number < _MOST_ROUNDS))

        zero = jnp.zeros_like(right)
        return jax.lax.while_loop(going, advance, _LooseRound(zero, zero, zero, zero, zero[0], jnp.int32(0)))[:2]
