"""Intervals for any result of a market, from one batch of draws."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._api.batch import map_solves
from .._api.solve import ConvergenceWarning, solve
from .._api.steps import Watch, map_with_progress
from .._markets import Market
from .._markets.common import Need, require
from .._model.inputs import Labels
from .._numerics.arrays import concrete
from .._numerics.jaxpr.fingerprints import Call, shapes_of, traced_afresh
from .._numerics.memory import require_memory
from .._numerics.types import Count, Flag, PerGood
from .._solvers.auto import Auto
from .._solvers.base import AbstractSolver
from .._solvers.profile import profile
from .resampling import copies_of, resampled
from .rows import as_rows
from .unknowns import with_float_leaves

_DRAWS = 1000
Starts: TypeAlias = Float[Array, "markets goods"] | None
_BYTES_OF_A_DRAW = 64  # Its random key, with the counters from which that is made, and its flags.
_COPIES = 5  # Of the draws' results, which are masked, sorted and centred.


class Interval(eqx.Module):
    """A result with its standard error and interval, from `bootstrap`, `propagate` or `Estimate.interval`.

    `estimate`, `stderr`, `low` and `high` each have the result's own shape, or its structure if it is a pytree.

    Attributes:
        estimate: The result itself. From `propagate` it is the mean of the draws.
        stderr: The result's standard error. From `propagate` it is the standard deviation of the draws.
        low: The interval's lower end.
        high: The interval's upper end.
        draws: The result in each draw, with the draws on a leading axis and NaN where one failed. It is None if nothing
            was drawn.
        failed: How many draws could not be solved, or gave a result that is not finite. The others make the interval.
        converged: Whether the estimate's own equilibrium is certified, and no draw failed.
        level: The interval's coverage, such as 0.95.

    Examples:
        >>> def build(budget):
        ...     return jm.FisherMarket(jm.CobbDouglas([[1, 3]]), budget)
        >>> found = jm.propagate(lambda eq: eq.prices[1], build, jnp.linspace(4, 12, 101), level=0.9)
        >>> round(float(found.low), 2), round(float(found.high), 2), found.draws.shape
        (3.3, 8.7, (101,))
    """

    estimate: Any
    stderr: Any
    low: Any
    high: Any
    draws: Any
    failed: Count
    converged: Flag
    level: float = eqx.field(static=True)

    def _failures(self) -> str:
        count = len(jax.tree.leaves(self.draws)[0])
        return f"{int(self.failed):,} of {count:,} draws failed. The interval rests on the others, and may be biased."

    def _warn(self) -> None:
        if concrete(self.failed):
            warnings.warn(self._failures(), ConvergenceWarning, stacklevel=3)

    def __repr__(self) -> str:
        parts = (self.estimate, self.stderr, self.low, self.high)
        is_known = all(isinstance(x, jax.Array | np.ndarray) and concrete(x) is not None for x in (*parts, self.failed))
        if not is_known or self.failed.ndim:
            return super().__repr__()
        estimate, stderr, low, high = (
            np.array2string(np.asarray(x), formatter={"float": "{:.4g}".format}) for x in parts
        )
        text = f"{estimate} with standard error {stderr}; {100 * self.level:g}% interval from {low} to {high}"
        return f"{text}\n{self._failures()}" if self.failed else text


def checked_level(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level is {level}. Give a number between 0 and 1, as 0.95.")
    return float(level)


def _checked_draws(draws: int, one_draw: Any = ()) -> int:
    """Refuse a number of draws that is no count, or that cannot fit if each holds arrays like `one_draw`."""
    if not isinstance(draws, int | np.integer) or draws < 2:
        raise ValueError(f"draws is {draws!r}. Give a whole number of at least 2.")
    size = sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(one_draw))
    require_memory(
        int(draws) * (_BYTES_OF_A_DRAW + _COPIES * size),
        f"Holding {draws:,} draws",
        "Lower `draws`, or ask for a result with fewer numbers.",
    )
    return int(draws)


def as_key(key: Any) -> PRNGKeyArray:
    return jax.random.key(key) if isinstance(key, int | np.integer) else key


def summarised(estimate: Any, draws: Any, converged: Flag, level: float) -> Interval:
    """By the draws' percentiles. Without an `estimate`, their mean is taken."""
    # Callers are being traced here, so this refusal comes before anything is compiled or solved.
    _checked_draws(len(jax.tree.leaves(draws)[0]), jax.tree.map(lambda x: x[0], draws))
    failed = jnp.stack([~jnp.isfinite(x).reshape(len(x), -1).all(axis=1) for x in jax.tree.leaves(draws)]).any(axis=0)
    draws = jax.tree.map(lambda x: jnp.where(failed.reshape(-1, *[1] * (x.ndim - 1)), jnp.nan, x), draws)
    tail = (1 - level) / 2
    if estimate is not None:
        # Of b draws, the k-th has k / (b + 1) of their distribution below it. Plain quantiles would cover too little.
        tail = max(((len(failed) + 1) * tail - 1) / (len(failed) - 1), 0.0)
    low, high = (
        jax.tree.map(lambda x, q=q: jnp.nanquantile(x, q, axis=0).astype(x.dtype), draws) for q in (tail, 1 - tail)
    )
    estimate = jax.tree.map(lambda x: jnp.nanmean(x, axis=0), draws) if estimate is None else estimate
    stderr = jax.tree.map(lambda x: jnp.nanstd(x, axis=0, ddof=1), draws)
    return Interval(estimate, stderr, low, high, draws, failed.sum(dtype=jnp.int32), converged & ~failed.any(), level)


def _if_solved(statistic: Callable[[Any], Any], eq: Any) -> Any:
    """As floats, with NaN unless the equilibrium is certified."""
    dtype = eq.prices.dtype
    return jax.tree.map(lambda x: jnp.where(eq.converged, jnp.asarray(x).astype(dtype), jnp.nan), statistic(eq))


class _Resampling(eqx.Module):
    """One draw of the bootstrap, of a market or of the difference between two."""

    statistic: Callable[[Any], Any]
    markets: tuple[Market, ...]
    over: str
    solver: AbstractSolver | None

    def cold_starts(self) -> Starts:
        """Return the starts for the sample itself: NaN, which a solver passes over; or None if none is of use.

        Only the screening of bids gains much from the sample's prices.
        """
        if not (isinstance(self.solver, Auto | None) and all(profile(m._lowered()).contested for m in self.markets)):
            return None
        return jnp.stack([jnp.full_like(market.supply, jnp.nan) for market in self.markets])

    def __call__(self, draw: tuple[PRNGKeyArray, Flag], starts: Starts) -> tuple[tuple[Any, Flag], Starts]:
        """Return the statistic with whether the solves converged, and their prices as starts for other draws.

        A draw with its flag set is the sample itself.
        """
        markets, counts = self.markets, jnp.where(draw[1], 1, copies_of(self.markets, draw[0], self.over))
        try:  # Two markets of one structure share the solver's code.
            pair = jax.tree.map(lambda *leaves: jnp.stack(leaves), *markets) if len(markets) > 1 else None
        except (ValueError, TypeError):
            pair = None
        if pair is None:
            each = (self._measured(m, counts, None if starts is None else starts[k]) for k, m in enumerate(markets))
            found, solved, prices = jax.tree.map(lambda *x: jnp.stack(x), *each)
        else:
            found, solved, prices = jax.lax.map(lambda own: self._measured(own[0], counts, own[1]), (pair, starts))
        return (jax.tree.map(lambda x: x[1] - x[0] if len(x) > 1 else x[0], found), solved.all()), prices

    def _measured(self, market: Market, counts: Array, start: PerGood | None) -> tuple[Any, Flag, PerGood | None]:
        sample, copies = resampled(market, counts, self.over)
        eq = solve(sample, self.solver, init=start)
        factors = market.utility._copies_factor(counts) if self.over == "goods" else 1
        eq = dataclasses.replace(eq, utilities=eq.utilities * factors, _copies=copies)
        prices = None if start is None else jax.lax.stop_gradient(eq.prices).astype(start.dtype)
        return _if_solved(self.statistic, eq), eq.converged, prices


@eqx.filter_jit
def _around_the_first(found: Any, solved: Flag, level: float) -> Interval:
    estimate, drawn = (jax.tree.map(lambda x, rows=rows: x[rows], found) for rows in (0, slice(1, None)))
    return summarised(estimate, drawn, solved[0], level)


def bootstrap(
    statistic: Callable[[Any], Any],
    market: Market,
    key: PRNGKeyArray,
    *,
    over: Literal["goods", "traders"] = "goods",
    draws: int = _DRAWS,
    level: float = 0.95,
    treated: Market | None = None,
    solver: AbstractSolver | None = None,
    progress: bool | None = None,
) -> Interval:
    """Compute a confidence interval for any result of a market whose goods or traders are a random sample.

    The goods may be a sample of auctions, for example. Each draw takes as many goods or traders as the market has, with
    replacement. One that is drawn c times gets c times its supply or its budget, so all draws have one shape. Hence an
    average over goods should be weighted by `eq.market.supply`, and one over traders by `eq.incomes`. The interval runs
    between percentiles of the draws.

    Args:
        statistic: A function from an equilibrium to the result, which is an array or a pytree of them.
        market: The market that holds the sample.
        key: A JAX random key.
        over: What to resample: "goods" or "traders".
        draws: How many times to resample.
        level: The interval's coverage, between 0 and 1.
        treated: The same sample under a treatment, as in an A/B test. The result is then its statistic less that of
            `market`, with both resampled alike.
        solver: The solver for each market, as in `solve`. By default it is `Auto()`.
        progress: Whether to show a progress bar. By default a terminal shows one.

    Returns:
        An `Interval` around the statistic of the market itself. Its `failed` counts the draws that failed.

    Raises:
        ValueError: The market is ill-formed or cannot be resampled, `treated` has another shape or other names, or
            `over`, `draws` or `level` is out of range.
        ConvergenceError: The market itself could not be solved.
        MemoryError: The draws cannot fit on the device.

    Warns:
        ConvergenceWarning: Some draws failed. There is no warning under `jit` or `vmap`.

    Examples:
        >>> market = jm.FisherMarket(jm.QuasiLinear([[1, 2, 3, 6]]), budgets=100)
        >>> found = jm.bootstrap(jm.measures.revenue, market, jax.random.key(0))
        >>> round(float(found.estimate)), round(float(found.stderr))
        (12, 4)
    """
    markets = (market,) if treated is None else (market, treated)
    for each, what in zip(markets, ("bootstrap", "bootstrap's `treated`"), strict=False):
        require(each, what, Need.SAMPLE)
    if markets[0].shape != markets[-1].shape:
        raise ValueError(
            f"The treated market has shape {markets[-1].shape}, and the other {market.shape}. Make them alike."
        )
    Labels.shared([each.utility._labels for each in markets])
    if over not in ("goods", "traders"):
        raise ValueError(f'over is {over!r}. Give "goods" or "traders".')
    key = as_key(key)
    draws, level = _checked_draws(draws), checked_level(level)
    with traced_afresh(
        *(Call(lambda each, solver: statistic(solve(each, solver)), each, solver) for each in markets)
    ) as captured:
        resampling = _Resampling(statistic, markets, over, solver)
        starts = resampling.cold_starts()
        one = eqx.filter_eval_shape(resampling, (key, np.False_), starts)[0]
        _checked_draws(draws, one)
        # The sample itself is the first draw, so it needs no program of its own.
        rows = jax.random.split(key, draws + 1), np.arange(draws + 1) == 0
        watch = Watch("Resampling", progress)
        results, solved = map_with_progress(resampling, rows, starts, one, market, watch, captured)
    found = _around_the_first(results, solved, level)
    if concrete(~solved[0]):
        for each in markets:
            solve(each, solver)  # It says what is wrong.
    found._warn()
    return found


@eqx.filter_jit
def _propagate(
    statistic: Callable[[Any], Any],
    build: Callable[[Any], Any],
    drawn: Any,
    level: float,
    solver: AbstractSolver | None,
) -> Interval:
    market = build(jax.tree.map(lambda x: x[0], drawn))
    require(market, "propagate")
    found = map_solves(lambda params: _if_solved(statistic, solve(build(params), solver)), drawn, market)
    return summarised(None, found, jnp.bool_(True), level)


def propagate(
    statistic: Callable[[Any], Any],
    build: Callable[[Any], Any],
    sample: Any,
    key: PRNGKeyArray | None = None,
    *,
    draws: int = _DRAWS,
    level: float = 0.95,
    solver: AbstractSolver | None = None,
) -> Interval:
    """Compute the mean and interval of any result of a market, given a distribution for some of its parameters.

    Args:
        statistic: A function from an equilibrium to the result, which is an array or a pytree of them. It may also
            solve a reform of `eq.market`, and should then return NaN where that has not converged.
        build: A function that makes a market or economy from one draw of the parameters.
        sample: A function `sample(key)` that draws the parameters once; or the draws themselves, as a pytree whose
            arrays have the draws on their first axis.
        key: A JAX random key, which is needed if `sample` is a function.
        draws: How many draws to make, if `sample` is a function.
        level: The part of the draws that the interval holds.
        solver: The solver for each market, as in `solve`. By default it is `Auto()`.

    Returns:
        An `Interval`, whose `estimate` and `stderr` are the mean and standard deviation of the draws' results.

    Raises:
        ValueError: `key` is missing, there are fewer than 2 draws, `draws` disagrees with `sample`, `level` is not
            between 0 and 1, or every draw failed and the first is ill-formed.
        ConvergenceError: Every draw failed, and the first could not be solved.
        MemoryError: The draws cannot fit on the device.

    Warns:
        ConvergenceWarning: Some draws failed. There is no warning under `jit` or `vmap`.

    Examples:
        >>> def build(budget):
        ...     return jm.FisherMarket(jm.CobbDouglas([[1, 3]]), budget)
        >>> jm.propagate(lambda eq: eq.prices[1], build, jnp.linspace(4, 12, 101), level=0.9)
        6 with standard error 1.758; 90% interval from 3.3 to 8.7
    """
    if callable(sample):
        if key is None:
            raise ValueError("To draw from `sample`, pass a key, such as `jax.random.key(0)`.")
        key, make = as_key(key), sample
        draws = _checked_draws(draws, jax.eval_shape(lambda key: make(key), key))
        sample = jax.vmap(make)(jax.random.split(key, draws))
    drawn = with_float_leaves(as_rows(sample), "sample")
    if len(counts := {np.shape(x)[:1] for x in jax.tree.leaves(drawn)}) != 1 or min(counts) < (2,):
        raise ValueError("Give each array of `sample` the same number of draws on its first axis, and at least 2.")
    if draws not in (_DRAWS, min(counts)[0]):
        raise ValueError(f"draws is {draws!r}, but `sample` holds {min(counts)[0]:,} draws already. Leave `draws` out.")

    def one_draw(params: Any, solver: AbstractSolver | None) -> Any:
        return statistic(solve(build(params), solver))

    with traced_afresh(Call(one_draw, shapes_of(drawn, 1), solver)):
        found = _propagate(statistic, build, drawn, checked_level(level), solver)
    if concrete(found.failed == min(counts)[0]):
        solve(build(jax.tree.map(lambda x: x[0], drawn)), solver)  # It says what is wrong.
    found._warn()
    return found
