"""Finds out what a user's function takes, however it has been wrapped."""

import functools
import inspect
from collections.abc import Iterator
from typing import Any

_MOST_LAYERS = 100  # a proxy for a server has any attribute, and so layers without end


def bound_keywords(function: Any) -> set[str]:
    """The parameters to which `functools.partial` has given a value other than None."""
    partials = (layer for layer in _layers(function) if isinstance(layer, functools.partial))
    return {name for p in partials for name, value in p.keywords.items() if value is not None}


def is_async(function: Any) -> bool:
    """Whether it is an `async def`, or an object whose `__call__` is one."""
    return inspect.iscoroutinefunction(function) or any(
        inspect.iscoroutinefunction(type(layer).__call__) for layer in _layers(function)
    )


def _layers(function: Any) -> Iterator[Any]:
    for _ in range(_MOST_LAYERS):
        if not callable(function):
            return
        yield function
        is_partial = isinstance(function, functools.partial)
        function = function.func if is_partial else getattr(function, "__wrapped__", None)
