"""Plays one individual of a run."""

import inspect
from pathlib import Path

import numpy as np

from nichekit.engine.errors import UserError
from nichekit.files import storage
from nichekit.runs import loading
from nichekit.runs.result import Individual, Result


def chosen(
    folder: Path, descriptor: str | None, number: int | None
) -> tuple[Result, Individual, str]:
    """A run, the individual that `--descriptor` or `--id` names or else the best, and its line."""
    if descriptor is not None and number is not None:
        raise UserError("Give --descriptor or --id, and not both.")
    try:
        target = None if descriptor is None else [float(part) for part in descriptor.split(",")]
    except ValueError:
        raise UserError(
            f"--descriptor takes numbers such as 0.2,0.9, not {descriptor!r}."
        ) from None
    run = loading.load(folder)
    one = run.nearest(target) if target else run.best if number is None else run.by_id(number)
    where = np.array2string(one.descriptor, precision=3, threshold=8, separator=", ")
    known = run.population.ids[one.row]
    more = f". That is its row, and its id is {known}." if known >= 0 else ""
    return run, one, f"Individual {one.row}: fitness {one.fitness:.4g}, descriptor {where}{more}"


def replay(folder: Path, descriptor: str | None, number: int | None) -> str:
    """Saves an episode of that individual, and says where."""
    run, one, line = chosen(folder, descriptor, number)
    if run.task.replay is None:
        raise UserError(
            "This run's task has no `replay`, and so no episode to play. The folder does not hold "
            "a task that came from Python. If yours has one, call it there: "
            "task.replay(result.best.genotype, 'name')."
        )
    more = (
        {"extras": one.extras} if "extras" in inspect.signature(run.task.replay).parameters else {}
    )
    with storage.writing(folder):
        path = run.task.replay(one.genotype, folder / f"replay-{one.row}", **more)
    return f"{line}\nWrote {path}"
