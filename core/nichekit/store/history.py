"""Glimpses of the population as a run goes on, for the slider of explore.html.

They lie ever further apart, so a run has about twenty whatever its length. Each is one small file.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nichekit.engine.errors import UserError
from nichekit.engine.types import Population
from nichekit.files import arrays, storage
from nichekit.store.folder import Folder

_GROWTH, _MOST_INDIVIDUALS, _MOST_NUMBERS = 1.35, 2048, 65_536


class Glimpse(NamedTuple):
    """An even sample of the `living` of one generation."""

    generation: int
    living: int
    ids: np.ndarray
    born: np.ndarray
    fitness: np.ndarray
    descriptors: np.ndarray


def is_due(earlier: Sequence[Glimpse], generation: int) -> bool:
    return not earlier or generation > _GROWTH * earlier[-1].generation


def of(population: Population, generation: int) -> Glimpse:
    rows = np.flatnonzero(population.alive)
    most = min(_MOST_INDIVIDUALS, max(64, _MOST_NUMBERS // population.descriptors.shape[1]))
    some = rows[:: max(1, math.ceil(len(rows) / most))]
    parts = (np.asarray(getattr(population, name))[some] for name in Glimpse._fields[2:])
    return Glimpse(generation, len(rows), *parts)


def save(folder: Folder, glimpse: Glimpse) -> None:
    with storage.writing(folder.history):
        folder.history.mkdir(exist_ok=True)
    arrays.write_arrays(folder.history / f"{glimpse.generation:010d}.npz", glimpse._asdict())


def read(folder: Folder, last: int) -> list[Glimpse]:
    """Those up to generation `last`. A run does without any that are missing or damaged."""
    found = []
    for path in sorted(folder.history.glob("[0-9]*.npz")):
        with contextlib.suppress(UserError, TypeError):
            own = Glimpse(**arrays.read_arrays(path))  # type: ignore[arg-type]
            found.append(own._replace(generation=int(own.generation), living=int(own.living)))
    return [glimpse for glimpse in found if glimpse.generation <= last]
