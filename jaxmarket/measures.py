"""Measures of welfare, fairness and revenue for an `Equilibrium` or an `Evaluation`.

They work under `jit`, `vmap` and `grad`. Given a batch, a measure adds a leading batch axis to its result, and any
padding counts for nothing. Traders without income are left out of the welfare and fairness measures. Where a measure is
a minimum or a maximum, its derivative is that of the trader who attains it.

Every measure raises `ValueError` for a `TradeEquilibrium`, and for an `Evaluation` that lacks prices which it needs.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp

from ._api.equilibrium import Equilibrium
from ._api.evaluation import Evaluation
from ._api.stacking import Groups
from ._markets.common import Need, require
from ._model.abilities import HasFeasibleSet, Homogeneous, UserFormula
from ._model.inputs import order_of, unlabelled
from ._model.storage import Outcome
from ._model.traders import Traders
from ._numerics.arrays import divide, dot, log, tangent_of, tree_stop_gradient
from ._numerics.derivatives import with_unknown_derivatives, without_derivative
from ._numerics.jaxpr.fingerprints import jit_afresh
from ._numerics.types import Allocation, Data, PerGood, PerTrader, Scalar, TraderMask

__all__ = [
    "duality_gap",
    "egalitarian_welfare",
    "envy",
    "envy_up_to_one",
    "equivalent_variation",
    "nash_welfare",
    "proportional_share",
    "regret",
    "revenue",
    "utilitarian_welfare",
]


F = TypeVar("F", bound=Callable[..., Any])
_Scored: TypeAlias = Equilibrium | Evaluation


def _batched(padding: float = 0) -> Callable[[F], F]:
    """Lets a measure take a batch. Where it has a number for each trader, an added trader's is `padding`."""

    def decorate(measure: F) -> F:
        @functools.wraps(measure)
        def any_batch(eq: Any, *args: Any, **options: Any) -> Any:
            # An equilibrium or allocation beside `eq` may be a batch too.
            others = {name: options.pop(name) for name in ("before", "allocation") if name in options}
            args = (*args, *others.values())
            own = tuple(_batch_axes(x) > 0 for x in args)
            if isinstance(eq, Groups):
                return _in_groups(any_batch, eq, args, own, options)._merged(padding)
            require(eq.market, measure.__name__, Need.BUNDLES, batch=None)
            if eq.market._batch_shape:
                args = tuple(jnp.asarray(x) if isinstance(x, list) else x for x in args)
                args = tuple(eq.market.utility._as_allocation(x) if hasattr(x, "columns") else x for x in args)
                # Names cost a compilation for each set of them, so they stay only where traders must be matched.
                named = any(_is_named_otherwise(eq, x) for x in args)
                return _mapped(any_batch, *((eq, args) if named else unlabelled((eq, args))), own, options)
            found, real = measure(eq, *args, **options), eq.market._real
            return found if real is None or not found.ndim else jnp.where(real[0], found, padding)

        return cast(F, any_batch)

    return decorate


def _is_named_otherwise(eq: _Scored, other: Any) -> bool:
    """Say whether the other result names its traders differently from a batch. Lists in other orders are refused."""
    if not isinstance(other, Equilibrium | Evaluation):
        return False

    def listed(market: Any) -> list[Any]:
        members = getattr(market._extent and market._extent.roster, "members", ())
        return [shape.unflatten([None] * shape.num_leaves)._names.traders for shape, _ in members]

    pairs = zip(listed(eq.market), listed(other.market), strict=False)
    if any(ours and theirs and ours != theirs and set(ours) == set(theirs) for ours, theirs in pairs):
        raise ValueError("The two lists of markets name their traders in different orders. Compare them one at a time.")
    return eq.market._names.traders != other.market._names.traders


def _batch_axes(x: Any) -> int:
    if isinstance(x, Equilibrium | Evaluation | Groups):
        return 1 if isinstance(x, Groups) else len(x.market._batch_shape)
    return jnp.ndim(jnp.asarray(x) if isinstance(x, list) else x) - 2 if isinstance(x, list) or eqx.is_array(x) else 0


@jit_afresh
def _mapped(measure: Callable[..., Any], eq: _Scored, args: tuple, own: tuple[bool, ...], options: dict) -> Any:
    axes = (eqx.if_array(0), *(eqx.if_array(0) if each else None for each in own))
    return eqx.filter_vmap(functools.partial(measure, **options), in_axes=axes)(eq, *args)


def _in_groups(measure: Callable[..., Any], eq: Groups, args: tuple, own: tuple[bool, ...], options: dict) -> Groups:
    def part(x: Any, number: int) -> Any:
        if isinstance(x, Groups):
            return x.batches[number]
        traders, goods = eq.batches[number].market.shape
        return jnp.asarray(x)[
            jnp.array([k for k, place in enumerate(eq._places) if place[0] == number]), :traders, :goods
        ]

    found = (
        measure(batch, *(part(x, number) if each else x for x, each in zip(args, own, strict=True)), **options)
        for number, batch in enumerate(eq.batches)
    )
    return Groups(tuple(found), eq._places)


def _shares(eq: _Scored) -> PerTrader:
    return eq.incomes / eq.incomes.sum()


def _funded(eq: _Scored) -> TraderMask:
    """Mark the traders who count. An income of NaN counts, so that it shows in the result."""
    return _shares(eq) != 0


def _each_copy(eq: _Scored, totals: jax.Array) -> jax.Array:
    """In a resampled market one trader may stand for several."""
    return totals if eq._copies is None else divide(totals, eq._copies.reshape(-1, *[1] * (totals.ndim - 1)))


def _utilities(eq: _Scored) -> PerTrader:
    return _each_copy(eq, eq.utilities)


def _logs(eq: _Scored) -> PerTrader:
    """Log utilities, 0 for traders without income. A quasi-linear surplus of zero can round to below it."""
    utilities = jnp.maximum(_utilities(eq), 0) if eq._paced else _utilities(eq)
    return log(jnp.where(_funded(eq), utilities, 1))


@_batched()
def nash_welfare(eq: _Scored) -> Scalar:
    """Compute the geometric mean of the utilities, weighted by income, which is Eisenberg and Gale's objective.

    Args:
        eq: An `Equilibrium` or an `Evaluation`, or a batch of either.

    Returns:
        The welfare, as a scalar.

    Examples:
        >>> eq = jm.solve(jm.FisherMarket(jm.Linear([[3, 2], [1, 4]])))
        >>> round(float(jm.measures.nash_welfare(eq)), 2)  # The utilities are 3 and 4.
        3.46
    """
    return jnp.exp(dot(_shares(eq), _logs(eq)))


@_batched()
def utilitarian_welfare(eq: _Scored) -> Scalar:
    """Compute the sum of the traders' utilities.

    Args:
        eq: An `Equilibrium` or an `Evaluation`, or a batch of either.

    Returns:
        The welfare, as a scalar.

    Examples:
        >>> eq = jm.solve(jm.FisherMarket(jm.Linear([[3, 2], [1, 4]])))
        >>> round(float(jm.measures.utilitarian_welfare(eq)), 2)
        7.0
    """
    real = eq.market._real
    # Without income a logarithmic utility is minus infinity. A finite utility stays, for its slope in the budget.
    counted = _funded(eq) | (eq.utilities != -jnp.inf)
    return jnp.where(counted if real is None else counted & real[0], eq.utilities, 0).sum()


@_batched()
def egalitarian_welfare(eq: _Scored, softness: float = 0.0) -> Scalar:
    """Compute the least of the traders' utilities, or a smooth stand-in for it.

    Args:
        eq: An `Equilibrium` or an `Evaluation`, or a batch of either.
        softness: Above 0, the result is the power mean with exponent `-1 / softness`. That tends to the least utility
            as the softness falls, and gives every trader a gradient.

    Returns:
        The welfare, as a scalar.

    Examples:
        >>> eq = jm.solve(jm.FisherMarket(jm.Linear([[3, 2], [1, 4]])))
        >>> round(float(jm.measures.egalitarian_welfare(eq)), 2)
        3.0
    """
    funded = _funded(eq)
    if softness == 0:
        utilities = jnp.where(funded, _utilities(eq), jnp.inf)
        undefined = (jnp.isnan(utilities) | jnp.isnan(eq.incomes)).any()  # XLA's minimum may skip a NaN.
        return utilities.min() + jnp.where(undefined, jnp.nan, 0)
    logs = _logs(eq)
    counts = jnp.where(funded, 1 if eq._copies is None else eq._copies, 0).astype(logs.dtype)
    return jnp.exp(-softness * jax.nn.logsumexp(-logs / softness, b=counts / counts.sum(), where=funded))


@_batched()
@jit_afresh
def envy(eq: _Scored, *, by_income: bool = True) -> PerTrader:
    """Compute the most that each trader would gain by taking another's bundle, as a part of that bundle's utility.

    It takes one pass over the allocation for each trader, and forms no array of shape (traders, traders).

    Args:
        eq: An `Equilibrium` or an `Evaluation`, or a batch of either.
        by_income: Whether to scale the other's bundle by the ratio of the two incomes. With that scaling, an exact
            equilibrium in which all money is spent has no envy.

    Returns:
        Each trader's envy, of shape (traders,). It is 0 for one who envies nobody.

    Examples:
        >>> market = jm.FisherMarket(jm.Linear([[3, 2], [1, 4]]))
        >>> swapped = jm.evaluate(market, [[0, 1], [1, 0]], [1, 1])
        >>> [round(x, 2) for x in jm.measures.envy(swapped).tolist()]
        [0.33, 0.75]
    """
    utility, allocation, shares = eq.market._traders, _each_copy(eq, eq.allocation), _each_copy(eq, _shares(eq))
    sizes = shares if by_income else _funded(eq).astype(shares.dtype)
    per_size = divide(allocation, sizes[:, None])
    fixed_utility, fixed_sizes = tree_stop_gradient((utility, sizes))

    def compare(
        best: tuple[PerTrader, jax.Array], other: tuple[jax.Array, PerGood]
    ) -> tuple[tuple[PerTrader, jax.Array], None]:
        value = fixed_utility.value(fixed_sizes[:, None] * other[1][None])
        # A bundle whose value is NaN stays chosen, so that the envy is NaN too. Traders without income are skipped.
        chosen = ((value > best[0]) | jnp.isnan(value)) & (fixed_sizes[other[0]] != 0)
        return (jnp.where(chosen, value, best[0]), jnp.where(chosen, other[0], best[1])), None

    traders = jnp.arange(sizes.size)
    envied = jax.lax.scan(compare, (jnp.full_like(sizes, -jnp.inf), traders), (traders, tree_stop_gradient(per_size)))[
        0
    ][1]
    coveted = utility.value(sizes[:, None] * per_size[envied])
    return jnp.where(_funded(eq), _relative_gain(coveted, utility.value(allocation)), 0)


def _relative_gain(coveted: PerTrader, own: PerTrader) -> PerTrader:
    gain = coveted - own
    return jnp.maximum(divide(gain, jnp.abs(coveted), 0 * gain), 0)


@_batched()
def envy_up_to_one(eq: _Scored, allocation: Data) -> PerTrader:
    """Compute the `envy` that each trader has left once their favourite unit is taken from each other bundle.

    Bundles are scaled by the ratio of incomes. If the result is 0 for all, the allocation is envy-free up to one good.

    Args:
        eq: The equilibrium of a market of linear utilities, which gives the values and the incomes.
        allocation: Whole goods, as from `round_allocation`, of shape (traders, goods).

    Returns:
        Each trader's remaining envy, of shape (traders,). It is NaN for a trader whose utility is not linear.

    Raises:
        ValueError: The allocation does not have the market's shape or names.

    Examples:
        >>> eq = jm.solve(jm.FisherMarket(jm.Linear([[3, 2], [1, 4]])))
        >>> jm.measures.envy_up_to_one(eq, [[1, 1], [0, 0]]).round(2).tolist()
        [0.0, 1.0]
    """
    bundles = _each_copy(eq, eq.market.utility._as_allocation(allocation))
    return _envy_up_to_one(eq.market._traders, _each_copy(eq, _shares(eq)), bundles)


@jit_afresh
def _envy_up_to_one(traders: Traders, shares: PerTrader, allocation: Allocation) -> PerTrader:
    slopes, ones = jax.grad(lambda x: traders.value(x).sum()), jnp.ones_like(allocation)
    values, elsewhere = slopes(ones), slopes(ones * jnp.linspace(2, 3, ones.shape[1], dtype=ones.dtype)[None])
    linear = jnp.isclose(values, elsewhere, atol=0).all(axis=1)

    def compare(most: PerTrader, other: tuple[PerGood, Scalar]) -> tuple[PerTrader, None]:
        bundle, share = other
        rest = dot(values, bundle) - jnp.where(bundle[None] >= 1, values, 0).max(axis=1)
        return jnp.maximum(most, divide(shares, share) * rest), None

    coveted = jax.lax.scan(compare, jnp.zeros_like(shares), (allocation, shares))[0]
    return jnp.where(linear, _relative_gain(coveted, (values * allocation).sum(axis=1)), jnp.nan)


@_batched()
def equivalent_variation(eq: _Scored, before: _Scored) -> PerTrader:
    """Compute the change of each trader's income that is worth as much to them as the move from `before` to `eq`.

    The change is made at the prices of `before`, and is in its money. The utilities must be homogeneous, as `CES` is,
    and the same in both.

    Args:
        eq: The equilibrium or evaluation after the change, or a batch of them.
        before: The equilibrium or evaluation before the change.

    Returns:
        Each trader's equivalent variation, of shape (traders,). It is positive for one who gains.

    Raises:
        ValueError: The utilities are not homogeneous, some traders keep money, or the traders' names do not match.

    Examples:
        >>> values = jm.Linear([[3, 2], [1, 4]])
        >>> before, after = jm.solve(jm.FisherMarket(values)), jm.solve(jm.FisherMarket(values, supply=[2, 2]))
        >>> jm.measures.equivalent_variation(after, before).round(2).tolist()
        [1.0, 1.0]
    """
    if not all(isinstance(group, Homogeneous) for group in eq.market.utility._traders().groups) or eq._paced:
        raise ValueError("equivalent_variation needs homogeneous utilities. For others, compare `eq.utilities`.")
    incomes, utilities = before.incomes, before.utilities
    theirs, ours = before.market._names.traders, eq.market._names.traders
    if theirs and ours and theirs != ours:
        order = order_of(theirs, ours, "before", "trader")
        incomes, utilities = incomes[order], utilities[order]
    return incomes * (divide(eq.utilities, utilities, 1.0) - 1)


@_batched(padding=1)
def proportional_share(eq: _Scored) -> PerTrader:
    """Compute each trader's value for their bundle, over their value for their income's share of the whole supply.

    Args:
        eq: An `Equilibrium` or an `Evaluation`, or a batch of either.

    Returns:
        Each trader's ratio, of shape (traders,). It is at least 1 at an equilibrium in which all money is spent, and
        inf where the share is worthless. The padding of a batch has 1.

    Examples:
        >>> eq = jm.solve(jm.FisherMarket(jm.Linear([[3, 2], [1, 4]])))
        >>> [round(x, 2) for x in jm.measures.proportional_share(eq).tolist()]
        [1.2, 1.6]
    """
    value = eq.market.utility.value
    found = divide(value(eq.allocation), value(_shares(eq)[:, None] * eq.market.supply[None]), jnp.inf)
    return found if eq._copies is None else jnp.where(eq._copies > 0, found, 1)


@_batched()
@jit_afresh
def regret(eq: _Scored) -> PerTrader:
    """Compute the part of their best affordable utility that each trader forgoes: `1 - utility / indirect utility`.

    Args:
        eq: An `Equilibrium`, an `Evaluation` with prices, or a batch of either.

    Returns:
        Each trader's regret, of shape (traders,). A `Certificate` holds the worst of them.

    Examples:
        >>> market = jm.FisherMarket(jm.Linear([[3, 2], [1, 4]]))
        >>> swapped = jm.evaluate(market, [[0, 1], [1, 0]], [1, 1])
        >>> [round(x, 2) for x in jm.measures.regret(swapped).tolist()]
        [0.33, 0.75]
    """
    eq = eq._quotas_as_goods()
    funded, traders = _funded(eq), eq.market._traders
    terms = (eq._plan, Outcome(eq.demand, eq.spending, eq.utilities), eq.prices, eq.incomes)
    if isinstance(eq, Evaluation) and (traders.any_has(UserFormula) or traders.any_has(HasFeasibleSet)):
        # The best utility comes from a search for a bound, which has no derivatives.
        found = tree_stop_gradient(traders).losses(*tree_stop_gradient(terms)).regret
        return jnp.where(funded, with_unknown_derivatives(found, eq), 0)
    return jnp.where(funded, traders.losses(*terms).regret, 0)


@_batched()
@jit_afresh
def duality_gap(eq: _Scored) -> Scalar:
    """Compute the dual of Eisenberg and Gale's program at the prices, less its primal at the allocation.

    That is `prices @ supply - sum(budgets) + budgets @ log(indirect / utilities)`. It is at least 0 for an allocation
    within the supply, and 0 only at an equilibrium. So it bounds how far the allocation's `budgets @ log(utilities)`
    falls short of the best. With reserves, the primal gains what is unsold at its reserve, and a price below its
    reserve counts as that reserve.

    Args:
        eq: An `Equilibrium`, an `Evaluation` with prices, or a batch of either.

    Returns:
        The gap in money, as a scalar.

    Raises:
        ValueError: The market is not a Fisher market of homogeneous utilities, or it has quotas or traders who keep
            money.

    Examples:
        >>> market = jm.FisherMarket(jm.Linear([[3, 2], [1, 4]]))
        >>> round(float(jm.measures.duality_gap(jm.evaluate(market, [[0, 1], [1, 0]], [1, 1]))), 3)  # log(6)
        1.792
    """
    market, clearing = eq.market, eq.market._clearing
    homogeneous = all(isinstance(group, Homogeneous) for group in market._traders.groups)
    if not (homogeneous and clearing.fixed_incomes and market._quotas_as_goods() is market) or eq._paced:
        raise ValueError(
            "duality_gap needs a Fisher market of homogeneous utilities, without quotas or traders who keep money. "
            "For other markets, use `certify`."
        )
    prices, funded = eq.prices, _funded(eq)
    unsold = 0.0
    if clearing.floors is not None:
        prices = jnp.where(prices < clearing.floors, clearing.floors, prices)
        unsold = dot(clearing.floors, market.supply - eq.demand)
    # A good without supply is no part of the program, so its price must tempt nobody.
    choke = tree_stop_gradient(market._traders).choke_prices(tree_stop_gradient(prices), clearing.stocked)
    best = market._traders.indirect(jnp.where(clearing.stocked, prices, jnp.maximum(prices, choke)), eq.incomes)
    shortfalls = log(jnp.where(funded, best, 1)) - log(jnp.where(funded, eq.utilities, 1))
    entering = tangent_of(without_derivative(eq.incomes, ~funded)).sum()  # A first coin's slope is not finite.
    return dot(prices, market.supply) - eq.incomes.sum() + dot(eq.incomes, shortfalls) - unsold + entering


def revenue(eq: _Scored) -> Scalar:
    """Compute the total that all traders pay.

    Args:
        eq: An `Equilibrium`, an `Evaluation` with prices, or a batch of either.

    Returns:
        The revenue, as a scalar.

    Examples:
        >>> eq = jm.solve(jm.FisherMarket(jm.Linear([[3, 2], [1, 4]])))
        >>> round(float(jm.measures.revenue(eq)), 2)
        2.0
    """
    for batch in eq.batches if isinstance(eq, Groups) else [eq]:
        require(batch.market, "revenue", Need.BUNDLES, batch=None)
    return eq.revenue
