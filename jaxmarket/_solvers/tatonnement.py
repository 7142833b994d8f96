"""The tatonnement process of the paper's Figure 1."""

import functools
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._markets import Market
from .._markets.certificate import Certificate
from .._model.clearing import Bargaining
from .._model.padding import replaced
from .._model.storage import Outcome
from .._numerics.arrays import add, divide, dot, negligible, scale
from .._numerics.tolerances import is_double, tolerances
from .._numerics.types import Allocation, Count, Flag, PerGood, Plan, Scalar
from .base import Candidate, Method, Start, setting, step_limit
from .clock import Clock
from .stepwise import Solver, known_limit
from .trace import Progress

_BLOCK = 64


class GuaranteeWarning(UserWarning):
    """A warning that the theorems of [the paper](paper.md) do not cover a market.

    `Tatonnement` and `Ellipsoid` give it when they may not converge, and their results are still checked.
    `check_program` gives it when a sated trader makes a solution of the program no equilibrium.

    Examples:
        To silence the warning:

        >>> import warnings
        >>> economy = jm.ExchangeMarket(jm.CobbDouglas([[1, 3], [3, 1]]), [[1, 0], [0, 1]])
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", jm.GuaranteeWarning)
        ...     eq = jm.solve(economy, jm.Tatonnement())
        >>> bool(eq.converged)
        True
    """


def warn_unless_convex(market: Market, solver: str) -> None:
    """Give a `GuaranteeWarning` if the paper's convergence theorem does not cover this market."""
    clearing = market._clearing
    causes = {
        "exchange economies in general": not clearing.fixed_incomes,
        "bargaining": isinstance(clearing, Bargaining),
        "reserves": clearing.floors is not None,
        "these utilities": not market.utility.convex_indirect,
    }
    if cause := next(filter(causes.get, causes), None):
        message = f"Theorem 7 does not cover {cause}, so {solver} may not converge. Its result is still checked."
        warnings.warn(message, GuaranteeWarning, stacklevel=8)


class _Sums(NamedTuple):
    """Sums over the steps, each term weighted by its sigma."""

    sigma: Scalar
    prices: PerGood
    demand: PerGood
    plan: Plan


class TatonnementState(NamedTuple):
    """The state of Figure 1.

    Attributes:
        weights: The paper's p, rescaled to sum to 1. Unscaled it reaches n^(1 / delta).
        level: What an exchange economy's supply is worth at the starting prices. Only relative prices count there.
        recent: The sums over the steps; in float32, over those since the last `_tidied`.
        earlier: In float32, the sums over the steps before those, with Kahan's compensation. Otherwise None.
        memos: What each group of traders keeps from one round of demand to the next.
        running: False makes sigma 0, so that a step changes nothing.
    """

    weights: PerGood
    level: Scalar
    recent: _Sums
    earlier: tuple[_Sums, _Sums] | None
    memos: tuple[Any, ...]
    running: Flag

    @property
    def sums(self) -> _Sums:
        return self.recent if self.earlier is None else add(self.earlier[0], self.recent)


class _Pausable(NamedTuple):
    """The state within `solve`, whose steps pause when a certificate is worth computing."""

    state: TatonnementState
    stops_mid_block: Flag
    paused: Flag


class Tatonnement(Solver):
    r"""A solver that announces prices, collects the demands, and raises each price by its share of the demand.

    This is Figure 1 of [the paper](paper.md), whose steps the methods below follow. The step size is
    $\delta = \epsilon / (2 (1 + \epsilon))$. Each step has a weight $\sigma$, which is 1 over the largest ratio of a
    good's demand to its supply, and the answer is the weighted average of the prices and bundles.

    Here `converged` means the paper's Definition 6: a weak $(1 + \epsilon)$-equilibrium. That does not make the prices
    accurate to $\epsilon$. The run stops at the first step at which the definition holds. With `strong`, or for a
    market that the paper's Theorem 7 does not cover, it may stop up to 63 steps later. `solve` gives a
    `GuaranteeWarning` for such a market.

    Args:
        epsilon: The excess demand that is allowed, as a part of supply.
        max_steps: The step limit. By default it is the paper's `bound`, up to $2^{31} - 1$.
        steps: If this is given, `solve` takes exactly so many steps, with no early stop.
        strong: Whether to use the variant of the paper's Section 5. Epsilon is first multiplied by the smallest share
            of the money. `converged` then also means that no budget is exceeded by more than a factor of 1 + epsilon,
            and that unsold goods are at most epsilon of the total value.

    Raises:
        ValueError: Both `steps` and `max_steps` are given, or one of them or `epsilon` is not one positive number.

    Examples:
        >>> market = jm.FisherMarket(jm.Linear([[1, 4, 3], [4, 2, 1], [1, 1, 2]]), budgets=[1, 1, 3])
        >>> eq = jm.solve(market, jm.Tatonnement(epsilon=0.05))
        >>> bool(eq.certificate.excess_demand <= 0.05)
        True
    """

    epsilon: Any
    max_steps: Any = eqx.field(kw_only=True)
    steps: int | None = eqx.field(static=True)
    strong: bool = eqx.field(static=True)
    _block_by_block: bool = eqx.field(default=False, static=True, repr=False)

    def __init__(
        self, epsilon: float = 0.05, *, max_steps: int | None = None, steps: int | None = None, strong: bool = False
    ):
        if steps is not None and max_steps is not None:
            raise ValueError(
                "Both steps and max_steps are given. Give steps for a fixed length, or max_steps for a limit."
            )
        self.epsilon, self.max_steps, self.strong = setting(epsilon, "epsilon"), step_limit(max_steps), strong
        self.steps = None if steps is None else int(step_limit(steps, "steps"))

    def delta(self, market: Market) -> Scalar:
        r"""Return the step size $\delta$ on a market.

        Args:
            market: The market. With `strong`, the step size depends on its traders' shares of the money.

        Returns:
            The step size, as a scalar array.
        """
        epsilon = self._weak_epsilon(market)
        return epsilon / (2 * (1 + epsilon))

    def bound(self, market: Market) -> Scalar:
        r"""Return the number of steps within which the paper's Theorem 7 guarantees convergence.

        Args:
            market: The market, which has $n$ goods.

        Returns:
            The bound $N = (n / \delta) \log_{1 + \delta} n$, rounded up. It is a float, since it can pass $2^{31}$.
        """
        delta, goods = self.delta(market), market.shape[1]
        return jnp.maximum(jnp.ceil(goods / delta * jnp.log(goods) / jnp.log1p(delta)), 1)

    def _weak_epsilon(self, market: Market) -> Scalar:
        clearing, epsilon = market._clearing, jnp.asarray(self.epsilon, market.supply.dtype)
        if not self.strong:
            return epsilon
        units = clearing.following(clearing.units())
        shares = clearing.shares(units.stocked.astype(epsilon.dtype), units)
        return epsilon * jnp.where(units.funded, shares, 1).min()

    def _choose(self, market: Market) -> tuple[Method, ...]:
        warn_unless_convex(market, "Tatonnement")
        return (self,)

    def _limit(self, market: Market) -> Count:
        if self.steps is not None or self.max_steps is not None:
            return jnp.asarray(self.steps or self.max_steps, jnp.int32)
        return jnp.minimum(jax.lax.stop_gradient(self.bound(market)), 2**31 - 128).astype(jnp.int32)

    def init(self, market: Market, prices: PerGood) -> TatonnementState:
        """Return the first state, whose weights are the goods' worth at these prices (step 1 of Figure 1)."""
        worth, incomes = prices * market.supply, market.incomes(prices)
        plan = jax.eval_shape(lambda: market._traders.best_plan(prices, incomes))
        zero = jax.tree.map(jnp.zeros_like, _Sums(worth[0], worth, worth, plan))
        earlier, memos = None if is_double(worth) else (zero, zero), market._traders.first_memos(prices, incomes)
        return TatonnementState(_rescaled(market, worth), worth.sum(), zero, earlier, memos, jnp.bool_(True))

    def announce(self, market: Market, state: TatonnementState) -> PerGood:
        """Return the prices, of shape (goods,), at which the supply is worth the money (step 2a).

        Goods without supply are priced out of reach.
        """
        money = market._clearing.money if market._clearing.fixed_incomes else state.level
        prices = divide(_admitted(market, state.weights) * money, market.supply)
        return jnp.where(market.supply > 0, prices, prices.max() / negligible(prices) ** 0.5)

    def step(self, market: Market, state: TatonnementState) -> TatonnementState:
        """Collect the demands, and raise each weight by its good's demand over the largest (steps 2b to 2d)."""
        prices, sums = self.announce(market, state), state.recent
        purchase = market._traders.purchase(prices, market.incomes(prices), state.memos)
        demand = divide(purchase.demand, market.supply)
        sigma = jnp.where(state.running, divide(1, demand.max()), 0)
        plan = purchase.add_to(sums.plan, sigma)
        weights = _admitted(market, state.weights) * (1 + self.delta(market) * sigma * demand)
        return state._replace(
            weights=_rescaled(market, weights),
            recent=_Sums(sums.sigma + sigma, sums.prices + sigma * prices, sums.demand + sigma * demand, plan),
            memos=purchase.memo,
        )

    def average_prices(self, market: Market, state: TatonnementState) -> PerGood:
        """Return the sigma-weighted average of the announced prices, of shape (goods,) (step 4).

        Before any step it is the starting prices.
        """
        return divide(state.sums.prices, state.sums.sigma, self.announce(market, state))

    def answer(self, market: Market, state: TatonnementState) -> tuple[PerGood, Allocation]:
        """Return the sigma-weighted averages of the prices and of the bundles (steps 3 and 4).

        Their shapes are (goods,) and (traders, goods).
        """
        prices, plan = self._stated_plan(market, state)
        return prices, market._traders.expand(plan)

    def _stated_plan(self, market: Market, state: TatonnementState) -> tuple[PerGood, Plan]:
        """Return the averaged prices and plan. Before any step there is nothing to average, and demand stands in."""
        prices, plan = self._averages(market, state)
        return prices, jax.lax.cond(
            state.sums.sigma > 0, lambda: plan, lambda: market._traders.best_plan(prices, market.incomes(prices))
        )

    def _averages(self, market: Market, state: TatonnementState) -> tuple[PerGood, Plan]:
        return self.average_prices(market, state), scale(state.sums.plan, divide(1, state.sums.sigma))

    def _is_ill_set(self, state: TatonnementState, steps: int) -> Flag:
        return ~(jnp.asarray(self.epsilon) > 0)

    def _tidied(self, state: TatonnementState) -> TatonnementState:
        """Move the recent sums into the earlier ones, without which float32 would lose the late terms."""
        if state.earlier is None:
            return state
        (total, lost), zero = state.earlier, jax.tree.map(jnp.zeros_like, state.recent)
        added = add(state.recent, lost, -1)
        new = add(total, added)
        return state._replace(recent=zero, earlier=(new, add(add(new, total, -1), added, -1)))

    def _begin(self, market: Market, start: Start | None) -> _Pausable:
        if start is not None:
            usable = jnp.isfinite(start.prices).all() & (start.prices.max() > 0)
            worth = jnp.where(usable, start.prices * market.supply, 1)
            # A multiplicative step cannot lift a price from 0, and lifts a tiny one too slowly for the bound N.
            start = Start(divide(jnp.maximum(worth, 1e-3 * worth.mean()), market.supply))
        return _Pausable(super()._begin(market, start), jnp.bool_(self.steps is None), jnp.bool_(False))

    def _block(self, market: Market, run: _Pausable, allowed: Count) -> tuple[_Pausable, Progress]:
        """Scan a block of steps. Those after the stop get sigma 0, and so change nothing."""
        # Aim a rounding error inside 1 + epsilon, so that the certificate of the averaged bundles agrees.
        enough = self._weak_epsilon(market) - _rounding(market.supply) / 100

        def step(carry: tuple[TatonnementState, Count, Flag], _: None) -> tuple[Any, tuple[Scalar, PerGood]]:
            state, count, cleared = carry
            running, prices = (count < allowed) & ~(cleared & run.stops_mid_block), self.announce(market, state)
            state = self.step(market, state._replace(running=running))
            excess = divide(state.sums.demand.max(), state.sums.sigma) - 1
            return (state, count + running.astype(jnp.int32), excess <= enough), (
                excess,
                market._clearing.normalized(prices),
            )

        (state, count, cleared), rows = jax.lax.scan(step, (run.state, jnp.int32(0), jnp.bool_(False)), length=_BLOCK)
        paused = (cleared | self.strong) & (self.steps is None)
        return _Pausable(self._tidied(state), run.stops_mid_block, paused), Progress(count, *rows)

    def _propose(self, market: Market, state: _Pausable, clock: Clock) -> tuple[_Pausable, Clock, Candidate]:
        block = functools.partial(self._block, market)
        if self._block_by_block:
            run, progress = block(state, clock.left)
            clock = clock.after(progress)
        else:
            run, clock = clock.run(block, state, lambda run: ~run.paused)
        (prices, plan), due = self._averages(market, run.state), run.paused | (clock.left <= 0)
        onward = _Pausable(run.state, run.stops_mid_block & ~run.paused, jnp.bool_(False))
        lost = ~jnp.isfinite(prices).all()
        return onward, clock, Candidate(prices, plan, exhausted=lost, eligible=due, replaces_best=True)

    def _unrolled(self, market: Market) -> tuple[Method, int]:
        limit = known_limit(self.steps or (self._limit(market) if self.max_steps is None else self.max_steps))
        return replaced(self, _block_by_block=True), limit // _BLOCK + 2  # One block may stop short for a certificate.

    def _accepts(self, market: Market, prices: PerGood, outcome: Outcome, certificate: Certificate) -> Flag:
        """Say whether the answer meets Definition 6, whose first and third items need hold only up to rounding."""
        epsilon, rounding = jnp.asarray(self.epsilon, prices.dtype), _rounding(prices)
        clears = dot(prices, outcome.demand) >= dot(prices, market.supply) * (1 - rounding)
        weak = (
            (jnp.maximum(certificate.regret, certificate.infeasibility) <= rounding)
            & (certificate.excess_demand <= epsilon)
            & clears
        )
        return weak & (jnp.maximum(certificate.overspending, certificate.unsold) <= epsilon) if self.strong else weak


def _admitted(market: Market, weights: PerGood) -> PerGood:
    """Give an even weight to a good that had no supply at the last step and has some at this one."""
    return jnp.where((weights == 0) & (market.supply > 0), 1 / weights.size, weights)


def _rescaled(market: Market, weights: PerGood) -> PerGood:
    return jnp.where(market.supply > 0, jnp.maximum(weights / weights.sum(), negligible(weights)), 0)


def _rounding(like: Any) -> float:
    return tolerances(like).demand_rounding
