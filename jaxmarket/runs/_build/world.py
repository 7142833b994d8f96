"""World trade in a run: the economy under a config's policy, its changes, and a war of tariffs."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._analysis.constraints import Bounds
from ..._analysis.design import design, falling_adam
from ..._api.solve import solve
from ..._api.trade import TradeEquilibrium
from ..._markets import TradeEconomy
from ..._markets.trade import PerFlow
from ..._numerics.types import Count, Scalar
from ..._solvers.base import AbstractSolver
from ...io import Reading, read_tariffs
from .markets import Files
from .economies import place_of
from .._config.market_schema import TradeSection
from .._config.schema import TariffWarSection
from .._studies.tables import Report, Tables


@dataclasses.dataclass
class WorldBuilder:
    """Builds a `TradeEconomy` as a `Builder` does a market. No seed changes it."""

    section: TradeSection
    seed: int
    files: Files
    readings: Sequence[Reading] = ()

    network = None
    recipe = None
    seeds_are_alike = True

    @property
    def notes(self) -> list[str]:
        return list(map(str, self.readings))

    def markets(self, seeds: Sequence[int], dtype: str) -> None:
        return None

    def market(self, dtype: str) -> TradeEconomy:
        section = self.section
        world, self.readings = self.files.world(section.trade, section.read)
        tariffs, costs = np.array(world.tariffs), np.array(world.costs)
        if section.new_tariffs is not None:
            tariffs = read_tariffs(section.new_tariffs, world, section.read)
        for number, change in enumerate(section.policy):
            key, regions = f"market.policy.{number}", world.region_names
            chosen = world.flows(
                _places(change.importers, regions, key),
                _places(change.exporters, regions, key),
                _places(change.sectors, world.sector_names, key),
            )
            for array, value in ((tariffs, change.tariff), (costs, change.cost)):
                if value is not None:
                    array[chosen] = value
        world = world.with_policy(tariffs=tariffs, costs=costs, deficits=None if section.deficits else 0)
        return jax.tree.map(lambda x: x.astype(dtype), world)


def _places(given: Any, names: Sequence[Any], key: str) -> list[Any] | None:
    listed = given if isinstance(given, list) else [given]
    return None if given is None else [names[place_of(name, names, key)] for name in listed]


def _best_response(
    task: TariffWarSection, world: TradeEconomy, region: Count, solver: AbstractSolver
) -> tuple[PerFlow, Array]:
    """The tariffs once this region has set those that maximise its real income; and whether that search converged."""
    own = world.tariffs[region]
    free = (world.trade[region] > 0) & (jnp.arange(world.shape[0]) != region)[:, None]

    def with_factors(factors: Array) -> TradeEconomy:
        return world.with_policy(tariffs=world.tariffs.at[region].set(factors - 1))

    def real_income(batch: Any) -> Scalar:
        return jnp.log(batch.real_incomes[0, region])

    # One plus the rate is near 1 whatever the rate, so that a step has the same size from any start.
    carrier: Any = [1 + own]
    found: Any = design(
        real_income,
        carrier,
        lambda each: each[0],
        Bounds(1 + jnp.where(free, 0, own), 1 + jnp.where(free, task.upper, own)),
        optimizer=falling_adam(task.learning_rate, task.steps),
        steps=task.steps,
        solver=solver,
        scenarios=lambda each: eqx.filter_vmap(with_factors)(each[0][None]),  # pyright: ignore[reportArgumentType]
    )
    return with_factors(found.market[0]).tariffs, found.converged


def _war(task: TariffWarSection, world: TradeEconomy, solver: AbstractSolver) -> tuple[PerFlow, PerFlow, Tables]:
    """The tariffs after the first region's move, and after all rounds of best responses."""
    names = world.region_names
    players = [place_of(name, names, "tariff_war.regions") for name in task.regions or ()] or list(range(len(names)))
    turns = jnp.array(players * task.rounds or players[:1], jnp.int32)

    def turn(state: tuple[PerFlow, PerFlow], each: tuple[Count, Count]) -> Any:
        tariffs, converged = _best_response(task, world.with_policy(tariffs=state[1]), each[1], solver)
        return (jnp.where(each[0] == 0, tariffs, state[0]), tariffs), (jnp.abs(tariffs - state[1]).max(), converged)

    numbers = jnp.arange(turns.size)
    (first, last), (changes, converged) = jax.lax.scan(turn, (world.tariffs, world.tariffs), (numbers, turns))
    flows = dict(zip(("importer", "exporter", "sector"), jnp.indices(last.shape), strict=True))
    rates = {"tariff_before": world.tariffs, "tariff_first_move": first, "tariff": last}
    abroad = world.flows()
    tables = {
        "summary": {
            "design_converged": converged[0] & converged[-len(players) :].all(),  # The moves that are reported.
            "last_change": changes[-len(players) :].max(),
        },
        "tariffs": {name: x[abroad] for name, x in (flows | rates).items()},
        "history": {"turn": numbers + 1, "region": turns, "largest_change": changes, "design_converged": converged},
    }
    return first, last, tables


def trade_study(task: TariffWarSection | None, world: TradeEconomy, solver: AbstractSolver) -> Report:
    """Changes are from the equilibrium under the table's own tariffs and costs; or in a war, from the one before it."""
    worlds, more = [world.with_policy(tariffs=world.base_tariffs, costs=1), world], {}
    if task is not None:
        first, last, more = _war(task, world, solver)
        worlds = [world, world.with_policy(tariffs=first), world.with_policy(tariffs=last)]
    solved = jax.lax.map(lambda each: solve(each, solver), jax.tree.map(lambda *x: jnp.stack(x), *worlds))
    before, *between, eq = (jax.tree.map(lambda x, k=k: x[k], solved) for k in range(len(worlds)))
    regions, sectors = world.shape
    summary = {
        "regions": regions,
        "sectors": sectors,
        "status": solved.status.max(),
        "converged": solved.converged.all(),
        "steps": eq.steps,
        "residual": solved.certificate.residual.max(),
        "world_real_income_percent": _world_change(eq, before),
    }
    by_region = {"region": jnp.arange(regions)} | eq._by_region(before)
    for each in between:
        by_region["first_move_real_income_percent"] = each._by_region(before)["real_income_percent"]
    by_sector = dict(zip(("region", "sector"), jnp.indices(world.shape), strict=True)) | eq._by_sector(before)
    tables = {"summary": summary, "regions": by_region, "sectors": {name: x.ravel() for name, x in by_sector.items()}}
    return Report(eq, {name: tables.get(name, {}) | more.get(name, {}) for name in tables | more})


def _world_change(eq: TradeEquilibrium, before: TradeEquilibrium) -> Scalar:
    return 100 * ((before.incomes * eq.real_incomes / before.real_incomes).sum() / before.incomes.sum() - 1)
