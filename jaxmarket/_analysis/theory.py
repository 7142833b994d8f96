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
    """The worst relative violation of each line of the program (1) in the paper's Theorem 3, from `check_program`.

    Attributes:
        supply: The violation of `sum_i x_i <= sum_i w_i`, which says that the bundles fit within the supply.
        utility: The violation of `indirect_i(prices, income_i) <= u_i(x_i)`, which says that no trader can afford a
            better bundle.
        domain: How far the prices and bundles lie outside their sets.

    Examples:
        >>> market = jm.FisherMarket(jm.Linear([[3, 2], [1, 4]]))
        >>> check = jm.check_program(market, [5, 5], [[0, 1], [1, 0]])
        >>> round(float(check.utility), 2), bool(check.holds())
        (0.75, False)
    """

    supply: Scalar
    utility: Scalar
    domain: Scalar

    def holds(self, tol: float | None = None) -> Flag:
        """Say whether all three violations are within `tol`: by default 1e-8 in float64 and 1e-3 in float32."""
        tol = default_tolerance(self.supply) if tol is None else tol
        return (self.supply <= tol) & (self.utility <= tol) & (self.domain <= tol)


def check_program(market: Market, prices: Data, allocation: Data) -> ProgramCheck:
    """Check prices and bundles against the program of the paper's Theorem 3, whose solutions are the equilibria.

    The program has no budget constraints; the theorem derives them from Assumption 1. It does not see the price level
    either, so a Fisher market's prices are first scaled to make the supply worth the total budget.

    Args:
        market: A market whose demand follows from prices alone.
        prices: The prices, of shape (goods,).
        allocation: Each trader's bundle, of shape (traders, goods).

    Returns:
        A `ProgramCheck`, with the worst violation of each line of the program.

    Raises:
        ValueError: The market is of another kind, is ill-formed or has `QuasiLinear` traders, or the answer does not
            fit it.

    Warns:
        GuaranteeWarning: The answer solves the program but is no equilibrium, because some trader is sated.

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
    """The condition of the paper's Proposition 1 on a sample of bundles, from `check_quah`.

    A sample can refute that indirect utility is convex in prices, but cannot prove it.

    Attributes:
        psi: Quah's psi for each sampled allocation and each trader, of shape (samples, traders).
        bundles: The sampled allocations, of shape (samples, traders, goods).

    Examples:
        >>> check = jm.check_quah(jm.Linear([[3, 2], [1, 4]]))
        >>> check.psi.shape, bool(check.holds)
        ((256, 2), True)
    """

    psi: Float[Array, "samples traders"]
    bundles: Float[Array, "samples traders goods"]

    @property
    def holds(self) -> Flag:
        """This is true if psi is at most 2, up to rounding, on every sample."""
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
    """Test on a sample of bundles whether a utility's indirect utility is convex in prices.

    It is convex if and only if Quah's `psi(x) = -x.H(x)x / du(x).x` is at most 2, where `du` and `H` are the utility's
    gradient and Hessian, which are found by automatic differentiation. That holds for traders who may take any bundle.
    Bounds and feasible sets can spoil convexity, and are not tested.

    Args:
        utility: The traders' utility, which must be smooth and increasing.
        bundles: A list of allocations, each of shape (traders, goods). By default, amounts are drawn log-uniformly from
            0.01 to 100.
        samples: How many allocations to draw, if `bundles` is not given.
        seed: The seed for those draws.

    Returns:
        A `QuahCheck`, with psi for each allocation and trader.

    Raises:
        ValueError: An allocation does not fit the utility, or the utility overflows or is NaN on one.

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
