"""What can be told of components that came from Python, so that going on with others is noticed."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from nichekit.engine.loop import Loop
from nichekit.engine.types import Task

_DEPTH, _LONGEST = 8, 80
_WHOLE = "all values"  # format 2 lacks this, and kept one of the several values of a name


def of(loop: Loop) -> dict[str, Any]:
    """The task's settings, bounds and offset, and each other component's name and settings."""
    found = of_task(loop.task)
    parts: dict[str, Any] = {
        "competition": loop.competition,
        "reproduction": loop.reproduction,
        "encoder": loop.encoder,
    }
    if loop.sampling.merge and not loop.reevaluate:
        parts["sampling"] = loop.sampling
    found |= {"metrics": len(loop.metrics), "encoder given": bool(loop.encoder), _WHOLE: True}
    for role, part in [*parts.items(), *((f"metric {n}", m) for n, m in enumerate(loop.metrics))]:
        found |= {role: part.name} if part and part.name else {}
        values: dict[str, list[Any]] = {}
        for name, value in _settings("", part, _DEPTH, set()) if part else ():
            values[name] = values.get(name, []) + [value] * (value not in values.get(name, []))
        for name, each in values.items():  # a name may stand for several, as in a mixture
            found[f"{role}'s {name}"] = each if each[1:] else each[0]
    return found


def of_task(task: Task) -> dict[str, Any]:
    bounds = (
        None if task.bounds is None else [np.asarray(side, float).tolist() for side in task.bounds]
    )
    settings = task.hints.get("settings")
    named = settings.items() if isinstance(settings, dict) else ()
    own = {f"task's {name}": as_json(value) for name, value in named if is_data(value)}
    return own | {"bounds": bounds, "fitness_offset": float(task.fitness_offset)}


def differences(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """A key that one lacks does not count."""

    def same(old: Any, new: Any) -> bool:
        return old == new or (_WHOLE not in then and isinstance(new, list) and old in new)

    def shown(value: Any) -> str:
        return value if isinstance(value, str) and value[:1] in "[{" else repr(value)

    shared = (key for key in now if key in then)
    return [
        f"{key} = {shown(then[key])}, not {shown(now[key])}"
        for key in shared
        if not same(then[key], now[key])
    ]


def _settings(name: str, value: Any, depth: int, seen: set[int]) -> Iterator[tuple[str, Any]]:
    """The data that `value` holds, each under the name of the variable that holds it."""
    if is_data(value):
        yield name, as_json(value)
    elif depth and id(value) not in seen:
        seen.add(id(value))
        for inner, held in _held_by(name, value):
            yield from _settings(inner, held, depth - 1, seen)


def _held_by(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if inspect.isfunction(value):
        for variable, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not yet assigned
                yield variable, cell.cell_contents
        for parameter in inspect.signature(value).parameters.values():
            if parameter.default is not parameter.empty:
                yield parameter.name, parameter.default
    elif isinstance(value, functools.partial):
        yield from [(name, value.func), ("arguments", value.args), *value.keywords.items()]
    elif inspect.ismethod(value):
        yield name, value.__self__
    elif isinstance(value, list | tuple | dict):
        yield from ((name, x) for x in (value.values() if isinstance(value, dict) else value))
    elif isinstance(value, type | Task):
        return
    elif dataclasses.is_dataclass(value):
        yield from ((f.name, getattr(value, f.name, None)) for f in dataclasses.fields(value))
    elif callable(value):
        own = getattr(value, "__dict__", {})
        yield from ((n, x) for n, x in own.items() if n == "__wrapped__" or n[0] != "_")


def is_data(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        return all(map(is_data, value.values() if isinstance(value, dict) else value))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return getattr(value.dtype, "kind", "O") in "biuf" and not isinstance(
            value, jax.core.Tracer
        )
    return isinstance(value, bool | int | float | str | None)


def as_json(value: Any) -> Any:
    """A plain value as it is, and any other as text, which is the same for a list and an array."""

    def plain(x: Any) -> Any:
        if isinstance(x, dict):
            return {str(key): plain(x[key]) for key in sorted(x, key=str)}
        if hasattr(x, "tolist"):
            return plain(x.tolist()) if x.size <= 4096 else _digest(np.asarray(x).tobytes())
        if isinstance(x, list | tuple):
            return [plain(each) for each in x]
        return int(x) if isinstance(x, float) and x.is_integer() and abs(x) < 1e15 else x

    value = plain(value)
    if not isinstance(value, list | dict) and value == value:
        return value
    text = repr(value)
    return text if len(text) <= _LONGEST else f"{text[:40]}... ({_digest(text.encode())})"


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
