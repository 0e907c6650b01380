"""Lets a task tell how it was made, so that a run does not resume on another problem."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import ParamSpec

from nichekit import Task

_Parameters = ParamSpec("_Parameters")
_ONLY_SPEED = ("engine", "lanes")


def noted(factory: Callable[_Parameters, Task]) -> Callable[_Parameters, Task]:
    """The factory, whose tasks have its name and arguments as the hint `settings`."""

    @functools.wraps(factory)
    def made(*args: _Parameters.args, **more: _Parameters.kwargs) -> Task:
        task, given = factory(*args, **more), inspect.signature(factory).bind(*args, **more)
        given.apply_defaults()
        own = {name: value for name, value in given.arguments.items() if name not in _ONLY_SPEED}
        return replace(task, hints={**task.hints, "settings": {"factory": factory.__name__, **own}})

    return made
