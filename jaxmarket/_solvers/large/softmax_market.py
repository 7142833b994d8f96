"""A sparse market in which each buyer spends by a softmax of their gains, solved in log prices by Newton's method.

Only the offers close to each buyer's best are kept, and buyers with one such offer become constant spending. What is
left shrinks as the softmax sharpens, and it is solved in the smallest of a few fixed sizes that holds it.
"""

import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import dot, places_of, worst
from ..._numerics.linalg.clusters import preconditioner
from ..._numerics.linalg.conjugate_gradients import conjugate_gradients
from ..._numerics.types import Count, Flag, GoodMask, PerGood, PerTrader, Scalar

PerOffer: TypeAlias = Float[Array, " offers"]

# These are all in units of 1 / sharpness.
_CLOSE = 24  # An offer further below the best gets no money to speak of.
_DRIFT = 10  # How far prices may move before the offers must be sifted again.
_STRIDE = 4  # The longest step, beyond which the softmax is far from linear.

_ILL_CONDITIONED = 5000  # The sharpness from which clusters repay the time that it takes to find them.
_MOST_STEPS = 12
_MOST_ITERATIONS = 300
_ROUGHLY = 0.01  # The part of its residual that a Newton step may leave.


class Offers(NamedTuple):
    """The list of every buyer's options, in a market whose supplies are all 1.

    Attributes:
        worth: The logarithm of each option's value; -inf if it is none.
        movable: The goods whose prices are sought. The others cost 1, and money may be one of them.
        floors: The least log prices.
    """

    buyers: Int[Array, " offers"]
    goods: Int[Array, " offers"]
    worth: PerOffer
    budgets: PerTrader
    movable: GoodMask
    floors: PerGood

    def of_buyers(self, x: PerTrader) -> PerOffer:
        return x.at[self.buyers].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def of_goods(self, x: PerGood) -> PerOffer:
        return x.at[self.goods].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def by_buyer(self, x: PerOffer) -> PerTrader:
        return jax.ops.segment_sum(x, self.buyers, self.budgets.size, mode="promise_in_bounds")

    def by_good(self, x: PerOffer) -> PerGood:
        return jax.ops.segment_sum(x, self.goods, self.movable.size, mode="promise_in_bounds")

    def sifted(self, logs: PerGood, sharpness: Scalar) -> "Offers":
        """Return the offers with values measured from each buyer's best buy at these log prices, less the distant ones.

        Prices are then changes from these, so however sharp the softmax, it does not magnify their rounding.
        """
        gains = self.worth - self.of_goods(logs)
        gaps = gains - self.of_buyers(jax.ops.segment_max(gains, self.buyers, self.budgets.size))
        return self._replace(worth=jnp.where(gaps * sharpness > -_CLOSE, gaps, -jnp.inf), floors=self.floors - logs)

    def shares(self, changes: PerGood, sharpness: Scalar) -> PerOffer:
        """Return the part of its buyer's budget that each offer gets.

        The offers must be sifted, so that no term can overflow.
        """
        terms = jnp.exp(sharpness * (self.worth - self.of_goods(changes)))
        return terms * self.of_buyers(1 / jnp.maximum(self.by_buyer(terms), 1e-30))

    def spending(self, shares: PerOffer) -> PerOffer:
        return shares * self.of_buyers(self.budgets)

    def only(self, kept: Bool[Array, " offers"], buyers: Bool[Array, " traders"], size: int) -> "Offers":
        """Return just the `kept` offers of these buyers, in arrays of this size. Each buyer must keep at least two."""
        chosen, count = places_of(kept, size), min(size // 2, buyers.size)
        numbers = jnp.cumsum(buyers, dtype=jnp.int32) - 1
        budgets = self.budgets.at[places_of(buyers, count)].get(mode="fill", fill_value=0)
        own, goods = (x.at[chosen].get(mode="clip") for x in (self.buyers, self.goods))
        worth = self.worth.at[chosen].get(mode="fill", fill_value=-jnp.inf)
        return self._replace(buyers=jnp.clip(numbers[own], 0, count - 1), goods=goods, worth=worth, budgets=budgets)


class Cleared(NamedTuple):
    """The result of `clear`.

    It holds the changes of the log prices, whether they clear the market as closely as was asked, the number of steps,
    and the sizes of the last step.
    """

    changes: PerGood
    done: Flag
    steps: Count
    errors: PerGood


def clear(offers: Offers, prices: PerGood, sharpness: Scalar, tolerance: Scalar) -> Cleared:
    """Clear a market whose offers were sifted at these prices.

    Steps go on until none is long and no excess demand is above the tolerance.
    """
    close = offers.worth > -jnp.inf
    torn = offers.by_buyer(close.astype(jnp.int32)) > 1
    kept = close & offers.of_buyers(torn)
    settled = offers.by_good(offers.spending((close & ~kept).astype(prices.dtype)))
    sizes = [size for k in range(5) if (size := kept.size // 4**k) >= 2 * prices.size or not k]

    def solve(size: int) -> Cleared:
        return _newton(offers.only(kept, torn, size), settled, prices, sharpness, tolerance)

    smallest = (kept.sum(dtype=jnp.int32) <= jnp.array(sizes, jnp.int32)).sum(dtype=jnp.int32) - 1
    return jax.lax.switch(smallest, [functools.partial(solve, size) for size in sizes])


def _newton(offers: Offers, settled: PerGood, prices: PerGood, sharpness: Scalar, tolerance: Scalar) -> Cleared:
    """Take Newton steps on the offers of the buyers who are torn. `settled` is what the others spend on each good."""

    def step(state: tuple[Cleared, PerGood]) -> tuple[Cleared, PerGood]:
        (changes, _, count, _), last = state
        shares, price = offers.shares(changes, sharpness), prices * jnp.exp(changes)
        money = offers.spending(shares)
        paid = settled + offers.by_good(money)
        free = offers.movable & ~((changes <= offers.floors) & (paid < price))
        surplus, ground = jnp.where(free, paid - price, 0), jnp.maximum(paid, price)

        def times(x: PerGood) -> PerGood:
            """Multiply by the Jacobian, written as a spread about each buyer's mean so that nothing large cancels."""
            own = offers.of_goods(x)
            spread = money * (own - offers.of_buyers(offers.by_buyer(shares * own)))
            return jnp.where(free, ground * x + sharpness * offers.by_good(spread), 0)

        def is_rough(left: PerGood, _: PerGood) -> Flag:
            return dot(left, left / ground) > _ROUGHLY**2 * dot(surplus, surplus / ground)

        def by_diagonal() -> PerGood:
            diagonal = ground + sharpness * offers.by_good(money * (1 - shares))
            return conjugate_gradients(times, surplus, lambda x: x / diagonal, is_rough, _MOST_ITERATIONS)

        def by_clusters() -> PerGood:
            # Each offer is linked to its buyer's best.
            goods = jnp.where(offers.of_goods(free), offers.goods, prices.size)
            favourites = jnp.where(offers.worth == 0, goods, prices.size)
            best = jax.ops.segment_min(favourites, offers.buyers, offers.budgets.size)
            near = preconditioner(jnp.stack([goods, offers.of_buyers(best)]), sharpness * money * (1 - shares), ground)

            def unfinished(left: PerGood, error: PerGood) -> Flag:
                """Say whether to iterate further. This preconditioner can show errors that a small residual hides."""
                return is_rough(left, error) | (jnp.abs(error) > 0.1 / sharpness).any()

            return conjugate_gradients(
                times, surplus, lambda x: jnp.where(free, near(x), 0), unfinished, _MOST_ITERATIONS
            )

        move = jax.lax.cond(sharpness < _ILL_CONDITIONED, by_diagonal, by_clusters)
        excess, reach = worst(jnp.abs(surplus) / price), worst(jnp.abs(move)) * sharpness
        done = (excess <= tolerance) & (reach < 1)
        # A step that turns back has overshot a tie, and is kept shorter than the one before.
        longest = jnp.where(move * last < 0, jnp.maximum(jnp.abs(last) / 2, 0.5 / sharpness), _STRIDE / sharpness)
        move = jnp.maximum(jnp.clip(move, -longest, longest), offers.floors - changes)
        # Without a tolerance the last step is taken on trust, and with one the answer is the point that met it.
        moved = jnp.where(done & (tolerance < jnp.inf), changes, jnp.maximum(changes + move, offers.floors))
        return Cleared(moved, done, count + 1, jnp.abs(move)), move

    def going(state: tuple[Cleared, PerGood]) -> Flag:
        changes, done, steps, _ = state[0]
        still_sifted = worst(jnp.abs(changes)) * sharpness < _DRIFT - _STRIDE
        return ~done & (steps < _MOST_STEPS) & still_sifted

    zero = jnp.zeros_like(prices)
    return jax.lax.while_loop(going, step, (Cleared(zero, jnp.bool_(False), jnp.int32(0), zero), zero))[0]
