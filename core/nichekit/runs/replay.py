"""Picks one individual of a stored run, and has its task play an episode of it."""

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
    """Loads a run, and picks the individual that `--descriptor` or `--id` names, or the best.

    Returns the result, the individual, and a line that describes it.
    """
    if descriptor is not None and number is not None:
        raise UserError("Give --descriptor or --id, and not both.")
    try:
        target = None if descriptor is None else [float(part) for part in descriptor.split(",")]
    except ValueError:
        raise UserError(
            f"--descriptor takes numbers such as 0.2,0.9, not {descriptor!r}."
        ) from None
    run = loading.load(folder)
    individual = (
        run.nearest(target) if target else run.best if number is None else run.by_id(number)
    )
    where = np.array2string(individual.descriptor, precision=3, threshold=8, separator=", ")
    facts = f"fitness {individual.fitness:.4g}, descriptor {where}"
    if _is_archived(run, number):
        return run, individual, f"The id {number}, from the archive: {facts}."
    its_id = run.population.ids[individual.row]
    about_id = f". That is its row, and its id is {its_id}." if its_id >= 0 else ""
    return run, individual, f"Individual {individual.row}: {facts}{about_id}"


def replay(folder: Path, descriptor: str | None, number: int | None) -> str:
    """Saves an episode of that individual, and says where."""
    run, individual, line = chosen(folder, descriptor, number)
    if run.task.replay is None:
        raise UserError(
            "This run's task has no `replay`, and so no episode to play. The folder does not hold "
            "a task that came from Python. If yours has one, call it there: "
            "task.replay(result.best.genotype, 'name')."
        )
    options = (
        {"extras": individual.extras}
        if "extras" in inspect.signature(run.task.replay).parameters
        else {}
    )
    name = f"id-{number}" if _is_archived(run, number) else individual.row
    with storage.writing(folder):
        path = run.task.replay(individual.genotype, folder / f"replay-{name}", **options)
    return f"{line}\nWrote {path}"


def _is_archived(run: Result, number: int | None) -> bool:
    """Whether an id that the run knows is that of no survivor, and so has no row of its own."""
    return number is not None and number not in run.population.ids
