"""From a config's sections to markets."""

import dataclasses
import functools
import operator
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ... import io
from ..._families.ces.nested_utility import NestedCES
from ..._families.ces.utility import CES
from ..._families.flow.steiner import SteinerTree
from ..._families.flow.utility import Flow
from ..._families.piecewise.minimum import PiecewiseLinear
from ..._families.recipes.utility import ResourceAllocation
from ..._families.registry import FAMILIES
from ..._families.utility import Utility
from ..._markets import ExchangeMarket, FisherMarket, Market, NashBargaining
from ..._markets.base import one_utility
from ..._model.inputs import as_dense, as_matrix, labels_of, one_each
from ..._numerics.arrays import on_host
from ...io._inference.names import spelled_like
from ...io._domains.networks import LEFT_OUT
from ...io._reading import Known
from ...io._formats.sources import checked_path, plain_suffix
from ...io._domains.tables import read_values
from ...io._domains.trade import read_world
from ...io._domains.vectors import read_amounts
from .draws import Streams, random_network, sample_places
from .economies import build_economy
from .inputs import inputs_of
from .._config.market_schema import Economy, Limits, MarketSection, Nest, Preferences
from .._config.paths import named_paths
from .recipes import Recipe, Recipes, arguments_for, as_numbers
from .._config.registry import Own
from .._config.sections import Section
from .._config.sources import Draw
from .._config.yaml import ConfigError


def input_files(sections: Iterable[Section | None]) -> list[Path]:
    """Every file that these sections name."""
    return sorted({file for files in inputs_of(sections).values() for file in files})


def _good(given: int | str | None, names: Sequence[Hashable]) -> Hashable | None:
    """The good that is spelt so, even in digits; or else the one at that position."""
    if given is None or not str(given).isdecimal():
        return given
    return next((name for name in names if str(name) == str(given)), int(given))


class Files:
    """A run's inputs, each read once; and the user's code, each traced once."""

    def __init__(self, base_seed: int = 0):
        self.base_seed, self.recipes = base_seed, Recipes()
        self.table, self.vector = functools.cache(read_values), functools.cache(read_amounts)
        self.accounts, self.world = functools.cache(io.read_accounts), functools.cache(read_world)
        self.observations = functools.cache(io.read_observations)
        self.network = functools.cache(self._network)

    def _network(
        self, name: str, demands: str | None, directed: bool | None, options: io.Options, size: tuple[Any, Any]
    ) -> io.NetworkMarket:
        edge_list = not (name == "random" or name.startswith("sndlib:") or plain_suffix(name) == ".tntp")
        if directed is not None and not edge_list:
            raise ConfigError("Only an edge list can be made directed or undirected. Remove that setting.")
        if name == "random":
            return random_network(*size, np.random.default_rng(self.base_seed))
        if name.startswith("sndlib:"):
            if demands is not None:
                raise ConfigError("An SNDlib network brings its own demands. Remove that setting.")
            return io.read_sndlib(name.removeprefix("sndlib:"))
        if not edge_list:
            return io.read_tntp(name, demands, options=options)
        if demands is None:
            raise ConfigError(
                f"The edge list {name} needs a table of demands. Give --demands, or market.demands in a config."
            )
        return io.read_edges(name, demands, directed=directed is not False, options=options)


@dataclasses.dataclass
class Builder:
    """Builds the market of one seed; and, once it has, those of many seeds at once.

    If `over` is one of the family's parameters, it also keeps the utility's `recipe`.
    """

    section: MarketSection
    seed: int
    files: Files
    over: str | None = None
    recipe: Recipe | None = None
    accounts: io.Accounts | None = None
    _dtype: str = "float64"
    _tables: list[io.MarketTable] = dataclasses.field(default_factory=list)
    readings: list[io.Reading] = dataclasses.field(default_factory=list)
    _remarks: list[str] = dataclasses.field(default_factory=list)
    _streams: Streams = dataclasses.field(init=False)

    @property
    def notes(self) -> list[str]:
        """The readings in words, and whatever else its user should know of the market's inputs."""
        return [*map(str, self.readings), *self._remarks]

    @functools.cached_property
    def network(self) -> io.NetworkMarket | None:
        s = self.section
        size = (s.traders, s.goods) if s.network == "random" else (None, None)
        return None if s.network is None else self.files.network(s.network, s.demands, s.directed, s.read, size)

    def _numbers(self, source: Any, shape: tuple[Any, ...], key: str, names: Sequence[Hashable] = ()) -> Any:
        if isinstance(source, str) and len(shape) == 3:
            if Path(source).suffix != ".npy":
                raise ConfigError(f"market.{key}: these numbers have three axes. Store them as .npy.")
            return np.load(checked_path(source), allow_pickle=False)
        if isinstance(source, str) and len(shape) == 2:
            options = self.section.read if key.endswith("values") else self.section.read.text_only()
            known = Known(frozenset(names), shape) if key == "endowments" else Known()
            self._tables.append(table := self.files.table(source, options, known))
            self.readings.append(table.reading)
            return table.values
        if isinstance(source, str):
            what = "budget" if key == "budgets" else "supply" if key == "supply" else "amount"
            amounts, reading = self.files.vector(source, tuple(names), self.section.read.text_only(), what)
            self.readings.append(reading)
            return amounts
        if source is None or isinstance(source, list):
            return source
        if None in shape:
            raise ConfigError(
                f"market.{key} is generated, so it needs its size. Set market.traders and market.goods, or give a file."
            )
        return self._streams.numbers(source, shape, key) if isinstance(source, Draw) else np.full(shape, source)

    def _nest(self, nest: Nest, traders: int | None, key: str) -> NestedCES:
        children = [
            child if isinstance(child, int) else self._nest(child, traders, f"{key}.{k}")
            for k, child in enumerate(nest.children)
        ]
        return NestedCES(
            children, self._numbers(nest.weights, (traders, len(children)), f"{key}.weights"), nest.elasticity
        )

    def _network_utility(self, own: Preferences, traders: int | None, key: str) -> Flow | SteinerTree:
        assert self.network is not None
        flow: Any = self.network.market.utility
        if own.terminals is None:
            return flow
        terminals, names = own.terminals, flow.network.node_names
        if isinstance(terminals, int):
            if traders is None or terminals > len(names):
                raise ConfigError(
                    f"Random terminals need market.traders, and at most the network's {len(names)} nodes each."
                )
            rng = self._streams.generator(f"{key}terminals")
            terminals = [[names[k] for k in rng.choice(len(names), terminals, replace=False)] for _ in range(traders)]
        return SteinerTree(flow.network, terminals, own.roots or [nodes[0] for nodes in terminals if nodes])

    def _utility(self, own: Preferences, key: str = "") -> Any:
        utility = self._unlimited(own, key)
        return utility if own.limits is None else self._limited(one_utility(utility), own.limits, f"{key}limits")

    def _limited(self, utility: Utility, limits: Limits, key: str) -> Utility:
        (traders, goods), labels = utility.shape, utility._labels
        if limits.total is not None:
            total = self._numbers(limits.total, (traders,), f"{key}.total", labels.traders or ())
            total = one_each(total, traders, f"{key}.total", "trader", None, labels.traders)
            utility = utility.subject_to(np.ones((1, goods)), total[:, None])
        if limits.each is not None:
            each = self._numbers(limits.each, (goods,), f"{key}.each", labels.goods or ())
            utility = utility.subject_to(
                np.eye(goods), one_each(each, goods, f"{key}.each", "good", None, labels.goods)
            )
        if limits.matrix is not None:
            matrix = limits.matrix
            if isinstance(matrix, str):
                table = self.files.table(matrix, self.section.read.text_only(), Known(frozenset(labels.goods or ())))
                self.readings.append(table.reading)
                matrix = table.values.set_axis(spelled_like(list(table.values), labels.goods or ()), axis=1)
            utility = utility.subject_to(matrix, limits.bound)
        return utility

    def _unlimited(self, own: Preferences, key: str) -> Any:
        traders, goods = (
            own.traders or self.section.traders,
            self.network.market.shape[1] if self.network else self.section.goods,
        )
        if own.family in ("sum", "mixed") and own.parts is not None:
            parts = [self._utility(part, f"{key}parts.{k}.") for k, part in enumerate(own.parts)]
            return parts if own.family == "mixed" else functools.reduce(operator.add, parts)
        if own.family in ("flow", "steiner-tree"):
            return self._network_utility(own, traders, key)
        if own.family == "nested-ces" and own.nest is not None:
            return self._nest(own.nest, traders, f"{key}nest")
        source = Draw() if own.values is None else own.values
        if own.family == "resource-allocation":
            recipes = self._numbers(source, (traders, goods, own.objects or 3), f"{key}values")
            return ResourceAllocation(
                recipes,
                self._numbers(1.0 if own.payoffs is None else own.payoffs, np.shape(recipes)[::2], f"{key}payoffs"),
            )
        if own.family == "piecewise-linear":
            return self._piecewise(own, source, (traders, goods, own.pieces or 3), key)
        values = self._numbers(source, (traders, goods), f"{key}values")
        if self.section.sample and isinstance(source, str):
            self._check_sample(source, values)
            rows, columns = sample_places(values.to_numpy(), traders, goods, self._streams.generator("sample"))
            values, whole = values.to_numpy()[np.ix_(rows, columns)], self._tables.pop()
            own_amounts = {"budgets": (whole.budgets, rows), "supply": (whole.supply, columns)}
            sampled = {name: x[places] for name, (x, places) in own_amounts.items() if x is not None}
            self._tables.append(dataclasses.replace(whole, **sampled))
        return self._from_table(own, values, key)

    def _piecewise(self, own: Preferences, source: Any, shape: tuple[Any, ...], key: str) -> Utility:
        """Slopes are drawn with the goods on the second axis, as recipes are, and then arranged for their family."""
        slopes, drawn = self._numbers(source, shape, f"{key}values"), isinstance(source, Draw | float)
        if own.pieces is not None and not drawn:
            raise ConfigError(f"market.{key}pieces is only for slopes that are drawn. Remove it.")
        if own.lengths is not None:
            slopes = -jnp.sort(-slopes, axis=2) if drawn else slopes
            return PiecewiseLinear.separable(slopes, self._numbers(own.lengths, np.shape(slopes), f"{key}lengths"))
        slopes = slopes.swapaxes(1, 2) if drawn else slopes
        if isinstance(own.intercepts, str):
            raise ConfigError(f"market.{key}intercepts cannot be a file. Give a list, a number or a distribution.")
        return PiecewiseLinear(slopes, self._numbers(own.intercepts or 0.0, np.shape(slopes)[:2], f"{key}intercepts"))

    def _check_sample(self, file: str, values: Any) -> None:
        """A sample is in a random order and has no names, so the rows of another file could not be matched with it."""
        if not isinstance(values, pd.DataFrame):
            raise ConfigError(f"market.sample needs a dense table, and {file} is sparse. Set market.sample=false.")
        apart = self.section.model_dump(exclude={"values", "parts"})
        if other := next(named_paths(apart), None):
            raise ConfigError(
                f"market.sample draws from {file} alone, so {other[0]} cannot be matched with it. "
                "Put budgets and supplies in that table, or set market.sample=false."
            )

    def _from_table(self, own: Preferences, values: Any, key: str) -> Utility:
        over = None if key else self.over  # Only the market's own family is made again, and not those of its parts.
        if users := own.users_code:
            return self._users_family(users, own.users_arguments, values, over)
        constructor = FAMILIES[own.family].constructor if own.sigma is None else CES.from_elasticity
        settings = own.model_dump(include={"sigma", *FAMILIES[own.family].settings} - {"targets"}, exclude_none=True)
        if own.targets is not None:
            names = labels_of(values).traders or ()
            targets = self._numbers(own.targets, np.shape(values)[:1], f"{key}targets", names)
            settings["targets"] = own.targets if isinstance(own.targets, float) else targets
        if over in settings and all(as_numbers(each) is not None for each in settings.values()):
            arguments = {name: np.array(each, float) for name, each in settings.items()}
            self.recipe = self.files.recipes.of(constructor, as_matrix(values, "values"), arguments, self._dtype)
        return constructor(values, **settings)

    def _users_family(self, users: Own, given: dict[str, Any], values: Any, over: str | None) -> Utility:
        arguments, labels = arguments_for(users, given, over), labels_of(values)
        recipe = self.files.recipes.of(users, as_dense(values, "values").astype(self._dtype), arguments, self._dtype)
        if over in arguments:
            self.recipe = recipe
        return recipe.made().named(labels.traders, labels.goods)

    def _amounts(self, key: str, size: int, names: Sequence[Hashable]) -> Any:
        """The "budgets" or the "supply": as the section gives them, or else as they stand in its tables."""
        source = getattr(self.section, key)
        inside = [table for table in self._tables if getattr(table, key) is not None]
        if source is not None:
            self._remarks += [
                f"{each.reading.file} has its own {key}, but those given apart are used." for each in inside
            ]
            if isinstance(source, Draw) and self._tables:
                self._remarks.append(f"market.{key} is drawn at random, not read. Set market.{key}=null to stop that.")
            return self._numbers(source, (size,), key, names)
        if not inside:
            return None
        # The parts of a mixed market have their own traders, and all else is shared.
        amounts = [getattr(table, key) for table in inside]
        if key == "budgets" and self.section.family == "mixed":
            amounts = [np.concatenate(amounts)]
        if any(len(each) != size or not np.array_equal(each, amounts[0]) for each in amounts):
            raise ConfigError(f"The market's tables do not give one and the same {key} for all. Set market.{key}.")
        return amounts[0]

    @property
    def seeds_are_alike(self) -> bool:
        """Whether every seed's market is sure to have the shapes of the one that was built."""
        return self._streams.only_numbers

    def markets(self, seeds: Sequence[int], dtype: str) -> tuple[Market, Recipe | None] | None:
        """These seeds' markets and recipes, stacked on the host; None if each must be built alone."""
        if (drawn := self._streams.again(seeds, dtype)) is None:
            return None

        def build(given: dict[str, Any]) -> tuple[Market, Recipe | None]:
            builder = Builder(self.section, self.seed, self.files, self.over)
            return builder.market(dtype, given), builder.recipe

        try:
            return on_host(eqx.filter_vmap(build, axis_size=len(seeds))(drawn))
        except jax.errors.JAXTypeError:  # A family's constructor looks at its numbers.
            return None

    def market(self, dtype: str, given: dict[str, Any] | None = None) -> Market:
        """`given` holds numbers, by key, to use in place of drawing them."""
        self._tables, self.readings, self._remarks, self._streams = [], [], [], Streams(self.seed, given or {})
        self._dtype = dtype
        if self.network:
            self.readings += self.network.readings
            self._remarks += [note for note in self.network.notes if not note.startswith(LEFT_OUT)]
        market = self._traded() if self.section.accounts is None else self._produced(self.section.accounts)
        self._remarks += self._unused_sizes(market)
        return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) and x.dtype != dtype else x, market)

    def _unused_sizes(self, market: Market) -> list[str]:
        """These earn a note and no refusal, since an override may put a file in place of a table drawn at that size."""
        s = self.section
        sizes = {"traders": None if s.family == "mixed" else s.traders, "goods": s.goods}
        unused = [
            f"market.{key}"
            for (key, size), own in zip(sizes.items(), market.shape, strict=True)
            if size not in (None, own)
        ]
        note = f"The market's data have their own size, so the config's {' and '.join(unused)} had no effect."
        return [note] * bool(unused)

    def _produced(self, file: str) -> Market:
        economy = self.section.economy or Economy()
        roles = (None if names is None else tuple(names) for names in (economy.consumers, economy.taxes))
        self.accounts = accounts = self.files.accounts(file, *roles, options=self.section.read, balance=economy.balance)
        self.readings.append(accounts.reading)
        return build_economy(accounts, economy, self.section.numeraire)

    def _traded(self) -> Market:
        s, plain = self.section, FisherMarket(self._utility(self.section))
        if s.endowments is not None:
            named = [name for name in (*plain.trader_names, *plain.good_names) if isinstance(name, str)]
            endowments = self._numbers(s.endowments, plain.shape, "endowments", named)
            self._remarks += [
                f"An exchange economy has no budgets or supplies, so those in {table.reading.file} are not used."
                for table in self._tables
                if table.budgets is not None or table.supply is not None
            ]
            if isinstance(endowments, pd.DataFrame):
                endowments = endowments.set_axis(spelled_like(list(endowments), plain.good_names), axis=1)
            return ExchangeMarket(plain.utility, endowments, _good(s.numeraire, plain.good_names))
        budgets = self._amounts("budgets", plain.shape[0], plain.trader_names)
        supply = self._amounts("supply", plain.shape[1], plain.good_names)
        if self.network is not None:
            budgets = self.network.market.budgets if budgets is None and s.family == "flow" else budgets
            supply = self.network.market.supply if supply is None else supply
        if s.bargains:
            points = self._numbers(s.disagreement, plain.shape[:1], "disagreement", plain.trader_names)
            return self._with_quotas(NashBargaining(plain.utility, budgets, supply, points))
        reserves = self._numbers(s.reserves, plain.shape[1:], "reserves", plain.good_names)
        return self._with_quotas(FisherMarket(plain.utility, budgets, supply, reserves))

    def _with_quotas(self, market: FisherMarket | NashBargaining) -> Market:
        for quota in self.section.quotas or ():
            market = market.with_quota(**quota.model_dump())
        return market
