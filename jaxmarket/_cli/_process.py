"""Settings for the whole process, which the command line may change since the process is its own."""

import atexit
import contextlib
import gc
import os
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..runs._config.schema import Devices


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """For imports. They make many objects and little garbage, and looking for it slows them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_enabled:
            gc.enable()


def configure(devices: "Devices | None" = None, dtype: str = "float64") -> None:
    import jax  # Here, since this module prepares for that import.

    gc.set_threshold(100_000, 20, 20)  # Tracing, too, makes many objects that last.
    atexit.register(gc.freeze)  # The system frees the memory sooner than a last collection would.
    jax.config.update("jax_enable_x64", dtype == "float64")
    if devices and devices.cpus:
        jax.config.update("jax_num_cpu_devices", devices.cpus)
    if devices and devices.coordinator:
        # JAX's defaults would listen on every interface, and may ask a cloud's metadata server about the cluster.
        address = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or devices.coordinator
        cluster = (devices.coordinator, devices.processes, devices.process)
        jax.distributed.initialize(*cluster, coordinator_bind_address=address, cluster_detection_method="deactivate")
    if dtype == "float64":
        _find_float64(may_move=not (devices or jax.config.values["jax_platforms"]))


def _find_float64(may_move: bool) -> None:
    """Move to the CPU from a device that lacks it, unless the user chose the devices."""
    import jax
    from jax.extend.backend import clear_backends

    from ..runs._execute.precision import lacking_float64, require_dtype

    if may_move and (platform := lacking_float64()):
        jax.config.update("jax_platforms", "cpu")
        clear_backends()
        warnings.warn(f"JAX's device is {platform}, which cannot solve in float64, so the CPU is used.", stacklevel=1)
    require_dtype("float64")
