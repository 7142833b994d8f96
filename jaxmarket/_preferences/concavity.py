"""A spot check that users' utilities are concave, since the certificate rests on it."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp

from .._groups import joined
from .._inputs import Labels, trader_fault, unlabelled
from .._numerics.arrays import concrete, constant, divide, epsilon, unit
from .._numerics.curvature import row_sums, slopes
from .._numerics.tamed import tamed
from .._types import Allocation, Count, Plan, TraderMask
from .base import TraderPreferences
from .stated import Searched
from .traders import Traders

_MOST_BUNDLES = 16
_AMOUNTS = 2**12  # Sampled in all, unless one bundle for each trader is more: many traders are many samples already.


def warn_unless_concave(traders: Traders, plan: Plan, labels: Labels) -> None:
    """Outside `jit` and `vmap`, warn of a trader whose utility plainly fails, in samples around this plan."""
    if not traders.any_has(Searched) or concrete(jax.tree.leaves(plan)[0]) is None:
        return
    if (bulging := concrete(_bulging(unlabelled(traders), plan))) is not None and bulging.any():
        message = (
            "Trader {trader}'s utility is not concave: at some bundles it prefers extremes to their mixture. The "
            "certificate rests on concavity, so a bundle that it accepts may not be that trader's best."
        )
        warnings.warn(str(trader_fault(jnp.asarray(bulging), message).describe(labels)), stacklevel=3)


@eqx.filter_jit
def _bulging(traders: Traders, plan: Plan) -> TraderMask:
    return joined(constant(traders).each(_bulges, constant(plan)))


def _bulges(group: TraderPreferences, bundles: Allocation) -> TraderMask:
    """Whether the utility curves upward along a level set, which no increasing function of a concave one does."""
    if not isinstance(group, Searched):
        return jnp.zeros(group.shape[0], bool)
    (lower, upper), (traders, goods) = group._domain().limits(bundles.dtype), bundles.shape
    held = jnp.nan_to_num(bundles - lower, posinf=0)
    typical = jnp.where(held.max(axis=0) > 0, held.mean(axis=0), unit(held.mean()))
    row, column = jnp.arange(traders)[:, None], jnp.arange(goods)

    def sample(number: Count) -> TraderMask:
        def spread(salt: int) -> Allocation:
            """Between -1 and 1, in no order. Random numbers would take longer than the utility itself."""
            turns = (row * 0.7548776662 + number * 0.5698402910 + salt * 0.31) % 1 * (column * 0.6180339887 % 1 + 1)
            return (37 * turns % 1 * 2 - 1).astype(bundles.dtype)

        size = spread(0)
        above = jnp.minimum(typical * jnp.exp(2 * size), (upper - lower) * (0.5 + 0.45 * size))
        slope, bend = jax.linearize(lambda x: slopes(lambda x: tamed(group._formula, x), x), lower + above)
        # By turns, more of one good and a change in all; then as much less of the rest as keeps utility level.
        step = jnp.where((row + number) % 2 == 0, column == (row + number) // 2 % goods, spread(1))
        worth = slope * above
        scaled = worth / unit(jnp.abs(worth).max(axis=1, keepdims=True))
        step = above * (step - scaled * divide(row_sums(scaled * step), row_sums(scaled * scaled)))
        terms = step * bend(step)
        return terms.sum(axis=1) > epsilon(terms) ** 0.4 * (jnp.abs(terms) + jnp.abs(worth)).sum(axis=1)

    return jax.vmap(sample)(jnp.arange(min(max(_AMOUNTS // bundles.size, 1), _MOST_BUNDLES))).any(axis=0)
