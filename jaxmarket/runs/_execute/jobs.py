"""Each run's market and solver, and the padded shape in which a sweep over sizes shares one program."""

import functools
import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..._api.stacking import frame_for, grouped
from ..._api.summary import price_level
from ..._markets import Market
from ..._solvers.auto import Auto
from ..._solvers.base import AbstractSolver, NewtonType
from .._build.lessons import Lessons
from .._build.markets import Builder, Files
from .._build.recipes import Generating
from .._build.sizes import require_room_for_study
from .._build.solvers import build_solver
from .._build.world import WorldBuilder
from .._config.market_schema import MarketSection, TradeSection
from .._config.reading import SweepPoint
from .._config.schema import TASKS, Config
from .._studies.fitting import observed_arrays

_ENTRIES_PER_COMPILATION = 10**7  # Solving markets with so many values in all takes about as long as compiling.


class Job(NamedTuple):
    """One market of a run.

    Attributes:
        facts: Arrays that its study needs from files, beside the market.
        frame: A padded market whose program it shares, if it does.
    """

    run: int
    point: SweepPoint
    market: Any
    solver: AbstractSolver
    builder: Builder | Generating | WorldBuilder | Lessons
    facts: Any = None
    frame: Market | None = None

    @property
    def notes(self) -> list[str]:
        return [*self.builder.notes, *self.point.notes, *price_level(self.market)]

    @property
    def is_quick(self) -> bool:
        """Whether it is one solve of some tens of steps."""
        return isinstance(self.solver, Auto | NewtonType) and all(
            getattr(self.point.config, task) is None for task in TASKS
        )

    @property
    def compiled_market(self) -> Any:
        return self.market if self.frame is None else self.frame

    @property
    def signature(self) -> Any:
        """Jobs with equal signatures can be stacked."""
        return self._signature(self.market), self.frame and self.frame.shape

    @property
    def program(self) -> Any:
        """Jobs for which this is equal share a compilation."""
        return self._signature(self.compiled_market)

    def _signature(self, market: Any) -> Any:
        leaves, structure = jax.tree.flatten((market, self.solver, self.builder.recipe, self.facts))
        shapes = tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        config = self.point.config
        work = config.model_dump_json(include={"metrics", "compare", "allocation", "whole", *TASKS})
        return work, tuple(each for each in config.users_code if each.kind == "metric"), structure, shapes


class Jobs:
    """Builds any run's job. Equal sections share their files, traces and solvers."""

    def __init__(self, config: Config, points: Sequence[SweepPoint]):
        self._seeds, self._points = range(config.seed, config.seed + config.seeds), points
        self._files, self._solvers = Files(config.seed), dict[str, AbstractSolver]()

    def __len__(self) -> int:
        return len(self._points) * len(self._seeds)

    def __call__(self, run: int) -> Job:
        job = self._alone(run)
        require_room_for_study(job.point.config, job.market)
        return job._replace(frame=self._frames.get(_kind(job.point.config))) if _can_share(job) else job

    def _alone(self, run: int) -> Job:
        point, seed = self._points[run // len(self._seeds)], self._seeds[run % len(self._seeds)]
        config = point.config
        if (key := config.solver.model_dump_json()) not in self._solvers:
            self._solvers[key] = build_solver(config.solver)
        if config.inverse is not None and config.inverse.observed is not None:
            return self._observed(run, point, seed, self._solvers[key])
        builder, facts = self._builder(config, config.market, seed), None
        market = builder.market(config.dtype)
        if config.instruments is not None and isinstance(builder, Builder) and (accounts := builder.accounts):
            facts = np.asarray((accounts.outputs - accounts.inputs).to_numpy().sum(), config.dtype)  # Its taxes.
        return Job(run, point, market, self._solvers[key], builder, facts)

    def _observed(self, run: int, point: SweepPoint, seed: int, solver: AbstractSolver) -> Job:
        """Without values of its own, the market takes its size and names from the observations, and starts even."""
        config, section = point.config, point.config.market
        assert config.inverse is not None
        read = functools.partial(
            self._files.observations, config.inverse.observed, options=getattr(section, "read", None)
        )
        if isinstance(section, MarketSection) and section.values is None:
            sizes = {
                "traders": section.traders or len(read().traders) or 1,
                "goods": section.goods or len(read().goods),
            }
            section = section.model_copy(update=sizes | {"values": 1.0})
        builder = self._builder(config, section, seed)
        market: Any = builder.market(config.dtype)
        labels = market.utility._labels
        seen = read(labels.traders, labels.goods)
        facts = observed_arrays(seen, market)
        named = market.utility.named(seen.traders if len(seen.traders) == market.shape[0] else None, seen.goods)
        point = point._replace(notes=(*point.notes, str(seen.reading)))
        return Job(run, point, eqx.tree_at(lambda each: each.utility, market, named), solver, builder, facts)

    def _builder(self, config: Config, section: Any, seed: int) -> Builder | Generating | WorldBuilder | Lessons:
        if config.train is not None:
            return Lessons(config.train, section, seed, self._files)
        if isinstance(section, MarketSection):
            return Builder(section, seed, self._files, config.over)
        if isinstance(section, TradeSection):
            return WorldBuilder(section, seed, self._files)
        return Generating(
            section.users_code, section.users_arguments, seed, self._seeds, self._files.recipes, config.over
        )

    @functools.cached_property
    def _frames(self) -> dict[str, Market]:
        """By kind of point. They follow from the whole sweep, so every part and resumption of a run has the same."""
        firsts: dict[str, int] = {}
        for number, point in enumerate(self._points):
            firsts.setdefault(_kind(point.config), number)
        if len(firsts) == 1 or all(point.config.train for point in self._points):
            return {}
        jobs = {kind: self._alone(number * len(self._seeds)) for kind, number in firsts.items()}
        kinds = [kind for kind, job in jobs.items() if _can_share(job)]
        markets, frames = [jobs[kind].market for kind in kinds], {}
        runs = len(self._points) * len(self._seeds) / len(firsts)
        for group in grouped(markets) if kinds else ():
            sizes, frame = [math.prod(markets[k].shape) for k in group], frame_for([markets[k] for k in group])
            wasted = runs * (len(group) * math.prod(frame.shape) - sum(sizes))
            if 0 < wasted < _ENTRIES_PER_COMPILATION * (len({markets[k].shape for k in group}) - 1):
                frames |= {kinds[k]: frame for k in group}
        return frames


def _can_share(job: Job) -> bool:
    config = job.point.config
    alike = isinstance(job.market, Market) and job.builder.seeds_are_alike
    return alike and job.is_quick and not (config.whole or config.devices)


def _kind(config: Config) -> str:
    """Points of one kind differ only in floats, which change no shape."""
    return json.dumps(json.loads(config.model_dump_json(include={"market", "solver", *TASKS}), parse_float=lambda _: 0))
