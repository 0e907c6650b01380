"""Checks for a plugin's arguments. In a config, a failure names the file and the line."""

from nichekit.engine.contracts import bounds, shape
from nichekit.engine.errors import SettingError
from nichekit.engine.require import choice, count, flag, integer, interval, layers, number, positive
from nichekit.machine.limits import memory

__all__ = [
    "SettingError",
    "bounds",
    "choice",
    "count",
    "flag",
    "integer",
    "interval",
    "layers",
    "memory",
    "number",
    "positive",
    "shape",
]
