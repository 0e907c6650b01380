"""Checks on settings. Each raises an error that names the parameter and the value."""

import math
import numbers
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jax
import psutil

from nichekit.errors import SettingError, UserError, suggest

_LARGEST_INDEX = 2**31 - 1


def integer(name: str, value: Any, least: int = 1, most: float = math.inf) -> None:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (whole and least <= value <= most):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise SettingError(name, f"must be a whole number {span}, not {value!r}.")


def count(name: str, value: Any, least: int = 0) -> None:
    """A whole number that a compiled loop can count to."""
    integer(name, value, least)
    integer(name, value, least, _LARGEST_INDEX)


def number(name: str, value: Any, least: float = 0.0, most: float = math.inf) -> None:
    if isinstance(value, jax.core.Tracer):  # a parameter being tuned has no one value
        return
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and math.isfinite(value) and least <= value <= most):
        span = f" of at least {least:g}" if most == math.inf else f" from {least:g} to {most:g}"
        span = "" if least == -math.inf else span
        raise SettingError(name, f"must be a finite number{span}, not {value!r}.")


def positive(name: str, value: Any) -> None:
    number(name, value, -math.inf)
    if not isinstance(value, jax.core.Tracer) and value <= 0:
        raise SettingError(name, f"must be above 0, not {value!r}.")


def interval(name: str, value: Any) -> None:
    if not (isinstance(value, tuple | list) and len(value) == 2):
        raise SettingError(name, f"must be a pair (low, high), not {value!r}.")
    for side in value:
        number(name, side, -math.inf)
    if value[0] >= value[1]:
        raise SettingError(name, f"must have low below high, not {value!r}.")


def flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise SettingError(name, f"must be True or False, not {value!r}.")


def choice(name: str, value: Any, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise SettingError(name, f"cannot be {value!r}. {suggest(str(value), options)}")


def layers(name: str, value: Any) -> None:
    if not isinstance(value, tuple | list):
        raise SettingError(name, f"must list the layers' sizes, such as (8,), not {value!r}.")
    for size in value:
        integer(name, size)


def memory(size: float, what: str, available: float | None = None) -> None:
    """Refuses `size` bytes if they exceed what is `available`, by default the machine's memory."""
    available = available or _machine_memory()
    if size > available:
        raise UserError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and there is "
            f"{available / 1e9:,.1f} GB. Choose smaller sizes."
        )


def _machine_memory() -> int:
    total = psutil.virtual_memory().total
    try:  # a container or a batch job may be allowed less
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total
