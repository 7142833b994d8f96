"""Whole goods from an equilibrium of divisible ones."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from .._api.equilibrium import Equilibrium
from .._markets.common import Need, require
from .._model.abilities import HasFeasibleSet
from .._numerics.arrays import concrete, epsilon
from .._numerics.graphs.rounding import Cycle, Edge, repaired, rounded
from .._numerics.tolerances import tolerances
from .._numerics.types import Allocation
from .intervals import as_key

_Table: TypeAlias = Float[np.ndarray, "traders goods"]


def round_allocation(eq: Equilibrium, key: PRNGKeyArray | int | None = None) -> Allocation:
    """Round an equilibrium of linear utilities and whole supplies to an allocation of whole goods.

    Each amount, each good's total and each trader's number of goods are the equilibrium's, rounded up or down, so a
    matching market gives a matching. Each trader's value is within one good of their value in the equilibrium. The call
    runs on the host, and cannot be used under `jit`.

    In a Fisher market the result has the properties that Barman and Krishnamurthy (2019) show can be had. Everybody
    gets only best buys, so it is efficient; it is proportional up to one good; and spending is within one good's price
    of each budget.

    Args:
        eq: The equilibrium of one market.
        key: A JAX random key or a seed. With one, the result is a draw of a lottery whose mean is the equilibrium's
            allocation. Without one, it is steered towards a high Nash welfare.

    Returns:
        A floating-point array of whole numbers, of shape (traders, goods).

    Raises:
        ValueError: The utilities are not linear, a supply is not whole, `eq` is a batch, is traced or has not
            converged, or the result would leave a feasible set.

    Examples:
        >>> eq = jm.solve(jm.FisherMarket(jm.Linear([[5, 4, 1], [1, 4, 5]]), supply=[1, 2, 1]))
        >>> jm.round_allocation(eq).tolist()
        [[1.0, 1.0, 0.0], [0.0, 1.0, 1.0]]
    """
    eq._require_single()
    require(eq.market, "round_allocation", Need.BUNDLES, Need.SEPARATE_TRADERS)
    key = as_key(key)
    values, supply = _values(eq), np.asarray(eq.market.supply, float)
    error = tolerances(eq.prices).amount
    amounts = _cleaned(np.asarray(eq.allocation, float), supply, error)
    whole = np.floor(amounts)
    # What a shared unit would add to Nash welfare: much, for a trader who has little else.
    utilities = np.maximum((values * amounts).sum(axis=1, keepdims=True), 1e-300)
    gains = np.asarray(eq.incomes)[:, None] * np.log1p(values / (1.001 * utilities - (amounts - whole) * values))
    sold_out = _sold_out(eq, error)
    # Where a feasible set may have a limit, missing it is worse than a small bias in the lottery.
    widest = 0.5 if eq.market._traders.any_has(HasFeasibleSet) else error
    flows, nearest = _circulation(amounts, values, sold_out, error, widest)
    for (tail, head), flow in repaired(flows, rounded(flows, _steering(flows, nearest, gains, key)), nearest).items():
        if isinstance(head, int):
            whole[tail] += flow
    totals, result = whole.sum(axis=0), jnp.asarray(whole, eq.prices.dtype)
    if np.any(totals > supply) or np.any(sold_out & (totals < supply)) or _is_infeasible(eq, result):
        raise ValueError(
            "Whole goods would take a trader outside their feasible set. Rounding keeps only to whole bounds on single "
            "goods and on a trader's number of goods."
        )
    return result


def _values(eq: Equilibrium) -> _Table:
    market, labels = eq.market, eq.market.utility._labels
    if concrete(eq.prices) is None:
        raise ValueError("round_allocation runs on the host. Call it outside `jit` and `vmap`, once for each key.")
    if not eq.converged:
        raise ValueError("This solve did not converge, so there is no equilibrium to round.")
    supply = np.asarray(market.supply)
    if (broken := np.flatnonzero(np.abs(supply - supply.round()) > 1e-9 * supply)).size:
        raise ValueError(f"Good {labels.good(broken[0])} has supply {supply[broken[0]]:g}. Give whole supplies.")
    rows = []
    for group in market._traders.groups:
        if not group._is_linear(supply.dtype):
            raise ValueError("Only linear utilities can be rounded: Linear or QuasiLinear, with any feasible sets.")
        rows.append(jax.grad(lambda x, own=group: own._value(x).sum())(jnp.ones(group.shape, supply.dtype)))
    return np.vstack(rows).astype(float)


def _cleaned(amounts: _Table, supply: Float[np.ndarray, " goods"], error: float) -> _Table:
    """Without what the solver leaves of a zero, and within the supply."""
    dust = amounts < error * np.minimum(amounts.sum(axis=1, keepdims=True), 1)
    # Small shares that add up to a real part of a unit are real themselves.
    most = np.minimum(error**0.5 * np.maximum(amounts.sum(axis=0), 1), 0.25)
    amounts = np.where(dust & ((amounts * dust).sum(axis=0) < most), 0, np.maximum(amounts, 0))
    return amounts * np.minimum(1, supply / np.maximum(amounts.sum(axis=0), 1e-300))


def _sold_out(eq: Equilibrium, error: float) -> Bool[np.ndarray, " goods"]:
    """A surplus that could be the solver's error counts as none, unless the good's price says that it is real."""
    supply, floors = np.asarray(eq.market.supply, float), eq.market._clearing.floors
    surplus = supply - np.asarray(eq.allocation, float).sum(axis=0)
    priced = np.asarray(eq.prices) > (0 if floors is None else np.asarray(floors))
    return surplus <= np.where(priced, np.minimum(error * supply, 0.25), error)


def _is_infeasible(eq: Equilibrium, bundles: Allocation) -> bool:
    traders, units = eq.market._traders, eq.market._clearing.units()
    # Whole amounts are exact, so only the rounding of the constraints' own sums is allowed for.
    return any(np.max(breach) > 16 * epsilon(bundles) for breach in traders.breaches(traders.compress(bundles), units))


def _circulation(
    amounts: _Table, values: _Table, sold_out: Bool[np.ndarray, " goods"], error: float, widest: float
) -> tuple[dict[Edge, float], set[Edge]]:
    """The flows to round, and the edges that are whole but for the solver's relative `error`, of at most `widest`.

    The flows are the amounts' fractions, each good's total of them, and each trader's totals over their best k goods,
    for every k: a trader is a chain that hands out one good at each link. Budish, Che, Kojima and Milgrom (2013) show
    that rounding these keeps each trader's value within one good.
    """

    def nearly_whole(x: np.ndarray) -> np.ndarray:
        return (np.abs(x - x.round()) <= np.minimum(error * x, widest)) & (x > 0)

    parts, whole_counts = amounts % 1, nearly_whole(amounts.sum(axis=1))
    flows: dict[Edge, float] = {(good, "all"): total for good, total in enumerate(parts.sum(axis=0).tolist())}
    nearest: set[Edge] = {(good, "all") for good in np.flatnonzero(sold_out).tolist()}
    nearest |= {((trader, good), good) for trader, good in np.argwhere(nearly_whole(amounts)).tolist()}
    for trader in np.flatnonzero(parts.any(axis=1)).tolist():
        goods = sorted(np.flatnonzero(parts[trader]).tolist(), key=lambda good: values[trader, good])
        if whole_counts[trader]:
            nearest.add(("all", (trader, goods[0])))
        link, left = "all", parts[trader].sum()
        for good in goods:
            flows[link, (trader, good)], flows[(trader, good), good] = left, parts[trader, good]
            link, left = (trader, good), left - parts[trader, good]
    return flows, nearest


def _steering(
    flows: dict[Edge, float], nearest: set[Edge], gains: _Table, key: PRNGKeyArray | None
) -> Callable[[Cycle, float, float], bool]:
    """Which way to push a cycle."""
    if key is not None:
        random = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), jnp.uint32)))
        # The odds that keep every mean.
        return lambda cycle, forward, backward: random.random() * (forward + backward) < backward

    def onward(cycle: Cycle, forward: float, backward: float) -> bool:
        for edge, sign in cycle:
            if edge in nearest:  # That spares repairing it afterwards.
                return sign * (round(flows[edge]) - flows[edge]) > 0
        return bool(sum(sign * gains[tail] for (tail, head), sign in cycle if isinstance(head, int)) >= 0)

    return onward
