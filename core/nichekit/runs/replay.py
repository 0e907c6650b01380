"""Plays one individual of a finished run."""

import inspect
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nichekit.engine.errors import UserError
from nichekit.files import storage
from nichekit.runs import loading


def replay(folder: Path, descriptor: Sequence[float] | None) -> str:
    """Saves an episode of the best individual, or the nearest to `descriptor`, and says where."""
    run = loading.load(folder)
    if run.task.replay is None:
        raise UserError("This run's task has no episode to play.")
    one = run.best if descriptor is None else run.nearest(descriptor)
    more = (
        {"extras": one.extras} if "extras" in inspect.signature(run.task.replay).parameters else {}
    )
    with storage.writing(folder):
        path = run.task.replay(one.genotype, folder / f"replay-{one.row}", **more)
    where = np.array2string(one.descriptor, precision=3, threshold=8, separator=", ")
    return f"Individual {one.row}: fitness {one.fitness:.4g}, descriptor {where}\nWrote {path}"
