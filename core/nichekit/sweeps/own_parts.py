"""The user's own functions and components as a sweep's alternatives."""

import hashlib
import inspect
import json
import re
import types
from collections.abc import Iterator, Mapping
from typing import Any

from nichekit.engine.errors import UserError
from nichekit.engine.types import Competition, Encoder, Reproduction, Sampling, Task
from nichekit.runs import identity

FILE = "python-parts.json"
_KINDS = (Task, Competition, Reproduction, Encoder, Sampling)
_DEPTH = 6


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
        raise UserError(f"{part!r:.60} has no name. Give that axis as a dict: {{'mine': part}}.")
    return name


def as_file(objects: Mapping[str, Any], labels: list[str]) -> dict[str, bytes]:
    """Stored beside a variant's config, so that runs of other code are not taken for its own."""
    if not objects:
        return {}
    digests = {
        role: hashlib.sha256("\n".join(_traits(part, _DEPTH, set())).encode()).hexdigest()[:16]
        for role, part in sorted(objects.items())
    }
    return {FILE: json.dumps({"labels": labels, "digests": digests}, indent=1).encode() + b"\n"}


def _traits(value: Any, depth: int, seen: set[int]) -> Iterator[str]:
    """Its data and its code, and those of whatever it uses from its own module."""
    if identity.is_data(value):
        yield repr(identity.as_json(value))
    elif depth and id(value) not in seen:
        seen.add(id(value))
        held = [inner for _, inner in identity.held_by("", value)]
        held += list(vars(value).values()) if isinstance(value, Task) else []
        if inspect.isfunction(value) and not (value.__module__ or "").startswith(
            ("nichekit.", "jax.")
        ):
            codes = list(_codes(value.__code__))
            yield from map(_spelled, codes)
            used = (value.__globals__.get(name) for code in codes for name in code.co_names)
            held += [
                x
                for x in used
                if identity.is_data(x) or getattr(x, "__module__", "") == value.__module__
            ]
        for inner in held:
            yield from _traits(inner, depth - 1, seen)


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        yield from _codes(constant) if isinstance(constant, types.CodeType) else ()


def _spelled(code: types.CodeType) -> str:
    """Without what differs between processes: addresses, and the order within a set."""
    plain = [sorted(map(repr, x)) if isinstance(x, frozenset) else x for x in code.co_consts]
    return code.co_code.hex() + re.sub(
        r"<code object.*?line \d+>", "", repr((plain, code.co_names))
    )
