"""What the sections of a config have in common."""

import difflib
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Annotated, Any, TypeAlias, TypeVar

from pydantic import BaseModel, ConfigDict, Field, PlainSerializer, WrapValidator, model_validator
from pydantic_core import PydanticCustomError

from .registry import Kind, Own, own, unknown

Count: TypeAlias = Annotated[int, Field(gt=0, lt=2**31)]
Positive: TypeAlias = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative: TypeAlias = Annotated[float, Field(ge=0, allow_inf_nan=False)]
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


def _any_name(value: Any, validate: Callable[[Any], Any]) -> Any:
    return value if isinstance(value, str) else validate(value)


T = TypeVar("T")
OrAnother: TypeAlias = Annotated[T, WrapValidator(_any_name), PlainSerializer(str)]
"""A `Literal` of the usual names, where the section checks any other name itself."""


def check_name(kind: Kind, name: Any, built_in: Collection[str], key: str) -> Own | None:
    """The user's code of this name; None if it is built in."""
    if (users := own(kind, name)) is None and not (isinstance(name, str) and name in built_in):
        raise PydanticCustomError("unknown_name", "{message}", {"key": key, "message": unknown(kind, name, built_in)})
    return users


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, ser_json_inf_nan="constants")

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        return check_keys(data, cls._keys_for(data)) if isinstance(data, dict) else data

    @classmethod
    def _keys_for(cls, data: dict[str, Any]) -> Iterable[str]:
        return cls.model_fields

    def _only(self, owners: dict[str, tuple[str, ...]], choice: str) -> None:
        """Refuse a key that the chosen family or solver would ignore."""
        for key, users in owners.items():
            if getattr(self, key) is not None and choice not in users:
                message = "{choice} does not use this key; it is for {users}. Remove it"
                raise PydanticCustomError(
                    "unused_key", message, {"key": key, "choice": choice, "users": ", ".join(users)}
                )


class OpenSection(Section):
    """One that may name code of the user's, whose parameters are then keys too."""

    model_config = ConfigDict(extra="allow")

    @classmethod
    def _named_in(cls, data: Mapping[str, Any]) -> Own | None:
        """Raises for a name that is neither built in nor registered."""
        raise NotImplementedError

    @classmethod
    def _reserved(cls) -> Collection[str]:
        """The keys that keep their meaning, and so are never passed to the user's code."""
        raise NotImplementedError

    @classmethod
    def _keys_for(cls, data: dict[str, Any]) -> Iterable[str]:
        if (users := cls._named_in(data)) is None:
            return cls.model_fields
        if taken := [key for key in users.parameters if key in cls._reserved()]:
            raise ValueError(f"{users} has a parameter `{taken[0]}`, which is a key of this section. Rename it")
        return [*users.parameters, *cls._reserved(), *(map(str, data) if users.takes_any_key else ())]

    @property
    def users_code(self) -> Own | None:
        return self._named_in(vars(self))

    @property
    def users_arguments(self) -> dict[str, Any]:
        return {key: value for key, value in self if value is not None and key not in self._reserved()}
