"""Why a solve failed, and what would help, worked out from its best answer."""

import functools

import numpy as np

from .. import measures
from .._markets import NashBargaining, ProductionEconomy
from .._markets.certificate import price_tolerance
from .._model.abilities import Cornered, UserFormula, domain_of
from .._numerics.arrays import default_tolerance
from .._numerics.tolerances import is_double
from .._solvers.base import SMOOTH_FISHER_STEPS, Status
from .equilibrium import Equilibrium

_USE_FLOAT64 = 'Use float64, with `jax.config.update("jax_enable_x64", True)`.'


@functools.singledispatch
def failure_message(eq: Equilibrium) -> str:
    """Say why a solve failed, and what would help."""
    if eq.status == Status.NEEDS_RESCUE:
        return "This market needs a part of the solver that was left out. Leave `rescue` at True."
    if eq.status == Status.INACCURATE:
        return _inaccurate(eq)
    cause = _unmet_bounds(eq) or _faulty_function(eq) or _solver_cause(eq)
    return f"No equilibrium was found in {int(eq.steps):,} steps. {cause} The best answer has {eq.certificate!r}."


def _inaccurate(eq: Equilibrium) -> str:
    """Explain a solve whose markets clear although one price is too uncertain to accept."""
    good = int(np.argmax(np.nan_to_num(eq.price_error, nan=np.inf)))
    remedy = "Set `tol` to accept an answer on its certificate alone." if is_double(eq.prices) else _USE_FLOAT64
    return (
        f"The markets clear, but demand hardly depends on the price of good {eq.market.utility._labels.good(good)}. "
        f"In {eq.prices.dtype} it may be off by {eq.price_error[good]:.0e} of itself, and the limit is "
        f"{price_tolerance(eq.prices):g}. {remedy}"
    )


def _unmet_bounds(eq: Equilibrium) -> str | None:
    """Blame the traders' lower bounds, if the supply or an income cannot cover them. Otherwise return None."""
    traders, labels = eq.market._traders, eq.market.utility._labels
    floors = np.zeros(eq.market.shape) if traders.any_has(UserFormula) else None
    for group, rows in zip(traders.groups, traders.rows, strict=True):
        if floors is not None and isinstance(group, UserFormula) and (domain := domain_of(group)) and domain.bounds:
            floors[rows] = domain.bounds[0]
    if floors is None or not floors.any():
        return None
    incomes, prices = np.asarray(eq.incomes), np.asarray(eq.prices)
    if (short := np.flatnonzero((incomes > 0) @ floors >= np.asarray(eq.market.supply))).size:
        return f"The lower bounds on good {labels.good(short[0])} take all of its supply. Lower them, or add supply."
    if (poor := np.flatnonzero((incomes > 0) & (floors @ prices > 0.999 * incomes))).size:
        return (
            f"Trader {labels.trader(poor[0])} cannot afford their lower bounds at the prices that the others bid, "
            "so there may be none. Lower those bounds, or raise that trader's income."
        )
    return None


def _faulty_function(eq: Equilibrium) -> str | None:
    """Blame a user's own formula, if its trader is the one whom the certificate faults most. Otherwise return None."""
    traders = eq.market._traders
    cut_short = eq.status == Status.MAX_STEPS and eq.steps < SMOOTH_FISHER_STEPS
    if not traders.any_has(UserFormula) or eq.certificate.holds() or cut_short:
        return None
    regret = np.nan_to_num(np.asarray(measures.regret(eq)), nan=np.inf)
    worst = int(regret.argmax())
    group = next(group for group, rows in zip(traders.groups, traders.rows, strict=True) if worst < rows.stop)
    if not isinstance(group, UserFormula):
        return None
    family, trader = type(group.utility).__name__, eq.market.utility._labels.trader(worst)
    if group._states_demand and max(regret[worst], eq.certificate.infeasibility) > default_tolerance(regret):
        return (
            f"{family}.demand disagrees with its `value`: for trader {trader} it is not the best affordable bundle, "
            "or has a negative amount. Correct it, or remove it to have demand worked out from `value`."
        )
    if regret[worst] > max(default_tolerance(regret) ** 0.5, eq.certificate.residual / 100):
        return (
            f"No best bundle was found for trader {trader}. Check that the value of {family} is concave, finite, and "
            "without kinks where every amount is positive; for a minimum, use Leontief or ResourceAllocation."
        )
    return None


def _solver_cause(eq: Equilibrium) -> str:
    """Give the likely cause of a failure and its remedy, judging by the status and the kind of market."""
    if eq.status == Status.POOL_FULL:
        return "The pool of paths is full. Raise the solver's `room`, or set it to 0 to hold the flows by source."
    exchange, exact = not eq.market._clearing.fixed_incomes, not np.isnan(eq.price_error).all()
    if eq.status == Status.STALLED and eq.certificate.holds() and exact:
        return (
            f"`tol` is finer than {eq.prices.dtype} can reach. {'Loosen it.' if is_double(eq.prices) else _USE_FLOAT64}"
        )
    if not exact and eq._paced:
        return "Some traders may keep money, which this solver cannot allow for. Use the default solver."
    if eq.status == Status.MAX_STEPS and not (exchange and exact and eq.steps >= 1000):
        return "The step limit came first. Raise `max_steps`" + ("." if exact else ", or use the default solver.")
    if not exact:
        return "This solver could make no more progress. Use the default solver."
    if isinstance(eq.market, ProductionEconomy):
        return (
            "Check that every good that is needed can be made or is owned, and that the numeraire is not free. "
            "`find_equilibria` searches more widely."
        )
    if exchange:
        free = "" if np.isfinite(eq.prices).all() else " The numeraire may be a free good: choose another."
        return (
            f"An exchange economy need not have one, if some trader owns only goods that the others do not value.{free}"
            " Give everyone a little of every good, or search more widely with `find_equilibria`."
        )
    if eq.market._traders.any_has(Cornered) and not isinstance(eq.market, NashBargaining) and is_double(eq.prices):
        return (
            "With feasible sets or kinks the search is not sure to succeed, above all if budgets differ by many "
            "decades. `find_equilibria` searches more widely."
        )
    if not is_double(eq.prices):
        return f"Rounding errors stopped the solver. {_USE_FLOAT64}"
    return "Rounding errors stopped the solver. Narrow the range of the data, or set `tol` above this residual."
