"""Decides who is on the page, which few it opens on, and how unusual each one is."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.spatial import KDTree

from nichekit import Objects, Result, files
from nichekit_plugins import choosing

_FEW, _MOST_CANDIDATES, _MOST_DRAWN = 12, 4096, 2048
_NEIGHBOURS, _FEWEST_COMPARED, _MOST_COMPARED_NUMBERS = 3, 256, 200_000_000


def everyone(result: Result) -> Result:
    """The survivors, followed by those that only the run's archive still has."""
    living, kept = result.population, result.archive.population
    lost = np.flatnonzero(~np.isin(kept.ids, living.ids) & (kept.ids >= 0))
    if living.encoded is not None:  # an archive does not keep learned descriptors
        unknown: Any = np.full((len(kept.ids), living.encoded.shape[1]), np.nan, "f4")
        kept = replace(kept, encoded=unknown)
    if not len(lost) or files.flatten(kept).keys() != files.flatten(living).keys():
        return result

    def joined(ours: Any, theirs: Any) -> Any:
        if isinstance(ours, Objects):
            return ours + theirs[lost]
        return np.concatenate([ours, theirs[lost]])

    return replace(result, population=jax.tree.map(joined, living, kept))


def feasible(result: Result) -> np.ndarray:
    """Whether each individual keeps the constraints, which is what lets it into an archive."""
    numbered = replace(result.population, ids=np.arange(len(result)))
    rows = Result(result.task, numbered, result.metrics).archive.population.ids
    return np.isin(np.arange(len(result)), rows)


def worth_a_look(result: Result, eligible: np.ndarray) -> list[int]:
    """The rows of a few good individuals that are unlike each other, the fittest first."""
    ranked = _fittest_first(result, np.flatnonzero(eligible), _MOST_CANDIDATES)
    if not len(ranked):
        return []
    return ranked[choosing.choose_up_to(result.subset(ranked), _FEW)].tolist()


def drawing_order(result: Result, few: list[int]) -> np.ndarray:
    """The rows for the task's `scene`, which may draw only the first of them."""
    others = np.delete(np.arange(len(result)), few)
    return np.r_[few, _fittest_first(result, others, _MOST_DRAWN - len(few))].astype(int)


def novelty(points: np.ndarray) -> np.ndarray:
    """Each point's mean distance to its 3 nearest others, or to those of an even sample of many."""
    count = len(points)
    if count < 2:
        return np.zeros(count)
    step = math.ceil(count / max(_FEWEST_COMPARED, _MOST_COMPARED_NUMBERS // points.size))
    neighbours = min(_NEIGHBOURS + 1, len(points[::step]))
    distances = KDTree(points[::step]).query(points, neighbours)[0]
    found_itself = np.arange(count) % step == 0
    return np.where(found_itself, distances[:, 1:].mean(1), distances[:, :-1].mean(1))


def _fittest_first(result: Result, rows: np.ndarray, most: int) -> np.ndarray:
    """These rows by falling fitness, thinned out evenly if there are too many."""
    ranked = rows[np.argsort(-result.population.fitness[rows], stable=True)]
    return ranked[:: max(1, math.ceil(len(ranked) / most))]
