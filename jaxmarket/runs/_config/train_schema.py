"""The keys of a config's `train` section."""

from collections.abc import Collection, Mapping
from typing import Annotated, Any, ClassVar, Literal, TypeVar

from pydantic import BeforeValidator

from .._studies.subsidies import Subsidies
from .names import METRICS
from .registry import Kind, Own, own
from .sections import Count, NonNegative, OpenSection, Section, check_name

BUILT_IN_MODELS = {"subsidies": Own("model", "subsidies", Subsidies)}
NAMED_KEYS = ("train.model", "train.generator", "train.objective")
"""The keys that take a name, or a mapping with the `name` and its arguments."""


class Named(OpenSection):
    """The name of some code. Every other key is one of its arguments."""

    kind: ClassVar[Kind]
    name: str

    @classmethod
    def _named_in(cls, data: Mapping[str, Any]) -> Own | None:
        return check_name(cls.kind, data.get("name"), (), "name")

    @classmethod
    def _reserved(cls) -> Collection[str]:
        return ("name",)

    @classmethod
    def _keys_for(cls, data: dict[str, Any]) -> Any:
        return ("name",) if cls._named_in(data) is None else super()._keys_for(data)


class NamedGenerator(Named):
    kind = "generator"


class NamedModel(Named):
    kind = "model"

    @classmethod
    def _named_in(cls, data: Mapping[str, Any]) -> Own | None:
        return check_name("model", data.get("name"), BUILT_IN_MODELS, "name") or BUILT_IN_MODELS[data["name"]]


class NamedObjective(Named):
    """A metric is an objective too, which does not look at its row."""

    kind = "objective"

    @classmethod
    def _named_in(cls, data: Mapping[str, Any]) -> Own | None:
        name = data.get("name")
        if own("objective", name) is None and own("metric", name):
            return None
        return check_name("objective", name, METRICS, "name")


T = TypeVar("T")
_OrItsName = Annotated[T, BeforeValidator(lambda given: {"name": given} if isinstance(given, str) else given)]


class TrainSection(Section):
    model: _OrItsName[NamedModel]
    generator: _OrItsName[NamedGenerator] | None = None
    objective: _OrItsName[NamedObjective]
    minimize: bool = False
    markets: Count = 1024
    held_out: Count = 256
    steps: Count = 500
    batch_size: Count = 32
    optimizer: Literal["adam", "sgd", "rmsprop", "adagrad"] = "adam"
    learning_rate: NonNegative = 0.01
    validate_every: Count = 25
