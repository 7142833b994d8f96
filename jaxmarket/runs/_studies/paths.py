"""The studies that follow prices through time: the continuous process, a rule's steps, and goods sold in order."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._analysis.design import falling_adam
from ..._api.dynamics import price_dynamics
from ..._api.online import online
from ..._api.simulation import simulate
from ..._api.solve import solve
from ..._families.tabular import Tabular
from ..._markets import FisherMarket, Market
from ..._model.padding import replaced
from ..._numerics.arrays import default_tolerance, select
from ..._numerics.types import PerGood, Scalar
from ..._solvers.base import AbstractSolver
from ..._solvers.pacers import PACE, DualDescent
from ..._solvers.stepwise import Solver
from ..._solvers.tatonnement import Tatonnement
from .._config.schema import DynamicsSection, OnlineSection, ScheduleSection, SimulateSection
from .._config.yaml import ConfigError
from .tables import Report, checked, report

_CONSTANT_STEPS = 65  # The constant steps that are tried, from a thirtieth of the config's to thirty times it.


def distance(market: Market, prices: Array, exact: PerGood) -> Array:
    """Return the part of the total value that is on the wrong goods."""
    shares = [x * market.supply / (x * market.supply).sum(axis=-1, keepdims=True) for x in (prices, exact)]
    return jnp.abs(shares[0] - shares[1]).sum(axis=-1) / 2


def _long(rows: str, numbers: Array, axis: str, **tables: Float[Array, "rows columns"]) -> dict[str, Array]:
    """Return the columns of a tidy table, with a line for each row and column of these arrays."""
    first, second = jnp.meshgrid(numbers, jnp.arange(next(iter(tables.values())).shape[1]), indexing="ij")
    return {name: x.ravel() for name, x in {rows: first, axis: second, **tables}.items()}


def dynamics_study(task: DynamicsSection, market: Market, solver: AbstractSolver) -> Report:
    eq = solve(market, solver)
    path = price_dynamics(market, task.init, duration=task.duration, samples=task.samples, substeps=task.substeps)
    prices, average = (checked(eq, distance(market, x, eq.prices)) for x in (path.prices, path.average))
    return report(
        eq,
        summary={"final_distance": prices[-1], "final_average_distance": average[-1]},
        distances={"time": path.times, "distance": prices, "average_distance": average},
        trajectory=_long("time", path.times, "good", price=path.prices, average=path.average),
    )


def simulate_study(task: SimulateSection, market: Market, rule: AbstractSolver) -> Report:
    """Follow the config's solver as a rule, and judge its path against the exact equilibrium."""
    if not isinstance(rule, Solver):
        raise ConfigError("`simulate` needs a rule. Set solver.name to one, such as tatonnement or additive.")
    eq, path = solve(market), simulate(market, rule, task.steps, init=task.init, every=task.every)
    prices, average = (checked(eq, distance(market, x, eq.prices)) for x in (path.prices, path.average))
    excess = path.certificate.excess_demand
    cleared = jnp.maximum(excess, path.certificate.regret) <= task.excess  # As in the paper's weak equilibrium.
    summary = {
        "final_residual": path.residual[-1],
        "final_distance": prices[-1],
        "final_average_distance": average[-1],
        "steps_to_clear": jnp.where(cleared.any(), path.steps[cleared.argmax()].astype(excess.dtype), jnp.nan),
        "bound": Tatonnement(task.excess).bound(market),
    }
    errors = {"residual": path.residual, "excess_demand": excess, "distance": prices, "average_distance": average}
    return report(
        eq,
        summary=summary,
        errors={"step": path.steps, **errors},
        path=_long("step", path.steps, "good", price=path.prices, average=path.average),
    )


def online_study(task: OnlineSection, market: Any, solver: AbstractSolver) -> Report:
    rule = PACE() if task.step is None else DualDescent(task.step)
    eq, sales = solve(market, solver), online(market, rule, smoothing=task.smoothing)
    regret, arrivals = sales._regret_against(eq), jnp.arange(0, market.shape[1], task.every)
    return report(
        eq,
        summary={"online_revenue": sales.spending.sum(), "worst_regret": regret.max()},
        goods={"online_price": sales.prices, "winner": sales.winners},
        traders={"online_spending": sales.spending, "online_utility": sales.utilities, "online_regret": regret},
        multipliers=_long("arrival", arrivals, "trader", multiplier=sales.multipliers[:: task.every]),
    )


def schedule_study(task: ScheduleSection, market: Market, rule: Any, key: PRNGKeyArray) -> Report:
    """Learn a step size for each step, on random variations of the market, and judge it on further ones."""
    if not (isinstance(market, FisherMarket) and isinstance(market.utility, Tabular)):
        raise ConfigError("`schedule` varies a Fisher market of one table: linear, leontief, cobb-douglas or ces.")
    training, held_out = (
        jax.vmap(lambda own: _varied(market, task.spread, own))(jax.random.split(part, count))
        for part, count in zip(jax.random.split(key), (task.markets, task.held_out), strict=True)
    )

    def errors(sizes: Float[Array, " steps"], markets: Market) -> Float[Array, " steps+1"]:
        """Return the mean of the log residuals after each step. Below the tolerance, a residual counts as solved."""
        paths = jax.vmap(lambda one: simulate(one, replaced(rule, step_size=sizes), task.length).residual)(markets)
        return jnp.log10(paths + default_tolerance(paths)).mean(axis=0)

    def loss(logs: Float[Array, " steps"], markets: Market) -> Scalar:
        return errors(jnp.exp(logs), markets)[-1]

    grid = jnp.log(rule.step_size * jnp.geomspace(1 / 30, 30, _CONSTANT_STEPS)).astype(market.supply.dtype)
    scores = jax.lax.map(lambda log: loss(jnp.full(task.length, log), training), grid)
    constant, optimizer = (
        jnp.full(task.length, grid[jnp.nanargmin(scores)]),
        falling_adam(task.learning_rate, task.steps),
    )

    def descend(state: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], tuple[Scalar, Array]]:
        value, slope = jax.value_and_grad(loss)(state[0], training)
        move, memory = optimizer.update(slope, state[1])
        return select(jnp.isfinite(slope).all(), (state[0] + move, memory), state), (value, state[0])

    losses, tried = jax.lax.scan(descend, (constant, optimizer.init(constant)), length=task.steps)[1]
    sizes = jnp.exp(jnp.stack([constant, tried[jnp.nanargmin(losses)]]))
    fixed, learnt = 10 ** jax.lax.map(lambda own: errors(own, held_out), sizes)
    return report(
        solve(market),
        summary={"constant_step": sizes[0, 0], "constant_residual": fixed[-1], "learnt_residual": learnt[-1]},
        schedule={"step": jnp.arange(task.length), "constant": sizes[0], "learnt": sizes[1]},
        errors={"step": jnp.arange(task.length + 1), "constant": fixed, "learnt": learnt},
        history={"step": jnp.arange(task.steps), "training_residual": 10**losses},
    )


def _varied(market: Any, spread: float, key: PRNGKeyArray) -> Market:
    """Multiply each entry of the table, each budget and each supply by a log-normal factor of its own."""
    arrays = (market.utility._table.data, market.budgets, market.supply)
    table, budgets, supply = (
        jnp.exp(spread * jax.random.normal(own, x.shape, x.dtype))
        for own, x in zip(jax.random.split(key, 3), arrays, strict=True)
    )
    return replaced(
        market, utility=market.utility._scaled(table), budgets=market.budgets * budgets, supply=market.supply * supply
    )
