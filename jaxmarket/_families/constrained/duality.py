"""What a trader could gain by another bundle, bounded by weak duality. Everything is in the Lagrangian's units."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._numerics.arrays import divide, epsilon, unit
from ..._numerics.linalg.rows import PerRow, Rows, across, along
from ..._numerics.types import PerTrader
from .program import Amounts, Lagrangian
from .storage import Prices, paid


class Had(NamedTuple):
    """The value and the cost of the bundles that are being judged."""

    value: PerTrader
    spending: PerTrader


def duality_gap(
    own: Lagrangian, z: Amounts, multipliers: PerRow, prices: Prices, incomes: PerTrader
) -> tuple[PerTrader, PerTrader]:
    """Return how much more any feasible bundle can be worth than z, and the largest relative negative slack.

    The bound needs slacks of at least 0. What rounding leaves below is charged for on all that could be bought.
    """
    rooms, rows = own.constraints(z, prices, incomes)
    slack = jnp.where(own.open, own.slack(z, multipliers, rows, prices), 0)
    terms = multipliers * rooms
    if own.bargains:
        # A gain may be tiny, and then must not rest on an equally tiny breach. The first term is the conjugate of log.
        ratio = divide(terms[:, 0], incomes, 1.0)
        first = jnp.where(incomes > 0, incomes * (ratio - 1 - jnp.log(ratio)), terms[:, 0])
        terms = jnp.where(incomes[:, None] > 0, jnp.abs(terms), terms).at[:, 0].set(first)
    pressure = across(jnp.abs(rows), multipliers)
    forgone = jnp.maximum(slack * z, -slack * _reach(own, z, rooms, rows, prices, incomes))
    total = terms.sum(axis=1) + (forgone + epsilon(z) * pressure * z).sum(axis=1)
    brings = own.weights(multipliers)[0] * own.marginal(z)
    parts = jnp.where(brings > 0, divide(-slack, brings + pressure + own.bend(z, multipliers)), 0)
    return total, jnp.maximum(parts.max(axis=1), 0) + 0 * parts.sum(axis=1)  # A maximum may skip a NaN.


def _reach(own: Lagrangian, z: Amounts, rooms: PerRow, rows: Rows, prices: Prices, incomes: PerTrader) -> Amounts:
    """Return the most of each variable that the budget or a linear cap allows, or a large amount if nothing does."""
    cost, money = own.costs(prices), incomes + paid(own.bundles(z), prices)
    large = jnp.maximum(z, own.first).max(axis=1, keepdims=True) * epsilon(z) ** -0.25
    affordable = jnp.where(cost > 0, divide(money[:, None], cost), large)
    if prices.ndim == 2:  # A trader who is paid to take some good can afford more of the others.
        affordable = jnp.where((cost < 0).any(axis=1, keepdims=True), large, affordable)
    capping = (rows >= 0).all(axis=2, keepdims=True) & (rows > 0)
    caps = jnp.where(capping, divide((jnp.abs(rooms) + along(rows, z))[..., None], rows), jnp.inf)
    straight = own.program.matrix.shape[1]
    return jnp.minimum(affordable, caps[:, 1 : 1 + straight].min(axis=1))


def regret_bound(
    own: Lagrangian, z: Amounts, multipliers: PerRow, prices: Prices, incomes: PerTrader, had: Had
) -> PerTrader:
    """Bound the fraction of utility that traders lose with what they `had`.

    The bound is tight if z and the multipliers are optimal.
    """
    loss, negative = duality_gap(own, z, multipliers, prices, incomes)
    value, spending = own.value(z), paid(own.bundles(z), prices)
    more = value - had.value
    more = -incomes * jnp.log1p(-more / own.gain(z)) if own.bargains else more
    loss += more - own.cash * (spending - had.spending)
    size = incomes if own.bargains else _utility_size(own, z, multipliers, incomes)
    part = divide(loss, size, jnp.where(loss > 0, jnp.inf, loss))
    part = jnp.where(negative > 0, jnp.maximum(part, negative), part + negative)
    return jnp.where(own.open.any(axis=1) | own.bargains, part, 0)  # A set of one bundle leaves no choice.


def _utility_size(own: Lagrangian, z: Amounts, multipliers: PerRow, incomes: PerTrader) -> PerTrader:
    """Return the size against which a loss of utility is measured.

    It is about the bundle's worth at its slopes, so that a constant added to the value cannot hide a loss.
    """
    slopes = jnp.abs(own.marginal(z)) + 1e-3 * own.bend(z, multipliers)
    worth, guessed, shares = (slopes * z).sum(axis=1), (slopes * own.first).sum(axis=1), own.units.shares
    # Where a set or a budget leaves nothing to be had, the first guess of the bundle sets the size. At its own slopes
    # it is worth a share, but a steep utility's may be far smaller here.
    least = jnp.where(incomes > 0, 1e-4 * jnp.where(guessed > 0, jnp.minimum(guessed, shares), shares), shares)
    return jnp.maximum(jnp.clip(jnp.abs(own.value(z)), worth, 10 * worth), least) + own.cash * incomes


def overdraft(own: Lagrangian, z: Amounts, prices: Prices, incomes: PerTrader) -> PerTrader:
    """Return each trader's largest breach of the budget or of a constraint."""
    return (-own.constraints(z, prices, incomes)[0] / unit(own.units.shares)[:, None]).max(axis=1)
