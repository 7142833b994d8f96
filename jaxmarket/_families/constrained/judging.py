"""Whether constrained traders hold a best bundle, and the cheapest of those.

Hylland and Zeckhauser (1979) ask for the cheapest. Without that, a satiated trader may take a good that another needs,
in place of one that is as good and free, and the equilibrium is not Pareto efficient.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._model.block import Local
from ..._model.preferences import Losses
from ..._numerics.arrays import default_tolerance, divide, epsilon, if_needed, tree_stop_gradient, worst
from ..._numerics.tolerances import tolerances
from ..._numerics.types import PerTrader, Scalar, TraderMask
from .best_response import by_trader, settle, with_thrift
from .block import ConstrainedBlock
from .duality import Had, overdraft, regret_bound
from .program import Amounts, Lagrangian
from .storage import Held, Prices, paid


class Priced(NamedTuple):
    """Traders who face given prices, all in scaled units."""

    block: ConstrainedBlock
    prices: Prices
    incomes: PerTrader


def _as_had(own: Lagrangian, z: Amounts, prices: Prices) -> Had:
    return Had(own.value(z), paid(own.bundles(z), prices))


def _scaled(had: Had, own: Lagrangian) -> Had:
    return Had(had.value / own.size, had.spending / own.units.money)


def cheapest_best(
    block: ConstrainedBlock, prices: Prices, incomes: PerTrader
) -> tuple[Local, ConstrainedBlock, TraderMask]:
    """Find the cheapest of each trader's best bundles.

    The results are the traders' variables, the block whose conditions those solve, and a mask of the traders whose
    bundles could be certified.
    """
    fixed, prices, incomes = tree_stop_gradient((block, prices, incomes))
    own, thrift = fixed.own, fixed.own.thrift
    parts = jnp.arange(1 if thrift is None else 2, dtype=prices.dtype)
    found = jax.vmap(lambda part: settle(with_thrift(fixed, part), prices, incomes))(parts)
    plain, thrifty = (jax.tree.map(operator.itemgetter(k), found) for k in (0, -1))

    def error(z: Amounts) -> PerTrader:
        regret = regret_bound(own, plain.quantities[0], plain.free, prices, incomes, _as_had(own, z, prices))
        return jnp.maximum(regret, overdraft(own, z, prices, incomes))

    errors, tolerance = jax.vmap(error)(found.quantities[0]), default_tolerance(prices)
    # Thrift moves a curved utility's best bundle, and a straight one's if two values are all but tied.
    saves = (errors[-1] <= tolerance) & (False if thrift is None else thrift.lasting)
    local = jax.tree.map(lambda a, b: jnp.where(by_trader(saves, a), a, b), thrifty, plain)
    certified = saves | (errors[0] <= tolerance) | ~own.units.funded
    return local, with_thrift(block, saves.astype(prices.dtype)), certified


def losses(priced: Callable[[PerTrader], Priced], plan: Held, had: Had, incomes: PerTrader, satiable: bool) -> Losses:
    """Return each trader's regret, and their overpayment if they are `satiable`.

    `priced` states the traders' programs at any incomes. `had` and `incomes` are in the market's units.

    A solver's own multipliers bound the regret, and if a budget binds they also show that the bundle is the cheapest.
    Only where they do not are the traders' programs solved again.
    """
    # A trader whose endowment is worth nothing may still take free goods, so must not count as absent.
    penniless = incomes == 0
    nominal = jnp.where(penniless, incomes.mean(), incomes)
    # What is overpaid is measured against what is spent; or, if that is next to nothing, the smallest income.
    stake = jnp.clip(2 * had.spending, nominal.min(), nominal)

    def solved(budgets: PerTrader, thrift: Scalar) -> tuple[PerTrader, PerTrader]:
        block, prices, full = priced(budgets)
        own, shares, block = block.own, jnp.where(penniless, 0, full), with_thrift(block, thrift)
        # The search needs some room under the budget.
        (z, *_), _, multipliers = settle(block, prices, jnp.maximum(shares, 100 * epsilon(shares) * full))
        regret = regret_bound(own, z, multipliers, prices, shares, _scaled(had, own))
        return regret, _saving(block.own, z, prices, _scaled(had, own)) / full if satiable else regret

    def by_search(nominal: PerTrader) -> Losses:
        if not satiable:
            return Losses(solved(nominal, nominal[0])[0])
        regrets, savings = jax.vmap(solved)(jnp.stack([nominal, stake]), jnp.arange(2, dtype=stake.dtype))
        return Losses(regrets[0], jnp.where(penniless, 0, savings[1]))

    if plan.multipliers is None:
        return by_search(nominal)
    block, prices, full = priced(nominal)
    z, multipliers = block.own.scaled(plan)
    regret = regret_bound(block.own, z, multipliers, prices, jnp.where(penniless, 0, full), _scaled(had, block.own))
    if not satiable:
        return Losses(regret)
    # A saving could be spent, and would bring the budget's multiplier for each unit: no more than the regret.
    worth = jnp.abs(block.own.marginal(z) * z).sum(axis=1)
    saving = divide((jnp.abs(regret) + epsilon(z)) * worth, multipliers[:, 0] * full * stake / nominal, jnp.inf)
    saving = jnp.where(penniless, 0, saving)
    proven = Losses(regret, saving)
    found = if_needed(worst(regret, saving) > default_tolerance(z) / 10, by_search, nominal, proven)
    return jax.tree.map(jnp.fmin, proven, found)


def _saving(own: Lagrangian, z: Amounts, prices: Prices, had: Had) -> PerTrader:
    """Return how much less z costs than what traders `had`, if it is as good, and otherwise 0.

    The bundle z was found with a weight on spending.

    The barrier and rounding leave z a little short of the best. What so much utility could buy at that weight is not
    counted.
    """
    assert own.thrift is not None
    barrier, witness = jnp.full_like(own.size, tolerances(z).last_barrier), _as_had(own, z, prices)
    short, worth = had.value - witness.value, jnp.abs(own.marginal(z) * z).sum(axis=1)
    blur = jnp.maximum(short, 2 * barrier * own.units.shares + 8 * epsilon(z) * jnp.abs(witness.value))
    saving = had.spending - witness.spending - 3 * blur / own.thrift.on_path(barrier)
    return jnp.where((short <= default_tolerance(z) * worth) & (saving > 0), saving, 0)
