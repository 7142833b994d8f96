"""The keys that state a market."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Annotated, Any, Literal, Self, TypeAlias, get_args

from pydantic import BeforeValidator, Discriminator, Field, Tag, create_model, model_validator

from ..._families.registry import FAMILIES
from ...io import Options
from .registry import Own
from .sections import Count, NonNegative, Numbers, OpenSection, OrAnother, Section, check_keys, check_name
from .sources import Draw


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

ReadOptions: TypeAlias = Annotated[
    Options, BeforeValidator(lambda data: check_keys(data, (field.name for field in dataclasses.fields(Options))))
]
FamilyName: TypeAlias = Literal[*FAMILIES, "sum", "mixed"]  # pyright: ignore[reportInvalidTypeForm]
_SETTINGS = {
    key: tuple(name for name, other in FAMILIES.items() if key in other.settings)
    for family in FAMILIES.values()
    for key in family.settings
}
"""The numbers that registered families take besides their table, such as rho, and the families that take each."""
_OF_PIECES = ("pieces", "intercepts", "lengths")
_OF_ONE_FAMILY = (*_SETTINGS, "sigma", "nest", "objects", "payoffs", *_OF_PIECES, "terminals", "roots", "parts")
NETWORK_FAMILIES = ("flow", "steiner-tree")


class Nest(Section):
    children: list["int | Nest"] = Field(min_length=1)
    elasticity: float
    weights: Source = Draw()


_FIELDS: dict[str, Any] = dict.fromkeys(_SETTINGS, (Numbers | None, None))
_FamilySettings: Any = create_model("_FamilySettings", __base__=OpenSection, **_FIELDS)


class Limits(Section):
    """Each trader's feasible set."""

    total: Source | None = None
    each: Source | None = None
    matrix: list[Any] | str | None = None
    bound: list[Any] | float | None = None

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if (self.matrix is None) != (self.bound is None) or all(value is None for _, value in self):
            raise ValueError("give `total`, `each`, or both `matrix` and `bound`")
        return self


class Preferences(_FamilySettings):
    family: OrAnother[FamilyName] = "linear"
    traders: Count | None = None
    values: Source | None = None
    sigma: Numbers | None = None
    targets: Source | None = None
    limits: Limits | None = None
    nest: Nest | None = None
    objects: Count | None = None
    payoffs: Source | None = None
    pieces: Count | None = None
    intercepts: Source | None = None
    lengths: Source | None = None
    terminals: Count | list[list[int | str]] | None = None
    roots: list[int | str] | None = None
    parts: list["Preferences"] | None = Field(None, min_length=1)

    @classmethod
    def _named_in(cls, data: Mapping[str, Any]) -> Own | None:
        return check_name("family", data.get("family", "linear"), get_args(FamilyName), "family")

    @classmethod
    def _reserved(cls) -> Collection[str]:
        return [key for key in cls.model_fields if key not in _OF_ONE_FAMILY]

    @model_validator(mode="after")
    def _fits_family(self) -> Self:
        if self.users_code:
            return self
        needs = {
            **{
                key: tuple(name for name in users if FAMILIES[name].settings[key])
                for key, users in _SETTINGS.items()
                if key != "rho"
            },
            "nest": ("nested-ces",),
            "terminals": ("steiner-tree",),
            "parts": ("sum", "mixed"),
        }
        resources = ("resource-allocation",)
        self._only(
            {
                **needs,
                **_SETTINGS,
                "sigma": ("ces",),
                "objects": resources,
                "payoffs": resources,
                "roots": ("steiner-tree",),
                **dict.fromkeys(_OF_PIECES, ("piecewise-linear",)),
            },
            self.family,
        )
        if missing := [key for key, users in needs.items() if self.family in users and getattr(self, key) is None]:
            raise ValueError(f"{self.family} needs `{missing[0]}`")
        if self.family == "ces" and (self.rho is None) == (self.sigma is None):
            raise ValueError("ces needs one of `rho` and `sigma`")
        if self.intercepts is not None and self.lengths is not None:
            raise ValueError("give `intercepts` for the least of several pieces, or `lengths` for segments, not both")
        if self.values is not None and self.family in (*NETWORK_FAMILIES, "nested-ces", "sum", "mixed"):
            raise ValueError(f"{self.family} does not use `values`")
        return self


class DemandNest(Section):
    goods: list[int | str] = Field(min_length=1)
    elasticity: NonNegative


Names: TypeAlias = int | str | Annotated[list[int | str], Field(min_length=1)]


class Quota(Section):
    name: str | None = None
    traders: Names
    goods: Names | None = None
    at_least: Annotated[float, Field(ge=0, le=1)] | None = None
    at_most: Annotated[float, Field(ge=0, le=1)] | None = None


class Opening(Section):
    """What an open economy adds."""

    foreign: int | str | list[int | str] | None = None
    tariff_accounts: list[int | str] | None = None
    armington: NonNegative = 2.0
    transformation: NonNegative = 2.0
    tariffs: float | dict[int | str, float] | None = None


class Economy(Section):
    """How to calibrate a table of accounts, and what to change in it."""

    consumers: list[int | str] | None = None
    taxes: list[int | str] | None = None
    balance: Literal["ras", "least-squares"] | None = None
    elasticity: NonNegative = 1.0
    factor_elasticity: NonNegative | None = None
    demand_elasticity: NonNegative = 1.0
    demand_nests: list[DemandNest] = Field(default_factory=list)
    output_taxes: dict[int | str, float] = Field(default_factory=dict)
    input_taxes: dict[int | str, float | dict[int | str, float]] = Field(default_factory=dict)
    growth: dict[int | str, NonNegative] = Field(default_factory=dict)
    open: Opening | None = None

    @model_validator(mode="before")
    @classmethod
    def _textbook_technology(cls, data: Any) -> Any:
        """An open economy's own defaults."""
        is_open = isinstance(data, dict) and data.get("open") is not None
        return {"elasticity": 0.0, "factor_elasticity": 1.0} | data if is_open else data


class MarketSection(Preferences):
    goods: Count | None = None
    sample: bool = False
    budgets: Source | None = None
    supply: Source | None = None
    reserves: Source | None = None
    quotas: list[Quota] | None = None
    bargaining: bool | None = None
    disagreement: Source | None = None
    accounts: str | None = None
    economy: Economy | None = None
    endowments: Source | None = None
    numeraire: int | str | None = None
    network: str | None = None
    demands: str | None = None
    directed: bool | None = None
    read: ReadOptions = Options()

    @property
    def bargains(self) -> bool:
        return self.disagreement is not None if self.bargaining is None else self.bargaining

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        fisher, deal, exchange, production = (
            "a Fisher market",
            "bargaining",
            "an exchange economy",
            "a table of accounts",
        )
        kind = (
            production
            if self.accounts
            else exchange
            if self.endowments is not None
            else deal
            if self.bargains
            else fisher
        )
        users = {
            **dict.fromkeys(("values", "traders", "goods", "limits"), (fisher, deal, exchange)),
            **dict.fromkeys(("budgets", "supply", "quotas"), (fisher, deal)),
            "reserves": (fisher,),
            "disagreement": (deal,),
            "endowments": (exchange,),
            "numeraire": (exchange, production),
            "economy": (production,),
        }
        self._only(users, kind)
        if (self.bargaining and kind != deal) or (kind == production and self.family != "linear"):
            raise ValueError(f"{kind} does not use `{'bargaining' if self.bargaining else 'family'}`. Remove it")
        self._only(dict.fromkeys(("network", "demands", "directed"), (*NETWORK_FAMILIES, "mixed")), self.family)
        if self.network is None and any(each.family in NETWORK_FAMILIES for each in (self, *(self.parts or ()))):
            raise ValueError("flow and steiner-tree need `network`")
        return self


class GeneratedMarket(OpenSection):
    """Every other key is an argument of the generator."""

    generator: str

    @classmethod
    def _named_in(cls, data: Mapping[str, Any]) -> Own | None:
        return check_name("generator", data.get("generator"), (), "generator")

    @classmethod
    def _reserved(cls) -> Collection[str]:
        return ("generator",)


class TradePolicy(Section):
    """A change on the trade across borders among these. A key that is left out means all."""

    importers: Names | None = None
    exporters: Names | None = None
    sectors: Names | None = None
    tariff: Annotated[float, Field(gt=-1, allow_inf_nan=False)] | None = None
    cost: Annotated[float, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if self.tariff is None and self.cost is None:
            raise ValueError("give `tariff`, `cost` or both")
        return self


class TradeSection(OpenSection):
    trade: str
    deficits: bool = True
    new_tariffs: str | None = None
    policy: list[TradePolicy] = Field(default_factory=list)
    read: ReadOptions = Options()

    @classmethod
    def _named_in(cls, data: Mapping[str, Any]) -> Own | None:
        return None

    @classmethod
    def _reserved(cls) -> Collection[str]:
        return ()


def _origin(market: Any) -> str:
    keys = market if isinstance(market, dict) else getattr(type(market), "model_fields", ())
    if "generator" in keys:
        return "by a generator"
    # A user's family may have a parameter of that name.
    return "by tables of trade" if "trade" in keys and "family" not in keys else "by its keys"


AnyMarket: TypeAlias = Annotated[
    Annotated[MarketSection, Tag("by its keys")]
    | Annotated[GeneratedMarket, Tag("by a generator")]
    | Annotated[TradeSection, Tag("by tables of trade")],
    Discriminator(_origin),
]
