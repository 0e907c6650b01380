"""Checks on settings. Each raises an error that names the parameter and the value."""

import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from nichekit.engine.errors import SettingError, suggest

_LARGEST_INDEX = 2**31 - 1


def integer(name: str, value: Any, least: int = 1, most: float = math.inf) -> None:
    """Requires a whole number from `least` to `most`."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (whole and least <= value <= most):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise SettingError(name, f"must be a whole number {span}, not {value!r}.")


def count(name: str, value: Any, least: int = 0) -> None:
    """Requires a whole number that a compiled loop can count to, which is below 2**31."""
    integer(name, value, least)
    integer(name, value, least, _LARGEST_INDEX)


def number(name: str, value: Any, least: float = 0.0, most: float = math.inf) -> None:
    """Requires a finite number from `least` to `most`."""
    if isinstance(value, jax.core.Tracer):  # a parameter being tuned has no one value
        return
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and math.isfinite(value) and least <= value <= most):
        span = f" of at least {least:g}" if most == math.inf else f" from {least:g} to {most:g}"
        span = "" if least == -math.inf else span
        raise SettingError(name, f"must be a finite number{span}, not {value!r}.")


def positive(name: str, value: Any) -> None:
    """Requires a finite number above 0."""
    number(name, value, -math.inf)
    if not isinstance(value, jax.core.Tracer) and value <= 0:
        raise SettingError(name, f"must be above 0, not {value!r}.")


def interval(name: str, value: Any) -> None:
    """Requires a pair of finite numbers, the lower first."""
    if not (isinstance(value, tuple | list) and len(value) == 2):
        raise SettingError(name, f"must be a pair (low, high), not {value!r}.")
    for side in value:
        number(name, side, -math.inf)
    if value[0] >= value[1]:
        raise SettingError(name, f"must have low below high, not {value!r}.")


def flag(name: str, value: Any) -> None:
    """Requires True or False."""
    if not isinstance(value, bool):
        raise SettingError(name, f"must be True or False, not {value!r}.")


def choice(name: str, value: Any, options: Collection[str]) -> None:
    """Requires one of the `options`, and otherwise suggests the nearest."""
    if not isinstance(value, str) or value not in options:
        raise SettingError(name, f"cannot be {value!r}. {suggest(str(value), options)}")


def layers(name: str, value: Any) -> None:
    """Requires a list or tuple of the sizes of a network's layers."""
    if not isinstance(value, tuple | list):
        raise SettingError(name, f"must list the layers' sizes, such as (8,), not {value!r}.")
    for size in value:
        integer(name, size)


def named_sides(bounds: Mapping[str, Any], order: tuple[str, ...] = ()) -> tuple[Any, Any]:
    """Returns the names in a dict of `(low, high)`, in this `order` if given, and the two sides."""
    if not bounds or not all(isinstance(name, str) for name in bounds):
        raise SettingError("bounds", f"needs a descriptor's name for each pair, not {bounds!r}.")
    if order and set(order) != set(bounds):
        raise SettingError(
            "bounds", f"names {list(bounds)}, and the descriptors are {list(order)}."
        )
    names = tuple(order or bounds)
    pairs = [bounds[n].tolist() if hasattr(bounds[n], "tolist") else bounds[n] for n in names]
    for name, pair in zip(names, pairs, strict=True):
        interval(f"bounds[{name!r}]", pair)
    return names, tuple(zip(*pairs, strict=True))


def as_sides(bounds: Any) -> Any:
    """Returns bounds as `(low, high)`, even if they were given as a pair for each axis.

    Two pairs could be either. They are `(low, high)` unless a low would then not be below its high.
    """
    sides = bounds if isinstance(bounds, tuple | list) else [bounds]
    if any(isinstance(side, dict) for side in sides):
        raise SettingError("bounds", "must be (low, high), or a dict of {name: (low, high)}.")
    labels = [list(side.index) for side in sides if hasattr(side, "iloc")]
    if len(labels) == 2 and labels[0] != labels[1] and set(labels[0]) == set(labels[1]):
        raise SettingError("bounds", "has the labels of its low and its high in different orders.")
    try:
        table = np.array(bounds, float)
    except (TypeError, ValueError):
        return bounds
    if (
        table.ndim != 2
        or table.shape[1] != 2
        or (len(table) == 2 and not (table[0] >= table[1]).any())
    ):
        return bounds
    return bounds if (table[:, 0] >= table[:, 1]).any() else tuple(zip(*bounds, strict=True))
