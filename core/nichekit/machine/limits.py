"""The memory and the cores that this process may use."""

import os
from pathlib import Path

import psutil

from nichekit.engine.errors import UserError


def memory(size: float, what: str, available: float | None = None) -> None:
    """Refuses `size` bytes if they exceed what is `available`, by default the machine's memory."""
    available = available or _machine_memory()
    if size > available:
        raise UserError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and there is "
            f"{available / 1e9:,.1f} GB. Choose smaller sizes."
        )


def cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def _machine_memory() -> int:
    total = psutil.virtual_memory().total
    try:  # a container or a batch job may be allowed less
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total
