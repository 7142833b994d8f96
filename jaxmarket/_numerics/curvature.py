"""First and second derivatives of a function of all the traders' bundles, whose rows are independent."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arrays import divide, einsum, epsilon, tree_stop_gradient
from .jaxpr.separability import Structure
from .linalg.factors import InverseLU
from .linalg.systems import PriceMatrix, Product
from .tables import Dense
from .types import Allocation, Count, PerGood, PerTrader, TraderMask

Value: TypeAlias = Callable[[Allocation], PerTrader]
Column: TypeAlias = Float[Array, "traders 1"]

_RESIZINGS = 40  # By powers of 4, up and down by turns: twelve decades each way.


def row_sums(x: Allocation) -> Column:
    return x.sum(axis=1, keepdims=True)


def slopes(value: Value, x: Allocation) -> Allocation:
    """Return the gradient of each trader's value in their own bundle.

    It is NaN outside the function's domain, where a formula's derivative may go on, as a logarithm's does.
    """

    @jax.jit  # So that `doubled` can leave it as it is.
    def gradient(x: Allocation) -> Allocation:
        height, pull_back = jax.vjp(value, x)
        return jnp.where(jnp.isnan(height)[:, None], jnp.nan, pull_back(jnp.ones_like(height))[0])

    with jax.default_matmul_precision("highest"):  # A user's own derivative rules are traced only now.
        return gradient(x)


def within_domain(
    value: Value, lower: Allocation, above: Allocation, most: Allocation
) -> tuple[Allocation, TraderMask]:
    """Shrink or grow each row of `above`, as far as `most`, until the value at `lower + above` is finite.

    Returns those rows, and for each trader whether that succeeded.
    """
    lower, above, most = tree_stop_gradient((lower, above, most))

    def attempt(state: tuple[Allocation, TraderMask, Count]) -> tuple[Allocation, TraderMask, Count]:
        best, found, count = state
        power = (jnp.where(count % 2 == 1, -1, 1) * ((count + 1) // 2)).astype(above.dtype)
        trial = jnp.minimum(above * 4**power, most)
        finite = jnp.isfinite(value(lower + trial))
        return jnp.where((finite & ~found)[:, None], trial, best), found | finite, count + 1

    start = (jnp.minimum(above, most), jnp.zeros(len(above), bool), jnp.int32(0))
    return jax.lax.while_loop(lambda state: ~state[1].all() & (state[2] <= _RESIZINGS), attempt, start)[:2]


class Compliance(NamedTuple):
    """The matrices K = `(1 + gain * curvature)^-1 gain`, which say how far each trader's bundle gives way to a push.

    Attributes:
        solve: Applies that inverse, without the last `gain`.
        transposed: Each trader's `prices @ K`.
        total: The sum of the traders' K, with these weights.
        each: Each trader's K times their weight, as a batch of matrices.
    """

    solve: Callable[[Allocation], Allocation]
    transposed: Callable[[PerGood], Allocation]
    total: Callable[[PerTrader], PriceMatrix]
    each: Callable[[Column], PriceMatrix]


class Curvature(NamedTuple):
    """The matrix `base + outer(left, right)` of each trader. `base` is a diagonal, or else a whole matrix."""

    base: Allocation | Float[Array, "traders goods goods"]
    left: Allocation
    right: Allocation

    @property
    def own(self) -> Allocation:
        """Return the diagonal of `base`."""
        return self.base if self.base.ndim == 2 else jnp.diagonal(self.base, axis1=1, axis2=2)

    def base_times(self, x: Allocation) -> Allocation:
        return self.base * x if self.base.ndim == 2 else einsum("ijk,ik->ij", self.base, x)

    def times(self, x: Allocation) -> Allocation:
        return self.base_times(x) + self.left * row_sums(self.right * x)

    def scaled(self, rows: Column, columns: Allocation) -> "Curvature":
        base = self.base * rows * columns if self.base.ndim == 2 else self.base * rows[..., None] * columns[:, None]
        return Curvature(base, self.left * rows, self.right * columns)

    def compliance(self, gain: Allocation, stiffening: Allocation) -> Compliance:
        """Return the compliance at this gain, with `stiffening` added to the curvature's diagonal."""
        if self.base.ndim == 2:  # Sherman and Morrison's formula.
            inverse = 1 / (1 + gain * (self.base + stiffening))
            give = inverse * gain
            shift = give * self.left / (1 + row_sums(self.right * give * self.left))

            def total(weights: PerTrader) -> PriceMatrix:
                coupling = Product(Dense(give), weights[:, None] * shift, self.right * give)
                return PriceMatrix(einsum("i,ij->j", weights, give), (coupling,))

            def apart(weights: Column) -> PriceMatrix:
                left, right = (weights * shift)[:, None], (self.right * give)[:, None]
                return PriceMatrix(weights * give, (Product(Dense(left), left, right),))

            return Compliance(
                lambda x: inverse * x - shift * row_sums(self.right * inverse * x),
                lambda prices: give * (prices[None] - self.right * row_sums(shift * prices[None])),
                total,
                apart,
            )
        eye = jnp.eye(gain.shape[1], dtype=gain.dtype)[None]
        whole = self.base + self.left[..., None] * self.right[:, None] + stiffening[..., None] * eye
        rows = 1 / (1 + gain * jnp.abs(jnp.diagonal(whole, axis1=1, axis2=2)))
        lu, solve = jax.vmap(InverseLU.of)(rows[..., None] * (eye + gain[..., None] * whole)), jax.vmap(InverseLU.solve)
        each = solve(lu, (rows * gain)[..., None] * eye)
        return Compliance(
            lambda x: solve(lu, rows * x),
            lambda prices: einsum("j,ijk->ik", prices, each),
            lambda weights: PriceMatrix(jnp.zeros_like(gain[0]), dense=einsum("i,ijk->jk", weights, each)),
            lambda weights: PriceMatrix(jnp.zeros_like(gain), dense=weights[..., None] * each),
        )


def curvature_at(
    gradient: Callable[[Allocation], Allocation], x: Allocation, structure: Structure
) -> tuple[Allocation, Curvature]:
    """Return the gradient and minus its Jacobian, at positive amounts.

    Tangents are relative, so that none overflows.
    """
    with jax.default_matmul_precision("highest"):
        slope, bend = jax.linearize(gradient, x)
    zero, goods = jnp.zeros_like(x), jnp.arange(x.shape[1])
    if structure is Structure.GENERAL:
        columns = jax.vmap(lambda good: bend(jnp.where(goods[None] == good, x, 0)), out_axes=2)(goods)
        return slope, Curvature(-columns / x[:, None], zero, zero)
    if structure is Structure.ADDITIVE:
        return slope, Curvature(-bend(x) / x, zero, zero)
    # More of one good changes the others' slopes through the outer function alone, all by the same part.
    worth = slope * x
    chief = goods[None] == jnp.abs(worth).argmax(axis=1)[:, None]
    others = jnp.where(chief, 0, jnp.sign(slope) * x)
    part = divide(row_sums(bend(jnp.where(chief, x, 0)) * others), row_sums(slope * others))
    right = part * divide(slope, row_sums(jnp.where(chief, worth, 0)))
    shared = slope * row_sums(right * x)
    own = shared - bend(x)
    # What is left of a straight term is rounding error, which an interior point's huge gains would magnify.
    own = jnp.where(jnp.abs(own) < 64 * epsilon(x) * jnp.abs(shared), 0, own)
    return slope, Curvature(own / x, slope, -right)
