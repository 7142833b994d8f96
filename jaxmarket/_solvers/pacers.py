"""Selling goods one at a time by first-price auctions, to bidders who pace their bids by a rule."""

import abc
import functools
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._numerics.arrays import divide, log, select
from .._numerics.loops import block_size
from .._numerics.types import Count, Flag, PerGood, PerTrader, Scalar
from .base import setting

_BLOCK = 256  # Goods. A block of values is transposed while it is in the cache, which the whole table would not be.


class Tally(NamedTuple):
    """The running totals that `online` shows to a `Pacer` when a good arrives.

    No part of a tally depends on the values of the goods that are still to come.

    Attributes:
        budgets: Each bidder's budget for all the goods, of shape (bidders,).
        caps: In a pacing market, each bidder's largest multiplier, which is 1 or 1 / target, of shape (bidders,). In a
            linear market it is None.
        goods: The number of goods in all, as a float.
        sold: The number of goods that have come before this one, as a float.
        won: The value that each bidder has won so far, of shape (bidders,).
        spent: The money that each bidder has paid so far, of shape (bidders,).
        offered: Each bidder's value for all the goods so far, this one included, of shape (bidders,).

    Examples:
        This rule scales each bid by the part of the budget that is left:

        >>> class Thrifty(jm.Pacer):
        ...     def multipliers(self, tally, state):
        ...         return 1 - tally.spent / tally.budgets
        >>> market = jm.FisherMarket(jm.QuasiLinear([[4, 1], [2, 3]]), budgets=8)
        >>> jm.online(market, Thrifty()).multipliers.tolist()
        [[1.0, 1.0], [0.5, 1.0]]
    """

    budgets: PerTrader
    caps: PerTrader | None
    goods: Scalar
    sold: Scalar
    won: PerTrader
    spent: PerTrader
    offered: PerTrader


class Pacer(eqx.Module):
    """The base class of the rules by which bidders scale their bids in `online`.

    To write a rule, subclass it and define `multipliers`. A rule that remembers more than the `Tally` also defines
    `init` and `update`, and its state is any pytree of arrays. The methods are traced, so they must be JAX code.

    Examples:
        >>> class Half(jm.Pacer):
        ...     def multipliers(self, tally, state):
        ...         return jnp.full_like(tally.budgets, 0.5)
        >>> jm.online(jm.FisherMarket(jm.QuasiLinear([[4, 1], [2, 3]]), budgets=9), Half()).prices.tolist()
        [2.0, 1.5]
    """

    def init(self, tally: Tally) -> Any:
        """Return the rule's state before the first good arrives.

        Args:
            tally: The budgets, the caps and the number of goods, with every running total at 0.

        Returns:
            Any pytree of arrays. By default there is no state, and the result is None.
        """
        return None

    @abc.abstractmethod
    def multipliers(self, tally: Tally, state: Any) -> PerTrader:
        """Return the factor by which each bidder scales their value for the good that has arrived.

        Args:
            tally: The totals at the good's arrival.
            state: What `init` or the last `update` returned.

        Returns:
            The multipliers, of shape (bidders,). In a pacing market, `online` cuts them to `tally.caps`.
        """

    def update(self, tally: Tally, state: Any, paid: PerTrader) -> Any:
        """Return the rule's state after a good's auction.

        Args:
            tally: The totals with that good included.
            state: The state before the auction.
            paid: What each bidder paid for the good, of shape (bidders,).

        Returns:
            The next state, with the same structure, shapes and types. By default the state does not change.
        """
        return state


class PACE(Pacer):
    r"""The default rule of `online`, which paces bids according to current estimated utility and has nothing to tune.

    The rule is that of Gao, Kroer and Peysakhovich (2021). After $t$ of $n$ goods, a bidder with budget $B$ who has won
    the value $u$ has the multiplier $B t / (n u)$. In a pacing market the multiplier is at most 1, and a bidder who has
    won nothing bids at that cap. A linear market has no cap. There such a bidder bids as they would have to for all the
    goods so far to cost all the money that is due for them.

    Examples:
        >>> market = jm.FisherMarket(jm.QuasiLinear([[4, 1], [2, 3]]), budgets=4)
        >>> jm.online(market, jm.PACE()).multipliers.tolist()
        [[1.0, 1.0], [0.5, 1.0]]
    """

    def multipliers(self, tally: Tally, state: None) -> PerTrader:
        highest = tally.caps
        if highest is None:
            highest = divide(tally.budgets.sum() * (tally.sold + 1) / tally.goods, tally.offered)
        found = divide(tally.budgets * tally.sold, tally.won * tally.goods, jnp.where(tally.budgets > 0, highest, 0))
        return found if tally.caps is None else jnp.minimum(found, tally.caps)


class DualDescent(Pacer):
    r"""A rule for `online` that lowers a bidder's multiplier when they spend faster than their budget allows.

    This is the adaptive pacing of Balseiro and Gur (2019). A multiplier is $1 / (1 + \mu)$, and $\mu$ starts at 0.
    After each of the $n$ goods, a bidder with budget $B$ who paid $c$ for it moves to

    $$\mu' = \max(\mu + \text{step} \cdot (c - B / n),\ 0).$$

    Args:
        step: The step size, in the inverse of the market's money. It should shrink as the square root of $n$ grows.

    Raises:
        ValueError: `step` is not one positive number.

    Examples:
        >>> market = jm.FisherMarket(jm.QuasiLinear([[4, 1], [2, 3]]), budgets=4)
        >>> jm.online(market, jm.DualDescent(1.5)).multipliers.tolist()
        [[1.0, 1.0], [0.25, 1.0]]
    """

    step: Any

    def __init__(self, step: Any):
        self.step = setting(step, "step")

    def init(self, tally: Tally) -> PerTrader:
        return jnp.zeros_like(tally.budgets)

    def multipliers(self, tally: Tally, state: PerTrader) -> PerTrader:
        return 1 / (1 + state)

    def update(self, tally: Tally, state: PerTrader, paid: PerTrader) -> PerTrader:
        return jnp.maximum(state + jnp.asarray(self.step, state.dtype) * (paid - tally.budgets / tally.goods), 0)


class Lots(NamedTuple):
    """The goods for sale, each as one lot: its whole supply."""

    values: Float[Array, "bidders goods"]
    supply: PerGood
    reserves: PerGood | None


class Sold(NamedTuple):
    """The record of each good's auction: its winner, its price, and the multipliers at its arrival."""

    winners: Int[Array, " goods"]
    prices: PerGood
    multipliers: Float[Array, "goods bidders"]


_Totals: TypeAlias = Float[Array, "3 bidders"]
_Rows: TypeAlias = tuple[Float[Array, "*goods 2"], Float[Array, "*goods bidders"]]


def first_tally(budgets: PerTrader, caps: PerTrader | None, goods: Scalar) -> Tally:
    """Return the tally before any good has arrived."""
    nothing = jnp.zeros_like(budgets)
    return Tally(budgets, caps, goods, jnp.zeros_like(goods), nothing, nothing, nothing)


def sell(lots: Lots, start: Tally, rule: Pacer, smoothing: Scalar | None, valid: Flag) -> tuple[Tally, Sold]:
    """Auction the lots in order. Unless they are `valid`, the multipliers are recorded as NaN."""
    budgets, caps, goods = start[:3]

    # Each array costs a kernel at every good, so the three totals are carried as one, as are the winner and the cost.
    def auction(earlier: _Totals, carry: tuple[_Totals, Any], arrival: tuple[Lots, Scalar]) -> tuple[Any, _Rows]:
        (recent, state), (lot, sold) = carry, arrival
        won, spent, offered, worth = *(earlier + recent), lot.values * lot.supply
        tally = Tally(budgets, caps, goods, sold, won, spent, offered + worth)
        multipliers = jnp.asarray(rule.multipliers(tally, state), worth.dtype)
        if multipliers.shape != worth.shape:
            raise ValueError(
                f"`multipliers` returns shape {multipliers.shape}. Return {worth.shape}: one for each bidder."
            )
        if caps is None:
            bids = jnp.where(budgets > 0, multipliers * worth, 0)
        else:
            multipliers = jnp.minimum(multipliers, caps)
            bids = jnp.maximum(jnp.minimum(multipliers * worth, budgets - spent), 0)
        least = None if lot.reserves is None else lot.reserves * lot.supply
        winner, shares, cost = _highest(bids, least) if smoothing is None else _shared(bids, least, smoothing)
        recent += jnp.stack([shares * worth, shares * bids, worth])
        after = Tally(budgets, caps, goods, sold + 1, *(earlier + recent))
        state = select(lot.supply > 0, rule.update(after, state, shares * bids), state)
        outcome = jnp.stack([winner.astype(cost.dtype), cost])
        return (recent, state), (outcome, jnp.where(valid, multipliers, jnp.nan))

    def block(carry: Any, first: Count | int, size: int) -> tuple[Any, _Rows]:
        own = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, size, axis=-1).T, (lots, before))
        # A block is summed apart and joins the totals with Kahan's compensation, or float32 would lose the late terms.
        earlier, lost, state = carry
        (recent, state), rows = jax.lax.scan(functools.partial(auction, earlier), (lost, state), own)
        totals = earlier + recent
        return (totals, recent - (totals - earlier), state), rows

    arrives = lots.supply > 0
    before = (jnp.cumsum(arrives, dtype=jnp.int32) - arrives.astype(jnp.int32)).astype(goods.dtype)
    totals = jnp.stack([start.won, start.spent, start.offered])
    count, carry = lots.supply.size, (totals, jnp.zeros_like(totals), rule.init(start))
    size = block_size(count, _BLOCK, _BLOCK // 4)
    firsts = jnp.arange(count // size, dtype=jnp.int32) * size
    checkpointed = jax.checkpoint(lambda carry, first: block(carry, first, size), prevent_cse=False)
    carry, sold = jax.lax.scan(checkpointed, carry, firsts)
    sold = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), sold)
    if count % size:
        carry, rest = block(carry, count - count % size, count % size)
        sold = jax.tree.map(lambda *parts: jnp.concatenate(parts), sold, rest)
    (won, spent, offered), (outcomes, multipliers) = carry[0], sold
    winners, costs = outcomes.T
    end = Tally(budgets, caps, goods, goods, won, spent, offered)
    return end, Sold(winners.astype(jnp.int32), divide(costs, lots.supply), multipliers)


def _highest(bids: PerTrader, least: Scalar | None) -> tuple[Count, PerTrader, Scalar]:
    """Return the first highest bidder or -1, each bidder's share of the lot, and what is paid for it."""
    winner = jax.lax.argmax(bids, 0, jnp.int32)
    best = bids[winner]
    unsold = (best <= 0) if least is None else (best <= 0) | (best < least)
    winner = jnp.where(unsold, -1, winner)
    return winner, (jnp.arange(bids.size, dtype=jnp.int32) == winner).astype(bids.dtype), jnp.where(unsold, 0, best)


def _shared(bids: PerTrader, least: Scalar | None, smoothing: Scalar) -> tuple[Count, PerTrader, Scalar]:
    """Share the lot by a softmax of the log bids, which does not depend on the unit of money. A reserve bids too."""
    offers = bids if least is None else jnp.append(bids, least)
    scores = log(jnp.where(offers > 0, offers, 1)) / jnp.where(smoothing > 0, smoothing, 1)
    scores -= jax.lax.stop_gradient(scores.max(initial=-jnp.inf, where=offers > 0))
    weights = jnp.where(offers > 0, jnp.exp(jnp.where(offers > 0, scores, 0)), 0)
    winner, whole, _ = _highest(bids, least)
    shares = jnp.where(smoothing > 0, divide(weights, weights.sum())[: bids.size], whole)
    return winner, shares, (shares * bids).sum()
