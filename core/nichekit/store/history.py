"""Keeps samples of the population as a run goes on, to show how it changed.

They lie ever further apart, so a run has about twenty whatever its length. Each is one small file.
"""

import contextlib
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from nichekit.engine.errors import UserError
from nichekit.engine.feasibility import only_feasible
from nichekit.engine.types import Population
from nichekit.files import arrays, storage
from nichekit.store.folder import RunFolder

_GROWTH, _MOST_INDIVIDUALS, _MOST_NUMBERS = 1.35, 2048, 65_536


class PopulationSample(NamedTuple):
    """An even sample of a generation, with its fittest. `living` is the size of the whole."""

    generation: int
    living: int
    ids: np.ndarray
    born: np.ndarray
    fitness: np.ndarray
    descriptors: np.ndarray


def extend(
    earlier: tuple[PopulationSample, ...],
    population: Population,
    generation: int,
    constrained: bool,
) -> tuple[PopulationSample, ...]:
    """Adds a sample of this generation if one is due. If `constrained`, it is of the feasible."""
    if earlier and generation <= _GROWTH * earlier[-1].generation:
        return earlier
    population = only_feasible(population) if constrained else population
    return (*earlier, _take_sample(population, generation))


def _take_sample(population: Population, generation: int) -> PopulationSample:
    rows = np.flatnonzero(population.alive)
    most = min(_MOST_INDIVIDUALS, max(64, _MOST_NUMBERS // population.descriptors.shape[1]))
    step = max(1, math.ceil(len(rows) / most))
    sampled = rows[::step].copy()
    if step > 1:
        best = np.asarray(population.fitness)[rows].argmax()
        sampled[best // step] = rows[best]
    parts = (
        np.asarray(getattr(population, name))[sampled] for name in PopulationSample._fields[2:]
    )
    return PopulationSample(generation, len(rows), *parts)


def save(folder: RunFolder, sample: PopulationSample) -> None:
    with storage.writing(folder.history):
        folder.history.mkdir(exist_ok=True)
    arrays.write_arrays(folder.history / f"{sample.generation:010d}.npz", sample._asdict())


def from_arrays(fields: Mapping[str, Any]) -> PopulationSample:
    """The sample whose fields were stored as these arrays."""
    stored = PopulationSample(**fields)
    return stored._replace(generation=int(stored.generation), living=int(stored.living))


def read(folder: RunFolder, last: int) -> tuple[PopulationSample, ...]:
    """Reads the samples up to generation `last`, and skips any that are damaged."""
    samples = []
    for path in sorted(folder.history.glob("[0-9]*.npz")):
        with contextlib.suppress(UserError, TypeError):
            samples.append(from_arrays(arrays.read_arrays(path)))
    return tuple(sample for sample in samples if sample.generation <= last)
