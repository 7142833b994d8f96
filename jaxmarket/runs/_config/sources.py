"""The keys of a seeded random source of numbers."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from .sections import NonNegative, Positive, Section

_BETWEEN = {"low": 0.0, "high": 1.0}
_DEFAULTS: dict[str, dict[str, float]] = {
    "uniform": _BETWEEN,
    "log-uniform": _BETWEEN,
    "integers": _BETWEEN,
    "normal": {"mean": 1.0, "std": 1.0},
    "log-normal": {"mean": 0.0, "std": 1.0},
    "pareto": {"shape": 2.0, "scale": 1.0},
    "dirichlet": {"concentration": 1.0},
}


class Draw(Section):
    """Seeded random numbers."""

    distribution: Literal[*_DEFAULTS] = "uniform"  # pyright: ignore[reportInvalidTypeForm]
    low: NonNegative | None = None
    high: Positive | None = None
    mean: float | None = Field(default=None, allow_inf_nan=False)
    std: Positive | None = None
    shape: Positive | None = None
    scale: Positive | None = None
    concentration: Positive | None = None
    density: float = Field(default=1.0, gt=0, le=1)

    @model_validator(mode="before")
    @classmethod
    def _with_defaults(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        given = {key: value for key, value in data.items() if value is not None}
        return _DEFAULTS.get(str(data.get("distribution", "uniform")), {}) | given

    @model_validator(mode="after")
    def _fits_distribution(self) -> Self:
        keys = dict.fromkeys(key for own in _DEFAULTS.values() for key in own)
        users = {key: tuple(name for name, own in _DEFAULTS.items() if key in own) for key in keys}
        self._only(users, self.distribution)
        if (self.low or 0) > (self.high or 0) or (self.distribution == "log-uniform" and self.low == 0):
            raise ValueError("low must be at most high, and above 0 for log-uniform")
        return self
