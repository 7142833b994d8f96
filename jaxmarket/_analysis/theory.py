"""The paper's conditions, as checks: Theorem 3's program and Proposition 1."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._api.certify import certify
from .._families.utility import Utility
from .._markets import Market
from .._markets.common import Need, require
from .._model.abilities import KeepsMoney
from .._numerics.arrays import concrete, default_tolerance, divide, dot, example_of
from .._numerics.jaxpr.fingerprints import jit_afresh
from .._numerics.types import Allocation, Data, Flag, PerTrader, Scalar
from .._solvers.tatonnement import GuaranteeWarning


class ProgramCheck(eqx.Module):
    """The worst relative violation of each line of Theorem 3's program (1).

    Attributes:
        supply: Of `sum_i x_i <= sum_i w_i`.
        utility: Of `indirect_i(prices, income_i) <= u_i(x_i)`.
        domain: Of the prices' and bundles' lying in their sets.
    """

    supply: Scalar
    utility: Scalar
    domain: Scalar

    def holds(self, tol: float | None = None) -> Flag:
        """Whether all are within `tol`: by default 1e-8 in float64 and 1e-3 in float32."""
        tol = default_tolerance(self.supply) if tol is None else tol
        return (self.supply <= tol) & (self.utility <= tol) & (self.domain <= tol)


def check_program(market: Market, prices: Data, allocation: Data) -> ProgramCheck:
    """Check prices and bundles against Theorem 3's program, whose solutions are exactly the equilibria.

    The program has no budget constraints; the theorem derives them from Assumption 1. It does not see the price
    level either, so a Fisher market's prices are first scaled to make the supply worth the total budget.

    Examples:
        >>> market = jm.FisherMarket(jm.Linear([[3, 2], [1, 4]]))
        >>> bool(jm.check_program(market, [5, 5], [[1, 0], [0, 1]]).holds())
        True
    """
    require(market, "check_program", Need.DEMAND)
    if market._traders.any_has(KeepsMoney):
        raise ValueError(
            "Theorem 3 assumes that traders spend all they have, and QuasiLinear traders do not. Use `certify`."
        )
    prices = market._as_prices(prices)
    certificate = certify(market, prices * market._clearing.money / dot(jnp.abs(prices), market.supply), allocation)
    check = ProgramCheck(certificate.excess_demand, certificate.regret, certificate.infeasibility)
    if concrete(check.holds() & ~certificate.holds(default_tolerance(prices) ** 0.5)):
        message = "This solves the program but is no equilibrium, so Assumption 1 fails: some trader is sated."
        warnings.warn(f"{message} Use `certify`.", GuaranteeWarning, stacklevel=2)
    return check


class QuahCheck(eqx.Module):
    """Proposition 1's condition on a sample of bundles. It can refute convexity, but not prove it.

    Attributes:
        psi: For each sampled allocation and each trader.
        bundles: The sampled allocations.
    """

    psi: Float[Array, "samples traders"]
    bundles: Float[Array, "samples traders goods"]

    @property
    def holds(self) -> Flag:
        """Whether psi <= 2, up to rounding, on every sample."""
        return jnp.all(self.psi <= 2 + default_tolerance(self.psi))


def _psi(utility: Utility, allocation: Allocation) -> PerTrader:
    def slope(scale: Scalar) -> PerTrader:
        return jax.jvp(lambda s: utility._traders().value(s * allocation), (scale,), (one,))[1]

    one = jnp.ones((), allocation.dtype)
    first, second = jax.jvp(slope, (one,), (one,))
    return divide(-second, first)


@jit_afresh
def _psi_of_each(utility: Utility, bundles: Float[Array, "samples traders goods"]) -> Float[Array, "samples traders"]:
    return jax.lax.map(lambda allocation: _psi(utility, allocation), bundles)


def check_quah(utility: Utility, bundles: Data = None, *, samples: int = 256, seed: int = 0) -> QuahCheck:
    """Compute Quah's `psi(x) = -x.H(x)x / du(x).x` by autodiff. Indirect utility is convex in prices iff psi <= 2.

    That holds for traders who may take any bundle. Bounds and feasible sets can spoil convexity, and are not tested.

    Args:
        utility: Smooth and increasing.
        bundles: A list of (m, n) allocations. By default, amounts are drawn log-uniformly from 0.01 to 100.
        samples: How many to draw.
        seed: For the draws.

    Examples:
        >>> steep = jm.Concave(lambda a, x: -jnp.sum(a / x**2), jnp.ones((1, 2)))
        >>> check = jm.check_quah(steep)
        >>> round(float(check.psi.max()), 2), bool(check.holds)
        (3.0, False)
    """
    if bundles is None:
        dtype = float if (like := example_of(utility)) is None else like.dtype
        bundles = 10 ** jax.random.uniform(jax.random.key(seed), (samples, *utility.shape), dtype, -2, 2)
    else:
        bundles = jnp.stack([utility._as_allocation(allocation, "each of bundles") for allocation in bundles])
    psi = _psi_of_each(utility, bundles)
    if concrete(jnp.isnan(psi).any()):
        raise ValueError(
            "The utility overflows or is NaN on a sampled bundle. Use float64, scale its weights, or pass `bundles`."
        )
    return QuahCheck(psi, bundles)
