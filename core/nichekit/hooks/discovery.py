"""Finds and imports the installed plugins. It needs no JAX, so `nichekit --help` can use it."""

import importlib.metadata
import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

from nichekit.engine.errors import describe

_log = logging.getLogger("nichekit")
_LIGHT_ENTRY_POINT = "commands"  # by this name, a module promises to import nothing heavy


class InstalledPlugin(NamedTuple):
    module: Any
    package: str
    entry_point: str


def installed_plugins(only_named: str = "") -> Iterator[InstalledPlugin]:
    """Imports the entry points of the group `nichekit`: the built-in ones, and then the others.

    One that fails to import is left out, with a warning. pluggy's own loader is not used, since it
    would skip a second entry point of the same name in silence.
    """
    points = [
        (point.dist.name if point.dist else point.module, point)
        for point in importlib.metadata.entry_points(group="nichekit")
        if only_named in ("", point.name)
    ]
    points.sort(key=lambda pair: (pair[0] != "nichekit", pair[0], pair[1].name))
    for package, point in points:
        try:
            module = point.load()
        except (Exception, SystemExit) as error:
            warn_of_failed_import(point.name, package, error)
        else:
            yield InstalledPlugin(module, package, point.name)


def light_commands() -> dict[str, Any]:
    """The sub-commands of the entry points named `commands`, which `nichekit --help` lists."""
    commands: dict[str, Any] = {}
    for plugin in installed_plugins(_LIGHT_ENTRY_POINT):
        if hasattr(plugin.module, "nichekit_commands"):
            try:
                commands = dict(plugin.module.nichekit_commands() or {}) | commands
            except Exception as error:
                warn_of_failed_import(plugin.entry_point, plugin.package, error)
    return commands


def warn_of_failed_import(entry_point: str, package: str, error: BaseException) -> None:
    message = "The plugin '%s' of %s failed to import and is left out: %s"
    _log.warning(message, entry_point, package, describe(error))
