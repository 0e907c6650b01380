"""The user's own functions and components as a sweep's alternatives."""

import inspect
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nichekit.engine.errors import UserError
from nichekit.engine.types import Competition, Encoder, Reproduction, Sampling, Task
from nichekit.runs import fingerprints

FILE = "python-parts.json"
_KINDS = (Task, Competition, Reproduction, Encoder, Sampling)


def role_of(part: Any) -> str:
    """A plain function is a competition, unless it begins as an operator does, with a `key`."""
    for kind in _KINDS:
        if isinstance(part, kind):
            return kind.__name__.lower()
    if not callable(part):
        raise UserError(f"`each` takes configs, components and functions, not {part!r:.60}.")
    return (
        "reproduction" if list(inspect.signature(part).parameters)[:1] == ["key"] else "competition"
    )


def label_of(part: Any) -> str:
    name = getattr(part, "name", "") or getattr(part, "__name__", "")
    if not name.isidentifier():
        raise UserError(
            f"This {role_of(part)} has no name. Give that axis as a dict: {{'mine': part}}."
        )
    return name


def task_digest(file: bytes) -> str | None:
    return json.loads(file)["digests"].get("task")


def change(stored: Path, file: bytes) -> str:
    """How a variant's file differs from a stored one, in words."""
    then = json.loads(stored.read_bytes())["digests"] if stored.exists() else {}
    roles = [role for role, now in json.loads(file)["digests"].items() if then.get(role) != now]
    return "other Python code or data" + f" in its {' and '.join(roles)}" * bool(roles)


def as_file(objects: Mapping[str, Any], labels: list[str]) -> dict[str, bytes]:
    """Stored beside a variant's config, so that runs of other code are not taken for its own."""
    if not objects:
        return {}
    digests = {role: fingerprints.of(part) for role, part in sorted(objects.items())}
    return {FILE: json.dumps({"labels": labels, "digests": digests}, indent=1).encode() + b"\n"}
