"""The keys of a config. `docs/configs.md` is their reference."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import Field, model_validator

from .market_schema import AnyMarket, MarketSection, TradeSection
from .names import METRICS, OF_ACCOUNTS, SOLVERS, WITH_STEP_SIZE
from .registry import Own, own
from .sections import Count, NonNegative, OpenSection, OrAnother, Positive, Section, check_name
from .train_schema import BUILT_IN_MODELS, TrainSection


class SolverSection(OpenSection):
    name: OrAnother[Literal[*SOLVERS]] = "auto"  # pyright: ignore[reportInvalidTypeForm]
    tol: Positive | None = None
    max_steps: Annotated[int, Field(gt=0)] | None = None
    room: NonNegative | None = None
    epsilon: Positive | None = None
    steps: Count | None = None
    strong: bool | None = None
    smoothing: Positive | None = None
    optimizer: Literal["sgd", "adam", "rmsprop", "adagrad"] | None = None
    learning_rate: Positive | None = None
    step: Positive | list[NonNegative] | None = None
    damping: Annotated[float, Field(ge=0, lt=1)] | None = None

    @classmethod
    def _named_in(cls, data: Mapping[str, Any]) -> Own | None:
        return check_name("solver", data.get("name", "auto"), SOLVERS, "name")

    @classmethod
    def _reserved(cls) -> Collection[str]:
        return ("name",)

    @model_validator(mode="after")
    def _fits_solver(self) -> Self:
        if self.users_code:
            return self
        certifying = ("auto", "newton", "interior-point", "ellipsoid", "proportional-response", "price-updates")
        owners = dict.fromkeys(("epsilon", "steps", "strong"), ("tatonnement",)) | dict.fromkeys(
            ("optimizer", "learning_rate"), ("price-updates",)
        )
        owners |= {"step": WITH_STEP_SIZE, "damping": ("proportional-response",)}
        if self.name in WITH_STEP_SIZE and self.step is None:
            raise ValueError(f"the solver {self.name} needs a `step`")
        self._only(
            {
                **owners,
                "tol": (*certifying, *WITH_STEP_SIZE),
                "room": ("auto", "interior-point"),
                "smoothing": ("smoothed",),
            },
            self.name,
        )
        return self


class DynamicsSection(Section):
    duration: Positive = 50.0
    samples: Count = 500
    substeps: Count = 10
    init: list[Positive] | None = None


class _Optimization(Section):
    steps: Count = 200
    learning_rate: Positive = 0.05


class SimulateSection(Section):
    steps: Count = 1000
    every: Count = 1
    init: list[Positive] | None = None
    excess: Positive = 0.05


class OnlineSection(Section):
    rule: Literal["pace", "dual-descent"] = "pace"
    step: Positive | None = None
    smoothing: NonNegative = 0.0
    every: Count = 1

    @model_validator(mode="after")
    def _fits_rule(self) -> Self:
        self._only({"step": ("dual-descent",)}, self.rule)
        if self.rule == "dual-descent" and self.step is None:
            raise ValueError("the rule dual-descent needs a `step`")
        return self


class ScheduleSection(_Optimization):
    length: Count = 12
    markets: Count = 64
    held_out: Count = 256
    spread: NonNegative = 0.3


class DesignSection(_Optimization):
    over: OrAnother[Literal["budgets", "supply", "endowments", "values", "reserves"]]
    objective: OrAnother[Literal["nash", "utilitarian", "egalitarian", "revenue", "prices", "utilities"]]
    minimize: bool | None = None
    target: list[Positive] | None = None
    softness: float = Field(0.02, ge=0)
    fallback: NonNegative | None = None
    add: Positive | None = None
    fixed_total: bool = False
    lower: float | None = None
    upper: float | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_name("metric", self.objective, (*METRICS, "prices", "utilities"), "objective")
        if self.target is not None and self.minimize is not None:
            raise ValueError("the distance from a `target` is always minimised; remove `minimize`")
        if (self.target is None) == (self.objective in ("prices", "utilities")):
            raise ValueError("`target` goes with the objectives prices and utilities, and only with them")
        self._only({"fallback": ("revenue",)}, self.objective)
        if self.add is not None and (self.fixed_total or self.lower is not None):
            raise ValueError("`add` fixes the total and the lower bounds itself; remove `fixed_total` and `lower`")
        return self

    @property
    def maximizes(self) -> bool:
        return self.target is None and not self.minimize


class InverseSection(_Optimization):
    observations: Count = 24
    spread: Positive = 1.0
    noise: float = Field(default=0.0, ge=0)
    observed: str | None = None
    fit: list[str] | None = Field(None, min_length=1)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.fit is not None and self.observed is None:
            raise ValueError("`fit` goes with a file of `observed` markets")
        return self


class IntervalsSection(Section):
    over: Literal["goods", "traders"] = "goods"
    draws: Annotated[int, Field(ge=2, le=10**6)] = 1000
    level: Annotated[float, Field(gt=0, lt=1)] = 0.95


class EqualYield(Section):
    by: Literal["output_taxes", "input_taxes", "scale"] = "output_taxes"
    of: list[int | str] | None = Field(None, min_length=1)
    revenue: float | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._only({"of": ("output_taxes", "input_taxes")}, self.by)
        if self.by == "input_taxes" and self.of is None:
            raise ValueError("list the goods to tax under `of`")
        return self


class WageFloor(Section):
    factor: int | str
    floor: Positive = 1.0
    unemployment: Annotated[float, Field(ge=0, lt=1)] = 0.0


class InstrumentsSection(Section):
    equal_yield: EqualYield | None = None
    wage_floor: WageFloor | None = None

    @model_validator(mode="after")
    def _some(self) -> Self:
        if self.equal_yield is None and self.wage_floor is None:
            raise ValueError("give `equal_yield`, `wage_floor` or both")
        return self


class TariffWarSection(_Optimization):
    regions: list[int | str] | None = Field(None, min_length=1)
    rounds: Annotated[int, Field(ge=0, le=1000)] = 5
    upper: Positive = 2.0
    learning_rate: Positive = 0.02


class ManipulationSection(_Optimization):
    trader: int = Field(0, ge=0)


class GradientSection(Section):
    over: OrAnother[Literal["supply", "budgets"]] = "supply"
    objective: OrAnother[Literal["nash", "utilitarian", "egalitarian", "revenue"]]

    @model_validator(mode="after")
    def _known_objective(self) -> Self:
        check_name("metric", self.objective, METRICS, "objective")
        return self


class TaxationSection(Section):
    revenue: float = Field(gt=0, lt=1)
    sectors: list[int | str] | None = Field(None, min_length=1)
    steps: Count = 60


class Plot(Section):
    name: str = Field(pattern=r"^[\w-]{1,64}$")
    title: str | None = None
    table: str = "summary"
    x: str
    y: list[str] = Field(min_length=1)
    by: list[str] = Field(default_factory=list)
    cases: list[str] | None = None
    against: str | Annotated[dict[str, Any], Field(min_length=1)] | None = None
    points: bool = False
    log: Literal["none", "x", "y", "both"] = "none"
    band: Literal["range", "ci95"] = "range"
    format: Literal["png", "pdf", "svg"] = "png"
    xlabel: str | None = None
    ylabel: str | None = None
    labels: dict[str, str] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _interval_of_a_difference(cls, data: Any) -> Any:
        return {"band": "ci95"} | data if isinstance(data, dict) and data.get("against") else data

    @property
    def baseline(self) -> dict[str, Any]:
        """The columns and values that pick out the rows to subtract. A name alone is that of a case."""
        return {"case": self.against} if isinstance(self.against, str) else self.against or {}


class Devices(Section):
    shard: Literal["markets", "traders"] = "markets"
    cpus: Count | None = None
    coordinator: str | None = None
    processes: Count | None = None
    process: Annotated[int, Field(ge=0)] | None = None

    @model_validator(mode="after")
    def _whole_cluster(self) -> Self:
        if len({self.coordinator is None, self.processes is None, self.process is None}) > 1:
            raise ValueError("`coordinator`, `processes` and `process` go together")
        return self


Sweep: TypeAlias = dict[str, Annotated[list[Any], Field(min_length=1)]]
TASKS = (
    "dynamics",
    "simulate",
    "online",
    "schedule",
    "design",
    "inverse",
    "manipulation",
    "taxation",
    "gradient",
    "intervals",
    "instruments",
    "tariff_war",
    "train",
)


class Case(Section):
    name: str
    set: dict[str, Any] = Field(default_factory=dict)
    sweep: Sweep = Field(default_factory=dict)


class Config(Section):
    name: str | None = None
    description: str = ""
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    seeds: Count = 1
    dtype: Literal["float64", "float32"] = "float64"
    market: AnyMarket
    solver: SolverSection = SolverSection()
    metrics: list[str] | None = None
    compare: bool = False
    allocation: bool | None = None
    whole: bool | Literal["lottery"] | None = None
    dynamics: DynamicsSection | None = None
    simulate: SimulateSection | None = None
    online: OnlineSection | None = None
    schedule: ScheduleSection | None = None
    design: DesignSection | None = None
    inverse: InverseSection | None = None
    manipulation: ManipulationSection | None = None
    gradient: GradientSection | None = None
    taxation: TaxationSection | None = None
    intervals: IntervalsSection | None = None
    instruments: InstrumentsSection | None = None
    tariff_war: TariffWarSection | None = None
    train: TrainSection | None = None
    sweep: Sweep = Field(default_factory=dict)
    cases: list[Case] = Field(default_factory=list)
    plots: list[Plot] = Field(default_factory=list)
    chunk_size: Count | None = None
    devices: Devices | None = None

    @model_validator(mode="before")
    @classmethod
    def _no_market_beside_a_generator(cls, data: Any) -> Any:
        """A training that has a generator of its own needs no `market`."""
        training = data.get("train") if isinstance(data, dict) else None
        return {"market": {}} | data if isinstance(training, dict) and training.get("generator") else data

    @model_validator(mode="after")
    def _fits_training(self) -> Self:
        if self.train is None:
            return self
        if self.train.generator and self.market != MarketSection():
            raise ValueError("`market` and train.generator both say where the rows come from; keep one")
        if self.devices and (self.devices.coordinator or self.devices.shard == "traders"):
            raise ValueError("`train` shares its minibatches among one host's devices; keep only devices.cpus")
        if unused := [key for key in ("allocation", "whole", "chunk_size") if getattr(self, key)]:
            raise ValueError(f"`{unused[0]}` does not apply to `train`. Remove it")
        return self

    @model_validator(mode="after")
    def _one_task(self) -> Self:
        if len(tasks := [task for task in TASKS if getattr(self, task) is not None]) > 1:
            raise ValueError(f"`{tasks[0]}` and `{tasks[1]}` are separate studies; keep one")
        if self.schedule is not None and not (
            self.solver.name in WITH_STEP_SIZE and isinstance(self.solver.step, float)
        ):
            raise ValueError(
                f"`schedule` needs one `step` to start from, and a solver among {', '.join(WITH_STEP_SIZE)}"
            )
        for name in self.metrics or ():
            check_name("metric", name, METRICS, "metrics")
        of_accounts = [*{"taxation", "instruments"}.intersection(tasks), *(set(self._metrics_used) & set(OF_ACCOUNTS))]
        if of_accounts and not self.has_accounts:
            raise ValueError(f"`{of_accounts[0]}` needs a table of accounts. Set market.accounts")
        if isinstance(self.market, TradeSection):
            unused = [key for key in (*tasks, "compare", "allocation", "whole", "devices") if getattr(self, key)]
            unused += [name for name in self.metrics or () if not own("metric", name)]
            if unused := [key for key in unused if key != "tariff_war"]:
                raise ValueError(f"`{unused[0]}` does not apply to tables of trade. Remove it")
        elif self.tariff_war is not None:
            raise ValueError("`tariff_war` needs tables of trade. Set market.trade")
        return self

    @model_validator(mode="after")
    def _nothing_lost(self) -> Self:
        for key in ("cases", "plots"):
            if twice := [name for name, count in Counter(x.name for x in getattr(self, key)).items() if count > 1]:
                raise ValueError(f"two {key} are named {twice[0]!r}. Give each its own name")
        return self

    @property
    def has_accounts(self) -> bool:
        return isinstance(self.market, MarketSection) and self.market.accounts is not None

    @property
    def over(self) -> str | None:
        """What its study varies."""
        study = self.design or self.gradient
        return study.over.removeprefix("market.") if study else None

    @property
    def _metrics_used(self) -> list[str]:
        objectives = [study.objective for study in (self.design, self.gradient) if study]
        return [*(self.metrics or ()), *objectives, *([self.train.objective.name] if self.train else [])]

    @property
    def sections(self) -> list[OpenSection]:
        """Those that may name the user's code."""
        found: list[OpenSection] = [self.solver, self.market]
        if self.train:
            found += filter(None, (self.train.model, self.train.generator, self.train.objective))
        for section in found:  # It grows, since parts may have parts.
            found += vars(section).get("parts") or ()
        return found

    @property
    def users_code(self) -> tuple[Own, ...]:
        named = [*(section.users_code for section in self.sections), *(own("metric", x) for x in self._metrics_used)]
        return tuple(each for each in named if each and each not in BUILT_IN_MODELS.values())

    @property
    def pictures(self) -> list[Plot]:
        """The plots that are asked for, and the usual ones of this kind of run."""
        usual = []
        if self.has_accounts:
            usual = [
                ("price-changes", "Prices, in percent from the benchmark", "goods", "good", ["price_change"]),
                ("level-changes", "Output, in percent from the benchmark", "producers", "producer", ["level_change"]),
                ("welfare", "Equivalent variation, in percent of income", "traders", "trader", ["welfare_change"]),
            ]
        plots = [Plot(name=name, title=title, table=table, x=x, y=y, by=["run"]) for name, title, table, x, y in usual]
        if isinstance(self.market, TradeSection):
            labels, by = {"real_income_percent": "real income", "real_wage_percent": "real wage"}, [*self.sweep]
            shown = {"table": "regions", "x": "region", "y": list(labels), "by": ["case"] * bool(self.cases) + by}
            plots.append(Plot(name="regions", ylabel="change (%)", labels=labels, **shown))
        if self.train is not None:
            by = [*["case"] * bool(self.cases), *self.sweep]
            title = "On the markets held out"
            plots.append(Plot(name="learning", title=title, table="held_out", x="step", y=["objective"], by=by))
        if self.inverse is not None and self.inverse.observed is not None:
            plots.append(
                Plot(
                    name="fit",
                    title="Log prices and budget shares",
                    table="fit",
                    x="observed",
                    y=["fitted"],
                    points=True,
                )
            )
        return [*self.plots, *(each for each in plots if each.name not in {plot.name for plot in self.plots})]
