"""Gathers everything that watches a run's logged rows into one function."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import pluggy

from nichekit.engine.errors import UserError
from nichekit.hooks import specs
from nichekit.hooks.registry import Registry


def combine(registry: Registry, observers: Sequence[object]) -> Callable[..., Any]:
    """Returns a function that calls `nichekit_observe` on every plugin, and then on `observers`.

    Its `population` argument is a function, which is called for each of them that asks for that.
    Each gets copies of its own, so none sees what another has changed.
    """
    observers = [_as_plugin(observer) for observer in observers]
    for observer in observers:
        registry.check_hooks(observer, type(observer).__name__)
        if not hasattr(observer, "nichekit_observe"):
            raise UserError(f"The observer {observer!r:.60} has no `nichekit_observe`.")
    manager = pluggy.PluginManager("nichekit")
    manager.add_hookspecs(specs)
    plugins = [plugin for _, plugin in registry.manager.list_name_plugin()]
    for plugin in reversed([*plugins, *observers]):  # pluggy calls the last one first
        manager.register(plugin, name=str(id(plugin)))
    hook = manager.hook.nichekit_observe
    for one in hook.get_hookimpls():
        one.function = functools.partial(_call_with_copies, one.function, one.argnames)  # type: ignore[misc]
    return hook


def _call_with_copies(function: Callable[..., Any], names: Sequence[str], *values: Any) -> Any:
    return function(
        *(
            value() if name == "population" else dict(value) if name == "row" else value
            for name, value in zip(names, values, strict=True)
        )
    )


def _as_plugin(observer: Any) -> object:
    """Wraps a plain function. It takes the row, and may name `folder`, `final` and `population`."""
    if hasattr(observer, "nichekit_observe") or not callable(observer):
        return observer
    if inspect.iscoroutinefunction(observer):
        raise UserError("An observer cannot be async, since nothing would await it.")
    named = [] if inspect.isbuiltin(observer) else list(inspect.signature(observer).parameters)[1:]

    def call(row: Any, **offered: Any) -> None:
        observer(row, **{name: offered[name] for name in named if name in offered})

    class RowObserver:
        @specs.hookimpl
        def nichekit_observe(self, row: Any, folder: Any, final: Any) -> None:
            call(row, folder=folder, final=final)

    class PopulationObserver:
        @specs.hookimpl
        def nichekit_observe(self, row: Any, folder: Any, final: Any, population: Any) -> None:
            call(row, folder=folder, final=final, population=population)

    return PopulationObserver() if "population" in named else RowObserver()
