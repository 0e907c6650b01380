"""Writes api.md from the docstrings of every public name."""

import dataclasses
import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

MODULES = (
    "nichekit",
    "nichekit.testing",
    "nichekit_plugins.competition",
    "nichekit_plugins.reproduction",
    "nichekit_plugins.metrics",
    "nichekit_plugins.encoders",
    "nichekit_plugins.learned",
    "nichekit_plugins.qdax",
    "nichekit_tasks",
)
CONSTANTS = {
    "hookimpl": "The decorator that marks a plugin's [hook](hooks.md).",
    "CHECKS": "The checks, one function each.",
}


def reference() -> str:
    parts = [
        "# API reference",
        "`python docs/make_api.py` generates this page from the docstrings.",
    ]
    for name in MODULES:
        module = importlib.import_module(name)
        parts += [f"## {name}", _prose(module)]
        for public in module.__all__:
            parts.append(f"### {public}")
            parts += [CONSTANTS[public]] if public in CONSTANTS else _entry(getattr(module, public))
    return "\n\n".join(parts) + "\n"


def _entry(value: Any) -> Iterator[str]:
    is_plain = isinstance(value, type) and issubclass(value, tuple | Exception)
    if not (is_plain or dataclasses.is_dataclass(value)):
        yield f"`{_signature(value)}`"
    yield _prose(value)
    for name, member in vars(value).items() if isinstance(value, type) else ():
        function = getattr(member, "fget", member)
        ours = inspect.isfunction(function) and function.__module__.startswith("nichekit")
        if ours and function.__doc__ and not name.startswith("_"):
            yield f"`.{_signature(function) if function is member else name}`: {_prose(function)}"


def _signature(function: Any) -> str:
    signature = inspect.signature(function)
    own = (p for p in signature.parameters.values() if p.name != "self")
    bare = [parameter.replace(annotation=parameter.empty) for parameter in own]
    return f"{function.__name__}{inspect.Signature(bare)}"


def _prose(value: Any) -> str:
    """The docstring, with its list of arguments or attributes as a Markdown list."""
    text, *listed = re.split(r"\n\n(?:Args|Attributes):\n", inspect.getdoc(value) or "")
    items = (
        re.sub(r"^    (\S+):", r"- `\1`:", part.replace("\n        ", " "), flags=re.M)
        for part in listed
    )
    return "\n\n".join([text.replace("::\n", ":\n"), *items])


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), encoding="utf-8")
