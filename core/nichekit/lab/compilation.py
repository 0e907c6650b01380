"""How runs are compiled, and where the result is kept for the next one."""

import contextlib
import os
from typing import Any

import jax
import platformdirs

from nichekit.types import Task


def options(task: Task) -> dict[str, Any]:
    """XLA leaves half of a 512-bit vector unit idle unless it is asked.

    The width can change how a task rounds, and a chaotic one would then not give its stored
    fitness when evaluated outside the run. So a task has to say that it is safe.
    """
    wide = task.hints.get("wide_vectors") and jax.default_backend() == "cpu"
    return {"xla_cpu_prefer_vector_width": 512} if wide else {}


def use_persistent_cache() -> None:
    """Sets up JAX's cache for the whole process, so only a command or its worker may call this."""
    if not jax.config.jax_compilation_cache_dir:
        cache = platformdirs.user_cache_path("nichekit") / "jax"
        with contextlib.suppress(OSError):  # a read-only home only makes the start slower
            cache.mkdir(parents=True, exist_ok=True)
        if os.access(cache, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(cache))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
