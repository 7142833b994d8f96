"""Which devices can solve in float64."""

from ..._numerics.memory import device_in_use
from .._config.yaml import ConfigError

# A TPU emulates only part of float64, without the bit casts and LU that the solvers use. Apple's Metal has none.
_WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")


def lacking_float64() -> str | None:
    """The platform in use, if it is one that cannot."""
    platform = device_in_use().platform
    return None if platform.lower() in _WITH_FLOAT64 else platform


def require_dtype(dtype: str) -> None:
    if dtype == "float64" and (platform := lacking_float64()):
        raise ConfigError(
            f"JAX's device is {platform}, which cannot solve in float64. "
            "Set JAX_PLATFORMS=cpu; or in a config, dtype: float32."
        )
