"""How runs are compiled."""

import os
from typing import Any

import jax

from nichekit.engine.loop import Loop
from nichekit.machine import cache, limits

_DETERMINISTIC = "xla_gpu_deterministic_ops"  # or sums by atomic scatters vary from run to run
_SMALL = 2048  # contestants, up to which sharing a kernel among threads costs more than it saves


def options(loop: Loop, platform: str = "") -> dict[str, Any]:
    """Settings that make a GPU repeat itself, or a CPU quicker if the task's hint allows it.

    The second kind change how some code rounds. A chaotic task would then not give its stored
    fitness when it is evaluated outside the run.
    """
    platform = platform or jax.default_backend()
    if platform == "gpu":
        return {_DETERMINISTIC: True}
    stable, stepwise = (loop.task.hints.get(name) for name in ("stable_rounding", "stepwise"))
    if platform != "cpu" or not (stable or stepwise):  # one step a call, which threads only delay
        return {}
    found: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512} if stable else {}
    if loop.population_size + loop.batch_size <= _SMALL:  # matrix products still use every core
        found["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return found


def set_up_process() -> None:
    """Sets JAX up for the whole process, so only a command or its worker may call this."""
    if _DETERMINISTIC not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{flags} --{_DETERMINISTIC}=true".strip()
    os.environ.setdefault("LOKY_MAX_CPU_COUNT", str(limits.core_count()))  # for pools of threads
    cache.switch_on()
