"""What can be told of components that came from Python, so that going on with others is noticed."""

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np

from nichekit.engine.loop import Loop
from nichekit.engine.types import Task


def of(loop: Loop) -> dict[str, Any]:
    """The task's bounds and offset, and each other component's name and plain settings."""
    found = of_task(loop.task)
    parts: dict[str, Any] = {
        "competition": loop.competition,
        "reproduction": loop.reproduction,
        "encoder": loop.encoder,
    }
    found |= {"metrics": len(loop.metrics), "encoder given": bool(loop.encoder)}
    for role, part in [*parts.items(), *((f"metric {n}", m) for n, m in enumerate(loop.metrics))]:
        found |= {role: part.name} if part and part.name else {}
        for function in vars(part).values() if part else ():
            found |= {f"{role}'s {name}": value for name, value in _closed_over(function, 3)}
    return found


def of_task(task: Task) -> dict[str, Any]:
    bounds = (
        None if task.bounds is None else [np.asarray(side, float).tolist() for side in task.bounds]
    )
    return {"bounds": bounds, "fitness_offset": float(task.fitness_offset)}


def _closed_over(function: Any, depth: int) -> Iterator[tuple[str, Any]]:
    if not (depth and inspect.isfunction(function)):
        return
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            value = cell.cell_contents
        except ValueError:  # not yet assigned
            continue
        if type(value) in (bool, int, float, str) and value == value:
            yield name, value
        yield from _closed_over(value, depth - 1)
