"""Resamples runs by giving them weights, and takes statistics of weighted runs.

Weights have the shape [rows, runs]. The first row is equal weights, so the first value of every
statistic is its estimate. The next `REPLICATES` are resampled, and give its interval. Any further
rows each hold one training alone.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from nichekit_plugins.studies.statistics import LEVEL

REPLICATES = 4000


class Estimate(NamedTuple):
    """A value and its 95% interval. That is NaN where there are too few runs for one."""

    value: Any
    low: Any
    high: Any

    @classmethod
    def of(
        cls, values: np.ndarray, has_interval: bool, trainings: Sequence[int] = ()
    ) -> "Estimate":
        """`trainings` counts the rows for single trainings, of each side of a comparison in turn.

        A few trainings, however they are resampled, show too little of how another might do. So the
        interval is at least Student's over those.
        """
        value, replicates, singles = values[0], values[1 : 1 + REPLICATES], values[1 + REPLICATES :]
        low, high = np.quantile(replicates, [LEVEL / 2, 1 - LEVEL / 2], axis=0)
        sides = [side for side in np.split(singles, np.cumsum(trainings, dtype=int)) if len(side)]
        if sides:
            reach = np.sqrt(sum(_student_reach(side) ** 2 for side in sides))
            low, high = np.minimum(low, value - reach), np.maximum(high, value + reach)
        if not has_interval:
            low = high = np.full_like(value, np.nan)[()]
        return cls(value, low, high)

    def clipped(self, least: float, most: float) -> "Estimate":
        """The estimate of something that cannot leave this range."""
        return Estimate(*(np.clip(x, least, most) for x in self))


def each_alone(trainings: Sequence[Sequence[str]]) -> list[np.ndarray]:
    """For each task, a row of weights for each training. A lone training needs no row."""
    names = sorted({name for task in trainings for name in task})
    if len(names) == 1:
        return [np.zeros((0, len(task))) for task in trainings]
    rows = []
    for task in trainings:
        is_its_run = np.equal.outer(names, task).astype(float)
        is_its_run[is_its_run.sum(1) == 0] = 1  # this task has no run of that training
        rows.append(is_its_run / is_its_run.sum(1, keepdims=True))
    return rows


def resample(trainings: Sequence[Sequence[str]], random: np.random.Generator) -> list[np.ndarray]:
    """The weights of one method's runs on each task, given the training that each run came from.

    A replicate draws trainings, which hold for all tasks, and then each task's runs from those.
    Both draws take one less than there are, or small samples would seem too certain.
    """
    names = sorted({name for task in trainings for name in task})
    drawn = _draw(np.ones((REPLICATES, len(names))), random)
    weights = []
    for task in trainings:
        chances = drawn[:, [names.index(name) for name in task]]
        chances[chances.sum(1) == 0] = 1  # this task has no run of the trainings that were drawn
        weights.append(np.vstack([np.full(len(task), 1 / len(task)), _draw(chances, random)]))
    return weights


def interquartile_mean(values: Sequence[np.ndarray], weights: Sequence[np.ndarray]) -> np.ndarray:
    """The mean of the middle half of all tasks' values, where each task weighs the same."""
    order = np.argsort(pooled := np.hstack(values), axis=1)
    ends = np.take_along_axis(np.hstack(weights), order, 1).cumsum(1) / len(weights)
    in_the_middle = np.diff(np.clip(ends, 0.25, 0.75), axis=1, prepend=0.25)
    return 2 * (np.take_along_axis(pooled, order, 1) * in_the_middle).sum(1)


def chance_to_beat(
    ours: np.ndarray, our_weights: np.ndarray, theirs: np.ndarray, their_weights: np.ndarray
) -> np.ndarray:
    """How often one of our runs scores more than one of theirs. A tie counts half."""
    wins = (1 + np.sign(ours[:, None] - theirs)) / 2
    return (our_weights @ wins * their_weights).sum(1)


def weight_above(values: np.ndarray, weights: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The weight of the runs whose values [runs] exceed each of the limits [replicates, K]."""
    order = np.argsort(values)
    at_or_below = np.pad(weights[:, order].cumsum(1), ((0, 0), (1, 0)))
    return 1 - np.take_along_axis(at_or_below, np.searchsorted(values[order], limits, "right"), 1)


def _draw(chances: np.ndarray, random: np.random.Generator) -> np.ndarray:
    count = max(1, chances.shape[1] - 1)
    return random.multinomial(count, chances / chances.sum(1, keepdims=True)) / count


def _student_reach(values: np.ndarray) -> np.ndarray:
    """Half the width of the interval of the values' mean."""
    count = len(values)
    return stats.t.ppf(1 - LEVEL / 2, count - 1) * values.std(0, ddof=1) / np.sqrt(count)
