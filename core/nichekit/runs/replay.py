"""Plays one individual of a finished run."""

import inspect
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from nichekit.engine import contracts
from nichekit.engine.errors import UserError
from nichekit.files import storage
from nichekit.runs import result


def replay(folder: Path, descriptor: Sequence[float] | None) -> str:
    """Saves an episode of the best individual, or the nearest to `descriptor`, and says where."""
    run = result.load(folder)
    population = run.population
    if run.task.replay is None:
        raise UserError("This run's task has no episode to play.")
    if not len(population.fitness):
        raise UserError("Nobody survived this run.")
    index = int(population.fitness.argmax())
    if descriptor is not None:
        target = np.array(descriptor)
        contracts.shape("--descriptor", target, population.descriptors.shape[1:])
        if not np.isfinite(target).all():
            raise UserError("--descriptor must be finite.")
        index = int(np.linalg.norm(population.descriptors - target, axis=1).argmin())
    with storage.writing(folder):
        genotype, extras = jax.tree.map(
            lambda x: x[index], (population.genotypes, population.extras)
        )
        more = (
            {"extras": extras} if "extras" in inspect.signature(run.task.replay).parameters else {}
        )
        path = run.task.replay(genotype, folder / f"replay-{index}", **more)
    fitness, place = population.fitness[index], np.asarray(population.descriptors[index])
    where = np.array2string(place, precision=3, threshold=8, separator=", ")
    return f"Individual {index}: fitness {fitness:.4g}, descriptor {where}\nWrote {path}"
