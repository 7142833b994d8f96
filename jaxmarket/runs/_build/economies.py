"""A calibrated economy under a config's policy, and how far it is from its benchmark."""

import difflib
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._api.equilibrium import Equilibrium
from ..._markets import ProductionEconomy
from ..._numerics.arrays import divide, dot
from ..._numerics.types import PerTrader, Scalar
from ...io import Accounts
from ...io._domains.accounts.open_economy import supplier_of
from ...io._inference.names import places_of
from .._config.market_schema import Economy
from .._config.yaml import ConfigError


def place_of(name: int | str, names: Sequence[Hashable], key: str) -> int:
    if not (places := places_of(name, names)):
        nearest = difflib.get_close_matches(str(name), [str(each) for each in names], 1, 0)[0]
        raise ConfigError(f"{key}: the table has no such account as {name!r}. Did you mean {nearest!r}?")
    return places[0]


def _calibrated(accounts: Accounts, section: Economy, numeraire: int | str | None) -> Any:
    goods, opening = list(accounts.inputs.columns), section.open
    make = accounts.economy
    if opening is not None:
        make = functools.partial(accounts.open_economy, **opening.model_dump(exclude={"tariffs"}))

    def good(name: int | str, key: str) -> Hashable:
        return goods[place_of(name, goods, f"market.{key}")]

    return make(
        **section.model_dump(include={"elasticity", "factor_elasticity", "demand_elasticity"}),
        demand_nests=[
            ([good(name, "economy.demand_nests") for name in nest.goods], nest.elasticity)
            for nest in section.demand_nests
        ],
        numeraire=None if numeraire is None else good(numeraire, "numeraire"),
    )


def build_economy(accounts: Accounts, section: Economy, numeraire: int | str | None) -> ProductionEconomy:
    economy = _calibrated(accounts, section, numeraire)
    producers, goods, sectors = economy.producer_names, economy.good_names, list(accounts.inputs.index)

    def producer(name: Hashable, key: str) -> int:
        return place_of(str(name), producers, f"market.economy.{key}")

    def good(name: int | str, key: str) -> int:
        return place_of(name, goods, f"market.economy.{key}")

    buying, selling = np.array(economy.producers.input_taxes), np.array(economy.producers.output_taxes)
    growth, tariffs = np.ones(len(goods)), section.open and section.open.tariffs
    for name, rate in section.output_taxes.items():
        selling[producer(name, "output_taxes")] = rate
    for name, rates in section.input_taxes.items():
        every = ((each, rates) for each in sectors if each in producers)
        for sector, rate in rates.items() if isinstance(rates, dict) else every:
            buying[producer(sector, "input_taxes"), good(name, "input_taxes")] = rate
    if tariffs is not None:
        supplied = [each for each in accounts.inputs.columns if supplier_of(each) in producers]
        every = ((each, tariffs) for each in supplied)
        for name, rate in tariffs.items() if isinstance(tariffs, dict) else every:
            sector = supplied[place_of(str(name), supplied, "market.economy.open.tariffs")]
            buying[producer(supplier_of(sector), "open.tariffs"), -1] = rate
    for name, factor in section.growth.items():
        growth[good(name, "growth")] = factor
    changed = economy.producers.with_taxes(buying, selling), economy.endowments * growth[None]
    return eqx.tree_at(lambda each: (each.producers, each.endowments), economy, changed)


def benchmark_incomes(economy: Any) -> PerTrader:
    """A calibrated consumer's weights are what they spent."""
    return economy.utility.weights.sum(axis=1)


def price_index(eq: Equilibrium) -> Scalar:
    """The numeraire's price; or without one, the consumers' price index."""
    numeraire = eq._economy.numeraire
    return consumer_prices(eq) if numeraire is None else eq.prices[numeraire]


def money_utilities(eq: Equilibrium) -> PerTrader:
    """What each consumer's utility would cost at the benchmark's prices."""
    consumers: Any = eq.market.utility
    return eq.utilities * consumers._unit_cost(jnp.ones_like(eq.prices))


def consumer_prices(eq: Equilibrium) -> Scalar:
    """The cost of the benchmark's consumption, as a part of what it was."""
    economy, ones = eq._economy, jnp.ones_like(eq.prices)
    basket = economy.utility._traders().total(economy.utility._traders().best_plan(ones, benchmark_incomes(economy)))
    return dot(basket, eq.prices) / basket.sum()


def changes(eq: Equilibrium) -> dict[str, dict[str, Any]]:
    """Columns by table."""
    incomes, index = benchmark_incomes(eq.market), price_index(eq)
    gains = money_utilities(eq) - incomes
    return {
        "summary": {
            "tax_revenue": eq.tax_revenue / index,
            "equivalent_variation": gains.sum(),
            "welfare_change": 100 * gains.sum() / incomes.sum(),
        },
        "goods": {"output": eq.output, "price_change": 100 * (eq.prices / index - 1)},
        "traders": {"equivalent_variation": gains, "welfare_change": 100 * divide(gains, incomes)},
        "producers": {
            "producer": jnp.arange(eq.levels.size),
            "level": eq.levels,
            "level_change": 100 * (eq.levels - 1),
        },
    }
