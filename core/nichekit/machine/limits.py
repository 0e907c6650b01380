"""Finds the memory and the cores that this process may use, in a container or a batch job too."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

from nichekit.engine.errors import UserError

_WORKERS = "NICHEKIT_WORKERS"  # a variable that says how many processes share the machine's memory
_ROOT = Path("/")


def memory(size: float, what: str, available: float | None = None) -> None:
    """Refuses `size` bytes if they exceed what is `available`, by default this process's share."""
    if available:
        _require_share(size, what, available, 1)
    else:
        _require_share(size, what, _memory(), int(os.environ.get(_WORKERS, 1)))


def device_memory(size: float, what: str, capacity: float | None, devices: int) -> None:
    """Refuses `size` bytes if they exceed this process's share of one of these equal devices.

    A device with no `capacity` of its own uses the machine's memory.
    """
    if capacity:
        _require_share(size, what, capacity, math.ceil(int(os.environ.get(_WORKERS, 1)) / devices))
    else:
        memory(size, what)


def _require_share(size: float, what: str, capacity: float, workers: int) -> None:
    available = capacity / workers
    if size > available:
        share = (
            f" for each of {workers} workers. Use fewer --workers, or choose"
            if workers > 1
            else ". Choose"
        )
        raise UserError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and there is "
            f"{available / 1e9:,.1f} GB{share} smaller sizes."
        )


def core_count() -> int:
    """How many cores this process can keep busy, given its affinity and any CPU quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    counts = [allowed or 1, *_numbers(os.environ.get("SLURM_CPUS_ON_NODE"))]
    for group in _control_groups("cpu"):
        quota = _read(group / "cpu.max") or _read(group / "cpu.cfs_quota_us") + _read(
            group / "cpu.cfs_period_us"
        )
        counts += [math.ceil(quota[0] / quota[1])] if len(quota) == 2 else []
    return min(counts)


def _memory() -> int:
    sizes = [psutil.virtual_memory().total]
    sizes += [2**20 * size for size in _numbers(os.environ.get("SLURM_MEM_PER_NODE"))]
    for group in _control_groups("memory"):
        sizes += _read(group / "memory.max") + _read(group / "memory.limit_in_bytes")
    return min(sizes)


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it, under cgroup v2 and v1."""
    mount = _ROOT / "sys/fs/cgroup"
    yield mount
    with contextlib.suppress(OSError, ValueError):
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own_group = Path(path.lstrip("/"))
                yield from (
                    mount / controllers / group for group in (own_group, *own_group.parents)
                )


def _read(path: Path) -> list[int]:
    try:
        return _numbers(path.read_text())
    except OSError:
        return []


def _numbers(text: str | None) -> list[int]:
    """Words that mean no limit, such as `max` and -1, are left out."""
    return [int(word) for word in (text or "").split() if word.isdigit() and int(word)]
