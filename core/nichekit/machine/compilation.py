"""How runs are compiled, and where the result is kept for the next one."""

import contextlib
import importlib
import math
import os
import sys
import zlib
from pathlib import Path
from typing import Any

import jax
import platformdirs

from nichekit.engine.loop import Loop
from nichekit.machine import limits

_DETERMINISTIC = "xla_gpu_deterministic_ops"  # or sums by atomic scatters vary from run to run
_MOST_BYTES = 2**30
_SMALL = 2048  # contestants, up to which sharing a kernel among threads costs more than it saves


def options(loop: Loop, platform: str = "") -> dict[str, Any]:
    """Settings that make a GPU repeat itself, or a CPU quicker if the task's hint allows it.

    The second kind change how some code rounds. A chaotic task would then not give its stored
    fitness when it is evaluated outside the run.
    """
    platform = platform or jax.default_backend()
    if platform == "gpu":
        return {_DETERMINISTIC: True}
    if platform != "cpu" or not loop.task.hints.get("stable_rounding"):
        return {}
    found: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if loop.population_size + loop.batch_size <= _SMALL:  # matrix products still use every core
        found["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return found


def set_up_process() -> None:
    """Sets JAX up for the whole process, so only a command or its worker may call this."""
    if _DETERMINISTIC not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{flags} --{_DETERMINISTIC}=true".strip()
    os.environ.setdefault("LOKY_MAX_CPU_COUNT", str(limits.core_count()))  # for pools of threads
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    ours = platformdirs.user_cache_path("nichekit") / "jax"
    folder = jax.config.values["jax_compilation_cache_dir"] or str(ours)
    with contextlib.suppress(OSError):  # a read-only home only makes the start slower
        if "://" not in folder:
            Path(folder).mkdir(parents=True, exist_ok=True)
            tidy(Path(folder), _MOST_BYTES if Path(folder) == ours else math.inf)
        jax.config.update("jax_compilation_cache_dir", folder)


def tidy(folder: Path, most_bytes: float) -> None:
    """Removes entries that were cut short, which JAX never replaces, and the longest unused."""
    stamp = folder / ".checked"
    checked = stamp.stat().st_mtime - 2 if stamp.exists() else 0
    stamp.touch()
    found = []
    for path in [*folder.glob("*-cache"), *folder.glob("*/*")]:
        with contextlib.suppress(FileNotFoundError):  # another process may be tidying too
            status = path.stat()
            if (
                path.parent == folder
                and status.st_ctime > checked
                and not _whole(path.read_bytes())
            ):
                path.unlink()
            else:
                found.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(found, reverse=True):
        if (most_bytes := most_bytes - size) < 0:
            path.unlink(missing_ok=True)


def _whole(entry: bytes) -> bool:
    """JAX compresses with Zstandard if that is installed, and else with zlib."""
    try:
        if entry.startswith(b"\x28\xb5\x2f\xfd"):
            name = "zstandard" if sys.version_info < (3, 14) else "compression.zstd"
            return bool(importlib.import_module(name).decompress(entry))
        return bool(zlib.decompress(entry))
    except Exception:
        return False
