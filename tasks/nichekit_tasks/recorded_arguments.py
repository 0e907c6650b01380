"""Records a task's factory and arguments, so that a run does not resume on another problem."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import ParamSpec

from nichekit import Task

_Parameters = ParamSpec("_Parameters")
_SPEED_ONLY_ARGUMENTS = ("engine", "lanes")


def records_arguments(factory: Callable[_Parameters, Task]) -> Callable[_Parameters, Task]:
    """Wraps a factory, so that its tasks hold its name and arguments in the hint `settings`."""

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
        return replace(task, hints={**task.hints, "settings": settings})

    return recording_factory
