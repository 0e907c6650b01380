"""Chooses XLA's options for a run, and sets JAX up for a process that a command owns."""

import os
from typing import Any

import jax

from nichekit.engine.loop import Loop
from nichekit.machine import cache, limits

_DETERMINISTIC = "xla_gpu_deterministic_ops"  # or sums by atomic scatters vary from run to run
_SMALL = 2048  # contestants, up to which sharing a kernel among threads costs more than it saves


def options(loop: Loop, platform: str = "", stepwise: bool = False) -> dict[str, Any]:
    """XLA's options that make a GPU deterministic, or a CPU quicker where that is safe.

    The CPU's options change how some code rounds, so a chaotic task would not give its stored
    fitness outside the run. They are used if the task hints `stable_rounding`, or for a `stepwise`
    program, which evaluates nothing and does so little in a call that threads only delay it.
    """
    platform = platform or jax.default_backend()
    if platform == "gpu":
        return {} if _is_set_by_the_user() else {_DETERMINISTIC: True}
    stable = loop.task.hints.get("stable_rounding")
    if platform != "cpu" or not (stable or stepwise):
        return {}
    settings: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512} if stable else {}
    if loop.population_size + loop.batch_size <= _SMALL:  # matrix products still use every core
        settings["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return settings


def donates_state() -> bool:
    """Whether a generation overwrites the state before it. That saves an accelerator's memory."""
    return jax.default_backend() != "cpu"


def set_up_process() -> None:
    """Turns on the compilation cache and GPU determinism for the whole process.

    Only a command or one of its workers should call this, since it changes JAX's global settings.
    """
    if not _is_set_by_the_user():
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --{_DETERMINISTIC}=true".strip()
    os.environ.setdefault("LOKY_MAX_CPU_COUNT", str(limits.core_count()))  # for pools of threads
    cache.switch_on()


def _is_set_by_the_user() -> bool:
    """Whether XLA_FLAGS already decides on determinism. A program's options would override it."""
    return _DETERMINISTIC in os.environ.get("XLA_FLAGS", "")
