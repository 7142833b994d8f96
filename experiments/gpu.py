"""Compile every family's batched solve and gradient for an H100 that need not be there. Nothing runs, or is timed.

It needs the `cuda` and `test` extras. It prints a table, and fails if a program does not compile.
"""

import argparse
import importlib
import re
import sys
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import topologies

import jaxmarket as jm

from .benchmarks.measure import markdown

_MARKETS = 4096
_H100 = {  # The card's published figures, under the names that XLA gives them.
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
}
_INSTRUCTION = re.compile(r"^ +(?:ROOT )?%\S+ = .*? ([a-z][a-z-]*)\((.*)$", re.MULTILINE)
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_CONTROL = {"while", "conditional", "call"}


def launches_a_step(program: str) -> int:
    """The kernels, copies and library calls in one turn of the solver's loop. An inner loop counts once."""
    computations = {
        name: _INSTRUCTION.findall(body)
        for name, body in re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", program, re.MULTILINE | re.DOTALL)
    }

    def inside(text: str) -> list[str]:
        return [name for name in re.findall(r"%([\w.-]+)", text) if name in computations]

    def count(text: str) -> int:
        instructions = (each for name in inside(text) for each in computations[name])
        return sum(count(rest) if kind in _CONTROL else kind not in _NO_KERNEL for kind, rest in instructions)

    loops = (rest for instructions in computations.values() for kind, rest in instructions if kind == "while")
    return max(
        count(loop)
        for loop in loops
        if "jaxmarket_step" not in loop
        and any("jaxmarket_step" in rest for name in inside(loop) for _, rest in computations[name])
    )


def absent_h100() -> Any:
    figures = " ".join(f"{name}: {value}" for name, value in _H100.items())
    card = f"gpu_device_info {{ {figures} cuda_compute_capability {{ major: 9 }} }} device_description_str: 'H100'"
    software = "platform_name: 'CUDA' runtime_version { major: 13 } dnn_version_info { major: 9 minor: 7 }"
    jax.devices()  # Loads the CUDA plugin.
    return topologies.get_topology_desc(platform="cuda", target_config=f"{card} {software}", topology="1x1x1").devices[
        0
    ]


def compiled(market: jm.Market, dtype: type, device: Any) -> Any:
    def total(markets: jm.Market) -> jax.Array:
        return jax.vmap(jm.solve)(markets).prices[:, 0].sum()

    def batched(x: jax.Array) -> jax.ShapeDtypeStruct:
        kind = dtype if eqx.is_inexact_array(x) else x.dtype
        return jax.ShapeDtypeStruct((_MARKETS, *x.shape), kind, sharding=jax.sharding.SingleDeviceSharding(device))

    with jax.enable_x64(dtype is np.float64):
        slopes = jax.jit(lambda markets: eqx.filter_value_and_grad(total)(markets))
        return slopes.lower(jax.tree.map(batched, market)).compile()


def main() -> None:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    cases = importlib.import_module("cases")
    markets = {"linear 20 x 10": jm.FisherMarket(jm.Linear(np.ones((20, 10))))}
    markets |= {name: cases.market(name) for name in cases.FAMILIES if name != "linear"}

    parser = argparse.ArgumentParser("python -m experiments.gpu", description=__doc__)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(markets)}; all by default")
    options, device = parser.parse_args(), absent_h100()

    rows = []
    for name in options.families or markets:
        rows.append({"family": name})
        for dtype in (np.float32, np.float64):
            program = compiled(markets[name], dtype, device)
            memory = program.memory_analysis()
            size = memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes
            rows[-1][f"launches a step, {dtype.__name__}"] = str(launches_a_step(program.as_text()))
            rows[-1][f"memory, {dtype.__name__}"] = f"{size / 1e6:,.0f} MB"
        print(rows[-1], file=sys.stderr)
        jax.clear_caches()
    print(markdown(rows))


if __name__ == "__main__":
    main()
