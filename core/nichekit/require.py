"""Re-exports the checks for a plugin's arguments. In a config, a failed check names its line."""

from nichekit.engine.contracts import bounds, shape
from nichekit.engine.errors import SettingError, describe, suggest
from nichekit.engine.require import choice, count, flag, integer, interval, layers, number, positive
from nichekit.machine.limits import memory

__all__ = [
    "SettingError",
    "bounds",
    "choice",
    "count",
    "describe",
    "flag",
    "integer",
    "interval",
    "layers",
    "memory",
    "number",
    "positive",
    "shape",
    "suggest",
]
