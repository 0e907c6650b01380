"""Compiles programs for an A100 that is not there, and counts what they would launch.

It uses JAX's own CUDA plugin, which `make .venv/cuda` puts beside the other packages, where JAX
does not look for it. Registering a plugin is below JAX's stable interface, and changes the process.
"""

import contextlib
import functools
import os
import re
import sys
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax._src import xla_bridge
from jax.experimental import topologies

PLUGIN = Path(sys.prefix, "cuda/jax_plugins/xla_cuda13/xla_cuda_plugin.so")
TOOLKIT = Path(sys.prefix, "cuda/nvidia/cu13")
# NVIDIA's published figures for the A100 with 80 GB, under the names that XLA gives them.
_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
    "cuda_compute_capability": "{major: 8}",
}
# These leave the choice of kernels alone, and only spare the time of optimising each one.
_QUICK = {"xla_backend_optimization_level": 0, "xla_gpu_disable_gpuasm_optimizations": True}
_LAUNCHING = "fusion|sort|custom-call|copy|scatter"


class Count(NamedTuple):
    """What one call of a program does. Each of its loops of unknown length counts as one turn."""

    launches: int = 0
    waits: int = 0  # for the host, which reads the condition of a branch or of such a loop
    launches_per_turn: int = 0  # the part of `launches` that is within those loops

    def plus(self, other: "Count", times: int = 1) -> "Count":
        return Count(*(a + times * b for a, b in zip(self, other, strict=True)))


def is_installed() -> bool:
    return PLUGIN.exists() and (TOOLKIT / "bin/ptxas").exists()


def lower(function: Callable[..., Any], shapes: Any) -> jax.stages.Lowered:
    """Lowers the function for arguments of these shapes on the card."""
    on_card = jax.sharding.SingleDeviceSharding(_card())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=on_card), shapes
    )
    return jax.jit(function).lower(*shapes)


def count(lowered: jax.stages.Lowered, options: Mapping[str, Any]) -> Count:
    """Compiles with these options of XLA's, and counts in the optimised program."""
    options = {**options, **_QUICK, "xla_gpu_cuda_data_dir": str(TOOLKIT)}
    if "@cusolver" not in lowered.as_text():
        return count_in(lowered.compile(options).as_text() or "")
    # Without NVIDIA's solvers installed, compiling stops at its last stage, after the optimising.
    with tempfile.TemporaryDirectory() as folder:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            lowered.compile(options | {"xla_dump_to": folder})
        (dump,) = Path(folder).glob("*after_optimizations.txt")
        return count_in(dump.read_text())


def count_in(program: str) -> Count:
    """Counts in the text of an XLA program. Of a conditional, it takes the longest branch."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.\-]+) \(.*\{\n((?:  .*\n)*)", program, re.M))

    @functools.cache
    def in_body(name: str) -> Count:
        return functools.reduce(Count.plus, map(in_line, bodies[name].splitlines()), Count())

    def in_line(line: str) -> Count:
        def called(attribute: str) -> list[Count]:
            lists = re.findall(rf"\b(?:{attribute})=(\{{.*?\}}|\S+)", line)
            return [in_body(name) for names in lists for name in re.findall(r"%([\w.\-]+)", names)]

        operation = re.search(rf" (while|conditional|call|{_LAUNCHING})\(", line)
        match operation and operation[1]:
            case None:
                return Count()
            case "call":
                return called("to_apply")[0]
            case "conditional":
                branches = called("branch_computations|true_computation|false_computation")
                return Count(*map(max, zip(*branches, strict=True))).plus(Count(waits=1))
            case "while" if turns := re.search(r'known_trip_count":\{"n":"(\d+)"', line):
                return Count().plus(called("body")[0], int(turns[1]))
            case "while":
                turn = called("body")[0].plus(called("condition")[0])
                return Count(turn.launches, turn.waits + 1, turn.launches)
        return Count(launches=1)

    return in_body(re.findall(r"^ENTRY %?([\w.\-]+)", program, re.M)[0])


@functools.cache
def _card() -> Any:
    if not is_installed():
        sys.exit("This needs JAX's CUDA plugin and NVIDIA's assembler: make .venv/cuda")
    os.environ.setdefault("CUDA_HOME", str(TOOLKIT))
    jax.devices()  # so that the CPU is the only back end that JAX starts
    xla_bridge.register_plugin("cuda", library_path=str(PLUGIN))
    fields = " ".join(f"{name}: {value}" for name, value in _A100.items())
    description = (
        f'gpu_device_info {{{fields}}} platform_name: "CUDA" dnn_version_info {{major: 9}}'
    )
    cluster = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    )
    return cluster.devices[0]
