"""How runs are compiled, and where the result is kept for the next one."""

import contextlib
import os
from typing import Any

import jax
import platformdirs

from nichekit.engine.loop import Loop

_SMALL = 2048  # contestants, up to which sharing a kernel among threads costs more than it saves


def options(loop: Loop) -> dict[str, Any]:
    """Settings that make a CPU quicker, for a task that says its results do not depend on them.

    They change how some code rounds. A chaotic task would then not give its stored fitness when
    it is evaluated outside the run.
    """
    if not loop.task.hints.get("stable_rounding") or jax.default_backend() != "cpu":
        return {}
    found: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if loop.population_size + loop.batch_size <= _SMALL:  # matrix products still use every core
        found["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return found


def use_persistent_cache() -> None:
    """Sets up JAX's cache for the whole process, so only a command or its worker may call this."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        cache = platformdirs.user_cache_path("nichekit") / "jax"
        with contextlib.suppress(OSError):  # a read-only home only makes the start slower
            cache.mkdir(parents=True, exist_ok=True)
        if os.access(cache, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(cache))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
