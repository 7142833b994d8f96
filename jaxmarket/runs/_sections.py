"""What the sections of a config have in common."""

import difflib
from collections.abc import Iterable
from typing import Annotated, Any, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, model_validator
from pydantic_core import PydanticCustomError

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
