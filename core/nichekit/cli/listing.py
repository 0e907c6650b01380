"""Writes the text of `nichekit plugins`: every component and config, with its defaults."""

import inspect
import textwrap
from collections.abc import Callable, Iterator
from typing import Any

from nichekit.config import experiment
from nichekit.hooks.registry import Registry
from nichekit.hooks.roles import TYPES


def describe(registry: Registry) -> str:
    lines = ["Run", *_component("run", "nichekit", experiment.run)]
    for kind in TYPES:
        lines += ["", f"{kind.capitalize()}s"]
        for name in sorted(registry.names(kind)):
            entry = registry.entries[name]
            lines += _component(name, entry.package, entry.factory)
    lines += ["", "Configs", _wrap(sorted(registry.configs), "  ")]
    if registry.commands:
        lines += ["", "Commands", _wrap(sorted(registry.commands), "  ")]
    return "\n".join(lines)


def _component(name: str, package: str, factory: Callable[..., Any]) -> Iterator[str]:
    summary = (inspect.getdoc(factory) or "").partition("\n")[0]
    yield f"  {name} ({package})" + (f": {summary}" if summary else "")
    parameters = [
        p.name if p.default is p.empty else f"{p.name}={p.default!r}"
        for p in inspect.signature(factory).parameters.values()
    ]
    if parameters:
        yield _wrap(parameters, "      ")


def _wrap(items: list[str], indent: str) -> str:
    # A placeholder for the spaces inside an item keeps each on one line.
    text = ", ".join(item.replace(" ", "\0") for item in items)
    return textwrap.indent(textwrap.fill(text, 90, break_long_words=False), indent).replace(
        "\0", " "
    )
