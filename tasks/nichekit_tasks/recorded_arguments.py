"""Records a task's factory and arguments, so that a run does not resume on another problem."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import ParamSpec

from nichekit import Task

_Parameters = ParamSpec("_Parameters")
_SPEED_ONLY_ARGUMENTS = ("engine", "lanes")
_LONGEST_LIST = 4


def records_arguments(factory: Callable[_Parameters, Task]) -> Callable[_Parameters, Task]:
    """Wraps a factory, so that its tasks hold its name and arguments in the hint `settings`.

    The hint `caption` lists the plain arguments that are not the defaults.
    """

    @functools.wraps(factory)
    def recording_factory(*args: _Parameters.args, **kwargs: _Parameters.kwargs) -> Task:
        task = factory(*args, **kwargs)
        bound = inspect.signature(factory).bind(*args, **kwargs)
        bound.apply_defaults()
        recorded = {
            name: value
            for name, value in bound.arguments.items()
            if name not in _SPEED_ONLY_ARGUMENTS
        }
        settings = {"factory": factory.__name__, **recorded}
        defaults = {name: p.default for name, p in bound.signature.parameters.items()}
        caption = ", ".join(
            f"{name}={value}"
            for name, value in recorded.items()
            if _is_plain(value) and _text(value) != _text(defaults[name])
        )
        return replace(task, hints={**task.hints, "settings": settings, "caption": caption})

    return recording_factory


def _is_plain(value: object) -> bool:
    parts = value if isinstance(value, list | tuple) else [value]
    return len(parts) <= _LONGEST_LIST and all(isinstance(x, str | int | float) for x in parts)


def _text(value: object) -> str:
    return str(list(value) if isinstance(value, tuple) else value)
