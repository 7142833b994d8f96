"""The search for all of an economy's equilibria, with their stability under the continuous process."""

import dataclasses
import functools
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._api.dynamics import growth
from .._api.equilibrium import Equilibrium
from .._api.solve import solve
from .._markets import Market, ProductionEconomy
from .._markets.common import Need, require
from .._model.abilities import Cornered
from .._model.inputs import unlabelled, whole_number
from .._numerics.arrays import default_tolerance, divide
from .._numerics.jaxpr.fingerprints import jit_afresh, traced_afresh
from .._numerics.types import PerGood
from .._solvers.auto import Auto
from .._solvers.base import AbstractSolver


@dataclasses.dataclass(frozen=True)
class Found:
    """One of the distinct equilibria that `find_equilibria` found, with its stability.

    Attributes:
        equilibrium: The certified `Equilibrium`.
        stability: How `price_dynamics` behaves near it: "stable" or "unstable"; "neutral" if the leading eigenvalue is
            imaginary; or "undetermined" if demand jumps there, as linear traders' does, and with feasible sets or
            producers.
        eigenvalues: The eigenvalues of the linearised process without the one for the price level, of shape (goods -
            1,). The array is empty if the stability is undetermined.
        starts: How many starting prices led to it.

    Examples:
        >>> weights = [[1, 12 / 37], [12 / 37, 1]]
        >>> economy = jm.ExchangeMarket(jm.CES.from_elasticity(weights, 1 / 3), [[1, 0], [0, 1]])
        >>> middle = jm.find_equilibria(economy)[1]
        >>> middle.stability, middle.equilibrium.prices.round(2).tolist()
        ('unstable', [0.5, 0.5])
    """

    equilibrium: Equilibrium
    stability: Literal["stable", "unstable", "neutral", "undetermined"]
    eigenvalues: np.ndarray
    starts: int


@dataclasses.dataclass(frozen=True)
class Search:
    """The distinct equilibria that `find_equilibria` found.

    It can be indexed and iterated as `found` is, and it is false if that is empty.

    Attributes:
        found: A `Found` for each equilibrium, in order of their prices.
        failed: How many starts led to no equilibrium.

    Examples:
        >>> weights = [[1, 12 / 37], [12 / 37, 1]]
        >>> economy = jm.ExchangeMarket(jm.CES.from_elasticity(weights, 1 / 3), [[1, 0], [0, 1]])
        >>> len(jm.find_equilibria(economy))
        3
    """

    found: tuple[Found, ...]
    failed: int

    def __len__(self) -> int:
        return len(self.found)

    def __getitem__(self, index: int) -> Found:
        return self.found[index]

    def __str__(self) -> str:
        if not self.found:
            return f"No equilibrium was found from {self.failed} starts. The economy may have none."
        lines = (f"  {np.asarray(each.equilibrium.prices).round(6).tolist()}: {each.stability}" for each in self.found)
        return "\n".join([f"Distinct equilibria found: {len(self)}. There may be others.", *lines])


@eqx.filter_jit
def _solve_from_each(
    market: Market, solver: AbstractSolver | None, starts: Float[Array, "starts goods"]
) -> Equilibrium:
    return jax.vmap(lambda start: solve(market, solver, init=start))(starts)


@jit_afresh
def _linearized(market: Market, prices: PerGood) -> tuple[PerGood, Float[Array, "goods goods"]]:
    """Z, and the Jacobian of the process in the goods' values, price times supply."""
    goods = market._clearing.units().goods
    return growth(market, prices), jax.jacfwd(lambda values: values * growth(market, values / goods))(prices * goods)


def _classify(equilibrium: Equilibrium, starts: int) -> Found:
    market = equilibrium.market
    # Neither a producer's supply nor a linear program's solution has a slope that could be trusted.
    if isinstance(market, ProductionEconomy) or market._traders.any_has(Cornered):
        return Found(equilibrium, "undetermined", np.empty(0, complex), starts)
    rates, jacobian = (np.asarray(x, float) for x in _linearized(unlabelled(equilibrium.market), equilibrium.prices))
    margin = default_tolerance(equilibrium.prices) ** 0.5
    if not (np.isfinite(jacobian).all() and rates.max() < margin):
        return Found(equilibrium, "undetermined", np.empty(0, complex), starts)
    basis = np.linalg.svd(np.ones((1, len(rates))))[2][1:]  # The process keeps the sum of the values.
    eigenvalues = np.linalg.eigvals(basis @ jacobian @ basis.T)
    leading, margin = eigenvalues.real.max(initial=-np.inf), margin * np.abs(eigenvalues).max(initial=1e-2)
    return Found(
        equilibrium,
        "stable" if leading < -margin else "unstable" if leading > margin else "neutral",
        eigenvalues,
        starts,
    )


def find_equilibria(market: Market, solver: AbstractSolver | None = None, *, starts: int = 64, seed: int = 0) -> Search:
    """Solve from many random prices in one batch, and return the distinct equilibria with their local stability.

    Two equilibria count as the same if the goods' shares of the total value agree to 1e-4, or to 3e-2 in float32. The
    search may miss some. It cannot be used under `jit`.

    Args:
        market: The market to search.
        solver: The solver for each start, as in `solve`. By default it is `Auto()`.
        starts: How many random starting prices to try.
        seed: The seed for those prices.

    Returns:
        A `Search`, with a `Found` for each distinct equilibrium.

    Raises:
        ValueError: The market is ill-formed, is a batch, or is of a kind whose solver cannot start from any prices.

    Examples:
        >>> weights = [[1, 12 / 37], [12 / 37, 1]]
        >>> economy = jm.ExchangeMarket(jm.CES.from_elasticity(weights, 1 / 3), [[1, 0], [0, 1]])
        >>> [each.stability for each in jm.find_equilibria(economy)]
        ['stable', 'unstable', 'stable']
    """
    require(market, "find_equilibria", Need.STARTING_PRICES)
    market._raise_fault()
    supply = np.asarray(market._clearing.units().goods)
    spread = np.geomspace(0.1, 3, whole_number(starts, "starts", 1))[:, None] * np.random.default_rng(seed).normal(
        size=(starts, supply.size)
    )
    with traced_afresh(market, (solver or Auto())._user_call(market)):
        batch = _solve_from_each(unlabelled(market), solver, jnp.asarray(np.exp(spread) / supply, supply.dtype))
    values, groups = np.asarray(batch.prices) * np.where(market._clearing.stocked, supply, 0), dict[int, int]()
    shares, close = np.asarray(divide(values, values.sum(axis=1, keepdims=True))), default_tolerance(supply) ** 0.5
    for start in np.argsort(batch.certificate.residual):
        if batch.converged[start]:
            same = next((k for k in groups if np.abs(shares[k] - shares[start]).max() < close), int(start))
            groups[same] = groups.get(same, 0) + 1

    def pick(start: int) -> Equilibrium:
        return eqx.tree_at(
            lambda eq: eq.market, jax.tree.map(functools.partial(jnp.take, indices=start, axis=0), batch), market
        )

    found = tuple(_classify(pick(start), groups[start]) for start in sorted(groups, key=lambda k: shares[k].tolist()))
    return Search(found, starts - sum(groups.values()))
