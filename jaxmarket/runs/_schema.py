"""The keys of a config. `docs/configs.md` is their reference."""

import dataclasses
import difflib
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag, create_model, field_validator, model_validator
from pydantic_core import PydanticCustomError

from .._utilities.registry import FAMILIES
from ..io import Options

Count: TypeAlias = Annotated[int, Field(gt=0, lt=2**31)]
Positive: TypeAlias = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Numbers: TypeAlias = float | list[float]


def check_keys(data: Any, valid: Iterable[str]) -> Any:
    valid = list(valid)
    for key in data if isinstance(data, dict) else ():
        if key not in valid:
            nearest = difflib.get_close_matches(str(key).lower(), valid, 1, 0)[0]
            message = "unknown key. Did you mean '{nearest}'? The keys here are {valid}"
            raise PydanticCustomError(
                "unknown_key", message, {"key": key, "nearest": nearest, "valid": ", ".join(valid)}
            )
    return data


class Section(BaseModel):
    model_config = ConfigDict(frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        return check_keys(data, cls.model_fields)

    def _only(self, owners: dict[str, tuple[str, ...]], choice: str) -> None:
        """Refuse a key that the chosen family or solver would ignore."""
        for key, users in owners.items():
            if getattr(self, key) is not None and choice not in users:
                message = "{choice} does not use this key; it is for {users}. Remove it"
                raise PydanticCustomError(
                    "unused_key", message, {"key": key, "choice": choice, "users": ", ".join(users)}
                )


class Draw(Section):
    """Seeded random numbers."""

    distribution: Literal["uniform", "log-uniform", "integers"] = "uniform"
    low: float = Field(default=0.0, ge=0, allow_inf_nan=False)
    high: Positive = 1.0
    density: float = Field(default=1.0, gt=0, le=1)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low > self.high or (self.distribution == "log-uniform" and self.low == 0):
            raise ValueError("low must be at most high, and above 0 for log-uniform")
        return self


def _kind(source: Any) -> str:
    return (
        "draw"
        if isinstance(source, dict | Draw)
        else "file"
        if isinstance(source, str)
        else "list"
        if isinstance(source, list)
        else "number"
    )


Source: TypeAlias = Annotated[
    Annotated[Draw, Tag("draw")]
    | Annotated[str, Tag("file")]
    | Annotated[list[Any], Tag("list")]
    | Annotated[float, Tag("number")],
    Discriminator(_kind),
]
"""Where numbers come from: a generator, a file, a list, or one number for all."""

FamilyName: TypeAlias = Literal[*FAMILIES, "sum", "mixed"]  # pyright: ignore[reportInvalidTypeForm]
_SETTINGS = {
    key: tuple(name for name, other in FAMILIES.items() if key in other.settings)
    for family in FAMILIES.values()
    for key in family.settings
}
"""The numbers that registered families take besides their table, such as rho, and the families that take each."""
NETWORK_FAMILIES = ("flow", "steiner-tree")


class Nest(Section):
    children: list["int | Nest"] = Field(min_length=1)
    elasticity: float
    weights: Source = Draw()


_FIELDS: dict[str, Any] = dict.fromkeys(_SETTINGS, (Numbers | None, None))
_FamilySettings: Any = create_model("_FamilySettings", __base__=Section, **_FIELDS)


class Preferences(_FamilySettings):
    family: FamilyName = "linear"
    traders: Count | None = None
    values: Source | None = None
    sigma: Numbers | None = None
    nest: Nest | None = None
    objects: Count | None = None
    payoffs: Source | None = None
    terminals: Count | list[list[int | str]] | None = None
    roots: list[int | str] | None = None
    parts: list["Preferences"] | None = Field(None, min_length=1)

    @model_validator(mode="after")
    def _fits_family(self) -> Self:
        needs = {
            **{key: users for key, users in _SETTINGS.items() if key != "rho"},
            "nest": ("nested-ces",),
            "terminals": ("steiner-tree",),
            "parts": ("sum", "mixed"),
        }
        resources = ("resource-allocation",)
        self._only(
            {
                **needs,
                "rho": _SETTINGS["rho"],
                "sigma": ("ces",),
                "objects": resources,
                "payoffs": resources,
                "roots": ("steiner-tree",),
            },
            self.family,
        )
        if missing := [key for key, users in needs.items() if self.family in users and getattr(self, key) is None]:
            raise ValueError(f"{self.family} needs `{missing[0]}`")
        if self.family == "ces" and (self.rho is None) == (self.sigma is None):
            raise ValueError("ces needs one of `rho` and `sigma`")
        if self.values is not None and self.family in (*NETWORK_FAMILIES, "nested-ces", "sum", "mixed"):
            raise ValueError(f"{self.family} does not use `values`")
        return self


class MarketSection(Preferences):
    goods: Count | None = None
    sample: bool = False
    budgets: Source | None = None
    supply: Source | None = None
    endowments: Source | None = None
    numeraire: int | str | None = None
    network: str | None = None
    demands: str | None = None
    directed: bool | None = None
    read: Options = Options()

    @field_validator("read", mode="before")
    @classmethod
    def _known_options(cls, data: Any) -> Any:
        return check_keys(data, (field.name for field in dataclasses.fields(Options)))

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kind = "a Fisher market" if self.endowments is None else "an exchange economy"
        self._only(
            {"budgets": ("a Fisher market",), "supply": ("a Fisher market",), "numeraire": ("an exchange economy",)},
            kind,
        )
        self._only(dict.fromkeys(("network", "demands", "directed"), (*NETWORK_FAMILIES, "mixed")), self.family)
        if self.network is None and any(each.family in NETWORK_FAMILIES for each in (self, *(self.parts or ()))):
            raise ValueError("flow and steiner-tree need `network`")
        return self


class SolverSection(Section):
    name: Literal[
        "auto",
        "newton",
        "interior-point",
        "tatonnement",
        "smoothed",
        "ellipsoid",
        "proportional-response",
        "price-updates",
    ] = "auto"
    tol: Positive | None = None
    max_steps: Annotated[int, Field(gt=0)] | None = None
    epsilon: Positive | None = None
    steps: Count | None = None
    strong: bool | None = None
    smoothing: Positive | None = None
    optimizer: Literal["sgd", "adam", "rmsprop", "adagrad"] | None = None
    learning_rate: Positive | None = None

    @model_validator(mode="after")
    def _fits_solver(self) -> Self:
        certifying = ("auto", "newton", "interior-point", "ellipsoid", "proportional-response", "price-updates")
        owners = dict.fromkeys(("epsilon", "steps", "strong"), ("tatonnement",)) | dict.fromkeys(
            ("optimizer", "learning_rate"), ("price-updates",)
        )
        self._only({**owners, "tol": certifying, "smoothing": ("smoothed",)}, self.name)
        return self


class DynamicsSection(Section):
    duration: Positive = 50.0
    samples: Count = 500
    substeps: Count = 10
    init: list[Positive] | None = None


class _Optimization(Section):
    steps: Count = 200
    learning_rate: Positive = 0.05


class DesignSection(_Optimization):
    over: Literal["budgets", "supply", "endowments", "values"]
    objective: Literal["nash", "utilitarian", "egalitarian", "revenue", "prices", "utilities"]
    target: list[Positive] | None = None
    softness: float = Field(0.02, ge=0)
    add: Positive | None = None
    fixed_total: bool = False
    lower: float | None = None
    upper: float | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.target is None) == (self.objective in ("prices", "utilities")):
            raise ValueError("`target` goes with the objectives prices and utilities, and only with them")
        if self.add is not None and (self.fixed_total or self.lower is not None):
            raise ValueError("`add` fixes the total and the lower bounds itself; remove `fixed_total` and `lower`")
        return self


class InverseSection(_Optimization):
    observations: Count = 24
    spread: Positive = 1.0
    noise: float = Field(default=0.0, ge=0)


class ManipulationSection(_Optimization):
    trader: int = Field(0, ge=0)


class Plot(Section):
    name: str = Field(pattern=r"^[\w-]{1,64}$")
    title: str | None = None
    table: str = "summary"
    x: str
    y: list[str] = Field(min_length=1)
    by: list[str] = []
    cases: list[str] | None = None
    points: bool = False
    log: Literal["none", "x", "y", "both"] = "none"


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
TASKS = ("dynamics", "design", "inverse", "manipulation")


class Case(Section):
    name: str
    set: dict[str, Any] = {}
    sweep: Sweep = {}


class Config(Section):
    name: str | None = None
    description: str = ""
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    seeds: Count = 1
    dtype: Literal["float64", "float32"] = "float64"
    market: MarketSection
    solver: SolverSection = SolverSection()
    compare: bool = False
    allocation: bool | None = None
    dynamics: DynamicsSection | None = None
    design: DesignSection | None = None
    inverse: InverseSection | None = None
    manipulation: ManipulationSection | None = None
    sweep: Sweep = {}
    cases: list[Case] = []
    plots: list[Plot] = []
    chunk_size: Count | None = None
    devices: Devices | None = None

    @model_validator(mode="after")
    def _one_task(self) -> Self:
        if len(tasks := [task for task in TASKS if getattr(self, task) is not None]) > 1:
            raise ValueError(f"`{tasks[0]}` and `{tasks[1]}` are separate studies; keep one")
        return self
